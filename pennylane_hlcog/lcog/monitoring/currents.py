"""Homodyne detection, by a splitting of weak order two whose step follows the sampling error.

Each step drifts for half of its time h, applies exp(yL − hL²/2) for the current y, and drifts for
the other half, as in Ninomiya and Victoir, "Weak approximation of stochastic differential equations
and application to derivative pricing". Coherent light in a linear cavity then has no error at all.
"""

from functools import partial

import numpy as np

from ..runtime.errors import PrecisionError
from .clicks import Clicks
from .homodyne_step import HomodyneStepControl, detectors_of
from .monitor import Bound
from .runs import Runs, squares

_MOST_TERMS, _STEPS_BETWEEN_CUTS = 400, 16


class Currents:
    """The bias is kept below the sampling error of `total` runs."""

    def __init__(self, clicks: Clicks, total: int) -> None:
        self.clicks, self.runs, self.monitor = clicks, clicks.runs, clicks.monitor
        self.steps, self._taken = HomodyneStepControl(clicks, total), 0

    def advance(self, now: float, goal: float) -> np.ndarray:
        """And give each run's currents, summed over that time."""
        runs = self.runs
        sums = np.zeros((runs.count, len(self.monitor.currents)))
        interval = goal - now
        while now < goal:
            runs.recentre()
            self._taken += 1
            if not self._taken % _STEPS_BETWEEN_CUTS:
                runs.tighten()
            end, longest = self.steps.next(now, goal, interval)
            steps = np.ceil((end - now) / longest - 1e-9)
            later = end if steps <= 1 else now + (end - now) / steps
            middle = 0.5 * (now + later)
            self.clicks.advance(now, middle, recentres=False)
            sums += self._measured(middle, later - now)
            self.clicks.advance(middle, later, recentres=False)
            now = later
        return sums

    def _measured(self, time: float, length: float) -> np.ndarray:
        runs, count = self.runs, len(self.monitor.currents)
        noises, sums = self.clicks.rng.normal(size=(count, runs.count)), []
        for k, noise in enumerate(noises):
            while True:
                detectors, x = detectors_of(runs, slice(None), time), runs.x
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
