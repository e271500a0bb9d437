"""Derivatives where a time lies on a jump of an envelope, or where training moves a jump."""

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, A, N, P, X, kerr
from helpers import assert_close, differences, qnode
from pennylane.exceptions import DeviceError
from scipy.linalg import expm

import pennylane_hlcog as hlcog

pnp = qml.numpy
STEPS = np.array([0.3, 0.8, -0.2])
THIRDS = np.array([1 / 3, 2 / 3, 1])
FORMS = ["auto", "fock"]


def qubit_series(T):
    hlcog.Schrodinger(hlcog.piecewise(T) * qml.X(0) + 0.3 * qml.Z(0), T * THIRDS, [STEPS])
    return qml.expval(qml.Z(0))


def qubit_slopes(T):
    def means(x):
        ket, values = np.array([1.0, 0]), []
        for height in STEPS:
            ket = expm(-1j * x[0] / 3 * np.array([[0.3, height], [height, -0.3]])) @ ket
            values.append(abs(ket[0]) ** 2 - abs(ket[1]) ** 2)
        return np.array(values)

    return np.ravel(differences(means, np.array([T])))


@pytest.mark.parametrize("method", ["best", "backprop", "adjoint"])
@pytest.mark.parametrize("T", [1.5, 0.7, 1.1])
def test_a_series_of_times_on_the_moving_edges(T, method):
    slopes = qml.jacobian(qnode(qubit_series, diff_method=method))(pnp.array(T))
    assert_close(slopes, qubit_slopes(T), 1e-9)


def test_the_same_series_in_jax_and_torch():
    jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
    jax.config.update("jax_enable_x64", True)
    for jacobian in (jax.jacfwd(qnode(qubit_series)), jax.jit(jax.jacrev(qnode(qubit_series)))):
        assert_close(jacobian(1.5), qubit_slopes(1.5), 1e-9)

    def circuit(T):
        H = hlcog.piecewise(T) * qml.X(0) + 0.3 * qml.Z(0)
        hlcog.Schrodinger(H, T * torch.tensor(THIRDS), [STEPS])
        return qml.expval(qml.Z(0))

    T = torch.tensor(1.5, dtype=torch.float64)
    assert_close(torch.autograd.functional.jacobian(qnode(circuit), T), qubit_slopes(1.5), 1e-9)


def area(times):
    """Under `piecewise(1)` with `STEPS`."""
    return np.interp(times, np.linspace(0, 1, 4), np.append(0, STEPS.cumsum() / 3))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("nudge", [0, 3e-16, -3e-16, 1e-14, 2e-14, -2e-14, 1e-12, 3e-11])
def test_starts_and_ends_on_or_near_edges_in_both_directions(form, nudge):
    starts = np.array([0, 1, 1, 3, 2, -1, 3, 2]) / 3 * (1 + nudge)
    ends = np.array([1, 2, 4, 1, 0, 3, 4, 2]) / 3 * (1 - nudge)

    def circuit(T):
        hlcog.Schrodinger(hlcog.piecewise(T) * P("m"), T * (ends - starts), [STEPS], T * starts)
        return qml.expval(X("m"))

    weights = np.sqrt(np.arange(1.0, 9))
    slope = qml.grad(lambda T: qnode(circuit, form=form)(T) @ weights)(pnp.array(1.3))
    assert_close(slope, 2 * (area(ends) - area(starts)) @ weights, 1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_many_members_that_share_a_clock(form):
    starts, ends = np.reshape(np.meshgrid(np.arange(-1, 5) / 3, np.arange(4) / 3), (2, -1))

    def circuit(T):
        H = hlcog.piecewise(T) * P("m")
        qml.adjoint(hlcog.Schrodinger(H, T * (ends - starts), [STEPS], T * starts))
        return qml.expval(X("m"))

    weights = np.sqrt(1.0 + np.arange(len(starts)))
    slope = qml.grad(lambda T: qnode(circuit, form=form)(T) @ weights)(pnp.array(1.3))
    assert_close(slope, 2 * (area(starts) - area(ends)) @ weights, 1e-9)


def shared_jump(T, t, start):
    jump = hlcog.piecewise(T) * A("m") + hlcog.piecewise(T) * (0.5 * qml.I("m"))
    hlcog.CoherentState(0.5, 0.0, "m")
    hlcog.Lindblad(N("m"), [jump], t, [STEPS, [0.2, 0.5, 0.1, 0.9, 0.4, 0.6]], start)


def two_envelopes(T, t, start):
    H = hlcog.piecewise(T) * X("m") + hlcog.spline(2 * T / 3) * N("m") + 0.2 * kerr()
    hlcog.Schrodinger(H, t, [STEPS, STEPS], start)


def undone(T, t, start):
    H = hlcog.piecewise(T) * X("m") + N("m")
    qml.adjoint(hlcog.Schrodinger(H, t, [STEPS], start))


def bright(T, t, start):
    hlcog.CoherentState(25.0, 0.0, "m")
    hlcog.Schrodinger(hlcog.piecewise(T) * P("m") + 1e-4 * kerr(), t, [STEPS], start)


def decaying_qubit(T, t, start):
    qml.X("q")
    H = hlcog.piecewise(T) * (20 * P("m")) + 0.05 * qml.Z("q") @ N("m")
    hlcog.Lindblad(H, [0.3 * DOWN("q")], t, [STEPS], start)


@pytest.mark.parametrize("evolve", [shared_jump, two_envelopes, undone, bright, decaying_qubit])
def test_every_integrator_takes_the_same_side(evolve):
    def circuit(x):
        evolve(x[0], x[0] * THIRDS, x[0] / 3)
        return qml.expval(X("m"))

    def total(x):
        return qnode(circuit)(x) @ np.array([1.0, 2, 3])

    x = np.array([1.1])
    assert_close(qml.grad(total)(pnp.array(x)), differences(total, x, 3e-3), 1e-7)


JUMPS_AT_ONE = {
    "piecewise": hlcog.piecewise(1.5),
    "spline": hlcog.spline(1.0),
    "open": lambda p, t: 0.3 + 0.5 * (t < 1) + 0.1 * t,
    "closed": lambda p, t: 0.3 + 0.5 * (t <= 1) + 0.1 * t,
    "slight": lambda p, t: 0.3 + 1e-5 * (t < 1) - 0.2 * (t < 0),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", JUMPS_AT_ONE)
def test_where_an_evolution_is_cut_changes_nothing(name, form):
    def circuit(cut):
        H = JUMPS_AT_ONE[name] * P("m")
        hlcog.Schrodinger(H, cut + 0.7, [STEPS], -0.7)
        hlcog.Schrodinger(H, 1.7 - cut, [STEPS], cut)
        return qml.expval(X("m"))

    for cuts in ([1.0], [0.0], [0.0, 0.1 * 3 / 0.3, 1.2]):
        slopes = qml.grad(lambda cut: qnode(circuit, form=form)(cut).sum())(pnp.array(cuts))
        assert_close(slopes, np.zeros(len(cuts)), 1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_a_one_sided_derivative_is_from_before_the_edge_but_at_zero(form):
    def total(t, start):
        def circuit():
            hlcog.Lindblad(hlcog.piecewise(1.5) * P("m"), [0 * A("m")], t, [STEPS], start)
            return qml.expval(X("m"))

        return qnode(circuit, form=form)().sum()

    slopes = qml.grad(total)(pnp.linspace(0, 1.5, 4), 0.0)
    assert_close(slopes, 2 * STEPS[[0, 0, 1, 2]], 1e-9)
    assert_close(qml.grad(total)(pnp.array([0.0, 0.5]), 0.5), 2 * STEPS[[1, 1]], 1e-9)


def slopes_of(envelope, p, t=2.0, start=0.0):
    def circuit(p):
        hlcog.Schrodinger(envelope * P("m"), t, [p], start)
        return qml.expval(X("m"))  # twice the area

    return qml.grad(qnode(circuit))(pnp.array(p))


@pytest.mark.parametrize(
    ("envelope", "p", "t", "start"),
    [
        (lambda p, t: p[0] * (t < p[1]) + 0.3 * (t >= 1), [0.5, 1.0], 2, 0),
        (lambda p, t: p[0] * (t < p[1]) + 0.5 * (t >= 1), [0.5, 1.0], 2, 0),
        (lambda p, t: p[0] * (t < p[1]) + 0.5 * (t >= 1), [0.5, 1.0], 100, 0),
        (lambda p, t: p[0] * (t < p[1]), [0.0, 1.0], 2, 0),
        (lambda p, t: p[0] * (t < p[1]), [0.5, 2.0], 2, 0),
        (lambda p, t: p[0] * (t > -p[1]), [0.5, 0.0], 2, 0),
        (lambda p, t: p[0] * (t > 1 / p[1]), [0.5, 1.0], 2, 1),
        (lambda p, t: 1.0 * (t < p[0]) - (t < p[1]), [1.0, 1.0], 2, 0),
        (lambda p, t: 1.0 * (t < p[0]) - (t < p[1]), [1.0, 1.0], 100, 0),
        (lambda p, t: 1.0 * (abs(t - p[0]) < p[1]), [7.0, 0.0], 100, 0),
    ],
)
def test_a_trained_jump_that_something_hides_is_refused(envelope, p, t, start):
    with pytest.raises(DeviceError, match="jump at fixed times"):
        slopes_of(envelope, p, t, start)


def test_jumps_that_training_does_not_move_within_the_evolution_are_answered():
    assert_close(slopes_of(lambda p, t: p[0] * (t < 1) + p[1] * (t >= 1), [0.0, 0.0]), [2, 2])
    box = lambda p, t: p[0] * (t > p[1]) * (t < p[2])  # noqa: E731
    assert_close(slopes_of(box, [0.5, 2.1, 2.2]), [0, 0, 0])
    assert_close(slopes_of(box, [0.5, 0.9, 2.1], 1.0, 1.0), [2, 0, 0])


def test_an_evolution_may_end_with_its_trained_pulse():
    def circuit(p):
        hlcog.Schrodinger((lambda p, t: p[0] * (t < p[1])) * P("m"), p[1], [p])
        return qml.expval(X("m"))

    assert_close(qml.grad(qnode(circuit))(pnp.array([0.5, 1.5])), [3, 1])


def test_a_kink_under_an_amplitude_of_zero():
    assert_close(slopes_of(lambda p, t: p[0] * pnp.maximum(t - p[1], 0), [0.0, 0.7]), [1.69, 0])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("envelope", [hlcog.piecewise(1.0), lambda p, t: 0.8 * (t > 0) - 0.5])
def test_training_from_no_time_at_all_takes_the_value_just_after_zero(envelope, form):
    def circuit(times):
        hlcog.Schrodinger(envelope * P("m"), times[0], [STEPS], times[1])
        return qml.expval(X("m"))

    assert_close(qml.grad(qnode(circuit, form=form))(pnp.zeros(2)), [2 * 0.3, 0], 1e-9)
