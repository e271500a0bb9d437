"""Multiply together the one-qubit gates that follow one another on a qubit.

This matters for more than the time of those gates. A force along X is a Hadamard, a controlled
gate and a Hadamard. Unless the two Hadamards between such forces are seen to cancel, each force
doubles the Gaussians.

What the engine looks at is a gate's *support*, the pattern of entries that can be nonzero. The
support of a product must hold for all values of its trained parameters, and not only the present
ones, or a derivative would be lost. So only constants are allowed to cancel.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ... import xp
from ...circuit.stages import Stage
from ...gaussian.maps import Recipe
from ...instructions.base import Instruction
from ...instructions.gates.qubits import QubitGate
from ...instructions.wires import Peek
from ...runtime.labels import Label
from ...state.pinned_blocks import is_monomial

# An entry of a product below this has cancelled. Set by hand, at about twice the machine epsilon.
# A larger value would drop true amplitudes, and a smaller one miss cancellations and lose time.
_ROUNDING = 5e-16
_FULL_SUPPORT = np.ones((2, 2), bool)


def fused(stages: Sequence[Stage], read: Collection[Label] | None = None) -> list[Stage]:
    """Make one gate of each run of one-qubit gates, just before whatever needs that qubit next.

    If only some wires are `read`, the last gates on the others are left out. After a force along
    X, each of those would double the amplitudes of every Gaussian.
    """
    pending: dict[Label, list[QubitGate]] = {}
    last_sources: dict[Label, object] = {}
    result = []
    for stage in stages:
        instructions: list[Instruction] = []
        for instruction in stage.instructions:
            if (
                type(instruction) is QubitGate
                and len(instruction.qubits) == 1
                and not instruction.conditions
            ):
                qubit = instruction.qubits[0]
                pending.setdefault(qubit, []).append(instruction)
                last_sources[qubit] = stage.source
            elif type(instruction) is Peek:
                # A snapshot applies the pending gates to its own copy, so they can still cancel.
                pending = {qubit: [_product(gates)] for qubit, gates in pending.items()}
                products = [gates[0] for gates in pending.values()]
                instructions.append(replace(instruction, first=products))
            else:
                if pending:
                    for wire in instruction.wires:
                        if wire in pending:
                            instructions.append(_product(pending.pop(wire)))
                instructions.append(instruction)
        if instructions or stage.postselects:
            # A constant stage may have taken in trained gates from earlier ones.
            matrices = (i.matrix.build() for i in instructions if type(i) is QubitGate)
            is_traced = stage.is_traced or xp.traced(*matrices)
            result.append(Stage(stage.source, instructions, stage.postselects, is_traced))
    for qubit, gates in pending.items():
        if read is None or qubit in read:
            result.append(Stage(last_sources[qubit], [_product(gates)]))
    return result


def _product(gates: Sequence[QubitGate]) -> QubitGate:
    """One gate that does what these do in turn."""
    if len(gates) == 1:
        return gates[0]
    matrix = gates[0].action()
    for gate in gates[1:]:
        matrix = gate.action() @ matrix
    if type(matrix) is np.ndarray:
        support = np.logical_or.reduce(np.abs(matrix) > _ROUNDING)  # over the batch
    else:
        support = _support_for_all_values(gates)
    return QubitGate(gates[0].qubits, Recipe.of(matrix), support)


def _support_for_all_values(gates: Sequence[QubitGate]) -> np.ndarray:
    """The entries of a product that are nonzero for some values of its trained parameters.

    An entry that vanishes at random values is taken to vanish at all of them.
    """
    # A monomial gate has one entry in each row and column, and so makes no superposition. Those
    # that do can cancel only if there are several, and it is looked for only if some are constant.
    mixing = [gate for gate in gates if not is_monomial(gate.support)]
    if len(mixing) == 1 or (mixing and all(xp.traced(gate.matrix.build()) for gate in mixing)):
        return _FULL_SUPPORT
    rng = np.random.default_rng(0)

    def at_random_values(gate: QubitGate) -> np.ndarray:
        recipe = gate.matrix
        if not xp.traced(recipe.build()):
            return gate.action()
        if not recipe.parameters:  # the matrix itself is trained
            return gate.support * rng.uniform(0.5, 1, (1, 2, 2))
        values = [rng.uniform(0.5, 1, ()) if xp.traced(x) else x for x in recipe.parameters]
        return replace(gate, matrix=Recipe(recipe.rule, values)).action()

    product = reduce(np.matmul, map(at_random_values, gates[::-1]))
    return (np.abs(product) > _ROUNDING).any(0)
