"""Take the snapshots of a circuit, in one pass if they allow it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from ..lcog.circuit.plan import Plan
from ..lcog.circuit.stages import Stage
from ..lcog.instructions.measurement.feedback import Feedback
from ..lcog.instructions.wires import Peek
from ..lcog.planning.attempts import Attempts
from ..lcog.runtime.error_estimates import ErrorEstimates
from ..lcog.runtime.indexing import counting
from ..lcog.state.model import State
from ..ops.recording import unrecorded
from . import analytic, broadcasting, sampled
from .circuit import Circuit, snapshot_measurement
from .exact_results import query
from .run import SHADOWS, Run
from .tapes import PrimitiveTape, expanded


def take(run: Run, tape: QuantumScript, rng: np.random.Generator, taken: dict) -> None:
    """Add each snapshot's result to `taken`, as PennyLane's devices do."""
    tape = expanded(tape)
    with unrecorded():
        circuit = Circuit(broadcasting.representative(tape), run.settings).with_measured_wires()
    modes = circuit.split(circuit.wires)[1]
    run = replace(run, settings=replace(run.settings, wires=circuit.wires, modes=modes))
    wanted = {}
    for position, op in enumerate(tape.operations):
        if (mp := snapshot_measurement(op)) is not None:
            shots = op.hyperparameters["shots"]
            wanted[position] = mp, tape.shots if isinstance(shots, str) else shots
    with np.errstate(all="ignore"):
        results = _in_one_pass(run, circuit, wanted, rng)
    for position, (mp, shots) in wanted.items():
        if position in results:
            result = results[position]
        else:
            result = run(PrimitiveTape(tape.operations[:position], [mp], shots), rng)
        tag = tape.operations[position].tag
        tag = len(taken) if tag is None else tag
        if tag not in taken:
            taken[tag] = result
        elif isinstance(taken[tag], list):
            taken[tag].append(result)
        else:
            taken[tag] = [taken[tag], result]


def _in_one_pass(
    run: Run,
    circuit: Circuit,
    wanted: dict[int, tuple[MeasurementProcess, Any]],
    rng: np.random.Generator,
) -> dict[int, Any]:
    """The results of the snapshots that can read the state in passing."""
    stages, translator = circuit.stages, circuit.translator
    if translator.is_traced or (translator.batch and run.settings.limits.tol):
        return {}
    if broadcasting.computes_with_outcomes(circuit.tape):
        return {}
    feeds = (
        k for k, s in enumerate(stages) if any(isinstance(i, Feedback) for i in s.instructions)
    )
    sampled_from = next(feeds, len(stages))
    selected_from = next((k for k, s in enumerate(stages) if s.postselects), len(stages))
    results: dict[int, Any] = {}
    estimates: list[ErrorEstimates] = []  # those of the run that is under way
    peeks = {}
    for position, (mp, shots) in wanted.items():
        if position > sampled_from or mp.mv is not None or isinstance(mp, SHADOWS):
            continue
        view = circuit.until(position, mp)
        if not shots:
            with run.settings.limits.naming("The snapshot"), unrecorded():
                each = query(view.measurements[0], view)
            peeks[position] = Peek(
                partial(_read, results, estimates, position, view, each, run), each.wires
            )
        elif position <= selected_from and not translator.batch:
            read = partial(_sample, results, position, view, shots, rng)
            peeks[position] = Peek(read, circuit.wires)
    if not peeks:
        return {}
    whole = circuit.before(max(peeks) + 1)
    whole.stages = [
        Stage(stage.source, [peeks[k]]) if k in peeks else stage for k, stage in enumerate(stages)
    ]
    whole.measurements = [wanted[position][0] for position in peeks]
    planner = whole.planner({wire: None for peek in peeks.values() for wire in peek.wires})

    def job(plan: Plan, own: ErrorEstimates) -> dict[int, Any]:
        estimates[:] = [own]
        plan.run(lambda *_: None)
        return dict(results)

    taken, remaining = Attempts(planner, job).best()
    remaining.announce()
    return taken


def _read(
    results: dict,
    estimates: list[ErrorEstimates],
    position: int,
    view: Circuit,
    each: Any,
    run: Run,
    state: State,
) -> None:
    mp, batch = view.measurements[0], view.translator.batch
    (result,) = analytic.finish(
        [each], state, view.postselections, estimates[0], counting(batch or 1)
    )
    results[position] = analytic.delivered(result, mp, batch, run.interface)


def _sample(
    results: dict, position: int, view: Circuit, shots: Any, rng: np.random.Generator, state: State
) -> None:
    entries = [values[0] for values in sampled.measure_state(view, state, list(shots), rng)]
    results[position] = tuple(entries) if shots.has_partitioned_shots else entries[0]
