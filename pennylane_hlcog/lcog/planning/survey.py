"""What a circuit does to each set of coupled modes, as far as its gates alone can tell.

Modes that gates have coupled form a *cluster*. One walk through the instructions gathers, for each
cluster, what decides its size in either form:

- In Gaussian form, its *doublings*: the gates controlled by a qubit in superposition, each of which
  doubles the number of kets. Some are undone when equal kets merge.
- In Fock form, how far its state gets from the origin of phase space, which sets the levels.

No state is computed, so these are only estimates. They choose the order of the routes, and a wrong
constant here loses time and never accuracy.
"""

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

# The branches of a random walk that have weight enough to keep lie within this many standard
# deviations. Set by hand.
_WALK_DEVIATIONS = 3.5
# Noise and resets in error correction keep a state within about this distance of the origin. Set by
# hand.
_DAMPED_RADIUS = 6.0
# A faint state has a narrower tail than a bright one, by its amplitude to this power. Fitted to
# coherent states.
_FAINT_TAIL_POWER = 0.17
# A superposition of many peaks is taken to reach this multiple of their RMS distance. Set by hand.
_COMB_REACH = 1.5
# No estimate changes past this distance, and its powers would overflow. Set by hand.
_FURTHEST = 1e12
# Two displacements or angles that agree to this many decimals count as equal. Set by hand.
_EQUAL_DECIMALS = 12
# The longest period of a repeated rotation that is looked for. Set by hand.
_LONGEST_PERIOD = 8


@dataclass(slots=True, eq=False)
class Cluster:
    """Modes that gates have coupled, and what has been done to them.

    Attributes:
        modes: The modes.
        doublings: The doublings that show in these modes. They are numbered through the whole
            circuit, since one qubit can tie the same doubling to several clusters.
        gates: How many instructions act on them.
        common_distance: The distance in phase space that all branches have moved alike.
        kicks: The controlled displacements.
        undamped_photons: The sum of |α|² over the kicks that come before any noise.
        controlled_rotations: The relative phase factor of each, since the last other Gaussian gate.
        log2_coefficients: log₂ of the number of Taylor coefficients that its exact photon numbers
            need in Gaussian form.
        exact_photons: The total of those photon numbers.
        squeezing: The root of the sum of the squares of its squeezing parameters r.
        only_displaced: Whether its gates are all displacements, with constant kicks.
        shares_covariance: Whether its Gaussians differ only by displacements.
        is_gaussian: Whether all its instructions can act in Gaussian form.
    """

    modes: set[Label]
    doublings: set[int] = field(default_factory=set)
    gates: int = 0
    common_distance: float = 0.0
    kicks: list[complex] = field(default_factory=list)
    undamped_photons: float = 0.0
    controlled_rotations: list[complex] = field(default_factory=list)
    log2_coefficients: float = 0.0
    exact_photons: int = 0
    squeezing: float = 0.0
    only_displaced: bool = True
    shares_covariance: bool = True
    is_gaussian: bool = True

    def absorb(self, other: "Cluster") -> None:
        """Take in another cluster, which a gate has coupled to this one."""
        self.modes |= other.modes
        self.doublings |= other.doublings
        self.gates += other.gates
        self.common_distance = max(self.common_distance, other.common_distance)
        self.kicks += other.kicks
        self.undamped_photons += other.undamped_photons
        self.controlled_rotations = []
        self.log2_coefficients += other.log2_coefficients
        self.exact_photons += other.exact_photons
        self.squeezing = max(self.squeezing, other.squeezing)
        self.only_displaced = False
        self.shares_covariance &= other.shares_covariance
        self.is_gaussian &= other.is_gaussian

    @property
    def furthest_distance(self) -> float:
        """How far from the origin a branch gets if all its displacements line up."""
        return self.common_distance + sum(map(abs, self.kicks))

    @property
    def merged_doublings(self) -> float:
        """log₂ of its kets once equal ones have merged.

        Displacements commute up to a phase, so n kicks by ±α make n + 1 kets, and not 2ⁿ.
        """
        count = len(self.doublings)
        rotations = self.controlled_rotations
        if rotations and not self.kicks:
            return count - max(len(rotations) - _doublings_of_rotations(rotations), 0)
        if not self.only_displaced or len(self.kicks) < count:
            return count
        squares = (kick * kick for kick in self.kicks)  # the same for opposite kicks
        repeats = Counter(
            (round(square.real, _EQUAL_DECIMALS), round(square.imag, _EQUAL_DECIMALS))
            for square in squares
        )
        return min(count, sum(log2(n + 1) for n in repeats.values()))

    def levels(self, is_damped: bool) -> float:
        """About how many levels each of its modes would take in Fock form.

        A state at the distance d, with a tail of width w and squeezing r, takes ((d + w) eʳ)².
        """
        # Preparing n photons counts as a distance √n. If nothing has added to that, a mode can hold
        # no more than all the photons, and there is no tail.
        is_number_state = (
            self.log2_coefficients
            and self.common_distance**2 <= self.exact_photons
            and not (self.kicks or self.squeezing)
        )
        if is_number_state:
            return self.exact_photons + 1
        kick_sizes = list(map(abs, self.kicks))
        spread = sum(kick_sizes)
        # Kicks that mostly merge lie along a few lines, and may add up. Others are a random walk.
        if 2 * self.merged_doublings > len(self.doublings):
            spread = min(spread, _WALK_DEVIATIONS * hypot(*kick_sizes))
        if is_damped:
            spread = min(spread, _DAMPED_RADIUS + 2 * max(kick_sizes, default=0))
        distance = self.common_distance + spread / sqrt(len(self.modes))
        brightness = min(1, distance + 10 * self.squeezing + 1e-3)
        tail = VACUUM_RADIUS * brightness**_FAINT_TAIL_POWER
        return float((tail + distance) * exp(min(self.squeezing, 20))) ** 2

    @property
    def fewest_amplitudes(self) -> float:
        """A low estimate for Fock form: the largest kick's photons, and 4 levels per other mode.

        It is infinite if one kick, or the random walk of the undamped ones, would take a mode past
        `MAX_LEVELS` photons.
        """
        largest = max(map(abs, self.kicks), default=0.0)
        if max(largest**2, self.undamped_photons / len(self.modes)) > MAX_LEVELS:
            return inf
        return (1 + largest**2) * 4.0 ** min(len(self.modes) - 1, 99)


def _doublings_of_rotations(factors: Sequence[complex]) -> float:
    """log₂ of the kets that controlled rotations by these phase factors make.

    Rotations commute, so n equal ones make n + 1 kets; or only k, if k of them are a whole turn.
    """
    repeats = Counter(round(phase(factor) / (2 * pi), _EQUAL_DECIMALS) for factor in factors)
    return sum(log2(min(n + 1, _period(turns))) for turns, n in repeats.items())


def _period(turns: float) -> float:
    """How many rotations by this fraction of a turn make whole turns; infinite if it is many."""
    for count in range(1, _LONGEST_PERIOD + 1):
        if abs(remainder(count * turns, 1)) < 1e-9:
            return count
    return inf


def _typical_amplitude(prepared: State) -> float:
    """About how far a prepared state reaches from the origin; 1 if its values are not known."""
    centres = xp.value(prepared.gaussians.b)
    if centres is None:
        return 1.0
    distances = np.abs(centres).max(axis=(0, 2), initial=0)  # of each Gaussian
    if len(distances) > 2 and not prepared.weighted:
        # A comb's outermost peaks have no weight to speak of, so take a weighted mean instead.
        amplitudes = xp.value(prepared.register.amplitudes)
        if amplitudes is not None:
            weights = (np.abs(amplitudes) ** 2).sum((0, 2, 3))  # of each row
            mean_square = weights @ distances[prepared.register.term] ** 2 / weights.sum()
            distances = _COMB_REACH * np.sqrt(mean_square)
    photons = max((n for group in prepared.generating for n in group.orders), default=0)
    return min(max(float(np.max(distances)), photons**0.5), _FURTHEST)


def _relative_rotation(gate: GaussianGate) -> complex | None:
    """The phase factor of the last branch over that of the first, or of the only branch.

    It is None unless every branch is a constant rotation of one mode.
    """
    factors = []
    for steps in gate.branches:
        if len(steps) != 1 or len(steps[0].inputs) != 1 or not is_passive(steps[0].recipe.build()):
            return None
        U = steps[0].action().U
        if type(U) is not np.ndarray or U.size > 1:
            return None
        factors.append(U.item())
    return factors[-1] * (factors[0].conjugate() if len(factors) > 1 else 1)


class Survey:
    """The clusters of a circuit, and a few facts about the whole of it.

    Attributes:
        clusters: The sets of coupled modes.
        cluster_of: The cluster of each mode.
        qubits: The qubits that gates act on.
        mixings: How many channels, resets and unread outcomes there are.
        deferrable_draws: How many outcomes Gaussian form may leave to be drawn at the end. Fock
            form would draw them as they come, and so be rid of them.
        has_master_equation: Whether anything needs a density operator in Fock form.
        peak_doublings: The most doublings in a row. Discarding every mode merges all the kets, and
            starts the count again.
    """

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.cluster_of: dict[Label, Cluster] = {}
        self.qubits: set[Label] = set()
        self.mixings = 0
        self.deferrable_draws = 0
        self.has_master_equation = False
        self.peak_doublings = 0
        self._uncoupled_distance: dict[Label, float] = {}
        self._walk(stages)
        self.clusters = list(dict.fromkeys(self.cluster_of.values()))

    def doublings_in(self, clusters: Collection[Cluster]) -> float:
        """log₂ of the kets that these clusters have together in Gaussian form, after merging."""
        distinct = set[int]().union(*(cluster.doublings for cluster in clusters))
        return min(sum(cluster.merged_doublings for cluster in clusters), len(distinct))

    def levels_of(self, mode: Label) -> float:
        """About how many levels a mode had, just before it was first coupled to another."""
        distance = self._uncoupled_distance.get(mode, 0.0)
        return Cluster({mode}, common_distance=distance).levels(is_damped=False)

    def _walk(self, stages: Sequence[Stage]) -> None:
        """Note every instruction, and give each doubling to the clusters that it shows in."""
        last_doublings: dict[Label, range] = {}  # those that each control qubit last made
        occupied_modes: set[Label] = set()
        total = 0
        in_a_row = 0
        for stage, count in zip(stages, doublings(stages), strict=True):
            new_doublings = range(total, total + count)
            total += count
            for instruction in stage.instructions:
                if type(instruction) is TraceOut:
                    occupied_modes.difference_update(instruction.modes)
                    if not occupied_modes:
                        in_a_row = 0
                cluster = self._note(instruction)
                if cluster is None:
                    continue
                cluster.doublings.update(new_doublings)
                for wire in instruction.wires:
                    if wire in self.cluster_of:
                        occupied_modes.add(wire)
                    elif new_doublings:
                        last_doublings[wire] = new_doublings
                    else:
                        # A control that doubles nothing now still tells apart the halves of its
                        # last doubling, which therefore shows in this cluster too.
                        cluster.doublings.update(last_doublings.get(wire, ()))
            in_a_row += count
            self.peak_doublings = max(self.peak_doublings, in_a_row)

    def _couple(self, modes: Iterable[Label]) -> Cluster | None:
        """Put these modes in one cluster and return it; None if there are no modes."""
        joint = None
        for mode in modes:
            cluster = self.cluster_of.get(mode)
            if cluster is None:
                cluster = self.cluster_of[mode] = Cluster({mode})
            if joint is None:
                joint = cluster
            elif cluster is not joint:
                for part in (cluster, joint):
                    if len(part.modes) == 1:
                        (only_mode,) = part.modes
                        self._uncoupled_distance[only_mode] = part.furthest_distance
                joint.absorb(cluster)
                self.cluster_of.update(dict.fromkeys(cluster.modes, joint))
        return joint

    def _note(self, instruction: Instruction) -> Cluster | None:
        """Record one instruction, and return the cluster that it acts on, if any."""
        if type(instruction) is QubitGate:
            self.qubits.update(instruction.qubits)
            return None
        if isinstance(instruction, GaussianGate):
            return self._note_gaussian_gate(instruction)
        if isinstance(instruction, Attach):
            return self._note_preparation(instruction.prepared)
        if isinstance(instruction, Feedback) and instruction.may_wait:
            self.deferrable_draws += 1
        if isinstance(instruction, QubitChannel | TraceOut | Leak | MomentChannel | MasterEquation):
            self.mixings += 1
            self.has_master_equation |= not instruction.is_gaussian
        self.qubits.update(getattr(instruction, "qubits", ()))
        if isinstance(instruction, TraceOut):
            return None  # discarding modes together does not couple them
        cluster = self._couple(getattr(instruction, "modes", ()))
        if cluster is not None:
            cluster.gates += 1
            cluster.only_displaced = False
            cluster.is_gaussian &= instruction.is_gaussian
        return cluster

    def _note_preparation(self, prepared: State) -> Cluster | None:
        """Record how bright a prepared state is, and its exact photon numbers."""
        cluster = self._couple(prepared.modes + prepared.fock_modes)
        if cluster is not None:
            cluster.common_distance = max(cluster.common_distance, _typical_amplitude(prepared))
            cluster.exact_photons += sum(n for group in prepared.generating for n in group.orders)
            cluster.log2_coefficients += log2(table_size(prepared.generating))
        return cluster

    def _note_gaussian_gate(self, gate: GaussianGate) -> Cluster | None:
        """Record the rotations, displacements and squeezing of a gate."""
        cluster = self._couple(gate.modes)
        if cluster is None:
            return None
        cluster.gates += 1
        self.qubits.update(gate.controls)
        rotation = _relative_rotation(gate)
        if rotation is not None:
            if gate.is_controlled:
                cluster.controlled_rotations.append(rotation)
            cluster.only_displaced = False
            return cluster
        cluster.controlled_rotations = []
        # Branches often share one recipe, as D(α) and its inverse do, and it must count only once.
        recipes = {id(step.recipe): step.recipe for steps in gate.branches for step in steps}
        for recipe in recipes.values():
            action = recipe.build()
            if type(action) is Displace:
                self._note_displacement(cluster, action, gate.is_controlled)
                continue
            cluster.only_displaced = False
            if not isinstance(action, GaussianMap) or action.A is None:
                continue
            A = xp.value(action.A)
            if A is not None:
                cluster.shares_covariance &= not gate.is_controlled
                # Squeezing by r has the quadratic part tanh r.
                r = np.arctanh(min(float(np.abs(A).max()), 1 - 1e-16))
                cluster.squeezing = (cluster.squeezing**2 + r * r) ** 0.5
        return cluster

    def _note_displacement(self, cluster: Cluster, action: Displace, is_controlled: bool) -> None:
        """Record the largest displacement of a batch, or 1 if its value is not known."""
        alphas = xp.value(action.alpha)
        if alphas is None:
            alpha = 1.0
        else:
            alpha = alphas.item(0 if alphas.size == 1 else int(np.abs(alphas).argmax()))
        if not abs(alpha) < _FURTHEST:
            alpha = _FURTHEST
        if not is_controlled:
            # Rotations are not followed, so displacements add as if their directions were random.
            cluster.common_distance = (cluster.common_distance**2 + abs(alpha) ** 2) ** 0.5
            return
        cluster.kicks.append(alpha)
        if not self.mixings:
            cluster.undamped_photons += abs(alpha) ** 2
        # Kicks that are being differentiated, or that vary over a batch, are taken never to merge.
        cluster.only_displaced &= alphas is action.alpha and alphas.size == 1
