"""`Gaussians.mapped` for the commonest case, by overwriting rows and columns of copies.

Differentiable code cannot assign into arrays, and reassembling them costs several times more.
"""

import numpy as np

from ..xp import Array
from .linalg import identity, inverse_and_logdet
from .maps import GaussianMap

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def suits(action: GaussianMap, A: Array, b: Array, c: Array) -> bool:
    """A constant gate with no displacement and no batch, on constants with one quadratic part."""
    if action.U is None or action.t is not None or action.b is not None:
        return False
    for part in (A, action.K, action.U, action.A, action.c):
        if part is not None and (type(part) is not np.ndarray or len(part) > 1):
            return False
    return type(b) is type(c) is np.ndarray and A.shape[1] == 1


def applied(action: Array, s: np.ndarray, A: np.ndarray, b: np.ndarray, c: np.ndarray) -> Arrays:
    """`s` has the positions of the gate's variables."""
    if action.c is not None:
        c = c + action.c[0]
    if len(s) == 1 and action.K is not None and action.A is not None:
        return _squeezed(action.K.item(), action.U.item(), action.A.item(), int(s[0]), A, b, c)
    A, U = A[0, 0], action.U[0]
    if action.K is None:
        is_kept = action.A is None and not np.count_nonzero(A[s])
        A, b = A if is_kept else A.copy(), b.copy()
    else:
        rows, b_s = A.take(s, 0), b.take(s, -1)
        N, logdet = inverse_and_logdet(identity(len(s)) - action.K[0] @ rows.take(s, 1))
        W = N @ action.K[0]
        h = b_s @ W
        A, b, c = A + rows.T @ (W @ rows), b + h @ rows, c + 0.5 * ((h * b_s).sum(-1) - logdet)
    if np.count_nonzero(rows := A[s]):
        A[s] = U @ rows
        A[:, s] = A.take(s, 1) @ U.T
    if action.A is not None:
        A[s[:, None], s] += action.A[0]
    b[..., s] = b.take(s, -1) @ U.T
    return A[None, None], b, c


def _squeezed(
    K: complex, U: complex, added: complex, i: int, A: np.ndarray, b: np.ndarray, c: np.ndarray
) -> Arrays:
    """The same for one variable, in scalars."""
    row, own = A[0, 0, i], b[..., i]
    N = 1 / (1 - K * row[i])
    h = own * (N * K)
    A, b = A + row[:, None] * (N * K * row), b + h[..., None] * row
    A[0, 0, i] = A[0, 0, :, i] = N * U * row
    A[0, 0, i, i] = N * U * U * row[i] + added
    b[..., i] = N * U * own
    return A, b, c + 0.5 * (h * own + np.log(N))
