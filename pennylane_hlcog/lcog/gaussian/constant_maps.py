"""`Gaussians.mapped` for the commonest case, by overwriting rows and columns of copies.

Differentiable code cannot assign into arrays, so the general method splits A into blocks and
reassembles it, which costs several times more. Here all arrays are NumPy constants.

The terms are exp(c + b·z + z·A·z/2), with one A of shape (1, 1, V, V), b of shape (batch, terms, V)
and c of shape (batch, terms). The gate acts on the variables s. With N = (1 − K A_ss)⁻¹ and
W = N K, its factor exp(∂·K·∂/2) gives

    A → A + A_·s W A_s·,    b → b + b_s W A_s·,    c → c + (b_s·W·b_s + log det N)/2.

Then U multiplies the rows and columns s, and the gate's own A and c are added.
"""

import numpy as np

from ..xp import Array
from .linalg import identity, inverse_and_logdet
from .maps import GaussianMap

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def can_apply(action: GaussianMap, A: Array, b: Array, c: Array) -> bool:
    """Whether the gate and the table are constants, with no displacement and a single A."""
    if action.U is None or action.t is not None or action.b is not None:
        return False
    for part in (A, action.K, action.U, action.A, action.c):
        if part is not None and (type(part) is not np.ndarray or len(part) > 1):
            return False
    return type(b) is type(c) is np.ndarray and A.shape[1] == 1


def applied(
    action: Array, touched: np.ndarray, A: np.ndarray, b: np.ndarray, c: np.ndarray
) -> Arrays:
    """Return A, b and c after a `GaussianMap` on the variables at the positions `touched`."""
    if action.c is not None:
        c = c + action.c[0]
    if len(touched) == 1 and action.K is not None and action.A is not None:
        return _squeezed(
            action.K.item(), action.U.item(), action.A.item(), int(touched[0]), A, b, c
        )

    # Both branches leave arrays that may be overwritten without harming the caller's.
    A = A[0, 0]
    if action.K is None:
        A_will_change = action.A is not None or np.count_nonzero(A[touched])
        if A_will_change:
            A = A.copy()
        b = b.copy()
    else:
        rows = A.take(touched, 0)
        b_s = b.take(touched, -1)
        N, logdet = inverse_and_logdet(identity(len(touched)) - action.K[0] @ rows.take(touched, 1))
        W = N @ action.K[0]
        W_b = b_s @ W
        A = A + rows.T @ (W @ rows)
        b = b + W_b @ rows
        c = c + 0.5 * ((W_b * b_s).sum(-1) - logdet)

    U = action.U[0]
    rows = A[touched]
    if np.count_nonzero(rows):
        A[touched] = U @ rows
        A[:, touched] = A.take(touched, 1) @ U.T
    if action.A is not None:
        A[touched[:, None], touched] += action.A[0]
    b[..., touched] = b.take(touched, -1) @ U.T
    return A[None, None], b, c


def _squeezed(
    K: complex, U: complex, gate_A: complex, i: int, A: np.ndarray, b: np.ndarray, c: np.ndarray
) -> Arrays:
    """Do `applied` for a gate on variable i alone, whose matrices are then scalars."""
    row = A[0, 0, i]
    b_i = b[..., i]
    N = 1 / (1 - K * row[i])
    W_b = b_i * (N * K)
    A = A + row[:, None] * (N * K * row)
    b = b + W_b[..., None] * row
    A[0, 0, i] = A[0, 0, :, i] = N * U * row
    A[0, 0, i, i] = N * U * U * row[i] + gate_A
    b[..., i] = N * U * b_i
    return A, b, c + 0.5 * (W_b * b_i + np.log(N))
