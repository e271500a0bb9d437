"""Checks on the results that are functions of means: variances and effective squeezing."""

from collections.abc import Sequence

import numpy as np

from .. import xp
from ..runtime.error_estimates import EPSILON, WARN_AT_ONCE, Cause, ErrorEstimates, tolerated
from ..runtime.errors import PrecisionError
from ..state.model import State
from ..xp import Array

_LOGARITHM = (
    "effective_squeezing takes the logarithm of |<D>| = {size:.0e}, which compression or cuts may "
    "have changed by {change:.0e}. {remedy} a smaller amplitude."
)


def check_variance(
    second_moment: Array, variance: Array, estimates: ErrorEstimates = WARN_AT_ONCE
) -> None:
    """A variance is a difference of two moments, and large means swamp it."""

    def inspect(second_moment: np.ndarray, variance: np.ndarray) -> None:
        error = 4 * EPSILON * np.abs(second_moment) / np.maximum(np.abs(variance), 1)
        estimates.add_rounding(float(error.max()), Cause.BRIGHTNESS, "The variance")

    xp.check(inspect, second_moment, variance)


def require_logarithms(*means: np.ndarray) -> None:
    if not min(np.abs(mean).min() for mean in means) > 1e-300:
        raise PrecisionError(
            "effective_squeezing needs |<D>| above 1e-300 in both quadratures, but one is "
            "smaller: the state is far from a grid there. Use a smaller amplitude, or "
            "qml.expval of the Displacement in the other quadrature."
        )


def check_logarithms(
    means: Sequence[Array], state: State, bound: float, estimates: ErrorEstimates
) -> None:
    """A mean moves by up to twice the `bound`, and its logarithm by that over the mean."""

    def inspect(*means: np.ndarray) -> None:
        require_logarithms(*means)
        sizes, tol, subject = np.abs(np.concatenate(means)), state.limits.tol, "effective_squeezing"
        estimates.add_rounding(
            EPSILON / (np.abs(1 - sizes).min() + 1e-300), Cause.FAINTNESS, subject
        )
        if state.register.levels and not bound > EPSILON:  # the mean is a sum of terms that cancel
            estimates.add_rounding(EPSILON / sizes.min(), Cause.MAGNIFIED, subject)
        allowed = (
            -np.expm1(-tolerated(tol, state.accepts_large_errors) * np.abs(np.log(sizes))) * sizes
        )
        facts = {"size": sizes.min(), "change": 2 * bound}
        remedy = "Lower tol, or use" if tol else "Use"
        estimates.add_truncation(
            float((2 * bound / allowed).max()), _LOGARITHM, remedy=remedy, **facts
        )

    xp.check(inspect, *means)


def require_finite(result: Array, subject: object) -> None:
    def inspect(result: np.ndarray) -> None:
        if not np.isfinite(result).all():
            raise PrecisionError(
                f"{subject} must be finite, but it is {result} in double precision. Use smaller "
                "amplitudes, squeezing or powers."
            )

    xp.check(inspect, result)
