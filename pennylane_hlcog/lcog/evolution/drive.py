"""The terms of a generator that depend on time, each a fixed operator times a real function.

A drive adds Σ_k f_k(t) G_k to a generator. Each *coefficient function* f_k is a polynomial in each
of some pieces of time, which all of them share. In the piece between the edges t_j and t_(j+1),

    f_k(t) = Σ_p c_kjp u^p,    u = 2 (t − t_j) / (t_(j+1) − t_j) − 1,

so that u runs from −1 to 1. Under polynomials the state has a Taylor series that can be summed to
any accuracy, and shifting, stretching or reversing time is exact: it is a matrix on the c.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import comb

from .. import xp
from ..fock.axes import concrete_value
from ..gaussian.operators import TermSum
from ..runtime.indexing import Index
from ..xp import Array

# A piece narrower than this share of the duration has lost digits of its width on a shifted clock,
# and is rescaled to keep its area. It is set by hand. Less would lose the area of a sharp kick.
_VERY_NARROW = 1e-9


class GeneratorTerm(NamedTuple):
    """One term of a generator, made of the operators L = `left` and R = `right`.

    With no R, it is the Hamiltonian L. Otherwise it takes ρ to the Hermitian part of LρR† − R†Lρ,
    which for R = L is the dissipator D[L]. Unequal pairs are the cross terms of a jump that is a
    sum.
    """

    left: TermSum
    right: TermSum | None = None

    @property
    def operators(self) -> tuple[TermSum, ...]:
        """L, and R if there is one."""
        return (self.left,) if self.right is None else (self.left, self.right)


@cache
def _binomials(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the tables of C(p, q) and of max(p − q, 0), for p and q below `count`."""
    powers = np.arange(count)
    return comb(powers[:, None], powers), np.maximum(powers[:, None] - powers, 0)


def substitution(offset: Array, slope: Array, count: int) -> Array:
    """Return the matrices S that take the coefficients c of p(u) to those of p(offset + slope · v).

    The new coefficients are c @ S, where S[p, q] = C(p, q) offset^(p − q) slope^q. For an offset
    and a slope of shape (...), S has the shape (..., count, count).
    """
    binomials, exponents = _binomials(count)
    return binomials * _powers(offset, count)[..., exponents] * _powers(slope, count)[..., None, :]


def _powers(base: Array, count: int) -> Array:
    """Return the powers of `base` from 0 to count − 1, along a new last axis."""
    if not xp.traced(base):
        return np.asarray(base)[..., None] ** np.arange(count)
    # Products are used because a power of zero has no derivative in some libraries.
    powers = [np.ones(base.shape)]
    for _ in range(count - 1):
        powers.append(powers[-1] * base)
    return xp.stack(powers, len(base.shape))


@dataclass(frozen=True)
class Drive:
    """The sum Σ_k f_k(t) G_k. Every coefficient function is zero outside the edges.

    Attributes:
        parts: The terms G_k.
        edges: The increasing times (pieces + 1,) that bound the pieces.
        coefficients: The c, with shape (batch, parts, pieces, powers).
        start: The time (batch,) at which the evolution starts to read the functions.
        variation: How the coefficients move when their trained parameters do.
    """

    parts: tuple[GeneratorTerm, ...]
    edges: np.ndarray
    coefficients: Array
    start: Array
    variation: np.ndarray | None = None

    #: The fields that hold arrays with a batch axis.
    numbers: ClassVar[tuple[str, ...]] = ("parts", "coefficients", "start", "variation")

    @property
    def operators(self) -> tuple[TermSum, ...]:
        """The operators of all the parts."""
        return tuple(operator for part in self.parts for operator in part.operators)

    @property
    def order(self) -> int:
        """How many powers each polynomial has."""
        return int(self.coefficients.shape[3])

    @cached_property
    def peaks(self) -> np.ndarray:
        """The bound Σ_p |c_kjp| on each |f_k| over the batch, with shape (parts, pieces)."""
        return np.asarray(np.abs(concrete_value(self.coefficients)).sum(3).max(0))

    def only(self, which: list[int], parts: tuple[GeneratorTerm, ...]) -> "Drive":
        """Return a drive in which the coefficient functions `which` multiply these parts."""
        variation = None if self.variation is None else self.variation[:, which]
        coefficients = xp.take(self.coefficients, np.array(which), 1)
        return Drive(parts, self.edges, coefficients, self.start, variation)

    def piece_at(self, times: Array) -> Index:
        """Return the piece of each time: the later one on an edge, and the nearest one outside."""
        return np.asarray(self.edges[1:-1].searchsorted(times, "right"))

    def within(self, piece: Index, first: Array, length: Array) -> Array:
        """Return each f_k(first + v · length) as a polynomial in v, within these pieces.

        The arguments have the shape (batch, steps), and the result (batch, parts, steps, powers).
        """
        piece_start = self.edges[piece]
        half_width = 0.5 * np.diff(self.edges)[piece]
        u_of_first = (first - piece_start) / half_width - 1
        change = substitution(u_of_first, length / half_width, self.order)
        return (self._of_pieces(piece) @ change).swapaxes(1, 2)

    def _of_pieces(self, piece: Index) -> Array:
        """Return the coefficients (batch, steps, parts, powers) of the pieces (batch, steps)."""
        batch, parts, pieces, powers = self.coefficients.shape
        by_piece = self.coefficients.swapaxes(1, 2).reshape(batch * pieces, parts, powers)
        index = piece + pieces * np.arange(batch)[:, None]
        return xp.take(by_piece, index.ravel(), 0).reshape(*index.shape, parts, powers)

    def on_own_clock(self, time: np.ndarray) -> "Drive":
        """Return the drive on a clock s that starts at 0 and runs forwards, for each `time`.

        A batch member reads the old clock at t = start ± s, with the sign of its time, so its new
        functions are ±f(start ± s). The new edges are all those that any member meets. The new
        `start` is zero, but carries the derivatives of the old one.
        """
        origin = concrete_value(self.start)[:, None]
        duration = float(np.abs(time).max())
        sign = time_direction(time)[:, None]
        meetings = sign * (self.edges - origin)  # (members, old edges): the s at each old edge
        inner_edges = np.unique(meetings[(meetings > 0) & (meetings < duration)])
        # Even an evolution of no duration needs a piece, for its derivative by the time.
        last_edge = duration or meetings[meetings > 0].min(initial=1)
        edges = np.array([0, *inner_edges, last_edge])
        piece, is_inside = _old_pieces(meetings, edges, sign)

        # In each new piece, the old variable u is a linear function of the new one.
        members = np.arange(len(meetings))[:, None]
        old_start = meetings[members, piece]
        true_width = np.diff(self.edges)[piece]
        width_on_clock = np.abs(meetings[members, piece + 1] - old_start)
        rounded_width = np.where(is_inside, width_on_clock, true_width)
        half_width = 0.5 * np.diff(edges)
        u_of_centre = sign * (edges[:-1] - old_start + half_width) * (2 / rounded_width) - 1
        slope = sign * is_inside * 2 * half_width / rounded_width
        change = substitution(is_inside * u_of_centre, slope, self.order)
        series = (self._of_pieces(piece) @ change).swapaxes(1, 2)

        # A very narrow piece keeps its area, though the new clock has rounded its width.
        area_ratio = np.where(true_width < _VERY_NARROW * duration, true_width / rounded_width, 1)
        coefficients = series * (sign * is_inside * area_ratio)[:, None, :, None]
        start = (self.start - origin[:, 0]) * sign[:, 0]
        return replace(self, edges=edges, coefficients=coefficients, start=start, variation=None)


def _old_pieces(
    meetings: np.ndarray, edges: np.ndarray, sign: np.ndarray
) -> tuple[Index, np.ndarray]:
    """Return the old piece that each member is in during each new one, and whether it is in any.

    `meetings` (members, old edges) has the old edges on the new clock, whose own are `edges`. Both
    results have the shape (members, new pieces). The pieces are found by counting the edges that
    have been passed, since some are only rounding errors wide, and have no midpoint to look up.
    """
    member_count, old_count = len(meetings), meetings.shape[1] - 1
    first_piece_after = edges[:-1].searchsorted(meetings)
    slots = first_piece_after + len(edges) * np.arange(member_count)[:, None]
    newly_passed = np.bincount(slots.ravel(), minlength=member_count * len(edges))
    passed = newly_passed.reshape(member_count, -1)[:, :-1].cumsum(1)
    is_inside = (passed > 0) & (passed <= old_count)
    piece = np.where(sign > 0, passed - 1, old_count - passed)
    return np.clip(piece, 0, old_count - 1), is_inside


def time_direction(time: np.ndarray) -> np.ndarray:
    """Return −1 for each time that runs backwards and 1 for the others; one value if all agree.

    A time of zero agrees with either direction.
    """
    if (time <= 0).all() and time.any():
        return -np.ones(1)
    if (time < 0).any():
        return np.where(time < 0, -1.0, 1.0)
    return np.ones(1)
