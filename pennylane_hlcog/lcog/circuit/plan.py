"""How a circuit runs, as data; and running it, in pieces if its batch is large."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from ..fock.axes import known
from ..instructions.dynamics.time_evolution import EvolutionInstruction
from ..runtime import progress
from ..runtime.indexing import Index, counting
from ..runtime.limits import BatchTooLarge, Limits
from ..state.model import State
from .parameter_maps import Members
from .simulation import Simulation
from .stages import Stage

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Plan:
    """Everything that has been decided about one run."""

    stages: tuple[Stage, ...]
    limits: Limits  # while the stages run
    final_limits: Limits  # for reading the final state
    batch: int = 1
    has_perturbed_copies: bool = False  # whether the stages have a second half of the batch
    checkpoints: bool = False

    def run(self, read: Callable[[State, Index], T]) -> list[tuple[Index, T]]:
        """For each piece of the batch: its members, and what `read` makes of their final state."""
        everyone = counting(self.batch)
        try:
            return [(everyone, self._piece(self.stages, State.vacuum(self.limits), everyone, read))]
        except BatchTooLarge as too_large:
            size = too_large.fit
        return self._in_pieces(size, read)

    def _piece(
        self,
        stages: Sequence[Stage],
        state: State,
        members: Index,
        read: Callable[[State, Index], T],
    ) -> T:
        simulation = Simulation(stages, self.checkpoints)
        state = simulation.run(state)
        if self.has_perturbed_copies:
            state = state.members(members)
        if (limits := self.final_limits) is not state.limits:
            state = state.with_limits(replace(limits, members=min(len(members), limits.members)))
        with simulation.naming("The measurement", state):
            return read(state, members)

    def _in_pieces(self, size: int, read: Callable[[State, Index], T]) -> list[tuple[Index, T]]:
        """What comes before the first broadcast instruction runs once.

        If that instruction is an evolution for a series of times, each piece takes it up where the
        one before left off. A master equation in Gaussian form starts afresh instead. Its maps
        cost little beside a state that needs pieces, and each one that is applied would add to
        the state's environment, or multiply its terms.
        """
        shared, (first, *rest) = split_at_batch(self.stages)
        start = Simulation(shared).run(State.vacuum(replace(self.limits, members=1)))
        series = time_series(first)
        order, elapsed = counting(self.batch) if series is None else series.time.argsort(), 0.0
        resumes = series is not None and (series.is_unitary or not series.stays_gaussian(start))
        pieces, done = list[tuple[Index, T]](), 0
        with progress.bar(self.batch, "values") as advance:
            while done < self.batch:
                members = order[done : done + size]
                limits = replace(self.limits, members=len(members))
                state, (opening, *others) = (
                    start.with_limits(limits),
                    Members(members).stages([first, *rest]),
                )
                if resumes:
                    drive = series.drive and replace(
                        series.drive, start=series.drive.start + elapsed
                    )
                    later = replace(series, time=series.time[members] - elapsed, drive=drive)
                    opening = opening._replace(instructions=[later])
                try:
                    state = Simulation([opening]).run(state)
                    pieces.append((members, self._piece(others, state, members, read)))
                except BatchTooLarge as too_large:
                    size = too_large.fit
                    continue
                if resumes:
                    start, elapsed = state.members(np.array([-1])), series.time[members[-1]]
                done += len(members)
                advance(len(members))
        return pieces


def is_broadcast(instruction: Any) -> bool:
    (members := Members(np.zeros(1, np.intp))).instruction(instruction)
    return members.has_met_one


def split_at_batch(stages: Sequence[Stage]) -> tuple[Sequence[Stage], Sequence[Stage]]:
    """The stages before the first broadcast instruction; then that alone, and the rest."""
    for position, stage in enumerate(stages):
        for k, instruction in enumerate(stage.instructions):
            if is_broadcast(instruction):
                before, own, after = (
                    stage._replace(instructions=stage.instructions[part])
                    for part in (slice(k), slice(k, k + 1), slice(k + 1, None))
                )
                return [*stages[:position], before], [own, after, *stages[position + 1 :]]
    return stages, [Stage("The measurement", [])]


def time_series(stage: Stage) -> Any:
    """The stage's evolution, if it is integrated step by step and only its time is broadcast."""
    for i in stage.instructions:
        if isinstance(i, EvolutionInstruction) and i.is_stepped:
            if np.isinf(known(i.time)).any():
                return None
            return None if is_broadcast(replace(cast(Any, i), time=np.ones(1))) else i
    return None
