"""Decay rates of many cavities, runs from a mixture, and requests that are too large."""

import re
from itertools import combinations_with_replacement

import numpy as np
import pennylane as qml
import pytest
from dense import A, C, N
from helpers import assert_close, run

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.evolution.stationary import resolvent
from pennylane_hlcog.lcog.monitoring import recorded_runs


def thermal(photons):
    return run(lambda: (hlcog.ThermalState(photons, "m"), qml.state())[1])


@pytest.mark.parametrize("detuning", [0.0, 0.3, 30.0])
@pytest.mark.parametrize(("cavities", "count"), [(6, 10), (3, 25)])
def test_the_rates_of_a_chain_of_cavities(cavities, count, detuning):
    rng = np.random.default_rng(1)
    frequencies, rates = detuning * rng.random(cavities), 1 + 0.3 * rng.random(cavities)
    matrix = np.diag(frequencies) + 0.2 * (np.eye(cavities, k=1) + np.eye(cavities, k=-1))
    H = qml.sum(*(matrix[j, k] * C(j) @ A(k) for j, k in np.argwhere(matrix).tolist()))
    steps = np.linalg.eigvals(1j * matrix + np.diag(rates) / 2)
    most_steps = 4 if cavities == 6 else 10
    sums = combinations_with_replacement([0, *steps, *steps.conj()], most_steps)
    nearest = np.array(sorted(map(sum, sums), key=abs)[:count])
    assert abs(nearest[-1]) < (most_steps + 1) * steps.real.min()  # No longer sum is nearer.
    jumps = [rate**0.5 * A(k) for k, rate in enumerate(rates)]
    assert_close(hlcog.decay_rates(H, jumps, count), np.sort(nearest.real))


def test_hundreds_of_rates_of_many_equal_cavities():
    """Any of 20 amplitudes or conjugates decays at 1/2, and any of their 210 pairs at 1."""
    rates = hlcog.decay_rates(None, [A(k) for k in range(10)], 300)
    assert_close(rates, np.repeat([0, 0.5, 1, 1.5], [1, 20, 210, 69]))


def test_a_run_from_a_mixture_knows_only_its_own_record():
    """After k clicks, thermal light has k + 1 times the photons that it has after none."""
    times = np.linspace(0, 2, 5)
    runs = thermal(2.0).trajectories(N("m") @ N("m"), times, [N("m")], 6, clicks=[A("m")], seed=1)
    ratio = 2 / 3 * np.exp(-times)
    clicks = np.array([run[0].searchsorted(times) for run in runs.clicks])
    assert clicks.max() > 1
    assert_close(runs.expectations[:, 0], (clicks + 1) * ratio / (1 - ratio), 1e-6)


@pytest.mark.parametrize(
    ("count", "times", "observed", "detector"),
    [(1000, 10**6, [N("m")], "clicks"), (1000, 10**6, [], "currents"), (10**10, 2, [], "clicks")],
)
def test_too_many_records_are_refused(count, times, observed, detector):
    with pytest.raises(hlcog.TermLimitError, match="Ask for at most"):
        thermal(0.1).trajectories(
            None, np.linspace(0, 1, times), observed, count, **{detector: [A("m")]}
        )


def test_the_remedies_for_too_many_records_work(monkeypatch):
    monkeypatch.setattr(recorded_runs, "_RECORDED_PER_TERM", 200 / 2**20)

    def attempt(count, times):
        return thermal(0.1).trajectories(None, np.linspace(0, 1, times), [N("m")], count, A("m"))

    with pytest.raises(hlcog.TermLimitError) as refusal:
        attempt(7, 30)
    count, times = map(int, re.findall(r"at most (\d+)", str(refusal.value)))
    assert attempt(count, 30).expectations.shape == (count, 1, 30)
    assert attempt(7, times).expectations.shape == (7, 1, times)


def test_too_many_frequencies_are_refused_and_the_remedy_works(monkeypatch):
    monkeypatch.setattr(resolvent, "_SOLVED_ENTRIES", 128 * 64)
    arguments = None, [2**0.5 * A("m"), C("m")], A("m")
    with pytest.raises(hlcog.TermLimitError, match="at most 64 omegas"):
        thermal(1.0).spectrum(*arguments, np.ones(65))
    assert_close(thermal(1.0).spectrum(*arguments, np.ones(64)), np.full(64, 0.8))


def test_too_many_delays_are_refused():
    with pytest.raises(hlcog.TermLimitError, match="at most 1,048,576 taus"):
        thermal(1.0).correlation(None, [A("m")], C("m"), A("m"), np.linspace(0, 1, 2**20 + 1))
