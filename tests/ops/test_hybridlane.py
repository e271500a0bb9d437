"""hybridlane's circuits, against its own Fock-space device."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, differences, qnode, run
from pennylane.exceptions import DeviceError

hl = pytest.importorskip("hybridlane")
A, AB, QA, QAB = ["a"], ["a", "b"], ["q", "a"], ["q", "a", "b"]
GATES = {
    "Displacement": ((0.3, 0.7), A),
    "Rotation": ((0.7,), A),
    "Fourier": ((), A),
    "Squeezing": ((0.1, 0.7), A),
    "Beamsplitter": ((0.8, 0.7), AB),
    "TwoModeSqueezing": ((0.1, 0.7), AB),
    "TwoModeSum": ((0.2,), AB),
    "ModeSwap": ((), AB),
    "ConditionalDisplacement": ((0.3, 0.7), QA),
    "ConditionalXDisplacement": ((0.3, 0.7), QA),
    "ConditionalYDisplacement": ((0.3, 0.7), QA),
    "EchoedConditionalDisplacement": ((0.3, 0.7), QA),
    "Rabi": ((0.3, 0.7), QA),
    "ConditionalRotation": ((0.7,), QA),
    "ConditionalParity": ((), QA),
    "ConditionalSqueezing": ((0.1, 0.7), QA),
    "ConditionalBeamsplitter": ((0.8, 0.7), QAB),
    "ConditionalTwoModeSqueezing": ((0.1, 0.7), QAB),
    "ConditionalTwoModeSum": ((0.2,), QAB),
    "Kerr": ((0.7,), A),
    "CubicPhase": ((0.01,), A),
    "JaynesCummings": ((0.8, 0.7), QA),
    "AntiJaynesCummings": ((0.8, 0.7), QA),
}


def theirs(circuit, levels):
    return qml.QNode(circuit, qml.device("default.hybrid", fock_level=levels), diff_method=None)()


@pytest.mark.parametrize("name", GATES)
def test_gates(name):
    def circuit():
        qml.Rot(0.3, 1.1, 0.5, "q")
        hl.Displacement(0.3, 0.4, "a")
        hl.Displacement(0.2, -1.0, "b")
        getattr(hl, name)(*GATES[name][0], wires=GATES[name][1])
        qml.Rot(0.2, 0.7, 0.0, "q")
        return (
            hl.expval(qml.Z("q") @ hl.QuadX("a")),
            hl.expval(qml.X("q") @ hl.QuadP("b")),
            hl.var(hl.NumberOperator("a")),
            hl.expval(hl.QuadOperator(0.6, "a")),
        )

    assert_close(run(circuit, hbar=1), theirs(circuit, 14), 1e-7)


@pytest.mark.parametrize(
    "template",
    [
        lambda: hl.SqueezedCatState(1.5, np.pi / 4, 0.8, parity="odd", wires=QA),
        lambda: hl.GKPState(0.4, 1, wires=QA),
    ],
)
def test_templates(template):
    def circuit():
        template()
        return hl.expval(qml.Z("q") @ hl.QuadX("a")), hl.var(hl.NumberOperator("a"))

    with qml.decomposition.toggle_graph_ctx(True):
        expected = theirs(circuit, 160)
    assert_close(run(circuit, hbar=1), expected, 1e-6)


@pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")
@pytest.mark.parametrize("method", ["backprop", "parameter-shift"])
def test_gradients_shots_and_ladder_operators(method):
    def circuit(x):
        hl.Rabi(x[0], 0.3, QA)
        hl.ConditionalSqueezing(x[1], 0.2, QA)
        return hl.expval(hl.NumberOperator("a"))

    x, node = qml.numpy.array([0.4, 0.2]), qnode(circuit, hbar=1, diff_method=method)
    assert_close(qml.grad(node)(x), differences(node, x), 1e-8)
    assert abs(run(circuit, x, shots=4000, seed=0) - node(x)) < 0.04
    lowered = run(lambda: (hl.D(0.5, 0.3, "a"), qml.expval(hl.AnnihilationOp("a")))[1], hbar=1)
    assert_close(lowered, 0.5 * np.exp(0.3j))


def test_conditioning_on_two_qubits():
    def circuit():
        qml.RY(1.0, "q")
        qml.RY(2.0, "r")
        hl.qcond(hl.Displacement(0.5, 0.0, "a"), ["q", "r"])
        return hl.expval(hl.QuadX("a"))

    assert_close(run(circuit, hbar=1), 0.5**0.5 * np.cos(1.0) * np.cos(2.0))


def test_states_in_the_number_basis():
    def circuit(measurement):
        hl.FockState(3, QA)
        hl.JC(0.4, 0.2, QA)
        hl.SNAP(0.7, 2, "a")
        hl.SQR(0.9, 0.3, 3, QA)
        return measurement()

    ket = run(circuit, hl.state).reshape(2, -1)
    expected = theirs(lambda: circuit(hl.state), 6).reshape(2, 6)
    assert_close(np.pad(ket, [(0, 0), (0, 6 - ket.shape[1])]), expected)
    assert_close(run(circuit, lambda: hl.density_matrix(["a"])), ket.T @ ket.conj())


def test_its_quadratures_need_its_units():
    with pytest.raises(DeviceError, match="needs hbar=1"):
        run(lambda: hl.expval(hl.QuadX("a")))


def test_a_users_own_hybrid_gate():
    class Twice(hl.ops.Hybrid, qml.operation.Operation):
        num_wires, num_params, num_qumodes = 2, 1, 1

        @staticmethod
        def compute_decomposition(a, wires):
            return [hl.CD(a, 0.0, wires), hl.CD(a, 0.0, wires)]

    assert_close(run(lambda: (Twice(0.5, QA), hl.expval(hl.N("a")))[1]), 1.0)


def test_sampled_photon_numbers_are_integers():
    counts = run(lambda: (hl.D(2.0, 0.0, "a"), hl.sample(hl.N("a")))[1], shots=500, seed=0)
    assert counts.dtype.kind == "i"
    assert abs(counts.mean() - 4) < 0.4


@pytest.mark.parametrize("error", [qml.exceptions.WireError, hl.wires.exceptions.TypeCheckError])
def test_a_wire_of_the_wrong_kind(error):
    with pytest.raises(error, match="either a qubit or a mode"):
        run(lambda: (hl.CD(1.0, 0.0, QA), hl.expval(hl.N("q")))[1])


def test_sampling_by_a_schema():
    bases = hl.wires.ComputationalBasis
    schema = hl.wires.BasisMap({"q": bases.Discrete, "a": bases.Discrete, "b": bases.Position})

    def circuit():
        hl.FockState(3, QA)
        hl.D(2.0, 0.0, "b")
        return hl.sample(schema=schema)

    data = run(circuit, shots=400, seed=0, hbar=1).data
    assert (set(data["q"]), set(data["a"])) == ({0}, {3})
    assert abs(data["b"].mean() - 8**0.5) < 0.15
