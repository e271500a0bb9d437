"""Which branch of a controlled operation each part of the amplitudes takes.

A controlled operation is a list of alternatives, its *branches*, with a function `select` from the
bits of its controls to an index in that list. Once the controls are pinned, each row of the
register has definite bits, and so takes one branch.
"""

from collections.abc import Callable

import numpy as np

from ..fock.fock_truncation import FockTruncation
from ..runtime.indexing import Bits, Index, distinct, unpack
from ..runtime.labels import Labels
from ..state.fock_form import truncation_for, with_truncation_error
from ..state.model import State
from ..state.register import Register
from ..xp import Array
from .base import Conditions, evaluate_conditions

#: The two bit strings of one qubit, with shape (2, 1).
BOTH_BITS = unpack(np.arange(2), 1)

#: For an operation that has conditions but no controls, the branch of the rows that fail them. The
#: other rows take branch 0.
SKIPPED = 1

#: Maps bits (rows, controls) to branches (rows,). None stands for branch 0 in every row.
Select = Callable[[Bits], Index] | None


def branch_of_rows(
    register: Register, controls: Labels, select: Select, conditions: Conditions, otherwise: int
) -> tuple[Register, Index]:
    """Pin the controls, and return the register and each row's branch.

    A row that fails a condition takes the branch `otherwise`.
    """
    register = register.pin(controls)
    if conditions:
        # This pins more qubits and may split rows, so it must come before `select`.
        register, passed = evaluate_conditions(register, conditions)
    if select is None:
        branch = np.zeros(len(register), np.intp)
    else:
        branch = select(register.bits_of(controls))
    if conditions:
        branch = np.where(passed, branch, otherwise)
    return register, branch


def branch_of_entries(
    register: Register, controls: Labels, select: Select, conditions: Conditions, otherwise: int
) -> tuple[Register, Index]:
    """Return what `branch_of_rows` does, to broadcast against (rows, ensemble, free wires...).

    Those are the axes of one batch member of `register.tensor()`. A single control that is free
    stays free, which saves splitting and joining the rows. The branch then varies along its axis.
    """
    has_one_free_control = len(controls) == 1 and controls[0] in register.free
    if select is not None and not conditions and has_one_free_control:
        shape = [1] * (2 + len(register.free))
        shape[register.axis(controls[0]) - 1] = 2  # `axis` counts the batch axis too.
        return register, select(BOTH_BITS).reshape(shape)
    register, branch = branch_of_rows(register, controls, select, conditions, otherwise)
    return register, branch.reshape(-1, *(1,) * (1 + len(register.free)))


def by_branch(
    state: State,
    register: Register,
    branch: Index,
    act: Callable[[int, Array, Register, FockTruncation], Array],
) -> State:
    """Act on the rows of each branch separately, and join the results.

    Args:
        state: The state, whose register is replaced.
        register: The register from `branch_of_rows`.
        branch: Each row's branch.
        act: Takes a branch, the tensor and the register of its rows, and the truncation that
            records any cut. It returns the new tensor, which may have other numbers of levels.
    """
    state = state.with_register(register)
    truncation = truncation_for(state)
    parts = []
    for index in distinct(branch)[0].tolist():
        part = register.where(branch == index)
        parts.append(part.with_tensor(act(index, part.tensor(), part, truncation)))
    state.register = parts[0] if len(parts) == 1 else Register.stacked(parts)
    return with_truncation_error(state, truncation)
