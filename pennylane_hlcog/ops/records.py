"""Where the outcome of a mid-circuit measurement is kept until it has been used."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..lcog.labels import Label, Labels


def _itself(value: Any) -> Any:
    return value


@dataclass(frozen=True, slots=True)
class Record:
    """Hidden wires that hold an outcome as a quantum variable, so that it needs no sampling.

    `decode` takes their values, in order. A post-selected outcome has no wires.
    """

    qubits: Labels = ()
    photons: Labels = ()  # modes whose photon number is read
    positions: Labels = ()  # modes whose x is read, at hbar = 1
    decode: Callable[..., Any] = _itself

    @classmethod
    def known(cls, outcome: Any) -> "Record":
        return cls(decode=lambda: outcome)

    @property
    def modes(self) -> Labels:
        return self.photons + self.positions

    @property
    def labels(self) -> Labels:
        return self.qubits + self.modes

    def outcome(self, values: Mapping[Label, Any]) -> Any:
        return self.decode(*(values[label] for label in self.labels))


@dataclass(frozen=True, slots=True)
class Signal:
    """A function of some outcomes."""

    records: tuple[Record, ...]
    function: Callable[..., Any]

    @property
    def wires(self) -> Record:
        """All the hidden wires, by kind."""
        kinds = zip(*((r.qubits, r.photons, r.positions) for r in self.records), strict=True)
        return Record(*(tuple(dict.fromkeys(sum(kind, ()))) for kind in kinds))  # type: ignore[arg-type]

    def value(self, values: Mapping[Label, Any]) -> Any:
        return self.function(*(record.outcome(values) for record in self.records))

    def on_bits(self, bits: Any) -> Any:
        """The value for one bit per qubit of `wires`, when there are no modes."""
        return self.value(dict(zip(self.wires.qubits, map(int, bits), strict=True)))
