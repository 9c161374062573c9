import numpy as np
import pytest

from jaxepi.control.time_grid import TimeGrid

from .cases import approx

GRIDS = [(6, 0.25), (6, 1.5), (6, 0.4), (2.5, 0.5), (7, 1 / 3), (21, 7)]
TICKS = 60  # A day's, so that every step and every midnight above falls on one.


@pytest.mark.parametrize(("days", "step"), GRIDS)
def test_days_and_steps_share_units_as_counting_ticks_does(days, step):
    grid = TimeGrid.over(days, step, None)
    rates = np.random.default_rng(0).random(grid.steps)
    by_tick = np.repeat(rates, round(step * TICKS)) / TICKS
    day_of_tick = np.arange(by_tick.size) // TICKS
    daily = np.bincount(day_of_tick, by_tick)
    assert grid.day_count == len(daily)
    assert grid.by_day(rates) == approx(daily)
    spread = (daily / np.bincount(day_of_tick))[day_of_tick]
    assert grid.by_step(daily) == approx(spread.reshape(grid.steps, -1).sum(axis=1) / step)
    last_ticks = np.bincount(day_of_tick).cumsum() - 1
    assert grid.at_day_ends(rates) == approx(TICKS * by_tick[last_ticks])


def test_round_off_adds_no_sliver_of_a_day():
    grid = TimeGrid.over(300, 0.33333334, None)
    assert (grid.day_count, len(grid.intervals.length)) == (300, 900)
