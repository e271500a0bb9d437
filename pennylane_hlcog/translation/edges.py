"""Keep the trained times of an evolution off the edges of its envelopes' pieces.

The derivative of a state by its end time is G(end) times that state, and so needs one value of the
generator G. On a jump of an envelope there are two, and rounding would pick between them. Either
gives the right total, provided that every start, end and moving edge at that place is put in the
same order, in every evolution of the circuit. The order is:

    a time on an edge counts as just before it, except that t = 0 counts as just after.

It is imposed by moving the edge some rounding errors out of the way. So no integrator ever meets
the coincidence, whichever way its clock runs. There are three exceptions:

* A master equation of no length cannot get shorter, so its end counts as after the edge, unless
  its start or an envelope's duration is trained too. The next evolution still counts its own start
  as before that edge, so a cut between the two that is trained there has a wrong derivative.
* At an end of a window in which the envelopes were fitted, a time counts as inside the window. If
  an envelope jumps there, the window has already been widened, so that the order above holds.
* If every start and length is 0, there is no scale for rounding, and no edge moves. None has to,
  because the only window then opens at t = 0, and the envelopes are sampled just after it.

A trained duration moves the edges themselves. The derivative of an envelope by the time of a jump
is a δ-function, which no polynomial piece can hold. So a sliver, a piece a few rounding errors
wide, is put after each moving edge, and the δ-function is spread over it.
"""

from typing import NamedTuple

import numpy as np

from ..lcog import xp
from ..lcog.fock.axes import concrete_value
from ..lcog.runtime.error_estimates import EPSILON
from ..lcog.xp import Array

# Times closer than this fraction of the largest time are the same but for rounding. Chosen to cover
# `linspace` and sums of steps. A sliver is 3/4 as wide, and its width times the fastest rate is the
# relative error of a derivative by a duration.
SAME_TIME = 64 * EPSILON
# Where a moved edge goes, in units of that tolerance. Set by hand: it must be several rounding
# errors, or rounding again decides the side of a trained time, and so its derivative.
_EDGE_OFFSET = 1 / 8
# Where the sliver after it ends, in the same units. Set by hand, to lie within the tolerance.
_SLIVER_END = 7 / 8


class Marks(NamedTuple):
    """Times that no edge may lie on. Each array has the shape (marks,)."""

    times: np.ndarray
    tolerances: np.ndarray
    is_after: np.ndarray  # whether it counts as after an edge that it lies on


class Cleared(NamedTuple):
    """The edges of the pieces, once they are clear of the trained times."""

    edges: np.ndarray
    #: For each moving edge, the index of the sliver after it. It is −1 where none is needed,
    #: because every evolution stays on one side: the edge lies on an end of the whole drive, or
    #: before the times that coincide with it, which happens only where a window opens.
    sliver: np.ndarray
    #: (2, moving edges): a time on each side of everything that coincides with that edge.
    sides: np.ndarray


def trained_times(start: Array, time: Array, has_moving_edges: bool, is_unitary: bool) -> Marks:
    """The starts and ends that training can move across an edge."""
    starts, lengths = np.broadcast_arrays(concrete_value(start), concrete_value(time))
    ends = starts + lengths
    shortest = np.abs(lengths[lengths != 0]).min() if lengths.any() else 0.0
    scales = np.maximum(np.maximum(np.abs(starts), np.abs(ends)), shortest)
    if has_moving_edges:  # A sliver must keep a width on the clock of every member.
        scales = np.full(len(scales), scales.max())
    tolerances = SAME_TIME * scales
    if has_moving_edges or xp.traced(start):
        times, tolerances = np.append(starts, ends), np.tile(tolerances, 2)
        return Marks(times, tolerances, np.abs(times) <= tolerances)
    if xp.traced(time):
        # A master equation of no length can only grow longer.
        can_only_grow = (lengths == 0) & (not is_unitary)
        return Marks(ends, tolerances, (np.abs(ends) <= tolerances) | can_only_grow)
    return Marks(np.zeros(0), np.zeros(0), np.zeros(0, bool))


def with_margins(edges: np.ndarray, marks: Marks) -> np.ndarray:
    """Return the edges, with the first and last moved outwards from any mark on them.

    A drive is zero beyond those, where one member's clock runs on while another is not yet done.
    """
    edges = edges.copy()
    for end, outwards in ((0, -1), (-1, 1)):
        is_on_end = np.abs(marks.times - edges[end]) <= marks.tolerances
        edges[end] += outwards * _EDGE_OFFSET * marks.tolerances[is_on_end].max(initial=0)
    return edges


def cleared(
    edges: np.ndarray, marks: Marks, moving_edges: np.ndarray, windows: np.ndarray
) -> Cleared:
    """The `edges`, with those on a mark moved to one side of it, and a sliver after any that moves.

    Args:
        edges: Ascending. The first and the last stay where they are.
        marks: The trained times.
        moving_edges: Those of the edges that a trained duration moves.
        windows: (windows, 2), the stretches of time in which the pieces follow the envelopes.
    """
    if not len(marks.times):
        return Cleared(edges, np.zeros(0, np.intp), np.zeros((2, 0)))
    widest = marks.tolerances.max()
    times = np.append(marks.times, moving_edges)
    tolerances = np.append(marks.tolerances, np.full(len(moving_edges), widest))

    # Times whose ranges of rounding overlap form one cluster, which runs from `low` to `high`.
    order = (times - tolerances).argsort()
    lows, highs = (times - tolerances)[order], np.maximum.accumulate((times + tolerances)[order])
    firsts = np.flatnonzero(np.append(True, lows[1:] > highs[:-1]))
    low, high = lows[firsts], np.maximum.reduceat(highs, firsts)
    tolerance = np.minimum.reduceat(tolerances[order], firsts)

    def cluster_of(points: np.ndarray) -> np.ndarray:
        """Return the cluster of each point, or −1 for a point that lies in none."""
        candidate = low.searchsorted(points, "right") - 1
        return np.where(points <= high[candidate], candidate, -1)

    def holds(points: np.ndarray) -> np.ndarray:
        """Return, for each cluster, whether one of the points lies in it."""
        return np.isin(np.arange(len(low)), cluster_of(points))

    # The envelopes were fitted only inside the windows, so a time on a window's end must use the
    # piece inside it. That changes no value: had an envelope jumped there, and the other side been
    # wanted, the window would have been widened.
    opens_window, closes_window = holds(windows[:, 0]), holds(windows[:, 1])
    is_after = opens_window | (holds(marks.times[marks.is_after]) & ~closes_window)
    earliest = np.minimum.reduceat(times[order], firsts)
    latest = np.maximum.reduceat(times[order], firsts)
    offset = _EDGE_OFFSET * tolerance
    new_edge = np.where(is_after, earliest - offset, latest + offset)
    inner = edges[1:-1]
    keeps_edge = holds(inner) & ~holds(edges[[0, -1]])
    has_sliver = keeps_edge & holds(moving_edges) & ~is_after
    sliver_ends = (latest + _SLIVER_END * tolerance)[has_sliver]
    untouched = inner[cluster_of(inner) < 0]
    kept = [edges[[0, -1]], untouched, new_edge[keeps_edge], sliver_ends]
    edges = np.unique(np.concatenate(kept))
    cluster = cluster_of(moving_edges)
    sliver = np.where(has_sliver[cluster], edges.searchsorted(new_edge[cluster]), -1)
    return Cleared(edges, sliver, np.stack([low[cluster], high[cluster]]))
