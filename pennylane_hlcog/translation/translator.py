"""One circuit's operations as stages, with the kind of each wire and the record of each outcome."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Channel, Operator
from pennylane.ops import Adjoint, Conditional, Controlled, MidMeasure

from ..lcog import xp
from ..lcog.circuit.stages import Stage
from ..lcog.gaussian import gates
from ..lcog.gaussian.maps import PlacedMap, PlacedMaps
from ..lcog.instructions.base import Condition, Instruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.instructions.gates.qubits import QubitGate
from ..lcog.instructions.measurement.feedback import Feedback, Values
from ..lcog.instructions.measurement.projections import ProjectQubit, record_qubit
from ..lcog.instructions.measurement.windows import ProjectWindow
from ..lcog.instructions.wires import TraceOut
from ..lcog.runtime.indexing import Bits
from ..lcog.runtime.labels import Label, some_of
from ..lcog.runtime.limits import Limits, ResourceLimitExceeded
from ..ops import controlled, nongaussian_gates
from ..ops import gates as plain_gates
from ..ops.base import ModeOperation
from ..ops.evolutions import Lindblad, TimeEvolution
from ..ops.gaussian_states import Preparation
from ..ops.outcomes.detection import ModeMeasure, Recorded, Threshold
from ..ops.outcomes.feedforward import FeedForward
from ..ops.outcomes.jumps import CountedLindblad, JumpCounts
from ..ops.outcomes.records import Record
from ..ops.parameters import is_traced
from ..ops.plumbing.composite import hides_derivatives
from ..ops.stationary import Jump, OfOperator
from .evolutions import time_evolution
from .expansion import has_no_effect, is_small_matrix, is_sparse_evolution, primitives, unsupported
from .exponentials import exponential
from .feedforward import feed_forward
from .ledger import Ledger
from .monitoring import counted_evolution
from .qubit_gates import BUILT_IN, qubit_channel, qubit_gate, qubit_preparation
from .schedule import Schedule, schedule
from .stationary import of_operator
from .symbols import needs_shots

# Operations that are their data alone: they hold no other, and read no outcome.
SIMPLE_ON_MODES = {
    kind
    for module in (plain_gates, controlled, nongaussian_gates)
    for kind in vars(module).values()
    if isinstance(kind, type) and kind.__module__ == module.__name__
}
_SIMPLE = BUILT_IN | SIMPLE_ON_MODES
_SWAP = np.eye(4)[[0, 2, 1, 3]]


class Source:
    """Names an operation in an error, without the cost of doing so beforehand."""

    __slots__ = ("op", "position", "repeats")

    def __init__(self, op: Operator, position: int) -> None:
        self.op, self.position, self.repeats = op, position, False

    def __str__(self) -> str:
        name = self.op.name
        if isinstance(self.op, MidMeasure):
            key = "window" if isinstance(self.op.postselect, tuple) else "postselect"
            name = f"{getattr(self.op, 'function', 'measure')}({key}={self.op.postselect})"
        place = f"operation {self.position + 1}" + ", or a repeat of it" * self.repeats
        return f"{name} on wires {some_of(self.op.wires.labels)} ({place})"


def measurements_read_by(thing: Any) -> list[MidMeasure]:
    """The mid-circuit measurements that an operation or a measurement uses."""
    values = getattr(thing, "meas_val", None)
    values = getattr(thing, "mv", None) if values is None else values
    values = [] if values is None else values if isinstance(values, list) else [values]
    inside = [thing.base] if hasattr(thing, "base") else getattr(thing, "inner", ())
    own = [measurement for value in values for measurement in value.measurements]
    return own + [found for part in inside for found in measurements_read_by(part)]


def outcomes_read_by(thing: Any) -> list[str]:
    return [measurement.meas_uid for measurement in measurements_read_by(thing)]


class Translator(Ledger):
    """Translates one circuit. Use it while PennyLane is not recording."""

    def __init__(
        self, hbar: float, limits: Limits, modes: Iterable[Label] = (), has_shots: bool = False
    ) -> None:
        super().__init__(hbar, limits, modes, has_shots)
        self.mixes = False  # whether some operation can make the state mixed
        self.is_traced = False  # whether some operation is being differentiated or compiled
        self.hides = False  # whether that is by numbers which are not among the tape's parameters
        self.history: dict[
            int, tuple[bool, int | None]
        ] = {}  # `mixes` and `batch` at each snapshot
        self.counts_clicks = True  # whether clicks may wait for the end as modes
        self._schedule = Schedule(set(), set(), set())
        self._touched: set[Label] = set()
        self._last_read: dict[str, float] = {}
        self._counts: dict[int, JumpCounts] = {}  # of each `measure_jumps`, by its place

    def stages(
        self, operations: Sequence[Operator], read_at_end: Iterable[str] = ()
    ) -> list[Stage]:
        """Translate primitive operations. Outcomes are forgotten once nothing will read them."""
        for position, op in enumerate(operations):
            if type(op) not in _SIMPLE:
                self._last_read.update(dict.fromkeys(outcomes_read_by(op), position))
            if type(op) is CountedLindblad:
                self._counts[position] = next(
                    o for o in operations[position:] if type(o) is JumpCounts
                )
        at_end = dict.fromkeys(read_at_end, np.inf)
        if at_end or self._last_read:
            self._schedule = schedule(operations, self._last_read, at_end, self.has_shots)
            if not self.counts_clicks:
                self._schedule.counted.clear()
        self._last_read.update(at_end)
        stages, seen = [], dict[int, Stage]()
        for position, op in enumerate(operations):
            if (stage := seen.get(id(op))) is None:
                stage = self.stage(op, position)
                if type(op) in SIMPLE_ON_MODES and op.is_unitary:
                    seen[id(op)] = stage
            else:
                stage.source.repeats = True  # type: ignore[attr-defined]
            stages.append(stage)
        return stages

    def stage(self, op: Operator, position: int) -> Stage:
        self._position, self._made = position, 0
        self.history[position] = self.mixes, self.batch
        source = Source(op, position)
        try:
            instructions = self._primitive(op)
        except ResourceLimitExceeded as exceeded:
            raise self.limits.refusal(source, exceeded) from None
        is_simple = type(op) in _SIMPLE
        traced = is_traced(*op.data) if is_simple else _holds_traced(op)
        self.is_traced |= traced
        self.hides |= traced and not is_simple and not is_traced(*op.data)
        if is_simple or not has_no_effect(op):
            self._touched.update(op.wires.labels)
        for identifier in (
            dict.fromkeys(outcomes_read_by(op)) if self._last_read and not is_simple else ()
        ):
            if self._last_read[identifier] == position:
                record = self.records[identifier]
                forget = TraceOut(record.qubits, record.wires.modes, self.fresh())
                instructions.append(record.window or forget)
        if is_simple:
            return Stage(source, instructions, False, traced)
        measurement = self._counts.get(position, None if type(op) is JumpCounts else op)
        postselects = isinstance(measurement, MidMeasure) and measurement.postselect is not None
        postselects |= any(isinstance(i, ProjectWindow) for i in instructions)
        return Stage(
            source, instructions, postselects or isinstance(op, qml.Projector | Jump), traced
        )

    def translate(self, op: Operator) -> list[Instruction]:
        return [instruction for part in primitives([op]) for instruction in self._primitive(part)]

    def gaussian_steps(self, owner: str, op: Operator) -> PlacedMaps:
        instructions = self.translate(op)
        if not all(isinstance(i, GaussianGate) and not i.reshapes for i in instructions):
            raise DeviceError(
                f"{owner}: each operation inside must be a Gaussian gate on modes, received {op}. "
                "Apply qubit gates outside it, and model noise by gates on environment modes."
            )
        return tuple(step for i in instructions for step in i.branches[0])  # type: ignore[attr-defined]

    def _primitive(self, op: Operator) -> list[Instruction]:
        if type(op) in BUILT_IN:
            gate = qubit_gate(op, self)
            self.declare(op, gate.qubits, ())
            return [gate]
        if type(op) in _SIMPLE:
            return self._mode_operation(op)
        if isinstance(op, MidMeasure):
            return [] if type(op) is JumpCounts else self._measurement(op)
        if type(op) is CountedLindblad and (counts := self._counts.get(self._position)):
            self.mixes, name = True, counts.meas_uid
            instructions, self.records[name] = counted_evolution(
                op, counts, name in self._last_read, self
            )
            return instructions
        if isinstance(op, FeedForward):
            self.declare(op, (), op.mode_wires)
            return feed_forward(op, self)
        if isinstance(op, TimeEvolution):
            self.mixes |= not op.is_unitary
            return time_evolution(op, self)
        if isinstance(op, OfOperator):
            self.mixes |= not self._touched.isdisjoint(op.wires.labels) and not isinstance(op, Jump)
            return of_operator(op, self)
        if isinstance(op, ModeOperation):
            return self._mode_operation(op)
        if has_no_effect(op) or isinstance(op, qml.Snapshot):
            return []
        if isinstance(op, Conditional):
            return self._conditional(op)
        if isinstance(op, Adjoint):
            return [instruction.adjoint() for instruction in reversed(self._unitary(op))]
        if isinstance(op, Controlled) and not is_small_matrix(op):
            self.declare(op, op.control_wires.labels, ())
            condition = Condition.equal(op.control_wires.labels, op.control_values)
            return [instruction.when(condition) for instruction in self._unitary(op)]
        if is_sparse_evolution(op):
            return exponential(op, self)
        return self._on_qubits(op)

    def _mode_operation(self, op: Any) -> list[Instruction]:
        instructions: list[Instruction] = op.instructions(self)
        self.declare(op, op.qubit_wires, op.mode_wires)
        self.mixes |= not op.is_unitary
        return instructions

    def _on_qubits(self, op: Operator) -> list[Instruction]:
        qubits = op.wires.labels
        self.declare(op, qubits, ())
        if isinstance(op, Channel):
            self.mixes = True
            return [qubit_channel(op, self)]
        if isinstance(op, qml.QubitDensityMatrix):
            self.mixes = True
            return [TraceOut(qubits, (), self.fresh()), qubit_preparation(op, qubits, self)]
        if isinstance(op, qml.StatePrep):
            if self._touched.isdisjoint(qubits):
                return [qubit_preparation(op, qubits, self)]
            return [
                instruction for part in op.decomposition() for instruction in self.translate(part)
            ]
        if isinstance(op, qml.Projector):
            # How qml.defer_measurements writes a post-selection.
            if len(op.data[0]) != len(qubits):
                raise unsupported(op)
            return [ProjectQubit(q, int(bit)) for q, bit in zip(qubits, op.data[0], strict=True)]
        return [qubit_gate(op, self)]

    def _unitary(self, modified: Operator) -> list[Instruction]:
        instructions = self._primitive(modified.base)
        if isinstance(modified.base, Lindblad) or not all(i.is_unitary for i in instructions):
            raise DeviceError(
                f"{modified.name} is not supported on hlcog.hybrid: only a gate can be inverted or "
                f"controlled, and {modified.base.name} is not one. For noise that depends on "
                "qubits, use ControlledGaussianChannel; to depend on an outcome, use qml.cond."
            )
        return instructions

    def _measurement(self, op: MidMeasure) -> list[Instruction]:
        if isinstance(op, ModeMeasure):
            self.declare(op, (), op.wires.labels)
            counted = isinstance(op, Threshold) and op.meas_uid in self._schedule.counted
            instructions, record = op.counted(self) if counted else op.recorded(self)
            self.mixes = True
        else:
            instructions, record = self._qubit_measurement(op)
        self.records[op.meas_uid] = record
        if record.window is not None:
            return instructions + self._within_window(op, record)
        if op.postselect is not None:
            return instructions
        self.mixes = True
        if op.meas_uid not in self._last_read:
            del self.records[op.meas_uid]  # so that a reader that was missed is an error
            wires, is_mode = op.wires.labels, isinstance(op, ModeMeasure)
            unread = TraceOut(wires * (not is_mode), wires * is_mode, self.fresh())
            forget = TraceOut(record.qubits, (), self.fresh())
            return [unread] if op.reset else [*instructions, forget]
        if op.meas_uid in self._schedule.drawn:
            instructions.append(self.reading(Feedback(record.wires)))
        elif op.meas_uid in self._schedule.may_wait and (record.photons or record.positions):
            instructions.append(Feedback(record.wires, may_wait=True))
        return instructions

    def _within_window(self, op: MidMeasure, record: Record) -> list[Instruction]:
        """Shots outside it are lost. Without shots, what reads the outcome commutes with it."""
        window: Any = record.window
        if (last_read := self._last_read.get(op.meas_uid)) is None:
            return [window]
        if not self.has_shots:
            if last_read == np.inf:
                raise needs_shots(
                    f"Returning the outcome of {op!r}", "it is only known to be inside"
                )
            return []
        self.records[op.meas_uid] = replace(record, window=None)

        def is_inside(values: Values) -> np.ndarray:
            return np.asarray(
                (window.low <= values[window.mode]) & (values[window.mode] <= window.high)
            )

        return [self.reading(Feedback(record.wires, keeps=is_inside))]

    def _qubit_measurement(self, op: MidMeasure) -> Recorded:
        (qubit,) = op.wires.labels
        self.declare(op, (qubit,), ())
        if op.postselect is None:
            record = self.fresh()
            reset = [TraceOut((qubit,), (), self.fresh())] if op.reset else []
            return [*record_qubit(qubit, record), *reset], Record(qubits=(record,))
        if np.shape(op.postselect) or op.postselect not in (0, 1):
            raise ValueError(
                f"qml.measure: postselect must be 0, 1 or None, received {op.postselect!r}. "
                "For a mode, use hlcog.measure_fock or hlcog.measure_homodyne."
            )
        bit = int(op.postselect)
        return [ProjectQubit(qubit, bit, op.reset)], Record.known(bit)

    def _conditional(self, op: Conditional) -> list[Instruction]:
        signal, base = self.signal(op.meas_val), op.base
        if isinstance(base, MidMeasure | qml.Projector | OfOperator):
            raise DeviceError(
                f"A conditional {base.name} is not supported on hlcog.hybrid: qml.cond must apply "
                "gates, channels or preparations of given states. Apply this one outside it."
            )
        wires = signal.wires
        if not wires.labels:
            instructions = self._primitive(base)
            return instructions if _is_true(op, signal.value({})) else []

        def holds(values: Values) -> np.ndarray:
            return signal.on_samples(values).astype(bool)

        if wires.modes:
            if not self.has_shots:
                raise needs_shots(
                    "qml.cond on a quadrature or a photon number", "it has endless outcomes"
                )
            self.sampled.update(wires.labels)
            return [Feedback.guarded(wires, holds, self._primitive(base))]

        def test(bits: Bits) -> np.ndarray:
            return holds(dict(zip(wires.qubits, bits.T, strict=True)))

        condition = Condition(wires.qubits, test)
        if isinstance(base, Preparation | qml.QubitDensityMatrix):
            return self._conditional_preparation(base, condition)
        try:
            return [instruction.when(condition) for instruction in self._primitive(base)]
        except NotImplementedError:
            raise DeviceError(
                f"{op.name} is not supported on hlcog.hybrid: a preparation must be inside one "
                "qml.cond alone. Join the conditions with &."
            ) from None

    def _conditional_preparation(self, op: Operator, condition: Condition) -> list[Instruction]:
        """Prepare on spare wires, swap them in where the condition holds, and discard them."""
        wires, spare = op.wires.labels, tuple(self.fresh() for _ in op.wires)
        count = op.num_qubits if isinstance(op, Preparation) else len(wires)
        self.declare(op, wires[:count], wires[count:])
        if isinstance(op, Preparation):
            instructions = op.on_empty(spare, self)
        else:
            instructions = [qubit_preparation(op, spare, self)]
        for i, pair in enumerate(zip(wires, spare, strict=True)):
            on_modes = GaussianGate(((PlacedMap.of(gates.swap(), pair),),))
            swap = QubitGate.constant(pair, _SWAP) if i < count else on_modes
            instructions.append(swap.when(condition))
        return [*instructions, TraceOut(spare[:count], spare[count:], self.fresh())]


def _holds_traced(op: Operator) -> bool:
    """An `Evolution` leaves its generator's numbers out of its data."""
    wrapped = [op]
    while hasattr(wrapped[-1], "base"):
        wrapped.append(wrapped[-1].base)
    return any(is_traced(*each.data) for each in wrapped) or hides_derivatives(op)


def _is_true(op: Conditional, condition: Any) -> bool:
    """A condition on post-selected outcomes decides, once, whether the operation is there."""
    known = xp.value(xp.adopt(condition))
    if known is None or np.any(known) != np.all(known):
        raise DeviceError(
            f"{op.name} is not supported on hlcog.hybrid: a condition on a post-selected outcome "
            f"must have one known value, received {condition}. Test one entry of a vector "
            "outcome, and keep the post-selected value a constant under jax.jit."
        )
    return bool(np.all(known))
