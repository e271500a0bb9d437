"""Decompose operations until each is one that the translator knows."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache

import numpy as np
import pennylane as qml
from pennylane.allocation import Allocate, Deallocate
from pennylane.exceptions import DeviceError, PowUndefinedError
from pennylane.operation import Channel, Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Exp, MidMeasure, Pow, Prod
from pennylane.pulse import ParametrizedEvolution

from ..lcog import xp
from ..lcog.runtime.labels import some_of
from ..ops.base import ModeOperation, ModeOperator
from ..ops.evolutions import Schrodinger
from ..ops.foreign.pennylane_cv import as_own
from ..ops.nongaussian_gates import SNAP
from ..ops.plumbing.composite import holds
from ..ops.plumbing.rebinding import rebindable
from .qubit_gates import BUILT_IN, UNUSED_HELPER, is_qutrit, refuse_qutrits

# Larger qubit operations are decomposed if they can be.
MATRIX_WIRES = 4
_DENSE_WIRES = 6  # the most on which a power or an exponential is taken of a dense matrix

Keep = Callable[[Operator], bool]
_NATIVE = (ModeOperation, MidMeasure, Channel, qml.Snapshot, qml.QubitDensityMatrix, qml.Projector)
# An allocated wire has a label of its own, and so starts in |0> like any other.
_NO_EFFECT = (qml.Identity, qml.Barrier, qml.WireCut, Allocate, Deallocate)
_IDLE = frozenset(_NO_EFFECT)


def _always(op: Operator) -> bool:
    return True


@cache
def _is_native(kind: type) -> bool:
    if issubclass(kind, SNAP):
        return False
    return kind in BUILT_IN or (issubclass(kind, _NATIVE + _NO_EFFECT) and not is_qutrit(kind))


def has_no_effect(op: Operator) -> bool:
    return not _IDLE.isdisjoint(type(op).__mro__)  # isinstance is slow for abstract classes


def primitives(operations: Iterable[Operator], keep: Keep = _always) -> Iterator[Operator]:
    """The operations in time order, decomposed. Call it while no circuit is being recorded.

    A qubit operation that has a matrix is decomposed all the same if `keep` rejects it.
    """
    for op in operations:
        kind: type = type(op)
        if _is_native(kind):
            yield op
        elif (parts := _parts(op, keep)) is None:
            yield rebindable(op)
        else:
            yield from primitives(parts, keep)


def _parts(op: Operator, keep: Keep) -> list[Operator] | None:
    if (own := as_own(op)) is not op:
        return [own]
    if isinstance(op, ParametrizedEvolution):
        return [Schrodinger.replacing(op)]
    refuse_qutrits(op)
    if isinstance(op, SNAP):
        return None if keep(op) else op.by_level()
    if isinstance(op, qml.StatePrep) and keep(op):
        return None
    if isinstance(op, Conditional):
        return _wrapped(op, keep, lambda part: Conditional(op.meas_val, part))
    if isinstance(op, Adjoint):
        parts = _wrapped(op, keep, qml.adjoint)
        return None if parts is None else parts[::-1]
    if is_small_matrix(op) and keep(op):
        return None
    if isinstance(op, Controlled):
        return _wrapped(op, keep, lambda part: qml.ctrl(part, op.control_wires, op.control_values))
    if isinstance(op, Prod):
        return list(op.operands[::-1])
    if isinstance(op, Pow):
        return _power(op)
    if is_sparse_evolution(op):
        return None
    if isinstance(op, qml.QubitUnitary):
        return None
    if op.has_decomposition:
        return list(op.decomposition())
    if op.has_matrix:
        return None
    raise unsupported(op)


def is_sparse_evolution(op: Operator) -> bool:
    """Whether an exponential is applied through its generator, and never as a matrix."""
    return isinstance(op, Exp) and (len(op.wires) > _DENSE_WIRES or not op.has_matrix)


def may_train(*values: object) -> bool:
    return any(type(x) is not float and qml.math.requires_grad(x) for x in values)


def is_small_matrix(op: Operator) -> bool:
    # A fractional power of a matrix has no derivative; default.qubit decomposes it too.
    composite = isinstance(op, Prod) or (
        isinstance(op, Pow) and (whole_number(op.z) is not None or may_train(op.z, *op.data))
    )
    # autograd cannot go cleanly through PennyLane's matrices of these.
    composite |= isinstance(op, Controlled) and holds(op.base, qml.GlobalPhase, Exp, Pow, Prod)
    composite |= holds(op, ParametrizedEvolution)
    return not composite and len(op.wires) <= MATRIX_WIRES and bool(op.has_matrix)


def _wrapped(
    op: Operator, keep: Keep, wrap: Callable[[Operator], Operator]
) -> list[Operator] | None:
    """Push a modifier inside its base's decomposition."""
    parts = list(primitives([op.base], lambda part: keep(part) and not _is_preparation(part)))
    if len(parts) == 1 and parts[0] is op.base:
        return None
    return [wrap(part) for part in parts]


def _is_preparation(op: Operator) -> bool:
    return isinstance(op, qml.StatePrep)


def whole_number(z: object) -> int | None:
    exponent = xp.adopt(z)
    if xp.traced(exponent) or exponent.ndim or np.iscomplexobj(exponent) or exponent % 1:
        return None
    return int(exponent)


def _repeated(op: Operator, times: int) -> list[Operator]:
    return [op if times > 0 else qml.adjoint(op)] * abs(times)


def _principal_power(op: Pow) -> list[Operator] | None:
    """As on default.qubit. Scaling an angle, or inverting afterwards, can take another branch."""
    base, inversions = op.base, 0
    while isinstance(base, Adjoint):
        base, inversions = base.base, inversions + 1
    if len(op.wires) <= _DENSE_WIRES or not isinstance(base, Controlled):
        return None
    target = qml.adjoint(base.base) if inversions % 2 else base.base
    return [qml.ctrl(qml.pow(target, op.z), base.control_wires, base.control_values)]


def _power(op: Pow) -> list[Operator] | None:
    base, z = as_own(op.base), op.z
    repeats = whole_number(z)
    if repeats is not None and (abs(repeats) <= 2 or not isinstance(base, ModeOperation | Exp)):
        return _repeated(base, repeats)
    if repeats is None and op.has_matrix and not may_train(z, *op.data):
        return _principal_power(op)
    if isinstance(base, Adjoint):
        return [qml.pow(base.base, -z)]
    if isinstance(base, Pow):
        return [qml.pow(base.base, base.z * z)]
    if isinstance(base, Controlled):
        return [qml.ctrl(qml.pow(base.base, z), base.control_wires, base.control_values)]
    try:
        result = base.pow(z if repeats is None else repeats)
    except PowUndefinedError:
        if repeats is not None:
            return _repeated(base, repeats)
        raise DeviceError(
            f"The power {z} of {base.name} is not supported on hlcog.hybrid: it must be a whole "
            "number for this operation. Scale its parameters, or use qml.evolve of its generator."
        ) from None
    return list(result) if isinstance(result, list) else [result]


def unsupported(op: Operator) -> DeviceError:
    if isinstance(op, ModeOperator | qml.ops.Sum | qml.ops.SProd):
        return DeviceError(
            f"{op} is not supported as an operation on hlcog.hybrid: it is an observable. Measure "
            "it, as in qml.expval(...), or apply qml.evolve of it. " + UNUSED_HELPER
        )
    return DeviceError(
        f"{op.name} on wires {some_of(op.wires.labels)} is not supported on hlcog.hybrid. An "
        "operation must have a matrix on qubits, or be one of the package's, or decompose into "
        "those. Write it as qml.evolve of its generator, or as hlcog.FockUnitary."
    )
