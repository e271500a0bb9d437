"""An instruction that needs the sampled values of some hidden wires."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...runtime.labels import Click, Label, Labels
from ..base import Condition, Instruction

Values = Mapping[Label, np.ndarray]


class Wanted(NamedTuple):
    """Wires to sample, by what is read: a bit, a photon number, or x at hbar = 1."""

    qubits: Labels = ()
    photons: Labels = ()
    positions: Labels = ()

    @classmethod
    def union(cls, parts: "Sequence[Wanted]") -> "Wanted":
        kinds = zip(*parts, strict=True)
        return cls(*(tuple(dict.fromkeys(w for wires in kind for w in wires)) for kind in kinds))

    @property
    def modes(self) -> Labels:
        return self.photons + self.positions

    @property
    def are_bits(self) -> bool:
        return all(isinstance(mode, Click) for mode in self.modes)

    @property
    def labels(self) -> Labels:
        return self.qubits + self.modes


@dataclass(slots=True)
class Feedback(Instruction):
    """Sample `wanted`; then, in the runs that pass every guard, apply what `respond` returns.

    Both take one value per run. It has no `apply`: only a sampler can run it.
    """

    wanted: Wanted
    targets: Labels = ()
    respond: Callable[[Values], Sequence[Instruction]] = lambda _: ()
    guards: tuple[Callable[[Values], np.ndarray], ...] = ()
    # An outcome that could wait is drawn now only in Fock form, where waiting would cost an axis.
    may_wait: bool = False
    keeps: Callable[[Values], np.ndarray] | None = None  # which runs go on at all
    # If set, it evolves each run by itself, and gives the values of `wanted`.
    draw: Any = None

    @classmethod
    def guarded(
        cls, wanted: Wanted, guard: Callable[[Values], np.ndarray], inner: Sequence[Instruction]
    ) -> "Feedback":
        if len(inner) == 1 and isinstance(first := inner[0], Feedback):
            both = Wanted.union([wanted, first.wanted])
            return replace(first, wanted=both, guards=(guard, *first.guards))
        targets = tuple(wire for instruction in inner for wire in instruction.wires)
        return cls(wanted, targets, lambda _: inner, (guard,))

    def when(self, condition: Condition) -> "Feedback":
        def respond(values: Values) -> list[Instruction]:
            return [instruction.when(condition) for instruction in self.respond(values)]

        return replace(self, targets=self.targets + condition.qubits, respond=respond)

    @property
    def wires(self) -> Labels:
        return self.wanted.labels + self.targets
