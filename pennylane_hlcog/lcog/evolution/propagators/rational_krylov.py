"""Steps that pass over fast decay, from a Krylov space of (1 − γG)⁻¹.

The method is that of van den Eshof and Hochbruck, "Preconditioning Lanczos approximations to the
matrix exponential". Its error is bounded here by its residual, which does not assume that fast
motion has died away. So a step is long only once that is true.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ...runtime.error_estimates import EPSILON
from .step import FINEST_WEIGHT, PropagatorStep

KRYLOV, _CHECKED_EVERY = 48, 8
# A step aims at this many γ, and is tried in this many parts.
_SHIFTS_IN_A_STEP, _PARTS = 16.0, 64
_SMOOTH = 50.0  # over γ: the fastest rate that a step can follow


def sparse_lu_solver(matrix: sparse.sparray) -> Callable[..., np.ndarray]:
    """The `solve` of a sparse LU, for a matrix whose pattern is nearly symmetric."""
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3, "panel_size": 8}
    return splu(matrix.tocsc(), options={"SymmetricMode": True}, **options).solve


def sparse_lu_work(matrix: sparse.csr_array) -> tuple[float, float]:
    """About the products in the LU of a matrix and in one solve, from its narrowest band."""
    pattern = (abs(matrix) + abs(matrix.T)).tocsr()
    place = reverse_cuthill_mckee(pattern, True).argsort()
    entries, widths = pattern.tocoo(), np.ones(matrix.shape[0])
    np.maximum.at(widths, entries.row, 1.0 * (place[entries.row] - place[entries.col]))
    return float(0.2 * widths @ widths + 3e3 * len(widths)), float(widths.sum() + 1e2 * len(widths))


def rational_step(
    matrix: sparse.csr_array, y: np.ndarray, aim: float, error: float
) -> PropagatorStep | None:
    """The longest step up to `aim` that is within `error`; None if there is none."""
    gamma, rows, norm = aim / _SHIFTS_IN_A_STEP, matrix.shape[0], float(np.linalg.norm(y))
    solve = sparse_lu_solver(sparse.eye_array(rows, dtype=y.dtype) - gamma * matrix)
    basis, small = np.zeros((KRYLOV + 1, y.size), y.dtype), np.zeros((KRYLOV + 1, KRYLOV), y.dtype)
    basis[0], copies = y.ravel() / norm, y.size // (rows * y.shape[2])
    for k in range(KRYLOV):
        columns = basis[k].reshape(copies, rows, -1).swapaxes(0, 1)
        v = solve(columns.reshape(rows, -1)).reshape(columns.shape).swapaxes(0, 1).ravel()
        for _ in range(2):  # the vectors soon point the same way, so once is not enough
            overlaps = (basis[: k + 1] @ v.conj()).conj()
            v, small[: k + 1, k] = v - overlaps @ basis[: k + 1], small[: k + 1, k] + overlaps
        small[k + 1, k] = size = np.linalg.norm(v)
        is_closed = not size > FINEST_WEIGHT
        if is_closed or not (k + 1) % _CHECKED_EVERY:
            inverse = np.linalg.inv(small[: k + 1, : k + 1])
            reduced = (np.eye(k + 1) - inverse) / gamma
            samples = _samples(reduced, aim / _PARTS)
            residuals = size * np.abs(samples @ inverse[-1])
            bounds = (
                2 * np.maximum.accumulate(residuals) + residuals.cumsum() * aim / gamma / _PARTS
            )
            # Lasting motion that is far faster than the shift has few digits left in the solves.
            speeds = gamma * np.linalg.norm(samples[1:] @ reduced.T, axis=1)
            bounds[1:] += EPSILON * (speeds**2).cumsum() * _SHIFTS_IN_A_STEP / _PARTS
            count = int(np.count_nonzero(bounds <= error)) - 1
            if count == _PARTS or is_closed:
                break
        basis[k + 1] = v / size
    if count < 1:
        return None

    def weights(s: np.ndarray) -> np.ndarray:
        return np.asarray(norm * expm(reduced * s[:, None, None])[:, :, 0])

    # The bound has shown that nothing much faster than the shift is left in the state.
    smooth = np.array([[-_SMOOTH / gamma]])
    own, length = basis[: len(reduced)].reshape(-1, *y.shape), aim * count / _PARTS
    return PropagatorStep(
        y, own, length, weights, norm * samples[1 : count + 1], float(bounds[count]), krylov=smooth
    )


def _samples(matrix: np.ndarray, part: float) -> np.ndarray:
    one, samples = expm(matrix * part), [np.eye(len(matrix))[0]]
    for _ in range(_PARTS):
        samples.append(one @ samples[-1])
    return np.array(samples)
