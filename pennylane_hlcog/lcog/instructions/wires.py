"""Preparing, moving and discarding wires."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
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
    reshapes, adds_light = True, False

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
    """Of the stored ket. While JAX compiles, by the bound that a probability is at most 1."""
    square = xp.value(Readout(state.map_arrays(xp.detach)).norm)
    if square is None and (log_scale := xp.value(state.log_scale)) is not None:
        square = np.exp(-log_scale)
    return np.inf if square is None else float(np.abs(square).max()) ** 0.5


@dataclass(slots=True)
class Attach(Instruction):
    """Put a prepared state on wires that hold |0> or vacuum, and are not part of the state."""

    prepared: State
    labels: Labels
    reshapes, numbers = True, ("prepared",)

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
        stale = tuple(q for q in state.register.pinned if q in state.sides(self.labels))
        state = state.with_register(state.register.forgetting(stale))
        joint = density.tensor_product(state, self.prepared)
        for one, other in ((state, self.prepared), (self.prepared, state)):
            if one.error.has_removed:
                # The error of one factor is multiplied by the norm of the other.
                removed = one.error.amplified(_norm(other) + other.error.ket_norm)
                joint.error = joint.error.adding(removed.ket_norm, removed.trace_norm)
        joint.most_levels = max(state.most_levels, self.prepared.most_levels)
        return joint

    @property
    def wires(self) -> Labels:
        return self.labels


@dataclass(slots=True)
class ToFockForm(Instruction):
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
    """Show `read` the state as the gates `first` would make it, and go on without those."""

    read: Callable[[State], None]
    labels: Labels
    first: Sequence[Instruction] = ()

    def apply(self, state: State) -> State:
        self.read(reduce(lambda seen, gate: gate.apply(seen), self.first, state))
        return state

    @property
    def wires(self) -> Labels:
        return self.labels
