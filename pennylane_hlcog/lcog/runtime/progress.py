"""A progress bar for loops that turn out to be long."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from . import interrupts
from .parallel import setting

T = TypeVar("T")

# The seconds that a loop runs before it gets a bar that nobody asked for. Set by hand.
_DELAY = 2.0
# The seconds after which a bar appears; None for never.
_delay: ContextVar[float | None] = ContextVar("delay", default=None)


def showing(progress: bool | None) -> AbstractContextManager[None]:
    """Return a context in which bars are shown at once (True) or never (False).

    With None, they are shown after a delay, and only in a notebook or a terminal.
    """
    if progress is None:
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return setting(_delay, _DELAY if interactive else None)
    return setting(_delay, 0.0 if progress else None)


def tracked(
    items: Iterable[T], total: int, unit: str, size: Callable[[T], int] = lambda _: 1
) -> Iterator[T]:
    """Yield the items, with a bar that each moves on by its `size`, and a check for Ctrl-C."""
    with bar(total, unit) as advance:
        for item in items:
            interrupts.check()
            yield item
            advance(size(item))


@contextmanager
def bar(total: float, unit: str) -> Iterator[Callable[[float], object]]:
    """Open a bar, if bars are being shown, and give a function that moves it on by some amount."""
    delay = _delay.get()
    if delay is None:
        yield float  # This is a quick function of one number that has no effect.
        return
    from tqdm.auto import tqdm  # It is slow to import, and scripts never need it.

    options = {"delay": delay, "leave": False, "unit_scale": total > 9999}
    with tqdm(total=total, desc="hlcog", unit=f" {unit}", **options) as shown:
        yield shown.update
