"""Instructions that depend on the sampled outcome of a measurement.

A measurement only moves its outcome into a hidden wire. `Feedback` marks the point at which some of
those wires must be given values, one for each run (or shot), because what follows depends on them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...runtime.labels import Click, Label, Labels
from ..base import Condition, Instruction

#: For each sampled wire, its outcome in every run.
Values = Mapping[Label, np.ndarray]


class Wanted(NamedTuple):
    """Wires to sample, by what is read: a bit, a photon number, or x at hbar = 1."""

    qubits: Labels = ()
    photons: Labels = ()
    positions: Labels = ()

    @classmethod
    def union(cls, parts: "Sequence[Wanted]") -> "Wanted":
        """Return all the wires of these parts, each once, in the order of first appearance."""
        fields = []
        for wires_by_part in zip(*parts, strict=True):
            wires = [wire for part in wires_by_part for wire in part]
            fields.append(tuple(dict.fromkeys(wires)))
        return cls(*fields)

    @property
    def modes(self) -> Labels:
        return self.photons + self.positions

    @property
    def are_bits(self) -> bool:
        """Whether every outcome is 0 or 1: that of a qubit, or of a click detector."""
        return all(isinstance(mode, Click) for mode in self.modes)

    @property
    def labels(self) -> Labels:
        return self.qubits + self.modes


@dataclass(slots=True)
class Feedback(Instruction):
    """Sample `wanted`; then, in the runs that pass every guard, apply what `respond` returns.

    It has no `apply`, because only a sampler can run it.

    Attributes:
        wanted: The hidden wires whose outcomes are needed.
        targets: The wires that the response can act on.
        respond: Makes the instructions from the outcomes.
        guards: Tests on the outcomes. Each gives one truth value for each run.
        may_wait: Whether nothing needs the outcome yet. It is then drawn now only in Fock form,
            where keeping the hidden wire would cost an axis of the amplitudes.
        keeps: A post-selection, which says which runs go on at all.
        draw: If set, an object that evolves each run by itself, and gives the values of `wanted`.
    """

    wanted: Wanted
    targets: Labels = ()
    respond: Callable[[Values], Sequence[Instruction]] = lambda _: ()
    guards: tuple[Callable[[Values], np.ndarray], ...] = ()
    may_wait: bool = False
    keeps: Callable[[Values], np.ndarray] | None = None
    draw: Any = None

    @classmethod
    def guarded(
        cls, wanted: Wanted, guard: Callable[[Values], np.ndarray], inner: Sequence[Instruction]
    ) -> "Feedback":
        """Make the feedback that applies `inner` in the runs whose outcomes pass `guard`."""
        if len(inner) == 1 and isinstance(inner[0], Feedback):
            # Nested feedback becomes one instruction with several guards.
            nested = inner[0]
            all_wanted = Wanted.union([wanted, nested.wanted])
            return replace(nested, wanted=all_wanted, guards=(guard, *nested.guards))
        targets = tuple(wire for instruction in inner for wire in instruction.wires)
        return cls(wanted, targets, lambda _: inner, (guard,))

    def when(self, condition: Condition) -> "Feedback":
        def respond(values: Values) -> list[Instruction]:
            return [instruction.when(condition) for instruction in self.respond(values)]

        return replace(self, targets=self.targets + condition.qubits, respond=respond)

    @property
    def wires(self) -> Labels:
        return self.wanted.labels + self.targets
