"""Run stages for many shots, sampling an outcome only when something needs its value."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..circuit.simulation import Simulation
from ..circuit.stages import Stage
from ..instructions.measurement.feedback import Feedback
from ..readout.rounding import checked_readout
from ..runtime.error_estimates import WARN_AT_ONCE, ErrorEstimates
from ..runtime.errors import PostselectionError
from ..runtime.indexing import Index
from ..runtime.labels import Label
from ..state.model import State
from .branch import Branch, Samples

_FORKS = 8  # to give workers something to share, whether or not there are any

Log = list[tuple[Index, Samples]]  # some shots, and what they showed


def _is_feedback(stage: Stage) -> bool:
    return isinstance(stage.instructions[0], Feedback)


class ShotTree:
    """Everything before the first sampled outcome runs once, for all the shots.

    Attributes:
        chance: The probability that a shot passes the discrete post-selections of that part.
        density: The density of its continuous ones, which condition the state but cost no shots.
        likeliest: The largest probability with which any shot has passed the later ones.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        state: State,
        outcome: str | None,
        estimates: ErrorEstimates = WARN_AT_ONCE,
    ) -> None:
        self.stages, state = stages, replace(state, accepts_large_errors=True)
        self.start = next((k for k, stage in enumerate(stages) if _is_feedback(stage)), len(stages))
        self.simulation = Simulation(self.stages)
        self._last_drawn: dict[Label, int] = {}
        self._last_used: dict[Label, int] = {}
        for position, stage in enumerate(self.stages[self.start :], self.start):
            for instruction in stage.instructions:
                self._last_used.update(dict.fromkeys(instruction.wires, position))
                if isinstance(instruction, Feedback) and not instruction.may_wait:
                    self._last_drawn.update(dict.fromkeys(instruction.wanted.labels, position))
        for stage in self.stages[self.start :]:
            if stage.is_continuous:
                raise PostselectionError(
                    f"{stage.source} must come before any qml.cond or nonlinear feedforward on a "
                    "quadrature or photon number: shots that were already drawn cannot be "
                    "conditioned on an outcome of probability zero. Move it earlier, or sample the "
                    "outcome and keep the shots within a window."
                )
        self.outcome, log_density = outcome, 0.0
        done = 0
        for position in (k for k in range(self.start) if self.stages[k].is_continuous):
            state = self.simulation.run(state, done, position)
            log_density -= self._log_trace(state, estimates)
            state, done = self.simulation.run(state, position, position + 1), position + 1
            log_density += self._log_trace(state, estimates)
        state = self.simulation.run(state, done, self.start)
        self.state, self.density, self.chance = state, float(np.exp(log_density)), 1.0
        if any(stage.postselects for stage in self.stages[: self.start]):
            self.chance = min(1.0, float(np.exp(self._log_trace(state, estimates) - log_density)))
        self.loses_shots = any(stage.postselects for stage in self.stages[self.start :])
        self.likeliest = 0.0

    @property
    def logged(self) -> Collection[Label]:
        """The wires whose values go to the log when nothing needs them, and not to the leaves."""
        return self._last_drawn.keys()

    def _log_trace(self, state: State, estimates: ErrorEstimates) -> float:
        norm = checked_readout(state, outcome=self.outcome, estimates=estimates).norm
        return float((np.log(norm) + state.log_scale)[0])

    def trunk(self, shots: int, rng: np.random.Generator) -> Branch:
        return Branch(self.state, np.arange(shots), np.zeros(shots, np.intp), rng)

    def forks(self, trunk: Branch, log: Log) -> Iterator[tuple[Branch, int]]:
        """The branches after the first sampled outcome, each with its next stage."""
        if self.start == len(self.stages):
            return iter([(trunk, self.start)])
        if (draw := self.stages[self.start].instructions[0].draw) is not None:  # type: ignore[attr-defined]
            # The runs are the work, so they are shared out before they are drawn.
            with self.state.limits.naming(self.stages[self.start].source):
                return iter([(part, self.start) for part in trunk.in_groups(draw)])
        branches = self._advanced(trunk, self.start, log)
        return ((part, self.start + 1) for b in branches for part in b.in_chunks(parts=_FORKS))

    def leaves(self, branch: Branch, position: int, log: Log) -> Iterator[Branch]:
        """The branches that reach the end, depth first so that few are in memory at once."""
        pending = [(iter([branch]), position)]
        while pending:
            branches, position = pending[-1]
            if (following := next(branches, None)) is None:
                pending.pop()
            elif position == len(self.stages):
                yield following
            else:
                pending.append((self._advanced(following, position, log), position + 1))

    def _advanced(self, whole: Branch, position: int, log: Log) -> Iterator[Branch]:
        stage = self.stages[position]
        for branch in whole.in_chunks():
            if isinstance(feedback := stage.instructions[0], Feedback):
                yield from self._fed_back(branch, feedback, position, log)
                continue
            after = replace(branch, state=self.simulation.advance(branch.state, position))
            if stage.postselects:
                chance = np.nan_to_num(np.exp(after.log_trace() - branch.log_trace()))
                self.likeliest = max(self.likeliest, chance.max())
                kept = branch.rng.random(len(chance)) < chance
                if not kept.any():
                    continue
                after = after.part(kept)
            yield after

    def _fed_back(
        self, branch: Branch, feedback: Feedback, position: int, log: Log
    ) -> Iterator[Branch]:
        labels = feedback.wanted.labels
        if feedback.may_wait and labels[0] not in branch.state.register.levels:
            yield branch
            return
        spent = all(self._last_used[label] == position for label in labels)
        done = [label for label in labels if self._last_drawn.get(label) == position]
        with branch.state.limits.naming(self.stages[position].source):
            children = (
                branch.unravelled(feedback.draw)
                if feedback.draw
                else branch.conditioned(feedback.wanted, spent)
            )
            for child in children:
                log.append((child.shots, {label: child.values[label] for label in done}))
                for each in self._responded(child, feedback, position):
                    live = {label: x for label, x in each.values.items() if label not in done}
                    yield replace(each, values=live)

    def _responded(self, branch: Branch, feedback: Feedback, position: int) -> Iterator[Branch]:
        if feedback.keeps is not None:
            self.likeliest = 1.0  # no interval is impossible
            if not (kept := feedback.keeps(branch.values)).any():
                return
            branch = branch.part(kept)
        for guard in feedback.guards:
            passed = guard(branch.by_member())[branch.member]
            if not passed.all():
                yield branch.part(~passed)
                if not passed.any():
                    return
                branch = branch.part(passed)
        response = feedback.respond(branch.by_member())
        yield replace(branch, state=self.simulation.advance(branch.state, position, response))
