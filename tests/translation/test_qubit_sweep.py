"""Every PennyLane qubit operation, under each modifier and control value, against default.qubit."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, differences, qnode, shared
from scipy.stats import unitary_group

pytestmark = pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")

U2, U4 = (unitary_group.rvs(n, random_state=n) for n in (2, 4))
C, D = 5, 6  # the control wires


def _from_signature(kind):
    count = getattr(kind, "num_wires", None) or 3
    return lambda t: kind(*(t * (1 + k) for k in range(kind.num_params)), wires=range(count))


SPECIAL = {
    "BlockEncode": lambda t: qml.BlockEncode(np.array([[0.1, 0.2], [0.3, 0.4]]), [0, 1]),
    "ControlledQubitUnitary": lambda t: qml.ControlledQubitUnitary(U2, [0, 1, 2], [0, 1]),
    "DiagonalQubitUnitary": lambda t: qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4)), [0, 1]),
    "GlobalPhase": lambda t: qml.GlobalPhase(t),
    "IntegerComparator": lambda t: qml.IntegerComparator(2, geq=False, wires=range(3)),
    "MultiControlledX": lambda t: qml.MultiControlledX(range(5), [1, 0, 1, 0]),
    "MultiRZ": lambda t: qml.MultiRZ(t, range(3)),
    "PCPhase": lambda t: qml.PCPhase(t, 3, [0, 1]),
    "PauliRot": lambda t: qml.PauliRot(t, "XZY", range(3)),
    "QubitUnitary": lambda t: qml.QubitUnitary(U4, [1, 0]),
    "SpecialUnitary": lambda t: qml.SpecialUnitary(np.array([0.3, 0.2, 0.9]), 0),
    "Select": lambda t: qml.Select([qml.QubitUnitary(U2, 1), qml.QubitUnitary(U2.T, 2)], [0]),
    "ChangeOpBasis": lambda t: qml.change_op_basis(qml.SX(0), qml.RZ(t, 0)),
    "ControlledSequence": lambda t: qml.ControlledSequence(qml.QubitUnitary(U2, 2), [0, 1]),
    "Evolution": lambda t: qml.evolve(qml.X(0) @ qml.Y(1) + 0.5 * qml.Z(0), t),
    "Prod": lambda t: qml.prod(qml.ControlledQubitUnitary(U2, [0, 1], [0]), qml.RX(t, 0)),
    "WideMultiRZ": lambda t: qml.MultiRZ(10 * t, range(5)),
}
NOT_GATES = {"BasisState", "StatePrep", "QubitDensityMatrix", "Snapshot", "WireCut", "Barrier"}
KINDS = {
    name: kind
    for name in (*qml.ops.qubit.__all__, *dir(qml.ops.op_math.controlled_ops))
    if isinstance(kind := getattr(qml, name, None), type)
    and issubclass(kind, qml.operation.Operation)
    and kind.__name__ == name
    and name not in NOT_GATES
    and name not in ("Projector", "Hermitian", "SparseHamiltonian", "QubitChannel")
}
GATES = {**{name: _from_signature(kind) for name, kind in sorted(KINDS.items())}, **SPECIAL}
MODIFIERS = {
    "plain": lambda op: op,
    "adjoint": qml.adjoint,
    "control 0": lambda op: qml.ctrl(op, C, [0]),
    "control 1": lambda op: qml.ctrl(op, C, [1]),
    "control 01": lambda op: qml.ctrl(op, [C, D], [0, 1]),
    "inverse of control 0": lambda op: qml.adjoint(qml.ctrl(op, C, [0])),
    "square of control 0": lambda op: qml.pow(qml.ctrl(op, C, [0]), 2),
    "control 0 of inverse": lambda op: qml.ctrl(qml.adjoint(op), C, [0]),
}
ROOTS = {
    "root": lambda op: qml.pow(op, 0.5),
    "root of inverse": lambda op: qml.pow(qml.adjoint(op), 0.5),
    "root of square": lambda op: qml.pow(qml.pow(op, 2), 0.5),
    "root of control 0": lambda op: qml.pow(qml.ctrl(op, C, [0]), 0.5),
}
START = unitary_group.rvs(128, random_state=0)[0]
READ = qml.sum(*(qml.s_prod(1 + w, qml.Y(w) @ qml.X((w + 2) % 7) + qml.Z(w)) for w in range(7)))


def circuit_of(name, modifiers):
    """Every modifier in turn, with a turn of the controls between, so that none can hide."""

    def circuit(t):
        qml.StatePrep(START, range(7))
        for modify in modifiers:
            qml.RY(t, C)
            modify(GATES[name](t))
        return qml.expval(READ)

    return circuit


def reference(circuit):
    return qml.QNode(circuit, qml.device("default.qubit"), diff_method=None)


@pytest.mark.parametrize("name", GATES)
def test_values_and_broadcasting(name):
    circuit, angles = circuit_of(name, MODIFIERS.values()), np.array([0.7, -0.4])
    expected = np.array([reference(circuit)(t) for t in angles.tolist()])
    assert_close(qnode(circuit)(0.7), expected[0])
    for options in ({}, {"tol": 1e-6}, {"diff_method": "parameter-shift"}):
        assert_close(qnode(circuit, **options)(angles), expected)


@pytest.mark.parametrize("name", GATES)
def test_fractional_powers(name):
    with qml.QueuingManager.stop_recording():
        has_matrix = GATES[name](0.7).has_matrix
    # Without a matrix, PennyLane defines no fractional power.
    circuit = circuit_of(name, ROOTS.values() if has_matrix else [qml.adjoint])
    assert_close(qnode(circuit)(0.7), reference(circuit)(0.7), 1e-7)


@pytest.mark.parametrize("method", ["backprop", "adjoint", "parameter-shift", "finite-diff"])
@pytest.mark.parametrize("name", GATES)
def test_gradients(name, method):
    # Shifts cost a run for each parameter, so they meet only the modifiers that hold the others.
    chosen = ["plain", "inverse of control 0", "control 01"]
    circuit = circuit_of(
        name, [MODIFIERS[k] for k in (chosen if method != "backprop" else MODIFIERS)]
    )
    expected = shared(
        ("sweep", name, method == "backprop"),
        lambda: differences(lambda x: reference(circuit)(float(x[0])), np.array([0.7]))[0],
    )
    gradient = qml.grad(qnode(circuit, diff_method=method))(qml.numpy.array(0.7))
    assert_close(gradient, expected, 1e-4 if method == "finite-diff" else 1e-7)


@pytest.mark.parametrize("method", ["backprop", "adjoint", "parameter-shift"])
def test_a_controlled_unitary_as_an_observable(method):
    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(qml.s_prod(t, qml.ControlledQubitUnitary(np.diag([2.0, 1]), [0, 1], [0])))

    gradient = qml.grad(qnode(circuit, diff_method=method))(qml.numpy.array(0.7))
    assert_close(gradient, 1 + np.cos(0.35) ** 2 - 0.35 * np.sin(0.7))


@pytest.mark.parametrize("controls", [4, 7])
def test_the_root_of_the_inverse_of_a_wide_gate(controls):
    def circuit():
        qml.BasisState([1] * controls, range(controls))
        qml.pow(qml.adjoint(qml.MultiControlledX(range(controls + 1))), 0.5)
        return qml.expval(qml.Y(controls))

    assert_close(qnode(circuit)(), reference(circuit)())
