"""Derivatives in Fock form and across the forms, by every method."""

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import CD, MODES, N, P, X
from helpers import RandomCircuit, assert_close, differences, qnode, shared

import pennylane_hlcog as hlcog

QUBITS = ["q", "r"]


def reference_slope(circuit, x, direction, qubits, modes, cutoff):
    def value(t):
        return fock.results(lambda: circuit(x + t[0] * direction), qubits, modes, cutoff)[0].real

    return differences(value, np.zeros(1))[..., 0]


@pytest.mark.parametrize("at_zero", [False, True])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_forms_agree(seed, noisy, at_zero):
    gates, rng = RandomCircuit(seed, QUBITS, MODES, 1, noisy), np.random.default_rng(seed)
    x = gates.x.copy()
    if at_zero:  # where optimisers start, and branches have no weight
        x[: gates.plan[-2][1].stop] *= rng.random(gates.plan[-2][1].stop) < 0.5

    def circuit(x, at=None):
        gates(x, slice(at))
        if at is not None:
            hlcog.SNAP([0.3], wires="a")
            hlcog.SNAP([-0.3], wires="a")
            gates(x, slice(at, None))
        return qml.expval(qml.X("q") @ X("a") + qml.Y("r") @ P("b") + N("a") + qml.Z("q") @ X("b"))

    x = qml.numpy.array(x)
    expected = qml.grad(qnode(circuit, form="gaussian"))(x)
    assert_close(qml.grad(qnode(circuit, form="fock"))(x), expected, 1e-8)
    assert_close(qml.grad(qnode(circuit))(x, at=rng.integers(len(gates.plan))), expected, 1e-8)


def every_gate(x):
    qml.RY(x[0], "q")
    CD(x[1], 0.3, ["q", "m"])
    hlcog.Kerr(x[2], "m")
    hlcog.JaynesCummings(x[3], x[4], ["q", "m"])
    hlcog.CubicPhase(x[5] / 20, "m")
    hlcog.SelectiveRotation(x[6], x[0], 1, ["q", "m"])
    qml.evolve(0.1 * N("m") @ N("m") + qml.X("q") @ P("m"), x[7])
    hlcog.AntiJaynesCummings(x[1], x[2], ["q", "m"])
    return qml.expval(qml.Y("q") @ X("m") + N("m"))


POINT = np.array([0.9, 0.5, 0.3, 0.7, 0.2, 0.4, 1.1, 0.3])


@pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")
@pytest.mark.parametrize("scale", [1.0, 0.0])
@pytest.mark.parametrize("method", ["best", "backprop", "adjoint", "parameter-shift"])
def test_every_gate_by_every_method(method, scale):
    x, direction = scale * POINT, np.cos(np.arange(8.0))
    gradient = qml.grad(qnode(every_gate, diff_method=method))(qml.numpy.array(x))
    assert_close(
        gradient @ direction, reference_slope(every_gate, x, direction, ["q"], ["m"], 45), 1e-7
    )


@pytest.mark.parametrize("method", ["best", "adjoint"])
def test_jax_and_torch(method):
    jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
    jax.config.update("jax_enable_x64", True)
    node = qnode(every_gate, diff_method=method)
    expected = differences(node, POINT)
    assert_close(np.array(jax.jit(jax.grad(node))(POINT)), expected, 1e-8)
    x = torch.tensor(POINT, requires_grad=True)
    assert_close(torch.autograd.grad(node(x), x)[0].numpy(), expected, 1e-8)


def test_second_derivatives():
    node = qnode(every_gate)
    hessian = qml.jacobian(qml.grad(node))(qml.numpy.array(POINT))
    direction = np.cos(np.arange(8.0))
    values = [
        fock.results(lambda k=k: every_gate(POINT + 0.004 * k * direction), ["q"], ["m"], 45)[
            0
        ].real
        for k in range(-3, 4)
    ]
    expected = np.dot([2, -27, 270, -490, 270, -27, 2], values) / (180 * 0.004**2)
    assert_close(direction @ hessian @ direction, expected, 1e-7)


@pytest.mark.parametrize("method", ["best", "backprop", "adjoint", "parameter-shift"])
def test_a_derivative_where_the_state_is_not(method):
    def circuit(theta):
        qml.RY(theta, "q")
        hlcog.ControlledDisplacement(0.0, 0.0, 6.0, 0.0, ["q", "m"])
        both = hlcog.Displacement(6.0, 0.0, "m") + hlcog.Displacement(-6.0, 0.0, "m")
        return qml.expval(qml.X("q") @ both)

    node = qnode(circuit, form="fock", diff_method=method)
    assert_close(qml.grad(lambda t: qml.math.real(node(t)))(qml.numpy.array(0.0)), 1.0, 1e-9)


@pytest.mark.parametrize("tol", [0, 1e-6])
@pytest.mark.parametrize("x", [(0.1, 0.05, 0.08, 0.1), (0.0, 0.0, 0.0, 0.0)])
def test_noise_also_where_it_vanishes(x, tol):
    def circuit(x):
        qml.RY(0.8, "q")
        CD(0.6, 0.3, ["q", "m"])
        hlcog.Kerr(0.4, "m")
        hlcog.LossChannel(1 - x[0], "m")
        hlcog.DephasingChannel(x[1], "m")
        hlcog.AmplifierChannel(1 + x[2], "m")
        qml.BitFlip(x[3] + 0.01, "q")
        hlcog.JaynesCummings(0.5, 0.0, ["q", "m"])
        return qml.expval(qml.Y("q") @ X("m") + N("m"))

    direction, step = np.array([0.7, 1.0, 0.4, 0.9]), 1e-3
    values = [
        fock.results(lambda k=k: circuit(x + k * step * direction), ["q"], ["m"], 22)[0].real
        for k in range(5)
    ]
    expected = np.dot([-25, 48, -36, 16, -3], values) / (12 * step)
    gradient = qml.grad(qnode(circuit, tol=tol))(qml.numpy.array(x))
    assert_close(gradient @ direction, expected, 1e-8 + 100 * tol)


@pytest.mark.parametrize("method", ["best", "adjoint"])
def test_arrays_and_batches(method):
    def circuit(phases, sizes):
        hlcog.Displacement(sizes, 0.0, "m")
        hlcog.SNAP(phases, "m")
        hlcog.Displacement(-0.4, 0.2, "m")
        return qml.expval(hlcog.FockStateProjector([1], "m"))

    def expected(x):
        return sum(
            fock.results(lambda s=s: circuit(x[:3], s), [], ["m"], 30)[0].real for s in x[3:]
        )

    x, node = np.array([0.3, -1.0, 2.0, 0.5, 1.2]), qnode(circuit, diff_method=method)
    gradient = qml.grad(lambda x: qml.math.sum(node(x[:3], x[3:])))(qml.numpy.array(x))
    assert_close(gradient, differences(expected, x), 1e-8)


def pulses(params):
    for size, angle, axis, theta in params:
        qml.RZ(-axis, "q")
        qml.RX(theta, "q")
        hlcog.EchoedConditionalDisplacement(size, angle, ["q", "m"])
        hlcog.Displacement(0.3 * axis, theta, "m")
    return qml.expval(qml.Projector([1], "q") @ hlcog.FockStateProjector([2], "m") + 0.1 * X("m"))


STARTS = np.random.default_rng(0).uniform(-1, 1, (12, 4, 20)) * (np.arange(20) > 0)


@pytest.fixture(scope="module")
def slopes():
    direction = np.cos(np.arange(48.0)).reshape(12, 4)
    values = [reference_slope(pulses, STARTS[..., k], direction, ["q"], ["m"], 60) for k in (0, 7)]
    return lambda gradient: assert_close(
        np.tensordot(direction, gradient)[[0, 7]], np.array(values), 1e-8
    )


@pytest.mark.parametrize("stored", [1 << 28, 20_000])
@pytest.mark.parametrize("method", ["best", "adjoint"])
def test_many_starts(method, stored, slopes, monkeypatch):
    monkeypatch.setattr("pennylane_hlcog.lcog.fock.pulses._STORED_BYTES", stored)
    node = qnode(pulses, diff_method=method, tol=1e-7)
    with qml.Tracker(node.device) as tracker:
        slopes(qml.grad(lambda x: qml.math.sum(node(x)))(qml.numpy.array(STARTS)))
    assert tracker.totals["simulations"] == 1


def test_many_starts_in_jax_and_torch(slopes):
    jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
    jax.config.update("jax_enable_x64", True)
    node, x = qnode(pulses), torch.tensor(STARTS, requires_grad=True)
    slopes(torch.autograd.grad(node(x).sum(), x)[0].numpy())
    slopes(jax.jit(jax.vmap(jax.value_and_grad(node), 2, (0, 2)))(STARTS)[1])
    slopes(jax.jit(jax.grad(lambda x: node(x).sum()))(STARTS))


@pytest.mark.parametrize("recomputes", [False, True])
def test_a_long_noisy_circuit_in_little_memory(recomputes, monkeypatch):
    def circuit(x):
        for k in range(6):
            qml.RX(x[0], "q")
            CD(x[1], k, ["q", "m"])
            hlcog.Kerr(x[2], "m")
            qml.measure("q", reset=True, postselect=0 if k == 3 else None)
            hlcog.LossChannel(x[3], "m")
        return qml.expval(X("m") + N("m"))

    if recomputes:
        monkeypatch.setattr("pennylane_hlcog.lcog.circuit.simulation.MOST_STORED", 100_000)
    x, direction = np.array([0.9, 0.4, 0.3, 0.9]), np.array([0.7, 1.0, 0.4, 0.3])
    gradient = qml.grad(qnode(circuit))(qml.numpy.array(x))
    slope = shared("long", lambda: reference_slope(circuit, x, direction, ["q"], ["m"], 26))
    assert_close(gradient @ direction, slope, 1e-8)
