"""Spread independent tasks over threads, or over the user's executor. Results keep their order.

A *task* is a function with no arguments. `on_cores` runs tasks on threads of this process, and
`on_executor` sends them to the executor that the device was given. Settings are held in context
variables, so that circuits in different threads do not see each other's.
"""

import os
import pickle
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import Context, ContextVar
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from .pools import one_blas_thread, process_pool

T = TypeVar("T")
Task = Callable[[], T]

# How many tasks are submitted before the first result is awaited. Both are set by hand; too few
# leave workers idle, and too many hold memory.
# On the user's executor.
_IN_FLIGHT = 256
# On threads, for each core.
_IN_FLIGHT_PER_CORE = 2

_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)
# Where `warn` keeps its warnings, or None if it issues them.
_pending_warnings: ContextVar[list[Warning] | None] = ContextVar("warnings", default=None)
# Whether this code is itself running in a task.
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable a value for the length of a `with` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def using(executor: int | Executor | None) -> AbstractContextManager[None]:
    """Return a context in which `on_executor` uses this executor, or so many processes."""
    if isinstance(executor, int):
        executor = process_pool(executor)
    return setting(_executor, executor)


def has_executor() -> bool:
    """Whether `on_executor` would send its tasks elsewhere."""
    return _executor.get() is not None


def single_threaded() -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread.

    Its own threads cost more than they save on matrices of a few hundred rows.
    """
    return one_blas_thread()


def warn(warning: Warning) -> None:
    """Warn now, or in a worker, once the task's result is back with the user."""
    pending = _pending_warnings.get()
    if pending is None:
        warnings.warn(warning, stacklevel=3)
    else:
        pending.append(warning)


@contextmanager
def collecting_warnings() -> Iterator[list[Warning]]:
    """Keep what is passed to `warn`. `warnings.catch_warnings` is not safe in threads."""
    pending: list[Warning] = []
    with setting(_pending_warnings, pending):
        yield pending


def _run_isolated(task: Task[T]) -> T:
    """Run a task in an empty context, in which it starts no further parallel work.

    A task that did could wait for ever for a place in its own pool.
    """

    def run() -> T:
        # Some BLAS libraries are limited thread by thread, so each task sets its own limit.
        with setting(_in_task, True), single_threaded(), np.errstate(all="ignore"):
            return task()

    return Context().run(run)


def _run_pickled(payload: bytes) -> tuple[Any, list[Warning]]:
    """Run a pickled task in a worker. Return its warnings too, which would otherwise stay there."""

    def task() -> tuple[Any, list[Warning]]:
        with collecting_warnings() as pending:
            return pickle.loads(payload)(), pending

    return _run_isolated(task)


def _in_order(
    tasks: Iterable[Task[T]], submit: Callable[[Task[T]], Future], ahead: int
) -> Iterator[Any]:
    """Yield the tasks' results in order, with up to `ahead` later tasks already submitted.

    If the caller stops early, or a task fails, those that have not started are cancelled.
    """
    waiting: deque[Future] = deque()
    try:
        for task in tasks:
            waiting.append(submit(task))
            if len(waiting) > ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def on_executor(tasks: Iterable[Task[T]]) -> Generator[T, None, None]:
    """Yield the tasks' results from the user's executor, or run them here if there is none."""
    executor = _executor.get()
    if executor is None:
        yield from (task() for task in tasks)
        return

    def submit(task: Task[T]) -> Future:
        # Tasks hold closures, which the standard pickle refuses.
        return executor.submit(_run_pickled, cloudpickle.dumps(task))

    for result, messages in _in_order(tasks, submit, _IN_FLIGHT):
        for message in messages:
            warn(message)
        yield result


def on_cores(tasks: Iterable[Task[T]]) -> Generator[T, None, None]:
    """Yield the tasks' results from a thread on each core. They should release Python's lock.

    A task on a thread sees none of the caller's context variables. So no limits are in force in it,
    and `collecting_warnings` does not catch its warnings.
    """
    cores = _usable_cores()
    if _in_task.get() or cores == 1:
        yield from (task() for task in tasks)
        return
    with single_threaded(), ThreadPoolExecutor(cores) as pool:
        ahead = _IN_FLIGHT_PER_CORE * cores
        yield from _in_order(tasks, lambda task: pool.submit(_run_isolated, task), ahead)


def _usable_cores() -> int:
    """Return how many cores this process may use, or all of them if the system cannot say."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
