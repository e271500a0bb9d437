"""A few extreme eigenvalues of a large operator, each as often as it occurs.

`dominant` wraps ARPACK's Arnoldi and Lanczos methods, and repeats them to find degenerate
eigenvalues. `smallest_sums` lists the lowest levels of independent harmonic oscillators.
"""

from collections.abc import Callable
from heapq import heappop, heappush

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

from ...runtime import interrupts
from ...runtime.limits import ResourceLimitExceeded
from ...runtime.parallel import single_threaded

# A matrix with up to this many rows is diagonalised whole, and a Hermitian one with three times as
# many. It is set by hand, and changes only the time.
_DENSE = 200
# The Krylov vectors beyond two for each wanted eigenvalue. Each restart takes about as many
# products. It is set by hand, and changes the speed of convergence.
_SPARE_KRYLOV_VECTORS = 30
# ARPACK's relative tolerance, set by hand a little above rounding. A larger one loses accuracy.
_ARPACK_TOL = 1e-14
# The eigenvalues that each repeated search asks for. It is set by hand, and changes only the time.
_WANTED_IN_A_REPEAT = 2
# A new eigenvalue must exceed the last wanted one by this fraction, to be more than a tie within
# rounding. It is set by hand, and a smaller one costs further searches.
_TIE = 1e-12


class NotConverged(ResourceLimitExceeded):
    """An iterative search gave up. It is a refusal, unless the caller has another method."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "cannot separate the eigenvalues that it needs from their neighbours",
            "Ask for another count, or eliminate the fastest part of the motion.",
            raisable=False,
        )


def dominant(
    multiply: Callable[[np.ndarray], np.ndarray],
    size: int,
    count: int,
    is_hermitian: bool,
    products: int = 20_000,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the eigenvalues of largest modulus of an operator M.

    A Krylov space sees a repeated eigenvalue once. So the search is made again on Q M Q, where Q
    projects out all that has been found, until it finds nothing that is large enough to be wanted.

    Args:
        multiply: Applies M to a vector (size,), or to the columns of a matrix.
        size: The dimension of M.
        count: How many eigenvalues are wanted.
        is_hermitian: Whether M is.
        products: About how often each search may apply M, before it raises `NotConverged`.

    Returns:
        The eigenvalues (count,), by falling modulus; and orthonormal columns whose span holds their
        eigenvectors. If M is not Hermitian, there may be more than `count` columns.
    """
    dense_rows = 3 * _DENSE if is_hermitian else _DENSE
    if size <= max(dense_rows, 3 * count):
        diagonalise = np.linalg.eigh if is_hermitian else np.linalg.eig
        values, vectors = diagonalise(multiply(np.eye(size) + 0j))
        order = np.abs(values).argsort()[::-1][:count]
        return values[order], np.linalg.qr(vectors[:, order])[0]

    rng = np.random.default_rng(0)
    eigenvalues = np.zeros(0)
    basis = np.zeros((size, 0), complex)

    def outside_basis(vector: np.ndarray) -> np.ndarray:
        return np.asarray(vector - basis @ (vector.conj() @ basis).conj())

    def deflated(vector: np.ndarray) -> np.ndarray:
        interrupts.check()
        return outside_basis(multiply(outside_basis(vector)))

    while True:
        is_repeat = len(eigenvalues) > 0
        operator = LinearOperator((size, size), deflated, dtype=complex)
        start = outside_basis(rng.normal(size=size) + 0j)
        wanted = _WANTED_IN_A_REPEAT if is_repeat else count
        values, vectors = _krylov_search(operator, wanted, start, is_hermitian, products)
        if is_repeat:
            smallest_wanted = np.sort(np.abs(eigenvalues))[-count]
            if np.abs(values).max() <= smallest_wanted * (1 + _TIE):
                break
        eigenvalues = np.append(eigenvalues, values)
        basis = np.linalg.qr(np.hstack([basis, vectors]))[0]
    order = np.abs(eigenvalues).argsort()[::-1][:count]
    # Unless M is Hermitian the columns are Schur vectors, and an eigenvector may need all of them.
    return eigenvalues[order], basis[:, order] if is_hermitian else basis


def _krylov_search(
    operator: LinearOperator, wanted: int, start: np.ndarray, is_hermitian: bool, products: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `wanted` eigenpairs of largest modulus, from one run of ARPACK."""
    search = eigsh if is_hermitian else eigs
    dimension = min(2 * wanted + _SPARE_KRYLOV_VECTORS, len(start) - 1)
    restarts = max(products // _SPARE_KRYLOV_VECTORS, 1)
    try:
        with single_threaded():  # NumPy's threads and SciPy's would wait for each other.
            values, vectors = search(
                operator, wanted, v0=start, tol=_ARPACK_TOL, ncv=dimension, maxiter=restarts
            )
    except ArpackError:
        raise NotConverged from None
    return values, vectors


def smallest_sums(steps: np.ndarray, count: int, limit: float = np.inf) -> list[complex]:
    """List the sums Σ n_k steps_k, for whole n_k ≥ 0, in the order of their real parts.

    The steps must have positive real parts. There are `count` sums, and any more whose real part is
    within a finite `limit`.
    """
    sums: list[complex] = []
    # A candidate is a sum's real and imaginary parts, and the first step that may be added to it.
    # Steps are only ever added in ascending order, so that each sum is reached once.
    candidates = [(0.0, 0.0, 0)]
    while candidates and (len(sums) < count or candidates[0][0] <= limit < np.inf):
        real, imaginary, first_step = heappop(candidates)
        sums.append(complex(real, imaginary))
        for k in range(first_step, len(steps)):
            heappush(candidates, (real + steps[k].real, imaginary + steps[k].imag, k))
    return sums
