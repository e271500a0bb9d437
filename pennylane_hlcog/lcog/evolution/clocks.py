"""Clocks for a batch whose members pass through one drive over different stretches of time.

The adjoint of a series of times is such a batch: member i runs backwards from start + tᵢ. If every
member keeps its own clock, each one's edges interrupt all the others, and N members cost N². The
two clocks here make that cost proportional to N:

- A *common* clock is the drive's own time. Each member covers an interval of it, so the members
  must share one generator, and the solver must be able to give the map between any two times.
- A *stretched* clock runs at its own speed for each member in each piece of the drive, so that all
  of them reach each edge together. It serves any batch, but makes the constant terms driven too.

"Member" means a member of the batch.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import xp
from ..fock.axes import concrete_value
from ..gaussian.operators import TermSum
from ..runtime.indexing import Index
from ..runtime.limits import BatchTooLarge, Limits
from ..xp import Array
from .drive import Drive, GeneratorTerm, time_direction
from .generator import Generator

# Up to this many members keep their own clocks. It is set by hand, and only changes the time taken.
FEW_CLOCKS = 8
# The narrowest piece of a stretched clock, as a share of the mean piece. Any share far above the
# rounding of the clock would do, so it is set by hand.
_NARROWEST = 1e-3

_FEWER_MEMBERS = "Broadcast over fewer times or starts."


def count_clocks(drive: Drive, time: Array, copies: int) -> int:
    """Return how many clocks the members need: one, unless their starts or their directions differ.

    The batch comes in runs of `copies` members that differ only in their times.
    """
    return int(max(drive.start.shape[0] // copies, len(time_direction(concrete_value(time)))))


def require_own_clocks(drive: Drive, time: Array, copies: int, limits: Limits) -> None:
    """Check that `Drive.on_own_clock` has room to give every member the edges of all the others."""
    clocks = count_clocks(drive, time, copies)
    if clocks > 1:
        _, parts, pieces, powers = drive.coefficients.shape
        limits.require_entries(clocks * pieces * powers * (parts + powers), _FEWER_MEMBERS)


def require_few_clocks(generator: Generator, time: Array, limits: Limits) -> None:
    """Have the batch run a few members at a time, if they differ and can share no clock."""
    if generator.drive is None or not limits.is_divisible:
        return
    generators = generator.batch if time.shape[0] > 1 else 1
    if max(count_clocks(generator.drive, time, 1), generators) > max(FEW_CLOCKS, 1):
        # The plan then runs the batch again, so many members at a time.
        raise BatchTooLarge(max(FEW_CLOCKS // 2, 1))


class CommonClock(NamedTuple):
    """Member i covers the times from `begin[i]` up to `end[i]` of one generator."""

    generator: Generator
    begin: Array
    end: Array
    is_backward: np.ndarray  # whether it runs from its end to its beginning


def on_common_clock(generator: Generator, time: Array) -> CommonClock | None:
    """Return one clock that runs forwards from the earliest time that any member reads.

    It is None if the members differ in more than their times, or are so far apart that the clock
    would mostly run between them.
    """
    drive = generator.drive
    assert drive is not None
    count = max(drive.start.shape[0], time.shape[0])
    start = xp.broadcast(drive.start, (count,))
    time = xp.broadcast(time, (count,))
    is_backward = concrete_value(time) < 0
    earliest = (concrete_value(start) + concrete_value(time) * is_backward).min(keepdims=True)
    begin = (start - earliest) + time * is_backward
    end = (start - earliest) + time * ~is_backward
    span = concrete_value(end).max(keepdims=True)
    shared = replace(drive, start=earliest)
    if replace(generator, drive=shared).batch > 1 or span > np.abs(concrete_value(time)).sum():
        return None
    # Rounding must not put the earliest member before the clock has started.
    begin = begin - np.minimum(concrete_value(begin), 0)
    end = end - np.minimum(concrete_value(end), 0)
    return CommonClock(replace(generator, drive=shared.on_own_clock(span)), begin, end, is_backward)


class _Itinerary(NamedTuple):
    """The way of each member through the pieces of a drive. Arrays are (members, pieces)."""

    piece: Index  # all the drive's pieces, from first to last or, if it runs backwards, reversed
    entrance: np.ndarray  # the edge at which it would enter each
    stay: np.ndarray  # the time that it spends there, negative if it runs backwards
    is_first: np.ndarray  # whether it starts in this piece
    is_last: np.ndarray  # whether it ends in this piece


def _itinerary(edges: np.ndarray, start: np.ndarray, time: np.ndarray) -> _Itinerary:
    """Return the way through the pieces of members that run from `start` for a signed `time`.

    A member that starts or ends on an edge does so in the piece that it passes through.
    """
    is_backward = time[:, None] < 0
    duration = np.abs(time)[:, None]
    sign = np.where(is_backward, -1.0, 1.0)
    order = np.arange(len(edges) - 1)
    piece = np.where(is_backward, order[::-1], order)
    entrance = np.where(is_backward, edges[piece + 1], edges[piece])
    way_out = np.where(is_backward, edges[piece], edges[piece + 1])
    enters_after = sign * (entrance - start[:, None])
    leaves_after = sign * (way_out - start[:, None])
    # The edges cover the times of every member, but for rounding.
    enters_after[:, 0] = -np.inf
    leaves_after[:, -1] = np.inf
    is_first = (enters_after <= 0) & (leaves_after > 0)
    is_last = (enters_after < duration) & (leaves_after >= duration)
    is_last = np.where(duration > 0, is_last, is_first)
    stay = sign * (leaves_after.clip(0, duration) - enters_after.clip(0, duration))
    # A very narrow piece keeps its area only if its width comes straight from its edges.
    is_crossed = (enters_after > 0) & (leaves_after < duration)
    stay = np.where(is_crossed, way_out - entrance, stay)
    return _Itinerary(piece, entrance, stay, is_first, is_last)


def on_stretched_clock(
    generator: Generator, time: Array, limits: Limits
) -> tuple[Generator, np.ndarray]:
    """Return an equal evolution in which all members share their edges, and their duration (1,).

    Member i spends the time τᵢₖ, which may be zero or negative, in the k-th piece of the drive,
    counted from the drive's end if the member runs backwards.
    The new clock s gives that piece the width wₖ = maxᵢ |τᵢₖ| for all of them. Then

        dy/ds = (τᵢₖ / wₖ) G(tᵢ(s)) y,

    where tᵢ(s) is linear within each piece, so the coefficient functions are still polynomials.
    The constant terms of G join the drive, with the speed τᵢₖ / wₖ as their coefficient function.
    """
    drive = generator.drive
    assert drive is not None
    constant_parts = [
        GeneratorTerm(part.left.rounded(), part.right)
        for function, part in generator.parts
        if not function and part.left.weights
    ]
    batch, parts, pieces, powers = drive.coefficients.shape
    numbers = ((parts + len(constant_parts)) * pieces + powers) * powers
    # This is the size for one member. The limits multiply it by the batch.
    limits.require_entries(numbers, _FEWER_MEMBERS)

    count = max(batch, drive.start.shape[0], time.shape[0])
    start = xp.broadcast(drive.start, (count,))
    time = xp.broadcast(time, (count,))
    way = _itinerary(drive.edges, concrete_value(start), concrete_value(time))
    is_visited = (way.is_first | way.is_last | (way.stay != 0)).any(0)
    way = _Itinerary(*(array[:, is_visited] for array in way))
    widths = np.abs(way.stay).max(0)
    widths = np.maximum(widths, _NARROWEST * (widths.mean() or 1.0))
    edges = np.append(0.0, widths.cumsum())

    # These shifts are zero, and carry the derivatives by the two ends.
    start_shift = (start - concrete_value(start))[:, None]
    end_shift = start_shift + (time - concrete_value(time))[:, None]
    stay = way.stay + end_shift * way.is_last - start_shift * way.is_first
    functions = _functions_on_the_way(drive, way, start, stay)
    constant_one = np.broadcast_to(np.eye(1, powers), (1, len(constant_parts), 1, powers))
    speeds = (stay / np.diff(edges))[:, None, :, None]
    coefficients = xp.concatenate([constant_one * speeds, functions * speeds], 1)
    stretched = Drive((*constant_parts, *drive.parts), edges, coefficients, np.zeros(1))
    return replace(generator, hamiltonian=TermSum({}), jumps=(), drive=stretched), edges[-1:]


def _functions_on_the_way(drive: Drive, way: _Itinerary, start: Array, stay: Array) -> Array:
    """Return the coefficient functions over each stay, as (members, parts, pieces, powers)."""
    batch, parts, pieces, powers = drive.coefficients.shape
    by_piece = drive.coefficients.swapaxes(1, 2).reshape(batch * pieces, parts, powers)
    index = way.piece + pieces * np.arange(batch)[:, None]
    in_order = xp.take(by_piece, index.ravel(), 0).reshape(*index.shape, parts, powers)
    # A piece that is crossed keeps its polynomial, in a variable u from −1 to 1 that is reversed if
    # the member runs backwards.
    reflection = np.where(way.stay < 0, -1.0, 1.0)[..., None] ** np.arange(powers)
    is_crossed = ~(way.is_first | way.is_last)
    functions = in_order.swapaxes(1, 2) * (reflection * is_crossed[..., None])[:, None]

    # Only the first piece and the last are cut short, and need a polynomial of their own.
    only_last = way.is_last & ~way.is_first
    entrance_of_last = (way.entrance * way.is_last).sum(1)
    for is_there, piece, entrance in (
        (way.is_first, way.piece[way.is_first], start),
        (only_last, way.piece[way.is_last], entrance_of_last),
    ):
        half_stay = 0.5 * (stay * is_there).sum(1)
        midpoint = entrance + half_stay
        partial = drive.within(piece[:, None], midpoint[:, None], half_stay[:, None])
        functions = functions + partial * is_there[:, None, :, None]
    return functions
