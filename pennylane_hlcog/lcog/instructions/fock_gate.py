"""Gates that need their modes in Fock form."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import xp
from ..evolution.generator import Generator
from ..fock.fock_truncation import FockTruncation
from ..gaussian.operators import TermSum
from ..runtime.labels import Labels, bras
from ..state.conversion import in_fock_form
from ..state.fock_form import with_equal_sides
from ..state.frame_changes import centred, unframed
from ..state.model import State
from ..state.register import Register
from ..xp import Array
from .base import Conditions, Controllable
from .control import branch_of_rows, by_branch
from .framed_evolution import FockEvolution, try_gate_in_frames


@dataclass(slots=True)
class FockGate(Controllable):
    """`rule(amplitudes, axes, sizing, *parameters)`, as in `fock.gates`.

    `invert` gives the first parameter of the inverse. If the gate is exp(−iH) for a polynomial H,
    `exponent(*wires, *parameters)` gives that, and bright light can keep its frame.
    """

    rule: Callable[..., Array]
    parameters: tuple[Array, ...]
    qubits: Labels
    modes: Labels
    invert: Callable[[Array], Array] = operator.neg
    conditions: Conditions = ()
    exponent: Callable[..., TermSum] | None = None
    is_gaussian, is_unitary, numbers = False, True, ("parameters",)

    def apply(self, state: State) -> State:
        state = in_fock_form(state, self.modes)
        if self.exponent is None or state.frames.keys().isdisjoint(self.modes):
            return self.in_place(unframed(state, self.modes))
        wires = self.qubits + self.modes
        generator = Generator(self.exponent(*wires, *self.parameters), (), wires, False)
        outcome = try_gate_in_frames(
            state, FockEvolution(generator, np.ones(1), 1, self.conditions)
        )
        if isinstance(outcome, State):
            return outcome
        return centred(self.in_place(outcome.state), outcome.modes_to_centre)

    def in_place(self, state: State) -> State:
        """On the levels as they are, whatever their frames."""
        state = self._on_one_side(state, self.qubits, self.modes, self.conditions, lambda x: x)
        if not state.density:
            return state
        conditions = tuple(condition.on_bra() for condition in self.conditions)
        return with_equal_sides(
            self._on_one_side(state, bras(self.qubits), bras(self.modes), conditions, xp.conj)
        )

    def _on_one_side(
        self,
        state: State,
        qubits: Labels,
        modes: Labels,
        conditions: Conditions,
        mirror: Callable[[Array], Array],
    ) -> State:
        def act(skipped: int, x: Array, register: Register, truncation: FockTruncation) -> Array:
            axes = list(map(register.axis, qubits + modes))
            return (
                x if skipped else mirror(self.rule(mirror(x), axes, truncation, *self.parameters))
            )

        register = state.register.unpin(qubits)
        return by_branch(state, *branch_of_rows(register, (), None, conditions, 1), act)

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes + self.condition_qubits

    def adjoint(self) -> "FockGate":
        return replace(self, parameters=(self.invert(self.parameters[0]), *self.parameters[1:]))
