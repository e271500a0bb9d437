"""Runs under homodyne detectors, against dense measurement operators and the master equation.

A detector of the jump L records dY = <L + L†> dt + dW. Up to its norm, the state then obeys
dψ = (−iH − L†L/2) ψ dt + L ψ dY, and the mean over the runs obeys the master equation.
"""

import numpy as np
import pytest
from engine import (
    X,
    Y,
    Z,
    a,
    dense_generator,
    identity,
    kerr,
    monitor_of,
    n,
    padded,
    random_state,
    record_runs,
    sigma_minus,
)
from fock import dag
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

QUBIT_ALONE, PAULIS = {"q": 2}, [X, Y, Z]
# A step may lose 1e-9, and the top levels may hold 1e-8. A run takes some tens of steps.
ACCURACY = 1e-7
# The seeds are fixed, so a statistical test fails by chance only when the draws are rearranged.
SIGNIFICANCE, STANDARD_ERRORS = 1e-4, 4


def means(observables, levels, ket):
    return [np.vdot(ket, A.matrix(levels) @ ket) / np.vdot(ket, ket) for A in observables]


def test_a_measurement_of_z_follows_from_its_integrated_current():
    """For L = √γ Z and H = ωZ, ψ(t) ∝ exp(−iHt + LY) ψ(0), whatever the steps."""
    H, L, time, ket = 0.7 * Z, 0.8 * Z, 3.0, random_state(QUBIT_ALONE)[0]
    monitor = monitor_of(QUBIT_ALONE, H, currents=[L], observables=PAULIS)
    records = record_runs(monitor, ket, QUBIT_ALONE, np.array([0, time]), 20)
    for current, expectations in zip(records.currents[:, 0, 0], records.expectations, strict=True):
        exponent = (-1j * time * H + current * L).matrix(QUBIT_ALONE)
        expected = means(PAULIS, QUBIT_ALONE, expm(exponent) @ ket)
        assert_allclose(expectations[:, 1], expected, rtol=0, atol=ACCURACY)


def test_the_histogram_of_a_measurement_of_z_is_two_gaussians():
    """For L = √γ Z, Y has the variance t about ±2√γ t, with the weights |<0|ψ>|² and |<1|ψ>|².

    The share of the runs below a threshold is a mean of size 1, so its bias may be 0.25/√count.
    Several sets of runs are pooled, to tell that bias from the sampling error.
    """
    root_rate, time, weights = 0.8, 1.0, np.array([0.1, 0.9])
    count, threshold = 500, -1.0
    monitor = monitor_of(QUBIT_ALONE, 0 * Z, currents=[root_rate * Z])
    ket, times = weights[:, None] ** 0.5, np.array([0, time])
    sets = [record_runs(monitor, ket, QUBIT_ALONE, times, count, seed) for seed in range(10)]
    is_below = np.concatenate([records.currents for records in sets]) < threshold
    centres = 2 * root_rate * time * np.array([1, -1])
    expected = stats.norm.cdf(threshold, centres, time**0.5) @ weights
    allowed = 0.25 / count**0.5 + STANDARD_ERRORS * is_below.std() / is_below.size**0.5
    assert is_below.mean() == pytest.approx(expected, abs=allowed)


@pytest.mark.parametrize(
    ("levels", "cutoffs", "H", "jumps", "observables"),
    [
        (QUBIT_ALONE, QUBIT_ALONE, 0.9 * X, [0.8j * sigma_minus, 0.5 * Z], PAULIS),
        ({"a": 2}, {"a": 20}, 0.3 * kerr + a + a.dag, [0.7 * a + 0.3 * n], [a, n]),
    ],
    ids=["two detectors", "levels that grow"],
)
def test_a_short_step_is_a_drift_a_kick_and_a_drift(levels, cutoffs, H, jumps, observables):
    """ψ → exp(Kh/2) Π exp(yL − hL²/2) exp(Kh/2) ψ, with K = −iH − Σ L†L/2 and the current y."""
    step, start = 0.005, random_state(levels)[0]  # so short that each interval is one step
    monitor = monitor_of(levels, H, currents=jumps, observables=observables)
    records = record_runs(monitor, start, levels, step * np.arange(9), 2)
    jumps = [L.matrix(cutoffs) for L in jumps]
    drift = -1j * H.matrix(cutoffs) - 0.5 * sum(dag(L) @ L for L in jumps)
    half_step = expm(0.5 * step * drift)
    for currents, expectations in zip(records.currents, records.expectations, strict=True):
        ket = padded(start, levels, cutoffs)
        for currents_in_step, actual in zip(currents.T, expectations.T[1:], strict=True):
            ket = half_step @ ket
            for current, L in zip(currents_in_step, jumps, strict=True):
                ket = expm(current * L - 0.5 * step * L @ L) @ ket
            ket = half_step @ ket
            assert_allclose(actual, means(observables, cutoffs, ket), rtol=0, atol=ACCURACY)


def test_bright_coherent_light_stays_coherent_and_its_current_has_white_noise():
    """In every run α(t) = α exp(−λt) with λ = iω + κ/2, and Y(t) = 2√κ Re ∫ α dt + W(t)."""
    alpha, frequency, kappa, times = 8.0 + 3j, 0.7, 0.5, np.linspace(0, 1, 5)
    monitor = monitor_of("a", frequency * n, currents=[kappa**0.5 * a], observables=[a])
    frames, rate = {"a": np.array([alpha])}, 1j * frequency + kappa / 2
    records = record_runs(monitor, np.ones((1, 1)), {"a": 1}, times, 100, frames=frames)
    path = alpha * np.exp(-rate * times)
    assert np.abs(records.expectations[:, 0] - path).max() <= ACCURACY
    signal = 2 * kappa**0.5 * (-np.diff(path) / rate).real
    noise = (records.currents[:, 0] - signal) / np.diff(times) ** 0.5
    assert stats.kstest(noise.ravel(), "norm").pvalue > SIGNIFICANCE


def assert_mean_is(samples, expected):
    standard_error = samples.std(0) / len(samples) ** 0.5
    assert np.all(np.abs(samples.mean(0) - expected) <= STANDARD_ERRORS * standard_error)


@pytest.mark.parametrize(
    ("detected", "clicks", "unseen"),
    [
        (sigma_minus, [], []),
        (1j * sigma_minus + 0.6 * identity, [], []),
        (0.7 * sigma_minus, [], [0.7 * sigma_minus]),
        (0.6 * Z, [0.8 * sigma_minus], []),
    ],
    ids=["alone", "with an offset", "inefficient", "beside a counter"],
)
def test_the_mean_of_the_runs_obeys_the_master_equation(detected, clicks, unseen):
    """The mean current is ∫ <L + L†> dt, and the mean count of a jump J is ∫ <J†J> dt."""
    H, time, ket = 0.3 * Z + 0.9 * X, 1.0, random_state(QUBIT_ALONE, seed=1)[0]
    monitor = monitor_of(QUBIT_ALONE, H, clicks, [detected], unseen, PAULIS)
    records = record_runs(monitor, ket, QUBIT_ALONE, np.array([0, time]), 1000)
    # The exponential of [[𝓛, 0], [1, 0]] gives both ρ(t) and its integral.
    lindbladian = dense_generator(QUBIT_ALONE, H, [detected, *clicks, *unseen])
    with_integral = np.kron([[1, 0], [0, 0]], lindbladian) + np.eye(8, k=-4)
    rho, rho_integral = (expm(time * with_integral)[:, :4] @ (ket @ dag(ket)).ravel()).reshape(
        2, 2, 2
    )

    def traces(operators, state):
        return [np.trace(A.matrix(QUBIT_ALONE) @ state).real for A in operators]

    assert_mean_is(records.expectations[..., 1].real, traces(PAULIS, rho))
    assert_mean_is(records.currents[..., 0], traces([detected + detected.dag], rho_integral))
    assert_mean_is(records.counts, traces([J.dag @ J for J in clicks], rho_integral))
