"""The gates of one step of a split evolution, and how long a step may be.

H = H_qubits + H_modes, where the first part touches no mode, and the exponential of the second is a
Gaussian gate that the qubits control. A step of length h is Strang's,

    S(h) = exp(−i H_qubits h/2) exp(−i H_modes h) exp(−i H_qubits h/2).

Under a drive, each exponent is the integral of that part over its interval. Richardson's
extrapolation (4 S(h/2)² − S(h))/3 is of order four.

In the interaction picture of H_modes, the terms of H_qubits oscillate, and a step of length h
integrates each oscillation exp(iΩt) by the trapezoid rule. The extrapolation is then Simpson's
rule. A third of the difference between one step and two exceeds Simpson's error while Ωh ≤ 2π. At
Ωh = 4π both see a constant, and agree on a wrong result. So every Ω of the state must be known, and
kept below 2π/h. These frequencies include the shifts of the qubits' levels by the fields of the
modes, which `level_shifts.py` reads from the state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import xp
from ...evolution.gaussian.trotter_parts import (
    fastest_mode_frequency,
    has_independent_modes,
    modes_as_batch,
    pulse_areas,
    qubit_and_mode_terms,
    qubit_matrix,
)
from ...evolution.generator import Generator
from ...fock.axes import concrete_value
from ...fock.hamiltonians import wires_of
from ...gaussian.linalg import exponential
from ...gaussian.maps import Displace, GaussianMap, PlacedMap, Recipe
from ...gaussian.operators import TermSum
from ...runtime.labels import Labels
from ...state.merge import superposed
from ...state.model import State
from ...xp import Array
from ..base import Instruction
from ..gates.gaussian_gate import GaussianGate
from ..gates.quadratic_exponential import gaussian_exponential
from ..gates.qubits import QubitGate
from ..gates.rotations import Rotations
from .level_shifts import LevelShifts, Shifts

# A fourth-order step of this many radians, times tol^(1/4), gets a rate wrong by about tol. It is
# set by hand. A larger one loses accuracy, and a smaller one time.
_RADIANS = 3.5
# The fewest steps in a piece of a drive where a coefficient function varies. It is set by hand.
# With fewer, the shape within the piece could go unseen.
_STEPS_IN_A_PIECE = 2
# A coefficient function that changes by less than this fraction of its peak counts as constant in
# its piece. It is set by hand, and a smaller one costs only steps.
_CONSTANT_VARIATION = 1e-9
# The step lengths whose gates are remembered. One attempt uses two. It changes only the time.
_CACHED_LENGTHS = 4
#: Derived: Richardson's weights for two half steps and for one whole step, of a second-order rule.
EXTRAPOLATION = 4 / 3, -1 / 3


@dataclass(slots=True)
class Combination(Instruction):
    """A weighted sum of products of gates, each of which lists its gates as they are applied."""

    products: Sequence[Sequence[Instruction]]
    weights: Sequence[float] = EXTRAPOLATION
    reshapes = True
    # How often it is estimated to double the Gaussians, which `circuit.stages.doublings` reads.
    doublings = 2

    @property
    def wires(self) -> Labels:
        # Every product acts on the same wires.
        return tuple({wire: None for gate in self.products[-1] for wire in gate.wires})

    def adjoint(self) -> "Combination":
        products = [[gate.adjoint() for gate in gates[::-1]] for gates in self.products]
        return replace(self, products=products)

    def apply(self, state: State) -> State:
        return superposed([_after(gates, state) for gates in self.products], self.weights)


class Attempt(NamedTuple):
    """The kets that one step leads to."""

    half_way: State  # S(h/2) ψ
    by_two_halves: State  # S(h/2)² ψ
    by_one_step: State  # S(h) ψ


def _after(gates: Sequence[Instruction], state: State) -> State:
    """Apply the gates in turn."""
    for gate in gates:
        state = gate.apply(state)
    return state


def _spectral_width(matrix: np.ndarray) -> float:
    """Return the range of the eigenvalues of the Hermitian part, plus that of the other part.

    One part of a drive need not be Hermitian by itself.
    """
    width = 0.0
    for rotated in (matrix, 1j * matrix):
        width += np.ptp(np.linalg.eigvalsh(0.5 * (rotated + rotated.conj().T)))
    return float(width)


class SplitSteps:
    """Makes the steps of one batch member's evolution, on a clock that runs forwards from 0.

    The Hamiltonian is H₀ + Σ_k f_k(t) H_k. The lists here have an entry for H₀, and then one for
    each H_k. Times and lengths are arrays of shape (1,) where they may carry a derivative.
    """

    def __init__(self, generator: Generator) -> None:
        self.drive = generator.drive
        operators = generator.hamiltonian, *(self.drive.operators if self.drive else ())
        divided = [qubit_and_mode_terms(operator.rounded()) for operator in operators]
        qubit_terms, mode_terms = zip(*divided, strict=True)
        self._divided_terms = qubit_terms, mode_terms
        self.qubits = tuple({qubit: None for part in qubit_terms for qubit in wires_of(part)[0]})
        self.modes = tuple({mode: None for part in mode_terms for mode in wires_of(part)[1]})

        self._qubit_matrices = [qubit_matrix(part, self.qubits) for part in qubit_terms]
        # Whether H_modes is Σ_k (ω_k a_k† a_k + F_k a_k† + F_k† a_k), with qubits only in the F_k.
        # All the modes are then solved together, as the batch of a gate on one mode.
        self._has_independent_modes = all(map(has_independent_modes, mode_terms))
        self._mode_operators = list(mode_terms)
        if self._has_independent_modes:
            self._mode_operators = [modes_as_batch(part, self.modes) for part in mode_terms]
        self._drives_modes = any(part.terms for part in mode_terms[1:])
        self._mode_gates_by_length: dict[float, list[Instruction]] = {}

        # Bounds on the frequencies of each half of H by itself, with every f_k at its peak.
        peaks = [1.0, *(self.drive.peaks.max(1) if self.drive else ())]
        mode_frequencies = [fastest_mode_frequency(part) for part in mode_terms]
        qubit_frequencies = [
            _spectral_width(concrete_value(matrix)[0]) for matrix in self._qubit_matrices
        ]
        self._mode_frequency = float(np.dot(peaks, mode_frequencies))
        self._qubit_frequency = float(np.dot(peaks, qubit_frequencies))

    def _areas(self, begin: Array, length: Array) -> list[Array]:
        """Return the integral over an interval of the coefficient of each part: 1, and each f_k."""
        return [length, *(pulse_areas(self.drive, begin, length) if self.drive else ())]

    def _on_qubits(self, begin: Array, length: Array) -> Instruction:
        """Return the gate exp(−i ∫ H_qubits dt) for an interval."""
        parts = zip(self._areas(begin, length), self._qubit_matrices, strict=True)
        unitary = exponential(-1j * sum(area * matrix for area, matrix in parts))
        return QubitGate(self.qubits, Recipe.of(unitary), np.ones(unitary.shape[1:], bool))

    def _on_modes(self, begin: Array, length: Array) -> list[Instruction]:
        """Return the gates whose product is exp(−i ∫ H_modes dt) for an interval."""
        # With no drive on the modes and no derivative, the gates depend on the length alone.
        cache_key = None if xp.traced(length) or self._drives_modes else length.item()
        if cache_key in self._mode_gates_by_length:
            return self._mode_gates_by_length[cache_key]

        parts = zip(self._areas(begin, length), self._mode_operators, strict=True)
        exponent = TermSum.sum(operator.scaled(area) for area, operator in parts)
        # The changes of basis make the qubits' operators diagonal, so that bits control the gate.
        basis_changes, gate = gaussian_exponential(exponent)
        controlled = self._for_all_modes(gate) if self._has_independent_modes else [gate]
        gates = [*basis_changes, *controlled, *(change.adjoint() for change in basis_changes)]

        if cache_key is not None:
            recent = list(self._mode_gates_by_length.items())[-(_CACHED_LENGTHS - 1) :]
            self._mode_gates_by_length = {**dict(recent), cache_key: gates}
        return gates

    def _for_all_modes(self, gate: GaussianGate) -> list[Instruction]:
        """Turn a gate on one mode, whose batch runs over the modes, into gates on all of them.

        The result is a rotation of each mode, which all branches share, and then a phase and a
        displacement in each branch.
        """
        rotations: list[Instruction] = []
        branches = []
        for batched_maps in gate.branches:
            maps = []
            for batched_map in batched_maps:
                action = batched_map.action()
                if type(action) is Displace:
                    maps.append(PlacedMap.of(Displace(action.alpha[None, :, 0]), self.modes))
                    continue
                total_phase = GaussianMap(c=action.c.sum().reshape(1))
                maps.append(PlacedMap.of(total_phase, ()))
                if action.U is not None:
                    rotations = [Rotations(self.modes, action.U[None, :, 0, 0])]
            branches.append(tuple(maps))
        return [*rotations, replace(gate, branches=tuple(branches))]

    def _strang(self, begin: Array, length: Array) -> list[Instruction]:
        """Return the gates of S(length), from the time `begin`."""
        first = self._on_qubits(begin, 0.5 * length)
        last = self._on_qubits(begin + 0.5 * length, 0.5 * length)
        return [first, *self._on_modes(begin, length), last]

    def _products(self, begin: Array, length: Array) -> list[list[Instruction]]:
        """Return the gates of the first half of a step, of its second half, and of it at once."""
        half = 0.5 * length
        intervals = (begin, half), (begin + half, half), (begin, length)
        return [self._strang(*interval) for interval in intervals]

    def step(self, begin: Array, length: Array) -> Combination:
        """Return the extrapolated step, (4 S(h/2)² − S(h))/3, as one instruction."""
        first_half, second_half, full_step = self._products(begin, length)
        return Combination([first_half + second_half, full_step])

    def attempt(self, state: State, begin: float, length: float) -> Attempt:
        """Return the two kets that `step` would combine, and the one half way."""
        first_half, second_half, full_step = self._products(np.array([begin]), np.array([length]))
        half_way = _after(first_half, state)
        return Attempt(half_way, _after(second_half, half_way), _after(full_step, state))

    @cached_property
    def _level_shifts(self) -> LevelShifts:
        return LevelShifts(*self._divided_terms, self.modes)

    def level_shifts(self, states: Sequence[State], norm: float, now: float) -> Shifts:
        """Return the largest shifts of the qubits' levels in any of these kets of this norm.

        Each coefficient function is taken at its peak within the piece that `now` is in.
        """
        envelopes = np.ones(1)
        if self.drive is not None:
            envelopes = np.append(1.0, self.drive.peaks[:, int(self.drive.piece_at(now))])
        shifts = [self._level_shifts.largest(state, norm, envelopes) for state in states]
        return Shifts(*np.max(shifts, axis=0).tolist())

    def longest_step(self, shifts: Shifts, tol: float, is_differentiated: bool) -> float:
        """Return the longest step that resolves every oscillation, under these level shifts.

        Two long steps can also agree by both missing a weak resonance, so a step is no longer than
        half a period of the couplings, however weak they are.
        """
        radians_per_step = _RADIANS * tol**0.25
        # A coupling of degree d in the modes oscillates at up to d times their frequency.
        modulation = self._level_shifts.degree * self._mode_frequency
        step_rate = max(self._qubit_frequency / radians_per_step, modulation / np.pi, 1e-300)
        if self._qubit_frequency:
            # The shifts were read half a step apart, and a sinusoid can be this much larger between
            # two readings.
            largest_shift = shifts.driven / np.cos(0.25 * modulation / step_rate)
            # A frequency that is modulated has side bands one modulation further (Carson's rule).
            highest_frequency = self._qubit_frequency + largest_shift + modulation
            step_rate = max(step_rate, highest_frequency / (2 * np.pi))
        if is_differentiated:
            # A derivative is an integral along the steps, even where a weight of 0 makes them
            # exact. No comparison of kets sees its error, so it needs shorter steps.
            typical_frequency = self._qubit_frequency + shifts.typical + self._mode_frequency
            step_rate = max(step_rate, typical_frequency / (2 * radians_per_step))
        return float(1 / step_rate)

    def end_of_piece(self, now: float, end: float) -> tuple[float, float]:
        """Return the time that a step from `now` must not pass, and the longest that it may be.

        A step stays within one piece of the drive, and within an evolution that stops at `end`.
        """
        drive = self.drive
        if drive is None:
            return end, np.inf
        piece = int(drive.piece_at(now))
        piece_start, piece_end = drive.edges[piece : piece + 2]
        variation = np.abs(drive.coefficients[0, :, piece, 1:]).sum(1)
        varies = (variation > _CONSTANT_VARIATION * drive.peaks.max(1)).any()
        longest = (piece_end - piece_start) / _STEPS_IN_A_PIECE if varies else np.inf
        is_last_piece = piece >= len(drive.edges) - 2
        return (end if is_last_piece else min(end, piece_end)), longest
