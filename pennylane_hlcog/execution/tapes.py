"""Tapes that are hashed exactly, and tapes that have been decomposed already."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np
from pennylane.operation import Operator
from pennylane.ops import Evolution, SymbolicOp
from pennylane.tape import QuantumScript

from ..lcog import xp
from ..lcog.runtime.labels import Labels
from ..ops.parameters import is_traced
from ..ops.plumbing.composite import hides_derivatives
from ..ops.plumbing.fingerprint import fingerprint
from ..ops.plumbing.rebinding import fixed_evolutions
from ..ops.recording import unrecorded
from ..translation.expansion import primitives
from ..translation.strays import steps_of
from ..translation.translator import SIMPLE_ON_MODES

_MANY_GATES, _FLOATS = 500, {float, np.float64}


class ExactTape(QuantumScript):
    """PennyLane's cache compares hashes of printed data, and can mistake one tape for another."""

    @classmethod
    def of(cls, tape: QuantumScript) -> "ExactTape":
        return cls(tape.operations, tape.measurements, tape.shots, tape.trainable_params)

    @cached_property
    def hash(self) -> int:
        if is_traced(*self.get_parameters(trainable_only=False)):
            return hash(uuid4())
        contents = self.operations, self.measurements, self.trainable_params, tuple(self.shots)
        return hash(fingerprint(contents))


class PrimitiveTape(ExactTape):
    """A tape whose operations the translator knows, so that no later step decomposes them again."""

    #: The operations that the user wrote, which decide the order of the wires; None if these do.
    written: Sequence[Operator] | None = None

    @property
    def acted_on(self) -> Labels:
        operations = self.operations if self.written is None else self.written
        return tuple(dict.fromkeys(wire for op in operations for wire in op.wires.labels))


def _shared(operations: Sequence[Operator]) -> Sequence[Operator]:
    """Equal gates on modes as one object, so that a long circuit checks and translates it once."""
    if len(operations) < _MANY_GATES:
        return operations
    first, result = dict[object, Operator](), []
    for op in operations:
        kind, data = type(op), op.data
        if (
            kind in SIMPLE_ON_MODES
            and _FLOATS.issuperset(map(type, data))
            and not op.hyperparameters
        ):
            op = first.setdefault((kind, data, op.wires.labels), op)
        result.append(op)
    return result


def expanded(tape: QuantumScript) -> PrimitiveTape:
    if isinstance(tape, PrimitiveTape):
        return tape
    with unrecorded():
        steps = steps_of(tape)
        result = PrimitiveTape(primitives(_shared(steps)), tape.measurements, tape.shots)
    result.written = steps
    return result


@unrecorded()
def detached(tape: QuantumScript) -> QuantumScript:
    """The tape with plain numbers for the parameters that are being differentiated."""
    values = tape.get_parameters(trainable_only=False)
    indices = [i for i, value in enumerate(values) if xp.traced(value)]
    operations = [fixed_evolutions(op) for op in tape.operations] if indices else tape.operations
    tape = tape.copy(operations=operations, trainable_params=tape.trainable_params)
    return tape.bind_new_parameters([xp.detach(xp.adopt(values[i])) for i in indices], indices)


def parameters_of(tape: QuantumScript) -> list[Any]:
    """With those of each `Evolution`'s generator, which PennyLane leaves out of its data."""
    values = list(tape.get_parameters(trainable_only=False))
    for op in tape.operations:
        while isinstance(op, SymbolicOp):
            values += op.base.data if isinstance(op, Evolution) else ()
            op = op.base
    return values


def hiding_derivatives(tape: QuantumScript) -> Operator | None:
    """An operator of a decomposed tape that only backpropagation can differentiate."""
    holders = [*tape.operations, *(mp.obs for mp in tape.measurements if mp.obs is not None)]
    return next(filter(hides_derivatives, holders), None)
