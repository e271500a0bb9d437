"""Each result as a function of expectation values, which are what shift rules apply to."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane import measurements as stock
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess

from .. import measurements as own
from ..execution.boundary import (
    ComplexPart,
    Declared,
    ImaginaryExpectation,
    RealExpectation,
    WeightMP,
    unwrapped,
)
from ..ops.gates import Displacement
from ..ops.outcomes.outcome import combined

Values = Sequence[Any]
_LINEAR = stock.ExpectationMP, stock.ProbabilityMP, own.FockProbsMP, own.WignerMP, own.FidelityMP


class Linearised(NamedTuple):
    """`chain(values, slopes)` is the derivative of a result, from those of its `parts`."""

    parts: Sequence[MeasurementProcess]
    chain: Callable[[Values, Values], Any]
    needs_values: bool = True


def itself(mp: MeasurementProcess) -> Linearised:
    return Linearised([mp], lambda _, slopes: slopes[0], False)


def require_differentiable(mp: MeasurementProcess, method: str) -> None:
    inner = unwrapped(mp)
    if isinstance(inner, stock.SampleMP | stock.CountsMP | stock.StateMP | stock.ClassicalShadowMP):
        remedy = 'diff_method="backprop"' if isinstance(inner, stock.StateMP) else "qml.expval"
        raise DeviceError(
            f'The derivative of {mp} is not supported on hlcog.hybrid with diff_method="{method}": '
            f"a result must be a real statistic. Use {remedy}."
        )


def _both_parts(observable: qml.operation.Operator) -> list[MeasurementProcess]:
    return [RealExpectation(observable), ImaginaryExpectation(observable)]


def _variance(mp: MeasurementProcess) -> Linearised | None:
    if isinstance(mp, Declared):
        values = mp.inner.mv, combined(lambda value: abs(value) ** 2, mp.inner.mv)
        mean, square = (stock.ExpectationMP(value) for value in values)
        parts = [
            Declared(each, mp.axes, float, i)
            for each, i in ((mean, False), (mean, True), (square, False))
        ]
        return Linearised(parts, lambda v, d: d[2] - 2 * (v[0] * d[0] + v[1] * d[1]))
    if mp.obs is None:
        return None
    mean, square = _both_parts(mp.obs), qml.prod(mp.obs, mp.obs)
    if not isinstance(mp, ComplexPart):
        parts = [mean[0], RealExpectation(square)]
        return Linearised(parts, lambda v, d: d[1] - 2 * v[0] * d[0])
    if mp.imaginary:
        parts = [*mean, ImaginaryExpectation(square)]
        return Linearised(parts, lambda v, d: d[2] - 2 * (v[0] * d[1] + v[1] * d[0]))
    parts = [*mean, RealExpectation(square)]
    return Linearised(parts, lambda v, d: d[2] - 2 * (v[0] * d[0] - v[1] * d[1]))


def _effective_squeezing(mp: own.EffectiveSqueezingMP) -> Linearised:
    def decibel_slope(v: Values, d: Values) -> Any:
        size = v[0] * v[0] + v[1] * v[1]
        return -20 / np.log(10) * (v[0] * d[0] + v[1] * d[1]) / (size * qml.math.log(size))

    stabilisers = (Displacement(mp.options["amplitude"], phi, mp.wires) for phi in (np.pi / 2, 0.0))
    return Linearised(
        [part for stabiliser in stabilisers for part in _both_parts(stabiliser)],
        lambda v, d: qml.math.stack([decibel_slope(v[:2], d[:2]), decibel_slope(v[2:], d[2:])]),
    )


def linearised(mp: MeasurementProcess) -> Linearised | None:
    """None for a result, such as a purity, that is no function of a few expectation values."""
    inner = unwrapped(mp)
    if isinstance(inner, (*_LINEAR, WeightMP)):
        return itself(mp)
    if isinstance(inner, stock.VarianceMP):
        return _variance(mp)
    if isinstance(inner, own.EffectiveSqueezingMP):
        return _effective_squeezing(inner)
    if isinstance(inner, own.PostselectionProbabilityMP):
        # The weight comes last among every result's values and slopes.
        return Linearised([], lambda _, slopes: slopes[-1], False)
    return None
