"""Take the snapshots of a circuit, in one pass if they allow it.

The result of a `qml.Snapshot` is that of the circuit up to it, with the snapshot's measurement.
Running each such circuit takes a time that grows as the square of the length. So where it can be, a
snapshot is replaced by a `Peek`, an instruction that reads the state and leaves it alone, and the
circuit is run once. The other snapshots get runs of their own.
"""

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
from .queries import Query
from .run import SHADOWS, Run
from .tapes import PrimitiveTape, expanded

#: The measurement and the shots of each snapshot, by its position in the circuit.
Snapshots = dict[int, tuple[MeasurementProcess, Any]]


def take(run: Run, tape: QuantumScript, rng: np.random.Generator, taken: dict) -> None:
    """Add each snapshot's result to `taken`, as PennyLane's devices do."""
    tape = expanded(tape)
    with unrecorded():
        circuit = Circuit(broadcasting.representative(tape), run.settings).with_measured_wires()
    # An early snapshot must have the wires of the whole circuit, and know which are modes.
    _, modes = circuit.split(circuit.wires)
    run = replace(run, settings=replace(run.settings, wires=circuit.wires, modes=modes))
    snapshots = _snapshots_of(tape)
    with np.errstate(all="ignore"):
        results = _in_one_pass(run, circuit, snapshots, rng)
    for position, (mp, shots) in snapshots.items():
        if position in results:
            result = results[position]
        else:
            result = run(PrimitiveTape(tape.operations[:position], [mp], shots), rng)
        _store(taken, tape.operations[position].tag, result)


def _snapshots_of(tape: QuantumScript) -> Snapshots:
    """Find a tape's snapshots. One whose shots are the string "workflow" takes the tape's."""
    snapshots = {}
    for position, op in enumerate(tape.operations):
        mp = snapshot_measurement(op)
        if mp is not None:
            shots = op.hyperparameters["shots"]
            snapshots[position] = mp, tape.shots if isinstance(shots, str) else shots
    return snapshots


def _store(taken: dict, tag: Any, result: Any) -> None:
    """Add a result under its tag, or its number if it has none. A repeated tag gets a list."""
    if tag is None:
        tag = len(taken)
    if tag not in taken:
        taken[tag] = result
    elif isinstance(taken[tag], list):
        taken[tag].append(result)
    else:
        taken[tag] = [taken[tag], result]


class _Reader:
    """Makes the peeks of one pass, and keeps the results that they read, by position."""

    def __init__(self, run: Run, rng: np.random.Generator) -> None:
        self.run = run
        self.rng = rng
        self.results: dict[int, Any] = {}
        self.estimates: ErrorEstimates  # those of the attempt that is under way

    def peeks(self, circuit: Circuit, snapshots: Snapshots) -> dict[int, Peek]:
        """Return a peek for each snapshot that can read the state in passing."""
        stages = circuit.stages
        # After a sampled outcome there is no single state. After a post-selection, shots are lost.
        sampling = (k for k, stage in enumerate(stages) if _samples_an_outcome(stage))
        first_sampling = next(sampling, len(stages))
        first_postselection = min(circuit.postselecting, default=len(stages))
        peeks = {}
        for position, (mp, shots) in snapshots.items():
            if position > first_sampling or mp.mv is not None or isinstance(mp, SHADOWS):
                continue
            view = circuit.until(position, mp)
            if not shots:
                with self.run.settings.limits.naming("The snapshot"), unrecorded():
                    request = query(view.measurements[0], view)
                peeks[position] = Peek(partial(self._read, position, view, request), request.wires)
            elif position <= first_postselection and not circuit.translator.batch:
                peeks[position] = Peek(partial(self._sample, position, view, shots), circuit.wires)
        return peeks

    def attempt(self, plan: Plan, estimates: ErrorEstimates) -> dict[int, Any]:
        """Run a plan that holds the peeks, and return what they read."""
        self.estimates = estimates
        plan.run(lambda *_: None)
        return dict(self.results)

    def _read(self, position: int, view: Circuit, request: Query, state: State) -> None:
        """Take a snapshot without shots."""
        batch = view.translator.batch
        members = counting(batch or 1)
        (result,) = analytic.finish([request], state, view.postselections, self.estimates, members)
        mp = view.measurements[0]
        self.results[position] = analytic.delivered(result, mp, batch, self.run.interface)

    def _sample(self, position: int, view: Circuit, shots: Any, state: State) -> None:
        """Take a snapshot with shots."""
        entries = [
            values[0] for values in sampled.measure_state(view, state, list(shots), self.rng)
        ]
        self.results[position] = tuple(entries) if shots.has_partitioned_shots else entries[0]


def _samples_an_outcome(stage: Stage) -> bool:
    """Return whether a stage draws a mid-circuit outcome."""
    return any(isinstance(instruction, Feedback) for instruction in stage.instructions)


def _in_one_pass(
    run: Run, circuit: Circuit, snapshots: Snapshots, rng: np.random.Generator
) -> dict[int, Any]:
    """Return the results of the snapshots that can read the state in passing, by position."""
    translator = circuit.translator
    may_split_batch = translator.batch and run.settings.limits.tol
    if translator.is_traced or may_split_batch or broadcasting.computes_with_outcomes(circuit.tape):
        return {}
    reader = _Reader(run, rng)
    peeks = reader.peeks(circuit, snapshots)
    if not peeks:
        return {}
    with_peeks = circuit.before(max(peeks) + 1)
    with_peeks.stages = [
        Stage(stage.source, [peeks[position]]) if position in peeks else stage
        for position, stage in enumerate(circuit.stages)
    ]
    with_peeks.measurements = [snapshots[position][0] for position in peeks]
    wires = dict.fromkeys(wire for peek in peeks.values() for wire in peek.wires)
    results, estimates = Attempts(with_peeks.planner(wires), reader.attempt).best()
    estimates.announce()
    return results
