"""Noise on modes, in Gaussian form or in Fock form.

- `Leak` couples modes to an environment in vacuum, and traces that out (a Stinespring dilation).
  Loss and gain are of this kind.
- `MomentChannel` is any Gaussian channel, given by what it does to the means and covariances.
- `Dephasing` rotates a mode by a random angle. It is not Gaussian, so it needs Fock form.

Each variable y of the environment is traced out with a *weight* w, which is the same as scaling y
by √w before an ordinary trace. Loss is then f(z) → f(√T z + y) with w = 1 − T, and gain is
f(z) → exp(z y) f(z/√G)/√G with w = 1 − 1/G. Neither holds the root of w.

A ket stays a ket if it can. In Gaussian form it gains variables for the environment. In Fock form
it gains a member of its ensemble for each Kraus operator. A Kraus operator holds the square root of
the noise's strength, which has no derivative at zero. So noise that is differentiated near zero
acts on the density operator instead.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import xp
from ..evolution.drive import Drive, GeneratorTerm
from ..evolution.generator import Generator
from ..fock import noise, variation
from ..fock.axes import concrete_value
from ..fock.fock_truncation import FockTruncation
from ..fock.noise import Exchange
from ..gaussian import channels, gates
from ..gaussian.channels import Dilation
from ..gaussian.linalg import identity
from ..gaussian.maps import Displace, PlacedMap
from ..gaussian.operators import TermSum
from ..gaussian.polynomial import Polynomial
from ..gaussian.shifts import stacked
from ..runtime.indexing import Index, pack
from ..runtime.labels import Bra, Hidden, Label, Labels, both_sides, unused
from ..state import density
from ..state.conversion import in_fock_form
from ..state.fock_form import (
    droppable_weight,
    overlap_factor,
    truncation_for,
    with_equal_sides,
    with_truncation_error,
)
from ..state.frame_changes import centred, recentred, unframed
from ..state.model import State
from ..state.register import Register
from ..xp import Array
from .base import Conditions, Controllable
from .control import SKIPPED, branch_of_rows, by_branch
from .framed_evolution import FockEvolution, try_gate_in_frames
from .gates.gaussian_gate import GaussianGate

# Nearer to zero, a weight's square root has too steep a derivative for an ensemble of kets, and the
# density operator is used. Set by hand; a larger value costs time, and a smaller one loses accuracy
# in gradients.
SMALL_WEIGHT = 1e-6
# A `MomentChannel` that is differentiated in Fock form is refused if |det X| is smaller, since X is
# inverted. Set by hand; a smaller value loses accuracy in gradients.
_SMALLEST_DETERMINANT = 1e-6


@dataclass(slots=True)
class Leak(Controllable):
    """Couple modes to a fresh environment, and trace that out.

    In Fock form it must be loss or gain on one mode; `MomentChannel` does every other channel.

    Attributes:
        dilation: The coupling, with one Gaussian operator for each bit string of the `controls`.
            It also has the weight with which each variable of the environment is traced out.
        environment: The labels that are wanted for those variables.
    """

    dilation: Dilation
    modes: Labels
    environment: Labels
    controls: Labels = ()
    conditions: Conditions = ()

    reshapes = True
    numbers = ("dilation",)

    @property
    def gate(self) -> GaussianGate:
        """The coupling alone, as a gate from the modes to the modes and the environment."""
        outputs = self.modes + self.environment
        branches = tuple(
            (PlacedMap.of(action, self.modes, outputs),) for action in self.dilation.branches
        )
        select = pack if self.controls else None
        return GaussianGate(branches, self.controls, select, self.conditions)

    @property
    def wires(self) -> Labels:
        return self.controls + self.condition_qubits + self.modes

    def apply(self, state: State) -> State:
        if self.modes[0] in state.register.levels:
            return self._in_fock_form(state)
        environment = unused(self.environment, state.gaussians.variables)
        coupled = replace(self, environment=environment).gate.on_gaussians(state)
        weights = dict(zip(environment, self.dilation.weights, strict=True))
        return density.trace_modes(coupled, weights)

    def _in_fock_form(self, state: State) -> State:
        """Apply loss or gain to the amplitudes, and scale the mode's frame if it has one."""
        if self.controls or self.conditions:
            # Each branch would scale a frame differently, but all the rows must share one.
            return self._on_amplitudes(unframed(state, self.modes))
        mode = self.modes[0]
        state = self._on_amplitudes(centred(state, self.modes))
        if mode not in state.frames:
            return state
        # The channel turns D(α) into D(√T α) for loss, where U = √T, or into D(√G α) for gain,
        # where U = 1/√G. It displaces the environment too, which nothing can read.
        action: Any = self.dilation.branches[0]
        is_gain = action.A is not None
        field_factor = 1 / action.U[:, 0, 0] if is_gain else action.U[:, 0, 0]
        return recentred(state, {mode: field_factor * state.frames[mode]})

    def _kraus_parameters(self, branch: Index) -> Exchange:
        """Return the parameters of the Kraus operators, for rows that take these branches."""
        actions: Sequence[Any] = self.dilation.branches
        # The one column of U holds a photon's amplitude to stay, and then its amplitudes to go to
        # each mode of the environment. Each entry here has the shape (batch, 1, outputs).
        columns = [action.U[:, None, :, 0] for action in actions]
        log_factors = [
            np.zeros((1, 1)) if action.c is None else action.c[:, None] for action in actions
        ]
        # One more branch, which does nothing, is for the rows that fail a condition.
        columns.append(identity(1 + len(self.environment))[None, :1])
        log_factors.append(np.zeros((1, 1)))
        is_gain = actions[0].A is not None
        if is_gain:
            # Gain makes pairs of photons by exp(z y), so its coupling is the 1 in A, and not in U.
            columns[0] = columns[0] + np.array([0, 1])

        column = xp.take(xp.concatenate(columns, 1), branch, 1)
        log_factor = xp.take(xp.concatenate(log_factors, 1), branch, 1)
        return Exchange(column[..., 0], column[..., 1:], xp.exp(log_factor), is_gain)

    def _on_amplitudes(self, state: State) -> State:
        """Apply the Kraus operators of loss or gain to the stored levels of one mode."""
        (mode,) = self.modes
        weight_columns = [
            np.ones((1, 1)) if weight is None else weight[:, None]
            for weight in self.dilation.weights
        ]
        weights = xp.concatenate(weight_columns, 1)[:, None]  # (batch, 1, environment)
        if xp.traced(weights) and concrete_value(weights).min() < SMALL_WEIGHT:
            state = density.to_density(state)

        gate = self.gate
        register = state.register.pin(state.sides(self.controls + self.condition_qubits))
        state = state.with_register(register)
        on_ket = self._kraus_parameters(gate.branch_of_rows(register)[1])
        tensor = register.tensor()
        axis = register.axis(mode)
        truncation = truncation_for(state)
        if state.density:
            on_bra = self._kraus_parameters(gate.on_bra().branch_of_rows(register)[1])
            axes = axis, register.axis(Bra(mode))
            tensor = noise.exchanged_density(tensor, axes, on_ket, on_bra, weights, truncation)
            tensor = truncation.trimmed(tensor, *axes)
        else:
            on_ket = on_ket._replace(leaked=on_ket.leaked * xp.sqrt(weights + 0j))
            # The Kraus operators that exchange the most photons are left out, up to this weight.
            droppable = droppable_weight(state, on_ket.leaked)
            tensor, dropped = noise.exchanged_ket(tensor, axis, on_ket, truncation, droppable)
            state.error = state.error.adding(trace_norm=dropped * overlap_factor(state) ** 2)
            tensor = truncation.trimmed(tensor, axis)
        state.register = register.with_tensor(tensor)
        return with_equal_sides(with_truncation_error(state, truncation))


def _is_phase_insensitive(X: np.ndarray, Y: np.ndarray) -> bool:
    """Whether a channel is on one mode, with X ≥ 0, and both X and Y multiples of the identity."""
    if X.shape[-1] != 2:
        return False
    is_anisotropic = any((matrix - matrix[:, :1, :1] * np.eye(2)).any() for matrix in (X, Y))
    return not is_anisotropic and bool(X.min() >= 0)


@dataclass(slots=True)
class MomentChannel(Controllable):
    """The Gaussian channel μ -> Xμ, V -> X V Xᵀ + Y, at hbar = 1.

    X and Y have the shape (batch, 2n, 2n), on all the x and then all the p. The conditions must be
    on classical records. `tag` goes into the labels of the environment.
    """

    modes: Labels
    X: Array
    Y: Array
    tag: Hashable
    conditions: Conditions = ()

    reshapes = True
    numbers = ("X", "Y")

    @property
    def wires(self) -> Labels:
        return self.modes + self.condition_qubits

    def _environment(self, count: int, step: int = 0) -> Labels:
        """Return labels for the environment of one of the steps that make up the channel."""
        return tuple(Hidden((self.tag, step, k)) for k in range(count))

    def _leak(self, dilation: Dilation, step: int = 0) -> Leak:
        """Return one step, on this channel's modes and with its conditions."""
        environment = self._environment(len(dilation.weights), step)
        return Leak(dilation, self.modes, environment, (), self.conditions)

    def apply(self, state: State) -> State:
        if not state.register.levels.keys().isdisjoint(self.modes):
            return self._on_amplitudes(in_fock_form(state, self.modes))
        action = channels.density_map(self.X, self.Y)
        if not xp.traced(self.X, self.Y):
            return self._leak(channels.purified(action)).apply(state)
        # A purification takes square roots of eigenvalues, which may have no derivative. So the
        # channel acts on the density operator, as one map on the variables of both sides.
        state = density.as_density_with_classical_records(state, self.condition_qubits)
        step = PlacedMap.of(action, both_sides(self.modes))
        return GaussianGate(((step,),), conditions=self.conditions).apply_to_one_side(state)

    def _on_amplitudes(self, state: State) -> State:
        """Apply the channel at the constant values of X and Y, and then add any derivatives."""
        X = concrete_value(self.X)
        Y = concrete_value(self.Y)
        Y = 0.5 * (Y + xp.transposed(Y))
        if _is_phase_insensitive(X, Y):
            # Loss T and then gain G give X² = TG and Y = G − (1 + X²)/2. The floor keeps G ≥ 1 and
            # T ≤ 1 in spite of rounding.
            X_squared = X[:, :1, :1] ** 2
            gain = np.maximum(Y[:, :1, :1] + 0.5 * (1 + X_squared), np.maximum(X_squared, 1))
            state = self._leak(channels.loss(X_squared / gain)).apply(state)
            state = self._leak(channels.amplifier(gain), 1).apply(state)
        else:
            # Any Gaussian channel is a Gaussian unitary on the modes and on some more in vacuum.
            symplectic = channels.unitary_dilation(X, Y)
            environment = self._environment(symplectic.shape[-1] // 2 - len(self.modes))
            step = PlacedMap.of(gates.symplectic(symplectic), self.modes + environment)
            state = GaussianGate(((step,),), conditions=self.conditions).apply(state)
            state = density.discard_modes(state, environment, self.tag)
        return self._with_derivatives(state, X, Y) if xp.traced(self.X, self.Y) else state

    def _with_derivatives(self, state: State, X0: np.ndarray, Y0: np.ndarray) -> State:
        """Follow the constant channel (X₀, Y₀) by the one that completes it to the traced (X, Y).

        That is X' = X X₀⁻¹ and Y' = Y − X' Y₀ X'ᵀ. Its value is the identity, so `fock.variation`
        needs only as many terms of its series as there are derivatives.
        """
        if np.abs(np.linalg.det(X0)).min() < _SMALLEST_DETERMINANT:
            raise ValueError(
                "GaussianChannel: to be differentiated on a mode in Fock form, X must be "
                f"invertible, received {X0[0]}. Start near it, or use Discard and GaussianState."
            )
        mode_count = len(self.modes)
        X_change = self.X @ np.linalg.inv(X0)
        Y_change = self.Y - X_change @ Y0 @ xp.transposed(X_change)
        kernel = variation.kernel_of([channels.density_map(X_change, Y_change)], 2 * mode_count)

        def act(
            branch: int, tensor: Array, register: Register, truncation: FockTruncation
        ) -> Array:
            if branch == SKIPPED:
                return tensor
            axes = list(map(register.axis, both_sides(self.modes)))
            return variation.varied(tensor, axes, kernel, truncation)

        state = density.as_density_with_classical_records(state, self.condition_qubits)
        register, branch = branch_of_rows(state.register, (), None, self.conditions, SKIPPED)
        state = by_branch(state, register, branch, act)
        if state.frames.keys().isdisjoint(self.modes):
            return state

        # X' also acts on the frames α. They are constants, so the state is displaced by (X' − 1)α.
        frames = stacked(state.frames, self.modes)
        frame_vector = np.concatenate([frames.real, frames.imag], 1)[..., None]
        shifts = (X_change - concrete_value(X_change)) @ frame_vector
        alpha = shifts[:, :mode_count, 0] + 1j * shifts[:, mode_count:, 0]
        step = PlacedMap.of(Displace(alpha), self.modes)
        return GaussianGate(((step,),), conditions=self.conditions).apply(state)


@dataclass(slots=True)
class Dephasing(Controllable):
    """ρ_mn -> exp(−γ(m − n)²/2) ρ_mn, for γ of shape (batch,).

    That is the mean over rotations exp(iφn), where φ is normal with the variance γ. A ket becomes
    an ensemble of such rotations. The conditions must be on classical records.
    """

    mode: Label
    gamma: Array
    conditions: Conditions = ()

    reshapes = True
    is_gaussian = False
    numbers = ("gamma",)

    @property
    def wires(self) -> Labels:
        return self.mode, *self.condition_qubits

    def apply(self, state: State) -> State:
        state = in_fock_form(state, (self.mode,))
        if self.mode not in state.frames or self.conditions:
            return self._on_photon_numbers(unframed(state, (self.mode,)))
        # Bright light may be able to keep its frame, if the channel is run as an evolution.
        outcome = try_gate_in_frames(state, self._as_evolution())
        if isinstance(outcome, State):
            return outcome
        return centred(self._on_photon_numbers(outcome.state), outcome.modes_to_centre)

    def _as_evolution(self) -> FockEvolution:
        """Return the master equation dρ/dt = γ D[n]ρ, for unit time.

        γ is given as a constant coefficient function of the dissipator. It then has a derivative at
        0, which it would not have in the jump operator √γ n.
        """
        number = TermSum.polynomial(Polynomial.ladder(self.mode, 1, 1))
        drive = Drive(
            (GeneratorTerm(number, number),),
            np.arange(2.0),
            self.gamma.reshape(-1, 1, 1, 1),
            np.zeros(1),
        )
        no_hamiltonian = TermSum.identity().scaled(0.0)
        return FockEvolution(Generator(no_hamiltonian, (), (self.mode,), True, drive), np.ones(1))

    def _on_photon_numbers(self, state: State) -> State:
        """Dephase a mode that has no frame."""
        level_count = state.register.levels[self.mode]
        gamma = concrete_value(self.gamma)
        droppable = droppable_weight(state)
        # This is the standard deviation of the top level's phase.
        phase_spread = level_count * float(gamma.max()) ** 0.5
        # About so many rotations would be needed. The numbers are set by hand, and choose only
        # between the two ways below.
        rotation_count = 3 * phase_spread + 10
        is_density_cheaper = rotation_count * state.register.ensemble > 2 * state.register.size
        is_root_too_steep = xp.traced(self.gamma) and gamma.min() < SMALL_WEIGHT
        if state.density or is_root_too_steep or is_density_cheaper:
            # This turns a ket into a density operator, even if there are no conditions.
            state = density.as_density_with_classical_records(state, self.condition_qubits)

        register, branch = branch_of_rows(state.register, (), None, self.conditions, SKIPPED)
        # A row that fails a condition gets γ = 0.
        row_mask = np.where(branch == SKIPPED, 0, 1) if self.conditions else np.ones(1)
        state = state.with_register(register)
        tensor = register.tensor()
        axis = register.axis(self.mode)
        if state.density:
            axes = axis, register.axis(Bra(self.mode))
            tensor = noise.dephased_density(tensor, axes, self.gamma[:, None] * row_mask)
        else:
            nodes, weights = noise.random_phases(phase_spread, droppable)
            truncation_for(state).require(tensor, axis, level_count, len(nodes))
            # The rule for the mean over φ errs by at most `droppable` of the state's weight.
            weight = float(
                np.nanmax((np.abs(concrete_value(register.amplitudes)) ** 2).sum((1, 2, 3)))
            )
            error = droppable * weight * overlap_factor(state) ** 2
            state.error = state.error.adding(trace_norm=error)
            sigma = xp.sqrt(self.gamma)[:, None] * row_mask
            tensor = noise.dephased_ket(tensor, axis, sigma, nodes, weights)
        state.register = register.with_tensor(tensor)
        return state
