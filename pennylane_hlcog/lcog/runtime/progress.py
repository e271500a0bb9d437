"""A progress bar for loops that turn out to be long."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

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
    with nullcontext() if delay is None else _bar(total, unit, delay) as bar:
        for item in items:
            interrupts.check()
            yield item
            if bar is not None:
                bar.update(size(item))


def _bar(total: int, unit: str, delay: float) -> Any:
    from tqdm.auto import tqdm  # slow to import, and scripts never need it

    return tqdm(
        total=total,
        delay=delay,
        desc="hlcog",
        unit=f" {unit}",
        leave=False,
        unit_scale=total > 9999,
    )
