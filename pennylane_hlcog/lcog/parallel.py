"""Spread independent tasks over threads, or over the user's executor. Results keep their order."""

import os
import pickle
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import Context, ContextVar
from functools import cache
from typing import Any, TypeVar
from uuid import uuid4

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
Task = Callable[[], T]

_IN_FLIGHT = 256
_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def using(executor: Executor | None) -> AbstractContextManager[None]:
    return setting(_executor, executor)


def has_executor() -> bool:
    return _executor.get() is not None


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """BLAS's own threads cost more than they save on matrices of a few hundred rows."""
    return nullcontext() if _in_task.get() else _blas().limit(limits=1, user_api="blas")


def _alone(task: Task[T]) -> T:
    """Run a task that spreads nothing further, or it could wait for its own pool."""

    def run() -> T:
        with setting(_in_task, True), np.errstate(all="ignore"):
            return task()

    return Context().run(run)


def _remotely(payload: bytes, origin: int) -> tuple[Any, list[Any]]:
    """Warnings would stay in another process, so they travel back with the result."""
    task = pickle.loads(payload)
    if origin == _identity():
        return _alone(task), []
    with warnings.catch_warnings(record=True) as caught, single_threaded():
        warnings.simplefilter("always")
        return _alone(task), [entry.message for entry in caught]


@cache
def _token() -> int:
    return uuid4().int


def _identity() -> int:
    return _token() + os.getpid()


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
        return executor.submit(_remotely, cloudpickle.dumps(task), _identity())

    for result, messages in _in_order(tasks, submit, _IN_FLIGHT):
        for message in messages:
            warnings.warn(message, stacklevel=2)
        yield result


def on_cores(tasks: Iterable[Task[T]]) -> Generator[T, None, None]:
    """On this machine's cores, for tasks that release the interpreter's lock."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if _in_task.get() or (cores or 1) == 1:
        yield from (task() for task in tasks)
        return
    with single_threaded(), ThreadPoolExecutor(cores) as pool:
        yield from _in_order(tasks, lambda task: pool.submit(_alone, task), 2 * (cores or 1))
