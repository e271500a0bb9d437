"""A qubit's decay in Gaussian form, against integrals over its jump and dense matrices."""

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, UP, A, Dense, N, P, X
from helpers import assert_close, differences, qnode, run
from scipy.linalg import expm
from scipy.special import erfc, roots_legendre

import pennylane_hlcog as hlcog


def over_the_jump(f, drive, decay, T):
    """The mean of f(α) for a qubit that starts excited, with χ = κ = 1."""
    excited, ground = 0.5 - 0.5j, 0.5 + 0.5j

    def end(s):
        return -drive * (
            np.expm1(-excited * s) * np.exp(ground * (s - T)) / excited
            + np.expm1(ground * (s - T)) / ground
        )

    nodes, weights = roots_legendre(30)
    s = (np.arange(2000)[:, None] + 0.5 * (1 + nodes)) * T / 2000
    return (decay * np.exp(-decay * s) * f(end(s)) @ weights).sum() * T / 4000 + np.exp(
        -decay * T
    ) * f(end(T))


def read_out(drive, decay, T):
    qml.X("q")
    hlcog.Lindblad(
        0.5 * (qml.Z("q") @ N("m")) + P("m") * drive, [A("m"), DOWN("q") * decay**0.5], T
    )


def misread(*x):
    read_out(*x)
    hlcog.measure_homodyne("m", np.pi / 2, window=(-np.inf, 0))
    return hlcog.postselection_probability()


def below_zero(alpha):
    return erfc(2**0.5 * alpha.imag) / 2


@pytest.mark.parametrize("photons", [100, 1e4, 1e6])
def test_readout_with_decay_at_any_brightness(photons):
    x = (photons / 2) ** 0.5, 0.01, 5.0
    assert_close(run(misread, *x), over_the_jump(below_zero, *x), 1e-9)
    state = run(lambda: (read_out(*x), qml.state())[1])
    assert not state.levels
    assert 0 < state.error_bound < 1e-11
    point = x[0] * (1.2 + 0.1j)
    expected = over_the_jump(lambda alpha: np.exp(-2 * abs(alpha - point) ** 2) / (2 * np.pi), *x)
    assert_close(state.wigner("m", [2 * point.real], [2 * point.imag]), [[expected]], 1e-10)


def test_the_bound_holds_when_tol_allows_fewer_times():
    def state(tol):
        return run(lambda: (read_out(5.0, 0.1, 4.0), qml.state())[1], tol=tol)

    rough, fine = state(1e-3), state(0)
    distance = np.abs(np.linalg.eigvalsh(rough.to_fock(140) - fine.to_fock(140))).sum() / 2
    assert rough.num_terms < fine.num_terms
    assert 1e-9 < distance < rough.error_bound < 1e-3


def test_batches_long_times_and_shots():
    drives, times = np.array([20.0, 0.0, 7.0, 7.0]), np.array([3.0, 2.0, 0.0, 400.0])
    means = run(lambda: (read_out(drives, 0.01, times), qml.expval(A("m")))[1])
    assert_close(
        means,
        np.array(
            [over_the_jump(lambda a: a, d, 0.01, t) for d, t in zip(drives, times, strict=True)]
        ),
    )
    samples = run(lambda: (read_out(20.0, 0.1, 5.0), qml.sample(P("m")))[1], shots=20_000, seed=1)
    assert abs((samples < 0).mean() - over_the_jump(below_zero, 20.0, 0.1, 5.0)) < 0.014


def test_gradient_of_the_assignment_error():
    x = np.array([10.0, 0.02, 2.0])
    expected = differences(lambda x: over_the_jump(below_zero, *x), x)
    assert_close(qml.grad(lambda x: qnode(misread)(*x))(qml.numpy.array(x)), expected, 1e-8)


def test_a_branch_with_no_weight_has_a_slope():
    def circuit(p):
        qml.BitFlip(p, "q")
        hlcog.Lindblad(0.5 * (qml.Z("q") @ N("m")) + 10 * P("m"), [A("m"), 0.3 * DOWN("q")], 3.0)
        return qml.expval(P("m"))

    ground = 2 * (-10 * np.expm1(-1.5 - 1.5j) / (0.5 + 0.5j)).imag
    expected = 2 * over_the_jump(np.imag, 10, 0.09, 3) - ground
    assert_close(qml.grad(qnode(circuit))(qml.numpy.array(0.0)), expected, 1e-8)


def test_a_second_jump_by_heating():
    down, up, T = 0.01, 2e-4, 5.0
    rates = np.array([[-up, down], [up, -down]])
    generator = np.block(
        [[rates, 0 * rates], [22 * np.eye(2), rates - np.diag([0.5 + 0.5j, 0.5 - 0.5j])]]
    )

    def circuit():
        qml.X("q")
        H = 0.5 * (qml.Z("q") @ N("m")) + 22 * P("m")
        hlcog.Lindblad(H, [A("m"), down**0.5 * DOWN("q"), up**0.5 * UP("q")], T)
        return qml.state()

    state = run(circuit, tol=1e-6)
    assert not state.levels
    assert (
        abs(state.expval(A("m")) - expm(generator * T)[2:, 1].sum()) < 60 * state.error_bound < 6e-5
    )


def test_the_bound_of_fock_form_holds_for_light_that_loss_carries_along():
    state = run(lambda: (read_out(20**0.5, 0.01, 5.0), qml.state())[1], form="fock", tol=1e-6)
    error = abs(state.expval(A("m")) - over_the_jump(lambda alpha: alpha, 20**0.5, 0.01, 5.0))
    assert error < 15 * state.error_bound < 1e-4


def test_kerr_and_decay_in_bright_light_are_refused_at_once():
    H = 0.5 * (qml.Z("q") @ N("m")) + 30 * P("m") + 1e-6 * (N("m") @ N("m"))
    with pytest.raises(hlcog.TermLimitError, match="levels for mode 'm' about the centre"):
        run(
            lambda: (
                qml.X("q"),
                hlcog.Lindblad(H, [A("m"), 0.1 * DOWN("q")], 5.0),
                qml.expval(P("m")),
            )[2]
        )


CASES = {
    "two qubits": ([0.4 * DOWN("q"), 0.3 * DOWN("r"), 0.2 * qml.Z("q")], 0, 1e-9),
    "heating": ([0.1 * DOWN("q"), 0.02 * UP("q")], 1e-6, 1e-5),
    "flips": ([0.03 * qml.Y("q"), 0.2 * DOWN("r")], 1e-5, 1e-4),
    "hot light": ([0.4 * DOWN("q"), 0.2 * hlcog.CreationOp("m")], 0, 1e-9),
}


@pytest.mark.parametrize("name", CASES)
def test_several_jumps_against_dense_matrices(name):
    flips, tol, allowed = CASES[name]
    H = (
        (0.5 * qml.Z("q") + 0.3 * qml.Z("r")) @ N("m")
        + 0.5 * P("m")
        + 0.2 * qml.Z("q") @ qml.Z("r")
    )
    jumps, observables = [A("m"), *flips], [N("m"), qml.X("q") @ X("m"), qml.Y("r") @ qml.Z("q")]

    def circuit():
        qml.Hadamard("q")
        qml.Hadamard("r")
        hlcog.Lindblad(H, jumps, 1.5)
        return [qml.expval(each) for each in observables]

    dense = Dense(q=2, r=2, m=18)
    start = np.kron(np.full((4, 4), 0.25 + 0j), Dense(m=18).vacuum)
    (rho,) = dense.evolved(start, H, jumps, [], [0, 1.5])
    expected = [dense.mean(each, rho).real for each in observables]
    assert_close(run(circuit, form="gaussian", tol=tol), expected, allowed)


@pytest.mark.parametrize("photons", [0, 1])
def test_a_pulse_with_decay_and_its_gradient(photons):
    H = 0.5 * (qml.Z("q") @ N("m")) + hlcog.spline(2.0) * P("m")
    jumps, dense = [A("m"), 0.5 * DOWN("q")], Dense(q=2, m=16)

    def circuit(x):
        qml.X("q")
        hlcog.FockState(photons, "m")
        hlcog.Lindblad(H, jumps, x[3], [x[:3]], start=x[4])
        return qml.expval(P("m"))

    def exact(x):
        start = np.diag(np.eye(32)[16 + photons]) + 0j
        return dense.mean(
            P("m"), dense.evolved(start, H, jumps, [x[:3]], [x[4], 1, 2, x[3] + x[4]])[-1]
        ).real

    x, node = np.array([0.0, 0.8, 0.3, 2.2, 0.1]), qnode(circuit, form="gaussian")
    assert_close(node(x), exact(x), 1e-9)
    direction = np.array([0.3, -0.5, 0.7, 0.4, -0.6])
    slope = (exact(x + 1e-4 * direction) - exact(x - 1e-4 * direction)) / 2e-4
    assert_close(qml.grad(node)(qml.numpy.array(x)) @ direction, slope, 1e-7)


def test_many_likely_jumps_fall_back_on_fock_form():
    H, jumps = 0.02 * (qml.Z("q") @ N("m")) + 4 * P("m"), [A("m"), DOWN("q"), 0.7 * UP("q")]

    def circuit():
        hlcog.CoherentState(8.0, 0.0, "m")
        hlcog.Lindblad(H, jumps, 3.0)
        return qml.expval(P("m"))

    dense = Dense({"m": 8.0}, q=2, m=16)
    (rho,) = dense.evolved(dense.vacuum, H, jumps, [], [0, 3])
    assert_close(run(circuit), dense.mean(P("m"), rho).real, 1e-9)
    with pytest.raises(hlcog.TermLimitError, match=r"too many jumps.*Raise tol"):
        run(circuit, form="gaussian")


def test_explain_shows_the_sum():
    bright, dim = (hlcog.explain(qnode(misread))(drive, 0.01, 5.0) for drive in (20.0, 0.3))
    assert (bright.forms, bright.summed_decays) == ({"m": "gaussian"}, ("q",))
    assert not dim.summed_decays


@pytest.mark.parametrize(
    ("x", "tol"), [([0, 100, 0], 0), ([1e-9, 100, 0], 1e-6), ([3, 0, 0], 0), ([3, 0, 1e-9], 1e-7)]
)
@pytest.mark.parametrize("is_driven", [False, True])
def test_a_derivative_can_depend_on_the_jump_where_the_state_does_not(x, tol, is_driven):
    def circuit(x):
        qml.X("q")
        hlcog.Displacement(x[2], 0.0, "m")
        H = (qml.Z("q") @ N("m")) * x[0] + 10 * N("m")
        H = H + (qml.pulse.constant * P("m") if is_driven else P("m") * x[1])
        hlcog.Lindblad(H, [A("m"), DOWN("q") * 0.1**0.5], 4.0, [x[1]] if is_driven else None)
        return qml.expval(P("m"))

    def exact(x):
        """From each qubit state's population, and its share of the amplitude."""
        rates = np.array([[0, 0.1], [0, -0.1]])
        turning = np.diag(0.5 + 1j * (10 + x[0] * np.array([1, -1])))
        generator = np.block([[rates, 0 * rates], [x[1] * np.eye(2), rates - turning]])
        return 2 * (expm(4 * generator) @ [0, 1, 0, x[2]])[2:].sum().imag

    x = np.array(x, float)
    slopes = qml.grad(qnode(circuit, form="gaussian", tol=tol))(qml.numpy.array(x))
    assert_close(slopes, differences(exact, x), 1e-7 + 10 * tol)
