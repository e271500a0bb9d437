"""The workloads as QNodes. Each function returns the call to time."""

from dataclasses import replace

import numpy as np
import pennylane as qml
from parameters import (
    BIG,
    BREEDING,
    CAVITY,
    CAVITY_BLOCKS,
    SMALL,
    STABILISER,
    layer_parameters,
)

import pennylane_hlcog as hlcog


class IdleDevice(qml.devices.Device):
    """Unlike `null.qubit`, it does not try to decompose the gates."""

    def supports_derivatives(self, execution_config=None, circuit=None):
        return True

    def setup_execution_config(self, config=None, circuit=None):
        # Otherwise PennyLane prepares the parameter-shift rule on each call, which ours is spared.
        return replace(config, gradient_method="backprop")

    def execute(self, circuits, execution_config=None):
        return (0.0,) * len(circuits)


def layered_qnode(modes, device):
    @qml.qnode(device)
    def circuit(params):
        for layer in range(len(params)):
            rx, ry, size, angle = (params[layer, i] for i in range(4))
            qml.RX(rx, "q")
            qml.RY(ry, "q")
            hlcog.ConditionalDisplacement(size, angle, wires=["q", layer % modes])
            if modes > 1:
                pair = [layer % modes, (layer + 1) % modes]
                hlcog.Beamsplitter(params[layer, 4], params[layer, 5], wires=pair)
        return qml.expval(hlcog.NumberOperator(0))

    return circuit


def layered(modes, layers, size=1.0):
    circuit = layered_qnode(modes, qml.device("hlcog.hybrid"))
    params = layer_parameters(layers, size)
    return lambda: circuit(params)


def layered_idle(modes, layers, size=1.0):
    circuit, params = layered_qnode(modes, IdleDevice()), layer_parameters(layers, size)
    return lambda: circuit(params)


def layered_gradient(modes, layers, size=1.0):
    gradient = qml.grad(layered_qnode(modes, qml.device("hlcog.hybrid")))
    params = qml.numpy.array(layer_parameters(layers, size))
    return lambda: gradient(params)


def scanned(broadcast):
    """100 values of the first displacement, in the one-mode circuit with four layers."""
    params, sizes = layer_parameters(4), np.linspace(0.5, 1.5, 100)

    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit(first):
        for layer, (rx, ry, size, angle, _, _) in enumerate(params):
            qml.RX(rx, "q")
            qml.RY(ry, "q")
            hlcog.ConditionalDisplacement(size if layer else first, angle, wires=["q", 0])
        return qml.expval(hlcog.NumberOperator(0))

    return lambda: circuit(sizes) if broadcast else [circuit(size) for size in sizes]


def cavity_gkp():
    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit():
        hlcog.Squeezing(CAVITY["r"], 0.0, wires="light")
        for alpha, angle in CAVITY_BLOCKS:
            hlcog.Displacement(alpha, 0.0, wires="light")
            qml.RY(angle, "atom")
            hlcog.CavityReflection(CAVITY["C"], CAVITY["eta"], wires=["atom", "light"])
            qml.Hadamard("atom")
            qml.measure("atom", postselect=0)
        return qml.expval(hlcog.Displacement(STABILISER, 0.0, wires="light"))

    return lambda: circuit().real


def gaussian(device, gradient=False, modes=32):
    """Four layers of squeezers and beam splitters. The gradient is of the total photon number."""
    gates = qml if device == "default.gaussian" else hlcog
    total = np.diag([-modes / 2] + [0.25] * 2 * modes)

    @qml.qnode(qml.device(device, wires=modes))
    def circuit(params):
        for layer in range(4):
            for mode in range(modes):
                gates.Squeezing(params[layer, mode, 0], 0.3 * mode, wires=mode)
            for mode in range(layer % 2, modes - 1, 2):
                gates.Beamsplitter(params[layer, mode, 1], 0.2, wires=[mode, mode + 1])
        return qml.expval(gates.PolyXP(total, wires=range(modes)))

    params = np.random.default_rng(0).uniform(0, [0.2, 1.5], (4, modes, 2))
    if gradient:
        return lambda: qml.grad(circuit)(qml.numpy.array(params))
    return lambda: circuit(params)


def breeding(sampled):
    """A GKP state and a cat meet on a beam splitter after loss, and one is measured."""

    @qml.qnode(qml.device("hlcog.hybrid", seed=0), shots=BREEDING["shots"] if sampled else None)
    def circuit():
        hlcog.GKPState(0.0, 0.0, BREEDING["epsilon"], wires=0)
        hlcog.CatState(BREEDING["alpha"], 0.0, 0, wires=1)
        hlcog.LossChannel(BREEDING["T"], wires=0)
        hlcog.Beamsplitter(np.pi / 4, 0.0, wires=[0, 1])
        if sampled:
            return qml.sample(hlcog.measure_homodyne(1))
        hlcog.measure_homodyne(1, postselect=BREEDING["outcome"])
        return qml.expval(hlcog.NumberOperator(0))

    return lambda: np.std(circuit()) if sampled else circuit()


def qubits_alone(device, qubits=14):
    @qml.qnode(qml.device(device))
    def circuit(params):
        for layer in params:
            for qubit, angles in enumerate(layer):
                qml.Rot(*angles, wires=qubit)
            for qubit in range(qubits):
                qml.CNOT([qubit, (qubit + 1) % qubits])
        return qml.expval(qml.Z(0) @ qml.X(qubits - 1))

    params = np.random.default_rng(0).uniform(0, 6, (5, qubits, 3))
    return lambda: circuit(params)


def many_modes(modes=100, pushes=10, size=30.0):
    """Two qubits displace squeezed modes, which a chain of beam splitters then mixes."""

    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit():
        for mode in range(modes):
            hlcog.Squeezing(0.3, 0.1 * mode, wires=mode)
        for k in range(pushes):
            qml.RY(0.3 + k, f"q{k % 2}")
            hlcog.ConditionalDisplacement(size, 0.7 * k, wires=[f"q{k % 2}", k * modes // pushes])
        for mode in range(modes - 1):
            hlcog.Beamsplitter(0.7, 0.2, wires=[mode, mode + 1])
        return qml.expval(qml.sum(*map(hlcog.NumberOperator, range(modes))))

    return circuit


def entangled_qubits(qubits):
    """A GHZ state, each of whose qubits displaces one mode."""

    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit():
        qml.Hadamard(0)
        for qubit in range(qubits):
            if qubit:
                qml.CNOT([qubit - 1, qubit])
            hlcog.ConditionalDisplacement(1 / qubits, 0.3 * qubit, wires=[qubit, "m"])
        return qml.expval(hlcog.NumberOperator("m"))

    return circuit


def quantum_walk(steps=200):
    @qml.qnode(qml.device("hlcog.hybrid", max_terms=2 * (steps + 1)))
    def circuit():
        for _ in range(steps):
            qml.Hadamard("q")
            hlcog.ConditionalDisplacement(0.3, 0.0, wires=["q", "m"])
        return qml.expval(hlcog.NumberOperator("m"))

    return circuit


def small_big_small(T, rounds=20):
    @qml.qnode(qml.device("hlcog.hybrid", tol=1e-6))
    def circuit():
        for _ in range(rounds):
            for angle in (0.0, np.pi / 2):
                qml.Hadamard("q")
                hlcog.ConditionalDisplacement(SMALL, angle + np.pi / 2, wires=["q", "m"])
                qml.RX(np.pi / 2, "q")
                hlcog.ConditionalDisplacement(BIG, angle, wires=["q", "m"])
                qml.RX(-np.pi / 2, "q")
                hlcog.ConditionalDisplacement(SMALL, angle + np.pi / 2, wires=["q", "m"])
                qml.measure("q", reset=True)
            if T < 1:
                hlcog.LossChannel(T, wires="m")
        return qml.expval(hlcog.Displacement(STABILISER, 0.0, wires="m")), qml.expval(
            hlcog.NumberOperator("m")
        )

    return lambda: np.real(circuit())


def overlaps(terms=4096, compiled=True):
    """The kernel alone, on one core, for a norm."""
    from pennylane_hlcog.lcog.overlaps import exponential_sum

    exponential_sum.exponential.expect(np.inf if compiled else -np.inf)
    b = np.random.default_rng(0).normal(size=(terms, 2)) @ [1, 1j]
    ones, c = np.ones(terms), -0.5 * abs(b) ** 2
    p, q = np.stack([b.conj(), c, ones], 1), np.stack([b, ones, c], 1)
    return lambda: exponential_sum.overlap_sum(
        p, q, ones[:, None] + 0j, half=False, lean=False
    ).real.mean()
