"""Jumps that flip one qubit and touch no mode, in a generator that is otherwise Gaussian.

Between two such jumps each qubit block evolves by one Gaussian map. So the evolution is a sum, over
which jumps happen, of integrals over when: the series of Dyson, as Carmichael uses it in "An Open
Systems Approach to Quantum Optics".
"""

from collections.abc import Iterator
from dataclasses import replace
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from ... import xp
from ...gaussian.operators import TermSum
from ...gaussian.polynomial import ONE
from ...runtime.labels import Labels
from ...runtime.limits import ResourceLimitExceeded
from ...xp import Array
from ..generator import Generator
from .propagator import is_gaussian

Pattern = tuple[int, ...]  # the ket's bits and then the bra's
_MOST_JUMPS, _MOST_SEQUENCES = 6, 500
REMEDY = (
    "Each jump that a qubit can make multiplies the terms. Raise tol, so that unlikely sequences "
    "of jumps are left out, or follow single runs with HybridState.trajectories."
)


class Flip(NamedTuple):
    """from_bit[0] |1><0| + from_bit[1] |0><1| on one of the qubits. An absent part is None."""

    qubit: int
    from_bit: tuple[Array | None, Array | None]


class JumpSequence(NamedTuple):
    """Some jumps in a row."""

    patterns: tuple[Pattern, ...]  # before the first, and after each
    amplitudes: tuple[Array, ...] = ()  # the ket's and the conjugate of the bra's, for each

    def size(self, time: float) -> float:
        """A bound on the product of its amplitudes. A small one may have a large derivative."""
        sizes = sorted((float(np.abs(xp.detach(x)).max()), xp.traced(x)) for x in self.amplitudes)
        trained = [k for k, (_, is_traced) in enumerate(sizes) if is_traced]
        raised = trained[: xp.orders_wanted(*self.amplitudes)] if time else []
        return prod(
            max(size, time**-0.5) if k in raised else size for k, (size, _) in enumerate(sizes)
        )

    def chance(self, time: float) -> float:
        """A bound on the trace norm of all that begins with these jumps."""
        count = len(self.patterns) - 1
        return self.size(time) * time**count / factorial(count)


def _present(amplitude: Array) -> Array | None:
    if xp.detach(amplitude).any():
        return amplitude
    weights = np.random.default_rng(0).uniform(0.5, 1, amplitude.shape)
    return (
        amplitude if xp.traced(amplitude) and xp.slope((amplitude * weights).sum()) != 0 else None
    )


def _as_flip(jump: TermSum, qubits: Labels) -> Flip | None:
    letters = {}
    for shape, polynomial in jump.terms.items():
        if shape.matrices or shape.chain or len(shape.word) != 1 or list(polynomial.terms) != [ONE]:
            return None
        letters[next(iter(shape.word))] = polynomial.terms[ONE]
    if len({qubit for qubit, _ in letters}) != 1 or any(letter == "Z" for _, letter in letters):
        return None
    qubit, zero = next(iter(letters))[0], np.zeros(1, complex)
    x, y = (letters.get((qubit, letter), 0) + zero for letter in "XY")
    return Flip(qubits.index(qubit), (_present(x + 1j * y), _present(x - 1j * y)))


class QubitFlips(NamedTuple):
    """A generator as its Gaussian part, and the rest."""

    gaussian: Generator
    flips: tuple[Flip, ...]

    @classmethod
    def of(cls, generator: Generator, qubits: Labels) -> "QubitFlips | None":
        found = [(jump, _as_flip(jump, qubits)) for jump in generator.jumps]
        rest = replace(generator, jumps=tuple(jump for jump, flip in found if flip is None))
        flips = tuple(flip for _, flip in found if flip is not None)
        return cls(rest, flips) if flips and is_gaussian(part for _, part in rest.parts) else None

    @property
    def untraced_flips(self) -> tuple[Flip, ...]:
        return tuple(
            Flip(
                qubit,
                (up if up is None else xp.detach(up), down if down is None else xp.detach(down)),
            )
            for qubit, (up, down) in self.flips
        )

    def decay(self, pattern: Pattern) -> Array:
        """The rate (batch,) at which they empty a block."""
        count = len(pattern) // 2
        own = (f.from_bit[pattern[f.qubit + side]] for f in self.flips for side in (0, count))
        return sum((0.5 * x * xp.conj(x) for x in own if x is not None), np.zeros(1, complex))

    def _longer(self, sequence: JumpSequence) -> Iterator[JumpSequence]:
        last = sequence.patterns[-1]
        for qubit, from_bit in self.flips:
            places = qubit, qubit + len(last) // 2
            ket, bra = (from_bit[last[place]] for place in places)
            if ket is not None and bra is not None:
                after = tuple(bit ^ (k in places) for k, bit in enumerate(last))
                yield JumpSequence(
                    (*sequence.patterns, after), (*sequence.amplitudes, ket, xp.conj(bra))
                )

    def sequences(
        self, start: Pattern, time: float, allowed: float
    ) -> tuple[list[JumpSequence], float]:
        """The likeliest from one block, and the chance of those left out, which is `allowed`."""
        kept, waiting = list[JumpSequence](), [(np.inf, JumpSequence((start,)))]
        while waiting and sum(chance for chance, _ in waiting) > allowed:
            kept.append(waiting.pop()[1])
            if len(kept) > _MOST_SEQUENCES or len(kept[-1].patterns) > 1 + _MOST_JUMPS:
                raise ResourceLimitExceeded(
                    "needs too many jumps of its qubits in a row", REMEDY, raisable=False
                )
            waiting += [(each.chance(time), each) for each in self._longer(kept[-1])]
            waiting.sort(key=lambda entry: entry[0])
        return kept, sum(chance for chance, _ in waiting)
