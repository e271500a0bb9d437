"""Products with a sparse matrix, and exp(−iH) for a Hermitian one with no diagonal.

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

_ROUNDING = 1e-17


def repeated(matrix: sparse.csr_array, copies: int) -> sparse.csr_array:
    """1 ⊗ matrix. SciPy's `kron` goes through another format, at ten times the cost."""
    (rows, columns), copy = matrix.shape, np.arange(copies)[:, None]
    starts = np.append(matrix.indptr[:-1] + matrix.nnz * copy, matrix.nnz * copies)
    arrays = np.tile(matrix.data, copies), (matrix.indices + columns * copy).ravel(), starts
    return sparse.csr_array(arrays, shape=(rows * copies, columns * copies))


def largest_row(matrix: sparse.csr_array) -> float:
    """`abs(matrix).sum(1).max()`, without the matrices that SciPy would make on the way."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    return float(np.add.reduceat(np.abs(matrix.data), starts).max(initial=0))


def accumulator(
    matrix: sparse.csr_array, like: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], None]:
    """A function of (x, out) that adds matrix · x to `out`, for contiguous arrays like this one.

    Their last axis has the columns. Members of a batch that the matrix has no blocks for share it.
    """
    columns = like.shape[-1]
    if (copies := like.size // (matrix.shape[0] * columns)) > 1:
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
    """The weights of the Chebyshev polynomials of M in exp(−i angle · M)."""
    largest = float(np.abs(angle).max())
    count = int(largest + 11.5 * largest ** (1 / 3) + 8)
    while jv(count, largest) > error:
        count += 4 + count // 8
    k = np.arange(count).reshape(-1, *(1,) * angle.ndim)
    return np.array([2, -2j, -2, 2j])[k % 4] * jv(k, angle) / (1 + (k == 0))


def propagator(
    generator: Bands, columns: np.ndarray, time: np.ndarray, shape: tuple[int, ...], limits: Limits
) -> np.ndarray:
    """`time` broadcasts against columns of this `shape`. The error is well below a cut."""
    values, index = generator.flattened()
    radius = float(np.abs(values).sum(1).max())
    limits.require_work(radius * float(np.abs(time).max()), len(index) * columns.size, GATE_WORK)
    weights = _chebyshev_weights(radius * time, min(_ROUNDING, 1e-5 * limits.truncation_tol))
    times = accumulator(as_sparse(values * (2 / radius), index), columns + 0j)
    previous, current = (
        np.array(columns.reshape(shape), complex, order="C"),
        np.zeros(shape, complex),
    )
    times(0.5 * previous, current)
    total = weights[0] * previous + weights[1] * current
    for k, weight in enumerate(weights[2:]):
        times(current, np.negative(previous, out=previous))
        previous, current = current, previous
        total += weight * current
        if not k % 256:
            interrupts.check()
    return np.asarray(total)
