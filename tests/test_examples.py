import runpy
from pathlib import Path

import pytest

import jaxepi as je

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.once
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
