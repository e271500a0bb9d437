"""Operators that are on a tape only because they were made inside a QNode."""

from collections.abc import Iterator, Sequence

from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, LinearCombination
from pennylane.tape import QuantumScript

from ..lcog.runtime.parallel import warn
from ..ops.observables import Observable, QueuedObservable
from ..ops.plumbing.composite import holds, parts_of

_SUSPECTS = (QueuedObservable, LinearCombination, Adjoint, Conditional, Controlled)


def _leaves(op: Operator) -> Iterator[int]:
    parts = (*parts_of(op), *getattr(op, "inner", ()))
    parts += tuple(x for x in op.hyperparameters.values() if isinstance(x, Operator) and not parts)
    yield from (leaf for part in parts for leaf in _leaves(part)) if parts else [id(op)]


def _core(op: Operator) -> Operator:
    return (
        _core(op.base)
        if isinstance(op, Adjoint | Conditional | Controlled) and parts_of(op)
        else op
    )


def steps_of(tape: QuantumScript) -> Sequence[Operator]:
    """The operations that are meant to act.

    Arithmetic on a `LinearCombination`, such as `qml.pauli_decompose` gives, leaves its operands
    on the tape. They are known by their parts, which some later operator holds too.
    """
    operations = tape.operations
    if not any(issubclass(kind, _SUSPECTS) for kind in set(map(type, operations))):
        return operations
    used = {leaf for mp in tape.measurements if mp.obs is not None for leaf in _leaves(mp.obs)}
    steps = []
    for op in reversed(operations):
        core = _core(op)
        is_helper = isinstance(core, QueuedObservable | LinearCombination)
        if is_helper and used.issuperset(_leaves(core)):
            continue
        used.update(_leaves(op))
        if is_helper and holds(core, Observable):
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
