"""A progress bar for loops that turn out to be long."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from time import monotonic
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
    delay = _delay.get()
    for item in items if delay is None else _with_bar(iter(items), total, unit, size, delay):
        interrupts.check()
        yield item


def _with_bar(
    items: Iterator[T], total: int, unit: str, size: Callable[[T], int], delay: float
) -> Iterator[T]:
    done, due = 0, monotonic() + delay
    for item in items:
        yield item
        done += size(item)
        if monotonic() >= due:
            break
    else:
        return
    from tqdm.auto import tqdm  # slow to import, and short runs never need it

    with tqdm(
        total=total,
        initial=done,
        desc="hlcog",
        unit=f" {unit}",
        leave=False,
        unit_scale=total > 9999,
    ) as bar:
        for item in items:
            yield item
            bar.update(size(item))
