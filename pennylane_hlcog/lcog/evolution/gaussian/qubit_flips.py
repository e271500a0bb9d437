"""Jumps that flip one qubit and touch no mode, in a generator that is otherwise Gaussian.

Write the generator as G = G₀ + J, where J ρ = Σ L ρ L† has only those jumps. G₀ changes no bit, so
it evolves each block |s⟩⟨s'| of the qubits by one Gaussian map, and J moves a block to another. The
evolution is then the series of Dyson, as Carmichael uses it in "An Open Systems Approach to Quantum
Optics":

    exp(TG) = Σ_n ∫ exp((T − t_n) G₀) J ... J exp(t_1 G₀) dt_1 ... dt_n,

over 0 < t_1 < ... < t_n < T. This module finds such jumps, and lists the sequences of them that are
likely enough to matter. `jump_quadrature.py` takes the integrals over their times.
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

#: Names a block |s⟩⟨s'| by the ket's bits and then the bra's.
Pattern = tuple[int, ...]
# The longest sequence. Each jump adds a dimension to the integral. It is set by hand, and an
# evolution that needs more is refused.
_MOST_JUMPS = 6
# The most sequences from one block. It is set by hand, and more are refused.
_MOST_SEQUENCES = 500
REMEDY = (
    "Each jump that a qubit can make multiplies the terms. Raise tol, so that unlikely sequences "
    "of jumps are left out, or follow single runs with HybridState.trajectories."
)


class Flip(NamedTuple):
    """The jump operator from_bit[0] |1⟩⟨0| + from_bit[1] |0⟩⟨1| on one qubit."""

    qubit: int  # its place among the generator's qubits
    from_bit: tuple[Array | None, Array | None]  # each (batch,), or None if it is absent


class JumpSequence(NamedTuple):
    """One term of the Dyson series: some jumps in a row, at times that are not yet given."""

    #: The block before the first jump, and after each.
    patterns: tuple[Pattern, ...]
    #: Two for each jump: its amplitude on the ket, and the conjugate of that on the bra.
    amplitudes: tuple[Array, ...] = ()

    def amplitude_bound(self, time: float) -> float:
        """Return a bound on the product of its amplitudes, over the batch.

        A small amplitude may have a large derivative. So for each order of derivative that is
        wanted, one of the smallest trained amplitudes counts as at least 1/√time, at which a jump
        would be likely.
        """
        magnitudes = sorted(
            (float(np.abs(xp.detach(amplitude)).max()), xp.traced(amplitude))
            for amplitude in self.amplitudes
        )
        factors = [magnitude for magnitude, _ in magnitudes]
        if time:
            trained = [k for k, (_, is_traced) in enumerate(magnitudes) if is_traced]
            for k in trained[: xp.orders_wanted(*self.amplitudes)]:
                factors[k] = max(factors[k], time**-0.5)
        return prod(factors)

    def chance(self, time: float) -> float:
        """Return a bound on the trace norm of all the terms that begin with these jumps.

        The ordered times of n jumps fill a volume timeⁿ/n!, and no evolution raises a trace norm.
        """
        jumps = len(self.patterns) - 1
        return self.amplitude_bound(time) * time**jumps / factorial(jumps)


def _unless_absent(amplitude: Array) -> Array | None:
    """Return the amplitude, or None if both it and its derivative are zero in every member."""
    if xp.detach(amplitude).any():
        return amplitude
    if not xp.traced(amplitude):
        return None
    # Random weights keep the derivatives of different members from cancelling.
    weights = np.random.default_rng(0).uniform(0.5, 1, amplitude.shape)
    return amplitude if xp.slope((amplitude * weights).sum()) != 0 else None


def _as_flip(jump: TermSum, qubits: Labels) -> Flip | None:
    """Return a jump operator x X + y Y on one qubit as a `Flip`, and None for any other."""
    weights = {}  # by (qubit, Pauli letter)
    for shape, polynomial in jump.terms.items():
        if shape.matrices or shape.chain or len(shape.word) != 1 or list(polynomial.terms) != [ONE]:
            return None
        weights[next(iter(shape.word))] = polynomial.terms[ONE]
    touched_qubits = {qubit for qubit, _ in weights}
    if len(touched_qubits) != 1 or any(letter == "Z" for _, letter in weights):
        return None
    (qubit,) = touched_qubits
    x = weights.get((qubit, "X"), 0) + np.zeros(1, complex)
    y = weights.get((qubit, "Y"), 0) + np.zeros(1, complex)
    return Flip(qubits.index(qubit), (_unless_absent(x + 1j * y), _unless_absent(x - 1j * y)))


class QubitFlips(NamedTuple):
    """A generator, divided into its Gaussian part and the jumps that flip its qubits."""

    gaussian: Generator
    flips: tuple[Flip, ...]

    @classmethod
    def of(cls, generator: Generator, qubits: Labels) -> "QubitFlips | None":
        """Divide a generator. Return None if it has no flips, or is not Gaussian without them."""
        flips = []
        other_jumps = []
        for jump in generator.jumps:
            flip = _as_flip(jump, qubits)
            if flip is None:
                other_jumps.append(jump)
            else:
                flips.append(flip)
        remainder = replace(generator, jumps=tuple(other_jumps))
        if flips and is_gaussian(part for _, part in remainder.parts):
            return cls(remainder, tuple(flips))
        return None

    @property
    def untraced_flips(self) -> tuple[Flip, ...]:
        """The flips, with amplitudes that carry no derivatives."""

        def detached(amplitude: Array | None) -> Array | None:
            return None if amplitude is None else xp.detach(amplitude)

        return tuple(
            Flip(qubit, (detached(from_zero), detached(from_one)))
            for qubit, (from_zero, from_one) in self.flips
        )

    def decay(self, pattern: Pattern) -> Array:
        """Return the rate (batch,) at which the flips empty a block |s⟩⟨s'|.

        It is Σ (⟨s|L†L|s⟩ + ⟨s'|L†L|s'⟩)/2, the part of G₀ that `gaussian` does not include.
        """
        qubit_count = len(pattern) // 2
        rate = np.zeros(1, complex)
        for flip in self.flips:
            for place in (flip.qubit, flip.qubit + qubit_count):
                amplitude = flip.from_bit[pattern[place]]
                if amplitude is not None:
                    rate = rate + 0.5 * amplitude * xp.conj(amplitude)
        return rate

    def _extensions(self, sequence: JumpSequence) -> Iterator[JumpSequence]:
        """Yield the sequence with each possible next jump, which must act on both ket and bra."""
        pattern = sequence.patterns[-1]
        for qubit, from_bit in self.flips:
            ket_place = qubit
            bra_place = qubit + len(pattern) // 2
            on_ket = from_bit[pattern[ket_place]]
            on_bra = from_bit[pattern[bra_place]]
            if on_ket is None or on_bra is None:
                continue
            flipped = list(pattern)
            flipped[ket_place] ^= 1
            flipped[bra_place] ^= 1
            yield JumpSequence(
                (*sequence.patterns, tuple(flipped)),
                (*sequence.amplitudes, on_ket, xp.conj(on_bra)),
            )

    def sequences(
        self, start: Pattern, time: float, allowed: float
    ) -> tuple[list[JumpSequence], float]:
        """List the likeliest sequences of jumps from one block, by a best-first search.

        Returns:
            The sequences, of which the first has no jump; and a bound on the trace norm of all that
            are left out, for a block of unit trace norm. That bound is at most `allowed`.
        """
        kept: list[JumpSequence] = []
        # Each candidate stands for all the sequences that begin with it. The likeliest is last.
        candidates = [(np.inf, JumpSequence((start,)))]
        while candidates and sum(bound for bound, _ in candidates) > allowed:
            _, likeliest = candidates.pop()
            kept.append(likeliest)
            if len(kept) > _MOST_SEQUENCES or len(likeliest.patterns) > 1 + _MOST_JUMPS:
                raise ResourceLimitExceeded(
                    "needs too many jumps of its qubits in a row", REMEDY, raisable=False
                )
            for longer in self._extensions(likeliest):
                candidates.append((longer.chance(time), longer))
            candidates.sort(key=lambda candidate: candidate[0])
        return kept, sum(bound for bound, _ in candidates)
