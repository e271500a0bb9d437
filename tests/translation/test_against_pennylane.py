"""Agreement with PennyLane's own devices, wherever they are right."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, run
from scipy.stats import unitary_group

import pennylane_hlcog as hlcog

needs_stock_cv = pytest.mark.skipif(not hasattr(qml, "QuadX"), reason="PennyLane has no CV classes")


def assert_agree(circuit, name, wires=None, **options):
    expected = qml.QNode(circuit, qml.device(name, wires=wires), **options)()
    assert_close(run(circuit, wires=wires), expected)


def qubit_circuit(seed, count):
    rng = np.random.default_rng(seed)
    kinds = [
        *(qml.H, qml.S, qml.T, qml.SX, qml.Y, qml.CNOT, qml.CZ, qml.CY, qml.SWAP, qml.ISWAP),
        *(qml.Toffoli, qml.CSWAP, qml.RX, qml.RY, qml.RZ, qml.PhaseShift, qml.Rot, qml.U3),
        *(qml.CRot, qml.CRZ, qml.IsingXX, qml.IsingZZ, qml.SingleExcitation, qml.DoubleExcitation),
    ]
    for _ in range(40):
        kind = kinds[rng.integers(len(kinds))]
        wires = rng.permutation(count).tolist()
        op = kind(*rng.uniform(-7, 7, kind.num_params), wires=wires[: kind.num_wires])
        if rng.random() < 0.2:
            op = qml.adjoint(op)
        if rng.random() < 0.2:
            qml.ctrl(op, wires[-1], int(rng.integers(2)))


def qubit_measurements():
    return (
        qml.probs([3, 0]),
        qml.probs(op=qml.X(1) @ qml.Y(2)),
        qml.density_matrix([2, 1]),
        qml.purity([0, 4]),
        qml.expval(qml.X(0) @ qml.Y(1) - 0.3 * qml.Z(2) @ qml.Hadamard(4)),
        qml.var(qml.Hermitian(np.diag([1.0, 2, 3, 5]), [4, 1])),
        qml.expval(qml.Projector([0, 1], [1, 3])),
        qml.state(),
    )


@pytest.mark.parametrize("seed", range(6))
def test_default_qubit(seed):
    def circuit():
        qubit_circuit(seed, 5)
        return qubit_measurements()

    assert_agree(circuit, "default.qubit", [None, 5, [4, 2, 0, 1, 3]][seed % 3])


def test_templates_preparations_and_modifiers():
    def circuit():
        qml.StatePrep(unitary_group.rvs(8, random_state=0)[0], wires=[2, 0, 1])
        qml.BasisState([1, 0], wires=[3, 4])
        qml.StronglyEntanglingLayers(np.arange(30).reshape(2, 5, 3) / 7, wires=range(5))
        qml.QFT(range(5))
        qml.StatePrep([0.6, 0.8j], wires=2)
        qml.GlobalPhase(0.3)
        qml.ctrl(qml.GlobalPhase(0.7), 1)
        qml.MultiControlledX(range(5), control_values=[1, 0, 1, 1])
        qml.QubitUnitary(unitary_group.rvs(32, random_state=1), wires=[4, 2, 3, 1, 0])
        qml.pow(qml.X(1), 0.3)
        qml.pow(qml.Rot(0.1, 0.2, 0.3, 2), -3)
        qml.prod(qml.X(0), qml.RY(0.4, 0))
        qml.evolve(qml.X(0) @ qml.Y(3) + 0.5 * qml.Z(0), 0.8)
        qml.PauliRot(0.4, "XYZXY", range(5))
        qml.TrotterProduct(qml.X(0) + qml.Z(0) @ qml.Z(1), 0.7, n=2, order=2)
        qml.Barrier(range(5))
        return qubit_measurements()

    assert_agree(circuit, "default.qubit", 5)


@pytest.mark.parametrize("seed", range(4))
def test_default_mixed(seed):
    def circuit():
        rho = np.diag([0.5, 0.3, 0.2, 0]) + 0.1 * np.eye(4)[::-1] * [0, 1, 1, 0]
        qml.QubitDensityMatrix(rho, wires=[1, 3])
        qml.BitFlip(0.2, 0)
        qubit_circuit(seed, 5)
        channels = [
            lambda: qml.AmplitudeDamping(0.3, 2),
            lambda: qml.DepolarizingChannel(0.2, 1),
            lambda: qml.GeneralizedAmplitudeDamping(0.3, 0.4, 0),
            lambda: qml.PauliError("XY", 0.2, [4, 0]),
            lambda: qml.ResetError(0.1, 0.2, 3),
            lambda: qml.ThermalRelaxationError(0.1, 1.0, 1.5, 0.3, 2),
            lambda: qml.PhaseDamping(0.4, 4),
        ]
        for channel in channels[: 1 + 2 * seed]:
            channel()
        qubit_circuit(seed + 10, 5)
        return qubit_measurements()

    assert_agree(circuit, "default.mixed", 5)


def test_mid_circuit_statistics():
    def circuit():
        qubit_circuit(1, 5)
        a, b, c = qml.measure(0, reset=True), qml.measure(1), qml.measure(2, postselect=1)
        qml.cond(a + b == 1, qml.RY)(0.7, 0)
        qml.cond(c, qml.CNOT)([0, 3])
        return qml.expval(2 * a - b), qml.var(a), qml.probs(op=[b, a, c]), qml.probs([0, 3])

    assert_agree(circuit, "default.qubit", mcm_method="deferred")


def test_forty_entangled_noisy_qubits_stay_sparse():
    def circuit(theta):
        qml.RY(theta, 0)
        for q in range(39):
            qml.CNOT([q, q + 1])
        for q in range(40):
            qml.PhaseFlip(0.01, q)
            hlcog.ConditionalDisplacement(0.1, 0.0, wires=[q, f"m{q}"])
        return qml.expval(qml.prod(*map(qml.X, range(40))))

    visibility = 0.98**40 * np.exp(-2 * 0.1**2 * 40)
    assert_close(run(circuit, 0.7), np.sin(0.7) * visibility)
    slope = qml.grad(lambda theta: run(circuit, theta))(qml.numpy.array(0.7))
    assert_close(slope, np.cos(0.7) * visibility)


@needs_stock_cv
@pytest.mark.parametrize("library", [qml, hlcog])
@pytest.mark.parametrize("statistic", [qml.expval, qml.var])
@pytest.mark.parametrize(
    ("name", "params", "wires"),
    [
        ("QuadX", [], 0),
        ("QuadP", [], 1),
        ("QuadOperator", [0.7], 2),
        ("NumberOperator", [], 1),
        ("PolyXP", [np.array([0.5, 1.0, -2.0])], 0),
        ("PolyXP", [np.add.outer(np.arange(5.0), np.arange(5.0)) / 9], [0, 1]),
    ],
)
def test_default_gaussian(library, statistic, name, params, wires):
    def circuit(cv):
        cv.DisplacedSqueezedState(0.5, 0.2, 0.3, 0.9, wires=0)
        cv.ThermalState(0.4, wires=1)
        cv.SqueezedState(0.2, -0.4, wires=2)
        cv.Beamsplitter(0.6, 0.3, wires=[0, 1])
        cv.TwoModeSqueezing(0.3, 1.2, wires=[2, 1])
        cv.Displacement(0.7, -0.8, wires=2)
        cv.QuadraticPhase(0.4, wires=0)
        cv.ControlledAddition(0.5, wires=[2, 0])
        cv.ControlledPhase(-0.3, wires=[0, 1])
        cv.Rotation(0.9, wires=1)
        cv.Squeezing(0.2, 0.5, wires=0)
        return statistic(getattr(cv, name)(*params, wires=wires))

    expected = qml.QNode(lambda: circuit(qml), qml.device("default.gaussian", wires=3))()
    assert_close(run(lambda: circuit(library)), expected)
