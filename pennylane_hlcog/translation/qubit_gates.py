"""Qubit gates, channels and preparations, as instructions."""

from collections.abc import Callable
from functools import cache, reduce
from operator import add, matmul

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.exceptions import DeviceError
from pennylane.operation import Channel, Operator

from ..lcog import xp
from ..lcog.gaussian.linalg import exponential, identity, is_long
from ..lcog.gaussian.maps import Recipe
from ..lcog.gaussian.operators import PAULI
from ..lcog.gaussian.table import Gaussians
from ..lcog.instructions.gates.qubits import QubitChannel, QubitGate
from ..lcog.instructions.preparations import qubit_density
from ..lcog.instructions.wires import Attach
from ..lcog.runtime.labels import Labels
from ..lcog.state.model import State
from ..lcog.state.register import Register
from ..lcog.xp import Array
from ..ops.base import Context, with_batch_axis
from ..ops.parameters import (
    Parameter,
    checked,
    is_traced,
    require_density_matrix,
    require_shape,
    require_smooth,
    require_unit_norm,
    require_unitary,
    tolerance_for,
)
from ..ops.plumbing.composite import parts_of
from ..ops.plumbing.rebinding import rebound, with_complex_angles
from ..ops.recording import unlocked

_ANGLE = Parameter("the angle")
_ANY = Parameter("each parameter", is_complex=True, ndim=1)
_FULL, _DIAGONAL = np.ones((2, 2), bool), np.eye(2, dtype=bool)
_MINUS_I = {letter: -1j * matrix for letter, matrix in PAULI.items()}


def _rotation(letter: str) -> Callable[[Array], Array]:
    def rule(angle: Array) -> Array:
        half = 0.5 * angle
        return xp.cos(half) * identity(2) + xp.sin(half) * _MINUS_I[letter]

    return rule


_rx, _ry, _rz = map(_rotation, "XYZ")


def _phase_shift(angle: Array) -> Array:
    return xp.exp(0.5j * angle) * _rz(angle)


def _rot(phi: Array, theta: Array, omega: Array) -> Array:
    return _rz(omega) @ _ry(theta) @ _rz(phi)


def _global_phase(angle: Array) -> Array:
    return xp.exp(-1j * angle)


# PennyLane's own matrices cost more than a small circuit's whole simulation.
_RULES: dict[type, tuple[Callable[..., Array], np.ndarray]] = {
    qml.RX: (_rx, _FULL),
    qml.RY: (_ry, _FULL),
    qml.RZ: (_rz, _DIAGONAL),
    qml.PhaseShift: (_phase_shift, _DIAGONAL),
    qml.Rot: (_rot, _FULL),
    qml.GlobalPhase: (_global_phase, np.ones((1, 1), bool)),
}
_CONSTANT = (
    qml.X,
    qml.Y,
    qml.Z,
    qml.H,
    qml.S,
    qml.T,
    qml.SX,
    qml.CNOT,
    qml.CZ,
    qml.SWAP,
    qml.Toffoli,
)
BUILT_IN = frozenset([*_RULES, *_CONSTANT])

# Channels whose Kraus operators have the same zeros for all parameters.
_FIXED_PATTERN = (
    qml.AmplitudeDamping,
    qml.BitFlip,
    qml.DepolarizingChannel,
    qml.GeneralizedAmplitudeDamping,
    qml.PauliError,
    qml.PhaseDamping,
    qml.PhaseFlip,
    qml.ResetError,
)
# PennyLane adds 1e-14 under each square root, which would make impossible outcomes possible.
_KRAUS_FLOOR = 1.001e-7
_DAMPING = qml.AmplitudeDamping, qml.GeneralizedAmplitudeDamping, qml.PhaseDamping
# Their matrices cast the angle in a way that makes autograd warn when it casts the gradient back.
_CAST_TO_COMPLEX = qml.DoubleExcitationMinus, qml.DoubleExcitationPlus, qml.FermionicSWAP, qml.U3
UNUSED_HELPER = (
    "An operator that is made inside a QNode and never used counts as a gate there. If it is such "
    "a helper, remove it, or make it outside the QNode."
)
_GAMMA = Parameter("gamma", singular=(1,))


def is_qutrit(kind: type) -> bool:
    return any(
        "qutrit" in base.__module__ and "pennylane." in base.__module__ for base in kind.__mro__
    )


def refuse_qutrits(op: Operator) -> None:
    if is_qutrit(type(op)):
        raise DeviceError(
            f"{op.name} on wires {op.wires.tolist()} is not supported on hlcog.hybrid: a wire must "
            "be a qubit or a mode, and this acts on a qutrit. Use default.qutrit."
        )
    for part in parts_of(op):
        refuse_qutrits(part)


@cache
def _constant(kind: type[Operator]) -> tuple[Recipe, np.ndarray]:
    matrix = np.asarray(kind(wires=range(kind.num_wires)).matrix(), complex)
    return Recipe.of(matrix[None]), matrix != 0


def qubit_gate(op: Operator, context: Context) -> QubitGate:
    kind: type = type(op)
    wires = op.wires.labels
    if kind in _RULES:
        rule, support = _RULES[kind]
        values = [checked(op.name, _ANGLE, given) for given in op.data]
        values = [
            with_batch_axis(op.name, "the angle", value, 0, context) if value.shape else value
            for value in values
        ]
        return QubitGate(wires if len(support) > 1 else (), Recipe(rule, values), support)
    if kind in _CONSTANT:
        return QubitGate(wires, *_constant(kind))

    context.limits.require_entries(4 ** len(wires))
    matrix = matrix_of(op, context)
    tolerance = max(map(tolerance_for, (1.0, *op.data)))
    if isinstance(op, qml.ops.Sum | qml.ops.SProd | qml.Hermitian):
        require_unitary(op.name, matrix, tolerance, UNUSED_HELPER)
    else:
        require_unitary(op.name, matrix, tolerance)
    if not xp.traced(matrix):
        support = matrix.any(axis=0)
    elif all(not np.shape(value) for value in op.data) and not isinstance(op, qml.ops.Exp):
        support = np.asarray(_at_generic_values(op).matrix()) != 0
    else:
        support = np.ones(matrix.shape[1:], bool)
    return QubitGate(wires, Recipe.of(matrix), support)


def _at_generic_values(op: Operator) -> Operator:
    """The operation where no entry vanishes by accident."""
    return rebound(op, list(np.random.default_rng(0).uniform(0.1, 0.3, len(op.data))))


def _in_double_precision(op: Operator) -> Operator:
    """Check the parameters, and give the operation the engine's copies of any that need it."""
    data = []
    for given in op.data:
        whole = "int" in str(getattr(given, "dtype", "")) and np.shape(given)
        keep = whole or hasattr(given, "tocoo") or isinstance(given, str)
        value = given if keep else checked(op.name, _ANY, given)
        data.append(given if keep or isinstance(given, float | int) else xp.export(value, None))
    changed = any(new is not old for new, old in zip(data, op.data, strict=True))
    return rebound(op, data) if changed else op


def matrix_of(op: Operator, context: Context) -> Array:
    """The matrix of any qubit operator, with a batch axis."""
    refuse_qutrits(op)
    if isinstance(op, qml.ops.Exp):
        # PennyLane's loses the derivatives of the generator under autograd.
        factor = checked(op.name, _ANY, op.coeff)
        factor = with_batch_axis(op.name, "the coefficient", factor, 0, context)
        generator = matrix_of(op.base, context)
        rate = xp.largest(xp.absolute(xp.detach(generator)))
        factor = context.duration(rate, factor)[:, None, None]
        if is_long(rate * xp.absolute(xp.detach(factor))[:, 0, 0]):
            factor, generator = xp.extended(factor), _extended_matrix(op.base, op.wires, context)
        with unlocked():
            return exponential(factor * generator)
    op = _in_double_precision(op)
    if any(map(isbox, op.data)):
        op = with_complex_angles(op, _CAST_TO_COMPLEX)
    matrix = op.matrix() if op.has_matrix else op.sparse_matrix().toarray()
    return with_batch_axis(op.name, "the matrix", xp.adopt(matrix) + 0j, 2, context)


def _extended_matrix(op: Operator, wires: qml.wires.Wires, context: Context) -> Array:
    """A sum in double precision would lose a slow term beside a fast one."""
    if isinstance(op, qml.ops.Sum):
        return reduce(add, (_extended_matrix(part, wires, context) for part in op.operands))
    if isinstance(op, qml.ops.SProd):
        scalar = xp.extended(checked(op.name, _ANY, op.scalar).reshape(-1, 1, 1))
        return scalar * _extended_matrix(op.base, wires, context)
    if isinstance(op, qml.ops.Prod):
        return reduce(matmul, (_extended_matrix(part, wires, context) for part in op.operands))
    own = matrix_of(op, context)
    size = own.shape[-1]
    numbers = np.arange(1.0, 1 + size * size).reshape(size, size)
    place = qml.math.expand_matrix(numbers, op.wires, wires).astype(np.intp)
    padded = xp.concatenate([np.zeros((1, 1)), own.reshape(-1, size * size)], 1)
    return xp.extended(xp.take(padded, place.ravel(), 1).reshape(-1, *place.shape))


def qubit_channel(op: Channel, context: Context) -> QubitChannel:
    op = _in_double_precision(op)
    if isinstance(op, _DAMPING):
        require_smooth(op.name, _GAMMA, xp.adopt(op.data[0]))
    if isinstance(op, qml.GeneralizedAmplitudeDamping) and is_traced(op.data[0]):
        # Its square root alone lacks PennyLane's 1e-14, and has a NaN for a derivative at 0.
        op = rebound(op, [op.data[0] + 1e-14 * (1 - op.data[0]), op.data[1]])
    kraus = [xp.adopt(matrix) + 0j for matrix in op.kraus_matrices()]
    kraus = [with_batch_axis(op.name, "each Kraus matrix", matrix, 2, context) for matrix in kraus]
    if xp.traced(*kraus):
        supports = [np.ones(kraus[0].shape[1:], bool)] * len(kraus)
        if isinstance(op, _FIXED_PATTERN):
            supports = [np.asarray(k) != 0 for k in _at_generic_values(op).kraus_matrices()]
        return QubitChannel(op.wires.labels, kraus, supports)
    if not isinstance(op, qml.QubitChannel):
        kraus = [np.where(np.abs(matrix) > _KRAUS_FLOOR, matrix, 0) for matrix in kraus]
    kraus = [matrix for matrix in kraus if matrix.any()]
    return QubitChannel(op.wires.labels, kraus, [matrix.any(axis=0) for matrix in kraus])


def qubit_preparation(op: Operator, qubits: Labels, context: Context) -> Attach:
    """`StatePrep` or `QubitDensityMatrix`, on labels that hold |0>."""
    given, size = op.data[0], 1 << len(qubits)
    tolerance = tolerance_for(given)
    value = checked(op.name, _ANY, given.toarray()[0] if hasattr(given, "tocoo") else given) + 0j
    if isinstance(op, qml.QubitDensityMatrix):
        matrix = with_batch_axis(op.name, "the state", value, 2, context)
        require_shape(op.name, "the state", matrix, (size, size), f"{len(qubits)} qubits")
        require_density_matrix(op.name, matrix, tolerance)
        return Attach(qubit_density(qubits, matrix, context.limits), qubits)
    vector = with_batch_axis(op.name, "the state", value, 1, context)
    require_unit_norm(op.name, vector, tolerance)
    return Attach(
        State(Gaussians.constant(), Register.dense(qubits, vector, context.limits)), qubits
    )
