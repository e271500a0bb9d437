"""Photon counters: advance runs from click to click, and find each click's time within its step.

Let S(t) be the chance that a run has had no click since its last one. The run draws an exponential
variable E, its *threshold*, and clicks when −log S reaches E, as in Dum, Zoller and Ritsch, "Monte
Carlo simulation of the atomic master equation for spontaneous emission". Counter k is then chosen
with a probability proportional to <L_k†L_k>, the state jumps to L_k ψ, and a new E is drawn.

With counters alone, S is the <ψ|ψ> or tr ρ of the evolution between clicks. Its Taylor series
(`no_click_series`) gives that throughout a step, so no step size biases the time. Beside homodyne
detectors the norm falls for those too. Then −log S = ∫ Σ_k <L_k†L_k> dt is found by Simpson's rule.

Each run has its own time and its own step, of length h. The series is in the fraction s of that
step, and may be accurate only up to some s ≤ 1, its *valid fraction*. The step ends there, or
earlier at a click.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..runtime import interrupts
from ..runtime.indexing import Index
from .monitor import click_rate, drift, in_frames
from .no_click_series import NoClickSeries, SeriesBuilder, power_table
from .run_operators import RunOperator
from .runs import ALL_RUNS, Runs, RunSelection

# The length of a step. These are set by hand, and a wrong value costs time.

# Until a run has found a step that suits it, h‖K‖ is at most this, lest the terms overflow.
_LARGEST_FIRST_STEP = 500.0
# The next step that is tried, over the last one that was taken.
_GROWTH_FACTOR = 1.3
# A series that holds for less than this fraction of its step may have overflowed. It is made again,
# for a step that is shorter by this factor.
_LEAST_FRACTION = 1e-3
# Empty levels are given up, and the work is forecast, once in this many steps.
_STEPS_BETWEEN_CHECKS = 64

# The work is not forecast from the first so many checks, since early steps may be untypically
# short. Set by hand. Too few refuse a run that could be done, and too many delay a refusal.
_CHECKS_BEFORE_FORECAST = 4

# In a step of this many terms, a state could bounce off its top level and be back by the end, so it
# is checked within the step too. Set by hand; too large a value can miss a truncation error.
_TERMS_OF_A_SWING = 10
# The fraction of the step for that check. It is irrational, so no whole number of swings fits it.
_MIDWAY = np.e / 5

# Newton's method stops at a correction of this fraction of a step, which leaves about its square as
# the error of a click's time. Set by hand; a larger value costs accuracy.
_TIME_TOLERANCE = 1e-7
# A cap on its iterations, set by hand. Bisection alone would reach that tolerance in 24.
_MOST_ITERATIONS = 80

# Derived: the parabola through the values r at u = 0, 1/2 and 1 has the integral Σ_p (M r)_p u^p
# from 0 to u, where M is this matrix. At u = 1 that is Simpson's rule.
_PARABOLA_INTEGRAL = np.array([[0, 0, 0], [1, 0, 0], [-1.5, 2, -0.5], [2 / 3, -4 / 3, 2 / 3]])
# A step's end is read at this fraction of it, to stay within the same piece of the drive.
_JUST_BEFORE_END = 1 - 1e-12


class ClickRound(NamedTuple):
    """The clicks that ended one step. Each array has an entry for each run that clicked."""

    runs: Index
    counters: Index
    times: np.ndarray


class Clicks:
    """Advances a group of runs in place, under their photon counters and their unseen jumps.

    Args:
        runs: The runs.
        rng: The source of all their randomness.
        duration: The time for which they will run in all, from which the work is forecast.
        keeps_times: Whether to record `rounds`.
        is_mixture: Whether nothing will read the phases between the columns of a ket.

    Attributes:
        counts: The number of clicks so far, with the axes (runs, counters).
        rounds: Every click so far, if `keeps_times`.
    """

    def __init__(
        self,
        runs: Runs,
        rng: np.random.Generator,
        duration: float,
        keeps_times: bool,
        is_mixture: bool = False,
    ) -> None:
        self.runs = runs
        self.monitor = runs.monitor
        self.rng = rng
        self.duration = duration
        self.counts = np.zeros((runs.count, len(self.monitor.clicks)), np.int64)
        self.rounds: list[ClickRound] = []
        self._keeps_times = keeps_times
        self._builder = SeriesBuilder(runs, is_mixture)
        # E + log S for each run: how far log S has yet to fall before the run clicks.
        self._thresholds = np.asarray(rng.exponential(size=runs.count))
        # The step that each run tries next. It is infinite until a step has been too long.
        self._trial_lengths = np.full(runs.count, np.inf)
        self._step_count = 0

    def drift(self, which: RunSelection, functions: np.ndarray | None) -> RunOperator:
        """Return K = −iH − Σ L†L/2 for some runs, given their coefficient functions.

        The sum is over all the jumps: the counted, the homodyne and the unseen ones.
        """
        return self.runs.operator("drift", partial(drift, self.monitor), which, functions)

    def advance(self, start: float, goal: float, recentres: bool = True) -> None:
        """Take every run from the time `start` to the time `goal`.

        Without `recentres`, frames stay and no levels are given up: the caller sees to both.
        """
        if not goal > start:
            return
        runs = self.runs
        drive = self.monitor.drive
        times = np.full(runs.count, start)
        unfinished = np.arange(runs.count)
        while len(unfinished):
            interrupts.check()
            if recentres:
                runs.recentre()
            stops = np.full(len(unfinished), goal)
            if drive is not None:
                # The coefficient functions are polynomials only within one piece of the drive.
                piece_ends = np.append(drive.edges[1:-1], np.inf)
                stops = np.minimum(stops, piece_ends[drive.piece_at(times[unfinished])])
            # A slice gives views of the states, where an index would copy them.
            which = ALL_RUNS if len(unfinished) == runs.count else unfinished
            times[unfinished] = self._step(which, times[unfinished], stops)
            unfinished = unfinished[times[unfinished] < goal]
            self._step_count += 1
            if self._step_count % _STEPS_BETWEEN_CHECKS == 0:
                if recentres:
                    runs.trim_levels()
                self._require_affordable(times)

    def _require_affordable(self, times: np.ndarray) -> None:
        """Refuse early if the work so far, scaled up to the whole duration, is past the limit."""
        if self._step_count > _CHECKS_BEFORE_FORECAST * _STEPS_BETWEEN_CHECKS:
            scale = self.duration / max(times.mean(), 1e-300)
            self.runs.limits.require_work(self._builder.terms_made * scale, self.runs.states.size)

    def series(self, which: RunSelection, times: np.ndarray, lengths: np.ndarray) -> NoClickSeries:
        """Return the series of some runs from their `times`, for steps of at most these `lengths`.

        The runs do not change. The next call overwrites the series.
        """
        functions = self.runs.coefficient_functions(times, lengths)
        K = self.drift(which, functions)
        # The margin keeps a step that has already been cut to this limit from being cut again.
        may_overflow = K.norm * lengths.max() > _LARGEST_FIRST_STEP * (1 + 1e-9)
        if may_overflow and np.isinf(self._trial_lengths[which]).any():
            lengths = np.minimum(lengths, _LARGEST_FIRST_STEP / K.norm)
            functions = self.runs.coefficient_functions(times, lengths)
            K = self.drift(which, functions)
        return self._builder.build(which, K, functions, lengths)

    def _step(self, which: RunSelection, times: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Take each run one step towards its stop, or to its next click. Return the new times."""
        runs = self.runs
        time_left = stops - times
        lengths = np.minimum(time_left, self._trial_lengths[which])
        series, end_states, end_norms = self._accepted_series(which, times, lengths)
        lengths = series.lengths
        fractions = series.valid_fractions.copy()
        # A step that was short only because it met its stop says nothing about the next one.
        falls_short = (fractions < 1) | (lengths < time_left)
        self._trial_lengths[which] = np.where(
            falls_short, _GROWTH_FACTOR * fractions * lengths, self._trial_lengths[which]
        )
        clicked = np.zeros(0, np.intp)  # These count among the runs of this step.
        if self.monitor.clicks:
            margin, fall = self._log_survival(which, series, times, end_states, end_norms)
            # With the threshold as its constant term, the polynomial describes E + log S.
            margin[:, 0] = self._thresholds[which]
            self._thresholds[which] -= fall
            clicked = np.flatnonzero(self._thresholds[which] < 0)
            if len(clicked):
                fractions[clicked], end_states[..., clicked] = self._just_before_clicks(
                    series, clicked, margin[clicked], fall[clicked]
                )
        runs.states[..., which] = end_states
        # A run that reaches its stop gets exactly that time, with no rounding.
        reaches_stop = (fractions == 1) & (lengths >= time_left)
        new_times = np.where(reaches_stop, stops, times + fractions * lengths)
        if len(clicked):
            self._click(np.arange(runs.count)[which][clicked], new_times[clicked])
        return np.asarray(new_times)

    def _accepted_series(
        self, which: RunSelection, times: np.ndarray, lengths: np.ndarray
    ) -> tuple[NoClickSeries, np.ndarray, np.ndarray]:
        """Make a step's series, again and again until it converges and fits within the levels.

        Returns:
            The series; the normalised states at its valid fractions; and the norms that they had.
        """
        runs = self.runs
        while True:
            series = self.series(which, times, lengths)
            lengths = series.lengths
            fractions = series.valid_fractions
            has_converged = fractions > _LEAST_FRACTION  # This is false for a NaN too.
            if not has_converged.all():
                lengths = np.where(has_converged, lengths, _LEAST_FRACTION * lengths)
                continue
            end_states = series.at(fractions)
            end_norms = runs.norms(end_states)
            end_states = runs.normalised(end_states, end_norms)
            if not runs.fits_or_grow(end_states):
                continue
            could_swing = len(series.terms) >= _TERMS_OF_A_SWING
            if could_swing and not runs.fits_or_grow(
                runs.normalised(series.at(_MIDWAY * fractions))
            ):
                continue
            return series, end_states, end_norms

    def _log_survival(
        self,
        which: RunSelection,
        series: NoClickSeries,
        times: np.ndarray,
        end_states: np.ndarray,
        end_norms: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Describe log S(s), where S is the chance of no click in the fraction s of this step.

        With counters alone, log S = P(s) + log N(s), where N is the <ψ|ψ> or tr ρ of the series'
        sum, and P(s) = `series.exponent` · s is the logarithm of a factor that the series leaves
        out. Beside homodyne detectors, log S = P(s) alone, with P(s) = −∫ Σ <L†L> dt.

        Returns:
            The coefficients of P, with the axes (runs, powers); and each run's −log S at the end of
            the valid fraction.
        """
        fractions = series.valid_fractions
        if self.monitor.currents:
            polynomial = self._minus_integrated_rate(which, series, times, end_states)
            return polynomial, -polyval(fractions, polynomial.T, tensor=False)
        polynomial = np.column_stack([np.zeros(len(times)), series.exponent])
        return polynomial, -polyval(fractions, polynomial.T, tensor=False) - np.log(end_norms)

    def _minus_integrated_rate(
        self, which: RunSelection, series: NoClickSeries, times: np.ndarray, end_states: np.ndarray
    ) -> np.ndarray:
        """Return −∫ Σ <L†L> dt as a cubic in the fraction s, with the axes (runs, powers).

        The rate is taken as the parabola through the start, middle and end of the valid fraction.
        """
        runs = self.runs
        fractions = series.valid_fractions
        lengths = series.lengths
        middle_states = runs.normalised(series.at(0.5 * fractions))
        rates = []
        for share, states in ((0.0, series.terms[0]), (0.5, middle_states), (1.0, end_states)):
            node_times = times + share * fractions * lengths * _JUST_BEFORE_END
            functions = runs.coefficient_functions(node_times)
            rate = runs.operator("rate", partial(click_rate, self.monitor), which, functions)
            rates.append(runs.mean(states, rate(states)).real)
        # With u = s/f for the valid fraction f, dt = h f du, so the power p gains h f^(1−p).
        rescaling = fractions[:, None] ** (1 - np.arange(4))
        return np.asarray(-(_PARABOLA_INTEGRAL @ rates).T * lengths[:, None] * rescaling)

    def _just_before_clicks(
        self, series: NoClickSeries, clicked: Index, margin: np.ndarray, fall: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the fractions of the step at which some runs click, and their states just then.

        Args:
            series: The step's series.
            clicked: The runs of that series that click.
            margin: For those, the polynomial P of `_log_survival` plus the threshold at s = 0.
            fall: For those, how far log S would have fallen by the end of the valid fraction.
        """
        runs = self.runs
        terms = np.ascontiguousarray(np.moveaxis(series.terms, 3, 0)[clicked])
        real_parts = terms.reshape(*terms.shape[:2], -1).view(float)  # (runs, powers, parts)
        if self.monitor.currents:
            norm_series = np.ones((len(clicked), 1, 1))
        elif runs.density:
            norm_series = np.trace(terms, axis1=2, axis2=3).real[..., None]
        else:
            norm_series = real_parts
        ends = series.valid_fractions[clicked]
        linear_guess = ends * margin[:, 0] / fall
        fractions = _crossing(norm_series, not runs.density, margin[..., None], ends, linear_guess)
        powers = power_table(fractions, terms.shape[1]).T.copy()
        states = (powers[:, None] @ real_parts)[:, 0].view(complex).T
        return fractions, runs.normalised(states.reshape(*terms.shape[2:], -1).copy())

    def _click(self, which: Index, times: np.ndarray) -> None:
        """Choose a counter for each of these runs, apply its jump, and draw the next threshold."""
        runs = self.runs
        uniforms = self.rng.random(len(which))
        self._thresholds[which] = self.rng.exponential(size=len(which))
        functions = runs.coefficient_functions(times)
        while True:
            states = runs.states.take(which, 2)
            candidates = []
            for k, jump in enumerate(self.monitor.clicks):
                L = runs.operator(("click", k), partial(in_frames, jump), which, functions)
                candidates.append(runs.sandwiched(L, states))
            rates = [np.maximum(runs.norms(candidate), 0) for candidate in candidates]
            cumulative = np.cumsum(rates, 0)  # (counters, runs)
            total_rate = cumulative[-1]
            counters = np.minimum((cumulative <= uniforms * total_rate).sum(0), len(rates) - 1)
            # Only the error of a step could make a run click that has no rate at all. Such a run
            # keeps its state, and records nothing.
            is_genuine = total_rate > 0
            choices = np.where(is_genuine, counters, len(candidates))
            jumped = runs.normalised(_chosen([*candidates, states], choices))
            if runs.fits_or_grow(jumped):
                break
        runs.states[..., which] = jumped
        self.counts[which[is_genuine], counters[is_genuine]] += 1
        if self._keeps_times:
            self.rounds.append(
                ClickRound(which[is_genuine], counters[is_genuine], times[is_genuine])
            )


def _chosen(candidates: list[np.ndarray], choices: Index) -> np.ndarray:
    """Give each run r its state from `candidates[choices[r]]`. The first array is overwritten."""
    chosen = candidates[0]
    for k, candidate in enumerate(candidates[1:], 1):
        np.copyto(chosen, candidate, where=choices == k)
    return chosen


def _crossing(
    norm_series: np.ndarray,
    is_squared: bool,
    margin: np.ndarray,
    ends: np.ndarray,
    guess: np.ndarray,
) -> np.ndarray:
    """Solve margin(s) + log N(s) = 0 for each run, by Newton's method guarded by bisection.

    Args:
        norm_series: Real polynomials in s, with the axes (runs, powers, parts).
        is_squared: Whether N is the sum of the parts' squares, as for a ket. Otherwise there is
            one part, which is N itself, as for a trace.
        margin: A polynomial with the axes (runs, powers, 1).
        ends: The function is positive at s = 0, and negative at these.
        guess: Where to start.
    """
    low = np.zeros(len(ends))
    high = ends
    fractions = guess
    count = max(norm_series.shape[1], margin.shape[1])
    # The middle axis has sⁿ and its derivative, so one product gives a value and a slope.
    powers = np.zeros((len(ends), 2, count))
    for _ in range(_MOST_ITERATIONS):
        powers[:, 0] = power_table(fractions, count).T
        powers[:, 1, 1:] = powers[:, 0, :-1] * np.arange(1, count)
        parts = powers[..., : norm_series.shape[1]] @ norm_series
        margin_value, margin_slope = (powers[..., : margin.shape[1]] @ margin)[..., 0].T
        if is_squared:
            norm, half_slope = np.einsum("rsi,ri->sr", parts, parts[:, 0])
            norm_slope = 2 * half_slope
        else:
            norm, norm_slope = parts[..., 0].T
        value = margin_value + np.log(norm)
        slope = margin_slope + norm_slope / norm
        is_before_root = value > 0
        low = np.where(is_before_root, fractions, low)
        high = np.where(is_before_root, high, fractions)
        newton = fractions - value / slope
        previous = fractions
        fractions = np.where((newton >= low) & (newton <= high), newton, 0.5 * (low + high))
        if np.abs(fractions - previous).max() < _TIME_TOLERANCE:
            break
    return fractions
