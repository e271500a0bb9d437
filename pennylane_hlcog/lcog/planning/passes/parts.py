"""Run post-selected parts of a circuit separately, until a gate joins them.

A *part* is a set of stages that shares no wire with the rest so far, so that its state is a factor
of the whole. When a stage joins several parts, one of them, the *host*, carries on in the main
state. Each other that has post-selected becomes a subcircuit, which runs from the vacuum by
itself just before that stage, and attaches what it leaves. Two things stay in the main state all
the same: a part with both discrete and continuous outcomes, and all that follows a `Feedback`.

A tree of heralded steps then never holds more than two of its branches. And the probabilities of
unlikely outcomes are multiplied, instead of being found as the difference of large terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ... import xp
from ...circuit.simulation import Simulation
from ...circuit.stages import Stage, doublings
from ...instructions.base import Instruction
from ...instructions.measurement.feedback import Feedback
from ...instructions.wires import Attach, Peek
from ...readout.rounding import checked_readout
from ...runtime.error_estimates import ErrorEstimates
from ...runtime.labels import Label, Labels
from ...state.model import State


@dataclass(slots=True)
class Subcircuit(Instruction):
    """Run some stages from the vacuum, and attach what they leave on `labels`."""

    stages: Sequence[Stage]
    labels: Labels
    outcome: str | None  # names the post-selections, in messages
    later_doublings: int  # how often the stages after it can double the Gaussians

    reshapes = True
    numbers = ("stages",)

    @property
    def is_continuous(self) -> bool:  # type: ignore[override]
        return any(stage.is_continuous for stage in self.stages)

    @property
    def wires(self) -> Labels:
        return self.labels

    def apply(self, state: State) -> State:
        start = replace(State.vacuum(state.limits), accepts_large_errors=state.accepts_large_errors)
        part = Simulation(self.stages).run(start)
        if part.modes or part.register.wires:
            return Attach(part, self.labels).apply(state)
        # Every wire has been measured, so all that is left is the probability of the outcomes.
        estimates = ErrorEstimates()
        trace = checked_readout(part, outcome=self.outcome, estimates=estimates).norm
        log_scale = state.log_scale + part.log_scale + xp.log(trace)
        error = state.error.with_estimates(estimates.found)
        return replace(state, log_scale=log_scale, error=error)


def in_parts(stages: Sequence[Stage], outcome: str | None) -> Sequence[Stage]:
    """The stages, with independent post-selected parts wrapped up as subcircuits."""
    if sum(stage.postselects for stage in stages) < 2:
        return stages
    for position, stage in enumerate(stages):
        # Sampling an outcome joins all that came before it.
        if any(isinstance(instruction, Feedback) for instruction in stage.instructions):
            return [*in_parts(stages[:position], outcome), *stages[position:]]
    # A snapshot must see every part as it is at that moment.
    if any(isinstance(i, Peek) for stage in stages for i in stage.instructions):
        return stages
    partition = _Partition(stages, outcome)
    for position, stage in enumerate(stages):
        partition.add(stage, position)
    return partition.joined_stages(len(stages))


@dataclass(eq=False, slots=True)
class _Part:
    """Stages that share no wire with the other parts."""

    stages: list[tuple[float, Stage]] = field(default_factory=list)  # each with its position
    wires: set[Label] = field(default_factory=set)  # those that it has not emptied again
    # For its post-selections, whether each is continuous. The set is empty if there are none.
    outcome_kinds: set[bool] = field(default_factory=set)

    def ordered_stages(self) -> list[Stage]:
        """Its stages in the order of the circuit."""
        return [stage for _, stage in sorted(self.stages, key=lambda entry: entry[0])]


class _Partition:
    """The parts of a circuit, as its stages are added in order."""

    def __init__(self, stages: Sequence[Stage], outcome: str | None) -> None:
        self._outcome = outcome
        # A preparation multiplies only the terms of its own part, so its doublings are left out.
        self._gate_doublings = [
            0 if any(isinstance(i, Attach) for i in stage.instructions) else count
            for stage, count in zip(stages, doublings(stages), strict=True)
        ]
        self._part_of: dict[Label, _Part] = {}
        self._parts: dict[_Part, None] = {}  # used as an ordered set

    def add(self, stage: Stage, position: int) -> None:
        """Join the parts that a stage touches, and add the stage to the result."""
        wires = (wire for instruction in stage.instructions for wire in instruction.wires)
        touched = list(dict.fromkeys(self._part_of[w] for w in wires if w in self._part_of))
        for part in touched:
            del self._parts[part]
        part = self._join(touched, position)
        self._parts[part] = None
        part.stages.append((position, stage))
        if stage.postselects:
            part.outcome_kinds.add(stage.is_continuous)
        for instruction in stage.instructions:
            part.wires.update(instruction.wires)
            self._part_of.update(dict.fromkeys(instruction.wires, part))
            # An emptied wire is independent again, and may start a new part.
            for wire in instruction.emptied:
                part.wires.discard(wire)
                self._part_of.pop(wire, None)

    def joined_stages(self, end: int) -> list[Stage]:
        """Join all the parts after the last stage, and return the whole circuit."""
        return self._join(list(self._parts), end).ordered_stages()

    def _join(self, parts: list[_Part], position: int) -> _Part:
        """Make one part of these, just before the stage at this position."""
        # The best host still has wires, has post-selected, and is the longest, in that order.
        parts.sort(key=lambda part: (bool(part.wires), bool(part.outcome_kinds), len(part.stages)))
        host = parts.pop() if parts else _Part()
        others_postselect = any(part.outcome_kinds for part in parts)
        if others_postselect and not host.wires:
            # Every part is only a probability by now, so each is found separately.
            parts.append(host)
            host = _Part()
        for part in parts:
            # One stage's outcome is either a probability or a density, so a part with both kinds
            # cannot become one stage.
            if others_postselect and len(part.outcome_kinds) == 1:
                # The half sorts it after all the earlier stages, and before the one that joins it.
                part.stages = [(position - 0.5, self._as_subcircuit(part, position))]
            host.stages += part.stages
            host.wires |= part.wires
            host.outcome_kinds |= part.outcome_kinds
            self._part_of.update(dict.fromkeys(part.wires, host))
        return host

    def _as_subcircuit(self, part: _Part, position: int) -> Stage:
        """One stage that runs a whole part, and is named after its last post-selection."""
        stages = part.ordered_stages()
        later_doublings = sum(self._gate_doublings[position:])
        subcircuit = Subcircuit(stages, tuple(part.wires), self._outcome, later_doublings)
        source = next(stage.source for stage in reversed(stages) if stage.postselects)
        return Stage(source, [subcircuit], postselects=True)
