"""Published results and real data."""

import numpy as np
import pytest

import jaxepi as je
from benchmarks import studies

from . import independent
from .cases import approx

pytestmark = pytest.mark.optimised


@pytest.mark.slow
@pytest.mark.thorough
def test_one_group_with_a_stock_vaccinates_at_full_rate_then_stops(shared):
    problem = je.load_scenario(shared / "reference/one_vaccination_stock.toml").problem
    solution = je.solve(problem)
    assert solution.loss == approx(0.1560033, rel=1e-3)
    assert independent.replay(problem, solution.allocation) == approx(solution.loss)
    rates = np.ravel(solution.allocation) / np.ravel(solution.trajectory["susceptible"][:-1])
    np.testing.assert_allclose(rates[:425], 0.05)
    np.testing.assert_allclose(rates[428:], 0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.thorough
def test_bubars_five_rules_name_the_published_winners(shared):
    same, cells = studies.agreement_with_winners(shared / "data", every=3)
    assert cells == 951
    assert same >= 0.99 * cells


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["infections", "deaths"])
@pytest.mark.parametrize("r0", [1.15, 1.3, 1.5])
@pytest.mark.thorough
def test_the_optimised_plan_beats_bubars_best_rule(shared, r0, harm):
    _, loss, plan = studies.against_best_rule(studies.bubar(shared / "data"), r0, harm)
    assert plan.loss < loss


@pytest.mark.slow
@pytest.mark.thorough
def test_italys_provinces_with_the_real_deliveries(shared):
    problem = studies.italy(shared / "data").problem
    solution = je.solve(problem)
    assert solution.allocation.shape == (180, 1, 107)
    assert solution.gap <= 1e-3
    assert solution.loss < 0.9 * je.simulate(problem, je.Uniform(share="size")).loss
    assert problem.supplies[0].deliveries.sum() == 159_922_147
