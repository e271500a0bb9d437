"""Keep `qml.compile` from moving gates past an exponential of operators on modes.

It takes two operations whose `basis` is None to commute, and leaves alone any that has no `basis`.
A control or an exponential asks its base, but a sum or a product always answers None, and PennyLane
offers no way to change that but to replace the property. Operators on qubits are unaffected.
"""

from functools import cache

from pennylane.operation import Operator
from pennylane.ops import CompositeOp

from ..base import ModeOperator
from ..plumbing.composite import parts_of
from .pennylane_cv import is_foreign


@cache
def _is_for_modes(kind: type) -> bool:
    return issubclass(kind, ModeOperator) or is_foreign(kind)


def _acts_on_modes(op: Operator) -> bool:
    kind: type = type(op)
    if _is_for_modes(kind):
        return True
    # PennyLane has already written a sum of Pauli words as such, so a long one needs no search.
    return op.pauli_rep is None and any(map(_acts_on_modes, parts_of(op)))


def hide_basis_of_composites() -> None:
    stock = vars(CompositeOp).get("basis")

    def basis(op: CompositeOp) -> object:
        if _acts_on_modes(op):
            raise AttributeError(f"{op.name} acts on a mode, and has no qubit basis.")
        return stock.__get__(op)

    if stock is not None:
        CompositeOp.basis = property(basis)
