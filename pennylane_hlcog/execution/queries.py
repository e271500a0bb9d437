"""How a measurement without shots asks for what it needs, and what it is given.

The read-out of the final state is costly, so all the measurements of a tape share one. Each first
states its needs as a `Query`. After the simulation it gets a `Reading`, and makes its result from
that. The state is not normalised, since post-selections shrink it, so results divide by its norm.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..lcog import xp
from ..lcog.gaussian.operators import TermSum
from ..lcog.readout.expectations import Readout
from ..lcog.runtime.error_estimates import ErrorEstimates
from ..lcog.runtime.indexing import Index
from ..lcog.runtime.labels import Labels
from ..lcog.state.model import State
from ..lcog.xp import Array


@dataclass(slots=True)
class Reading:
    """The final state, its read-out, and the expectation values that one query asked for."""

    state: State
    readout: Readout
    means: Sequence[Array]  # normalised, one of shape (batch,) for each of the query's operators
    estimates: ErrorEstimates
    members: Index  # which members of the circuit's batch the state holds

    def per_norm(self, values: Array) -> Array:
        """Divide values of shape (batch, ...) by the trace of the state."""
        return values / self.readout.norm.reshape(-1, *(1,) * (len(values.shape) - 1))

    def probabilities(self, qubits: Labels) -> Array:
        """Return the probabilities of the qubits' basis states, of shape (batch, 2ⁿ)."""
        return within_unit_interval(self.per_norm(self.readout.probabilities(qubits)))

    def density_matrix(self, qubits: Labels) -> Array:
        """Return the state (batch, 2ⁿ, 2ⁿ) of qubits that are among the query's `open_qubits`."""
        return self.per_norm(self.readout.density_matrix(qubits))


class Query(NamedTuple):
    """What one measurement needs from the final state, and how its result follows.

    Attributes:
        wires: The wires that it depends on. Stages that cannot affect any query's are skipped.
        finish: Gives the result: an array with a batch axis, or a list with one object for each
            batch member.
        operators: Those whose expectation values it needs.
        open_qubits: The qubits whose coherences it needs, and not only their probabilities.
    """

    wires: Labels
    finish: Callable[[Reading], Any]
    operators: Sequence[TermSum] = ()
    open_qubits: Labels = ()


def within_unit_interval(probabilities: Array) -> Array:
    """Remove the rounding that takes a probability out of [0, 1], and keep its derivative."""
    values = xp.detach(probabilities)
    return probabilities + (xp.minimum(xp.maximum(values, 0.0), 1.0) - values)
