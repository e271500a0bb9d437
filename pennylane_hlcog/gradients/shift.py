"""`diff_method="parameter-shift"`. PennyLane's own transform is silently wrong for modes.

Each trainable parameter gets a stencil, f′(θ) = Σ weight · f(θ + shift), which is exact where
`rules` finds that it can be, and a finite difference otherwise. Each point is one tape.

Exact rules need results that are linear in the state. So `linear` splits each result into linear
parts. A post-selection makes even a mean nonlinear, as the ratio m = u/P of an unnormalised mean u
and a probability P. The tapes therefore end with a `WeightMP`, which makes them return u and P, and

    m′ = (u′ − m P′) / P.

If some result has no linear parts, all the results are differenced as they are.
"""

import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript

from ..execution.boundary import WeightMP
from ..execution.circuit import Circuit, Settings
from ..execution.exact_results import fidelity_target
from ..execution.normalise import Postprocessing
from ..execution.tapes import PrimitiveTape, detached
from ..lcog import xp
from ..lcog.merit.figures import is_pure
from ..lcog.runtime.error_estimates import EPSILON
from ..lcog.runtime.errors import PostselectionError, PrecisionWarning
from ..measurements import FidelityMP
from ..ops.recording import unrecorded
from .guards import for_boundary
from .linear import Linearised, as_its_own_part, linearised, require_differentiable
from .rules import ShiftRules
from .stencils import Stencil

# A derivative is warned of if its estimated relative error is above the larger of this number and
# the following multiple of `tol`. Both are set by hand, and decide only on the warning.
_WARNING_ERROR = 1e-6
_WARNING_TOLS = 1e3

# The values of all the parts on one tape, with that of the `WeightMP` last.
Row = list[Any]


class FiniteDifferenceWarning(UserWarning):
    """A parameter has no exact shift rule, so its derivative is a finite difference."""


def _parameter_shift(
    tape: QuantumScript,
    settings: Settings,
    orders: int,
    warned: set[str],
    h: float | None = None,
    broadcast: bool = False,
    **others: Any,
) -> tuple[list[QuantumScript], Postprocessing]:
    """Return shifted tapes, and the function that turns their results into PennyLane's Jacobian.

    `orders` counts the derivatives wanted. It is read only by `for_boundary`, which PennyLane calls
    first with the same arguments. `warned` has the gates that a warning has named already. `h`
    overrides the step of the finite differences. `broadcast`, a hint to PennyLane's transform,
    changes nothing.
    """
    if others:
        raise DeviceError(
            f"The gradient_kwargs {sorted(others)} are not supported on hlcog.hybrid: its "
            "parameter-shift takes h, the step of finite differences, alone. Leave them out."
        )
    with unrecorded():
        shifted = _ShiftedTapes(tape, settings, h)
    new_names = sorted(shifted.differenced_gates - warned)
    if new_names:
        warned.update(new_names)
        warnings.warn(
            f"No exact shift rule exists for {', '.join(new_names)} in this circuit, so "
            'hlcog.hybrid takes finite differences. Without shots, diff_method="backprop" is '
            "exact and faster.",
            FiniteDifferenceWarning,
            stacklevel=2,
        )
    return shifted.tapes, shifted.jacobian


parameter_shift = qml.transform(
    _parameter_shift, expand_transform=for_boundary, final_transform=True
)


def _is_linearisable(tape: QuantumScript, circuit: Circuit) -> bool:
    """Whether every result of a tape is a function of a few quantities linear in the state."""
    if None in map(linearised, tape.measurements):
        return False
    fidelities = (mp for mp in tape.measurements if isinstance(mp, FidelityMP))
    return all(is_pure(fidelity_target(mp, circuit), mp.wires.labels) for mp in fidelities)


class _ShiftedTapes:
    """The tapes that one Jacobian needs, and how to combine their results.

    Attributes:
        tapes: The unshifted tape if it is needed, and then each parameter's shifted ones.
        results: For each measurement, its linear parts and their chain rule. It holds no values.
        differenced_gates: The names of the gates that have no exact rule.
    """

    def __init__(self, tape: QuantumScript, settings: Settings, step: float | None) -> None:
        self.tape = tape
        self.tolerance = max(_WARNING_ERROR, _WARNING_TOLS * settings.limits.tol)
        if tape.trainable_params:
            for mp in tape.measurements:
                require_differentiable(mp, "parameter-shift")
        constant_tape = detached(tape)
        circuit = Circuit(constant_tape, settings)
        self.is_linear = _is_linearisable(constant_tape, circuit)
        # For a second derivative, the tape is itself a shifted one and has its weight already.
        self.adds_weight = self.is_linear and not isinstance(tape.measurements[-1], WeightMP)
        self.divides_by_weight = self.adds_weight and circuit.postselections is not None
        self.results = self._linearised_results(tape)

        measurements = self._parts(constant_tape) if self.is_linear else None
        rules = ShiftRules(circuit, measurements, step)
        self.stencils = [rules.stencil(index) for index in tape.trainable_params]
        self.gate_names = [tape.par_info[index]["op"].name for index in tape.trainable_params]
        self.differenced_gates = {
            name
            for name, stencil in zip(self.gate_names, self.stencils, strict=True)
            if stencil.error_weights is not None
        }

        needs_values = any(result.needs_values for result in self.results)
        self.has_unshifted_tape = self.divides_by_weight or needs_values
        self.tapes = [self._measuring_parts(tape)] if self.has_unshifted_tape else []
        trained = zip(tape.trainable_params, tape.get_parameters(), self.stencils, strict=True)
        for index, value, stencil in trained:
            self.tapes += self._shifted(index, value, stencil)

    def _linearised_results(self, tape: QuantumScript) -> list[Linearised]:
        """Split each result of a tape into its parts, if all of them can be split."""
        if not self.is_linear:
            return [as_its_own_part(mp) for mp in tape.measurements]
        return [linearised(mp) or as_its_own_part(mp) for mp in tape.measurements]

    def _parts(self, tape: QuantumScript) -> list[Any]:
        """List the measurements to make in place of a tape's. They may have shifted parameters."""
        parts = [part for result in self._linearised_results(tape) for part in result.parts]
        return [*parts, WeightMP()] if self.adds_weight else parts

    def _measuring_parts(self, tape: QuantumScript) -> QuantumScript:
        """Return a tape that measures the parts, and that can itself be differentiated."""
        new_tape = PrimitiveTape(tape.operations, self._parts(tape), tape.shots)
        values = new_tape.get_parameters(trainable_only=False)
        new_tape.trainable_params = sorted(qml.math.get_trainable_indices(values))
        return new_tape

    def _shifted(self, index: int, value: Any, stencil: Stencil) -> list[QuantumScript]:
        """Return a tape for each point of one parameter's stencil."""
        scales = np.ones(len(stencil.shifts)) if stencil.scales is None else stencil.scales
        value = _in_double_precision(value)
        return [
            self._measuring_parts(self.tape.bind_new_parameters([scale * value + shift], [index]))
            for scale, shift in zip(scales.tolist(), stencil.shifts.tolist(), strict=True)
        ]

    def jacobian(self, results: Sequence[Any]) -> Any:
        """Combine the tapes' results into the Jacobian, or one for each entry of a shot vector."""
        shots = self.tape.shots
        if not shots.has_partitioned_shots:
            return self._one_jacobian(results)
        return tuple(
            self._one_jacobian([result[copy] for result in results])
            for copy in range(shots.num_copies)
        )

    def _one_jacobian(self, results: Sequence[Any]) -> Any:
        """Nest the derivatives by measurement, then by parameter, with no level for one alone."""
        part_count = sum(len(result.parts) for result in self.results)
        if self.adds_weight:
            part_count += 1

        def as_row(result: Any) -> Row:
            return [result[i] for i in range(part_count)] if part_count > 1 else [result]

        rows = map(as_row, results)
        unshifted = next(rows) if self.has_unshifted_tape else None
        columns = []
        for name, stencil in zip(self.gate_names, self.stencils, strict=True):
            shifted = list(islice(rows, len(stencil.weights)))
            columns.append(self._column(name, stencil, shifted, unshifted))

        by_measurement: list[Any]
        if not columns:
            by_measurement = [np.zeros(0)] * len(self.results)
        elif len(columns) == 1:
            by_measurement = columns[0]
        else:
            by_measurement = list(zip(*columns, strict=True))
        return by_measurement[0] if len(by_measurement) == 1 else tuple(by_measurement)

    def _column(self, name: str, stencil: Stencil, rows: list[Row], unshifted: Any) -> list[Any]:
        """Return every result's derivative by one parameter, from the rows at its stencil."""
        if not rows:
            wire_count = len(self.tape.wires)
            return [np.zeros(mp.shape(None, wire_count)) for mp in self.tape.measurements]
        slopes = [_weighted_sum(stencil.weights, part) for part in zip(*rows, strict=True)]
        # This is P′. If the results are not linear there is no weight, and no rule reads it.
        weight_slope = slopes[-1]
        probability = unshifted[-1] if self.divides_by_weight else 1.0
        if not self.tape.shots or self.divides_by_weight:
            self._check(name, stencil, rows, probability)
        values = unshifted
        if self.divides_by_weight:
            values = [value / probability for value in unshifted]
            slopes = [
                (slope - value * weight_slope) / probability
                for slope, value in zip(slopes[:-1], values[:-1], strict=True)
            ]

        column = []
        start = 0
        for result in self.results:
            parts = slice(start, start + len(result.parts))
            derivative = result.chain_rule(values and values[parts], [*slopes[parts], weight_slope])
            column.append(np.asarray(derivative) if np.isscalar(derivative) else derivative)
            start = parts.stop
        return column

    def _check(self, name: str, stencil: Stencil, rows: list[Row], probability: Any) -> None:
        """Refuse to divide by a probability of zero and, with no shots, warn of a large error."""
        part_count = len(rows[0])

        def inspect(probability: np.ndarray, *flat_rows: np.ndarray) -> None:
            if not probability > 0:
                raise PostselectionError(
                    "A shift rule divides by the post-selections' probability, which came out as "
                    '0. Take more shots, or use diff_method="backprop" without them.'
                )
            if self.tape.shots:
                return
            largest_error = 0.0
            for part in range(part_count):
                values = np.array(flat_rows[part::part_count]).reshape(len(rows), -1) / probability
                largest_error = max(largest_error, _relative_error(stencil, values))
            if not largest_error <= self.tolerance:
                warnings.warn(
                    f"The shifted derivative by a parameter of {name} may be off by "
                    f'{largest_error:.0e}. Use diff_method="backprop", or set the step with '
                    'gradient_kwargs={"h": ...}.',
                    PrecisionWarning,
                    stacklevel=2,
                )

        all_values = [xp.adopt(value) for row in rows for value in row]
        xp.check(inspect, xp.adopt(probability), *all_values)


def _relative_error(stencil: Stencil, values: np.ndarray) -> float:
    """Estimate the rounding and truncation error of a stencil on values (points, entries).

    It is relative to the derivative, the smallest value or 1, whichever is largest.
    """
    error = EPSILON * np.abs(stencil.weights) @ np.abs(values)
    if stencil.error_weights is not None:
        error += np.abs(stencil.error_weights @ values)
    size = np.maximum(np.abs(stencil.weights @ values), np.abs(values).min(0))
    return float((error / np.maximum(size, 1)).max())


def _in_double_precision(value: Any) -> Any:
    """Convert a parameter, since a shift in single precision would lose digits."""
    return xp.export(xp.adopt(value), None)


def _weighted_sum(weights: np.ndarray, values: Sequence[Any]) -> Any:
    """Return Σ weight · value, for values from any array library."""
    terms = [value * weight for weight, value in zip(weights.tolist(), values, strict=True)]
    return sum(terms[1:], terms[0])
