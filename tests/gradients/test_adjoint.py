"""The adjoint method, and where `diff_method="best"` chooses it."""

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import CD, NOISE, N, P, X, deep, layers, walk, walk_by_counting
from helpers import RandomCircuit, assert_close, differences, qnode, run, shared
from pennylane.exceptions import DeviceError

import pennylane_hlcog as hlcog


def along(function, params, seed=0):
    """A direction, and a function's derivative along it by differences."""
    direction = np.random.default_rng(seed).normal(size=params.shape)
    return direction, differences(lambda t: function(params + t[0] * direction), np.zeros(1))[
        ..., 0
    ]


@pytest.mark.parametrize("size", [0.3, 0.0])
@pytest.mark.parametrize("kind", ["none", "squeezed", "fock", "post-selection"])
def test_adjoint_gradients_with_compression(kind, size):
    start, between = NOISE[kind]

    def circuit(params):
        if start:
            start()
        deep(params, between)
        return qml.expval(qml.Y("q") @ X("m") + 0.3 * N("m"))

    params = layers(16, size)
    direction, expected = along(
        lambda p: fock.results(lambda: circuit(p), ["q"], ["m"], 50)[0].real, params
    )
    node = qnode(circuit, tol=1e-6, form="gaussian")
    with qml.Tracker(node.device) as tracker:
        gradient = qml.grad(node)(qml.numpy.array(params))
    assert tracker.totals["derivatives"] == 1
    assert_close(np.sum(gradient * direction), expected, 1e-4)


@pytest.mark.parametrize("form", ["auto", "gaussian"])
def test_adjoint_gradient_of_a_merging_walk(form):
    gradient = qml.grad(qnode(lambda size: (walk(24, size), qml.expval(N("m")))[1], form=form))
    expected = differences(lambda x: walk_by_counting(24, x[0]), np.array([0.3]))[0]
    assert_close(gradient(qml.numpy.array(0.3)), expected, 1e-8)


@pytest.mark.parametrize("device_vjp", [False, True])
@pytest.mark.parametrize(
    "detect",
    [
        lambda x: None,
        lambda x: qml.measure("r", postselect=1, reset=True),
        lambda x: hlcog.measure_homodyne("b", x[0], postselect=x[1]),
        lambda x: hlcog.measure_heterodyne("b", postselect=0.2 + 0.1j),
        lambda x: hlcog.measure_fock("b", postselect=1),
    ],
)
def test_adjoint_agrees_with_backpropagation(detect, device_vjp):
    gates = RandomCircuit(1, ["q", "r"], ["a", "b"], 1)

    def circuit(x):
        qml.RY(x[2], "q")
        hlcog.CatState(x[3], 0.3, x[4], wires="a")
        gates(x)
        detect(x)
        CD(x[5], 0.4, wires=["q", "a"])
        return (
            qml.expval(qml.X("q") @ hlcog.Displacement(x[0], 0.2, "a")),
            qml.var(qml.s_prod(x[1], P("a")) + qml.Z("q")),
            qml.probs("q"),
            hlcog.effective_squeezing("a", 0.7),
            hlcog.postselection_probability(),
            hlcog.fidelity(hlcog.FockStateVector([[0.6, 0], [0.8j, 0]], wires=["a", "b"])),
        )

    def gradient(**options):
        node = qml.QNode(circuit, qml.device("hlcog.hybrid"), **options)

        def cost(x):
            values = qml.math.concatenate([qml.math.reshape(r + 0j, -1) for r in node(x)])
            return qml.math.real(values @ np.exp(1j * np.arange(8)))

        return qml.grad(cost)(qml.numpy.array(gates.x))

    expected = gradient(diff_method="backprop")
    assert_close(gradient(diff_method="adjoint", device_vjp=device_vjp), expected, 1e-8)


@pytest.mark.parametrize("device_vjp", [False, True])
def test_adjoint_with_jax_and_torch(device_vjp):
    jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
    jax.config.update("jax_enable_x64", True)

    def circuit(params):
        deep(params)
        return qml.probs("q")

    params = layers(3)
    expected = differences(lambda x: run(circuit, x.reshape(3, 3)), params.ravel()).reshape(2, 3, 3)
    options = {"diff_method": "adjoint", "device_vjp": device_vjp}
    node = qml.QNode(circuit, qml.device("hlcog.hybrid"), **options)
    assert_close(jax.jacobian(node)(jax.numpy.array(params)), expected, 1e-8)
    assert_close(jax.jit(jax.jacobian(node))(params), expected, 1e-8)
    assert_close(
        torch.autograd.functional.jacobian(node, torch.tensor(params)).numpy(), expected, 1e-8
    )


@pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")
def test_best_takes_shifts_for_deep_noise_in_gaussian_form():
    params = layers(16)

    def circuit(x):
        qml.RY(x[0], "q")
        CD(x[1], 0.0, wires=["q", "m"])
        deep(params, NOISE["loss"][1])
        return qml.expval(qml.Y("q") @ X("m"))

    x = qml.numpy.array([0.4, 0.2])
    expected = differences(
        lambda y: fock.results(lambda: circuit(y), ["q"], ["m"], 30)[0].real, x.numpy()
    )
    assert_close(qml.grad(qnode(circuit, tol=1e-6, form="gaussian"))(x), expected, 1e-4)


@pytest.mark.parametrize("device_vjp", [False, True])
@pytest.mark.parametrize("method", ["best", "adjoint"])
@pytest.mark.parametrize("kind", ["loss", "reset", "qubit noise"])
def test_deep_noise_takes_no_finite_difference(kind, method, device_vjp):
    def circuit(params):
        deep(params, NOISE[kind][1])
        return qml.expval(qml.Y("q") @ X("m"))

    def value(p):
        return fock.results(lambda: circuit(p), ["q"], ["m"], 30)[0].real

    params = layers(16, 0.2)
    direction, expected = shared(("deep noise", kind), lambda: along(value, params))
    options = {"diff_method": method, "device_vjp": device_vjp and method == "adjoint"}
    node = qml.QNode(circuit, qml.device("hlcog.hybrid", tol=1e-6 * device_vjp), **options)
    gradient = qml.grad(node)(qml.numpy.array(params))
    assert_close(np.sum(gradient * direction), expected, 1e-4 if device_vjp else 1e-8)


def test_adjoint_refuses_second_derivatives():
    node = qnode(lambda x: (walk(1, x), qml.expval(N("m")))[1], diff_method="adjoint")
    with pytest.raises(DeviceError, match="second derivative"):
        qml.grad(qml.grad(node))(qml.numpy.array(0.3))


def test_best_keeps_within_max_terms():
    node = qnode(
        lambda size: (walk(8, size), qml.expval(N("m")))[1], max_terms=200, form="gaussian"
    )
    expected = differences(lambda x: walk_by_counting(8, x[0]), np.array([0.3]))[0]
    assert_close(qml.grad(node)(qml.numpy.array(0.3)), expected, 1e-8)


def test_best_takes_the_adjoint_method_where_most_terms_merge():
    node = qnode(lambda size: (walk(12, size), qml.expval(N("m")))[1], form="gaussian")
    with qml.Tracker(node.device) as tracker:
        gradient = qml.grad(node)(qml.numpy.array(0.3))
    assert tracker.totals["derivatives"] == 1
    assert_close(
        gradient, differences(lambda x: walk_by_counting(12, x[0]), np.array([0.3]))[0], 1e-8
    )


def test_gradients_that_lose_their_digits_say_so():
    def bright(r, alpha):
        hlcog.Squeezing(r, 0.0, wires=0)
        hlcog.Displacement(alpha, 0.7, wires=0)
        return qml.var(X(0))

    def small_cat(alpha):
        hlcog.CatState(alpha, 0.0, 1, wires=0)
        return qml.expval(X(0) @ X(0))

    r = qml.numpy.array(0.3)
    assert_close(qml.grad(qnode(bright, diff_method="adjoint"))(r, 300.0), -2 * np.exp(-0.6), 1e-7)
    device = qml.device("hlcog.hybrid")
    gradient = qml.grad(qml.QNode(bright, device, diff_method="adjoint", device_vjp=True))
    assert_close(gradient(r, 10.0), -2 * np.exp(-0.6), 1e-7)
    with pytest.warns(hlcog.PrecisionWarning, match="adjoint"):
        gradient(r, 300.0)
    with pytest.raises(hlcog.PrecisionError, match="adjoint"):
        gradient(r, 1e4)
    for method in ("backprop", "adjoint"):
        with pytest.warns(hlcog.PrecisionWarning, match="nearly cancel"):
            qml.grad(qnode(small_cat, diff_method=method))(qml.numpy.array(1e-4))
