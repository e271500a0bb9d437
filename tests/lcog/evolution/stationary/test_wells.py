"""The lowest states of Hamiltonians with wells that nothing near the vacuum shows."""

import numpy as np
import pennylane as qml
import pytest
from dense import A, C, Dense, N, P, X, kerr
from helpers import assert_close, differences, qnode, run
from scipy.linalg import eigvalsh

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.evolution.semiclassical.phase_space_symbols import written_reach
from pennylane_hlcog.lcog.evolution.stationary import eigenstates, energy_surface
from pennylane_hlcog.lcog.gaussian.maps import Displace, PlacedMap
from pennylane_hlcog.lcog.gaussian.operators import FockProjector, GaussianFactor

ONE = qml.I("m")


def on_a_grid(kinetic, potential, low, high, count, points=400):
    """The lowest eigenvalues of kinetic · p² + V(x) with [x, p] = 2i, in a sinc basis."""
    x, step = np.linspace(low, high, points, retstep=True)
    gaps = np.subtract.outer(np.arange(points), np.arange(points))
    second = np.where(gaps, 2 * (-1.0) ** gaps / np.maximum(gaps**2, 1), np.pi**2 / 3) / step**2
    return eigvalsh(4 * kinetic * second + np.diag(potential(x)), subset_by_index=(0, count - 1))


def double_well(x, p, one, distance=20.0, tilt=0.3):
    far = x - distance * one
    return 0.25 * p @ p + x @ x @ far @ far * (0.25 / distance**2) - x * (tilt / distance)


def double_well_energies(count, distance=20.0, tilt=0.3):
    def potential(x):
        return x**2 * (x - distance) ** 2 / (4 * distance**2) - tilt * x / distance

    return on_a_grid(0.25, potential, -12, distance + 12, count)


def ground_mean(H, observable, **options):
    return run(lambda: (hlcog.GroundState(H), qml.expval(observable))[1], **options)


def test_a_tilted_double_well():
    H = double_well(X("m"), P("m"), ONE)
    assert_close(hlcog.energies(H, 2), [0.197, 0.492], 1e-3)
    assert_close(hlcog.energies(H, 2), double_well_energies(2), 1e-9)
    assert_close(ground_mean(H, H), double_well_energies(1)[0], 1e-8)


@pytest.mark.parametrize(
    ("angle", "distance", "tilt", "hbar", "unit"),
    [
        (np.pi / 2, 20.0, 0.3, 2.0, 1.0),
        (0.2, 30.0, 1e-3, 1.0, 1e9),
        (4.0, 60.0, 0.3, 1e-34, 1e-24),
        (2.5, 25.0, -0.7, 2.0, 1.0),  # the far well has only the second level
    ],
)
def test_a_double_well_at_any_angle_and_in_any_units(angle, distance, tilt, hbar, unit):
    cos, sin = np.array([np.cos(angle), np.sin(angle)]) * (2 / hbar) ** 0.5
    x, p = cos * X("m") + sin * P("m"), cos * P("m") - sin * X("m")
    found = hlcog.energies(unit * double_well(x, p, ONE, distance, tilt), 2, hbar=hbar)
    assert_close(found / unit, double_well_energies(2, distance, tilt), 1e-8)


def test_a_narrow_well_whose_coherent_states_lie_high():
    """The far well is the lower, but it is so narrow that a coherent state in it lies above 6."""
    far = X("m") - 16 * ONE
    H = 1e-3 * P("m") @ P("m") + X("m") @ X("m") @ far @ far * (1 / 2560) - X("m") * (0.02 / 16)
    H = H + X("m") @ X("m") @ X("m") @ X("m") @ far @ far * 1e-4 - 0.02 * X("m")

    def potential(x):
        return x**2 * (x - 16) ** 2 * (1 / 2560 + 1e-4 * x**2) - (0.02 / 16 + 0.02) * x

    assert_close(hlcog.energies(H, 3), on_a_grid(1e-3, potential, -4, 18, 3, 700), 1e-7)


def test_the_middle_one_of_three_wells():
    x = X("m")
    second, third = x - 30 * ONE, x - 40 * ONE
    zeros = x @ second @ third
    H = 0.25 * P("m") @ P("m") + 2e-6 * zeros @ zeros + 1e-3 * x @ (x - 50 * ONE)

    def potential(x):
        return 2e-6 * (x * (x - 30) * (x - 40)) ** 2 + 1e-3 * x * (x - 50)

    assert_close(hlcog.energies(H, 3), on_a_grid(0.25, potential, -8, 52, 3), 1e-8)


def qubit_well(Z, flip):
    return N("m") - 49.75 * Z + 5 * X("m") - 5 * Z @ X("m") + 0.05 * flip


@pytest.mark.parametrize("largest_exact", [1, 12])
@pytest.mark.parametrize("kind", ["qubit", "turned qubit", "matrix", "two-qubit matrix"])
def test_a_well_that_a_qubit_or_a_matrix_makes(kind, largest_exact, monkeypatch):
    monkeypatch.setattr(energy_surface, "LARGEST_EXACT_CLUSTER", largest_exact)
    Z, flip = np.diag([1.0, -1]), np.array([[0.0, 1], [1, 0]])
    want = eigvalsh(Dense(q=2, m=220)(qubit_well(qml.Z("q"), qml.X("q"))))[:3]
    if kind == "two-qubit matrix":
        operators = [qml.Hermitian(np.kron(each, each), [0, 1]) for each in (Z, flip)]
        operators[1], want = qml.X(0), want.repeat(2)[:3]
    else:
        operators = {
            "qubit": (qml.Z("q"), qml.X("q")),
            "turned qubit": (0.6 * qml.Y("q") + 0.8 * qml.Z("q"), qml.X("q")),
            "matrix": (hlcog.FockOperator(Z, "t"), hlcog.FockOperator(flip, "t")),
        }[kind]
    assert_close(want[0], -50.25, 1e-3)
    assert_close(hlcog.energies(qubit_well(*operators), 3), want, 1e-9)


def test_a_well_that_needs_all_of_four_qubits():
    """With k qubits flipped, the lowest energy is 15.85k − (2k)²."""
    flipped = qml.sum(*(qml.Projector([1], q) for q in range(4)))
    H = N("m") + flipped @ (15.85 * ONE + 2 * X("m")) + 1e-14 * kerr()
    assert_close(hlcog.energies(H, 2), [-0.6, 0], 1e-8)


def test_a_squeezed_branch_above_a_lower_looking_one():
    """With the qubit in |1>, 10p² + x²/1000 has the levels 0.2, 0.6, ..., and 10 in the vacuum."""
    squeezed = 10 * P("m") @ P("m") + 1e-3 * X("m") @ X("m")
    H = qml.Projector([1], "q") @ squeezed + qml.Projector([0], "q") @ (N("m") + kerr() + 0.3 * ONE)
    assert_close(hlcog.energies(H, 2), [0.2, 0.3], 1e-9)


@pytest.mark.parametrize("photons", [8, 15, 40, 900])
def test_a_ring_that_lies_just_below_the_vacuum(photons):
    gap = N("m") - photons * ONE
    H = N("m") @ gap @ gap * (1 / photons) - N("m") * (1e-3 / photons)
    n = np.arange(2.0 * photons)
    want = np.sort(n * (n - photons) ** 2 / photons - 1e-3 * n / photons)[:2]
    assert_close(hlcog.energies(H, 2), want, 1e-8)


def test_a_well_in_a_mixture_of_two_modes():
    """The mode c = (3a + 4ib)/5 has a ring at 12 photons, which both modes share."""
    lowering = 0.6 * A("a") + 0.8j * A("b")
    n, one = qml.adjoint(lowering) @ lowering, qml.I("a")
    H = n @ (n - 12 * one) @ (n - 12 * one) * (1 / 144) + 0.99 * (N("a") + N("b")) - n
    assert_close(hlcog.energies(H, 2), [-0.12, -0.13 + 13 / 144], 1e-9)


def test_a_well_that_one_photon_in_another_mode_makes():
    H = N("a") + 1000 * kerr("b") + 63.5 * N("b") + 8 * N("b") @ X("a")
    assert_close(hlcog.energies(H, 2), [-0.5, 0], 1e-9)


def cosine(frequency, phase=0.0):
    """cos(frequency · x + phase)."""
    forwards, backwards = (hlcog.Displacement(frequency, s * np.pi / 2, "m") for s in (1, -1))
    return 0.5 * np.exp(1j * phase) * forwards + 0.5 * np.exp(-1j * phase) * backwards


def test_a_far_minimum_of_two_cosines():
    H = 0.25 * P("m") @ P("m") + 2e-3 * X("m") @ X("m") - 4 * cosine(0.35) + 1.5 * cosine(0.14, 0.4)

    def potential(x):
        return 2e-3 * x**2 - 4 * np.cos(0.35 * x) + 1.5 * np.cos(0.14 * x + 0.4)

    assert_close(hlcog.energies(H, 2), on_a_grid(0.25, potential, -50, 50, 2, 500), 1e-8)


def test_wells_that_parity_or_a_rotation_deepens():
    x = X("m")
    far = x @ x - 400 * ONE
    H = 0.25 * P("m") @ P("m") + x @ x @ far @ far * (1 / 640_000) + 0.7 * hlcog.Parity("m")
    # An odd cat in the outer wells gains 0.7, and the even state in the middle one loses as much.
    plain = on_a_grid(0.25, lambda x: x**2 * (x**2 - 400) ** 2 / 640_000, -28, 28, 2)
    assert_close(hlcog.energies(H, 1), plain[1:] - 0.7, 1e-8)
    turns = [hlcog.Rotation(angle, "m") for angle in (0.1, -0.1)]
    ripple = 2.5 * np.exp(2j) * turns[0] + 2.5 * np.exp(-2j) * turns[1]
    n, gap = np.arange(400), N("m") - 130 * ONE
    want = np.sort(1e-4 * (n - 130) ** 2 + 5 * np.cos(2 + 0.1 * n))[:2]
    assert_close(hlcog.energies(1e-4 * gap @ gap + ripple, 2), want)


def test_a_lower_well_out_of_reach_is_refused():
    H = double_well(X("m"), P("m"), ONE, 1000.0, 3.0)
    with pytest.raises(hlcog.TermLimitError, match=r"well at 2.5e\+05 photons"):
        hlcog.energies(H, 1)
    with pytest.raises(hlcog.TermLimitError, match="well at"):
        ground_mean(H, N("m"))


def test_a_well_out_of_reach_warns_only_if_it_may_be_lower():
    narrow = double_well(3 * X("m"), P("m") * (1 / 3), ONE, 3000.0)
    with pytest.warns(hlcog.PrecisionWarning, match="may have a lower state"):
        hlcog.energies(narrow, 1)
    with pytest.warns(hlcog.PrecisionWarning, match="may have a lower state"):
        ground_mean(narrow, N("m"))
    assert_close(hlcog.energies(double_well(X("m"), P("m"), ONE, 1000.0, -5.0), 1), [0.5], 1e-3)


def test_a_suspected_well_past_the_allowed_states_warns(monkeypatch):
    monkeypatch.setattr(eigenstates, "STATES_ON_SUSPICION", 50)
    monkeypatch.setattr(eigenstates, "CHEAP_STATES", 0)
    H = double_well(2 * X("m"), 0.5 * P("m"), ONE, 40.0, -0.1) + N("b") + kerr("b")
    with pytest.warns(hlcog.PrecisionWarning, match="may have a lower state"):
        hlcog.energies(H, 1)


def test_each_member_of_a_batch_has_its_own_well_and_slope():
    def circuit(bias, result=lambda: qml.expval(X("m"))):
        hlcog.GroundState(qubit_well(qml.Z("q"), qml.X("q")) + qml.Z("q") * bias)
        return result()

    assert_close(run(circuit, np.array([0.0, -1.0])), [-20, 0], 1e-3)
    assert_close(run(circuit, 0.0, tol=1e-4), -20, 1e-3)
    node = qnode(lambda x: circuit(x[0]))
    assert_close(qml.grad(node)(qml.numpy.zeros(1)), differences(node, np.zeros(1)), 1e-8)
    assert list(run(circuit, 0.0, lambda: qml.sample(qml.Z("q")), shots=5)) == [-1] * 5


def hopping(first, second):
    return A(first) @ C(second) + C(first) @ A(second)


@pytest.mark.parametrize(
    ("H", "sizes"),
    [
        (N("a") + N("b") + 10 * N("a") @ N("b") + 0.1 * X("a"), {"a": 12, "b": 4}),
        (1e3 * N("a") + kerr("a") + N("b") + 0.1 * N("a") @ X("b"), {"a": 3, "b": 12}),
        (kerr("a") + kerr("b") - N("a") - N("b") + 0.2 * hopping("a", "b"), {"a": 8, "b": 8}),
        (N("m") + 0.5 * qml.Z("q") + 1.5 * qml.X("q") @ X("m"), {"q": 2, "m": 50}),
        (kerr() - 4 * (A("m") @ A("m") + C("m") @ C("m")), {"m": 50}),
    ],
)
def test_ordinary_hamiltonians_do_not_warn(H, sizes):
    assert_close(hlcog.energies(H, 3), eigvalsh(Dense(**sizes)(H))[:3], 1e-9)


def level(photons, wire="b"):
    return hlcog.FockStateProjector([photons], wire)


@pytest.mark.parametrize("projector", [level(5), hlcog.FockOperator(np.diag(np.eye(6)[5]), "b")])
def test_a_far_well_beside_a_mode_whose_lowest_state_a_projector_makes(projector):
    H = double_well(X("m"), P("m"), ONE) + 3 * N("b") - 30 * projector
    assert_close(hlcog.energies(H, 1), double_well_energies(1) + 3 * 5 - 30, 1e-9)


def test_a_projector_that_ladder_operators_carry_to_a_higher_level():
    """a†⁴|20><20|a⁴ is 21·22·23·24 |24><24|."""
    carried = qml.prod(*[C("b")] * 4, level(20), *[A("b")] * 4)
    assert_close(hlcog.energies(N("b") - carried * (25 / (21 * 22 * 23 * 24)), 2), [-1, 0], 1e-9)


def test_the_levels_of_a_displaced_projector_are_held():
    """D(7)|2> has 49 + 2 photons, with the variance 49 · 5."""
    displacement = GaussianFactor(PlacedMap.of(Displace(np.array([[7.0 + 0j]])), ("b",)))
    word = (displacement, FockProjector(("b",), (2,)), displacement.adjoint())
    assert 1 < (written_reach(word) - 51) / (49 * 5) ** 0.5 < 2


def test_a_constant_does_not_merge_wells_at_the_same_distance():
    """The wells at x = ±20 differ in depth by 0.4."""
    far = X("m") @ X("m") - 400 * ONE
    H = 0.25 * P("m") @ P("m") + far @ far * (1 / 6400) + 0.01 * X("m")
    want = on_a_grid(0.25, lambda x: (x**2 - 400) ** 2 / 6400 + 0.01 * x, -32, 32, 2)
    assert_close(hlcog.energies(H + 1e4 * ONE, 2) - 1e4, want, 1e-8)


def test_a_rotation_by_zero_in_a_batch_of_angles():
    """H = (n − 130)²/10⁴ + 5 cos(2 + θn) is diagonal."""
    angles, n, gap = np.array([0.0, 0.1]), np.arange(400), N("m") - 130 * ONE
    ripple = [2.5 * np.exp(2j * s) * hlcog.Rotation(s * angles, "m") for s in (1, -1)]
    want = (1e-4 * (n - 130) ** 2 + 5 * np.cos(2 + angles[:, None] * n)).argmin(1)
    assert_close(ground_mean(1e-4 * gap @ gap + ripple[0] + ripple[1], N("m")), want)
