"""Bring a tape to the form that every gradient method but backpropagation works on."""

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
from ..translation.strays import steps_of
from ..translation.translator import Translator
from . import boundary, broadcasting
from .boundary import Declared
from .circuit import Circuit, Settings
from .tapes import PrimitiveTape, detached, expanded

Postprocessing = Callable[[Sequence[Any]], Any]


def frequencies(op: Operator) -> Sequence[tuple[float, ...]] | None:
    """The frequencies in each parameter of a qubit gate, if PennyLane knows them."""
    if isinstance(op, Adjoint | Conditional):
        return frequencies(op.base)
    if isinstance(op, qml.GlobalPhase):
        return [()]
    if not op.has_matrix or (isinstance(op, Exp) and not isinstance(op, Evolution)):
        return None
    try:
        found = qml.gradients.parameter_frequencies(op) if _DISPATCHED else op.parameter_frequencies
    except (ParameterFrequenciesUndefinedError, AttributeError, TypeError):
        # The last is PennyLane's, for a controlled gate that takes any number of wires.
        return None
    return list(found) if len(found) == len(op.data) else None


_DISPATCHED = hasattr(qml.gradients, "parameter_frequencies")


def _needs_no_decomposing(op: Operator) -> bool:
    return isinstance(op, Exp) or not may_train(*op.data) or frequencies(op) is not None


def _with_real_data(op: Operator) -> Operator:
    """Write exp(cH) as exp(−i · tH), with every real parameter among the data."""
    if isinstance(op, Conditional | Adjoint | Controlled) and hasattr(op, "base"):
        if (base := _with_real_data(op.base)) is op.base:
            return op
        if isinstance(op, Controlled):
            return qml.ctrl(base, op.control_wires, op.control_values)
        return Conditional(op.meas_val, base) if isinstance(op, Conditional) else qml.adjoint(base)
    if not isinstance(op, Exp) or isinstance(op, RealExp | FixedEvolution):
        return op
    is_plain = not may_train(op.coeff, *op.base.data) and not is_traced(op.coeff, *op.base.data)
    if is_plain and not any(map(qml.math.ndim, (op.coeff, *op.data))):
        return op
    if isinstance(op, Evolution) and op.has_matrix and not may_train(*op.base.data):
        return FixedEvolution(op.base, op.param)
    time, base = 1j * op.coeff, op.base
    while isinstance(base, SProd):
        time, base = time * base.scalar, base.base
    known = xp.value(xp.adopt(time))
    if known is not None and np.imag(known).any():
        return op
    return RealExp(SProd(qml.math.real(time), base), -1j)


def _example_outcome(mp: MeasurementProcess) -> np.ndarray:
    """A value with the shape and the type of a measurement's outcome."""

    def example(measurement: Operator) -> Any:
        if isinstance(measurement, Generaldyne):
            return np.ones(2 * len(measurement.wires))
        if isinstance(measurement, JumpCounts):
            return np.ones(measurement.hyperparameters["seen"], np.int64)
        return {Homodyne: 1.0, Heterodyne: 1 + 1j}.get(type(measurement), 1)

    values = mp.mv if isinstance(mp.mv, list) else [mp.mv]
    found = [value.processing_fn(*map(example, value.measurements)) for value in values]
    return np.array(found if isinstance(mp.mv, list) else found[0])


def _on_outcomes(mp: MeasurementProcess) -> list[MeasurementProcess]:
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
    """One measurement with a declared, real result; or two, for the parts of a complex one."""
    if isinstance(mp, boundary.ComplexPart | Declared):
        return [mp]
    if mp.mv is not None:
        return _on_outcomes(mp)
    if isinstance(mp, FockProbsMP):
        return [Declared(mp, circuit().fock_shape(mp))]
    if isinstance(mp, stock.ProbabilityMP) and not mp.wires:
        return [Declared(mp, (1 << len(circuit().split(circuit().wires)[0]),))]
    if not isinstance(mp, stock.ExpectationMP | stock.VarianceMP) or mp.obs is None:
        return [mp]
    if (observable := rebindable(mp.obs)) is not mp.obs:
        mp = type(mp)(obs=observable)
    if is_hermitian(mp.obs, translator):
        return [mp]
    if isinstance(mp, stock.VarianceMP):
        return [boundary.RealVariance(mp.obs), boundary.ImaginaryVariance(mp.obs)]
    return [boundary.RealExpectation(mp.obs), boundary.ImaginaryExpectation(mp.obs)]


def normalised(
    tape: QuantumScript, settings: Settings, *, split: bool = True, decompose: bool = True
) -> tuple[list[QuantumScript], Postprocessing]:
    """Primitive operations and real results.

    With `split`, no broadcasting is left; with `decompose`, no trainable qubit gate that lacks a
    shift rule but has a decomposition.
    """
    with unrecorded():
        if decompose and not isinstance(tape, PrimitiveTape):
            found = list(primitives(steps_of(tape), _needs_no_decomposing))
        else:
            found = expanded(tape).operations
        operations = list(map(_with_real_data, found))
        whole = PrimitiveTape(operations, tape.measurements, tape.shots)
        circuit = cache(
            lambda: Circuit(
                detached(broadcasting.representative(whole)), settings
            ).with_measured_wires()
        )
        translator = Translator(settings.hbar, settings.limits)
        parts = [real_parts(as_stock(mp), circuit, translator) for mp in tape.measurements]
        result = PrimitiveTape(operations, [mp for each in parts for mp in each], tape.shots)
        unchanged = len(result) == len(tape) and all(map(is_, result, tape))
        members = broadcasting.split(result) if split else None
    for each in members or [result]:
        indices = qml.math.get_trainable_indices(each.get_parameters(trainable_only=False))
        each.trainable_params = tape.trainable_params if unchanged else sorted(indices)

    def restored(values: Any) -> Any:
        if len(result.measurements) == len(parts):
            return values
        flat = (values[i] for i in range(len(result.measurements)))
        whole = tuple(next(flat) + 1j * next(flat) if each[1:] else next(flat) for each in parts)
        return whole[0] if len(whole) == 1 else whole

    def postprocessing(results: Sequence[Any]) -> Any:
        values = results[0] if members is None else broadcasting.joined(results)
        if tape.shots.has_partitioned_shots:
            return tuple(restored(values[i]) for i in range(tape.shots.num_copies))
        return restored(values)

    return members or [result], postprocessing
