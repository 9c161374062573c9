"""Where chunks run: on this machine's threads and devices, or on a Dask cluster."""

import functools
import operator
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, NamedTuple

import jax

from .. import limits
from ..errors import InputError, install
from .batches import Row
from .job import FAILED, Chunk, Job, run_chunk

Rows = dict[int, Row]

_CONNECT_SECONDS = 15
# A cluster counts as having this many threads at least, since its workers may be yet to come.
_FEWEST_DASK_THREADS = 4


class Workers(NamedTuple):
    """How to start a chunk, how many to keep in flight, and the errors that mean a dead worker."""

    submit: Callable[[Chunk], Future]
    in_flight: Callable[[], int]
    deaths: tuple[type[Exception], ...] = ()

    def run(self, chunks: Iterator[Chunk]) -> Iterator[Rows]:
        """Results as they come. Few chunks are started ahead, so memory does not grow with them."""
        flying: dict[Future, Chunk] = {}
        while True:
            room = max(self.in_flight() - len(flying), 0)
            for chunk in islice(chunks, room):
                flying[self.submit(chunk)] = chunk
            if not flying:
                return
            for future in wait(flying, return_when=FIRST_COMPLETED).done:
                chunk = flying.pop(future)
                try:
                    yield future.result()
                except self.deaths:
                    message = "Every worker that tried this batch died. Lower the memory limit."
                    yield {index: {"status": FAILED, "message": message} for index in chunk}


def thread_count() -> int:
    """One thread for each core that several devices do not already occupy."""
    if jax.default_backend() != "cpu":
        return 1
    return max(limits.cores() // jax.local_device_count(), 1)


def _is_double() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


@contextmanager
def local(job: Job, threads: int) -> Iterator[Workers]:
    double = _is_double()
    stop = threading.Event()

    def work(chunk: Chunk) -> Rows:
        with jax.enable_x64(double):  # A new thread does not inherit it.
            return run_chunk(job, chunk, stop)

    # Libraries that catch warnings in two threads at once can leave them switched off.
    with warnings.catch_warnings(), ThreadPoolExecutor(threads) as pool:
        try:
            yield Workers(functools.partial(pool.submit, work), lambda: threads)
        finally:
            stop.set()


@functools.lru_cache(maxsize=2)
def _unpickled(job: bytes) -> Job:
    import cloudpickle

    return cloudpickle.loads(job)


def _on_worker(job: bytes, double: bool, chunk: bytes) -> Rows:
    # The job travels as bytes, since arrays unpickled outside this block would lose precision.
    with jax.enable_x64(double):
        return run_chunk(_unpickled(job), pickle.loads(chunk))


@contextmanager
def on_dask(job: Job, scheduler: Any) -> Iterator[Workers]:
    try:
        import cloudpickle
        import distributed
    except ModuleNotFoundError:
        raise InputError(f"A scheduler needs Dask. {install('dask')}") from None

    with ExitStack() as stack:
        client: Any = scheduler
        if isinstance(scheduler, str):
            try:
                client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError, TypeError, RuntimeError):
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}. Start one with "
                    "`dask scheduler`, and give the address that it prints."
                ) from None
            stack.callback(client.close)
        # The scheduler unpickles every task, so a task names only the standard library, and all
        # else is bytes. As a task's result, not scattered, the work outlives any worker.
        work = functools.partial(_on_worker, cloudpickle.dumps(job), _is_double())
        shipped = client.submit(pickle.loads, pickle.dumps(work), pure=False)
        executor = client.get_executor(pure=False)

        def submit(chunk: Chunk) -> Future:
            return executor.submit(operator.call, shipped, cloudpickle.dumps(dict(chunk)))

        def in_flight() -> int:
            # Two for each thread, so that it has the next at hand when it ends one.
            threads = sum(client.nthreads().values())  # pyright: ignore
            return 2 * max(threads, _FEWEST_DASK_THREADS)

        yield Workers(submit, in_flight, deaths=(distributed.KilledWorker,))
