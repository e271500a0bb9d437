"""Checks on the results that are functions of means: variances and effective squeezing.

A mean can be accurate while a function of it is not. A variance subtracts two moments that may be
nearly equal, and effective squeezing takes the logarithm of |<D>|, the mean of a displacement.
"""

from collections.abc import Sequence

import numpy as np

from .. import xp
from ..runtime.error_estimates import (
    EPSILON,
    WARN_AT_ONCE,
    Cause,
    ErrorEstimates,
    tolerated_trace_distance,
)
from ..runtime.errors import PrecisionError
from ..state.model import State
from ..xp import Array

_LOGARITHM_WARNING = (
    "effective_squeezing takes the logarithm of |<D>| = {size:.0e}, which compression or cuts may "
    "have changed by {change:.0e}. {remedy} a smaller amplitude."
)


def check_variance(
    second_moment: Array, variance: Array, estimates: ErrorEstimates = WARN_AT_ONCE
) -> None:
    """Record the rounding of a variance <O²> − <O>², which large means swamp.

    The error is taken as four roundings of <O²>, relative to the variance or to 1 if that is
    larger.
    """

    def inspect(second_moment: np.ndarray, variance: np.ndarray) -> None:
        error = 4 * EPSILON * np.abs(second_moment) / np.maximum(np.abs(variance), 1)
        estimates.add_rounding(float(error.max()), Cause.BRIGHTNESS, "The variance")

    xp.check(inspect, second_moment, variance)


def require_logarithms(*means: np.ndarray) -> None:
    """Refuse means of displacements that have underflowed, and so have no logarithm."""
    if not min(np.abs(mean).min() for mean in means) > 1e-300:
        raise PrecisionError(
            "effective_squeezing needs |<D>| above 1e-300 in both quadratures, but one is "
            "smaller: the state is far from a grid there. Use a smaller amplitude, or "
            "qml.expval of the Displacement in the other quadrature."
        )


def check_logarithms(
    means: Sequence[Array], state: State, bound: float, estimates: ErrorEstimates
) -> None:
    """Record the relative errors of log|<D>|, for the `means` <D> of some displacements.

    `bound` is the state's error in trace distance. The mean of a unitary moves by up to twice that.
    """

    def inspect(*means: np.ndarray) -> None:
        require_logarithms(*means)
        magnitudes = np.abs(np.concatenate(means))
        tol = state.limits.tol
        subject = "effective_squeezing"
        # Near |<D>| = 1 the logarithm is about |<D>| − 1, a difference of nearly equal numbers.
        distance_from_one = np.abs(1 - magnitudes).min()
        estimates.add_rounding(EPSILON / (distance_from_one + 1e-300), Cause.FAINTNESS, subject)
        if state.register.levels and not bound > EPSILON:
            # In Fock form, a small mean is a sum of terms of order 1 that cancel.
            estimates.add_rounding(EPSILON / magnitudes.min(), Cause.MAGNIFIED, subject)
        # A magnitude m may fall by m (1 − exp(−t |log m|)) before log m is off by the fraction t.
        tolerance = tolerated_trace_distance(tol, state.accepts_large_errors)
        allowed_change = -np.expm1(-tolerance * np.abs(np.log(magnitudes))) * magnitudes
        estimates.add_truncation(
            float((2 * bound / allowed_change).max()),
            _LOGARITHM_WARNING,
            remedy="Lower tol, or use" if tol else "Use",
            size=magnitudes.min(),
            change=2 * bound,
        )

    xp.check(inspect, *means)


def require_finite(result: Array, subject: object) -> None:
    """Refuse a result that is infinite or NaN. `subject` names it in the message."""

    def inspect(result: np.ndarray) -> None:
        if not np.isfinite(result).all():
            raise PrecisionError(
                f"{subject} must be finite, but it is {result} in double precision. Use smaller "
                "amplitudes, squeezing or powers."
            )

    xp.check(inspect, result)
