"""Instructions that add wires to the state, discard them, rename them or change their form.

A wire that the state does not mention is in |0> or vacuum. So a reset is a partial trace, and a
preparation is a partial trace followed by a tensor product.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .. import xp
from ..readout.expectations import Readout
from ..runtime.labels import Bra, Hidden, Label, Labels
from ..state import density
from ..state.conversion import in_fock_form
from ..state.model import State
from .base import Condition, Instruction


@dataclass(slots=True)
class TraceOut(Instruction):
    """Trace out wires, leaving |0> and vacuum. `tag` goes into the environment's labels."""

    qubits: Labels
    modes: Labels
    tag: Hashable

    reshapes = True
    adds_light = False

    def when(self, condition: Condition) -> Self:
        # An operation's own environment is empty wherever the operation is not applied.
        if not all(isinstance(wire, Hidden) for wire in self.wires):
            raise NotImplementedError
        return self

    def apply(self, state: State) -> State:
        state = density.discard_qubits(state, self.qubits)
        return density.discard_modes(state, self.modes, self.tag)

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes

    emptied = wires


def _norm(state: State) -> float:
    """Return the largest norm in the batch of the stored arrays, without their `log_scale`.

    While JAX compiles, it is bounded instead: exp(log_scale) · norm² is a probability, at most 1.
    """
    squared_norm = xp.value(Readout(state.map_arrays(xp.detach)).norm)
    if squared_norm is None:
        log_scale = xp.value(state.log_scale)
        if log_scale is None:
            return np.inf
        squared_norm = np.exp(-log_scale)
    return float(np.abs(squared_norm).max()) ** 0.5


@dataclass(slots=True)
class Attach(Instruction):
    """Put a prepared state on wires that hold |0> or vacuum, and are not part of the state."""

    prepared: State
    labels: Labels

    reshapes = True
    numbers = ("prepared",)

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return not self.prepared.register.levels

    def when(self, condition: Condition) -> Self:
        # Spare wires can be prepared whatever the condition: they reach the circuit only through
        # a conditional swap.
        if not all(isinstance(wire, Hidden) for wire in self.wires):
            raise NotImplementedError
        return self

    def apply(self, state: State) -> State:
        # A qubit in |0> may still be listed as pinned, and would then appear twice in the product.
        sides = state.sides(self.labels)
        still_listed = tuple(qubit for qubit in state.register.pinned if qubit in sides)
        state = state.with_register(state.register.forgetting(still_listed))
        joint = density.tensor_product(state, self.prepared)
        for factor, other in ((state, self.prepared), (self.prepared, state)):
            if factor.error.has_removed:
                # The error of one factor is multiplied by the norm of the other.
                removed = factor.error.amplified(_norm(other) + other.error.ket_norm)
                joint.error = joint.error.adding(removed.ket_norm, removed.trace_norm)
        joint.most_levels = max(state.most_levels, self.prepared.most_levels)
        return joint

    @property
    def wires(self) -> Labels:
        return self.labels


@dataclass(slots=True)
class ToFockForm(Instruction):
    """Convert modes to Fock form, at the point in the circuit that the planner has chosen."""

    modes: Labels

    is_gaussian = False

    def apply(self, state: State) -> State:
        return in_fock_form(state, self.modes)

    @property
    def wires(self) -> Labels:
        return self.modes


@dataclass(slots=True)
class Rename(Instruction):
    """Move a mode's state to an unused label, leaving vacuum."""

    old: Label
    new: Label

    def apply(self, state: State) -> State:
        names = {self.old: self.new, Bra(self.old): Bra(self.new)}
        moved = state.with_parts(state.gaussians.renamed(names), state.register.renamed(names))
        moved.frames = {names.get(mode, mode): alpha for mode, alpha in state.frames.items()}
        return moved

    @property
    def wires(self) -> Labels:
        return self.old, self.new

    @property
    def emptied(self) -> Labels:
        return (self.old,)

    def adjoint(self) -> "Rename":
        return Rename(self.new, self.old)


@dataclass(slots=True)
class Peek(Instruction):
    """Pass the state to the callback `read`, and leave it unchanged.

    The instructions in `first`, such as a change of basis, act only on the copy that is read.
    """

    read: Callable[[State], None]
    labels: Labels
    first: Sequence[Instruction] = ()

    def apply(self, state: State) -> State:
        shown = state
        for instruction in self.first:
            shown = instruction.apply(shown)
        self.read(shown)
        return state

    @property
    def wires(self) -> Labels:
        return self.labels
