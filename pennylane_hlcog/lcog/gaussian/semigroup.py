"""exp(G) for a quadratic G in z and ∂ that need not be unitary, as one Gaussian map.

One more variable, which is 1 and is never differentiated, makes the linear terms quadratic.
"""

import numpy as np

from .. import xp
from ..runtime.reporting import EPSILON, report
from ..xp import Array
from .linalg import exchange, halvings_for, identity, inverse_and_logdet, small_integrals
from .maps import GaussianMap


def exponential_map(hessian: Array) -> GaussianMap:
    """G = :v·hessian·v:/2, for v = (1, ∂, z) and a hessian with a batch axis."""
    n = hessian.shape[-1] // 2
    if not n:
        return GaussianMap(c=0.5 * hessian[:, 0, 0])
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
    generator = xp.block([[moves, creates], [-destroys, -xp.transposed(moves)]]) / 2**halvings
    flow = small_integrals(generator)[0]
    inverse, logdet = inverse_and_logdet(flow[:, 1 + n :, 1 + n :])
    A, K = flow[:, : 1 + n, 1 + n :] @ inverse, -(inverse @ flow[:, 1 + n :, : 1 + n])
    U = xp.transposed(inverse)
    c = -0.5 * (logdet + (moves * identity(1 + n)).sum((1, 2)) / 2**halvings)
    inner, transfers = slice(1, None), []
    for _ in range(halvings):
        transfers.append(U[:, inner, inner])
        N, logdet = inverse_and_logdet(identity(1 + n) - K @ A)
        back = xp.transposed(U)
        A, K, U = A + U @ A @ N @ back, K + back @ N @ K @ U, U @ xp.transposed(N) @ U
        c = 2 * c - 0.5 * logdet
    xp.check(_check_rounding, A[:, inner, inner], *transfers)
    parts = K[:, inner, inner], U[:, inner, inner], U[:, 0, inner], A[:, inner, inner]
    return GaussianMap(*parts, A[:, 0, inner], c + 0.5 * A[:, 0, 0])


def _check_rounding(A: np.ndarray, *transfers: np.ndarray) -> None:
    """Each small step that the state still remembers adds its rounding, for every photon."""
    smallest = np.linalg.svd(exchange(A.shape[-1] // 2) - A, compute_uv=False)[:, -1]
    gain = 1 / np.maximum(smallest, EPSILON)
    remembered = sum(np.abs(U).max((1, 2)) * gain > 0.1 for U in transfers)
    report(float((EPSILON * 2.0**remembered * (gain - 1)).max()), "a long evolution of a hot state")
