"""The outcome of a measurement on modes, and arithmetic on it.

An outcome has no value while the circuit is being written. So arithmetic on outcomes builds a
function of the measurements' results, which is evaluated for each shot.
"""

import operator
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
from pennylane.ops import MeasurementValue

from ...lcog import xp


def require_constant(value: Any) -> Any:
    """The value, checked not to be traced: inside a function of an outcome it has no gradient."""
    is_array = hasattr(value, "shape") and not isinstance(value, np.ndarray | np.generic)
    if is_array and xp.traced(xp.adopt(value)):
        raise ValueError(
            f"A function of a measurement outcome must use constants alone, received {value!r}, "
            "which is being differentiated or compiled. Pass it as the gain of hlcog.feedforward."
        )
    return value


def _binary(function: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    """The method of `Outcome` for a binary operator; if `reflected`, with its operands swapped."""

    def method(self: "Outcome", other: Any) -> "Outcome":
        return combined(function, *((other, self) if reflected else (self, other)))

    return method


def _unary(function: Callable[[Any], Any]) -> Any:
    return lambda self: combined(function, self)


def _as_number(x: Any) -> Any:
    """Truth values as 0 and 1. NumPy would add them by OR, and refuses to subtract them."""
    return x * 1 if getattr(x, "dtype", None) == np.bool_ else x


def combined(function: Callable[..., Any], *operands: Any) -> "Outcome":
    """`function` of some outcomes and constants, as an outcome."""
    outcomes = [x for x in operands if isinstance(require_constant(x), MeasurementValue)]
    # The caller may fill an array with other numbers before the circuit runs.
    operands = tuple(x.copy() if isinstance(x, np.ndarray) else x for x in operands)
    measurements = {m.meas_uid: m for outcome in outcomes for m in outcome.measurements}

    def evaluate(*results: Any) -> Any:
        result_of = dict(zip(measurements, results, strict=True))

        def value_of(operand: Any) -> Any:
            if not isinstance(operand, MeasurementValue):
                return operand
            return operand.processing_fn(*(result_of[m.meas_uid] for m in operand.measurements))

        arguments = [value_of(operand) for operand in operands]
        if function is np.invert:  # It would turn the number 1 into −2, and not into 0.
            return function(*arguments)
        return function(*map(_as_number, arguments))

    return Outcome(list(measurements.values()), evaluate)


class Outcome(MeasurementValue):
    """A real, complex or vector outcome. Operators, indexing and NumPy's functions all apply.

    PennyLane's own class is for bits: it casts `2 * m` to an integer.
    """

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, True)
    __and__ = __rand__ = _binary(np.logical_and)
    __or__ = __ror__ = _binary(np.logical_or)
    __xor__ = __rxor__ = _binary(np.logical_xor)
    __floordiv__, __rfloordiv__ = _binary(operator.floordiv), _binary(operator.floordiv, True)
    __mod__, __rmod__ = _binary(operator.mod), _binary(operator.mod, True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, True)
    __getitem__ = _binary(operator.getitem)
    __eq__, __ne__ = _binary(operator.eq), _binary(operator.ne)
    __lt__, __le__ = _binary(operator.lt), _binary(operator.le)
    __gt__, __ge__ = _binary(operator.gt), _binary(operator.ge)
    __neg__, __abs__, __invert__ = _unary(operator.neg), _unary(abs), _unary(np.logical_not)
    conjugate = conj = _unary(np.conj)
    real, imag = property(_unary(np.real)), property(_unary(np.imag))
    __iter__ = None

    def round(self, decimals: int = 0, out: None = None) -> "Outcome":
        return combined(np.round, self, decimals)

    __round__ = round

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function in (np.angle, np.clip, np.where):
            return combined(partial(function, **options), *args)
        return function.__wrapped__(*args, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return combined(ufunc, *inputs) if method == "__call__" and not options else NotImplemented

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> "Outcome":
        mapped = [measurement.map_wires(wire_map) for measurement in self.measurements]
        return Outcome(mapped, self.processing_fn if self.has_processing else None)

    def __repr__(self) -> str:
        return f"Outcome(wires={self.wires.tolist()})"

    __str__ = __repr__
