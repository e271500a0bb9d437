"""hybridlane's `default.hybrid`, compiled by JAX."""

import hybridlane as hl
import jax
import numpy as np
import pennylane as qml
from parameters import layer_parameters

jax.config.update("jax_enable_x64", True)


def layered(cutoff, modes, layers, size=1.0):
    @jax.jit
    @qml.qnode(qml.device("default.hybrid", fock_level=cutoff), interface="jax")
    def circuit(params):
        for layer, (rx, ry, length, angle, theta, phi) in enumerate(params):
            qml.RX(rx, "q")
            qml.RY(ry, "q")
            hl.ConditionalDisplacement(length, angle, wires=["q", layer % modes])
            if modes > 1:
                pair = [layer % modes, (layer + 1) % modes]
                hl.Beamsplitter(2 * theta, -phi - np.pi / 2, wires=pair)
        return hl.expval(hl.NumberOperator(0))

    params = jax.numpy.array(layer_parameters(layers, size))
    return lambda: float(circuit(params))
