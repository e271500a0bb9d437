"""How far a finite difference may step: a fraction of the period at which results oscillate."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import takewhile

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


def _is_deterministic(stage: Stage) -> bool:
    return not any(isinstance(instruction, Feedback) for instruction in stage.instructions)


def _excess_power(op: qml.operation.Operator) -> float:
    if isinstance(op, JaynesCummings | AntiJaynesCummings):
        return 0
    return 1.5 if isinstance(op, Exp | TimeEvolution) else 1


class StepSizes:
    """For a normalised tape with plain parameters."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, self.tape = circuit, circuit.tape
        self._known: dict[tuple[object, ...], float] = {}

    def size(
        self, op: qml.operation.Operator, position: int, parameter: Parameter, value: float
    ) -> float:
        settings, shots = self.circuit.settings, min(self.tape.shots, default=None)
        # Noise in the values favours a long step, and the stencil's own error a short one.
        phase = 2.5 * shots**-0.1 if shots else 1.0 if settings.limits.tol else 0.2
        modes = self.circuit.split(op.wires.labels)[1]
        around = (self._photons(stages, modes) for stages in (position, position + 1))
        photons = max(self._nominal_photons, *around) if modes else 1.0
        if (
            parameter.role is Role.NOISE
            and parameter.high == np.inf
            and not isinstance(op, DephasingChannel)
        ):
            return float(phase * (1 + value) / (2 * max(1, photons / (1 + value))))
        step = phase / (2 * photons ** (0.5 if parameter.role is Role.AMPLITUDE else 1))
        unit = (settings.hbar / 2) ** 0.5
        if position < len(self.circuit.stages) and not all(
            i.is_gaussian for i in self.circuit.stages[position].instructions
        ):
            # The phase of n photons moves as n², or as a higher power of n.
            return float(step / (2 + photons) ** _excess_power(op) / max(1, unit**2))
        if parameter.name == "postselect":
            return float(step * unit)
        if isinstance(op, FeedForward) and parameter.role is Role.SHEAR:
            return float(step / unit)
        return float(step / max(1, unit**2) if isinstance(op, Exp) and modes else step)

    def _photons(self, count: int, modes: Labels) -> float:
        """<n> of some modes after `count` stages, or before a sampled outcome that they need."""
        stages = light_cone(self.circuit.stages[:count], modes)
        stages = list(takewhile(_is_deterministic, stages))
        key = *map(id, stages), modes
        if key not in self._known:
            self._known[key] = 0.0
            number = Polynomial.sum([Polynomial.ladder(mode, 1, 1) for mode in modes])
            # A gate that reaches no result may have a larger cone than the results have.
            with suppress(TermLimitError), np.errstate(all="ignore"):
                planner = self.circuit.planner(modes, structure=lambda: None)
                attempts = Attempts(
                    replace(planner, given=stages), lambda plan, _: plan.run(lambda state, _: state)
                )
                ((_, state),), _ = attempts.best()
                readout = Readout(state, [TermSum.polynomial(number)])
                self._known[key] = (readout.values[0].real / readout.norm)[0]
        return self._known[key]

    @cached_property
    def _nominal_photons(self) -> float:
        """An estimate from the parameters, which also sees what later gates and outcomes pick."""
        energy, squeezing = 1.0, 0.0
        for op in (*self.tape.operations, *(mp.obs for mp in self.tape.measurements if mp.obs)):
            for parameter, value in zip(specs_of(op), op.data, strict=True):
                if parameter.role is Role.SQUEEZING:
                    squeezing = max(squeezing, abs(float(value)))
                elif parameter.role is Role.COUNT:
                    energy += np.sum(value)
                elif parameter.name == "epsilon":
                    energy += 1 / float(value)
                elif parameter.role is Role.AMPLITUDE or (
                    isinstance(op, Exp | TimeEvolution) and not op.has_matrix
                ):
                    energy += float(np.sum(np.abs(value) ** 2))
        return float(energy * np.exp(2 * squeezing))
