"""Run a circuit with no shots: one simulation and one read-out for all of its measurements.

`planned` turns each measurement into a `Query`, and makes the planner for the wires that they need.
`measure` lets `Attempts` try that planner's plans until one gives results that can be trusted. A
plan may run a large batch in several pieces, whose results are joined again here.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from pennylane.measurements import MeasurementProcess

from ..lcog import xp
from ..lcog.circuit.parameter_maps import Members
from ..lcog.circuit.plan import Plan
from ..lcog.planning.attempts import Attempts
from ..lcog.planning.planner import Planner
from ..lcog.readout.nonlinear_checks import require_finite
from ..lcog.readout.rounding import checked_readout
from ..lcog.runtime.error_estimates import WARN_AT_ONCE, ErrorEstimates
from ..lcog.runtime.indexing import Index, counting
from ..lcog.state.model import State
from ..ops.recording import unrecorded
from .circuit import Circuit
from .exact_results import query
from .queries import Query, Reading


def planned(circuit: Circuit, interface: str | None) -> tuple[list[Query], Planner]:
    """Return the query of each measurement, and the planner that serves them all."""
    with circuit.settings.limits.naming("The measurement"), unrecorded():
        queries = [query(mp, circuit) for mp in circuit.measurements]
    needed_wires = [wire for request in queries for wire in request.wires]
    # Where the host cannot run the engine JAX traces it, which hides the sizes of Fock form.
    prefers_gaussian = interface == "jax" and circuit.translator.is_traced
    # The batch is not run in pieces if an observable is being differentiated or compiled.
    is_divisible = not any(operator.traced for request in queries for operator in request.operators)
    planner = circuit.planner(
        needed_wires, prefers_gaussian=prefers_gaussian, is_divisible=is_divisible
    )
    return queries, planner


def measure(
    circuit: Circuit, queries: Sequence[Query], planner: Planner, interface: str | None
) -> tuple[tuple[Any, ...], ErrorEstimates]:
    """Simulate the circuit. Return one result for each measurement, and their error estimates."""

    def attempt(plan: Plan, estimates: ErrorEstimates) -> list[Any]:
        def read(state: State, members: Index) -> list[Any]:
            is_whole_batch = len(members) >= plan.batch
            requests = queries if is_whole_batch else _for_members(queries, members)
            return finish(requests, state, circuit.postselections, estimates, members)

        pieces = plan.run(read)  # each is some batch members, and their results
        if len(pieces) == 1:
            return pieces[0][1]
        return [
            _joined([(members, results[k]) for members, results in pieces])
            for k in range(len(queries))
        ]

    results, estimates = Attempts(planner, attempt, _flattened).best()
    batch = circuit.translator.batch
    pairs = zip(results, circuit.measurements, strict=True)
    return tuple(delivered(result, mp, batch, interface) for result, mp in pairs), estimates


def _for_members(queries: Sequence[Query], members: Index) -> list[Query]:
    """Return the queries with their broadcast operators cut down to some batch members."""
    return [request._replace(operators=Members(members)(request.operators)) for request in queries]


def _joined(pieces: Sequence[tuple[Index, Any]]) -> Any:
    """Join one measurement's results for the pieces of a batch, in the batch's own order."""
    order = np.concatenate([members for members, _ in pieces]).argsort()
    if isinstance(pieces[0][1], list):
        objects = [result for _, results in pieces for result in results]
        return [objects[k] for k in order]
    arrays = [xp.broadcast(array, (len(members), *array.shape[1:])) for members, array in pieces]
    return xp.take(xp.concatenate(arrays, 0), order, 0)


def _flattened(results: list[Any]) -> np.ndarray:
    """Return all the numerical results as one vector, by which two attempts are compared."""
    arrays = (np.ravel(xp.detach(result)) for result in results if not isinstance(result, list))
    return np.concatenate([np.zeros(0), *arrays])


def readings(
    queries: Sequence[Query],
    state: State,
    postselections: str | None,
    estimates: ErrorEstimates = WARN_AT_ONCE,
    members: Index | None = None,
) -> list[Reading]:
    """Read the state out once, and give each query its share.

    Args:
        postselections: Names the post-selections, for the error if the state has no norm.
        estimates: Collects the estimates of error.
        members: The batch members that the state holds; by default a single one.
    """
    operators = [operator for request in queries for operator in request.operators]
    open_qubits = tuple(
        dict.fromkeys(qubit for request in queries for qubit in request.open_qubits)
    )
    readout = checked_readout(state, operators, open_qubits, postselections, estimates)
    means = (value / readout.norm for value in readout.values)
    members = counting(1) if members is None else members
    return [
        Reading(state, readout, list(islice(means, len(request.operators))), estimates, members)
        for request in queries
    ]


def finish(queries: Sequence[Query], *arguments: Any) -> list[Any]:
    """Return the queries' results. The other arguments are those of `readings`."""
    pairs = zip(queries, readings(queries, *arguments), strict=True)
    return [request.finish(reading) for request, reading in pairs]


def delivered(result: Any, mp: MeasurementProcess, batch: int | None, interface: str | None) -> Any:
    """Return a result in the user's array library, with a batch axis only if there is a batch."""
    if isinstance(result, list):
        return result[0] if batch is None else tuple(result)
    require_finite(result, mp)
    if batch is None:
        return xp.export(result[0], interface)
    # A broadcast array is a read-only view, and the product makes it an array of its own.
    return xp.export(xp.broadcast(result, (batch, *result.shape[1:])) * 1, interface)
