"""Spread independent tasks over threads, or over the user's executor. Results keep their order."""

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

_IN_FLIGHT = 256
_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)
_pending_warnings: ContextVar[list[Warning] | None] = ContextVar("warnings", default=None)
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def using(executor: int | Executor | None) -> AbstractContextManager[None]:
    """A number stands for so many processes."""
    if isinstance(executor, int):
        executor = process_pool(executor)
    return setting(_executor, executor)


def has_executor() -> bool:
    return _executor.get() is not None


def single_threaded() -> AbstractContextManager[Any]:
    """BLAS's own threads cost more than they save on matrices of a few hundred rows."""
    return one_blas_thread()


def warn(warning: Warning) -> None:
    """Warn now, or in a worker, once the task's result is back with the user."""
    if (pending := _pending_warnings.get()) is None:
        warnings.warn(warning, stacklevel=3)
    else:
        pending.append(warning)


@contextmanager
def collecting_warnings() -> Iterator[list[Warning]]:
    """Keep what is passed to `warn`. `warnings.catch_warnings` is not safe in threads."""
    with setting(_pending_warnings, pending := list[Warning]()):
        yield pending


def _alone(task: Task[T]) -> T:
    """Run a task that spreads nothing further, or it could wait for its own pool."""

    def run() -> T:
        # Some BLAS libraries are limited thread by thread, so each task sets its own limit.
        with setting(_in_task, True), single_threaded(), np.errstate(all="ignore"):
            return task()

    return Context().run(run)


def _remotely(payload: bytes) -> tuple[Any, list[Warning]]:
    """Warnings would stay in the worker, so they travel back with the result."""

    def task() -> tuple[Any, list[Warning]]:
        with collecting_warnings() as pending:
            return pickle.loads(payload)(), pending

    return _alone(task)


def _in_order(
    tasks: Iterable[Task[T]], submit: Callable[[Task[T]], Future], ahead: int
) -> Iterator[Any]:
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
    """On the user's executor, or one by one if there is none."""
    if (executor := _executor.get()) is None:
        yield from (task() for task in tasks)
        return

    def submit(task: Task[T]) -> Future:
        # Tasks hold closures, which the standard pickle refuses.
        return executor.submit(_remotely, cloudpickle.dumps(task))

    for result, messages in _in_order(tasks, submit, _IN_FLIGHT):
        for message in messages:
            warn(message)
        yield result


def on_cores(tasks: Iterable[Task[T]]) -> Generator[T, None, None]:
    """On this machine's cores, for tasks that release the interpreter's lock."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if _in_task.get() or (cores or 1) == 1:
        yield from (task() for task in tasks)
        return
    with single_threaded(), ThreadPoolExecutor(cores) as pool:
        yield from _in_order(tasks, lambda task: pool.submit(_alone, task), 2 * (cores or 1))
