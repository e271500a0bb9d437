"""The length of a homodyne step, from its error: h²/12 times some double commutators.

They are tried on a sample of the runs: as they are, after a jump, and after the step's drift.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .clicks import Clicks
from .monitor import Bound, adjoint_operator_part, constant_part, operator_part
from .runs import Runs, Which, overlaps, squares

_BIAS = 0.25  # of the sampling error of a result of size 1
_SAMPLE = slice(32)
_BOLDER = 1.5  # a step, over the one before
_LARGEST_KICK = 25.0  # h‖L‖², past which the series of a kick would cancel
_STEPS_IN_A_PIECE = 4  # of a profile that moves
_STILL = 0.3  # radians, within which a state need not be looked at again
_CROSSING = 1.5  # how far light may move within its frame in one step


class Detector(NamedTuple):
    """L is `constant` + `jump`, where the constant may be the large amplitude of a frame."""

    constant: Bound
    jump: Bound
    adjoint: Bound


def detectors_of(runs: Runs, which: Which, time: float) -> list[Detector]:
    profiles = runs.profiles(np.array([time]))
    return [
        Detector(
            *(
                runs.bound(("current", j, k), partial(part, L), which, profiles)
                for k, part in enumerate((constant_part, operator_part, adjoint_operator_part))
            )
        )
        for j, L in enumerate(runs.monitor.currents)
    ]


def _size(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(squares(x)))


def _spread(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The norm of the part of y that is not along x, for a unit x."""
    return _size(y - x * overlaps(x, y))


def _cumulants(runs: Runs, x: np.ndarray, detector: Detector) -> tuple[np.ndarray, np.ndarray]:
    """The third and fourth normally ordered cumulants of L + L†, for each of the runs `x`.

    With δ = L − <L>, the central moments are <:(δ + δ†)ᵏ:> = Σⱼ C(k, j) <δ†ʲ δᵏ⁻ʲ>.
    """
    jumped = detector.jump(x)
    mean = runs.mean(x, jumped)

    def lowered(y: np.ndarray) -> np.ndarray:
        return np.asarray(detector.jump(y) - y * mean)

    def raised(y: np.ndarray) -> np.ndarray:
        return np.asarray(detector.adjoint(y) - y * mean.conj())

    once = jumped - x * mean
    twice = lowered(once)
    thrice, raised_twice = lowered(twice), raised(twice)
    second = 2 * runs.mean(x, twice + raised(once)).real
    third = 2 * runs.mean(x, thrice + 3 * raised_twice).real
    fourth = runs.mean(x, 2 * lowered(thrice) + raised(8 * thrice + 6 * raised_twice)).real
    return third, fourth - 3 * second**2


class HomodyneStepControl:
    """The bias is kept below the sampling error of `total` runs."""

    def __init__(self, clicks: Clicks, total: int) -> None:
        self.clicks, self.runs, self.monitor = clicks, clicks.runs, clicks.monitor
        self.bias, self._longest = _BIAS / total**0.5, np.inf

    def next(self, now: float, goal: float, interval: float) -> tuple[float, float]:
        """Where the next step must stop, and how long it may be.

        The currents are being summed over an `interval` of time that ends at `goal`.
        """
        end, longest, drive = goal, _BOLDER * self._longest, self.monitor.drive
        if drive is not None:
            piece = int(drive.piece_at(now))
            low, high = drive.edges[piece : piece + 2]
            end = min(end, high) if piece < len(drive.edges) - 2 else end
            if np.abs(drive.coefficients[0, :, piece, 1:]).sum() > 1e-9 * drive.peaks.max():
                longest = min(longest, (high - low) / _STEPS_IN_A_PIECE)
        trial = min(longest, end - now)
        allowed, speed = self._allowed(self.runs.x[..., _SAMPLE], now, trial)
        allowed = min(allowed, self._crossing_time(now + 0.7 * trial))
        allowed = min(allowed, self._gaussian_time(now + 0.7 * trial, interval))
        if (trial := min(trial, allowed)) * speed > _STILL:
            count = self.runs.x[..., _SAMPLE].shape[2]
            series, lengths, shares = self.clicks.series(
                _SAMPLE, np.full(count, now), np.full(count, trial)
            )
            # A series that falls short of the step would not show what lies at its end.
            if (reach := float((lengths * shares).min())) < trial:
                allowed = max(reach, _STILL / speed)
            for share in (0.4 * shares, shares) if reach > _STILL / speed else ():
                allowed = min(allowed, self._allowed(series.at(share), now, trial)[0])
        self._longest = min(_BOLDER * self._longest, allowed)
        return end, min(longest, self._longest, end - now)

    def _allowed(self, x: np.ndarray, now: float, trial: float) -> tuple[float, float]:
        """For some states; with the speed at which the drift and the jumps change them."""
        runs, duration, time = self.runs, self.clicks.duration, now + 0.7 * trial
        profiles, x = runs.profiles(np.array([time])), x / _size(x)
        K, others = self.clicks.drift(_SAMPLE, profiles), self.monitor.clicks + self.monitor.unseen
        jumps = [
            runs.bound(("leap", j), partial(operator_part, J), _SAMPLE, profiles)
            for j, J in enumerate(others)
        ]
        Kx, leaps = K(x), [J(x) for J in jumps]
        rates = [_spread(x, Jx) ** 2 + 1e-300 for Jx in leaps]
        KKx, strength, errors, longest = K(Kx), 0.0, 0.0, np.inf
        for k, (_, L, _) in enumerate(detectors_of(runs, _SAMPLE, time)):
            Lx, LKx = L(x), L(Kx)
            once, (slope, twice) = K(Lx) - LKx, self._changes(k, x, now, trial)
            twice = twice + _size(K(once) - K(LKx) + L(KKx))
            for J, Jx, rate in zip(jumps, leaps, rates, strict=True):
                LJx, JLx = L(Jx), J(Lx)
                rate = rate + _spread(Lx / (_size(Lx) + 1e-150), JLx) ** 2 / (squares(Lx) + 1e-300)
                step = squares(LJx - JLx) / (rate + 1e-9 * J.norm**2)  # of the signal, squared
                twice += rate**0.5 * _size(K(LJx) - L(K(Jx)) - J(once)) + rate**2 * step**0.5
                errors = errors + rate * step * (step + rate)
                strength = strength + rate * step / (step + rate)
            noise, turning = _spread(x, Lx), _spread(x, once + slope)
            strength = strength + noise**2
            errors = errors + noise * twice + turning**2 + 2 * noise**3 * turning
            # The current is also a midpoint rule for <L + L†>, beside a noise of √t.
            squared = 12 * self.bias / (twice.mean() * duration**0.5 + 1e-300)
            longest = min(longest, squared**0.5, _LARGEST_KICK / (L.norm**2 + 1e-300))
        # The state forgets an error at the rate at which it is measured.
        errors = errors + strength**2 * (4 * strength + sum(rates))
        rate = np.mean(errors) / max(float(np.mean(strength)), 1 / duration)
        speed = _spread(x, Kx) + sum(rates[len(self.monitor.clicks) :])
        return float(min(longest, (12 * self.bias / (rate + 1e-300)) ** 0.5)), float(speed.max())

    def _gaussian_time(self, time: float, interval: float) -> float:
        """The longest step h for which a step's current may be drawn from a Gaussian.

        Its true third and fourth cumulants are h³κ₃ and h⁴κ₄, where κ₃ and κ₄ are the normally
        ordered cumulants of L + L†. They are missing from each of the T/h steps of an interval T,
        whose summed current has a variance of about T or more. By the Edgeworth series, the chance
        that this sum is below any threshold then errs by at most about

            0.40 h² |κ₃| / (6 √T)  +  0.55 h³ |κ₄| / (24 T),

        where 0.40 and 0.55 are the peaks of the second and third derivatives of the normal density.
        Each term is allowed half of the bias. Gaussian light has no such cumulants.
        """
        runs, longest = self.runs, np.inf
        for detector in detectors_of(runs, _SAMPLE, time):
            third, fourth = _cumulants(runs, runs.x[..., _SAMPLE], detector)
            by_skew = 0.40 * np.abs(third).mean() / (6 * interval**0.5)
            by_kurtosis = 0.55 * np.abs(fourth).mean() / (24 * interval)
            longest = min(
                longest,
                (0.5 * self.bias / (by_skew + 1e-300)) ** (1 / 2),
                (0.5 * self.bias / (by_kurtosis + 1e-300)) ** (1 / 3),
            )
        return float(longest)

    def _changes(self, k: int, x: np.ndarray, now: float, trial: float) -> tuple[Any, Any]:
        """For a detector with an envelope: dL/dt x, and the size of the second derivative."""
        if len(self.monitor.currents[k]) == 1:
            return 0.0, 0.0
        own = (detectors_of(self.runs, _SAMPLE, now + f * trial)[k] for f in (0.05, 0.5, 0.95))
        early, middle, late = (each.constant(x) + each.jump(x) for each in own)
        gap = 0.45 * trial
        return (late - early) / (2 * gap), _size(early - 2 * middle + late) / gap**2

    def _crossing_time(self, time: float) -> float:
        """How soon light could leave its frame, in whichever state a click leaves the rest."""
        runs, wires = self.runs, self.monitor.wires
        if not (modes := self.monitor.movable):
            return np.inf
        trial = np.zeros(runs.sizes, complex)
        trial[tuple(0 if w in modes else slice(2) for w in wires)] = 1
        K = self.clicks.drift(slice(None), runs.profiles(np.array([time])))
        moved = np.abs(K(trial.reshape(-1, 1, 1).repeat(runs.count, 2))).reshape(*runs.sizes, -1)
        speeds = (np.moveaxis(moved, wires.index(mode), 0)[1:2].max(initial=0) for mode in modes)
        return float(_CROSSING / (max(speeds) + 1e-300))
