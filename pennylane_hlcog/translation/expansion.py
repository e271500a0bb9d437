"""Decompose operations until each is *primitive*: one that the translator knows.

The primitives are the package's own operations, mid-circuit measurements, qubit channels and
preparations, matrices on a few qubits, exponentials, and adjoints, controls and conditions of one
primitive. Everything else is decomposed by PennyLane's rules, with the same choice of branch for a
fractional power as `default.qubit` makes.
"""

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
from ..lcog.runtime.labels import abbreviated_labels
from ..ops.base import ModeOperation, ModeOperator
from ..ops.evolutions import Schrodinger
from ..ops.foreign.pennylane_cv import as_own
from ..ops.nongaussian_gates import SNAP
from ..ops.plumbing.composite import holds
from ..ops.plumbing.rebinding import rebindable
from .qubit_gates import BUILT_IN, UNUSED_HELPER, is_qutrit, refuse_qutrits

#: Qubit operations on more wires are decomposed if they can be. Set by hand; it affects only time.
MATRIX_WIRES = 4
# The most wires on which a power or an exponential is taken of a dense matrix. Set by hand; it
# affects time and memory.
_DENSE_WIRES = 6

#: Says whether an operation that could be primitive should be kept whole.
Keep = Callable[[Operator], bool]
_NATIVE = (ModeOperation, MidMeasure, Channel, qml.Snapshot, qml.QubitDensityMatrix, qml.Projector)
# An allocated wire has a label of its own, and so starts in |0> like any other.
_NO_EFFECT = (qml.Identity, qml.Barrier, qml.WireCut, Allocate, Deallocate)
_NO_EFFECT_SET = frozenset(_NO_EFFECT)


def _always(op: Operator) -> bool:
    """Keep every operation that can be kept."""
    return True


@cache
def _is_native(kind: type) -> bool:
    """Return whether every operation of this class is primitive, whatever `keep` says."""
    if issubclass(kind, SNAP):  # A shift rule needs it one level at a time.
        return False
    return kind in BUILT_IN or (issubclass(kind, _NATIVE + _NO_EFFECT) and not is_qutrit(kind))


def has_no_effect(op: Operator) -> bool:
    """Return whether it leaves the state alone. `isinstance` is slow for abstract classes."""
    return not _NO_EFFECT_SET.isdisjoint(type(op).__mro__)


def primitives(operations: Iterable[Operator], keep: Keep = _always) -> Iterator[Operator]:
    """Yield the operations in time order, decomposed. Call it while no circuit is being recorded.

    A qubit operation that has a matrix is decomposed all the same if `keep` rejects it.
    """
    for op in operations:
        kind: type = type(op)
        if _is_native(kind):
            yield op
            continue
        parts = _parts(op, keep)
        if parts is None:
            yield rebindable(op)
        else:
            yield from primitives(parts, keep)


def _parts(op: Operator, keep: Keep) -> list[Operator] | None:
    """Return one step of an operation's decomposition, in time order; None if it is primitive."""
    equivalent = as_own(op)  # This is the package's version of another library's gate on modes.
    if equivalent is not op:
        return [equivalent]
    if isinstance(op, ParametrizedEvolution):
        return [Schrodinger.replacing(op)]
    refuse_qutrits(op)
    if isinstance(op, SNAP):
        return None if keep(op) else op.by_level()
    if isinstance(op, qml.StatePrep) and keep(op):
        return None
    if isinstance(op, Conditional):
        return _modified_parts(op, keep, lambda part: Conditional(op.meas_val, part))
    if isinstance(op, Adjoint):
        parts = _modified_parts(op, keep, qml.adjoint)
        return None if parts is None else parts[::-1]
    if is_small_matrix(op) and keep(op):
        return None
    return _parts_without_matrix(op, keep)


def _parts_without_matrix(op: Operator, keep: Keep) -> list[Operator] | None:
    """Continue `_parts`, for an operation whose matrix is to be used only as a last resort."""
    if isinstance(op, Controlled):
        return _modified_parts(
            op, keep, lambda part: qml.ctrl(part, op.control_wires, op.control_values)
        )
    if isinstance(op, Prod):
        return list(op.operands[::-1])
    if isinstance(op, Pow):
        return _power(op)
    if is_sparse_evolution(op) or isinstance(op, qml.QubitUnitary):
        return None
    if op.has_decomposition:
        return list(op.decomposition())
    if op.has_matrix:
        return None
    raise unsupported(op)


def is_sparse_evolution(op: Operator) -> bool:
    """Return whether it is an exponential that is applied through its generator, not a matrix."""
    return isinstance(op, Exp) and (len(op.wires) > _DENSE_WIRES or not op.has_matrix)


def may_train(*values: object) -> bool:
    """Return whether PennyLane counts any of the values as trainable."""
    return any(type(value) is not float and qml.math.requires_grad(value) for value in values)


def is_small_matrix(op: Operator) -> bool:
    """Return whether an operation is best applied as its own matrix on qubits."""
    if isinstance(op, Prod):
        return False
    # A whole power is repeated. A fractional power of a matrix has no derivative, so default.qubit
    # decomposes a trainable one too.
    if isinstance(op, Pow) and (whole_number(op.z) is not None or may_train(op.z, *op.data)):
        return False
    # autograd cannot go cleanly through PennyLane's matrices of these.
    if isinstance(op, Controlled) and holds(op.base, qml.GlobalPhase, Exp, Pow, Prod):
        return False
    if holds(op, ParametrizedEvolution):
        return False
    return len(op.wires) <= MATRIX_WIRES and bool(op.has_matrix)


def _modified_parts(
    op: Operator, keep: Keep, modify: Callable[[Operator], Operator]
) -> list[Operator] | None:
    """Apply an adjoint, control or condition to each part of its base; None if it has none."""

    def keep_inside(part: Operator) -> bool:
        # A preparation can be inverted or controlled only as a sequence of gates.
        return keep(part) and not isinstance(part, qml.StatePrep)

    parts = list(primitives([op.base], keep_inside))
    if len(parts) == 1 and parts[0] is op.base:
        return None
    return [modify(part) for part in parts]


def whole_number(z: object) -> int | None:
    """Return an exponent as an int, or None unless it is one constant, whole number."""
    exponent = xp.adopt(z)
    if xp.traced(exponent) or exponent.ndim or np.iscomplexobj(exponent) or exponent % 1:
        return None
    return int(exponent)


def _repeated(op: Operator, times: int) -> list[Operator]:
    """Return a whole power as repeats of an operation, or of its inverse."""
    return [op if times > 0 else qml.adjoint(op)] * abs(times)


def _principal_power(op: Pow) -> list[Operator] | None:
    """Decompose the principal power of a matrix, or return None to take it of the whole matrix.

    That is the power that default.qubit takes. Scaling an angle, or inverting afterwards, can give
    another branch. Only the controls of a large gate are taken outside, as C(U)^z = C(U^z).
    """
    base = op.base
    is_inverted = False
    while isinstance(base, Adjoint):
        base = base.base
        is_inverted = not is_inverted
    if len(op.wires) <= _DENSE_WIRES or not isinstance(base, Controlled):
        return None
    target = qml.adjoint(base.base) if is_inverted else base.base
    return [qml.ctrl(qml.pow(target, op.z), base.control_wires, base.control_values)]


def _power(op: Pow) -> list[Operator] | None:
    """Return one step of the decomposition of base^z; None to use its matrix."""
    base = as_own(op.base)
    z = op.z
    repeats = whole_number(z)
    # A gate on modes or an exponential can often scale its parameter, which is quicker than more
    # than two repeats.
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
    """Return the error for an operation that cannot be made primitive."""
    if isinstance(op, ModeOperator | qml.ops.Sum | qml.ops.SProd):
        return DeviceError(
            f"{op} is not supported as an operation on hlcog.hybrid: it is an observable. Measure "
            "it, as in qml.expval(...), or apply qml.evolve of it. " + UNUSED_HELPER
        )
    return DeviceError(
        f"{op.name} on wires {abbreviated_labels(op.wires.labels)} is not supported on "
        "hlcog.hybrid. An operation must have a matrix on qubits, or be one of the package's, or "
        "decompose into those. Write it as qml.evolve of its generator, or as hlcog.FockUnitary."
    )
