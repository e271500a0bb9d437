"""The motion of observables, and what it says about a generator without any state."""

from typing import Any

import numpy as np

from .. import xp
from ..gaussian.operators import Shape, TermSum
from ..gaussian.polynomial import Polynomial
from .generator import Generator

FAST = 1e5  # radians in a lifetime


def heisenberg_derivative(generator: Generator, observable: TermSum) -> TermSum:
    """i[H, O] + Σ L†OL − {L†L, O}/2, written as commutators so that the highest powers cancel."""

    def commutator(a: TermSum, b: TermSum) -> TermSum:
        return TermSum.sum([a @ b, (b @ a).scaled(-1.0)])

    terms = [commutator(generator.hamiltonian.rounded(), observable).scaled(1j)]
    for jump in generator.jumps:
        terms.append((jump.adjoint() @ commutator(observable, jump)).scaled(0.5))
        terms.append((commutator(jump.adjoint(), observable) @ jump).scaled(0.5))
    return TermSum.sum(terms)


def mean_rates(generator: Generator) -> np.ndarray:
    """For a Gaussian generator on modes alone: minus the eigenvalues that move the means."""
    ladders = [Polynomial.ladder(mode, up, 1 - up) for mode in generator.wires for up in (0, 1)]
    monomials = [monomial for each in ladders for monomial in each.terms]
    moved = [
        heisenberg_derivative(generator, TermSum.polynomial(each)).terms[Shape()]
        for each in ladders
    ]
    drift = [
        [row.terms.get(m, 0) + np.zeros(generator.batch, complex) for m in monomials]
        for row in moved
    ]
    matrix = np.array(drift).transpose(2, 0, 1)
    values, vectors = np.linalg.eig(matrix)
    return -with_exact_damping(values, vectors, matrix + xp.dagger(matrix))


def with_exact_damping(values: np.ndarray, vectors: np.ndarray, doubled: Any) -> np.ndarray:
    """Beside a laboratory frequency, a real part is better taken from `doubled`, G + G†."""
    real = 0.5 * (vectors.conj() * (doubled @ vectors)).sum(-2).real
    return np.where(np.abs(values.imag) > FAST * np.abs(real), real + 1j * values.imag, values)
