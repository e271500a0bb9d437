"""Steps of dy/dt = G y that pass over fast decay, from a Krylov space of (1 − γG)⁻¹.

A polynomial in G must resolve the fastest rate, even long after that motion has died. The inverse
(1 − γG)⁻¹ sends all rates far above 1/γ to nearly zero, so its Krylov space holds the slow motion,
and the cost of a step does not depend on its length. The price is one sparse LU for each step.

Arnoldi's process gives m orthonormal vectors V and a small matrix H, with

    (1 − γG)⁻¹ V = V H + h v e_mᵀ,

where v is the next vector. Within the space G acts as G_m = (1 − H⁻¹)/γ, and so

    y(s) ≈ ‖y‖ V c(s),   c(s) = exp(s G_m) e_1.

This fails to solve the equation by the residual ‖y‖ r(s) (1/γ − G) v, where r(s) = h e_mᵀ H⁻¹ c(s).
The error is judged from r, which does not assume that fast motion has died away. So a step is long
only once that is true.

The method is that of van den Eshof and Hochbruck, "Preconditioning Lanczos approximations to the
matrix exponential". The sparse LU is here too, and the stationary solvers share it.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ...runtime.error_estimates import EPSILON
from .step import FINEST_WEIGHT, PropagatorStep

#: The most vectors in a space. Set by hand, and affects only time: with too few, steps fall short.
MOST_VECTORS = 48
# The error is checked after each so many vectors. Set by hand, and affects only time. It must
# divide `MOST_VECTORS`, so that the last vectors are checked.
_CHECKED_EVERY = 8
# The length that a step aims at, in units of γ. Set by hand. A poor value needs more vectors.
_TARGET_OVER_GAMMA = 16.0
# That length is cut into this many intervals, at whose ends the residual is sampled and the step
# may stop. Set by hand. With too few, a peak of the residual could be missed.
_INTERVALS = 64
# The fastest rate that an accepted step is taken to contain, in units of 1/γ. Set by hand. It sets
# the quadrature nodes of a gradient, which would lose accuracy if this were too small.
_FASTEST_RATE = 50.0


def sparse_lu_solver(matrix: sparse.sparray) -> Callable[..., np.ndarray]:
    """Factorize a matrix whose pattern is nearly symmetric, and return the LU's `solve`."""
    # Pivots stay on the diagonal unless they are very small, which keeps the ordering's low fill.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3, "panel_size": 8}
    return splu(matrix.tocsc(), options={"SymmetricMode": True}, **options).solve


def sparse_lu_work(matrix: sparse.csr_array) -> tuple[float, float]:
    """Estimate the multiplications in the LU of a matrix, and in one solve with it.

    Once reordered into a narrow band, a row that reaches w places to the left of the diagonal costs
    about w² to factorize and w to solve. The prefactor and the overheads for each row are set by
    hand. If they are wrong, a slower method is chosen, or a refusal comes too early or too late.
    """
    pattern = (abs(matrix) + abs(matrix.T)).tocsr()
    position = reverse_cuthill_mckee(pattern, True).argsort()
    entries = pattern.tocoo()
    widths = np.ones(matrix.shape[0])
    np.maximum.at(widths, entries.row, 1.0 * (position[entries.row] - position[entries.col]))
    factor_work = 0.2 * widths @ widths + 3e3 * len(widths)
    solve_work = widths.sum() + 1e2 * len(widths)
    return float(factor_work), float(solve_work)


def rational_step(
    matrix: sparse.csr_array, y: np.ndarray, target: float, error: float
) -> PropagatorStep | None:
    """Take the longest step up to the time `target` that is within `error`; None if there is none.

    y has the shape (batch, entries, columns), and the error is relative to its norm.
    """
    gamma = target / _TARGET_OVER_GAMMA
    norm = float(np.linalg.norm(y))
    apply_inverse = _shifted_inverse(matrix, gamma, y)
    basis = np.zeros((MOST_VECTORS + 1, y.size), y.dtype)
    hessenberg = np.zeros((MOST_VECTORS + 1, MOST_VECTORS), y.dtype)
    basis[0] = y.ravel() / norm
    for k in range(MOST_VECTORS):
        vector = apply_inverse(basis[k])
        # The vectors soon point the same way, so one pass of Gram-Schmidt is not enough.
        for _ in range(2):
            overlaps = (basis[: k + 1] @ vector.conj()).conj()
            vector = vector - overlaps @ basis[: k + 1]
            hessenberg[: k + 1, k] += overlaps
        remainder = np.linalg.norm(vector)
        hessenberg[k + 1, k] = remainder
        is_closed = not remainder > FINEST_WEIGHT
        if is_closed or (k + 1) % _CHECKED_EVERY == 0:
            square = hessenberg[: k + 1, : k + 1]
            reduced, samples, errors = _solve_in_space(square, remainder, gamma, target)
            # The errors never fall, and the first of them belongs to the time 0.
            accepted = int(np.count_nonzero(errors <= error)) - 1
            if accepted == _INTERVALS or is_closed:
                break
        basis[k + 1] = vector / remainder
    if accepted < 1:
        return None

    def weights(s: np.ndarray) -> np.ndarray:
        return np.asarray(norm * expm(reduced * s[:, None, None])[:, :, 0])

    return PropagatorStep(
        start=y,
        basis=basis[: len(reduced)].reshape(-1, *y.shape),
        length=target * accepted / _INTERVALS,
        weights=weights,
        samples=norm * samples[1 : accepted + 1],
        error=float(errors[accepted]),
        # G_m has huge rates, but the small residual shows that the state holds none of them.
        reduced_generator=np.array([[-_FASTEST_RATE / gamma]]),
    )


def _shifted_inverse(
    matrix: sparse.csr_array, gamma: float, like: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that applies (1 − γG)⁻¹ to a flattened state of the shape and type of `like`."""
    rows = matrix.shape[0]
    solve = sparse_lu_solver(sparse.eye_array(rows, dtype=like.dtype) - gamma * matrix)
    # Batch members that share one matrix are solved for as further columns.
    copies = like.size // (rows * like.shape[2])

    def apply_inverse(vector: np.ndarray) -> np.ndarray:
        columns = vector.reshape(copies, rows, -1).swapaxes(0, 1)
        return solve(columns.reshape(rows, -1)).reshape(columns.shape).swapaxes(0, 1).ravel()

    return apply_inverse


def _solve_in_space(
    hessenberg: np.ndarray, remainder: float | np.floating, gamma: float, target: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From H and h, find G_m; and c(s) and the error so far at `_INTERVALS` + 1 times from 0.

    The error is the residual, propagated and integrated over the step. Its part in 1/γ gives
    ∫ |r| ds / γ. Its part in G is integrated by parts, and counted as 2 max |r|.
    """
    inverse = np.linalg.inv(hessenberg)
    reduced = (np.eye(len(inverse)) - inverse) / gamma
    propagator = expm(reduced * (target / _INTERVALS))
    weights = [np.eye(len(reduced))[0]]
    for _ in range(_INTERVALS):
        weights.append(propagator @ weights[-1])
    samples = np.array(weights)

    residuals = remainder * np.abs(samples @ inverse[-1])
    errors = 2 * np.maximum.accumulate(residuals) + residuals.cumsum() * target / gamma / _INTERVALS
    # A rate λ far above 1/γ appears in H as 1/(γλ), so rounding changes it by ε γλ². That adds up
    # for as long as the motion lasts.
    speeds = gamma * np.linalg.norm(samples[1:] @ reduced.T, axis=1)
    errors[1:] += EPSILON * (speeds**2).cumsum() * _TARGET_OVER_GAMMA / _INTERVALS
    return reduced, samples, errors
