"""The Taylor series of the evolution between clicks, for many runs that each have their own step.

With the drift K = −iH − Σ L†L/2 over all jumps, a run in which nothing is detected obeys

    dψ/dt = Kψ,    or, if some jumps J are unseen,    dρ/dt = Kρ + ρK† + Σ JρJ†.

Write either as dx/dt = G(s) x, where s is the fraction that has passed of a step of length h, and
G(s) = Σ_p G_p s^p. The terms of x(s) = Σ_n x_n sⁿ then obey

    n x_n = h Σ_p G_p x_(n−1−p).

All the terms are kept, so the state and its norm are known at every time within the step. A step
that proves too long is therefore not wasted: it is used up to the fraction at which it still holds.

A state in one sector of a large energy only turns its phase, but would need many terms for that. So
the mean rate μ = <G> at the start is subtracted from G when it is large. That multiplies the state
by exp(−μhs). Its phase does not matter, and its size is kept in `NoClickSeries.exponent`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .monitor import operator_part
from .run_operators import RunOperator
from .runs import Runs, RunSelection, dagger, squared_norms

# A series has at most this many terms, and one more for each power of the drift. Set by hand. Fewer
# make the steps short, and more cost memory and let large terms cancel.
_MOST_TERMS = 30
# The mean rate is subtracted if it exceeds this many radians in a step. Below that, it costs less
# in terms than to remove. Set by hand; a wrong value costs time.
_WORTH_SUBTRACTING = 1.0
# Where the rate of clicks is integrated by Simpson's rule, the state may turn by this many radians
# in a step, over which that rule errs by a part in 100,000. A larger value biases the clicks.
_SIMPSON_RADIANS = 0.2
# That angle is estimated from this many derivatives, since the rule's error has the fourth.
_SIMPSON_DERIVATIVES = 4
# Added to a divisor that may be zero.
_TINY = 1e-300


class NoClickSeries(NamedTuple):
    """The state at the fraction s of a step, which is Σ_n terms[n] sⁿ up to a factor.

    Attributes:
        terms: The axes are (powers, entries, columns, runs).
        exponent: For each run, the true <ψ|ψ> or tr ρ is that of the sum, times exp(exponent · s).
        lengths: The length h of each run's step.
        valid_fractions: For each run, the s ≤ 1 up to which the series is accurate.
    """

    terms: np.ndarray
    exponent: np.ndarray
    lengths: np.ndarray
    valid_fractions: np.ndarray

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """Return the sum, with the axes (entries, columns, runs), at one fraction for each run."""
        if (fractions == 1).all():
            return np.asarray(self.terms.sum(0))
        # The powers are real, so the real and imaginary parts are summed as columns of floats.
        powers = power_table(fractions, len(self.terms)).repeat(2, 1)
        return np.asarray(np.einsum("kijr,kr->ijr", self.terms.view(float), powers)).view(complex)


def power_table(values: np.ndarray, count: int) -> np.ndarray:
    """Return the powers 0 to `count` − 1, with the axes (powers, values), by repeated doubling."""
    powers = np.ones((count, len(values)))
    done = 1
    while done < count:
        more = min(done, count - done)
        np.multiply(powers[:more], powers[done - 1] * values, out=powers[done : done + more])
        done += more
    return powers


class SeriesBuilder:
    """Makes one `NoClickSeries` after another for a group of runs, all in the same memory.

    Args:
        runs: The runs.
        is_mixture: Whether the columns of a ket are the members of a mixture, so that nothing will
            read the phases between them.

    Attributes:
        terms_made: The number of terms in all its series so far, as a measure of the work done.
    """

    def __init__(self, runs: Runs, is_mixture: bool) -> None:
        self.runs = runs
        self.terms_made = 0
        monitor = runs.monitor
        self._drops_column_phases = is_mixture and not runs.density and runs.states.shape[1] > 1
        self._uses_simpson = bool(monitor.currents and monitor.clicks)
        self._buffer = np.empty(0, complex)  # It is reused, since fresh memory is slow to touch.
        self._expected_order = 0  # The next series is likely to end near where the last one did.

    def build(
        self,
        which: RunSelection,
        drift: RunOperator,
        functions: np.ndarray | None,
        lengths: np.ndarray,
    ) -> NoClickSeries:
        """Return the series of some runs from their present states. The next call overwrites it.

        Args:
            which: The runs.
            drift: Their K(s), for these steps.
            functions: Their coefficient functions, for these steps.
            lengths: The length of each one's step.
        """
        runs = self.runs
        unseen = [
            runs.operator(("unseen", k), partial(operator_part, jump), which, functions)
            for k, jump in enumerate(runs.monitor.unseen)
        ]
        # A term depends on as many earlier ones as K has powers. So that many in a row, and at
        # least two, must be small before the series can be taken to have ended.
        tail_length = max(drift.power_count, 2)
        terms, squared_sizes, removed_decay = self._terms(
            runs.states[..., which], drift, unseen, lengths, tail_length
        )
        order = len(terms) - 1
        self.terms_made += order
        # A series that ended early may have been small sooner than it was first measured.
        self._expected_order = order if order >= self._expected_order else order - tail_length
        exponent = (1 if runs.density else 2) * removed_decay * lengths
        fractions = self._valid_fractions(squared_sizes, order, tail_length)
        return NoClickSeries(terms, exponent, lengths, fractions)

    def _terms(
        self,
        states: np.ndarray,
        drift: RunOperator,
        unseen: list[RunOperator],
        lengths: np.ndarray,
        tail_length: int,
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray | float]:
        """Run the recursion until `tail_length` terms in a row are small, or the room runs out.

        Returns:
            The terms; ‖x_n‖² in each run, for x_0 and the terms that were measured, which are the
            last ones, or with homodyne detectors all; and the Re μ that was subtracted, or 0.
        """
        runs = self.runs
        terms = self._room_for(_MOST_TERMS + drift.power_count, states)
        terms[0] = states
        # The terms of (Jρ)† for each unseen J. The earlier ones matter only if J can vary in time.
        jumped_terms = None
        if drift.power_count > 1:
            jumped_terms = np.empty((len(unseen), *terms.shape), complex)
        # Measuring a term costs as much as making it, so that waits until it may be among the last.
        first_measured = min(self._expected_order, _MOST_TERMS) - tail_length
        if runs.monitor.currents:
            first_measured = 0
        squared_sizes = [np.ones(len(lengths))]
        small_in_a_row = 0
        mean_rate = None
        for n in range(1, len(terms)):
            derivative = drift.on_series(terms[:n])
            # For a density operator, Gρ is Kρ + Σ J(Jρ)†/2 plus the adjoint of that.
            for k, jump in enumerate(unseen):
                jumped = dagger(jump.on_series(terms[:n]))[None]
                if jumped_terms is not None:
                    jumped_terms[k, n - 1] = jumped[0]
                    jumped = jumped_terms[k, :n]
                derivative += 0.5 * jump.on_series(jumped)
            if runs.density:
                derivative = derivative + dagger(derivative)
            if n == 1:
                mean_rate, removed_decay = self._rate_to_subtract(states, derivative, lengths)
            if mean_rate is not None:
                derivative -= terms[n - 1] * mean_rate
            np.multiply(derivative, lengths / complex(n), out=terms[n])
            if n >= first_measured:
                squared_sizes.append(squared_norms(terms[n]))
                is_small = squared_sizes[-1].max() <= runs.step_tol**2
                small_in_a_row = small_in_a_row + 1 if is_small else 0
                if small_in_a_row >= tail_length:
                    break
        return terms[: n + 1], squared_sizes, removed_decay

    def _room_for(self, count: int, states: np.ndarray) -> np.ndarray:
        """Return uninitialised memory for `count` arrays of the states' shape."""
        size = count * states.size
        if len(self._buffer) < size:
            self._buffer = np.empty(size, complex)
        return self._buffer[:size].reshape(-1, *states.shape)

    def _rate_to_subtract(
        self, states: np.ndarray, derivative: np.ndarray, lengths: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | float]:
        """Return the mean rate μ = <G> and each run's Re μ; or None and 0, if μ is best left in."""
        mean_rate = self.runs.mean(states, derivative)
        decay = mean_rate.real
        if self._drops_column_phases:
            mean_rate = decay + 1j * _column_frequencies(states, derivative)
        # Simpson's rule takes its step from the first terms, which a mean rate would inflate.
        if self._uses_simpson or np.abs(mean_rate * lengths).max() > _WORTH_SUBTRACTING:
            return mean_rate, decay
        return None, 0.0

    def _valid_fractions(
        self, squared_sizes: list[np.ndarray], order: int, tail_length: int
    ) -> np.ndarray:
        """Return each run's largest s ≤ 1 at which the last terms have ‖x_n‖ sⁿ ≤ the tolerance."""
        orders = np.arange(order + 1)[-tail_length:, None]
        tail = np.array(squared_sizes[-tail_length:])
        fractions = (self.runs.step_tol**2 / (tail + _TINY)) ** (0.5 / orders)
        if self._uses_simpson:
            # A state that turns by θ in a step has ‖x_n‖ = θⁿ/n!, so each term estimates θ.
            leading = np.array(squared_sizes[1 : 1 + _SIMPSON_DERIVATIVES])
            orders = np.arange(1, 1 + len(leading))[:, None]
            radians = (leading**0.5 * orders.cumprod(0)) ** (1 / orders)
            fractions = np.vstack([fractions, _SIMPSON_RADIANS / (radians + _TINY)])
        return np.asarray(np.minimum(fractions.min(0), 1))


def _column_frequencies(states: np.ndarray, derivative: np.ndarray) -> np.ndarray:
    """Return Im <x|dx/dt> / <x|x> for each column by itself, with the axes (columns, runs).

    The members of a thermal mixture have very different energies, but each only turns as a whole.
    """
    norms = (states.real**2 + states.imag**2).sum(0)
    return np.asarray((states.conj() * derivative).sum(0).imag / (norms + _TINY))
