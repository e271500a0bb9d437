"""PennyLane's own CV classes, for the versions that still have them."""

from collections.abc import Callable
from functools import cache

import pennylane as qml
from pennylane.operation import Operator

from ..base import ModeOperator
from . import hybridlane

_NAMES = (
    "Beamsplitter",
    "CatState",
    "CoherentState",
    "ControlledAddition",
    "ControlledPhase",
    "CrossKerr",
    "CubicPhase",
    "DisplacedSqueezedState",
    "Displacement",
    "FockDensityMatrix",
    "FockState",
    "FockStateProjector",
    "FockStateVector",
    "GaussianState",
    "InterferometerUnitary",
    "Kerr",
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
def _converter(kind: type) -> Callable[[Operator], Operator] | None:
    # By class, never by name: hybridlane reuses these names for other gates.
    if hybridlane.class_name(kind):
        return hybridlane.converted
    name = next((n for n in _NAMES if issubclass(kind, getattr(qml, n, None) or ())), None)
    if name is None:
        return None
    package = __name__.partition(".")[0]
    ours = (cls for cls in _descendants(ModeOperator) if cls.__module__.startswith(package + "."))
    own = next(cls for cls in ours if cls.__name__ == name)
    return lambda op: own(*op.data, wires=op.wires)


def is_foreign(kind: type) -> bool:
    """Whether this is one of PennyLane's or hybridlane's classes for modes."""
    return _converter(kind) is not None


def as_own(op: Operator) -> Operator:
    """The plugin's version of PennyLane's or hybridlane's CV operator; any other as it is."""
    kind: type = type(op)
    convert = _converter(kind)
    return op if convert is None else convert(op)
