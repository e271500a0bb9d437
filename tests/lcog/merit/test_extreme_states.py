"""Figures of merit of states that are very hot, very faint, nearly pure or far apart."""

import numpy as np
import pennylane as qml
import pytest
from circuits import CD, N, state_after
from helpers import assert_close, qnode, run
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import eval_laguerre, roots_laguerre

import pennylane_hlcog as hlcog

A, C = hlcog.AnnihilationOp, hlcog.CreationOp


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


def test_fisher_information_of_a_hot_mode_mixed_with_vacuum():
    def circuit(photons):
        hlcog.ThermalState(photons, "m")
        hlcog.Beamsplitter(0.7, 0.2, ["m", "b"])
        return qml.state()

    assert_close(qnode(circuit)(1e3).quantum_fisher(N("m")) / 1e3, np.sin(1.4) ** 2)
    with pytest.raises((hlcog.PrecisionWarning, hlcog.PrecisionError)):
        qnode(circuit)(1e9).quantum_fisher(N("m"))


def test_fidelity_of_a_pure_mode_beside_a_hot_one():
    def circuit(distance):
        hlcog.ThermalState(5.0, "m")
        hlcog.Displacement(distance, 0.0, "b")
        return qml.state()

    assert_close(qnode(circuit)(0.0).fidelity(qnode(circuit)(0.5)), np.exp(-0.25))
