"""Refusals name the object, the requirement and the value."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, qnode, run
from pennylane.exceptions import DeviceError, WireError

import pennylane_hlcog as hlcog

I2 = np.eye(2)


def then_measure(gates):
    def circuit(*args):
        gates(*args)
        return qml.expval(qml.Z("other"))

    return circuit


class Kerr(qml.operation.Operation):
    num_wires = num_params = 1


@pytest.mark.parametrize(
    ("gates", "error", "message"),
    [
        (
            lambda: (qml.H(0), hlcog.Rotation(1, 0)),
            WireError,
            "qubit for Hadamard.*mode for Rotation",
        ),
        (lambda: hlcog.Rotation(1, "other"), WireError, "qubit for PauliZ.*mode for Rotation"),
        (lambda: hlcog.Squeezing(np.nan, 0, 0), ValueError, "Squeezing: r must be finite.*nan"),
        (lambda: qml.RX(np.inf, 0), ValueError, "RX.*must be finite.*inf"),
        (lambda: qml.IsingXX(np.nan, [0, 1]), ValueError, "IsingXX.*must be finite"),
        (lambda: hlcog.Rotation("a", 0), ValueError, "phi must be numeric"),
        (lambda: hlcog.Rotation(1j, 0), ValueError, "phi must be real"),
        (lambda: hlcog.Rotation(I2, 0), ValueError, "phi must be a scalar"),
        (lambda: hlcog.LossChannel(1.2, 0), ValueError, "T must be between 0 and 1.*1.2"),
        (lambda: hlcog.ThermalState(-1, 0), ValueError, "nbar must be at least 0"),
        (lambda: hlcog.AmplifierChannel(0.5, 0), ValueError, "G must be at least 1"),
        (lambda: hlcog.CavityReflection(1, 2, ["q", 0]), ValueError, "eta must be between"),
        (lambda: hlcog.GaussianState(I2 / 2, [0, 0], 0), ValueError, "uncertainty principle"),
        (lambda: hlcog.GaussianState(np.diag([1e6, 1e-7]), [0, 0], 0), ValueError, "uncertainty"),
        (lambda: hlcog.GaussianState([[2, 1], [0, 2]], [0, 0], 0), ValueError, "symmetric"),
        (lambda: hlcog.GaussianState(I2, [0, 0], [0, 1]), ValueError, r"shape \(4,\)"),
        (lambda: hlcog.GaussianChannel(2 * I2, I2, wires=0), ValueError, "completely positive"),
        (lambda: hlcog.InterferometerUnitary(2 * I2, [0, 1]), ValueError, "must be unitary"),
        (lambda: qml.QubitUnitary(2 * I2, 0), ValueError, "must be unitary"),
        (lambda: qml.StatePrep([1, 1], 0), ValueError, "must have norm 1"),
        (lambda: hlcog.GaussianUnitary(2 * I2, 0), ValueError, "must be symplectic"),
        (lambda: Kerr(0.1, 0), DeviceError, "Kerr.*not supported.*qml.evolve"),
        (lambda: qml.adjoint(Kerr(0.1, 0)), DeviceError, "Kerr.*not supported"),
        (lambda: qml.ctrl(hlcog.LossChannel(0.5, 0), "q"), DeviceError, "only a gate"),
        (lambda: qml.adjoint(hlcog.CoherentState(1, 0, 0)), DeviceError, "only a gate"),
        (lambda: qml.Z("q") @ hlcog.QuadX(0), DeviceError, "is an observable"),
        (lambda: hlcog.ControlledGaussian({"1": qml.X(0)}, "q"), DeviceError, "Gaussian gate"),
        (lambda: hlcog.ControlledGaussian({"11": []}, "q"), ValueError, "string of 1 bits"),
        (lambda: qml.measure(0, postselect=2), ValueError, "must be 0, 1 or None"),
    ],
)
def test_bad_operations_are_refused_even_if_nothing_measures_them(gates, error, message):
    with pytest.raises(error, match=message):
        run(then_measure(gates))


@pytest.mark.parametrize(("name", "wires"), [("Kerr", 0), ("CubicPhase", 0), ("CrossKerr", [0, 1])])
def test_gaussian_form_refuses_non_gaussian_gates(name, wires):
    with pytest.raises(DeviceError, match=f'{name}.*not supported.*form="gaussian"'):
        run(then_measure(lambda: getattr(hlcog, name)(0.1, wires=wires)), form="gaussian")


def vanishing_odd_cat():
    qml.Hadamard(0)
    hlcog.ConditionalDisplacement(0.0, 0.0, wires=[0, "m"])
    qml.Hadamard(0)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda: None,
        lambda: (qml.X(0), qml.RX(np.pi, 0)),
        lambda: (qml.X(0), qml.AmplitudeDamping(1.0, 0)),
        vanishing_odd_cat,
    ],
)
def test_impossible_postselection(prepare):
    with pytest.raises(hlcog.PostselectionError, match=r"postselect=1.*probability zero"):
        run(then_measure(lambda: (prepare(), qml.measure(0, postselect=1))))


def test_impossible_postselection_while_differentiating():
    def gates(alpha):
        qml.Hadamard(0)
        hlcog.ConditionalDisplacement(alpha, 0.0, wires=[0, "m"])
        qml.Hadamard(0)
        qml.measure(0, postselect=1)

    with pytest.raises(hlcog.PostselectionError):
        qml.grad(qnode(then_measure(gates)))(qml.numpy.array(0.0))


def test_a_derivative_that_does_not_exist():
    with pytest.raises(ValueError, match="derivative by T does not exist"):
        qml.grad(qnode(then_measure(lambda T: hlcog.LossChannel(T, 0))))(qml.numpy.array(0.0))


def test_max_terms():
    def circuit():
        for layer in range(5):
            qml.Hadamard("q")
            hlcog.ConditionalDisplacement(0.5, float(layer), wires=["q", "m"])
        return qml.expval(qml.X("q"))

    with pytest.raises(hlcog.TermLimitError, match=r"ConditionalDisplacement.*32.*max_terms=31"):
        run(circuit, max_terms=31, form="gaussian")
    assert_close(run(circuit, max_terms=31), run(circuit, max_terms=32, form="gaussian"))


def test_measurements_on_the_wrong_kind_of_wire():
    with pytest.raises(DeviceError, match="must be qubits"):
        run(lambda: qml.probs(0), modes=[0])
    with pytest.raises(WireError, match="either a qubit or a mode"):
        run(lambda: (qml.expval(qml.Z(0)), hlcog.effective_squeezing(0)))
    with pytest.raises(WireError, match="not found on the device"):
        run(lambda: qml.expval(qml.Z(3)), wires=2)


@pytest.mark.parametrize(
    "options", [{"hbar": 0}, {"hbar": "2"}, {"max_terms": 0}, {"max_terms": 1.5}]
)
def test_bad_device_options(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        qml.device("hlcog.hybrid", **options)
