"""The way in to the Gymnasium environment, which needs an extra."""

from typing import TYPE_CHECKING

from ..control.problem import Problem

if TYPE_CHECKING:
    import gymnasium


def make_env(problem: Problem) -> "gymnasium.Env":
    """A Gymnasium environment with one step for each of the problem's. It needs the `gym` extra.

    The observation is each compartment's share of each group, the share of the horizon gone, and
    the share used of each stock. The action has an entry from -1 to 1 for each resource and group,
    which runs from the lowest rate to the highest; rates are then projected onto the budget. The
    rewards add up to minus the loss, and `info["allocation"]` holds the units a day given.
    """
    try:
        from .environment import EpidemicEnv
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "make_env needs Gymnasium: install jaxepi's gym extra."
        ) from error
    return EpidemicEnv(problem)
