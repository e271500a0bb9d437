"""`diff_method="adjoint"`: derivatives of pure circuits that stay right when terms are merged.

Backpropagation cannot merge or compress Gaussians that depend on a parameter, because equal
Gaussians may have different derivatives. The adjoint method has no such limit. The derivative by a
parameter of a gate U is

    Re <λ|∂U|ψ>,

with the state ψ run forwards to the gate, and the "costate" λ run backwards to it from the
measurements (`adjoint_seed`). Each is merged and compressed as a constant, and autograd
differentiates only the gates between them. The method is that of Jones and Gacon, "Efficient
calculation of gradients in classical simulations of variational quantum algorithms".

The circuit is a list of steps. A step is one operation, or one time step of an evolution that is
split into a qubit part and a Gaussian part. A segment is a run of steps up to one after which terms
may merge. The forward run stores ψ at the start of each segment, so ψ never runs backwards.

A circuit that this method cannot take is given to `reverse.StoredReversePass`.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import autograd
import numpy as np
from pennylane import measurements as stock
from pennylane.tape import QuantumScript

from ..execution import analytic
from ..execution.boundary import part_of
from ..execution.circuit import Circuit, Settings
from ..execution.exact_results import fidelity_target, query
from ..lcog import xp
from ..lcog.circuit.simulation import Simulation
from ..lcog.circuit.stages import Stage, build_recipes, doublings, is_reversible
from ..lcog.gaussian.taylor import generating_labels
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.split_evolution import SplitEvolution
from ..lcog.instructions.dynamics.split_steps import SplitSteps
from ..lcog.instructions.wires import Attach, TraceOut
from ..lcog.planning.costs import BATH
from ..lcog.planning.passes.lookahead import with_lookahead
from ..lcog.planning.passes.splitting import with_splitting
from ..lcog.readout import rounding
from ..lcog.readout.expectations import inner
from ..lcog.readout.nonlinear_checks import require_finite
from ..lcog.runtime.error_estimates import WARN_AT_ONCE, Cause
from ..lcog.runtime.errors import TermLimitError
from ..lcog.runtime.labels import without
from ..lcog.runtime.progress import tracked
from ..lcog.state.model import State
from ..measurements import (
    EffectiveSqueezingMP,
    FidelityMP,
    ModeMeasurement,
    PostselectionProbabilityMP,
)
from ..ops.levels import FockOperator
from ..ops.outcomes.feedforward import FeedForward
from ..ops.plumbing.composite import holds
from ..ops.plumbing.rebinding import rebound
from ..ops.recording import unrecorded
from .adjoint_seed import MeasuredResult, final_costate
from .reverse import StoredReversePass

# Results that are functions of the means of operators, or of the norm.
_FUNCTIONS_OF_MEANS = (
    stock.ExpectationMP,
    stock.VarianceMP,
    EffectiveSqueezingMP,
    PostselectionProbabilityMP,
)

# These are set by hand, and wrong values cost only time or memory.
# The most qubits of `probs`, whose costate needs a dense matrix on them.
_MAX_PROBS_QUBITS = 10
# The most steps of one evolution that autograd differentiates in one call.
_STEPS_AT_ONCE = 64
# The doublings of the terms to allow for after a gate, which a split evolution will bring.
_DOUBLINGS_OF_EVOLUTION = 10
# The first segments are joined while their unmerged Gaussians are at most this multiple of those
# of the final state.
_JOINED_GROWTH = 4
# They are always joined up to this many Gaussians.
_FEW_JOINED_TERMS = 256

# For an operation's position and the index of one of its evolutions: the stepper and the duration.
Steppers = dict[tuple[int, int], tuple[SplitSteps, Any]]


class AdjointStep(NamedTuple):
    """An operation apart from its split evolutions, or one time step of one of those."""

    position: int  # of the operation in the circuit
    evolution: int | None = None  # the index among the operation's split evolutions
    begin: float = 0.0  # as a share of that evolution's duration, which may be differentiated
    length: float = 1.0  # likewise


class _Segment(NamedTuple):
    """Steps that are differentiated together, and the state ψ before them."""

    start_state: State
    steps: range


def has_obstacle(circuit: Circuit) -> bool:
    """Whether the states of a circuit cannot be run backwards as merged sums of Gaussians."""
    touched_wires: set[object] = set()  # `is_reversible` adds the wires of the gates to this.
    stages = with_splitting(circuit.stages) if circuit.settings.limits.tol else circuit.stages
    for op, stage in zip(circuit.operations, stages, strict=True):
        gates, evolutions = _gates_and_evolutions(stage)
        if isinstance(op, FeedForward) or not is_reversible(gates, touched_wires):
            return True
        for evolution in evolutions:
            touched_wires.update(evolution.wires)
    return not all(_has_costate(mp, circuit) for mp in circuit.measurements)


def _has_costate(mp: Any, circuit: Circuit) -> bool:
    """Whether `final_costate` can write this measurement's costate as a sum of Gaussians."""
    wires = mp.wires.labels or circuit.wires
    if isinstance(mp, stock.ProbabilityMP):
        qubits = circuit.split(wires)[0]
        is_supported = mp.obs is None and len(qubits) <= _MAX_PROBS_QUBITS
    elif isinstance(mp, FidelityMP):
        has_all_modes = not without(circuit.translator.modes, wires)
        is_supported = has_all_modes and fidelity_target(mp, circuit).is_pure
    else:
        has_operators = mp.obs is not None or isinstance(mp, ModeMeasurement)
        is_supported = isinstance(mp, _FUNCTIONS_OF_MEANS) and has_operators
    if not is_supported or mp.mv is not None:
        return False
    return mp.obs is None or not holds(mp.obs, FockOperator)


def _gates_and_evolutions(stage: Stage) -> tuple[Stage, list[SplitEvolution]]:
    """Return a stage without its split evolutions, and those evolutions. All of them commute."""
    evolutions = [i for i in stage.instructions if type(i) is SplitEvolution]
    if not evolutions:
        return stage, evolutions
    gates = [i for i in stage.instructions if type(i) is not SplitEvolution]
    return stage._replace(instructions=gates), evolutions


def _evolution_wires(stage: Stage) -> list[set[object]]:
    """List the wires of each of a stage's split evolutions."""
    return [set(evolution.wires) for evolution in _gates_and_evolutions(stage)[1]]


class AdjointRun:
    """One forward run of a normalised tape, for any number of backward ones.

    Args:
        circuit: The circuit, whose trainable parameters must be real numbers.
        splits: Whether its evolutions are split into steps.
        may_move: Whether compression may move the Gaussians, and not only choose among them.
    """

    def __init__(self, circuit: Circuit, splits: bool, may_move: bool) -> None:
        self.circuit = circuit
        self.tape = circuit.tape
        self.splits = splits
        self.may_move = may_move or splits
        self.parameters = np.array([float(value) for value in self.tape.get_parameters()])
        # For each position in the tape that is trained: (index in its data, index in `parameters`).
        self.trained_slots: dict[int, list[tuple[int, int]]] = {}
        for column, index in enumerate(self.tape.trainable_params):
            info = self.tape.par_info[index]
            self.trained_slots.setdefault(info["op_idx"], []).append((info["p_idx"], column))
        self.stages = with_splitting(circuit.stages) if splits else circuit.stages
        build_recipes(self.stages)

        self.steps: list[AdjointStep] = []
        self.segments: list[_Segment] = []
        self.state = State.vacuum(circuit.settings.limits)
        self._segment_start = self.state
        self._constant_steppers: Steppers = {}
        doublings_before = self._run_forwards()
        self._join_first_segments(doublings_before)
        with unrecorded():
            self.queries = [query(mp, circuit) for mp in circuit.measurements]
        self.readings = analytic.readings(self.queries, self.state, circuit.postselections)

    def _run_forwards(self) -> list[float]:
        """Run the circuit, recording its steps and segments.

        Returns an estimate of log₂ of the number of terms if none were merged, before each step and
        after the last. Once an evolution has taken a step, it is infinite.
        """
        stages = self.stages
        # A prepared state cannot be run backwards. But nothing earlier touches its wires, so all
        # the preparations can go first, into the one segment that λ never passes through.
        prepares = [any(isinstance(i, Attach) for i in stage.instructions) for stage in stages]
        preparation_count = sum(prepares)
        order = sorted(range(len(stages)), key=lambda position: not prepares[position])
        gates = [_gates_and_evolutions(stages[position])[0] for position in order]
        doublings_afterwards = _DOUBLINGS_OF_EVOLUTION if self.splits else 0
        simulation = Simulation(with_lookahead(gates, doublings_afterwards, self.may_move))
        doublings_of_gates = doublings(gates)

        doublings_before = [0.0]
        for k, position in enumerate(tracked(order, len(order), "gates")):
            evolutions = _gates_and_evolutions(stages[position])[1]
            state = simulation.run(self.state, k, k + 1)
            is_prepared = k + 1 >= preparation_count
            may_merge = is_prepared and any(i.reshapes for i in gates[k].instructions)
            ends_segment = may_merge or bool(evolutions) or k + 1 == len(order)
            self._record(AdjointStep(position), state, ends_segment)
            doublings_before.append(doublings_before[-1] + doublings_of_gates[k])
            for index, evolution in enumerate(evolutions):
                with self.circuit.settings.limits.naming(stages[position].source):
                    for begin, length, state in evolution.steps(self.state, is_differentiated=True):
                        step = AdjointStep(position, index, begin, length)
                        self._record(step, state, ends_segment=True)
                        doublings_before.append(np.inf)
        return doublings_before

    def _record(self, step: AdjointStep, state: State, ends_segment: bool) -> None:
        """Record a step, and the state that it has led to."""
        self.steps.append(step)
        self.state = state
        if ends_segment:
            first_step = self.segments[-1].steps.stop if self.segments else 0
            self.segments.append(_Segment(self._segment_start, range(first_step, len(self.steps))))
            self._segment_start = state

    def _join_first_segments(self, doublings_before: Sequence[float]) -> None:
        """Join the first segments, for as long as ψ can go through them without merging.

        At the start of the circuit λ has the most terms and ψ the fewest. So it is cheaper to
        differentiate those gates together from ψ's side than to run λ back through them.
        """
        affordable = np.log2(max(_JOINED_GROWTH * len(self.state.gaussians), _FEW_JOINED_TERMS))
        while len(self.segments) > 1:
            first, second = self.segments[:2]
            if doublings_before[second.steps.stop] > affordable:
                break
            self.segments[:2] = [_Segment(first.start_state, range(second.steps.stop))]

    @cached_property
    def results(self) -> list[np.ndarray]:
        """The value of each of the tape's measurements."""
        measured = zip(self.queries, self.readings, self.tape.measurements, strict=True)
        results = [part_of(asked.finish(reading), mp)[0] for asked, reading, mp in measured]
        for result, mp in zip(results, self.tape.measurements, strict=True):
            require_finite(result, mp)
        return results

    def vjp(self, cotangents: Sequence[np.ndarray]) -> np.ndarray:
        """Return the derivative of Σ cotangent · result by each trainable parameter."""
        gradient = self._gradient_of_observables(cotangents)
        trained = [k for k, segment in enumerate(self.segments) if self._is_trained(segment)]
        if not trained or not any(map(np.any, cotangents)):
            return gradient
        # λ goes back as far as the end of the earliest segment that is trained.
        segments = self.segments[trained[0] :][::-1]
        adjoint_stages = [self._adjoint_stage(segment.steps) for segment in segments[:-1]]
        # The last bracket counts as one more doubling, so that λ is compressed up to the end.
        backward = Simulation(with_lookahead(adjoint_stages, 1, self.may_move))
        bra = self._final_costate(cotangents)
        error = rounding.bracket_rounding(bra, self.state, self.readings[0].readout)

        pending: list[tuple[State, _Segment]] = []
        for k, segment in enumerate(tracked(segments, len(segments), "gates")):
            if self._is_trained(segment):
                pending.append((bra, segment))
            # The steps of one evolution share its translation, which is most of their cost. So they
            # wait to be differentiated together.
            is_in_evolution = self.steps[segment.steps[0]].evolution is not None
            if pending and (not is_in_evolution or len(pending) >= _STEPS_AT_ONCE):
                gradient += autograd.grad(self._brackets)(self.parameters, pending)
                pending = []
            if k < len(backward.stages):
                bra = _on_modes_of(segment.start_state, backward.advance(bra, k))
        if pending:
            gradient += autograd.grad(self._brackets)(self.parameters, pending)

        # A gradient may be zero, so its error is judged against the cotangents too.
        scale = max(np.abs(array).max() for array in (gradient, *cotangents))
        WARN_AT_ONCE.add_rounding(error / scale, Cause.ADJOINT, "The gradient")
        return gradient

    def _final_costate(self, cotangents: Sequence[np.ndarray]) -> State:
        """Return λ at the end of the circuit."""
        fields = zip(
            self.circuit.measurements,
            self.tape.measurements,
            self.queries,
            self.readings,
            self.results,
            strict=True,
        )
        results = [MeasuredResult(*values) for values in fields]
        return final_costate(self.circuit, self.state, results, cotangents)

    def _is_trained(self, segment: _Segment) -> bool:
        """Whether any step of a segment has a trainable parameter."""
        return any(self.steps[k].position in self.trained_slots for k in segment.steps)

    def _with_parameters(self, op: Any, position: int, parameters: Any) -> Any:
        """Return the operator at a position, with its trainable data taken from `parameters`."""
        data = list(op.data)
        for slot, column in self.trained_slots[position]:
            data[slot] = parameters[column]
        return rebound(op, data)

    def _traced_stage(self, position: int, parameters: Any) -> Stage:
        """Translate an operation again, with parameters that autograd follows."""
        with unrecorded():
            op = self._with_parameters(self.circuit.operations[position], position, parameters)
            stage = self.circuit.translator.stage(op, position)
        if self.splits:
            stage = with_splitting([stage])[0]
        # A constant coupling of zero is left out, but a traced one is not. The recorded steps then
        # belong to other evolutions than these.
        if _evolution_wires(stage) != _evolution_wires(self.stages[position]):
            raise ValueError(
                f"{stage.source} cannot be differentiated at a zero that uncouples some of its "
                "wires, since it runs in steps. Start that parameter at a small value."
            )
        return stage

    def _instructions(
        self, steps: range, traced_stages: Mapping[int, Stage], steppers: Steppers
    ) -> Iterator[Instruction]:
        """Yield the instructions of some steps, from the traced stage where there is one.

        `steppers` is a cache for those stages, and is filled as they are needed.
        """
        for k in steps:
            step = self.steps[k]
            stage = traced_stages.get(step.position, self.stages[step.position])
            gates, evolutions = _gates_and_evolutions(stage)
            if step.evolution is None:
                # In a pure circuit, a discard meets only vacuum.
                yield from (i for i in gates.instructions if not isinstance(i, TraceOut))
                continue
            key = step.position, step.evolution
            if key not in steppers:
                steppers[key] = evolutions[step.evolution].stepper()
            stepper, duration = steppers[key]
            yield stepper.step(step.begin * duration, step.length * duration)

    def _adjoint_stage(self, steps: range) -> Stage:
        """Return the adjoint of some steps, which takes λ from their end to their start."""
        instructions = self._instructions(steps, {}, self._constant_steppers)
        adjoints = [i.adjoint() for i in instructions if not isinstance(i, Attach)]
        source = self.stages[self.steps[steps[-1]].position].source
        return Stage(f"The backward pass through {source}", adjoints[::-1])

    def _brackets(self, parameters: Any, pending: Sequence[tuple[State, _Segment]]) -> Any:
        """Return Σ Re <λ|U(parameters)|ψ> over pairs of a costate λ and the segment U before it."""
        positions = {self.steps[k].position for _, segment in pending for k in segment.steps}
        traced_stages = {
            position: self._traced_stage(position, parameters)
            for position in sorted(positions & self.trained_slots.keys())
        }
        steppers: Steppers = {}
        total = 0 * parameters[0]  # autograd warns unless the result depends on the input.
        for bra, segment in pending:
            ket = segment.start_state
            for instruction in self._instructions(segment.steps, traced_stages, steppers):
                ket = instruction.apply(ket)
            # A ket is exp(log_scale/2) times its arrays, and λ was defined for the final arrays.
            scale = xp.exp(0.5 * (ket.log_scale + bra.log_scale - self.state.log_scale))
            total = total + xp.real(inner(bra, ket)[:, 0] * scale)[0]
        return total

    def _gradient_of_observables(self, cotangents: Sequence[np.ndarray]) -> np.ndarray:
        """Return the derivatives by the parameters of the measurements themselves."""
        gradient = np.zeros(len(self.parameters))
        first_measurement = len(self.tape.operations)
        for position in self.trained_slots:
            if position >= first_measurement:
                cotangent = cotangents[position - first_measurement]
                gradient += autograd.grad(self._measured_again)(
                    self.parameters, position, cotangent
                )
        return gradient

    def _measured_again(self, parameters: Any, position: int, cotangent: np.ndarray) -> Any:
        """Return cotangent · result in the final state, for an observable with these parameters."""
        mp = self.tape[position]
        with unrecorded():
            observable = self._with_parameters(mp.obs, position, parameters)
            asked = query(type(mp)(obs=observable), self.circuit)
        (result,) = analytic.finish([asked], self.state, self.circuit.postselections)
        # The zero makes the result depend on the input, without which autograd warns.
        return (part_of(result, mp)[0] * cotangent).sum() + 0 * parameters[0]


def _on_modes_of(ket: State, bra: State) -> State:
    """Project the bra on the vacuum of the modes that the ket does not have yet.

    Those modes are in vacuum at all earlier times too, so nothing else of the bra can matter.
    """
    needed = (*ket.gaussians.variables, *generating_labels(bra.generating))
    absent = without(bra.gaussians.variables, needed)
    return bra.with_gaussians(bra.gaussians.restricted(without(bra.gaussians.variables, absent)))


def _adjoint_run_if_possible(circuit: Circuit, has_array_parameters: bool) -> AdjointRun | None:
    """Run a circuit forwards for the adjoint method, or return None if it needs backpropagation."""
    planner = circuit.planner(circuit.wires, order=1, wants_blocks=False)
    if has_array_parameters or has_obstacle(circuit):
        return None
    route = next(planner.routes())
    if planner.cuts(route):  # The route truncates modes in Fock form.
        return None
    try:
        return AdjointRun(circuit, route.splits, planner.may_move)
    except TermLimitError:
        # Split steps that are refused leave Fock form to be tried, if the modes are few.
        if route.splits and planner.split_modes < BATH:
            return None
        raise


@contextmanager
def _forward_run(
    tape: QuantumScript, settings: Settings
) -> Iterator[AdjointRun | StoredReversePass]:
    """Run a tape forwards. The context names the method in refusals of the backward passes too."""
    with np.errstate(all="ignore"), settings.limits.naming("The adjoint method"):
        circuit = Circuit(tape, settings)
        circuit.tape.trainable_params = tape.trainable_params
        has_array_parameters = any(map(np.ndim, tape.get_parameters()))
        run = _adjoint_run_if_possible(circuit, has_array_parameters)
        yield run or StoredReversePass(circuit.tape, settings)


def vjp(tape: QuantumScript, cotangents: Any, settings: Settings) -> tuple[np.ndarray, ...]:
    """Return the derivative of Σ cotangent · result by each trainable parameter of a tape."""
    if len(tape.measurements) <= 1:
        cotangents = [cotangents]
    with _forward_run(tape, settings) as run:
        arrays = [np.asarray(cotangent, float) for cotangent in cotangents]
        # Under jacrev, JAX passes a batch of cotangents, along leading axes.
        batch_shape = arrays[0].shape[: arrays[0].ndim - run.results[0].ndim]
        gradients = [
            run.vjp([array[index] for array in arrays]) for index in np.ndindex(*batch_shape)
        ]
    return _by_parameter(gradients, batch_shape)


def _by_parameter(gradients: Sequence[Any], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Turn one gradient for each index of `shape` into one array for each parameter."""
    columns = map(np.array, zip(*gradients, strict=True))
    return tuple(column.reshape((*shape, *column.shape[1:])) for column in columns)


def results_and_jacobian(tape: QuantumScript, settings: Settings) -> tuple[Any, Any]:
    """Return a tape's results and its Jacobian, by one backward pass for each entry of a result.

    The nesting is PennyLane's: by measurement and then by parameter, with no level for one alone.
    """
    with _forward_run(tape, settings) as run:
        jacobian = []
        for index, result in enumerate(run.results):
            zeros = [0 * value for value in run.results]
            units = np.eye(result.size).reshape(-1, *result.shape)
            gradients = [run.vjp([*zeros[:index], unit, *zeros[index + 1 :]]) for unit in units]
            columns = _by_parameter(gradients, result.shape)
            jacobian.append(columns[0] if len(columns) == 1 else columns)
    if len(jacobian) == 1:
        return run.results[0], jacobian[0]
    return tuple(run.results), tuple(jacobian)
