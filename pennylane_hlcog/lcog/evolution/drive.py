"""The terms of a generator that depend on time, each a fixed operator times a real profile.

A profile is a polynomial in each of some pieces of time. Its coefficients are those of the powers
of u, which runs from −1 to 1 across a piece.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import comb

from .. import xp
from ..fock.axes import known
from ..gaussian.operators import TermSum
from ..runtime.indexing import Index
from ..xp import Array


class GeneratorTerm(NamedTuple):
    """The Hamiltonian L; or with an R, the Hermitian part of LρR† − R†Lρ, or D[L] for R = L."""

    left: TermSum
    right: TermSum | None = None

    @property
    def operators(self) -> tuple[TermSum, ...]:
        return (self.left,) if self.right is None else (self.left, self.right)


@cache
def _binomials(count: int) -> tuple[np.ndarray, np.ndarray]:
    powers = np.arange(count)
    return comb(powers[:, None], powers), np.maximum(powers[:, None] - powers, 0)


def substitution(offset: Array, slope: Array, count: int) -> Array:
    """The matrices that take the coefficients of p(u) to those of p(offset + slope · u)."""
    binomials, gaps = _binomials(count)
    return binomials * _powers(offset, count)[..., gaps] * _powers(slope, count)[..., None, :]


def _powers(x: Array, count: int) -> Array:
    if not xp.traced(x):
        return np.asarray(x)[..., None] ** np.arange(count)
    powers = [np.ones(x.shape)]  # a power of zero has no derivative in some libraries
    for _ in range(count - 1):
        powers.append(powers[-1] * x)
    return xp.stack(powers, len(x.shape))


@dataclass(frozen=True)
class Drive:
    """Σ profile · part, from the time `start`. Every profile is zero outside the `edges`."""

    parts: tuple[GeneratorTerm, ...]
    edges: np.ndarray
    coefficients: Array  # (batch, parts, pieces, powers)
    start: Array  # (batch,)
    #: How the coefficients move when their trained parameters do.
    variation: np.ndarray | None = None

    numbers: ClassVar[tuple[str, ...]] = ("parts", "coefficients", "start", "variation")

    @property
    def operators(self) -> tuple[TermSum, ...]:
        return tuple(each for part in self.parts for each in part.operators)

    @property
    def order(self) -> int:
        """How many powers each polynomial has."""
        return int(self.coefficients.shape[3])

    @cached_property
    def peaks(self) -> np.ndarray:
        """A bound on each profile in each piece, over the batch."""
        return np.asarray(np.abs(known(self.coefficients)).sum(3).max(0))

    def only(self, which: list[int], parts: tuple[GeneratorTerm, ...]) -> "Drive":
        """Some of the profiles, with these parts."""
        variation = None if self.variation is None else self.variation[:, which]
        coefficients = xp.take(self.coefficients, np.array(which), 1)
        return Drive(parts, self.edges, coefficients, self.start, variation)

    def piece_at(self, times: Array) -> Index:
        return np.asarray(self.edges[1:-1].searchsorted(times, "right"))

    def within(self, piece: Index, first: Array, length: Array) -> Array:
        """The coefficients of the powers of v, for the times first + v · length in these pieces.

        The arguments have the shape (batch, steps), and the result (batch, parts, steps, powers).
        """
        low, half = self.edges[piece], 0.5 * np.diff(self.edges)[piece]
        change = substitution((first - low) / half - 1, length / half, self.order)
        return (self._of_pieces(piece) @ change).swapaxes(1, 2)

    def _of_pieces(self, piece: Index) -> Array:
        """The coefficients (batch, steps, parts, powers) of the pieces (batch, steps)."""
        batch, parts, pieces, count = self.coefficients.shape
        flat = self.coefficients.swapaxes(1, 2).reshape(batch * pieces, parts, count)
        index = piece + pieces * np.arange(batch)[:, None]
        return xp.take(flat, index.ravel(), 0).reshape(*index.shape, parts, count)

    def on_own_clock(self, time: np.ndarray) -> "Drive":
        """For a clock that starts at 0 and runs forwards, however the start and the time vary.

        What is left of `start` is zero, but for its derivatives.
        """
        origin, end = known(self.start)[:, None], float(np.abs(time).max())
        sign = time_direction(time)[:, None]
        moved = sign * (self.edges - origin)  # (members, edges): where each member meets each edge
        inner = np.unique(moved[(moved > 0) & (moved < end)])
        edges = np.array([0, *inner, end or moved[moved > 0].min(initial=1)])

        # Pieces are found by counting the edges passed, since some are only rounding errors wide.
        members, count = np.arange(len(moved))[:, None], len(self.edges) - 1
        met = edges[:-1].searchsorted(moved) + len(edges) * members
        passed = np.bincount(met.ravel(), minlength=len(moved) * len(edges))
        passed = passed.reshape(len(moved), -1)[:, :-1].cumsum(1)
        inside = (passed > 0) & (passed <= count)
        piece = np.clip(np.where(sign > 0, passed - 1, count - passed), 0, count - 1)

        low, width = moved[members, piece], np.diff(self.edges)[piece]
        rounded_width = np.where(inside, np.abs(moved[members, piece + 1] - low), width)
        half = 0.5 * np.diff(edges)
        centres = sign * (edges[:-1] - low + half) * (2 / rounded_width) - 1
        change = substitution(
            inside * centres, sign * inside * 2 * half / rounded_width, self.order
        )
        # A very narrow piece keeps its area, though the new clock has rounded its width.
        ratio = np.where(width < 1e-9 * end, width / rounded_width, 1)
        series = (self._of_pieces(piece) @ change).swapaxes(1, 2)
        coefficients = series * (sign * inside * ratio)[:, None, :, None]
        offset = (self.start - origin[:, 0]) * sign[:, 0]
        return replace(self, edges=edges, coefficients=coefficients, start=offset, variation=None)


def time_direction(time: np.ndarray) -> np.ndarray:
    """For each member, −1 if its time runs backwards and otherwise 1; just one if all agree."""
    if (time <= 0).all() and time.any():
        return -np.ones(1)
    return np.where(time < 0, -1.0, 1.0) if (time < 0).any() else np.ones(1)
