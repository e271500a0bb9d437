"""The pools that tasks run on: BLAS's threads, and processes of our own.

Both live beside whatever else the user's program does, and must leave that as they found it.
"""

import atexit
import os
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from importlib import import_module
from threading import Lock
from typing import Any
from uuid import uuid4

from threadpoolctl import ThreadpoolController

# Both are chosen, not derived. They trade the memory of idle processes for the seconds that new
# ones take to start, and change no result.
_IDLE_SECONDS = 300
_POOLS_KEPT = 2

_changing_blas_limits = Lock()


@cache
def _blas_libraries() -> list[ThreadpoolController]:
    """One controller for each BLAS library. NumPy and SciPy can each bring their own."""
    blas = ThreadpoolController().select(user_api="blas")
    return [blas.select(filepath=library.filepath) for library in blas.lib_controllers]


def _has_many_threads(blas: ThreadpoolController) -> bool:
    return (blas.lib_controllers[0].get_num_threads() or 1) > 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and afterwards undo exactly what this call changed.

    A limit may hold for the whole process or for the calling thread alone, depending on the BLAS
    and on threadpoolctl's release. From threadpoolctl 3.8, only the thread that set a process-wide
    limit can lift it. So each thread lifts its own limits, and leaves alone a library that it finds
    at one thread already. If that library's limit is lifted meanwhile, only speed is lost.
    """
    limits = ExitStack()
    try:
        with _changing_blas_limits:
            for blas in filter(_has_many_threads, _blas_libraries()):
                with ExitStack() as attempt:
                    attempt.enter_context(blas.limit(limits=1))
                    # The request is ignored while another of the user's threads holds a limit.
                    # Restoring the count that we saw could then outlast theirs.
                    if not _has_many_threads(blas):
                        limits.push(attempt.pop_all())
        yield
    finally:
        with _changing_blas_limits:
            limits.close()


class _ProcessPool(Executor):
    """Processes that start when first needed, and start again if one of them was killed.

    Loky's `get_reusable_executor` is no use here, since it resizes or shuts down the pool that it
    gave to the user. Loky ends these processes when they have been idle for `_IDLE_SECONDS`, when
    this object is collected, and when Python exits.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._lock = Lock()
        self._pool = self._new_pool()

    def _new_pool(self) -> Executor:
        return import_module("loky").ProcessPoolExecutor(self._workers, timeout=_IDLE_SECONDS)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        with self._lock:
            try:
                return self._pool.submit(function, *args, **kwargs)
            except BrokenExecutor:
                self._pool = self._new_pool()
                return self._pool.submit(function, *args, **kwargs)


@lru_cache(maxsize=_POOLS_KEPT)
def _cached_pool(workers: int, process_id: int) -> Executor:
    """The process is part of the key, because a forked child cannot use its parent's pool."""
    return _ProcessPool(workers)


# Loky 3.4 prints a traceback if a pool is collected after the modules have been torn down.
atexit.register(_cached_pool.cache_clear)


def process_pool(workers: int) -> Executor:
    """A pool of this many processes, shared by all the devices that ask for that many."""
    return _cached_pool(workers, os.getpid())


def unless_closed(workers: int | Executor | None) -> int | Executor | None:
    """The same workers, or None if they are an executor that no longer takes tasks."""
    if workers is None or isinstance(workers, int):
        return workers
    try:
        # Executors have no common way to say that they are closed, except to refuse a task.
        # The task must be a new one, or Dask would answer from its memory.
        workers.submit(str, uuid4())
    except Exception:  # Dask's refusal is not a RuntimeError, unlike the standard library's.
        return None
    return workers
