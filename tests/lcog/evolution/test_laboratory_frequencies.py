"""Slow terms beside fast ones, and phases that are too long for double precision."""

from fractions import Fraction

import numpy as np
import pennylane as qml
import pytest
from circuits import N, X
from helpers import assert_close, qnode, run
from scipy.linalg import expm

import pennylane_hlcog as hlcog

A, C = hlcog.AnnihilationOp, hlcog.CreationOp
OPTICAL = 2 * np.pi * 2e14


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


def kerr(strength):
    return strength * N("m") @ N("m")


@pytest.mark.parametrize("coupled", [False, True])
def test_a_slow_qubit_term_beside_an_optical_frequency(coupled):
    def circuit(rate):
        qml.Hadamard(1)
        slow = qml.Z(0) @ qml.Z(1) if coupled else qml.Z(1)
        qml.evolve(2 * np.pi * 4.29e14 * qml.Z(0) + slow * rate, 1.0)
        return qml.expval(qml.X(1))

    assert_close(qnode(circuit)(0.3), np.cos(0.6))
    assert_close(qml.grad(qnode(circuit))(qml.numpy.array(0.3)), -2 * np.sin(0.6))


def test_a_gradient_through_a_long_non_gaussian_phase():
    def circuit(size):
        hlcog.CoherentState(size, 0.0, "m")
        qml.evolve(1e5 * N("m") + kerr(0.3), 1.0)
        return qml.expval(N("m"))

    assert_close(qml.grad(qnode(circuit))(qml.numpy.array(1.0)), 2)
