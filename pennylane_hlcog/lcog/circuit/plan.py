"""How a circuit runs, as data; and running it, in pieces if its batch is large.

The planner makes a `Plan`, and this module carries it out. A broadcast circuit has one *batch
member* for each value of its parameters. All are first tried at once. If an array would be too
large, `BatchTooLarge` says how many would fit, and the batch is run again in *pieces* of that size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from ..fock.axes import concrete_value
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
    """Everything that has been decided about one run.

    Attributes:
        stages: What to apply to the vacuum.
        limits: The limits while the stages run.
        final_limits: The limits for reading the final state.
        batch: The number of batch members that the user asked for.
        has_perturbed_copies: Whether the stages have a second half of the batch, with perturbed
            parameters, which keeps the levels that a derivative needs. It is not read.
        checkpoints: Whether a gradient may run stretches again, to bound its memory.
    """

    stages: tuple[Stage, ...]
    limits: Limits
    final_limits: Limits
    batch: int = 1
    has_perturbed_copies: bool = False
    checkpoints: bool = False

    def run(self, read: Callable[[State, Index], T]) -> list[tuple[Index, T]]:
        """Run the circuit, and call `read` on the final state and the members of each piece.

        Returns:
            For each piece, the indices of its batch members and what `read` returned.
        """
        members = counting(self.batch)
        try:
            result = self._run_and_read(self.stages, State.vacuum(self.limits), members, read)
            return [(members, result)]
        except BatchTooLarge as too_large:
            piece_size = too_large.fit
        # This is outside the handler, whose traceback would keep the failed run's arrays alive.
        return self._in_pieces(piece_size, read)

    def _run_and_read(
        self,
        stages: Sequence[Stage],
        state: State,
        members: Index,
        read: Callable[[State, Index], T],
    ) -> T:
        """Apply the stages to the state of some batch members, and read the result."""
        simulation = Simulation(stages, self.checkpoints)
        state = simulation.run(state)
        if self.has_perturbed_copies:
            state = state.members(members)
        limits = self.final_limits
        if limits is not state.limits:
            state = state.with_limits(replace(limits, members=min(len(members), limits.members)))
        with simulation.naming("The measurement", state):
            return read(state, members)

    def _in_pieces(
        self, piece_size: int, read: Callable[[State, Index], T]
    ) -> list[tuple[Index, T]]:
        """Run the batch `piece_size` members at a time, or fewer if that is still too many.

        What comes before the first broadcast instruction runs once. If that instruction is an
        evolution for a series of times, they are taken in increasing order, and each piece resumes
        where the one before left off. A master equation in Gaussian form starts afresh instead. Its
        maps cost little beside a state that needs pieces, and each one that is applied would add to
        the state's environment, or multiply its terms.
        """
        shared_stages, broadcast_stages = split_at_batch(self.stages)
        start = Simulation(shared_stages).run(State.vacuum(replace(self.limits, members=1)))
        series = time_series(broadcast_stages[0])
        order = counting(self.batch) if series is None else series.time.argsort()
        resumes = series is not None and (series.is_unitary or not series.stays_gaussian(start))

        results: list[tuple[Index, T]] = []
        members_done = 0
        elapsed = 0.0  # This is the time that `start` has already been evolved for.
        with progress.bar(self.batch, "values") as advance:
            while members_done < self.batch:
                members = order[members_done : members_done + piece_size]
                state = start.with_limits(replace(self.limits, members=len(members)))
                first, *later = Members(members).stages(broadcast_stages)
                if resumes:
                    first = first._replace(instructions=[_resumed(series, members, elapsed)])
                try:
                    state = Simulation([first]).run(state)
                    results.append((members, self._run_and_read(later, state, members, read)))
                except BatchTooLarge as too_large:
                    piece_size = too_large.fit
                    continue
                if resumes:
                    start = state.members(np.array([-1]))
                    elapsed = series.time[members[-1]]
                members_done += len(members)
                advance(len(members))
        return results


def _resumed(series: Any, members: Index, elapsed: float) -> Any:
    """Return the evolution from the time `elapsed` to the times of these batch members."""
    drive = series.drive
    if drive:
        drive = replace(drive, start=drive.start + elapsed)
    return replace(series, time=series.time[members] - elapsed, drive=drive)


def is_broadcast(instruction: Any) -> bool:
    """Whether any of an instruction's numbers differ between batch members."""
    first_member = Members(np.zeros(1, np.intp))
    first_member.instruction(instruction)
    return first_member.has_met_batch


def split_at_batch(stages: Sequence[Stage]) -> tuple[Sequence[Stage], Sequence[Stage]]:
    """Split a circuit just before its first broadcast instruction.

    That instruction is alone in the first stage of the second part. If there is none, that stage is
    empty.
    """
    for position, stage in enumerate(stages):
        instructions = stage.instructions
        for k, instruction in enumerate(instructions):
            if is_broadcast(instruction):
                before = stage._replace(instructions=instructions[:k])
                broadcast = stage._replace(instructions=instructions[k : k + 1])
                after = stage._replace(instructions=instructions[k + 1 :])
                return [*stages[:position], before], [broadcast, after, *stages[position + 1 :]]
    return stages, [Stage("The measurement", [])]


def time_series(stage: Stage) -> Any:
    """Return the stage's evolution, if it is integrated in steps and only its time is broadcast.

    Otherwise, or if any of its times is infinite, return None.
    """
    for instruction in stage.instructions:
        if isinstance(instruction, EvolutionInstruction) and instruction.is_stepped:
            if np.isinf(concrete_value(instruction.time)).any():
                return None
            at_one_time = replace(cast(Any, instruction), time=np.ones(1))
            return None if is_broadcast(at_one_time) else instruction
    return None
