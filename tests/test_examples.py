import runpy
from pathlib import Path

import pytest

import jaxepi as je

from . import independent
from .cases import approx

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.thorough
def test_each_scenario_converges_and_beats_the_rules(path):
    scenario = je.load_scenario(path)
    solution = je.solve(scenario.problem, scenario.solver)
    assert solution.status == "converged"
    assert solution.loss < 0.99 * je.simulate(scenario.problem, je.Uniform()).loss


@pytest.mark.slow
@pytest.mark.thorough
def test_a_guaranteed_minimum_costs_no_more_deaths_than_it_must():
    solution = je.solve(je.load_scenario(EXAMPLES / "deaths_by_age.toml").problem)
    assert 1e5 * solution.loss < 146.6
    assert 0.5 * solution.allocation.sum() < 25_000 + 1e-6
    oldest = solution.trajectory["susceptible"][:-1, -1]
    assert (solution.allocation[:, 0, -1] >= 0.005 * oldest - 1e-6).all()


@pytest.mark.slow
def test_two_doses_in_a_fast_epidemic_go_beyond_the_first_optimum():
    problem = je.load_scenario(EXAMPLES / "two_doses.toml", {"disease.r0": 3}).problem
    assert je.solve(problem).loss < 0.9925 * je.simulate(problem, je.MostContactsFirst()).loss


@pytest.mark.slow
@pytest.mark.thorough
def test_a_subclassed_model_with_its_own_costates_and_objective():
    names = runpy.run_path(str(EXAMPLES / "own_model.py"))
    assert names["check"].passed
    assert names["check"].relative_error < 1e-10
    assert names["solution"].status == "converged"


@pytest.mark.slow
@pytest.mark.thorough
def test_a_solver_and_a_policy_written_with_public_names_alone():
    names = runpy.run_path(str(EXAMPLES / "own_solver.py"))
    own, default = names["solution"], je.solve(names["problem"])
    assert (own.solver, own.status) == ("frank-wolfe", "converged")
    assert own.loss == approx(default.loss, rel=1e-3)
    assert independent.replay(own.problem, own.allocation) == approx(own.loss)


@pytest.mark.slow
@pytest.mark.parametrize(("r0", "stock"), [(1.5, "25%"), (1.65, "25%"), (1.8, "40%")])
@pytest.mark.thorough
def test_of_two_local_optima_for_deaths_the_better_is_found(r0, stock):
    changes = {"disease.r0": r0, "vaccination.stock": stock}
    problem = je.load_scenario(EXAMPLES / "deaths_by_age.toml", changes).problem
    rules = je.MostContactsFirst(), je.Priority(problem.model.population.labels[::-1])
    solution = je.solve(problem)
    assert solution.status == "converged"
    assert solution.loss < min(je.simulate(problem, rule).loss for rule in rules)
    assert je.simulate(problem, solution.allocation).loss == approx(solution.loss)
    assert solution.history[-1] == approx(solution.loss)
