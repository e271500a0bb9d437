"""Run a circuit's stages for many shots, sampling an outcome only when something needs its value.

A *stage* is the instructions of one operation. One that needs sampled values is a `Feedback`. The
shots form a tree:

- The *trunk* is everything before the first feedback. It runs once, for all the shots.
- At each feedback the shots draw their outcomes, and go on as branches (see `branch`).
- The *leaves* are the branches that reach the end, from which the final measurements are drawn.

A value that no later feedback needs is moved from its branch to a *log*, so that it is not copied
at every later split.

Post-selection in the trunk is applied to the state, and the caller thins the shots by its chance.
Later, each shot is kept at random with its own chance. A post-selected quadrature has a density and
no chance, so it can only be in the trunk.
"""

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

# A large batch is split into this many parts after the first feedback, for workers to share. That
# is done even with no workers, so that a seed gives the same shots. Set by hand; a wrong value
# costs time.
_FORKS = 8

#: Entries of some shots of the whole execution, and what they showed.
Log = list[tuple[Index, Samples]]


def _feedback_of(stage: Stage) -> Feedback | None:
    """Return the stage's feedback, or None if it is an ordinary stage."""
    first = stage.instructions[0]
    return first if isinstance(first, Feedback) else None


class ShotTree:
    """Runs the trunk of a circuit when it is made, and then any number of shots from there.

    Args:
        stages: The circuit.
        state: The state before it.
        outcome: The name of its post-selections, for messages.
        estimates: Where estimates of the error go.

    Attributes:
        start: The position of the first feedback, or the number of stages if there is none.
        state: The state at the end of the trunk.
        chance: The probability that a shot passes the trunk's discrete post-selections.
        density: The density of its continuous ones, which condition the state but cost no shots.
        loses_shots: Whether any post-selection comes after the trunk.
        likeliest: The largest probability with which any shot has passed one of those.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        state: State,
        outcome: str | None,
        estimates: ErrorEstimates = WARN_AT_ONCE,
    ) -> None:
        self.stages = stages
        self.outcome = outcome
        feedbacks = (k for k, stage in enumerate(stages) if _feedback_of(stage) is not None)
        self.start = next(feedbacks, len(stages))
        self.simulation = Simulation(stages)
        self._last_used, self._last_needed = self._last_positions()
        self._require_no_late_densities()

        self.state, log_density = self._run_trunk(
            replace(state, accepts_large_errors=True), estimates
        )
        self.density = float(np.exp(log_density))
        self.chance = 1.0
        if any(stage.postselects for stage in stages[: self.start]):
            log_chance = self._log_trace(self.state, estimates) - log_density
            self.chance = min(1.0, float(np.exp(log_chance)))
        self.loses_shots = any(stage.postselects for stage in stages[self.start :])
        self.best_survival_chance = 0.0

    def _last_positions(self) -> tuple[dict[Label, int], dict[Label, int]]:
        """Return for each wire the last stage to touch it, and the last to need its value."""
        last_used: dict[Label, int] = {}
        last_needed: dict[Label, int] = {}
        for position, stage in enumerate(self.stages[self.start :], self.start):
            for instruction in stage.instructions:
                last_used.update(dict.fromkeys(instruction.wires, position))
                if isinstance(instruction, Feedback) and not instruction.may_wait:
                    last_needed.update(dict.fromkeys(instruction.wanted.labels, position))
        return last_used, last_needed

    def _require_no_late_densities(self) -> None:
        """Refuse a continuous post-selection after the trunk."""
        for stage in self.stages[self.start :]:
            if stage.is_continuous:
                raise PostselectionError(
                    f"{stage.source} must come before any qml.cond or nonlinear feedforward on a "
                    "quadrature or photon number: shots that were already drawn cannot be "
                    "conditioned on an outcome of probability zero. Move it earlier, or sample the "
                    "outcome and keep the shots within a window."
                )

    def _run_trunk(self, state: State, estimates: ErrorEstimates) -> tuple[State, float]:
        """Return the state after the trunk, and the log density of its continuous post-selections.

        The density of each is the ratio of the traces after and before its stage.
        """
        log_density = 0.0
        stages_done = 0
        for position, stage in enumerate(self.stages[: self.start]):
            if stage.is_continuous:
                state = self.simulation.run(state, stages_done, position)
                log_density -= self._log_trace(state, estimates)
                state = self.simulation.run(state, position, position + 1)
                log_density += self._log_trace(state, estimates)
                stages_done = position + 1
        return self.simulation.run(state, stages_done, self.start), log_density

    def _log_trace(self, state: State, estimates: ErrorEstimates) -> float:
        """Return the logarithm of the trace of a state with no batch, after checking its error."""
        norm = checked_readout(state, outcome=self.outcome, estimates=estimates).norm
        return float((np.log(norm) + state.log_scale)[0])

    @property
    def logged(self) -> Collection[Label]:
        """The wires whose values go to the log when nothing needs them, and not to the leaves."""
        return self._last_needed.keys()

    def trunk(self, shots: int, rng: np.random.Generator) -> Branch:
        """Return so many shots, all in the state at the end of the trunk."""
        return Branch(self.state, np.arange(shots), np.zeros(shots, np.intp), rng)

    def forks(self, trunk: Branch, log: Log) -> Iterator[tuple[Branch, int]]:
        """Split the trunk into independent tasks: branches, each with its next stage's position.

        Usually they are the branches just after the first feedback.
        """
        if self.start == len(self.stages):
            return iter([(trunk, self.start)])
        stage = self.stages[self.start]
        feedback = _feedback_of(stage)
        assert feedback is not None
        if feedback.draw is not None:
            # The single runs of a master equation are the work, so they are shared out undrawn.
            with self.state.limits.naming(stage.source):
                return iter([(group, self.start) for group in trunk.in_groups(feedback.draw)])
        return (
            (chunk, self.start + 1)
            for branch in self._advanced(trunk, self.start, log)
            for chunk in branch.in_chunks(parts=_FORKS)
        )

    def leaves(self, branch: Branch, position: int, log: Log) -> Iterator[Branch]:
        """Run a branch from the stage at `position`, and yield the branches that reach the end.

        The search is depth first, so that few are in memory at once. It keeps its own stack, since
        a circuit may have more stages than Python allows nested calls.
        """
        stack = [(iter([branch]), position)]
        while stack:
            siblings, position = stack[-1]
            current = next(siblings, None)
            if current is None:
                stack.pop()
            elif position == len(self.stages):
                yield current
            else:
                stack.append((self._advanced(current, position, log), position + 1))

    def _advanced(self, branch: Branch, position: int, log: Log) -> Iterator[Branch]:
        """Run one stage, and yield the branches of the shots that survive it."""
        stage = self.stages[position]
        feedback = _feedback_of(stage)
        for before in branch.in_chunks():
            if feedback is not None:
                yield from self._fed_back(before, feedback, position, log)
                continue
            after = replace(before, state=self.simulation.advance(before.state, position))
            if stage.postselects:
                chances = np.nan_to_num(np.exp(after.log_trace() - before.log_trace()))
                self.best_survival_chance = max(self.best_survival_chance, chances.max())
                survives = before.rng.random(len(chances)) < chances
                if not survives.any():
                    continue
                after = after.part(survives)
            yield after

    def _fed_back(
        self, branch: Branch, feedback: Feedback, position: int, log: Log
    ) -> Iterator[Branch]:
        """Draw the values that a feedback wants, respond to them, and log those that are done."""
        labels = feedback.wanted.labels
        # An outcome that can wait is drawn now only in Fock form, where waiting would cost an axis.
        if feedback.may_wait and labels[0] not in branch.state.register.levels:
            yield branch
            return
        spent = all(self._last_used[label] == position for label in labels)
        finished = [label for label in labels if self._last_needed.get(label) == position]
        with branch.state.limits.naming(self.stages[position].source):
            if feedback.draw:
                children = branch.unravelled(feedback.draw)
            else:
                children = branch.conditioned(feedback.wanted, spent)
            for child in children:
                log.append((child.shots, {label: child.values[label] for label in finished}))
                for responded in self._responded(child, feedback, position):
                    still_needed = {
                        label: drawn
                        for label, drawn in responded.values.items()
                        if label not in finished
                    }
                    yield replace(responded, values=still_needed)

    def _responded(self, branch: Branch, feedback: Feedback, position: int) -> Iterator[Branch]:
        """Drop the shots that a feedback rejects, and apply its response to those that pass.

        A shot that fails a guard, which is the condition of a `qml.cond`, goes on unchanged.
        """
        if feedback.keeps is not None:
            # The chance of passing is not computed, so it must never be reported as impossible.
            self.best_survival_chance = 1.0
            kept = feedback.keeps(branch.values)
            if not kept.any():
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
