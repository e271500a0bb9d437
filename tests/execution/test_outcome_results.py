"""Results that are functions of mid-circuit outcomes, with and without broadcasting."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, qnode, run
from pennylane.exceptions import DeviceError

import pennylane_hlcog as hlcog

X, P, N = hlcog.QuadX, hlcog.QuadP, hlcog.NumberOperator
pytestmark = pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")
OUTCOMES = np.array([[0.1, 0.2], [0.3, 0.4]])


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"diff_method": "parameter-shift"}])
def test_broadcast_outcomes_keep_their_axes(options):
    def circuit():
        r = hlcog.measure_generaldyne(np.eye(2), 0, postselect=OUTCOMES)
        qml.RY(np.pi / 3, "q")
        bit = qml.measure("q")
        hlcog.feedforward(r[0], 1.0, 0.0, 1)
        hlcog.feedforward(r[1] * bit, 1.0, 0.0, 2)
        hlcog.feedforward(r[1] + hlcog.measure_homodyne(4), 1.0, 0.0, 3)
        qml.cond(r[0] > 0.2, qml.X)("flag")
        means = map(qml.expval, (X(1), X(2), X(3), r, r[0] * bit, qml.Z("flag")))
        return *means, hlcog.fock_probs(0, 1)

    first, second = OUTCOMES.T
    expected = 2 * first, second / 2, 2 * second, OUTCOMES, first / 4, np.array([1, -1])
    assert_close(run(circuit, **options), (*expected, np.ones((2, 1))))


def test_a_vector_outcome_is_no_batch():
    def circuit(pushes):
        hlcog.Displacement(np.array([1.0, 2.0]), 0.0, 1)
        r = hlcog.measure_generaldyne(np.eye(2), 0, postselect=OUTCOMES[0])
        if pushes:
            hlcog.feedforward(r, 1.0, 0.0, 1)
        return qml.expval(r)

    assert_close(run(circuit, False), OUTCOMES[[0, 0]])
    with pytest.raises(ValueError, match="one finite real number"):
        run(circuit, True)


def test_gradients_through_broadcast_outcomes():
    def circuit(wanted):
        hlcog.feedforward(hlcog.measure_homodyne(0, postselect=wanted) ** 2, 1.0, 0.0, 1)
        return qml.expval(X(1))

    wanted = qml.numpy.array([0.1, 0.3])
    assert_close(qml.jacobian(qnode(circuit))(wanted), np.diag([0.4, 1.2]))


@pytest.mark.parametrize("shots", [None, 20_000])
def test_probabilities_of_a_comparison(shots):
    def circuit():
        hlcog.ThermalState(3.0, 0), qml.RY(np.pi / 3, "q")
        click, bit = hlcog.measure_threshold(0), qml.measure("q")
        return [qml.probs(op=m) for m in (click == 0, ~click, click > 2, bit == 0, 2 * bit - 1)]

    expected = np.array([[3, 1], [3, 1], [4, 0], [1, 3], [3, 1]]) / 4
    assert_close(np.array(run(circuit, shots=shots, seed=0)), expected, 0.015 if shots else 1e-10)


def test_probabilities_of_a_test_on_a_mode_need_shots():
    def circuit():
        hlcog.ThermalState(1.0, 0)
        return qml.probs(op=hlcog.measure_fock(0) == 1)

    assert_close(run(circuit, shots=20_000, seed=0), np.array([0.75, 0.25]), 0.015)
    with pytest.raises(DeviceError, match="without shots"):
        run(circuit)
