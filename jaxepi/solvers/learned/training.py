"""What the two learning solvers share."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int

from ..._arrays import traced
from ...control.definition import plan_shape
from ...control.lowered.rollout import Rollout
from ...control.lowered.stages import Stages
from ...control.problem import Problem
from ...errors import check_seed
from ...models.base import Scalar
from .. import status
from ..loop import run_to_end
from ..pontryagin import PontryaginSweep


def as_seed(seed: ArrayLike) -> Int[Array, ""]:
    if not traced(seed):
        check_seed(jax.device_get(jnp.asarray(seed)).item())
    return jnp.asarray(seed, jnp.int32)


def _finite_part(gradient: optax.Updates, _: optax.Params | None) -> optax.Updates:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0.0), gradient)


def optimiser(learning_rate: Scalar, updates: int) -> optax.GradientTransformation:
    """Adam with a cosine decay. A gradient that is not finite counts as zero."""
    decay = optax.cosine_decay_schedule(1.0, max(updates, 1), alpha=0.05)
    # Gradients change in size as a policy learns, so their scale is averaged over about a hundred
    # steps, and not Adam's usual thousand.
    adam = optax.adam(lambda count: learning_rate * decay(count), b2=0.99)
    # Optax mixes its integer count with floats, which a caller's strict promotion would refuse.
    update = jax.numpy_dtype_promotion("standard")(adam.update)
    return optax.chain(
        optax.stateless(_finite_part),
        optax.clip_by_global_norm(1.0),
        optax.GradientTransformation(adam.init, update),
    )


def training_code(iteration: Int[Array, ""], iterations: int) -> Int[Array, ""]:
    return jnp.where(iteration + 1 >= iterations, status.TRAINED, status.RUNNING)


def pontryagin_run(stages: Stages) -> Rollout:
    """The best plan of Algorithm 1, for a warm start."""
    return run_to_end(stages, PontryaginSweep(max_iterations=30)).state.best


def tape_size(problem: Problem, rows: int, hidden_units: int) -> int:
    """The numbers that reverse mode keeps of one run under a network."""
    steps, resources, groups = plan_shape(problem)
    # Generous counts of the arrays that a step keeps: of the state, the amounts and the layers.
    return steps * (groups * (12 * rows + 10 * resources) + 4 * hidden_units)
