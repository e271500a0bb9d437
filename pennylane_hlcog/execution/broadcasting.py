"""Split a tape with broadcast parameters into one tape per value, and join the results."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..ops.base import ModeOperator
from ..ops.outcomes.detection import ModeMeasure
from ..ops.outcomes.feedforward import FeedForward
from ..ops.parameters import is_traced
from ..ops.plumbing.composite import parts_of, per_datum
from ..ops.plumbing.rebinding import rebound
from ..ops.recording import unrecorded
from ..states.hybrid_state import HybridState
from ..translation.schedule import measurements_read_by


def _ranks(op: Operator) -> tuple[int, ...]:
    """The number of axes that each parameter has when it is not broadcast."""
    if not parts_of(op) or isinstance(op, ModeOperator):
        return tuple(op.ndim_params) if op.data else ()
    return per_datum(op, _ranks, 0)


def _batched(op: Operator) -> list[bool]:
    if all(isinstance(value, float) for value in op.data):
        return [False] * len(op.data)
    return [qml.math.ndim(x) > rank for x, rank in zip(op.data, _ranks(op), strict=True)]


def _holders(tape: QuantumScript) -> list[Operator | None]:
    return [*tape.operations, *(mp.obs for mp in tape.measurements)]


def trains_arrays(tape: QuantumScript) -> bool:
    """Whether a parameter that is an array even without broadcasting is being differentiated."""
    holders = (op for op in _holders(tape) if op is not None and is_traced(*op.data))
    return any(
        rank and is_traced(x) for op in holders for x, rank in zip(op.data, _ranks(op), strict=True)
    )


def computes_with_outcomes(tape: QuantumScript) -> bool:
    """Whether a broadcast post-selected value is used, other than as it is by `feedforward`."""
    batched = {
        op.meas_uid: op
        for op in tape.operations
        if isinstance(op, ModeMeasure) and op.data and any(_batched(op))
    }
    return bool(batched) and any(
        m.meas_uid in batched and m.postselect is not None
        for thing in tape
        if not (isinstance(thing, FeedForward) and thing.takes_a_quadrature_as_it_is)
        for m in measurements_read_by(thing)
    )


def representative(tape: QuantumScript) -> QuantumScript:
    """A tape with the same wires and kinds of result, which one `Circuit` can hold."""
    if not computes_with_outcomes(tape):
        return tape
    return (split(tape) or [tape])[0]


def size(tape: QuantumScript) -> int | None:
    """Unlike `tape.batch_size`, it counts observables. The operations must be primitive."""
    sizes = {
        qml.math.shape(x)[0]
        for op in {id(op): op for op in _holders(tape)}.values()
        if op is not None
        for x, flag in zip(op.data, _batched(op), strict=True)
        if flag
    }
    if len(sizes) > 1 or 0 in sizes:
        raise ValueError(
            f"Every broadcast parameter in a circuit must have the same, non-zero length, received "
            f"{sorted(sizes)}. Broadcast over one axis."
        )
    return sizes.pop() if sizes else None


@unrecorded()
def split(tape: QuantumScript) -> list[QuantumScript] | None:
    """None if nothing is broadcast."""
    if (batch := size(tape)) is None:
        return None
    holders = _holders(tape)
    flags = [[] if op is None else _batched(op) for op in holders]

    def member(thing: Any, op: Operator, own: Sequence[bool], i: int) -> Any:
        if not any(own):
            return thing
        data = [x[i] if flag else x for x, flag in zip(op.data, own, strict=True)]
        bound = rebound(op, data)
        return bound if thing is op else type(thing)(obs=bound)

    count, tapes = len(tape.operations), []
    for i in range(batch):
        things = [member(*each, i) for each in zip(tape.circuit, holders, flags, strict=True)]
        tapes.append(type(tape)(things[:count], things[count:], tape.shots))
    return tapes


def joined(results: Sequence[Any]) -> Any:
    """Stack the members' results. What cannot be stacked stays a tuple."""
    first = results[0]
    if isinstance(first, dict | HybridState):
        return tuple(results)
    if not hasattr(first, "shape") or type(first).__name__ == "SequenceBox":
        return tuple(joined([result[i] for result in results]) for i in range(len(first)))
    if len({tuple(result.shape) for result in results}) > 1:
        return tuple(results)
    return qml.math.stack(list(results))
