"""The gates of one step of a split evolution, and how long a step may be.

A step of length h is Strang's: the qubits' own terms for h/2, the rest for h, and the first again.
Two of half its length, extrapolated with that one, are of order four.

Seen from the rest, the qubits' own terms oscillate, and a step of length h integrates each
oscillation exp(iΩt) by the trapezoid rule. The extrapolation is then Simpson's rule. A third of the
difference between one step and two exceeds Simpson's error while Ωh ≤ 2π. At Ωh = 4π both see a
constant, and agree on a wrong result. So every Ω of the state must be known, and kept below 2π/h.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ... import xp
from ...evolution.gaussian.trotter_parts import (
    along_the_batch,
    areas,
    fastest_mode_frequency,
    is_star,
    qubit_and_mode_terms,
    qubit_matrix,
)
from ...evolution.generator import Generator
from ...fock.axes import known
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

_RADIANS = 3.5  # of a step, over the fourth root of tol, at which a rate errs by about tol
_STEPS_IN_A_PIECE = 2  # of a profile that moves
EXTRAPOLATION = 4 / 3, -1 / 3


@dataclass(slots=True)
class Combination(Instruction):
    """A sum of products of gates, each with its weight."""

    products: Sequence[Sequence[Instruction]]
    weights: Sequence[float] = EXTRAPOLATION
    reshapes, doublings = True, 2

    @property
    def wires(self) -> Labels:
        return tuple({wire: None for i in self.products[-1] for wire in i.wires})

    def adjoint(self) -> "Combination":
        return replace(self, products=[[i.adjoint() for i in own[::-1]] for own in self.products])

    def apply(self, state: State) -> State:
        return superposed([_after(gates, state) for gates in self.products], self.weights)


class Attempt(NamedTuple):
    """The kets that one step leads to."""

    half_way: State
    by_two_halves: State
    by_one_step: State


def _after(gates: Sequence[Instruction], state: State) -> State:
    return reduce(lambda ket, gate: gate.apply(ket), gates, state)


def _spread_of(matrix: np.ndarray) -> float:
    """Of its eigenvalues. A part of a drive need not be Hermitian on its own."""
    parts = (0.5 * (each + each.conj().T) for each in (matrix, 1j * matrix))
    return float(sum(np.ptp(np.linalg.eigvalsh(part)) for part in parts))


class SplitSteps:
    """For one member, on a clock that runs forwards from 0."""

    def __init__(self, generator: Generator) -> None:
        self.drive, H = generator.drive, generator.hamiltonian
        operators = H, *(self.drive.operators if self.drive else ())
        own, rest = zip(*(qubit_and_mode_terms(each.rounded()) for each in operators), strict=True)
        self.qubits = tuple({q: None for each in own for q in wires_of(each)[0]})
        self.modes = tuple({m: None for each in rest for m in wires_of(each)[1]})
        self.matrices = [qubit_matrix(each, self.qubits) for each in own]
        self.is_star = all(map(is_star, rest))
        self.rest = [along_the_batch(each, self.modes) if self.is_star else each for each in rest]
        self.is_constant = not any(each.terms for each in rest[1:])
        peaks = [1.0, *(self.drive.peaks.max(1) if self.drive else ())]
        self._halves = own, rest
        self._frequency = float(np.dot(peaks, list(map(fastest_mode_frequency, rest))))
        spreads = (_spread_of(known(each)[0]) for each in self.matrices)
        self._precession = float(np.dot(peaks, list(spreads)))
        self._last: dict[float, list[Instruction]] = {}

    def _areas(self, begin: Array, length: Array) -> list[Array]:
        return [length, *(areas(self.drive, begin, length) if self.drive else ())]

    def _on_qubits(self, begin: Array, length: Array) -> Instruction:
        pairs = zip(self._areas(begin, length), self.matrices, strict=True)
        matrix = exponential(-1j * sum(area * own for area, own in pairs))
        return QubitGate(self.qubits, Recipe.of(matrix), np.ones(matrix.shape[1:], bool))

    def _on_modes(self, begin: Array, length: Array) -> list[Instruction]:
        key = None if xp.traced(length) or not self.is_constant else length.item()
        if key in self._last:
            return self._last[key]
        pairs = zip(self._areas(begin, length), self.rest, strict=True)
        turns, gate = gaussian_exponential(TermSum.sum(own.scaled(area) for area, own in pairs))
        gates = self._for_all_modes(gate) if self.is_star else [gate]
        found = [*turns, *gates, *(turn.adjoint() for turn in turns)]
        if key is not None:
            self._last = {**dict(list(self._last.items())[-3:]), key: found}
        return found

    def _for_all_modes(self, gate: GaussianGate) -> list[Instruction]:
        """From a gate whose batch runs over the modes: a shared turn, a phase and a shift."""
        turns, branches = list[Instruction](), []
        for steps in gate.branches:
            own = []
            for action in (step.action() for step in steps):
                if type(action) is Displace:
                    own.append(PlacedMap.of(Displace(action.alpha[None, :, 0]), self.modes))
                    continue
                own.append(PlacedMap.of(GaussianMap(c=action.c.sum().reshape(1)), ()))
                if action.U is not None:
                    turns = [Rotations(self.modes, action.U[None, :, 0, 0])]
            branches.append(tuple(own))
        return [*turns, replace(gate, branches=tuple(branches))]

    def _strang(self, begin: Array, length: Array) -> list[Instruction]:
        first, last = (self._on_qubits(begin + k * length, 0.5 * length) for k in (0, 0.5))
        return [first, *self._on_modes(begin, length), last]

    def _products(self, begin: Array, length: Array) -> list[list[Instruction]]:
        """The gates of the first half of a step, of its second half, and of the whole at once."""
        half = 0.5 * length
        spans = (begin, half), (begin + half, half), (begin, length)
        return [self._strang(*span) for span in spans]

    def step(self, begin: Array, length: Array) -> Combination:
        first_half, second_half, whole = self._products(begin, length)
        return Combination([first_half + second_half, whole])

    def attempt(self, state: State, begin: float, length: float) -> Attempt:
        """The two kets that `step` would combine, and the one half way."""
        first_half, second_half, whole = self._products(np.array([begin]), np.array([length]))
        half_way = _after(first_half, state)
        return Attempt(half_way, _after(second_half, half_way), _after(whole, state))

    @cached_property
    def _level_shifts(self) -> LevelShifts:
        return LevelShifts(*self._halves, self.modes)

    def level_shifts(self, states: Sequence[State], norm: float, now: float) -> Shifts:
        """The largest in any of these states, for the envelopes of the piece that `now` is in."""
        envelopes = np.ones(1)
        if self.drive is not None:
            envelopes = np.append(1.0, self.drive.peaks[:, int(self.drive.piece_at(now))])
        shifts = [self._level_shifts.largest(state, norm, envelopes) for state in states]
        return Shifts(*np.max(shifts, axis=0).tolist())

    def longest(self, shifts: Shifts, tol: float, is_differentiated: bool) -> float:
        """The longest step that resolves every oscillation, when the levels are shifted so far.

        Two long steps can also agree by both missing a weak resonance, so a step is no longer than
        half a period of the couplings, however weak they are.
        """
        radians = _RADIANS * tol**0.25
        modulation = self._level_shifts.degree * self._frequency
        rate = max(self._precession / radians, modulation / np.pi, 1e-300)
        if self._precession:
            # The shifts were read half a step apart, and a sinusoid can be this much larger between
            # two readings.
            largest_shift = shifts.driven / np.cos(0.25 * modulation / rate)
            # A frequency that is modulated has side bands one modulation further (Carson's rule).
            highest_frequency = self._precession + largest_shift + modulation
            rate = max(rate, highest_frequency / (2 * np.pi))
        if is_differentiated:
            # A derivative is an integral along the steps, even where a weight of 0 makes them
            # exact. No comparison of kets sees its error, so it needs shorter steps.
            typical_frequency = self._precession + shifts.typical + self._frequency
            rate = max(rate, typical_frequency / (2 * radians))
        return float(1 / rate)

    def end_of_piece(self, now: float, end: float) -> tuple[float, float]:
        """How far a step from now may go, and how long it may be."""
        if (drive := self.drive) is None:
            return end, np.inf
        piece = int(drive.piece_at(now))
        low, high = drive.edges[piece : piece + 2]
        moves = np.abs(drive.coefficients[0, :, piece, 1:]).sum(1) > 1e-9 * drive.peaks.max(1)
        longest = (high - low) / _STEPS_IN_A_PIECE if moves.any() else np.inf
        return min(end, high) if piece < len(drive.edges) - 2 else end, longest
