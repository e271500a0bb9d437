"""exp(G) for a quadratic G in z and ∂ that need not be unitary, as one Gaussian map.

One more variable, which is 1 and is never differentiated, makes the linear terms quadratic.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .. import xp
from ..runtime.error_estimates import ACCURACY, EPSILON, WARN_AT_ONCE, Cause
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


class Flow(NamedTuple):
    """A `GaussianMap` on the variables with that one more."""

    A: Array
    K: Array
    U: Array
    c: Array

    def after(self, first: "Flow") -> "Flow":
        N, logdet = inverse_and_logdet(identity(self.A.shape[-1]) - self.K @ first.A)
        A = self.A + self.U @ first.A @ N @ xp.transposed(self.U)
        K = first.K + xp.transposed(first.U) @ N @ self.K @ first.U
        return Flow(A, K, self.U @ xp.transposed(N) @ first.U, self.c + first.c - 0.5 * logdet)

    def as_map(self) -> GaussianMap:
        c, inner = xp.rounded_exponent(self.c + 0.5 * self.A[:, 0, 0]), slice(1, None)
        if self.A.shape[-1] == 1:
            return GaussianMap(c=c)
        A, K, U = map(xp.rounded, self[:3])
        parts = K[:, inner, inner], U[:, inner, inner], U[:, 0, inner], A[:, inner, inner]
        return GaussianMap(*parts, A[:, 0, inner], c)


def motion(hessian: Array) -> tuple[Array, Array]:
    """The matrix by which G moves (z, ∂), and the trace that normal order adds to it."""
    n = hessian.shape[-1] // 2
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
    matrix = xp.block([[moves, creates], [-destroys, -xp.transposed(moves)]])
    return matrix, (moves * identity(1 + n)).sum((-2, -1))


def short_flow(exponential: Array, trace: Array) -> Flow:
    """From the exponential of a `motion` of norm up to 1, where no square root changes branch."""
    size = exponential.shape[-1] // 2
    inverse, logdet = inverse_and_logdet(exponential[:, size:, size:])
    A, K = exponential[:, :size, size:] @ inverse, -(inverse @ exponential[:, size:, :size])
    return Flow(A, K, xp.transposed(inverse), -0.5 * (logdet + trace))


def exponential_map(hessian: Array) -> GaussianMap:
    """G = :v·hessian·v:/2, for v = (1, ∂, z) and a hessian with a batch axis."""
    if hessian.shape[-1] == 1:
        return GaussianMap(c=xp.rounded_exponent(0.5 * hessian[:, 0, 0]))
    # The linear terms are nilpotent, so however large they are, they need no smaller step.
    halvings, transfers = halvings_for(hessian[:, 1:, 1:]), []
    matrix, trace = (halved(x, halvings) for x in motion(hessian))

    def double(*parts: Array) -> Flow:
        transfers.append(xp.detach(parts[2])[:, 1:, 1:])
        return Flow(*parts).after(Flow(*parts))

    action = Flow(
        *doubled(short_flow(small_integrals(matrix)[0], trace), double, halvings)
    ).as_map()
    precision = EPSILON**2 if xp.is_extended(hessian) else EPSILON
    estimate, known = partial(rounding, precision, halvings), xp.value(action.A)
    if precision == EPSILON and known is not None and estimate(known, *transfers) > _ENOUGH:
        return exponential_map(xp.extended(hessian))
    cause = Cause.HOT_EVOLUTION
    xp.check(
        lambda *parts: WARN_AT_ONCE.add_rounding(estimate(*parts), cause), action.A, *transfers
    )
    return action


def rounding(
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
