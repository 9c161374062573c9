"""Showing that a command is at work: a bar on a terminal, and in a log a line now and then."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from .process import is_own_process

_SECONDS_BETWEEN_LINES = 4
_SECONDS_BETWEEN_TICKS = 0.5

_STARTED = time.monotonic()
_last_line = _STARTED


def tell(message: str) -> None:
    """Print to the standard error, above any bar."""
    global _last_line
    tqdm.write(message, file=sys.stderr)
    _last_line = time.monotonic()


class _Progress:
    """The latest report of one stage of the work. `waiting` is said until the first."""

    def __init__(self, description: str, waiting: str):
        self._description = description
        self._latest = waiting
        self._bar = tqdm(
            desc=description, leave=False, disable=None, bar_format="{desc}{postfix} [{elapsed}]"
        )

    def report(self, done: int, total: int, loss: float | None = None) -> None:
        of_loss = "" if loss is None or math.isnan(loss) else f"loss {loss:.6g}"
        self._latest = f"{done}/{total} {of_loss}".rstrip()
        if not self._bar.disable:
            self._bar.bar_format = None  # The usual bar, now that there is a total.
            self._bar.total = total
            self._bar.set_postfix_str(of_loss, refresh=False)
            self._bar.update(done - self._bar.n)

    def tick(self) -> None:
        now = time.monotonic()
        if not self._bar.disable:
            if self._bar.total is None:
                self._bar.set_postfix_str(self._latest, refresh=False)
            self._bar.refresh()
        elif now - _last_line >= _SECONDS_BETWEEN_LINES:
            latest = f": {self._latest}" if self._latest else ""
            tell(f"{self._description}{latest} [{now - _STARTED:.0f} s]")

    def close(self) -> None:
        self._bar.close()


@contextmanager
def progress_bar(description: str, waiting: str = "") -> Iterator[Callable[..., None]]:
    """For one stage of a command. Call it with (done, total, loss), if those are known."""
    progress = _Progress(description, waiting)
    ended = threading.Event()

    def keep_ticking() -> None:
        while not ended.wait(_SECONDS_BETWEEN_TICKS):
            progress.tick()

    # Compiling reports nothing, and holds the command's own thread for many seconds.
    clock = threading.Thread(target=keep_ticking, daemon=True)
    if is_own_process():
        clock.start()
    try:
        yield progress.report
    finally:
        ended.set()
        if clock.is_alive():
            clock.join()
        progress.close()
