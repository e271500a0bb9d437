"""Run a circuit with no shots: one simulation and one read-out for all of its measurements."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from pennylane.measurements import MeasurementProcess

from ..lcog import xp
from ..lcog.circuit.forms import settled
from ..lcog.readout.expectations import Readout
from ..lcog.readout.rounding import checked_readout
from ..lcog.runtime.limits import Limits
from ..lcog.runtime.reporting import require_finite
from ..lcog.state.model import State
from ..ops.plumbing.recording import unrecorded
from ..states.hybrid_state import HybridState
from .circuit import Circuit
from .exact_results import Plan, Reading, plan


def measure(circuit: Circuit, interface: str | None) -> tuple[Any, ...]:
    limits, measurements = circuit.settings.limits, circuit.measurements
    with limits.naming("The measurement"), unrecorded():
        plans = [plan(mp, circuit) for mp in measurements]
    needed = [wire for each in plans for wire in each.wires]
    forms = circuit.forms(needed, prefers_gaussian=interface == "jax")

    def job(limits: Limits) -> tuple[list[Any], State]:
        simulation, state = forms.final_state(limits)
        with simulation.naming("The measurement", state):
            return finish(plans, state, circuit.postselections), state

    results, _ = settled(forms, job, _numbers)
    batch = circuit.translator.batch
    return tuple(
        delivered(r, mp, batch, interface) for r, mp in zip(results, measurements, strict=True)
    )


def _numbers(outcome: tuple[list[Any], State]) -> np.ndarray | None:
    """What two runs must agree on: the results, and the logarithm of their probability."""
    results, state = outcome
    state = state.map_arrays(xp.detach)
    parts = [np.log(Readout(state).norm) + state.log_scale]
    for result in results:
        if not isinstance(result, list):
            parts.append(xp.detach(result))
        elif not all(isinstance(each, HybridState) for each in result):
            return None
    return np.concatenate([np.ravel(part) for part in parts])


def readings(plans: Sequence[Plan], state: State, postselections: str | None) -> list[Reading]:
    operators = [operator for each in plans for operator in each.operators]
    opened = tuple(dict.fromkeys(qubit for each in plans for qubit in each.open_qubits))
    readout = checked_readout(state, operators, opened, postselections)
    means = (value / readout.norm for value in readout.values)
    return [Reading(state, readout, list(islice(means, len(each.operators)))) for each in plans]


def finish(plans: Sequence[Plan], state: State, postselections: str | None) -> list[Any]:
    pairs = zip(plans, readings(plans, state, postselections), strict=True)
    return [each.finish(reading) for each, reading in pairs]


def delivered(result: Any, mp: MeasurementProcess, batch: int | None, interface: str | None) -> Any:
    if isinstance(result, list):
        return result[0] if batch is None else tuple(result)
    require_finite(result, mp)
    if batch is None:
        return xp.export(result[0], interface)
    return xp.export(xp.broadcast(result, (batch, *result.shape[1:])) * 1, interface)
