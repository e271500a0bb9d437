"""`diff_method="parameter-shift"`. PennyLane's own transform is silently wrong for modes."""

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
from .linear import Linearised, itself, linearised, require_differentiable
from .rules import Rules
from .stencils import Stencil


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
    """Shifted tapes, and the function that turns their results into PennyLane's Jacobian.

    `orders` counts the derivatives wanted, and `warned` has the gates that a warning has named
    already. `h` overrides the step of the finite differences. `broadcast`, a hint to PennyLane's
    transform, changes nothing.
    """
    if others:
        raise DeviceError(
            f"The gradient_kwargs {sorted(others)} are not supported on hlcog.hybrid: its "
            "parameter-shift takes h, the step of finite differences, alone. Leave them out."
        )
    with unrecorded():
        shifts = _Shifts(tape, settings, h)
    if fresh := sorted(shifts.differenced - warned):
        warned.update(fresh)
        warnings.warn(
            f"No exact shift rule exists for {', '.join(fresh)} in this circuit, so hlcog.hybrid "
            'takes finite differences. Without shots, diff_method="backprop" is exact and faster.',
            FiniteDifferenceWarning,
            stacklevel=2,
        )
    return shifts.tapes, shifts.jacobian


parameter_shift = qml.transform(
    _parameter_shift, expand_transform=for_boundary, final_transform=True
)


class _Shifts:
    def __init__(self, tape: QuantumScript, settings: Settings, step: float | None) -> None:
        self.tape, self.tolerance = tape, max(1e-6, 1e3 * settings.limits.tol)
        for mp in tape.measurements if tape.trainable_params else ():
            require_differentiable(mp, "parameter-shift")
        plain = detached(tape)
        circuit = Circuit(plain, settings)
        self.is_linear = None not in map(linearised, plain.measurements) and all(
            is_pure(fidelity_target(mp, circuit), mp.wires.labels)
            for mp in plain.measurements
            if isinstance(mp, FidelityMP)
        )
        already = isinstance(tape.measurements[-1], WeightMP)
        self.weighted = self.is_linear and not already
        self.results = self._linearised(tape)
        rules = Rules(circuit, self._measurements(plain) if self.is_linear else None, step)
        self.stencils = [rules.stencil(index) for index in tape.trainable_params]
        self.names = [tape.par_info[index]["op"].name for index in tape.trainable_params]
        pairs = zip(self.names, self.stencils, strict=True)
        self.differenced = {name for name, stencil in pairs if stencil.check is not None}

        self.divides = self.weighted and circuit.postselections is not None
        self.centred = self.divides or any(result.needs_values for result in self.results)
        self.tapes = [self._measured(tape)] if self.centred else []
        for index, value, stencil in zip(
            tape.trainable_params, tape.get_parameters(), self.stencils, strict=True
        ):
            scales = np.ones(len(stencil.shifts)) if stencil.scales is None else stencil.scales
            value = _in_double_precision(value)
            for scale, shift in zip(scales.tolist(), stencil.shifts.tolist(), strict=True):
                self.tapes.append(
                    self._measured(tape.bind_new_parameters([scale * value + shift], [index]))
                )

    def _linearised(self, tape: QuantumScript) -> list[Linearised]:
        return [(self.is_linear and linearised(mp)) or itself(mp) for mp in tape.measurements]

    def _measurements(self, tape: QuantumScript) -> list[Any]:
        parts = [part for result in self._linearised(tape) for part in result.parts]
        return [*parts, WeightMP()] if self.weighted else parts

    def _measured(self, tape: QuantumScript) -> QuantumScript:
        shifted = PrimitiveTape(tape.operations, self._measurements(tape), tape.shots)
        values = shifted.get_parameters(trainable_only=False)
        shifted.trainable_params = sorted(qml.math.get_trainable_indices(values))
        return shifted

    def jacobian(self, results: Sequence[Any]) -> Any:
        shots = self.tape.shots
        if not shots.has_partitioned_shots:
            return self._jacobian(results)
        return tuple(self._jacobian([r[i] for r in results]) for i in range(shots.num_copies))

    def _jacobian(self, results: Sequence[Any]) -> Any:
        width = sum(len(result.parts) for result in self.results) + self.weighted
        rows = ([r[i] for i in range(width)] if width > 1 else [r] for r in results)
        centre = next(rows) if self.centred else None
        columns = [
            self._column(name, stencil, list(islice(rows, len(stencil.weights))), centre)
            for name, stencil in zip(self.names, self.stencils, strict=True)
        ]
        empty = [np.zeros(0)] * len(self.results)
        entries = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True)) or empty
        return entries[0] if len(entries) == 1 else tuple(entries)

    def _column(self, name: str, stencil: Stencil, rows: list[Any], centre: Any) -> list[Any]:
        """Every result's derivative by one parameter."""
        if not rows:
            wires = len(self.tape.wires)
            return [np.zeros(mp.shape(None, wires)) for mp in self.tape.measurements]
        slopes = [_combined(stencil.weights, values) for values in zip(*rows, strict=True)]
        weight = centre[-1] if self.divides else 1.0
        if not self.tape.shots or self.divides:
            self._check(name, stencil, rows, weight)
        values = centre
        if self.divides:
            values = [value / weight for value in centre]
            pairs = zip(slopes[:-1], values, strict=False)
            slopes = [
                *((slope - value * slopes[-1]) / weight for slope, value in pairs),
                slopes[-1],
            ]
        column, start = [], 0
        for result in self.results:
            own = slice(start, start := start + len(result.parts))
            derivative = result.chain(values and values[own], [*slopes[own], slopes[-1]])
            column.append(np.asarray(derivative) if np.isscalar(derivative) else derivative)
        return column

    def _check(self, name: str, stencil: Stencil, rows: list[Any], weight: Any) -> None:
        def inspect(weight: np.ndarray, *flat: np.ndarray) -> None:
            if not weight > 0:
                raise PostselectionError(
                    "A shift rule divides by the post-selections' probability, which came out as "
                    '0. Take more shots, or use diff_method="backprop" without them.'
                )
            if self.tape.shots:
                return
            worst = 0.0
            for part in range(len(rows[0])):
                values = np.array(flat[part :: len(rows[0])]).reshape(len(rows), -1) / weight
                error = EPSILON * np.abs(stencil.weights) @ np.abs(values)
                error += 0 if stencil.check is None else np.abs(stencil.check @ values)
                size = np.maximum(np.abs(stencil.weights @ values), np.abs(values).min(0))
                worst = max(worst, (error / np.maximum(size, 1)).max())
            if not worst <= self.tolerance:
                warnings.warn(
                    f"The shifted derivative by a parameter of {name} may be off by {worst:.0e}. "
                    'Use diff_method="backprop", or set the step with gradient_kwargs={"h": ...}.',
                    PrecisionWarning,
                    stacklevel=2,
                )

        xp.check(inspect, *(xp.adopt(value) for row in [[weight], *rows] for value in row))


def _in_double_precision(value: Any) -> Any:
    return xp.export(xp.adopt(value), None)


def _combined(weights: np.ndarray, values: Sequence[Any]) -> Any:
    terms = [value * weight for weight, value in zip(weights.tolist(), values, strict=True)]
    return sum(terms[1:], terms[0])
