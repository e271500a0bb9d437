"""Two kinds of tape, and ways to read or change a tape's parameters.

An `ExactTape` has a hash that is safe for PennyLane's cache. A `PrimitiveTape` has also been
decomposed, which is then done only once on its way through the device. A *traced* parameter is one
that is being differentiated or compiled.
"""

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
from ..translation.strays import without_strays
from ..translation.translator import SIMPLE_ON_MODES

# From this many gates on, equal ones are looked for. Set by hand; it affects only time.
_MANY_GATES = 500
_FLOATS = {float, np.float64}


class ExactTape(QuantumScript):
    """A tape that is hashed by its exact contents.

    PennyLane's cache compares hashes of printed data, and can mistake one tape for another.
    """

    @classmethod
    def of(cls, tape: QuantumScript) -> "ExactTape":
        """Return an ordinary tape as one of this class."""
        return cls(tape.operations, tape.measurements, tape.shots, tape.trainable_params)

    @cached_property
    def hash(self) -> int:
        if is_traced(*self.get_parameters(trainable_only=False)):
            return hash(uuid4())  # A cached result would lack this call's derivatives.
        contents = self.operations, self.measurements, self.trainable_params, tuple(self.shots)
        return hash(fingerprint(contents))


class PrimitiveTape(ExactTape):
    """A tape whose operations the translator knows, so that no later step decomposes them again."""

    #: The operations that the user wrote, which decide the order of the wires; None if these do.
    written: Sequence[Operator] | None = None

    @property
    def acted_on(self) -> Labels:
        """The wires of the operations, in the order in which the user first used them."""
        operations = self.operations if self.written is None else self.written
        return tuple(dict.fromkeys(wire for op in operations for wire in op.wires.labels))


def _shared(operations: Sequence[Operator]) -> Sequence[Operator]:
    """Make equal gates on modes one object, so that a long circuit translates each only once."""
    if len(operations) < _MANY_GATES:
        return operations
    first_of_its_kind: dict[object, Operator] = {}
    result = []
    for op in operations:
        kind = type(op)
        data = op.data
        if (
            kind in SIMPLE_ON_MODES
            and _FLOATS.issuperset(map(type, data))
            and not op.hyperparameters
        ):
            op = first_of_its_kind.setdefault((kind, data, op.wires.labels), op)
        result.append(op)
    return result


def expanded(tape: QuantumScript) -> PrimitiveTape:
    """Return a tape with its stray operators removed, and the others decomposed into primitives."""
    if isinstance(tape, PrimitiveTape):
        return tape
    with unrecorded():
        steps = without_strays(tape)
        result = PrimitiveTape(primitives(_shared(steps)), tape.measurements, tape.shots)
    result.written = steps
    return result


@unrecorded()
def detached(tape: QuantumScript) -> QuantumScript:
    """Return the tape with plain numbers in place of its traced parameters."""
    values = tape.get_parameters(trainable_only=False)
    indices = [i for i, value in enumerate(values) if xp.traced(value)]
    operations = [fixed_evolutions(op) for op in tape.operations] if indices else tape.operations
    tape = tape.copy(operations=operations, trainable_params=tape.trainable_params)
    return tape.bind_new_parameters([xp.detach(xp.adopt(values[i])) for i in indices], indices)


def parameters_of(tape: QuantumScript) -> list[Any]:
    """Return a tape's parameters, and those of `Evolution` generators, which PennyLane omits."""
    values = list(tape.get_parameters(trainable_only=False))
    for op in tape.operations:
        while isinstance(op, SymbolicOp):
            if isinstance(op, Evolution):
                values += op.base.data
            op = op.base
    return values


def operator_hiding_derivatives(tape: QuantumScript) -> Operator | None:
    """Return an operator of a decomposed tape that only backpropagation can differentiate."""
    holders = [*tape.operations, *(mp.obs for mp in tape.measurements if mp.obs is not None)]
    return next(filter(hides_derivatives, holders), None)
