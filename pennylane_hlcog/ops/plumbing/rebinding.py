"""Give an operator new parameters, and change nothing else about it."""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import compress
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Controlled, Evolution, Exp
from pennylane.ops.functions import bind_new_parameters

from .composite import parts_of, per_datum


class _Rebindable:
    """PennyLane rebinds by deep copies, which traced coefficients do not survive."""

    def __deepcopy__(self, memo: dict) -> Any:
        return copy(self)


class RealExp(_Rebindable, Exp):
    """exp(−iH), with the time inside H."""


class FixedEvolution(_Rebindable, Evolution):
    """exp(−itH) for a constant H, whose own data PennyLane would try to rebind."""


@bind_new_parameters.register
def _rebound_exp(op: RealExp, data: Sequence[Any]) -> RealExp:
    return RealExp(bind_new_parameters(op.base, data[1:]), data[0])


@bind_new_parameters.register
def _rebound_evolution(op: FixedEvolution, data: Sequence[Any]) -> FixedEvolution:
    return FixedEvolution(op.base, data[0])


def _replaced(op: Any, test: Callable[[Any], bool], change: Callable[[Any], Operator]) -> Any:
    """Change the operators that pass a test, wherever they are inside this one."""

    def holds_one(op: Operator) -> bool:
        return test(op) or any(map(holds_one, parts_of(op)))

    if test(op):
        return change(op)
    if not holds_one(op):
        return op
    leaves, structure = qml.pytrees.flatten(op, is_leaf=test)
    return qml.pytrees.unflatten([change(x) if test(x) else x for x in leaves], structure)


def _mishandles_controls(op: Any) -> bool:
    # From PennyLane 0.46, some classes count their control values among their data.
    if isinstance(op, Controlled) and len(op.data) > len(op.base.data):
        return True
    return isinstance(op, qml.ControlledQubitUnitary) and not all(op.control_values)


def rebindable(op: Operator) -> Operator:
    """The same operator, in classes that PennyLane can rebind wherever it chooses to.

    Its `bind_new_parameters` resets the control values of a `ControlledQubitUnitary`, and keeps
    those of the general `Controlled`.
    """
    return _replaced(
        op, _mishandles_controls, lambda c: Controlled(c.base, c.control_wires, c.control_values)
    )


def fixed_evolutions(op: Operator) -> Operator:
    return _replaced(op, lambda e: type(e) is Evolution, lambda e: FixedEvolution(e.base, e.param))


def _are_parameters(op: Operator) -> tuple[bool, ...]:
    """For each entry of `op.data`, False if it holds control values, which `rebindable` removes."""
    if _mishandles_controls(op):
        of_base = _are_parameters(op.base)
        return of_base + (False,) * (len(op.data) - len(of_base))
    return per_datum(op, _are_parameters, True)


def rebound(op: Operator, data: Sequence[Any]) -> Operator:
    """The operator with one new value for each entry of `op.data`. Its controls stay the same."""
    if (general := rebindable(op)) is not op:
        data = list(compress(data, _are_parameters(op)))
    return bind_new_parameters(fixed_evolutions(general), data)


def with_complex_angles(op: Operator, kinds: tuple[type, ...]) -> Operator:
    """Replace each gate of these kinds inside `op` by its matrix, computed from complex angles.

    The gate itself cannot be given such angles, since PennyLane 0.46 checks that they are real.
    """

    def as_matrix(gate: Operator) -> Operator:
        angles = (angle + 0j for angle in gate.data)
        return qml.QubitUnitary(gate.compute_matrix(*angles), gate.wires)

    return _replaced(op, lambda part: isinstance(part, kinds), as_matrix)
