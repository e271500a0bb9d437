"""Products with a sparse matrix, and exp(−iHt) for a Hermitian one with no diagonal.

If the spectrum of H lies within ±R, the Chebyshev polynomials T_k and Bessel functions J_k give

    exp(−iHt) = Σ_k (2 − δ_k0) (−i)ᵏ J_k(Rt) T_k(H/R).

The series is that of Tal-Ezer and Kosloff, "An accurate and efficient scheme for propagating the
time dependent Schrödinger equation".
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import jv

from ..runtime import interrupts
from ..runtime.limits import GATE_WORK, Limits
from .bands import Bands, as_sparse

try:
    from scipy.sparse._sparsetools import csr_matvec, csr_matvecs
except ImportError:  # They are SciPy's private names, and only save the overhead of `@`.
    csr_matvec = csr_matvecs = None

# Set by hand, below the rounding of 1: the series runs at least until its weights are this small.
# A larger value loses accuracy, and a smaller one costs a few more terms.
_ROUNDING = 1e-17
# Set by hand: it also runs until they are this share of the truncation tolerance, so that its error
# need not be recorded. The trade is the same.
_SHARE_OF_TOLERANCE = 1e-5
# Set by hand: the terms between checks for an interrupt. It affects only how soon one is noticed.
_CHECK_EVERY = 256


def repeated(matrix: sparse.csr_array, copies: int) -> sparse.csr_array:
    """Return 1 ⊗ matrix. SciPy's `kron` goes through another format, at ten times the cost."""
    rows, columns = matrix.shape
    copy_index = np.arange(copies)[:, None]
    row_starts = np.append(matrix.indptr[:-1] + matrix.nnz * copy_index, matrix.nnz * copies)
    data = np.tile(matrix.data, copies)
    indices = (matrix.indices + columns * copy_index).ravel()
    return sparse.csr_array((data, indices, row_starts), shape=(rows * copies, columns * copies))


def largest_row(matrix: sparse.csr_array) -> float:
    """Return the ∞-norm, `abs(matrix).sum(1).max()`, without SciPy's temporary matrices."""
    nonempty_row_starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    return float(np.add.reduceat(np.abs(matrix.data), nonempty_row_starts).max(initial=0))


def accumulator(
    matrix: sparse.csr_array, like: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], None]:
    """Return a function of (x, out) that adds matrix · x to `out` in place.

    Both must be contiguous, with the size and type of `like`, whose last axis has the columns. If
    `like` has more batch members than the matrix has blocks for, they share the matrix.
    """
    columns = like.shape[-1]
    copies = like.size // (matrix.shape[0] * columns)
    if copies > 1:
        return accumulator(repeated(matrix, copies), like)
    if csr_matvec is None:

        def add(x: np.ndarray, out: np.ndarray) -> None:
            out += (matrix @ x.reshape(-1, columns)).reshape(out.shape)

        return add
    arrays = matrix.indptr, matrix.indices, matrix.data.astype(like.dtype, copy=False)
    if columns == 1:
        return partial(csr_matvec, *matrix.shape, *arrays)
    return partial(csr_matvecs, *matrix.shape, columns, *arrays)


def _chebyshev_weights(angle: np.ndarray, error: float) -> np.ndarray:
    """Return the weights of T_k(M) in exp(−i angle · M), along a new first axis for k.

    They stop where J_k(angle) has fallen below `error`.
    """
    largest = float(np.abs(angle).max())
    # J_k(x) dies off beyond k = x, over a width that grows as x^(1/3). The numbers here only make a
    # first guess, which the loop corrects.
    count = int(largest + 11.5 * largest ** (1 / 3) + 8)
    while jv(count, largest) > error:
        count += 4 + count // 8
    k = np.arange(count).reshape(-1, *(1,) * angle.ndim)
    weights = np.array([2, -2j, -2, 2j])[k % 4] * jv(k, angle)
    weights[0] /= 2
    return weights


def propagator(
    generator: Bands, columns: np.ndarray, time: np.ndarray, shape: tuple[int, ...], limits: Limits
) -> np.ndarray:
    """Return exp(−i time · generator) · columns, with an error far below the truncation tolerance.

    `columns` has shape (entries, columns). The result is reshaped to `shape`, against which `time`
    broadcasts, so that each column may have its own time.
    """
    values, index = generator.flattened()
    # The largest sum over a row bounds every eigenvalue.
    radius = float(np.abs(values).sum(1).max())
    limits.require_work(radius * float(np.abs(time).max()), len(index) * columns.size, GATE_WORK)
    error = min(_ROUNDING, _SHARE_OF_TOLERANCE * limits.truncation_tol)
    weights = _chebyshev_weights(radius * time, error)

    # With M = generator/radius, the recurrence T_(k+1) = 2M T_k − T_(k−1) overwrites T_(k−1).
    add_twice_M_times = accumulator(as_sparse(values * (2 / radius), index), columns + 0j)
    previous = np.array(columns.reshape(shape), complex, order="C")
    current = np.zeros(shape, complex)
    add_twice_M_times(0.5 * previous, current)
    total = weights[0] * previous + weights[1] * current
    for k, weight in enumerate(weights[2:]):
        add_twice_M_times(current, np.negative(previous, out=previous))
        previous, current = current, previous
        total += weight * current
        if k % _CHECK_EVERY == 0:
            interrupts.check()
    return np.asarray(total)
