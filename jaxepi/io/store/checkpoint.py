"""A solver's state on disk, from which an interrupted solve goes on."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, about
from .archive import filled, named_arrays, pack, unpack
from .fingerprint import fingerprint
from .output import replace_files

Restore = Callable[[dict[str, Any], dict[str, np.ndarray]], Any]
"""Makes a state of a file's description and arrays, or refuses them."""


class Checkpoint:
    """Give one to `solve` or `fit`, and the same call resumes where it was interrupted.

    The result is the same as without the interruption. The file stays when the solve ends.

    Args:
        path: The file.
        seconds: The least time between two saves.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> solution = je.solve(problem, checkpoint=je.Checkpoint("solve.npz"))
        >>> resumed = je.solve(problem, checkpoint=je.Checkpoint("solve.npz"))
        >>> bool(resumed.loss == solution.loss)
        True
    """

    def __init__(self, path: str | os.PathLike[str], *, seconds: float = 5.0):
        self.path = Path(path)
        self.seconds = seconds
        self._description: dict[str, Any] = {}
        self._saved = 0.0

    def resume(self, description: dict[str, Any], start: Any, restore: Restore) -> Any:
        """The stored state, or else `start`. Later saves carry the description."""
        self._description = description
        self._saved = time.monotonic()
        if not self.path.exists():
            return start
        with about(self.path):
            return restore(*unpack(self.path, "checkpoint"))

    def save(self, state: Any, now: bool = False) -> None:
        if now or time.monotonic() - self._saved >= self.seconds:
            content = pack("checkpoint", self._description, named_arrays(state))
            replace_files(self.path.parent, {self.path.name: content})
            self._saved = time.monotonic()

    def resume_fit(self, inputs: Any, start: Any) -> Any:
        checksum = fingerprint(inputs)

        def restore(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> Any:
            if description.get("inputs") != checksum:
                raise InputError(
                    "this checkpoint is of other counts, priors or settings. Restore those to go "
                    "on, or delete it to start again."
                )
            return filled(start, arrays)

        return self.resume({"inputs": checksum}, start, restore)
