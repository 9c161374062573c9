"""Keeping Ctrl-C and termination from leaving a write half done."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

_ENDING = (signal.SIGINT, signal.SIGTERM)


def uninterrupted() -> AbstractContextManager[None]:
    """Hold the signals back until the block has ended."""
    return _delivered_after(_ENDING, unwinds=False)


def unwound_first() -> AbstractContextManager[None]:
    """A signal that would kill the process on the spot first lets the block clean up."""
    fatal = [number for number in _ENDING if signal.getsignal(number) is signal.SIG_DFL]
    return _delivered_after(fatal, unwinds=True)


@contextmanager
def _delivered_after(numbers: Sequence[int], unwinds: bool) -> Iterator[None]:
    # Only the main thread can set a handler.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []

    def catch(number: int, _: object) -> None:
        caught.append(number)
        if unwinds and len(caught) == 1:  # A second would cut the cleaning short.
            raise KeyboardInterrupt

    previous = {}
    try:
        for number in numbers:
            previous[number] = signal.signal(number, catch)
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
