"""exp(−iH) for any Hermitian sum: as Gaussian gates where it is one, and in Fock form if not."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np

from .. import xp
from ..evolution.amplitudes import evolved
from ..evolution.generator import Generator
from ..fock import hamiltonians
from ..gaussian.evolution import evolutions
from ..gaussian.maps import Recipe, Step, Steps, reverse
from ..gaussian.operators import TO_Z, Shape, TermSum
from ..gaussian.polynomial import Polynomial
from ..runtime.indexing import Bits, Index, pack, unpack
from ..runtime.labels import Hidden, Label, Labels, bras, mode_name, without
from ..state.conversion import in_fock_form, likely_levels
from ..state.model import State
from ..state.register import Register
from ..xp import Array
from .base import Conditions, Controllable
from .gaussian import GaussianGate
from .nongaussian import FockGate
from .qubits import QubitGate

_MAX_WORDS = 10
# Below this many amplitudes, converting a mode is cheaper than a Gaussian for each photon number.
_FEW_AMPLITUDES = 1 << 14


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


@dataclass(slots=True)
class Exponential(Controllable):
    """exp(−iHt) for an H that is not quadratic.

    If it conserves the photon numbers of some modes, and is quadratic once they are known, then
    only those modes need Fock form. Their numbers control a Gaussian gate, as bits would.
    """

    hamiltonian: TermSum
    time: Array
    conditions: Conditions = ()
    reshapes, is_gaussian, is_unitary, numbers = True, False, True, ("hamiltonian", "time")

    @property
    def qubits(self) -> Labels:
        return hamiltonians.wires_of(self.hamiltonian)[0]

    @property
    def modes(self) -> Labels:
        return hamiltonians.wires_of(self.hamiltonian)[1]

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes + self.condition_qubits

    def adjoint(self) -> "Exponential":
        return replace(self, hamiltonian=self.hamiltonian.scaled(-1.0))

    def apply(self, state: State) -> State:
        qubits, modes = hamiltonians.wires_of(self.hamiltonian)
        levels = {m: likely_levels(state, m) for m in modes if m not in state.register.levels}
        if numbered := self.controlling(levels, state.register.width):
            state = in_fock_form(state, numbered)
            if state.register.levels.keys().isdisjoint(without(modes, numbered)):
                return self._by_photon_number(state, numbered)
        generator = Generator(self.hamiltonian, (), qubits + modes, density=False)
        parameters = generator, self.time
        return FockGate(evolved, parameters, qubits, modes, conditions=self.conditions).apply(state)

    def controlling(self, levels: Mapping[Label, float], width: float) -> Labels:
        """The dimmest conserved modes that leave the others Gaussian, if that is worth it.

        The modes in Gaussian form would take these `levels`, beside `width` amplitudes.
        """
        if not levels or width * prod(levels.values()) <= _FEW_AMPLITUDES:
            return ()
        modes = self.modes
        conserved = [
            mode for mode in modes if not hamiltonians.photon_shift(self.hamiltonian, mode)
        ]
        conserved.sort(key=lambda mode: levels.get(mode, 0))
        for count in range(
            max(1, len(modes) - len(levels)), min(len(conserved), len(modes) - 1) + 1
        ):
            if is_quadratic(self.hamiltonian, tuple(conserved[:count])):
                return tuple(conserved[:count])
        return ()

    def _by_photon_number(self, state: State, numbered: Labels) -> State:
        sizes = state.register.sizes(numbered)
        exponent = self.hamiltonian.times(self.time, max(sizes) ** 2)
        count, hamiltonian = prod(sizes), _for_each_number(exponent, numbered, sizes)
        turns, gate = gaussian_exponential(hamiltonian)
        digits = tuple(Hidden(("photon number", k)) for k in range((count - 1).bit_length()))

        def for_number(step: Step, n: int) -> Step:
            return step._replace(recipe=Recipe.of(step.recipe.build()[n::count]))

        def select(bits: Bits) -> Index:
            own = 0 if gate.select is None else gate.select(bits[:, len(digits) :])
            return own * count + pack(bits[:, : len(digits)])

        branches = tuple(
            tuple(for_number(s, n) for s in steps) for steps in gate.branches for n in range(count)
        )
        controlled = GaussianGate(branches, digits + gate.controls, select, self.conditions)
        for turn in turns:
            state = turn.apply(state)
        sides = [
            (controlled, numbered, digits),
            (controlled.on_bra(), bras(numbered), bras(digits)),
        ]
        for one_side, modes, bits in sides[: 1 + state.density]:
            state = one_side.apply_to_one_side(
                state.with_register(_numbered(state.register, modes, bits))
            )
            state = state.with_register(state.register.forgetting(bits))
        for turn in turns:
            state = turn.adjoint().apply(state)
        return state


def _for_each_number(hamiltonian: TermSum, numbered: Labels, sizes: tuple[int, ...]) -> TermSum:
    """H on the other wires, with a batch that runs over the old one and then the photon numbers."""
    terms = []
    for shape, polynomial in hamiltonian.terms.items():
        for monomial, weight in polynomial.terms.items():
            own = frozenset(entry for entry in monomial if entry[0] in numbered)
            diagonal = TermSum({Shape(chain=shape.chain): Polynomial({own: weight})})
            (values,) = hamiltonians.bands_of(diagonal, numbered, sizes).values.values()
            terms.append((shape.word, monomial - own, values))
    full = (max(values.shape[0] for *_, values in terms), *sizes)
    return TermSum.collect(
        (Shape(word), Polynomial({rest: xp.broadcast(values, full).reshape(-1)}))
        for word, rest, values in terms
    )


def _numbered(register: Register, modes: Labels, digits: Labels) -> Register:
    """One row for each photon number of these modes, whose binary digits are pinned bits."""
    register, count = register.ending_with(modes), prod(register.sizes(modes))
    batch, rows, ensemble, width = register.amplitudes.shape
    register.limits.require_levels(
        mode_name(modes[0]), register.levels[modes[0]], rows * count * ensemble * width
    )
    split = register.amplitudes.reshape(batch, rows, 1, -1, count) * np.eye(count)[:, None]
    row, number = np.divmod(np.arange(rows * count), count)
    bits = np.concatenate([register.bits[row], unpack(number, len(digits))], axis=1)
    split = register.with_rows(
        register.term[row], bits, split.reshape(batch, rows * count, ensemble, width)
    )
    return split.with_bits(register.pinned + digits, bits).without_zero_rows()
