"""How far a finite difference may step: a fraction of the period at which results oscillate.

With about n photons, a result oscillates at a rate of up to about 2√n in a displacement, 2n in a
rotation or a squeezing, and faster in a non-Gaussian gate. The step is a chosen phase over that
rate. The photon number is the larger of a guess from the circuit's parameters, and the mean that
is simulated just before and just after the gate.

All of this is heuristic, and the constants are set by hand. A step that is too long costs accuracy,
which the stencil's error estimate warns of if there are no shots. One too short magnifies noise.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.ops import Exp

from ..execution.circuit import Circuit
from ..lcog.circuit.stages import Stage
from ..lcog.gaussian.operators import TermSum
from ..lcog.gaussian.polynomial import Polynomial
from ..lcog.instructions.measurement.feedback import Feedback
from ..lcog.planning.attempts import Attempts
from ..lcog.planning.passes.light_cone import light_cone
from ..lcog.readout.expectations import Readout
from ..lcog.runtime.errors import TermLimitError
from ..lcog.runtime.labels import Labels
from ..ops.branched import specs_of
from ..ops.channels import DephasingChannel
from ..ops.evolutions import TimeEvolution
from ..ops.nongaussian_gates import AntiJaynesCummings, JaynesCummings
from ..ops.outcomes.feedforward import FeedForward
from ..ops.parameters import Parameter, Role

# Noise in the values favours a long step, and the stencil's own error a short one.
# The phase for exact values, whose only noise is rounding.
_EXACT_PHASE = 0.2
# The phase for values with the noise of compression.
_COMPRESSED_PHASE = 1.0
# With shots, the phase is this times shots^(−1/10). That power balances the error h⁴ of the
# stencil against the noise 1/(h √shots).
_ONE_SHOT_PHASE = 2.5


def _is_deterministic(stage: Stage) -> bool:
    """Whether a stage can run without a sampled outcome."""
    return not any(isinstance(instruction, Feedback) for instruction in stage.instructions)


def _extra_photon_power(op: qml.operation.Operator) -> float:
    """Return the power of n by which a non-Gaussian gate may oscillate faster than a rotation.

    A Kerr phase grows as n², and a general generator may grow faster. A Jaynes–Cummings angle
    grows only as √n.
    """
    if isinstance(op, JaynesCummings | AntiJaynesCummings):
        return 0
    return 1.5 if isinstance(op, Exp | TimeEvolution) else 1


class StepSizes:
    """The steps for the circuit of a normalised tape, whose parameters must be constants."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.tape = circuit.tape
        self._photons_cache: dict[tuple[object, ...], float] = {}

    def size(
        self, op: qml.operation.Operator, position: int, parameter: Parameter, value: float
    ) -> float:
        """Return the largest shift for a parameter of the operator at this position in the tape."""
        phase = self._phase()
        modes = self.circuit.split(op.wires.labels)[1]
        photons = 1.0
        if modes:
            before = self._mean_photons(position, modes)
            after = self._mean_photons(position + 1, modes)
            photons = max(self._nominal_photons, before, after)

        is_unbounded_noise = parameter.role is Role.NOISE and parameter.high == np.inf
        if is_unbounded_noise and not isinstance(op, DephasingChannel):
            # Such noise washes out fine structure, so results vary more slowly the larger it is.
            return float(phase * (1 + value) / (2 * max(1, photons / (1 + value))))
        step = phase / (2 * photons ** (0.5 if parameter.role is Role.AMPLITUDE else 1))

        # Parameters that multiply x or p, or are values of them, depend on the units of those.
        vacuum_width = (self.circuit.settings.hbar / 2) ** 0.5
        if self._is_non_gaussian(position):
            return float(step / (2 + photons) ** _extra_photon_power(op) / max(1, vacuum_width**2))
        if parameter.name == "postselect":
            return float(step * vacuum_width)
        if isinstance(op, FeedForward) and parameter.role is Role.SHEAR:
            return float(step / vacuum_width)
        if isinstance(op, Exp) and modes:
            return float(step / max(1, vacuum_width**2))
        return float(step)

    def _phase(self) -> float:
        """Return the phase by which the fastest oscillation may advance over a step."""
        shots = min(self.tape.shots, default=None)
        if shots:
            return float(_ONE_SHOT_PHASE * shots**-0.1)
        return _COMPRESSED_PHASE if self.circuit.settings.limits.tol else _EXACT_PHASE

    def _is_non_gaussian(self, position: int) -> bool:
        """Whether the tape has an operation at this position, and it is not Gaussian."""
        stages = self.circuit.stages
        if position >= len(stages):
            return False
        return not all(instruction.is_gaussian for instruction in stages[position].instructions)

    def _mean_photons(self, stage_count: int, modes: Labels) -> float:
        """Return <n> of some modes after so many stages, or before a sampled outcome they need."""
        stages = light_cone(self.circuit.stages[:stage_count], modes)
        stages = list(takewhile(_is_deterministic, stages))
        key = *map(id, stages), modes
        if key not in self._photons_cache:
            self._photons_cache[key] = 0.0
            # A gate that reaches no result may have a larger light cone than the results have. If
            # that is refused, the nominal photon number has to do.
            with suppress(TermLimitError), np.errstate(all="ignore"):
                self._photons_cache[key] = self._simulated_photons(stages, modes)
        return self._photons_cache[key]

    def _simulated_photons(self, stages: list[Stage], modes: Labels) -> Any:
        """Run some stages, and return the total mean photon number of some modes."""
        number = Polynomial.sum([Polynomial.ladder(mode, 1, 1) for mode in modes])
        planner = replace(self.circuit.planner(modes, structure=lambda: None), given=stages)
        attempts = Attempts(planner, lambda plan, _: plan.run(lambda state, _: state))
        ((_, state),), _ = attempts.best()
        readout = Readout(state, [TermSum.polynomial(number)])
        return (readout.values[0].real / readout.norm)[0]

    @cached_property
    def _nominal_photons(self) -> float:
        """A guess from all the parameters: (1 + Σ photons added) exp(2 · largest squeezing).

        Unlike the simulated mean, it also sees the fine structure that later gates and outcomes
        can pick out.
        """
        photons = 1.0
        squeezing = 0.0
        observables = [mp.obs for mp in self.tape.measurements if mp.obs]
        for op in (*self.tape.operations, *observables):
            for parameter, value in zip(specs_of(op), op.data, strict=True):
                if parameter.role is Role.SQUEEZING:
                    squeezing = max(squeezing, abs(float(value)))
                elif parameter.role is Role.COUNT:
                    photons += np.sum(value)
                elif parameter.name == "epsilon":  # the envelope exp(−εn) of a GKP state
                    photons += 1 / float(value)
                elif parameter.role is Role.AMPLITUDE or _evolves_modes(op):
                    photons += float(np.sum(np.abs(value) ** 2))
        return float(photons * np.exp(2 * squeezing))


def _evolves_modes(op: qml.operation.Operator) -> bool:
    """Whether an operator is an evolution of modes, any of whose parameters may displace them."""
    return isinstance(op, Exp | TimeEvolution) and not op.has_matrix
