"""Both sides of every size threshold give the same numbers."""

import numpy as np
import pennylane as qml
import pytest
from helpers import RandomCircuit, assert_close, shared
from threshold_scenarios import MODES, QUBITS, SCENARIOS, N, X, gradient, random_results
from thresholds import ALL_AT_ONCE, THRESHOLDS, shrunk

from pennylane_hlcog.lcog.evolution.frames import policy
from pennylane_hlcog.lcog.fock import displaced_basis


def assert_agrees_with_the_plain_route(name, values):
    scenario = SCENARIOS[name]
    with shrunk({}):
        expected = shared(("scenario", name), scenario.reference)
    with shrunk(values):
        actual, allowed_error = scenario.run()
    assert actual.shape == expected.shape
    np.testing.assert_array_less(np.abs(actual - expected), allowed_error)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        pytest.param(name, values, id=f"{list(values)[-1]}-{name}")
        for values, names in THRESHOLDS
        for name in names
    ],
)
def test_one_threshold(name, values):
    assert_agrees_with_the_plain_route(name, values)


@pytest.mark.parametrize("name", SCENARIOS)
def test_all_thresholds_at_once(name):
    assert_agrees_with_the_plain_route(name, ALL_AT_ONCE)


@pytest.mark.parametrize("seed", range(4))
def test_random_circuits_past_all_thresholds(seed):
    random = RandomCircuit(seed, QUBITS, MODES, 1, noisy=seed % 2, non_gaussian=seed == 2)

    def circuit(x):
        random(x)
        return qml.expval(qml.X("q") @ X("a") + N("b"))

    def results():
        return random_results(random), gradient(circuit, random.x)

    expected = results()
    with shrunk(ALL_AT_ONCE):
        assert_close(results(), expected, 1e-9)


def test_a_threshold_is_set_where_it_was_imported_and_then_restored():
    original = displaced_basis.BRIGHT
    with shrunk({"lcog.fock.displaced_basis.BRIGHT": 3.5}):
        assert displaced_basis.BRIGHT == policy.BRIGHT == 3.5
    assert displaced_basis.BRIGHT == policy.BRIGHT == original


def test_a_threshold_that_no_longer_exists_fails():
    with pytest.raises(AttributeError), shrunk({"lcog.runtime.limits.NO_SUCH_NAME": 1}):
        pass
