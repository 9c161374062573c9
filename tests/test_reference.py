"""Cases whose answers come from a separate implementation."""

import json

import jax
import numpy as np
import pytest

import jaxepi as je

from . import independent
from .cases import approx, slow

PAPER = ["ba100_testing", "ba100_vaccination", "sbm100_testing", "sbm100_vaccination"]
OTHERS = [
    "ba20_testing",
    "ba20_vaccination",
    "sbm20_testing",
    "sbm20_vaccination",
    "ba100_testing_undiscounted",
    "sbm100_vaccination_late",
    "districts_vaccination",
    "conference_testing",
]
RULES = {
    "none": je.NoIntervention(),
    "uniform": je.Uniform(),
    "most_contacts_first": je.MostContactsFirst(),
}

pytestmark = pytest.mark.optimised


@pytest.fixture
def case(shared):
    expected = json.loads((shared / "reference/expected.json").read_text())
    return lambda name: (
        je.load_scenario(shared / f"reference/{name}.toml").problem,
        expected[name],
    )


@pytest.mark.parametrize("name", [OTHERS[0], *map(slow, PAPER + OTHERS[1:])])
@pytest.mark.thorough
def test_rules_and_the_default_solver(case, name):
    problem, expected = case(name)
    assert problem.model.beta == approx(expected["beta"], rel=1e-4)
    for rule in RULES:
        assert je.simulate(problem, RULES[rule]).loss == approx(expected[rule], rel=1e-4)
    solution = je.solve(problem)
    assert solution.status == "converged"
    assert solution.loss <= 1.001 * expected["best_known"]
    assert independent.replay(problem, solution.allocation) == approx(solution.loss, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER)
@pytest.mark.thorough
def test_algorithm_one_on_the_papers_cases(case, name):
    problem, expected = case(name)
    solution = je.solve(problem, je.PontryaginSweep())
    assert solution.loss <= 1.002 * expected["best_known"]
    assert independent.replay(problem, solution.allocation) == approx(solution.loss, rel=1e-8)


@pytest.mark.slow
@pytest.mark.thorough
def test_algorithm_one_reports_cycling_and_keeps_its_best(case):
    with pytest.warns(je.InputWarning, match="cycling"):
        solution = je.solve(case("districts_vaccination")[0], je.PontryaginSweep())
    assert solution.status == "cycling"
    assert solution.loss == solution.history.min() < solution.history[-2:].max()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PAPER, *OTHERS, "winter/winter", "winter/winter_uncertain"])
@pytest.mark.filterwarnings("ignore:Status")
@pytest.mark.thorough
def test_float32_is_as_good(shared, name):
    path = shared / f"reference/{name}.toml"
    double = float(je.solve(je.load_scenario(path).problem).loss)
    with jax.enable_x64(False):
        single = je.solve(je.load_scenario(path).problem)
    assert single.allocation.dtype == np.float32
    assert all(np.isfinite(leaf).all() for leaf in (single.gap, *jax.tree.leaves(single.plan)))
    assert np.isfinite(single.trajectory.states).all() and np.isfinite(single.marginal_value).all()
    assert float(single.loss) == approx(double, rel=1e-3)
