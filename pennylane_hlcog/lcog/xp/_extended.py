"""Numbers with 32 digits, each the unevaluated sum of two doubles.

A phase of 1e15 radians leaves double precision no digit for a slow decay beside it. The exact sums
and products are those of Dekker, "A floating-point technique for extending the available
precision". Derivatives need no extra digits, so a traced array rides along as the `carrier`: it
goes through each operation in double precision, and then has its value corrected.
"""

import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from .. import xp
from ._numpy import Index

Pair = tuple[np.ndarray, np.ndarray]

_TWO_PI = np.array(2 * np.pi), np.array(2.4492935982947064e-16)
_SPLITTER = 2.0**27 + 1  # cuts a double into two halves whose products are exact
_PRODUCTS_AT_ONCE = 1 << 15  # of a matrix product, so that they stay in the processor's cache
_SERIES_RADIUS, _SERIES_TERMS = 2.0**-6, 13  # the exponential's next term is below 1e-36


def _exact_sum(a: np.ndarray, b: np.ndarray) -> Pair:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a: np.ndarray) -> Pair:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _exact_product(a: np.ndarray, real: np.ndarray) -> Pair:
    (a1, a2), (b1, b2), product = _halves(a), _halves(real), a * real
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2


def _add(x: Pair, y: Pair) -> Pair:
    high, low = _exact_sum(x[0], y[0])
    return _exact_sum(high, low + (x[1] + y[1]))


def _negative(x: Pair) -> Pair:
    return -x[0], -x[1]


def _multiply(x: Pair, y: Pair) -> Pair:
    product = _exact_product(x[0], y[0].real)
    if np.iscomplexobj(y[0]):
        product = _add(product, _exact_product(1j * x[0], y[0].imag))
    return _exact_sum(product[0], product[1] + (x[0] * y[1] + x[1] * y[0]))


def _divide(x: Pair, y: Pair) -> Pair:
    first = x[0] / y[0]
    remainder = _add(x, _multiply(y, (-first, 0 * first)))
    return _exact_sum(first, remainder[0] / y[0])


def _total(x: Pair) -> Pair:
    """The sum over the first axis, by halves."""
    while len(x[0]) > 1:
        half = len(x[0]) // 2
        sums = _add((x[0][:half], x[1][:half]), (x[0][half : 2 * half], x[1][half : 2 * half]))
        x = np.concatenate([sums[0], x[0][2 * half :]]), np.concatenate([sums[1], x[1][2 * half :]])
    return x[0].sum(0), x[1].sum(0)


def _matrix_product(x: Pair, y: Pair) -> Pair:
    lead = np.broadcast_shapes(x[0].shape[:-2], y[0].shape[:-2])
    left = [np.moveaxis(np.broadcast_to(a, lead + a.shape[-2:]), -1, 0)[..., None] for a in x]
    right = [np.moveaxis(np.broadcast_to(a, lead + a.shape[-2:]), -2, 0)[..., None, :] for a in y]
    step = max(1, _PRODUCTS_AT_ONCE // (left[0][0].size * right[0].shape[-1]))
    total = None
    for part in (slice(start, start + step) for start in range(0, len(left[0]), step)):
        more = _total(_multiply((left[0][part], left[1][part]), (right[0][part], right[1][part])))
        total = more if total is None else _add(total, more)
    return total  # type: ignore[return-value]


def _without_turns(x: Pair) -> Pair:
    """The same exponent with its imaginary part near zero. The first pass can miss by a few."""
    for _ in range(2):
        turns = -1j * np.round(np.imag(x[0]) / _TWO_PI[0])
        x = _add(x, _multiply((turns, 0 * turns), _TWO_PI))
    return x


def _log(x: Pair) -> Pair:
    """One Newton step from the logarithm in double precision."""
    first = np.log(x[0])
    largest, one = np.abs(first).max(initial=0), (np.ones(()), np.zeros(()))
    halvings = max(0, int(np.frexp(largest / _SERIES_RADIUS)[1]))
    small, inverse = (-first / 2**halvings, 0 * first), one
    for order in range(_SERIES_TERMS * bool(largest), 0, -1):
        inverse = _add(one, _divide(_multiply(inverse, small), (one[0] * order, one[1])))
    for _ in range(halvings):
        inverse = _multiply(inverse, inverse)
    return _exact_sum(first, _add(_multiply(x, inverse), _negative(one))[0])


def _inverse(x: Pair) -> Pair:
    """Two Newton steps from the inverse in double precision."""
    eye = np.eye(x[0].shape[-1])
    inverse = np.linalg.inv(x[0]), np.zeros_like(x[0])
    for _ in range(2):
        defect = _add((eye, 0 * eye), _negative(_matrix_product(x, inverse)))
        inverse = _add(inverse, (inverse[0] @ defect[0], np.zeros(())))
    return inverse


def _operation(precise: Callable[..., Pair], plain: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*arguments: Any) -> "Extended":
        given = list(map(Extended.of, arguments))
        high, low = precise(*((x.high, x.low) for x in given))
        if all(x.carrier is None for x in given):
            return Extended(high, low)
        carrier = plain(*(x.rounded() for x in given))
        return Extended(high, low, carrier + (high - xp.detach(carrier)))

    return apply


def _rearranged(change: Callable[..., Any], *arrays: Any) -> Any:
    """For an operation that only moves entries, or changes their signs."""

    def on_both(*pairs: Pair) -> Pair:
        return change(*(x[0] for x in pairs)), change(*(x[1] for x in pairs))

    return _operation(on_both, change)(*arrays)


def _both_ways(precise: Callable[..., Pair], plain: Callable[..., Any]) -> tuple[Any, Any]:
    forward = _operation(precise, plain)
    return forward, lambda self, other: forward(other, self)


class Extended:
    """An array whose value is `high + low`."""

    adapter_name = "_extended"
    __array_ufunc__ = None  # so that `ndarray * Extended` comes to __rmul__
    __slots__ = ("carrier", "high", "low")

    def __init__(self, high: np.ndarray, low: np.ndarray, carrier: Any = None) -> None:
        self.high, self.low, self.carrier = np.asarray(high), np.asarray(low), carrier

    @classmethod
    def of(cls, x: Any) -> "Extended":
        if isinstance(x, cls):
            return x
        high = np.asarray(xp.detach(x)) * 1.0
        return cls(high, np.zeros_like(high), x if xp.traced(x) else None)

    def rounded(self) -> Any:
        return self.high if self.carrier is None else self.carrier

    __add__, __radd__ = _both_ways(_add, operator.add)
    __sub__, __rsub__ = _both_ways(lambda x, y: _add(x, _negative(y)), operator.sub)
    __mul__, __rmul__ = _both_ways(_multiply, operator.mul)
    __truediv__, __rtruediv__ = _both_ways(_divide, operator.truediv)
    __matmul__, __rmatmul__ = _both_ways(_matrix_product, operator.matmul)
    without_turns = _operation(_without_turns, lambda x: x + 0j)

    def __neg__(self) -> Any:
        return _rearranged(operator.neg, self)

    def __getitem__(self, key: Any) -> Any:
        return _rearranged(lambda x: x[key], self)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def dtype(self) -> np.dtype:
        return self.high.dtype

    def reshape(self, *shape: Any) -> Any:
        return _rearranged(lambda x: x.reshape(*shape), self)

    def swapaxes(self, first: int, second: int) -> Any:
        return _rearranged(lambda x: x.swapaxes(first, second), self)

    def transpose(self, order: Sequence[int]) -> Any:
        return _rearranged(lambda x: x.transpose(order), self)

    def sum(self, axis: int | tuple[int, ...]) -> Any:
        axes = np.atleast_1d(axis).tolist()

        def total(x: Pair) -> Pair:
            high, low = (np.moveaxis(part, axes, range(len(axes))) for part in x)
            shape = -1, *high.shape[len(axes) :]
            return _total((high.reshape(shape), low.reshape(shape)))

        return _operation(total, lambda x: x.sum(axis))(self)


namespace = SimpleNamespace(
    conj=lambda x: _rearranged(xp.conj, x),
    log=_operation(_log, xp.log),
    linalg=SimpleNamespace(
        inv=_operation(_inverse, xp.inv), slogdet=lambda x: np.linalg.slogdet(x.high)
    ),
)


def detach(x: Extended) -> np.ndarray:
    return x.high


def take(x: Extended, index: Index, axis: int) -> Any:
    return _rearranged(lambda part: xp.take(part, index, axis), x)


def concatenate(arrays: Sequence[Any], axis: int) -> Any:
    return _rearranged(lambda *parts: xp.concatenate(parts, axis), *arrays)


def segment_sum(x: Extended, index: Index, count: int, _: int) -> Any:
    """Exact only where the slices that meet in one slot are equal, as on a Hessian's diagonal."""
    return _rearranged(lambda part: xp.segment_sum(part, index, count), x)
