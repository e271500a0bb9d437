"""Envelopes with very many steps or knots."""

import tracemalloc

import numpy as np
import pennylane as qml
import pytest
from dense import P, X
from helpers import assert_close, qnode
from scipy.interpolate import CubicSpline

import pennylane_hlcog as hlcog


def pushed(shape):
    def circuit(p):
        hlcog.Schrodinger(shape(2.0) * P("m"), 2.0, [p])
        return qml.expval(X("m"))  # twice the area

    return qnode(circuit)


@pytest.mark.parametrize("knots", [2, 3, 4, 17, 40, 15_000])
def test_a_spline_is_scipys_in_linear_memory(knots):
    rng = np.random.default_rng(0)
    values, times = rng.normal(size=(2, knots, 2)) @ [1, 1j], rng.uniform(0, 2, 200)
    want = CubicSpline(np.linspace(0, 2, knots), values, axis=1, bc_type="natural")(times)
    tracemalloc.start()
    found = hlcog.spline(2.0)(values, times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(found, want, 1e-10)
    assert peak < 1e6 + 1000 * knots


def test_the_gradient_by_fifteen_thousand_values():
    values, direction = np.random.default_rng(0).normal(size=(2, 15_000))
    area = CubicSpline(np.linspace(0, 2, 15_000), direction, bc_type="natural").integrate(0, 2)
    for shape, want in ((hlcog.spline, 2 * area), (hlcog.piecewise, 4 * direction.mean())):
        assert_close(qml.grad(pushed(shape))(qml.numpy.array(values)) @ direction, want)


@pytest.mark.parametrize("shape", [hlcog.piecewise, hlcog.spline])
def test_too_many_pieces_are_refused(shape):
    with pytest.raises(hlcog.TermLimitError, match="fewer steps or knots"):
        pushed(shape)(np.ones(1_000_000))
