"""A spectrum on and near a line that nothing damps.

Such a line at ω₀ is a pole w/(s − iω₀) of the Laplace transform f(s), with a real weight w ≥ 0. It
adds a δ-function to the spectrum Re f(iω), and nothing anywhere else. But its large imaginary part
is rounded into the real one, and on the line itself the equations are singular.

So the pole is taken out by Cauchy's formula. On a small circle s = iω + z that encloses it,

    the mean of f is the regular part of f, at iω,
    the mean of z f is w,
    the mean of z² f is w times the pole's place z₀, whose real part is minus its damping.

The trapezoid rule converges geometrically on a circle; see Trefethen and Weideman, "The
exponentially convergent trapezoidal rule".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.error_estimates import EPSILON

# The points on a circle. With `_INSIDE`, the rule errs by about 8⁻¹⁶. Fewer would lose accuracy.
_POINTS = 16
# The pole lies within this fraction of the radius, or the rule would converge too slowly.
_INSIDE = 0.125
# The ratio of one radius to the next, while a damped line is too near. Set by hand, for time.
_SHRINKING = 8.0
# The rule's error is about the square of its difference from the rule with every other point.
# So this relative difference, set by hand, leaves about 1e-12. A larger one loses accuracy.
_HALF_RULE_ERROR = 1e-6
#: A line with less than this share of the spectrum's weight is within the error of the steady
#: state. It is set by hand, and decides whether a frequency on that line is refused.
NO_WEIGHT = 1e-11


class Smooth(NamedTuple):
    """The result at each frequency. Where no circle would do, the value is NaN."""

    values: np.ndarray  # Re f without the undamped lines nearby
    weights: np.ndarray  # of those lines


def first_radius(damping: float) -> float:
    """Return the radius of the first circle: a fraction of the half-width of a typical line."""
    return 0.5 * damping * _INSIDE


def reach(damping: float) -> float:
    """How near a frequency must be to an undamped line, to be treated here."""
    return _INSIDE * first_radius(damping)


def without_poles(
    transform: Callable[[np.ndarray], np.ndarray],
    omegas: np.ndarray,
    distances: np.ndarray,
    damping: float,
    resolution: float,
    total_weight: float,
) -> Smooth:
    """Return Re f(iω) without the nearby undamped lines, and the weights of those lines.

    Args:
        transform: f(s), for a vector of complex s.
        omegas: The frequencies.
        distances: From each to its line.
        damping: The likely rate of the slowest damped line. A wrong one costs more circles.
        resolution: The rate below which rounding hides a damping.
        total_weight: The weight of all lines together.
    """
    values = np.full(len(omegas), np.nan)
    weights = np.zeros(len(omegas))
    turns = np.exp(2j * np.pi * (np.arange(_POINTS) + 0.25) / _POINTS)
    radius = first_radius(damping)
    while True:
        is_inside = np.maximum(distances, resolution) <= _INSIDE * radius
        pending = np.flatnonzero(np.isnan(values) & is_inside)
        if not len(pending):
            return Smooth(values, weights)
        z = radius * turns
        samples = transform((1j * omegas[pending, None] + z).ravel()).reshape(-1, _POINTS)
        regular_part, weight, moment = ((samples * z**power).mean(1) for power in range(3))
        largest = np.abs(samples).max(1)
        half_rule_error = np.abs(samples[:, ::2].mean(1) - regular_part)
        has_converged = half_rule_error <= _HALF_RULE_ERROR * largest
        # A damped line inside the circle belongs to the spectrum, and must not be taken out.
        rounding = radius * (resolution * largest + _POINTS * EPSILON * total_weight)
        rule_error = (radius * half_rule_error) ** 2 / (largest + 1e-300)
        is_undamped = np.abs(moment.real) <= rounding + rule_error
        is_done = has_converged & is_undamped
        values[pending[is_done]] = regular_part.real[is_done]
        weights[pending[is_done]] = weight.real[is_done]
        radius /= _SHRINKING
