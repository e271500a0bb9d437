"""Remove the operators that are on a tape only because they were made inside a QNode.

PennyLane records every operator that is made, and takes it off the tape again when another one
absorbs it. Arithmetic on a `LinearCombination`, such as `qml.pauli_decompose` gives, fails to do
that, and leaves its operands behind. They are recognised by their innermost parts, which some later
operation or measurement holds too.
"""

from collections.abc import Iterator, Sequence

from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, LinearCombination
from pennylane.tape import QuantumScript

from ..lcog.runtime.parallel import warn
from ..ops.observables import Observable, QueuedObservable
from ..ops.plumbing.composite import holds, parts_of

# A tape with none of these classes has no stray operator.
_SUSPECTS = (QueuedObservable, LinearCombination, Adjoint, Conditional, Controlled)


def _leaf_ids(op: Operator) -> Iterator[int]:
    """Yield the `id` of each innermost operator that `op` is built from, or else its own."""
    parts = [*parts_of(op), *getattr(op, "inner", ())]
    if not parts:
        parts = [value for value in op.hyperparameters.values() if isinstance(value, Operator)]
    if not parts:
        yield id(op)
    for part in parts:
        yield from _leaf_ids(part)


def _without_modifiers(op: Operator) -> Operator:
    """Return what is inside any adjoints, conditions and controls."""
    while isinstance(op, Adjoint | Conditional | Controlled) and parts_of(op):
        op = op.base
    return op


def without_strays(tape: QuantumScript) -> Sequence[Operator]:
    """Return the operations that are meant to act. An unused observable on modes gets a warning."""
    operations = tape.operations
    if not any(issubclass(kind, _SUSPECTS) for kind in set(map(type, operations))):
        return operations
    observables = [mp.obs for mp in tape.measurements if mp.obs is not None]
    used_later = {leaf for observable in observables for leaf in _leaf_ids(observable)}
    steps = []
    for op in reversed(operations):
        core = _without_modifiers(op)
        may_be_stray = isinstance(core, QueuedObservable | LinearCombination)
        if may_be_stray and used_later.issuperset(_leaf_ids(core)):
            continue
        used_later.update(_leaf_ids(op))
        if may_be_stray and holds(core, Observable):
            warn(
                UserWarning(
                    f"{core} was made in the circuit but never used, and does nothing as a step. "
                    "To apply it to the state, as a detection does, use hlcog.Jump; to project on "
                    "a number, use measure_fock(postselect=n). Otherwise remove it."
                )
            )
        else:
            steps.append(op)
    return steps[::-1]
