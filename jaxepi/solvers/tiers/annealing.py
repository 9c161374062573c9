"""The best calendar of tiers for given amounts, by simulated annealing in many chains at once.

Rounding a continuous plan breaks limits, and mending it one period at a time ends at a poor
calendar: a tier can seldom be lowered unless another is raised. So a move may do both, and chains
pass through calendars that break a limit, each at a price of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._arrays import select
from ...control.definition import run_size
from ...control.limits.outcomes import PathLimit
from ...control.limits.strengths import StrengthTotal
from ...control.lowered.stages import Stages
from ...control.tiers.levels import SAME_STRENGTH
from ...models.base import Scalar
from ..shooting.program import Decisions, Program
from ..trigger import has_lasted, stay_so_far

Calendar = Int[Array, " planned"]
"""The tier of each period that is planned. Those of a run-out have none."""

# The numbers that the runs of one annealing may have in all.
_EFFORT = 4e8
_CHAINS = 8, 64
_MOVES_FOR_A_PERIOD = 10, 40
# As shares of the loss, at the first move and the last.
_TEMPERATURES = 0.1, 0.002
# What breaking a limit by the whole of its bound costs, as a multiple of the loss.
_PENALTIES = 0.5, 20.0


class Calendars(NamedTuple):
    """What a problem allows of a calendar.

    Attributes:
        days: The length of each period. The first few may be padding, which has none.
        allowed: Whether the ceilings on measures let each tier be in force.
        before: The tier in force where the plan starts, and `lasted` its days by then.
    """

    levels: Float[Array, "tier measure"]
    days: Float[Array, " planned"]
    allowed: Bool[Array, "planned tier"]
    min_days: Scalar
    before: Int[Array, ""]
    lasted: Scalar

    @classmethod
    def of(cls, program: Program) -> "Calendars":
        problem = program.stages.problem
        assert problem.tiers is not None
        grid = problem.grid.ahead
        planned = slice(int(np.sum(grid.period_bounds < grid.last)))
        levels = jnp.asarray(problem.tiers.table(problem.measures))
        ceilings = program.periods.infos.max_strength
        assert ceilings is not None
        allowed = jnp.all(levels[None] <= ceilings[planned, :1] + SAME_STRENGTH, axis=-1)
        before, lasted = stay_so_far(problem, levels)
        if problem.grid.latest == 0:  # With no past, any tier can be the first.
            lasted += jnp.inf
        days = program.periods.infos.length[planned].sum(axis=1)
        return cls(levels, days, allowed, problem.tiers.min_days, before, lasted)

    def mended(self, wanted: Calendar) -> Calendar:
        """No tier that is not allowed, and no change before `min_days` have passed."""
        tiers = jnp.arange(len(self.levels))[None]
        wanted = jnp.where(self.allowed & (tiers <= wanted[:, None]), tiers, 0).max(axis=1)

        def follow(state: tuple, period: tuple) -> tuple:
            tier, lasted = state
            next_tier, days = period
            chosen = jnp.where(has_lasted(lasted, self.min_days), next_tier, tier)
            # An endless stay stands for none at all.
            goes_on = (chosen == tier) & jnp.isfinite(lasted)
            onward = chosen, jnp.where(goes_on, lasted, 0.0) + days
            return select(days > 0, (onward, chosen), (state, jnp.zeros_like(tier)))

        start = self.before.astype(wanted.dtype), self.lasted
        return jax.lax.scan(follow, start, (wanted, self.days))[1]

    def rounded(
        self, strength: Float[Array, "period measure"], luck: Float[Array, " planned"]
    ) -> Calendar:
        """Up or down by uniform numbers, so that the strengths' sum is right on average."""
        sums = jax.lax.cummax(self.levels.sum(axis=1))
        wanted = strength[: len(self.days)].sum(axis=1)
        edges = sums[None, :-1] + luck[:, None] * jnp.diff(sums)[None]
        return jnp.sum(wanted[:, None] > edges, axis=1)

    def moved(self, calendar: Calendar, luck: Float[Array, "3 2"]) -> Calendar:
        """One stretch goes to a neighbouring tier. Half the time, another goes the other way."""
        for_starts, for_lengths, (for_sign, for_second) = luck
        padding = jnp.sum(self.days == 0)
        starts = padding + ((len(calendar) - padding).astype(luck.dtype) * for_starts).astype(int)
        # Lengths are geometric, and about as long as the shortest stay.
        usual = jnp.maximum(self.min_days / self.days[padding], 1.0)
        lengths = 1 + (-usual * jnp.log1p(-for_lengths)).astype(int)
        lengths = jnp.where(for_second < 0.5, lengths, lengths.at[1].set(0))
        sign = jnp.where(for_sign < 0.5, 1, -1)
        for start, length, change in zip(starts, lengths, (sign, -sign), strict=True):
            tier = jnp.clip(calendar[start] + change, 0, len(self.levels) - 1)
            after = jnp.arange(len(calendar)) - start
            calendar = jnp.where((after >= 0) & (after < length), tier, calendar)
        return calendar

    def strengths(self, calendar: Calendar, periods: int) -> Float[Array, "period measure"]:
        strengths = jnp.where(self.days[:, None] > 0, self.levels[calendar], 0.0)
        return jnp.pad(strengths, ((0, periods - len(calendar)), (0, 0)))


class Chain(NamedTuple):
    """Where a chain is, and the best calendar that it has met. Lower is better in both figures."""

    calendar: Calendar
    merit: Scalar
    best: Calendar
    rank: Scalar


def _effort(stages: Stages, periods: int) -> tuple[int, int]:
    """How many chains, and moves in each."""
    runs = _EFFORT / (stages.count * run_size(stages.problem))
    fewest, most = (periods * each for each in _MOVES_FOR_A_PERIOD)
    chains = int(np.clip(runs / most, *_CHAINS))
    return chains, int(np.clip(runs / chains, fewest, most))


def anneal(
    program: Program,
    decisions: Decisions,
    unit: Scalar,
    allowance: Scalar,
    tried: Int[Array, "turn planned"],
    key: PRNGKeyArray,
) -> Calendar:
    """The best that has not been tried, of those that break no limit by more than the allowance.

    Chains start near the strengths of some decisions, whose amounts they keep. `unit` is about the
    size of the loss.
    """
    calendars = Calendars.of(program)
    amounts, strength = program.split(decisions)
    first_strength = amounts[0].size
    columns = slice(first_strength, first_strength + strength.shape[1])
    on_paths = program.rows_where(lambda limit: isinstance(limit, PathLimit))
    on_totals = program.rows_where(lambda limit: isinstance(limit, StrengthTotal))
    chains, moves = _effort(program.stages, len(calendars.days))

    def judged(calendar: Calendar, penalty: Scalar) -> Chain:
        trial = decisions.at[:, columns].set(calendars.strengths(calendar, len(decisions)))
        (_, rows), loss = program.run(trial)
        over_paths = jnp.where(on_paths, rows - allowance, 0.0).max()
        over_totals = jnp.where(on_totals, rows - SAME_STRENGTH, 0.0).max()
        # No amounts can mend a total, so that weighs more.
        excess = jnp.log1p(over_paths) + 3 * over_totals
        rank = jnp.where(excess > 0, 2 + excess, jnp.arctan(loss / unit))
        rank += jnp.where(jnp.all(tried == calendar[None], axis=1).any(), 1e3, 0.0)
        merit = loss / unit + penalty * excess
        # A run that is not finite counts as the worst, but is still told from one not yet judged.
        merit, rank = (jnp.nan_to_num(each, nan=1e30, posinf=1e30) for each in (merit, rank))
        return Chain(calendar, merit, calendar, rank)

    def run_chain(penalty: Scalar, luck: Float[Array, "move 7"]) -> Chain:
        def move(chain: Chain, given: tuple) -> tuple[Chain, None]:
            temperature, luck = given
            moved = calendars.moved(chain.calendar, luck[:6].reshape(3, 2))
            # The first move only judges the start, which spares compiling the run twice.
            wanted = jnp.where(jnp.isinf(chain.merit), chain.calendar, moved)
            found = judged(calendars.mended(wanted), penalty)
            allowed_rise = -temperature * jnp.log1p(-luck[6])
            at = select(found.merit <= chain.merit + allowed_rise, found, chain)
            best = select(found.rank < chain.rank, found, chain)
            return Chain(at.calendar, at.merit, best.best, best.rank), None

        start = calendars.rounded(strength, luck[-len(calendars.days) :, 0])
        unknown = jnp.full_like(unit, jnp.inf)
        temperatures = np.geomspace(*_TEMPERATURES, moves, dtype=unit.dtype)
        return jax.lax.scan(move, Chain(start, unknown, start, unknown), (temperatures, luck))[0]

    # All random numbers come from one call, since each call takes a second to compile.
    luck = jax.random.uniform(key, (chains, moves, 7), unit.dtype)
    penalties = jnp.asarray(np.geomspace(*_PENALTIES, chains), unit.dtype)
    ends = jax.vmap(run_chain)(penalties, luck)
    return ends.best[ends.rank.argmin()]
