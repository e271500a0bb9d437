"""Estimates of error that are too large to keep quiet about.

They are collected as data, because another way to run the circuit may remove them. Those that
remain become warnings in `ErrorEstimates.announce`.
"""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from .errors import PrecisionError, PrecisionWarning
from .parallel import warn

EPSILON = float(np.finfo(float).eps)
# With tol=0, cuts may change a result by the first of these and rounding by the second. Past the
# third, no digit is left.
ACCURACY, FEW_DIGITS, NO_DIGITS = 1e-9, 1e-6, 0.1


class Cause(Enum):
    """What can cost a result its digits, and the remedy for each."""

    POWERS = (
        "high powers of large quadratures that nearly cancel",
        "Displace the mean away, or undo the squeezing, before measuring.",
    )
    CANCELLATION = (
        "terms that nearly cancel",
        "Avoid conditioning on very unlikely outcomes and superposing nearly equal states; for a "
        "cat of vanishing size, prepare the Fock state that it tends to.",
    )
    ADJOINT = (
        "the adjoint method's expansion of the observable",
        'For bright states and nearly cancelling terms, use diff_method="backprop" or '
        '"parameter-shift".',
    )
    HOT_EVOLUTION = (
        "a long evolution of a hot state",
        "Use a shorter time, a rotating frame, or GaussianChannel.",
    )
    LONG_EVOLUTION = (
        "a time that is very long beside the fastest rate",
        "Use a shorter time or t=np.inf, eliminate the fastest part, or use decay_rates.",
    )
    MAGNIFIED = (
        "rounding in levels that the result magnifies",
        "Measure a lower moment, or post-select a likelier outcome.",
    )
    PHASE = (
        "a phase that double precision cannot hold",
        "Work in a rotating frame, or measure what does not depend on that phase.",
    )
    COVARIANCE = (
        "a hot or strongly squeezed state",
        "Use less gain or squeezing, or a shorter time.",
    )
    HEAT = "a hot state", "Keep the mean number of thermal photons below about 1e9."
    FAINTNESS = "a small amplitude", "Use a larger amplitude, or qml.var of the quadrature."
    SQUEEZING = "strong squeezing", "Keep the total squeezing r below about 5.5, or 48 dB."
    BRIGHTNESS = (
        "a large amplitude",
        "Keep |α| below about 30,000, and lower with strong squeezing, for instance by working in "
        "a displaced frame.",
    )
    RECURRENCE = (
        "an unstable photon-number recurrence",
        "Count fewer photons, or at smaller displacements.",
    )
    DISTANT_WELL = (
        "a well that would take too many levels to hold",
        "Work in a frame that is displaced to that well.",
    )


class ErrorEstimate(NamedTuple):
    cause: Cause | None  # None if it is compression or a cut, and not rounding
    excess: float  # the estimate, over what is allowed
    wording: str  # with a field for each of the facts
    facts: Mapping[str, Any]

    def __str__(self) -> str:
        return self.wording.format(**self.facts)


_WHY = ", because of {cause.value[0]} (estimated relative error {error:.0e}). {cause.value[1]}"


class ErrorEstimates:
    """The doubts about one result. Once they have been announced, any more are announced at once.

    That serves the checks that JAX compiles, which run only after the result has been returned.
    """

    def __init__(self, at_once: bool = False) -> None:
        self.found: list[ErrorEstimate] = []
        self._at_once = at_once

    def add(self, estimates: Iterable[ErrorEstimate]) -> None:
        for estimate in estimates:
            if self._at_once:
                warn(PrecisionWarning(str(estimate)))
            else:
                self.found.append(estimate)

    def add_rounding(self, error: float, cause: Cause, subject: str = "The result") -> None:
        """Doubt a result below six digits, and refuse it below one."""
        if error <= FEW_DIGITS:
            return
        facts = {"subject": subject, "cause": cause, "error": error}
        if not error <= NO_DIGITS:
            wording = "{subject} has no reliable digit in double precision" + _WHY
            raise PrecisionError(wording.format(**facts))
        wording = "{subject} may have fewer than six reliable digits" + _WHY
        self.add([ErrorEstimate(cause, error / FEW_DIGITS, wording, facts)])

    def add_truncation(self, excess: float, wording: str, **facts: Any) -> None:
        """Doubt a result that compression or cuts may have cost more than was allowed."""
        if not excess <= 1:
            self.add([ErrorEstimate(None, excess, wording, facts)])

    def announce(self) -> None:
        self._at_once = True
        self.add(dict(zip(map(str, self.found), self.found, strict=True)).values())


#: For callers that have no other way to run.
WARN_AT_ONCE = ErrorEstimates(at_once=True)


def tolerated(tol: float, accepts_large_errors: bool) -> float:
    """The trace distance above which to doubt. A mean can move by twice that."""
    return max(0.01, 1000 * tol) if tol or accepts_large_errors else 0.3 * ACCURACY
