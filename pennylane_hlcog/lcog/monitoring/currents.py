"""Homodyne detection, by a splitting of weak order two whose step follows the sampling error.

Each step drifts for half of its time h, applies exp(yL − hL²/2) for the current y, and drifts for
the other half, as in Ninomiya and Victoir, "Weak approximation of stochastic differential equations
and application to derivative pricing". Coherent light in a linear cavity then has no error at all.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime.errors import PrecisionError
from .clicks import Clicks
from .monitor import Bound, Timed, adjoint, in_frames, split
from .runs import Runs, Which, overlaps, squares

_BIAS = 0.25  # of the sampling error of a result of size 1
_SAMPLED_RUNS = 64  # whose states choose the step
_BOLDER = 1.5  # a step, over the one before
_LARGEST_KICK = 25.0  # h‖L‖², past which the series of a kick would cancel
_MOST_TERMS, _STEPS_BETWEEN_CUTS = 400, 16
_STEPS_IN_A_PIECE = 4  # of a profile that moves


class Detector(NamedTuple):
    """L is `constant` + `jump`, where the constant may be the large amplitude of a frame."""

    constant: Bound
    jump: Bound
    adjoint: Bound


def _part(jump: Timed, k: int, framed: tuple[object, ...]) -> list:
    constant, rest = split(in_frames(jump, framed))
    return (constant, rest, adjoint(rest))[k]


def _spread(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The norm of the part of y that is not along x, for a unit x."""
    return np.asarray(np.sqrt(squares(y - x * overlaps(x, y))))


class Currents:
    """The bias is kept below the sampling error of `total` runs."""

    def __init__(self, clicks: Clicks, total: int) -> None:
        self.clicks, self.runs, self.monitor = clicks, clicks.runs, clicks.monitor
        self.bias, self._longest, self._steps = _BIAS / total**0.5, np.inf, 0

    def advance(self, now: float, goal: float) -> np.ndarray:
        """And give each run's currents, summed over that time."""
        runs, drive = self.runs, self.monitor.drive
        sums = np.zeros((runs.count, len(self.monitor.currents)))
        while now < goal:
            runs.recentre()
            self._steps += 1
            if not self._steps % _STEPS_BETWEEN_CUTS:
                runs.tighten()
            end, longest = goal, _BOLDER * self._longest
            if drive is not None:
                piece = int(drive.piece_at(now))
                low, high = drive.edges[piece : piece + 2]
                end = min(end, high) if piece < len(drive.edges) - 2 else end
                if np.abs(drive.coefficients[0, :, piece, 1:]).sum() > 1e-9 * drive.peaks.max():
                    longest = min(longest, (high - low) / _STEPS_IN_A_PIECE)
            self._longest = min(
                _BOLDER * self._longest, self._allowed(now + 0.7 * min(longest, end - now))
            )
            steps = np.ceil((end - now) / min(longest, self._longest) - 1e-9)
            later = end if steps <= 1 else now + (end - now) / steps
            middle = 0.5 * (now + later)
            self.clicks.advance(now, middle, recentres=False)
            sums += self._measured(middle, later - now)
            self.clicks.advance(middle, later, recentres=False)
            now = later
        return sums

    def _detectors(self, which: Which, time: float) -> list[Detector]:
        profiles = self.runs.profiles(np.array([time]))
        return [
            Detector(
                *(
                    self.runs.bound(("current", j, k), partial(_part, jump, k), which, profiles)
                    for k in range(3)
                )
            )
            for j, jump in enumerate(self.monitor.currents)
        ]

    def _allowed(self, time: float) -> float:
        """The splitting's error is h²/12 times double commutators, which are tried on some runs."""
        runs, which, duration = self.runs, slice(_SAMPLED_RUNS), self.clicks.duration
        K, x = self.clicks.drift(which, runs.profiles(np.array([time]))), runs.x[..., which]
        x = x / np.sqrt(squares(x))
        Kx = K(x)
        KKx, strength, errors, longest = K(Kx), 0.0, 0.0, np.inf
        for _, L, _ in self._detectors(which, time):
            Lx, LKx = L(x), L(Kx)
            once = K(Lx) - LKx
            twice = np.sqrt(squares(K(once) - K(LKx) + L(KKx)))
            noise, turning = _spread(x, Lx), _spread(x, once)
            strength = strength + noise**2
            errors = errors + noise * twice + turning**2 + 2 * noise**3 * turning
            # The current is also a midpoint rule for <L + L†>, beside a noise of √t.
            longest = min(
                longest, (12 * self.bias / (twice.mean() * duration**0.5 + 1e-300)) ** 0.5
            )
            longest = min(longest, _LARGEST_KICK / (L.norm**2 + 1e-300))
        # The state forgets an error at the rate at which it is measured.
        rate = np.mean(errors + 4 * strength**3) / max(np.mean(strength), 1 / duration)
        return float(
            min(longest, (12 * self.bias / (rate + 1e-300)) ** 0.5, self._crossing_time(time))
        )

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
        return float(1.5 / (max(speeds) + 1e-300))

    def _measured(self, time: float, length: float) -> np.ndarray:
        runs, count = self.runs, len(self.monitor.currents)
        noises, sums = self.clicks.rng.normal(size=(count, runs.count)), []
        for k, noise in enumerate(noises):
            while True:
                detectors, x = self._detectors(slice(None), time), runs.x
                constant, L, dual = detectors[k]
                Lx = L(x)
                mean = runs.mean(x, Lx)
                # The drift has yet to take half of each L†L, and later detectors will give it back.
                weights = [length * (0.5 if j >= k else -0.5) for j in range(count)]
                signal, norm = (
                    runs.mean(
                        x,
                        v
                        + sum(
                            w * d.adjoint(d.jump(v))
                            for w, d in zip(weights, detectors, strict=True)
                        ),
                    ).real
                    for v in (Lx, x)
                )
                spread = runs.mean(x, L(Lx) + dual(Lx)).real - 2 * mean.real**2
                y = 2 * length * signal / norm + noise * np.sqrt(
                    length * np.maximum(1 + 2 * length * spread, 0.1)
                )
                kicked = runs.normalised(
                    runs.sandwiched(partial(_kicked, runs, L, mean, y, length), x)
                )
                if runs.has_room_for(kicked):
                    break
            sums.append(y + 2 * length * runs.mean(x, constant(x)).real)
            runs.x = kicked
        return np.transpose(sums)


def _kicked(
    runs: Runs, L: Bound, mean: np.ndarray, y: np.ndarray, length: float, x: np.ndarray
) -> np.ndarray:
    """exp(yL − hL²/2) x up to a factor, as a series of Hermite polynomials about the mean of L."""
    y, total, power = y - length * mean, x.copy(), x
    weight, before = np.ones(len(y)), 0.0
    for n in range(1, _MOST_TERMS):
        weight, before = (y * weight - length * before) / n, weight
        power = L(power) - power * mean
        total += power * weight
        # One Hermite polynomial can vanish, but not two in a row.
        bound = (np.abs(weight) ** 2 + length * np.abs(before) ** 2 / n) * squares(power)
        if np.max(bound) <= (10 * runs.error) ** 2:
            return total
    raise PrecisionError(
        "HybridState.trajectories: a homodyne current has changed its state too suddenly to "
        "follow. Ask for more times, which shortens the steps."
    )
