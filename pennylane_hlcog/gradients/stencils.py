"""Derivatives as weighted sums of values at shifted points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..ops.parameters import Parameter, Role

MAX_DEGREE = 8


class Stencil(NamedTuple):
    """f′(θ) = Σ weights · f(scales · θ + shifts). `check` has the weights of an error estimate."""

    weights: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray | None = None
    check: np.ndarray | None = None


ZERO = Stencil(np.zeros(0), np.zeros(0))


def _odd_rule(
    basis: Callable[[np.ndarray], np.ndarray], slopes: np.ndarray, shifts: np.ndarray
) -> Stencil:
    """The symmetric rule that is exact for some odd functions, with these slopes at zero."""
    weights = np.linalg.solve(2 * basis(shifts), slopes)
    return Stencil(np.concatenate([weights, -weights]), np.concatenate([shifts, -shifts]))


def exact(role: Role, degree: int) -> Stencil | None:
    """The rule for a polynomial of this degree in x and p, after a gate that is linear in them."""
    if not 0 < degree <= MAX_DEGREE:
        return None if degree else ZERO
    k = np.arange(1, degree + 1)
    if role in (Role.ANGLE, Role.DIRECTION):
        return _odd_rule(lambda s: np.sin(np.outer(k, s)), k, (k - 0.5) * np.pi / degree)
    if role is Role.SQUEEZING:
        return _odd_rule(lambda s: np.sinh(np.outer(k, s)), k, 0.6 * k / degree)
    if role in (Role.AMPLITUDE, Role.SHEAR):
        odd = k[::2]
        return _odd_rule(lambda s: s ** odd[:, None], 1.0 * (odd == 1), (odd + 1) / (odd[-1] + 1))
    return None


def _interpolating(points: np.ndarray) -> np.ndarray:
    """The weights that give the slope at zero of the polynomial through some points."""
    powers = np.arange(len(points))
    return np.linalg.solve(points ** powers[:, None], 1.0 * (powers == 1))


def difference(parameter: Parameter, value: float, step: float, noisy: bool) -> Stencil:
    """A difference within `step` of the value and inside its range: of order 8, or 4 for shots.

    Leaving out the farthest points gives a lower order, and so an estimate of the error.
    """
    for end in parameter.singular:
        step = min(step, abs(value - end) / (2 if noisy else 8))
    below, above = value - parameter.low, parameter.high - value
    count = 2 if noisy else 4
    if min(below, above) >= step / 4:
        step, spare = min(step, 0.999 * below, 0.999 * above), 2
        points = np.outer(np.arange(1, count + 1) / count, [1, -1]).ravel()
    else:
        step, spare = min(step, 0.999 * max(below, above)), 1
        points = np.linspace(0, 1 if above > below else -1, 3 if noisy else 8)
    weights = _interpolating(points)
    check = weights - np.pad(_interpolating(points[:-spare]), (0, spare))
    return Stencil(weights / step, points * step, check=check / step)
