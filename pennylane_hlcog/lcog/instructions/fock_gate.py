"""Gates that are not Gaussian, and so need their modes in Fock form.

A gate is a *rule*, which multiplies a tensor of amplitudes by its matrix U. A rule counts photons
from the vacuum, whereas bright light is stored in a *frame*, displaced to near its mean field. Such
a mode normally loses its frame before the gate. But if U = exp(−iH) for a known polynomial H, the
gate can instead be run as an evolution under H, in frames that follow the light.
"""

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
from .control import SKIPPED, branch_of_rows, by_branch
from .framed_evolution import FockEvolution, try_gate_in_frames


@dataclass(slots=True)
class FockGate(Controllable):
    """A gate on qubits and on modes in Fock form.

    Attributes:
        rule: `rule(amplitudes, axes, truncation, *parameters)` returns the new amplitudes, as in
            `fock.gates`. The axes are those of the qubits, and then of the modes.
        invert: Maps the first parameter to that of the inverse gate.
        exponent: If the gate is exp(−iH) for a polynomial H, `exponent(*wires, *parameters)` is H.
    """

    rule: Callable[..., Array]
    parameters: tuple[Array, ...]
    qubits: Labels
    modes: Labels
    invert: Callable[[Array], Array] = operator.neg
    conditions: Conditions = ()
    exponent: Callable[..., TermSum] | None = None

    is_gaussian = False
    is_unitary = True
    numbers = ("parameters",)

    def apply(self, state: State) -> State:
        state = in_fock_form(state, self.modes)
        if self.exponent is None or state.frames.keys().isdisjoint(self.modes):
            return self.on_stored_levels(unframed(state, self.modes))

        # The gate is the evolution under H for unit time.
        wires = self.qubits + self.modes
        generator = Generator(self.exponent(*wires, *self.parameters), (), wires, False)
        outcome = try_gate_in_frames(
            state, FockEvolution(generator, np.ones(1), 1, self.conditions)
        )
        if isinstance(outcome, State):
            return outcome
        # The frames did not pay, and have been removed. Some modes may get new ones afterwards.
        return centred(self.on_stored_levels(outcome.state), outcome.modes_to_centre)

    def on_stored_levels(self, state: State) -> State:
        """Apply the rule to the levels as they are stored, whatever their frames."""
        state = self._on_one_side(state, self.qubits, self.modes, self.conditions, is_bra=False)
        if not state.density:
            return state
        conditions = tuple(condition.on_bra() for condition in self.conditions)
        return with_equal_sides(
            self._on_one_side(state, bras(self.qubits), bras(self.modes), conditions, is_bra=True)
        )

    def _on_one_side(
        self, state: State, qubits: Labels, modes: Labels, conditions: Conditions, is_bra: bool
    ) -> State:
        """Apply U, or on the bra side U*, to the rows that pass the conditions."""

        def act(
            branch: int, tensor: Array, register: Register, truncation: FockTruncation
        ) -> Array:
            if branch == SKIPPED:
                return tensor
            axes = list(map(register.axis, qubits + modes))
            if is_bra:
                # U* x = (U x*)*, so one rule serves both sides.
                return xp.conj(self.rule(xp.conj(tensor), axes, truncation, *self.parameters))
            return self.rule(tensor, axes, truncation, *self.parameters)

        register, branch = branch_of_rows(
            state.register.unpin(qubits), (), None, conditions, SKIPPED
        )
        return by_branch(state, register, branch, act)

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes + self.condition_qubits

    def adjoint(self) -> "FockGate":
        return replace(self, parameters=(self.invert(self.parameters[0]), *self.parameters[1:]))
