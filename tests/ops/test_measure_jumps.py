"""`measure_jumps`, and master equations that run as one ket for each shot."""

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, UP, A, C, Dense, N, P, X, kerr
from helpers import assert_close, differences, qnode, run
from scipy.linalg import expm
from scipy.stats import binom, chisquare

import pennylane_hlcog as hlcog


def ten_photons(T=1.0, efficiency=0.6, **how):
    hlcog.FockState(10, "m")
    seen, unseen = A("m") * efficiency**0.5, A("m") * (1 - efficiency) ** 0.5
    return hlcog.measure_jumps(0.3 * kerr(), [seen], T, [unseen], **how)


CHANCE = -0.6 * np.expm1(-1)


def test_counts_are_binomial_and_leave_the_rest():
    counts, left = run(lambda: (qml.sample(ten_photons()), qml.sample(N("m"))), shots=3000, seed=1)
    assert counts.shape == (3000, 1)
    expected = np.diff(binom.cdf([-1, 1, 2, 3, 4, 5, 6, 10], 10, CHANCE)) * 3000
    assert chisquare(np.bincount(counts[:, 0].clip(1, 7))[1:], expected).pvalue > 1e-3
    assert abs((left - (10 - counts[:, 0]) * np.exp(-1) / (1 - CHANCE)).mean()) < 0.1


def test_outcomes_drive_cond_and_feedforward():
    def circuit():
        qml.X("q")
        clicks = hlcog.measure_jumps(None, [DOWN("q")], 0.7)
        qml.cond(clicks[0] > 0, qml.X)("q")
        hlcog.feedforward(clicks[0], 100.0, 0.0, wires="m")
        return qml.sample(clicks[0]), qml.sample(qml.Z("q")), qml.sample(X("m"))

    counts, z, x = run(circuit, shots=400, seed=2)
    assert (z == -1).all()
    assert np.array_equal(x > 100, counts == 1)
    assert abs(counts.mean() + np.expm1(-0.7)) < 0.11


def test_clicks_herald_what_they_are_entangled_with():
    def circuit():
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(2.5, 0.0, ["q", "m"])
        qml.DepolarizingChannel(0.0001, "r")
        clicks = hlcog.measure_jumps(None, [DOWN("q")], 30.0)
        return qml.sample(clicks[0]), qml.sample(X("m"))

    counts, x = run(circuit, shots=200, seed=3)
    assert np.array_equal(x < 0, counts == 1)


def test_postselecting_a_count_loses_shots():
    def circuit():
        ten_photons(postselect=[4])
        return hlcog.postselection_probability(), qml.expval(N("m"))

    chance, photons = run(circuit, shots=2000, seed=4)
    assert abs(chance - binom.pmf(4, 10, CHANCE)) < 0.04
    assert abs(photons - 6 * np.exp(-1) / (1 - CHANCE)) < 0.25
    with pytest.raises(qml.exceptions.DeviceError, match="shots"):
        run(circuit)


def test_no_clicks_is_exact_and_differentiable():
    def circuit(x):
        ten_photons(*x, postselect=[0])
        return hlcog.postselection_probability(), qml.expval(N("m"))

    def exact(x):
        silent = 1 + x[1] * np.expm1(-x[0])
        return np.array([silent**10, 10 * np.exp(-x[0]) / silent])

    x = np.array([1.0, 0.6])
    assert_close(np.array(run(circuit, x)), exact(x))
    slopes = qml.jacobian(lambda x: qml.math.stack(qnode(circuit)(x)))(qml.numpy.array(x))
    assert_close(slopes, differences(exact, x), 1e-8)
    times = np.array([0.0, 0.5, 3.0])
    assert_close(np.array(run(circuit, [times, 0.6], tol=1e-7)), exact([times, 0.6]), 1e-5)
    assert abs(run(circuit, [0.1, 0.6], shots=4000, seed=5)[0] - exact([0.1, 0.6])[0]) < 0.035


def test_no_clicks_is_a_non_hermitian_hamiltonian():
    H, dense = DOWN("q") @ C("m") + UP("q") @ A("m") + 0.4 * X("m"), Dense(q=2, m=14)

    def circuit(rate):
        hlcog.measure_jumps(
            H, [(lambda p, t: p + 0 * t) * A("m")], 2.0, params=[rate], postselect=[0]
        )
        return hlcog.postselection_probability()

    def exact(x):
        return np.linalg.norm(expm(-2j * dense(H) - x[0] ** 2 * dense(N("m")))[:, 0]) ** 2

    assert_close(run(circuit, 0.9), exact([0.9]))
    assert_close(
        qml.grad(qnode(circuit))(qml.numpy.array(0.9)), differences(exact, np.array([0.9]))[0], 1e-8
    )


def test_no_clicks_from_bright_gaussian_light():
    def circuit():
        hlcog.CatState(100.0, 0.0, 0, "m")
        hlcog.measure_jumps(None, [A("m") - 90 * qml.I("m")], 0.002, postselect=[0])
        return qml.expval(X("m")), hlcog.postselection_probability()

    # Each half stays coherent and relaxes towards 90, with clicks at the rate |α − 90|².
    x, chance = run(circuit)
    assert_close(chance, 0.5 * np.exp(100 * np.expm1(-0.002)))
    assert_close(x, 2 * (90 + 10 * np.exp(-0.001)))


def test_mean_counts_need_no_shots():
    def circuit(x):
        qml.X("q")
        hlcog.FockState(3, "m")
        clicks = hlcog.measure_jumps(0.3 * kerr(), [A("m") * x[0], DOWN("q")], x[1], [0.5 * A("m")])
        return qml.expval(clicks[0] + 2 * clicks[1] + 1), qml.expval(clicks), qml.expval(N("m"))

    def exact(x):
        rate = x[0] ** 2 + 0.25
        return np.array([-3 * x[0] ** 2 / rate * np.expm1(-rate * x[1]), -np.expm1(-x[1])])

    x = np.array([0.8, 1.2])
    assert_close(run(circuit, x), (exact(x) @ [1, 2] + 1, exact(x), 3 * np.exp(-0.89 * 1.2)))
    slopes = qml.grad(lambda x: qnode(circuit)(x)[0])(qml.numpy.array(x))
    assert_close(slopes, [1, 2] @ differences(exact, x), 1e-8)
    times = np.array([0.0, 1.0, 2.0])
    assert_close(run(circuit, [0.8, times])[1], exact([0.8, times]).T)


def test_a_mean_count_is_conditioned_on_what_follows():
    def circuit():
        clicks = ten_photons()
        hlcog.measure_fock("m", postselect=3)
        return qml.expval(clicks[0])

    assert_close(run(circuit), 7 * 0.6)


def test_a_mean_count_of_bright_light_under_an_envelope():
    def circuit():
        hlcog.CoherentState(20.0, 0.0, "m")
        clicks = hlcog.measure_jumps(
            None, [hlcog.piecewise(1.0) * A("m")], 2.0, params=[np.array([0.5, 0.3])]
        )
        return qml.expval(clicks[0])

    assert_close(run(circuit), -400 * np.expm1(-0.17), 1e-9)


@pytest.mark.parametrize(
    "measure",
    [lambda c: qml.var(c[0]), lambda c: qml.expval(c[0] ** 2), lambda c: qml.expval(c[0] > 1)],
)
def test_anything_else_needs_shots(measure):
    with pytest.raises(qml.exceptions.DeviceError, match="shots"):
        run(lambda: measure(ten_photons()))


def test_an_unread_outcome_is_a_lindblad():
    assert_close(run(lambda: (ten_photons(), qml.expval(N("m")))[1]), 10 / np.e)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"postselect": [0, 0]}, "for each of the 1"),
        ({"postselect": [-1]}, "from 0 up"),
        ({"T": np.inf, "postselect": [0]}, "finite"),
    ],
)
def test_bad_arguments(how, message):
    with pytest.raises(ValueError, match=message):
        run(lambda: (ten_photons(**how), qml.expval(N("m")))[1])


def test_it_can_be_drawn_and_remapped():
    node = qnode(lambda: qml.expval(ten_photons()[0]))
    assert "ℒ" in qml.draw(node)()
    assert_close(qml.map_wires(node, {"m": "cavity"})(), 10 * CHANCE)


def three_modes():
    for mode in "abc":
        hlcog.CoherentState(2.0, 0.0, mode)
    H = 0.01 * (N("a") @ N("b") + N("b") @ N("c"))
    hlcog.Lindblad(H, [0.5 * A(mode) for mode in "abc"], 0.4)
    return qml.expval(N("b"))


def test_shots_go_past_the_density_matrix():
    with pytest.raises(
        hlcog.TermLimitError, match=r"give the QNode shots, or use HybridState.traj"
    ):
        run(three_modes)
    assert abs(run(three_modes, shots=20, seed=6) - 4 * np.exp(-0.1)) < 1.6


def test_single_runs_give_the_master_equation_with_shots():
    H, jumps = (
        0.2 * kerr() + hlcog.piecewise(2.0) * P("m") + qml.X("q") @ N("m"),
        [A("m"), 0.5 * DOWN("q")],
    )
    steps, dense = np.array([2.5, 1.0]), Dense(q=2, m=30)

    def circuit(t):
        hlcog.ThermalState(0.1, "spectator")
        hlcog.Kerr(0.1, "spectator")
        hlcog.Lindblad(H + 1e-9 * (N("spectator") @ N("m")), jumps, t, [steps])
        return qml.sample(N("m"))

    samples = run(circuit, np.array([1.0, 2.0]), shots=100, seed=7)
    means = [
        dense.mean(N("m"), rho).real
        for rho in dense.evolved(dense.vacuum, H, jumps, [steps], [0, 1, 2])
    ]
    assert (abs(samples.mean(1) - means) < 0.45 * samples.std(1)).all()


def test_a_mean_count_beside_a_mode_that_is_then_measured():
    def circuit():
        clicks = ten_photons()
        hlcog.measure_fock("m")
        return qml.expval(clicks[0]), qml.expval(N("m"))

    assert_close(run(circuit), (10 * CHANCE, 0.0))


@pytest.mark.parametrize("rate", [1e-12, 1e12])
def test_a_mean_count_in_any_units(rate):
    def circuit():
        hlcog.CoherentState(30.0, 0.0, "m")
        return qml.expval(hlcog.measure_jumps(None, [A("m") * rate**0.5], 1 / rate)[0])

    assert_close(run(circuit), -900 * np.expm1(-1), 1e-9)
