"""A solver's state on disk, from which an interrupted solve goes on."""

import os
import time
from pathlib import Path
from typing import Any

from ...errors import InputError, about
from ..._solve import Loop
from .archive import filled, fingerprint, named_arrays, pack, unpack
from .output import replace_files


class Checkpoint:
    """Give one to `solve`, and the same call resumes where it was interrupted.

    The result is the same as without the interruption. The file stays when the solve ends.

    Args:
        path: The file.
        seconds: The least time between two saves.
    """

    def __init__(self, path: str | os.PathLike[str], *, seconds: float = 5.0):
        self.path, self.seconds = Path(path), seconds
        self._inputs, self._saved = "", 0.0

    def _resume(self, inputs: Any, start: Loop) -> Loop:
        self._inputs, self._saved = fingerprint(inputs), time.monotonic()
        if not self.path.exists():
            return start
        with about(self.path):
            description, arrays = unpack(self.path, "checkpoint")
            if description.get("inputs") != self._inputs:
                raise InputError(
                    "this checkpoint is of another problem, solver or seed. Restore those to go "
                    "on, or delete it to start again."
                )
            return filled(start, arrays)

    def _save(self, loop: Loop) -> None:
        if time.monotonic() - self._saved >= self.seconds:
            content = pack({"kind": "checkpoint", "inputs": self._inputs}, named_arrays(loop))
            replace_files(self.path.parent, {self.path.name: content})
            self._saved = time.monotonic()
