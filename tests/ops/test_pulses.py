"""Envelopes, and the operators that come with them, against closed forms and dense matrices."""

import math
import pickle

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, UP, A, C, Dense, N, P, X, kerr
from helpers import assert_close, differences, qnode, run
from pennylane.exceptions import DeviceError
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.evolution.propagators.driven_taylor import kernel

pnp = qml.numpy


def wave(p, t):
    return p[0] * qml.math.sin(p[1] * t)


def turn(sign):
    return lambda p, t: p * np.exp(sign * 0.7j * t)


def fading(p, t):
    return p * np.exp(-t)


def level(j, k):
    return hlcog.FockOperator(np.outer(np.eye(3)[j], np.eye(3)[k]), "atom")


def spinning():
    return turn(1) * A("m") + turn(-1) * C("m")


# Each gives H, the jumps and the params from four numbers, on a qubit and a mode.
KINDS = {
    "force": lambda x: (N("m") * x[2] + wave * (qml.X("q") @ X("m")), [], [x[:2]]),
    "squeezing": lambda x: (
        qml.Z("q") @ N("m") * x[2] + wave * (0.3 * X("m") @ X("m")) + spinning(),
        [],
        [x[:2], x[3], x[3]],
    ),
    "gaussian rates": lambda x: (
        qml.Z("q") @ N("m") + wave * P("m"),
        [A("m") * x[2] + turn(1) * C("m"), fading * qml.Z("q")],
        [x[:2], 0.4 * x[3], x[3]],
    ),
    "exchange": lambda x: (
        kerr() * x[2] + hlcog.spline(2.0) * (DOWN("q") @ C("m") + UP("q") @ A("m")) + spinning(),
        [],
        [x, x[3], x[3]],
    ),
    "open": lambda x: (
        kerr() * x[2] + hlcog.piecewise(2.0) * (qml.X("q") @ X("m") * x[3]) + qml.Z("q"),
        [fading * A("m") + turn(1) * DOWN("q"), DOWN("q") * x[1]],
        [x, x[0], x[3]],
    ),
}
START = np.array([0.3, 0.9, 0.2, 0.35])
OBSERVED = X("m") + qml.Y("q") @ P("m") + 0.5 * N("m") + qml.X("q")


def evolution(kind, x, t, start=0.0):
    H, jumps, params = KINDS[kind](x)
    if jumps:
        return hlcog.Lindblad(H, jumps, t, params, start)
    return hlcog.Schrodinger(H, t, params, start)


def circuit_of(kind):
    def circuit(x, t=1.7, start=0.0):
        qml.RY(1.0, "q")
        evolution(kind, x, t, start)
        return qml.expval(OBSERVED)

    return circuit


def expected(kind, x, edges):
    dense = Dense(q=2, m=22)
    ket = np.kron([np.cos(0.5), np.sin(0.5)], np.eye(22)[0]) + 0j
    states = dense.evolved(np.outer(ket, ket), *KINDS[kind](x), edges)
    return np.array([dense.mean(OBSERVED, rho).real for rho in states])


@pytest.mark.parametrize("kind", KINDS)
def test_a_time_series_in_each_form(kind):
    edges = np.array([0, 0.5, 2 / 3, 1, 4 / 3, 1.5, 2, 2.2])
    want = expected(kind, START, edges)
    for form in ("auto", "fock"):
        assert_close(run(circuit_of(kind), START, edges[:0:-1], form=form), want[::-1], 1e-9)
    assert_close(run(circuit_of(kind), START, edges[1:], tol=1e-5), want, 1e-4)
    is_gaussian = hlcog.explain(qnode(circuit_of(kind)))(START).forms["m"] == "gaussian"
    assert is_gaussian == (kind not in ("exchange", "open"))


@pytest.mark.parametrize("kind", ["exchange", "open"])
@pytest.mark.parametrize("compiled", [False, True])
def test_with_and_without_the_compiled_kernel(kind, compiled, monkeypatch):
    if compiled:
        pytest.importorskip("numba")
    monkeypatch.setattr(kernel, "compiled", None)
    monkeypatch.setattr(kernel, "_work", np.inf if compiled else -np.inf)
    edges, circuit = np.array([0, 0.5, 2 / 3, 1]), qnode(circuit_of(kind))
    assert_close(circuit(START, edges[1:]), expected(kind, START, edges), 1e-9)
    want = differences(lambda x: circuit(x, 1.0), START, 3e-3)
    assert_close(qml.grad(circuit)(pnp.array(START), 1.0), want, 2e-8)
    assert (kernel.compiled is not None) == compiled


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_by_everything(kind):
    def circuit(x):
        return circuit_of(kind)(x[:4], x[4], x[5])

    for x in (np.array([*START, 1.1, 0.1]), np.array([0, 0.9, 0, 0, 1.1, 0.1])):
        want = differences(qnode(circuit), x, 3e-3)
        assert_close(qml.grad(qnode(circuit))(pnp.array(x)), want, 2e-8)


@pytest.mark.parametrize("kind", ["squeezing", "open"])
def test_the_gradient_of_a_time_series(kind):
    times = np.array([0.3, 1.2, 0.8])

    def total(x):
        return qnode(circuit_of(kind))(x, times) @ np.arange(1.0, 4)

    assert_close(qml.grad(total)(pnp.array(START)), differences(total, START, 3e-3), 2e-8)


@pytest.mark.parametrize("kind", ["force", "exchange"])
def test_a_second_derivative(kind):
    def circuit(s):
        return circuit_of(kind)(START * s, 0.6 * s, 0.1 * s)

    slope = qml.grad(qnode(circuit))
    want = differences(lambda s: slope(pnp.array(s[0])), np.ones(1))[0]
    assert_close(qml.grad(slope)(pnp.array(1.0)), want, 1e-7)


@pytest.mark.parametrize("kind", ["squeezing", "exchange"])
def test_inverse_control_and_broadcast_start(kind):
    times, starts = np.array([0.4, 1.1, -0.3]), np.array([0.0, 0.3, 0.9])

    def undone():
        qml.RY(1.0, "q")
        evolution(kind, START, times, starts)
        qml.adjoint(evolution(kind, START, times, starts))
        return qml.expval(OBSERVED)

    def controlled():
        qml.Hadamard("c")
        qml.ctrl(evolution(kind, START, 1.0), "c")
        evolution(kind, START, -1.0, 1.0)
        qml.ctrl(evolution(kind, START, 1.0), "c", control_values=0)
        return qml.expval(qml.X("c"))

    assert_close(run(undone), np.full(3, np.sin(1)))
    assert_close(run(controlled), 1)
    singles = [run(circuit_of(kind), START, *pair) for pair in zip(times, starts, strict=True)]
    assert_close(run(circuit_of(kind), START, times, starts), singles)


def test_a_controlled_drive_keeps_its_global_phase():
    def circuit():
        qml.Hadamard("c")
        qml.ctrl(hlcog.Schrodinger(fading * qml.I("m") + 0.2 * qml.I("m"), 1.0, [0.5]), "c")
        return qml.expval(qml.Y("c"))

    assert_close(run(circuit), -np.sin(0.2 + 0.5 * (1 - np.exp(-1))))


AREAS = {
    "late bump": (lambda p, t: p * np.exp(-((t - 777.7) ** 2) / 0.02), np.sqrt(0.02 * np.pi)),
    "box": (lambda p, t: p * ((t > 123.4) & (t < 123.5)), 0.1),
    "branches": (lambda p, t: p * math.cos(t) if 500 < t < 501 else 0, np.sin(501) - np.sin(500)),
    "any": (lambda p, t: p * np.any((t > 250) & (t <= 250.5)), 0.5),
    "kinks": (lambda p, t: p * np.interp(t, [10, 10.3, 11], [0, 1, 0]), 0.5),
    "root": (lambda p, t: p * np.sqrt(t / 1000) / 1000, 2 / 3),
}


@pytest.mark.parametrize("unit", [1.0, 1e-12])
@pytest.mark.parametrize("name", AREAS)
def test_no_feature_of_an_envelope_is_missed(name, unit):
    f, area = AREAS[name]

    def circuit(p):
        H = (lambda p, t: f(p, t / unit) / unit) * (DOWN("q") @ C("m") + UP("q") @ A("m"))
        qml.X("q")
        hlcog.Schrodinger(H, 1000 * unit, [p])
        return qml.expval(N("m"))

    assert_close(run(circuit, 1.3), np.sin(1.3 * area) ** 2)
    if unit == 1:
        assert_close(qml.grad(qnode(circuit))(pnp.array(1.3)), area * np.sin(2.6 * area), 1e-9)


def pushed(f, t=2.0):
    """<x> is twice the area of the envelope."""

    def circuit(p):
        hlcog.Schrodinger(f * P("m"), t, [p])
        return qml.expval(X("m"))

    return qnode(circuit)


def test_a_batch_of_starts():
    values = np.random.default_rng(0).normal(size=(3, 5))
    areas = CubicSpline(np.linspace(0, 2, 5), np.eye(5), bc_type="natural").integrate(0, 2)
    node = pushed(hlcog.spline(2.0))
    assert_close(node(values), 2 * values @ areas)
    assert_close(
        qml.grad(lambda p: node(p) @ [1.0, 2, 3])(pnp.array(values)), np.outer([2, 4, 6], areas)
    )
    assert_close(pushed(wave)(values[:, :2]), [pushed(wave)(p) for p in values[:, :2]])


@pytest.mark.parametrize("shape", [hlcog.piecewise, hlcog.spline])
@pytest.mark.parametrize("factor", [1.0, 1.3, 0.77])
def test_the_duration_of_an_envelope_is_trained(shape, factor):
    def circuit(x):
        H = 0.3 * kerr() + N("m") + shape(x[0]) * X("m")
        hlcog.Schrodinger(H, x[0] if factor == 1 else factor * 1.1, [START])
        return qml.expval(X("m"))

    x = np.array([1.1])
    assert_close(qml.grad(qnode(circuit))(pnp.array(x)), differences(qnode(circuit), x), 1e-8)


def bump_slopes(p):
    def area(p):
        return 2 * quad(lambda t: p[0] * np.exp(-((t - p[1]) ** 2)), 0, 2, epsabs=1e-14)[0]

    return differences(area, p)


def test_an_envelope_for_plain_numbers_is_differentiated():
    p, node = np.array([0.7, 0.0]), pushed(lambda p, t: p[0] * math.exp(-((t - p[1]) ** 2)))
    assert_close(qml.grad(node)(pnp.array(p)), bump_slopes(p), 1e-9)


def test_a_trained_number_outside_params():
    def circuit(T):
        hlcog.Schrodinger((lambda p, t: pnp.sin(np.pi * t / T) ** 2) * P("m"), T, [None])
        return qml.expval(X("m"))

    assert_close(qml.grad(qnode(circuit))(pnp.array(1.4)), 1)


@pytest.mark.parametrize("own", [True, False])
def test_jax_and_torch(own):
    jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
    jax.config.update("jax_enable_x64", True)
    p = np.array([0.7, 0.4])

    def node(library):
        return pushed(lambda p, t: p[0] * (library if own else np).exp(-((t - p[1]) ** 2)))

    assert_close(jax.jit(jax.grad(node(jax.numpy)))(p), bump_slopes(p), 1e-9)
    tensor = torch.tensor(p, requires_grad=True)
    node(torch)(tensor).backward()
    assert_close(tensor.grad.numpy(), bump_slopes(p), 1e-9)


def test_pennylanes_own_evolution():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)

    def bump(p, t):
        return p * jax.numpy.exp(-((t - 50) ** 2) / 2) / np.sqrt(2 * np.pi)

    def circuit(p, f=bump, t=100.0, **options):
        qml.evolve(f * qml.X(0))([p], t, **options)
        return qml.expval(qml.Z(0))

    assert_close(run(circuit, np.pi / 2), -1)
    assert_close(jax.jit(jax.grad(qnode(circuit)))(0.3), -2 * np.sin(0.6))
    assert_close(run(circuit, 0.3, qml.pulse.constant, 10.0), np.cos(6))
    assert_close(run(circuit, 0.3, qml.pulse.rect(qml.pulse.constant, [(7, 7.5)])), np.cos(0.3))
    steps = jax.numpy.array([0.1, 0.3, 0.2])
    assert_close(jax.grad(qnode(circuit))(steps, qml.pulse.pwc(3.0), 4.0), [-2 * np.sin(1.2)] * 3)
    times = np.array([1.0, 2, 4])
    for complementary, lengths in ((False, times - 1), (True, 4 - times)):
        options = {"return_intermediate": True, "complementary": complementary}
        assert_close(
            qnode(circuit)(0.3, qml.pulse.constant, times, **options), np.cos(0.6 * lengths)
        )


@pytest.mark.parametrize(
    ("H", "params", "match"),
    [
        ((lambda p, t: np.sqrt(1.5 - t)) * X("m"), [0.0], r"be finite, received nan at t = 1\.50"),
        ((lambda p, t: np.ones(3)) * X("m"), [0.0], r"one number .* t = 0 .* shape \(3,\)"),
        ((lambda p, t: 1 + 1j * (t > 1.25)) * X("m"), [0.0], r"not at t = 1\.[2-9]"),
        (fading * A("m"), [1.0], "Hermitian at all times"),
        (fading * X("m"), None, "one entry for each of the 1 envelopes"),
        (hlcog.spline(1.0) * X("m"), [[1.0]], "at least 2 values"),
    ],
)
def test_a_bad_envelope_is_named(H, params, match):
    with pytest.raises(ValueError, match=match):
        run(lambda: (hlcog.Schrodinger(H, 2.0, params), qml.expval(N("m")))[1])


@pytest.mark.parametrize("edge", [0.7, 1.9999])
def test_a_jump_that_training_moves_is_refused(edge):
    with pytest.raises(DeviceError, match="jump at fixed times"):
        qml.grad(pushed(lambda p, t: 1.0 * (t < p)))(pnp.array(edge))


def test_a_trained_number_that_only_one_branch_closes_over_is_refused():
    with pytest.raises(DeviceError, match="through `params`"):
        qml.grad(lambda w: pushed(lambda p, t: w * (t - 1) if t > 1 else 0.0)(0.0))(pnp.array(0.3))


def test_each_member_of_a_batch_is_sampled_in_its_own_time():
    def circuit(t, start):
        hlcog.Schrodinger(
            (lambda p, t: 1.0 * (abs(t % 1e6 - 0.45) < 0.05)) * P("m"), t, [None], start
        )
        return qml.expval(X("m"))

    assert_close(run(circuit, 1.0, np.arange(3) * 1e6), [0.2] * 3, 1e-7)
    assert_close(run(circuit, np.array([0, 1, 1e5]), 0.0), [0, 0.2, 0.2])


@pytest.mark.parametrize("shape", [hlcog.piecewise, hlcog.spline])
@pytest.mark.parametrize("cut", [lambda w: 0.5, lambda w: 1.0, lambda w: w / 2, lambda w: w])
def test_a_trained_duration_across_two_evolutions(shape, cut):
    def circuit(w):
        hlcog.Schrodinger(shape(w) * P("m"), cut(w) + 10, [[0.2, 0.6]], -10.0)
        hlcog.Schrodinger(shape(w) * P("m"), 2.0, [[0.2, 0.6]], cut(w))
        return qml.expval(X("m"))

    assert_close(qml.grad(qnode(circuit))(pnp.array(1.0)), 0.8, 1e-9)


def test_shots_and_pickles():
    def circuit(p):
        hlcog.Schrodinger(fading * qml.X("q") + qml.Z("q"), 1.0, [p])
        return qml.expval(qml.Z("q"))

    assert abs(qnode(circuit, shots=20000, seed=1)(1.0) - run(circuit, 1.0)) < 0.03
    op = pickle.loads(pickle.dumps(hlcog.Schrodinger(fading * qml.X("q") + qml.Z("q"), 1.0, [1.0])))
    assert_close(run(lambda: (qml.apply(op), qml.expval(qml.Z("q")))[1]), run(circuit, 1.0))


def test_a_three_level_atom_costs_three_levels():
    def parts(x):
        coupling = level(2, 1) @ C("m") + level(1, 2) @ A("m")
        return (
            coupling * x[0] + fading * (level(0, 1) + level(1, 0)),
            [A("m"), level(0, 1) * x[1]],
            [x[2]],
        )

    def circuit(x, result=lambda: qml.expval(level(2, 2) + level(0, 1) + level(1, 0))):
        H, jumps, params = parts(x)
        hlcog.Lindblad(H, jumps, 1.5, params)
        return result()

    x, dense = np.array([1.1, 0.5, 2.0]), Dense(atom=3, m=2)
    (rho,) = dense.evolved(dense.vacuum, *parts(x), [0, 1.5])
    assert_close(run(circuit, x), dense.mean(level(2, 2) + level(0, 1) + level(1, 0), rho))
    assert run(circuit, x, qml.state).levels == {"atom": 3, "m": 2}
    assert_close(qml.grad(qnode(circuit))(pnp.array(x)), differences(qnode(circuit), x), 1e-8)
    sampled = run(circuit, x, lambda: qml.expval(level(2, 2)), shots=20000, seed=0)
    assert abs(sampled - dense.mean(level(2, 2), rho)) < 0.02


def test_a_matrix_is_read_from_a_gaussian_state():
    def circuit(a):
        hlcog.Displacement(a, 0.0, "atom")
        return qml.expval(level(0, 1) + level(1, 0))

    assert_close(run(circuit, 0.5), np.exp(-0.25))
    for method in ("backprop", "adjoint"):
        assert_close(qml.grad(qnode(circuit, diff_method=method))(pnp.array(0.0)), 2)


@pytest.mark.parametrize("eta", [0.0, 0.3])
def test_displacements_in_a_hamiltonian_and_a_jump(eta):
    def parts(eta):
        flip = UP("q") @ hlcog.Displacement(eta, np.pi / 2, "m")
        return N("m") + flip + qml.adjoint(flip), [
            0.3 * DOWN("q") @ hlcog.Displacement(eta / 4, 0.3, "m")
        ]

    def circuit(x):
        hlcog.Lindblad(*parts(x[0]), 0.6)
        return qml.expval(OBSERVED)

    dense, x = Dense(q=2, m=20), np.array([eta])
    (rho,) = dense.evolved(dense.vacuum, *parts(eta), [], [0, 0.6])
    assert_close(run(circuit, x), dense.mean(OBSERVED, rho), 1e-9)
    assert_close(qml.grad(qnode(circuit))(pnp.array(x)), differences(qnode(circuit), x), 1e-8)
