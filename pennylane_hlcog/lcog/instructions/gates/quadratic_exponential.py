"""exp(−iH) as Gaussian gates, for an H that is quadratic for each state of the qubits.

Write H = Σ_w W_w ⊗ H_w, where each *word* W_w is a product of Pauli operators, and each H_w is at
most quadratic in the ladder operators. Suppose that each qubit meets only one of X, Y and Z, its
*letter*. Then gates T on single qubits turn every letter into Z, and every word into a sign
s_w = ±1, the parity of its qubits' bits. So

    exp(−iH) = T† [Σ_bits |bits><bits| ⊗ exp(−i Σ_w s_w H_w)] T,

and the bracket is a `GaussianGate` with one branch for each set of signs.
"""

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
# Set by hand; a wrong value costs only time.
MAX_WORDS = 10


def common_letters(hamiltonian: TermSum) -> dict[Label, str] | None:
    """Return the one Pauli operator that each qubit meets.

    The result is None if some qubit meets several, or if a term has a general matrix on qubits.
    """
    letters: dict[Label, str] = {}
    for shape in hamiltonian.terms:
        if shape.matrices:
            return None
        for qubit, letter in shape.word:
            if letters.setdefault(qubit, letter) != letter:
                return None
    return letters


def has_few_words(hamiltonian: TermSum) -> bool:
    """Whether a branch can be listed for every set of signs of the Pauli words."""
    return len({shape.word for shape in hamiltonian.terms if shape.word}) <= MAX_WORDS


def basis_changes_to_z(letters: Mapping[Label, str]) -> list[QubitGate]:
    """Return the gates T, after which each qubit's Pauli operator is Z."""
    return [
        QubitGate.constant((qubit,), TO_Z[letter])
        for qubit, letter in letters.items()
        if letter != "Z"
    ]


def with_z_words(operator: TermSum) -> TermSum:
    """Return T O T†, the operator as it is seen after `basis_changes_to_z`."""
    terms = []
    for shape, polynomial in operator.terms.items():
        z_word = frozenset((qubit, "Z") for qubit, _ in shape.word)
        terms.append((shape._replace(word=z_word), polynomial))
    return TermSum.collect(terms)


def is_quadratic(hamiltonian: TermSum, numbered: Labels = ()) -> bool:
    """Whether exp(−iH) is one Gaussian gate, controlled by qubits and by some photon numbers.

    `numbered` lists the modes whose photon numbers H conserves. They act as controls, so any
    function of them is allowed.
    """
    if not has_few_words(hamiltonian) or common_letters(hamiltonian) is None:
        return False
    for shape, polynomial in hamiltonian.terms.items():
        # The chain holds a term's factors that are not part of its polynomial, such as projectors.
        if any(mode not in numbered for factor in shape.chain for mode in factor.wires):
            return False
        for monomial in polynomial.terms:
            degree = sum(up + down for mode, up, down in monomial if mode not in numbered)
            if degree > 2:
                return False
    return True


def gaussian_exponential(hamiltonian: TermSum) -> tuple[list[QubitGate], GaussianGate]:
    """Return the gates T and the Gaussian gate G for which exp(−iH) = T† G T."""
    letters = common_letters(hamiltonian) or {}
    by_word = {shape.word: polynomial for shape, polynomial in hamiltonian.terms.items()}
    # The part that acts on no qubit has the sign +1 in every branch.
    uncontrolled = [by_word.pop(frozenset())] if frozenset() in by_word else []

    if len(by_word) == 1 and not uncontrolled:
        # The branch of −H is the inverse of that of H, so one exponential serves both.
        (steps,) = evolutions(list(by_word.values()), np.ones((1, 1)))
        branches: tuple[PlacedMaps, ...] = (steps, reverse(steps))
    else:
        fixed_signs = (1,) * len(uncontrolled)
        signs = [fixed_signs + choice for choice in product((1, -1), repeat=len(by_word))]
        branches = evolutions([*uncontrolled, *by_word.values()], np.array(signs))
    if not by_word:
        return [], GaussianGate(branches)

    # (qubits, words): 1 where the qubit is in the word.
    is_in_word = np.array([[pauli in word for word in by_word] for pauli in letters.items()], int)

    def select(bits: Bits) -> Index:
        # Read as a binary number, the words' parities count the branches in the order of `product`.
        return pack((bits @ is_in_word) & 1)

    return basis_changes_to_z(letters), GaussianGate(branches, tuple(letters), select)


def gaussian_evolution(hamiltonian: TermSum, time: Array) -> list[Instruction]:
    """Return the instructions of exp(−iHt)."""
    turns, gate = gaussian_exponential(hamiltonian.times(time))
    return [*turns, gate, *(turn.adjoint() for turn in turns)]


def branches_at(hamiltonian: TermSum, qubits: Labels, bits: Bits) -> tuple[PlacedMaps, ...]:
    """Return exp(−iH) for each row of `bits` (rows, qubits). The words of H must have only Z."""
    is_in_word = [[(qubit, "Z") in shape.word for shape in hamiltonian.terms] for qubit in qubits]
    parities = (bits @ np.array(is_in_word, int)) & 1
    return evolutions(list(hamiltonian.terms.values()), 1 - 2 * parities)
