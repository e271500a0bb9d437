"""Measurements that survive PennyLane's boundary with autograd, JAX and torch.

Outside backpropagation, that boundary takes only real results whose shapes and types it can ask for
beforehand. So `normalise.py` replaces a complex result by its two parts, and wraps in `Declared` a
measurement for which PennyLane would expect the wrong form. This has nothing to do with the
truncation boundary.
"""

from collections.abc import Hashable
from typing import Any, ClassVar

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP

from ..lcog import xp
from ..measurements import PostselectionProbabilityMP


class ComplexPart:
    """One part of a complex result. PennyLane rebuilds a measurement from its class and `obs`."""

    imaginary: ClassVar[bool] = False


class RealExpectation(ComplexPart, ExpectationMP):
    """Re <O>."""


class ImaginaryExpectation(ComplexPart, ExpectationMP):
    """Im <O>."""

    imaginary = True


class RealVariance(ComplexPart, VarianceMP):
    """Re(<O²> − <O>²)."""


class ImaginaryVariance(ComplexPart, VarianceMP):
    """Im(<O²> − <O>²)."""

    imaginary = True


class Declared(MeasurementProcess):
    """A measurement with no parameters, whose result PennyLane would expect in the wrong form.

    Args:
        inner: The measurement to make.
        axes: The shape of its result, or of one shot's if it returns samples.
        dtype: The type of its result.
        imaginary: Which part of a complex result to keep; None for the result as it is.
    """

    def __init__(
        self,
        inner: MeasurementProcess,
        axes: tuple[int, ...],
        dtype: Any = float,
        imaginary: bool | None = None,
    ) -> None:
        self.inner = inner
        self.axes = axes
        self.dtype = dtype
        self.imaginary = imaginary
        self._shortname = inner._shortname
        super().__init__(wires=inner.wires or None)

    def __repr__(self) -> str:
        return repr(self.inner)

    def _flatten(self) -> tuple[Any, Hashable]:
        return (self.inner,), (self.axes, self.dtype, self.imaginary)

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> "Declared":
        return cls(*data, *metadata)

    @property
    def numeric_type(self) -> Any:
        return self.dtype

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[Any, ...]:
        per_shot = isinstance(self.inner, qml.measurements.SampleMP)
        return (shots, *self.axes) if per_shot else self.axes


class WeightMP(PostselectionProbabilityMP):
    """The post-selections' probability. Every other result of its tape is multiplied by it.

    Those products are linear in the state, as a shift rule needs, and are zero, not an error,
    where a shift makes the post-selection impossible.
    """

    _shortname = "weight"


def unwrapped(mp: MeasurementProcess) -> MeasurementProcess:
    """Return the measurement that is really to be made."""
    return mp.inner if isinstance(mp, Declared) else mp


def part_of(result: Any, mp: MeasurementProcess) -> Any:
    """Return the part of a result that a measurement asks for: real, imaginary, or all of it."""
    imaginary = getattr(mp, "imaginary", None)
    if imaginary is None:
        return result
    return xp.imag(result + 0j) if imaginary else xp.real(result)
