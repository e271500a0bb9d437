"""A master equation together with who sees each of its jumps, and the operators that runs need.

The `Generator` has the equation dρ/dt = −i[H, ρ] + Σ D[L]ρ. A `Monitor` adds whether each jump L
goes to a photon counter, to a homodyne detector, or to nobody. A *run* (a quantum trajectory) is
the state given one record of all those detectors.

Runs differ in their time and in their frames α, but share their matrices. So an operator is kept
as an *expansion* Σ weight · A, where each A is a fixed operator, and each weight is a product of
the drive's coefficient functions f_k(t) and of powers of α* and α. (A mode in the *frame* α counts
its photons from the coherent state |α>, so that every operator has a + α in place of a.)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import product
from typing import NamedTuple

from ..evolution.drive import Drive
from ..evolution.generator import Generator, TimedOperator, drift_term, polynomial_modes
from ..evolution.semiclassical.classical_motion import matrix_levels
from ..evolution.semiclassical.displaced_generator import displaced_jump_pairs, mirrored
from ..fock.hamiltonians import photon_shift
from ..gaussian.operators import TermSum
from ..gaussian.polynomial import ONE, Monomial
from ..gaussian.shifts import expanded_in_frames, without_constant
from ..runtime.labels import Labels


class SeenBy(Enum):
    """Where the light of one jump goes."""

    COUNTER = auto()
    HOMODYNE = auto()
    NOBODY = auto()


@dataclass(frozen=True)
class Monitor:
    """A master equation, who sees each of its jumps, and what is read from its runs.

    Attributes:
        generator: The master equation. It has no batch, and its clock starts at 0 and runs
            forwards. A jump that depends on time must be given as a sum (see `summand_slots`).
        modes: Those of the generator's wires that are modes. The others are qubits.
        seen_by: One entry for each of the generator's jumps.
        observables: The operators whose means are recorded. They never act on the state.
    """

    generator: Generator
    modes: Labels
    seen_by: tuple[SeenBy, ...]
    observables: tuple[TermSum, ...] = ()

    @property
    def wires(self) -> Labels:
        return self.generator.wires

    @property
    def drive(self) -> Drive | None:
        return self.generator.drive

    def _jumps_seen_by(self, observer: SeenBy) -> tuple[TimedOperator, ...]:
        _, *jumps = self.generator.timed_operators
        pairs = zip(jumps, self.seen_by, strict=True)
        return tuple(jump for jump, seen_by in pairs if seen_by is observer)

    @cached_property
    def clicks(self) -> tuple[TimedOperator, ...]:
        """The jumps that go to photon counters."""
        return self._jumps_seen_by(SeenBy.COUNTER)

    @cached_property
    def currents(self) -> tuple[TimedOperator, ...]:
        """The jumps that go to homodyne detectors."""
        return self._jumps_seen_by(SeenBy.HOMODYNE)

    @cached_property
    def unseen(self) -> tuple[TimedOperator, ...]:
        """The jumps that nobody sees. If there are any, a run is a density operator."""
        return self._jumps_seen_by(SeenBy.NOBODY)

    @cached_property
    def movable(self) -> Labels:
        """The modes that may have frames, in which the observables must be expanded too."""
        return polynomial_modes(self.generator.operators + self.observables, self.wires)

    @cached_property
    def matrix_levels(self) -> list[int]:
        """For each wire, the size of the largest explicit matrix on its levels, or 0."""
        return matrix_levels(self.generator)

    def photon_shifts(self, sizes: tuple[int, ...], framed: Labels) -> list[int]:
        """Return for each wire the most levels that H, or one jump, can add to `sizes` levels.

        A frame can raise this number: a†a keeps the photon number, but its term α a† does not.
        """
        terms = [
            term
            for operator in self.generator.operators
            for term in expanded_in_frames(operator, framed).values()
        ]
        return [
            max((photon_shift(term, wire, size) for term in terms), default=0)
            for wire, size in zip(self.wires, sizes, strict=True)
        ]


class Weight(NamedTuple):
    """A product of coefficient functions f_k(t), and of powers of the frames' α* and α."""

    functions: tuple[int, ...] = ()  # the k of each factor, counted from 1, in increasing order
    powers: Monomial = ONE  # (mode, power of α*, power of α) for each mode that appears

    @classmethod
    def of(cls, function: int, powers: Monomial) -> "Weight":
        """Return f_k times these powers, for k = `function`, where f_0 = 1."""
        return cls((function,) if function else (), powers)

    def conjugate(self) -> "Weight":
        """Return the complex conjugate. The coefficient functions are real."""
        return Weight(self.functions, mirrored(self.powers))

    def times(self, other: "Weight") -> "Weight":
        """Return the product of two weights."""
        exponents = {mode: (up, down) for mode, up, down in self.powers}
        for mode, up, down in other.powers:
            up_before, down_before = exponents.get(mode, (0, 0))
            exponents[mode] = up_before + up, down_before + down
        powers = frozenset((mode, up, down) for mode, (up, down) in exponents.items())
        return Weight(tuple(sorted(self.functions + other.functions)), powers)


#: The operator Σ weight · A, as pairs (weight, A). A weight may appear more than once.
Expansion = list[tuple[Weight, TermSum]]


def in_frames(operator: TimedOperator, framed: Labels) -> Expansion:
    """Expand an operator, after the substitution a → a + α on each of the `framed` modes."""
    return [
        (Weight.of(function, powers), term)
        for function, summand in operator
        for powers, term in expanded_in_frames(summand.rounded(), framed).items()
    ]


def constant_part(jump: TimedOperator, framed: Labels) -> Expansion:
    """Expand the multiple c of the identity in a jump c + L. In a frame, c is of the order of α."""
    constants = []
    for weight, term in in_frames(jump, framed):
        constant, _ = without_constant(term)
        if constant is not None:
            constants.append((weight, TermSum.identity().scaled(constant)))
    return constants


def operator_part(jump: TimedOperator, framed: Labels) -> Expansion:
    """Expand the L of a jump c + L, which is all of it but the multiple of the identity."""
    terms = [(weight, without_constant(term)[1]) for weight, term in in_frames(jump, framed)]
    return [(weight, term) for weight, term in terms if term.terms]


def adjoint_operator_part(jump: TimedOperator, framed: Labels) -> Expansion:
    """Expand the L† of a jump c + L."""
    return [(weight.conjugate(), term.adjoint()) for weight, term in operator_part(jump, framed)]


def drift(monitor: Monitor, framed: Labels) -> Expansion:
    """Expand the drift K = −iH − Σ L†L/2, which moves a ket between detections: dψ/dt = Kψ."""
    hamiltonian, *jumps = monitor.generator.timed_operators
    terms = [(weight, drift_term(term)) for weight, term in in_frames(hamiltonian, framed)]
    for jump, seen_by in zip(jumps, monitor.seen_by, strict=True):
        if seen_by is SeenBy.COUNTER:
            terms += _drift_of_counted_jump(jump, framed)
        else:
            terms += _drift_of_uncounted_jump(jump, framed)
    return terms


def click_rate(monitor: Monitor, framed: Labels) -> Expansion:
    """Expand Σ L†L over the counted jumps. Its mean is the total rate of clicks."""
    return [
        (weight, term.scaled(-2.0))
        for jump in monitor.clicks
        for weight, term in _drift_of_counted_jump(jump, framed)
    ]


def _drift_of_counted_jump(jump: TimedOperator, framed: Labels) -> Iterator[tuple[Weight, TermSum]]:
    """Expand −L†L/2. Any constant stays in L, because a counter clicks for that light too."""
    terms = in_frames(jump, framed)
    for (right_weight, right), (left_weight, left) in product(terms, repeat=2):
        yield right_weight.conjugate().times(left_weight), drift_term(left, right)


def _drift_of_uncounted_jump(
    jump: TimedOperator, framed: Labels
) -> Iterator[tuple[Weight, TermSum]]:
    """Expand −L†L/2 + (c*L − cL†)/2, for a jump c + L that no counter sees.

    The constant is then only a force, and at a homodyne detector a known offset of the current.
    """
    for (left_function, left), (right_function, right) in product(jump, repeat=2):
        for pair in displaced_jump_pairs(left.rounded(), right.rounded(), framed):
            right_weight = Weight.of(right_function, pair.right_powers)
            weight = Weight.of(left_function, pair.left_powers).times(right_weight.conjugate())
            if pair.force is not None and pair.force.terms:
                # H gains the Hermitian part of weight* · force.
                yield weight.conjugate(), drift_term(pair.force.scaled(0.5))
                yield weight, drift_term(pair.force.adjoint().scaled(0.5))
            if pair.left.terms and pair.right.terms:
                yield weight, drift_term(pair.left, pair.right)
