"""Rough times for running a circuit with different modes in Fock form, from its gates alone.

They only decide which form to try first, so a wrong one costs time and never accuracy.
"""

from cmath import phase
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import exp, inf, log2, pi, prod, remainder, sqrt

import numpy as np

from .. import xp
from ..fock.elementary import VACUUM_RADIUS
from ..gaussian.maps import Displace, GaussianMap
from ..gaussian.taylor import table_size
from ..instructions.base import Instruction
from ..instructions.channels import Leak, MomentChannel
from ..instructions.dissipation import Dissipation
from ..instructions.gaussian import GaussianGate, is_passive
from ..instructions.qubits import QubitChannel, QubitGate
from ..instructions.wires import Attach, Discard
from ..runtime.labels import Hidden, Label
from ..runtime.limits import MAX_LEVELS
from ..state.model import State
from .stages import Stage

# Seconds on one core.
_GAUSSIAN_GATE, _PAIR = 2.5e-4, 4e-9
_FOCK_GATE, _AMPLITUDE, _PRODUCT, _EIGENVECTORS = 1e-4, 1.2e-8, 1e-10, 8e-9
_MOST_MEMBERS = 60


@dataclass(slots=True)
class Cluster:
    """Modes that gates have joined, and what has been done to them."""

    modes: set[Label]
    doublings: int = 0
    gates: int = 0
    start: float = 0.0  # the distance moved by all branches alike
    pushes: list[complex] = field(default_factory=list)  # the controlled displacements
    undamped: float = 0.0  # the photons that they add before any noise
    turns: list[complex] = field(
        default_factory=list
    )  # the same for rotations, if nothing else acts
    held: float = 0.0  # the logarithm of the Taylor coefficients that its exact photons need
    squeezing: float = 0.0
    only_displaced: bool = True
    is_gaussian: bool = True

    def absorb(self, other: "Cluster") -> None:
        self.modes |= other.modes
        self.doublings, self.gates = self.doublings + other.doublings, self.gates + other.gates
        self.start, self.squeezing = (
            max(self.start, other.start),
            max(self.squeezing, other.squeezing),
        )
        self.pushes += other.pushes
        self.held, self.turns = self.held + other.held, []
        self.undamped += other.undamped
        self.only_displaced, self.is_gaussian = False, self.is_gaussian and other.is_gaussian

    @property
    def merged_doublings(self) -> float:
        """n equal displacements make n + 1 kets."""
        if self.turns and not self.pushes:
            return self.doublings - max(len(self.turns) - _rotated_doublings(self.turns), 0)
        if not self.only_displaced or len(self.pushes) < self.doublings:
            return self.doublings
        counts: dict[tuple[float, float], int] = {}
        for push in self.pushes:
            square = push * push  # the same for opposite pushes
            key = round(square.real, 12), round(square.imag, 12)
            counts[key] = counts.get(key, 0) + 1
        return min(self.doublings, sum(log2(count + 1) for count in counts.values()))

    def levels(self, is_damped: bool) -> float:
        """For each of its modes."""
        sizes = list(map(abs, self.pushes))
        spread = sum(sizes)
        if 2 * self.merged_doublings > self.doublings:  # a random walk
            spread = min(spread, 3.5 * sqrt(sum(size * size for size in sizes)))
        if is_damped:
            spread = min(spread, 6 + 2 * max(sizes, default=0))
        reach = self.start + spread / sqrt(len(self.modes))
        margin = VACUUM_RADIUS * min(1, reach + 10 * self.squeezing + 1e-3) ** 0.17
        return float((margin + reach) * exp(min(self.squeezing, 20))) ** 2

    @property
    def fewest_amplitudes(self) -> float:
        """Below what Fock form cannot be, but by a coincidence."""
        largest = max([self.start, *map(abs, self.pushes)])
        if max(largest**2, self.undamped / len(self.modes)) > MAX_LEVELS:
            return inf
        return (1 + largest**2) * 4.0 ** min(len(self.modes) - 1, 99)


def _rotated_doublings(turns: Sequence[complex]) -> float:
    """Rotations commute, and those by a fraction of a turn soon repeat."""
    counts = Counter(round(phase(turn) / (2 * pi), 12) for turn in turns)
    periods = {
        angle: next((k for k in range(1, 9) if abs(remainder(k * angle, 1)) < 1e-9), inf)
        for angle in counts
    }
    return sum(log2(min(count + 1, periods[angle])) for angle, count in counts.items())


def _typical_amplitude(prepared: State) -> float:
    """A comb's outermost peaks have no weight to speak of."""
    if (b := xp.value(prepared.gaussians.b)) is None:
        return 1.0
    sizes = np.abs(b).max(axis=(0, 2), initial=0)
    if (
        len(sizes) > 2
        and not prepared.weighted
        and (rows := xp.value(prepared.register.amplitudes)) is not None
    ):
        weights = (np.abs(rows) ** 2).sum((0, 2, 3))
        sizes = 1.5 * np.sqrt(weights @ sizes[prepared.register.term] ** 2 / weights.sum())
    photons = max((n for group in prepared.held for n in group.orders), default=0)
    return max(float(np.max(sizes)), photons**0.5)


def _relative_turn(gate: GaussianGate) -> complex | None:
    """For constant rotations of one mode: the last branch's over the first's."""
    factors = []
    for steps in gate.branches:
        action = steps[0].recipe.build() if len(steps) == 1 and len(steps[0].inputs) == 1 else None
        if not is_passive(action) or type(U := steps[0].action().U) is not np.ndarray or U.size > 1:
            return None
        factors.append(U.item())
    return factors[-1] * (factors[0].conjugate() if factors[1:] else 1)


class Survey:
    def __init__(self, stages: Sequence[Stage], doublings: Sequence[int]) -> None:
        self._of: dict[Label, Cluster] = {}
        self.qubits: set[Label] = set()
        self.mixings = 0
        for stage, count in zip(stages, doublings, strict=True):
            cluster = None
            for instruction in stage.instructions:
                cluster = self._note(instruction) or cluster
            if cluster is not None:
                cluster.doublings += count
        self.clusters = list({id(cluster): cluster for cluster in self._of.values()}.values())

    def _joined(self, modes: Sequence[Label]) -> Cluster | None:
        cluster = None
        for mode in modes:
            own = self._of.get(mode) or self._of.setdefault(mode, Cluster({mode}))
            if cluster is None:
                cluster = own
            elif own is not cluster:
                cluster.absorb(own)
                self._of.update(dict.fromkeys(own.modes, cluster))
        return cluster

    def _note(self, instruction: Instruction) -> Cluster | None:
        if type(instruction) is QubitGate:
            self.qubits.update(instruction.qubits)
            return None
        if isinstance(instruction, GaussianGate):
            return self._note_gate(instruction)
        if isinstance(instruction, QubitChannel | Discard | Leak | MomentChannel | Dissipation):
            self.mixings += 1
        if isinstance(instruction, Attach):
            prepared = instruction.prepared
            cluster = self._joined(prepared.modes + prepared.fock_modes)
            if cluster is not None:
                cluster.start = max(cluster.start, _typical_amplitude(prepared))
                cluster.held += log2(table_size(prepared.held))
            return cluster
        modes = getattr(instruction, "modes", ()) if not isinstance(instruction, Discard) else ()
        if (cluster := self._joined(modes)) is not None:
            cluster.gates += 1
            cluster.only_displaced = False
            cluster.is_gaussian &= instruction.is_gaussian
        return cluster

    def _note_gate(self, gate: GaussianGate) -> Cluster | None:
        if (cluster := self._joined(gate.modes)) is None:
            return None
        cluster.gates += 1
        if (turn := _relative_turn(gate)) is not None:
            cluster.turns += [turn] * gate.is_controlled
            cluster.only_displaced = False
            return cluster
        cluster.turns = []
        steps = {id(step.recipe): step for steps in gate.branches for step in steps}
        for action in (step.recipe.build() for step in steps.values()):
            if type(action) is Displace:
                alpha = xp.value(action.alpha)
                push = (
                    1.0
                    if alpha is None
                    else alpha.item(0 if alpha.size == 1 else int(np.abs(alpha).argmax()))
                )
                if not gate.is_controlled:
                    cluster.start = (cluster.start**2 + abs(push) ** 2) ** 0.5
                else:
                    cluster.pushes.append(push)
                    cluster.undamped += 0 if self.mixings else abs(push) ** 2
                    # What is being differentiated never merges.
                    cluster.only_displaced &= alpha is action.alpha and alpha.size == 1
                continue
            cluster.only_displaced = False
            if (
                isinstance(action, GaussianMap)
                and (A := None if action.A is None else xp.value(action.A)) is not None
            ):
                r = np.arctanh(min(float(np.abs(A).max()), 1 - 1e-16))
                cluster.squeezing = (cluster.squeezing**2 + r * r) ** 0.5
        return cluster

    def amplitudes(self, counted: Sequence[Cluster]) -> float:
        size = 2.0 ** min(len(self.qubits), 3) * prod(
            min(c.levels(bool(self.mixings)) ** min(len(c.modes), 8), 1e30) for c in counted[:8]
        )
        return size * (min(2.0 ** min(self.mixings, 10), _MOST_MEMBERS, size / 4) if counted else 1)

    def seconds(self, counted: Sequence[Cluster]) -> float:
        """With these clusters in Fock form, and the others in Gaussian form."""
        rest = [c for c in self.clusters if not any(c is each for each in counted)]
        kets, size = (
            2.0 ** min(sum(c.merged_doublings for c in rest), 200),
            self.amplitudes(counted),
        )
        held = 4.0 ** min(sum(c.held for c in rest), 100)
        total = kets * kets * _PAIR * max(1, size / 64) * (
            1 + 50 * (held - 1)
        ) + _GAUSSIAN_GATE * sum(c.gates for c in rest)
        for cluster in counted:
            levels = cluster.levels(bool(self.mixings))
            each = _FOCK_GATE * len(cluster.modes) + kets * size * (_AMPLITUDE + levels * _PRODUCT)
            total += cluster.gates * each + levels * levels * _EIGENVECTORS
        return total


def user_modes(clusters: Sequence[Cluster]) -> frozenset[Label]:
    return frozenset(m for cluster in clusters for m in cluster.modes if not isinstance(m, Hidden))
