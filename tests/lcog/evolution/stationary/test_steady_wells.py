"""Steady states and slow rates with a second well that nothing near the first one shows."""

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, UP, A, C, Dense, N, X, kerr
from helpers import assert_close, differences, qnode, run
from scipy import sparse
from scipy.sparse.linalg import eigs

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.evolution.semiclassical import mean_field
from pennylane_hlcog.lcog.evolution.stationary import attractors, steady_state

ONE = qml.I("m")


def liouvillian(dense, H, jumps):
    one, jumps = sparse.eye_array(dense.size), [sparse.csr_array(dense(L)) for L in jumps]
    matrix = dense(H)
    drift = -1j * sparse.csr_array(matrix * (np.abs(matrix) > 1e-13))
    drift = drift - sum(L.conj().T @ L for L in jumps) / 2
    leaps = sum(sparse.kron(L, L.conj()) for L in jumps)
    return (sparse.kron(drift, one) + sparse.kron(one, drift.conj()) + leaps).tocsr()


def photons(H, jumps, prepare=lambda: None, **options):
    def circuit():
        prepare()
        hlcog.Lindblad(H, jumps, np.inf)
        return qml.expval(N("m"))

    return run(circuit, **options)


def drummond_walls(detuning, force):
    """⟨n⟩ for H = a†²a²/2 − detuning · n + force · x and the jump a, from the exact solution."""
    k = np.arange(400)
    weights = np.cumprod([1, *(8 * force**2 / ((k + 1) * np.abs(k - 2 * detuning - 1j) ** 2))])
    return 0.5 * np.average(np.arange(401), weights=weights)


def bistable(detuning):
    """At the detuning 15, the bright well has 18 photons and nearly all the weight."""
    return 0.5 * kerr() - detuning @ N("m") + 14 * X("m")


def pumped_to_plus(rate):
    """Its steady state is |+⟩, and it appears with all three Pauli matrices."""
    return rate**0.5 * 0.5 * (qml.Z("q") - 1j * qml.Y("q"))


def test_a_well_that_needs_a_qubit_in_superposition():
    found = photons(bistable(15 * qml.X("q")), [A("m"), pumped_to_plus(50)], tol=1e-6)
    assert_close(found, drummond_walls(15, 14), 1e-5)


def test_a_well_in_a_conserved_state_along_an_oblique_axis_warns():
    H = bistable(9 * qml.X("q") + 12 * qml.Y("q"))
    with pytest.warns(hlcog.PrecisionWarning) as caught:
        photons(H, [A("m")], lambda: qml.U2(np.arctan2(4, 3), 0.0, "q"), tol=1e-6)
    assert any("several steady states" in str(each.message) for each in caught)


@pytest.mark.parametrize("most_exact", [1, 16])
def test_a_well_in_which_a_qubit_no_longer_absorbs(most_exact, monkeypatch):
    """Absorptive bistability: the qubit blocks the cavity, but is saturated by 137 photons."""
    monkeypatch.setattr(mean_field, "MOST_EXACT_STATES", most_exact)
    H = 1000 * (DOWN("q") @ C("m") + UP("q") @ A("m")) + 8 * X("m")
    jumps = [A("m"), 10 * DOWN("q")]
    with pytest.warns(hlcog.PrecisionWarning, match="several steady states"):
        photons(H, jumps, tol=1e-6)


def test_a_well_that_a_photon_trapped_by_two_photon_loss_makes():
    jumps = [A("m"), A("b") @ A("b")]
    found = photons(bistable(15 * N("b")), jumps, lambda: hlcog.FockState(1, "b"), tol=1e-6)
    assert_close(found, drummond_walls(15, 14), 1e-5)


def test_a_well_that_a_cosine_makes():
    """Far from the vacuum, the cosine has another minimum, at about 100 photons."""
    cosine = 0.5 * sum(hlcog.Displacement(0.25, side * np.pi / 2, "m") for side in (1, -1))
    H = N("m") - X("m") - 55 * cosine
    with pytest.warns(hlcog.PrecisionWarning, match="second well cannot be excluded"):
        photons(H, [0.7 * A("m")], tol=1e-6)


def test_a_cycle_of_two_modes_warns():
    """The pump cools the mirror, but also sustains a swing of |β| = 3.1 once that has begun."""
    H = N("m") + N("b") + 0.2 * N("m") @ X("b") + 0.25 * X("m")
    with pytest.warns(hlcog.PrecisionWarning, match="second well cannot be excluded"):
        photons(H, [0.3 * A("m"), 0.03 * A("b")], tol=1e-3)


def ladder_jumps(size, gain):
    n = np.arange(1.0, size)
    return [hlcog.FockOperator(np.diag(rates**0.5, k), "m") for rates, k in ((gain(n), -1), (n, 1))]


def test_a_well_far_up_a_fock_operator():
    jumps = ladder_jumps(400, lambda n: n * np.where((n > 220) & (n < 290), 30, 0.7))
    with pytest.warns(hlcog.PrecisionWarning, match="several steady states"):
        photons(None, jumps)


def test_a_large_fock_operator_with_one_well_does_not_warn():
    assert_close(photons(None, ladder_jumps(400, lambda n: 0.2 * n)), 0.25, 1e-9)
    n = np.arange(300)
    H = hlcog.FockOperator(np.diag(0.5 * n * (n - 1)), "m") + 5 * N("m") + 12 * X("m")
    assert_close(photons(H, [A("m")], tol=1e-7), drummond_walls(-5, 12), 1e-5)


def test_a_well_that_fills_slowly_and_empties_more_slowly_still_warns():
    jumps = ladder_jumps(60, lambda n: n * np.where(n < 16, 0.01, np.where(n < 45, 100, 0.01)))
    with pytest.warns(hlcog.PrecisionWarning, match="several steady states"):
        photons(None, jumps)


def test_a_well_that_is_not_held_or_not_searched_for_warns(monkeypatch):
    H, jumps = bistable(15 * qml.X("q")), [A("m"), pumped_to_plus(50)]
    limits = [(steady_state, "ENTRIES_FOR_UNSEEN_WELLS"), (steady_state, "WORK_FOR_UNSEEN_WELLS")]
    for module, name in [*limits, (attractors, "MOST_STATES")]:
        with monkeypatch.context() as patch, pytest.warns(hlcog.PrecisionWarning, match="excluded"):
            patch.setattr(module, name, 1)
            photons(H, jumps, tol=1e-6)


def test_members_of_a_batch_have_their_own_wells_and_slopes():
    def circuit(x):
        H = bistable(qml.X("q") * x[0])
        hlcog.Lindblad(H, [A("m"), pumped_to_plus(50)], np.inf)
        return qml.expval(N("m"))

    want = [drummond_walls(detuning, 14) for detuning in (-15, 15)]
    assert_close(run(circuit, np.array([[-15.0, 15.0]]), tol=1e-6), want, 1e-5)
    slope = qml.grad(qnode(circuit, tol=1e-6))(qml.numpy.array([15.0]))
    assert_close(slope, differences(lambda x: drummond_walls(x[0], 14), np.array([15.0])), 1e-3)


def test_the_switching_rate_of_a_well_that_a_qubit_makes():
    H, jumps = bistable(15 * qml.X("q")), [A("m"), pumped_to_plus(50)]
    alone = liouvillian(Dense(m=55), bistable(15 * ONE), [A("m")])
    want = np.sort(-eigs(alone, 2, sigma=1e-3)[0].real)
    assert np.abs(hlcog.decay_rates(H, jumps, 2) - want).max() < 1e-3 * want[1]


@pytest.mark.parametrize("detuning", [-6.0, 6.0])
def test_an_ordinary_driven_cavity_and_qubit_do_not_warn(detuning):
    H = detuning * N("m") + 2 * X("m") + qml.Z("q") + DOWN("q") @ C("m") + UP("q") @ A("m")
    jumps, dense = [A("m"), 0.3 * DOWN("q")], Dense(q=2, m=10)
    assert_close(photons(H, jumps), dense.mean(N("m"), dense.steady(H, jumps)), 1e-8)
