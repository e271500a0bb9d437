"""A progress bar for loops that turn out to be long."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from . import interrupts
from .parallel import setting

T = TypeVar("T")

_DELAY = 2.0
# The seconds after which a bar appears; None for never.
_delay: ContextVar[float | None] = ContextVar("delay", default=None)


def showing(progress: bool | None) -> AbstractContextManager[None]:
    if progress is None:
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return setting(_delay, _DELAY if interactive else None)
    return setting(_delay, 0.0 if progress else None)


def tracked(
    items: Iterable[T], total: int, unit: str, size: Callable[[T], int] = lambda _: 1
) -> Iterator[T]:
    with bar(total, unit) as advance:
        for item in items:
            interrupts.check()
            yield item
            advance(size(item))


@contextmanager
def bar(total: float, unit: str) -> Iterator[Callable[[float], object]]:
    """Gives a function that moves the bar on."""
    if (delay := _delay.get()) is None:
        yield float
        return
    from tqdm.auto import tqdm  # It is slow to import, and scripts never need it.

    options = {"delay": delay, "leave": False, "unit_scale": total > 9999}
    with tqdm(total=total, desc="hlcog", unit=f" {unit}", **options) as shown:
        yield shown.update
