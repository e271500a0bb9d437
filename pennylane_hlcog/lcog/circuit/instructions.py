"""What the engine can do to a state. Each works on kets and on density operators alike."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from .. import xp
from ..gaussian.linalg import identity
from ..gaussian.maps import GaussianMap, Recipe, Step, Steps, reverse
from ..overlaps.pair_formula import Weights
from ..readout.expectations import Readout
from ..runtime.indexing import Bits, Index, counting, distinct
from ..runtime.labels import Bra, Hidden, Label, Labels, both_sides, bras
from ..state import density
from ..state.model import State
from ..state.register import Register, is_monomial
from ..xp import Array

_FLAG = Hidden("condition")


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


def _tested(register: Register, conditions: Conditions) -> tuple[Register, np.ndarray]:
    register = register.pin(tuple(dict.fromkeys(q for c in conditions for q in c.qubits)))
    passed = [condition.test(register.bits_of(condition.qubits)) for condition in conditions]
    return register, np.logical_and.reduce(passed)


class Instruction:
    __slots__ = ()

    #: Whether the state may need merging, compressing or a check of its size afterwards.
    reshapes = False

    def apply(self, state: State) -> State:
        raise NotImplementedError

    @property
    def wires(self) -> Labels:
        raise NotImplementedError

    def adjoint(self) -> "Instruction":
        """Defined for the instructions that are one linear operator on a ket."""
        raise NotImplementedError

    def when(self, condition: Condition) -> "Instruction":
        """Defined for the instructions that can be part of a controlled operation."""
        raise NotImplementedError

    def recipes(self) -> Iterator[Recipe]:
        return iter(())


class _Conditional(Instruction):
    __slots__ = ()
    conditions: Conditions

    def when(self, condition: Condition) -> Self:
        return replace(self, conditions=(*self.conditions, condition))  # type: ignore[type-var]

    @property
    def condition_qubits(self) -> Labels:
        return tuple(q for condition in self.conditions for q in condition.qubits)


def _multiply(
    register: Register,
    matrix: Array,
    support: np.ndarray,
    qubits: Labels,
    conditions: Conditions,
    otherwise: float = 1.0,
) -> Register:
    """Apply a matrix where the conditions hold, and `otherwise` times the identity elsewhere."""
    if not conditions:
        return register.apply(matrix, support, qubits)
    register, passed = _tested(register, conditions)
    flagged = register.with_bits(
        (*register.pinned, _FLAG), np.column_stack([register.bits, passed.astype(np.uint8)])
    )
    eye = identity(len(support))[None]
    matrix = xp.block([[otherwise * eye, 0 * eye], [0 * eye, matrix]])
    support = block_diag(np.eye(len(support), dtype=bool), support)
    return flagged.apply(matrix, support, (_FLAG, *qubits)).forgetting((_FLAG,))


def _sandwich(
    state: State,
    matrix: Array,
    support: np.ndarray,
    qubits: Labels,
    conditions: Conditions,
    otherwise: float = 1.0,
) -> Register:
    register = _multiply(state.register, matrix, support, qubits, conditions, otherwise)
    if not state.density:
        return register
    on_bra = tuple(condition.on_bra() for condition in conditions)
    return _multiply(register, xp.conj(matrix), support, bras(qubits), on_bra, otherwise)


@dataclass(slots=True)
class QubitGate(_Conditional):
    """A matrix that can be non-zero only where `support` is true, whatever its parameters."""

    qubits: Labels
    matrix: Recipe
    support: np.ndarray
    inverted: bool = False
    conditions: Conditions = ()

    @classmethod
    def constant(cls, qubits: Labels, matrix: np.ndarray) -> "QubitGate":
        return cls(qubits, Recipe.of(matrix[None] + 0j), matrix != 0)

    def apply(self, state: State) -> State:
        matrix = self.matrix.build()
        if self.inverted:
            matrix = xp.dagger(matrix)
        return state.with_register(
            _sandwich(state, matrix, self.support, self.qubits, self.conditions)
        )

    @property
    def wires(self) -> Labels:
        return self.qubits + self.condition_qubits

    def adjoint(self) -> "QubitGate":
        return replace(self, support=self.support.T.copy(), inverted=not self.inverted)

    def recipes(self) -> Iterator[Recipe]:
        yield self.matrix


@dataclass(slots=True)
class QubitChannel(_Conditional):
    qubits: Labels
    kraus: Sequence[Array]
    supports: Sequence[np.ndarray]
    conditions: Conditions = ()
    reshapes = True

    def apply(self, state: State) -> State:
        sides = state.sides(self.qubits)
        register = state.register.including(sides)
        sparse = any(q in register.pinned for q in sides) and all(map(is_monomial, self.supports))
        register = register.pin(state.sides(self.condition_qubits))
        state = state.with_register(register.pin(sides) if sparse else register.unpin(sides))
        parts = (
            _sandwich(state, matrix, support, self.qubits, self.conditions, float(k == 0))
            for k, (matrix, support) in enumerate(zip(self.kraus, self.supports, strict=True))
        )
        combine = Register.total if state.density else Register.mixture
        return state.with_register(combine(parts).without_zero_rows())

    @property
    def wires(self) -> Labels:
        return self.qubits + self.condition_qubits


@dataclass(slots=True)
class GaussianGate(_Conditional):
    """Gaussian operators, with one branch for each value that `select` gives to the controls."""

    branches: tuple[Steps, ...]
    controls: Labels = ()
    select: Callable[[Bits], Index] | None = None
    conditions: Conditions = ()

    @property
    def reshapes(self) -> bool:  # type: ignore[override]
        return bool(self.controls or self.conditions)

    def apply(self, state: State) -> State:
        state = self.apply_to_one_side(state)
        if not state.density:
            return state
        branches = tuple(tuple(step.on_bra() for step in steps) for steps in self.branches)
        conditions = tuple(condition.on_bra() for condition in self.conditions)
        mirror = GaussianGate(branches, bras(self.controls), self.select, conditions)
        return mirror.apply_to_one_side(state)

    def apply_to_one_side(self, state: State) -> State:
        table, branches = state.gaussians, self.branches
        if not self.reshapes:
            return state.with_gaussians(table.after(branches[0]))
        register = state.register.pin(self.controls)
        if self.conditions:
            register, passed = _tested(register, self.conditions)
        if self.select is None:
            branch = np.zeros(len(register), np.intp)
        else:
            branch = self.select(register.bits_of(self.controls))
        if self.conditions:
            branch, branches = np.where(passed, branch, len(branches)), (*branches, ())
        keys, term, parent = (
            branch * len(table) + register.term,
            counting(len(branch)),
            register.term,
        )
        if np.count_nonzero(keys[1:] <= keys[:-1]):
            keys, term = distinct(keys)
            branch, parent = np.divmod(keys, len(table))
        state.limits.require_table(len(keys), table.A.shape[1], len(table.variables), state.density)
        return state.holding(table.branched(parent, branch, branches), register.with_terms(term))

    @property
    def wires(self) -> Labels:
        modes = [w for steps in self.branches for step in steps for w in step.inputs + step.outputs]
        return (*self.controls, *self.condition_qubits, *modes)

    def adjoint(self) -> "GaussianGate":
        return replace(self, branches=tuple(map(reverse, self.branches)))

    def recipes(self) -> Iterator[Recipe]:
        return (step.recipe for steps in self.branches for step in steps)


@dataclass(slots=True)
class DensityMap(_Conditional):
    """A channel that acts on ket and bra variables together. Its conditions must be classical."""

    modes: Labels
    action: GaussianMap
    conditions: Conditions = ()
    reshapes = True

    def apply(self, state: State) -> State:
        state = density.to_density(state)
        state = state.with_register(state.register.pin(both_sides(self.condition_qubits)))
        step = Step.of(self.action, both_sides(self.modes))
        return GaussianGate(((step,),), conditions=self.conditions).apply_to_one_side(state)

    @property
    def wires(self) -> Labels:
        return self.modes + self.condition_qubits


@dataclass(slots=True)
class TraceModes(Instruction):
    """Trace out variables with the engine's own labels."""

    weights: Weights
    reshapes = True

    def apply(self, state: State) -> State:
        return density.trace_modes(state, self.weights)

    @property
    def wires(self) -> Labels:
        return tuple(self.weights)

    def when(self, condition: Condition) -> Self:
        return self


@dataclass(slots=True)
class Discard(Instruction):
    """Trace out wires, leaving |0> and vacuum. `tag` must be unique in the circuit."""

    qubits: Labels
    modes: Labels
    tag: Hashable
    reshapes = True

    def when(self, condition: Condition) -> Self:
        # An operation's own environment is empty wherever the operation is not applied.
        if not all(isinstance(wire, Hidden) for wire in self.wires):
            raise NotImplementedError
        return self

    def apply(self, state: State) -> State:
        state = density.discard_qubits(state, self.qubits)
        modes = tuple(mode for mode in self.modes if mode in state.gaussians.variables)
        return density.discard_modes(state, modes, self.tag) if modes else state

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes


def _norm(state: State) -> float:
    """Of the stored ket. While JAX compiles, by the bound that a probability is at most 1."""
    square = xp.value(Readout(state.map_arrays(xp.detach)).norm)
    if square is None and (log_scale := xp.value(state.log_scale)) is not None:
        square = np.exp(-log_scale)
    return np.inf if square is None else float(np.abs(square).max()) ** 0.5


@dataclass(slots=True)
class Attach(Instruction):
    """Put a prepared state on wires that hold |0> or vacuum, and are not part of the state."""

    prepared: State
    labels: Labels
    reshapes = True

    def when(self, condition: Condition) -> Self:
        # Spare wires can be prepared whatever the condition: they reach the circuit only through
        # a conditional swap.
        if not all(isinstance(wire, Hidden) for wire in self.wires):
            raise NotImplementedError
        return self

    def apply(self, state: State) -> State:
        stale = tuple(q for q in state.register.pinned if q in state.sides(self.labels))
        state = state.with_register(state.register.forgetting(stale))
        joint = density.tensor_product(state, self.prepared)
        for one, other in ((state, self.prepared), (self.prepared, state)):
            if one.discarded:
                joint.discarded += one.discarded * (_norm(other) + other.discarded)
        return joint

    @property
    def wires(self) -> Labels:
        return self.labels


@dataclass(slots=True)
class Rename(Instruction):
    """Move a mode's state to an unused label, leaving vacuum."""

    old: Label
    new: Label

    def apply(self, state: State) -> State:
        names = {self.old: self.new, Bra(self.old): Bra(self.new)}
        return state.with_gaussians(state.gaussians.renamed(names))

    @property
    def wires(self) -> Labels:
        return self.old, self.new

    def adjoint(self) -> "Rename":
        return Rename(self.new, self.old)
