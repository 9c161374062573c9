"""A record of what was taken from each file, for `jaxepi check` and the report."""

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
    """

    file: str = ""
    columns: list[str] = field(default_factory=list)
    used: dict[str, str] = field(default_factory=dict)
    found: list[str] = field(default_factory=list)

    def as_plain(self) -> dict[str, Any]:
        ignored = [title for title in self.columns if title not in self.used]
        found = list(dict.fromkeys(self.found))
        return {"file": self.file, "used": dict(self.used), "ignored": ignored, "found": found}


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
    reading = Reading(file.given_path)
    readings = _OPEN.get()
    if readings is not None:
        readings[file.record_key] = reading
    return reading
