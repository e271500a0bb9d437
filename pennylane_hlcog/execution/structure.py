"""A key that is equal for tapes that should run the same way, so that the choice is made once.

An optimiser calls one circuit many times with slightly different numbers, and choosing a route or a
gradient method afresh can cost as much as the run. So those choices are cached under this key. It
holds the gates and their wires, and of their numbers only what an optimiser hardly changes: which
are zero or trained, how many differ, and roughly how large they are together.
"""

from collections.abc import Hashable
from math import isfinite, log2, sin

import numpy as np
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

from ..lcog import xp
from ..ops.base import ModeOperation
from ..ops.parameters import Role
from ..translation.qubit_gates import BUILT_IN

_ANGLES = Role.ANGLE, Role.DIRECTION
# The next three are set by hand, and a poor value costs time.
# How many classes of size there are for each doubling of the sum of the squared amplitudes.
_SIZE_CLASSES = 4
# Past this many gates, a key would be too large to keep.
_MOST_GATES = 5000
# Two angles count as one if sin 2θ agrees to this many decimals.
_ANGLE_DECIMALS = 9


def structure_of(tape: QuantumScript) -> Hashable | None:
    """Return a tape's key; None if an operation is more than a class, wires and a few numbers."""
    if len(tape.operations) > _MOST_GATES:
        return None
    gates: list[Hashable] = []
    # These two describe the parameters of the gates on modes.
    sums_of_squares = dict.fromkeys(Role, 0.0)
    distinct_values: set[float] = set()
    for op in tape.operations:
        kind: type = type(op)
        if kind is MidMeasure:
            gates.append((op.wires.labels, op.reset, repr(op.postselect)))
            continue
        if kind not in BUILT_IN and (not isinstance(op, ModeOperation) or op.hyperparameters):
            return None
        gates.append((kind, op.wires.labels))
        for index, number in enumerate(op.data):
            if not isinstance(number, float):
                # An array is described by its shape, and stood in for by its largest entry.
                is_traced = xp.traced(number)
                values = xp.value(number if is_traced else xp.adopt(number))
                if values is None or values.ndim > 1:
                    return None
                gates.append((is_traced, values.shape))
                number = float(np.abs(values).max(initial=0))
            gates.append(not number)  # whether it is zero
            if kind in BUILT_IN:
                continue
            role = op.parameter_specs[index].role
            if role in _ANGLES and isfinite(number):
                # Displacements along one line merge, whichever way they point.
                distinct_values.add(round(sin(2 * number), _ANGLE_DECIMALS))
            else:
                distinct_values.add(abs(number))
            sums_of_squares[role] += number * number

    sizes = [size for role, size in sums_of_squares.items() if role not in _ANGLES]
    if not sum(sizes) < np.inf:  # This is also so for a NaN.
        return None
    size_classes = [round(_SIZE_CLASSES * log2(1 + size)) for size in sizes]
    measurements = tuple((type(mp), mp.wires.labels, mp.obs is None) for mp in tape.measurements)
    return tuple(gates), measurements, len(distinct_values), *size_classes
