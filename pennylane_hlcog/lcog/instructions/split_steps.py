"""The gates of one step of a split evolution, and how long a step may be.

A step of length h is Strang's: the qubits' own terms for h/2, the rest for h, and the first again.
Two of half its length, extrapolated with that one, are of order four.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .. import xp
from ..evolution.generator import Generator
from ..evolution.splitting import along_the_batch, areas, halves, is_star, qubit_matrix, rates_of
from ..fock.axes import known
from ..fock.hamiltonians import wires_of
from ..gaussian.linalg import exponential
from ..gaussian.maps import Displace, GaussianMap, Recipe, Step
from ..gaussian.operators import TermSum
from ..runtime.labels import Labels
from ..state.merge import superposed
from ..state.model import State
from ..xp import Array
from .base import Instruction
from .gaussian import GaussianGate
from .quadratic import gaussian_exponential
from .qubits import QubitGate
from .rotations import Rotations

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

    def parts(self, state: State) -> list[State]:
        return [reduce(lambda ket, i: i.apply(ket), own, state) for own in self.products]

    def apply(self, state: State) -> State:
        return superposed(self.parts(state), self.weights)


def _spread_of(matrix: np.ndarray) -> float:
    """Of its eigenvalues. A part of a drive need not be Hermitian on its own."""
    parts = (0.5 * (each + each.conj().T) for each in (matrix, 1j * matrix))
    return float(sum(np.ptp(np.linalg.eigvalsh(part)) for part in parts))


class SplitSteps:
    """For one member, on a clock that runs forwards from 0."""

    def __init__(self, generator: Generator) -> None:
        self.drive, H = generator.drive, generator.hamiltonian
        operators = H, *(self.drive.operators if self.drive else ())
        own, rest = zip(*(halves(each.rounded()) for each in operators), strict=True)
        self.qubits = tuple({q: None for each in own for q in wires_of(each)[0]})
        self.modes = tuple({m: None for each in rest for m in wires_of(each)[1]})
        self.matrices = [qubit_matrix(each, self.qubits) for each in own]
        self.is_star = all(map(is_star, rest))
        self.rest = [along_the_batch(each, self.modes) if self.is_star else each for each in rest]
        self.is_constant = not any(each.terms for each in rest[1:])
        peaks = [1.0, *(self.drive.peaks.max(1) if self.drive else ())]
        self._frequency, self._force = np.dot(peaks, list(map(rates_of, rest)))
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
                    own.append(Step.of(Displace(action.alpha[None, :, 0]), self.modes))
                    continue
                own.append(Step.of(GaussianMap(c=action.c.sum().reshape(1)), ()))
                if action.U is not None:
                    turns = [Rotations(self.modes, action.U[None, :, 0, 0])]
            branches.append(tuple(own))
        return [*turns, replace(gate, branches=tuple(branches))]

    def step(self, begin: Array, length: Array) -> Combination:
        def strang(begin: Array, h: Array) -> list[Instruction]:
            first, last = (self._on_qubits(begin + k * h, 0.5 * h) for k in (0, 0.5))
            return [first, *self._on_modes(begin, h), last]

        half = 0.5 * length
        return Combination(
            [strang(begin, half) + strang(begin + half, half), strang(begin, length)]
        )

    def longest(self, state: State, is_differentiated: bool) -> float:
        """Two long steps can agree by both missing a weak resonance, so a step resolves every turn.

        A derivative is an integral along the steps, even where a coupling of 0 makes them exact.
        """
        radians = _RADIANS * state.limits.tol**0.25
        rate = max(self._precession / radians, self._frequency / np.pi)
        if is_differentiated:
            distance = np.linalg.norm(state.gaussians.b[0], axis=1).max()
            fastest = self._precession + self._frequency + 2 * self._force * (1 + 2 * distance)
            rate = max(rate, fastest / (2 * radians))
        return float(1 / (rate + 1e-300))

    def end_of_piece(self, now: float, end: float) -> tuple[float, float]:
        """How far a step from now may go, and how long it may be."""
        if (drive := self.drive) is None:
            return end, np.inf
        piece = int(drive.piece_at(now))
        low, high = drive.edges[piece : piece + 2]
        moves = np.abs(drive.coefficients[0, :, piece, 1:]).sum(1) > 1e-9 * drive.peaks.max(1)
        longest = (high - low) / _STEPS_IN_A_PIECE if moves.any() else np.inf
        return min(end, high) if piece < len(drive.edges) - 2 else end, longest
