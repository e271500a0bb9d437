"""Follow a state in time, in more levels whenever it comes near the top ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from ..fock.axes import resized
from ..fock.sizing import Sizing, squares
from ..runtime import interrupts
from .generator import Generator
from .space import Space, Wall
from .steps import Step, Stepper

# The shares of one cut that go to entries left out at the start, to the series and to the top
# levels. What lies beyond those is far less than what lies in them.
_SUPPORT_SHARE, _SERIES_SHARE, _WALL_SHARE = 0.01, 0.1, 0.5
# The bound on what flows out of a ket's top levels ignores every cancellation, so it is allowed
# this many cuts.
_OUTFLOW_CUTS = 10.0
# Rounding that has spread to the top levels, and that more of them would not lessen.
_WALL_NOISE = 1e-15
_HERMITIAN = 1e-14  # the relative size of an anti-Hermitian part that is only rounding
_FEW_ENTRIES = 2000  # below it, a step costs less than building a larger space again


@dataclass
class Leg:
    """One step of an evolution, with where and when it was taken."""

    space: Space
    stepper: Stepper
    start: float
    step: Step
    stops: slice  # the requested times that fall within it


def with_sizes(x: np.ndarray, old: tuple[int, ...], new: tuple[int, ...]) -> np.ndarray:
    """An array (batch, states, [states,] columns) in other numbers of levels."""
    sides = x.ndim - 2
    tensor = x.reshape(len(x), *old * sides, -1)
    for axis, size in enumerate(new * sides, start=1):
        tensor = resized(tensor, axis, size)
    return np.asarray(tensor).reshape(len(x), *(prod(new),) * sides, -1)


class History:
    """The evolution of x, of shape (batch, states, [states,] columns), up to the last of `stops`.

    `sizing` has one label for each wire of the generator.
    """

    def __init__(
        self,
        generator: Generator,
        x: np.ndarray,
        sizes: tuple[int, ...],
        stops: np.ndarray,
        sizing: Sizing,
    ) -> None:
        self.generator, self.stops, self.sizing, self.given_sizes = generator, stops, sizing, sizes
        # Every member has unit norm, so that a faint one is as accurate as a bright one.
        norms = np.linalg.norm(x.reshape(len(x), -1), axis=1)
        self.norms = np.where(norms > 0, norms, 1.0)
        self._x = x / self.norms.reshape(-1, *(1,) * (x.ndim - 1))
        self.is_real = generator.density and bool(
            (
                np.abs(x - x.conj().swapaxes(1, 2)).max((1, 2))
                <= _HERMITIAN * np.abs(x).max((1, 2))
            ).all()
        )

    def to_vector(self, space: Space, x: np.ndarray) -> np.ndarray:
        """The real and imaginary parts of a packed operator evolve as separate columns."""
        y = np.ascontiguousarray(space.packed(x + 0j))
        if not space.density:
            return y
        return np.ascontiguousarray(y.real) if self.is_real else y.view(float)

    def to_array(self, space: Space, y: np.ndarray) -> np.ndarray:
        is_split = space.density and not self.is_real
        return space.unpacked(np.ascontiguousarray(y).view(complex) if is_split else y)

    def _enter(
        self, x: np.ndarray, old: tuple[int, ...], sizes: tuple[int, ...]
    ) -> tuple[Space, Stepper, np.ndarray]:
        generator, sizing = self.generator, self.sizing
        widest = max(range(len(sizes)), key=lambda k: (sizing.labels[k] is not None, sizes[k]))
        sizing.require_levels(widest, sizes[widest], prod(sizes) ** (x.ndim - 2) * x.shape[-1])
        magnitudes = np.abs(x).max(axis=(0, -1), keepdims=True)
        floor = _SUPPORT_SHARE * sizing.cut / magnitudes.size
        support = with_sizes(magnitudes > floor, old, sizes)[0, ..., 0]
        support.flat[0] |= not support.any()
        sizing.lost += float(self.norms.max() * magnitudes[magnitudes <= floor].sum())
        space = Space(generator, sizes, support)
        error_rate = _SERIES_SHARE * sizing.cut / (self.stops[-1] or 1)
        y = self.to_vector(space, with_sizes(x, old, sizes))
        if space.batch > len(y):
            y = y.repeat(space.batch, 0)
        return space, Stepper(space.matrix(), error_rate, sizing.limits), y

    def _first_sizes(self) -> tuple[int, ...]:
        """Many modes start with no level to spare, since their sizes multiply."""
        shifts = self.generator.shifts
        spare = {1: 10, 2: 4}.get(sum(map(bool, shifts)), 0)
        pairs = zip(self.given_sizes, shifts, strict=True)
        return tuple(max(size + shift, spare) if shift else size for size, shift in pairs)

    def _at_wall(self, wall: Wall, step: Step) -> float:
        """The most that the top levels of one wire may have cost, if the whole run were so."""
        values, duration = step.throughout(wall.entries), float(self.stops[-1])
        if not self.generator.density:
            amplitude = float(squares(values).max()) ** 0.5
            if amplitude < _WALL_NOISE and not self.sizing.limits.is_graded:
                return amplitude
            return amplitude * max(1, wall.outflow * duration / _OUTFLOW_CUTS)
        weights = np.vecdot(values, values)
        # An operator's trace norm is at most the sum of the norms of its rows.
        rows = np.sqrt(0.5 * np.add.reduceat(weights, wall.starts, axis=2)).sum(2).max()
        population = np.sqrt(weights[:, :, wall.populations]).sum(2).max()
        return float(max(rows, population * wall.outflow * duration))

    def _grown(self, space: Space, excess: dict[int, float]) -> tuple[int, ...]:
        """More levels for the wires whose top ones hold `excess` times too much."""
        sizes = list(space.sizes)
        for wire, factor in excess.items():
            is_cheap = space.size < _FEW_ENTRIES
            fraction = 0.4 if factor > 1e4 else 0.25 if is_cheap or factor > 30 else 0.1
            sizes[wire] += max(ceil(fraction * sizes[wire]), self.generator.shifts[wire])
        return tuple(sizes)

    def legs(self) -> Iterator[Leg]:
        sizing, end = self.sizing, float(self.stops[-1])
        space, stepper, y = self._enter(self._x, self.given_sizes, self._first_sizes())
        now, done, worst, scale = 0.0, 0, 0.0, float(self.norms.max())
        while done < len(self.stops):
            interrupts.check()
            step = stepper.step(y, end - now) if end else Step.still(y)
            at_walls = {wall.wire: self._at_wall(wall, step) for wall in space.walls} if end else {}
            allowed = _WALL_SHARE * sizing.cut
            if excess := {k: size / allowed for k, size in at_walls.items() if size > allowed}:
                sizes = self._grown(space, excess)
                space, stepper, y = self._enter(self.to_array(space, y), space.sizes, sizes)
                continue
            total = sum(at_walls.values())
            sizing.lost += scale * (step.error + 2 * max(total - worst, 0))
            is_last = now + step.length >= end * (1 - 1e-14)
            reached = (
                len(self.stops) if is_last else int(self.stops.searchsorted(now + step.length))
            )
            yield Leg(space, stepper, now, step, slice(done, reached))
            now, done, worst, y = now + step.length, reached, max(worst, total), step.end
