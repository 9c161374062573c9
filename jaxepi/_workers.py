"""Where work such as the parts of a sweep runs: in this machine's threads, or on a Dask cluster."""

import contextvars
import functools
import operator
import pickle
import queue
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import jax

from . import limits
from .errors import InputError, check_count, install, warn

Part = TypeVar("Part")
Work = Callable[[Any, threading.Event | None], Any]
"""Does one part. It may give up once the event is set."""

_CONNECT_SECONDS = 15
# A cluster counts as having this many threads at least, since its workers may be yet to come.
_FEWEST_DASK_THREADS = 4


class Workers(NamedTuple):
    """How to start a part, how many to keep in flight, and the errors that mean a dead worker."""

    submit: Callable[[Any], Future]
    in_flight: Callable[[], int]
    deaths: tuple[type[Exception], ...] = ()

    def run(self, parts: Iterator[Part]) -> Iterator[tuple[Part, Any]]:
        """Each part as it ends, with its result, or None if every worker that tried it died.

        Few parts are started ahead, so memory does not grow with them.
        """
        flying: dict[Future, Part] = {}
        while True:
            room = max(self.in_flight() - len(flying), 0)
            for part in islice(parts, room):
                flying[self.submit(part)] = part
            if not flying:
                return
            for future in wait(flying, return_when=FIRST_COMPLETED).done:
                part = flying.pop(future)
                try:
                    yield part, future.result()
                except self.deaths:
                    yield part, None


def thread_count(threads: int | None, scheduler: Any, device_each: bool = False) -> int:
    """By default, enough to keep every core or accelerator busy.

    A part takes all the devices at once, unless each is to have a `device_each`.
    """
    if threads is not None:
        if scheduler is not None:
            warn("threads has no effect with a scheduler, whose workers have their own.")
        return check_count("threads", threads, most=4096)
    devices = jax.local_device_count()
    busy = max(limits.cores(), devices) if jax.default_backend() == "cpu" else devices
    return busy if device_each else max(busy // devices, 1)


def pool(
    work: Work, scheduler: Any, threads: int, device_each: bool = False
) -> AbstractContextManager[Workers]:
    return _local(work, threads, device_each) if scheduler is None else _on_dask(work, scheduler)


def _is_double() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


@contextmanager
def _local(work: Work, threads: int, device_each: bool) -> Iterator[Workers]:
    double = _is_double()
    stop = threading.Event()
    devices = jax.local_devices() if device_each and jax.local_device_count() > 1 else [None]
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for thread in range(threads):
        free.put(devices[thread % len(devices)])

    def in_thread(part: Any) -> Any:
        device = free.get()
        try:
            # A new thread does not inherit the precision.
            with jax.enable_x64(double), jax.default_device(device):
                return work(part, stop)
        finally:
            free.put(device)

    # Libraries that catch warnings in two threads at once can leave them switched off.
    with warnings.catch_warnings(), ThreadPoolExecutor(threads) as executor:
        try:
            yield Workers(functools.partial(executor.submit, in_thread), lambda: threads)
        finally:
            stop.set()


def in_background(function: Callable[..., Any], *arguments: Any, unless: bool = False) -> Future:
    """Call it in a thread of its own, since a CPU runs any one thread's programs in turn.

    If `unless` holds, it is called here and now.
    """
    future: Future = Future()
    if unless:
        future.set_result(function(*arguments))
        return future
    double = _is_double()
    device = jax.config.values["jax_default_device"]

    def call() -> None:
        try:
            with jax.enable_x64(double), jax.default_device(device):
                future.set_result(jax.block_until_ready(function(*arguments)))
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=contextvars.copy_context().run, args=[call]).start()
    except RuntimeError:  # Python may start none once its main thread has ended.
        call()
    return future


@functools.lru_cache(maxsize=2)
def _unpickled(work: bytes) -> Work:
    import cloudpickle

    return cloudpickle.loads(work)


def _on_worker(work: bytes, double: bool, part: bytes) -> Any:
    # Both travel as bytes, since arrays unpickled outside this block would lose precision.
    with jax.enable_x64(double):
        return _unpickled(work)(pickle.loads(part), None)


@contextmanager
def _on_dask(work: Work, scheduler: Any) -> Iterator[Workers]:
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
        packed = functools.partial(_on_worker, cloudpickle.dumps(work), _is_double())
        shipped = client.submit(pickle.loads, pickle.dumps(packed), pure=False)
        executor = client.get_executor(pure=False)

        def submit(part: Any) -> Future:
            return executor.submit(operator.call, shipped, cloudpickle.dumps(part))

        def in_flight() -> int:
            # Two for each thread, so that it has the next at hand when it ends one.
            threads = sum(client.nthreads().values())  # pyright: ignore
            return 2 * max(threads, _FEWEST_DASK_THREADS)

        yield Workers(submit, in_flight, deaths=(distributed.KilledWorker,))
