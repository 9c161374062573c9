"""The lowered problem: a new kind of limit, a history as a start, and policies that remember."""

import re
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.control.lowered.stages import lower
from jaxepi.control.lowered.trajectory import trajectory_of
from jaxepi.solvers.loop import run_to_end
from jaxepi.solvers.result import conclude

from .cases import ROOT, approx

TOWN = je.Population([[10.0]], [1000.0])
MODEL = je.standard_model(TOWN, r0=2, infectious_days=5)
MEASURES = {"masks": je.Measure(max_strength=0.5), "closing": je.Measure(max_strength=0.5)}


def outbreak(days=42, **rest):
    rest = {"initial_infected": 5, "measures": MEASURES, **rest}
    return je.Problem(MODEL, days=days, step=1, decision_days=7, **rest)


def with_joint_strength(problem, most):
    """The kind of limit that the architecture page writes out."""
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    names = {}
    exec(re.search(r"(?s)## A new kind of limit.*?```python\n(.*?)```", page)[1], names)
    limit = names["JointStrength"](jnp.full((problem.steps, 1), most))
    stages = lower(problem)
    return eqx.tree_at(lambda s: s.infos.limits, stages, (*stages.infos.limits, limit))


def test_a_policy_is_cut_to_a_new_kind_of_limit():
    policy = je.Controller(strength=lambda time, people: {"masks": 0.4, "closing": 0.2})
    run = trajectory_of(with_joint_strength(outbreak(), 0.3), policy)
    np.testing.assert_allclose(run.strength, np.tile([0.2, 0.1], (42, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [je.AugmentedLagrangian, je.InteriorPoint])
@pytest.mark.thorough
def test_the_solvers_plan_for_a_new_kind_of_limit(kind):
    objective = je.Objective(squared_costs={"masks": 1e-6, "closing": 1e-6})
    stages = with_joint_strength(outbreak(objective=objective), 0.3)
    solver = kind(restarts=0)
    found = conclude(stages, solver, run_to_end(stages, solver))
    # Transmission goes by (1 − a)(1 − b), which for a given sum is least with one measure alone.
    # The start treats both alike, so a descent may also rest where they are equal.
    alone, halves = (
        je.simulate(stages.problem, je.Plan(0, s)).loss for s in ([0.3, 0], [0.15] * 2)
    )
    assert found.status == "converged"
    assert found.strength.sum(axis=1) == approx(np.full(42, 0.3), abs=1e-3)
    assert alone * (1 - 1e-3) <= found.loss <= halves * (1 + 1e-3)


def test_a_history_is_the_same_as_starting_where_it_ends():
    done = je.Plan(strength=[0.2, 0.0])
    rule = je.Threshold(switch_on=12, switch_off=12, strength=0.8)
    whole = je.simulate(outbreak(plan_from=14, history=done), rule)
    then = {name: whole[name][14] for name in MODEL.compartments[1:]}
    rest = je.simulate(outbreak(28, initial=then, initial_infected=None), rule)
    assert 0 < np.count_nonzero(rest.strength[:, 1]) < 28
    np.testing.assert_allclose(whole.strength[14:], rest.strength)
    np.testing.assert_allclose(whole.states[14:], rest.states, rtol=1e-12)
    assert whole.loss == approx(rest.loss + whole.infections[:14].sum() / 1000)


class AfterTenBusyDays(je.AbstractPolicy):
    """Masks, once over `busy` people have been infectious on ten days."""

    busy: ClassVar = 10

    def initial_memory(self, problem):
        return jnp.array(0)

    def set_measures(self, problem, observation, memory):
        days = memory + jnp.where(observation.state[1, 0] > self.busy, 1, 0)
        return jnp.where(days >= 10, jnp.array([0.5, 0.0]), 0.0), days

    def allocate(self, problem, observation, memory):
        return observation.feasible.lower, memory


@pytest.mark.parametrize("past", [{}, {"plan_from": 14}], ids=["from day 0", "after a history"])
def test_a_policy_remembers_every_step_and_acts_where_a_period_starts(past):
    run = je.simulate(outbreak(**past), AfterTenBusyDays())
    infectious = np.asarray(run.states[:, 1, 0])
    tenth = np.flatnonzero(infectious > 10)[9]
    assert tenth - 9 < 14  # Some of those days are in the history.
    first = 7 * -(-tenth // 7)
    assert run.strength[:, 0].tolist() == [0.0] * first + [0.5] * (42 - first)
