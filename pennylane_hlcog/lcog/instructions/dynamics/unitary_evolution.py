"""exp(−iH) for a Hermitian sum that is not quadratic, or that is driven."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ... import xp
from ...evolution.drive import Drive, GeneratorTerm
from ...evolution.gaussian.propagator import is_gaussian
from ...evolution.gaussian.trotter_parts import fewest_levels
from ...fock import hamiltonians
from ...fock.axes import known
from ...gaussian.evolution import unitary_steps
from ...gaussian.maps import PlacedMap, PlacedMaps, Recipe
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import Polynomial, degree_of
from ...runtime.indexing import Bits, Index, pack, unpack
from ...runtime.labels import Hidden, Label, Labels, bras, mode_name, without
from ...runtime.limits import (
    DEFAULT_MAX_TERMS,
    NUMBERS_PER_TERM,
    Limits,
    ResourceLimitExceeded,
    need_of,
)
from ...state.conversion import in_fock_form, likely_levels
from ...state.frame_changes import centred
from ...state.model import State
from ...state.register import Register
from ...xp import Array
from ..base import Conditions
from ..framed_evolution import FockEvolution, evolve, evolve_in_place, try_gate_in_frames
from ..gates.gaussian_gate import GaussianGate
from ..gates.quadratic_exponential import branches_at, gaussian_exponential, is_quadratic
from .forces import Forces
from .time_evolution import EvolutionInstruction

# Below this many amplitudes, converting a mode is cheaper than a Gaussian for each photon number.
_FEW_AMPLITUDES, _MANY_MODES = 1 << 14, 8
# This many branches that share nothing take some seconds. The limit guards only the time.
_MOST_BRANCHES = 1 << 14
# A push by α gives the fifth level an amplitude α⁴/√24, above the usual cut from α = 0.002 on.
_LEVELS_OF_A_PUSH = 5


@dataclass(slots=True)
class UnitaryEvolution(EvolutionInstruction):
    """exp(−iHt) for an H that is not one Gaussian gate, or its time-ordered form under a drive.

    If it conserves the photon numbers of some modes, and is quadratic once they are known, then
    only those modes need Fock form. Their numbers control a Gaussian gate, as bits would.
    """

    hamiltonian: TermSum
    time: Array
    conditions: Conditions = ()
    drive: Drive | None = None
    copies: int = 1
    directions: tuple[tuple[Array, complex], ...] = ()
    jumps: tuple[TermSum, ...] = ()
    on_operators, is_unitary, numbers = False, True, ("hamiltonian", "time", "drive")

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        if self.drive is None:
            # With no mode, a constant H is quicker as one matrix on the qubits.
            return is_gaussian([GeneratorTerm(self.hamiltonian)]) and bool(self.modes)
        return is_gaussian([GeneratorTerm(self.hamiltonian), *self.drive.parts])

    def adjoint(self) -> "UnitaryEvolution":
        if self.drive is None:
            return replace(self, hamiltonian=self.hamiltonian.scaled(-1.0))
        drive = replace(self.drive, start=self.drive.start + self.time)
        return replace(self, drive=drive, time=-self.time)

    def _branches(self, bits: Bits, state: State) -> tuple[PlacedMaps, ...]:
        """The Gaussian evolution for each row of the qubits' bits."""
        if self.drive is None:
            _require_branches(len(bits), len(self.modes), state.limits)
            return branches_at(self.hamiltonian.times(self.time), self.qubits, bits)
        operators = self.operators
        is_shared = not any(s.word and p.degree > 1 for o in operators for s, p in o.terms.items())
        return unitary_steps(self.maps(bits, state), self.modes, is_shared)

    def _as_gaussian_gate(self, state: State) -> State:
        if (forces := Forces.of(self, state)) is not None:
            return forces.unitary(state, lambda stand_in, bits: stand_in._branches(bits, state))
        qubits, register = self.qubits, state.register.pin(state.sides(self.qubits))
        sides = (qubits, bras(qubits))[: 1 + state.density]
        bits = np.concatenate([register.bits_of(side) for side in sides])
        patterns, first = np.unique(pack(bits), return_index=True)
        branches = self._branches(bits[first], state)

        def select(bits: Bits) -> Index:
            return patterns.searchsorted(pack(bits))

        gate = GaussianGate(branches, qubits, select if qubits else None, self.conditions)
        return gate.on_gaussians(state.with_register(register))

    def apply(self, state: State) -> State:
        modes = self.modes
        if self.stays_gaussian(state):
            return self._as_gaussian_gate(state)
        levels = {m: likely_levels(state, m) for m in modes if m not in state.register.levels}
        if numbered := self.controlling(levels, state.register.width):
            state = in_fock_form(state, numbered)
            if state.register.levels.keys().isdisjoint(without(modes, numbered)):
                return self._by_photon_number(state, numbered)
        if len(modes) >= _MANY_MODES:
            self._require_room(state.limits)
        if self.is_gaussian:
            self._require_terms_in_fock_form(state.limits)
        timed = self.on_shared_clock(state.limits)
        evolution = FockEvolution(timed.generator, timed.time, timed.copies, self.conditions)
        state = in_fock_form(state, modes)
        if self.drive is not None or not hamiltonians.is_diagonal(self.hamiltonian):
            return evolve(state, evolution)
        # With no frames, a diagonal H is a gate: one phase for each amplitude.
        outcome = try_gate_in_frames(state, evolution)
        if isinstance(outcome, State):
            return outcome
        return centred(evolve_in_place(outcome.state, evolution), outcome.modes_to_centre)

    def _require_room(self, limits: Limits) -> None:
        """The levels of many modes would take minutes to outgrow the memory, so look ahead."""
        time = float(np.abs(known(self.time)).max())
        least = fewest_levels(self.hamiltonian, time, max(limits.truncation_tol, limits.tol))
        amplitudes = prod(least) << len(self.qubits)
        if amplitudes > (allowed := limits.allowance(NUMBERS_PER_TERM)):
            what = f"amplitudes or more in Fock form for {len(least)} modes"
            raise ResourceLimitExceeded(
                need_of(amplitudes, what, allowed),
                "The levels of all wires in Fock form multiply. Couple fewer of them.",
                raisable=False,
            )

    def _require_terms_in_fock_form(self, limits: Limits) -> None:
        """Refuse at once the forces of so many qubits that Gaussian form has refused them too.

        Each force is written out on every basis state before they are added up, and that would
        take minutes before any one array was too large.
        """
        forces = sum(
            degree_of(monomial) == 1
            for operator in self.operators
            for polynomial in operator.terms.values()
            for monomial in polynomial.terms
        )
        limits.require_operator(forces * _LEVELS_OF_A_PUSH << len(self.qubits))

    def controlling(self, levels: Mapping[Label, float], width: float) -> Labels:
        """The dimmest conserved modes that leave the others Gaussian, if that is worth it.

        The modes in Gaussian form would take these `levels`, beside `width` amplitudes.
        """
        if self.drive or not levels or width * prod(levels.values()) <= _FEW_AMPLITUDES:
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

        def for_number(step: PlacedMap, n: int) -> PlacedMap:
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


def _require_branches(count: int, modes: int, limits: Limits) -> None:
    """Check the branches of a constant evolution, which are each solved and applied in turn."""
    remedy = "Put fewer of its qubits in superposition."
    if count > (allowed := limits.allowance(_MOST_BRANCHES / DEFAULT_MAX_TERMS)):
        raise ResourceLimitExceeded(
            need_of(count, "different Gaussian evolutions", allowed), remedy
        )
    # Each has a flow of a and a†, and two integrals of it.
    limits.require_entries(3 * count * (2 * modes) ** 2, remedy)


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
