"""Instructions for measurements: recording an outcome, and conditioning on one.

To *record* an outcome is to entangle it with a hidden qubit, on which later gates can be
conditioned. Nothing is sampled, and the state keeps every outcome.

To *condition* on an outcome is to apply its bra: <bit|, <x| or <n|. The state is not normalised
afterwards, so its trace is the probability (or the density) of all the outcomes so far. A long
chain of outcomes would underflow, so the arrays are kept near unit size, and the factor goes into
`State.log_scale`.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ... import xp
from ...fock.axes import contracted
from ...fock.displaced_basis import displacement_elements
from ...fock.wavefunctions import radius, wavefunctions
from ...gaussian.linalg import identity
from ...gaussian.maps import GaussianMap, PlacedMap
from ...runtime.error_record import ErrorRecord
from ...runtime.indexing import Index, pack
from ...runtime.labels import Label, Labels, without
from ...state.cancellation import surviving_a_count
from ...state.model import State
from ...state.norms import log_term_norms
from ...state.photon_counting import count_photons, insert_photons
from ...state.register import Register
from ...xp import Array
from ..base import Instruction
from ..gates.gaussian_gate import GaussianGate
from ..gates.qubits import QubitGate

_CNOT = np.eye(4)[[0, 1, 3, 2]]

# These floors are set by hand. They keep a division finite when an outcome is impossible.
# Amplitudes are never divided by less than this.
_SMALLEST_SCALE = 1e-100
# The floor of the size before a projection.
_SMALLEST_SIZE = 1e-300
# The floor of 1 − |A|, which is about the rounding of A.
_SMALLEST_GAP = 1e-16

# How far the momenta of a Gaussian are taken to reach, in units of (1 − |A|)^(−1/2). Set by hand;
# it changes the estimate of a homodyne's error, and not the state.
_MOMENTUM_WIDTHS = 4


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
    """Return the instructions that copy a qubit's bit to a fresh record qubit."""
    return [QubitGate.constant((qubit, record), _CNOT), Dephase(record)]


def record_click(mode: Label, record: Label) -> list[Instruction]:
    """Return the instructions that write to a fresh record qubit whether a mode has any photon.

    With P the projector on the vacuum, which is Gaussian, the three steps are

        |0> ψ  ->  |0> ψ + |1> ψ  ->  |0> Pψ + |1> ψ  ->  |0> Pψ + |1> (1 − P)ψ.
    """
    # On a Bargmann function, P is f(z) -> f(0).
    vacuum_projector = PlacedMap.of(GaussianMap(U=0 * identity(1)[None]), (mode,))
    return [
        QubitGate.constant((record,), np.array([[1, 0], [1, 0]])),
        GaussianGate(((vacuum_projector,), ()), (record,), pack),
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
    """Return the state with the register that a projection has left, rescaled to unit size.

    The factor by which the largest amplitude has shrunk goes into `State.surviving`: if it is tiny,
    what is left may be only rounding.
    """
    size_before = xp.largest(xp.absolute(xp.detach(state.register.amplitudes)))
    size_after = xp.largest(xp.absolute(xp.detach(after.amplitudes)))
    scale = xp.maximum(size_after, _SMALLEST_SCALE)
    after = after.with_amplitudes(after.amplitudes / scale[:, None, None, None])
    state = state.with_register(after).pruned().rescaled(xp.log(scale))
    fraction = size_after / xp.maximum(size_before, _SMALLEST_SIZE)
    state.surviving = xp.minimum(state.surviving, fraction)
    return state


def _projected(state: State, mode: Label, bra: Array) -> State:
    """Apply a bra (batch, levels of its frame) to a mode in Fock form, and remove the mode."""
    register = state.register
    # A ket has one side, so it never meets the conjugate.
    for side, components in zip(state.sides((mode,)), (bra, xp.conj(bra)), strict=False):
        tensor = contracted(register.tensor(), register.axis(side), components[:, None])
        register = register.with_amplitudes(
            tensor.reshape(*tensor.shape[:3], -1), without(register.free, (side,))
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
        # (batch, rows): whether the row has the wanted bit on every side.
        matches = (before.bits_of(sides) == np.reshape(self.bit, (-1, 1, 1))).all(axis=2)
        if len(matches) > 1:
            # The members of a batch share their rows, so each zeroes those that it does not want.
            after = before.with_amplitudes(before.amplitudes * matches[..., None, None])
            return with_projected_rows(state, after.forgetting(sides).summed())
        after = before.where(matches[0])
        if self.reset:
            after = after.forgetting(sides)
        return with_projected_rows(state, after)

    @property
    def wires(self) -> Labels:
        return (self.qubit,)

    @property
    def emptied(self) -> Labels:
        return self.wires if self.reset else ()

    def adjoint(self) -> QubitGate:
        matrix = np.zeros((2, 2))
        matrix[self.bit, 0 if self.reset else self.bit] = 1
        return QubitGate.constant((self.qubit,), matrix)


def renormalised(state: State) -> State:
    """Return the same state with its largest Gaussian at unit norm, and the factor in `log_scale`.

    An outcome far in the tails has a probability below the smallest float, but a valid state. With
    generating variables a Gaussian's norm is not that of its term, so nothing is done.
    """
    if state.generating:
        return state
    log_largest = xp.largest(log_term_norms(state))
    return state.with_gaussians(state.gaussians.scaled(-log_largest[:, None])).rescaled(log_largest)


def _peak_amplitude(state: State, mode: Label) -> float:
    """Estimate max |f(x)| / ‖f‖, for the wavefunction f of what approximations have removed.

    That ratio is at most about sqrt(Δp), where Δp is the range of the momenta in f. What was
    removed is made of Gaussians or levels like the state's, so it is taken to have a like range.
    """
    if mode in state.register.levels:
        return float(radius(2 * state.register.levels[mode]) ** 0.5)
    table = state.gaussians.including((mode,))
    position = table.variables.index(mode)
    A = xp.value(table.A[..., position, position])
    b = xp.value(table.b[..., position])
    if A is None or b is None:
        # There are no values while JAX compiles.
        return np.inf
    squeezing_factor = 1 / max(1 - np.abs(A).max(), _SMALLEST_GAP)
    range_of_centres = squeezing_factor * np.abs(b - b.mean()).max()
    return float((range_of_centres + _MOMENTUM_WIDTHS * squeezing_factor**0.5) ** 0.5)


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

    reshapes = True
    is_continuous = True
    numbers = ("x",)

    def gate(self) -> GaussianGate:
        """Return <x| as a Gaussian operator. For each mode of a Bargmann function f,

        <x|f> = π^(−1/4) exp(−x²/2) [exp(−∂²/2) f](√2 x).
        """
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
        levels = state.register.levels
        positions = np.array(
            [k for k, mode in enumerate(self.modes) if mode not in levels], np.intp
        )
        gaussian_modes = tuple(self.modes[k] for k in positions)
        gaussian_part = replace(self, modes=gaussian_modes, x=xp.take(self.x, positions, 1))
        after = replace(gaussian_part.gate().apply(state), weighted=True)
        if state.error.has_removed:
            after.error = self._magnified_error(state, bool(gaussian_modes))

        for k, mode in enumerate(self.modes):
            if mode in levels:
                # A frame α shifts x by √2 Re α. It also adds a phase, which every row shares.
                x = self.x[:, k] - 2**0.5 * np.real(state.frames.get(mode, np.zeros(1)))
                after = _projected(after, mode, wavefunctions(x, levels[mode]))
        return renormalised(after)

    def _magnified_error(self, state: State, has_gaussian_modes: bool) -> ErrorRecord:
        """Return the record of errors, after the bra has acted on what was removed too."""
        error = state.error
        if self.gain != np.inf:
            return error.amplified(self.gain)
        gain = prod(_peak_amplitude(state, mode) for mode in self.modes)
        gain *= np.exp(0.5 * self.log_jacobian)
        # What a cut of Fock levels removed lies just above the mode's own levels. What compressing
        # the sum of Gaussians removed, under `tol`, could peak anywhere and by any amount.
        if has_gaussian_modes and state.limits.tol:
            error = error._replace(is_bounded=False)
        return error.amplified(gain, is_proven=False)

    @property
    def wires(self) -> Labels:
        return self.modes

    emptied = wires

    def adjoint(self) -> GaussianGate:
        return self.gate().adjoint()


@dataclass(slots=True)
class CountPhotons(Instruction):
    """Apply <n| to a mode, leaving vacuum. `label` names the generating variable, if one is needed.

    `photons` may differ within a batch if the mode is in Fock form or holds coherent states.
    """

    mode: Label
    photons: int | Index
    label: Label

    reshapes = True
    adds_light = False

    def apply(self, state: State) -> State:
        level_count = state.register.levels.get(self.mode)
        if level_count is not None:
            return _projected(state, self.mode, self._bra_in_frame(state, level_count))
        after = renormalised(count_photons(state, self.mode, self.photons, self.label, both=True))
        surviving = surviving_a_count(state, self.mode, self.photons)
        if surviving.min() < 1:
            after.surviving = xp.minimum(after.surviving, surviving)
        return after

    def _bra_in_frame(self, state: State, level_count: int) -> np.ndarray:
        """Return <n|D(α)|k> with shape (batch, levels k), where α is the mode's frame."""
        photons = np.reshape(self.photons, (-1, 1))
        frame = state.frames.get(self.mode)
        if frame is None:
            return np.where(photons == np.arange(level_count), 1.0, 0.0)
        return displacement_elements(frame, photons, level_count)[:, 0]

    @property
    def wires(self) -> Labels:
        return (self.mode,)

    emptied = wires

    def adjoint(self) -> "InsertPhotons":
        return InsertPhotons(self.mode, int(self.photons), self.label)


@dataclass(slots=True)
class InsertPhotons(Instruction):
    """Apply |n><0| to a mode of a ket. It is the adjoint of `CountPhotons`."""

    mode: Label
    photons: int
    label: Label

    def apply(self, state: State) -> State:
        emptied = count_photons(state, self.mode, 0, self.label)
        return insert_photons(emptied, self.mode, self.photons, self.label)

    @property
    def wires(self) -> Labels:
        return (self.mode,)
