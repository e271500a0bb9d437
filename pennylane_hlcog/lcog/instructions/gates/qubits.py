"""Gates and channels on qubits. They change the register, and never the Gaussians.

Each matrix comes with its *support*: a Boolean matrix that marks the entries which can be non-zero
for any value of the parameters. The register uses it to decide which qubits can stay pinned. The
values themselves cannot decide that, because an entry that is zero may have a derivative.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ... import xp
from ...gaussian.linalg import identity
from ...gaussian.maps import Recipe
from ...runtime.labels import Hidden, Labels, bras
from ...state.model import State
from ...state.pinned_blocks import is_monomial
from ...state.register import Register
from ...xp import Array
from ..base import Conditions, Controllable, evaluate_conditions

# A temporary pinned qubit, whose bit says whether a row has passed the conditions.
_FLAG = Hidden("condition")


def _multiply_one_side(
    register: Register,
    matrix: Array,
    support: np.ndarray,
    qubits: Labels,
    conditions: Conditions,
    otherwise: float = 1.0,
) -> Register:
    """Apply a matrix where the conditions hold, and `otherwise` times the identity elsewhere.

    `matrix` has the shape (batch, d, d), and `support` (d, d).
    """
    if not conditions:
        return register.apply(matrix, support, qubits)
    # However many qubits the conditions read, the matrix gains only the flag as a control.
    register, passed = evaluate_conditions(register, conditions)
    flagged = register.with_bits(
        (*register.pinned, _FLAG), np.column_stack([register.bits, passed.astype(np.uint8)])
    )
    eye = identity(len(support))[None]
    controlled = xp.block([[otherwise * eye, 0 * eye], [0 * eye, matrix]])
    controlled_support = block_diag(np.eye(len(support), dtype=bool), support)
    return flagged.apply(controlled, controlled_support, (_FLAG, *qubits)).forgetting((_FLAG,))


def _multiply(
    state: State,
    matrix: Array,
    support: np.ndarray,
    qubits: Labels,
    conditions: Conditions,
    otherwise: float = 1.0,
) -> Register:
    """Return the register of M|ψ>, or of MρM†. The arguments are as in `_multiply_one_side`."""
    register = _multiply_one_side(state.register, matrix, support, qubits, conditions, otherwise)
    if not state.density:
        return register
    bra_conditions = tuple(condition.on_bra() for condition in conditions)
    return _multiply_one_side(
        register, xp.conj(matrix), support, bras(qubits), bra_conditions, otherwise
    )


@dataclass(slots=True)
class QubitGate(Controllable):
    """A matrix on qubits, of which the first is the most significant.

    Attributes:
        matrix: Builds an array of shape (batch, d, d).
        support: Where the matrix that is applied can be non-zero, whatever its parameters.
        inverted: Whether to apply the conjugate transpose of `matrix`.
    """

    qubits: Labels
    matrix: Recipe
    support: np.ndarray
    inverted: bool = False
    conditions: Conditions = ()

    is_unitary = True
    numbers = ("matrix",)

    @classmethod
    def constant(cls, qubits: Labels, matrix: np.ndarray) -> "QubitGate":
        """Make a gate from a matrix (d, d) that has no parameters."""
        return cls(qubits, Recipe.of(matrix[None] + 0j), matrix != 0)

    def action(self) -> Array:
        """Return the matrix (batch, d, d) that is applied."""
        return xp.dagger(self.matrix.build()) if self.inverted else self.matrix.build()

    def apply(self, state: State) -> State:
        register = _multiply(state, self.action(), self.support, self.qubits, self.conditions)
        return state.with_register(register)

    @property
    def wires(self) -> Labels:
        return self.qubits + self.condition_qubits if self.conditions else self.qubits

    def adjoint(self) -> "QubitGate":
        return replace(self, support=self.support.T.copy(), inverted=not self.inverted)

    def recipes(self) -> Iterable[Recipe]:
        return (self.matrix,)


@dataclass(slots=True)
class QubitChannel(Controllable):
    """ρ -> Σ_k K_k ρ K_k†, for Kraus matrices of shape (batch, d, d) with these supports.

    A ket does not become a density operator. The kets K_k|ψ> become members of its ensemble.
    """

    qubits: Labels
    kraus: Sequence[Array]
    supports: Sequence[np.ndarray]
    conditions: Conditions = ()

    reshapes = True
    numbers = ("kraus",)

    def apply(self, state: State) -> State:
        # The parts can be combined only if they agree on which qubits are pinned, so that is
        # settled first. Pinned qubits can stay so if no K_k makes a superposition of bit strings.
        sides = state.sides(self.qubits)
        register = state.register.including(sides)
        has_pinned = any(qubit in register.pinned for qubit in sides)
        stays_pinned = has_pinned and all(map(is_monomial, self.supports))
        register = register.pin(state.sides(self.condition_qubits))
        state = state.with_register(register.pin(sides) if stays_pinned else register.unpin(sides))

        # Where a condition fails the channel is the identity: K_0 = 1, and the others vanish.
        parts = (
            _multiply(state, matrix, support, self.qubits, self.conditions, 1.0 if k == 0 else 0.0)
            for k, (matrix, support) in enumerate(zip(self.kraus, self.supports, strict=True))
        )
        combine = Register.total if state.density else Register.mixture
        return state.with_register(combine(parts).without_zero_rows())

    @property
    def wires(self) -> Labels:
        return self.qubits + self.condition_qubits
