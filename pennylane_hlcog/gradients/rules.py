"""Which parameters of a circuit have an exact shift rule, and the step for those with none.

A qubit gate has a rule because any result has only a few frequencies in its angle. A gate on a mode
has infinitely many. But suppose that the gate is Gaussian, that all which follows it on the modes
it reaches is Gaussian too, and that the observables are polynomials of degree d in those modes. In
the Heisenberg picture the observable then stays a polynomial of degree d. So the result is a
polynomial of degree d in the gate's matrix entries, and `stencils.exact` has a rule for it.

Everything else gets a finite difference.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane import measurements as stock
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator
from pennylane.ops import Adjoint, Conditional, Exp, Pow

from ..execution.boundary import WeightMP, unwrapped
from ..execution.circuit import Circuit
from ..execution.normalise import frequencies
from ..lcog import xp
from ..lcog.gaussian.operators import TermSum
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.channels import Leak, MomentChannel
from ..lcog.instructions.dynamics.time_evolution import EvolutionInstruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.instructions.measurement.feedback import Feedback
from ..lcog.instructions.measurement.projections import CountPhotons, ProjectPosition
from ..lcog.instructions.measurement.windows import ProjectWindow
from ..lcog.instructions.wires import Rename
from ..lcog.runtime.labels import Label
from ..measurements import FidelityMP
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

# The range of the parameter of a qubit channel, whose Kraus operators have √(1 − p).
_PROBABILITY = Parameter("the probability", Role.NOISE, 0, 1, singular=(1,))
# The observables whose parameters are only coefficients, integers or a quadrature's angle.
_SIMPLE_OBSERVABLES = ("QuadOperator", "Hermitian", "Projector", "PolyXP", "FockStateProjector")
# The instructions that condition the other wires on a mode, and so are not linear in x and p.
_CONDITIONING = Feedback, ProjectPosition, ProjectWindow, CountPhotons


class _Observed(NamedTuple):
    """What one measurement reads."""

    operators: list[TermSum] | None  # None if it is not a mean of operators
    wires: Sequence[Label]


def _base_operator(op: Operator) -> Operator:
    """Return an operator without the `qml.adjoint` and `qml.cond` around it."""
    return _base_operator(op.base) if isinstance(op, Adjoint | Conditional) else op


def require_real_scalar(op: Operator, value: Any, method: str) -> None:
    """Refuse a trainable parameter that is an array or a complex number."""
    if qml.math.shape(value) or xp.is_complex(xp.adopt(value)):
        raise DeviceError(
            f'diff_method="{method}" is not supported for a parameter of {op.name} on '
            "hlcog.hybrid: each trainable parameter must be one real number, received an array or "
            'a complex number. Use diff_method="backprop", or make it a constant.'
        )


class ShiftRules:
    """The rule for each parameter of a circuit.

    Args:
        circuit: The circuit of a normalised tape, with constant parameters.
        measurements: Those of the shifted tapes, or None if some result is not linear in the state.
        step: The user's step for finite differences, or None to choose one for each parameter.
    """

    def __init__(
        self,
        circuit: Circuit,
        measurements: Sequence[MeasurementProcess] | None,
        step: float | None,
    ) -> None:
        self.circuit = circuit
        self.tape = circuit.tape
        self.measurements = measurements
        self.step = step
        self._step_sizes = StepSizes(circuit)

    def stencil(self, index: int) -> Stencil:
        """Return an exact rule for the tape's parameter at this index, or else a difference."""
        info = self.tape.par_info[index]
        op = info["op"]
        position = info["op_idx"]
        slot = info["p_idx"]  # the index in the operator's data
        parameter = specs_of(op)[slot]
        if parameter.role is Role.COUNT or isinstance(op, qml.BasisState | qml.Projector):
            return stencils.ZERO  # The parameter is an integer.
        require_real_scalar(op, op.data[slot], "parameter-shift")

        base = _base_operator(op)
        if self.measurements is None:
            exact_rule = None
        elif position >= len(self.tape.operations):
            exact_rule = self._rule_of_observable(base, position, parameter)
        else:
            exact_rule = self._rule_of_operation(base, position, slot, parameter)
        if isinstance(base, Channel):
            parameter = _channel_range(base, slot)
        return exact_rule or self._difference(op, position, parameter, float(op.data[slot]))

    def _rule_of_operation(
        self, op: Operator, position: int, slot: int, parameter: Parameter
    ) -> Stencil | None:
        """Return the exact rule for a parameter of a gate or a channel, if it has one."""
        if isinstance(op, Channel):
            if op.grad_method != "A" or not op.grad_recipe or not op.grad_recipe[slot]:
                return None
            weights, scales, shifts = np.array(op.grad_recipe[slot], float).T
            return Stencil(weights, shifts, scales)
        if parameter.frequencies and isinstance(op, NonGaussianGate):
            return Stencil(*qml.gradients.generate_shift_rule(parameter.frequencies).T)
        frequencies_by_slot = frequencies(op)
        if frequencies_by_slot is not None:
            if not any(frequencies_by_slot[slot]):
                return stencils.ZERO
            return Stencil(*qml.gradients.generate_shift_rule(tuple(frequencies_by_slot[slot])).T)
        if not isinstance(op, Gate | GaussianPreparation | FeedForward):
            return None
        modes = self._modes_reached(position, set(op.mode_wires))
        degree = None if modes is None else self._measured_degree(modes)
        return None if degree is None else stencils.exact(parameter.role, degree)

    def _rule_of_observable(
        self, op: Operator, position: int, parameter: Parameter
    ) -> Stencil | None:
        """Return the exact rule for a coefficient or a quadrature's angle in an observable."""
        mp = self.tape[position]
        if isinstance(mp, FidelityMP) or _has_nonlinear_parameter(op):
            return None
        # A variance has the observable twice.
        degree = 2 if isinstance(mp, stock.VarianceMP) else 1
        if parameter.role is Role.ANGLE:
            return stencils.exact(Role.ANGLE, degree)
        return stencils.exact(Role.AMPLITUDE, degree)

    def _modes_reached(self, position: int, modes: set[Label]) -> set[Label] | None:
        """Follow a gate's modes to the circuit's end. None unless all on the way is Gaussian."""
        later_ops = self.circuit.operations[position + 1 :]
        later_stages = self.circuit.stages[position + 1 :]
        for op, stage in zip(later_ops, later_stages, strict=True):
            # A `Gate` is a Gaussian unitary with no qubit of its own. So any control on it, as on a
            # feed-forward, comes from a measured outcome and is classical.
            controls_are_classical = isinstance(_base_operator(op), Gate | FeedForward)
            for instruction in stage.instructions:
                if modes.isdisjoint(instruction.wires):
                    continue
                reached = _modes_after(instruction, modes, controls_are_classical)
                if reached is None:
                    return None
                modes = reached
        return modes

    def _measured_degree(self, modes: set[Label]) -> int | None:
        """Return the measurements' highest degree in these modes. None if not a polynomial."""
        degree = 0
        for operators, wires in self._observed:
            if operators is None and not modes.isdisjoint(wires):
                return None
            for operator in operators or ():
                for shape, polynomial in operator.terms.items():
                    if any(not modes.isdisjoint(factor.wires) for factor in shape.chain):
                        return None
                    for monomial in polynomial.terms:
                        powers = [up + down for mode, up, down in monomial if mode in modes]
                        degree = max(degree, sum(powers))
        return degree

    @cached_property
    def _observed(self) -> list[_Observed]:
        """What each of the measurements that can involve a mode reads."""
        translator = self.circuit.translator
        observed = []
        for mp in map(unwrapped, self.measurements or ()):
            # The weight is the mean of 1, and `qml.probs` reads only qubits and bits.
            if isinstance(mp, WeightMP | stock.ProbabilityMP):
                continue
            operators = None
            wires = mp.wires.labels
            if mp.mv is not None:
                signal = translator.signal(mp.mv)
                wires = signal.wires.modes
                operator_array = outcome_operators(signal) if wires else None
                if operator_array is not None:
                    operators = list(operator_array.flat)
            elif isinstance(mp, stock.ExpectationMP) and mp.obs is not None:
                operators = [operator_of(mp.obs, translator)]
            observed.append(_Observed(operators, wires))
        return observed

    def _difference(
        self, op: Operator, position: int, parameter: Parameter, value: float
    ) -> Stencil:
        """Return a finite difference for a parameter, unless its derivative does not exist."""
        if value in parameter.singular:
            raise ValueError(
                f"{op.name}: the derivative by {parameter.name} does not exist at {value}, where "
                "the state depends on its square root. Keep it constant there, or start just "
                "inside the range."
            )
        step = self.step or self._step_sizes.size(_base_operator(op), position, parameter, value)
        return stencils.difference(parameter, value, step, has_shots=bool(self.tape.shots))


def _modes_after(
    instruction: Instruction, modes: set[Label], controls_are_classical: bool
) -> set[Label] | None:
    """Return the modes that these spread to in an instruction. None if it is not linear in x, p.

    A Gaussian gate under the control of a qubit is not linear: the qubit's coherences pick up
    exponentials of x and p.
    """
    if isinstance(instruction, _CONDITIONING) or not instruction.is_gaussian:
        return None
    if isinstance(instruction, MomentChannel):
        if instruction.conditions and not controls_are_classical:
            return None
        return modes | set(instruction.modes)
    if isinstance(instruction, GaussianGate | Leak | EvolutionInstruction):
        if (instruction.controls or instruction.conditions) and not controls_are_classical:
            return None
        controls = {*instruction.controls, *instruction.condition_qubits}
        return modes | (set(instruction.wires) - controls)
    if isinstance(instruction, Rename):
        return (modes - {instruction.old}) | {instruction.new}
    return modes


def _channel_range(op: Channel, slot: int) -> Parameter:
    """Describe a parameter of a PennyLane channel, so that differences stay in its range."""
    if isinstance(op, qml.ResetError):  # Its two probabilities add up to at most 1.
        return _PROBABILITY._replace(high=1 - float(op.data[1 - slot]), singular=())
    if isinstance(op, qml.ThermalRelaxationError) and slot:  # Its data are pe, t1, t2 and tg.
        return Parameter("the time", Role.NOISE, 0, singular=(0,) if slot < 3 else ())
    return _PROBABILITY


def _has_nonlinear_parameter(op: Operator) -> bool:
    """Whether an observable has a parameter that is not a coefficient or a quadrature's angle."""
    parts = parts_of(op)
    if parts and not isinstance(op, Pow | Exp | qml.ops.Controlled):
        return any(map(_has_nonlinear_parameter, parts))
    return bool(op.data) and op.name not in _SIMPLE_OBSERVABLES
