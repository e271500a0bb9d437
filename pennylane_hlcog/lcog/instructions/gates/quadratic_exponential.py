"""exp(−iH) as Gaussian gates, for an H that is quadratic for each state of the qubits."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from ...gaussian.evolution import evolutions
from ...gaussian.maps import PlacedMaps, reverse
from ...gaussian.operators import TO_Z, TermSum
from ...runtime.indexing import Bits, Index, pack
from ...runtime.labels import Label, Labels
from ...xp import Array
from ..base import Instruction
from .gaussian_gate import GaussianGate
from .qubits import QubitGate

# A gate lists a branch for each set of signs of its Pauli words, whatever the state. With more
# words than this, the evolution waits for the state, and solves only the branches that it holds.
MAX_WORDS = 10


def common_letters(hamiltonian: TermSum) -> dict[Label, str] | None:
    """The one Pauli operator that each qubit meets; None if some qubit meets several."""
    letters: dict[Label, str] = {}
    for shape in hamiltonian.terms:
        if shape.matrices or any(letters.setdefault(q, p) != p for q, p in shape.word):
            return None
    return letters


def has_few_words(hamiltonian: TermSum) -> bool:
    return len({shape.word for shape in hamiltonian.terms if shape.word}) <= MAX_WORDS


def turns_to_z(letters: Mapping[Label, str]) -> list[QubitGate]:
    """The gates after which each qubit's Pauli operator is Z."""
    return [QubitGate.constant((q,), TO_Z[p]) for q, p in letters.items() if p != "Z"]


def with_z_words(operator: TermSum) -> TermSum:
    """The operator as it is seen after `turns_to_z`."""
    return TermSum.collect(
        (shape._replace(word=frozenset((qubit, "Z") for qubit, _ in shape.word)), polynomial)
        for shape, polynomial in operator.terms.items()
    )


def is_quadratic(hamiltonian: TermSum, numbered: Labels = ()) -> bool:
    """Whether it is one Gaussian gate, controlled by qubits and by some modes' photon numbers."""
    if not has_few_words(hamiltonian):
        return False
    return common_letters(hamiltonian) is not None and all(
        all(mode in numbered for factor in shape.chain for mode in factor.wires)
        and all(
            sum(u + d for m, u, d in monomial if m not in numbered) <= 2
            for monomial in polynomial.terms
        )
        for shape, polynomial in hamiltonian.terms.items()
    )


def gaussian_exponential(hamiltonian: TermSum) -> tuple[list[QubitGate], GaussianGate]:
    """The turns to the Pauli words' common eigenbasis, and there one branch per set of signs."""
    letters = common_letters(hamiltonian) or {}
    words = {shape.word: polynomial for shape, polynomial in hamiltonian.terms.items()}
    common = [words.pop(frozenset())] if frozenset() in words else []
    if len(words) == 1 and not common:
        (steps,) = evolutions(list(words.values()), np.ones((1, 1)))
        branches: tuple[PlacedMaps, ...] = (steps, reverse(steps))
    else:
        signs = [(1,) * len(common) + row for row in product((1, -1), repeat=len(words))]
        branches = evolutions([*common, *words.values()], np.array(signs))
    if not words:
        return [], GaussianGate(branches)
    members = np.array([[(q, p) in word for word in words] for q, p in letters.items()], int)

    def select(bits: Bits) -> Index:
        return pack((bits @ members) & 1)

    return turns_to_z(letters), GaussianGate(branches, tuple(letters), select)


def gaussian_evolution(hamiltonian: TermSum, time: Array) -> list[Instruction]:
    turns, gate = gaussian_exponential(hamiltonian.times(time))
    return [*turns, gate, *(turn.adjoint() for turn in turns)]


def branches_at(hamiltonian: TermSum, qubits: Labels, bits: Bits) -> tuple[PlacedMaps, ...]:
    """exp(−iH) for each row of `bits`, where H is quadratic and its words have only Z."""
    members = [[(qubit, "Z") in shape.word for shape in hamiltonian.terms] for qubit in qubits]
    signs = 1 - 2 * ((bits @ np.array(members, int)) & 1)
    return evolutions(list(hamiltonian.terms.values()), signs)
