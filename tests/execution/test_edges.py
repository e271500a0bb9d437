"""Right numbers where a heuristic meets an unusual scale, a gap or a zero."""

from fractions import Fraction

import numpy as np
import pennylane as qml
import pytest
from circuits import CD, N, P, X, state_after
from helpers import assert_close, qnode, run
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import eval_laguerre, roots_laguerre

import pennylane_hlcog as hlcog

A, C = hlcog.AnnihilationOp, hlcog.CreationOp
OPTICAL = 2 * np.pi * 2e14


def slope_at(circuit, value=0.0, **options):
    return qml.grad(qnode(circuit, **options))(qml.numpy.array(value))


@pytest.mark.parametrize(
    "a, r, gamma", [(12, 0.8, 0.34), (5, 0.0, 0.5), (2, 0.3, 0.2), (0, -1.0, 0.05), (9, 1.2, -0.2)]
)
def test_a_cubic_kick_never_wraps_round(a, r, gamma):
    def circuit(back):
        hlcog.DisplacedSqueezedState(a, 0.0, r, 0.0, "m")
        hlcog.CubicPhase(gamma, "m")
        if back:
            hlcog.CubicPhase(-gamma, "m")
        return qml.expval(P("m"))

    assert_close(run(circuit, False), gamma * (4 * a * a + np.exp(-2 * r)), 1e-9)
    if abs(gamma) * a * a < 20:
        assert_close(run(circuit, True), 0.0, 1e-9)


def test_the_slope_of_a_strong_cubic_kick():
    def circuit(a):
        hlcog.DisplacedSqueezedState(a, 0.0, 0.5, 0.0, "m")
        hlcog.CubicPhase(0.4, "m")
        return qml.expval(P("m"))

    assert_close(slope_at(circuit, 5.0), 0.4 * 8 * 5, 1e-8)


@pytest.mark.parametrize("tol", [0, 1e-6])
def test_an_excursion_that_is_over_by_the_end_of_an_evolution(tol):
    """The light goes out to 36 photons and comes back, and only the qubit's phase remembers."""

    def circuit():
        qml.Hadamard("q")
        qml.evolve(N("m") + 3 * (qml.Projector([1], "q") @ X("m")), 2 * np.pi + 0.0)
        hlcog.Lindblad(
            N("m") + 3.1 * (qml.Projector([1], "q") @ X("m")), [1e-30 * A("m")], 2 * np.pi
        )
        return qml.expval(qml.X("q"))

    assert_close(run(circuit, form="fock", tol=tol), np.cos(2 * np.pi * 3.1**2), 1e-9 + 20 * tol)


def kerr_response():
    """d<x>/dg at g = 0, from the one coherence that a weak drive makes."""
    rate = 1j + 0.5
    return 2 * (-np.expm1(-rate) / rate).real


@pytest.mark.parametrize("tol", [0, 1e-6, 3e-3])
@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1.0, 1e9])
def test_a_slope_at_zero_in_any_unit(unit, tol):
    def circuit(g):
        hlcog.Lindblad(
            P("m") * (g / unit) + (N("m") @ N("m")) * (1 / unit), [unit**-0.5 * A("m")], unit
        )
        return qml.expval(X("m"))

    assert_close(slope_at(circuit, tol=tol), kerr_response(), 1e-9 + 100 * tol)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_slope_by_a_time_of_zero_or_of_nanoseconds(unit):
    def circuit(t):
        H = (1e-6 * P("m") + 1e3 * (N("m") @ N("m") - N("m"))) * (1 / unit)
        hlcog.Lindblad(H, [unit**-0.5 * A("m")], t)
        return qml.expval(X("m"))

    assert_close(slope_at(circuit, 0.0) * unit * 1e6, 2.0, 1e-8)
    assert_close(slope_at(circuit, unit) * unit * 1e6, 2 * np.exp(-0.5), 1e-8)


@pytest.mark.parametrize("tol", [0, 1e-6])
def test_a_slope_at_zero_far_from_resonance_and_long_after_damping(tol):
    def detuned(g):
        qml.evolve(P("m") * (1e3 * g) + 1e3 * (N("m") @ N("m")), 1.0)
        return qml.expval(X("m"))

    def damped(g):
        H = P("a") * g + A("a") @ C("b") + C("a") @ A("b") + 0.01 * (C("b") ** 2 @ A("b") ** 2)
        hlcog.Lindblad(H, [2 * A("a"), 2 * A("b")], 200.0)
        return qml.expval(P("b"))

    assert_close(slope_at(detuned, tol=tol), 2 * np.sin(1e3), 1e-8 + 100 * tol)
    assert_close(slope_at(damped, tol=tol), -0.4, 1e-8 + 100 * tol)


@pytest.mark.parametrize("tol", [1e-6, 3e-3, 0.1])
def test_a_slope_at_zero_in_a_mixture(tol):
    def circuit(theta):
        qml.X("q")
        qml.BitFlip(0.2, "q")
        hlcog.JaynesCummings(theta, 0.0, ["q", "m"])
        return qml.expval(qml.X("q") @ P("m"))

    assert_close(slope_at(circuit, tol=tol), -1.6)


@pytest.mark.parametrize("distance, steps", [(7, 1), (12, 1), (2, 12)])
def test_a_branch_that_is_negligible_until_a_later_postselection(distance, steps):
    def probe(zero, one):
        for _ in range(steps):
            hlcog.ControlledDisplacement(zero, 0.0, one, 0.0, ["q", "probe"])
            hlcog.measure_homodyne("probe", postselect=0.0)

    def circuit():
        qml.Hadamard("q")
        hlcog.ControlledDisplacement(0.0, 0.0, 2.0, 0.0, ["q", "m"])
        probe(0.0, distance)
        hlcog.Kerr(0.1, "m")
        hlcog.Displacement(0.1, 0.0, "m")
        hlcog.Displacement(-0.1, 0.0, "m")
        probe(distance, 0.0)
        return qml.expval(N("m"))

    assert_close(run(circuit), 2.0, 1e-9)


def test_high_moments_weigh_the_tail():
    def thermal():
        hlcog.ThermalState(1.0, "m")
        hlcog.Kerr(0.3, "m")

    def coherent():
        hlcog.CoherentState(1.0, 0.0, "m")
        hlcog.Kerr(2 * np.pi, "m")
        return qml.expval(A("m") ** 28), qml.expval(C("m") ** 12 @ A("m") ** 12)

    assert_close(run(lambda: (thermal(), qml.expval(N("m") ** 8))[1]), 545835.0, 1e-9)
    assert_close(run(coherent), (1.0, 1.0), 1e-9)
    with pytest.warns(hlcog.PrecisionWarning, match="weighs the levels that were cut"):
        state_after(thermal).expval(N("m") ** 8)


@pytest.mark.parametrize("force", [1e-5, 1e-7, np.array([1e-7, 1e-5])])
def test_weak_light_has_its_moments_to_relative_accuracy(force):
    def circuit():
        H = 0.5 * (C("m") ** 2 @ A("m") ** 2) + qml.s_prod(force, X("m"))
        hlcog.Lindblad(H, [A("m")], 80.0)
        return [qml.expval(C("m") ** k @ A("m") ** k) for k in (1, 2, 3)]

    n, pairs, triples = run(circuit)
    assert_close((pairs / n**2 / 0.5, triples / n**3 / 0.1), (0 * n + 1, 0 * n + 1), 1e-8)


def test_weak_light_through_gates():
    def circuit():
        hlcog.ThermalState(1e-8, "a")
        hlcog.Kerr(0.3, "a")
        hlcog.Kerr(0.3, "b")
        hlcog.Displacement(1e-7, 0.2, "b")
        return [qml.expval(C(m) ** 3 @ A(m) ** 3) for m in "ab"]

    assert_close(np.array(run(circuit)) / [6e-24, 1e-42], np.ones(2), 1e-7)


@pytest.mark.parametrize(
    "omega, kappa, t",
    [(2 * np.pi * 5e9, 30, 0.03), (1.2e15, 1, 1.0), (1, 1, np.array([0.7, 1e12, 1e30]))],
)
def test_a_slow_decay_beside_a_fast_rotation(omega, kappa, t):
    def circuit(root):
        hlcog.CoherentState(3.0, 0.0, "m")
        hlcog.Lindblad(omega * N("m"), [A("m") * root], t)
        return qml.expval(N("m"))

    photons = 9 * np.exp(-kappa * t)
    assert_close(run(circuit, kappa**0.5), photons)
    slope = qml.jacobian(qnode(circuit))(qml.numpy.array(kappa**0.5))
    assert_close(slope, -2 * kappa**0.5 * t * photons)


def test_a_slow_decay_beside_a_fast_one_and_counter_rotating_terms():
    def stiff():
        hlcog.CoherentState(3.0, 0.0, "a")
        hlcog.Lindblad(0.5e6 * (A("a") @ C("b") + C("a") @ A("b")), [1e6 * A("b")], 1.0)
        return qml.expval(N("a"))

    def heated():
        hlcog.Lindblad(1e12 * N("m") + 1e3 * (X("m") @ X("m")), [X("m")], 1.0)
        return qml.expval(N("m"))

    assert_close(run(stiff), 9 / np.e)
    assert_close(run(heated), 1.0, 1e-8)


@pytest.mark.parametrize("evolve", [qml.evolve, lambda H, t: hlcog.Lindblad(H, [0 * A("a")], t)])
def test_detuned_modes_at_optical_frequencies(evolve):
    def circuit():
        hlcog.CoherentState(3.0, 0.0, "a")
        hop = A("a") @ C("b") + C("a") @ A("b")
        evolve(OPTICAL * (N("a") + N("b")) + 500.1 * N("b") + 1e3 * hop, 1e-3)
        return qml.expval(N("b"))

    assert_close(run(circuit), 9 * abs(expm(-1j * np.array([[0, 1], [1, 0.5001]]))[1, 0]) ** 2)


def test_kerr_and_dispersive_shifts_beside_optical_frequencies():
    def kerr():
        hlcog.CoherentState(2.0, 0.0, "m")
        qml.evolve(OPTICAL * N("m") + 0.3 * (N("m") @ N("m")), 1.0)
        qml.evolve(OPTICAL * N("m"), -1.0)
        return qml.expval(A("m"))

    def dispersive():
        qml.Hadamard("q")
        hlcog.CoherentState(2.0, 0.0, "m")
        hlcog.Lindblad(OPTICAL * N("m") + 0.3 * (qml.Z("q") @ N("m")), [0.5 * qml.Z("q")], 1.0)
        return qml.expval(qml.X("q"))

    assert_close(run(kerr), 2 * np.exp(-0.3j + 4 * np.expm1(-0.6j)))
    assert_close(run(dispersive), np.exp(-0.5 + 4 * np.expm1(0.6j)).real)


def test_a_phase_that_double_precision_cannot_hold():
    def circuit(omega, t, measure):
        hlcog.CoherentState(3.0, 0.0, "m")
        qml.Hadamard("q")
        qml.evolve(omega * N("m"), t)
        qml.evolve(omega * qml.Z("q"), t)
        return measure()

    omega, t = 2 * np.pi * 5e9, 0.03
    turn = Fraction("6.283185307179586476925286766559005768")
    phase = float(Fraction(omega) * Fraction(t) % turn)
    assert_close(run(circuit, omega, t, lambda: qml.expval(X("m"))), 6 * np.cos(phase))
    for measure in (lambda: qml.expval(X("m")), lambda: qml.expval(qml.X("q")), qml.state):
        with pytest.warns(hlcog.PrecisionWarning, match="phase that double precision cannot hold"):
            run(circuit, OPTICAL, 1.0, measure)
    assert_close(run(circuit, OPTICAL, 1.0, lambda: qml.probs("q")), np.full(2, 0.5))
    photons = run(circuit, OPTICAL, 1.0, lambda: qml.expval(N("m")), shots=2000, seed=0)
    assert abs(photons - 9) < 0.3


def negative_volume(n):
    edges = [0, *roots_laguerre(n)[0], 400]
    parts = (
        quad(lambda u: np.exp(-u / 2) * eval_laguerre(n, u) / 2, *edges[k : k + 2])
        for k in range(n + 1)
    )
    return sum(abs(part[0]) for part in parts) - 1


@pytest.mark.parametrize("n", [5, 12])
def test_the_negative_volume_of_a_number_state(n):
    state = state_after(lambda: hlcog.FockState(n, "m"))
    assert_close(state.wigner_negativity("m"), negative_volume(n), 2e-6)


@pytest.mark.parametrize("distance, form", [(15, "auto"), (15, "fock"), (1000, "auto")])
def test_negative_volume_beyond_a_gap(distance, form):
    def circuit():
        qml.RY(2 * np.arcsin(0.1), "q")
        rare = qml.measure("q")
        qml.cond(rare, hlcog.FockState)(1, wires="m")
        qml.cond(rare, hlcog.Displacement)(distance, 0.4, wires="m")
        return qml.state()

    assert_close(run(circuit, form=form).wigner_negativity("m"), 0.01 * negative_volume(1), 1e-6)


@pytest.mark.parametrize("nbar", [5e-7, 1e-10, 0.0])
@pytest.mark.parametrize("r", [5.0, 0.0])
def test_a_squeezed_state_that_is_nearly_pure(nbar, r):
    def squeezed(nbar, r):
        hlcog.ThermalState(nbar, "m")
        hlcog.Squeezing(r, 0.3, "m")

    cold = state_after(lambda: squeezed(nbar, 5.0))
    total = (nbar + 0.5) ** 2 + 2.25 + 3 * (nbar + 0.5) * np.cosh(10 - 2 * r)
    mixed = 8 * nbar * (nbar + 1)
    expected = 1 / ((total + mixed) ** 0.5 - mixed**0.5)
    assert_close(cold.fidelity(state_after(lambda: squeezed(1.0, r))), expected)
    assert_close(run(lambda: (squeezed(1.0, r), hlcog.fidelity(cold))[1]), expected)
    assert_close(cold.entropy(), (nbar + 1) * np.log1p(nbar) - nbar * np.log(nbar or 1), 1e-12)


@pytest.mark.parametrize("size", [1e-5, 1e-8])
@pytest.mark.parametrize("distance", [0.0, 1000.0])
def test_faint_entanglement_far_from_the_origin(size, distance):
    def circuit():
        qml.Hadamard("q")
        CD(size, 0.0, ["q", "m"])
        hlcog.Displacement(distance, 0.4, "m")
        return hlcog.log_negativity("q", "m")

    assert_close(run(circuit) / np.log1p((-np.expm1(-4 * size**2)) ** 0.5), 1.0, 1e-5)


def test_an_entropy_beside_a_counted_density_matrix():
    def circuit():
        hlcog.FockDensityMatrix(np.diag([0.5, 0.5]), "a")
        hlcog.Displacement(0.3, 0.0, "a")
        hlcog.ThermalState(1.0, "b")
        hlcog.measure_fock("a", postselect=1)
        return qml.vn_entropy(["b"])

    assert_close(run(circuit), 2 * np.log(2))


@pytest.mark.filterwarnings("ignore::pennylane_hlcog.PrecisionWarning")
def test_an_amplified_hot_pair_is_answered_or_refused():
    def circuit(t):
        hlcog.ThermalState(1000.0, "b")
        hlcog.Lindblad(0.3 * (A("a") @ A("b") + C("a") @ C("b")), [A("a"), 0.01 * A("b")], t)
        return hlcog.log_negativity("a", "b")

    drift, noise = np.array([[-0.5, 0.3], [0.3, -5e-5]]), np.diag([0.5, 5e-5])
    spread = sum(
        w * 5 * expm(drift * s) @ noise @ expm(drift * s).T
        for s, w in zip(
            *(lambda x, w: (5 * x + 5, w))(*np.polynomial.legendre.leggauss(40)), strict=True
        )
    )
    V = spread + expm(10 * drift) @ np.diag([0.5, 1000.5]) @ expm(10 * drift).T
    assert_close(run(circuit, 10.0), -np.log(2 * np.linalg.eigvalsh(V)[0]), 1e-8)
    with pytest.raises(hlcog.PrecisionError, match="hot"):
        run(circuit, 130.0)


def test_auto_answers_what_fock_form_answers():
    def circuit():
        for _ in range(50):
            qml.RX(0.1, "q")
            for mode, (size, angle) in enumerate([(0.19, -0.5), (0.12, -1.5)]):
                CD(size, 0.0, ["q", mode])
                hlcog.Rotation(angle, mode)
        return qml.expval(qml.Z("q"))

    a = np.diag(np.sqrt(np.arange(1, 24)), 1)
    ket = np.zeros((2, 24, 24), complex)
    ket[0, 0, 0] = 1
    kicks = [
        [np.exp(1j * angle * np.arange(24))[:, None] * expm(s * size * (a.T - a)) for s in (1, -1)]
        for size, angle in [(0.19, -0.5), (0.12, -1.5)]
    ]
    for _ in range(50):
        ket = np.einsum("ij,jab->iab", qml.RX.compute_matrix(0.1), ket)
        ket = np.array([kicks[0][q] @ ket[q] @ kicks[1][q].T for q in (0, 1)])
    assert_close(run(circuit), (abs(ket[0]) ** 2 - abs(ket[1]) ** 2).sum(), 1e-8)
