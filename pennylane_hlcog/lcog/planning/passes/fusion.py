"""Join the gates that follow one another on a qubit.

A force along X is H, a controlled gate and H. Unless the two H between such gates cancel, each
doubles the Gaussians. Whether they do depends on constants alone, so it holds for derivatives too.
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
from ...state.register import is_monomial

_ROUNDING = 5e-16
_FULL = np.ones((2, 2), bool)


def fused(stages: Sequence[Stage], read: Collection[Label] | None = None) -> list[Stage]:
    """Each run of one-qubit gates becomes one, just before whatever needs that qubit next.

    If only some wires are `read`, the last gates on the others are left out. After a force along
    X, each of those would double the amplitudes of every Gaussian.
    """
    waiting: dict[Label, list[QubitGate]] = {}
    sources: dict[Label, object] = {}
    result = []
    for stage in stages:
        kept: list[Instruction] = []
        for i in stage.instructions:
            if type(i) is QubitGate and len(i.qubits) == 1 and not i.conditions:
                waiting.setdefault(i.qubits[0], []).append(i)
                sources[i.qubits[0]] = stage.source
            elif type(i) is Peek:
                waiting = {qubit: [_product(gates)] for qubit, gates in waiting.items()}
                kept.append(replace(i, first=[gates[0] for gates in waiting.values()]))
            else:
                if waiting:
                    kept += [_product(waiting.pop(wire)) for wire in i.wires if wire in waiting]
                kept.append(i)
        if kept or stage.postselects:
            turns = (i.matrix.build() for i in kept if type(i) is QubitGate)
            is_traced = stage.is_traced or xp.traced(*turns)
            result.append(Stage(stage.source, kept, stage.postselects, is_traced))
    last = (qubit for qubit in waiting if read is None or qubit in read)
    return result + [Stage(sources[qubit], [_product(waiting[qubit])]) for qubit in last]


def _product(gates: Sequence[QubitGate]) -> QubitGate:
    if len(gates) == 1:
        return gates[0]
    matrix = gates[0].action()
    for gate in gates[1:]:
        matrix = gate.action() @ matrix
    if type(matrix) is np.ndarray:
        support = np.logical_or.reduce(np.abs(matrix) > _ROUNDING)
    else:
        support = _support_for_all_values(gates)
    return QubitGate(gates[0].qubits, Recipe.of(matrix), support)


def _support_for_all_values(gates: Sequence[QubitGate]) -> np.ndarray:
    mixing = [gate for gate in gates if not is_monomial(gate.support)]
    if len(mixing) == 1 or (mixing and all(xp.traced(gate.matrix.build()) for gate in mixing)):
        return _FULL
    rng = np.random.default_rng(0)

    def typical(gate: QubitGate) -> np.ndarray:
        recipe = gate.matrix
        if not xp.traced(recipe.build()):
            return gate.action()
        if not recipe.parameters:
            return gate.support * rng.uniform(0.5, 1, (1, 2, 2))
        values = [rng.uniform(0.5, 1, ()) if xp.traced(x) else x for x in recipe.parameters]
        return replace(gate, matrix=Recipe(recipe.rule, values)).action()

    return (np.abs(reduce(np.matmul, map(typical, gates[::-1]))) > _ROUNDING).any(0)
