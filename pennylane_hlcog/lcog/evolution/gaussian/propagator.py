"""The exact propagator of an evolution that is Gaussian once the qubits' bits are given.

Suppose that H is quadratic in the modes, each jump operator L is linear, and the qubits enter only
through Z. Then no bit ever changes, and the state falls into *blocks* that evolve independently:
one for each bit string s of a ket, or for each |s⟩⟨s'| of a density operator. In a block each Z is
a number ±1, and the generator is

    G ψ = −i H_s ψ,
    G ρ = −i H_s ρ + i ρ H_s' + Σ (L_s ρ L_s'† − L_s† L_s ρ / 2 − ρ L_s'† L_s' / 2).

In the Bargmann representation a† is a variable z and a is ∂/∂z, with a second set of variables for
the bra. So G is a quadratic form, G = :v·hessian·v:/2 in v = (1, ∂, z), and exp(tG) is one
`GaussianMap`, however bright or hot the state is.

This module builds that form and exponentiates a constant one. `driven_propagator.py` treats a G
that depends on time, and `settling.py` the limit t → ∞.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ... import xp
from ...gaussian.linalg import is_long
from ...gaussian.maps import GaussianMap
from ...gaussian.operators import TermSum, Word
from ...gaussian.polynomial import Polynomial
from ...gaussian.semigroup import exponential_map
from ...runtime.indexing import Bits
from ...runtime.labels import Hidden, Label, Labels, both_sides
from ...xp import Array
from ..drive import GeneratorTerm
from ..generator import Generator

# The two sides of a density operator, in the order of their bits.
_KET = 0
_BRA = 1


def is_gaussian(parts: Iterable[GeneratorTerm]) -> bool:
    """Whether H is quadratic and each jump linear, for each bit string, and no qubit flips."""
    for part in parts:
        highest_degree = 2 if part.right is None else 1
        for operator in part.operators:
            for shape, polynomial in operator.terms.items():
                if polynomial.degree > highest_degree or shape.chain or shape.matrices:
                    return False
                if any(letter != "Z" for _, letter in shape.word):
                    return False
    return True


def _bra_variable(mode: Label) -> Label:
    """The label of a mode on the bra's side. `Bra(mode)` is taken: in a polynomial it means a†."""
    return Hidden(("right", mode))


def _from_the_right(polynomial: Polynomial) -> Polynomial:
    """Write ρ → ρ P† as an operator on the bra's variables: P with its weights conjugated."""
    terms = {}
    for monomial, weight in polynomial.terms.items():
        on_bra = frozenset((_bra_variable(mode), up, down) for mode, up, down in monomial)
        terms[on_bra] = xp.conj(weight)
    return Polynomial(terms)


class Blocks:
    """Builds the quadratic form of a generator in several blocks at once.

    The first axis of its arrays has blocks × batch entries. Entry k · batch + m belongs to block k
    and batch member m.

    Args:
        density: Whether the generator acts on a density operator, and not on a ket.
        qubits: The generator's qubits.
        modes: The generator's modes.
        bits: (blocks, bits). Each row has the ket's bits, and then the bra's if there is one.
        batch: The number of batch members.
    """

    def __init__(
        self, density: bool, qubits: Labels, modes: Labels, bits: Bits, batch: int
    ) -> None:
        self.density = density
        self.qubits = qubits
        self.bits = bits
        self.batch = batch
        bra_variables = tuple(map(_bra_variable, modes)) if density else ()
        #: The labels of (∂, z), in the order of the hessian's rows after the first.
        self.sources = both_sides((*modes, *bra_variables))

    def repeated_for_blocks(self, value: Array) -> Array:
        """Repeat an array (batch,) for each block. A single number is left to broadcast."""
        if len(self.bits) == 1 or np.size(xp.detach(value)) == 1:
            return value
        return xp.take(value, np.tile(np.arange(self.batch), len(self.bits)), 0)

    def _signs(self, word: Word, side: int) -> Array:
        """The eigenvalue ±1 of a product of Z's on one side of each block, (blocks × batch,)."""
        columns = [side * len(self.qubits) + self.qubits.index(qubit) for qubit, _ in word]
        if not columns:
            return 1.0
        parities = self.bits[:, columns].sum(1) % 2
        return (1.0 - 2 * parities).repeat(self.batch)

    def _on_side(self, operator: TermSum, side: int) -> Polynomial:
        """The operator on the modes that remains when each Z takes its value on this side."""
        polynomials = []
        for shape, polynomial in operator.terms.items():
            signs = self._signs(shape.word, side)
            signed_weights = {
                monomial: self.repeated_for_blocks(weight) * signs
                for monomial, weight in polynomial.terms.items()
            }
            polynomials.append(Polynomial(signed_weights))
        return Polynomial.sum(polynomials)

    def _one_sided(self, part: GeneratorTerm, side: int) -> Polynomial:
        """The part that acts on one side alone: −iH, or −R†L/2 for a dissipator of L and R."""
        operator = self._on_side(part.left, side)
        if part.right is None:
            return operator.scaled(-1j)
        return (self._on_side(part.right, side).adjoint() @ operator).scaled(-0.5)

    def _jump_terms(self, part: GeneratorTerm) -> list[Polynomial]:
        """The parts that act on both sides: LρR†/2 and RρL†/2. A Hamiltonian has none."""
        if part.right is None:
            return []
        terms = []
        for ket_operator, bra_operator in ((part.left, part.right), (part.right, part.left)):
            on_ket = self._on_side(ket_operator, _KET)
            on_bra = _from_the_right(self._on_side(bra_operator, _BRA))
            terms.append((on_ket @ on_bra).scaled(0.5))
        return terms

    def hessian(self, parts: Sequence[GeneratorTerm]) -> Array:
        """The symmetric matrix with G = :v·hessian·v:/2, for the sum G of these parts.

        Its shape is (blocks × batch, 1 + 2n, 1 + 2n), for n variables: one for each mode of a ket,
        and two for each mode of a density operator.
        """
        terms = [self._one_sided(part, _KET) for part in parts]
        if self.density:
            for part in parts:
                terms.append(_from_the_right(self._one_sided(part, _BRA)))
                terms += self._jump_terms(part)
        hessian = Polynomial.sum([Polynomial.constant(0.0), *terms]).hessian(self.sources)
        return xp.broadcast(hessian, (len(self.bits) * self.batch, *hessian.shape[1:]))

    def split(self, action: GaussianMap) -> list[GaussianMap]:
        """Divide a map whose first axis runs over all the blocks into one map for each block."""
        size = action.c.shape[0] // len(self.bits)  # type: ignore[union-attr]
        return [action[k * size : (k + 1) * size] for k in range(len(self.bits))]


def constant_maps(
    generator: Generator, qubits: Labels, bits: Bits, time: Array
) -> list[GaussianMap]:
    """Return exp(time · G) in each block, for a generator with no drive.

    Args:
        generator: G. Its wires are the `qubits` and then the modes.
        qubits: Its qubits.
        bits: (blocks, bits), as for `Blocks`.
        time: (batch,) or (1,).
    """
    hamiltonian = generator.hamiltonian
    jumps = generator.jumps
    modes = generator.wires[len(qubits) :]
    blocks = Blocks(generator.density, qubits, modes, bits, max(generator.batch, time.shape[0]))

    # A phase of very many radians would lose its last digits in double precision.
    rate = hamiltonian.rate + sum(jump.rate**2 for jump in jumps)
    if is_long(rate * xp.detach(time)) or any(map(xp.is_extended, hamiltonian.weights)):
        hamiltonian = hamiltonian.extended()
        time = xp.extended(time)
        jumps = tuple(jump.extended() for jump in jumps)

    dissipators = [GeneratorTerm(jump, jump) for jump in jumps]
    hessian = blocks.hessian([GeneratorTerm(hamiltonian), *dissipators])
    times = blocks.repeated_for_blocks(time).reshape(-1, 1, 1)
    return blocks.split(exponential_map(hessian * times))
