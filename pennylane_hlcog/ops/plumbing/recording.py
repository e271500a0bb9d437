"""Make PennyLane operators without adding them to anyone's circuit.

PennyLane has one recording for the whole process, and a thread holds a lock while it records.
`stop_recording` does not take that lock, so on its own it would hide another thread's circuit.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from threading import Condition

from pennylane.queuing import AnnotatedQueue, QueuingManager

_RECORDING = Condition(AnnotatedQueue._lock)


@contextmanager
def unrecorded() -> Iterator[None]:
    """Other threads wait to record until it is left, so never simulate inside it."""
    with _RECORDING:
        if QueuingManager.recording():
            with QueuingManager.stop_recording():
                yield
        else:
            yield


def withdraw(operators: Sequence[object]) -> None:
    """From every open recording: `qml.cond` opens its own after its arguments were made."""
    with _RECORDING:
        queues = []
        while QueuingManager.recording():
            queues.append(QueuingManager.remove_active_queue())
        for queue in reversed(queues):
            QueuingManager.add_active_queue(queue)
            for operator in operators:
                QueuingManager.remove(operator)


def blocks_other_threads() -> bool:
    """Whether this thread is recording, so that any thread which it waited for would wait too."""
    try:
        _RECORDING.notify()  # allowed to the lock's owner alone
    except RuntimeError:
        return False
    return True
