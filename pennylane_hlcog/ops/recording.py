"""Make PennyLane operators without adding them to anyone's circuit.

PennyLane has one recording for the whole process, and a thread holds a lock while it records.
`stop_recording` does not take that lock, so on its own it would hide another thread's circuit.
Opening an `AnnotatedQueue` does.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from threading import Thread, local

from pennylane.queuing import AnnotatedQueue, QueuingManager

# Its attribute `lock` releases what this thread's outermost `unrecorded` holds, while that is open.
_this_thread = local()
# The seconds after which a thread that has not got the lock is taken to be blocked. It is set by
# hand, far above the time to start a thread. If it is too short, work stays off the workers.
_PATIENCE = 0.25


def _take_lock(lock: ExitStack) -> None:
    """Take PennyLane's lock and stop its recording, until `lock` is closed."""
    lock.enter_context(AnnotatedQueue())
    lock.enter_context(QueuingManager.stop_recording())


@contextmanager
def unrecorded() -> Iterator[None]:
    """A context in which operators that are made join no circuit.

    Other threads wait to record until it is left, so heavy work in it must be `unlocked`.
    """
    outer = getattr(_this_thread, "lock", None)
    if outer is not None and not QueuingManager.recording():
        yield
        return
    with ExitStack() as lock:
        _take_lock(lock)
        _this_thread.lock = lock
        try:
            yield
        finally:
            _this_thread.lock = outer


@contextmanager
def unlocked() -> Iterator[None]:
    """Let other threads record during work that makes no operators."""
    if (lock := getattr(_this_thread, "lock", None)) is None or QueuingManager.recording():
        yield
        return
    lock.close()
    _this_thread.lock = None
    try:
        yield
    finally:
        _take_lock(lock)
        _this_thread.lock = lock


def withdraw(operators: Sequence[object]) -> None:
    """Remove operators from every open recording.

    The innermost is not enough, since `qml.cond` opens its own after its arguments were made.
    """
    with AnnotatedQueue():
        queues = []
        while QueuingManager.recording():
            queues.append(QueuingManager.remove_active_queue())
        for queue in reversed(queues):
            QueuingManager.add_active_queue(queue)
            for operator in operators:
                QueuingManager.remove(operator)


def blocks_other_threads() -> bool:
    """Whether another thread would have to wait to record, as it would if this one is recording."""
    trial = Thread(target=withdraw, args=[()], daemon=True)
    trial.start()
    trial.join(_PATIENCE)
    return trial.is_alive()
