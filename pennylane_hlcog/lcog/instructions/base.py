"""What all instructions share, and the conditions that control them.

An *instruction* is one thing that the engine can do to a state. Each operation of a circuit is
translated into a few of them. Besides `apply`, an instruction declares some facts about itself, so
that a circuit can be planned without being run.
"""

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
    """A test on some qubits. `test` maps their bits (rows, qubits) to truth values (rows,)."""

    qubits: Labels
    test: Callable[[Bits], np.ndarray]

    @classmethod
    def equal(cls, qubits: Labels, values: Sequence[int]) -> "Condition":
        """Make the condition that the qubits have exactly these bits."""
        wanted = np.array(values, np.uint8)
        return cls(qubits, lambda bits: (bits == wanted).all(axis=1))

    def on_bra(self) -> "Condition":
        """Return the same test, on the bra side of a density operator."""
        return Condition(bras(self.qubits), self.test)


Conditions = tuple[Condition, ...]


def evaluate_conditions(register: Register, conditions: Conditions) -> tuple[Register, np.ndarray]:
    """Pin the tested qubits, and return the register and whether each row passes every test."""
    tested = dict.fromkeys(qubit for condition in conditions for qubit in condition.qubits)
    register = register.pin(tuple(tested))
    passed = [condition.test(register.bits_of(condition.qubits)) for condition in conditions]
    return register, np.logical_and.reduce(passed)


class Instruction:
    """The base of all instructions. Subclasses are dataclasses, and override the flags below."""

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
    #: The names of the fields that hold numbers with a batch axis. A batch is cut into pieces, and
    #: perturbed, through these fields alone (see `circuit.parameter_maps`).
    numbers: ClassVar[tuple[str, ...]] = ()

    def apply(self, state: State) -> State:
        """Return the state afterwards. The arrays of `state` may be shared, but are not changed."""
        raise NotImplementedError

    @property
    def wires(self) -> Labels:
        """Every qubit and mode that it acts on or is controlled by."""
        raise NotImplementedError

    @property
    def emptied(self) -> Labels:
        """The wires that it leaves in |0> or vacuum, uncorrelated with all the others."""
        return ()

    def adjoint(self) -> "Instruction":
        """Return the adjoint. Only instructions that are one linear operator on a ket have one."""
        raise NotImplementedError

    def when(self, condition: Condition) -> "Instruction":
        """Return an instruction that acts only where the condition holds, if that is possible."""
        raise NotImplementedError

    def recipes(self) -> Iterable[Recipe]:
        """Return its matrices and maps as recipes, so that alike ones can be built together."""
        return ()


class Controllable(Instruction):
    """An instruction that is controlled by adding to its field `conditions`."""

    __slots__ = ()
    conditions: Conditions

    def when(self, condition: Condition) -> Self:
        return replace(self, conditions=(*self.conditions, condition))  # type: ignore[type-var]

    @property
    def condition_qubits(self) -> Labels:
        """The qubits that the conditions read. One may appear more than once."""
        if not self.conditions:
            return ()
        return tuple([qubit for condition in self.conditions for qubit in condition.qubits])
