"""Look through PennyLane's modifiers and operator arithmetic."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from pennylane.operation import Operator
from pennylane.ops import Pow

from ..parameters import is_traced

T = TypeVar("T")


def parts_of(op: Operator) -> Sequence[Operator]:
    """The operands of a sum or a product, or the base of a modifier; otherwise none."""
    return getattr(op, "operands", None) or ([op.base] if hasattr(op, "base") else [])


def holds(op: Operator, *kinds: type) -> bool:
    """Whether the operator, or any part of it, is of one of these kinds."""
    return isinstance(op, kinds) or any(holds(part, *kinds) for part in parts_of(op))


def hides_derivatives(op: Operator) -> bool:
    """Whether something traced is in the operator but not in its data, where PennyLane looks."""
    if getattr(op, "hides_derivatives", False) or (isinstance(op, Pow) and is_traced(op.z)):
        return True
    return any(map(hides_derivatives, (*parts_of(op), *getattr(op, "inner", ()))))


def per_datum(
    op: Operator, of_part: Callable[[Operator], Iterable[T]], coefficient: T
) -> tuple[T, ...]:
    """One entry for each of `op.data`: its own coefficients come first, and then its parts'."""
    inner = [entry for part in parts_of(op) for entry in of_part(part)]
    if len(inner) > len(op.data):
        inner = []
    return (coefficient,) * (len(op.data) - len(inner)) + tuple(inner)
