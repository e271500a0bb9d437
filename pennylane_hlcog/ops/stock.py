"""PennyLane's own CV classes, for the versions that still have them."""

from collections.abc import Callable
from functools import cache

import pennylane as qml
from pennylane.operation import Operator

from .base import ModeOperator

_NAMES = (
    "Beamsplitter",
    "CatState",
    "CoherentState",
    "ControlledAddition",
    "ControlledPhase",
    "DisplacedSqueezedState",
    "Displacement",
    "FockDensityMatrix",
    "FockState",
    "FockStateProjector",
    "FockStateVector",
    "GaussianState",
    "InterferometerUnitary",
    "NumberOperator",
    "PolyXP",
    "QuadOperator",
    "QuadP",
    "QuadX",
    "QuadraticPhase",
    "Rotation",
    "SqueezedState",
    "Squeezing",
    "TensorN",
    "ThermalState",
    "TwoModeSqueezing",
)


def _descendants(cls: type) -> list[type]:
    children: list[type] = cls.__subclasses__()
    return [found for child in children for found in (child, *_descendants(child))]


@cache
def _counterpart(kind: type) -> Callable[..., Operator] | None:
    # By class, never by name: hybridlane reuses these names for other gates.
    name = next((n for n in _NAMES if issubclass(kind, getattr(qml, n, None) or ())), None)
    if name is None:
        return None
    package = __name__.partition(".")[0]
    ours = (cls for cls in _descendants(ModeOperator) if cls.__module__.startswith(package + "."))
    return next((cls for cls in ours if cls.__name__ == name), None)


def as_own(op: Operator) -> Operator:
    """The plugin's version of one of PennyLane's CV operators; any other is returned as it is."""
    kind: type = type(op)
    own = _counterpart(kind)
    return op if own is None else own(*op.data, wires=op.wires)
