"""Instructions for measurements: recording an outcome, and conditioning on one."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ... import xp
from ...fock.axes import contracted
from ...fock.displaced_basis import elements
from ...fock.wavefunctions import radius, wavefunctions
from ...gaussian.linalg import identity
from ...gaussian.maps import GaussianMap, PlacedMap
from ...runtime.indexing import Index, pack
from ...runtime.labels import Label, Labels, without
from ...state.cancellation import surviving_a_count
from ...state.model import State
from ...state.norms import log_sizes
from ...state.photon_counting import count_photons, insert_photons
from ...state.register import Register
from ...xp import Array
from ..base import Instruction
from ..gates.gaussian_gate import GaussianGate
from ..gates.qubits import QubitGate

_CNOT = np.eye(4)[[0, 1, 3, 2]]


@dataclass(slots=True)
class Dephase(Instruction):
    """Mark a record as classical. Nothing reads its coherences, so density terms can shed them."""

    record: Label

    def apply(self, state: State) -> State:
        return state.diagonal_rows((self.record,)) if state.density else state

    @property
    def wires(self) -> Labels:
        return (self.record,)


def record_qubit(qubit: Label, record: Label) -> list[Instruction]:
    return [QubitGate.constant((qubit, record), _CNOT), Dephase(record)]


def record_click(mode: Label, record: Label) -> list[Instruction]:
    """|0> ⊗ P + |1> ⊗ (1 − P) on a fresh record qubit, where P projects the mode on vacuum."""
    vacuum = PlacedMap.of(GaussianMap(U=0 * identity(1)[None]), (mode,))
    return [
        QubitGate.constant((record,), np.array([[1, 0], [1, 0]])),
        GaussianGate(((vacuum,), ()), (record,), pack),
        QubitGate.constant((record,), np.array([[1, 0], [-1, 1]])),
        Weighted(),
    ]


@dataclass(slots=True)
class Weighted(Instruction):
    """Note that the Gaussians no longer have unit norm."""

    def apply(self, state: State) -> State:
        return replace(state, weighted=True)

    @property
    def wires(self) -> Labels:
        return ()

    def adjoint(self) -> "Weighted":
        return self


def with_projected_rows(state: State, after: Register) -> State:
    """The state with projected rows: rescaled, or a long chain of outcomes would underflow."""
    old, new = (xp.largest(xp.absolute(xp.detach(r.amplitudes))) for r in (state.register, after))
    scale = xp.maximum(new, 1e-100)
    after = after.with_amplitudes(after.amplitudes / scale[:, None, None, None])
    state = state.with_register(after).pruned().rescaled(xp.log(scale))
    state.surviving = xp.minimum(state.surviving, new / xp.maximum(old, 1e-300))
    return state


def _projected(state: State, mode: Label, bra: Array) -> State:
    """Apply a bra (batch, levels of its frame) to a mode, which leaves the register."""
    register = state.register
    for side, own in zip(state.sides((mode,)), (bra, xp.conj(bra)), strict=False):
        x = contracted(register.tensor(), register.axis(side), own[:, None])
        register = register.with_amplitudes(
            x.reshape(*x.shape[:3], -1), without(register.free, (side,))
        )
    return with_projected_rows(state.forgetting_frames((mode,)), register)


@dataclass(slots=True)
class ProjectQubit(Instruction):
    """Apply |bit><bit|, and with `reset`, |0><bit|, for which the bit may vary in a batch."""

    qubit: Label
    bit: int | Index
    reset: bool = False
    reshapes = True

    def apply(self, state: State) -> State:
        sides = state.sides((self.qubit,))
        before = state.register.pin(sides)
        kept = (before.bits_of(sides) == np.reshape(self.bit, (-1, 1, 1))).all(axis=2)
        if len(kept) > 1:
            after = before.with_amplitudes(before.amplitudes * kept[..., None, None])
            return with_projected_rows(state, after.forgetting(sides).summed())
        after = before.where(kept[0])
        if self.reset:
            after = after.forgetting(sides)
        return with_projected_rows(state, after)

    @property
    def wires(self) -> Labels:
        return (self.qubit,)

    @property
    def emptied(self) -> Labels:
        return self.wires * self.reset

    def adjoint(self) -> QubitGate:
        matrix = np.zeros((2, 2))
        matrix[self.bit, 0 if self.reset else self.bit] = 1
        return QubitGate.constant((self.qubit,), matrix)


def renormalised(state: State) -> State:
    """An outcome far in the tails has a probability below the smallest float, but a valid state."""
    if state.generating:
        return state
    shift = xp.largest(log_sizes(state))
    return state.with_gaussians(state.gaussians.scaled(-shift[:, None])).rescaled(shift)


def _peak_amplitude(state: State, mode: Label) -> float:
    """An estimate of |f(x)| / ‖f‖ for what compression removed, which is at most sqrt(Δp).

    That part is made of Gaussians like the state's own, so its momenta are taken to be like theirs.
    """
    if mode in state.register.levels:
        return float(radius(2 * state.register.levels[mode]) ** 0.5)
    table = state.gaussians.including((mode,))
    at = table.variables.index(mode)
    A, b = xp.value(table.A[..., at, at]), xp.value(table.b[..., at])
    if A is None or b is None:
        return np.inf
    stretch = 1 / max(1 - np.abs(A).max(), 1e-16)
    return float((stretch * np.abs(b - b.mean()).max() + 4 * stretch**0.5) ** 0.5)


@dataclass(slots=True)
class ProjectPosition(Instruction):
    """Apply <x| to each mode, leaving vacuum. `x` has shape (batch, modes), at hbar = 1.

    The outcome's density is multiplied by exp(`log_jacobian`). `gain` bounds the norm of the whole
    measurement of which this is the last step; an ideal homodyne has no bound.
    """

    modes: Labels
    x: Array
    log_jacobian: float = 0.0
    gain: float = np.inf
    reshapes, is_continuous, numbers = True, True, ("x",)

    def gate(self) -> GaussianGate:
        count = len(self.modes)
        action = GaussianMap(
            K=-identity(count)[None],
            U=np.zeros((1, 0, count), complex),
            t=2**0.5 * self.x + 0j,
            c=-0.5 * (self.x * self.x).sum(-1)
            + 0.5 * self.log_jacobian
            - count * np.log(np.pi) / 4,
        )
        return GaussianGate(((PlacedMap.of(action, self.modes, ()),),))

    def apply(self, state: State) -> State:
        levels, gain = state.register.levels, self.gain
        at = np.array([k for k, mode in enumerate(self.modes) if mode not in levels], np.intp)
        rest = replace(self, modes=tuple(self.modes[k] for k in at), x=xp.take(self.x, at, 1))
        after = replace(rest.gate().apply(state), weighted=True)
        if state.error.has_removed:
            error, is_ideal = state.error, gain == np.inf
            if is_ideal:
                gain = prod(_peak_amplitude(state, mode) for mode in self.modes)
                gain *= np.exp(0.5 * self.log_jacobian)
                # A cut lies in levels near the mode's own; a compression could lie anywhere.
                if rest.modes and state.limits.tol:
                    error = error._replace(is_bounded=False)
            after.error = error.amplified(gain, is_proven=not is_ideal)
        for k, mode in enumerate(self.modes):
            if mode in levels:
                # The frame also adds a phase, which every row shares.
                x = self.x[:, k] - 2**0.5 * np.real(state.frames.get(mode, np.zeros(1)))
                after = _projected(after, mode, wavefunctions(x, levels[mode]))
        return renormalised(after)

    @property
    def wires(self) -> Labels:
        return self.modes

    emptied = wires

    def adjoint(self) -> GaussianGate:
        return self.gate().adjoint()


@dataclass(slots=True)
class CountPhotons(Instruction):
    """Apply <n| to a mode, leaving vacuum. `label` names the held variable."""

    mode: Label
    photons: int | Index
    label: Label
    reshapes, adds_light = True, False

    def apply(self, state: State) -> State:
        if (size := state.register.levels.get(self.mode)) is not None:
            photons = np.reshape(self.photons, (-1, 1))
            if (alpha := state.frames.get(self.mode)) is None:
                return _projected(state, self.mode, 1.0 * (photons == np.arange(size)))
            return _projected(state, self.mode, elements(alpha, photons, size)[:, 0])
        after = renormalised(count_photons(state, self.mode, self.photons, self.label, both=True))
        if (surviving := surviving_a_count(state, self.mode, self.photons)).min() < 1:
            after.surviving = xp.minimum(after.surviving, surviving)
        return after

    @property
    def wires(self) -> Labels:
        return (self.mode,)

    emptied = wires

    def adjoint(self) -> "InsertPhotons":
        return InsertPhotons(self.mode, int(self.photons), self.label)


@dataclass(slots=True)
class InsertPhotons(Instruction):
    """Apply |n><0| to a mode of a ket."""

    mode: Label
    photons: int
    label: Label

    def apply(self, state: State) -> State:
        emptied = count_photons(state, self.mode, 0, self.label)
        return insert_photons(emptied, self.mode, self.photons, self.label)

    @property
    def wires(self) -> Labels:
        return (self.mode,)
