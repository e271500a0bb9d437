"""Which parameters of a circuit have an exact shift rule, and the step for those with none."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import measurements as stock
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator
from pennylane.ops import Adjoint, Conditional, Exp, Pow

from .. import measurements as own
from ..execution.boundary import WeightMP, unwrapped
from ..execution.circuit import Circuit
from ..execution.normalise import frequencies
from ..lcog import xp
from ..lcog.instructions.channels import Leak, MomentChannel
from ..lcog.instructions.dynamics.time_evolution import EvolutionInstruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.instructions.measurement.feedback import Feedback
from ..lcog.instructions.measurement.projections import CountPhotons, ProjectPosition
from ..lcog.instructions.measurement.windows import ProjectWindow
from ..lcog.instructions.wires import Rename
from ..lcog.runtime.labels import Label
from ..ops.branched import specs_of
from ..ops.gates import Gate
from ..ops.gaussian_states import GaussianPreparation
from ..ops.nongaussian_gates import NonGaussianGate
from ..ops.outcomes.feedforward import FeedForward
from ..ops.parameters import Parameter, Role
from ..ops.plumbing.composite import parts_of
from ..translation.observables import operator_of
from ..translation.symbols import outcome_operators
from . import stencils
from .stencils import Stencil
from .step_sizes import StepSizes

_PROBABILITY = Parameter("the probability", Role.NOISE, 0, 1, singular=(1,))


def _inside(op: Operator) -> Operator:
    return _inside(op.base) if isinstance(op, Adjoint | Conditional) else op


def require_real_scalar(op: Operator, value: Any, method: str) -> None:
    if qml.math.shape(value) or xp.is_complex(xp.adopt(value)):
        raise DeviceError(
            f'diff_method="{method}" is not supported for a parameter of {op.name} on '
            "hlcog.hybrid: each trainable parameter must be one real number, received an array or "
            'a complex number. Use diff_method="backprop", or make it a constant.'
        )


class Rules:
    """For a normalised tape with plain parameters, and the measurements of its shifted copies."""

    def __init__(
        self,
        circuit: Circuit,
        measurements: Sequence[MeasurementProcess] | None,
        step: float | None,
    ) -> None:
        """`measurements` is None if some result is not linear in the state."""
        self.circuit, self.measurements, self.step = circuit, measurements, step
        self.tape, self._sizes = circuit.tape, StepSizes(circuit)

    def stencil(self, index: int) -> Stencil:
        info = self.tape.par_info[index]
        op, position, slot = info["op"], info["op_idx"], info["p_idx"]
        parameter = specs_of(op)[slot]
        if parameter.role is Role.COUNT or isinstance(op, qml.BasisState | qml.Projector):
            return stencils.ZERO
        require_real_scalar(op, op.data[slot], "parameter-shift")
        found = None
        if self.measurements is not None:
            on_observable = position >= len(self.tape.operations)
            rule = self._of_observable if on_observable else self._of_operation
            found = rule(_inside(op), position, slot, parameter)
        if isinstance(_inside(op), Channel):
            parameter = self._channel_range(_inside(op), slot)
        return found or self._difference(op, position, parameter, float(op.data[slot]))

    def _of_operation(
        self, op: Operator, position: int, slot: int, parameter: Parameter
    ) -> Stencil | None:
        if isinstance(op, Channel):
            if op.grad_method != "A" or not op.grad_recipe or not op.grad_recipe[slot]:
                return None
            weights, scales, shifts = np.array(op.grad_recipe[slot], float).T
            return Stencil(weights, shifts, scales)
        if parameter.frequencies and isinstance(op, NonGaussianGate):
            return Stencil(*qml.gradients.generate_shift_rule(parameter.frequencies).T)
        if (found := frequencies(op)) is not None:
            if not any(found[slot]):
                return stencils.ZERO
            return Stencil(*qml.gradients.generate_shift_rule(tuple(found[slot])).T)
        if not isinstance(op, Gate | GaussianPreparation | FeedForward):
            return None
        reached = self._reached(position, set(op.mode_wires))
        degree = None if reached is None else self._degree(reached)
        return None if degree is None else stencils.exact(parameter.role, degree)

    def _of_observable(
        self, op: Operator, position: int, slot: int, parameter: Parameter
    ) -> Stencil | None:
        mp = self.tape[position]
        if isinstance(mp, own.FidelityMP) or _has_functions(op):
            return None
        # A variance has the observable twice.
        degree = 2 if isinstance(mp, stock.VarianceMP) else 1
        if parameter.role is Role.ANGLE:
            return stencils.exact(Role.ANGLE, degree)
        return stencils.exact(Role.AMPLITUDE, degree)

    def _reached(self, position: int, modes: set[Label]) -> set[Label] | None:
        """The modes that a gate's output spreads to; None unless all that follows is Gaussian."""
        later = slice(position + 1, None)
        for op, stage in zip(
            self.circuit.operations[later], self.circuit.stages[later], strict=True
        ):
            is_classical = isinstance(_inside(op), Gate | FeedForward)
            for instruction in stage.instructions:
                if modes.isdisjoint(instruction.wires):
                    continue
                if (
                    isinstance(
                        instruction, Feedback | ProjectPosition | ProjectWindow | CountPhotons
                    )
                    or not instruction.is_gaussian
                ):
                    return None
                if isinstance(instruction, MomentChannel):
                    if instruction.conditions and not is_classical:
                        return None
                    modes = modes | set(instruction.modes)
                elif isinstance(instruction, GaussianGate | Leak | EvolutionInstruction):
                    if (instruction.controls or instruction.conditions) and not is_classical:
                        return None
                    controls = {*instruction.controls, *instruction.condition_qubits}
                    modes = modes | (set(instruction.wires) - controls)
                elif isinstance(instruction, Rename):
                    modes = modes - {instruction.old} | {instruction.new}
        return modes

    def _degree(self, modes: set[Label]) -> int | None:
        """The highest degree of the measurements in these modes, or None if not a polynomial."""
        degree = 0
        for operators, wires in self._observed:
            if operators is None and not modes.isdisjoint(wires):
                return None
            for shape, polynomial in (t for o in operators or () for t in o.terms.items()):
                if any(not modes.isdisjoint(factor.wires) for factor in shape.chain):
                    return None
                for monomial in polynomial.terms:
                    degree = max(degree, sum(u + d for m, u, d in monomial if m in modes))
        return degree

    @cached_property
    def _observed(self) -> list[tuple[Any, Any]]:
        translator, observed = self.circuit.translator, []
        for mp in map(unwrapped, self.measurements or ()):
            if isinstance(mp, WeightMP | stock.ProbabilityMP):
                continue
            operators, wires = None, mp.wires.labels
            if mp.mv is not None:
                signal = translator.signal(mp.mv)
                wires = signal.wires.modes
                found = outcome_operators(signal) if wires else None
                operators = None if found is None else list(found.flat)
            elif isinstance(mp, stock.ExpectationMP) and mp.obs is not None:
                operators = [operator_of(mp.obs, translator)]
            observed.append((operators, wires))
        return observed

    @staticmethod
    def _channel_range(op: Channel, slot: int) -> Parameter:
        if isinstance(op, qml.ResetError):
            return _PROBABILITY._replace(high=1 - float(op.data[1 - slot]), singular=())
        if isinstance(op, qml.ThermalRelaxationError) and slot:
            return Parameter("the time", Role.NOISE, 0, singular=(0,) if slot < 3 else ())
        return _PROBABILITY

    def _difference(
        self, op: Operator, position: int, parameter: Parameter, value: float
    ) -> Stencil:
        if value in parameter.singular:
            raise ValueError(
                f"{op.name}: the derivative by {parameter.name} does not exist at {value}, where "
                "the state depends on its square root. Keep it constant there, or start just "
                "inside the range."
            )
        step = self.step or self._sizes.size(_inside(op), position, parameter, value)
        return stencils.difference(parameter, value, step, bool(self.tape.shots))


def _has_functions(op: Operator) -> bool:
    """Whether an observable has a parameter that is not a coefficient or a quadrature's angle."""
    parts = parts_of(op)
    if parts and not isinstance(op, Pow | Exp | qml.ops.Controlled):
        return any(map(_has_functions, parts))
    return bool(op.data) and op.name not in (
        "QuadOperator",
        "Hermitian",
        "Projector",
        "PolyXP",
        "FockStateProjector",
    )
