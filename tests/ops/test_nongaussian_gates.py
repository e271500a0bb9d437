"""Each gate that needs Fock form, against the exponential of its defining generator."""

import numpy as np
import pennylane as qml
import pytest
from circuits import MODES, N, P, X
from helpers import assert_close, assert_matches_fock, everything, qnode, run
from scipy.stats import unitary_group

import pennylane_hlcog as hlcog

QUBITS, QA = ["q", "r"], ["q", "a"]
LOWER, RAISE, LEVEL = hlcog.AnnihilationOp, hlcog.CreationOp, hlcog.FockStateProjector
U = unitary_group.rvs(3, random_state=0)
GATES = {
    "Kerr": lambda: hlcog.Kerr(0.7, "a"),
    "CrossKerr": lambda: hlcog.CrossKerr(0.7, MODES),
    "CubicPhase": lambda: hlcog.CubicPhase(0.03, "a"),
    "JaynesCummings": lambda: hlcog.JaynesCummings(0.8, 0.4, QA),
    "AntiJaynesCummings": lambda: hlcog.AntiJaynesCummings(0.8, 0.4, QA),
    "SNAP": lambda: hlcog.SNAP([0.3, -1.0, 2.0], "a"),
    "SelectiveRotation": lambda: hlcog.SelectiveRotation(1.1, 0.4, 1, QA),
}
HAMILTONIANS = {
    "Rabi": lambda: N("a") + 0.4 * qml.Z("q") + 0.3 * qml.X("q") @ X("a"),
    "quartic": lambda: N("a") + 0.002 * X("a") ** 4 + 0.2 * P("a") + qml.Y("q"),
    "three waves": lambda: (
        0.1 * (RAISE("a") @ RAISE("a") @ LOWER("b") + LOWER("a") @ LOWER("a") @ RAISE("b"))
    ),
    "radiation pressure": lambda: 0.1 * N("a") @ X("b") + N("b"),
    "projectors": lambda: LEVEL([1], "a") @ qml.X("q") + 0.2 * X("a") + LEVEL([0, 1], MODES),
    "parity": lambda: hlcog.Parity("a") @ qml.Hadamard("q") + 0.3 * P("a"),
}


def around(gate):
    def circuit():
        qml.Rot(0.3, 1.1, 0.5, "q")
        qml.RY(1.9, "r")
        hlcog.Displacement(0.4, 0.4, "a")
        hlcog.ConditionalDisplacement(0.3, -1.0, ["q", "b"])
        gate()
        return everything(QUBITS, MODES)

    return circuit


@pytest.mark.parametrize("modifier", [lambda op: op, qml.adjoint, lambda op: qml.ctrl(op, "r", 0)])
@pytest.mark.parametrize("name", GATES)
def test_gates(name, modifier):
    assert_matches_fock(around(lambda: modifier(GATES[name]())), QUBITS, MODES, 26, 1e-9, hbar=1.7)


@pytest.mark.parametrize("name", GATES)
def test_gates_on_a_density_operator(name):
    def gates():
        hlcog.DephasingChannel(50.0, "b")
        hlcog.FockDensityMatrix([[0.6, 0.2j], [-0.2j, 0.4]], wires="a")
        GATES[name]()

    assert_matches_fock(around(gates), QUBITS, MODES, 26, 1e-9)


@pytest.mark.parametrize(
    "op",
    [
        lambda: hlcog.FockUnitary(U, "a"),
        lambda: qml.ctrl(hlcog.FockUnitary(U, "a"), "r"),
        lambda: hlcog.DephasingChannel(0.0, "a"),
        lambda: hlcog.DephasingChannel(0.05, "a"),
        lambda: hlcog.DephasingChannel(30.0, "a"),
        lambda: qml.cond(qml.measure("r"), hlcog.DephasingChannel)(0.3, "a"),
    ],
)
def test_qudit_gates_and_dephasing(op):
    assert_matches_fock(around(op), QUBITS, MODES, 22, 1e-9)


@pytest.mark.parametrize("name", HAMILTONIANS)
def test_evolution(name):
    circuit = around(lambda: qml.evolve(HAMILTONIANS[name](), 0.9))
    assert_matches_fock(circuit, QUBITS, MODES, 34, 1e-9)


def test_a_long_evolution_that_grows_and_returns():
    def circuit(t):
        qml.evolve(N("m") + 6.0 * X("m") + 1e-30 * N("m") @ N("m"), t)
        return qml.expval(N("m"))

    times = np.array([np.pi, 2 * np.pi, 20.0])
    assert_close(run(circuit, times), (12 * np.sin(times / 2)) ** 2, 1e-9)


@pytest.mark.skipif(not hasattr(qml, "Kerr"), reason="PennyLane has no CV classes")
@pytest.mark.parametrize(
    ("name", "wires"), [("Kerr", "a"), ("CubicPhase", "a"), ("CrossKerr", MODES)]
)
def test_pennylanes_classes(name, wires):
    assert_matches_fock(around(lambda: getattr(qml, name)(0.03, wires)), QUBITS, MODES, 26, 1e-9)


@pytest.mark.parametrize(
    ("gate", "error", "message"),
    [
        (lambda: hlcog.FockUnitary(2 * U, "a"), ValueError, "FockUnitary.*must be unitary"),
        (lambda: hlcog.DephasingChannel(-1.0, "a"), ValueError, "gamma must be at least 0"),
        (lambda: hlcog.SelectiveRotation(1.0, 0.0, -1, QA), ValueError, "SelectiveRotation.*-1"),
        (lambda: hlcog.SNAP(0.3, "a"), ValueError, "SNAP: phases must"),
        (lambda: qml.evolve(LOWER("a") @ N("a"), 1.0), ValueError, "must be unitary"),
        (lambda: qml.evolve(LEVEL([1], "a") @ X("a"), 1.0), ValueError, "must be unitary"),
    ],
)
def test_refusals(gate, error, message):
    with pytest.raises(error, match=message):
        run(around(gate))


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


def test_a_huge_gate_angle_warns():
    def circuit():
        qml.X("q")
        hlcog.FockState(1, "m")
        hlcog.JaynesCummings(62831853071795.88, 0.0, ["q", "m"])
        return qml.expval(qml.Z("q"))

    with pytest.warns(hlcog.PrecisionWarning):
        qnode(circuit)()
