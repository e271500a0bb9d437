"""Measurements that survive PennyLane's boundary with autograd, JAX and torch.

Outside backpropagation, that boundary takes only real results whose shapes are declared.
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
    pass


class ImaginaryExpectation(ComplexPart, ExpectationMP):
    imaginary = True


class RealVariance(ComplexPart, VarianceMP):
    pass


class ImaginaryVariance(ComplexPart, VarianceMP):
    imaginary = True


class Declared(MeasurementProcess):
    """A measurement with no parameters, whose result PennyLane would expect in the wrong form."""

    def __init__(
        self,
        inner: MeasurementProcess,
        axes: tuple[int, ...],
        dtype: Any = float,
        imaginary: bool | None = None,
    ) -> None:
        self.inner, self.axes, self.dtype, self.imaginary = inner, axes, dtype, imaginary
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
    return mp.inner if isinstance(mp, Declared) else mp


def part_of(result: Any, mp: MeasurementProcess) -> Any:
    imaginary = getattr(mp, "imaginary", None)
    if imaginary is None:
        return result
    return xp.imag(result + 0j) if imaginary else xp.real(result)
