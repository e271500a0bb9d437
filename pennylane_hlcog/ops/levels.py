"""Operators on a few levels: those of a qubit, and those of an atom that a mode stands for."""

from typing import Any, ClassVar

import numpy as np

from ..lcog import xp
from ..lcog.gaussian.operators import LevelMatrix, TermSum
from .base import Context, WiresLike
from .foreign import qutip_objects
from .observables import QueuedObservable
from .parameters import Parameter, require_shape


class _QubitLadder(QueuedObservable):
    signature = ()
    num_wires = num_qubits = 1
    is_verified_hermitian = False
    sign: ClassVar[int]

    def operator(self, context: Context) -> TermSum:
        x, y = (TermSum.pauli(self.wires[0], letter) for letter in "XY")
        return TermSum.sum([x.scaled(0.5), y.scaled(0.5j * self.sign)])


class QubitLowering(_QubitLadder):
    """`QubitLowering(wires)`: |0><1| = (X + iY)/2, which takes an excited qubit to |0>.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.X("q")
        ...     hlcog.Lindblad(None, [hlcog.QubitLowering("q")], np.log(4))
        ...     return qml.probs("q")
        >>> print(circuit().round(6))
        [0.75 0.25]
    """

    short_label, sign = "σ₋", 1

    @staticmethod
    def compute_matrix() -> np.ndarray:
        return np.eye(2, k=1)

    def adjoint(self) -> "QubitRaising":
        return QubitRaising(self.wires)


class QubitRaising(_QubitLadder):
    """`QubitRaising(wires)`: |1><0| = (X − iY)/2.

    Examples:
        >>> print(qml.matrix(hlcog.QubitRaising("q")))
        [[0. 0.]
         [1. 0.]]
    """

    short_label, sign = "σ₊", -1

    @staticmethod
    def compute_matrix() -> np.ndarray:
        return np.eye(2, k=-1)

    def adjoint(self) -> QubitLowering:
        return QubitLowering(self.wires)


class FockOperator(QueuedObservable):
    """`FockOperator(matrix, wires)`: Σ matrix[j, k] |j><k| on one mode, and zero above its levels.

    The matrix may be a QuTiP operator on one subsystem. A d-level atom or a spin is a mode that
    only these act on, and costs d levels.

    Examples:
        >>> spin_x = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / np.sqrt(2)
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.evolve(hlcog.FockOperator(spin_x, "spin"), np.pi)
        ...     return qml.expval(hlcog.NumberOperator("spin"))
        >>> print(f"{circuit():.6f}")
        2.000000
    """

    signature = (Parameter("matrix", ndim=2, is_complex=True),)
    num_wires = 1
    short_label = "M"

    def __init__(self, matrix: Any, wires: WiresLike) -> None:
        if qutip_objects.is_qobj(matrix):
            matrix = qutip_objects.operator_matrix("FockOperator", matrix)
        elif hasattr(matrix, "toarray"):
            matrix = matrix.toarray()
        super().__init__(matrix, wires=wires)

    @property
    def is_verified_hermitian(self) -> bool:  # type: ignore[override]
        matrix = xp.adopt(self.data[0])
        return (
            not xp.traced(matrix) and matrix.ndim > 1 and np.array_equal(matrix, xp.dagger(matrix))
        )

    def operator(self, context: Context) -> TermSum:
        (matrix,) = self.values(context)
        require_shape(self.name, "matrix", matrix, (max(matrix.shape[-1], 1),) * 2, "an operator")
        return TermSum.factor(LevelMatrix(self.mode_wires, matrix + 0j))
