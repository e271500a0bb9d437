"""Derivatives at a parameter of zero, which lie in levels that the state leaves empty."""

import numpy as np
import pennylane as qml
import pytest
from circuits import N, P, X
from helpers import assert_close, qnode

import pennylane_hlcog as hlcog

A, C = hlcog.AnnihilationOp, hlcog.CreationOp


def slope_at(circuit, value=0.0, **options):
    return qml.grad(qnode(circuit, **options))(qml.numpy.array(value))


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
