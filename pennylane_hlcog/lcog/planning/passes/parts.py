"""Run post-selected parts of a circuit apart, until a gate joins them.

A tree of heralded steps then never holds more than two of its branches, and unlikely outcomes are
multiplied, not found as the difference of large terms.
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
class Apart(Instruction):
    """Run some stages from vacuum, and attach what they leave on `labels`."""

    stages: Sequence[Stage]
    labels: Labels
    outcome: str | None
    ahead: int  # how often the stages after it can double the Gaussians

    reshapes, numbers = True, ("stages",)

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
        trace = checked_readout(
            part, outcome=self.outcome, estimates=(estimates := ErrorEstimates())
        ).norm
        log_scale = state.log_scale + part.log_scale + xp.log(trace)
        return replace(
            state, log_scale=log_scale, error=state.error.with_estimates(estimates.found)
        )


@dataclass(eq=False, slots=True)
class _Part:
    stages: list[tuple[float, Stage]] = field(default_factory=list)  # with their places in time
    wires: set[Label] = field(default_factory=set)
    kinds: set[bool] = field(default_factory=set)  # whether its post-selections are continuous


def in_parts(stages: Sequence[Stage], outcome: str | None) -> Sequence[Stage]:
    if sum(stage.postselects for stage in stages) < 2:
        return stages
    for position, stage in enumerate(stages):  # Sampling an outcome joins all that came before.
        if any(isinstance(i, Feedback) for i in stage.instructions):
            return [*in_parts(stages[:position], outcome), *stages[position:]]
    if any(isinstance(i, Peek) for stage in stages for i in stage.instructions):
        return stages
    by_gates = [
        0 if any(isinstance(i, Attach) for i in stage.instructions) else count
        for stage, count in zip(stages, doublings(stages), strict=True)
    ]

    def joined(parts: list[_Part], position: int) -> _Part:
        parts.sort(key=lambda part: (bool(part.wires), bool(part.kinds), len(part.stages)))
        host, several = parts.pop() if parts else _Part(), any(part.kinds for part in parts)
        if several and not host.wires:
            host, parts = _Part(), [*parts, host]
        for part in parts:
            if several and len(part.kinds) == 1:
                own = _in_order(part)
                apart = Apart(own, tuple(part.wires), outcome, sum(by_gates[position:]))
                source = next(stage.source for stage in reversed(own) if stage.postselects)
                part.stages = [(position - 0.5, Stage(source, [apart], True))]
            host.stages += part.stages
            host.wires |= part.wires
            host.kinds |= part.kinds
            owner.update(dict.fromkeys(part.wires, host))
        return host

    owner: dict[Label, _Part] = {}
    alive: dict[_Part, None] = {}
    for position, stage in enumerate(stages):
        wires = (wire for i in stage.instructions for wire in i.wires)
        met = list(dict.fromkeys(owner[wire] for wire in wires if wire in owner))
        for each in met:
            del alive[each]
        part = joined(met, position)
        alive[part] = None
        part.stages.append((position, stage))
        if stage.postselects:
            part.kinds.add(stage.is_continuous)
        for instruction in stage.instructions:
            part.wires.update(instruction.wires)
            owner.update(dict.fromkeys(instruction.wires, part))
            for wire in instruction.emptied:
                part.wires.discard(wire)
                owner.pop(wire, None)
    return _in_order(joined(list(alive), len(stages)))


def _in_order(part: _Part) -> list[Stage]:
    return [stage for _, stage in sorted(part.stages, key=lambda entry: entry[0])]
