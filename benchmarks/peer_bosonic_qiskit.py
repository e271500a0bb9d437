"""bosonic-qiskit, whose cutoff is a power of two."""

import bosonic_qiskit as bq
import numpy as np
import qiskit
from parameters import layer_parameters


def layered(cutoff, modes, layers, size=1.0):
    params, width = layer_parameters(layers, size), int(np.ceil(np.log2(cutoff)))

    def simulate():
        qumodes, qubit = bq.QumodeRegister(modes, width), qiskit.QuantumRegister(1)
        circuit = bq.CVCircuit(qumodes, qubit)
        for layer, (rx, ry, length, angle, theta, phi) in enumerate(params):
            own, following = qumodes[layer % modes], qumodes[(layer + 1) % modes]
            circuit.rx(rx, qubit[0])
            circuit.ry(ry, qubit[0])
            circuit.cv_c_d(length * np.exp(1j * angle), own, qubit[0])
            circuit.cv_bs(theta * np.exp(1j * phi), own, following)
        state = bq.util.simulate(circuit, shots=1, return_fockcounts=False)[0]
        return state.probabilities(range(width)) @ np.arange(2**width)

    return simulate
