"""Trained policies on disk."""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..control.policy import AbstractPolicy
from ..errors import InputError, about
from ..io.store.archive import filled, is_numeric, named_arrays, pack, unpack
from ..io.store.output import write_file
from ..learning.features import AbstractLearnedPolicy, Features
from ..learning.feedback import FeedbackPolicy, MakeNetwork, perceptron
from ..learning.value import GreedyPolicy, ValueNetwork


def policy_bytes(policy: AbstractPolicy | None) -> bytes:
    if not isinstance(policy, AbstractLearnedPolicy):
        raise InputError("Only a trained policy can be saved: that of QLearning or NeuralControl.")
    features = policy.features
    description = policy.description()
    description["layout"] = features.layout
    description["dtype"] = str(features.start.dtype)
    return pack("policy", description, named_arrays(policy))


def save_policy(
    policy: AbstractPolicy | None, path: str | os.PathLike[str], *, force: bool = False
) -> None:
    """Save a trained `solution.policy` as a `.npz` file, over an existing one only if forced.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> policy = je.solve(problem, je.NeuralControl(max_iterations=30)).policy
        >>> je.save_policy(policy, "policy.npz")
        >>> again = je.load_policy("policy.npz")
        >>> bool(je.simulate(problem, again).loss == je.simulate(problem, policy).loss)
        True
    """
    write_file(Path(path), policy_bytes(policy), force)


def load_policy(
    path: str | os.PathLike[str], *, network: MakeNetwork | None = None
) -> AbstractPolicy:
    """Load a trained policy, in the caller's precision, for `simulate` or `play`.

    Args:
        path: The file.
        network: If the policy has your own network, the function that `NeuralControl` was given.
    """
    with about(os.fspath(path)):
        description, arrays = unpack(Path(path), "policy")
        for array in arrays.values():
            if not (is_numeric(array) and np.isfinite(array).all()):
                raise InputError("it holds values that are not finite numbers. Train it again.")
        try:
            return filled(_skeleton(description, arrays, network), arrays)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"its description is damaged ({error!r}). Train it again.") from None


def _skeleton(
    description: dict[str, Any], arrays: dict[str, np.ndarray], network: MakeNetwork | None
) -> AbstractPolicy:
    """A policy of the stored form, whose arrays have yet to be filled."""
    prefix = ".features."
    parts = {
        name.removeprefix(prefix): jnp.zeros(array.shape)
        for name, array in arrays.items()
        if name.startswith(prefix)
    }
    layout = tuple(tuple(names) for names in description["layout"])
    features = Features(**parts, layout=layout)
    key = jax.random.key(0)  # Any will do, since the weights are replaced.
    shape = description["network"]
    if shape:
        # A damaged width or depth must not make us build a network that fills the memory.
        fewest_weights = shape["width"] ** 2 * (shape["depth"] - 1) + shape["width"]
        if fewest_weights > sum(array.size for array in arrays.values()):
            raise ValueError("the network is larger than the file")
    if description["method"] == "q-learning":
        value_network = ValueNetwork(features.size, **shape, key=key)
        return GreedyPolicy(features, value_network, scale=jnp.zeros(()))
    if shape:
        default = perceptron(features.size, features.decisions, key, **shape)
        return FeedbackPolicy(features, default, (shape["width"], shape["depth"]))
    if network is None:
        raise InputError(
            "it was trained with a network of your own. Load it in Python, with the same function: "
            "load_policy(path, network=...)."
        )
    return FeedbackPolicy(features, network(features.size, features.decisions, key), None)
