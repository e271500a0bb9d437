"""The estimate of a read-out's relative rounding error, and the choice of what to blame for it.

A Gaussian is exp(c + b·z + z·A·z/2). With ε the machine precision, and s = 1/(1 − ‖A‖), which is
about exp(2r)/2 for squeezing r, the estimates are

    squeezing:     2 ε s², about ε exp(4r);
    brightness:    ε (1 + |c| + s |b|²), about ε |α|², since large parts cancel in an exponent;
    cancellation:  the brightness error, times Σ|terms| / |Σ terms| in the norm;
    recurrence:    the change that was measured on a perturbed copy of the state.

They follow what was measured, and are not bounds. The largest of them is reported.
"""

from math import isnan

import numpy as np

from ..runtime.error_estimates import (
    EPSILON,
    NO_DIGITS,
    Cause,
    ErrorEstimates,
)
from ..runtime.errors import UnresolvedOutcomeError

# Below this Frobenius norm of A, that cheap upper bound stands in for the spectral norm. Set by
# hand: it can overstate s, but never beyond 100. A larger value gives needless warnings.
_WEAK_SQUEEZING = 0.99
# Cancellation is reported only if its estimate is this many times that of squeezing or brightness.
# Set by hand; the reported error can be too low by this factor.
_CANCELLATION_MARGIN = 10


def unresolved_outcome(outcome: str, cause: str, remedy: str) -> UnresolvedOutcomeError:
    """Make the error for a post-selected outcome whose probability is below its own error."""
    return UnresolvedOutcomeError(
        f"{outcome} must be likely enough to tell from probability zero, but is lost in {cause}. "
        f"It may be possible, but is too unlikely to condition on. {remedy}."
    )


def _squeezing_factor(A: np.ndarray) -> float:
    """Return s = 1/(1 − ‖A‖) for the largest A of a stack, or a bound on it if that is small."""
    if not A.size:
        return 1.0
    largest_norm = float(np.sqrt((np.abs(A) ** 2).sum((-2, -1)).max()))
    if _WEAK_SQUEEZING < largest_norm < np.inf:
        largest_norm = float(np.linalg.norm(A, 2, axis=(-2, -1)).max())
    return 1 / (1 - largest_norm) if largest_norm < 1 else np.inf


def judge_rounding(
    estimates: ErrorEstimates,
    peak_exponent: float,
    peak_squeezing_factor: float,
    outcome: str | None,
    is_differentiated: bool,
    norm: np.ndarray,
    term_sizes: np.ndarray,
    drift: np.ndarray,
    surviving: np.ndarray,
    A: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
) -> None:
    """Add the largest rounding error to `estimates`, which refuses a result with no digit left.

    Comparisons are written as `not error <= limit` so that NaN counts as too large.

    Args:
        estimates: Where the error is recorded.
        peak_exponent: The largest |c| that the state has had.
        peak_squeezing_factor: The largest s that the state has had.
        outcome: A description of the post-selections, if there are any.
        is_differentiated: Whether a derivative of the result is being taken.
        norm: The trace of the stored arrays, with shape (batch,).
        term_sizes: What that trace would be if its terms did not cancel.
        drift: The relative changes on a perturbed copy: of the norm first, then of each value.
        surviving: The share of the largest amplitude that the most destructive projection left.
        A: The quadratic parts on the system's modes, as (batch, groups, modes, modes).
        b: The linear parts, as (batch, terms, variables).
        c: The constant parts, as (batch, terms).
    """
    squeezing_factor = _squeezing_factor(A)
    squeezing_error = EPSILON * max(2 * squeezing_factor**2, peak_squeezing_factor)
    largest_b_squared = float((np.abs(b) ** 2).sum(-1).max())
    exponent = float(np.abs(c).max()) + squeezing_factor * largest_b_squared
    brightness_error = EPSILON * (1 + max(peak_exponent, exponent))

    error, cause = squeezing_error, Cause.SQUEEZING
    has_overflowed = isnan(brightness_error) and squeezing_error <= NO_DIGITS
    if brightness_error > squeezing_error or has_overflowed:
        error, cause = brightness_error, Cause.BRIGHTNESS
    if not error <= NO_DIGITS:
        # This raises. The norm is then meaningless, so it must not be blamed on an outcome below.
        estimates.add_rounding(error, cause)

    with np.errstate(divide="ignore", invalid="ignore"):
        cancellation = float(np.max(np.where(norm > 0, term_sizes / norm, np.inf)))
        projection_error = EPSILON / float(surviving.min() + 1e-300)
        cancellation_error = max(brightness_error * cancellation, projection_error, drift[0])
    if not cancellation_error <= NO_DIGITS and outcome is not None:
        raise unresolved_outcome(
            outcome, "the rounding of terms that cancel", "Choose a likelier one"
        )
    if is_differentiated:
        # Terms that cancel in the state need not cancel in its derivative, which can therefore be
        # larger than the state by the square root of the cancellation.
        cancellation_error = max(cancellation_error, brightness_error * cancellation**1.5)
    if not cancellation_error <= _CANCELLATION_MARGIN * error:
        error, cause = cancellation_error, Cause.CANCELLATION
    if not drift.max() <= max(error, cancellation_error):
        error, cause = float(drift.max()), Cause.RECURRENCE
    estimates.add_rounding(error, cause)
