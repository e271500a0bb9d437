"""Parameters as people pass them, and limits that must refuse before memory runs out."""

import subprocess
import sys

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, run

import pennylane_hlcog as hlcog

X, N = hlcog.QuadX, hlcog.NumberOperator
KINDS = [int, np.int64, np.uint8, np.float32, np.float64, np.array, qml.numpy.array]


@pytest.mark.parametrize("shots", [None, 3000])
@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_number(kind, shots):
    def circuit():
        qml.RY(kind(1), "q")
        hlcog.ConditionalDisplacement(kind(2), kind(7), wires=["q", 0])
        hlcog.Squeezing(kind(1), kind(0), wires=0)
        hlcog.LossChannel(kind(1), wires=0)
        return qml.expval(X(0))

    expected = 4 * np.cos(1) * np.cos(7) / np.e
    assert_close(float(run(circuit, shots=shots, seed=0)), expected, 0.06 if shots else 1e-12)


def test_lists_negative_sizes_and_the_ends_of_ranges():
    def circuit():
        hlcog.GaussianState([[2, 0], [0, 1]], [1, 0], wires=0)
        hlcog.InterferometerUnitary([[0, 1], [1, 0]], wires=[0, 1])
        hlcog.Displacement(-1.5, 4 * np.pi, wires=0)
        hlcog.CatState(-2, 0, 1, wires=2)
        hlcog.ThermalLossChannel(0, 0.5, wires=2)
        hlcog.Displacement([1, 2], 0, wires=3)
        return qml.expval(X(0) @ X(1)), qml.expval(N(2)), qml.expval(N(3))

    assert_close(np.array(run(circuit)), np.array([[-3, -3], [0.5, 0.5], [1, 4]]))


def test_empty_circuits():
    assert_close(
        run(lambda: (qml.var(X(0)), qml.probs(1), hlcog.postselection_probability())),
        (1, np.array([1, 0]), 1),
    )
    assert run(qml.sample, shots=3).shape == (3, 0)
    assert run(qml.state, modes=["m"]).num_terms == 1
    assert run(lambda: qml.sample(N(0)), shots=3).tolist() == [0, 0, 0]


def test_arrays_are_left_alone():
    V, r = np.eye(2), np.ones(2)
    run(lambda: (hlcog.GaussianState(V, r, 0), hlcog.Displacement(1, 0, 0), qml.expval(X(0)))[2])
    assert_close((V, r), (np.eye(2), np.ones(2)), 0)


@pytest.mark.parametrize("alpha", [1 + 1j, np.complex64(1j), np.array([1j, 2])])
@pytest.mark.parametrize("rest", [(), (0.0,)])
def test_a_complex_amplitude_is_shown_the_right_call(alpha, rest):
    with pytest.raises(ValueError, match=r"Displacement\(np.abs\(z\), np.angle\(z\), wires"):
        run(lambda: (hlcog.Displacement(alpha, *rest, wires=0), qml.expval(X(0)))[1])


UNDER_A_MEMORY_CAP = """
import resource
import numpy as np, pennylane as qml, pennylane_hlcog as hlcog

in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**31,) * 2)

def deep(depth):
    for k in range(depth):
        qml.RX(1.0, "q")
        hlcog.ConditionalDisplacement(100.0, k * k, wires=["q", 0])

def kerr_chain(modes):
    for mode in range(modes):
        hlcog.Displacement(1.0, 0.0, wires=mode)
        hlcog.Kerr(0.3, wires=mode)
        hlcog.Beamsplitter(0.4, 0.0, wires=[mode, (mode + 1) % modes])

def squeezed(modes):
    for mode in range(modes):
        hlcog.Squeezing(0.3, 0.0, wires=mode)

for gates, measure, shots in [
    (lambda: deep(60), lambda: qml.expval(hlcog.QuadX(0)), None),
    (lambda: (deep(14), hlcog.LossChannel(0.9, 0)), lambda: qml.purity(0), None),
    (lambda: kerr_chain(12), lambda: qml.expval(hlcog.QuadX(0)), None),
    (lambda: (hlcog.Displacement(1e4, 0.0, 0), hlcog.Kerr(0.1, 0)), qml.state, None),
    (lambda: [qml.H(q) for q in range(40)], qml.state, None),
    (lambda: [qml.X(q) for q in range(40)], qml.probs, None),
    (lambda: [qml.X(q) for q in range(20)], lambda: qml.density_matrix(range(20)), None),
    (lambda: hlcog.FockState(10**6, 0), lambda: qml.expval(hlcog.QuadX(0)), None),
    (lambda: squeezed(8), lambda: hlcog.fock_probs(range(8), 50), None),
    (lambda: squeezed(1), lambda: hlcog.fock_probs(0, 10**9), None),
    (lambda: [hlcog.GKPState(0, 0, 0.01, m) for m in range(6)], qml.state, None),
    (lambda: hlcog.ThermalState(1e7, 0), lambda: qml.sample(hlcog.NumberOperator(0)), 5),
]:
    try:
        qml.QNode(lambda: (gates(), measure())[1], qml.device("hlcog.hybrid"), shots=shots)()
        print("ran")
    except hlcog.TermLimitError:
        print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_limits_refuse_within_two_gigabytes():
    output = subprocess.check_output([sys.executable, "-c", UNDER_A_MEMORY_CAP], text=True)
    assert output.split() == ["refused"] * 12
