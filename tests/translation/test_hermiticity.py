"""Whether a trained observable counts as Hermitian, and so gives a real result."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, qnode

import pennylane_hlcog as hlcog

X, P, N = hlcog.QuadX, hlcog.QuadP, hlcog.NumberOperator
pytestmark = pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")


def slope(function, x, library):
    if library == "autograd":
        return qml.grad(function)(qml.numpy.array(x))
    if library == "jax":
        jax = pytest.importorskip("jax")
        jax.config.update("jax_enable_x64", True)
        return jax.grad(function)(jax.numpy.array(x))
    torch = pytest.importorskip("torch")
    x = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(function(x), x)[0].numpy()


@pytest.mark.parametrize("method", ["backprop", "adjoint", "parameter-shift"])
@pytest.mark.parametrize("library", ["autograd", "jax", "torch"])
def test_an_observable_that_is_hermitian_at_one_point_alone(library, method):
    def circuit(a):
        return qml.expval(qml.s_prod(a[0], X(0) @ P(0)) + qml.s_prod(a[1], P(0) @ X(0)))

    node = qnode(circuit, diff_method=method)
    assert_close(slope(lambda a: qml.math.imag(node(a)), [1.0, 1.0], library), np.array([1, -1]))
    assert_close(slope(lambda a: qml.math.imag(node([a, 1.0])), 1.0, library), 1.0)


@pytest.mark.parametrize("library", ["autograd", "torch"])
def test_parameters_that_move_together_keep_an_observable_real(library):
    def circuit(a):
        return qml.expval(hlcog.Displacement(a, 0.0, 0) + hlcog.Displacement(-a, 0.0, 0))

    assert_close(slope(qnode(circuit), 0.5, library), -np.exp(-0.125))


@pytest.mark.parametrize("unit", [1.0, 1e-14, 1e-34])
def test_a_matrix_in_small_units_keeps_its_imaginary_mean(unit):
    def circuit(matrix):
        hlcog.Displacement(0.5, np.pi / 2, "m")
        return qml.expval(qml.s_prod(1 / unit, hlcog.FockOperator(unit * matrix, wires="m")))

    # In the coherent state, <|0><1|> = α exp(−|α|²).
    lowering = np.array([[0, 1.0], [0, 0]])
    assert_close(qnode(lambda: circuit(lowering))(), 0.5j * np.exp(-0.25))
    hermitian_mean = qnode(lambda: circuit(1j * (lowering - lowering.T)))()
    assert np.isrealobj(hermitian_mean)
    assert_close(hermitian_mean, -np.exp(-0.25))
