"""Run stages for many shots, sampling an outcome only when something needs its value."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from ..circuit.simulation import Simulation
from ..circuit.stages import Stage
from ..instructions.feedback import Feedback
from ..readout.rounding import checked_readout
from ..runtime.errors import PostselectionError
from ..state.model import State
from .branch import Branch

_FORKS = 8  # to give workers something to share, whether or not there are any


def _segments(stages: Sequence[Stage]) -> list[Stage]:
    """Give each `Feedback` a stage of its own."""
    return [
        Stage(stage.source, list(instructions), stage.postselects)
        for stage in stages
        for _, instructions in groupby(
            stage.instructions, lambda i: id(i) if isinstance(i, Feedback) else 0
        )
    ]


def _is_feedback(stage: Stage) -> bool:
    return isinstance(stage.instructions[0], Feedback)


class Trajectories:
    """Everything before the first sampled outcome runs once, for all the shots.

    Attributes:
        chance: The probability that a shot passes the discrete post-selections of that part.
        density: The density of its continuous ones, which condition the state but cost no shots.
        likeliest: The largest probability with which any shot has passed the later ones.
    """

    def __init__(self, stages: Sequence[Stage], state: State, outcome: str | None) -> None:
        self.stages, state = _segments(stages), replace(state, lenient=True)
        self.simulation = Simulation(self.stages)
        self.start = next(
            (i for i, stage in enumerate(self.stages) if _is_feedback(stage)), len(self.stages)
        )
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
            log_density -= self._log_trace(state)
            state, done = self.simulation.run(state, position, position + 1), position + 1
            log_density += self._log_trace(state)
        state = self.simulation.run(state, done, self.start)
        self.state, self.density, self.chance = state, float(np.exp(log_density)), 1.0
        if any(stage.postselects for stage in self.stages[: self.start]):
            self.chance = min(1.0, float(np.exp(self._log_trace(state) - log_density)))
        self.loses_shots = any(stage.postselects for stage in self.stages[self.start :])
        self.likeliest = 0.0

    def _log_trace(self, state: State) -> float:
        norm = checked_readout(state, outcome=self.outcome).norm
        return float((np.log(norm) + state.log_scale)[0])

    def trunk(self, shots: int, rng: np.random.Generator) -> Branch:
        return Branch(self.state, np.arange(shots), np.zeros(shots, np.intp), rng)

    def forks(self, trunk: Branch) -> Iterator[tuple[Branch, int]]:
        """The branches after the first sampled outcome, each with its next stage."""
        if self.start == len(self.stages):
            return iter([(trunk, self.start)])
        branches = self._advanced(trunk, self.start)
        return ((part, self.start + 1) for b in branches for part in b.in_chunks(parts=_FORKS))

    def leaves(self, branch: Branch, position: int) -> Iterator[Branch]:
        """The branches that reach the end, depth first so that few are in memory at once."""
        pending = [(iter([branch]), position)]
        while pending:
            branches, position = pending[-1]
            if (following := next(branches, None)) is None:
                pending.pop()
            elif position == len(self.stages):
                yield following
            else:
                pending.append((self._advanced(following, position), position + 1))

    def _advanced(self, whole: Branch, position: int) -> Iterator[Branch]:
        stage = self.stages[position]
        for branch in whole.in_chunks():
            if isinstance(feedback := stage.instructions[0], Feedback):
                with branch.state.limits.naming(stage.source):
                    for child in branch.conditioned(feedback.wanted):
                        yield from self._responded(child, feedback, position)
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

    def _responded(self, branch: Branch, feedback: Feedback, position: int) -> Iterator[Branch]:
        for guard in feedback.guards:
            passed = guard(branch.by_member())[branch.member]
            if not passed.all():
                yield branch.part(~passed)
                if not passed.any():
                    return
                branch = branch.part(passed)
        response = feedback.respond(branch.by_member())
        yield replace(branch, state=self.simulation.advance(branch.state, position, response))
