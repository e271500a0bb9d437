"""`diff_method="parameter-shift"`, including each case that PennyLane's own rules get wrong."""

import warnings

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import between_controlled_gates, hybrid_cat, postselected
from helpers import RandomCircuit, assert_close, differences, qnode
from pennylane.exceptions import DeviceError

import pennylane_hlcog as hlcog

X, P, N, CD = hlcog.QuadX, hlcog.QuadP, hlcog.NumberOperator, hlcog.ConditionalDisplacement
inexact = pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")


def shifted(circuit, x, **options):
    node = qnode(circuit, diff_method="parameter-shift", **options)
    return qml.jacobian(node)(qml.numpy.array(x))


def from_fock(circuit, x, modes=("m",), cutoff=40):
    return differences(lambda y: fock.results(lambda: circuit(y), ["q"], modes, cutoff)[0].real, x)


def inverse_rotation(x):
    hlcog.CoherentState(0.5, 0.3, wires="m")
    qml.adjoint(hlcog.Rotation(x[0], wires="m"))
    return qml.expval(X("m") @ X("m"))


def qubit_angle_with_variance(x):
    hybrid_cat(x[0])
    return qml.var(X("m"))


def qubit_angle_with_joint_variance(x):
    hybrid_cat(x[0])
    return qml.var(qml.X("q") @ P("m"))


def gaussian_tail(x):
    hybrid_cat()
    hlcog.Squeezing(x[0], x[1], wires="m")
    hlcog.Rotation(x[1], wires="m")
    hlcog.LossChannel(0.8, wires="m")
    hlcog.Displacement(x[1], x[0], wires="m")
    hlcog.QuadraticPhase(x[0], wires="m")
    return qml.var(N("m") + qml.X("q") @ X("m"))


def observable_parameters(x):
    hybrid_cat()
    return qml.var(qml.s_prod(x[0], hlcog.QuadOperator(x[1], wires="m")) + qml.Y("q"))


def noise_and_feedback(x):
    hybrid_cat(x[0])
    qml.DepolarizingChannel(x[0], "q")
    qml.RX(x[1], "q")
    qml.cond(qml.measure("q"), hlcog.Displacement)(x[1], 0.2, wires="m")
    return qml.expval(N("m"))


def displaced_fock_probability(x):
    hybrid_cat()
    qml.adjoint(hlcog.Displacement(x[0], x[1], wires="m"))
    return hlcog.fock_probs(["q", "m"], 2)


def controlled(x):
    hybrid_cat()
    qml.ctrl(hlcog.Displacement(x[0], 1.0, wires="m"), "q")
    qml.ctrl(hlcog.Rotation(x[1], wires="m"), "q")
    qml.evolve(qml.X("q") @ P("m") + qml.s_prod(x[1], N("m")), x[0])
    qml.exp(qml.Z("q") @ X("m"), 1j * x[1])
    return qml.probs("q")


def purity_after_damping(x):
    hybrid_cat(x[1])
    qml.AmplitudeDamping(x[0], "q")
    hlcog.LossChannel(x[1], wires="m")
    return qml.purity(["q", "m"])


START = np.array([0.3, 0.5])


@pytest.mark.parametrize(
    "circuit",
    [
        inverse_rotation,
        qubit_angle_with_variance,
        qubit_angle_with_joint_variance,
        postselected,
        gaussian_tail,
        observable_parameters,
        noise_and_feedback,
    ],
)
def test_exact_rules(circuit):
    with warnings.catch_warnings():
        warnings.simplefilter("error", hlcog.FiniteDifferenceWarning)
        assert_close(shifted(circuit, START), from_fock(circuit, START, cutoff=60), 1e-8)


@pytest.mark.parametrize(
    "circuit",
    [displaced_fock_probability, between_controlled_gates, controlled, purity_after_damping],
)
def test_differences(circuit):
    with pytest.warns(hlcog.FiniteDifferenceWarning):
        assert_close(shifted(circuit, START), from_fock(circuit, START), 1e-8)


def test_a_shift_may_make_the_postselection_impossible():
    def circuit(x):
        qml.RY(x[0], "q")
        qml.measure("q", postselect=1)
        return hlcog.postselection_probability()

    assert_close(shifted(circuit, [np.pi / 2]), np.array([0.5]))


def test_one_warning_names_the_gates():
    node = qnode(between_controlled_gates, diff_method="parameter-shift")
    with pytest.warns(hlcog.FiniteDifferenceWarning, match="Displacement, Rotation") as caught:
        for _ in range(2):
            qml.grad(node)(qml.numpy.array(START))
    assert len(caught) == 1


@inexact
@pytest.mark.parametrize("T", [1.0, 0.999, 1e-3])
def test_the_ends_of_a_range(T):
    def circuit(x):
        hlcog.CoherentState(2.0, 0.0, wires=0)
        hlcog.LossChannel(x[0], wires=0)
        return qml.expval(X(0))

    assert_close(shifted(circuit, [T]), np.array([2 / T**0.5]), 1e-7)


@inexact
def test_fast_fringes():
    def circuit(x):
        qml.Hadamard("q")
        for a, phi in ((x[0], 0.0), (100.0, np.pi / 2), (-x[0], 0.0), (-100.0, np.pi / 2)):
            qml.ctrl(hlcog.Displacement(a, phi, wires="m"), "q")
        return qml.expval(qml.X("q"))

    assert_close(shifted(circuit, [100.0]) / 200, np.array([-np.sin(2e4)]), 1e-6)


@inexact
def test_a_bad_step_is_announced():
    options = {"diff_method": "parameter-shift", "gradient_kwargs": {"h": 3.0}}
    node = qml.QNode(between_controlled_gates, qml.device("hlcog.hybrid"), **options)
    with pytest.warns(hlcog.PrecisionWarning, match="may be off by"):
        qml.grad(node)(qml.numpy.array(START))


@inexact
def test_every_result_against_backpropagation():
    gates = RandomCircuit(3, ["q"], ["a", "b"], 1, noisy=True)

    def circuit(x):
        gates(x)
        m = hlcog.measure_heterodyne("b")
        hlcog.feedforward(m.real, x[0], x[1], wires="a")
        qml.RX(0.4, "q")
        qml.measure("q", postselect=0)
        D = hlcog.Displacement(0.3, 0.2, wires="a")
        return (
            *(qml.expval(D), qml.var(D), qml.expval(m), qml.var(m), qml.probs()),
            hlcog.effective_squeezing("a", 0.8),
            hlcog.postselection_probability(),
            hlcog.fidelity(hlcog.CoherentState(x[2], 0.1, wires="a")),
            hlcog.wigner("a", [0.0, 1.0], [0.3]),
        )

    def jacobian(method):
        node = qnode(circuit, diff_method=method)

        def flat(x):
            values = qml.math.concatenate([qml.math.reshape(r + 0j, -1) for r in node(x)])
            return qml.math.real(values) + 0.7 * qml.math.imag(values)

        return qml.jacobian(flat)(qml.numpy.array(gates.x))

    assert_close(jacobian("parameter-shift"), jacobian("backprop"), 1e-8)


@inexact
@pytest.mark.parametrize("circuit", [postselected, gaussian_tail, between_controlled_gates])
def test_hessians(circuit):
    device, x = qml.device("hlcog.hybrid"), qml.numpy.array(START)
    node = qml.QNode(circuit, device, diff_method="parameter-shift", max_diff=2)
    assert_close(qml.jacobian(qml.grad(node))(x), qml.jacobian(qml.grad(qnode(circuit)))(x), 1e-7)


@inexact
@pytest.mark.parametrize(
    ("circuit", "spread"),
    [(qubit_angle_with_variance, 3), (inverse_rotation, 4), (postselected, 6), (controlled, 8)],
)
def test_with_shots(circuit, spread):
    shots = 20_000
    error = shifted(circuit, START, shots=shots, seed=2) - from_fock(circuit, START)
    assert abs(error).max() < 4 * spread / shots**0.5


def test_shot_vectors_templates_and_broadcasting():
    def circuit(x):
        qml.AngleEmbedding(x[:, None], wires=["q"], rotation="Y")
        hlcog.Displacement(x, 0.0, wires="m")
        return qml.expval(qml.Z("q") + X("m"))

    exact = np.diag(2 - np.sin(START))
    assert_close(shifted(circuit, START), exact)
    node = qnode(circuit, shots=(4000, 5000), seed=0)
    noisy = qml.jacobian(lambda x: qml.math.stack(node(x)))(qml.numpy.array(START))
    assert noisy.shape == (2, 2, 2)
    assert abs(noisy - exact).max() < 0.07


def test_refusals():
    with pytest.raises(DeviceError, match="one real number"):
        shifted(lambda V: (hlcog.GaussianState(V, [0, 0], 0), qml.var(X(0)))[1], np.eye(2))
    with pytest.raises(DeviceError, match="real statistic"):
        shifted(lambda x: (hlcog.Rotation(x[0], 0), qml.sample(X(0)))[1], [0.1], shots=3)
    with pytest.raises(qml.exceptions.QuantumFunctionError, match="does not support backprop"):
        qnode(inverse_rotation, diff_method="backprop", shots=5)(START)


@pytest.mark.parametrize("options", [{"diff_method": "parameter-shift"}, {"shots": 10}])
def test_derivatives_that_pennylane_cannot_see_are_refused(options):
    def first(a):
        hlcog.Displacement(a, 0.0, wires=0)
        return qml.state()

    def from_a_state(state, a):
        hlcog.HybridStatePrep(state)
        hlcog.Displacement(a, 0.0, wires=0)
        return qml.expval(hlcog.QuadX(0))

    def in_an_exponent(z):
        hlcog.ControlledGaussian({"0": qml.pow(hlcog.Displacement(1.0, 0.0, wires=0), z)}, "q")
        return qml.expval(hlcog.QuadX(0))

    def in_a_closure(gain):
        outcome = hlcog.measure_homodyne(0, postselect=2.0)
        hlcog.feedforward(outcome, gain, 0.0, wires=1, fn=lambda value: gain * value)
        return qml.expval(hlcog.QuadX(1))

    x = qml.numpy.array(0.4)
    assert_close(qml.grad(lambda a: qnode(from_a_state)(qnode(first)(a), a))(x), 4.0)
    assert_close(qml.grad(qnode(in_an_exponent))(x), 2.0)
    with pytest.raises(qml.exceptions.DeviceError, match="backprop"):
        qml.grad(lambda a: qnode(from_a_state, **options)(qnode(first)(a), a))(x)
    with pytest.raises(qml.exceptions.DeviceError, match="backprop"):
        qml.grad(qnode(in_an_exponent, **options))(x)
    with pytest.raises(ValueError, match="constants alone"):
        qml.grad(qnode(in_a_closure, **options))(x)


@pytest.mark.parametrize(("nbar", "shots", "tolerance"), [(200, 100_000, 0.05), (1e4, None, 1e-8)])
def test_the_step_of_a_difference_follows_a_hot_state(nbar, shots, tolerance):
    def circuit(x):
        hlcog.AmplifierChannel(1 + nbar, wires=0)
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(x, 0.0, wires=["q", 0])
        return qml.expval(qml.X("q"))  # exp(−k x²)

    k = 4 * nbar + 2
    node = qnode(circuit, shots=shots, seed=0, diff_method="parameter-shift")
    with pytest.warns(hlcog.FiniteDifferenceWarning):
        gradient = qml.grad(node)(qml.numpy.array(0.7 / k**0.5))
    assert_close(gradient, -1.4 * k**0.5 * np.exp(-0.49), tolerance)


def test_the_step_of_a_difference_follows_a_bright_state_and_hbar():
    def bright(x):
        hlcog.GaussianState(np.eye(2), np.array([0, 20.0]), wires=0)
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(x, 0.0, wires=["q", 0])
        return qml.expval(qml.Y("q"))

    def steered(x):
        hlcog.TwoModeSqueezing(0.5, 0.0, wires=[0, 1])
        hlcog.measure_homodyne(0, postselect=x)
        return qml.expval(hlcog.NumberOperator(1))

    small_units = qnode(steered, hbar=1e-6, diff_method="parameter-shift")
    with pytest.warns(hlcog.FiniteDifferenceWarning):
        assert_close(qml.grad(qnode(bright, shots=100_000, seed=0))(qml.numpy.array(0.0)), 40, 0.05)
        assert_close(qml.grad(small_units)(qml.numpy.array(1e-3)), 1e3 * np.tanh(1) ** 2, 1e-8)


def test_pennylanes_own_methods_with_a_postselection():
    def circuit(angle):
        qml.RY(angle, 0)
        qml.Hadamard(1)
        qml.CNOT([1, 2])
        qml.CRY(np.pi, [1, 0])
        qml.measure(0, postselect=0)
        return qml.expval(qml.Z(2))  # cos(angle), though no gate leads from the angle to wire 2

    angle = qml.numpy.array(0.4)
    for method in ("finite-diff", "spsa"):
        assert_close(qml.grad(qnode(circuit, diff_method=method))(angle), -np.sin(0.4), 1e-6)
    with pytest.raises(qml.exceptions.DeviceError, match="no post-selection"):
        qml.grad(qnode(circuit, diff_method="hadamard"))(angle)


@pytest.mark.parametrize("method", ["best", "parameter-shift", "adjoint"])
def test_the_time_of_an_evolution_with_constant_coefficients(method):
    def circuit(t):
        qml.Hadamard(0)
        qml.evolve(0.7 * qml.Z(0), t)
        return qml.expval(qml.X(0))

    gradient = qml.grad(qnode(circuit, diff_method=method))(qml.numpy.array(0.6))
    assert_close(gradient, -1.4 * np.sin(0.84))


def test_shot_noise_does_not_swamp_the_derivative_by_a_large_nbar():
    def circuit(nbar):
        hlcog.ThermalState(nbar, wires=0)
        return qml.expval(hlcog.NumberOperator(0))

    with pytest.warns(hlcog.FiniteDifferenceWarning):
        gradient = qml.grad(qnode(circuit, shots=20_000, seed=0))(qml.numpy.array(50.0))
    assert_close(gradient, 1.0, 0.1)
