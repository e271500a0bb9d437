"""The motion of observables, and what it says about a generator without any state."""

from typing import Any

import numpy as np

from .. import xp
from ..gaussian.operators import Shape, TermSum
from ..gaussian.polynomial import Polynomial
from .generator import Generator

#: A mode that turns through this many radians in a lifetime has its damping computed separately.
#: It is set by hand. Below it, the damping loses up to this factor of its precision.
FAST_RADIANS_PER_LIFETIME = 1e5


def _commutator(first: TermSum, second: TermSum) -> TermSum:
    """Return [first, second]."""
    return TermSum.sum([first @ second, (second @ first).scaled(-1.0)])


def heisenberg_derivative(generator: Generator, observable: TermSum) -> TermSum:
    """Return dO/dt = i[H, O] + Σ (L†[O, L] + [L†, O]L)/2, for the constant H and jumps L.

    That equals the usual L†OL − {L†L, O}/2, but in commutators the highest powers cancel exactly.
    """
    terms = [_commutator(generator.hamiltonian.rounded(), observable).scaled(1j)]
    for jump in generator.jumps:
        terms.append((jump.adjoint() @ _commutator(observable, jump)).scaled(0.5))
        terms.append((_commutator(jump.adjoint(), observable) @ jump).scaled(0.5))
    return TermSum.sum(terms)


def mean_rates(generator: Generator) -> np.ndarray:
    """Return the complex decay rates (batch, 2 · modes) of the means, for a Gaussian generator.

    With v = (a₁, a₁†, a₂, a₂†, ...), the means obey d<v>/dt = M <v> + constant. The rates are minus
    the eigenvalues of M. The generator must act on modes alone.
    """
    ladders = [Polynomial.ladder(mode, up, 1 - up) for mode in generator.wires for up in (0, 1)]
    monomials = [monomial for ladder in ladders for monomial in ladder.terms]
    zeros = np.zeros(generator.batch, complex)
    rows = []
    for ladder in ladders:
        derivative = heisenberg_derivative(generator, TermSum.polynomial(ladder)).terms[Shape()]
        rows.append([derivative.terms.get(monomial, 0) + zeros for monomial in monomials])
    matrix = np.array(rows).transpose(2, 0, 1)
    values, vectors = np.linalg.eig(matrix)
    return -with_exact_damping(values, vectors, matrix + xp.dagger(matrix))


def with_exact_damping(values: np.ndarray, vectors: np.ndarray, doubled: Any) -> np.ndarray:
    """Return the eigenvalues λ of a matrix G, with better real parts where they turn fast.

    Rounding gives λ an error relative to |λ|, which can swamp a small damping beside a laboratory
    frequency. But for a unit eigenvector v, Re λ = v†(G + G†)v / 2, and the frequencies have
    cancelled in G + G†.

    Args:
        values: The eigenvalues, with shape (..., count).
        vectors: Their unit eigenvectors, as columns (..., size, count).
        doubled: G + G†, dense or sparse.
    """
    real_parts = 0.5 * (vectors.conj() * (doubled @ vectors)).sum(-2).real
    turns_fast = np.abs(values.imag) > FAST_RADIANS_PER_LIFETIME * np.abs(real_parts)
    return np.where(turns_fast, real_parts + 1j * values.imag, values)
