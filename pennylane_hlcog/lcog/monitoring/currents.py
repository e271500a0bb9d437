"""Homodyne detection, by a splitting of weak order two whose step follows the sampling error.

A detector on the jump L gives the current dY = <L + L†> dt + dW. Given that current, the ket obeys
dψ = Kψ dt + Lψ dY up to its norm, where K = −iH − Σ L†L/2 is the drift. A step of length h

1. drifts for h/2, with any clicks and unseen jumps (see `clicks`);
2. for each detector, draws the current y = ∫ dY of the whole step, and applies the *kick*
   exp(yL − hL²/2), which is the exact solution of dψ = Lψ dY;
3. drifts for h/2 again.

The splitting is as in Ninomiya and Victoir, "Weak approximation of stochastic differential
equations and application to derivative pricing". Coherent light in a linear cavity then has no
error at all. All the runs of a group take the same steps, which `homodyne_step` chooses.

A jump may hold a constant c, as it does in a frame. That is left out of L here: the drift has its
force, and the recorded current gains 2h Re c.
"""

from functools import partial

import numpy as np

from ..runtime.errors import PrecisionError
from .clicks import Clicks
from .homodyne_step import Detector, HomodyneStepControl, detectors_of
from .run_operators import RunOperator
from .runs import ALL_RUNS, Runs, squared_norms

# A kick whose series needs this many terms is refused. Set by hand.
_MOST_TERMS = 400
# That series ends at terms of this many times a step's tolerance. Set by hand; it trades accuracy
# for time.
_KICK_TOLERANCE = 10
# Empty levels are given up once in this many steps. Set by hand; a wrong value costs time.
_STEPS_BETWEEN_CUTS = 16
# A current's variance is at least this share of the vacuum's. Its formula is of first order in h,
# and could turn negative in too long a step. Set by hand; it matters only in such a step.
_LEAST_VARIANCE = 0.1


class Currents:
    """Advances a group of runs in place, under their homodyne detectors and all their other jumps.

    Args:
        clicks: What advances the same runs between the kicks.
        total_runs: The number of runs in all groups. The bias is kept below their sampling error.
    """

    def __init__(self, clicks: Clicks, total_runs: int) -> None:
        self.clicks = clicks
        self.runs = clicks.runs
        self.monitor = clicks.monitor
        self._control = HomodyneStepControl(clicks, total_runs)
        self._step_count = 0

    def advance(self, now: float, goal: float) -> np.ndarray:
        """Take every run to `goal`. Return ∫ dY over that time, with the axes (runs, detectors)."""
        runs = self.runs
        integrated = np.zeros((runs.count, len(self.monitor.currents)))
        interval = goal - now
        while now < goal:
            runs.recentre()
            self._step_count += 1
            if self._step_count % _STEPS_BETWEEN_CUTS == 0:
                runs.trim_levels()
            stop, longest = self._control.next_step(now, goal, interval)
            # The time to the stop is divided equally. The margin keeps rounding from adding a step.
            steps_left = np.ceil((stop - now) / longest - 1e-9)
            end = stop if steps_left <= 1 else now + (stop - now) / steps_left
            middle = 0.5 * (now + end)
            self.clicks.advance(now, middle, recentres=False)
            integrated += self._measure(middle, end - now)
            self.clicks.advance(middle, end, recentres=False)
            now = end
        return integrated

    def _measure(self, time: float, length: float) -> np.ndarray:
        """Draw and apply each detector's kick in turn. Return the currents (runs, detectors)."""
        runs = self.runs
        noises = self.clicks.rng.normal(size=(len(self.monitor.currents), runs.count))
        currents = []
        for k, noise in enumerate(noises):
            # If the levels must grow, the kick is made again from the same noise, to add no bias.
            while True:
                states = runs.states
                detectors = detectors_of(runs, ALL_RUNS, time)
                current, mean = _drawn_current(runs, detectors, k, length, noise)
                kick = partial(_kicked, runs, detectors[k].jump, mean, current, length)
                kicked = runs.normalised(runs.sandwiched(kick, states))
                if runs.fits_or_grow(kicked):
                    break
            constant = runs.mean(states, detectors[k].constant(states))
            currents.append(current + 2 * length * constant.real)
            runs.states = kicked
        return np.transpose(currents)


def _drawn_current(
    runs: Runs, detectors: list[Detector], k: int, length: float, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the current y of detector k over a step h = `length`, and <L>, for each run.

    The true density of y is that of the vacuum's noise, times the norm that the state would have at
    the end of the step. It is replaced by the Gaussian whose moments agree with it to order h²:

        mean = 2h Re <W L> / <W>,    variance = h + h² <:(L + L† − <L + L†>)²:>.

    Here W = 1 + Σ_j w_j L_j†L_j is what the rest of the step does to the norm. The second half of
    the drift gives −h/2 to each w_j. Each kick that is still to come, this one included, gives +h
    on average. `noise` has a standard normal number for each run.
    """
    states = runs.states
    _, L, L_dagger = detectors[k]
    jumped = L(states)
    mean = runs.mean(states, jumped)
    weights = [length * (0.5 if j >= k else -0.5) for j in range(len(detectors))]

    def weighted_mean(product: np.ndarray) -> np.ndarray:
        """Return Re <W A>, given the product of A with the states."""
        correction = sum(
            weight * detector.adjoint(detector.jump(product))
            for weight, detector in zip(weights, detectors, strict=True)
        )
        return np.asarray(runs.mean(states, product + correction).real)

    mean_current = 2 * length * weighted_mean(jumped) / weighted_mean(states)
    # This is half of the normally ordered variance of L + L†.
    half_excess = runs.mean(states, L(jumped) + L_dagger(jumped)).real - 2 * mean.real**2
    variance = length * np.maximum(1 + 2 * length * half_excess, _LEAST_VARIANCE)
    return mean_current + noise * np.sqrt(variance), mean


def _kicked(
    runs: Runs,
    L: RunOperator,
    mean: np.ndarray,
    current: np.ndarray,
    length: float,
    states: np.ndarray,
) -> np.ndarray:
    """Return exp(yL − hL²/2) times the states, up to a factor for each run.

    With δ = L − <L> and z = y − h<L>, that is exp(zδ − hδ²/2) = Σ_n c_n δⁿ. The c_n are scaled
    Hermite polynomials in z, and obey n c_n = z c_(n−1) − h c_(n−2). Expanding about `mean` = <L>
    keeps the terms small. y = `current` has one entry for each run, and h = `length`.
    """
    z = current - length * mean
    total = states.copy()
    power = states  # δⁿ times the states
    coefficient = np.ones(len(z))
    previous: np.ndarray | float = 0.0
    for n in range(1, _MOST_TERMS):
        coefficient, previous = (z * coefficient - length * previous) / n, coefficient
        power = L(power) - power * mean
        total += power * coefficient
        # One Hermite polynomial can vanish, but not two in a row, so both are used.
        envelope = np.abs(coefficient) ** 2 + length * np.abs(previous) ** 2 / n
        if np.max(envelope * squared_norms(power)) <= (_KICK_TOLERANCE * runs.step_tol) ** 2:
            return total
    raise PrecisionError(
        "HybridState.trajectories: a homodyne current has changed its state too suddenly to "
        "follow. Ask for more times, which shortens the steps."
    )
