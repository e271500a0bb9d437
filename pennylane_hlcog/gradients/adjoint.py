"""`diff_method="adjoint"`: derivatives of pure circuits that stay right when terms are merged.

The derivative by a gate's parameter is Re <λ|∂U|ψ>, with ψ run forwards to the gate and λ run
backwards to it from the measurement. Each is merged and compressed as a constant, and autograd
differentiates the one gate between them. The method is that of Jones and Gacon, "Efficient
calculation of gradients in classical simulations of variational quantum algorithms".
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import autograd
import numpy as np
from pennylane import measurements as stock
from pennylane.tape import QuantumScript

from .. import measurements as own
from ..execution import analytic
from ..execution.boundary import part_of
from ..execution.circuit import Circuit, Settings
from ..execution.exact_results import Query, Reading, fidelity_target, query
from ..lcog import xp
from ..lcog.circuit import costate
from ..lcog.circuit.simulation import Simulation
from ..lcog.circuit.stages import Stage, build_recipes, doublings, is_reversible
from ..lcog.gaussian.operators import QubitMatrix, TermSum
from ..lcog.gaussian.taylor import generating_labels
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.split_evolution import SplitEvolution
from ..lcog.instructions.dynamics.split_steps import SplitSteps
from ..lcog.instructions.wires import Attach, TraceOut
from ..lcog.planning.costs import BATH
from ..lcog.planning.passes.lookahead import with_tidying
from ..lcog.planning.passes.splitting import with_splitting
from ..lcog.readout import rounding
from ..lcog.readout.expectations import inner
from ..lcog.readout.nonlinear_checks import require_finite
from ..lcog.runtime.error_estimates import WARN_AT_ONCE, Cause
from ..lcog.runtime.errors import TermLimitError
from ..lcog.runtime.labels import without
from ..lcog.runtime.progress import tracked
from ..lcog.state.model import State
from ..ops.levels import FockOperator
from ..ops.outcomes.feedforward import FeedForward
from ..ops.plumbing.composite import holds
from ..ops.plumbing.rebinding import rebound
from ..ops.recording import unrecorded
from .reverse import Reverse

_FROM_MEANS = stock.ExpectationMP, stock.VarianceMP, own.EffectiveSqueezingMP
_MAX_PROBS_QUBITS = 10
# Run backwards, λ spreads twice as far in phase space as ψ. It may be compressed more coarsely,
# because what that removes lies where ψ, and so their overlap, is small.
_BACKWARD_TOL = 10
_STEPS_AT_ONCE = 64
_AFTERWARDS = 10  # doublings to allow for after a gate, which a split evolution will bring


class AdjointSegment(NamedTuple):
    """An operation; or a step of one of its split evolutions, in shares of that one's time."""

    position: int
    which: int | None = None
    begin: float = 0.0
    length: float = 1.0


def obstacle(circuit: Circuit) -> bool:
    """Whether the states of a circuit cannot be run backwards as merged sums of Gaussians."""
    touched: set[object] = set()
    stages = with_splitting(circuit.stages) if circuit.settings.limits.tol else circuit.stages
    for op, stage in zip(circuit.operations, stages, strict=True):
        if isinstance(op, FeedForward) or not is_reversible(_apart(stage)[0], touched):
            return True
        touched.update(wire for i in _apart(stage)[1] for wire in i.wires)
    for mp in circuit.measurements:
        wires = mp.wires.labels or circuit.wires
        if isinstance(mp, stock.ProbabilityMP):
            fits = mp.obs is None and len(circuit.split(wires)[0]) <= _MAX_PROBS_QUBITS
        elif isinstance(mp, own.FidelityMP):
            fits = (
                not without(circuit.translator.modes, wires)
                and fidelity_target(mp, circuit).is_pure
            )
        else:
            fits = isinstance(mp, (*_FROM_MEANS, own.PostselectionProbabilityMP))
            fits = fits and (mp.obs is not None or isinstance(mp, own.ModeMeasurement))
        if not fits or mp.mv is not None or (mp.obs is not None and holds(mp.obs, FockOperator)):
            return True
    return False


def _apart(stage: Stage) -> tuple[Stage, list[SplitEvolution]]:
    """A stage without its split evolutions, and those. All of them commute."""
    if not (split := [i for i in stage.instructions if type(i) is SplitEvolution]):
        return stage, split
    others = [i for i in stage.instructions if type(i) is not SplitEvolution]
    return stage._replace(instructions=others), split


class Adjoint:
    """One forward run of a normalised tape, for any number of backward ones."""

    def __init__(self, circuit: Circuit, splits: bool, may_move: bool) -> None:
        self.tape, self.circuit = circuit.tape, circuit
        self.splits, self.may_move = splits, may_move or splits
        tape, settings = circuit.tape, circuit.settings
        self.slots: dict[int, list[tuple[int, int]]] = {}  # operation: (data slot, column)
        for column, index in enumerate(tape.trainable_params):
            info = tape.par_info[index]
            self.slots.setdefault(info["op_idx"], []).append((info["p_idx"], column))
        self.values = np.array([float(value) for value in tape.get_parameters()])

        self.stages = stages = with_splitting(circuit.stages) if splits else circuit.stages
        build_recipes(stages)
        # A prepared state cannot be run backwards, but nothing earlier touches its wires.
        prepares = [any(isinstance(i, Attach) for i in stage.instructions) for stage in stages]
        order = sorted(range(len(stages)), key=lambda position: not prepares[position])
        plain = [_apart(stages[position])[0] for position in order]
        simulation = Simulation(with_tidying(plain, _AFTERWARDS * splits, self.may_move))
        self.steps: list[AdjointSegment] = []
        self.segments: list[tuple[State, range]] = []
        self.state = self._before = State.vacuum(settings.limits)
        self._steppers: dict[tuple[int, int], tuple[SplitSteps, Any]] = {}
        grown, prepared, counts = [0], sum(prepares), doublings(plain)
        for k, position in enumerate(tracked(order, len(order), "gates")):
            split, state = _apart(stages[position])[1], simulation.run(self.state, k, k + 1)
            reshapes = any(i.reshapes for i in plain[k].instructions) and k + 1 >= prepared
            self._took(
                AdjointSegment(position), state, reshapes or bool(split) or k + 1 == len(order)
            )
            grown.append(grown[-1] + counts[k])
            for index, evolution in enumerate(split):
                with settings.limits.naming(stages[position].source):
                    for *shares, state in evolution.steps(self.state, is_differentiated=True):
                        self._took(AdjointSegment(position, index, *shares), state, True)
                        grown.append(np.inf)  # type: ignore[arg-type]
        # At the start of the circuit λ has the most terms and ψ the fewest. So join the first
        # segments, and differentiate them together from ψ's side.
        state = self.state
        affordable = np.log2(max(4 * len(state.gaussians), 256))
        while self.segments[1:] and grown[self.segments[1][1].stop] <= affordable:
            (first, _), (_, steps) = self.segments[:2]
            self.segments[:2] = [(first, range(steps.stop))]
        with unrecorded():
            self.queries = [query(mp, self.circuit) for mp in self.circuit.measurements]
        self.readings = analytic.readings(self.queries, state, self.circuit.postselections)

    def _took(self, step: AdjointSegment, state: State, ends_a_segment: bool) -> None:
        self.steps.append(step)
        self.state = state
        if ends_a_segment:
            start = self.segments[-1][1].stop if self.segments else 0
            self.segments.append((self._before, range(start, len(self.steps))))
            self._before = state

    def _bound(self, op: Any, position: int, values: Any) -> Any:
        data = list(op.data)
        for slot, column in self.slots[position]:
            data[slot] = values[column]
        return rebound(op, data)

    @cached_property
    def results(self) -> list[np.ndarray]:
        triples = zip(self.queries, self.readings, self.tape.measurements, strict=True)
        results = [part_of(each.finish(reading), mp)[0] for each, reading, mp in triples]
        for result, mp in zip(results, self.tape.measurements, strict=True):
            require_finite(result, mp)
        return results

    def vjp(self, cotangents: Sequence[np.ndarray]) -> np.ndarray:
        """The derivative of Σ cotangent · result by each trainable parameter."""
        gradient = self._by_observables(cotangents)
        trained = [k for k, (_, steps) in enumerate(self.segments) if self._trains(steps)]
        if not trained or not any(map(np.any, cotangents)):
            return gradient
        segments = self.segments[trained[0] :][::-1]
        stages = [self._reversed(steps) for _, steps in segments[:-1]]
        backward = Simulation(with_tidying(stages, 1, self.may_move))
        ket, waiting = self._costate(cotangents), []
        error = rounding.bracket_rounding(ket, self.state, self.readings[0].readout)
        for k, (before, steps) in enumerate(tracked(segments, len(segments), "gates")):
            waiting += [(ket, before, steps)] * self._trains(steps)
            # The steps of one evolution share its translation, which is most of their cost.
            if waiting and (self.steps[steps[0]].which is None or len(waiting) >= _STEPS_AT_ONCE):
                gradient += autograd.grad(self._brackets)(self.values, waiting)
                waiting = []
            if k < len(backward.stages):
                ket = _on_wires_of(before, backward.advance(ket, k))
        if waiting:
            gradient += autograd.grad(self._brackets)(self.values, waiting)
        scale = max(np.abs(each).max() for each in (gradient, *cotangents))
        WARN_AT_ONCE.add_rounding(error / scale, Cause.ADJOINT, "The gradient")
        return gradient

    def _trains(self, steps: range) -> bool:
        return any(self.steps[k].position in self.slots for k in steps)

    def _traced(self, position: int, values: Any) -> Stage:
        with unrecorded():
            op = self._bound(self.circuit.operations[position], position, values)
            stage = self.circuit.translator.stage(op, position)
        stage = with_splitting([stage])[0] if self.splits else stage
        wires = ([set(i.wires) for i in _apart(each)[1]] for each in (stage, self.stages[position]))
        if next(wires) != next(wires):
            raise ValueError(
                f"{stage.source} cannot be differentiated at a zero that uncouples some of its "
                "wires, since it runs in steps. Start that parameter at a small value."
            )
        return stage

    def _instructions(
        self, steps: range, traced: Mapping[int, Stage], steppers: dict[Any, Any]
    ) -> Iterator[Instruction]:
        for position, index, begin, length in (self.steps[k] for k in steps):
            stage, split = _apart(traced.get(position, self.stages[position]))
            if index is None:  # In a pure circuit, a discard meets only vacuum.
                yield from (i for i in stage.instructions if not isinstance(i, TraceOut))
                continue
            if (position, index) not in steppers:
                steppers[position, index] = split[index].stepper()
            stepper, time = steppers[position, index]
            yield stepper.step(begin * time, length * time)

    def _reversed(self, steps: range) -> Stage:
        own = self._instructions(steps, {}, self._steppers)
        inverse = [i.adjoint() for i in own if not isinstance(i, Attach)]
        source = self.stages[self.steps[steps[-1]].position].source
        return Stage(f"The backward pass through {source}", inverse[::-1])

    def _brackets(self, values: Any, pairs: Sequence[tuple[State, State, range]]) -> Any:
        positions = {self.steps[k].position for _, _, steps in pairs for k in steps}
        traced = {p: self._traced(p, values) for p in sorted(positions & self.slots.keys())}
        total, steppers = 0 * values[0], dict[Any, Any]()
        for bra, ket, steps in pairs:
            for instruction in self._instructions(steps, traced, steppers):
                ket = instruction.apply(ket)
            scale = xp.exp(0.5 * (ket.log_scale + bra.log_scale - self.state.log_scale))
            total = total + xp.real(inner(bra, ket)[:, 0] * scale)[0]
        return total

    def _by_observables(self, cotangents: Sequence[np.ndarray]) -> np.ndarray:
        """The derivatives by the parameters of the measurements themselves."""
        gradient, first = np.zeros(len(self.values)), len(self.tape.operations)
        for position in (p for p in self.slots if p >= first):
            mp = self.tape[position]

            def weighted(values: Any, mp: Any = mp, position: int = position) -> Any:
                with unrecorded():
                    each = query(type(mp)(obs=self._bound(mp.obs, position, values)), self.circuit)
                (result,) = analytic.finish([each], self.state, self.circuit.postselections)
                return (part_of(result, mp)[0] * cotangents[position - first]).sum() + 0 * values[0]

            gradient += autograd.grad(weighted)(self.values)
        return gradient

    def _costate(self, cotangents: Sequence[np.ndarray]) -> State:
        """The λ for which Σ cotangent · result changes by Re <λ|dψ>, in the stored arrays."""
        limits = replace(self.state.limits, tol=_BACKWARD_TOL * self.state.limits.tol)
        state = self.state.with_register(replace(self.state.register, limits=limits))
        norm = self.readings[0].readout.norm[0]
        operators, kets, constant = [], [], 0.0
        parts = self.circuit.measurements, self.tape.measurements, self.queries, self.readings
        for mp, given, each, reading, result, cotangent in zip(
            *parts, self.results, cotangents, strict=True
        ):
            mean = float(np.sum(cotangent * result))
            if not np.any(cotangent):
                continue
            if isinstance(mp, own.PostselectionProbabilityMP):
                constant += 2 * mean * (self.circuit.postselections is not None)
            elif isinstance(mp, own.FidelityMP):
                target = fidelity_target(mp, self.circuit)
                ket = costate.projected_on(target, each.wires, state)
                kets.append(costate.scaled(ket, 2 * cotangent / inner(target, target)[0, 0].real))
                constant -= 2 * mean
            elif isinstance(mp, stock.ProbabilityMP):
                matrix = QubitMatrix(each.wires, np.diag(2 * cotangent + 0j)[None])
                operators.append(TermSum.factor(matrix))
                constant -= 2 * mean
            else:
                weights = _weights_on_means(each, reading, given, cotangent)
                for operator, weight, value in zip(
                    each.operators, weights, reading.means, strict=True
                ):
                    operators += [
                        operator.scaled(weight),
                        operator.adjoint().scaled(np.conj(weight)),
                    ]
                    constant -= 2 * (weight * value[0]).real
        operator = TermSum.sum([*operators, TermSum.identity().scaled(constant)])
        ket = costate.scaled(costate.total([costate.applied(operator, state), *kets]), 1 / norm)
        return replace(ket, log_scale=np.zeros(1), weighted=True)


def _weights_on_means(each: Query, reading: Reading, mp: Any, cotangent: np.ndarray) -> np.ndarray:
    """The w for which cotangent · result changes by Re Σ w · d(mean)."""

    def weighted(means: Any) -> Any:
        own_means = [means[i] for i in range(len(reading.means))]
        return (part_of(each.finish(replace(reading, means=own_means)), mp)[0] * cotangent).sum()

    return np.asarray(autograd.grad(weighted)(np.array(reading.means, complex)))[:, 0]


def _on_wires_of(ket: State, bra: State) -> State:
    """Only the vacuum part of a mode that the ket does not have yet can matter."""
    absent = without(
        bra.gaussians.variables, (*ket.gaussians.variables, *generating_labels(bra.generating))
    )
    return bra.with_gaussians(bra.gaussians.restricted(without(bra.gaussians.variables, absent)))


@contextmanager
def _running(tape: QuantumScript, settings: Settings) -> Iterator[Adjoint | Reverse]:
    with (
        np.errstate(all="ignore"),
        settings.limits.naming("The adjoint method"),
    ):
        circuit = Circuit(tape, settings)
        circuit.tape.trainable_params = tape.trainable_params
        has_arrays = any(map(np.ndim, tape.get_parameters()))
        planner = circuit.planner(circuit.wires, order=1, wants_blocks=False)
        run = None
        if not (has_arrays or obstacle(circuit) or planner.cuts(route := next(planner.routes()))):
            # Steps that are refused leave Fock form to be tried, if the modes are few.
            with suppress(*[TermLimitError] * (route.splits and planner.split_modes < BATH)):
                run = Adjoint(circuit, route.splits, planner.may_move)
        yield run or Reverse(circuit.tape, settings)


def vjp(tape: QuantumScript, cotangents: Any, settings: Settings) -> tuple[np.ndarray, ...]:
    with _running(tape, settings) as run:
        given = [
            np.asarray(c, float) for c in (cotangents if tape.measurements[1:] else [cotangents])
        ]
        # Under jacrev, JAX passes a batch of cotangents.
        extra = given[0].shape[: given[0].ndim - run.results[0].ndim]
        rows = [run.vjp([c[at] for c in given]) for at in np.ndindex(*extra)]
    return _columns(rows, extra)


def _columns(rows: Sequence[Any], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """From one gradient for each result, to one array for each parameter."""
    columns = map(np.array, zip(*rows, strict=True))
    return tuple(column.reshape((*shape, *column.shape[1:])) for column in columns)


def results_and_jacobian(tape: QuantumScript, settings: Settings) -> tuple[Any, Any]:
    """PennyLane's nesting: by measurement and then by parameter, with no level for one alone."""
    with _running(tape, settings) as run:
        entries = []
        for which, result in enumerate(run.results):
            zeros = [0 * each for each in run.results]
            units = np.eye(result.size).reshape(-1, *result.shape)
            rows = [run.vjp([*zeros[:which], unit, *zeros[which + 1 :]]) for unit in units]
            columns = _columns(rows, result.shape)
            entries.append(columns[0] if len(columns) == 1 else columns)
    if len(entries) == 1:
        return run.results[0], entries[0]
    return tuple(run.results), tuple(entries)
