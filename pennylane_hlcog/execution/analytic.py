"""Run a circuit with no shots: one simulation and one read-out for all of its measurements."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

from pennylane.measurements import MeasurementProcess

from ..lcog import xp
from ..lcog.circuit.simulation import Simulation
from ..lcog.circuit.stages import light_cone
from ..lcog.readout.rounding import checked_readout
from ..lcog.runtime.reporting import require_finite
from ..lcog.state.model import State
from ..ops.plumbing.recording import unrecorded
from .circuit import Circuit
from .exact_results import Plan, Reading, plan


def measure(circuit: Circuit, interface: str | None) -> tuple[Any, ...]:
    limits, measurements = circuit.settings.limits, circuit.measurements
    with limits.naming("The measurement"), unrecorded():
        plans = [plan(mp, circuit) for mp in measurements]
    needed = [wire for each in plans for wire in each.wires]
    simulation = Simulation(light_cone(circuit.stages, needed))
    state = simulation.run(State.vacuum(limits))
    with simulation.naming("The measurement", state):
        results = finish(plans, state, circuit.postselections)
    batch = circuit.translator.batch
    return tuple(
        _delivered(r, mp, batch, interface) for r, mp in zip(results, measurements, strict=True)
    )


def readings(plans: Sequence[Plan], state: State, postselections: str | None) -> list[Reading]:
    operators = [operator for each in plans for operator in each.operators]
    opened = tuple(dict.fromkeys(qubit for each in plans for qubit in each.open_qubits))
    readout = checked_readout(state, operators, opened, postselections)
    means = (value / readout.norm for value in readout.values)
    return [Reading(state, readout, list(islice(means, len(each.operators)))) for each in plans]


def finish(plans: Sequence[Plan], state: State, postselections: str | None) -> list[Any]:
    pairs = zip(plans, readings(plans, state, postselections), strict=True)
    return [each.finish(reading) for each, reading in pairs]


def _delivered(
    result: Any, mp: MeasurementProcess, batch: int | None, interface: str | None
) -> Any:
    if isinstance(result, list):
        return result[0] if batch is None else tuple(result)
    require_finite(result, mp)
    if batch is None:
        return xp.export(result[0], interface)
    return xp.export(xp.broadcast(result, (batch, *result.shape[1:])) * 1, interface)
