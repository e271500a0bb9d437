"""Translate qubit gates, channels and preparations into instructions.

A gate is a matrix of shape (batch, 2ⁿ, 2ⁿ) and its *support*: a Boolean matrix that says which
entries can be other than zero. The engine reads from the support whether a gate is diagonal or a
permutation. If a parameter is *traced*, which is to say differentiated or compiled, the support
must hold for all its values: RX(0) is diagonal, but its derivative is not.

The commonest gates, `BUILT_IN`, have formulas here. Any other is asked for its matrix.
"""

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
# The supports of a gate on one qubit.
_FULL = np.ones((2, 2), bool)
_DIAGONAL = np.eye(2, dtype=bool)
_MINUS_I_PAULI = {letter: -1j * matrix for letter, matrix in PAULI.items()}


def _rotation(letter: str) -> Callable[[Array], Array]:
    """Return the rule θ → exp(−iθP/2) = cos(θ/2) − i sin(θ/2) P, for this Pauli letter P."""

    def rule(angle: Array) -> Array:
        half = 0.5 * angle
        return xp.cos(half) * identity(2) + xp.sin(half) * _MINUS_I_PAULI[letter]

    return rule


_rx, _ry, _rz = map(_rotation, "XYZ")


def _phase_shift(angle: Array) -> Array:
    """Return diag(1, e^{iθ})."""
    return xp.exp(0.5j * angle) * _rz(angle)


def _rot(phi: Array, theta: Array, omega: Array) -> Array:
    """Return RZ(ω) RY(θ) RZ(φ)."""
    return _rz(omega) @ _ry(theta) @ _rz(phi)


def _global_phase(angle: Array) -> Array:
    """Return e^{−iθ}, a matrix on no qubits."""
    return xp.exp(-1j * angle)


# The rule and the support of each gate with parameters. PennyLane's own matrices cost more than a
# small circuit's whole simulation.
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
# PennyLane adds this under each square root in a Kraus operator.
_PENNYLANE_OFFSET = 1e-14
# Entries up to this size are set to zero. Derived: just above √`_PENNYLANE_OFFSET`. With a smaller
# value impossible outcomes become possible, and with a larger one weak noise is lost.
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
    """Return whether a class comes from one of PennyLane's modules for qutrits."""
    return any(
        "qutrit" in base.__module__ and "pennylane." in base.__module__ for base in kind.__mro__
    )


def refuse_qutrits(op: Operator) -> None:
    """Refuse an operator that acts on a qutrit, or has a part that does."""
    if is_qutrit(type(op)):
        raise DeviceError(
            f"{op.name} on wires {op.wires.tolist()} is not supported on hlcog.hybrid: a wire must "
            "be a qubit or a mode, and this acts on a qutrit. Use default.qutrit."
        )
    for part in parts_of(op):
        refuse_qutrits(part)


@cache
def _constant(kind: type[Operator]) -> tuple[Recipe, np.ndarray]:
    """Return the matrix and the support of a gate without parameters."""
    matrix = np.asarray(kind(wires=range(kind.num_wires)).matrix(), complex)
    return Recipe.of(matrix[None]), matrix != 0


def qubit_gate(op: Operator, context: Context) -> QubitGate:
    """Return the instruction of a unitary on qubits."""
    kind: type = type(op)
    wires = op.wires.labels
    if kind in _RULES:
        rule, support = _RULES[kind]
        angles = [checked(op.name, _ANGLE, given) for given in op.data]
        angles = [
            with_batch_axis(op.name, "the angle", angle, 0, context) if angle.shape else angle
            for angle in angles
        ]
        # A global phase acts on no qubit, whichever wires it names.
        return QubitGate(wires if len(support) > 1 else (), Recipe(rule, angles), support)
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
    """Return the operation at parameters where no entry vanishes by accident.

    They are small enough to be valid as probabilities too.
    """
    return rebound(op, list(np.random.default_rng(0).uniform(0.1, 0.3, len(op.data))))


def _in_double_precision(op: Operator) -> Operator:
    """Check the parameters, and give the operation the engine's copies of any that need it."""
    data = []
    for given in op.data:
        is_integer_array = "int" in str(getattr(given, "dtype", "")) and np.shape(given)
        is_sparse = hasattr(given, "tocoo")
        if is_integer_array or is_sparse or isinstance(given, str):
            data.append(given)
            continue
        value = checked(op.name, _ANY, given)
        data.append(given if isinstance(given, float | int) else xp.export(value, None))
    changed = any(new is not old for new, old in zip(data, op.data, strict=True))
    return rebound(op, data) if changed else op


def matrix_of(op: Operator, context: Context) -> Array:
    """Return the matrix of any qubit operator, of shape (batch, 2ⁿ, 2ⁿ)."""
    refuse_qutrits(op)
    if isinstance(op, qml.ops.Exp):
        return _exponential_matrix(op, context)
    op = _in_double_precision(op)
    if any(map(isbox, op.data)):
        op = with_complex_angles(op, _CAST_TO_COMPLEX)
    matrix = op.matrix() if op.has_matrix else op.sparse_matrix().toarray()
    return with_batch_axis(op.name, "the matrix", xp.adopt(matrix) + 0j, 2, context)


def _exponential_matrix(op: qml.ops.Exp, context: Context) -> Array:
    """Return exp(cG). PennyLane's own matrix loses the derivatives of G under autograd."""
    factor = checked(op.name, _ANY, op.coeff)
    factor = with_batch_axis(op.name, "the coefficient", factor, 0, context)
    generator = matrix_of(op.base, context)
    rate = xp.largest(xp.absolute(xp.detach(generator)))
    factor = context.duration(rate, factor)[:, None, None]
    if is_long(rate * xp.absolute(xp.detach(factor))[:, 0, 0]):
        factor = xp.extended(factor)
        generator = _extended_matrix(op.base, op.wires, context)
    with unlocked():
        return exponential(factor * generator)


def _extended_matrix(op: Operator, wires: qml.wires.Wires, context: Context) -> Array:
    """Return an operator's matrix on these wires, with its sums and products in extended precision.

    A sum in double precision would lose a slow term beside a fast one.
    """
    if isinstance(op, qml.ops.Sum):
        return reduce(add, (_extended_matrix(part, wires, context) for part in op.operands))
    if isinstance(op, qml.ops.SProd):
        scalar = xp.extended(checked(op.name, _ANY, op.scalar).reshape(-1, 1, 1))
        return scalar * _extended_matrix(op.base, wires, context)
    if isinstance(op, qml.ops.Prod):
        return reduce(matmul, (_extended_matrix(part, wires, context) for part in op.operands))
    # Expanding a matrix of the numbers 1, 2, … shows where each entry goes, with 0 for no entry.
    # The entries are then gathered, which keeps their derivatives in every library.
    matrix = matrix_of(op, context)
    size = matrix.shape[-1]
    entry_numbers = np.arange(1.0, 1 + size * size).reshape(size, size)
    sources = qml.math.expand_matrix(entry_numbers, op.wires, wires).astype(np.intp)
    zero_and_entries = xp.concatenate([np.zeros((1, 1)), matrix.reshape(-1, size * size)], 1)
    return xp.extended(xp.take(zero_and_entries, sources.ravel(), 1).reshape(-1, *sources.shape))


def qubit_channel(op: Channel, context: Context) -> QubitChannel:
    """Return the instruction of ρ → Σ_k K_k ρ K_k†, with the support of each Kraus matrix K_k."""
    op = _in_double_precision(op)
    if isinstance(op, _DAMPING):
        require_smooth(op.name, _GAMMA, xp.adopt(op.data[0]))
    if isinstance(op, qml.GeneralizedAmplitudeDamping) and is_traced(op.data[0]):
        # Its √γ alone lacks PennyLane's offset, and so has a NaN for a derivative at γ = 0.
        gamma, probability = op.data
        op = rebound(op, [gamma + _PENNYLANE_OFFSET * (1 - gamma), probability])
    kraus = [xp.adopt(matrix) + 0j for matrix in op.kraus_matrices()]
    kraus = [with_batch_axis(op.name, "each Kraus matrix", matrix, 2, context) for matrix in kraus]
    if xp.traced(*kraus):
        if isinstance(op, _FIXED_PATTERN):
            generic = _at_generic_values(op).kraus_matrices()
            supports = [np.asarray(matrix) != 0 for matrix in generic]
        else:
            supports = [np.ones(kraus[0].shape[1:], bool)] * len(kraus)
        return QubitChannel(op.wires.labels, kraus, supports)
    if not isinstance(op, qml.QubitChannel):  # The user's own matrices have no offset to remove.
        kraus = [np.where(np.abs(matrix) > _KRAUS_FLOOR, matrix, 0) for matrix in kraus]
    kraus = [matrix for matrix in kraus if matrix.any()]
    return QubitChannel(op.wires.labels, kraus, [matrix.any(axis=0) for matrix in kraus])


def qubit_preparation(op: Operator, qubits: Labels, context: Context) -> Attach:
    """Return the instruction of `StatePrep` or `QubitDensityMatrix`, on qubits that hold |0>."""
    given = op.data[0]
    tolerance = tolerance_for(given)
    dense = given.toarray()[0] if hasattr(given, "tocoo") else given
    value = checked(op.name, _ANY, dense) + 0j
    if isinstance(op, qml.QubitDensityMatrix):
        size = 1 << len(qubits)
        matrix = with_batch_axis(op.name, "the state", value, 2, context)
        require_shape(op.name, "the state", matrix, (size, size), f"{len(qubits)} qubits")
        require_density_matrix(op.name, matrix, tolerance)
        return Attach(qubit_density(qubits, matrix, context.limits), qubits)
    vector = with_batch_axis(op.name, "the state", value, 1, context)
    require_unit_norm(op.name, vector, tolerance)
    state = State(Gaussians.constant(), Register.dense(qubits, vector, context.limits))
    return Attach(state, qubits)
