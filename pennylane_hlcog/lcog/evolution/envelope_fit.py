"""Cut time into pieces in which some functions are polynomials, to rounding.

The functions are the envelopes of a drive. They can only be evaluated, and may have kinks, jumps
and short pulses. A piece is accepted if the Legendre series through its nodes has converged, and is
split if not. An adaptive method like that can step over a short pulse. So every piece must also
agree with a fine grid of samples, and then anything wider than their spacing is seen.

Splitting closes in on each jump or kink, and leaves a *singular* piece there that is too narrow to
matter. A second pass starts with edges at those points, and so needs few pieces round them.

Small times are counted in *ticks*: the spacing of floating-point numbers at the largest time.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..runtime import interrupts
from ..runtime.indexing import ranges
from ..runtime.limits import ResourceLimitExceeded

# Every number here is set by hand.

#: No feature wider than the whole time over this number is missed. More samples cost time.
SAMPLES = 1 << 14
#: The nodes in a piece, and so the most coefficients of a polynomial. Fewer need more pieces.
NODES = 16
# More pieces than this at one depth of splitting, or four times as many in all, are refused.
_MOST_PIECES = 1 << 17

# How far a polynomial may be from its function, in rounding errors of the function's largest value.
# More loses accuracy, and less would chase noise and end in a refusal.
_ROUNDINGS = 400
# It may also be off by what the function changes in this many ticks, since times are rounded too.
_TIME_ROUNDINGS = 64
# A sample between the nodes may be off by this multiple of those errors.
_SAMPLE_SLACK = 10
# A coefficient below this share of those errors needs no node.
_NEGLIGIBLE = 0.1
# A series has converged if this many of its last coefficients are within those errors.
_LAST_COEFFICIENTS = 3
# The coefficient of degree k may be at most _DECAY^min(5 − k, 1) times the function's largest
# value, so that the series of an evolution converges quickly. A wrong value costs time.
_DECAY = 10.0
# A piece with this share of the whole time is left as it is, once its whole error is below the last
# bit of the time. A larger share places a kink less well, and a smaller one costs time.
_NARROW = 1e-10

#: A change of fewer rounding errors than this, of a function's largest value, is not a jump.
JUMP_FLOOR = 1e4
# A jump is this many times larger than the changes on its two sides together.
_JUMP_RATIO = 10
# The ticks from a time at which a function is read to test it for a jump: three equal intervals.
_JUMP_OFFSETS = np.array([-120, -40, 40, 120])
# A piece of so many ticks cannot be split further.
_NARROWEST_TICKS = 4
# A singular piece of up to so many ticks is one point, and a wider one has two edges.
_POINT_TICKS = 16
# A jump within so many ticks of a singular piece is the one that made that piece.
_SAME_JUMP_TICKS = 200
# A function is not read within so many ticks of an edge, where it may jump, if half of the piece
# has more than the second number.
_EDGE_TICKS = 32
_WIDE_TICKS = 256

#: A function from times (times,) to the real values (functions, times).
Sampler = Callable[[np.ndarray], np.ndarray]


class EnvelopeFit(NamedTuple):
    """The pieces in which some functions are polynomials.

    Attributes:
        edges: The times that bound the pieces.
        nodes: How many coefficients the longest of the polynomials needs.
        places: The times at which some function jumps.
        jumps: Which functions jump there, with shape (places, functions).
    """

    edges: np.ndarray
    nodes: int
    places: np.ndarray
    jumps: np.ndarray


def is_step(values: np.ndarray, floor: float) -> np.ndarray:
    """Return whether four equally spaced values (..., 4) change far more in the middle than beside.

    The change must also pass the fraction `floor` of the largest of them.
    """
    changes = np.abs(np.diff(values))
    beside = changes[..., 0] + changes[..., 2]
    return np.asarray(changes[..., 1] > _JUMP_RATIO * beside + floor * np.abs(values).max(-1))


@cache
def _test_nodes() -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev's nodes, with both ends, and the matrix from values to a Legendre series."""
    nodes = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))
    return nodes, np.linalg.inv(legendre.legvander(nodes, NODES - 1)).T


@cache
def gauss_nodes(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Gauss's nodes between −1 and 1, and two matrices that act from the right.

    The first takes values at the nodes to a Legendre series, and the second takes that series to
    the coefficients of powers.
    """
    nodes = legendre.leggauss(count)[0]
    to_legendre = np.linalg.inv(legendre.legvander(nodes, count - 1)).T
    to_powers = np.zeros((count, count))
    for degree in range(count):
        to_powers[degree, : degree + 1] = legendre.leg2poly(np.eye(degree + 1)[degree])
    return nodes, to_legendre, to_powers


class EnvelopeFitter:
    """Finds the pieces for some functions, between the times `low` and `high`.

    Attributes:
        sampler: Evaluates the functions.
        epsilon: The relative precision with which it does.
        ends: `low` and `high`.
        times: The fine grid (SAMPLES,).
        samples: The functions on it, with shape (functions, SAMPLES).
        scales: The largest size of each function that has been seen so far.
    """

    def __init__(self, sampler: Sampler, low: float, high: float, epsilon: float) -> None:
        self.sampler = sampler
        self.epsilon = epsilon
        self.ends = low, high
        self.span = high - low
        self.tick = float(np.spacing(max(abs(low), abs(high))))
        # The irrational offset keeps samples off round times, where jumps tend to be.
        self.times = low + self.span * (np.arange(SAMPLES) + 0.5**0.5) / SAMPLES
        self.samples = sampler(self.times)
        self.scales = np.abs(self.samples).max(1)

    def fit(self, edges: np.ndarray, suspects: np.ndarray) -> EnvelopeFit:
        """Return the pieces that come of splitting those between `edges`.

        A jump on one of the times `suspects` gets an edge exactly there, however slight it is.
        """
        margin = _JUMP_OFFSETS[-1] * self.tick
        suspects = np.unique(suspects)
        suspects = suspects[(suspects > edges[0] + margin) & (suspects < edges[-1] - margin)]
        edges = np.union1d(edges, suspects[self.jumps(suspects, self.sampler).any(1)])

        fitted_edges, nodes, singular_pieces = self._refined(edges)
        inner_edges = fitted_edges[1:-1]
        jumps = self.jumps(inner_edges, self.sampler)
        has_jump = jumps.any(1)
        jump_times = inner_edges[has_jump]

        # The first pass left ever smaller pieces on the way to each singular point. Starting again
        # with those points as edges gives only the pieces that the functions need.
        points = self._singular_points(singular_pieces, jump_times)
        points = points[(points > edges[0]) & (points < edges[-1])]
        if len(points):
            fitted_edges, nodes, _ = self._refined(np.union1d(edges, points))
        return EnvelopeFit(fitted_edges, nodes, jump_times, jumps[has_jump])

    def _singular_points(self, singular_pieces: np.ndarray, jump_times: np.ndarray) -> np.ndarray:
        """Return the times that need edges: those of the singular pieces (count, 2), and jumps."""
        low, high = singular_pieces.T
        is_wide = high - low > _POINT_TICKS * self.tick
        points = np.sort(np.append(low, np.where(is_wide, high, low)))
        # A jump that fell right on an edge has left no piece that could not be fitted.
        reach = _SAME_JUMP_TICKS * self.tick
        is_new = points.searchsorted(jump_times - reach) == points.searchsorted(jump_times + reach)
        return np.append(points, jump_times[is_new])

    def jumps(self, times: np.ndarray, sampler: Sampler, strictness: float = 1.0) -> np.ndarray:
        """Return whether each function changes far more across each time than just beside it.

        The result has the shape (times, functions). A `strictness` below 1 accepts smaller jumps.
        """
        if not len(times):
            return np.zeros((0, len(self.scales)), bool)
        nearby = np.clip(times[:, None] + self.tick * _JUMP_OFFSETS, *self.ends)
        values = sampler(nearby.ravel()).reshape(-1, *nearby.shape)
        changes = np.abs(np.diff(values))
        floor = JUMP_FLOOR * self.epsilon * self.scales[:, None]
        smallest_jump = _JUMP_RATIO * (changes[..., 0] + changes[..., 2]) + floor
        return np.asarray(changes[..., 1] > strictness * smallest_jump).T

    def _refined(self, edges: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
        """Split the pieces between `edges`, a whole generation at a time, until each is done.

        Returns:
            All the edges, the nodes that a piece needs, and the singular pieces (count, 2).
        """
        low, high = edges[:-1], edges[1:]
        all_edges = [edges]
        singular_pieces = [np.zeros((0, 2))]
        nodes = 1
        pieces_tried = 0
        while len(low):
            interrupts.check()
            pieces_tried += len(low)
            if pieces_tried > 4 * _MOST_PIECES or len(low) > _MOST_PIECES:
                raise _too_many_pieces(low[0])
            values, series, allowed = self._series(low, high)
            sizes = np.abs(series)
            fits = self._has_converged(sizes, allowed)
            fits[fits] = self._agrees(low[fits], high[fits], series[:, fits], allowed[:, fits])
            degrees_used = np.flatnonzero((sizes > _NEGLIGIBLE * allowed)[:, fits].any((0, 1)))
            nodes = max(nodes, int(degrees_used.max(initial=0)) + 1)

            is_singular = ~fits & self._is_too_narrow_to_split(values, high - low)
            singular_pieces.append(np.column_stack([low, high])[is_singular])
            is_split = ~fits & ~is_singular
            low, high = self._split(low[is_split], high[is_split])
            all_edges.append(low)
        return np.unique(np.concatenate(all_edges)), nodes, np.concatenate(singular_pieces)

    def _series(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the values in each piece, their Legendre series, and the error of rounding.

        The first two have the shape (functions, pieces, NODES), and the last (functions, pieces,
        1).
        """
        nodes, to_legendre = _test_nodes()
        half_width = 0.5 * (high - low)[:, None]
        times = low[:, None] + half_width * (1 + nodes)
        margin = np.where(half_width > _WIDE_TICKS * self.tick, _EDGE_TICKS * self.tick, 0)
        inside = np.clip(times, low[:, None] + margin, high[:, None] - margin)
        values = self.sampler(inside.ravel()).reshape(-1, *times.shape)
        self.scales = np.maximum(self.scales, np.abs(values).max((1, 2)))

        # The last bit of t moves a value by its slope, whose median ignores a jump. A function with
        # less precision than a double is taken to round its time as coarsely.
        slopes = np.median(np.abs(np.diff(values)) / np.diff(nodes), axis=2, keepdims=True)
        time_error = _TIME_ROUNDINGS * self.tick * self.epsilon / np.finfo(float).eps
        value_error = _ROUNDINGS * self.epsilon * self.scales[:, None, None]
        return values, values @ to_legendre, value_error + time_error * (slopes / half_width)

    def _has_converged(self, sizes: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Return whether each piece's Legendre coefficients, of these sizes, end and fall fast."""
        has_ended = (sizes[..., -_LAST_COEFFICIENTS:] <= allowed).all((0, 2))
        envelope = self.scales[:, None, None] * _DECAY ** np.minimum(5 - np.arange(NODES), 1.0)
        return np.asarray(has_ended & (sizes <= envelope + allowed).all((0, 2)))

    def _is_too_narrow_to_split(self, values: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Return whether each piece is a few ticks wide, or narrow with a negligible error."""
        relative_range = np.ptp(values, axis=2) / (self.scales[:, None] + 1e-300)
        is_slight = relative_range.max(0) * width <= 0.5 * self.epsilon * self.span
        is_narrow = width <= _NARROW * self.span
        return np.asarray((is_slight & is_narrow) | (width <= _NARROWEST_TICKS * self.tick))

    def _agrees(
        self, low: np.ndarray, high: np.ndarray, series: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        """Return whether each piece's polynomials pass through the grid's samples within it."""
        if not len(low):
            return np.zeros(0, bool)
        margin = _EDGE_TICKS * self.tick
        first_sample = self.times.searchsorted(low + margin)
        counts = np.maximum(self.times.searchsorted(high - margin) - first_sample, 0)
        sample = ranges(first_sample, counts)
        piece = np.arange(len(low)).repeat(counts)
        # This is each sample's place in its piece, from −1 to 1.
        u = (self.times[sample] - low.repeat(counts)) * (2 / (high - low)).repeat(counts) - 1

        to_powers = gauss_nodes(NODES)[2]
        is_wrong = np.zeros(len(low), bool)
        for function in np.flatnonzero(self.scales):
            values = np.zeros(len(sample))
            for coefficient in (series[function] @ to_powers).T[::-1]:  # Horner's rule
                values *= u
                values += coefficient.repeat(counts)
            errors = np.abs(values - self.samples[function, sample])
            is_wrong[piece[errors > _SAMPLE_SLACK * allowed[function, piece, 0]]] = True
        return ~is_wrong

    def _split(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the halves of these pieces, or their eighths if they are closing in on points.

        Pieces are taken to be doing that once they are all finer than the grid, and are few.
        """
        is_closing_in = (high - low < self.span / SAMPLES).all() and len(low) < _MOST_PIECES // 64
        part_count = 8 if is_closing_in else 2
        points = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, part_count + 1)
        points[:, -1] = high
        low, high = points[:, :-1].ravel(), points[:, 1:].ravel()
        has_width = high > low
        return low[has_width], high[has_width]


def _too_many_pieces(time: float) -> ResourceLimitExceeded:
    """Return the refusal of functions that are still not smooth, first at this time."""
    return ResourceLimitExceeded(
        f"needs more than {_MOST_PIECES:,} smooth pieces for its envelopes, from t = {time:.6g}",
        "An envelope must be smooth but for some jumps, and have no noise. Take a "
        "fast carrier out by a rotating frame, and give sampled data to "
        "hlcog.piecewise or hlcog.spline.",
        raisable=False,
    )
