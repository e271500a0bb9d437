"""Make sure that Ctrl-C is never lost.

Python drops an exception that is raised inside a finaliser or a callback of the garbage collector,
and JAX runs such a callback at every collection.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .parallel import setting

# The interrupts that Python has dropped inside the current `watching` block.
_dropped: ContextVar[list[BaseException] | None] = ContextVar("dropped", default=None)


@contextmanager
def watching() -> Iterator[None]:
    """Keep any dropped KeyboardInterrupt, and raise it at the next `check` or on leaving."""
    if threading.current_thread() is not threading.main_thread():
        # Python delivers Ctrl-C only to the main thread.
        yield
        return
    previous = sys.unraisablehook
    dropped: list[BaseException] = []

    def hook(event: Any) -> None:
        if isinstance(event.exc_value, KeyboardInterrupt):
            dropped.append(event.exc_value)
        else:
            previous(event)

    sys.unraisablehook = hook
    try:
        with setting(_dropped, dropped):
            yield
            check()
    finally:
        sys.unraisablehook = previous


def check() -> None:
    """Raise KeyboardInterrupt if one has been dropped. Long loops call this at each step."""
    if _dropped.get():
        raise KeyboardInterrupt
