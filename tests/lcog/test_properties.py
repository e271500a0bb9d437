"""What must hold for every circuit, on ones that Hypothesis draws with a fixed seed."""

import numpy as np
import pennylane as qml
from helpers import (
    CONTROLLED,
    GAUSSIAN,
    NOISE,
    QUBIT,
    assert_close,
    assert_matches_fock,
    differences,
    everything,
    qnode,
    run,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_hlcog as hlcog

QUBITS, MODES = ["q", "r"], ["a", "b"]
UNITARY = {**GAUSSIAN, **CONTROLLED, **QUBIT}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)


@st.composite
def gate(draw, table):
    kind = draw(st.sampled_from(list(table)))
    ranges, qubits, modes = table[kind]
    params = [draw(st.floats(*limits)) for limits in ranges]
    return (
        kind,
        params,
        draw(st.permutations(QUBITS))[:qubits] + draw(st.permutations(MODES))[:modes],
    )


unitaries = st.lists(gate(UNITARY), min_size=1, max_size=6)
circuits = st.tuples(unitaries, st.lists(gate(NOISE), max_size=2)).flatmap(
    lambda parts: st.permutations(parts[0] + parts[1])
)


def start():
    qml.RY(1.0, "q")
    qml.RX(0.7, "r")
    hlcog.ConditionalDisplacement(0.3, 0.5, wires=["q", "a"])
    hlcog.Displacement(0.2, 1.0, wires="b")
    qml.RX(0.5, "q")


def apply(gates):
    for kind, params, wires in gates:
        kind(*params, wires=wires)


def measured(*parts):
    return lambda: ([part() for part in parts], everything(QUBITS, MODES))[1]


@seeded
@given(circuits)
def test_unit_trace_and_hermitian_blocks(gates):
    state = run(lambda: (start(), apply(gates), qml.state())[2])

    def moments(j, k):
        log_weights, means, covs = state.block(j, k)
        weights = np.exp(log_weights)
        second = covs + means[:, :, None] * means[:, None]
        return weights.sum(), weights @ means, np.tensordot(weights, second, 1)

    assert_close(sum(moments(j, j)[0] for j in ("00", "01", "10", "11")), 1)
    for j, k in (("00", "11"), ("01", "00"), ("10", "10")):
        assert_close(moments(j, k), [np.conj(x) for x in moments(k, j)])


@seeded
@given(unitaries)
def test_a_circuit_and_its_inverse_cancel(gates):
    there_and_back = measured(start, lambda: apply(gates), lambda: qml.adjoint(apply)(gates))
    assert_close(run(there_and_back), run(measured(start)))


@seeded
@given(circuits)
def test_ket_and_density_forms_agree(gates):
    as_density = measured(lambda: hlcog.FockDensityMatrix([[1]], "a"), start, lambda: apply(gates))
    assert_close(run(as_density), run(measured(start, lambda: apply(gates))))


@seeded
# From 0.46, PennyLane's CNOT refuses a tuple as a label.
@given(
    circuits,
    st.permutations([0, 1, ("t", 2), "q"]).filter(lambda x: ("t", 2) in x[2:]),
    st.floats(0.1, 10),
)
def test_labels_order_and_hbar_change_nothing_physical(gates, labels, hbar):
    def circuit(hbar):
        start()
        apply(gates)
        x = hlcog.QuadX("a") * hbar**-0.5
        return qml.var(qml.X("q") @ x), hlcog.fock_probs(["b", "r"], 3), qml.purity(["a", "q"])

    names = dict(zip(QUBITS + MODES, labels, strict=True))
    renamed = qml.map_wires(qnode(circuit, hbar=hbar), names)
    assert_close(renamed(hbar), run(circuit, 2.0, wires=["b", "r", "a", "q"]))


@seeded
@given(circuits)
def test_gradients_match_differences(gates):
    @qnode
    def circuit(t):
        start()
        moved = (
            (kind, [x + t[0] * np.cos(i + 3 * k) for k, x in enumerate(params)], wires)
            for i, (kind, params, wires) in enumerate(gates)
        )
        apply([(qml.RY, [t[0]], ["q"]), *moved])
        return qml.expval(qml.X("q") @ hlcog.QuadP("a") + qml.Y("r") @ hlcog.NumberOperator("b"))

    t = qml.numpy.zeros(1)
    assert_close(qml.grad(circuit)(t), differences(circuit, t), 1e-8)


@settings(seeded, max_examples=10)
@given(circuits)
def test_the_fock_reference_agrees(gates):
    assert_matches_fock(measured(start, lambda: apply(gates)), QUBITS, MODES, 24, 1e-6)
