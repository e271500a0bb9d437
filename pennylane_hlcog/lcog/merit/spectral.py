"""Functions of spectra, with first derivatives that hold where eigenvalues coincide.

The derivative of an eigenvector is singular at a degeneracy, but a figure of merit is a trace, and
d tr f(M) = Σ f′(λ) v† dM v does not need it. So the eigenvectors are taken as constants. Second
derivatives would then be wrong, and are refused.
"""

from typing import NoReturn

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import zpstrf

from .. import xp
from ..fock.axes import concrete_value
from ..xp import Array

# Eigenvalues below this fraction of the trace, or of the largest, are taken for zero. Set by hand
# to a few roundings: a smaller value lets noise in, and a larger one drops real weight.
ROUNDING = 1e-15


def _refuse() -> NoReturn:
    """Raise the error for a second derivative."""
    raise ValueError(
        "An entropy or a negativity of modes, or a fidelity between mixed states, has first "
        "derivatives alone, but a second is wanted. Take differences of its gradient."
    )


def first_order(array: Array) -> Array:
    """Return the array unchanged, but refuse any second derivative through it, now or later."""
    if xp.derivative_order(array) > 1:
        _refuse()
    return xp.differentiable_once(array, _refuse)


def eigenvalues(matrix: Array) -> Array:
    """Return the eigenvalues of a Hermitian matrix M, as v† M v if it is traced."""
    if not xp.traced(matrix):
        return np.linalg.eigvalsh(matrix)
    vectors = np.linalg.eigh(concrete_value(matrix))[1]
    return xp.real((vectors.conj() * (first_order(matrix) @ vectors)).sum(0))


def trace_norm(matrix: Array) -> Array:
    """Return the sum of the singular values of M = U S V†, as Re tr((U V†)† M) if it is traced."""
    if not xp.traced(matrix):
        return np.linalg.svd(matrix, compute_uv=False).sum()
    U, singular_values, V_dagger = np.linalg.svd(concrete_value(matrix), full_matrices=False)
    # The singular vectors of a zero are arbitrary, so they are left out.
    is_nonzero = singular_values > ROUNDING * singular_values[0]
    polar_factor = (U * is_nonzero) @ V_dagger
    return xp.real((first_order(matrix) * polar_factor.conj()).sum())


def above(array: Array, floor: float, otherwise: float) -> Array:
    """Replace the entries that are not above the floor by a constant."""
    # Multiplying by masks works with every array library, and keeps the derivatives.
    is_above = concrete_value(array) > floor
    return array * is_above + np.where(is_above, 0.0, otherwise)


def entropy_of(weights: Array) -> Array:
    """Return −Σ p log p of some probabilities."""
    weights = above(weights, ROUNDING, 1.0)  # A weight of 1 adds nothing, as one of 0 should.
    return 0.0 - (weights * xp.log(weights)).sum()  # Subtracting from 0.0 avoids a result of −0.0.


def gram_root(gram: Array) -> tuple[Array, float]:
    """Factorise a positive semidefinite matrix as G = C†C, with as few rows as rounding allows.

    C comes from a pivoted Cholesky factorisation, in which L is the triangle of the pivots. If the
    rank stays the same, a change in G is met to first order by

        dC = E − (E's columns at the pivots) L⁻† C / 2,    with E = L⁻¹ (dG's rows at the pivots).

    Returns:
        C, and the smallest squared pivot relative to the largest, which is 0 if G is singular.
    """
    values = concrete_value(gram)
    largest = values.diagonal().real.max()
    triangle, order_from_one, rank, _ = zpstrf(values, tol=ROUNDING * largest, lower=1)
    pivots = order_from_one[:rank] - 1
    factor = np.tril(triangle[:, :rank])
    smallest_pivot = float(factor[-1, -1].real ** 2 / largest) if rank == len(values) else 0.0
    root = factor[order_from_one.argsort()].conj().T
    if xp.traced(gram):
        inverse = solve_triangular(factor[:rank], np.eye(rank), lower=True)
        # E is zero, but for its derivative.
        change = inverse @ xp.take(first_order(gram) - values, pivots, 0)
        root = root + change - 0.5 * xp.take(change, pivots, 1) @ inverse.conj().T @ root
    return root, smallest_pivot
