"""exp(G) for a quadratic G in z and ∂ that need not be unitary, as one Gaussian map.

Such a G is, for example, a Lindbladian with a quadratic Hamiltonian and linear jumps, acting on the
Bargmann function of a density matrix. One more variable z₀, which is 1 and is never differentiated,
makes the linear terms quadratic. It comes first in every matrix. Then

    G = z·C·z/2 + z·R·∂ + ∂·D·∂/2,

and commuting with G acts linearly on (z, ∂), by the matrix M = [[R, C], [−D, −Rᵀ]]. The map can be
read off from the blocks of exp(M). With damping those blocks grow exponentially although the map
stays bounded, so this is done only for a short time. The *map* is then squared up to the full time.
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
    phi_functions,
)
from .maps import GaussianMap

# Set by hand, as a share of the promised accuracy: a larger estimated rounding error is worth the
# time that extended precision takes. Raising it loses accuracy, and lowering it loses time.
_TOLERATED_ROUNDING = 0.1 * ACCURACY
# Set by hand: a map counts as still depending on its input while |U| times the gain is above this.
# It enters only the estimate of the rounding error, which a larger value makes more hopeful.
_MEMORY_THRESHOLD = 0.1


class Flow(NamedTuple):
    """The map f(z) → exp(c + z·A·z/2) [exp(∂·K·∂/2) f](Uᵀz), on the variables (z₀, z₁, ..., z_n).

    The matrices have shape (batch, 1 + n, 1 + n), and c has shape (batch,).
    """

    A: Array
    K: Array
    U: Array
    c: Array

    def after(self, first: "Flow") -> "Flow":
        """Return the composition that applies `first` and then this map."""
        N, logdet = inverse_and_logdet(identity(self.A.shape[-1]) - self.K @ first.A)
        A = self.A + self.U @ first.A @ N @ xp.transposed(self.U)
        K = first.K + xp.transposed(first.U) @ N @ self.K @ first.U
        return Flow(A, K, self.U @ xp.transposed(N) @ first.U, self.c + first.c - 0.5 * logdet)

    def as_map(self) -> GaussianMap:
        """Set z₀ = 1, which turns row 0 into linear terms, and round to double precision."""
        c = xp.rounded_exponent(self.c + 0.5 * self.A[:, 0, 0])
        if self.A.shape[-1] == 1:
            return GaussianMap(c=c)
        A, K, U = map(xp.rounded, (self.A, self.K, self.U))
        return GaussianMap(
            K=K[:, 1:, 1:], U=U[:, 1:, 1:], t=U[:, 0, 1:], A=A[:, 1:, 1:], b=A[:, 0, 1:], c=c
        )


def commutator_matrix(hessian: Array) -> tuple[Array, Array]:
    """Return the matrix M by which G moves (z, ∂), and tr R, which normal order adds to the phase.

    G = :v·hessian·v:/2 for v = (1, ∂, z). The Hessian has shape (batch, 1 + 2n, 1 + 2n), and M has
    shape (batch, 2 + 2n, 2 + 2n).
    """
    n = hessian.shape[-1] // 2
    eye = identity(1 + 2 * n)
    # These pick (0, ∂) and (1, z) out of v: there is no derivative by z₀.
    to_derivatives = eye[: 1 + n].copy()
    to_derivatives[0] = 0
    to_variables = eye[n:].copy()
    to_variables[0] = eye[0]

    C = to_variables @ hessian @ to_variables.T
    R = to_variables @ hessian @ to_derivatives.T
    D = to_derivatives @ hessian @ to_derivatives.T
    matrix = xp.block([[R, C], [-D, -xp.transposed(R)]])
    return matrix, (R * identity(1 + n)).sum((-2, -1))


def short_flow(exponential: Array, trace: Array) -> Flow:
    """Return the map exp(G), from E = exp(M) and tr R as `commutator_matrix` defines them.

    In the blocks of E, it has A = E₁₂ E₂₂⁻¹, K = −E₂₂⁻¹ E₂₁, Uᵀ = E₂₂⁻¹ and
    c = −(log det E₂₂ + tr R)/2. The norm of M must be at most 1, so that the logarithm cannot have
    changed branch.
    """
    size = exponential.shape[-1] // 2
    inverse, logdet = inverse_and_logdet(exponential[:, size:, size:])
    A = exponential[:, :size, size:] @ inverse
    K = -(inverse @ exponential[:, size:, :size])
    return Flow(A, K, xp.transposed(inverse), -0.5 * (logdet + trace))


def exponential_map(hessian: Array) -> GaussianMap:
    """Return exp(G), for G = :v·hessian·v:/2 with v = (1, ∂, z), and record its rounding error.

    The Hessian has shape (batch, 1 + 2n, 1 + 2n). If double precision turns out to be too coarse,
    the calculation is repeated in extended precision.
    """
    if hessian.shape[-1] == 1:
        return GaussianMap(c=xp.rounded_exponent(0.5 * hessian[:, 0, 0]))
    # The linear terms are nilpotent, so however large they are, they need no smaller step.
    halvings = halvings_for(hessian[:, 1:, 1:])
    matrix, trace = (halved(part, halvings) for part in commutator_matrix(hessian))
    transfers = []  # U before each doubling, for the error estimate

    def double(*parts: Array) -> Flow:
        flow = Flow(*parts)
        transfers.append(xp.detach(flow.U)[:, 1:, 1:])
        return flow.after(flow)

    first_step = short_flow(phi_functions(matrix)[0], trace)
    action = Flow(*doubled(first_step, double, halvings)).as_map()

    precision = EPSILON**2 if xp.is_extended(hessian) else EPSILON
    estimate = partial(squaring_error_estimate, precision, halvings)
    concrete_A = xp.value(action.A)  # None while compiling
    if (
        precision == EPSILON
        and concrete_A is not None
        and estimate(concrete_A, *transfers) > _TOLERATED_ROUNDING
    ):
        return exponential_map(xp.extended(hessian))

    def record_rounding(*arrays: np.ndarray) -> None:
        WARN_AT_ONCE.add_rounding(estimate(*arrays), Cause.HOT_EVOLUTION)

    xp.check(record_rounding, action.A, *transfers)
    return action


def squaring_error_estimate(
    precision: float, halvings: np.ndarray, A: np.ndarray, *transfers: np.ndarray
) -> float:
    """Estimate the relative rounding error of a map on ket and bra variables, built by squaring.

    A thermal state has A = J n̄/(n̄ + 1), where J exchanges kets and bras. So an error in A is
    magnified by the gain ‖(J − A)⁻¹‖ ≈ n̄ + 1. Each squaring doubles the error made so far, but
    only until damping has made the map forget its input, which shows as a small U.

    Args:
        precision: The relative rounding of one operation.
        halvings: The number of squarings, for each batch member or for all.
        A: That of the final map, with shape (batch, 2m, 2m).
        transfers: The U of the map before each squaring.
    """
    if not np.isfinite(A).all():
        return np.inf
    singular_values = np.linalg.svd(exchange(A.shape[-1] // 2) - A, compute_uv=False)
    gain = 1 / np.maximum(singular_values[:, -1], EPSILON)
    remembers_input = (np.abs(U).max((1, 2)) * gain > _MEMORY_THRESHOLD for U in transfers)
    harmful_squarings = np.minimum(sum(remembers_input), halvings)
    # The second term is the final rounding to double precision.
    error = precision * 2.0**harmful_squarings * gain + EPSILON * gain
    return float(error.max())
