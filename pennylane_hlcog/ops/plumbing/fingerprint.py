"""Exact identity of operators, for hashing.

PennyLane hashes the printed form of an operator's data, so its cache can take two circuits for
one. These fingerprints use every bit.
"""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml

from ...lcog import xp


def _settings(op: qml.operation.Operator) -> dict[str, Any]:
    """What defines an operator besides its data and wires. Classes differ in where they keep it."""
    attributes = {
        name: value
        for name, value in sorted(vars(op).items())
        if not name.startswith("_")
        and not isinstance(getattr(type(op), name, None), cached_property)
    }
    parts = {name: getattr(op, name, None) for name in ("base", "operands")}
    # From 0.46, control values and registers of wires are in `arguments` alone.
    arguments = getattr(op, "arguments", None)
    declared = arguments if isinstance(arguments, Mapping) else op.hyperparameters
    return {**attributes, **parts, **declared}


def fingerprint(thing: Any) -> Hashable:
    """A hashable value that is equal only for things that act alike."""
    if thing is None or isinstance(thing, str | bool | int | float | complex):
        # Python gives −1 and −2 the same hash.
        return repr(thing)
    kind: type = type(thing)
    if isinstance(thing, qml.operation.Operator):
        return kind, fingerprint((thing.wires, thing.data, _settings(thing)))
    if isinstance(thing, qml.measurements.MeasurementProcess):
        return kind, fingerprint(vars(thing))
    if isinstance(thing, qml.ops.MeasurementValue):
        return tuple(m.meas_uid for m in thing.measurements), thing.processing_fn
    if isinstance(thing, Mapping):
        return fingerprint(tuple(thing.items()))
    if isinstance(thing, tuple | list | qml.wires.Wires):
        return tuple(map(fingerprint, thing))
    if hasattr(thing, "tocoo"):
        entries = thing.tocoo()
        return fingerprint((entries.row, entries.col, entries.data))
    if hasattr(thing, "shape") and hasattr(thing, "dtype"):
        numbers = xp.value(thing)
        if numbers is None:
            return id(thing)
        numbers = np.asarray(numbers)
        return numbers.shape, str(numbers.dtype), numbers.tobytes()
    return thing if isinstance(thing, Hashable) else id(thing)
