"""Functions of spectra, with first derivatives that hold where eigenvalues coincide.

The eigenvectors are taken as constants, which changes no first derivative of a trace.
"""

from typing import NoReturn

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import zpstrf

from .. import xp
from ..fock.axes import known
from ..xp import Array

ROUNDING = 1e-15


def _refuse() -> NoReturn:
    raise ValueError(
        "An entropy or a negativity of modes, or a fidelity between mixed states, has first "
        "derivatives alone, but a second is wanted. Take differences of its gradient."
    )


def first_order(x: Array) -> Array:
    if xp.derivative_order(x) > 1:
        _refuse()
    return xp.differentiable_once(x, _refuse)


def eigenvalues(matrix: Array) -> Array:
    """Of a Hermitian matrix."""
    if not xp.traced(matrix):
        return np.linalg.eigvalsh(matrix)
    vectors = np.linalg.eigh(known(matrix))[1]
    return xp.real((vectors.conj() * (first_order(matrix) @ vectors)).sum(0))


def trace_norm(matrix: Array) -> Array:
    if not xp.traced(matrix):
        return np.linalg.svd(matrix, compute_uv=False).sum()
    left, values, right = np.linalg.svd(known(matrix), full_matrices=False)
    return xp.real(
        (first_order(matrix) * (left * (values > ROUNDING * values[0]) @ right).conj()).sum()
    )


def above(x: Array, floor: float, otherwise: float) -> Array:
    """Replace the entries that are not above the floor by a constant."""
    keeps = known(x) > floor
    return x * keeps + otherwise * ~keeps


def entropy_of(weights: Array) -> Array:
    weights = above(weights, ROUNDING, 1.0)
    return 0.0 - (weights * xp.log(weights)).sum()


def root(gram: Array) -> tuple[Array, float]:
    """C with C†C = gram and as few rows as rounding allows, and the smallest relative pivot."""
    plain = known(gram)
    largest = plain.diagonal().real.max()
    triangle, order, rank, _ = zpstrf(plain, ROUNDING * largest, 1)
    pivots, factor = order[:rank] - 1, np.tril(triangle[:, :rank])
    smallest = float(factor[-1, -1].real ** 2 / largest) if rank == len(plain) else 0.0
    rows = factor[order.argsort()].conj().T
    if xp.traced(gram):
        inverse = solve_triangular(factor[:rank], np.eye(rank), lower=True)
        change = inverse @ xp.take(first_order(gram) - plain, pivots, 0)
        rows = rows + change - 0.5 * xp.take(change, pivots, 1) @ inverse.conj().T @ rows
    return rows, smallest
