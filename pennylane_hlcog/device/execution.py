"""Run one tape, with or without shots, and take its snapshots."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from . import analytic, sampled
from .circuit import Circuit, Settings, snapshot_measurement


@dataclass(frozen=True, slots=True)
class Run:
    """Everything but the tape that decides a result."""

    settings: Settings
    interface: str | None = None  # the library to hand results back in, under backpropagation
    postselect_mode: str | None = None

    def __call__(self, tape: QuantumScript, rng: np.random.Generator | None) -> Any:
        with qml.QueuingManager.stop_recording(), np.errstate(all="ignore"):
            circuit = Circuit(tape, self.settings)
            if rng is None or not tape.shots:
                return _unpacked(analytic.measure(circuit, tape.measurements, self.interface))
            results = sampled.measure(
                circuit, tape.measurements, tape.shots, self.postselect_mode, rng
            )
        entries = tuple(map(_unpacked, results))
        return entries if tape.shots.has_partitioned_shots else entries[0]

    def snapshots(self, tape: QuantumScript, rng: np.random.Generator, taken: dict) -> None:
        """Add each snapshot's result to `taken`, as PennyLane's devices do."""
        with qml.QueuingManager.stop_recording():
            circuit = Circuit(tape, self.settings)
            circuit.declare_measured()
        modes = circuit.split(circuit.wires)[1]
        run = replace(self, settings=replace(self.settings, wires=circuit.wires, modes=modes))
        for position, op in enumerate(circuit.operations):
            if (mp := snapshot_measurement(op)) is None:
                continue
            shots = op.hyperparameters["shots"]
            shots = tape.shots if isinstance(shots, str) else shots
            result = run(QuantumScript(circuit.operations[:position], [mp], shots), rng)
            tag = len(taken) if op.tag is None else op.tag
            if tag in taken:
                result = [*(taken[tag] if isinstance(taken[tag], list) else [taken[tag]]), result]
            taken[tag] = result


def _unpacked(results: tuple[Any, ...]) -> Any:
    return results[0] if len(results) == 1 else results
