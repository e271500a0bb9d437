"""Gates that need their modes in Fock form."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace

from .. import xp
from ..fock.sizing import Sizing
from ..runtime.labels import Labels, bras
from ..state.conversion import in_fock_form
from ..state.fock_form import squared_up
from ..state.model import State
from ..state.register import Register
from ..xp import Array
from .base import Conditions, Controllable
from .branches import branch_of_rows, by_branch


@dataclass(slots=True)
class FockGate(Controllable):
    """`rule(amplitudes, axes, sizing, *parameters)`, as in `fock.gates`.

    `invert` gives the first parameter of the inverse.
    """

    rule: Callable[..., Array]
    parameters: tuple[Array, ...]
    qubits: Labels
    modes: Labels
    invert: Callable[[Array], Array] = operator.neg
    conditions: Conditions = ()
    is_gaussian, is_unitary, numbers = False, True, ("parameters",)

    def apply(self, state: State) -> State:
        state = in_fock_form(state, self.modes)
        state = self._on_one_side(state, self.qubits, self.modes, self.conditions, lambda x: x)
        if not state.density:
            return state
        conditions = tuple(condition.on_bra() for condition in self.conditions)
        return squared_up(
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
        def act(skipped: int, x: Array, register: Register, sizing: Sizing) -> Array:
            axes = list(map(register.axis, qubits + modes))
            return x if skipped else mirror(self.rule(mirror(x), axes, sizing, *self.parameters))

        register = state.register.unpin(qubits)
        return by_branch(state, *branch_of_rows(register, (), None, conditions, 1), act)

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes + self.condition_qubits

    def adjoint(self) -> "FockGate":
        return replace(self, parameters=(self.invert(self.parameters[0]), *self.parameters[1:]))
