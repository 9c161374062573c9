"""Many futures, of which a descent sees only a working set.

Each round runs the plan in all N futures, chooses the set again, and descends some way. Guards are
added as in a cutting-plane method. The slope of the loss is corrected to that of all the futures,
as in a variance-reduced gradient (Johnson and Zhang, 2013), so the rounds end at the exact optimum.

A chance has too many futures for that, and is met by sampling and discarding (Campi and Garatti,
2011). The k futures that fare worst are discarded, and the plan keeps the limit in the rest. It is
then fitted to those, so a fresh future breaks the limit with a chance of about (k + d) / N, where d
of them bind. So k is (1 - chance) N less d. The ranking is renewed only for so long, since two
futures may take turns at being the worse.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._arrays import ratio, select
from ...control.definition import has_chance
from ...control.limits.outcomes import PathLimit
from ...control.lowered.stages import Stages
from ...control.plan import Plan
from ...models.base import Scalar
from .. import status
from ..base import Outcome
from ..search import AbstractLocalSolver, Beginning, Code, Count, Flag, Standing
from ..shooting.assessment import Assessment, box_gap
from ..shooting.program import Decisions, Program
from ..shooting.starts import Starts
from .local import Descent, MultiplierDescent
from .working_set import (
    Survey,
    WorkingSet,
    best_guards,
    path_excess,
    representatives,
    survey,
    worst_futures,
)

# A round has this many gradients, which cost a few times what its run of all the futures does.
_ROUND = 50
# A plan is near its optimum when its gap, and the most by which it breaks a row, are below this.
_ROUGH = 0.02
# The futures are ranked this often near the optimum, or this often in all.
_CLOSE_RANKINGS = 4
_MOST_RANKINGS = 30
# The loss is stood for by the same futures after these first rounds, so that it can be minimised.
_STRATIFICATIONS = 3


class Round(NamedTuple):
    """A descent over a working set.

    Attributes:
        code: How the last round's descent ended, if it did.
        fewer: By how many the futures that were discarded fall short of those allowed.
        close: The rounds that have ended near an optimum.
        spent: Gradients, over all descents.
    """

    descent: Descent
    working: WorkingSet
    code: Code
    fewer: Int[Array, " constraint"]
    rounds: Count
    close: Count
    spent: Count


class Reviewed(NamedTuple):
    """An answer for a working set, with its loss and feasibility over all futures."""

    assessment: Assessment
    working: WorkingSet
    standing: Standing
    code: Code


def _pays_penalty(assessment: Assessment) -> Flag:
    """Whether a descent has accepted a breach, as dearer to mend than its penalty."""
    return assessment.violation > assessment.residual + _ROUGH


class Rounds(AbstractLocalSolver):
    """One iteration is a round. `whole` is set up for all the futures."""

    whole: MultiplierDescent
    most_gradients: int = eqx.field(static=True)

    patience: ClassVar[int] = 40

    @property
    def margin(self) -> float:
        return self.whole.margin

    @property
    def stages(self) -> Stages:
        return self.whole.program.stages

    @property
    def _is_exact(self) -> bool:
        return not has_chance(self.stages.problem)

    def _over(self, working: WorkingSet) -> MultiplierDescent:
        return dataclasses.replace(self.whole, program=working.narrowed(self.whole.program))

    def _first_set(self) -> WorkingSet:
        return WorkingSet.first(self.whole.program, corrected=self._is_exact)

    def _before_any(self, descent: Descent, spent: Count) -> Round:
        working = self._first_set()
        zero = jnp.zeros_like(spent)
        fewer = jnp.zeros(working.discarded.shape[1], zero.dtype)
        return Round(descent, working, zero + status.RUNNING, fewer, zero, zero, spent)

    def begin(self) -> Beginning:
        starts, descents, descent, blank = self._over(self._first_set()).begin()
        rounds = self._before_any(descent, jnp.array(0))
        answer = Reviewed(blank, rounds.working, self.whole.standing(blank), rounds.code)
        return Beginning(starts, descents, rounds, answer)

    def start(self, starts: Starts, number: Count, best: Reviewed) -> Decisions:
        return self.whole.start(starts, number, best.assessment)

    def starting_at(self, starts: Starts, point: Decisions) -> Starts:
        return self.whole.starting_at(starts, point)

    def iterate(
        self, descent: Round, fresh: Flag, number: Count, start: Callable[[], Array]
    ) -> tuple[Round, Reviewed]:
        """The answer is that of the round before, which only now is run in all the futures."""
        last = select(fresh, self._before_any(descent.descent, descent.spent), descent)
        blank = Assessment.blank(self._over(last.working).program)
        far = jnp.full_like(blank.gap, jnp.inf)
        unsolved = blank._replace(shares=start(), gap=far, violation=far, penalty=far)
        assessment = select(fresh, unsolved, last.descent.at.assessment)

        program = self.whole.program
        decisions = assessment.shares * program.periods.ranges

        def losses_in_all(decisions: Decisions) -> tuple[Array, Survey]:
            found = survey(program, decisions)
            return found.losses, found

        if self._is_exact:
            _, slope_of, found = jax.vjp(losses_in_all, decisions, has_aux=True)
            chosen = self._chosen(last, assessment, found)
            (correction,) = slope_of(chosen.working.left_out(self.stages))
            chosen = chosen._replace(
                descent=self.whole.resumed(chosen.descent),
                working=chosen.working._replace(correction=correction),
            )
            assessment = self._corrected(assessment, last.working, chosen.working)
        else:
            found = survey(program, decisions)
            chosen = self._chosen(last, assessment, found)
        answer = self._reviewed(last, chosen, assessment, found)
        budget = jnp.minimum(_ROUND, self.most_gradients - last.spent)
        budget = jnp.where(answer.code == status.RUNNING, budget, 0)
        return self._descended(chosen, fresh, number, assessment.shares, budget), answer

    def _corrected(self, assessment: Assessment, old: WorkingSet, new: WorkingSet) -> Assessment:
        """With the slope and the gap of all the futures, once the strata no longer change."""
        assert old.correction is not None and new.correction is not None
        ranges = self.whole.program.periods.ranges
        slope = assessment.slope + new.correction - old.correction
        before, after = (box_gap(assessment.shares, ranges * s) for s in (assessment.slope, slope))
        gap = assessment.gap + ratio(after - before, jnp.abs(assessment.loss))
        return assessment._replace(slope=slope, gap=gap)

    def _binding(self, working: WorkingSet, assessment: Assessment) -> Bool[Array, "slot limit"]:
        """Which futures have a multiplier under each limit that can differ between them."""
        program = self._over(working).program
        by_limit = jax.vmap(program.by_limit)(assessment.multipliers)
        columns = [
            (rows > 0).reshape(len(rows), -1).any(axis=1) & limit.follows_state
            for limit, rows in zip(program.limits, by_limit, strict=True)
        ]
        return jnp.stack(columns, axis=1)

    def _chosen(self, last: Round, assessment: Assessment, found: Survey) -> Round:
        """With the working set for the next round."""
        binding = self._binding(last.working, assessment)
        fewer = jnp.zeros_like(last.fewer)
        for at, limit in enumerate(self.whole.program.limits):
            if isinstance(limit, PathLimit):
                fewer = fewer.at[limit.number].set(binding[:, at].sum())

        ranks = (last.close < _CLOSE_RANKINGS) & (last.rounds < _MOST_RANKINGS)
        # A limit that cannot be kept in these futures may yet be kept in others, or in fewer.
        is_infeasible = last.code == status.INFEASIBLE
        gives_way = is_infeasible & (last.fewer.any() | (last.rounds < _MOST_RANKINGS))
        out_of_reach = is_infeasible | (_pays_penalty(assessment) & (last.rounds > 0))
        fewer = jnp.where(out_of_reach, 0, fewer)
        renewed = fewer, worst_futures(self.stages, found, fewer)
        fewer, discarded = select(ranks | gives_way, renewed, (last.fewer, last.working.discarded))

        before = last.working
        strata = representatives(found.losses, len(before.strata))
        strata = jnp.where(last.rounds < _STRATIFICATIONS, strata, before.strata)
        paths = path_excess(self.stages, found, discarded)
        guards = best_guards(strata, before, binding.any(axis=1), paths, found.rates)
        # Other guards would only show again that it cannot be kept.
        guards = jnp.where(out_of_reach & ~ranks & ~gives_way, before.guards, guards)
        is_close = (assessment.gap < _ROUGH) & (assessment.violation < _ROUGH)
        is_close |= out_of_reach | (last.code != status.RUNNING)
        working = WorkingSet(strata, guards, discarded, before.correction)
        unchanged = jnp.asarray(eqx.tree_equal(working, last.working))
        return last._replace(
            descent=select(unchanged, last.descent, self.whole.resumed(last.descent)),
            working=working,
            fewer=fewer,
            rounds=last.rounds + 1,
            close=jnp.where(is_close, last.close + 1, last.close),
        )

    def _reviewed(
        self, last: Round, chosen: Round, assessment: Assessment, found: Survey
    ) -> Reviewed:
        """A descent's ending stands if the futures that it did not see would not change it."""
        paths = path_excess(self.stages, found, last.working.discarded)
        broken = jnp.maximum(paths.max(initial=-1.0), found.rates.max() / self.whole.leniency)
        feasible = jnp.maximum(broken, assessment.violation) <= self.whole.slack
        no_worse = broken <= jnp.maximum(assessment.violation, 0.0) + self.whole.slack
        settled = jnp.all(chosen.working.discarded == last.working.discarded)
        settled &= last.rounds >= _STRATIFICATIONS
        is_optimal = feasible
        if self._is_exact:
            is_optimal &= self.whole.is_near_optimum(last.descent, assessment, self.whole.tolerance)
        stands = jnp.where(last.code == status.CONVERGED, is_optimal, no_worse)
        # What a few futures cannot keep, all of them cannot either.
        stands |= last.code == status.INFEASIBLE
        code = jnp.where(settled & stands, last.code, status.RUNNING)
        spent = (code == status.RUNNING) & (last.spent >= self.most_gradients)
        code = jnp.where(spent, status.MAX_ITERATIONS, code)
        standing = Standing(found.losses.mean(), feasible, assessment.penalty)
        return Reviewed(assessment, last.working, standing, code)

    def _descended(
        self, rounds: Round, fresh: Flag, number: Count, start: Decisions, budget: Count
    ) -> Round:
        local = self._over(rounds.working)

        def advance(state: tuple[Descent, Code, Count]) -> tuple[Descent, Code, Count]:
            descent, _, done = state
            descent, answer = local.iterate(descent, fresh & (done == 0), number, lambda: start)
            # Where the futures are a sample, no digit beyond the tolerance is worth having.
            code = local.ending(descent, answer, ahead=jnp.array(self._is_exact))
            # Far beyond a limit, the penalty is too steep for the last digits to be found.
            hopeless = (code == status.STALLED) & _pays_penalty(answer)
            code = jnp.where(hopeless, status.INFEASIBLE, code)
            return descent, code.astype(done.dtype), done + 1

        def unfinished(state: tuple[Descent, Code, Count]) -> Flag:
            _, code, done = state
            return (code == status.RUNNING) & (done < budget)

        zero = jnp.zeros_like(budget)
        first = rounds.descent, zero + status.RUNNING, zero
        descent, code, done = jax.lax.while_loop(unfinished, advance, first)
        return rounds._replace(descent=descent, code=code, spent=rounds.spent + done)

    def standing(self, answer: Reviewed) -> Standing:
        return answer.standing

    def ending(self, descent: Round, answer: Reviewed, ahead: Flag) -> Code:
        return answer.code

    def outcome(self, starts: Starts, best: Reviewed) -> Outcome:
        return self._over(best.working).outcome(starts, best.assessment)

    def lagrangian(self, best: Reviewed, plan: Plan) -> Callable[[Stages], Scalar]:
        working = best.working
        of_few = self._over(working).lagrangian(best.assessment, plan)

        def lagrangian(moved: Stages) -> Scalar:
            if not self._is_exact:
                return of_few(working.of(moved))
            program = Program.of(moved)
            losses = survey(program, best.assessment.shares * program.periods.ranges).losses
            return of_few(working.of(moved)) + jnp.sum(working.left_out(moved) * losses)

        return lagrangian
