"""Run a circuit with shots.

Each measurement becomes a `Statistic`, which needs some *pieces*: functions of one shot, each in a
*setting*, or choice of basis for its wires (see `bases.py`). An `Experiment` gathers the pieces
into few settings.

The engine's `ShotTree` runs everything before the first sampled outcome once, for all the shots.
From there the shots fork into branches, one for each outcome that is drawn, and at each leaf the
experiment draws every setting. Shots are numbered, so that their values can be put back in order.

Post-selection loses shots in two places. Those lost before the first fork are never simulated,
since their number is binomial. Those lost after it just fail to reach a leaf.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from itertools import accumulate, islice
from operator import itemgetter
from typing import Any

import numpy as np

from ..lcog.circuit.plan import Plan
from ..lcog.gaussian import gates
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.gates.qubits import QubitGate
from ..lcog.instructions.measurement.feedback import Wanted
from ..lcog.planning.attempts import Attempts
from ..lcog.planning.planner import Planner
from ..lcog.runtime.error_estimates import ErrorEstimates
from ..lcog.runtime.errors import PostselectionError
from ..lcog.runtime.indexing import Index
from ..lcog.runtime.labels import Click, Label
from ..lcog.runtime.parallel import on_executor
from ..lcog.runtime.progress import tracked
from ..lcog.sampling.branch import Branch, Samples
from ..lcog.sampling.shot_tree import Log, ShotTree
from ..lcog.state.model import State
from ..ops.gaussian_states import placed
from ..ops.outcomes.detection import split_quadratures
from ..ops.recording import unrecorded
from .bases import (
    HETERODYNE,
    PHOTONS,
    Eigenbasis,
    Quadrature,
    Setting,
    ShotFunction,
    compatible,
    partner,
)
from .circuit import Circuit
from .sampled_results import Statistic, Tally, evaluated, statistic

# A post-selection is impossible if no shot passes it with a higher probability than this. Set by
# hand, above the ε² that rounding leaves of a zero. It decides only between an error and no shots.
_IMPOSSIBLE = 1e-25
# The attempts allowed for each shot that "fill-shots" must deliver. Set by hand; then it refuses.
_MAX_ATTEMPTS = 10_000
# Each further round of "fill-shots" makes this many times the attempts that it expects to need.
# Set by hand; a poor value costs time.
_SURPLUS = 1.2
# But it makes at most this many times the attempts so far, whose rate of passing may be
# unreliable. Set by hand, likewise.
_MOST_GROWTH = 8

#: Each entry is the index of a setting, the numbers of some shots, and what those showed.
Drawn = list[tuple[int, Index, Samples]]
# This takes the place of that index for outcomes that were drawn in mid-circuit.
_MID_CIRCUIT = -1


def _rotated(branch: Branch, setting: Setting) -> tuple[Branch, Wanted]:
    """Rotate each wire's basis to one that the sampler reads: a bit, a photon number, or x.

    Returns:
        The rotated branch, and the wires to read. Those that it has drawn already are left out.
    """
    rotations: list[Instruction] = []
    qubits = []
    photons = []
    positions = []
    for wire, basis in setting.items():
        if wire in branch.values:
            continue
        if isinstance(basis, Eigenbasis):
            qubits.append(wire)
            # A unitary on several qubits is listed for each of them, and is applied once.
            if basis.unitary is not None and wire == basis.qubits[0]:
                rotations.append(QubitGate.constant(basis.qubits, basis.unitary))
        elif basis == PHOTONS:
            photons.append(wire)
        elif basis == HETERODYNE:
            positions += [wire, partner(wire)]
            rotations += split_quadratures((wire,), (partner(wire),))
        elif isinstance(basis, Quadrature):
            positions.append(wire)
            if basis.phi:
                rotations.append(placed(gates.rotation, [np.float64(-basis.phi)], (wire,)))
    state = branch.state
    for rotation in rotations:
        state = rotation.apply(state)
    return replace(branch, state=state), Wanted(tuple(qubits), tuple(photons), tuple(positions))


@dataclass(slots=True)
class Experiment:
    """The settings to measure in. Pieces that agree on every wire are read from the same shots.

    A setting is *raw* if the user sees its single shots. If several are, the wires on which they
    agree are drawn once, so that each of them stays correlated with those wires.

    Attributes:
        settings: The raw ones come first.
        setting_of: The index of each piece's setting.
        raw_count: How many settings are raw.
        shared: The bases of the wires that are drawn once for all the raw settings.
    """

    settings: list[Setting]
    setting_of: list[int]
    raw_count: int
    shared: Setting

    @classmethod
    def of(cls, pieces: Sequence[ShotFunction]) -> "Experiment":
        """Put each piece in the first setting that it fits, starting with the raw pieces."""
        raw = [i for i, piece in enumerate(pieces) if piece.is_raw]
        averaged = [i for i, piece in enumerate(pieces) if not piece.is_raw]
        settings: list[Setting] = []
        setting_of = [0] * len(pieces)
        for i in raw + averaged:
            bases = pieces[i].bases
            fitting = (k for k, setting in enumerate(settings) if compatible(setting, bases))
            index = next(fitting, len(settings))
            if index == len(settings):
                settings.append({})
            settings[index].update(bases)
            setting_of[i] = index
        raw_count = len({setting_of[i] for i in raw})
        shared = {}
        if raw_count > 1:
            shared = _shared_bases([pieces[i] for i in raw], settings[:raw_count])
        return cls(settings or [{}], setting_of, raw_count, shared)

    def draw(self, leaf: Branch) -> Drawn:
        """Measure the shots of a branch that has reached the end, in every setting."""
        drawn: Drawn = []
        if self.raw_count:
            rotated, wanted = _rotated(leaf, self.shared)
            for branch in rotated.conditioned(wanted):
                drawn += self._read(branch, range(self.raw_count))
        return drawn + self._read(leaf, range(self.raw_count, len(self.settings)))

    def _read(self, branch: Branch, indices: Iterable[int]) -> Drawn:
        """Measure a branch's shots in each of these settings, independently."""
        drawn: Drawn = []
        for index in indices:
            rotated, wanted = _rotated(branch, self.settings[index])
            drawn += [(index, shots, samples) for shots, samples in rotated.sampled(wanted)]
        return drawn

    def without(self, wires: Collection[Label]) -> "Experiment":
        """Return the experiment that leaves these wires unread."""

        def trimmed(setting: Setting) -> Setting:
            return {wire: basis for wire, basis in setting.items() if wire not in wires}

        return replace(
            self, settings=list(map(trimmed, self.settings)), shared=trimmed(self.shared)
        )

    def collect(self, drawn: Drawn) -> tuple[Index, list[Samples]]:
        """Return the shots that reached the end, in order, and what they showed in each setting."""
        empty = np.zeros(0, np.int64)
        fragments: dict[tuple[int, Label], list[tuple[Index, np.ndarray]]] = {}
        reached = [[empty] for _ in self.settings]
        for index, shots, samples in drawn:
            if index != _MID_CIRCUIT:
                reached[index].append(shots)
            for wire, values in samples.items():
                fragments.setdefault((index, wire), []).append((shots, values))
        survivors = reduce(np.intersect1d, (np.sort(np.concatenate(shots)) for shots in reached))

        def column(index: int, wire: Label) -> np.ndarray:
            """Return what one wire showed in one setting, for each surviving shot."""
            parts = fragments.get((_MID_CIRCUIT, wire)) or fragments.get((index, wire))
            shots, values = map(np.concatenate, zip(*parts or [(empty, empty)], strict=True))
            order = shots.argsort()
            values = values[order[shots[order].searchsorted(survivors)]]
            # A threshold detector that stayed a mode was sampled as a photon number.
            return np.minimum(values, 1) if isinstance(wire, Click) else values

        collected: list[Samples] = []
        for index, setting in enumerate(self.settings):
            partners = [partner(wire) for wire, basis in setting.items() if basis == HETERODYNE]
            collected.append({wire: column(index, wire) for wire in (*setting, *partners)})
        return survivors, collected


def _shared_bases(pieces: Sequence[ShotFunction], settings: Sequence[Setting]) -> Setting:
    """Return the wires, with their bases, that none of the settings reads in another basis.

    A basis that is joint to several qubits is never shared.
    """
    shared = {}
    for piece in pieces:
        for wire, basis in piece.bases.items():
            is_joint = isinstance(basis, Eigenbasis) and len(basis.qubits) > 1
            if not is_joint and all(setting.get(wire, basis) == basis for setting in settings):
                shared[wire] = basis
    return shared


def _attempt(tree: ShotTree, experiment: Experiment, count: int, rng: np.random.Generator) -> Drawn:
    """Send `count` shots down the tree, and return everything that was drawn for them."""
    if not count:
        return []
    log: Log = []
    forks = tree.forks(tree.trunk(count, rng.spawn(1)[0]), log)
    # The tree logs these wires' outcomes in mid-circuit, so they need not be read at the leaves.
    at_end = experiment.without(tree.logged)
    tasks = (partial(_follow, tree, at_end, *fork) for fork in forks)
    has_forks = tree.start < len(tree.stages)
    results = on_executor(tasks) if has_forks else (task() for task in tasks)
    drawn: Drawn = []
    for entries, likeliest, _ in tracked(results, count, "shots", itemgetter(2)):
        drawn += entries
        tree.best_survival_chance = max(tree.best_survival_chance, likeliest)
    return drawn + [(_MID_CIRCUIT, *entry) for entry in log]


def _follow(
    tree: ShotTree, experiment: Experiment, branch: Branch, position: int
) -> tuple[Drawn, float, int]:
    """Run one branch from the stage at `position` to its leaves, and measure those.

    Returns:
        What was drawn; the tree's `likeliest`, since another process has only a copy of the tree;
        and the number of shots, for the report of progress.
    """
    log: Log = []
    drawn: Drawn = []
    for leaf in tree.leaves(branch, position, log):
        drawn += experiment.draw(leaf)
    drawn += [(_MID_CIRCUIT, *entry) for entry in log]
    return drawn, tree.best_survival_chance, len(branch.shots)


def _filled(
    tree: ShotTree, experiment: Experiment, count: int, rng: np.random.Generator
) -> tuple[Drawn, float]:
    """Attempt shots until `count` have passed. Return the draws, and the fraction that passed."""
    drawn: Drawn = []
    tried = passed = 0
    while passed < count:
        size = count
        if tried:
            needed = int(_SURPLUS * (count - passed) * tried / max(passed, 1))
            size = min(needed, _MOST_GROWTH * tried) + 1
        if tried + size > _MAX_ATTEMPTS * count:
            raise PostselectionError(
                f'{tree.outcome} must be likely enough for postselect_mode="fill-shots" to collect '
                f"{count} shots, but {passed} of {tried} passed. Post-select before the outcomes "
                "that are sampled, or use shots=None."
            )
        fresh = _attempt(tree, experiment, size, rng)
        # Each round numbers its shots from 0, so they are moved past those of the earlier rounds.
        drawn += [(index, shots + tried, samples) for index, shots, samples in fresh]
        tried += size
        # A shot that passes appears once in each setting, so it is counted in the first.
        passed += sum(len(shots) for index, shots, _ in fresh if index == 0)
        _require_possible(tree)
    return drawn, passed / tried


def _require_possible(tree: ShotTree) -> None:
    """Refuse a post-selection after the first fork that no shot had any chance to pass.

    `tree.likeliest` is the largest probability with which any shot could pass one.
    """
    if tree.loses_shots and not tree.best_survival_chance > _IMPOSSIBLE:
        raise PostselectionError(
            f"{tree.outcome} must have a non-zero probability, but it has none in any shot. "
            "Post-select on an outcome that can occur, or take more shots."
        )


def _pieces_of(statistics: Sequence[Statistic]) -> list[ShotFunction]:
    """Return the pieces of all the statistics, in order."""
    return [piece for wanted in statistics for piece in wanted.pieces]


def _designed(circuit: Circuit) -> tuple[list[Statistic], Experiment]:
    """Return the statistic of each measurement, and the experiment that serves them all."""
    with circuit.settings.limits.naming("The measurement"), unrecorded():
        statistics = [statistic(mp, circuit) for mp in circuit.measurements]
    return statistics, Experiment.of(_pieces_of(statistics))


def measure_state(
    circuit: Circuit, state: State, sizes: list[int], rng: np.random.Generator
) -> list[tuple[Any, ...]]:
    """Sample a state that a circuit without post-selection has made, with this shot vector."""
    statistics, experiment = _designed(circuit)
    return _results(ShotTree([], state, None), experiment, statistics, sizes, None, rng)


def planned(circuit: Circuit) -> tuple[tuple[list[Statistic], Experiment], Planner]:
    """Return the statistics with their experiment, and the planner for the wires that it reads."""
    statistics, experiment = _designed(circuit)
    wires = (wire for setting in experiment.settings for wire in setting)
    planner = circuit.planner(wires, is_sampled=True, shots=circuit.tape.shots.total_shots)
    return (statistics, experiment), planner


def measure(
    circuit: Circuit, postselect_mode: str | None, rng: np.random.Generator
) -> tuple[list[tuple[Any, ...]], ErrorEstimates]:
    """Return the results for each entry of the shot vector, and the error estimates."""
    (statistics, experiment), planner = planned(circuit)

    def attempt(plan: Plan, estimates: ErrorEstimates) -> Callable[[], list[tuple[Any, ...]]]:
        tree = ShotTree(plan.stages, State.vacuum(plan.limits), circuit.postselections, estimates)

        @cache
        def sample() -> list[tuple[Any, ...]]:
            with tree.simulation.naming("The measurement", tree.state):
                sizes = list(circuit.tape.shots)
                return _results(tree, experiment, statistics, sizes, postselect_mode, rng)

        # Sampling can fail too, and another plan is tried only if that happens inside this call.
        # But a state with error estimates is sampled later, and only if no better one is found.
        if not estimates.found:
            sample()
        return sample

    sample, estimates = Attempts(planner, attempt).best()
    return sample(), estimates


def _results(
    tree: ShotTree,
    experiment: Experiment,
    statistics: Sequence[Statistic],
    sizes: list[int],
    postselect_mode: str | None,
    rng: np.random.Generator,
) -> list[tuple[Any, ...]]:
    """Draw the shots of the whole shot vector `sizes` at once, and share them among its entries."""
    # This many shots of each entry pass the post-selections before the first fork.
    passed_early = rng.binomial(sizes, tree.chance)
    if postselect_mode == "fill-shots":
        drawn, late_fraction = _filled(tree, experiment, sum(sizes), rng)
        survivors, samples = experiment.collect(drawn)
        edges = [0, *accumulate(sizes)]
        # Every entry is full. This is how many would have passed, for the reported probability.
        passed = passed_early * late_fraction
    else:
        survivors, samples = experiment.collect(_attempt(tree, experiment, passed_early.sum(), rng))
        if passed_early.any():
            _require_possible(tree)
        edges = survivors.searchsorted([0, *accumulate(passed_early)]).tolist()
        passed = np.diff(edges)

    piece_values = [
        evaluated(piece, samples[index], len(survivors))
        for piece, index in zip(_pieces_of(statistics), experiment.setting_of, strict=True)
    ]
    results = []
    for size, kept, start, stop in zip(sizes, passed, edges, edges[1:], strict=False):
        entry_values = (values[start:stop] for values in piece_values)
        # This is the estimated probability of the post-selections. Continuous ones lose no shots,
        # and enter by their exact density, which makes the result a density too.
        fraction = tree.density * kept / size
        padded_to = size if postselect_mode == "pad-invalid-samples" else 0
        entry = []
        with unrecorded():  # A user's own measurement may make operators.
            for wanted in statistics:
                values = list(islice(entry_values, len(wanted.pieces)))
                entry.append(wanted.finish(Tally(values, fraction, padded_to)))
        results.append(tuple(entry))
    return results
