"""exp(G) for a quadratic G in z and ∂ that need not be unitary, as one Gaussian map.

One more variable, which is 1 and is never differentiated, makes the linear terms quadratic.
"""

from functools import partial

import numpy as np

from .. import xp
from ..runtime.doubts import (
    ACCURACY,
    AT_ONCE,
    EPSILON,
    Cause,
)
from ..xp import Array
from .linalg import (
    doubled,
    exchange,
    halved,
    halvings_for,
    identity,
    inverse_and_logdet,
    small_integrals,
)
from .maps import GaussianMap

_ENOUGH = 0.1 * ACCURACY  # a larger error is worth the time that extended precision takes


def exponential_map(hessian: Array) -> GaussianMap:
    """G = :v·hessian·v:/2, for v = (1, ∂, z) and a hessian with a batch axis."""
    n = hessian.shape[-1] // 2
    if not n:
        return GaussianMap(c=xp.rounded_exponent(0.5 * hessian[:, 0, 0]))
    to_derivatives, to_variables = (
        identity(1 + 2 * n)[: 1 + n].copy(),
        identity(1 + 2 * n)[n:].copy(),
    )
    to_derivatives[0], to_variables[0] = 0, identity(1 + 2 * n)[0]
    creates, moves, destroys = (
        left @ hessian @ right.T
        for left, right in (
            (to_variables,) * 2,
            (to_variables, to_derivatives),
            (to_derivatives,) * 2,
        )
    )
    # The linear terms are nilpotent, so however large they are, they need no smaller step.
    halvings = halvings_for(hessian[:, 1:, 1:])
    generator = xp.block([[moves, creates], [-destroys, -xp.transposed(moves)]])
    flow = small_integrals(halved(generator, halvings))[0]
    inverse, logdet = inverse_and_logdet(flow[:, 1 + n :, 1 + n :])
    A, K = flow[:, : 1 + n, 1 + n :] @ inverse, -(inverse @ flow[:, 1 + n :, : 1 + n])
    c = -0.5 * (logdet + halved((moves * identity(1 + n)).sum((1, 2)), halvings))
    inner, transfers = slice(1, None), []

    def double(A: Array, K: Array, U: Array, c: Array) -> tuple[Array, ...]:
        transfers.append(xp.detach(U)[:, inner, inner])
        N, logdet = inverse_and_logdet(identity(1 + n) - K @ A)
        back = xp.transposed(U)
        A, K, U = A + U @ A @ N @ back, K + back @ N @ K @ U, U @ xp.transposed(N) @ U
        return A, K, U, 2 * c - 0.5 * logdet

    A, K, U, c = doubled([A, K, xp.transposed(inverse), c], double, halvings)
    c = xp.rounded_exponent(c + 0.5 * A[:, 0, 0])
    A, K, U = map(xp.rounded, (A, K, U))
    precision = EPSILON**2 if xp.is_extended(hessian) else EPSILON
    rounding, known = partial(_rounding, precision, halvings), xp.value(A[:, inner, inner])
    if precision == EPSILON and known is not None and rounding(known, *transfers) > _ENOUGH:
        return exponential_map(xp.extended(hessian))
    cause = Cause.HOT_EVOLUTION
    xp.check(
        lambda *parts: AT_ONCE.rounding(rounding(*parts), cause), A[:, inner, inner], *transfers
    )
    parts = K[:, inner, inner], U[:, inner, inner], U[:, 0, inner], A[:, inner, inner]
    return GaussianMap(*parts, A[:, 0, inner], c)


def _rounding(
    precision: float, halvings: np.ndarray, A: np.ndarray, *transfers: np.ndarray
) -> float:
    """Each small step that the state still remembers adds its rounding, for every photon."""
    if not np.isfinite(A).all():
        return np.inf
    smallest = np.linalg.svd(exchange(A.shape[-1] // 2) - A, compute_uv=False)[:, -1]
    gain = 1 / np.maximum(smallest, EPSILON)
    remembered = np.minimum(sum(np.abs(U).max((1, 2)) * gain > 0.1 for U in transfers), halvings)
    error = precision * 2.0**remembered * gain + EPSILON * gain
    return float(error.max())
