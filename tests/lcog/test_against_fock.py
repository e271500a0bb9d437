"""Gates, channels and observables against the Fock-space reference."""

import fock
import numpy as np
import pennylane as qml
import pytest
from helpers import (
    CONTROLLED,
    GAUSSIAN,
    RandomCircuit,
    assert_close,
    assert_matches_fock,
    everything,
    run,
)
from scipy.linalg import expm
from scipy.stats import unitary_group

import pennylane_hlcog as hlcog
from pennylane_hlcog import NumberOperator as N
from pennylane_hlcog import QuadP as P
from pennylane_hlcog import QuadX as X


def entangle():
    qml.Rot(0.3, 1.1, -0.4, "q")
    hlcog.DisplacedSqueezedState(0.4, 0.5, 0.15, -1.0, wires="a")
    hlcog.ControlledDisplacement(0.3, 1.0, 0.5, -2.0, wires=["q", "a"])
    qml.RX(0.9, "q")


@pytest.mark.parametrize("seed", range(8))
def test_random_unitary_circuits(seed):
    qubits, modes = ["q", "r"], ["a", "b"]
    gates = RandomCircuit(seed, qubits, modes, layers=3)

    def circuit():
        gates()
        return everything(qubits, modes)

    assert_matches_fock(circuit, qubits, modes, 34, hbar=[2.0, 1.0, 0.3][seed % 3])


@pytest.mark.parametrize("seed", range(12))
def test_random_noisy_circuits(seed):
    qubits, modes = ["q", "r"], ["a"]
    gates = RandomCircuit(seed, qubits, modes, layers=4, noisy=True)

    def circuit():
        gates()
        if seed % 2:
            qml.measure("r", postselect=1, reset=seed % 4 == 1)
        return everything(qubits, modes)

    assert_matches_fock(circuit, qubits, modes, 40)


@pytest.mark.parametrize("kind", [*GAUSSIAN, *CONTROLLED], ids=lambda kind: kind.__name__)
def test_a_control_sees_each_gates_phase(kind):
    ranges, qubits, modes = {**GAUSSIAN, **CONTROLLED}[kind]
    params = [0.93 * high - 0.1 * i * high for i, (_, high) in enumerate(ranges)]

    def circuit():
        entangle()
        qml.Hadamard("c")
        qml.ctrl(kind(*params, wires=["q"][:qubits] + ["a", "b"][:modes]), "c")
        return qml.expval(qml.X("c")), qml.expval(qml.Y("c"))

    assert_matches_fock(circuit, ["c", "q"], ["a", "b"], 30)


def test_interferometer():
    U = unitary_group.rvs(2, random_state=1)

    def circuit():
        entangle()
        qml.ctrl(hlcog.InterferometerUnitary(U, wires=["b", "a"]), "q")
        return everything(["q"], ["a", "b"])

    assert_matches_fock(circuit, ["q"], ["a", "b"], 30)


def test_gaussian_unitary_has_a_positive_vacuum_amplitude():
    rng = np.random.default_rng(0)
    H = rng.normal(size=(4, 4)) * 0.06 + np.diag([1.0, 0.3, 1.0, 0.3])
    H = H + H.T
    S = expm(np.kron([[0, 1], [-1, 0]], np.eye(2)) @ H)
    r = [X("a"), X("b"), P("a"), P("b")]
    generator = qml.sum(*(H[i, j] / 4 * r[i] @ r[j] for i in range(4) for j in range(4)))
    amplitude = fock.Fock([], ["a", "b"], 30).run(qml.evolve(generator)).kets.flat[0]

    def circuit(reference):
        entangle()
        if reference:
            qml.ctrl(qml.evolve(generator), "q")
            qml.PhaseShift(-np.angle(amplitude), "q")
        else:
            qml.ctrl(hlcog.GaussianUnitary(S, wires=["a", "b"]), "q")
        return everything(["q"], ["a", "b"])

    expected = fock.results(lambda: circuit(True), ["q"], ["a", "b"], 30)
    assert_close(run(circuit, False), expected, 1e-8)


def test_controlled_gaussian_with_missing_branches_and_sequences():
    def gates():
        return {
            "01": [hlcog.Squeezing(0.2, 0.3, "a"), qml.adjoint(hlcog.Displacement(0.3, 1.0, "b"))],
            "10": [hlcog.Beamsplitter(0.7, 0.2, wires=["b", "a"])],
        }

    def circuit(reference):
        entangle()
        qml.RY(1.0, "r")
        if reference:
            for key, sequence in gates().items():
                for gate in sequence:
                    qml.ctrl(gate, ["r", "q"], [int(bit) for bit in key])
        else:
            hlcog.ControlledGaussian(gates(), ["r", "q"])
        return everything(["q", "r"], ["a", "b"])

    expected = fock.results(lambda: circuit(True), ["q", "r"], ["a", "b"], 34)
    assert_close(run(circuit, False), expected, 1e-8)


@pytest.mark.parametrize(
    "bath",
    [lambda: hlcog.ThermalState(0.2, wires="e"), lambda: hlcog.SqueezedState(0.2, 0.4, wires="e")],
)
def test_controlled_channel_is_its_dilation_each_time_it_is_used(bath):
    def coupling():
        return {
            "0": hlcog.Beamsplitter(0.4, 0.3, wires=["a", "e"]),
            "1": hlcog.TwoModeSqueezing(0.1, 1.0, wires=["a", "e"]),
        }

    def circuit(reference):
        entangle()
        for _ in range(2):
            if reference:
                bath()
                for bit, gate in coupling().items():
                    qml.ctrl(gate, "q", int(bit))
            else:
                hlcog.ControlledGaussianChannel(coupling(), "q", ["e"], [bath()])
            qml.RY(0.5, "q")
        return everything(["q"], ["a"])

    expected = fock.results(lambda: circuit(True), ["q"], ["a", "e"], 28)
    assert_close(run(circuit, False, wires=["q", "a"]), expected, 1e-8)


def test_environment_labels_are_private():
    def circuit():
        hlcog.CoherentState(2.0, 0.0, wires="e")
        hlcog.ControlledGaussianChannel({"0": hlcog.Beamsplitter(1.0, 0.0, ["a", "e"])}, "q", "e")
        return qml.expval(N("a")), qml.expval(N("e"))

    assert_close(run(circuit), (0, 4))


@pytest.mark.parametrize("hbar", [2.0, 0.7])
def test_general_channel_equals_thermal_loss_and_displacement(hbar):
    def circuit(reference):
        entangle()
        if reference:
            hlcog.ThermalLossChannel(0.8, 0.3, wires="a")
            hlcog.Displacement(0.2, np.pi / 2, wires="a")
        else:
            noise = 0.2 * (2 * 0.3 + 1) * hbar / 2 * np.eye(2)
            hlcog.GaussianChannel(0.8**0.5 * np.eye(2), noise, [0, 0.2 * (2 * hbar) ** 0.5], "a")
        return everything(["q"], ["a"])

    expected = fock.results(lambda: circuit(True), ["q"], ["a"], 30, hbar)
    assert_close(run(circuit, False, hbar=hbar), expected, 1e-8)
    assert_close(run(circuit, True, hbar=hbar), expected, 1e-8)


@pytest.mark.parametrize("noise_rounds", [0, 5], ids=["kets", "density"])
def test_feedback_on_qubit_outcomes(noise_rounds):
    def circuit():
        entangle()
        for _ in range(noise_rounds):
            qml.DepolarizingChannel(0.05, "q")
        first = qml.measure("q", reset=True)
        qml.cond(first, hlcog.Squeezing, hlcog.Displacement)(0.2, 0.4, wires="a")
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(0.4, 1.0, wires=["q", "a"])
        qml.RY(0.7, "q")
        second = qml.measure("q")
        qml.cond(first != second, hlcog.LossChannel)(0.7, wires="a")
        qml.cond(first & second, hlcog.ThermalState)(0.1, wires="a")
        qml.cond(second, qml.RX)(0.8, "q")
        qml.cond(~first, qml.AmplitudeDamping)(0.3, "q")
        qml.cond(first, hlcog.ControlledRotation)(0.3, 0.9, wires=["q", "a"])
        return everything(["q"], ["a"])

    assert_matches_fock(circuit, ["q"], ["a"], 36)


@pytest.mark.parametrize(
    "observable",
    [
        lambda: hlcog.TensorN(wires=["a", "b"]),
        lambda: (X("a") + 0.5 * P("b") @ qml.Y("q")) ** 3,
        lambda: P("a") @ X("a") @ X("a") @ N("b"),
        lambda: qml.Hamiltonian([0.3, -1j], [qml.X("q") @ N("a"), P("b")]),
        lambda: qml.Hermitian([[1, 2j], [-2j, 0]], "q") @ qml.Y("q") @ X("a"),
        lambda: hlcog.Parity("a") @ X("a") @ hlcog.Parity(["a", "b"]),
        lambda: hlcog.Beamsplitter(0.3, 0.2, ["a", "b"]) @ hlcog.Rotation(0.4, "a"),
        lambda: hlcog.ConditionalDisplacement(0.3, 0.2, wires=["q", "b"]),
        lambda: qml.ctrl(hlcog.Squeezing(0.1, 0.2, wires="b"), "q", 0),
    ],
)
@pytest.mark.parametrize("noise_rounds", [0, 5], ids=["kets", "density"])
def test_observables_keep_their_order(observable, noise_rounds):
    def circuit():
        entangle()
        for _ in range(noise_rounds):
            qml.DepolarizingChannel(0.05, "q")
        hlcog.ControlledBeamsplitter(0.3, 0.0, 0.9, 1.0, wires=["q", "a", "b"])
        return qml.expval(observable()), qml.var(observable())

    assert_matches_fock(circuit, ["q"], ["a", "b"], 34)


@pytest.mark.parametrize("hbar", [2.0, 0.5])
@pytest.mark.parametrize("transmission", [1.0, 0.8])
def test_wigner_and_effective_squeezing(hbar, transmission):
    x, p = np.linspace(-2, 2, 5), np.linspace(-1, 3, 4)

    def prepare():
        entangle()
        hlcog.ControlledRotation(0.2, 1.5, wires=["q", "a"])
        hlcog.LossChannel(transmission, wires="a")
        qml.Hadamard("q")
        qml.measure("q", postselect=1)

    def circuit():
        prepare()
        return hlcog.wigner("a", x, p), hlcog.effective_squeezing("a", amplitude=1.2)

    state = fock.final_state(prepare, ["q"], ["a"], 50, hbar)
    sizes = [abs(state.expval(hlcog.Displacement(1.2, phi, "a"))) for phi in (np.pi / 2, 0)]
    decibels = -10 * np.log10(-np.log(np.square(sizes)) / 1.2**2)
    assert_close(run(circuit, hbar=hbar), (state.wigner("a", x, p), decibels), 1e-9)


@pytest.mark.parametrize("squeeze", [0.0, 0.1])
def test_many_terms_in_tiles(squeeze):
    def circuit():
        rng = np.random.default_rng(5)
        hlcog.Squeezing(squeeze, 0.0, wires="a")
        for layer in range(9):
            qml.Rot(*rng.uniform(0, 3, 3), "q")
            hlcog.ConditionalDisplacement(0.3, rng.uniform(0, 6), wires=["q", "a"])
            if layer in (2, 5):
                hlcog.ControlledRotation(0.1, 0.9, wires=["q", "a"])
        return (
            qml.expval(N("a")),
            qml.var(X("a")),
            qml.expval(qml.Y("q") @ P("a")),
            qml.var(N("a")),
            qml.density_matrix("q"),
        )

    assert_matches_fock(circuit, ["q"], ["a"], 60)
