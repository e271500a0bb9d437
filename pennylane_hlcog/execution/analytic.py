"""Run a circuit with no shots: one simulation and one read-out for all of its measurements."""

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
from .exact_results import Query, Reading, query


def planned(circuit: Circuit, interface: str | None) -> tuple[list[Query], Planner]:
    with circuit.settings.limits.naming("The measurement"), unrecorded():
        queries = [query(mp, circuit) for mp in circuit.measurements]
    needed = [wire for each in queries for wire in each.wires]
    # Where the host cannot run the engine JAX traces it, which hides the sizes of Fock form.
    prefers_gaussian = interface == "jax" and circuit.translator.is_traced
    is_divisible = not any(operator.traced for each in queries for operator in each.operators)
    return queries, circuit.planner(
        needed, prefers_gaussian=prefers_gaussian, is_divisible=is_divisible
    )


def measure(
    circuit: Circuit, queries: Sequence[Query], planner: Planner, interface: str | None
) -> tuple[tuple[Any, ...], ErrorEstimates]:
    def job(plan: Plan, estimates: ErrorEstimates) -> list[Any]:
        def read(state: State, members: Index) -> list[Any]:
            own = queries
            if len(members) < plan.batch:
                own = [
                    each._replace(operators=Members(members)(each.operators)) for each in queries
                ]
            return finish(own, state, circuit.postselections, estimates, members)

        pieces = plan.run(read)
        if len(pieces) == 1:
            return pieces[0][1]
        return [
            _joined([(members, own[k]) for members, own in pieces]) for k in range(len(queries))
        ]

    results, estimates = Attempts(planner, job, _numbers).best()
    pairs, batch = zip(results, circuit.measurements, strict=True), circuit.translator.batch
    return tuple(delivered(result, mp, batch, interface) for result, mp in pairs), estimates


def _joined(pieces: Sequence[tuple[Index, Any]]) -> Any:
    back = np.concatenate([members for members, _ in pieces]).argsort()
    if isinstance(pieces[0][1], list):
        values = [value for _, own in pieces for value in own]
        return [values[k] for k in back]
    whole = [xp.broadcast(x, (len(members), *x.shape[1:])) for members, x in pieces]
    return xp.take(xp.concatenate(whole, 0), back, 0)


def _numbers(results: list[Any]) -> np.ndarray:
    arrays = (np.ravel(xp.detach(each)) for each in results if not isinstance(each, list))
    return np.concatenate([np.zeros(0), *arrays])


def readings(
    queries: Sequence[Query],
    state: State,
    postselections: str | None,
    estimates: ErrorEstimates = WARN_AT_ONCE,
    members: Index | None = None,
) -> list[Reading]:
    operators = [operator for each in queries for operator in each.operators]
    opened = tuple(dict.fromkeys(qubit for each in queries for qubit in each.open_qubits))
    readout = checked_readout(state, operators, opened, postselections, estimates)
    means = (value / readout.norm for value in readout.values)
    members = counting(1) if members is None else members
    return [
        Reading(state, readout, list(islice(means, len(each.operators))), estimates, members)
        for each in queries
    ]


def finish(queries: Sequence[Query], *reading: Any) -> list[Any]:
    """The queries' results, for the other arguments of `readings`."""
    pairs = zip(queries, readings(queries, *reading), strict=True)
    return [each.finish(own) for each, own in pairs]


def delivered(result: Any, mp: MeasurementProcess, batch: int | None, interface: str | None) -> Any:
    if isinstance(result, list):
        return result[0] if batch is None else tuple(result)
    require_finite(result, mp)
    if batch is None:
        return xp.export(result[0], interface)
    return xp.export(xp.broadcast(result, (batch, *result.shape[1:])) * 1, interface)
