"""Single runs under photon counters, against dense no-click exponentials and jumps.

Between clicks, ρ obeys the master equation without the terms JρJ† of the counted jumps J. Its trace
is then the chance of no click so far. A click of the counter k takes ρ to J_k ρ J_k†.
"""

import numpy as np
import pytest
from engine import (
    X,
    Y,
    Z,
    a,
    identity,
    integrated,
    kerr,
    limits_of,
    monitor_of,
    n,
    padded,
    random_functions,
    random_state,
    record_runs,
    sigma_minus,
)
from fock import dag
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

from pennylane_hlcog.lcog.monitoring.clicks import Clicks
from pennylane_hlcog.lcog.monitoring.runs import Runs

EXCHANGE = sigma_minus @ a.dag + sigma_minus.dag @ a
# A step may lose 1e-9, and the top levels may hold 1e-8. A run takes some tens of steps.
ACCURACY = 1e-7
# The seeds are fixed, so a statistical test fails by chance only when the draws are rearranged.
SIGNIFICANCE = 1e-4


class Model:
    """A monitored system for the engine, and its evolution between clicks as dense matrices."""

    def __init__(self, levels, cutoffs, H, clicks, observables, unseen=(), driven=None):
        self.levels, self.cutoffs, self.driven = levels, cutoffs, driven
        self.monitor = monitor_of(levels, H, clicks, (), unseen, observables, driven)
        self.clicks, self.unseen, self.observables = (
            [operator.matrix(cutoffs) for operator in group]
            for group in (clicks, unseen, observables)
        )
        damping = sum(dag(L) @ L for L in self.clicks + self.unseen)
        self.drift = -1j * H.matrix(cutoffs) - 0.5 * damping
        self.forces = [-1j * H.matrix(cutoffs) for H in driven[1]] if driven else []
        self.ket = random_state(levels)[0]

    @property
    def first_state(self):
        ket = padded(self.ket, self.levels, self.cutoffs)
        return ket @ dag(ket)

    def without_clicks(self, rho, start, end):
        if not (self.driven or self.unseen):
            propagator = expm((end - start) * self.drift)
            return propagator @ rho @ dag(propagator)

        def velocity(time, rho):
            drift = self.drift
            if self.driven:
                drift = drift + np.tensordot(self.driven[0].at(time), self.forces, 1)
            return drift @ rho + rho @ dag(drift) + sum(L @ rho @ dag(L) for L in self.unseen)

        return integrated(velocity, rho, start, end, self.driven[0].edges if self.driven else ())

    def after_click(self, rho, channel):
        return normalised(self.clicks[channel] @ rho @ dag(self.clicks[channel]))


def normalised(rho):
    return rho / np.trace(rho)


QUBIT_ALONE = {"q": 2}, {"q": 2}
MODELS = {
    "fluorescence": Model(*QUBIT_ALONE, 0.3 * Z + 1.2 * X, [1.2 * sigma_minus], [X, Y, Z]),
    "two counters": Model(
        {"q": 2, "a": 3},
        {"q": 2, "a": 4},
        0.4 * n + EXCHANGE,
        [0.8 * a, 1.1 * sigma_minus],
        [a, n, Z, sigma_minus @ a.dag],
    ),
    "levels that grow": Model(
        {"a": 2}, {"a": 30}, 0.2 * kerr + 1.2 * (a + a.dag), [0.8 * a, 0.3 * a.dag], [a, n]
    ),
    "a local oscillator": Model(*QUBIT_ALONE, 0.5 * X, [sigma_minus + 0.9j * identity], [X, Y, Z]),
    "unseen jumps": Model(
        *QUBIT_ALONE, 1.2 * X, [sigma_minus], [X, Y, Z], unseen=[0.5 * sigma_minus, 0.3 * Z]
    ),
    "a drive": Model(
        *QUBIT_ALONE,
        X,
        [1.2 * sigma_minus],
        [X, Y, Z],
        driven=(random_functions([0, 1.1, 3], 2), [Y, Z]),
    ),
}


def clicks_by_run(records):
    """For each run, a list of (time, channel) in the order of time."""
    times = iter(records.click_times)
    return [
        sorted((next(times), channel) for channel in np.repeat(np.arange(len(counts)), counts))
        for counts in records.counts
    ]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_run_is_the_product_of_no_click_evolutions_and_jumps(model):
    times = np.array([0, 1.4, 3.0])
    records = record_runs(model.monitor, model.ket, model.levels, times, 5)
    assert records.counts.sum(0).all(), "Every counter must click, or its jump is not tested."
    for clicks, expectations in zip(clicks_by_run(records), records.expectations, strict=True):
        rho, now, expected = model.first_state, 0.0, []
        readings = [(time, None) for time in times]
        for time, channel in sorted(clicks + readings, key=lambda event: event[0]):
            rho, now = normalised(model.without_clicks(rho, now, time)), time
            if channel is None:
                expected.append([np.trace(A @ rho) for A in model.observables])
            else:
                rho = model.after_click(rho, channel)
        assert_allclose(expectations.T, expected, rtol=0, atol=ACCURACY)


class ChosenThresholds:
    """A random generator whose exponential draws are known, and are then too large to reach."""

    def __init__(self, thresholds):
        self.thresholds = iter(thresholds)
        self.random = np.random.default_rng(0).random

    def exponential(self, size):
        return np.full(size, next(self.thresholds, 1e9))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_click_falls_where_the_chance_of_none_meets_its_threshold(model):
    """Since the last click, tr ρ(t) = exp(−E) for the drawn E. Some are far closer than a step."""
    thresholds, duration = [0.2, 1e-4, 0.03], 3.0
    first = model.ket @ dag(model.ket) if model.unseen else model.ket
    runs = Runs(model.monitor, first[..., None], tuple(model.levels.values()), {}, limits_of())
    counters = Clicks(runs, ChosenThresholds(thresholds), duration, keeps_times=True)
    counters.advance(0.0, duration)
    rho, now = model.first_state, 0.0
    for threshold, (_, (channel,), (time,)) in zip(thresholds, counters.rounds, strict=True):
        rho = model.without_clicks(rho, now, time)
        assert np.trace(rho).real == pytest.approx(np.exp(-threshold), abs=ACCURACY)
        rho, now = model.after_click(rho, channel), time


def test_the_first_click_has_the_dense_distribution_of_times_and_counters():
    """P(t₁ < t) = 1 − tr ρ(t), and the counter k is chosen in proportion to tr J_k ρ(t₁) J_k†."""
    model, duration, count = MODELS["two counters"], 3.0, 1000
    records = record_runs(model.monitor, model.ket, model.levels, np.array([0, duration]), count)
    times, channels = np.transpose([clicks[0] for clicks in clicks_by_run(records) if clicks])
    states = np.array([model.without_clicks(model.first_state, 0, t) for t in (*times, duration)])
    *chances, chance_of_any = 1 - np.trace(states, axis1=1, axis2=2).real
    assert stats.binomtest(len(times), count, chance_of_any).pvalue > SIGNIFICANCE
    assert stats.kstest(np.array(chances) / chance_of_any, "uniform").pvalue > SIGNIFICANCE
    rates = [np.einsum("ij,tji->t", dag(J) @ J, states[:-1]).real for J in model.clicks]
    shares = rates[1] / sum(rates)
    assert abs(np.sum(channels - shares)) < 4 * np.sum(shares * (1 - shares)) ** 0.5


def test_bright_coherent_light_in_a_frame_clicks_as_a_poisson_process():
    """Whatever the clicks, α(t) = α exp(−(iω + κ/2) t). They come at the rate κ|α(t)|²."""
    alpha, frequency, kappa, duration, count = 8.0 + 3j, 0.7, 0.2, 1.0, 40
    monitor = monitor_of("a", frequency * n, [kappa**0.5 * a], observables=[a])
    times, frames = np.array([0, duration]), {"a": np.array([alpha])}
    records = record_runs(monitor, np.ones((1, 1)), {"a": 1}, times, count, frames=frames)
    final = alpha * np.exp(-(1j * frequency + kappa / 2) * duration)
    assert_allclose(records.expectations[:, 0, 1], final, rtol=0, atol=ACCURACY)
    emitted = -np.expm1(-kappa * duration)
    mean = count * abs(alpha) ** 2 * emitted
    assert abs(records.counts.sum() - mean) < 4 * mean**0.5
    shares = -np.expm1(-kappa * records.click_times) / emitted
    assert stats.kstest(shares, "uniform").pvalue > SIGNIFICANCE
