"""Results that magnify what a cut or a compression removed: moments, outcomes and logarithms."""

import numpy as np
import pennylane as qml
import pytest
from circuits import N, X, state_after
from helpers import assert_close, qnode, run

import pennylane_hlcog as hlcog

A, C = hlcog.AnnihilationOp, hlcog.CreationOp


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


def scattered(tol, then, form="gaussian"):
    def circuit():
        for k in range(12):
            qml.RX(1.0, "q")
            hlcog.ConditionalDisplacement(0.3, k**2, ["q", "m"])
        return then()

    return run(circuit, tol=tol, form=form)


def test_an_unlikely_homodyne_after_compression_warns():
    def density(x):
        return lambda: (hlcog.measure_homodyne("m", postselect=x), qml.probs("q"))[1]

    with pytest.warns(hlcog.PrecisionWarning, match="measure_homodyne.*is unlikely"):
        scattered(1e-4, density(10.0))
    assert_close(scattered(1e-4, density(1.0)), scattered(0, density(1.0)), 1e-3)
    assert_close(scattered(1e-4, density(10.0), "auto"), scattered(0, density(10.0)), 1e-4)


def test_a_logarithm_of_a_compressed_mean_warns():
    def squeezing(r, *size):
        return lambda: (hlcog.Squeezing(r, 0.0, "m"), hlcog.effective_squeezing("m", *size))[1]

    with pytest.warns(hlcog.PrecisionWarning, match="logarithm"):
        scattered(1e-6, squeezing(1.5))
    assert_close(scattered(1e-6, squeezing(0.0, 1.5)), scattered(0, squeezing(0.0, 1.5)), 1e-4)


def kerr(strength):
    return strength * N("m") @ N("m")


def test_second_order_coherence_throughout_a_ring_down():
    def circuit():
        hlcog.CoherentState(2.0, 0.0, "m")
        hlcog.Lindblad(kerr(0.1), [A("m")], np.linspace(0, 20, 11))
        return [qml.expval(C("m") ** k @ A("m") ** k) for k in (1, 2)]

    photons, pairs = qnode(circuit)()
    assert_close(pairs / photons**2, np.ones(11), 1e-6)


@pytest.mark.parametrize(("chance", "order"), [(1e-13, 2), (1e-13, 6), (1e-15, 8), (1e-12, 2)])
def test_a_rare_bright_branch_holds_the_high_moments(chance, order):
    def circuit():
        qml.RY(2 * chance**0.5, "q")
        qml.cond(qml.measure("q"), hlcog.Displacement)(15.0, 0.0, "m")
        hlcog.Kerr(0.1, "m")
        hlcog.LossChannel(0.9, "m")
        return qml.expval(C("m") ** order @ A("m") ** order)

    assert_close(qnode(circuit)() / (chance * 202.5**order), 1, 1e-6)


def test_a_correlation_keeps_the_digits_of_a_high_moment_of_weak_light():
    """With B = 1 it is the mean of a†⁶a⁶ after the delay, which is about 1e-24 here."""
    vacuum, order = state_after(lambda: hlcog.CoherentState(0.0, 0.0, "m")), 6
    moment = qml.prod(*[C("m")] * order, *[A("m")] * order)
    H = 0.01 * X("m") + 0.1 * (N("m") @ N("m"))
    lowering = np.diag(np.sqrt(np.arange(1.0, 12)), 1)
    number = lowering.T @ lowering
    generator = -1j * (0.01 * (lowering + lowering.T) + 0.1 * number @ number)
    # Every term of a Taylor series keeps the digits of the smallest amplitudes.
    term = ket = np.eye(12)[0] + 0j
    for power in range(1, 120):
        term = generator @ term / power
        ket = ket + term
    expected = np.linalg.norm(np.linalg.matrix_power(lowering, order) @ ket) ** 2
    assert_close(vacuum.correlation(H, [], moment, qml.I("m"), 1.0) / expected, 1.0, 1e-6)
