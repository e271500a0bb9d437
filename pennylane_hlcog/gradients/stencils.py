"""Derivatives as weighted sums of values at shifted points.

If f(θ + s) lies in a known space of a few functions of s, then a few of its values give f′(θ)
exactly, whatever the size of the shifts. Otherwise the weights are those of a finite difference,
which differentiates the polynomial through the points.
"""

from typing import NamedTuple

import numpy as np

from ..ops.parameters import Parameter, Role

# The highest degree that gets an exact rule. Set by hand: a higher one needs more tapes, and its
# weights magnify rounding more.
MAX_DEGREE = 8
# The largest shift of a squeezing parameter. Set by hand: any value is exact, but a small one
# magnifies noise, and a large one makes bright states.
_LARGEST_SQUEEZING_SHIFT = 0.6
# A difference goes at most this share of the way to the end of a parameter's range, so that
# rounding cannot take it outside.
_INSIDE_RANGE = 0.999


class Stencil(NamedTuple):
    """The rule f′(θ) = Σ weights · f(scales · θ + shifts), where the scales are 1 if None.

    For a finite difference, the same sum with `error_weights` estimates the error. For an exact
    rule they are None.
    """

    weights: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray | None = None
    error_weights: np.ndarray | None = None


# The rule for a parameter that changes no result.
ZERO = Stencil(np.zeros(0), np.zeros(0))


def _odd_rule(basis_values: np.ndarray, slopes: np.ndarray, shifts: np.ndarray) -> Stencil:
    """Return the rule Σ_j w_j (f(s_j) − f(−s_j)) that is exact for some odd functions g_k.

    It gives zero for every even function, as it should. With `basis_values[k, j]` = g_k(s_j) and
    `slopes[k]` = g_k′(0), the weights solve 2 Σ_j g_k(s_j) w_j = g_k′(0).
    """
    weights = np.linalg.solve(2 * basis_values, slopes)
    return Stencil(np.concatenate([weights, -weights]), np.concatenate([shifts, -shifts]))


def exact(role: Role, degree: int) -> Stencil | None:
    """Return the rule for a polynomial of this degree in x and p, after a gate linear in them.

    As a function of the shift s, the mean is a sum over |k| ≤ degree of exp(iks) for an angle, of
    exp(ks) for squeezing, and of powers of s for a displacement or a shear. The result is None for
    any other parameter, or for too high a degree.
    """
    if degree == 0:
        return ZERO
    if degree > MAX_DEGREE:
        return None
    k = np.arange(1, degree + 1)
    if role in (Role.ANGLE, Role.DIRECTION):
        shifts = (k - 0.5) * np.pi / degree
        return _odd_rule(np.sin(np.outer(k, shifts)), k, shifts)
    if role is Role.SQUEEZING:
        shifts = _LARGEST_SQUEEZING_SHIFT * k / degree
        return _odd_rule(np.sinh(np.outer(k, shifts)), k, shifts)
    if role in (Role.AMPLITUDE, Role.SHEAR):
        odd_powers = k[::2]
        shifts = (odd_powers + 1) / (odd_powers[-1] + 1)  # evenly spaced, up to 1
        return _odd_rule(shifts ** odd_powers[:, None], (odd_powers == 1).astype(float), shifts)
    return None


def _difference_weights(points: np.ndarray) -> np.ndarray:
    """Return the weights that give the slope at zero of the polynomial through some points."""
    powers = np.arange(len(points))
    return np.linalg.solve(points ** powers[:, None], (powers == 1).astype(float))


def difference(parameter: Parameter, value: float, step: float, has_shots: bool) -> Stencil:
    """Return a finite difference whose points are within `step` of the value, and in its range.

    It is central, of order 8, or of order 4 with shots. Near an end of the range it is one-sided,
    of order 7 or 2. Leaving out the farthest points gives a lower order, and so an error estimate.
    """
    # A polynomial fits a square root only well away from its branch point. With shots, a longer
    # step is worth its bias. The two fractions are set by hand.
    for branch_point in parameter.singular:
        step = min(step, abs(value - branch_point) / (2 if has_shots else 8))
    room_below = value - parameter.low
    room_above = parameter.high - value
    # A central difference is preferred unless it would shrink the step more than four times.
    if min(room_below, room_above) >= step / 4:
        step = min(step, _INSIDE_RANGE * room_below, _INSIDE_RANGE * room_above)
        per_side = 2 if has_shots else 4
        points = np.outer(np.arange(1, per_side + 1) / per_side, [1, -1]).ravel()
        farthest_count = 2
    else:
        step = min(step, _INSIDE_RANGE * max(room_below, room_above))
        direction = 1 if room_above > room_below else -1
        points = np.linspace(0, direction, 3 if has_shots else 8)
        farthest_count = 1
    weights = _difference_weights(points)
    lower_order = np.pad(_difference_weights(points[:-farthest_count]), (0, farthest_count))
    return Stencil(weights / step, points * step, error_weights=(weights - lower_order) / step)
