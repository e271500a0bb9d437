"""A key that is equal for tapes that should run the same way, so that the choice is made once."""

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
_SIZE_CLASSES = 4  # for each doubling of the sum of the squared amplitudes
_MOST_GATES = 5000  # past which a key would be too large to keep


def structure_of(tape: QuantumScript) -> Hashable | None:
    """The gates and their wires, and of their numbers only what an optimiser hardly changes.

    That is which are zero or trained, how many differ, and roughly how large they are together.
    None if an operation is more than its class, its wires and a few numbers.
    """
    if len(tape.operations) > _MOST_GATES:
        return None
    gates, sizes, values = list[Hashable](), dict.fromkeys(Role, 0.0), set[float]()
    for op in tape.operations:
        kind: type = type(op)
        if kind is MidMeasure:
            gates.append((op.wires.labels, op.reset, repr(op.postselect)))
            continue
        if kind not in BUILT_IN and (not isinstance(op, ModeOperation) or op.hyperparameters):
            return None
        gates.append((kind, op.wires.labels))
        for k, x in enumerate(op.data):
            if not isinstance(x, float):
                if (
                    known := xp.value(x if xp.traced(x) else xp.adopt(x))
                ) is None or known.ndim > 1:
                    return None
                gates.append((xp.traced(x), known.shape))
                x = float(np.abs(known).max(initial=0))
            gates.append(not x)
            if kind not in BUILT_IN:
                role = op.parameter_specs[k].role
                # Displacements along one line merge, whichever way they point.
                values.add(round(sin(2 * x), 9) if role in _ANGLES and isfinite(x) else abs(x))
                sizes[role] += x * x
    scale = [size for role, size in sizes.items() if role not in _ANGLES]
    if not sum(scale) < np.inf:
        return None
    results = tuple((type(mp), mp.wires.labels, mp.obs is None) for mp in tape.measurements)
    return tuple(gates), results, len(values), *(round(_SIZE_CLASSES * log2(1 + s)) for s in scale)
