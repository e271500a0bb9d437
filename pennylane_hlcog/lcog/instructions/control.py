"""Which branch of a controlled operation each part of the amplitudes takes."""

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

BOTH_BITS = unpack(np.arange(2), 1)

Select = Callable[[Bits], Index] | None


def branch_of_rows(
    register: Register, controls: Labels, select: Select, conditions: Conditions, otherwise: int
) -> tuple[Register, Index]:
    """Pin the controls. A row that fails a condition takes the branch `otherwise`."""
    register = register.pin(controls)
    if conditions:
        register, passed = evaluate_conditions(register, conditions)
    branch = (
        np.zeros(len(register), np.intp) if select is None else select(register.bits_of(controls))
    )
    return register, np.where(passed, branch, otherwise) if conditions else branch


def branch_of_entries(
    register: Register, controls: Labels, select: Select, conditions: Conditions, otherwise: int
) -> tuple[Register, Index]:
    """The same, made to broadcast against one member of `register.tensor()`.

    A single control that is free stays free, which saves splitting and joining the rows.
    """
    if (
        select is not None
        and not conditions
        and len(controls) == 1
        and controls[0] in register.free
    ):
        shape = [1] * (2 + len(register.free))
        shape[register.axis(controls[0]) - 1] = 2
        return register, select(BOTH_BITS).reshape(shape)
    register, branch = branch_of_rows(register, controls, select, conditions, otherwise)
    return register, branch.reshape(-1, *(1,) * (1 + len(register.free)))


def by_branch(
    state: State,
    register: Register,
    branch: Index,
    act: Callable[[int, Array, Register, FockTruncation], Array],
) -> State:
    """Apply `act` to the tensor of the rows of each branch."""
    state = state.with_register(register)
    truncation, parts = truncation_for(state), []
    for k in distinct(branch)[0].tolist():
        part = register.where(branch == k)
        parts.append(part.with_tensor(act(k, part.tensor(), part, truncation)))
    state.register = parts[0] if len(parts) == 1 else Register.stacked(parts)
    return with_truncation_error(state, truncation)
