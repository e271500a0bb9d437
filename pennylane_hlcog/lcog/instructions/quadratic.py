"""exp(−iH) as Gaussian gates, for an H that is quadratic for each state of the qubits."""

from itertools import product

import numpy as np

from ..gaussian.evolution import evolutions
from ..gaussian.maps import Steps, reverse
from ..gaussian.operators import TO_Z, TermSum
from ..runtime.indexing import Bits, Index, pack
from ..runtime.labels import Label, Labels
from ..xp import Array
from .base import Instruction
from .gaussian import GaussianGate
from .qubits import QubitGate

_MAX_WORDS = 10


def common_letters(hamiltonian: TermSum) -> dict[Label, str] | None:
    """The one Pauli operator that each qubit meets; None if some qubit meets several."""
    letters: dict[Label, str] = {}
    for shape in hamiltonian.terms:
        if shape.matrices or any(letters.setdefault(q, p) != p for q, p in shape.word):
            return None
    words = {shape.word for shape in hamiltonian.terms if shape.word}
    return letters if len(words) <= _MAX_WORDS else None


def is_quadratic(hamiltonian: TermSum, numbered: Labels = ()) -> bool:
    """Whether it is Gaussian for each state of the qubits and each photon number of some modes."""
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
        branches: tuple[Steps, ...] = (steps, reverse(steps))
    else:
        signs = [(1,) * len(common) + row for row in product((1, -1), repeat=len(words))]
        branches = evolutions([*common, *words.values()], np.array(signs))
    if not words:
        return [], GaussianGate(branches)
    members = np.array([[(q, p) in word for word in words] for q, p in letters.items()], int)

    def select(bits: Bits) -> Index:
        return pack((bits @ members) & 1)

    turns = [QubitGate.constant((q,), TO_Z[p]) for q, p in letters.items() if p != "Z"]
    return turns, GaussianGate(branches, tuple(letters), select)


def gaussian_evolution(hamiltonian: TermSum, time: Array) -> list[Instruction]:
    turns, gate = gaussian_exponential(hamiltonian.times(time))
    return [*turns, gate, *(turn.adjoint() for turn in turns)]
