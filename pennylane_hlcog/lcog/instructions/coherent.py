"""Runs of gates that keep a few constant kets coherent, on bare arrays.

Shallow circuits on several modes are little else, and building a state after each gate would cost
more than the gate.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ..gaussian.maps import Displace, Step
from ..gaussian.table import Gaussians
from ..runtime.indexing import counting
from ..state.model import State
from ..state.register import Register
from .base import Instruction
from .gaussian import GaussianGate, is_passive
from .pulses import PulseSequence

MOST_KETS = 64
_BITS = np.arange(2, dtype=np.uint8)
_DIM = 100.0  # a larger displacement must be noted for its rounding


def suits(state: State) -> bool:
    """Whether the state is one constant, coherent ket, as it is at the start."""
    table, rows = state.gaussians, state.register
    return (
        rows.amplitudes.shape[::2] == (1, 1)
        and len(rows) == len(table) == 1
        and not (rows.wires or state.density or state.held or state.environment)
        and table.coherent
        and not state.traced
        and len(table.b) == len(table.c) == 1
        and state.limits.max_terms >= MOST_KETS
    )


def after_some(state: State, stages: Iterable[Sequence[Instruction]]) -> tuple[State, int]:
    """The state after as many stages as fit, and their number."""
    table, sequence = state.gaussians, PulseSequence(None, None, [])
    variables, b, c = list(table.variables), table.b[0], table.c[0]
    amplitudes, bits, count = state.register.amplitudes.ravel(), np.zeros(1, np.uint8), 0

    def column(mode: object) -> int:
        nonlocal b
        if mode not in variables:
            variables.append(mode)
            b = np.concatenate([b, np.zeros((len(b), 1))], 1)
        return variables.index(mode)

    for instructions in stages:
        gate = instructions[-1] if 0 < len(instructions) < 3 else None
        if type(gate) is not GaussianGate or len(gate.branches[0]) != 1:
            break
        step = gate.branches[0][0]
        action = step.recipe.build()
        if type(action) is Displace:
            sequence.pulses.clear()
            qubit = sequence.qubit
            if not (sequence.extend(*instructions[::-1]) and _is_plain(sequence, len(b))):
                sequence.qubit = qubit
                break
            matrix, alpha, signs = sequence.pulses[0]
            at, shift = column(step.inputs[0]), alpha.item()
            if matrix is not None:
                amplitudes = (matrix[0].take(bits, 1) * amplitudes).ravel()
                bits, b, c = _BITS.repeat(len(bits)), np.concatenate([b, b]), np.concatenate([c, c])
            else:
                b = b.copy()
            shifts = (signs * shift).take(bits)
            c = c - (b[:, at] * shifts.conj() + 0.5 * abs(shift) ** 2)
            b[:, at] += shifts
        elif len(instructions) == 1 and not gate.is_controlled and _is_constant_mixer(step):
            places = [column(mode) for mode in step.inputs]
            b, turned = b.copy(), b.take(places, 1) @ step.action().U[0].T
            b[:, places] = turned
        else:
            break
        count += 1
    if not count:
        return state, 0
    size, pinned = len(b), () if sequence.qubit is None else (sequence.qubit,)
    A = np.zeros((1, 1, len(variables), len(variables)), complex)
    table = Gaussians(tuple(variables), A, np.zeros(size, np.intp), b[None], c[None])
    amplitudes, bits = amplitudes.reshape(1, size, 1, 1), bits[:, None][:, : len(pinned)]
    rows = Register(counting(size), pinned, bits, (), amplitudes, state.limits)
    return state.holding(table, rows.without_zero_rows()).pruned(), count


def _is_plain(sequence: PulseSequence, kets: int) -> bool:
    matrix, alpha, _ = sequence.pulses[0]
    if type(alpha) is not np.ndarray or alpha.size > 1 or not abs(alpha.item()) < _DIM:
        return False
    return matrix is None or (
        type(matrix) is np.ndarray and len(matrix) == 1 and 2 * kets <= MOST_KETS
    )


def _is_constant_mixer(step: Step) -> bool:
    action = step.recipe.build()
    is_constant = type(action.U) is np.ndarray and len(action.U) == 1
    return is_constant and is_passive(action) and action.c is None and step.inputs == step.outputs
