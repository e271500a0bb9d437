"""Split a tape with broadcast parameters into one tape for each value, and join the results.

The engine normally runs all the values, the *batch members*, at once. They are split where that
cannot be done: for sampling, for compression, for a user's function of outcomes, and for gradient
methods that know no batches.
"""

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
    """Return the number of axes that each parameter has when it is not broadcast."""
    if not parts_of(op) or isinstance(op, ModeOperator):
        return tuple(op.ndim_params) if op.data else ()
    return per_datum(op, _ranks, 0)


def _are_broadcast(op: Operator) -> list[bool]:
    """Return, for each parameter, whether it has a batch axis."""
    if all(isinstance(value, float) for value in op.data):
        return [False] * len(op.data)
    return [qml.math.ndim(value) > rank for value, rank in zip(op.data, _ranks(op), strict=True)]


def _holders(tape: QuantumScript) -> list[Operator | None]:
    """Return what holds the parameters of each entry of a tape: an operation, or an observable."""
    return [*tape.operations, *(mp.obs for mp in tape.measurements)]


def trains_arrays(tape: QuantumScript) -> bool:
    """Return whether a parameter that is an array even without broadcasting is differentiated."""
    for op in _holders(tape):
        if op is not None and is_traced(*op.data):
            pairs = zip(op.data, _ranks(op), strict=True)
            if any(rank and is_traced(value) for value, rank in pairs):
                return True
    return False


def computes_with_outcomes(tape: QuantumScript) -> bool:
    """Return whether a broadcast post-selected value is used, other than as it is by `feedforward`.

    A user's function of an outcome is written for one value, and cannot be given a batch.
    """
    broadcast = {
        op.meas_uid
        for op in tape.operations
        if isinstance(op, ModeMeasure) and op.data and any(_are_broadcast(op))
    }
    if not broadcast:
        return False
    for reader in tape:
        if isinstance(reader, FeedForward) and reader.takes_a_quadrature_as_it_is:
            continue
        for measurement in measurements_read_by(reader):
            if measurement.meas_uid in broadcast and measurement.postselect is not None:
                return True
    return False


def representative(tape: QuantumScript) -> QuantumScript:
    """Return a tape with the same wires and kinds of result, which one `Circuit` can hold."""
    if not computes_with_outcomes(tape):
        return tape
    return (split(tape) or [tape])[0]


def size(tape: QuantumScript) -> int | None:
    """Return the size of the batch, or None. Unlike `tape.batch_size`, it counts observables.

    The operations must be primitive.
    """
    distinct = {id(op): op for op in _holders(tape) if op is not None}
    sizes: set[int] = set()
    for op in distinct.values():
        for value, is_broadcast in zip(op.data, _are_broadcast(op), strict=True):
            if is_broadcast:
                sizes.add(qml.math.shape(value)[0])
    if len(sizes) > 1 or 0 in sizes:
        raise ValueError(
            f"Every broadcast parameter in a circuit must have the same, non-zero length, received "
            f"{sorted(sizes)}. Broadcast over one axis."
        )
    return sizes.pop() if sizes else None


@unrecorded()
def split(tape: QuantumScript) -> list[QuantumScript] | None:
    """Return one tape for each batch member, or None if nothing is broadcast."""
    batch = size(tape)
    if batch is None:
        return None
    holders = _holders(tape)
    flags = [[] if op is None else _are_broadcast(op) for op in holders]
    operation_count = len(tape.operations)
    tapes = []
    for member in range(batch):
        entries = [
            _for_member(entry, holder, are_broadcast, member)
            for entry, holder, are_broadcast in zip(tape.circuit, holders, flags, strict=True)
        ]
        tapes.append(type(tape)(entries[:operation_count], entries[operation_count:], tape.shots))
    return tapes


def _for_member(entry: Any, holder: Any, are_broadcast: Sequence[bool], member: int) -> Any:
    """Return an operation or a measurement with the parameters of one batch member."""
    if not any(are_broadcast):
        return entry
    pairs = zip(holder.data, are_broadcast, strict=True)
    data = [value[member] if is_broadcast else value for value, is_broadcast in pairs]
    operator = rebound(holder, data)
    return operator if entry is holder else type(entry)(obs=operator)


def joined(results: Sequence[Any]) -> Any:
    """Stack the batch members' results. What cannot be stacked stays a tuple."""
    first = results[0]
    if isinstance(first, dict | HybridState):
        return tuple(results)
    # A tuple of results is joined entry by entry. Autograd wraps one in a `SequenceBox`.
    if not hasattr(first, "shape") or type(first).__name__ == "SequenceBox":
        return tuple(joined([result[i] for result in results]) for i in range(len(first)))
    # Samples differ in length when post-selection has removed some.
    if len({tuple(result.shape) for result in results}) > 1:
        return tuple(results)
    return qml.math.stack(list(results))
