"""A tape as an autograd function of real arrays, for other libraries to call and differentiate.

JAX and torch can follow the engine's own arithmetic, but slowly. It is faster to hand their arrays
to NumPy on the "host", run the circuit there under autograd, and hand back values and derivatives.
`HostedTape` gives both libraries the simplest function to wrap: real arrays in, one vector out.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import autograd.numpy as anp
import pennylane as qml
from pennylane import measurements as stock
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..execution import broadcasting
from ..execution.boundary import Declared
from ..execution.circuit import Settings
from ..execution.normalise import normalised
from ..execution.run import Run
from ..execution.tapes import PrimitiveTape, operator_hiding_derivatives
from ..measurements import FidelityMP, ModeMeasurement
from ..ops.base import ModeOperation
from ..ops.recording import unrecorded
from ..translation.qubit_gates import BUILT_IN

# The measurements that give an array whose shape is known before the circuit runs.
_WITH_KNOWN_SHAPE = (
    Declared,
    FidelityMP,
    ModeMeasurement,
    stock.ExpectationMP,
    stock.MutualInfoMP,
    stock.ProbabilityMP,
    stock.PurityMP,
    stock.VarianceMP,
    stock.VnEntropyMP,
)


def has_declared_shapes(tape: QuantumScript) -> bool:
    """Whether the shapes of all of a tape's results are known in advance."""
    return all(isinstance(mp, _WITH_KNOWN_SHAPE) for mp in tape.measurements)


def is_native(op: Operator) -> bool:
    """Whether the device builds an operator from its parameters, without PennyLane's matrix."""
    return type(op) in BUILT_IN or isinstance(op, ModeOperation)


def _for_autograd(op: Operator, is_foreign: Callable[[Any], bool]) -> Operator:
    """Replace a gate by its matrix, if PennyLane makes that from the other library's arrays.

    It makes some in ways that autograd cannot follow, so the other library does that part.
    """
    if is_native(op) or isinstance(op, qml.ops.Exp):
        return op
    has_foreign_array = any(is_foreign(value) and value.ndim for value in op.data)
    return qml.QubitUnitary(op.matrix(), op.wires) if has_foreign_array and op.has_matrix else op


class HostedTape:
    """A tape as a function from the parameters that another library traces to a vector of results.

    Args:
        tape: The tape, which must have declared shapes.
        settings: The device's settings.
        is_foreign: Whether a value is one that the other library traces.

    Attributes:
        arrays: Those parameters. A complex one has its two parts stacked along a new first axis.
        size: The length of the vector of results.
        is_possible: Whether there are such parameters, and all are among the operators' data.
    """

    def __init__(
        self, tape: QuantumScript, settings: Settings, is_foreign: Callable[[Any], bool]
    ) -> None:
        (real_tape,), self._postprocessing = normalised(
            tape, settings, split=False, decompose=False
        )
        with unrecorded():
            operations = (_for_autograd(op, is_foreign) for op in real_tape.operations)
            self.tape = PrimitiveTape(operations, real_tape.measurements)
            batch = broadcasting.size(self.tape)
        self.tape.written = getattr(tape, "written", None)
        self._run = Run(settings)

        values = self.tape.get_parameters(trainable_only=False)
        self._indices = [i for i, value in enumerate(values) if is_foreign(value)]
        foreign_values = [values[i] for i in self._indices]
        self._is_complex = ["complex" in str(value.dtype) for value in foreign_values]
        self.arrays = [
            qml.math.stack([value.real, value.imag]) if is_complex else value
            for value, is_complex in zip(foreign_values, self._is_complex, strict=True)
        ]
        self.is_possible = bool(foreign_values) and operator_hiding_derivatives(self.tape) is None

        batch_shape = (batch,) if batch else ()
        self._shapes = [batch_shape + mp.shape(None, 0) for mp in real_tape.measurements]
        self.size = sum(map(prod, self._shapes))
        # A mapped axis can become the tape's batch axis, if nothing else has an axis.
        all_are_scalars = not batch and not any(array.ndim for array in self.arrays)
        trained_ops = (self.tape.par_info[i]["op"] for i in self._indices)
        self._can_broadcast = all_are_scalars and all(map(is_native, trained_ops))

    def _results(self, arrays: Sequence[Any]) -> list[Any]:
        """Run the tape with these values of `arrays`, and list its results."""
        data = [
            array[0] + 1j * array[1] if is_complex else array
            for array, is_complex in zip(arrays, self._is_complex, strict=True)
        ]
        with unrecorded():
            bound = self.tape.bind_new_parameters(data, self._indices)
        bound.written = self.tape.written
        results = self._run(bound, None)
        # What `normalised` found to be real stays so, although its parameters are no longer tied.
        return list(map(qml.math.real, results if len(self._shapes) > 1 else [results]))

    def __call__(self, *arrays: Any) -> Any:
        """Return every result in one vector."""
        return anp.concatenate([anp.ravel(result) for result in self._results(arrays)])

    def mapped(self, *arrays: Any) -> Any:
        """Return (count, size) results for arrays with an extra first axis, which `vmap` fills.

        That is one broadcast run if the gates allow it, and a loop otherwise.
        """
        count = len(arrays[0])
        if count == 1 or not self._can_broadcast:
            return anp.stack([self(*(array[k] for array in arrays)) for k in range(count)])
        results = self._results(arrays)
        return anp.concatenate([anp.reshape(result, (count, -1)) for result in results], 1)

    def unflattened(self, vector: Any) -> Any:
        """Turn a vector of results, in the other library, into the original tape's results."""
        bounds = pairwise([0, *accumulate(map(prod, self._shapes))])
        results = [
            vector[start:stop].reshape(shape)
            for (start, stop), shape in zip(bounds, self._shapes, strict=True)
        ]
        return self._postprocessing([tuple(results) if len(results) > 1 else results[0]])
