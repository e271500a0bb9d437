"""Warn when a result has fewer than six reliable digits, and refuse one that has none."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from math import inf

import numpy as np

from .. import xp
from ..xp import Array
from .errors import PrecisionError, PrecisionWarning
from .parallel import setting, warn

EPSILON = float(np.finfo(float).eps)
FEW_DIGITS = 1e-6
NO_DIGITS = 0.1
ACCURACY = 1e-9  # of a result with tol=0


class TruncationWarning(PrecisionWarning):
    """Compression or a cut may have cost more than was allowed. Another way to run may not."""

    def __init__(self, message: str, excess: float = inf) -> None:
        super().__init__(message)
        self.excess = excess  # what it may have cost, over what was allowed


CANCELLATION = "terms that nearly cancel"
_POWERS = "high powers of large quadratures that nearly cancel"
_REMEDIES = {
    _POWERS: "Displace the mean away, or undo the squeezing, before measuring.",
    CANCELLATION: "Avoid conditioning on very unlikely outcomes and superposing nearly equal "
    "states; for a cat of vanishing size, prepare the Fock state that it tends to.",
    "the adjoint method's expansion of the observable": "For bright states and nearly "
    'cancelling terms, use diff_method="backprop" or "parameter-shift".',
    "a long evolution of a hot state": "Use a shorter time, a rotating frame, or GaussianChannel.",
    "rounding in levels that the result magnifies": "Measure a lower moment, or post-select a "
    "likelier outcome.",
    "a phase that double precision cannot hold": "Work in a rotating frame, or measure what does "
    "not depend on that phase.",
    "a hot or strongly squeezed state": "Use less gain or squeezing, or a shorter time.",
    "a hot state": "Keep the mean number of thermal photons below about 1e9.",
    "a small amplitude": "Use a larger amplitude, or qml.var of the quadrature.",
    "strong squeezing": "Keep the total squeezing r below about 5.5, or 48 dB.",
    "a large amplitude": "Keep |α| below about 30,000, and lower with strong squeezing, for "
    "instance by working in a displaced frame.",
    "an unstable photon-number recurrence": "Count fewer photons, or at smaller displacements.",
}


_tolerant: ContextVar[bool] = ContextVar("tolerant", default=False)


def tolerating_cancellation() -> AbstractContextManager[None]:
    return setting(_tolerant, True)


def report(error: float, cause: str, subject: str = "The result") -> None:
    """Warn below six digits, and raise below one."""
    if error <= FEW_DIGITS:
        return
    remedy = _REMEDIES[cause]
    if not error <= NO_DIGITS:
        raise PrecisionError(
            f"{subject} has no reliable digit in double precision, because of {cause} (estimated "
            f"relative error {error:.0e}). {remedy}"
        )
    if cause == CANCELLATION and _tolerant.get():
        return
    warn(
        PrecisionWarning(
            f"{subject} may have fewer than six reliable digits, because of {cause} (estimated "
            f"relative error {error:.0e}). {remedy}"
        )
    )


def check_powers(cancellation: np.ndarray) -> None:
    report(EPSILON * float(cancellation.max()), _POWERS)


def check_difference(second_moment: Array, variance: Array) -> None:
    """A variance is a difference of two moments, and large means swamp it."""

    def inspect(second_moment: np.ndarray, variance: np.ndarray) -> None:
        error = 4 * EPSILON * np.abs(second_moment) / np.maximum(np.abs(variance), 1)
        report(float(error.max()), "a large amplitude", "The variance")

    xp.check(inspect, second_moment, variance)


def check_stabilisers(means: Sequence[Array], exact: bool = True) -> None:
    """Effective squeezing takes the logarithm of a mean, which must not have underflowed."""

    def inspect(*means: np.ndarray) -> None:
        if not min(np.abs(mean).min() for mean in means) > 1e-300:
            raise PrecisionError(
                "effective_squeezing needs |<D>| above 1e-300 in both quadratures, but one is "
                "smaller: the state is far from a grid there. Use a smaller amplitude, or "
                "qml.expval of the Displacement in the other quadrature."
            )
        if exact:
            gap = min(np.abs(1 - np.abs(mean)).min() for mean in means)
            report(EPSILON / (gap + 1e-300), "a small amplitude", "effective_squeezing")

    xp.check(inspect, *means)


def check_gain(gain: Array) -> None:
    """An amplifier is stored as 1 − 1/gain."""
    xp.check(lambda gain: report(EPSILON * float(gain.max()), "a hot state"), gain)


def check_gradient(rounding: float, gradient: np.ndarray, cotangents: Sequence[np.ndarray]) -> None:
    scale = max(np.abs(each).max() for each in (gradient, *cotangents))
    report(rounding / scale, "the adjoint method's expansion of the observable", "The gradient")


def require_finite(result: Array, subject: object) -> None:
    def inspect(result: np.ndarray) -> None:
        if not np.isfinite(result).all():
            raise PrecisionError(
                f"{subject} must be finite, but it is {result} in double precision. Use smaller "
                "amplitudes, squeezing or powers."
            )

    xp.check(inspect, result)


def tolerated(tol: float, lenient: bool) -> float:
    """The trace distance above which to warn."""
    return max(0.01, 1000 * tol) if tol or lenient else 0.3 * ACCURACY


def check_compression(bound: float, tol: float, lenient: bool, unlikely: str | None) -> None:
    """`unlikely` describes the post-selections, if they are what magnified the error."""
    if bound <= tolerated(tol, lenient) or _tolerant.get():
        return
    if unlikely:
        cause = f"{unlikely} is unlikely, and magnifies it. Choose a likelier outcome"
    elif lenient and not tol:
        cause = "It came with a prepared HybridState. Make that with a lower tol"
    else:
        cause = "The errors of all the steps add up. Use fewer gates"
    what = "Compression" if tol or lenient else "Cutting the modes in Fock form"
    warn(
        TruncationWarning(
            f"{what} may have changed the state by {min(bound, 1):.0e} in trace distance, far more "
            f"than tol={tol:g} allows. {cause}{', or lower tol' * bool(tol)}.",
            bound / tolerated(tol, lenient),
        )
    )


def check_logarithms(means: Sequence[Array], bound: float, tol: float, lenient: bool) -> None:
    """A mean moves by up to twice the trace distance, and its logarithm by that over the mean."""

    def inspect(*means: np.ndarray) -> None:
        sizes = np.abs(np.concatenate(means))
        change = -np.log1p(-np.minimum(2 * bound / sizes, 1 - EPSILON))
        excess = np.maximum(
            change / (tolerated(tol, lenient) * np.abs(np.log(sizes))), 2 * bound / sizes
        )
        if excess.max() > 1:
            warn(
                TruncationWarning(
                    f"effective_squeezing takes the logarithm of |<D>| = {sizes.min():.0e}, which "
                    f"compression or cuts may have changed by {2 * bound:.0e}. "
                    f"{'Lower tol, or use' if tol else 'Use'} a smaller amplitude.",
                    float(
                        excess.max() / tolerated(tol, lenient) if change.max() > 1 else excess.max()
                    ),
                )
            )

    if bound:
        xp.check(inspect, *means)
