"""Advance runs between clicks, by Taylor series, and find each click's time within its step.

A run clicks when its chance of having had none falls to a number drawn beforehand, as in Dum,
Zoller and Ritsch, "Monte Carlo simulation of the atomic master equation for spontaneous emission".
The series gives that chance throughout a step, so no step size biases the time.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime import interrupts
from ..runtime.indexing import Index
from .monitor import Bound, click_rate, drift, in_frames, operator_part
from .runs import Runs, Which, dagger, squares

_MOST_TERMS = 30
_LONGEST = 500.0  # radians, by a bound on the generator: past it, the terms could overflow
_BOLDER = 1.3  # the next step's trial, over the last step
_TIME_ERROR = 1e-7  # of a step: Newton's last correction to a click's time, which leaves its square
_STEPS_BETWEEN_CHECKS = 64
# In a step of this many terms, a state could bounce off its top level and be back by the end. So it
# is also checked at this fraction, which is irrational so that no whole number of swings fits it.
_TERMS_OF_A_SWING, _MIDWAY = 10, np.e / 5
_WORTH_SHIFTING = 1.0  # radians in a step: a smaller mean rate costs less in terms than to remove
# The integral of the parabola through a rate at the start, middle and end, as powers from 0 to 3.
_SIMPSON = np.array([[0, 0, 0], [1, 0, 0], [-1.5, 2, -0.5], [2 / 3, -4 / 3, 2 / 3]])
_SIMPSON_RADIANS = 0.2  # of a step, over which that rule errs by a part in 100,000


class NoClickSeries(NamedTuple):
    """At a fraction f of the step, the state is exp(`exponent` · f) Σ terms[k] fᵏ."""

    terms: np.ndarray
    exponent: np.ndarray  # of the square of the norm

    def at(self, fractions: np.ndarray) -> np.ndarray:
        if (fractions == 1).all():
            return np.asarray(self.terms.sum(0))
        powers = _powers(fractions, len(self.terms)).repeat(2, 1)
        return np.asarray(np.einsum("kijr,kr->ijr", self.terms.view(float), powers)).view(complex)


def _powers(x: np.ndarray, count: int) -> np.ndarray:
    """(count, len(x)), by doubling."""
    powers, done = np.ones((count, len(x))), 1
    while done < count:
        more = min(done, count - done)
        np.multiply(powers[:more], powers[done - 1] * x, out=powers[done : done + more])
        done += more
    return powers


def _mean_frequencies(x: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Im <x|dx/dt> / <x|x> for each column by itself, as (columns, runs).

    The members of a thermal mixture have very different energies, but each only turns as a whole.
    """
    norms = (x.real**2 + x.imag**2).sum(0)
    return np.asarray((x.conj() * change).sum(0).imag / (norms + 1e-300))


def _crossing(
    norm: np.ndarray, is_squared: bool, rest: np.ndarray, ends: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """Where log(norm) + rest falls through 0, by guarded Newton.

    Both are polynomials (runs, powers, parts). The norm is its one part, or its parts' squares.
    """
    low, high, f = 0 * ends, ends, guess
    count = max(norm.shape[1], rest.shape[1])
    powers = np.zeros((len(ends), 2, count))  # of the fraction, and their derivatives
    for _ in range(80):
        powers[:, 0] = _powers(f, count).T
        powers[:, 1, 1:] = powers[:, 0, :-1] * np.arange(1, count)
        own, other = (powers[..., : each.shape[1]] @ each for each in (norm, rest))
        size, growth = np.einsum("rsi,ri->sr", own, own[:, 0]) if is_squared else own[..., 0].T
        value = other[:, 0, 0] + np.log(size)
        slope = other[:, 1, 0] + (1 + is_squared) * growth / size
        low, high = np.where(value > 0, f, low), np.where(value > 0, high, f)
        guess = f - value / slope
        before, f = f, np.where((guess >= low) & (guess <= high), guess, 0.5 * (low + high))
        if np.abs(f - before).max() < _TIME_ERROR:
            break
    return f


class Clicks:
    """`found` gets the runs, the channels and the times of each round of clicks.

    With `is_mixture`, nothing will read the phases between the columns of a ket.
    """

    def __init__(
        self,
        runs: Runs,
        rng: np.random.Generator,
        duration: float,
        keeps_times: bool,
        is_mixture: bool = False,
    ) -> None:
        self._drops_phases = is_mixture and not runs.density and runs.x.shape[1] > 1
        self.runs, self.rng, self.monitor, self.duration = runs, rng, runs.monitor, duration
        self.found: list[tuple[Index, Index, np.ndarray]] | None = [] if keeps_times else None
        self.counts = np.zeros((runs.count, len(self.monitor.clicks)), np.int64)
        # How far the logarithm of each run's chance of no click has yet to fall.
        self._left = np.asarray(rng.exponential(size=runs.count))
        self._room = np.empty(0, complex)  # for every series, since fresh memory is slow to touch
        self._last_order = 0  # of the last series, near which the next is likely to end
        self._trials, self._steps, self._terms = np.full(runs.count, np.inf), 0, 0

    def drift(self, which: Which, profiles: np.ndarray | None) -> Bound:
        return self.runs.bound("drift", partial(drift, self.monitor), which, profiles)

    def advance(self, start: float, goal: float, recentres: bool = True) -> None:
        runs, drive = self.runs, self.monitor.drive
        now, which = np.full(runs.count, start), np.arange(runs.count * (goal > start))
        while len(which):
            interrupts.check()
            if recentres:
                runs.recentre()
            ends = np.full(len(which), goal)
            if drive is not None:
                edges = np.append(drive.edges[1:-1], np.inf)
                ends = np.minimum(ends, edges[drive.piece_at(now[which])])
            now[which] = self._step(
                slice(None) if len(which) == runs.count else which, now[which], ends
            )
            which = which[now[which] < goal]
            if not (steps := self._steps + 1) % _STEPS_BETWEEN_CHECKS:
                if recentres:
                    runs.tighten()
                if steps > 4 * _STEPS_BETWEEN_CHECKS:
                    ahead = self.duration / max(now.mean(), 1e-300)
                    runs.limits.require_work(self._terms * ahead, runs.x.size)
            self._steps = steps

    def series(
        self, which: Which, now: np.ndarray, lengths: np.ndarray
    ) -> tuple[NoClickSeries, np.ndarray, np.ndarray]:
        """With the lengths that it is for, and the fraction of each over which it holds.

        The next call overwrites it.
        """
        runs, x = self.runs, self.runs.x[..., which]
        K = self.drift(which, profiles := runs.profiles(now, lengths))
        if K.norm * lengths.max() > _LONGEST * (1 + 1e-9) and np.isinf(self._trials[which]).any():
            lengths = np.minimum(lengths, _LONGEST / K.norm)
            K = self.drift(which, profiles := runs.profiles(now, lengths))
        leaps = [
            runs.bound(("unseen", k), partial(operator_part, jump), which, profiles)
            for k, jump in enumerate(self.monitor.unseen)
        ]
        quiet, shift, is_shifted = max(K.powers, 2), np.zeros(0), False
        if len(self._room) < (size := (_MOST_TERMS + K.powers) * x.size):
            self._room = np.empty(size, complex)
        terms = self._room[:size].reshape(-1, *x.shape)
        halves = np.empty((len(leaps), *terms.shape), complex) if K.powers > 1 else None
        # Simpson's rule takes its step from the first terms, which a mean rate would inflate.
        is_integrated = bool(self.monitor.currents and self.monitor.clicks)
        terms[0], sizes, calm = x, [np.ones(len(now))], 0
        for n in range(1, len(terms)):
            change = K.on_series(terms[:n])
            for k, leap in enumerate(leaps):
                half = dagger(leap.on_series(terms[:n]))[None]
                if halves is not None:
                    halves[k, n - 1], half = half[0], halves[k, :n]
                change += 0.5 * leap.on_series(half)
            change = change + dagger(change) if runs.density else change
            # Without its mean rate, a state in one sector of a large energy hardly moves.
            if n == 1:
                shift = runs.mean(x, change)
                decay = shift.real
                if self._drops_phases:
                    shift = decay + 1j * _mean_frequencies(x, change)
                is_shifted = is_integrated or np.abs(shift * lengths).max() > _WORTH_SHIFTING
            if is_shifted:
                change -= terms[n - 1] * shift
            np.multiply(change, lengths / complex(n), out=terms[n])
            # Measuring a term costs as much as making it, so that waits until it may be the last.
            if n >= min(self._last_order, _MOST_TERMS) - quiet or self.monitor.currents:
                sizes.append(squares(terms[n]))
                calm = (calm + 1) * bool(sizes[-1].max() <= runs.error**2)
                if calm >= quiet:
                    break
        self._last_order = n if n >= self._last_order else n - quiet
        orders = np.arange(n + 1)[-quiet:, None]
        fractions = (runs.error**2 / (np.array(sizes[-quiet:]) + 1e-300)) ** (0.5 / orders)
        if is_integrated:
            orders = np.arange(1, min(len(sizes), 5))[:, None]
            speeds = (np.array(sizes[1:5]) ** 0.5 * orders.cumprod(0)) ** (1 / orders)
            fractions = np.vstack([fractions, _SIMPSON_RADIANS / (speeds + 1e-300)])
        self._terms += n
        exponent = (1 if runs.density else 2) * decay * lengths * is_shifted
        return NoClickSeries(terms[: n + 1], exponent), lengths, np.minimum(fractions.min(0), 1)

    def _step(self, which: Which, now: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Take each run towards its end, or to its next click, and give the time it reaches."""
        runs, lengths = self.runs, np.minimum(ends - now, self._trials[which])
        while True:
            series, lengths, fractions = self.series(which, now, lengths)
            if not (fractions > 1e-3).all():  # the terms may have overflowed
                lengths = np.where(fractions > 1e-3, lengths, 1e-3 * lengths)
                continue
            y = series.at(fractions)
            norms = runs.norms(y)
            if runs.has_room_for(y := runs.normalised(y, norms)) and (
                len(series.terms) < _TERMS_OF_A_SWING
                or runs.has_room_for(runs.normalised(series.at(_MIDWAY * fractions)))
            ):
                break
        is_short = (fractions < 1) | (lengths < ends - now)
        self._trials[which] = np.where(is_short, _BOLDER * fractions * lengths, self._trials[which])
        clicked = np.zeros(0, np.intp)
        if self.monitor.clicks:
            rest, norm = self._survival(which, series, now, lengths, fractions, y)
            fall = -np.polynomial.polynomial.polyval(fractions, rest.T, False) - norm * np.log(
                norms
            )
            rest[:, 0] = self._left[which]
            self._left[which] -= fall
            clicked = np.flatnonzero(self._left[which] < 0)
        if len(clicked):
            own = np.ascontiguousarray(np.moveaxis(series.terms, 3, 0)[clicked])
            parts = own.reshape(*own.shape[:2], -1).view(float)  # (runs, powers, parts)
            sizes = np.trace(own, 0, 2, 3).real[..., None] if runs.density else parts
            fractions[clicked] = _crossing(
                sizes if norm else np.ones((len(clicked), 1, 1)),
                not runs.density,
                rest[clicked, :, None],
                fractions[clicked],
                (fractions * rest[:, 0])[clicked] / fall[clicked],
            )
            powers = _powers(fractions[clicked], own.shape[1]).T.copy()
            states = (powers[:, None] @ parts)[:, 0].view(complex).T
            y[..., clicked] = runs.normalised(states.reshape(*y.shape[:2], -1).copy())
        runs.x[..., which] = y
        later = np.where(
            (fractions == 1) & (lengths >= ends - now), ends, now + fractions * lengths
        )
        if len(clicked):
            self._click(np.arange(runs.count)[which][clicked], later[clicked])
        return np.asarray(later)

    def _survival(
        self,
        which: Which,
        series: NoClickSeries,
        now: np.ndarray,
        lengths: np.ndarray,
        fractions: np.ndarray,
        y: np.ndarray,
    ) -> tuple[np.ndarray, bool]:
        """The log of the chance of no click, as a polynomial; and whether to add the norm's.

        Beside homodyne detectors the norm falls for them too, so the rate of clicks is integrated.
        """
        runs = self.runs
        if not self.monitor.currents:
            return np.column_stack([0 * now, series.exponent]), True

        total_rate = partial(click_rate, self.monitor)
        rates = []
        for share, x in enumerate(
            [series.terms[0], runs.normalised(series.at(0.5 * fractions)), y]
        ):
            times = now + 0.5 * share * fractions * lengths * (1 - 1e-12)
            rate = runs.bound("rate", total_rate, which, runs.profiles(times))
            rates.append(runs.mean(x, rate(x)).real)
        return -(_SIMPSON @ rates).T * lengths[:, None] * fractions[:, None] ** (
            1 - np.arange(4)
        ), False

    def _click(self, which: Index, times: np.ndarray) -> None:
        runs, draws = self.runs, self.rng.random(len(which))
        self._left[which], profiles = self.rng.exponential(size=len(which)), runs.profiles(times)
        while True:
            x, options = runs.x.take(which, 2), []
            for k, jump in enumerate(self.monitor.clicks):
                leap = runs.bound(("click", k), partial(in_frames, jump), which, profiles)
                options.append(runs.sandwiched(leap, x))
            edges = np.cumsum([np.maximum(runs.norms(option), 0) for option in options], 0)
            channels = np.minimum((edges <= draws * edges[-1]).sum(0), len(options) - 1)
            # Only the error of a step could make a run click that has no rate at all.
            is_real = edges[-1] > 0
            y = runs.normalised(_chosen([*options, x], np.where(is_real, channels, len(options))))
            if runs.has_room_for(y):
                break
        runs.x[..., which] = y
        self.counts[which[is_real], channels[is_real]] += 1
        if self.found is not None:
            self.found.append((which[is_real], channels[is_real], times[is_real]))


def _chosen(options: list[np.ndarray], channels: Index) -> np.ndarray:
    chosen = options[0]
    for k, option in enumerate(options[1:], 1):
        np.copyto(chosen, option, where=channels == k)
    return chosen
