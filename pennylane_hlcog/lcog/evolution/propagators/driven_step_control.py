"""Choose the number of terms and the length of a Taylor step under a drive.

A step starts from a *trial* length, and time is measured as the fraction v of it. The equation is
then dy/dv = Σ_p A_p v^p y, and `driven_taylor` gives the terms of y(v) = Σ_n y_n v^n. The sum of
the first N terms solves it but for the defect

    Σ_(n ≥ N−1) v^n Σ_p A_p y_(n−p),   over the terms with n − p < N,

whose integral is taken as the error. It needs only the norms of the terms, and bounds on the A_p.
If it is too large at v = 1, the same terms serve for a shorter step, so little work is ever thrown
away. The length that was accepted suggests the next trial.

The length is chosen from the terms as in Jorba and Zou, "A software package for the numerical
integration of ODEs by means of high-order Taylor methods".
"""

from functools import lru_cache

import numpy as np

from .driven_taylor import DrivenTaylorSeries
from .step import FINEST_WEIGHT, LOG_ROUNDING_GROWTH, PropagatorStep, sample_times

# The constants from here to `_FRACTIONS` are set by hand. They affect only time and memory, since
# the error of each step is checked.
_MOST_TERMS = 128
# A large state gets fewer terms, which hold at most this many numbers together.
_BASIS_NUMBERS = 1 << 23
# However large the state is, it may have this many terms.
_FEWEST_ALLOWED_TERMS = 24
# The longest trial, in radians. No series of `_MOST_TERMS` is expected to go further.
_MOST_RADIANS = 80.0
# A trial is stretched by up to this factor, if it then reaches the end.
_STRETCH_TO_END = 1.2
# The next trial is longer than an accepted step by one of these factors. The second is for a series
# whose terms never grew, and which used less than `_SHORT_SERIES` of those allowed.
_USUAL_GROWTH = 1.12
_FAST_GROWTH = 2.0
_SHORT_SERIES = 0.5
# The fractions of a trial at which a step may end, from 1 down to 0.076.
_FRACTIONS = 0.96 ** np.arange(64)
# A series goes on until it leaves out at most this share of its allowed error. Set by hand. With a
# larger one, what is left out could be taken for weight on the truncation boundary.
_ERROR_MARGIN = 1e-2
# With an allowed error above this, terms may grow until their rounding reaches that error. Set by
# hand, well above the rounding e⁵ · 2e-16 = 3e-14 that any step may have.
_LOOSE_ERROR = 1e-11


class DrivenStepControl:
    """Takes Taylor steps, and learns from each how long the next should be.

    Args:
        norms: A bound on the norm of each matrix G_k.
        error_rate: The relative error allowed in each unit of time.
        is_graded: Whether entries far below the largest must keep their own digits.
        boundary_weight: The largest factor by which the check of the truncation boundary multiplies
            an entry. What a series leaves out lies in the fastest levels, which are on that
            boundary, and must not be taken for a state that has reached it.
    """

    def __init__(
        self, norms: np.ndarray, error_rate: float, is_graded: bool, boundary_weight: float
    ) -> None:
        self._norms = norms
        self._error_rate = error_rate
        # No step aims far below the rounding of its largest entry, unless small ones need digits.
        self._finest_error = 0 if is_graded else 0.1 * FINEST_WEIGHT
        self._margin = min(_ERROR_MARGIN, 1 / boundary_weight)
        self._next_radians = _MOST_RADIANS / 4
        self._likely_terms = _MOST_TERMS // 6

    def trial_length(self, norm: float, time_left: float) -> float:
        """The length to try next, under a generator of at most this norm."""
        if norm * time_left <= _STRETCH_TO_END * self._next_radians:
            return time_left
        return self._next_radians / norm

    def attempt(
        self,
        series: DrivenTaylorSeries,
        y: np.ndarray,
        coefficients: np.ndarray,
        trial: float,
        radians: float,
    ) -> PropagatorStep | None:
        """Take a step of at most the trial length; or return None, and shorten the next trial.

        Args:
            series: The maker of terms for this shape of state.
            y: The state, (batch, entries, columns).
            coefficients: The coefficient functions times the trial length, as polynomials in v,
                of shape (batch or 1, matrices, powers).
            trial: The trial length.
            radians: That length times a bound on the generator.
        """
        powers = coefficients.shape[2]
        error = max(self._error_rate * trial, self._finest_error)
        allowed_terms = max(min(_MOST_TERMS, _BASIS_NUMBERS // y.size), _FEWEST_ALLOWED_TERMS)
        most_terms = min(_terms_of_exponential(radians, error) + 2 * powers - 1, allowed_terms)
        if powers == 1 and most_terms < allowed_terms and radians <= LOG_ROUNDING_GROWTH:
            # A short step under a constant generator is known to converge, and needs no check.
            (basis,) = series.terms(y, coefficients, most_terms, most_terms)
            fraction_index = 0
        else:
            power_norms = self._norms @ np.abs(coefficients).max(0)  # bounds on the A_p
            basis, term_norms = self._terms_until_negligible(
                series, y, coefficients, power_norms, error, most_terms
            )
            is_acceptable = _acceptable_fractions(term_norms, power_norms, error)
            fraction_index = int(is_acceptable.argmax())
            # A state of zeros stays zero, so its step is never refused.
            if not is_acceptable[fraction_index] and np.abs(y).max():
                self._next_radians = radians * _FRACTIONS[-1]
                return None
            # A trial that was cut short by the end of its piece, and passed, teaches nothing.
            if fraction_index > 0 or radians >= self._next_radians:
                is_short = len(basis) < _SHORT_SERIES * allowed_terms
                was_easy = is_short and term_norms.max() <= term_norms[0]
                growth_factor = _FAST_GROWTH if was_easy else _USUAL_GROWTH
                next_radians = growth_factor * radians * _FRACTIONS[fraction_index]
                self._next_radians = min(next_radians, _MOST_RADIANS)
        count = len(basis)

        def weights(s: np.ndarray) -> np.ndarray:
            return np.vander(s / trial, count, increasing=True)

        length = trial * _FRACTIONS[fraction_index]
        samples = _sampled_weights(count, fraction_index)
        return PropagatorStep(y, basis, length, weights, samples, error)

    def _terms_until_negligible(
        self,
        series: DrivenTaylorSeries,
        y: np.ndarray,
        coefficients: np.ndarray,
        power_norms: np.ndarray,
        error: float,
        most_terms: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make terms until the defect at v = 1 is negligible, and return them with their norms.

        Far fewer than `most_terms` are enough if the fastest levels are nearly empty.
        """
        tail_norms = power_norms[::-1].cumsum()[::-1]  # Σ ‖A_q‖ over q ≥ p
        term_norms = np.zeros(0)
        # A gradient's integral takes its number of nodes from the terms, and must resolve the
        # coefficient functions too. So there are at least two terms for each of their powers.
        fewest_terms = max(self._likely_terms, 2 * len(power_norms))
        for basis in series.terms(y, coefficients, fewest_terms, most_terms):
            done = len(term_norms)
            new_terms = basis[done:].view(float).reshape(len(basis) - done, -1)
            term_norms = np.append(term_norms, np.sqrt(np.vecdot(new_terms, new_terms)))
            # Entry n bounds the defect of a series whose last term is y_n.
            defects = np.convolve(term_norms, tail_norms)[: len(term_norms)]
            too_large = np.flatnonzero(defects > self._margin * error * term_norms[0])
            # The series must end one term after the last such n, and it starts from n = 0.
            needed = 2 + too_large.max(initial=0)
            if needed <= len(term_norms):
                break
        self._likely_terms = int(needed) + 2
        return basis, term_norms


def _acceptable_fractions(
    term_norms: np.ndarray, power_norms: np.ndarray, error: float
) -> np.ndarray:
    """Whether a step that ends at each of `_FRACTIONS` has small enough error and rounding.

    With N terms, the defect Σ_n d_n v^n integrates to at most Σ_n d_n v^(n+1) / N. A step to v is
    allowed the share v of the trial's `error`.
    """
    count = len(term_norms)
    defect = np.convolve(term_norms, power_norms)[count - 1 :]
    fraction_powers = _powers_of_fractions(count + len(power_norms))
    allowed = (count * error * term_norms[0]) * _FRACTIONS
    is_accurate = fraction_powers[:, count:] @ defect <= allowed
    # Terms that are far larger than their sum cancel, and leave their rounding behind. That is
    # their size times the machine epsilon, `FINEST_WEIGHT`.
    most_growth = np.exp(LOG_ROUNDING_GROWTH) if error < _LOOSE_ERROR else error / FINEST_WEIGHT
    largest_terms = (fraction_powers[:, :count] * term_norms).max(1)
    return np.asarray(is_accurate & (largest_terms <= most_growth * term_norms[0]))


def _terms_of_exponential(radians: float, error: float) -> int:
    """The first n with radians^n / n! ≤ `error`, or `_MOST_TERMS` if that is less."""
    # The terms do not fall below 1 until about n = e · radians.
    if np.e * radians > _MOST_TERMS:
        return _MOST_TERMS
    count = 1
    term = radians
    while term > error and count < _MOST_TERMS:
        count += 1
        term *= radians / count
    return count


@lru_cache(maxsize=256)
def _powers_of_fractions(count: int) -> np.ndarray:
    """The powers 0 to count − 1 of each of `_FRACTIONS`, of shape (fractions, count)."""
    return np.power.outer(_FRACTIONS, np.arange(count))


@lru_cache(maxsize=1024)
def _sampled_weights(count: int, fraction_index: int) -> np.ndarray:
    """The weights v^n, (sample times, count), of a step that ends at one of `_FRACTIONS`."""
    # A Taylor series spends more terms on each swing than a Faber series, so it has fewer samples.
    fractions = _FRACTIONS[fraction_index] * sample_times(count // 3)
    return np.power.outer(fractions, np.arange(count))
