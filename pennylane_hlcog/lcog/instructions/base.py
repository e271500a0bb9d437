"""What all instructions share, and the conditions that control them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..gaussian.maps import Recipe
from ..runtime.indexing import Bits
from ..runtime.labels import Labels, bras
from ..state.model import State
from ..state.register import Register


class Condition(NamedTuple):
    """A test on the bits of some qubits, with one row of bits per case."""

    qubits: Labels
    test: Callable[[Bits], np.ndarray]

    @classmethod
    def equal(cls, qubits: Labels, values: Sequence[int]) -> "Condition":
        wanted = np.array(values, np.uint8)
        return cls(qubits, lambda bits: (bits == wanted).all(axis=1))

    def on_bra(self) -> "Condition":
        return Condition(bras(self.qubits), self.test)


Conditions = tuple[Condition, ...]


def evaluate_conditions(register: Register, conditions: Conditions) -> tuple[Register, np.ndarray]:
    register = register.pin(tuple(dict.fromkeys(q for c in conditions for q in c.qubits)))
    passed = [condition.test(register.bits_of(condition.qubits)) for condition in conditions]
    return register, np.logical_and.reduce(passed)


class Instruction:
    __slots__ = ()

    #: Whether the state may need merging, compressing or a check of its size afterwards.
    reshapes = False
    #: Whether it can act on modes in Gaussian form.
    is_gaussian = True
    #: Whether it can be inverted and controlled, as a gate.
    is_unitary = False
    #: Whether it post-selects an outcome whose probability is a density.
    is_continuous = False
    #: False if it adds no field to the modes, or else updates `State.attenuation` itself.
    adds_light: ClassVar[bool] = True
    #: The fields that hold numbers with a batch axis.
    numbers: ClassVar[tuple[str, ...]] = ()

    def apply(self, state: State) -> State:
        raise NotImplementedError

    @property
    def wires(self) -> Labels:
        raise NotImplementedError

    @property
    def emptied(self) -> Labels:
        """The wires that it leaves in |0> or vacuum, and apart from the rest."""
        return ()

    def adjoint(self) -> "Instruction":
        """Defined for the instructions that are one linear operator on a ket."""
        raise NotImplementedError

    def when(self, condition: Condition) -> "Instruction":
        """Defined for the instructions that can be part of a controlled operation."""
        raise NotImplementedError

    def recipes(self) -> Iterable[Recipe]:
        return ()


class Controllable(Instruction):
    __slots__ = ()
    conditions: Conditions

    def when(self, condition: Condition) -> Self:
        return replace(self, conditions=(*self.conditions, condition))  # type: ignore[type-var]

    @property
    def condition_qubits(self) -> Labels:
        return (
            tuple([q for each in self.conditions for q in each.qubits]) if self.conditions else ()
        )
