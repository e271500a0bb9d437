"""Run one tape, with or without shots, and return its results in PennyLane's form.

`Run` splits a batch that cannot run at once, and hands the circuit to `analytic` or `sampled`. It
then checks for phases that are too long for double precision, and announces the error estimates as
warnings or refusals. Classical shadows, and the weighted tapes of shift rules, are built here from
ordinary runs.
"""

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
    """Everything but the tape that decides a result. Call it with a tape and a random generator."""

    settings: Settings
    interface: str | None = None  # the library to hand results back in, under backpropagation
    postselect_mode: str | None = None

    def __call__(self, tape: QuantumScript, rng: np.random.Generator | None) -> Any:
        # The engine checks its own results, so NumPy's warnings of underflow would only be noise.
        with np.errstate(all="ignore"):
            tape = expanded(tape)
            circuit = None
            # Sampling, compression and a user's function of outcomes take one state at a time.
            is_one_by_one = bool(tape.shots) or broadcasting.computes_with_outcomes(tape)
            if not is_one_by_one and self.settings.limits.tol and broadcasting.size(tape):
                circuit = Circuit(tape, self.settings)
                _, planner = analytic.planned(circuit, self.interface)
                is_one_by_one = planner.may_compress
            members = broadcasting.split(tape) if is_one_by_one else None
            if members:
                return self._one_by_one(members, rng)
            if tape.measurements and isinstance(tape.measurements[-1], WeightMP):
                results = self._weighted(tape, rng)
            else:
                results = self._results(tape, rng, (), circuit)
        entries = tuple(
            _unpacked(tuple(map(part_of, values, tape.measurements))) for values in results
        )
        return entries if tape.shots.has_partitioned_shots else entries[0]

    def _one_by_one(self, members: list[QuantumScript], rng: np.random.Generator | None) -> Any:
        """Run each batch member's tape with its own generator, so that any order gives the same."""
        rngs = [None] * len(members) if rng is None else rng.spawn(len(members))
        tasks = (partial(self, *arguments) for arguments in zip(members, rngs, strict=True))
        return broadcasting.joined(list(tracked(on_executor(tasks), len(members), "values")))

    def _results(
        self,
        tape: QuantumScript,
        rng: np.random.Generator | None,
        ignored: Collection[Cause | None] = (),
        circuit: Circuit | None = None,
    ) -> Results:
        """Run a tape, and announce its error estimates, except those with an `ignored` cause.

        `circuit` is the tape's translation, if that has been made already.
        """
        has_shadows = any(isinstance(mp, SHADOWS) for mp in tape.measurements)
        if has_shadows and rng is not None and tape.shots:
            return self._with_shadows(tape, rng)
        circuit = circuit or Circuit(tape, self.settings)
        has_long_phase = long_phases.is_at_risk(circuit)
        same_draws = deepcopy(rng) if has_long_phase else None
        results, estimates = self._measured(circuit, rng)
        if has_long_phase:
            long_phases.check(circuit, results, partial(self._measured, rng=same_draws), estimates)
        estimates.found = [
            estimate for estimate in estimates.found if estimate.cause not in ignored
        ]
        estimates.announce()
        return results

    def _measured(
        self, circuit: Circuit, rng: np.random.Generator | None
    ) -> tuple[Results, ErrorEstimates]:
        """Simulate a circuit, with shots if it has them and there is a generator."""
        if rng is not None and circuit.tape.shots:
            return sampled.measure(circuit, self.postselect_mode, rng)
        queries, planner = analytic.planned(circuit, self.interface)
        results, estimates = analytic.measure(circuit, queries, planner, self.interface)
        return [results], estimates

    def _with_shadows(self, tape: QuantumScript, rng: np.random.Generator) -> Results:
        """Run the other measurements together, and put each classical shadow in its place."""
        others = [mp for mp in tape.measurements if not isinstance(mp, SHADOWS)]
        other_results = self._results(tape.copy(measurements=others), rng)
        results = []
        for shots, values in zip(tape.shots, other_results, strict=True):
            remaining = iter(values)
            entry = [
                self._shadow(tape, mp, shots, rng) if isinstance(mp, SHADOWS) else next(remaining)
                for mp in tape.measurements
            ]
            results.append(tuple(entry))
        return results

    def _shadow(self, tape: QuantumScript, mp: Any, shots: int, rng: np.random.Generator) -> Any:
        """Let PennyLane draw a classical shadow from the exact density matrix of its qubits."""
        with unrecorded():
            reduced = PrimitiveTape(tape.operations, [qml.density_matrix(mp.wires)])
        tensor = self(reduced, None).reshape((2,) * 2 * len(mp.wires))
        with unrecorded():
            return mp.process_density_matrix_with_shots(tensor, mp.wires, shots, rng=rng)

    def _weighted(self, tape: QuantumScript, rng: np.random.Generator | None) -> Results:
        """Run a tape that ends with a `WeightMP`, and multiply its other results by that weight."""
        if tape.shots.has_partitioned_shots:
            return [self._weighted(tape.copy(shots=shots), rng)[0] for shots in tape.shots]
        try:
            # Results given an unlikely outcome lose digits, but are multiplied by its probability.
            ((*values, weight),) = self._results(tape, rng, (Cause.CANCELLATION, None))
        except PostselectionError:  # The weight is zero.
            return [tuple(np.zeros(mp.shape(None, 0)) for mp in tape.measurements)]
        return [(*(value * weight for value in values), weight)]


def _unpacked(results: tuple[Any, ...]) -> Any:
    """Return a single result without its tuple, as PennyLane expects."""
    return results[0] if len(results) == 1 else results
