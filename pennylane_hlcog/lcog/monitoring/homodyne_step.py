"""The length h of a homodyne step, chosen so that its bias stays below the sampling error.

`currents` splits a step into the drift K = −iH − Σ L†L/2 and a *kick* exp(yL − hL²/2) for each
detector's jump L, where y is that detector's current integrated over the step. The errors of this
bias the mean over runs by O(h²). Since N runs have a sampling error of about 1/√N anyway, the bias
is allowed to be a fixed share of that. The step is the shortest of these limits:

- The splitting errs by h²/12 times double commutators such as [K, [K, L]] (`_splitting_limit`).
- The current of a step is drawn from a Gaussian, which it is only nearly (`_gaussian_limit`).
- Frames move only between steps, so light must not go far within one (`_frame_limit`).
- A step stays within one piece of the drive, and resolves that piece (`_drive_limit`).
- A step is not much longer than the one before.

The commutators are tried on a sample of the runs: as they are, after a jump, and after the step's
drift. All of this is an estimate, and none of it is a bound. A density operator is treated as a
vector, on which the operators act from the left.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .clicks import Clicks
from .monitor import adjoint_operator_part, constant_part, operator_part
from .run_operators import RunOperator
from .runs import ALL_RUNS, Runs, RunSelection, overlaps, squared_norms

# These are set by hand. One that allows longer steps adds bias, and one that does not costs time.

# The bias that is allowed, as a share of the sampling error of a result of size 1.
_BIAS_SHARE = 0.25
# The runs on which the errors are estimated.
_SAMPLE = slice(32)
# The longest step, over the limit of the one before.
_GROWTH_FACTOR = 1.5
# The largest h‖L‖², past which the terms of a kick's series would cancel.
_LARGEST_KICK = 25.0
# The fewest steps in a piece of the drive in which some coefficient function varies.
_STEPS_IN_A_PIECE = 4
# The functions count as constant if they vary by less than this share of the drive's peak.
_CONSTANT_SHARE = 1e-9
# A state that turns by fewer radians than this in a step is examined only at the step's start.
_STILL_RADIANS = 0.3
# Any other is examined also at its end, and at this fraction of it.
_INNER_FRACTION = 0.4
# The fraction of a trial step at which operators that depend on time are read.
_READING_FRACTION = 0.7
# A detector's time derivatives are differences over this fraction on both sides of the middle.
_DIFFERENCE_FRACTION = 0.45
# The fractions at which it is read for them: 0.5, and 0.5 ± the above.
_DIFFERENCE_NODES = (0.05, 0.5, 0.95)
# A jump J is taken to have a rate of at least this share of ‖J‖², where that rate is a divisor.
_LEAST_RATE_SHARE = 1e-9

# How far light may move in α within one step. Set by hand; a wrong value costs levels or steps.
_MOST_DISPLACEMENT = 1.5

# Derived: the peaks of the second and third derivatives of the standard normal density.
_PEAK_SECOND_DERIVATIVE = 0.40
_PEAK_THIRD_DERIVATIVE = 0.55

# Added to a divisor that may be zero: the first to any quantity, and the second to a norm.
_TINY = 1e-300
_TINY_NORM = 1e-150


class Detector(NamedTuple):
    """A homodyne detector's jump c + L. The constant c may be the large amplitude of a frame."""

    constant: RunOperator  # c times the identity
    jump: RunOperator  # L
    adjoint: RunOperator  # L†


def detectors_of(runs: Runs, which: RunSelection, time: float) -> list[Detector]:
    """Return every homodyne detector's operators, for some runs at one time."""
    functions = runs.coefficient_functions(np.array([time]))
    detectors = []
    for k, jump in enumerate(runs.monitor.currents):
        operators = [
            runs.operator(("current", k, part), partial(part, jump), which, functions)
            for part in (constant_part, operator_part, adjoint_operator_part)
        ]
        detectors.append(Detector(*operators))
    return detectors


class _OtherJump(NamedTuple):
    """A jump J that is counted or unseen, on the sampled states x."""

    operator: RunOperator
    jumped: np.ndarray  # J x
    rate: np.ndarray  # <J†J> − |<J>|² for each run: the rate of the jumps that change the state


class HomodyneStepControl:
    """Chooses the homodyne steps of one group, for the sampling error of `total_runs` runs."""

    def __init__(self, clicks: Clicks, total_runs: int) -> None:
        self.clicks = clicks
        self.runs = clicks.runs
        self.monitor = clicks.monitor
        self.allowed_bias = _BIAS_SHARE / total_runs**0.5
        self._last_limit = np.inf

    def next_step(self, now: float, goal: float, interval: float) -> tuple[float, float]:
        """Return the time that the next step must not pass, and how long it may be.

        The currents are being summed over an `interval` of time that ends at `goal`.
        """
        stop, drive_limit = self._drive_limit(now, goal)
        growth_limit = _GROWTH_FACTOR * self._last_limit
        trial = min(growth_limit, drive_limit, stop - now)
        reading_time = now + _READING_FRACTION * trial
        limit, speed = self._splitting_limit(self.runs.states[..., _SAMPLE], now, trial)
        limit = min(limit, self._frame_limit(reading_time))
        limit = min(limit, self._gaussian_limit(reading_time, interval))
        trial = min(trial, limit)
        if trial * speed > _STILL_RADIANS:
            limit = self._limit_after_drift(limit, now, trial, _STILL_RADIANS / speed)
        self._last_limit = min(growth_limit, limit)
        return stop, min(drive_limit, self._last_limit, stop - now)

    def _drive_limit(self, now: float, goal: float) -> tuple[float, float]:
        """Return the goal or the end of the drive's piece, and the step that resolves the piece."""
        drive = self.monitor.drive
        if drive is None:
            return goal, np.inf
        piece = int(drive.piece_at(now))
        piece_start, piece_end = drive.edges[piece : piece + 2]
        is_last = piece >= len(drive.edges) - 2
        stop = goal if is_last else min(goal, piece_end)
        # The axes are (batch, functions, pieces, powers), and the constant term is left out.
        variation = np.abs(drive.coefficients[0, :, piece, 1:]).sum()
        if variation > _CONSTANT_SHARE * drive.peaks.max():
            return stop, (piece_end - piece_start) / _STEPS_IN_A_PIECE
        return stop, np.inf

    def _limit_after_drift(
        self, limit: float, now: float, trial: float, still_time: float
    ) -> float:
        """Lower a limit by what the states will need once they have drifted through a `trial` step.

        The vacuum has no error to show, for example, though the light that a drive makes has.
        Within `still_time`, the states hardly change.
        """
        count = self.runs.states[..., _SAMPLE].shape[2]
        series = self.clicks.series(_SAMPLE, np.full(count, now), np.full(count, trial))
        fractions = series.valid_fractions
        seen_time = float((series.lengths * fractions).min())
        # A series that falls short of the step would not show what lies at its end.
        if seen_time < trial:
            limit = max(seen_time, still_time)
        if seen_time > still_time:
            for examined in (_INNER_FRACTION * fractions, fractions):
                later_limit, _ = self._splitting_limit(series.at(examined), now, trial)
                limit = min(limit, later_limit)
        return limit

    def _splitting_limit(self, x: np.ndarray, now: float, trial: float) -> tuple[float, float]:
        """Return the longest step that the splitting allows from the sampled states x.

        Write Δ(A) for the norm of the part of Ax that is orthogonal to x. For each detector let

            σ = Δ(L),    τ = Δ([K, L] + dL/dt),    κ = ‖[K, [K, L]] x‖ + ‖(d²L/dt²) x‖.

        They are the noise that it puts into the state, how fast L turns, and its curvature in time.
        The state is measured at the rate Γ = Σ σ². A mean gathers error at the rate h²E/12, with

            E = Σ (σκ + τ² + 2σ³τ) + Γ² (4Γ + the rates of the other jumps).

        Each term has the dimension of a rate cubed. Their weights are set by hand. The other jumps
        add to κ, Γ and E too (see `_jump_errors`). A state forgets an error at the rate at which it
        is measured, so the bias is h²E/12 times the shorter of 1/Γ and the whole duration.

        Returns:
            The limit; and the largest speed, in radians per unit time, at which the drift and the
            unseen jumps change a state.
        """
        duration = self.clicks.duration
        reading_time = now + _READING_FRACTION * trial
        functions = self.runs.coefficient_functions(np.array([reading_time]))
        x = x / _norms(x)
        K = self.clicks.drift(_SAMPLE, functions)
        Kx = K(x)
        KKx = K(Kx)
        other_jumps = self._other_jumps(x, functions)
        measurement_rate: np.ndarray | float = 0.0  # Γ
        error_rate: np.ndarray | float = 0.0  # E
        limit = np.inf
        for k, (_, L, _) in enumerate(detectors_of(self.runs, _SAMPLE, reading_time)):
            Lx = L(x)
            LKx = L(Kx)
            commutator = K(Lx) - LKx  # [K, L] x
            slope, curvature = self._time_derivatives(k, x, now, trial)
            curvature = curvature + _norms(K(commutator) - K(LKx) + L(KKx))
            for jump in other_jumps:
                more_curvature, more_error, more_rate = _jump_errors(K, L, Lx, commutator, jump)
                curvature += more_curvature
                error_rate = error_rate + more_error
                measurement_rate = measurement_rate + more_rate
            noise = _orthogonal_norms(x, Lx)
            turning = _orthogonal_norms(x, commutator + slope)
            measurement_rate = measurement_rate + noise**2
            error_rate = error_rate + noise * curvature + turning**2 + 2 * noise**3 * turning
            # The current is also a midpoint rule for ∫ <L + L†> dt. In a time T that errs by
            # h²κT/12, which is compared with the current's noise of √T.
            midpoint_error = curvature.mean() * duration**0.5
            midpoint_limit = (12 * self.allowed_bias / (midpoint_error + _TINY)) ** 0.5
            limit = min(limit, midpoint_limit, _LARGEST_KICK / (L.norm**2 + _TINY))
        jump_rates = [jump.rate for jump in other_jumps]
        error_rate = error_rate + measurement_rate**2 * (4 * measurement_rate + sum(jump_rates))
        forgetting_rate = max(float(np.mean(measurement_rate)), 1 / duration)
        lasting_error = np.mean(error_rate) / forgetting_rate
        limit = min(limit, (12 * self.allowed_bias / (lasting_error + _TINY)) ** 0.5)
        unseen_rates = jump_rates[len(self.monitor.clicks) :]
        speeds = _orthogonal_norms(x, Kx) + sum(unseen_rates)
        return float(limit), float(speeds.max())

    def _other_jumps(self, x: np.ndarray, functions: np.ndarray | None) -> list[_OtherJump]:
        """Apply the counted jumps, and then the unseen ones, to the sampled states x."""
        other_jumps = []
        for k, jump in enumerate(self.monitor.clicks + self.monitor.unseen):
            J = self.runs.operator(("other", k), partial(operator_part, jump), _SAMPLE, functions)
            jumped = J(x)
            other_jumps.append(_OtherJump(J, jumped, _orthogonal_norms(x, jumped) ** 2 + _TINY))
        return other_jumps

    def _time_derivatives(
        self, k: int, x: np.ndarray, now: float, trial: float
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return (dL/dt) x and ‖(d²L/dt²) x‖ for detector k, by differences within a trial step."""
        has_envelope = len(self.monitor.currents[k]) > 1
        if not has_envelope:
            return 0.0, 0.0
        products = []
        for fraction in _DIFFERENCE_NODES:
            detector = detectors_of(self.runs, _SAMPLE, now + fraction * trial)[k]
            products.append(detector.constant(x) + detector.jump(x))
        early, middle, late = products
        spacing = _DIFFERENCE_FRACTION * trial
        return (late - early) / (2 * spacing), _norms(early - 2 * middle + late) / spacing**2

    def _gaussian_limit(self, time: float, interval: float) -> float:
        """Return the longest step h for which a step's current may be drawn from a Gaussian.

        Its true third and fourth cumulants are h³κ₃ and h⁴κ₄, where κ₃ and κ₄ are the normally
        ordered cumulants of L + L†. They are missing from each of the T/h steps of an interval T,
        whose summed current has a variance of about T or more. By the Edgeworth series, the chance
        that this sum is below any threshold then errs by at most about

            0.40 h² |κ₃| / (6 √T)  +  0.55 h³ |κ₄| / (24 T),

        where 0.40 and 0.55 are the peaks of the second and third derivatives of the normal density.
        Each term is allowed half of the bias. Gaussian light has no such cumulants.
        """
        runs = self.runs
        limit = np.inf
        for detector in detectors_of(runs, _SAMPLE, time):
            third, fourth = _cumulants(runs, runs.states[..., _SAMPLE], detector)
            by_skew = _PEAK_SECOND_DERIVATIVE * np.abs(third).mean() / (6 * interval**0.5)
            by_kurtosis = _PEAK_THIRD_DERIVATIVE * np.abs(fourth).mean() / (24 * interval)
            limit = min(
                limit,
                (0.5 * self.allowed_bias / (by_skew + _TINY)) ** (1 / 2),
                (0.5 * self.allowed_bias / (by_kurtosis + _TINY)) ** (1 / 3),
            )
        return float(limit)

    def _frame_limit(self, time: float) -> float:
        """Return the shortest time in which a mode's light could move by `_MOST_DISPLACEMENT`.

        A mode at its frame's origin moves at the speed |dα/dt| = |<1|K|0>|. That is read from a
        test vector with each movable mode at its origin, and both lowest levels of each other wire.
        The runs' own states would not do: a click may flip a qubit, and so switch on a force.
        """
        runs = self.runs
        wires = self.monitor.wires
        movable = self.monitor.movable
        if not movable:
            return np.inf
        test_vector = np.zeros(runs.sizes, complex)
        test_vector[tuple(0 if wire in movable else slice(2) for wire in wires)] = 1
        K = self.clicks.drift(ALL_RUNS, runs.coefficient_functions(np.array([time])))
        changes = K(test_vector.reshape(-1, 1, 1).repeat(runs.count, 2))
        magnitudes = np.abs(changes).reshape(*runs.sizes, -1)
        speeds = [
            np.moveaxis(magnitudes, wires.index(mode), 0)[1:2].max(initial=0) for mode in movable
        ]
        return float(_MOST_DISPLACEMENT / (max(speeds) + _TINY))


def _jump_errors(
    K: RunOperator, L: RunOperator, Lx: np.ndarray, commutator: np.ndarray, jump: _OtherJump
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what another jump J adds to the κ, E and Γ of `_splitting_limit`, for one detector L.

    A jump changes the detector's signal at some time within the step, but the kick sees the signal
    only at the middle. Let r be the jump's rate, and d² = ‖[L, J] x‖²/r the squared change in the
    signal that one jump makes. The additions are

        to κ: √r ‖[[K, L], J] x‖ + r² d,    to E: r d² (d² + r),    to Γ: r d² / (d² + r).

    The last is about the smaller of r, at which jumps come, and d², at which the current shows one.
    `commutator` is [K, L] x.
    """
    J, Jx, rate = jump
    LJx = L(Jx)
    JLx = J(Lx)
    # The rate in the state Lx is added, since a kick can wake a jump that x itself does not feel.
    direction = Lx / (_norms(Lx) + _TINY_NORM)
    rate = rate + _orthogonal_norms(direction, JLx) ** 2 / (squared_norms(Lx) + _TINY)
    squared_change = squared_norms(LJx - JLx) / (rate + _LEAST_RATE_SHARE * J.norm**2)
    double_commutator = _norms(K(LJx) - L(K(Jx)) - J(commutator))
    curvature = rate**0.5 * double_commutator + rate**2 * squared_change**0.5
    error_rate = rate * squared_change * (squared_change + rate)
    measurement_rate = rate * squared_change / (squared_change + rate)
    return curvature, error_rate, measurement_rate


def _norms(states: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each run."""
    return np.asarray(np.sqrt(squared_norms(states)))


def _orthogonal_norms(unit: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return for each run the norm of the part of a vector that is not along a unit vector."""
    return _norms(vectors - unit * overlaps(unit, vectors))


def _cumulants(runs: Runs, states: np.ndarray, detector: Detector) -> tuple[np.ndarray, np.ndarray]:
    """Return the third and fourth normally ordered cumulants of L + L†, for each of some runs.

    With δ = L − <L>, the central moments are <:(δ + δ†)ᵏ:> = Σⱼ C(k, j) <δ†ʲ δᵏ⁻ʲ>. The terms j and
    k − j are complex conjugates, so only one of them is computed.
    """
    jumped = detector.jump(states)
    mean = runs.mean(states, jumped)

    def lowered(vectors: np.ndarray) -> np.ndarray:
        """Apply δ."""
        return np.asarray(detector.jump(vectors) - vectors * mean)

    def raised(vectors: np.ndarray) -> np.ndarray:
        """Apply δ†."""
        return np.asarray(detector.adjoint(vectors) - vectors * mean.conj())

    once = jumped - states * mean
    twice = lowered(once)
    thrice = lowered(twice)
    raised_twice = raised(twice)  # δ†δ² times the states
    second = 2 * runs.mean(states, twice + raised(once)).real
    third = 2 * runs.mean(states, thrice + 3 * raised_twice).real
    fourth = runs.mean(states, 2 * lowered(thrice) + raised(8 * thrice + 6 * raised_twice)).real
    return third, fourth - 3 * second**2
