"""Doses that share a stock, follow each other and expire."""

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxepi as je

from .cases import approx

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")

DAYS, LAG = 28, 7
DELIVERIES = np.array([300.0, *[0] * 6, 100, *[0] * 6, 500, *[0] * 13])
# What a dose is worth on each day. Nothing spreads, so the best plan is a linear programme's.
ENDS = np.array([1 + np.sin(np.arange(DAYS + 1) / 3) ** 2, 1.6 + np.arange(DAYS + 1) / 40])
WORTH = (ENDS[:, 1:] + ENDS[:, :-1]) / 2


def problem(deliveries=DELIVERIES, shelf_days=10, **options):
    town = je.Population([[1.0]], [1e5])
    steps = [
        je.Infection("S", "I"),
        je.Progression("I", "R", days=5),
        je.Intervention("first", eligible="S", moves={"S": "V"}),
        # So many are eligible for this that only the interval holds it back.
        je.Intervention("second", eligible=["V", "R"], moves={"V": "W"}),
    ]
    model = je.CompartmentModel(town, [*"SIRVW"], steps, infectious="I", beta=0)
    pile = je.Stockpile(
        ["second", "first"], deliveries=deliveries, shelf_days=shelf_days, wastage=0.2
    )
    supplies = {"first": je.Supply(40), "second": je.Supply(25, follows="first", min_interval=LAG)}
    return je.Problem(
        model,
        supplies,
        stockpiles={"vials": pile},
        initial_infected=5e4,
        days=DAYS,
        step=1,
        **options,
    )


def oldest_first(given, deliveries=DELIVERIES, shelf_days=10):
    """The units that were lacking, and those that expired."""
    batches = 0.8 * np.array(deliveries)
    lacking = expired = 0.0
    for day, wanted in enumerate(given):
        for came in range(day + 1):
            if day >= came + shelf_days:
                expired += batches[came]
                batches[came] = 0
            taken = min(wanted, batches[came])
            batches[came] -= taken
            wanted -= taken
        lacking += wanted
    return lacking, expired


def keeps_the_interval(first, second):
    return np.all(second.cumsum() <= np.pad(first.cumsum(), (LAG, 0))[:DAYS] + 1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"decision_days": 4}, {"plan_from": 5, "history": [[30], [0]]}]
)
def test_a_rule_gives_what_is_in_hand_and_due(options):
    case = problem(**options)
    first, second = np.asarray(je.simulate(case, je.Uniform()).allocation)[..., 0].T
    assert keeps_the_interval(first, second)
    assert oldest_first(first + second)[0] < 1e-6
    assert second.sum() > 100
    if not options:
        # The first batch of 240 lasts six days. Second doses then come before first ones.
        assert first[:9].tolist() == approx([40] * 6 + [0, 40, 0], abs=1e-9)
        assert second[:10].tolist() == approx([0] * 7 + [25, 15, 0], abs=1e-9)


def test_a_plan_is_feasible_exactly_if_using_the_oldest_first_carries_it_out():
    random = np.random.default_rng(0)
    case = problem()
    verdicts = []
    for _ in range(12):
        first = random.uniform(0, random.uniform(20, 40), DAYS)
        second = random.uniform(0, 6, DAYS) * (np.arange(DAYS) >= random.integers(5, 11))
        first[24:] = second[24:] = 0  # The last batch has expired.
        found = je.evaluate(case, np.array([first, second]).T[..., None])
        lacking, expired = oldest_first(first + second)
        verdicts.append(found["feasible"])
        assert found["feasible"] == (lacking < 1e-9 and keeps_the_interval(first, second))
        if found["feasible"]:
            pile = found["stockpiles"]["vials"]
            assert (pile["expired"], pile["wasted"]) == approx([expired, 180])
    assert 2 < sum(verdicts) < 10


def best_by_matching(deliveries, extra=0):
    """Each batch's units are matched to the days of its shelf life. `extra` are for day 7."""
    pairs = [
        (came, day)
        for came in np.flatnonzero(deliveries)
        for day in range(came, min(came + 10, DAYS))
    ]
    came, day = np.array(pairs).T
    drawn = np.equal.outer(np.arange(DAYS), day)
    so_far = np.tri(DAYS)
    none = np.zeros((DAYS, len(pairs)))
    batches = np.hstack([np.zeros((DAYS, 2 * DAYS)), np.equal.outer(np.arange(DAYS), came)])
    interval = np.hstack([-np.tri(DAYS, k=-LAG), so_far, none])
    balance = np.hstack([np.eye(DAYS), np.eye(DAYS), -1.0 * drawn])
    return -linprog(
        np.append(-WORTH, np.zeros(len(pairs))),
        np.vstack([batches, interval]),
        np.append(0.8 * deliveries, np.zeros(DAYS)),
        balance,
        extra * (np.arange(DAYS) == 7),
        [(0, 40)] * DAYS
        + [(0, 25 + extra * (day == 7)) for day in range(DAYS)]
        + [(0, None)] * len(pairs),
    ).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [None, pytest.param(je.InteriorPoint(restarts=0), marks=pytest.mark.thorough)],
    ids=["default", "interior-point"],
)
def test_the_plan_and_the_worth_of_a_dose_are_those_of_a_linear_programme(solver):
    def cost(time, people, flows, allocation):
        day = np.arange(DAYS + 1.0)
        # Heun's mean of both ends of a step is that step's worth.
        return -sum(
            je.Schedule(day, ends)(time) * allocation[name]
            for name, ends in zip(("first", "second"), ENDS, strict=True)
        )

    case = problem(objective=je.Objective(running=cost))
    found = je.solve(case, solver)
    first, second = np.asarray(found.allocation)[..., 0].T
    assert keeps_the_interval(first, second)
    assert oldest_first(first + second)[0] < 1e-6
    best = best_by_matching(DELIVERIES)
    assert (str(found.status), -1e5 * found.loss) == ("converged", approx(best, rel=2e-3))
    # The optimum has a kink here, so any value between its two slopes is a price.
    gained, lost = (abs(best_by_matching(DELIVERIES, extra) - best) for extra in (1, -1))
    assert 0.999 * gained < found.marginal_value[7, 1] < 1.001 * lost < 1.05 * gained


@pytest.mark.parametrize(
    ("supplies", "message"),
    [
        ({"first": je.Supply(stock=5)}, "first has two stocks"),
        ({"first": je.Supply(min_rate=0.001)}, "min_rate cannot go with a stockpile"),
        ({"second": je.Supply(follows="second", min_interval=3)}, "unknown resource 'second'"),
    ],
)
def test_what_cannot_go_with_a_schedule_is_refused(supplies, message):
    case = problem()
    with pytest.raises(je.InputError, match=message):
        je.Problem(case.model, supplies, stockpiles=case.stockpiles, initial_infected=1, days=9)
    with pytest.raises(je.InputError, match="cannot allow for 'stockpiles', 'a dose that follows"):
        je.solve(case, je.PontryaginSweep())
