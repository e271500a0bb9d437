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

#: The high and the low part of a number, or of an array of them. The value is their exact sum.
Pair = tuple[np.ndarray, np.ndarray]

# Derived: the double nearest to 2π, and what that leaves out.
_TWO_PI = np.array(2 * np.pi), np.array(2.4492935982947064e-16)
# Derived: it cuts the 53 bits of a double into two halves whose products are exact.
_SPLITTER = 2.0**27 + 1
# The terms of a matrix product that are formed at once, so that they stay in the processor's cache.
# It is set by hand, and only changes the time taken.
_PRODUCTS_AT_ONCE = 1 << 15
# Derived together: within this radius, the next term of the exponential, 2^(−6·14)/14!, is 6e-37.
_SERIES_RADIUS = 2.0**-6
_SERIES_TERMS = 13


def _exact_sum(a: np.ndarray, b: np.ndarray) -> Pair:
    """a + b, and the rounding error of that sum."""
    total = a + b
    b_as_added = total - a
    a_as_added = total - b_as_added
    return total, (a - a_as_added) + (b - b_as_added)


def _halves(a: np.ndarray) -> Pair:
    """a as the sum of two doubles with 26 significant bits each."""
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _exact_product(a: np.ndarray, real: np.ndarray) -> Pair:
    """a · real, and the rounding error of that product. Only `a` may be complex."""
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(real)
    product = a * real
    error = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    return product, error


def _add(x: Pair, y: Pair) -> Pair:
    high, low = _exact_sum(x[0], y[0])
    return _exact_sum(high, low + (x[1] + y[1]))


def _negative(x: Pair) -> Pair:
    return -x[0], -x[1]


def _multiply(x: Pair, y: Pair) -> Pair:
    """The product of the high parts exactly, and the cross terms in double precision."""
    product = _exact_product(x[0], y[0].real)
    if np.iscomplexobj(y[0]):
        product = _add(product, _exact_product(1j * x[0], y[0].imag))
    return _exact_sum(product[0], product[1] + (x[0] * y[1] + x[1] * y[0]))


def _divide(x: Pair, y: Pair) -> Pair:
    """Long division: the quotient in double precision, and then that of its remainder."""
    quotient = x[0] / y[0]
    remainder = _add(x, _multiply(y, (-quotient, 0 * quotient)))
    return _exact_sum(quotient, remainder[0] / y[0])


def _sliced(x: Pair, part: slice) -> Pair:
    return x[0][part], x[1][part]


def _total(x: Pair) -> Pair:
    """The sum over the first axis. Its two halves are added until one entry is left."""
    while len(x[0]) > 1:
        half = len(x[0]) // 2
        sums = _add(_sliced(x, slice(half)), _sliced(x, slice(half, 2 * half)))
        odd_one = _sliced(x, slice(2 * half, None))
        x = np.concatenate([sums[0], odd_one[0]]), np.concatenate([sums[1], odd_one[1]])
    return x[0].sum(0), x[1].sum(0)


def _matrix_product(x: Pair, y: Pair) -> Pair:
    """Σₖ x[..., i, k] y[..., k, j], as a sum of outer products, since BLAS has no such digits."""
    batch_shape = np.broadcast_shapes(x[0].shape[:-2], y[0].shape[:-2])

    def summed_axis_first(matrices: np.ndarray, axis: int) -> np.ndarray:
        return np.moveaxis(np.broadcast_to(matrices, batch_shape + matrices.shape[-2:]), axis, 0)

    columns = summed_axis_first(x[0], -1)[..., None], summed_axis_first(x[1], -1)[..., None]
    rows = summed_axis_first(y[0], -2)[..., None, :], summed_axis_first(y[1], -2)[..., None, :]
    result_size = columns[0][0].size * rows[0].shape[-1]
    at_once = max(1, _PRODUCTS_AT_ONCE // result_size)
    total = None
    for start in range(0, len(columns[0]), at_once):
        part = slice(start, start + at_once)
        partial_sum = _total(_multiply(_sliced(columns, part), _sliced(rows, part)))
        total = partial_sum if total is None else _add(total, partial_sum)
    return total  # type: ignore[return-value]


def _without_turns(x: Pair) -> Pair:
    """The same exponent less a multiple of 2πi, so that its imaginary part is near zero."""
    # The number of turns is found in double precision, so the first pass can miss by a few.
    for _ in range(2):
        turns = -1j * np.round(np.imag(x[0]) / _TWO_PI[0])
        x = _add(x, _multiply((turns, 0 * turns), _TWO_PI))
    return x


def _log(x: Pair) -> Pair:
    """log x = l + (x exp(−l) − 1), which is one Newton step from the double-precision l.

    exp(−l) needs all the digits. It is a Taylor series of a halved argument, squared back.
    """
    estimate = np.log(x[0])
    largest = np.abs(estimate).max(initial=0)
    one = np.ones(()), np.zeros(())
    halvings = max(0, int(np.frexp(largest / _SERIES_RADIUS)[1]))
    argument = -estimate / 2**halvings, 0 * estimate
    exponential = one
    if largest:
        for order in range(_SERIES_TERMS, 0, -1):
            term = _divide(_multiply(exponential, argument), (one[0] * order, one[1]))
            exponential = _add(one, term)
    for _ in range(halvings):
        exponential = _multiply(exponential, exponential)
    correction = _add(_multiply(x, exponential), _negative(one))
    return _exact_sum(estimate, correction[0])


def _inverse(x: Pair) -> Pair:
    """The inverse of a matrix, by two Newton steps Y += Y(1 − XY) from that in double precision."""
    eye = np.eye(x[0].shape[-1])
    inverse = np.linalg.inv(x[0]), np.zeros_like(x[0])
    for _ in range(2):
        defect = _add((eye, 0 * eye), _negative(_matrix_product(x, inverse)))
        inverse = _add(inverse, (inverse[0] @ defect[0], np.zeros(())))
    return inverse


def _operation(precise: Callable[..., Pair], in_double: Callable[..., Any]) -> Callable[..., Any]:
    """An operation on `Extended` arrays, from its forms for pairs and for the traced carrier."""

    def apply(*arguments: Any) -> "Extended":
        given = list(map(Extended.of, arguments))
        high, low = precise(*((x.high, x.low) for x in given))
        if all(x.carrier is None for x in given):
            return Extended(high, low)
        carrier = in_double(*(x.rounded() for x in given))
        # Adding a constant corrects the carrier's value, and leaves its derivatives alone.
        return Extended(high, low, carrier + (high - xp.detach(carrier)))

    return apply


def _rearranged(change: Callable[..., Any], *arrays: Any) -> Any:
    """Apply an operation that only moves entries or changes their signs, and so is exact."""

    def on_both(*pairs: Pair) -> Pair:
        return change(*(x[0] for x in pairs)), change(*(x[1] for x in pairs))

    return _operation(on_both, change)(*arrays)


def _both_ways(precise: Callable[..., Pair], in_double: Callable[..., Any]) -> tuple[Any, Any]:
    """A binary operator of `Extended`, and its reflected form."""
    forward = _operation(precise, in_double)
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
        """The value in double precision, with its derivatives if it has any."""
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


# Only these functions take extended arrays. `slogdet` has double precision, and no derivative.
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
    """Add the high and the low parts separately, each in double precision.

    That keeps 32 digits only if a slot gets one slice, or two equal ones as on a Hessian's
    diagonal, because doubling is exact. Any other sum is rounded to double precision.
    """
    return _rearranged(lambda part: xp.segment_sum(part, index, count), x)
