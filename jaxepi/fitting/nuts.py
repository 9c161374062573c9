"""NumPyro's No-U-Turn sampler (Hoffman and Gelman, 2014), run in short compiled stretches.

Between them it can report progress, save its state and be interrupted. It samples in the
coordinates in which the Laplace approximation is standard normal, so it needs little warm-up.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.infer.hmc import hmc

from .._arrays import dot
from .diagnostics import MAX_TREE_DEPTH
from .laplace import Mode
from .numpyro_prior import lenient_promotion
from .posterior import Posterior
from .result import RIVAL

_SECONDS_BETWEEN_REPORTS = 0.5
# Above NumPyro's 0.8: shorter steps diverge less where the posterior bends.
_ACCEPTANCE = 0.9


class Chains(NamedTuple):
    """The samplers' states, the iterations done, and what each gave after the warm-up."""

    centre: Float[Array, " unknown"]
    factor: Float[Array, "unknown unknown"]
    state: Any
    done: Int[Array, ""]
    points: Float[Array, "chain draw unknown"]
    statistics: dict[str, Array]


def _kernels(
    posterior: Posterior, centre: Array, factor: Array, warmup: int
) -> tuple[Callable, Callable]:
    begin, step = hmc(lambda white: posterior.potential(centre + dot(factor, white)), algo="NUTS")
    options = {
        "dense_mass": _dense_mass(posterior),
        "target_accept_prob": _ACCEPTANCE,
        "step_size": 0.5,
        "max_tree_depth": MAX_TREE_DEPTH,
    }
    return lambda white, key: begin(white, warmup, rng_key=key, **options), step


def _dense_mass(posterior: Posterior) -> bool:
    """Whether the warm-up learns correlations, beyond those of the Laplace approximation."""
    # NumPyro first estimates the covariance from 25 draws. With as many unknowns, as arrays soon
    # bring, that estimate is singular, and the warm-up takes many times the steps.
    has_arrays = any(prior.shape for prior in posterior.priors) or any(posterior.knots)
    return not has_arrays or posterior.unknowns < 25


def _statistics(state: Any) -> dict[str, Array]:
    """Under the names that ArviZ knows."""
    return {
        "diverging": state.diverging,
        "lp": -state.potential_energy,
        "energy": state.energy,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
    }


@eqx.filter_jit
def _begin(
    posterior: Posterior,
    centre: Array,
    factor: Array,
    whites: Array,
    seed: Array,
    warmup: int,
    draws: int,
) -> Chains:
    keys = jax.random.split(jax.random.PRNGKey(seed), len(whites))
    begin, _ = _kernels(posterior, centre, factor, warmup)
    state = jax.vmap(begin)(whites, keys)
    record = jax.tree.map(
        lambda leaf: jnp.zeros((len(whites), draws, *leaf.shape[1:]), leaf.dtype),
        (whites, _statistics(state)),
    )
    chains = Chains(centre, factor, state, jnp.array(0), *record)
    # Weak types would harden in the first stretch, and the second would be compiled anew.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), chains)


@eqx.filter_jit
def _advance(posterior: Posterior, chains: Chains, until: Array, warmup: int) -> Chains:
    begin, step = _kernels(posterior, chains.centre, chains.factor, warmup)
    begin(chains.centre, chains.state.rng_key[0])  # NumPyro's step reads what this sets up.

    def iterate(chains: Chains) -> Chains:
        state = jax.vmap(step)(chains.state)
        # The warm-up writes to the first place, and the first real draw overwrites it.
        at = jnp.maximum(chains.done - warmup, 0)
        point = chains.centre + dot(state.z, chains.factor.T)
        points, statistics = jax.tree.map(
            lambda kept, new: kept.at[:, at].set(new),
            (chains.points, chains.statistics),
            (point, _statistics(state)),
        )
        return chains._replace(
            state=state, done=chains.done + 1, points=points, statistics=statistics
        )

    return jax.lax.while_loop(lambda chains: chains.done < until, iterate, chains)


@lenient_promotion()
def sample(
    posterior: Posterior,
    modes: list[Mode],
    random: np.random.Generator,
    shape: tuple[int, int, int],
    report: Callable[[Chains, int], None],
    resume: Callable[[Chains], Chains],
) -> Chains:
    """Run chains, whose `shape` is their number, their warm-up and their draws.

    They start spread about the modes that matter, so that rival modes show as poor mixing.
    """
    count, warmup, draws = shape
    best = modes[0]
    rivals = [mode for mode in modes if mode.log_mass > best.log_mass - RIVAL]
    starts = [
        mode.point + mode.factor @ random.uniform(-1, 1, len(mode.point))
        for mode in itertools.islice(itertools.cycle(rivals), count)
    ]
    whites = np.linalg.solve(best.factor, (np.array(starts) - best.point).T).T
    dtype = jnp.result_type(float)
    centre, factor, whites = (jnp.asarray(x, dtype) for x in (best.point, best.factor, whites))
    seed = jnp.asarray(random.integers(2**31))
    chains = resume(_begin(posterior, centre, factor, whites, seed, warmup, draws))
    total = warmup + draws
    stride = 1
    while (done := int(chains.done)) < total:
        started = time.perf_counter()
        chains = _advance(posterior, chains, jnp.asarray(min(done + stride, total)), warmup)
        made = int(chains.done) - done  # This waits for the stretch, so it comes before the clock.
        pace = (time.perf_counter() - started) / made
        # A few quick iterations say little of the next, so the stride grows at most fourfold.
        stride = int(np.clip(_SECONDS_BETWEEN_REPORTS / pace, 1, 4 * stride))
        report(chains, total)
    return chains
