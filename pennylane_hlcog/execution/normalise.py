"""Bring a tape to the form that every gradient method but backpropagation works on.

Those methods shift a tape's parameters, or hand its results across PennyLane's boundary with an
array library (see `boundary.py`). So a *normalised* tape has:

* primitive operations, with every trainable number real and among their data;
* no trainable qubit gate without a shift rule, if it can be decomposed;
* real results of declared shapes, with two measurements in place of a complex one;
* no broadcasting.

Its post-processing function puts the results back in the form that the user asked for.
"""

from collections.abc import Callable, Sequence
from functools import cache
from operator import is_
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import measurements as stock
from pennylane.exceptions import ParameterFrequenciesUndefinedError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Evolution, Exp, SProd
from pennylane.tape import QuantumScript

from ..lcog import xp
from ..measurements import FockProbsMP
from ..ops.foreign.hybridlane import as_stock
from ..ops.outcomes.detection import Generaldyne, Heterodyne, Homodyne, ModeMeasure
from ..ops.outcomes.jumps import JumpCounts
from ..ops.parameters import is_traced
from ..ops.plumbing.rebinding import FixedEvolution, RealExp, rebindable
from ..ops.recording import unrecorded
from ..translation.expansion import may_train, primitives
from ..translation.observables import is_hermitian
from ..translation.strays import without_strays
from ..translation.translator import Translator
from . import boundary, broadcasting
from .boundary import Declared
from .circuit import Circuit, Settings
from .tapes import PrimitiveTape, detached, expanded

Postprocessing = Callable[[Sequence[Any]], Any]

# Newer versions of PennyLane have a function for what was an attribute of each operation.
_HAS_FREQUENCY_FUNCTION = hasattr(qml.gradients, "parameter_frequencies")


def frequencies(op: Operator) -> Sequence[tuple[float, ...]] | None:
    """Return the frequencies in each parameter of a qubit gate, if PennyLane knows them."""
    if isinstance(op, Adjoint | Conditional):
        return frequencies(op.base)
    if isinstance(op, qml.GlobalPhase):
        return [()]
    if not op.has_matrix or (isinstance(op, Exp) and not isinstance(op, Evolution)):
        return None
    try:
        if _HAS_FREQUENCY_FUNCTION:
            spectra = qml.gradients.parameter_frequencies(op)
        else:
            spectra = op.parameter_frequencies
    except (ParameterFrequenciesUndefinedError, AttributeError, TypeError):
        # The last is PennyLane's, for a controlled gate that takes any number of wires.
        return None
    return list(spectra) if len(spectra) == len(op.data) else None


def _needs_no_decomposing(op: Operator) -> bool:
    """Return whether a gate is constant, has a shift rule, or would decompose only inexactly."""
    return isinstance(op, Exp) or not may_train(*op.data) or frequencies(op) is not None


def _with_real_data(op: Operator) -> Operator:
    """Rewrite an exponential, even inside modifiers, so that its trainable data are real."""
    if isinstance(op, Conditional | Adjoint | Controlled) and hasattr(op, "base"):
        base = _with_real_data(op.base)
        if base is op.base:
            return op
        if isinstance(op, Controlled):
            return qml.ctrl(base, op.control_wires, op.control_values)
        return Conditional(op.meas_val, base) if isinstance(op, Conditional) else qml.adjoint(base)
    if isinstance(op, Exp) and not isinstance(op, RealExp | FixedEvolution):
        return _real_exponential(op)
    return op


def _real_exponential(op: Exp) -> Operator:
    """Write exp(cH) as exp(−i · tH), with the real t = ic and the numbers of H among the data."""
    numbers = (op.coeff, *op.base.data)
    is_constant = not may_train(*numbers) and not is_traced(*numbers)
    if is_constant and not any(map(qml.math.ndim, (op.coeff, *op.data))):
        return op
    if isinstance(op, Evolution) and op.has_matrix and not may_train(*op.base.data):
        return FixedEvolution(op.base, op.param)
    time = 1j * op.coeff
    generator = op.base
    while isinstance(generator, SProd):  # One of these scalars may hold the i.
        time = time * generator.scalar
        generator = generator.base
    time_value = xp.value(xp.adopt(time))
    if time_value is not None and np.imag(time_value).any():
        return op
    return RealExp(SProd(qml.math.real(time), generator), -1j)


def _example_outcome(mp: MeasurementProcess) -> np.ndarray:
    """Return a value with the shape and the type of a measurement's function of outcomes."""

    def example(measurement: Operator) -> Any:
        if isinstance(measurement, Generaldyne):
            return np.ones(2 * len(measurement.wires))
        if isinstance(measurement, JumpCounts):
            return np.ones(measurement.hyperparameters["seen"], np.int64)
        return {Homodyne: 1.0, Heterodyne: 1 + 1j}.get(type(measurement), 1)

    values = mp.mv if isinstance(mp.mv, list) else [mp.mv]
    examples = [value.processing_fn(*map(example, value.measurements)) for value in values]
    return np.array(examples if isinstance(mp.mv, list) else examples[0])


def _on_outcomes(mp: MeasurementProcess) -> list[MeasurementProcess]:
    """Return `real_parts` for mid-circuit outcomes, which PennyLane would take for bits."""
    example = _example_outcome(mp)
    if isinstance(mp, stock.ProbabilityMP):
        return [Declared(mp, (1 << example.size,))]
    if isinstance(mp, stock.ExpectationMP) and example.dtype.kind == "c":
        return [Declared(mp, example.shape, float, imaginary) for imaginary in (False, True)]
    if isinstance(mp, stock.CountsMP):
        values = mp.mv if isinstance(mp.mv, list) else [mp.mv]
        on_modes = any(isinstance(m, ModeMeasure) for value in values for m in value.measurements)
        return [Declared(mp, ())] if on_modes else [mp]
    return [Declared(mp, example.shape, example.dtype if isinstance(mp, stock.SampleMP) else float)]


def real_parts(
    mp: MeasurementProcess, circuit: Callable[[], Circuit], translator: Translator
) -> list[MeasurementProcess]:
    """Return one measurement with a declared, real result; or two, for the parts of a complex one.

    `circuit` gives the translated tape. It is called only if a shape depends on the kinds of wires.
    """
    if isinstance(mp, boundary.ComplexPart | Declared):
        return [mp]
    if mp.mv is not None:
        return _on_outcomes(mp)
    if isinstance(mp, FockProbsMP):
        return [Declared(mp, circuit().fock_shape(mp))]
    if isinstance(mp, stock.ProbabilityMP) and not mp.wires:
        qubits, _ = circuit().split(circuit().wires)
        return [Declared(mp, (1 << len(qubits),))]
    if not isinstance(mp, stock.ExpectationMP | stock.VarianceMP) or mp.obs is None:
        return [mp]
    observable = rebindable(mp.obs)
    if observable is not mp.obs:
        mp = type(mp)(obs=observable)
    if is_hermitian(mp.obs, translator):
        return [mp]
    if isinstance(mp, stock.VarianceMP):
        return [boundary.RealVariance(mp.obs), boundary.ImaginaryVariance(mp.obs)]
    return [boundary.RealExpectation(mp.obs), boundary.ImaginaryExpectation(mp.obs)]


def normalised(
    tape: QuantumScript, settings: Settings, *, split: bool = True, decompose: bool = True
) -> tuple[list[QuantumScript], Postprocessing]:
    """Return tapes with primitive operations and real results, and how to restore the results.

    With `split`, no broadcasting is left; with `decompose`, no trainable qubit gate that lacks a
    shift rule but has a decomposition.
    """
    with unrecorded():
        if decompose and not isinstance(tape, PrimitiveTape):
            operations = list(primitives(without_strays(tape), _needs_no_decomposing))
        else:
            operations = expanded(tape).operations
        operations = list(map(_with_real_data, operations))
        parts = _real_measurements(
            PrimitiveTape(operations, tape.measurements, tape.shots), settings
        )
        real_tape = PrimitiveTape(operations, [mp for group in parts for mp in group], tape.shots)
        is_unchanged = len(real_tape) == len(tape) and all(map(is_, real_tape, tape))
        members = broadcasting.split(real_tape) if split else None
    tapes = members or [real_tape]
    for new_tape in tapes:
        # The user's indices of the trainable parameters hold only if nothing has been replaced.
        indices = qml.math.get_trainable_indices(new_tape.get_parameters(trainable_only=False))
        new_tape.trainable_params = tape.trainable_params if is_unchanged else sorted(indices)

    def postprocessing(results: Sequence[Any]) -> Any:
        values = results[0] if members is None else broadcasting.joined(results)
        if tape.shots.has_partitioned_shots:
            return tuple(_recombined(values[i], parts) for i in range(tape.shots.num_copies))
        return _recombined(values, parts)

    return tapes, postprocessing


def _real_measurements(tape: PrimitiveTape, settings: Settings) -> list[list[MeasurementProcess]]:
    """Return the `real_parts` of each measurement. The tape is translated at most once."""

    @cache
    def circuit() -> Circuit:
        return Circuit(detached(broadcasting.representative(tape)), settings).with_measured_wires()

    translator = Translator(settings.hbar, settings.limits)
    return [real_parts(as_stock(mp), circuit, translator) for mp in tape.measurements]


def _recombined(values: Any, parts: Sequence[Sequence[MeasurementProcess]]) -> Any:
    """Return one result for each of the user's measurements, from those of their real `parts`."""
    if all(len(group) == 1 for group in parts):
        return values
    results = []
    position = 0
    for group in parts:
        result = values[position]
        if len(group) == 2:
            result = result + 1j * values[position + 1]
        results.append(result)
        position += len(group)
    return results[0] if len(results) == 1 else tuple(results)
