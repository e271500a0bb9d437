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

#: The relative rounding of double precision, 2⁻⁵².
EPSILON = float(np.finfo(float).eps)

# The rest are set by hand, as what the device promises. Larger values let larger errors pass in
# silence, and smaller ones bring more repeated runs, warnings and refusals.
#: With tol=0, truncation may change a result by this much.
ACCURACY = 1e-9
#: A larger relative rounding error is warned of.
FEW_DIGITS = 1e-6
#: A larger relative rounding error leaves no digit, and is refused.
NO_DIGITS = 0.1
# The part of `ACCURACY` that a trace distance may be. A mean can move by twice the distance.
_DISTANCE_PER_ACCURACY = 0.3
# Where errors have been asked for, a trace distance is tolerated up to this value at least.
_LARGE_DISTANCE = 0.01
# It is also tolerated up to this multiple of `tol`, since the errors of many steps add up.
_DISTANCE_PER_TOL = 1000


class Cause(Enum):
    """What can cost a result its digits. Each value is a description and a remedy.

    Pickles refer to these by value, so the wording must not change.
    """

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
    """One error that is larger than allowed. Its `str` is the warning.

    Attributes:
        cause: Why rounding has grown, or None if the error is from compression or truncation.
        excess: The estimate, divided by what is allowed.
        wording: The warning, as a format string.
        facts: The values of that string's fields.
    """

    cause: Cause | None
    excess: float
    wording: str
    facts: Mapping[str, Any]

    def __str__(self) -> str:
        return self.wording.format(**self.facts)


# The end of every message about rounding: the cause, the estimate and the remedy.
_WHY = ", because of {cause.value[0]} (estimated relative error {error:.0e}). {cause.value[1]}"


class ErrorEstimates:
    """The error estimates of one result. After `announce`, any more are announced at once.

    That serves the checks that JAX compiles, which run only after the result has been returned.
    """

    def __init__(self, at_once: bool = False) -> None:
        self.found: list[ErrorEstimate] = []
        self._at_once = at_once

    def add(self, estimates: Iterable[ErrorEstimate]) -> None:
        """Keep these estimates for later, or warn of them now if the others have been announced."""
        for estimate in estimates:
            if self._at_once:
                warn(PrecisionWarning(str(estimate)))
            else:
                self.found.append(estimate)

    def add_rounding(self, error: float, cause: Cause, subject: str = "The result") -> None:
        """Note a relative rounding error that leaves under six digits. Refuse under one, or NaN."""
        if error <= FEW_DIGITS:
            return
        facts = {"subject": subject, "cause": cause, "error": error}
        if not error <= NO_DIGITS:
            wording = "{subject} has no reliable digit in double precision" + _WHY
            raise PrecisionError(wording.format(**facts))
        wording = "{subject} may have fewer than six reliable digits" + _WHY
        self.add([ErrorEstimate(cause, error / FEW_DIGITS, wording, facts)])

    def add_truncation(self, excess: float, wording: str, **facts: Any) -> None:
        """Note an error of compression or truncation, if its ratio to what is allowed passes 1."""
        if not excess <= 1:
            self.add([ErrorEstimate(None, excess, wording, facts)])

    def announce(self) -> None:
        """Issue a warning for each estimate that has been kept, but no message twice."""
        self._at_once = True
        by_message = {str(estimate): estimate for estimate in self.found}
        self.add(by_message.values())


#: For callers that have no other way to run.
WARN_AT_ONCE = ErrorEstimates(at_once=True)


def tolerated_trace_distance(tol: float, accepts_large_errors: bool) -> float:
    """Return the largest trace distance from the exact state that needs no warning."""
    if tol or accepts_large_errors:
        return max(_LARGE_DISTANCE, _DISTANCE_PER_TOL * tol)
    return _DISTANCE_PER_ACCURACY * ACCURACY
