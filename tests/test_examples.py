import runpy
from pathlib import Path

import pytest

import jaxepi as je

from . import independent
from .cases import approx

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_each_scenario_converges_and_beats_the_rules(path):
    scenario = je.load_scenario(path)
    solution = je.solve(scenario.problem, scenario.solver)
    assert solution.status == "converged"
    assert solution.loss < 0.99 * je.simulate(scenario.problem, je.Uniform()).loss


def test_a_subclassed_model_with_its_own_costates_and_objective():
    names = runpy.run_path(str(EXAMPLES / "own_model.py"))
    assert names["check"].passed
    assert names["check"].relative_error < 1e-10
    assert names["solution"].status == "converged"


def test_a_solver_and_a_policy_written_with_public_names_alone():
    names = runpy.run_path(str(EXAMPLES / "own_solver.py"))
    own, default = names["solution"], je.solve(names["problem"])
    assert (own.solver, own.status) == ("frank-wolfe", "converged")
    assert own.loss == approx(default.loss, rel=1e-3)
    assert independent.replay(own.problem, own.allocation) == approx(own.loss)


@pytest.mark.slow
@pytest.mark.parametrize(("r0", "stock"), [(1.5, "25%"), (1.65, "25%"), (1.8, "40%")])
def test_of_two_local_optima_for_deaths_the_better_is_found(r0, stock):
    changes = {"disease.r0": r0, "vaccination.stock": stock}
    problem = je.load_scenario(EXAMPLES / "deaths_by_age.toml", changes).problem
    rules = je.MostContactsFirst(), je.Priority(problem.model.population.labels[::-1])
    solution = je.solve(problem)
    assert solution.status == "converged"
    assert solution.loss < min(je.simulate(problem, rule).loss for rule in rules)
    assert je.simulate(problem, solution.allocation).loss == approx(solution.loss)
    assert solution.history[-1] == approx(solution.loss)
