"""Bright light in Fock form, against closed forms and against dense matrices in a fixed frame."""

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, UP, A, C, Dense, N, P, X, kerr
from fock import dag, lowering
from helpers import assert_close, differences, qnode, run
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import poisson

import pennylane_hlcog as hlcog

LEVELS = 260
a = lowering(LEVELS).toarray()
n = np.arange(LEVELS)


def displace(alpha):
    return expm(alpha * dag(a) - np.conj(alpha) * a)


def bright_photon(alpha=8.0, phi=0.4):
    hlcog.FockState(1, "m")
    hlcog.Kerr(0.3, "m")
    hlcog.Displacement(alpha, phi, "m")


BRIGHT_PHOTON = np.exp(0.3j) * displace(8 * np.exp(0.4j))[:, 1]


def kerr_mean(alpha, kappa):
    return alpha * np.exp(1j * kappa + alpha**2 * np.expm1(2j * kappa))


@pytest.mark.parametrize("alpha", [7.0, 200.0, 1000.0, 20000.0])
def test_kerr_needs_few_levels_at_any_brightness(alpha):
    kappa = 0.2 / alpha**2
    state = run(
        lambda: (hlcog.CoherentState(alpha, 0.0, "m"), hlcog.Kerr(kappa, "m"), qml.state())[2]
    )
    assert_close(state.expval(A("m")) / alpha, kerr_mean(alpha, kappa) / alpha, 1e-11)
    assert alpha < 100 or (state.levels["m"] < 70 and abs(abs(state.frames["m"]) - alpha) < 1)


def test_a_batch_may_be_dim_and_bright():
    alphas = np.array([0.0, 0.5, 30.0, 1000.0])

    def circuit():
        hlcog.CoherentState(alphas, 0.0, "m")
        hlcog.Kerr(1e-7, "m")
        return qml.expval(A("m")), hlcog.fock_probs("m", 3)

    mean, probabilities = run(circuit)
    assert_close(mean, kerr_mean(alphas, 1e-7))
    assert_close(probabilities, poisson.pmf(np.arange(3), alphas[:, None] ** 2))


GATES = {
    "rotation": (lambda: hlcog.Rotation(0.7, "m"), np.diag(np.exp(0.7j * n))),
    "squeezing": (lambda: hlcog.Squeezing(0.1, 0.0, "m"), expm(0.05 * (a @ a - dag(a @ a)))),
    "back": (lambda: hlcog.Displacement(-7.5, 0.4, "m"), displace(-7.5 * np.exp(0.4j))),
    "near": (lambda: hlcog.Displacement(0.5, 2.0, "m"), displace(0.5 * np.exp(2j))),
    "kerr": (lambda: hlcog.Kerr(0.7, "m"), np.diag(np.exp(0.7j * n**2))),
    "snap": (lambda: hlcog.SNAP(np.arange(70.0), "m"), np.diag(np.exp(1j * n * (n < 70)))),
}


@pytest.mark.parametrize("name", GATES)
def test_a_controlled_gate_keeps_its_phase_in_a_frame(name):
    gate, matrix = GATES[name]

    def circuit():
        bright_photon()
        gate()
        qml.Hadamard("q")
        qml.ctrl(hlcog.Rotation(0.02, "m"), "q")
        hlcog.ConditionalDisplacement(0.1, 1.0, ["q", "m"])
        qml.RX(0.4, "q")
        hlcog.ConditionalDisplacement(0.2, 0.0, ["q", "m"])
        return qml.expval(qml.Y("q")), qml.expval(qml.X("q") @ P("m"))

    ket = matrix @ BRIGHT_PHOTON / 2**0.5
    ket = np.array(
        [displace(0.1 * np.exp(1j)) @ ket, displace(-0.1 * np.exp(1j)) @ (np.exp(0.02j * n) * ket)]
    )
    ket = qml.RX(0.4, 0).matrix() @ ket
    zero, one = displace(0.2) @ ket[0], displace(-0.2) @ ket[1]
    expected = 2 * np.vdot(zero, one).imag, 2 * np.vdot(zero, 1j * (dag(a) - a) @ one).real
    assert_close(run(circuit), expected, 1e-9)


def test_every_read_out_sees_the_frame():
    matrix = np.random.default_rng(0).normal(size=(70, 70))
    observables = {
        hlcog.Parity("m"): np.diag((-1.0) ** n),
        hlcog.FockStateProjector([60], "m"): np.diag(n == 60),
        C("m") @ hlcog.FockStateProjector([60], "m") @ A("m"): 61 * np.diag(n == 61),
        hlcog.FockOperator(matrix, "m"): np.pad(matrix, (0, LEVELS - 70)),
        hlcog.FockOperator(matrix, "m") @ hlcog.FockOperator(matrix, "m"): np.pad(
            matrix @ matrix, (0, LEVELS - 70)
        ),
        hlcog.Displacement(0.3, 1.0, "m") @ X("m"): displace(0.3 * np.exp(1j)) @ (a + dag(a)),
        hlcog.Rotation(0.1, "m"): np.diag(np.exp(0.1j * n)),
        N("m") @ N("m") @ N("m"): np.diag(n**3),
    }
    state, ket = run(lambda: (bright_photon(), qml.state())[1]), BRIGHT_PHOTON
    assert state.levels == {"m": 2}
    for observable, dense in observables.items():
        assert_close(state.expval(observable), np.vdot(ket, dense @ ket), 1e-9)
    assert_close(state.to_fock(150), np.outer(ket, ket.conj())[:150, :150])
    centre = 16 * np.exp(0.4j)
    assert_close(state.wigner("m", [centre.real], [centre.imag]), [[-1 / (2 * np.pi)]])
    x = np.linspace(-2, 2, 5)
    assert_close(
        state.marginal("m", 16 * np.cos(0.6) + x, 1.0),
        x**2 * np.exp(-(x**2) / 2) / (2 * np.pi) ** 0.5,
    )
    assert_close(state.husimi("m", [centre.real + 2], [centre.imag]), [[np.exp(-1) / (4 * np.pi)]])
    assert_close(state.wigner_negativity("m"), 4 / np.e**0.5 - 2, 1e-4)
    logs, means, _ = state.block(accuracy=1e-9)
    assert_close(np.exp(logs) @ means, np.array([centre.real, centre.imag]), 1e-6)


@pytest.mark.parametrize("loss", [1.0, 0.9])
@pytest.mark.parametrize("other", [8.0, 8.7, 1.0, 3000.0])
def test_fidelity_between_frames(other, loss):
    def circuit():
        bright_photon(8 / loss**0.5, 0.0)
        hlcog.LossChannel(loss, "m")
        return hlcog.fidelity(hlcog.CoherentState(other, 0.0, "m"))

    gap = (other - 8) ** 2
    assert_close(run(circuit), np.exp(-gap) * (1 - loss + loss * gap))


def test_channels_move_the_frame():
    def circuit(T, nbar, gain):
        bright_photon(500.0, 0.0)
        hlcog.GaussianChannel(gain * np.eye(2), 0.3 * np.eye(2), "m")
        hlcog.ThermalLossChannel(T, nbar, "m")
        return qml.expval(X("m")), qml.var(P("m"))

    def exact(x):
        T, nbar, gain = x
        return np.array([1000 * T**0.5 * gain, T * (3 * gain**2 + 0.3) + (1 - T) * (1 + 2 * nbar)])

    x = np.array([0.8, 0.3, 0.9])
    assert_close(np.array(run(circuit, *x)), exact(x), 1e-9)
    slopes = qml.jacobian(lambda x: qml.math.stack(qnode(circuit)(*x)))(qml.numpy.array(x))
    assert_close(slopes, differences(exact, x), 1e-7)


def test_dephasing_of_bright_light_and_its_slope_at_zero():
    def circuit(gamma):
        bright_photon(300.0, 0.0)
        hlcog.DephasingChannel(gamma, "m")
        return qml.expval(X("m")), qml.expval(P("m") @ P("m"))

    square = 2 * 90001 + 1 - 2 * 90000 * np.exp(-2e-5)
    assert_close(run(circuit, 1e-5), (600 * np.exp(-0.5e-5), square), 1e-9)
    assert_close(qml.grad(lambda g: qnode(circuit)(g)[1])(qml.numpy.array(0.0)), 360000.0, 1e-8)


def test_two_bright_modes_interfere():
    def circuit():
        for mode, phi in (("a", 0.0), ("b", 0.3)):
            hlcog.CoherentState(400.0, phi, mode)
            hlcog.Kerr(1e-6, mode)
        hlcog.Beamsplitter(0.6, 0.0, ["a", "b"])
        return qml.expval(A("b"))

    assert_close(run(circuit), kerr_mean(400, 1e-6) * (np.sin(0.6) + np.cos(0.6) * np.exp(0.3j)))


def test_other_gates_on_bright_light():
    def cubic():
        hlcog.CoherentState(1000.0, 0.0, "m")
        hlcog.CubicPhase(1e-4, "m")
        return qml.expval(P("m"))

    def exchange(gate):
        hlcog.CoherentState(300.0, 0.3, "m")
        gate(0.004, 0.2, ["q", "m"])
        return qml.expval(qml.Z("q"))

    assert_close(run(cubic), 1e-4 * (2000**2 + 1))
    photons = np.arange(85_000, 95_000)
    weights = poisson.pmf(photons, 90_000)
    for gate, extra in (hlcog.JaynesCummings, 0), (hlcog.AntiJaynesCummings, 1):
        assert_close(run(exchange, gate), weights @ np.cos(0.008 * (photons + extra) ** 0.5), 1e-9)


def test_measurements_in_a_frame():
    def circuit(measure):
        bright_photon(1000.0, 0.0)
        measure()
        return hlcog.postselection_probability()

    density = run(circuit, lambda: hlcog.measure_homodyne("m", postselect=2001.0))
    assert_close(density, np.exp(-0.5) / (2 * np.pi) ** 0.5)
    assert_close(run(circuit, lambda: hlcog.measure_homodyne("m", window=(2000, np.inf))), 0.5)
    counted = run(circuit, lambda: hlcog.measure_fock("m", postselect=1_001_000))
    assert_close(counted / poisson.pmf(1_001_000, 1e6), 1.0, 1e-8)
    assert_close(run(circuit, lambda: hlcog.Jump(A("m"))), 1e6 + 1)


def test_samples_in_a_frame():
    def circuit():
        bright_photon(1000.0, 0.5)
        return qml.sample(N("m")), qml.expval(P("m")), qml.var(P("m"))

    photons, mean, variance = run(circuit, shots=20_000, seed=1)
    assert abs(photons.mean() - 1e6 - 1) < 60
    assert abs(photons.var() / 3e6 - 1) < 0.04
    assert abs(mean - 2000 * np.sin(0.5)) < 0.06
    assert abs(variance - 3) < 0.12


def test_an_operation_on_photon_numbers_is_refused_plainly():
    with pytest.raises(hlcog.TermLimitError, match=r"SNAP.*counted from the vacuum.*Displace"):
        run(lambda: (bright_photon(1000.0), hlcog.SNAP([0.3], "m"), qml.expval(X("m")))[2])


def kerr_cavity(photons, times, scale=1.0, detuning=0.0, envelope=lambda t: 1.0, levels=44):
    """<a> and the variance of x, by a density matrix in the frame of the classical equation."""
    K, b = 0.1 * scale / photons, lowering(levels).toarray()
    number, x = dag(b) @ b, b + dag(b)
    pair, cubic, square, roots = b @ b, number @ b, number @ number, np.outer(*[np.diag(b, 1)] * 2)

    def change(t, y):
        alpha, rho = y[0], y[1:].reshape(levels, levels)
        half = K * alpha.conjugate() * (alpha.conjugate() * pair + 2 * cubic)
        H = half + dag(half) + K * (square + 4 * abs(alpha) ** 2 * number) + detuning * number
        flow = (-1j * H - number / 2) @ rho
        flow[:-1, :-1] += roots * rho[1:, 1:] / 2
        speed = envelope(t) * photons**0.5 / 2 - alpha * (
            0.5 + 1j * (detuning + K * (2 * abs(alpha) ** 2 + 1))
        )
        return np.append(speed, flow + dag(flow))

    start = np.eye(1, 1 + levels**2, 1, complex)[0]
    ends = solve_ivp(change, (0, max(times)), start, "DOP853", times, rtol=1e-12, atol=1e-12).y.T
    mean = lambda op: np.einsum("ij,tji->t", op, ends[:, 1:].reshape(-1, levels, levels))  # noqa: E731
    return ends[:, 0] + mean(b), (mean(x @ x) - mean(x) ** 2).real


def driven(photons, t, scale=1.0, detuning=0.0):
    H = N("m") @ N("m") * (0.1 * scale / photons) + N("m") * detuning + P("m") * (photons**0.5 / 2)
    hlcog.Lindblad(H, [A("m")], t)
    return qml.expval(A("m")), qml.var(X("m"))


@pytest.mark.parametrize("photons", [100, 1e6])
def test_a_driven_kerr_cavity_to_its_steady_state(photons):
    times = np.array([0.0, 0.01, 1.0, 5.0, 60.0])
    expected = kerr_cavity(photons, times)
    assert_close(run(driven, photons, times), expected, 1e-8)
    late = [np.full(2, each[-1]) for each in expected]
    assert_close(run(driven, photons, np.array([1e5, np.inf])), late, 1e-8)
    assert_close(run(driven, photons, 5.0, tol=1e-6), [each[3] for each in expected], 1e-4)


@pytest.mark.parametrize("endless", [False, True])
def test_gradients_of_a_bright_kerr_cavity(endless):
    def exact(x):
        mean, variance = kerr_cavity(1e4, [60.0 if endless else x[2]], x[0], x[1], levels=24)
        return mean[0].imag / 100 + variance[0]

    def value(x):
        mean, variance = qnode(driven)(1e4, np.inf if endless else x[2], x[0], x[1])
        return qml.math.imag(mean) / 100 + variance

    x = np.array([0.0, 0.1, 2.0]) if not endless else np.array([0.3, 0.0, 0.0])
    expected = [(exact(x + 1e-4 * e) - exact(x - 1e-4 * e)) / 2e-4 for e in np.eye(3)]
    assert_close(qml.grad(value)(qml.numpy.array(x)), np.array(expected), 1e-6)


def test_a_shaped_ring_up_and_its_gradient():
    def circuit(x):
        ramp = lambda p, t: qml.math.tanh(p * t)  # noqa: E731
        H = N("m") @ N("m") * 1e-6 + ramp * (1e5**0.5 / 2 * P("m"))
        hlcog.Lindblad(H, [A("m")], x[1], [x[0]], start=x[2])
        return qml.expval(P("m"))

    def exact(x):
        envelope = lambda t: np.tanh(x[0] * (t + x[2]))  # noqa: E731
        return 2 * kerr_cavity(1e5, [x[1]], envelope=envelope, levels=20)[0][0].imag

    x = np.array([0.8, 3.0, 0.2])
    assert_close(run(circuit, x), exact(x), 1e-9)
    assert_close(qml.grad(qnode(circuit))(qml.numpy.array(x)), differences(exact, x, 1e-2), 1e-7)


@pytest.mark.parametrize("kappa", [0.0, 1e-7])
def test_first_and_second_derivatives_by_a_bright_kerr_gate(kappa):
    def circuit(x):
        hlcog.CoherentState(1000 + x[1], 0.0, "m")
        hlcog.Kerr(kappa + 1e-7 * x[0], "m")
        hlcog.Rotation(x[2], "m")
        return qml.expval(P("m"))

    def exact(x):
        return 2 * (kerr_mean(1000 + x[1], kappa + 1e-7 * x[0]) * np.exp(1j * x[2])).imag

    x, node = qml.numpy.zeros(3), qnode(circuit)
    assert_close(qml.grad(node)(x), differences(exact, np.zeros(3)), 1e-8)
    curvature = differences(lambda y: differences(exact, y, 1e-2), np.zeros(3), 1e-2)
    assert_close(qml.jacobian(qml.grad(node))(x), curvature, 1e-6)


def test_a_laboratory_frequency_costs_nothing():
    def circuit():
        hlcog.CoherentState(1000.0, 0.0, "m")
        hlcog.Lindblad(2.0**20 * N("m") + 1e-7 * kerr(), [A("m")], 1.0)
        return qml.expval(A("m"))

    exponent = 1e6 * -2e-7j / (1 + 2e-7j) * -np.expm1(-1 - 2e-7j)
    assert_close(run(circuit), 1000 * np.exp(exponent - 0.5) * np.exp(-1j * 2.0**20), 1e-9)


def test_an_optomechanical_cavity_under_a_pump_of_ten_thousand_photons():
    g, wires = 1e-3, {"c": 100.0, "m": -10.0}
    H = N("m") + (1 + 20 * g) * N("c") + g * (N("c") @ X("m")) - 100 * X("c") + 50 * P("c")

    def circuit():
        hlcog.CoherentState(100.0, 0.0, "c")
        hlcog.FockState(1, "m")
        hlcog.Displacement(-10.0, 0.0, "m")
        hlcog.Lindblad(H, [A("c")], 3.0)
        return qml.expval(N("c")), qml.expval(N("m")), qml.var(X("m"))

    dense = Dense(wires, c=7, m=9)
    start = np.diag(np.eye(63)[1]) + 0j
    (rho,) = dense.evolved(start, H, [A("c")], [], [0, 3])
    x, square = dense.mean(X("m"), rho), dense.mean(X("m") @ X("m"), rho)
    assert_close(
        run(circuit),
        np.real([dense.mean(N("c"), rho), dense.mean(N("m"), rho), square - x * x]).tolist(),
        1e-7,
    )


def test_a_transmon_as_a_kerr_mode_beside_a_bright_resonator():
    H = -6 * N("t") - 0.6 * kerr("t") + 0.05 * (A("t") @ C("r") + C("t") @ A("r")) + 12 * P("r")
    jumps = [A("r"), 0.1 * A("t")]

    def circuit():
        hlcog.CoherentState(24.0, 0.0, "r")
        hlcog.FockState(1, "t")
        hlcog.Lindblad(H, jumps, 2.0)
        return qml.expval(A("r")), qml.expval(N("t"))

    dense = Dense({"r": 24.0}, r=5, t=10)
    (rho,) = dense.evolved(np.diag(np.eye(50)[1]) + 0j, H, jumps, [], [0, 2])
    assert_close(run(circuit), [dense.mean(A("r"), rho), dense.mean(N("t"), rho).real], 1e-8)


def test_a_qubit_that_pushes_the_light_away_from_the_classical_path():
    """The classical equation knows nothing of an exchange, so the frame must catch up."""

    def circuit():
        qml.Hadamard("q")
        hlcog.CoherentState(300.0, 0.0, "m")
        hlcog.Schrodinger(DOWN("q") @ C("m") + UP("q") @ A("m"), 16.0)
        return qml.expval(A("m"))

    photons = np.arange(87_000, 93_000)
    ket = poisson.pmf(photons, 9e4) ** 0.5 / 2**0.5
    angles = 16 * photons[1:] ** 0.5
    zero = np.cos(angles) * ket[1:] - 1j * np.sin(angles) * ket[:-1]
    one = np.cos(angles) * ket[:-1] - 1j * np.sin(angles) * ket[1:]
    mean = np.vdot(zero[:-1], zero[1:] * photons[2:] ** 0.5) + np.vdot(
        one[:-1], one[1:] * photons[1:-1] ** 0.5
    )
    assert_close(run(circuit), mean, 1e-8)


def test_light_that_spreads_round_its_circle_gives_up_its_frame():
    def circuit():
        hlcog.CoherentState(7.0, 0.0, "m")
        hlcog.Lindblad(0.3 * kerr(), [0.1 * A("m")], 1.0)
        return qml.state()

    state, exponent = run(circuit), 49 * -0.6j / (0.01 + 0.6j) * -np.expm1(-0.01 - 0.6j)
    assert not state.frames
    assert_close(state.expval(A("m")), 7 * np.exp(exponent - 0.005))


def test_spectrum_and_rates_of_a_bright_kerr_cavity():
    H, omegas = 1e-5 * kerr() + 50 * P("m") + 20 * X("m"), np.array([-0.3, 0.0, 0.4])
    state = run(lambda: (hlcog.Lindblad(H, [A("m")], np.inf), qml.state())[1])
    dense = Dense({"m": np.round(state.frames["m"], 1)}, m=22)
    generator, rho = dense.liouvillian(H, [A("m")]), dense.steady(H, [A("m")])
    change = dense(A("m")) - dense.mean(A("m"), rho) * np.eye(22)
    shifted = generator - np.outer(rho.ravel(), np.eye(22).ravel())
    solved = [
        np.linalg.solve(1j * w * np.eye(484) - shifted, (change @ rho).ravel()) for w in omegas
    ]
    assert_close(
        state.spectrum(H, [A("m")], A("m"), omegas),
        2 * (np.array(solved) @ change.conj().ravel()).real,
        1e-6,
    )
    values = np.linalg.eigvals(generator)
    assert_close(
        hlcog.decay_rates(H, [A("m")], 3), np.sort(-values[np.abs(values).argsort()[:3]].real), 1e-6
    )


def test_explain_shows_the_frame():
    plan = hlcog.explain(qnode(driven))(1e6, 5.0)
    assert (plan.forms, plan.frames) == ({"m": "fock"}, ("m",))
    assert "Moving frames" in str(plan)
    assert not hlcog.explain(qnode(driven))(4.0, 5.0).frames


def bistable(strength, detuning, drive):
    hlcog.Lindblad(strength * kerr() - detuning * N("m") + drive * P("m"), [A("m")], np.inf)
    return qml.expval(N("m"))


@pytest.mark.parametrize("x", [(1e-6, 100, 141421), (1e-7, 30, 73485), (1e-4, 2, 60)])
def test_two_bright_wells_are_refused(x):
    with pytest.raises(hlcog.TermLimitError, match=r"several bright steady states.*finite t"):
        run(bistable, *x)


def test_a_well_that_fills_too_slowly_to_tell_warns():
    with pytest.warns(hlcog.PrecisionWarning, match="several steady states"):
        run(bistable, 0.01, 2, 6.7)


@pytest.mark.parametrize("alpha", [1.0, 8.0, 20.0])
@pytest.mark.parametrize("form", ["auto", "fock"])
def test_a_conditioned_master_equation_leaves_its_outcome_alone(alpha, form):
    def circuit():
        hlcog.CoherentState(alpha, 0.0, "m")
        qml.Hadamard("c")
        outcome = qml.measure("c")
        qml.cond(outcome, lambda: hlcog.Lindblad(1e-4 * kerr(), [0.3 * A("m")], 1.0))()
        return qml.expval(N("m")), qml.expval(outcome)

    assert_close(run(circuit, form=form), (alpha**2 * (1 + np.exp(-0.09)) / 2, 0.5))


def test_an_unread_measurement_leaves_no_frame():
    def circuit():
        bright_photon()
        hlcog.measure_fock("m")
        hlcog.Kerr(0.1, "m")
        return qml.expval(N("m"))

    assert_close(run(circuit), 0.0)


@pytest.mark.parametrize(
    ("nonlinear", "others"),
    [
        (hlcog.FockOperator(np.diag(0.5 * n[:60] * (n[:60] - 1)), "m"), []),
        (hlcog.FockOperator(np.diag(0.5 * n[:201] * (n[:201] - 1)), "m"), []),
        (0.5 * kerr() + qml.Projector([1], "q") @ N("m"), [DOWN("q")]),
    ],
)
def test_a_second_well_within_a_fock_operator_or_beside_a_qubit(nonlinear, others):
    H, jumps = nonlinear - 15 * N("m") + 14 * X("m"), [A("m"), *others]
    found = run(lambda: (hlcog.Lindblad(H, jumps, np.inf), qml.expval(N("m")))[1], tol=1e-6)
    assert_close(found, photons_of_two_wells(), 1e-5)


def photons_of_two_wells():
    """The exact solution of Drummond and Walls, from weights for twice the photons."""
    weights = np.cumprod([1, *(2 * 28**2 / ((n + 1) * np.abs(n - 30 - 1j) ** 2))])
    return 0.5 * np.average(np.arange(len(weights)), weights=weights)


@pytest.mark.parametrize(
    ("prepared", "detuning", "others"),
    [
        (
            [],
            hlcog.FockOperator(np.diag([-15.0, 0, 15]), "t"),
            [hlcog.FockOperator(np.eye(3, k=1), "t")],
        ),
        ([], hlcog.FockOperator(np.diag([-15.0, 0, 15]), "t"), [A("t")]),
        ([], -15 * hlcog.Parity("t"), [A("t")]),
        ([], N("t") - 15 * qml.I("t"), []),
        ([], N("t") - 15 * qml.I("t"), [A("t") @ A("t")]),
        ([hlcog.FockState(1, "t")], -15 * N("t"), []),
        ([qml.X("r")], 7.5 * (qml.Z("r") - qml.Z("q")), []),
    ],
)
def test_a_second_well_beside_a_neighbour_at_rest(prepared, detuning, others):
    def circuit():
        for gate in prepared:
            qml.apply(gate)
        hlcog.Lindblad(0.5 * kerr() + detuning @ N("m") + 14 * X("m"), [A("m"), *others], np.inf)
        return qml.expval(N("m"))

    assert_close(run(circuit, tol=1e-6), photons_of_two_wells(), 1e-5)


@pytest.mark.parametrize("tol", [0, 1e-6])
@pytest.mark.parametrize(
    ("H", "gain"),
    [
        (0.5 * kerr() - 20 * N("m") + 20 * X("m"), []),
        (0.5 * kerr() - 15 * qml.X("q") @ N("m") + 14 * X("m"), []),
        (0.5 * kerr() - 30 * N("m") + 35 * X("m") + 1e-9 * hlcog.Parity("m"), []),
        (N("m"), [0.00725**0.5 * (C("m") @ C("m")), 120000**-0.5 * (A("m") @ A("m") @ A("m"))]),
    ],
)
def test_a_second_attractor_is_never_missed_in_silence(H, gain, tol):
    with pytest.warns(hlcog.PrecisionWarning) as caught:
        run(lambda: (hlcog.Lindblad(H, [A("m"), *gain], np.inf), qml.expval(N("m")))[1], tol=tol)
    assert any("several steady states" in str(each.message) for each in caught)


@pytest.mark.parametrize(("alpha", "chi"), [(300.0, 1e-5), (3000.0, 1e-7)])
def test_a_kerr_pulse_that_shears_bright_light_over_hundreds_of_levels(alpha, chi):
    def circuit():
        hlcog.CoherentState(alpha, 0.0, "m")
        hlcog.Schrodinger((lambda p, t: 2 * p * np.sin(np.pi * t) ** 2) * kerr(), 1.0, [chi])
        return qml.expval(X("m"))

    assert_close(run(circuit), 2 * alpha * np.exp(alpha**2 * np.expm1(-2j * chi)).real, 1e-8)
