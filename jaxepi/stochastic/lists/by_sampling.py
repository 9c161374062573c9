"""The slopes for a list from sampled outbreaks, which no short loop misleads."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from ..compiled import entry_point, run_seeds
from ..engine import FIRST_ROW, Epidemic, one_run
from ..tables import Tables
from .descent import ByRound, Rounds, Slopes
from .sample import Risks, Sample, draw_people, harm_of, keep, propagate, risks

# The parts are fixed, and not one for each core, so that a seed gives one list on any machine.
_PARTS = 8
_MOST_SAMPLES_A_PART = 100
_WORK_A_PART = 150_000
# Each iteration is a stage of `run_seeds`, well clear of those that choose and report.
_FIRST_STAGE = 100


@entry_point
def _add_samples(
    tables: Tables,
    risk: Risks,
    runs: Epidemic,
    sample: Sample,
    times: Float[np.ndarray, " round"],
    undosed: Float[np.ndarray, "person round"],
    first_rows: Int[np.ndarray, " sample"],
    sums: Float[np.ndarray, "person _ 2"],
) -> int:
    """Add up the harm and the exposures, by person and by the rounds that came before.

    Returns the samples that the work allowed for. Work counts people, so it is the same anywhere.
    """
    run = one_run(runs, 0)
    work = 0
    for done, first_row in enumerate(first_rows):
        if work > _WORK_A_PART:
            return done
        run.totals[FIRST_ROW] = first_row
        work = work + len(undosed)
        draw_people(tables, risk, run, sample, times, undosed)
        propagate(tables, risk, run, sample)
        work += sample.changed[0]
        keep(sample)
        for person in range(len(undosed)):
            time = sample.exposed[person]
            rounds = np.searchsorted(times, time)
            if tables.disease.eligibility[first_row + person, 0, run.compartment[person]] == 0:
                # Never eligible, which counts as being exposed before the first round.
                sums[person, 0, 1] += 1
            elif time < tables.costs.horizon:
                sums[person, rounds, 1] += 1
                if rounds > 0 and sample.protectable[person]:
                    harm, changed = harm_of(tables, risk, run, sample, person)
                    sums[person, rounds, 0] += harm
                    work += changed
    return len(first_rows)


def sampled_slopes(
    tables: Tables, rounds: Rounds, seed: int, spread: Callable
) -> Callable[[ByRound, int], Slopes]:
    """Each call draws fresh samples, in parts that `spread` maps over the cores."""
    graph = tables.graph
    people = len(tables.graph.group)
    risk = risks(tables)
    # Every contact is listed both ways. So sorting by (receiver, sender) and by (sender, receiver)
    # puts each at the same rank as its mirror.
    senders = np.repeat(np.arange(people), np.diff(graph.first_contact))
    mirror = np.zeros_like(graph.contacts)
    mirror[np.lexsort((senders, graph.contacts))] = np.lexsort((graph.contacts, senders))

    def part(undosed: np.ndarray, seeds: np.ndarray, number: int) -> tuple[np.ndarray, int]:
        sample = Sample.empty(people, mirror)
        runs = Epidemic.empty(tables, seeds[number : number + 1], np.zeros(1, int))
        random = np.random.default_rng(seeds[number])
        first_rows = people * random.integers(len(risk) // people, size=_MOST_SAMPLES_A_PART)
        sums = np.zeros((people, len(rounds.times) + 1, 2))
        count = _add_samples(tables, risk, runs, sample, rounds.times, undosed, first_rows, sums)
        return sums, count

    def slopes_at(undosed: ByRound, iteration: int) -> Slopes:
        seeds = run_seeds(seed, _FIRST_STAGE + iteration, _PARTS)
        parts = spread(partial(part, np.ascontiguousarray(undosed.T), seeds), range(_PARTS))
        sums, count = map(sum, zip(*parts, strict=True))
        harm, exposed = np.transpose(sums) / count
        return Slopes(harm[1:], 1 - exposed.cumsum(axis=0)[:-1], count)

    return slopes_at
