"""Make one stage of the displacements of a mode in Fock form, and the gates on their control.

A *pulse* is a gate on one qubit, if any, followed by a displacement D(±α) of one mode, whose sign
may depend on that qubit. Echoed conditional displacements and quantum signal processing are long
runs of these. A `PulseSequence` runs them all in one loop, with its own backward pass, and so saves
the engine's bookkeeping between gates.

Under a gradient, a sequence can also *leave room*: keep every level that its displacements could
reach. If it holds all the derivatives of the circuit, no perturbed copies are then needed.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ... import xp
from ...circuit.stages import Stage
from ...fock.displaced_basis import BRIGHT
from ...fock.pulses import Pulse
from ...gaussian.maps import Displace
from ...instructions.control import BOTH_BITS
from ...instructions.fock_gate import FockGate
from ...instructions.gates.gaussian_gate import GaussianGate
from ...instructions.gates.pulse_sequence import PulseSequence
from ...instructions.gates.qubits import QubitGate
from ...instructions.measurement.projections import ProjectQubit
from ...runtime.indexing import pack
from ...runtime.labels import Label
from ...state.pinned_blocks import is_monomial

# A sequence leaves room for (Σ|α|)² photons. Past this sum, perturbed copies cost less. Set by
# hand, and affects only time.
_WIDEST_ROOM = 60.0


class PlacedPulse(NamedTuple):
    """A pulse, with the wires that it acts on."""

    pulse: Pulse
    mode: Label
    qubits: set[Label]  # that of its qubit gate, and its control; these may differ or be absent


def as_pulse(stage: Stage) -> PlacedPulse | None:
    """Read a stage as an optional one-qubit gate and then a displacement; None if it is not."""
    if not 0 < len(stage.instructions) < 3:
        return None
    *qubit_gates, gate = stage.instructions
    if type(gate) is not GaussianGate or gate.conditions or len(gate.controls) > 1:
        return None
    signs = _signs(gate)
    if signs is None:
        return None
    step = gate.branches[0][0]
    if len(step.inputs) != 1:
        return None
    action = step.recipe.build()
    if type(action) is not Displace:
        return None
    mode = step.inputs[0]
    if not qubit_gates:
        return PlacedPulse(Pulse(None, action.alpha, signs), mode, set(gate.controls))
    (qubit_gate,) = qubit_gates
    if type(qubit_gate) is not QubitGate or qubit_gate.conditions or len(qubit_gate.qubits) != 1:
        return None
    pulse = Pulse(qubit_gate.action(), action.alpha, signs)
    return PlacedPulse(pulse, mode, {*gate.controls, *qubit_gate.qubits})


def _signs(gate: GaussianGate) -> tuple[float, float] | None:
    """For the control's bits 0 and 1: +1 where the gate applies a map, and −1 where its inverse.

    It is None unless the gate is one uncontrolled map, or a map in one branch and its inverse in
    the other.
    """
    branches = gate.branches
    if not gate.controls:
        return (1.0, 1.0) if len(branches[0]) == 1 and not branches[0][0].inverted else None
    # With the usual rule, `pack`, the bit is the branch's index already.
    if gate.select is not pack:
        branches = tuple(branches[k] for k in gate.select(BOTH_BITS))  # type: ignore[misc]
    if len(branches[0]) != 1 or len(branches[1]) != 1:
        return None
    (zero,), (one,) = branches
    if zero.recipe is not one.recipe or zero.inputs != one.inputs or zero.inverted == one.inverted:
        return None
    return (-1.0, 1.0) if zero.inverted else (1.0, -1.0)


@dataclass(slots=True)
class _PulseRun:
    """Consecutive stages that are pulses on one mode and at most one qubit."""

    qubit: Label | None = None
    mode: Label | None = None
    pulses: list[Pulse] = field(default_factory=list)
    mixes_qubit: bool = False  # whether it can put the qubit in a superposition

    @classmethod
    def starting(cls, stages: Sequence[Stage], start: int) -> "_PulseRun":
        """The longest run from this position, which may have no pulses."""
        run = cls()
        for position in range(start, len(stages)):
            if not run.try_to_add(stages[position]):
                break
        return run

    def try_to_add(self, stage: Stage) -> bool:
        """Add a stage if it continues the run, and say whether it did."""
        placed = as_pulse(stage)
        if placed is None:
            return False
        pulse, mode, qubits = placed
        # A large displacement that both branches take is cheaper as a move of the mode's frame.
        is_uncontrolled = pulse.signs[0] == pulse.signs[1]
        if is_uncontrolled and np.abs(xp.detach(pulse.alpha)).max() >= BRIGHT:
            return False
        if self.qubit is not None:
            qubits.add(self.qubit)
        if len(qubits) > 1 or (self.pulses and mode != self.mode):
            return False
        self.mode = mode
        self.qubit = next(iter(qubits), None)
        first = stage.instructions[0]
        self.mixes_qubit |= type(first) is QubitGate and not is_monomial(first.support)
        self.pulses.append(pulse)
        return True


def has_own_derivative(stages: Sequence[Stage]) -> bool:
    """Whether one pulse sequence can hold all the derivatives, so that no copies are needed.

    That is so if, from the first trained stage on, nothing but that sequence acts on a mode. It
    must also mix its qubit, and have Σ|α| below `_WIDEST_ROOM`.
    """

    def is_on_qubits(stage: Stage) -> bool:
        return all(type(i) in (QubitGate, ProjectQubit) for i in stage.instructions)

    trained_on_modes = (k for k, s in enumerate(stages) if s.is_traced and not is_on_qubits(s))
    start = next(trained_on_modes, len(stages))
    run = _PulseRun.starting(stages, start)
    first_trained = next((k for k, stage in enumerate(stages[:start]) if stage.is_traced), start)
    others = (*stages[first_trained:start], *stages[start + len(run.pulses) :])
    distance = sum(float(np.abs(xp.detach(pulse.alpha)).max()) for pulse in run.pulses)
    return all(map(is_on_qubits, others)) and run.mixes_qubit and distance < _WIDEST_ROOM


def with_sequences(
    stages: Sequence[Stage], fock_modes: Collection[Label], leaves_room: bool
) -> list[Stage]:
    """Replace each run of pulses on a mode in Fock form by one `PulseSequence`.

    Args:
        stages: The stages.
        fock_modes: The modes that the route holds in Fock form throughout. Others are in that form
            from a gate that needs it until they are emptied.
        leaves_room: Whether the trained run must leave room for its own derivative. It then becomes
            a sequence whatever the form of its mode.
    """
    result = []
    in_fock_form = set(fock_modes)
    position = 0
    while position < len(stages):
        run = _PulseRun.starting(stages, position) if in_fock_form or leaves_room else _PulseRun()
        group = stages[position : position + max(len(run.pulses), 1)]
        position += len(group)
        is_traced = any(stage.is_traced for stage in group)
        needs_room = leaves_room and is_traced
        # A qubit that no gate mixes can stay pinned: stored as a definite bit. A sequence would
        # hold amplitudes for both of its levels, and so double the state.
        is_worth_joining = run.mixes_qubit or (run.pulses and run.qubit is None)
        if is_worth_joining and (run.mode in in_fock_form or needs_room):
            sequence = PulseSequence(run.qubit, run.mode, tuple(run.pulses), needs_room)
            sources = [stage.source for stage in group]
            result.append(Stage(sources, [sequence], is_traced=is_traced))
            continue
        result += group
        # A group of several stages holds only pulses, which change no mode's form.
        for instruction in group[0].instructions:
            if type(instruction) is FockGate:
                in_fock_form.update(instruction.modes)
            in_fock_form.difference_update(w for w in instruction.emptied if w not in fock_modes)
    return result
