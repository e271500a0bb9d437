"""exp(−iHt) for a Hermitian H that is not one Gaussian gate, or that depends on time.

The first of three methods that applies is used.

1. If H is quadratic for each bit string of its qubits, and flips none, and none of its modes is in
   Fock form yet, each bit string gets its own Gaussian map. If many qubits only push the modes,
   `forces.py` treats all the strings at once.
2. If a constant H conserves the photon numbers of some modes, and is quadratic once those are
   known, then only those modes need Fock form. Their numbers control a Gaussian gate, as bits
   would. An example is the optomechanical coupling a†a (b + b†). This is skipped where Fock form
   for all the modes is cheap.
3. Otherwise all its modes are converted to Fock form, and Schrödinger's equation is integrated.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ... import xp
from ...evolution.drive import Drive, GeneratorTerm
from ...evolution.gaussian.propagator import is_gaussian
from ...evolution.gaussian.trotter_parts import fewest_levels
from ...fock import hamiltonians
from ...fock.axes import concrete_value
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
    describe_need,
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

# Up to this many amplitudes, converting a mode is cheaper than a Gaussian for each photon number.
# It is set by hand, and changes only the time.
_FEW_AMPLITUDES = 1 << 14
# From this many modes on, the size of Fock form is estimated before it is tried. It is set by hand,
# and changes how soon a refusal comes.
_MANY_MODES = 8
# This many branches that share nothing take some seconds. It is set by hand, and more are refused.
_MOST_BRANCHES = 1 << 14
# The levels that any pushed mode is taken to need. A push by α gives the fifth level an amplitude
# α⁴/√24, above the usual truncation tolerance from α = 0.002 on. It decides only an early refusal.
_LEVELS_OF_A_PUSH = 5


@dataclass(slots=True)
class UnitaryEvolution(EvolutionInstruction):
    """Apply exp(−iHt), or its time-ordered form under a drive.

    `EvolutionInstruction` describes the fields.
    """

    hamiltonian: TermSum
    time: Array
    conditions: Conditions = ()
    drive: Drive | None = None
    copies: int = 1
    directions: tuple[tuple[Array, complex], ...] = ()
    jumps: tuple[TermSum, ...] = ()
    on_operators = False
    is_unitary = True
    numbers = ("hamiltonian", "time", "drive")

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        if self.drive is None:
            # With no mode, a constant H is quicker as one matrix on the qubits.
            return is_gaussian([GeneratorTerm(self.hamiltonian)]) and bool(self.modes)
        return is_gaussian([GeneratorTerm(self.hamiltonian), *self.drive.parts])

    def adjoint(self) -> "UnitaryEvolution":
        if self.drive is None:
            return replace(self, hamiltonian=self.hamiltonian.scaled(-1.0))
        # The inverse runs the drive backwards from where it ended.
        drive = replace(self.drive, start=self.drive.start + self.time)
        return replace(self, drive=drive, time=-self.time)

    def apply(self, state: State) -> State:
        if self.stays_gaussian(state):
            return self._as_gaussian_gate(state)
        modes = self.modes
        gaussian_modes = without(modes, state.register.levels)
        levels = {mode: likely_levels(state, mode) for mode in gaussian_modes}
        control_modes = self.photon_number_controls(levels, state.register.width)
        if control_modes:
            state = in_fock_form(state, control_modes)
            # The conversion can bring other modes into Fock form with them.
            if state.register.levels.keys().isdisjoint(without(modes, control_modes)):
                return self._by_photon_number(state, control_modes)
        return self._in_fock_form(state)

    def _branches(self, bits: Bits, state: State) -> tuple[PlacedMaps, ...]:
        """Return the Gaussian evolution for each row of `bits` (branches, qubits)."""
        if self.drive is None:
            _require_branches(len(bits), len(self.modes), state.limits)
            return branches_at(self.hamiltonian.times(self.time), self.qubits, bits)
        # If no qubit multiplies a quadratic term, all branches rotate and squeeze alike.
        controls_quadratic_term = any(
            shape.word and polynomial.degree > 1
            for operator in self.operators
            for shape, polynomial in operator.terms.items()
        )
        return unitary_steps(self.maps(bits, state), self.modes, not controls_quadratic_term)

    def _as_gaussian_gate(self, state: State) -> State:
        """Apply it as a Gaussian gate, with a branch for each bit string that the state has."""
        forces = Forces.of(self, state)
        if forces is not None:
            return forces.unitary(state, lambda stand_in, bits: stand_in._branches(bits, state))
        qubits = self.qubits
        register = state.register.pin(state.sides(qubits))
        sides = (qubits, bras(qubits)) if state.density else (qubits,)
        bits = np.concatenate([register.bits_of(side) for side in sides])
        patterns, first_rows = np.unique(pack(bits), return_index=True)
        branches = self._branches(bits[first_rows], state)

        def select(bits: Bits) -> Index:
            return patterns.searchsorted(pack(bits))

        gate = GaussianGate(branches, qubits, select if qubits else None, self.conditions)
        return gate.on_gaussians(state.with_register(register))

    def _in_fock_form(self, state: State) -> State:
        """Convert all its modes to Fock form, and integrate."""
        modes = self.modes
        if len(modes) >= _MANY_MODES:
            self._require_room(state.limits)
        if self.is_gaussian:
            self._require_terms_in_fock_form(state.limits)
        clocked = self.on_shared_clock(state.limits)
        evolution = FockEvolution(clocked.generator, clocked.time, clocked.copies, self.conditions)
        state = in_fock_form(state, modes)
        if self.drive is not None or not hamiltonians.is_diagonal(self.hamiltonian):
            return evolve(state, evolution)
        # A diagonal H is one phase for each amplitude, but only on levels that are counted from the
        # vacuum. A bright mode may be cheaper to integrate in its displaced frame, so that is tried
        # first. If it is declined, the outcome holds the state with its frames removed.
        outcome = try_gate_in_frames(state, evolution)
        if isinstance(outcome, State):
            return outcome
        return centred(evolve_in_place(outcome.state, evolution), outcome.modes_to_centre)

    def _require_room(self, limits: Limits) -> None:
        """Refuse at once if even the fewest levels that the modes could need are too many.

        The levels of many modes would otherwise take minutes to outgrow the memory.
        """
        time = float(np.abs(concrete_value(self.time)).max())
        levels = fewest_levels(self.hamiltonian, time, max(limits.truncation_tol, limits.tol))
        amplitudes = prod(levels) << len(self.qubits)
        allowed = limits.allowance(NUMBERS_PER_TERM)
        if amplitudes > allowed:
            what = f"amplitudes or more in Fock form for {len(levels)} modes"
            raise ResourceLimitExceeded(
                describe_need(amplitudes, what, allowed),
                "The levels of all wires in Fock form multiply. Couple fewer of them.",
                raisable=False,
            )

    def _require_terms_in_fock_form(self, limits: Limits) -> None:
        """Refuse at once a Gaussian evolution with too many forces and qubits for Fock form.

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

    def photon_number_controls(self, levels: Mapping[Label, float], width: float) -> Labels:
        """Return the fewest and dimmest conserved modes that leave the others Gaussian.

        The result is empty if there are none, or if Fock form for all modes is cheap anyway.

        Args:
            levels: For each of its modes that is in Gaussian form, the levels that it would need.
            width: The amplitudes that each row of the state already has.
        """
        if self.drive or not levels or width * prod(levels.values()) <= _FEW_AMPLITUDES:
            return ()
        modes = self.modes
        conserved = [
            mode for mode in modes if not hamiltonians.photon_shift(self.hamiltonian, mode)
        ]
        # The modes that are already in Fock form come first. They must all be among the controls,
        # and at least one mode must stay Gaussian.
        conserved.sort(key=lambda mode: levels.get(mode, 0))
        fewest = max(1, len(modes) - len(levels))
        most = min(len(conserved), len(modes) - 1)
        for count in range(fewest, most + 1):
            control_modes = tuple(conserved[:count])
            if is_quadratic(self.hamiltonian, control_modes):
                return control_modes
        return ()

    def _by_photon_number(self, state: State, control_modes: Labels) -> State:
        """Apply Σ_n |n⟩⟨n| ⊗ exp(−i H_n t), where n runs over the levels of the control modes.

        H_n is the quadratic Hamiltonian that is left on the other wires. The binary digits of n
        become temporary pinned qubits, which control a Gaussian gate.
        """
        sizes = state.register.sizes(control_modes)
        count = prod(sizes)
        # The second argument says how far the photon numbers can magnify a phase.
        exponent = self.hamiltonian.times(self.time, max(sizes) ** 2)
        basis_changes, gate = gaussian_exponential(_for_each_number(exponent, control_modes, sizes))
        digit_count = (count - 1).bit_length()
        digits: Labels = tuple(Hidden(("photon number", k)) for k in range(digit_count))
        controlled = _controlled_by_number(gate, digits, count, self.conditions)

        for change in basis_changes:
            state = change.apply(state)
        sides = [(controlled, control_modes, digits)]
        if state.density:
            sides.append((controlled.on_bra(), bras(control_modes), bras(digits)))
        for side_gate, side_modes, side_digits in sides:
            state = state.with_register(_by_number(state.register, side_modes, side_digits))
            state = side_gate.apply_to_one_side(state)
            state = state.with_register(state.register.forgetting(side_digits))
        for change in basis_changes:
            state = change.adjoint().apply(state)
        return state


def _require_branches(count: int, modes: int, limits: Limits) -> None:
    """Refuse too many branches of a constant evolution, which are solved and applied in turn."""
    remedy = "Put fewer of its qubits in superposition."
    allowed = limits.allowance(_MOST_BRANCHES / DEFAULT_MAX_TERMS)
    if count > allowed:
        raise ResourceLimitExceeded(
            describe_need(count, "different Gaussian evolutions", allowed), remedy
        )
    # Each has a flow of a and a†, and two integrals of it.
    limits.require_entries(3 * count * (2 * modes) ** 2, remedy)


def _for_each_number(
    hamiltonian: TermSum, control_modes: Labels, sizes: tuple[int, ...]
) -> TermSum:
    """Return H_n = ⟨n|H|n⟩ on the other wires, for all photon numbers n of the control modes.

    Its batch runs over the old batch and then, faster, over n.
    """
    terms = []
    for shape, polynomial in hamiltonian.terms.items():
        for monomial, weight in polynomial.terms.items():
            on_controls = frozenset(factor for factor in monomial if factor[0] in control_modes)
            diagonal = TermSum({Shape(chain=shape.chain): Polynomial({on_controls: weight})})
            # It conserves the photon numbers, so its matrix has only the main diagonal.
            (weights,) = hamiltonians.bands_of(diagonal, control_modes, sizes).values.values()
            terms.append((shape.word, monomial - on_controls, weights))
    full_shape = (max(weights.shape[0] for _, _, weights in terms), *sizes)
    return TermSum.collect(
        (Shape(word), Polynomial({on_others: xp.broadcast(weights, full_shape).reshape(-1)}))
        for word, on_others, weights in terms
    )


def _controlled_by_number(
    gate: GaussianGate, digits: Labels, count: int, conditions: Conditions
) -> GaussianGate:
    """Turn the `count` photon numbers in a gate's batch into branches that the `digits` select.

    Branch k · count + n is the old branch k, for the photon numbers with the index n.
    """

    def for_number(step: PlacedMap, n: int) -> PlacedMap:
        return step._replace(recipe=Recipe.of(step.recipe.build()[n::count]))

    def select(bits: Bits) -> Index:
        old_branch = 0 if gate.select is None else gate.select(bits[:, len(digits) :])
        return old_branch * count + pack(bits[:, : len(digits)])

    branches = []
    for steps in gate.branches:
        for n in range(count):
            branches.append(tuple(for_number(step, n) for step in steps))
    return GaussianGate(tuple(branches), digits + gate.controls, select, conditions)


def _by_number(register: Register, modes: Labels, digits: Labels) -> Register:
    """Split each row into one for each photon number of these modes, with its `digits` pinned."""
    count = prod(register.sizes(modes))
    register = register.ending_with(modes)
    batch, rows, ensemble, width = register.amplitudes.shape
    register.limits.require_levels(
        mode_name(modes[0]), register.levels[modes[0]], rows * count * ensemble * width
    )
    # (batch, rows, count, other amplitudes, count): copy n of a row is projected onto |n⟩.
    projected = register.amplitudes.reshape(batch, rows, 1, -1, count) * np.eye(count)[:, None]
    row, number = np.divmod(np.arange(rows * count), count)
    bits = np.concatenate([register.bits[row], unpack(number, len(digits))], axis=1)
    amplitudes = projected.reshape(batch, rows * count, ensemble, width)
    split = register.with_rows(register.term[row], bits, amplitudes)
    return split.with_bits(register.pinned + digits, bits).without_zero_rows()
