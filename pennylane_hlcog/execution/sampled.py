"""Run a circuit with shots."""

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

_IMPOSSIBLE = 1e-25
_MAX_ATTEMPTS = 10_000  # per shot that "fill-shots" must deliver

Drawn = list[tuple[int, Index, Samples]]  # a setting's number, some shots, and what they showed
_ON_THE_WAY = -1  # in place of that number, for what was drawn before the end


def _turned(branch: Branch, setting: Setting) -> tuple[Branch, Wanted]:
    """Rotate each wire's basis to the one that the sampler reads."""
    turns: list[Instruction] = []
    qubits, photons, positions = [], [], []
    for wire, basis in setting.items():
        if wire in branch.values:
            continue
        if isinstance(basis, Eigenbasis):
            qubits.append(wire)
            if basis.unitary is not None and wire == basis.qubits[0]:
                turns.append(QubitGate.constant(basis.qubits, basis.unitary))
        elif basis == PHOTONS:
            photons.append(wire)
        elif basis == HETERODYNE:
            positions += [wire, partner(wire)]
            turns += split_quadratures((wire,), (partner(wire),))
        elif isinstance(basis, Quadrature):
            positions.append(wire)
            turns += [placed(gates.rotation, [np.float64(-basis.phi)], (wire,))] * bool(basis.phi)
    state = branch.state
    for turn in turns:
        state = turn.apply(state)
    return replace(branch, state=state), Wanted(tuple(qubits), tuple(photons), tuple(positions))


@dataclass(slots=True)
class Experiment:
    """Pieces that agree on the basis of every wire are read from the same shots.

    When the user sees the shots of several settings, the wires on which those agree are drawn
    once, so that each setting stays correlated with them.
    """

    settings: list[Setting]
    setting_of: list[int]
    seen: int  # how many of the settings, from the first, the user sees
    shared: Setting

    @classmethod
    def of(cls, pieces: Sequence[ShotFunction]) -> "Experiment":
        settings: list[Setting] = []
        setting_of = [0] * len(pieces)
        for i in sorted(range(len(pieces)), key=lambda i: not pieces[i].is_raw):
            fits = (k for k, setting in enumerate(settings) if compatible(setting, pieces[i].bases))
            setting_of[i] = next(fits, len(settings))
            settings += [{}] * (setting_of[i] == len(settings))
            settings[setting_of[i]].update(pieces[i].bases)
        raw = [i for i, piece in enumerate(pieces) if piece.is_raw]
        seen = len({setting_of[i] for i in raw})
        shared = {
            wire: basis
            for i in (raw if seen > 1 else ())
            for wire, basis in pieces[i].bases.items()
            if all(setting.get(wire, basis) == basis for setting in settings[:seen])
            and len(getattr(basis, "qubits", ())) < 2
        }
        return cls(settings or [{}], setting_of, seen, shared)

    def draw(self, leaf: Branch) -> Drawn:
        turned, wanted = _turned(leaf, self.shared)
        drawn = [
            entry
            for branch in (turned.conditioned(wanted) if self.seen else ())
            for entry in self._read(branch, range(self.seen))
        ]
        return drawn + self._read(leaf, range(self.seen, len(self.settings)))

    def _read(self, branch: Branch, numbers: Iterable[int]) -> Drawn:
        return [
            (k, *part)
            for k in numbers
            for part in Branch.sampled(*_turned(branch, self.settings[k]))
        ]

    def without(self, wires: Collection[Label]) -> "Experiment":
        shared, *settings = (
            {wire: basis for wire, basis in setting.items() if wire not in wires}
            for setting in (self.shared, *self.settings)
        )
        return replace(self, settings=settings, shared=shared)

    def collect(self, drawn: Drawn) -> tuple[Index, list[Samples]]:
        """The shots that reached the end, in order, and what they showed in each setting."""
        none = np.zeros(0, np.int64)
        parts: dict[tuple[int, Label], list[tuple[Index, np.ndarray]]] = {}
        reached = [[none] for _ in self.settings]
        for k, ids, samples in drawn:
            if k != _ON_THE_WAY:
                reached[k].append(ids)
            for wire, values in samples.items():
                parts.setdefault((k, wire), []).append((ids, values))
        shots = reduce(np.intersect1d, (np.sort(np.concatenate(ids)) for ids in reached))

        def column(k: int, wire: Label) -> np.ndarray:
            found = parts.get((_ON_THE_WAY, wire)) or parts.get((k, wire), [(none, none)])
            ids, values = map(np.concatenate, zip(*found, strict=True))
            order = ids.argsort()
            values = values[order[ids[order].searchsorted(shots)]]
            return np.minimum(values, 1) if isinstance(wire, Click) else values

        collected: list[Samples] = []
        for k, setting in enumerate(self.settings):
            wires = [*setting, *(partner(w) for w, basis in setting.items() if basis == HETERODYNE)]
            collected.append({wire: column(k, wire) for wire in wires})
        return shots, collected


def _attempt(run: ShotTree, experiment: Experiment, count: int, rng: np.random.Generator) -> Drawn:
    if not count:
        return []
    log: Log = []
    forks, at_end = (
        run.forks(run.trunk(count, rng.spawn(1)[0]), log),
        experiment.without(run.logged),
    )
    tasks = (partial(_follow, run, at_end, *fork) for fork in forks)
    results = on_executor(tasks) if run.start < len(run.stages) else (task() for task in tasks)
    drawn: Drawn = []
    for entries, likeliest, _ in tracked(results, count, "shots", itemgetter(2)):
        drawn += entries
        run.likeliest = max(run.likeliest, likeliest)
    return drawn + [(_ON_THE_WAY, *entry) for entry in log]


def _follow(
    run: ShotTree, experiment: Experiment, branch: Branch, position: int
) -> tuple[Drawn, float, int]:
    log: Log = []
    drawn = [entry for leaf in run.leaves(branch, position, log) for entry in experiment.draw(leaf)]
    drawn += [(_ON_THE_WAY, *entry) for entry in log]
    return drawn, run.likeliest, len(branch.shots)


def _filled(
    run: ShotTree, experiment: Experiment, count: int, rng: np.random.Generator
) -> tuple[Drawn, float]:
    """Repeat until `count` shots have passed; and the fraction of the attempts that did."""
    drawn: Drawn = []
    tried = passed = 0
    while passed < count:
        size = (
            count
            if not tried
            else min(int(1.2 * (count - passed) * tried / max(passed, 1)), 8 * tried) + 1
        )
        if tried + size > _MAX_ATTEMPTS * count:
            raise PostselectionError(
                f'{run.outcome} must be likely enough for postselect_mode="fill-shots" to collect '
                f"{count} shots, but {passed} of {tried} passed. Post-select before the outcomes "
                "that are sampled, or use shots=None."
            )
        fresh = _attempt(run, experiment, size, rng)
        drawn += [(k, ids + tried, samples) for k, ids, samples in fresh]
        tried, passed = tried + size, passed + sum(len(ids) for k, ids, _ in fresh if k == 0)
        _require_possible(run)
    return drawn, passed / tried


def _require_possible(run: ShotTree) -> None:
    if run.loses_shots and not run.likeliest > _IMPOSSIBLE:
        raise PostselectionError(
            f"{run.outcome} must have a non-zero probability, but it has none in any shot. "
            "Post-select on an outcome that can occur, or take more shots."
        )


def _queries(circuit: Circuit) -> tuple[list[Statistic], Experiment]:
    with circuit.settings.limits.naming("The measurement"), unrecorded():
        statistics = [statistic(mp, circuit) for mp in circuit.measurements]
    return statistics, Experiment.of([piece for each in statistics for piece in each.pieces])


def measure_state(
    circuit: Circuit, state: State, sizes: list[int], rng: np.random.Generator
) -> list[tuple[Any, ...]]:
    """`measure`, for a circuit that has no post-selection and has already made this state."""
    statistics, experiment = _queries(circuit)
    return _results(ShotTree([], state, None), experiment, statistics, sizes, None, rng)


def planned(circuit: Circuit) -> tuple[tuple[list[Statistic], Experiment], Planner]:
    statistics, experiment = _queries(circuit)
    wires = (wire for setting in experiment.settings for wire in setting)
    return (statistics, experiment), circuit.planner(
        wires, is_sampled=True, shots=circuit.tape.shots.total_shots
    )


def measure(
    circuit: Circuit, postselect_mode: str | None, rng: np.random.Generator
) -> tuple[list[tuple[Any, ...]], ErrorEstimates]:
    """The results for each entry of the shot vector."""
    (statistics, experiment), planner = planned(circuit)

    def job(plan: Plan, estimates: ErrorEstimates) -> Callable[[], list[tuple[Any, ...]]]:
        run = ShotTree(plan.stages, State.vacuum(plan.limits), circuit.postselections, estimates)

        @cache
        def drawn() -> list[tuple[Any, ...]]:
            with run.simulation.naming("The measurement", run.state):
                sizes = list(circuit.tape.shots)
                return _results(run, experiment, statistics, sizes, postselect_mode, rng)

        if not estimates.found:  # A doubtful state is sampled only if no better one is found.
            drawn()
        return drawn

    drawn, estimates = Attempts(planner, job).best()
    return drawn(), estimates


def _results(
    run: ShotTree,
    experiment: Experiment,
    statistics: Sequence[Statistic],
    sizes: list[int],
    postselect_mode: str | None,
    rng: np.random.Generator,
) -> list[tuple[Any, ...]]:
    pieces = [piece for each in statistics for piece in each.pieces]
    early = rng.binomial(sizes, run.chance)
    if postselect_mode == "fill-shots":
        drawn, late = _filled(run, experiment, sum(sizes), rng)
        ids, samples = experiment.collect(drawn)
        edges, passed = [0, *accumulate(sizes)], early * late
    else:
        ids, samples = experiment.collect(_attempt(run, experiment, early.sum(), rng))
        if early.any():
            _require_possible(run)
        edges = ids.searchsorted([0, *accumulate(early)]).tolist()
        passed = np.diff(edges)

    values = [
        evaluated(piece, samples[k], len(ids))
        for piece, k in zip(pieces, experiment.setting_of, strict=True)
    ]
    results = []
    for size, kept, start, stop in zip(sizes, passed, edges, edges[1:], strict=False):
        own = (each[start:stop] for each in values)
        fraction = run.density * kept / size
        padding = size if postselect_mode == "pad-invalid-samples" else 0
        tallies = (Tally(list(islice(own, len(s.pieces))), fraction, padding) for s in statistics)
        with unrecorded():  # a user's own measurement may make operators
            results.append(tuple(s.finish(t) for s, t in zip(statistics, tallies, strict=True)))
    return results
