"""Where the outcome of a mid-circuit measurement is kept until it has been used."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ...lcog import xp
from ...lcog.instructions.measurement.feedback import Values, Wanted
from ...lcog.instructions.measurement.windows import ProjectWindow
from ...lcog.runtime.labels import Label, Labels
from .outcome import require_constant


def _itself(value: Any) -> Any:
    return value


def _finite(results: list[Any]) -> np.ndarray:
    """The results of a user's function as an array, checked to be finite constants."""
    array = np.array(list(map(require_constant, results)))
    if array.dtype.kind in "fc" and not np.isfinite(array).all():
        raise ValueError(
            f"A function of a measurement outcome must be finite, received "
            f"{array[~np.isfinite(array)][0]}. Define it for every outcome, negative ones included."
        )
    return array


@dataclass(frozen=True, slots=True)
class Record:
    """Hidden wires that hold an outcome as a quantum variable, so that it needs no sampling.

    `decode` takes their values, in order. A post-selected outcome has no wires.
    """

    qubits: Labels = ()
    photons: Labels = ()  # modes whose photon number is read
    positions: Labels = ()  # modes whose x is read, at hbar = 1
    decode: Callable[..., Any] = _itself
    window: ProjectWindow | None = None  # the post-selection that waits until nothing reads it

    @classmethod
    def known(cls, outcome: Any) -> "Record":
        """The record of a post-selected outcome."""
        return cls(decode=lambda: outcome)

    @property
    def wires(self) -> Wanted:
        return Wanted(self.qubits, self.photons, self.positions)

    def outcome(self, values: Mapping[Label, Any]) -> Any:
        """The outcome, given the value of each hidden wire."""
        return self.decode(*(values[label] for label in self.wires.labels))


@dataclass(frozen=True, slots=True)
class Signal:
    """A function of some outcomes. With no function, it is its one outcome."""

    records: tuple[Record, ...]
    function: Callable[..., Any] | None

    @property
    def wires(self) -> Wanted:
        return Wanted.union([record.wires for record in self.records])

    def value(self, values: Mapping[Label, Any]) -> Any:
        """The function's value, given that of each hidden wire."""
        outcomes = [record.outcome(values) for record in self.records]
        result = (self.function or _itself)(*outcomes)
        return result if values or xp.traced(*outcomes) else require_constant(result)

    def patterns(self) -> list[dict[Label, int]]:
        """Every value of the qubits of `wires`, in counting order."""
        qubits = self.wires.qubits
        return [dict(zip(qubits, b, strict=True)) for b in product((0, 1), repeat=len(qubits))]

    def table(self) -> np.ndarray:
        """The value for each of the `patterns`, when there are no modes."""
        return _finite([self.value(bits) for bits in self.patterns()])

    def on_samples(self, values: Values) -> np.ndarray:
        """The value for each run. A user's function sees one run at a time."""
        wires = self.wires
        if self.function is None or not wires.labels:
            return np.asarray(self.value(values))
        rows = np.stack([values[label] for label in wires.labels], axis=1)
        row_of_run = np.arange(len(rows))
        if not wires.positions:
            # Discrete outcomes repeat, so the function is called once for each distinct pattern.
            rows, row_of_run = np.unique(rows, axis=0, return_inverse=True)
        kinds = [float if label in wires.positions else int for label in wires.labels]
        results = [
            self.value({w: kind(v) for w, kind, v in zip(wires.labels, kinds, row, strict=True)})
            for row in rows.tolist()
        ]
        # NumPy 2.0.0 gives the inverse of `unique` a second axis.
        return _finite(results)[row_of_run.ravel()]
