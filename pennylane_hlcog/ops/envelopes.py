"""Envelopes that are polynomials between equally spaced times."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..lcog import xp
from ..lcog.xp import Array
from .parameters import Parameter, checked

DURATION = Parameter("duration", low=0)


@dataclass(frozen=True, eq=False)
class Shaped:
    """An f(p, t) that knows its own pieces. The last axis of p runs through time."""

    duration: Array
    nodes: ClassVar[int]  # one more than its degree
    spare: ClassVar[int]  # how many more values it has than pieces

    def __post_init__(self) -> None:
        duration = xp.value(checked(self.__name__, DURATION, self.duration))
        if duration is not None and (duration.shape or not duration > 0):
            raise ValueError(
                f"{self.__name__}: duration must be one positive number, received {duration}. To "
                "scan it, call the QNode once for each."
            )

    @property
    def __name__(self) -> str:
        return type(self).__qualname__.lower()

    def __repr__(self) -> str:
        return f"{self.__name__}({self.duration!r})"

    def pieces(self, p: Any) -> int:
        if not 0 < len(shape := np.shape(xp.detach(p))) < 3 or shape[-1] <= self.spare:
            raise ValueError(
                f"{self!r}: p must be a vector of at least {1 + self.spare} values, or a batch of "
                f"them, received shape {tuple(shape)}. Give one for each in `params`."
            )
        return int(shape[-1]) - self.spare

    def __call__(self, p: Any, t: Any) -> Any:
        p, times = xp.adopt(p), np.asarray(t, float)
        count, duration = self.pieces(p), xp.adopt(self.duration)
        position = times.ravel() / duration * count
        piece = np.clip(np.floor(xp.detach(position)), 0, count - 1).astype(np.intp)
        end = xp.detach(duration)
        inside = (times >= 0) & ((times <= end) if self.spare else (times < end))
        values = self._within(p, piece, position - piece) * inside.ravel()
        return xp.export(values.reshape((*p.shape[:-1], *times.shape)), None)

    def _within(self, p: Array, piece: np.ndarray, fraction: Array) -> Array:
        raise NotImplementedError


class Piecewise(Shaped):
    nodes, spare = 1, 0

    def _within(self, p: Array, piece: np.ndarray, fraction: Array) -> Array:
        return xp.take(p, piece, -1)


def _curvatures(values: Array) -> Array:
    """The second derivatives M of the natural spline through `values` (..., knots) at 0, 1, ...

    They obey M[k−1] + 4 M[k] + M[k+1] = 6 (y[k−1] − 2 y[k] + y[k+1]), with M = 0 at both ends. Made
    odd about both ends, the right side is periodic. With S a shift by one knot and r = 2 − √3, the
    left side is (1 + rS)(1 + r/S) M / r, and 1/(1 + rS) = (1 − rS)(1 + r²S²)(1 + r⁴S⁴)... Five
    factors leave r³² = 5e-19. So this takes linear memory, and every library can differentiate it.
    """
    steps = values.shape[-1] - 1
    period = np.arange(2 * steps)
    knot = np.minimum(period, 2 * steps - period)
    parity = np.sign(steps - period) * (period > 0)
    previous, here, following = (xp.take(values, (knot + k).clip(0, steps), -1) for k in (-1, 0, 1))
    ratio = 2 - np.sqrt(3)
    curvatures = (previous - 2 * here + following) * (6 * ratio * parity)
    for shift in (1, 2, 4, 8, 16, -1, -2, -4, -8, -16):
        shifted = xp.take(curvatures, (period + shift) % len(period), -1)
        curvatures = curvatures + shifted * (-ratio) ** abs(shift)
    return xp.take(curvatures, np.arange(steps + 1), -1)


class Spline(Shaped):
    nodes, spare = 4, 1

    def _within(self, p: Array, piece: np.ndarray, fraction: Array) -> Array:
        bends = _curvatures(p)
        return sum(
            xp.take(p, at, -1) * weight
            + xp.take(bends, at, -1) * (weight * weight - 1) * weight / 6
            for at, weight in ((piece, 1 - fraction), (piece + 1, fraction))
        )


def piecewise(duration: Array) -> Piecewise:
    """The envelope f(p, t) = p[k] in the k-th of len(p) equal steps of `duration`, and 0 outside.

    p may be complex, and may have a first axis to broadcast over. The duration can be trained.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit(p):
        ...     hlcog.Schrodinger(hlcog.piecewise(2.0) * hlcog.QuadP("m"), 5.0, [p])
        ...     return qml.expval(hlcog.QuadX("m"))  # twice the area
        >>> print(f"{circuit([1.0, 0.5]):.6f}")
        3.000000
    """
    return Piecewise(duration)


def spline(duration: Array) -> Spline:
    """The envelope that is the natural cubic spline through p at equally spaced times.

    They run from 0 to `duration`, both included, and it is 0 outside. p may be complex, and may
    have a first axis to broadcast over. The duration can be trained.

    Examples:
        >>> print(hlcog.spline(2.0)([0.0, 1.0, 0.0], [0.5, 1.0, 1.5]))
        [0.6875 1.     0.6875]
    """
    return Spline(duration)
