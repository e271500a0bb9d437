"""A tape as an autograd function of real arrays, for other libraries to call and differentiate."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import autograd.numpy as anp
import pennylane as qml
from pennylane import measurements as stock
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import measurements as own
from ..execution import broadcasting
from ..execution.boundary import Declared
from ..execution.circuit import Settings
from ..execution.normalise import normalised
from ..execution.run import Run
from ..execution.tapes import PrimitiveTape, hiding_derivatives
from ..ops.base import ModeOperation
from ..ops.recording import unrecorded
from ..translation.qubit_gates import BUILT_IN

_SHAPED = (
    Declared,
    own.FidelityMP,
    own.ModeMeasurement,
    stock.ExpectationMP,
    stock.MutualInfoMP,
    stock.ProbabilityMP,
    stock.PurityMP,
    stock.VarianceMP,
    stock.VnEntropyMP,
)


def has_declared_shapes(tape: QuantumScript) -> bool:
    return all(isinstance(mp, _SHAPED) for mp in tape.measurements)


class Hosted:
    """`arrays` are the other library's; a complex one is split along a new first axis."""

    def __init__(
        self, tape: QuantumScript, settings: Settings, is_foreign: Callable[[Any], bool]
    ) -> None:
        def for_autograd(op: Operator) -> Operator:
            """PennyLane makes some matrices from arrays in ways that autograd cannot follow."""
            if type(op) in BUILT_IN or isinstance(op, ModeOperation | qml.ops.Exp):
                return op
            from_arrays = any(is_foreign(x) and x.ndim for x in op.data) and op.has_matrix
            return qml.QubitUnitary(op.matrix(), op.wires) if from_arrays else op

        (real,), self._restored = normalised(tape, settings, split=False, decompose=False)
        with unrecorded():
            self.tape = PrimitiveTape(map(for_autograd, real.operations), real.measurements)
            batch = broadcasting.size(self.tape)
        self.tape.written = getattr(tape, "written", None)
        self._run, values = Run(settings), self.tape.get_parameters(trainable_only=False)
        self._indices = [i for i, value in enumerate(values) if is_foreign(value)]
        traced = [values[i] for i in self._indices]
        self._is_complex = ["complex" in str(x.dtype) for x in traced]
        self.arrays = [
            qml.math.stack([x.real, x.imag]) if two else x
            for x, two in zip(traced, self._is_complex, strict=True)
        ]
        self._shapes = [(batch,) * bool(batch) + mp.shape(None, 0) for mp in real.measurements]
        self.size = sum(map(prod, self._shapes))
        self.is_possible = bool(traced) and hiding_derivatives(self.tape) is None
        holders = (self.tape.par_info[i]["op"] for i in self._indices)
        self._broadcasts = not (batch or any(x.ndim for x in self.arrays)) and all(
            type(op) in BUILT_IN or isinstance(op, ModeOperation) for op in holders
        )

    def _results(self, arrays: Sequence[Any]) -> list[Any]:
        pairs = zip(arrays, self._is_complex, strict=True)
        data = [x[0] + 1j * x[1] if two else x for x, two in pairs]
        with unrecorded():
            bound = self.tape.bind_new_parameters(data, self._indices)
        bound.written = self.tape.written
        results = self._run(bound, None)
        # What `normalised` found to be real stays so, although its parameters are no longer tied.
        return list(map(qml.math.real, results if self._shapes[1:] else [results]))

    def __call__(self, *arrays: Any) -> Any:
        """Every result in one vector."""
        return anp.concatenate([anp.ravel(result) for result in self._results(arrays)])

    def mapped(self, *arrays: Any) -> Any:
        """The same for each entry of a first axis, as one broadcast run if the gates allow it."""
        count = len(arrays[0])
        if count == 1 or not self._broadcasts:
            return anp.stack([self(*(x[k] for x in arrays)) for k in range(count)])
        results = self._results(arrays)
        return anp.concatenate([anp.reshape(result, (count, -1)) for result in results], 1)

    def delivered(self, flat: Any) -> Any:
        edges = pairwise([0, *accumulate(map(prod, self._shapes))])
        parts = [
            flat[a:b].reshape(shape) for (a, b), shape in zip(edges, self._shapes, strict=True)
        ]
        return self._restored([tuple(parts) if parts[1:] else parts[0]])
