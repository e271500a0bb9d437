"""An integration says whether it finished or drifted, and a steady state whether it needs one."""

import numpy as np
from engine import a, generator_of, identity, sizing_of
from numpy.testing import assert_allclose
from scipy.stats import poisson

from pennylane_hlcog.lcog.evolution.integrate import evolve_to_times
from pennylane_hlcog.lcog.evolution.outcomes import Drifted, DriftTest, Evolved
from pennylane_hlcog.lcog.evolution.stationary.steady_state import steady_state_without_evolving

VACUUM = np.eye(2, 1, dtype=complex)[None]
PUSH = a + a.dag  # It takes the vacuum to a coherent state with |α| = t.


def outcome_of(H, time, drift_test):
    generator = generator_of(["a"], H)
    member = np.zeros(1, np.intp)
    return evolve_to_times(
        VACUUM, (2,), sizing_of(generator), generator, np.array([time]), member, drift_test
    )


def test_light_that_leaves_its_radius_stops_the_integration():
    outcome = outcome_of(PUSH, 30.0, DriftTest((3.0,), 0.7))
    assert isinstance(outcome, Drifted)
    assert 0 < outcome.time < 30


def test_light_within_its_radius_is_evolved_to_the_end():
    outcome = outcome_of(PUSH, 2.5, DriftTest((3.0,), 0.7))
    assert isinstance(outcome, Evolved)
    expected = poisson.pmf(np.arange(outcome.sizes[0]), 2.5**2)
    assert_allclose(np.abs(outcome.amplitudes.ravel()) ** 2, expected, atol=1e-10)


def test_light_that_only_widens_has_not_drifted():
    outcome = outcome_of(0.5 * (a @ a + a.dag @ a.dag), 1.0, DriftTest((1.0,), 0.7))
    assert isinstance(outcome, Evolved)
    populations = np.abs(outcome.amplitudes.ravel()) ** 2
    assert_allclose(populations @ np.arange(len(populations)), np.sinh(1.0) ** 2, atol=1e-9)


def steady_state_of_even_superposition(jump):
    generator = generator_of(["a"], 0 * identity, [jump])
    start = np.full((1, 16, 1), 0.25 + 0j)
    return steady_state_without_evolving(start, (4,), sizing_of(generator), generator)


def test_loss_has_a_steady_state_that_needs_no_evolution():
    state, _ = steady_state_of_even_superposition(a)
    assert_allclose(state.ravel(), np.eye(1, state.size)[0], atol=1e-12)


def test_two_photon_loss_keeps_a_coherence_that_depends_on_the_way():
    assert steady_state_of_even_superposition(a @ a) is None
