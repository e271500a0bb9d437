"""Derivatives by autograd, against differences of the Fock reference and closed forms."""

import fock
import numpy as np
import pennylane as qml
import pytest
from helpers import RandomCircuit, assert_close, differences, qnode
from pennylane import numpy as pnp

import pennylane_hlcog as hlcog
from pennylane_hlcog import NumberOperator as N
from pennylane_hlcog import QuadP as P
from pennylane_hlcog import QuadX as X


def scalar_results():
    return (
        qml.expval(qml.X("q") @ X("a")),
        qml.var(N("a")),
        qml.expval(qml.Y("q") @ hlcog.Parity("a")),
        qml.purity("a"),
        hlcog.postselection_probability(),
    )


def assert_directional_derivatives(gates, x, qubits, modes, cutoff):
    direction = np.cos(np.arange(len(x)) + 1.0)

    def circuit(x):
        gates(x)
        return scalar_results()

    def reference(t):
        return np.real(fock.results(lambda: circuit(x + t * direction), qubits, modes, cutoff))

    jacobian = qml.jacobian(lambda x: pnp.stack(qnode(circuit)(x)))(pnp.array(x))
    assert_close(jacobian @ direction, differences(reference, np.zeros(1))[:, 0], 1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_random_noisy_circuits(seed):
    gates = RandomCircuit(seed, ["q", "r"], ["a"], layers=3, noisy=True)

    def postselected(x):
        gates(x)
        qml.measure("r", postselect=0)

    assert_directional_derivatives(postselected, gates.x, ["q", "r"], ["a"], 32)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("zeroed", [0.0, 0.5, 1.0])
def test_parameters_that_are_exactly_zero(seed, zeroed):
    gates = RandomCircuit(seed, ["q"], ["a", "b"], layers=2)
    x = gates.x * (np.random.default_rng(seed).random(len(gates.x)) >= zeroed)
    assert_directional_derivatives(gates, x, ["q"], ["a", "b"], 22)


@pytest.mark.parametrize("start", [0.0, 0.3])
def test_second_derivatives(start):
    def circuit(x):
        qml.RY(x[0], "q")
        hlcog.ConditionalDisplacement(x[1], 0.3, wires=["q", "a"])
        hlcog.LossChannel(0.9 - x[2] / 2, wires="a")
        qml.RX(0.4, "q")
        hlcog.ControlledSqueezing(x[2], 0.2, -0.1, x[0], wires=["q", "a"])
        return qml.expval(qml.X("q") @ X("a") + N("a"))

    def reference(x):
        return fock.results(lambda: circuit(x), ["q"], ["a"], 36)[0].real

    x, direction = np.full(3, start), np.array([0.6, -0.9, 0.7])
    hessian = qml.jacobian(qml.grad(qnode(circuit)))(pnp.array(x))
    weights = np.array([1 / 90, -3 / 20, 3 / 2, -49 / 18, 3 / 2, -3 / 20, 1 / 90]) / 0.02**2
    curvature = weights @ [reference(x + 0.02 * k * direction) for k in range(-3, 4)]
    assert_close(direction @ hessian @ direction, curvature, 1e-7)
    assert_close(hessian, hessian.T)


def test_noise_parameters_where_the_noise_vanishes():
    def circuit(x):
        hlcog.ThermalState(x[0], wires=0)
        hlcog.Displacement(2.0, 0.0, wires=0)
        hlcog.LossChannel(x[1], wires=0)
        hlcog.AmplifierChannel(x[2], wires=0)
        hlcog.ThermalLossChannel(x[3], 3.0, wires=0)
        hlcog.CavityReflection(x[4], x[5], wires=["q", 0])
        return qml.expval(N(0))

    assert_close(
        qml.grad(qnode(circuit))(pnp.array([0.0, 1, 1, 1, 0, 1])), np.array([1, 4, 5, 1, 0, 16])
    )


def test_array_parameters():
    V, r, X_, Y = (
        np.diag([2.0, 3.0]),
        np.array([0.5, -1.0]),
        np.array([[1, 0.5], [0, 1]]),
        np.eye(2),
    )

    def circuit(V, r, X_, Y, d, q):
        hlcog.GaussianState(V, r, wires=0)
        hlcog.GaussianChannel(X_, Y, d, wires=0)
        return qml.expval(X(0) @ X(0) + hlcog.PolyXP(q, wires=0))

    args = [pnp.array(a, dtype=float) for a in (V, r, X_, Y, np.zeros(2), np.zeros(3))]
    row, mean = X_[0], X_ @ r
    expected = (
        np.outer(row, row),
        2 * mean[0] * row,
        np.array([2 * V @ row + 2 * mean[0] * r, [0, 0]]),
        np.diag([1.0, 0]),
        np.array([2 * mean[0], 0]),
        np.array([1, *mean]),
    )
    assert_close(qml.grad(qnode(circuit))(*args), expected)


def test_matrices_made_from_parameters():
    def circuit(x):
        c, s = pnp.cos(x[0]), pnp.sin(x[0])
        hlcog.CoherentState(1.0, 0.0, wires=0)
        hlcog.InterferometerUnitary(pnp.array([[c, -s], [s, c]]), wires=[0, 1])
        hlcog.GaussianUnitary(pnp.diag(pnp.array([x[1], 1 / x[1]])), wires=1)
        return qml.expval(X(1))

    assert_close(
        qml.grad(qnode(circuit))(pnp.array([0.4, 1.5])),
        2 * np.array([1.5 * np.cos(0.4), np.sin(0.4)]),
    )


def test_parameters_inside_branches_and_observables():
    def circuit(x):
        qml.Hadamard("q")
        hlcog.ControlledGaussian({"1": [hlcog.Displacement(x[0], 0.0, wires="a")]}, "q")
        coupling = {"1": hlcog.Beamsplitter(x[1], 0.0, wires=["a", "e"])}
        hlcog.ControlledGaussianChannel(coupling, "q", "e", [hlcog.ThermalState(x[2], wires="e")])
        return qml.expval(N("a") * x[3] + hlcog.QuadOperator(x[4], wires="a") + 0 * P("a"))

    def closed_form(x):
        photons = (x[0] * np.cos(x[1])) ** 2 + x[2] * np.sin(x[1]) ** 2
        return x[3] * photons / 2 + x[0] * np.cos(x[1]) * np.cos(x[4])

    x = np.array([0.7, 0.4, 0.9, -1.2, 0.3])
    assert_close(qml.grad(qnode(circuit))(pnp.array(x)), differences(closed_form, x), 1e-9)


def test_wigner_squeezing_characteristic_function_and_blocks():
    def circuit(r):
        hlcog.Squeezing(r, 0.0, wires=0)
        D = hlcog.Displacement(0.5, 0.0, wires=0)
        return (
            hlcog.wigner(0, [1.0], [0.0]),
            hlcog.effective_squeezing(0),
            qml.expval(D),
            qml.state(),
        )

    def numbers(r):
        wigner, decibels, chi, state = qnode(circuit)(r)
        variance = state.block()[2][0, 0, 0]
        return pnp.stack([wigner[0, 0], decibels[0], pnp.real(chi), pnp.real(variance)])

    def closed_form(r):
        s = np.exp(2 * r[0])
        return [np.exp(-s / 2) / (2 * np.pi), 10 * np.log10(s), np.exp(-s / 8), 1 / s]

    expected = differences(closed_form, np.array([0.3]))[:, 0]
    assert_close(qml.jacobian(numbers)(pnp.array(0.3)), expected, 1e-9)


def test_qubit_damping_at_the_ends_of_its_range():
    def circuit(gamma):
        qml.RY(1.0, 0)
        qml.GeneralizedAmplitudeDamping(gamma, 0.3, 0)
        return qml.expval(qml.X(0))  # sin(1) sqrt(1 − γ)

    assert_close(qml.grad(qnode(circuit))(qml.numpy.array(0.0)), -np.sin(1) / 2)
    with pytest.raises(ValueError, match="does not exist"):
        qml.grad(qnode(circuit))(qml.numpy.array(1.0))


def test_a_controlled_global_phase_is_trainable():
    def circuit(x):
        qml.Hadamard(0)
        qml.ctrl(qml.GlobalPhase(x), 0)
        return qml.expval(qml.X(0))

    assert_close(qml.grad(qnode(circuit))(qml.numpy.array(0.3)), -np.sin(0.3))


def test_a_trainable_exponent_in_an_observable():
    def circuit(z):
        return qml.expval(qml.pow(hlcog.Displacement(1.0, 0.0, wires=0), z))  # exp(−z²/2)

    gradient = qml.grad(lambda z: qml.math.real(qnode(circuit)(z)))(qml.numpy.array(0.4))
    assert_close(gradient, -0.4 * np.exp(-0.08))
