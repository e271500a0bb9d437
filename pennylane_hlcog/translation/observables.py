"""Translate PennyLane's observables, and their sums, products and powers, into `TermSum`s.

An observable need not be Hermitian here: <a> is allowed, and is complex. `is_hermitian` decides
whether a result is real. A *traced* parameter is one that is being differentiated or compiled.
"""

from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator as Observable
from pennylane.ops import Adjoint, Exp, Pow, Prod, SProd, Sum

from ..lcog import xp
from ..lcog.gaussian.operators import GaussianFactor, QubitMatrix, TermSum
from ..lcog.gaussian.polynomial import Coefficient
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.instructions.gates.qubits import QubitGate
from ..lcog.runtime.sparse_matrices import canonical
from ..ops import observables
from ..ops.base import ModeOperation, with_batch_axis
from ..ops.foreign import hybridlane
from ..ops.foreign.pennylane_cv import as_own
from ..ops.levels import FockOperator
from ..ops.parameters import Parameter, checked
from ..ops.plumbing.composite import parts_of, per_datum
from ..ops.plumbing.rebinding import rebound
from .expansion import whole_number
from .ledger import Ledger
from .qubit_gates import matrix_of

_LETTERS = {qml.X: "X", qml.Y: "Y", qml.Z: "Z"}
_COEFFICIENT = Parameter("the coefficient", is_complex=True)
# The step of training after which an observable must still be Hermitian. Derived: about √ε, so
# that its square is lost in rounding. If it is wrong, a real result is returned as complex, or the
# imaginary part of a derivative is dropped.
_TRAINING_STEP = 1e-8
_HERMITIAN = (*_LETTERS, qml.I, qml.H, qml.Hermitian, qml.Projector, observables.Observable)


def coefficient(owner: str, given: Any, ledger: Ledger) -> Coefficient:
    """Return a checked scalar factor: a Python number if it is constant, or an array (batch,)."""
    value = checked(owner, _COEFFICIENT, given)
    if not value.shape and not xp.traced(value):
        return value.item()
    return with_batch_axis(owner, "the coefficient", value, 0, ledger)


def basis_projector(qubits: tuple[Any, ...], bits: Any) -> TermSum:
    """Return |bits><bits| on these qubits."""
    return TermSum.product(
        TermSum.factor(QubitMatrix((qubit,), np.diag([1 - bit, bit + 0j])[None]))
        for qubit, bit in zip(qubits, map(int, bits), strict=True)
    )


def operator_of(op: Observable, ledger: Ledger, extended: bool = False) -> TermSum:
    """Translate an observable, keeping the order of its factors.

    With `extended`, coefficients are multiplied and added in extended precision.
    """
    operator = _operator_of(op, ledger, extended)
    return operator.extended() if extended else operator


def _operator_of(op: Observable, ledger: Ledger, extended: bool) -> TermSum:
    """Translate the outermost layer of an observable, according to its kind."""
    hybridlane.require_its_units(op, ledger.hbar)
    op = as_own(op)
    if type(op) in _LETTERS:
        ledger.declare(op, op.wires.labels, ())
        return TermSum.pauli(op.wires[0], _LETTERS[type(op)])
    if isinstance(op, observables.Observable):
        ledger.declare(op, op.qubit_wires, op.mode_wires)
        return op.operator(ledger)
    if isinstance(op, qml.Identity):
        return TermSum.identity()
    if isinstance(op, Prod):
        return TermSum.product(operator_of(factor, ledger, extended) for factor in op.operands)
    if isinstance(op, Sum):
        return TermSum.sum([operator_of(summand, ledger, extended) for summand in op.operands])
    if isinstance(op, SProd):
        base = operator_of(op.base, ledger, extended)
        factor = coefficient(op.name, op.scalar, ledger)
        return base.scaled(xp.extended(factor) if extended else factor)
    if isinstance(op, Adjoint):
        return operator_of(op.base, ledger, extended).adjoint()
    if isinstance(op, Pow):
        power = whole_number(op.z)
        if power is not None and power >= 0:
            return TermSum.product([operator_of(op.base, ledger, extended)] * power)
    return _matrix_or_gate(op, ledger)


def _matrix_or_gate(op: Observable, ledger: Ledger) -> TermSum:
    """Translate an observable that is not built from others: a matrix on qubits, or a gate."""
    if isinstance(op, qml.SparseHamiltonian):
        ledger.declare(op, op.wires.labels, ())
        return TermSum.factor(QubitMatrix(op.wires.labels, canonical(op.sparse_matrix())))
    if op.has_matrix:
        ledger.declare(op, op.wires.labels, ())
        ledger.limits.require_entries(4 ** len(op.wires))
        return TermSum.factor(QubitMatrix(op.wires.labels, matrix_of(op, ledger)))
    # The instruction that acts last is the leftmost factor.
    return TermSum.product(_gate_as_operator(op, gate) for gate in reversed(ledger.translate(op)))


def _gate_as_operator(op: Observable, instruction: Instruction) -> TermSum:
    """Return a gate as Σ_c |c><c| ⊗ U_c, over the basis states c of the qubits that control it."""
    if not isinstance(instruction, QubitGate | GaussianGate):
        raise DeviceError(
            f"{op.name} is not supported as an observable on hlcog.hybrid: it is not a gate. "
            "Observables are built from qubit operators, x, p, n, projectors and Gaussian gates."
        )
    branch_controls = instruction.controls if isinstance(instruction, GaussianGate) else ()
    controls = tuple(dict.fromkeys(branch_controls + instruction.condition_qubits))
    terms = []
    for pattern in product((0, 1), repeat=len(controls)):
        factors = _factors_given(instruction, dict(zip(controls, pattern, strict=True)))
        projector = basis_projector(controls, pattern)
        terms.append(TermSum.product([projector, *map(TermSum.factor, factors)]))
    return TermSum.sum(terms)


def _factors_given(
    gate: QubitGate | GaussianGate, bit_of: dict[Any, int]
) -> list[QubitMatrix | GaussianFactor]:
    """Return the factors of U_c, from left to right, for these bits of the controls."""

    def bits(qubits: tuple[Any, ...]) -> np.ndarray:
        return np.array([[bit_of[qubit] for qubit in qubits]], np.uint8)

    if not all(condition.test(bits(condition.qubits))[0] for condition in gate.conditions):
        return []
    if isinstance(gate, QubitGate):
        factor = QubitMatrix(gate.qubits, gate.matrix.build())
        return [factor.adjoint() if gate.inverted else factor]
    branch = gate.select(bits(gate.controls))[0] if gate.select else 0
    return [GaussianFactor(step) for step in reversed(gate.branches[branch])]


def is_hermitian(op: Observable, ledger: Ledger) -> bool:
    """Return whether an observable is Hermitian, and stays so as its trained parameters vary.

    Its present value does not settle that: c·a is Hermitian at c = 0, but its derivative is not.
    """
    if _evidently_hermitian(op):
        return True
    if isinstance(as_own(op), ModeOperation):
        return False
    # A SciPy sparse matrix, which has `tocoo`, is never trained.
    values = [given if hasattr(given, "tocoo") else xp.adopt(given) for given in op.data]
    if not xp.traced(*values):
        return _equals_its_adjoint(op, ledger)

    # First try generic values. An array that appears twice gets the same value in both places.
    is_safe = per_datum(op, _data_of_hermitian_classes, False)
    stand_ins: dict[int, Any] = {}
    generic = []
    for given, value, safe in zip(op.data, values, is_safe, strict=True):
        stand_in = _stand_in(value, safe, seed=len(stand_ins))
        generic.append(stand_ins.setdefault(id(given), stand_in))
    if _equals_its_adjoint(rebound(op, generic), ledger):
        return True

    # Parameters such as c and its conjugate are different arrays, yet move together. So try the
    # values that they really take after a small step of training.
    stepped = [
        stand_in if safe else _after_training_step(value)
        for stand_in, value, safe in zip(generic, values, is_safe, strict=True)
    ]
    if any(value is None for value in stepped):
        return False
    return _equals_its_adjoint(rebound(op, stepped), ledger)


def _equals_its_adjoint(op: Observable, ledger: Ledger) -> bool:
    """Return whether an observable is constant, and equals its adjoint term by term."""
    operator = operator_of(op, ledger)
    return not operator.traced and operator.equals_its_adjoint()


def _data_of_hermitian_classes(op: Observable) -> tuple[bool, ...]:
    """Return, for each parameter, whether it is *safe*: its class is Hermitian at any value."""
    if parts_of(op):
        return per_datum(op, _data_of_hermitian_classes, False)
    is_safe = isinstance(as_own(op), _HERMITIAN) and not isinstance(op, FockOperator)
    return (is_safe,) * len(op.data)


def _stand_in(value: Any, is_safe: bool, seed: int) -> Any:
    """Return a constant for a parameter, at which no identity holds by accident."""
    if not xp.traced(value):
        return value
    if is_safe:
        # Its class may check it, so it keeps its value unless that is zero or unknown.
        present = xp.value(value)
        if present is not None and present.any():
            return present
        if len(value.shape) > 1:
            return np.eye(value.shape[-1])
    generic = np.random.default_rng(seed).uniform(0.3, 0.9, value.shape)  # away from 0 and 1
    return generic * (1 + 1j) if xp.is_complex(value) else generic


def _after_training_step(value: Any) -> Any:
    """Return a scalar after a small step of whatever is trained; None if that cannot be known."""
    if not xp.traced(value):
        return value
    slope = None if value.shape else xp.slope(value)
    # A slope of zero tells nothing, because the second derivative could still differ.
    return xp.detach(value) + _TRAINING_STEP * slope if slope else None


def _evidently_hermitian(op: Observable) -> bool:
    """Return whether an observable is Hermitian by its construction, whatever its numbers are."""
    op = as_own(op)
    if isinstance(op, _HERMITIAN):
        return not isinstance(op, observables.Observable) or op.is_verified_hermitian
    if isinstance(op, Sum):
        return all(map(_evidently_hermitian, op.operands))
    if isinstance(op, Prod):
        disjoint = sum(len(factor.wires) for factor in op.operands) == len(op.wires)
        return disjoint and all(map(_evidently_hermitian, op.operands))
    if isinstance(op, SProd | Exp):
        return not xp.is_complex(xp.adopt(op.scalar)) and _evidently_hermitian(op.base)
    if isinstance(op, Pow):
        return whole_number(op.z) is not None and _evidently_hermitian(op.base)
    return isinstance(op, Adjoint) and _evidently_hermitian(op.base)
