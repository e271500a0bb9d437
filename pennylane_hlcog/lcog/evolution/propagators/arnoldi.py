"""A step of dy/dt = G y under a constant G, by Arnoldi's method.

The vectors y, Gy, G²y, … are made orthonormal, as the columns of V. With the small Hessenberg
matrix H = V†GV,

    y(s) ≈ ‖y‖ V exp(sH) e_1.

The Faber series must be accurate for every rate that G has. This space adapts to those that are
present in y, so it takes longer steps once strong damping has emptied the fast levels. The weight
of the last vector estimates the error, and the step is the longest that this estimate allows.

The source is Saad, "Analysis of some Krylov subspace approximations to the matrix exponential
operator".
"""

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from ...fock.propagation import accumulator
from .field_of_values import Rectangle
from .step import FINEST_WEIGHT, PropagatorStep, equal_part

# The products with G in one step. Set by hand, and affects only time: more give longer steps, but
# the work of making them orthogonal grows as their square.
_DIMENSION = 30
# A step is a whole number of equal intervals, at whose ends it is sampled. The first interval to be
# tried is at most this many radians of H, and fits this many times into the time left. Both are set
# by hand. Longer intervals check the error, and the truncation boundary, less often.
_INTERVAL_RADIANS = 12
_FEWEST_INTERVALS = 8
# The most intervals in a step. Set by hand, and affects only time.
_MOST_INTERVALS = 160


def arnoldi_step(
    matrix: sparse.csr_array, bounds: Rectangle, y: np.ndarray, time_left: float, error_rate: float
) -> PropagatorStep:
    """Advance y by the longest step that one Krylov space allows.

    Args:
        matrix: G.
        bounds: A rectangle around its field of values.
        y: The state, (batch, entries, columns). The whole array is one vector of the space.
        time_left: The longest step that is wanted.
        error_rate: The error allowed in each unit of time, relative to the norm of y.
    """
    norm = np.linalg.norm(y)
    basis, hessenberg = _krylov_space(matrix, y, norm, FINEST_WEIGHT * bounds.radius)
    length, samples, error = _longest_step(hessenberg, time_left, error_rate)

    def weights(s: np.ndarray) -> np.ndarray:
        return np.asarray(norm * expm(hessenberg * s[:, None, None])[:, :, 0])

    basis = basis.reshape(-1, *y.shape)
    return PropagatorStep(
        y, basis, length, weights, norm * samples, error, reduced_generator=hessenberg
    )


def _krylov_space(
    matrix: sparse.csr_array, y: np.ndarray, norm: float | np.floating, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal vectors (m + 1, y.size) and H, (m + 1, m + 1), by classical Gram-Schmidt.

    The last column of H is zero, so the last vector only collects what leaves the other m.
    """
    basis = np.zeros((_DIMENSION + 1, y.size), y.dtype)
    hessenberg = np.zeros((_DIMENSION + 1, _DIMENSION + 1), y.dtype)
    add_product = accumulator(matrix, y)
    basis[0] = y.ravel() / norm
    for k, vector in enumerate(basis[1:]):
        add_product(basis[k], vector)
        hessenberg[: k + 1, k] = (basis[: k + 1] @ vector.conj()).conj()
        vector -= hessenberg[: k + 1, k] @ basis[: k + 1]
        remainder = np.vdot(vector, vector).real ** 0.5
        if not remainder > rounding:
            # G maps the space into itself but for rounding, so it serves for any time.
            vector[:] = 0
            break
        hessenberg[k + 1, k] = remainder
        vector *= 1 / remainder
    return basis, hessenberg


def _longest_step(
    hessenberg: np.ndarray, time_left: float, error_rate: float
) -> tuple[float, np.ndarray, float]:
    """The length of the step, exp(sH) e_1 at the end of each of its intervals, and its error.

    Powers of one short interval's exponential try many lengths for the price of one. The error that
    is reported is the allowance of the last length tried, which may be one interval longer.
    """
    norm = np.abs(hessenberg).sum(0).max(initial=1e-300)
    interval = equal_part(time_left, min(time_left / _FEWEST_INTERVALS, _INTERVAL_RADIANS / norm))
    while True:
        propagator = expm(hessenberg * interval)
        samples = [np.eye(_DIMENSION + 1)[0]]
        for count in range(1, min(round(time_left / interval), _MOST_INTERVALS) + 1):
            error = max(error_rate * interval * count, FINEST_WEIGHT)
            weights = propagator @ samples[-1]
            if abs(weights[-1]) > error:
                break
            samples.append(weights)
        accepted = len(samples) - 1
        if accepted >= 2:
            return interval * accepted, np.array(samples[1:]), error
        interval /= 4
