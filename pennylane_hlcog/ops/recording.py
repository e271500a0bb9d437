"""Make PennyLane operators without adding them to anyone's circuit.

PennyLane has one recording for the whole process, and a thread holds a lock while it records.
`stop_recording` does not take that lock, so on its own it would hide another thread's circuit.
Opening an `AnnotatedQueue` does.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from threading import Thread, local

from pennylane.queuing import AnnotatedQueue, QueuingManager

_own = local()  # `held` has this thread's outermost `unrecorded`, while it is open
_PATIENCE = 0.25  # seconds, far longer than it takes to start a thread


def _take_lock(held: ExitStack) -> None:
    held.enter_context(AnnotatedQueue())
    held.enter_context(QueuingManager.stop_recording())


@contextmanager
def unrecorded() -> Iterator[None]:
    """Other threads wait to record until it is left, so heavy work in it must be `unlocked`."""
    outer = getattr(_own, "held", None)
    if outer is not None and not QueuingManager.recording():
        yield
        return
    with ExitStack() as held:
        _take_lock(held)
        _own.held = held
        try:
            yield
        finally:
            _own.held = outer


@contextmanager
def unlocked() -> Iterator[None]:
    """Let other threads record during work that makes no operators."""
    if (held := getattr(_own, "held", None)) is None or QueuingManager.recording():
        yield
        return
    held.close()
    _own.held = None
    try:
        yield
    finally:
        _take_lock(held)
        _own.held = held


def withdraw(operators: Sequence[object]) -> None:
    """From every open recording: `qml.cond` opens its own after its arguments were made."""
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
    probe = Thread(target=withdraw, args=[()], daemon=True)
    probe.start()
    probe.join(_PATIENCE)
    return probe.is_alive()
