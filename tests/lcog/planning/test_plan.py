"""Every route and pass gives what the plain plan gives, and `explain` tells the truth."""

import subprocess
import sys
import threading
import tracemalloc
from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from circuits import CD, N, X, deep, layers
from helpers import RandomCircuit, assert_close, everything, qnode, run
from scipy.linalg import expm

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.planning.planner import PASSES, Options
from pennylane_hlcog.lcog.planning.routes import Route
from pennylane_hlcog.lcog.runtime import limits

QUBITS, MODES = ["q", "r"], ["a", "b"]
PLAIN = Options(skipped=frozenset(PASSES), route=Route())
ROUTES = [Route(frozenset(modes)) for modes in ([], ["a"], ["b"], MODES)]


def planned(circuit, options):
    node = qnode(circuit, diff_method="backprop")
    node.device._settings = replace(node.device._settings, options=options)
    return node


def with_work_for_every_pass(seed):
    random = RandomCircuit(seed, QUBITS, MODES, 1, noisy=seed % 2, non_gaussian=seed % 3 == 2)

    def gates(x):
        for k in range(2):
            qml.RX(0.4 + k, "q")
            qml.RZ(0.3, "q")
            CD(0.3, 1.0 + k, wires=["q", "a"])
        hlcog.Beamsplitter(0.3, 0.1, wires=MODES)
        hlcog.Squeezing(0.2, 0.0, "unread")
        if seed % 2 == 0:
            qml.RY(0.7, "apart")
            CD(0.2, 0.0, wires=["apart", "c"])
            qml.Hadamard("apart")
            qml.measure("apart", postselect=0)
            hlcog.Beamsplitter(0.2, 0.0, wires=["c", "b"])
        random(x)

    return gates, random.x


@pytest.mark.parametrize("seed", range(4))
def test_every_route_and_pass_agrees_with_the_plain_plan(seed):
    gates, x = with_work_for_every_pass(seed)

    def circuit():
        gates(x)
        return everything(QUBITS, MODES)

    expected = planned(circuit, PLAIN)()
    choices = [Options(route=route) for route in ROUTES]
    for name in PASSES:
        alone = frozenset(PASSES) - {name}
        choices += [Options(skipped=frozenset([name])), Options(skipped=alone, route=ROUTES[1])]
    for options in choices:
        assert_close(planned(circuit, options)(), expected, 1e-9)


@pytest.mark.parametrize("options", [*(Options(route=route) for route in ROUTES), Options()])
def test_every_route_has_the_same_gradient(options):
    gates, x = with_work_for_every_pass(6)

    def circuit(x):
        gates(x)
        return qml.expval(qml.X("q") @ X("a") + N("b"))

    x = qml.numpy.array(x)
    assert_close(*(qml.grad(planned(circuit, each))(x) for each in (options, PLAIN)), 1e-8)


@pytest.mark.parametrize("depth", [2, 30])
def test_explain_names_the_form_that_runs(depth):
    def circuit():
        deep(layers(depth))
        hlcog.CoherentState(1e3, 0.0, "bright")
        return qml.state()

    plan, state = hlcog.explain(qnode(circuit))(), run(circuit)
    assert plan.forms == {"m": "fock" if depth > 2 else "gaussian", "bright": "gaussian"}
    assert set(state._state.fock_modes) == {
        mode for mode, form in plan.forms.items() if form == "fock"
    }
    assert "Gaussian form" in str(plan)


def test_explain_simulates_nothing_and_counts_the_batch():
    def circuit(kappa):
        hlcog.CoherentState(2000.0, 0.0, "m")
        hlcog.Kerr(kappa, "m")
        return qml.expval(X("m"))

    one, many = (hlcog.explain(qnode(circuit))(qml.numpy.ones(n)) for n in (1, 100))
    assert (one.diff_method, many.batch) == ("backprop", 100)
    assert many.bytes > 50 * one.bytes > 50 * 16 * 2000**2
    assert hlcog.explain(qnode(circuit, shots=10))(0.1).diff_method == "parameter-shift"
    with pytest.raises(TypeError, match="must be a QNode"):
        hlcog.explain(circuit)


def test_explain_counts_a_large_result():
    def circuit():
        for qubit in range(10):
            qml.DepolarizingChannel(0.1, qubit)
        return qml.state()

    assert hlcog.explain(qnode(circuit))().bytes > 16 * 4**10


def test_a_seed_does_not_depend_on_earlier_circuits():
    def circuit(angles):
        for angle in angles:
            qml.RX(1.0, "q")
            CD(2.0, angle, wires=["q", "m"])
        return qml.sample(X("m"))

    k = np.arange(1, 13)
    plans = [hlcog.explain(qnode(circuit, shots=3))(angles) for angles in (np.pi * k, 0.37 * k * k)]
    assert [plan.forms["m"] for plan in plans] == ["gaussian", "fock"]


def test_a_large_batch_runs_in_pieces(monkeypatch):
    def circuit(values):
        hlcog.CoherentState(5.0, 0.0, "m")
        hlcog.Lindblad(0.1 * N("m") @ N("m"), [hlcog.AnnihilationOp("m")], values)
        return qml.expval(N("m"))

    monkeypatch.setattr(limits, "PIECE", 1 << 18)
    times = np.random.default_rng(0).uniform(0, 1, 1000)
    tracemalloc.start()
    photons, peak = run(circuit, times), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(photons, 25 * np.exp(-times), 1e-9)
    assert peak < 16 * 100**2 * len(times) / 2


def chain(count):
    couplings = (qml.X(k) @ qml.X(k + 1) for k in range(count - 1))
    return qml.sum(*couplings, *(0.3 * qml.Z(k) for k in range(count)))


def test_a_hamiltonian_on_many_qubits_is_never_a_matrix():
    def circuit():
        qml.evolve(chain(14), 0.7)
        return qml.expval(qml.Z(0))

    # The end of a transverse Ising chain is a pair of free Majorana modes.
    hops = np.diag(np.tile([0.6, 2.0], 14)[:-1], 1)
    values, vectors = np.linalg.eigh(1j * (hops - hops.T))
    turn = ((vectors * np.exp(-0.7j * values)) @ vectors.conj().T).real
    start = np.kron(np.eye(14), [[0, 1], [-1, 0]])
    assert_close(run(circuit), (turn @ start @ turn.T)[0, 1], 1e-9)


def test_a_long_evolution_of_seven_qubits():
    def circuit():
        qml.evolve(chain(7), 1e6)
        return qml.expval(qml.Z(0))

    values, vectors = np.linalg.eigh(qml.matrix(chain(7)))
    state = vectors @ (np.exp(-1e6j * values) * vectors[0])
    assert_close(run(circuit), np.abs(state) ** 2 @ np.repeat([1, -1], 64), 1e-7)


def test_a_refusal_of_qubits_is_short_and_about_qubits():
    def circuit():
        qml.evolve(chain(60), 1.0)
        return qml.expval(qml.Z(0))

    with pytest.raises(hlcog.TermLimitError) as error:
        run(circuit)
    assert not any(word in str(error.value) for word in ("Fock", "photon", "17, 18"))


def test_another_thread_can_record_during_a_matrix_exponential(monkeypatch):
    from pennylane_hlcog.translation import qubit_gates

    recorded, exponential = [], qubit_gates.exponential

    def record():
        with qml.queuing.AnnotatedQueue():
            recorded.append(True)

    def watched(matrix):
        (thread := threading.Thread(target=record)).start()
        thread.join(5)
        assert recorded
        return exponential(matrix)

    monkeypatch.setattr(qubit_gates, "exponential", watched)
    run(lambda: (qml.evolve(chain(3), 1.0), qml.expval(qml.Z(0)))[1])
    assert recorded


def test_importing_leaves_the_names_in_the_pytree_registry():
    script = """
import pennylane as qml
from pennylane.pytrees.pytrees import typename_to_type
before = dict(typename_to_type)
import pennylane_hlcog
assert all(typename_to_type[name] is kind for name, kind in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_auto_answers_what_fock_form_answers():
    def circuit():
        for _ in range(50):
            qml.RX(0.1, "q")
            for mode, (size, angle) in enumerate([(0.19, -0.5), (0.12, -1.5)]):
                CD(size, 0.0, ["q", mode])
                hlcog.Rotation(angle, mode)
        return qml.expval(qml.Z("q"))

    a = np.diag(np.sqrt(np.arange(1, 24)), 1)
    ket = np.zeros((2, 24, 24), complex)
    ket[0, 0, 0] = 1
    kicks = [
        [np.exp(1j * angle * np.arange(24))[:, None] * expm(s * size * (a.T - a)) for s in (1, -1)]
        for size, angle in [(0.19, -0.5), (0.12, -1.5)]
    ]
    for _ in range(50):
        ket = np.einsum("ij,jab->iab", qml.RX.compute_matrix(0.1), ket)
        ket = np.array([kicks[0][q] @ ket[q] @ kicks[1][q].T for q in (0, 1)])
    assert_close(run(circuit), (abs(ket[0]) ** 2 - abs(ket[1]) ** 2).sum(), 1e-8)
