"""Look through PennyLane's modifiers and operator arithmetic."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import pennylane as qml
from pennylane.operation import Operator

T = TypeVar("T")


def parts_of(op: Operator) -> Sequence[Operator]:
    return getattr(op, "operands", None) or ([op.base] if hasattr(op, "base") else [])


def per_datum(
    op: Operator, of_part: Callable[[Operator], Iterable[T]], coefficient: T
) -> tuple[T, ...]:
    """One entry for each of `op.data`: its own coefficients come first, and then its parts'."""
    inner = [entry for part in parts_of(op) for entry in of_part(part)]
    if len(inner) > len(op.data) or isinstance(op, qml.ops.LinearCombination):
        inner = []
    return (coefficient,) * (len(op.data) - len(inner)) + tuple(inner)
