"""What a circuit does to each set of coupled modes, as far as its gates alone can tell."""

from cmath import phase
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from math import exp, hypot, inf, log2, pi, remainder, sqrt

import numpy as np

from .. import xp
from ..circuit.stages import Stage, doublings
from ..fock.elementary import VACUUM_RADIUS
from ..gaussian.maps import Displace, GaussianMap
from ..gaussian.taylor import table_size
from ..instructions.base import Instruction
from ..instructions.channels import Leak, MomentChannel
from ..instructions.dynamics.master_equation import MasterEquation
from ..instructions.gates.gaussian_gate import GaussianGate, is_passive
from ..instructions.gates.qubits import QubitChannel, QubitGate
from ..instructions.measurement.feedback import Feedback
from ..instructions.wires import Attach, TraceOut
from ..runtime.labels import Label
from ..runtime.limits import MAX_LEVELS
from ..state.model import State

# The branches of a random walk with weight above a cut lie within this many standard deviations.
_WALK_DEVIATIONS = 3.5
# Noise and resets in error correction keep a state within about this distance of the origin.
_DAMPED_RADIUS = 6.0
_FURTHEST = 1e12  # no estimate changes past this distance, and its powers would overflow


@dataclass(slots=True, eq=False)
class Cluster:
    """Modes that gates have joined, and what has been done to them."""

    modes: set[Label]
    # The doublings of the Gaussians that show in these modes, each numbered through the circuit.
    splits: set[int] = field(default_factory=set)
    gates: int = 0
    start: float = 0.0  # the distance moved by all branches alike
    pushes: list[complex] = field(default_factory=list)  # the controlled displacements
    undamped: float = 0.0  # the photons that they add before any noise
    # The controlled rotations, as long as nothing else has acted.
    turns: list[complex] = field(default_factory=list)
    generating: float = 0.0  # the logarithm of the Taylor coefficients that its exact photons need
    photons: int = 0  # those exact photons
    squeezing: float = 0.0
    only_displaced: bool = True
    shares_covariance: bool = True  # whether its Gaussians differ only by displacements
    is_gaussian: bool = True

    def absorb(self, other: "Cluster") -> None:
        self.modes |= other.modes
        self.splits |= other.splits
        self.gates += other.gates
        self.start, self.squeezing = (
            max(self.start, other.start),
            max(self.squeezing, other.squeezing),
        )
        self.pushes += other.pushes
        self.generating, self.turns = self.generating + other.generating, []
        self.undamped, self.photons = self.undamped + other.undamped, self.photons + other.photons
        self.shares_covariance &= other.shares_covariance
        self.only_displaced, self.is_gaussian = False, self.is_gaussian and other.is_gaussian

    @property
    def merged_doublings(self) -> float:
        """n equal displacements make n + 1 kets."""
        count = len(self.splits)
        if self.turns and not self.pushes:
            return count - max(len(self.turns) - _rotated_doublings(self.turns), 0)
        if not self.only_displaced or len(self.pushes) < count:
            return count
        squares = (push * push for push in self.pushes)  # the same for opposite pushes
        alike = Counter((round(square.real, 12), round(square.imag, 12)) for square in squares)
        return min(count, sum(log2(repeats + 1) for repeats in alike.values()))

    def levels(self, is_damped: bool) -> float:
        """About how many each of its modes would take in Fock form."""
        if (
            self.generating
            and self.start**2 <= self.photons
            and not (self.pushes or self.squeezing)
        ):
            return self.photons + 1
        sizes = list(map(abs, self.pushes))
        spread = sum(sizes)
        if 2 * self.merged_doublings > len(self.splits):
            spread = min(spread, _WALK_DEVIATIONS * hypot(*sizes))
        if is_damped:
            spread = min(spread, _DAMPED_RADIUS + 2 * max(sizes, default=0))
        distance = self.start + spread / sqrt(len(self.modes))
        # A faint state has a narrower tail than a bright one. The power is fitted to coherent ones.
        margin = VACUUM_RADIUS * min(1, distance + 10 * self.squeezing + 1e-3) ** 0.17
        return float((margin + distance) * exp(min(self.squeezing, 20))) ** 2

    @property
    def fewest_amplitudes(self) -> float:
        """Fock form needs at least these: the largest push's photons, and 4 levels for others."""
        largest = max(map(abs, self.pushes), default=0.0)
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
    photons = max((n for group in prepared.generating for n in group.orders), default=0)
    return min(max(float(np.max(sizes)), photons**0.5), _FURTHEST)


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
    def __init__(self, stages: Sequence[Stage]) -> None:
        self.of: dict[Label, Cluster] = {}
        self._distance: dict[Label, float] = {}  # of each mode, before any gate couples it
        self.qubits: set[Label] = set()
        self.mixings = 0  # the channels, resets and unread outcomes
        self.draws = 0  # the outcomes that Fock form would draw as they come, and so be rid of
        self.has_master_equation = False  # whether one needs a density operator in Fock form
        self.peak_doublings = 0  # in a row: discarding every mode merges all terms
        last_split: dict[Label, range] = {}
        total, run, occupied = 0, 0, set[Label]()
        for stage, count in zip(stages, doublings(stages), strict=True):
            splits = range(total, total := total + count)
            for instruction in stage.instructions:
                if type(instruction) is TraceOut:
                    occupied.difference_update(instruction.modes)
                    run *= bool(occupied)
                if (cluster := self._note(instruction)) is None:
                    continue
                occupied.update(wire for wire in instruction.wires if wire in self.of)
                cluster.splits.update(splits)
                # A control that doubles nothing now still tells the last doubling's halves apart.
                for control in (wire for wire in instruction.wires if wire not in self.of):
                    last_split[control] = splits or last_split.get(control, splits)
                    cluster.splits.update(last_split[control])
            self.peak_doublings = max(self.peak_doublings, run := run + count)
        self.clusters = list(dict.fromkeys(self.of.values()))

    def doublings_in(self, clusters: Collection[Cluster]) -> float:
        """The logarithm of the kets that these clusters have in Gaussian form, after merging."""
        splits = set[int]().union(*(cluster.splits for cluster in clusters))
        return min(sum(cluster.merged_doublings for cluster in clusters), len(splits))

    def levels_of(self, mode: Label) -> float:
        return Cluster({mode}, start=self._distance.get(mode, 0.0)).levels(False)

    def _joined(self, modes: Iterable[Label]) -> Cluster | None:
        cluster = None
        for mode in modes:
            own = self.of.get(mode) or self.of.setdefault(mode, Cluster({mode}))
            if cluster is None:
                cluster = own
            elif own is not cluster:
                for each in (own, cluster):
                    if len(each.modes) == 1:
                        (only,) = each.modes
                        self._distance[only] = each.start + sum(map(abs, each.pushes))
                cluster.absorb(own)
                self.of.update(dict.fromkeys(own.modes, cluster))
        return cluster

    def _note(self, instruction: Instruction) -> Cluster | None:
        if type(instruction) is QubitGate:
            self.qubits.update(instruction.qubits)
            return None
        if isinstance(instruction, GaussianGate):
            return self._note_gate(instruction)
        self.draws += isinstance(instruction, Feedback) and instruction.may_wait
        if isinstance(instruction, QubitChannel | TraceOut | Leak | MomentChannel | MasterEquation):
            self.mixings += 1
            self.has_master_equation |= not instruction.is_gaussian
        if isinstance(instruction, Attach):
            prepared = instruction.prepared
            cluster = self._joined(prepared.modes + prepared.fock_modes)
            if cluster is not None:
                cluster.start = max(cluster.start, _typical_amplitude(prepared))
                cluster.photons += sum(n for group in prepared.generating for n in group.orders)
                cluster.generating += log2(table_size(prepared.generating))
            return cluster
        self.qubits.update(getattr(instruction, "qubits", ()))
        modes = getattr(instruction, "modes", ()) if not isinstance(instruction, TraceOut) else ()
        if (cluster := self._joined(modes)) is not None:
            cluster.gates += 1
            cluster.only_displaced = False
            cluster.is_gaussian &= instruction.is_gaussian
        return cluster

    def _note_gate(self, gate: GaussianGate) -> Cluster | None:
        if (cluster := self._joined(gate.modes)) is None:
            return None
        cluster.gates += 1
        self.qubits.update(gate.controls)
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
                push = push if abs(push) < _FURTHEST else _FURTHEST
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
                cluster.shares_covariance &= not gate.is_controlled
                r = np.arctanh(min(float(np.abs(A).max()), 1 - 1e-16))
                cluster.squeezing = (cluster.squeezing**2 + r * r) ** 0.5
        return cluster
