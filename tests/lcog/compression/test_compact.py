"""Protocols with few distinct Gaussians stay small, in Gaussian form."""

from itertools import combinations, permutations

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import CD, N, P, X, state_after
from helpers import assert_close, assert_matches_fock, differences, qnode, run
from scipy.stats import unitary_group

import pennylane_hlcog as hlcog

SMALL = {"form": "gaussian", "max_terms": 64}


@pytest.mark.parametrize("pauli", [qml.X, qml.Y])
def test_a_segmented_force_across_the_z_axis(pauli):
    def circuit(drive):
        for force in drive:
            qml.evolve(0.7 * N("m") + (pauli("q") + 0.6 * pauli("r")) @ X("m") * force, 0.8)
            (qml.RX if pauli is qml.X else qml.RY)(force, "q")
        return qml.expval(qml.Z("q") + qml.Z("r") @ N("m"))

    def expected(drive):
        return fock.results(lambda: circuit(drive), ["q", "r"], ["m"], 25)[0].real

    drive, node = np.cos(np.arange(12.0)) / 8, qnode(circuit, form="gaussian", max_terms=16)
    assert_close(node(drive), expected(drive), 1e-9)
    slope = differences(lambda t: expected(drive * (1 + t[0])), np.zeros(1))[0]
    assert_close(qml.grad(node)(qml.numpy.array(drive)) @ drive, slope, 1e-8)


def parity_check(T, **how):
    hlcog.LossChannel(T, "m")
    qml.H("q")
    hlcog.ControlledRotation(0.0, np.pi, ["q", "m"])
    qml.H("q")
    return qml.measure("q", reset=True, **how)


@pytest.mark.parametrize("T", [1 - 2e-5, 1 - np.array([1e-5, 3e-5])])
def test_unread_parity_checks_on_a_bright_cat(T):
    def circuit():
        hlcog.CatState(20.0, 0.0, 0, wires="m")
        for _ in range(40 if np.ndim(T) == 0 else 3):
            parity_check(T)
        return qml.expval(hlcog.Parity("m"))

    kept = T ** (40 if np.ndim(T) == 0 else 3)
    assert_close(run(circuit, **SMALL), np.exp(-800 * (1 - kept)), 1e-9)


@pytest.mark.parametrize("squeezing", [0.0, 0.3])
def test_postselected_parity_checks(squeezing):
    def circuit():
        hlcog.CatState(1.2, 0.0, 0, wires="m")
        hlcog.Squeezing(squeezing, 0.0, "m")
        for k in range(16):
            parity_check(0.95, postselect=int(k > 7))
        return qml.expval(N("m")), hlcog.postselection_probability()

    assert_matches_fock(circuit, ["q"], ["m"], 36, 1e-9, **({} if squeezing else SMALL))


@pytest.mark.parametrize("corrects", [False, True])
@pytest.mark.parametrize("tol", [0, 1e-6])
def test_sampled_parity_checks(corrects, tol):
    T, shots = 1 - 0.05 / 400, 300 if corrects else 4000

    def circuit():
        hlcog.CatState(20.0, 0.0, 0, wires="m")
        record = []
        for _ in range(10):
            record.append(parity_check(T))
            if corrects:
                qml.cond(record[-1], qml.X)("count")
        return qml.sample(record), qml.sample(hlcog.Parity("m")), qml.sample(wires="count")

    bits, parity, count = run(circuit, shots=shots, seed=0, tol=tol, **SMALL)
    assert (parity == 1 - 2 * bits[:, -1]).all()
    assert (count[:, 0] == corrects * bits.sum(1) % 2).all()
    assert_close(1 - 2 * bits.mean(0), np.exp(-0.1 * np.arange(1, 11)), 3 / shots**0.5)
    assert_close(abs(np.diff(bits)).mean(), -np.expm1(-0.1) / 2, 0.3 / shots**0.5)


def breed(rounds, prepare, wires):
    if not rounds:
        return prepare(wires[0])
    breed(rounds - 1, prepare, wires)
    breed(rounds - 1, prepare, wires[1:])
    hlcog.Beamsplitter(np.pi / 4, 0.0, wires[:2])
    return hlcog.measure_homodyne(wires[1], np.pi / 2, postselect=0.0)


def lossy_cat(alpha, r, T):
    return lambda wire: (
        hlcog.CatState(alpha, 0.0, 0, wires=wire),
        hlcog.Squeezing(r, 0.0, wire),
        hlcog.LossChannel(T, wire),
    )


def bred_density(rounds, prepare):
    """Each round squares <p|ρ|p> and stretches it by sqrt(2)."""
    p = np.linspace(-14, 14, 1401)
    single = fock.final_state(lambda: prepare(0), [], [0], 90, hbar=1)
    scale = 2 ** (rounds / 2)
    return p, single.marginal(0, p / scale, np.pi / 2) ** 2**rounds


def test_four_rounds_of_lossy_breeding():
    prepare = lossy_cat(3.0, 0.5, 0.97)
    p, density = bred_density(4, prepare)

    def circuit(measurement):
        breed(4, prepare, range(5))
        return measurement()

    state = run(circuit, qml.state, hbar=1)
    assert (state.levels, state.num_terms) == ({}, 17**2)
    assert_close(state.expval(P(0) ** 2), density @ p**2 / density.sum(), 1e-8)
    chance = run(circuit, hlcog.postselection_probability, hbar=1)
    assert_close(chance / (density.sum() * 0.02), 1.0, 1e-8)
    sampled = run(circuit, lambda: qml.var(P(0)), hbar=1, shots=4000, seed=0)
    assert_close(sampled, density @ p**2 / density.sum(), 0.06)


def test_breeding_has_gradients_and_batches():
    def circuit(T):
        breed(2, lossy_cat(2.0, 0.3, T), range(3))
        return qml.expval(P(0) ** 2)

    def expected(T):
        p, density = bred_density(2, lossy_cat(2.0, 0.3, T[0]))
        return density @ p**2 / density.sum()

    node = qnode(circuit, hbar=1)
    assert_close(node(np.array([0.8, 0.9])), np.array([expected([0.8]), expected([0.9])]), 1e-8)
    assert_close(
        qml.grad(node)(qml.numpy.array(0.9)), differences(expected, np.array([0.9]))[0], 1e-7
    )


@pytest.mark.parametrize("form", ["auto", "fock"])
def test_snapshots_see_each_prefix(form):
    def steps(count, look=lambda: None):
        for k in range(count):
            qml.RX(0.4, "q")
            look()
            qml.H("q")
            CD(0.2, 0.3 * k, ["q", "m"])
            hlcog.LossChannel(0.9, "m")
            if k == 2:
                qml.measure("q", postselect=0)

    def looks():
        return [qml.expval(qml.Y("q") @ X("m")), hlcog.postselection_probability()]

    def look():
        for k, mp in enumerate(looks()):
            qml.Snapshot(f"look {k}", measurement=mp)
        qml.Snapshot("state")

    taken = qml.snapshots(qnode(lambda: (steps(5, look), qml.probs("q"))[1], form=form))()
    for k in range(5):
        expected = fock.results(lambda k=k: (steps(k), qml.RX(0.4, "q"), looks()), ["q"], ["m"], 20)
        assert_close([taken["look 0"][k], taken["look 1"][k]], expected, 1e-9)
        assert_close(taken["state"][k].expval(qml.Y("q") @ X("m")), expected[0], 1e-9)


def test_snapshots_with_shots_and_broadcasting():
    def circuit(size):
        qml.Snapshot("before", measurement=qml.expval(X(0)))
        hlcog.Displacement(size, 0.0, 0)
        qml.Snapshot("after", measurement=qml.expval(X(0)))
        return qml.expval(X(0))

    taken = qml.snapshots(qnode(circuit))(np.array([1.0, 2.0]))
    assert_close((taken["before"], taken["after"]), (0.0, np.array([2.0, 4.0])))
    taken = qml.snapshots(qnode(circuit, shots=2500, seed=0))(1.5)
    assert 0 < abs(taken["after"] - 3) < 0.08


def test_time_bins_are_correlated_as_a_moving_average():
    def circuit():
        outcomes = []
        for _ in range(40):
            hlcog.Squeezing(0.8, 0.0, 1)
            hlcog.Beamsplitter(0.6, 0.0, [0, 1])
            outcomes.append(hlcog.measure_homodyne(1))
        return qml.sample(outcomes[:2]), [qml.sample(m) for m in outcomes[2:]]

    first, _ = run(circuit, shots=5000, seed=0)
    c, s, v = np.cos(0.6), np.sin(0.6), np.exp(-1.6)
    rows = np.array([[s, c, 0], [s * c, -s * s, c]])
    assert_close(np.cov(first.T), rows * [1, v, v] @ rows.T, 0.025)


def permanent(matrix):
    rows = np.arange(len(matrix))
    return sum(matrix[rows, list(columns)].prod() for columns in permutations(rows))


@pytest.mark.parametrize("displaced", [False, True])
def test_a_pattern_after_lossy_boson_sampling(displaced):
    U, photons = unitary_group.rvs(12, random_state=0), 5 if displaced else 6

    def circuit():
        for mode in range(photons):
            hlcog.FockState(1, mode)
        hlcog.InterferometerUnitary(U, range(12))
        for mode in range(12):
            hlcog.LossChannel(0.7, mode)
        if displaced:  # too little to matter, but no longer a permanent
            hlcog.Displacement(1e-12, 0.0, 1)
        return qml.expval(hlcog.FockStateProjector([0, 1, 1, 0, 0, 1, 0, 0, 0, 0, 1, 0], range(12)))

    inputs = combinations(range(photons), 4)
    total = sum(abs(permanent(U[np.ix_([1, 2, 5, 10], kept)])) ** 2 for kept in inputs)
    assert_close(run(circuit) / (total * 0.7**4 * 0.3 ** (photons - 4)), 1.0, 1e-9)


def test_moments_of_many_clicks():
    def circuit(r, function):
        for mode in range(0, 14, 2):
            hlcog.TwoModeSqueezing(r, 0.0, [mode, mode + 1])
        return function([hlcog.measure_threshold(mode) for mode in range(14)])

    chance = np.tanh(0.5) ** 2
    moments = run(circuit, 0.5, lambda m: (qml.expval(sum(m)), qml.var(sum(m))), **SMALL)
    assert_close(moments, (14 * chance, 28 * chance * (1 - chance)))
    gradient = qml.grad(lambda r: run(circuit, r, lambda m: qml.expval(sum(m))))
    assert_close(gradient(qml.numpy.array(0.5)), 28 * np.tanh(0.5) / np.cosh(0.5) ** 2)
    assert_close(run(circuit, 0.5, lambda m: qml.expval(sum(m[:6]) > 0)), 1 - (1 - chance) ** 3)


@pytest.mark.parametrize("counts", [False, True])
def test_a_fresh_photon_in_each_pass_of_a_loop(counts):
    def circuit():
        seen = []
        for _ in range(14):
            hlcog.FockState(1, "in")
            hlcog.Beamsplitter(0.3, 0.0, ["loop", "in"])
            seen += [hlcog.measure_fock("in")] if counts else []
        return (
            [qml.sample(each) for each in (N("loop"), *seen)] if counts else qml.expval(N("loop"))
        )

    result = run(circuit, shots=1000 if counts else None, seed=0)
    assert_close(
        np.mean(result[0] if counts else result), 1 - np.cos(0.3) ** 28, 0.06 if counts else 1e-9
    )
    assert not counts or (np.sum(result, 0) == 14).all()


def test_unlikely_coincidences():
    def circuit(joined):
        for mode in range(0, 6, 2):
            hlcog.TwoModeSqueezing(0.03, 0.0, [mode, mode + 1])
        for mode in (1, 3) * joined:
            hlcog.Beamsplitter(0.3, 0.0, [mode, mode + 1])
        for mode in range(6):
            hlcog.LossChannel(0.1, mode)
            hlcog.measure_threshold(mode, postselect=1)
        return hlcog.postselection_probability()

    t, n = np.tanh(0.03) ** 2, np.arange(1, 40)
    expected = ((1 - t) * t**n @ (1 - 0.9**n) ** 2) ** 3
    assert_close(run(circuit, False) / expected, 1.0, 1e-8)
    with pytest.raises(hlcog.PrecisionError, match=r"lost in.*rounding.*It may be possible"):
        run(circuit, True, form="gaussian")


def test_a_dim_cat_under_parity_checks_stays_gaussian():
    def gates():
        hlcog.CatState(2.0, 0.0, 0, wires="m")
        for _ in range(30):
            parity_check(0.99)

    assert state_after(gates).levels == {}
