"""Run one tape, with or without shots."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..lcog.runtime.error_estimates import Cause, ErrorEstimates
from ..lcog.runtime.errors import PostselectionError
from ..lcog.runtime.parallel import on_executor
from ..lcog.runtime.progress import tracked
from ..ops.recording import unrecorded
from . import analytic, broadcasting, long_phases, sampled
from .boundary import WeightMP, part_of
from .circuit import Circuit, Settings
from .tapes import PrimitiveTape, expanded

SHADOWS = qml.measurements.ClassicalShadowMP, qml.measurements.ShadowExpvalMP

Results = list[tuple[Any, ...]]  # for each entry of the shot vector, one value per measurement


@dataclass(frozen=True, slots=True)
class Run:
    """Everything but the tape that decides a result."""

    settings: Settings
    interface: str | None = None  # the library to hand results back in, under backpropagation
    postselect_mode: str | None = None

    def __call__(self, tape: QuantumScript, rng: np.random.Generator | None) -> Any:
        with np.errstate(all="ignore"):
            tape = expanded(tape)
            weighted = tape.measurements and isinstance(tape.measurements[-1], WeightMP)
            circuit = None
            # Sampling, compression and a user's function of outcomes take one state at a time.
            is_one_by_one = bool(tape.shots) or broadcasting.computes_with_outcomes(tape)
            if not is_one_by_one and self.settings.limits.tol and broadcasting.size(tape):
                circuit = Circuit(tape, self.settings)
                is_one_by_one = analytic.planned(circuit, self.interface)[1].may_compress
            if is_one_by_one and (members := broadcasting.split(tape)):
                rngs = [None] * len(members) if rng is None else rng.spawn(len(members))
                tasks = (partial(self, *pair) for pair in zip(members, rngs, strict=True))
                return broadcasting.joined(
                    list(tracked(on_executor(tasks), len(members), "values"))
                )
            results = (
                self._weighted(tape, rng) if weighted else self._results(tape, rng, (), circuit)
            )
        entries = tuple(
            _unpacked(tuple(map(part_of, values, tape.measurements))) for values in results
        )
        return entries if tape.shots.has_partitioned_shots else entries[0]

    def _results(
        self,
        tape: QuantumScript,
        rng: np.random.Generator | None,
        ignored: Collection[Cause | None] = (),
        circuit: Circuit | None = None,
    ) -> Results:
        others = [mp for mp in tape.measurements if not isinstance(mp, SHADOWS)]
        if rng is None or not tape.shots or len(others) == len(tape.measurements):
            circuit = circuit or Circuit(tape, self.settings)
            same_draws = deepcopy(rng) if (is_long := long_phases.is_at_risk(circuit)) else None
            results, estimates = self._measured(circuit, rng)
            if is_long:
                long_phases.check(
                    circuit, results, partial(self._measured, rng=same_draws), estimates
                )
            estimates.found = [each for each in estimates.found if each.cause not in ignored]
            estimates.announce()
            return results
        entries = map(iter, self._results(tape.copy(measurements=others), rng))
        return [
            tuple(
                self._shadow(tape, mp, shots, rng) if isinstance(mp, SHADOWS) else next(rest)
                for mp in tape.measurements
            )
            for shots, rest in zip(tape.shots, entries, strict=True)
        ]

    def _measured(
        self, circuit: Circuit, rng: np.random.Generator | None
    ) -> tuple[Results, ErrorEstimates]:
        if rng is not None and circuit.tape.shots:
            return sampled.measure(circuit, self.postselect_mode, rng)
        results, estimates = analytic.measure(
            circuit, *analytic.planned(circuit, self.interface), self.interface
        )
        return [results], estimates

    def _shadow(self, tape: QuantumScript, mp: Any, shots: int, rng: np.random.Generator) -> Any:
        """PennyLane draws a classical shadow from the qubits' density matrix."""
        with unrecorded():
            reduced = PrimitiveTape(tape.operations, [qml.density_matrix(mp.wires)])
        tensor = self(reduced, None).reshape((2,) * 2 * len(mp.wires))
        with unrecorded():
            return mp.process_density_matrix_with_shots(tensor, mp.wires, shots, rng=rng)

    def _weighted(self, tape: QuantumScript, rng: np.random.Generator | None) -> Results:
        if tape.shots.has_partitioned_shots:
            return [self._weighted(tape.copy(shots=shots), rng)[0] for shots in tape.shots]
        try:
            # Results given an unlikely outcome lose digits, but are multiplied by its probability.
            ((*values, weight),) = self._results(tape, rng, (Cause.CANCELLATION, None))
        except PostselectionError:
            return [tuple(np.zeros(mp.shape(None, 0)) for mp in tape.measurements)]
        return [(*(value * weight for value in values), weight)]


def _unpacked(results: tuple[Any, ...]) -> Any:
    return results[0] if len(results) == 1 else results
