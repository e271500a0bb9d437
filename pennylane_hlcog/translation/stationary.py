"""`Jump` and `GroundState`, and the constant generators of stationary analysis."""

from collections.abc import Sequence

import pennylane as qml
from pennylane.exceptions import DeviceError

from ..lcog import xp
from ..lcog.evolution.drive import GeneratorTerm
from ..lcog.evolution.generator import Generator
from ..lcog.fock.hamiltonians import wires_of
from ..lcog.gaussian.operators import TermSum
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.ground_state import PrepareGroundState
from ..lcog.instructions.measurement.apply_jump import ApplyJump
from ..lcog.instructions.wires import TraceOut
from ..lcog.runtime.labels import Hidden, Labels, without
from ..ops.recording import unrecorded, withdraw
from ..ops.stationary import Jump, OfOperator
from .evolutions import along_z
from .exponentials import in_pauli_words, require_sparse, with_directions
from .hermiticity import require_hermitian
from .ledger import Ledger
from .observables import operator_of


def _translated(owner: str, op: qml.operation.Operator, ledger: Ledger, is_H: bool) -> TermSum:
    operator = in_pauli_words(operator_of(op, ledger))
    require_sparse(owner, operator)
    if is_H:
        problem = f"needs a Hermitian H, received {op}. Add each term's adjoint"
        require_hermitian(owner, operator, problem)
    return operator


def of_operator(op: OfOperator, ledger: Ledger) -> list[Instruction]:
    operator = _translated(op.name, op.inner[0], ledger, not isinstance(op, Jump))
    if isinstance(op, Jump):
        return [ApplyJump(operator, Hidden(ledger.fresh()))]
    qubits, modes = wires_of(operator)
    if idle := without(op.wires.labels, qubits + modes):
        raise ValueError(
            "GroundState: H must have one lowest state, but it is degenerate: it is the identity "
            f"on the wires {list(idle)}. Leave them out."
        )
    turns, (part,) = along_z([GeneratorTerm(operator)]) or ([], [GeneratorTerm(operator)])
    found = [TraceOut(qubits, modes, ledger.fresh()), PrepareGroundState(part.left)]
    found += [turn.adjoint() for turn in turns]
    return with_directions(found, [(op.inner[0], operator)], ledger)


def constant_operators(
    owner: str, H: object, others: Sequence[object], ledger: Ledger
) -> list[TermSum]:
    """H, which may be None, and then the others. None may be broadcast or differentiated."""
    for k, each in enumerate([H, *others]):
        if not isinstance(each, qml.operation.Operator) and (k or each is not None):
            raise TypeError(
                f"{owner}: H and the others must be constant operators, received {each!r}. "
                "Pass such as 0.1 * hlcog.AnnihilationOp(wire)."
            )
    withdraw([each for each in (H, *others) if each is not None])
    with unrecorded():
        operators = [TermSum({}) if H is None else _translated(owner, H, ledger, True)]
        operators += [_translated(owner, each, ledger, False) for each in others]
    if ledger.batch or xp.traced(*(x for each in operators for x in each.arrays)):
        raise DeviceError(
            f"{owner} takes constant coefficients, but one is broadcast or being differentiated. "
            "Call it once for each value. A QNode with GroundState or Lindblad has derivatives."
        )
    return operators


def generator_of(
    H: TermSum, jumps: Sequence[TermSum], others: Sequence[TermSum], density: bool
) -> tuple[Generator, Labels]:
    """On the wires of all these operators, of which the qubits are first; and those qubits."""
    kinds = [wires_of(each) for each in (H, *jumps, *others)]
    qubits, modes = (tuple({w: None for own in kinds for w in own[k]}) for k in (0, 1))
    return Generator(H, tuple(jumps), qubits + modes, density), qubits
