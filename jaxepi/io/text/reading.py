"""A record of what was taken from each file, for `jaxepi check` and the report."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from .files import File


@dataclass
class Reading:
    """What was read from one file.

    Attributes:
        file: Its path, as it was given.
        columns: The titles of its columns, if they differ in meaning.
        used: For each title, what that column was taken as.
        found: Totals, dates and the like, in words.
        path: Where it is, from any working directory.
        stamp: Its size and time of change when it was read.
    """

    file: str = ""
    columns: list[str] = field(default_factory=list)
    used: dict[str, str] = field(default_factory=dict)
    found: list[str] = field(default_factory=list)
    path: str = ""
    stamp: tuple[int, int] | None = None

    @property
    def is_outdated(self) -> bool:
        return _stamp(self.path) != self.stamp

    def as_plain(self) -> dict[str, Any]:
        ignored = [title for title in self.columns if title not in self.used]
        found = list(dict.fromkeys(self.found))
        return {"file": self.file, "used": dict(self.used), "ignored": ignored, "found": found}


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_size, found.st_mtime_ns


_OPEN: ContextVar[dict[str, Reading] | None] = ContextVar("readings", default=None)


@contextmanager
def recording(readings: dict[str, Reading]) -> Iterator[None]:
    token = _OPEN.set(readings)
    try:
        yield
    finally:
        _OPEN.reset(token)


def reading_of(file: File) -> Reading:
    """A fresh record, which is kept if `recording`."""
    path = os.path.abspath(file.file)
    reading = Reading(file.given_path, path=path, stamp=_stamp(path))
    readings = _OPEN.get()
    if readings is not None:
        readings[file.record_key] = reading
    return reading
