"""`Lindblad`, as one instruction for each set of wires that its operators join."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..lcog.fock.hamiltonians import wires_of
from ..lcog.gaussian.operators import TO_Z, TermSum
from ..lcog.gaussian.polynomial import Polynomial
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dissipation import Dissipation, is_gaussian
from ..lcog.instructions.exponentials import common_letters
from ..lcog.instructions.qubits import QubitGate
from ..lcog.runtime.labels import Hidden, Label
from ..ops.base import with_batch_axis
from ..ops.lindblad import TIME, Lindblad
from ..ops.parameters import checked, is_zero
from .exponentials import (
    evolution,
    hamiltonian_of,
    in_pauli_words,
    require_hermitian,
    require_sparse,
)
from .ledger import Ledger
from .observables import operator_of


def dissipation(op: Lindblad, ledger: Ledger) -> list[Instruction]:
    time = with_batch_axis(op.name, "t", checked(op.name, TIME, op.data[0]), 0, ledger)
    given = op.hyperparameters["H"]
    H = TermSum({}) if given is None else hamiltonian_of(given, time, ledger)
    jumps = [in_pauli_words(operator_of(jump, ledger)) for jump in op.hyperparameters["jumps"]]
    problem = f"needs a Hermitian H, received {given}. Put what is not Hermitian in the jumps"
    require_hermitian(op.name, H.rounded(), problem)
    for jump in jumps:
        require_sparse(op.name, jump)
    time = ledger.duration(H.rate, time)
    instructions: list[Instruction] = []
    for part, own in () if is_zero(time) else _independent(H, jumps):
        if not own:
            instructions += evolution(part, time)
            continue
        letters = common_letters(
            TermSum({s: p for each in (part, *own) for s, p in each.terms.items()})
        )
        turned = [_along_z(each) for each in (part, *own)]
        whole = Dissipation(part, own, time, Hidden(ledger.fresh()))
        if letters is None or not is_gaussian(turned[0], tuple(turned[1:])):
            instructions.append(whole)
            continue
        turns = [QubitGate.constant((q,), TO_Z[p]) for q, p in letters.items() if p != "Z"]
        instructions += [*turns, replace(whole, hamiltonian=turned[0], jumps=tuple(turned[1:]))]
        instructions += [turn.adjoint() for turn in turns]
    return instructions


def _along_z(operator: TermSum) -> TermSum:
    return TermSum.collect(
        (shape._replace(word=frozenset((q, "Z") for q, _ in shape.word)), polynomial)
        for shape, polynomial in operator.terms.items()
    )


def _independent(
    H: TermSum, jumps: Sequence[TermSum]
) -> Iterator[tuple[TermSum, tuple[TermSum, ...]]]:
    """The terms of H and the jumps, grouped so that different groups share no wire."""
    terms = [
        TermSum({shape: Polynomial({monomial: weight})})
        for shape, polynomial in H.terms.items()
        for monomial, weight in polynomial.terms.items()
    ]
    groups: list[tuple[set[Label], list[int]]] = []
    for k, operator in enumerate((*terms, *jumps)):
        wires, members = {wire for kind in wires_of(operator) for wire in kind}, [k]
        if not wires or not (operator.traced or operator.rate.any()):
            continue
        for other, its in [group for group in groups if not wires.isdisjoint(group[0])]:
            wires, members = wires | other, its + members
        groups = [*(group for group in groups if wires.isdisjoint(group[0])), (wires, members)]
    for _, members in groups:
        own = tuple(jumps[k - len(terms)] for k in members if k >= len(terms))
        yield TermSum.sum(terms[k] for k in members if k < len(terms)), own
