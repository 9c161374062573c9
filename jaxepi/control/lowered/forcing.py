"""The force of infection under seasons, measures and imports, for any model.

It is factor × the model's own force, with its layers reweighted, + the imported force. The factor
is `transmission`, times the drift, times 1 − strength for each measure that acts on all contacts.

One person can have so many contacts that no step would be short enough. A person's force is
therefore cut to 1 / step, which delays by about a step an infection that was certain anyway.
"""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from ... import limits
from ..._arrays import Function, lesser, ratio
from ...compiling.programs import program
from ...models.base import AbstractModel, Allocation, Flows, Force, PerGroup, Scalar, State
from ...models.declared.compartments import CompartmentModel
from ...models.initial import spread
from ...models.schedule import value_at
from ...population.population import Population, reweighted
from ..definition import AbstractProblem
from ..measures import Strength

_FORCE = "force"


def recomputed(step: Function) -> Function:
    """A step that reverse mode works out again, but for any costly product with the contacts."""
    policy = jax.checkpoint_policies.save_only_these_names(_FORCE)
    return cast(Function, eqx.filter_checkpoint(step, policy=policy))


def _own_force(model: AbstractModel, time: Scalar, state: State) -> Force:
    force = model.force_of_infection(time, state)
    is_costly = len(model.population.labels) > limits.FEW_GROUPS
    return checkpoint_name(force, _FORCE) if is_costly else force


def by_measure(problem: AbstractProblem, strength: Strength | None) -> dict[str, Scalar]:
    return {} if strength is None else dict(zip(problem.measures, strength, strict=True))


def is_forced(problem: AbstractProblem) -> bool:
    others = problem.transmission is not None or problem.imported is not None
    others |= problem.model.population.by_person or problem.drift is not None
    return others or bool(problem.measures or problem.layer_weights)


def changing_layers(problem: AbstractProblem) -> list[str]:
    measured = (layer for measure in problem.measures.values() for layer in measure.layers or ())
    return list(dict.fromkeys([*problem.layer_weights, *measured]))


def _with_population(
    model: AbstractModel, change: Callable[[Population], Population]
) -> AbstractModel:
    def is_population(part: object) -> bool:
        return isinstance(part, Population)

    return jax.tree.map(
        lambda p: change(p) if is_population(p) else p, model, is_leaf=is_population
    )


def with_layer_weights(model: AbstractModel, weights: Float[Array, " layer"]) -> AbstractModel:
    layers = model.population.layers
    return _with_population(model, lambda p: reweighted(p, weights) if p.layers == layers else p)


def with_transitions_cut(problem: AbstractProblem, strength: Strength | None) -> AbstractModel:
    """The model, with 1 − strength on the shares of each transition that a measure names."""
    model = problem.model
    for name, level in by_measure(problem, strength).items():
        if named := problem.measures[name].transitions:
            assert isinstance(model, CompartmentModel)
            moves = [
                move.cut(level) if move.is_among(named) else move for move in model.transitions
            ]
            model = eqx.tree_at(lambda each: each.transitions, model, tuple(moves))
    return model


def model_at(problem: AbstractProblem, time: Scalar, strength: Strength | None) -> AbstractModel:
    model = with_transitions_cut(problem, strength)
    if not changing_layers(problem):
        return model
    weights = dict.fromkeys(problem.model.population.layers, jnp.ones_like(time))
    weights |= {name: value_at(weight, time) for name, weight in problem.layer_weights.items()}
    for name, level in by_measure(problem, strength).items():
        for layer in problem.measures[name].layers or ():
            weights[layer] *= 1 - level
    return with_layer_weights(model, jnp.stack(list(weights.values())))


def factor_at(
    problem: AbstractProblem, time: Scalar, strength: Strength | None
) -> Scalar | PerGroup:
    season = problem.transmission
    factor = jnp.ones_like(time) if season is None else value_at(season, time)
    if problem.drift is not None:
        factor *= problem.drift.factor(time, len(problem.model.population.labels))
    for name, level in by_measure(problem, strength).items():
        if problem.measures[name].is_on_all:
            factor *= 1 - level
    return factor


def at_risk(model: AbstractModel, time: Scalar, state: State) -> PerGroup:
    """The infections a day that a force of 1 causes: people, weighted by their susceptibility."""
    nothing = jnp.zeros_like(model.eligible(state))
    ones = model.outside_force(state)
    with_force, without = (model.vector_field(time, state, nothing, f)[1] for f in (ones, 0 * ones))
    return with_force["infection"] - without["infection"]


def _imported_force(problem: AbstractProblem, time: Scalar, state: State) -> Scalar | PerGroup:
    """The force that causes the imported infections, unless too few are left to take them.

    One person is at risk or not, so there it is the rate of exposure.
    """
    if problem.imported is None:
        return jnp.zeros_like(time)
    wanted = spread(problem.model.population, value_at(problem.imported, time))
    if problem.model.population.by_person:
        return wanted
    fewest = wanted * jnp.maximum(2 * problem.step, 1.0)
    return ratio(wanted, jnp.maximum(at_risk(problem.model, time, state), fewest))


def _each_row(by_group: Scalar | PerGroup, force: Force) -> Scalar | Force:
    return jnp.broadcast_to(by_group, force.shape) if force.ndim > 1 else by_group


def local_force(
    problem: AbstractProblem, time: Scalar, state: State, strength: Strength | None
) -> Force:
    """The force of infection without what is imported."""
    force = _own_force(model_at(problem, time, strength), time, state)
    return _each_row(factor_at(problem, time, strength), force) * force


def force_of_infection(
    problem: AbstractProblem, time: Scalar, state: State, strength: Strength | None
) -> Force:
    if not is_forced(problem):
        return _own_force(problem.model, time, state)
    force = local_force(problem, time, state, strength)
    imported = _imported_force(problem, time, state)
    if force.ndim > 1:
        imported = _each_row(imported, force) * problem.model.outside_force(state)
    force += imported
    return lesser(force, 1 / problem.step) if problem.model.population.by_person else force


def vector_field(
    problem: AbstractProblem,
    time: Scalar,
    state: State,
    allocation: Allocation,
    force: Force,
    strength: Strength | None,
) -> tuple[State, Flows]:
    if not is_forced(problem):
        return problem.model.vector_field(time, state, allocation, force)
    parts = factor_at(problem, time, strength), _imported_force(problem, time, state)
    return with_transitions_cut(problem, strength).forced_field(
        time, state, allocation, force, *parts
    )


@program
def r_day_0(problem: AbstractProblem) -> Scalar | None:
    time = problem.times[0]
    model = model_at(problem, time, None)
    return model.reproduction_number_in(problem.initial_state, factor_at(problem, time, None))


def reproduction_numbers(
    problem: AbstractProblem, time: Scalar, state: State, strength: Strength | None
) -> Float[Array, " strain"]:
    """Those of a declared model."""
    model = model_at(problem, time, strength)
    assert isinstance(model, CompartmentModel)
    return jnp.stack(model.reproduction_numbers(state, factor_at(problem, time, strength), time))


@program
def r_day_0_by_strain(problem: AbstractProblem) -> Float[Array, " strain"]:
    return reproduction_numbers(problem, problem.times[0], problem.initial_state, None)
