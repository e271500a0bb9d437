"""Gates and channels on qubits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ... import xp
from ...gaussian.linalg import identity
from ...gaussian.maps import Recipe
from ...runtime.labels import Hidden, Labels, bras
from ...state.model import State
from ...state.register import Register, is_monomial
from ...xp import Array
from ..base import Conditions, Controllable, evaluate_conditions

_FLAG = Hidden("condition")


def _multiply(
    register: Register,
    matrix: Array,
    support: np.ndarray,
    qubits: Labels,
    conditions: Conditions,
    otherwise: float = 1.0,
) -> Register:
    """Apply a matrix where the conditions hold, and `otherwise` times the identity elsewhere."""
    if not conditions:
        return register.apply(matrix, support, qubits)
    register, passed = evaluate_conditions(register, conditions)
    flagged = register.with_bits(
        (*register.pinned, _FLAG), np.column_stack([register.bits, passed.astype(np.uint8)])
    )
    eye = identity(len(support))[None]
    matrix = xp.block([[otherwise * eye, 0 * eye], [0 * eye, matrix]])
    support = block_diag(np.eye(len(support), dtype=bool), support)
    return flagged.apply(matrix, support, (_FLAG, *qubits)).forgetting((_FLAG,))


def _sandwich(
    state: State,
    matrix: Array,
    support: np.ndarray,
    qubits: Labels,
    conditions: Conditions,
    otherwise: float = 1.0,
) -> Register:
    register = _multiply(state.register, matrix, support, qubits, conditions, otherwise)
    if not state.density:
        return register
    on_bra = tuple(condition.on_bra() for condition in conditions)
    return _multiply(register, xp.conj(matrix), support, bras(qubits), on_bra, otherwise)


@dataclass(slots=True)
class QubitGate(Controllable):
    """A matrix that can be non-zero only where `support` is true, whatever its parameters."""

    qubits: Labels
    matrix: Recipe
    support: np.ndarray
    inverted: bool = False
    conditions: Conditions = ()
    is_unitary, numbers = True, ("matrix",)

    @classmethod
    def constant(cls, qubits: Labels, matrix: np.ndarray) -> "QubitGate":
        return cls(qubits, Recipe.of(matrix[None] + 0j), matrix != 0)

    def action(self) -> Array:
        return xp.dagger(self.matrix.build()) if self.inverted else self.matrix.build()

    def apply(self, state: State) -> State:
        rows = _sandwich(state, self.action(), self.support, self.qubits, self.conditions)
        return state.with_register(rows)

    @property
    def wires(self) -> Labels:
        return self.qubits + self.condition_qubits if self.conditions else self.qubits

    def adjoint(self) -> "QubitGate":
        return replace(self, support=self.support.T.copy(), inverted=not self.inverted)

    def recipes(self) -> Iterable[Recipe]:
        return (self.matrix,)


@dataclass(slots=True)
class QubitChannel(Controllable):
    qubits: Labels
    kraus: Sequence[Array]
    supports: Sequence[np.ndarray]
    conditions: Conditions = ()
    reshapes, numbers = True, ("kraus",)

    def apply(self, state: State) -> State:
        sides = state.sides(self.qubits)
        register = state.register.including(sides)
        sparse = any(q in register.pinned for q in sides) and all(map(is_monomial, self.supports))
        register = register.pin(state.sides(self.condition_qubits))
        state = state.with_register(register.pin(sides) if sparse else register.unpin(sides))
        parts = (
            _sandwich(state, matrix, support, self.qubits, self.conditions, float(k == 0))
            for k, (matrix, support) in enumerate(zip(self.kraus, self.supports, strict=True))
        )
        combine = Register.total if state.density else Register.mixture
        return state.with_register(combine(parts).without_zero_rows())

    @property
    def wires(self) -> Labels:
        return self.qubits + self.condition_qubits
