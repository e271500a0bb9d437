"""Cut time into pieces in which some functions are polynomials, to rounding.

An adaptive solver can step over a short pulse. Here every piece must also agree with a fine grid
of samples, so anything wider than their spacing is seen, and a jump is then found by bisection.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..runtime import interrupts
from ..runtime.indexing import ranges
from ..runtime.limits import ResourceLimitExceeded

#: No feature wider than the whole time over this number is missed.
SAMPLES = 1 << 14
NODES = 16
_MOST_PIECES = 1 << 17
_ROUNDINGS = 400  # of the largest value: how far a polynomial may be from its function
# A coefficient must fall by this factor with each degree past the fourth, so that the series of an
# evolution converges quickly.
_DECAY = 10.0
# A piece this narrow is left as it is, once its whole error is below the last bit of the time.
_NARROW = 1e-10
#: A change of fewer rounding errors than this, of a function's largest value, is not a jump.
JUMP_FLOOR = 1e4

Sampler = Callable[[np.ndarray], np.ndarray]  # from times to real (functions, times)


class EnvelopeFit(NamedTuple):
    edges: np.ndarray
    nodes: int  # how many each piece needs
    places: np.ndarray  # the times at which some function jumps
    jumps: np.ndarray  # (places, functions): which ones do


def is_step(values: np.ndarray, floor: float) -> np.ndarray:
    """Whether four equally spaced values (..., 4) change far more in the middle than beside it.

    The change must also pass the fraction `floor` of the largest of them.
    """
    changes = np.abs(np.diff(values))
    beside = changes[..., 0] + changes[..., 2]
    return np.asarray(changes[..., 1] > 10 * beside + floor * np.abs(values).max(-1))


@cache
def _test_nodes() -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's, with both ends; and the matrix from values there to Legendre's coefficients."""
    nodes = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))
    return nodes, np.linalg.inv(legendre.legvander(nodes, NODES - 1)).T


@cache
def gauss_nodes(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the matrices from values to Legendre's coefficients, and from those to powers."""
    nodes, powers = legendre.leggauss(count)[0], np.zeros((count, count))
    for k in range(count):
        powers[k, : k + 1] = legendre.leg2poly(np.eye(k + 1)[k])
    return nodes, np.linalg.inv(legendre.legvander(nodes, count - 1)).T, powers


class EnvelopeFitter:
    """For functions that are computed with the relative precision `epsilon`."""

    def __init__(self, sampler: Sampler, low: float, high: float, epsilon: float) -> None:
        self.sampler, self.span, self.epsilon = sampler, high - low, epsilon
        self.ends = low, high
        # The offset keeps samples off round times, where jumps tend to be.
        self.times = low + self.span * (np.arange(SAMPLES) + 0.5**0.5) / SAMPLES
        self.samples = sampler(self.times)
        self.scales = np.abs(self.samples).max(1)
        self.tick = float(np.spacing(max(abs(low), abs(high))))

    def fit(self, edges: np.ndarray, suspects: np.ndarray) -> EnvelopeFit:
        """Starting from these edges. The pieces round each kink or jump are made only once.

        A jump on one of the times `suspects` gets an edge exactly there, however slight it is.
        """
        margin = 120 * self.tick
        suspects = np.unique(suspects)
        suspects = suspects[(suspects > edges[0] + margin) & (suspects < edges[-1] - margin)]
        edges = np.union1d(edges, suspects[self.jumps(suspects, self.sampler).any(1)])
        found, nodes, singular = self._refined(edges)
        jumps = self.jumps(inner := found[1:-1], self.sampler)
        low, high = singular.T
        points = np.sort(np.append(low, np.where(high - low > 16 * self.tick, high, low)))
        # A jump that fell right on an edge has left no piece that could not be fitted.
        on_edges = inner[jumps.any(1)]
        is_new = points.searchsorted(on_edges - 200 * self.tick) == points.searchsorted(
            on_edges + 200 * self.tick
        )
        points = np.append(points, on_edges[is_new])
        if len(points := points[(points > edges[0]) & (points < edges[-1])]):
            found, nodes, _ = self._refined(np.union1d(edges, points))
        return EnvelopeFit(found, nodes, on_edges, jumps[jumps.any(1)])

    def jumps(self, times: np.ndarray, sampler: Sampler, strictness: float = 1.0) -> np.ndarray:
        """(times, functions): whether each changes far more across a time than just beside it."""
        if not len(times):
            return np.zeros((0, len(self.scales)), bool)
        near = np.clip(times[:, None] + self.tick * np.array([-120, -40, 40, 120]), *self.ends)
        steps = np.abs(np.diff(sampler(near.ravel()).reshape(-1, *near.shape)))
        floor = JUMP_FLOOR * self.epsilon * self.scales[:, None]
        smallest_jump = 10 * (steps[..., 0] + steps[..., 2]) + floor
        return np.asarray(steps[..., 1] > strictness * smallest_jump).T

    def _refined(self, edges: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
        """The edges, the nodes that a piece needs, and the pieces that no polynomial fits."""
        low, high, kept, singular, nodes = edges[:-1], edges[1:], [edges], [np.zeros((0, 2))], 1
        count = 0
        while len(low):
            interrupts.check()
            if (count := count + len(low)) > 4 * _MOST_PIECES or len(low) > _MOST_PIECES:
                raise ResourceLimitExceeded(
                    f"needs more than {_MOST_PIECES:,} smooth pieces for its envelopes, from "
                    f"t = {low[0]:.6g}",
                    "An envelope must be smooth but for some jumps, and have no noise. Take a "
                    "fast carrier out by a rotating frame, and give sampled data to "
                    "hlcog.piecewise or hlcog.spline.",
                    raisable=False,
                )
            width = high - low
            values, series, allowed = self._series(low, high)
            sizes = np.abs(series)
            decay = self.scales[:, None, None] * _DECAY ** np.minimum(5 - np.arange(NODES), 1.0)
            fits = (sizes[..., -3:] <= allowed).all((0, 2))
            fits &= (sizes <= decay + allowed).all((0, 2))
            fits[fits] = self._agrees(low[fits], high[fits], series[:, fits], allowed[:, fits])
            needed = np.flatnonzero((sizes > 0.1 * allowed)[:, fits].any((0, 1)))
            nodes = max(nodes, int(needed.max(initial=0)) + 1)
            spread = np.ptp(values, axis=2) / (self.scales[:, None] + 1e-300)
            is_slight = spread.max(0) * width <= 0.5 * self.epsilon * self.span
            is_left = ~fits & (
                (is_slight & (width <= _NARROW * self.span)) | (width <= 4 * self.tick)
            )
            singular.append(np.column_stack([low, high])[is_left])
            low, high = self._split(low[~fits & ~is_left], high[~fits & ~is_left])
            kept.append(low)
        return np.unique(np.concatenate(kept)), nodes, np.concatenate(singular)

    def _series(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """The values in each piece, their Legendre series, and the error that rounding explains."""
        nodes, transform = _test_nodes()
        half = 0.5 * (high - low)[:, None]
        times = low[:, None] + half * (1 + nodes)
        # A function is not asked for its value on an edge of a wide piece, where it may jump.
        margin = np.where(half > 256 * self.tick, 32 * self.tick, 0)
        inside = np.clip(times, low[:, None] + margin, high[:, None] - margin)
        values = self.sampler(inside.ravel()).reshape(-1, *times.shape)
        self.scales = np.maximum(self.scales, np.abs(values).max((1, 2)))
        # The median ignores a jump. The last bit of t moves a value by this slope.
        slopes = np.median(np.abs(np.diff(values)) / np.diff(nodes), axis=2, keepdims=True) / half
        noise = 64 * self.tick * self.epsilon / np.finfo(float).eps * slopes
        return (
            values,
            values @ transform,
            _ROUNDINGS * self.epsilon * self.scales[:, None, None] + noise,
        )

    def _agrees(
        self, low: np.ndarray, high: np.ndarray, series: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        """Whether each piece's polynomials pass through the samples within it."""
        if not len(low):
            return np.zeros(0, bool)
        first = self.times.searchsorted(low + 32 * self.tick)
        counts = np.maximum(self.times.searchsorted(high - 32 * self.tick) - first, 0)
        inside, wrong = ranges(first, counts), np.zeros(len(low), bool)
        place = (self.times[inside] - low.repeat(counts)) * (2 / (high - low)).repeat(counts) - 1
        piece = np.arange(len(low)).repeat(counts)
        for k in np.flatnonzero(self.scales):
            values = np.zeros(len(inside))
            for coefficient in (series[k] @ gauss_nodes(NODES)[2]).T[::-1]:
                values *= place
                values += coefficient.repeat(counts)
            is_far = np.abs(values - self.samples[k, inside]) > 10 * allowed[k, piece, 0]
            wrong[piece[is_far]] = True
        return ~wrong

    def _split(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In two; or in eight where a piece is so narrow that it is closing in on a point."""
        is_narrow = (high - low < self.span / SAMPLES).all() and len(low) < _MOST_PIECES // 64
        fractions = np.linspace(0, 1, 9 if is_narrow else 3)
        points = low[:, None] + (high - low)[:, None] * fractions
        points[:, -1] = high
        low, high = points[:, :-1].ravel(), points[:, 1:].ravel()
        return low[high > low], high[high > low]
