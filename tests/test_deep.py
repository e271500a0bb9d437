"""Merging, compression, adjoint gradients, and the limits of depth and precision."""

import os
import sys
import threading

import fock
import numpy as np
import pennylane as qml
import pytest
import tqdm
from helpers import RandomCircuit, assert_close, differences, qnode, run
from pennylane.exceptions import DeviceError

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog import gram
from pennylane_hlcog.lcog.compression import cholesky

X, P, N, CD = hlcog.QuadX, hlcog.QuadP, hlcog.NumberOperator, hlcog.ConditionalDisplacement


def layers(depth, size=0.3):
    params = np.random.default_rng(depth).uniform(-3, 3, (depth, 3))
    params[:, 1] = size
    return params


def deep(params, between=lambda layer: None):
    for layer in range(len(params)):
        qml.RX(params[layer, 0], "q")
        CD(params[layer, 1], params[layer, 2], wires=["q", "m"])
        between(layer)


def walk(steps, size=0.3):
    for _ in range(steps):
        qml.Hadamard("q")
        CD(size, 0.0, wires=["q", "m"])


def walk_by_counting(steps, size):
    """<n> from the amplitudes on the lattice of coherent states."""
    amplitudes, sites = np.zeros((2, 2 * steps + 1)), size * np.arange(-steps, steps + 1)
    amplitudes[0, steps] = 1
    for _ in range(steps):
        up, down = np.array([[1, 1], [1, -1]]) @ amplitudes / 2**0.5
        amplitudes = np.array([np.roll(up, 1), np.roll(down, -1)])
    elements = np.outer(sites, sites) * np.exp(-((sites[:, None] - sites) ** 2) / 2)
    return np.trace(amplitudes @ elements @ amplitudes.T)


def test_a_quantum_walk_merges():
    mean = run(lambda: (walk(200), qml.expval(N("m")))[1], max_terms=201)
    assert_close(mean, walk_by_counting(200, 0.3))


def test_density_terms_merge():
    def circuit():
        hlcog.FockDensityMatrix(np.diag([0.5, 0.5]), wires="m")
        walk(20, 0.1)
        return qml.expval(N("m"))

    assert_close(run(circuit, max_terms=21**2), fock.results(circuit, ["q"], ["m"], 40)[0], 1e-9)


def every(period, gate):
    return lambda layer: gate() if layer % period == period - 1 else None


NOISE = {
    "none": (None, lambda layer: None),
    "squeezed": (lambda: hlcog.Squeezing(0.3, 0.2, "m"), lambda layer: hlcog.Rotation(0.1, "m")),
    "fock": (lambda: hlcog.FockState(2, "m"), lambda layer: None),
    "controlled squeezing": (
        None,
        every(7, lambda: hlcog.ControlledSqueezing(0.1, 0, 0, 0, ["q", "m"])),
    ),
    "qubit noise": (None, lambda layer: qml.DepolarizingChannel(0.02, "q")),
    "reset": (None, every(3, lambda: qml.measure("q", reset=True))),
    "post-selection": (None, every(5, lambda: (qml.H("q"), qml.measure("q", postselect=0)))),
    "loss": (None, every(2, lambda: hlcog.LossChannel(0.97, "m"))),
    "squeezed loss": (
        lambda: hlcog.Squeezing(0.4, 0.2, "m"),
        every(4, lambda: hlcog.LossChannel(0.97, "m")),
    ),
    "cavity": (None, every(6, lambda: hlcog.CavityReflection(20.0, 0.97, ["q", "m"]))),
    "amplifier": (None, every(12, lambda: hlcog.AmplifierChannel(1.01, "m"))),
}


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("kind", NOISE)
def test_the_error_bound_holds(kind, tol):
    start, between = NOISE[kind]

    def gates():
        if start:
            start()
        deep(layers(22, 0.2), between)

    state = run(lambda: (gates(), qml.state())[1], tol=tol, max_terms=3000)
    exact = fock.final_state(gates, ["q"], ["m"], 60).density_matrix(["q", "m"])
    distance = abs(np.linalg.eigvalsh(state.to_fock(60) - exact)).sum() / 2
    assert 0 < distance <= state.error_bound < 100 * tol


def test_the_smallest_tol_and_a_bright_state():
    def circuit(offset):
        hlcog.Displacement(offset, 0.0, wires="m")
        deep(layers(24) * [1, 0.1, 0] * np.sqrt(np.arange(1, 25) + 50)[:, None] ** [0, 1, 0])
        return qml.var(X("m"))

    (expected,) = fock.results(lambda: circuit(0.0), ["q"], ["m"], 160)
    assert_close(run(circuit, 0.0, tol=1e-7, max_terms=400), expected.real, 1e-6)
    assert_close(run(circuit, 300.0, tol=1e-6, max_terms=400), expected.real, 1e-5)


def test_large_gram_matrices_are_factored_in_blocks(monkeypatch):
    monkeypatch.setattr(cholesky, "_DENSE", 16)
    monkeypatch.setattr(cholesky, "_CANDIDATES", 12)

    def circuit():
        deep(layers(18))
        return qml.expval(qml.Y("q") @ X("m"))

    assert_close(
        run(circuit, tol=1e-6, max_terms=300), fock.results(circuit, ["q"], ["m"], 60)[0], 1e-5
    )


def test_shallow_circuits_stay_exact():
    assert run(lambda: (deep(layers(8)), qml.state())[1], tol=1e-3).error_bound == 0


def test_an_unlikely_outcome_magnifies_the_error_and_says_so():
    def circuit():
        deep(layers(16))
        hlcog.measure_fock("m", postselect=35)
        return qml.probs("q")

    with pytest.warns(hlcog.PrecisionWarning, match="Compression may have changed"):
        run(circuit, tol=1e-6)


@pytest.mark.parametrize("tol", [1e-12, -1, 1, np.nan, "small"])
def test_a_tol_that_cannot_be_met(tol):
    with pytest.raises(ValueError, match="tol must be"):
        qml.device("hlcog.hybrid", tol=tol)


@pytest.mark.parametrize("kind", ["none", "loss", "qubit noise", "controlled squeezing"])
def test_too_deep_without_compression(kind):
    pattern = r"on wires .*needs [\d,]+.*max_terms=1048576, tol=0\).*tol > 0"
    with pytest.raises(hlcog.TermLimitError, match=pattern):
        run(lambda: (deep(layers(60), NOISE[kind][1]), qml.expval(N("m")))[1])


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
    node = qnode(circuit, tol=1e-6)
    with qml.Tracker(node.device) as tracker:
        gradient = qml.grad(node)(qml.numpy.array(params))
    assert tracker.totals["derivatives"] == 1
    assert_close(np.sum(gradient * direction), expected, 1e-4)


def test_adjoint_gradient_of_a_merging_walk():
    gradient = qml.grad(qnode(lambda size: (walk(24, size), qml.expval(N("m")))[1]))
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
def test_best_takes_shifts_for_deep_noise_and_adjoint_refuses_it():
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
    assert_close(qml.grad(qnode(circuit, tol=1e-6))(x), expected, 1e-4)
    with pytest.raises(DeviceError, match=r"LossChannel.*can make the state mixed"):
        qml.grad(qnode(circuit, tol=1e-6, diff_method="adjoint"))(x)


def test_adjoint_refuses_second_derivatives():
    node = qnode(lambda x: (walk(1, x), qml.expval(N("m")))[1], diff_method="adjoint")
    with pytest.raises(DeviceError, match="second derivative"):
        qml.grad(qml.grad(node))(qml.numpy.array(0.3))


def odd_cat(alpha):
    walk(1, alpha)
    qml.Hadamard("q")
    qml.measure("q", postselect=1)
    return qml.expval(N("m"))


def squeezed(r):
    hlcog.Squeezing(r, 0.4, wires=0)
    hlcog.Squeezing(-r, 0.4, wires=0)
    return qml.var(X(0))


def displaced(alpha):
    hlcog.Displacement(alpha, 0.4, wires=0)
    return qml.var(X(0))


@pytest.mark.parametrize(
    ("circuit", "fine", "poor", "hopeless"),
    [(odd_cat, 1e-4, 1e-6, 1e-9), (squeezed, 5.0, 13.0, 25.0), (displaced, 1e4, 1e6, 1e9)],
)
def test_precision(circuit, fine, poor, hopeless):
    assert_close(run(circuit, fine), 1.0, 1e-6)
    with pytest.warns(hlcog.PrecisionWarning, match="fewer than six"):
        assert_close(run(circuit, poor), 1.0, 0.1)
    with pytest.raises((hlcog.PrecisionError, hlcog.PostselectionError)):
        run(circuit, hopeless)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False), (False, False)])
def test_progress(progress, shown, capsys):
    run(odd_cat, 1.0, progress=progress)
    assert ("gates" in capsys.readouterr().err) == shown


def ctrl_c():
    raise KeyboardInterrupt


class CtrlCInFinaliser:
    """Python drops an exception here, as it does in JAX's callback of the garbage collector."""

    def __del__(self):
        ctrl_c()


@pytest.mark.parametrize("press", [ctrl_c, CtrlCInFinaliser])
@pytest.mark.parametrize("progress", [True, False])
def test_ctrl_c_stops_at_once_and_leaves_the_device_usable(press, progress, monkeypatch):
    node = qnode(lambda depth: (deep(layers(depth)), qml.expval(N("m")))[1], progress=progress)
    expected, threads, hook = node(3), threading.active_count(), sys.unraisablehook
    tiles, of_block = [], gram._of_block

    def pressing(*arguments):
        tiles.append(None)
        if len(tiles) == 2:
            press()
        return of_block(*arguments)

    monkeypatch.setattr(gram, "_of_block", pressing)
    monkeypatch.setattr(gram, "_KERNEL_SIDE", 256)
    monkeypatch.setattr(gram, "_BUDGET", 1 << 12)
    monkeypatch.setattr(tqdm.tqdm, "monitor_interval", 0)  # it would start a thread
    with pytest.raises(KeyboardInterrupt) as kept_traceback:
        node(14)
    assert len(tiles) <= 4 + 4 * os.cpu_count()  # of a thousand
    assert threading.active_count() <= threads, kept_traceback
    assert sys.unraisablehook is hook
    assert node(3) == expected


def test_best_keeps_within_max_terms():
    node = qnode(lambda size: (walk(8, size), qml.expval(N("m")))[1], max_terms=200)
    expected = differences(lambda x: walk_by_counting(8, x[0]), np.array([0.3]))[0]
    assert_close(qml.grad(node)(qml.numpy.array(0.3)), expected, 1e-8)


def test_high_moments_that_cancel_warn_and_then_raise():
    def difference(alpha):
        hlcog.CoherentState(alpha, 0.0, wires=0)
        hlcog.CoherentState(alpha, 0.0, wires=1)
        return qml.expval((X(0) - X(1)) ** 6)

    def squeezed(r):
        hlcog.SqueezedState(r, 0.0, wires=0)
        return qml.var(X(0) ** 4)

    assert_close(run(difference, 10.3), 120.0, 1e-8)
    assert_close(run(squeezed, 1.0), 96 * np.exp(-8), 1e-9)
    for circuit, few_digits, none in (difference, 100.3, 3000.3), (squeezed, 3.5, 5.0):
        with pytest.warns(hlcog.PrecisionWarning, match="high powers"):
            run(circuit, few_digits)
        with pytest.raises(hlcog.PrecisionError, match="high powers"):
            run(circuit, none)


def test_best_takes_the_adjoint_method_where_most_terms_merge():
    node = qnode(lambda size: (walk(12, size), qml.expval(N("m")))[1])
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

    gradient, r = qml.grad(qnode(bright, diff_method="adjoint")), qml.numpy.array(0.3)
    assert_close(gradient(r, 10.0), -2 * np.exp(-0.6), 1e-7)
    with pytest.warns(hlcog.PrecisionWarning, match="adjoint"):
        gradient(r, 300.0)
    with pytest.raises(hlcog.PrecisionError, match="adjoint"):
        gradient(r, 1e4)
    for method in ("backprop", "adjoint"):
        with pytest.warns(hlcog.PrecisionWarning, match="nearly cancel"):
            qml.grad(qnode(small_cat, diff_method=method))(qml.numpy.array(1e-4))


def test_the_far_corners_of_precision():
    def sampled():
        hlcog.CoherentState(1e4, 0.0, wires=0)
        hlcog.CoherentState(1e4, 0.0, wires=1)
        return qml.expval((X(0) - X(1)) ** 4)

    with pytest.raises(hlcog.PrecisionError, match="high powers"):
        run(sampled, shots=100)
    with pytest.warns(hlcog.PrecisionWarning, match="hot state"):
        run(lambda: (hlcog.ThermalState(1e13, wires=0), qml.expval(N(0)))[1])
    with pytest.warns(hlcog.PrecisionWarning, match="small amplitude"):
        run(lambda: hlcog.effective_squeezing(0, amplitude=1e-6))
