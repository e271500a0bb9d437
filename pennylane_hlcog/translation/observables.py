"""PennyLane's observables, and sums, products and powers of them, as the engine's operators."""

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
_NUDGE = 1e-8  # its square is lost in rounding
_HERMITIAN = (*_LETTERS, qml.I, qml.H, qml.Hermitian, qml.Projector, observables.Observable)


def coefficient(owner: str, given: Any, ledger: Ledger) -> Coefficient:
    value = checked(owner, _COEFFICIENT, given)
    if not value.shape and not xp.traced(value):
        return value.item()
    return with_batch_axis(owner, "the coefficient", value, 0, ledger)


def basis_projector(qubits: tuple[Any, ...], bits: Any) -> TermSum:
    return TermSum.product(
        TermSum.factor(QubitMatrix((q,), np.diag([1 - bit, bit + 0j])[None]))
        for q, bit in zip(qubits, map(int, bits), strict=True)
    )


def operator_of(op: Observable, ledger: Ledger, extended: bool = False) -> TermSum:
    """Translate an observable, keeping the order of its factors.

    With `extended`, coefficients are multiplied and added in extended precision.
    """
    operator = _operator_of(op, ledger, extended)
    return operator.extended() if extended else operator


def _operator_of(op: Observable, ledger: Ledger, extended: bool) -> TermSum:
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
        base, factor = (
            operator_of(op.base, ledger, extended),
            coefficient(op.name, op.scalar, ledger),
        )
        return base.scaled(xp.extended(factor) if extended else factor)
    if isinstance(op, Adjoint):
        return operator_of(op.base, ledger, extended).adjoint()
    if isinstance(op, Pow) and (power := whole_number(op.z)) is not None and power >= 0:
        return TermSum.product([operator_of(op.base, ledger, extended)] * power)
    if isinstance(op, qml.SparseHamiltonian):
        ledger.declare(op, op.wires.labels, ())
        return TermSum.factor(QubitMatrix(op.wires.labels, canonical(op.sparse_matrix())))
    if op.has_matrix:
        ledger.declare(op, op.wires.labels, ())
        ledger.limits.require_entries(4 ** len(op.wires))
        return TermSum.factor(QubitMatrix(op.wires.labels, matrix_of(op, ledger)))
    return TermSum.product(_unitary(op, i) for i in reversed(ledger.translate(op)))


def _unitary(op: Observable, instruction: Instruction) -> TermSum:
    """A gate as an observable: a sum over the basis states of its controls."""
    if not isinstance(instruction, QubitGate | GaussianGate):
        raise DeviceError(
            f"{op.name} is not supported as an observable on hlcog.hybrid: it is not a gate. "
            "Observables are built from qubit operators, x, p, n, projectors and Gaussian gates."
        )
    own = instruction.controls if isinstance(instruction, GaussianGate) else ()
    controls = tuple(dict.fromkeys(own + instruction.condition_qubits))
    terms = []
    for pattern in product((0, 1), repeat=len(controls)):

        def bits(qubits: tuple[Any, ...], pattern: tuple[int, ...] = pattern) -> np.ndarray:
            return np.array([[pattern[controls.index(q)] for q in qubits]], np.uint8)

        factors: list[QubitMatrix | GaussianFactor] = []
        if not all(c.test(bits(c.qubits))[0] for c in instruction.conditions):
            pass
        elif isinstance(instruction, QubitGate):
            factor = QubitMatrix(instruction.qubits, instruction.matrix.build())
            factors = [factor.adjoint() if instruction.inverted else factor]
        else:
            branch = instruction.select(bits(own))[0] if instruction.select else 0
            factors = [GaussianFactor(step) for step in reversed(instruction.branches[branch])]
        projector = basis_projector(controls, pattern)
        terms.append(TermSum.product([projector, *map(TermSum.factor, factors)]))
    return TermSum.sum(terms)


def is_hermitian(op: Observable, ledger: Ledger) -> bool:
    """Whether an observable is Hermitian, and stays so as its trainable parameters vary."""
    if _evidently_hermitian(op):
        return True
    if isinstance(as_own(op), ModeOperation):
        return False
    values = [given if hasattr(given, "tocoo") else xp.adopt(given) for given in op.data]
    if not xp.traced(*values):
        return _equals_its_adjoint(op, ledger)
    # Any value of a Hermitian class's own parameter keeps it Hermitian.
    safe = per_datum(op, _data_of_hermitian_classes, False)
    stand_ins: dict[int, Any] = {}
    data = [
        stand_ins.setdefault(id(given), _stand_in(value, is_safe, len(stand_ins)))
        for given, value, is_safe in zip(op.data, values, safe, strict=True)
    ]
    if _equals_its_adjoint(rebound(op, data), ledger):
        return True
    # Parameters such as c and its conjugate are different arrays, yet move together.
    data = [x if is_safe else _nudged(v) for x, v, is_safe in zip(data, values, safe, strict=True)]
    return all(x is not None for x in data) and _equals_its_adjoint(rebound(op, data), ledger)


def _equals_its_adjoint(op: Observable, ledger: Ledger) -> bool:
    operator = operator_of(op, ledger)
    return not operator.traced and operator.equals_its_adjoint()


def _data_of_hermitian_classes(op: Observable) -> tuple[bool, ...]:
    if parts_of(op):
        return per_datum(op, _data_of_hermitian_classes, False)
    return (isinstance(as_own(op), _HERMITIAN) and not isinstance(op, FockOperator),) * len(op.data)


def _stand_in(value: Any, is_safe: bool, seed: int) -> Any:
    """A constant for a parameter, at which no identity holds by accident."""
    if not xp.traced(value):
        return value
    if is_safe and (known := xp.value(value)) is not None and known.any():
        return known
    if is_safe and len(value.shape) > 1:
        return np.eye(value.shape[-1])
    generic = np.random.default_rng(seed).uniform(0.3, 0.9, value.shape)
    return generic * (1 + 1j) if xp.is_complex(value) else generic


def _nudged(value: Any) -> Any:
    """A scalar after a small step of whatever is being trained; None if that cannot be known."""
    if not xp.traced(value):
        return value
    slope = None if value.shape else xp.slope(value)
    # At a stationary point, the second derivative could still differ.
    return xp.detach(value) + _NUDGE * slope if slope else None


def _evidently_hermitian(op: Observable) -> bool:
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
