"""Each result as a function of expectation values, which are what shift rules apply to.

A shift rule is exact only for a quantity that is linear in the density operator. So a result such
as a variance is replaced by linear "parts". Those are shifted, and the chain rule puts their
derivatives, here called slopes, together. Every part is real, so a complex mean makes two.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane import measurements as stock
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess

from ..execution.boundary import (
    ComplexPart,
    Declared,
    ImaginaryExpectation,
    RealExpectation,
    WeightMP,
    unwrapped,
)
from ..measurements import (
    EffectiveSqueezingMP,
    FidelityMP,
    FockProbsMP,
    PostselectionProbabilityMP,
    WignerMP,
)
from ..ops.gates import Displacement
from ..ops.outcomes.outcome import combined

Values = Sequence[Any]
# A fidelity is linear only for a pure target, which `shift` checks.
_LINEAR = stock.ExpectationMP, stock.ProbabilityMP, FockProbsMP, WignerMP, FidelityMP, WeightMP


class Linearised(NamedTuple):
    """A result's linear parts, and how to get its derivative from theirs.

    Attributes:
        parts: The measurements to make on each shifted tape.
        chain_rule: `chain_rule(values, slopes)` is the result's derivative. It gets one value and
            one slope for each part, and then the slope of the post-selections' probability.
        needs_values: Whether the rule reads the values, which takes one more, unshifted, tape.
    """

    parts: Sequence[MeasurementProcess]
    chain_rule: Callable[[Values, Values], Any]
    needs_values: bool = True


def as_its_own_part(mp: MeasurementProcess) -> Linearised:
    """Shift a result as it is."""
    return Linearised([mp], lambda _, slopes: slopes[0], needs_values=False)


def require_differentiable(mp: MeasurementProcess, method: str) -> None:
    """Refuse to differentiate samples, counts, shadows and states."""
    inner = unwrapped(mp)
    if isinstance(inner, stock.SampleMP | stock.CountsMP | stock.StateMP | stock.ClassicalShadowMP):
        remedy = 'diff_method="backprop"' if isinstance(inner, stock.StateMP) else "qml.expval"
        raise DeviceError(
            f'The derivative of {mp} is not supported on hlcog.hybrid with diff_method="{method}": '
            f"a result must be a real statistic. Use {remedy}."
        )


def _both_parts(observable: qml.operation.Operator) -> list[MeasurementProcess]:
    """Return the measurements of the real and the imaginary part of a mean."""
    return [RealExpectation(observable), ImaginaryExpectation(observable)]


def _hermitian_variance_slope(values: Values, slopes: Values) -> Any:
    """Differentiate <O²> − m², from the parts m and <O²>."""
    return slopes[1] - 2 * values[0] * slopes[0]


def _outcome_variance_slope(values: Values, slopes: Values) -> Any:
    """Differentiate <|z|²> − |m|², from the parts Re m, Im m and <|z|²>."""
    return slopes[2] - 2 * (values[0] * slopes[0] + values[1] * slopes[1])


def _real_variance_slope(values: Values, slopes: Values) -> Any:
    """Differentiate Re(<O²> − m²), from the parts Re m, Im m and Re <O²>."""
    return slopes[2] - 2 * (values[0] * slopes[0] - values[1] * slopes[1])


def _imaginary_variance_slope(values: Values, slopes: Values) -> Any:
    """Differentiate Im(<O²> − m²), from the parts Re m, Im m and Im <O²>."""
    return slopes[2] - 2 * (values[0] * slopes[1] + values[1] * slopes[0])


def _variance(mp: MeasurementProcess) -> Linearised | None:
    """Split the variance of an outcome or an observable into its first and second moments."""
    if isinstance(mp, Declared):  # This is the variance of a mid-circuit outcome z.
        squared_outcome = combined(lambda value: abs(value) ** 2, mp.inner.mv)
        mean = stock.ExpectationMP(mp.inner.mv)
        second_moment = stock.ExpectationMP(squared_outcome)
        parts = [
            Declared(mean, mp.axes, float, imaginary=False),
            Declared(mean, mp.axes, float, imaginary=True),
            Declared(second_moment, mp.axes, float, imaginary=False),
        ]
        return Linearised(parts, _outcome_variance_slope)
    if mp.obs is None:
        return None
    mean_parts = _both_parts(mp.obs)
    square = qml.prod(mp.obs, mp.obs)
    if not isinstance(mp, ComplexPart):
        return Linearised([mean_parts[0], RealExpectation(square)], _hermitian_variance_slope)
    if mp.imaginary:
        return Linearised([*mean_parts, ImaginaryExpectation(square)], _imaginary_variance_slope)
    return Linearised([*mean_parts, RealExpectation(square)], _real_variance_slope)


def _decibel_slope(values: Values, slopes: Values) -> Any:
    """Differentiate −10 log₁₀(−k log |m|²), for any constant k, from the parts Re m and Im m."""
    squared_size = values[0] * values[0] + values[1] * values[1]
    half_its_slope = values[0] * slopes[0] + values[1] * slopes[1]
    return -20 / np.log(10) * half_its_slope / (squared_size * qml.math.log(squared_size))


def _effective_squeezing(mp: EffectiveSqueezingMP) -> Linearised:
    """Split effective squeezing into the complex means of its two displacements."""
    parts = []
    for phi in (np.pi / 2, 0.0):
        parts += _both_parts(Displacement(mp.options["amplitude"], phi, mp.wires))

    def chain_rule(values: Values, slopes: Values) -> Any:
        first = _decibel_slope(values[:2], slopes[:2])
        second = _decibel_slope(values[2:], slopes[2:])
        return qml.math.stack([first, second])

    return Linearised(parts, chain_rule)


def linearised(mp: MeasurementProcess) -> Linearised | None:
    """Split a result into linear parts. None if it is no function of a few means, as a purity."""
    inner = unwrapped(mp)
    if isinstance(inner, _LINEAR):
        return as_its_own_part(mp)
    if isinstance(inner, stock.VarianceMP):
        return _variance(mp)
    if isinstance(inner, EffectiveSqueezingMP):
        return _effective_squeezing(inner)
    if isinstance(inner, PostselectionProbabilityMP):
        # It needs no part of its own, since every chain rule gets this slope last.
        return Linearised([], lambda _, slopes: slopes[-1], needs_values=False)
    return None
