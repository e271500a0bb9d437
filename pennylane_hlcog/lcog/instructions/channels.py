"""Channels on modes, in either form."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import xp
from ..evolution.drive import Drive, GeneratorTerm
from ..evolution.generator import Generator
from ..fock import noise, variation
from ..fock.axes import known
from ..fock.fock_truncation import FockTruncation
from ..fock.noise import Exchange
from ..gaussian import channels, gates
from ..gaussian.channels import Dilation
from ..gaussian.linalg import identity
from ..gaussian.maps import Displace, GaussianMap, PlacedMap
from ..gaussian.operators import TermSum
from ..gaussian.polynomial import Polynomial
from ..gaussian.shifts import stacked
from ..runtime.indexing import Index, pack
from ..runtime.labels import Bra, Hidden, Label, Labels, both_sides, unused
from ..state import density
from ..state.conversion import in_fock_form
from ..state.fock_form import (
    allowed_drop,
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
from .control import branch_of_rows, by_branch
from .framed_evolution import FockEvolution, try_gate_in_frames
from .gates.gaussian_gate import GaussianGate

# Nearer to zero, a weight's square root has too steep a derivative for an ensemble of kets.
SMALL_WEIGHT = 1e-6


@dataclass(slots=True)
class Leak(Controllable):
    """Couple modes to a fresh environment, by one branch for each value of a control, and trace it.

    In Fock form it must be loss or gain on one mode; `MomentChannel` does the rest.
    """

    dilation: Dilation
    modes: Labels
    environment: Labels
    controls: Labels = ()
    conditions: Conditions = ()
    reshapes, numbers = True, ("dilation",)

    @property
    def gate(self) -> GaussianGate:
        outputs = self.modes + self.environment
        branches = tuple((PlacedMap.of(b, self.modes, outputs),) for b in self.dilation.branches)
        return GaussianGate(
            branches, self.controls, pack if self.controls else None, self.conditions
        )

    @property
    def wires(self) -> Labels:
        return self.controls + self.condition_qubits + self.modes

    def apply(self, state: State) -> State:
        if (mode := self.modes[0]) in state.register.levels:
            if self.controls or self.conditions:
                return self._on_amplitudes(unframed(state, self.modes))
            state = self._on_amplitudes(centred(state, self.modes))
            if mode not in state.frames:
                return state
            # The environment is displaced too, which nothing can read.
            (action,) = self.dilation.branches
            factor = action.U[:, 0, 0] if action.A is None else 1 / action.U[:, 0, 0]  # type: ignore[index]
            return recentred(state, {mode: factor * state.frames[mode]})
        environment = unused(self.environment, state.gaussians.variables)
        coupled = replace(self, environment=environment).gate.on_gaussians(state)
        weights = dict(zip(environment, self.dilation.weights, strict=True))
        return density.trace_modes(coupled, weights)

    def _exchange(self, branch: Index) -> Exchange:
        """Each row's parameters. The last branch is for rows that fail a condition."""
        maps: Sequence[Any] = self.dilation.branches
        count = len(self.environment)
        columns = [action.U[:, None, :, 0] for action in maps] + [identity(1 + count)[None, :1]]
        if is_gain := maps[0].A is not None:
            columns[0] = columns[0] + np.array([0, 1])
        logs = [np.zeros((1, 1)) if m.c is None else m.c[:, None] for m in (*maps, GaussianMap())]
        U, c = (xp.take(xp.concatenate(parts, 1), branch, 1) for parts in (columns, logs))
        return Exchange(U[..., 0], U[..., 1:], xp.exp(c), is_gain)

    def _on_amplitudes(self, state: State) -> State:
        (mode,), given = self.modes, self.dilation.weights
        weights = xp.concatenate([np.ones((1, 1)) if w is None else w[:, None] for w in given], 1)[
            :, None
        ]
        if xp.traced(weights) and known(weights).min() < SMALL_WEIGHT:
            state = density.to_density(state)
        gate = self.gate
        register = state.register.pin(state.sides(self.controls + self.condition_qubits))
        state, ket = state.with_register(register), self._exchange(gate.branch_of_rows(register)[1])
        x, axis, truncation = register.tensor(), register.axis(mode), truncation_for(state)
        if state.density:
            bra, axes = (
                self._exchange(gate.on_bra().branch_of_rows(register)[1]),
                (axis, register.axis(Bra(mode))),
            )
            x = truncation.trimmed(
                noise.exchanged_density(x, axes, ket, bra, weights, truncation), *axes
            )
        else:
            ket = ket._replace(leaked=ket.leaked * xp.sqrt(weights + 0j))
            x, dropped = noise.exchanged_ket(
                x, axis, ket, truncation, allowed_drop(state, ket.leaked)
            )
            state.error = state.error.adding(trace_norm=dropped * overlap_factor(state) ** 2)
            x = truncation.trimmed(x, axis)
        state.register = register.with_tensor(x)
        return with_equal_sides(with_truncation_error(state, truncation))


@dataclass(slots=True)
class MomentChannel(Controllable):
    """V -> X V Xᵀ + Y at hbar = 1. Its conditions must be classical."""

    modes: Labels
    X: Array
    Y: Array
    tag: Hashable
    conditions: Conditions = ()
    reshapes, numbers = True, ("X", "Y")

    @property
    def wires(self) -> Labels:
        return self.modes + self.condition_qubits

    def _spare(self, count: int, step: int = 0) -> Labels:
        return tuple(Hidden((self.tag, step, k)) for k in range(count))

    def _leak(self, dilation: Dilation, step: int = 0) -> Leak:
        return Leak(
            dilation, self.modes, self._spare(len(dilation.weights), step), (), self.conditions
        )

    def apply(self, state: State) -> State:
        if not state.register.levels.keys().isdisjoint(self.modes):
            return self._on_amplitudes(in_fock_form(state, self.modes))
        action = channels.density_map(self.X, self.Y)
        if not xp.traced(self.X, self.Y):
            return self._leak(channels.purified(action)).apply(state)
        state = density.with_classical(state, self.condition_qubits)
        step = PlacedMap.of(action, both_sides(self.modes))
        return GaussianGate(((step,),), conditions=self.conditions).apply_to_one_side(state)

    def _on_amplitudes(self, state: State) -> State:
        X, Y = known(self.X), known(self.Y)
        Y = 0.5 * (Y + xp.transposed(Y))
        if (
            X.shape[-1] == 2
            and not any((M - M[:, :1, :1] * np.eye(2)).any() for M in (X, Y))
            and X.min() >= 0
        ):
            square = X[:, :1, :1] ** 2
            gain = np.maximum(Y[:, :1, :1] + 0.5 * (1 + square), np.maximum(square, 1))
            state = self._leak(channels.loss(square / gain)).apply(state)
            state = self._leak(channels.amplifier(gain), 1).apply(state)
        else:
            S = channels.unitary_dilation(X, Y)
            spare = self._spare(S.shape[-1] // 2 - len(self.modes))
            step = PlacedMap.of(gates.symplectic(S), self.modes + spare)
            state = GaussianGate(((step,),), conditions=self.conditions).apply(state)
            state = density.discard_modes(state, spare, self.tag)
        return self._varied(state, X, Y) if xp.traced(self.X, self.Y) else state

    def _varied(self, state: State, X: np.ndarray, Y: np.ndarray) -> State:
        """Follow the constant channel by one that is the identity in value alone."""
        if np.abs(np.linalg.det(X)).min() < SMALL_WEIGHT:
            raise ValueError(
                "GaussianChannel: to be differentiated on a mode in Fock form, X must be "
                f"invertible, received {X[0]}. Start near it, or use Discard and GaussianState."
            )
        change = self.X @ np.linalg.inv(X)
        action = channels.density_map(change, self.Y - change @ Y @ xp.transposed(change))
        kernel = variation.kernel_of([action], 2 * len(self.modes))

        def act(branch: int, x: Array, register: Register, truncation: FockTruncation) -> Array:
            axes = list(map(register.axis, both_sides(self.modes)))
            return x if branch else variation.varied(x, axes, kernel, truncation)

        state = density.with_classical(state, self.condition_qubits)
        state = by_branch(state, *branch_of_rows(state.register, (), None, self.conditions, 1), act)
        if state.frames.keys().isdisjoint(self.modes):
            return state
        # The change also acts on the frames' own means.
        alphas, count = stacked(state.frames, self.modes), len(self.modes)
        means = (change - known(change)) @ np.concatenate([alphas.real, alphas.imag], 1)[..., None]
        shift = PlacedMap.of(Displace(means[:, :count, 0] + 1j * means[:, count:, 0]), self.modes)
        return GaussianGate(((shift,),), conditions=self.conditions).apply(state)


@dataclass(slots=True)
class Dephasing(Controllable):
    """ρ_mn -> exp(−γ(m − n)²/2) ρ_mn. Its conditions must be classical."""

    mode: Label
    gamma: Array
    conditions: Conditions = ()
    reshapes, is_gaussian, numbers = True, False, ("gamma",)

    @property
    def wires(self) -> Labels:
        return self.mode, *self.condition_qubits

    def apply(self, state: State) -> State:
        state = in_fock_form(state, (self.mode,))
        if self.mode not in state.frames or self.conditions:
            return self._on_photon_numbers(unframed(state, (self.mode,)))
        # It is D[n] for a time γ. As a profile, γ has a derivative at 0, which its root has not.
        number = TermSum.polynomial(Polynomial.ladder(self.mode, 1, 1))
        drive = Drive(
            (GeneratorTerm(number, number),),
            np.arange(2.0),
            self.gamma.reshape(-1, 1, 1, 1),
            np.zeros(1),
        )
        generator = Generator(TermSum.identity().scaled(0.0), (), (self.mode,), True, drive)
        outcome = try_gate_in_frames(state, FockEvolution(generator, np.ones(1)))
        if isinstance(outcome, State):
            return outcome
        return centred(self._on_photon_numbers(outcome.state), outcome.modes_to_centre)

    def _on_photon_numbers(self, state: State) -> State:
        register, size = state.register, state.register.levels[self.mode]
        rates, drop = known(self.gamma), allowed_drop(state)
        spread = size * float(rates.max()) ** 0.5
        too_steep = xp.traced(self.gamma) and rates.min() < SMALL_WEIGHT
        if state.density or too_steep or (3 * spread + 10) * register.ensemble > 2 * register.size:
            state = density.with_classical(state, self.condition_qubits)
        register, skipped = branch_of_rows(state.register, (), None, self.conditions, 1)
        acts = 1 - skipped if self.conditions else np.ones(1)
        state, x, axis = state.with_register(register), register.tensor(), register.axis(self.mode)
        if state.density:
            axes = axis, register.axis(Bra(self.mode))
            x = noise.dephased_density(x, axes, self.gamma[:, None] * acts)
        else:
            nodes, weights = noise.random_phases(spread, drop)
            truncation_for(state).require(x, axis, size, len(nodes))
            weight = float(np.nanmax((np.abs(known(register.amplitudes)) ** 2).sum((1, 2, 3))))
            state.error = state.error.adding(trace_norm=drop * weight * overlap_factor(state) ** 2)
            x = noise.dephased_ket(x, axis, xp.sqrt(self.gamma)[:, None] * acts, nodes, weights)
        state.register = register.with_tensor(x)
        return state
