"""Time the layered three-mode circuit against the fair Fock baseline: python benchmarks/run.py"""

import timeit

import fock_baseline
import numpy as np
import pennylane as qml

import pennylane_hlcog as hlcog


def layer_parameters(layers, size=1.0):
    rng = np.random.default_rng(0)
    params = rng.uniform(0, 2 * np.pi, (layers, 6))
    params[:, 2] = size * rng.uniform(0.9, 1.1, layers)
    params[:, 4] = rng.uniform(0.3, 1.2, layers)
    return params


def layered(modes):
    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit(params):
        for layer, (rx, ry, size, angle, theta, phi) in enumerate(params):
            qml.RX(rx, "q")
            qml.RY(ry, "q")
            hlcog.ConditionalDisplacement(size, angle, wires=["q", layer % modes])
            if modes > 1:
                hlcog.Beamsplitter(theta, phi, wires=[layer % modes, (layer + 1) % modes])
        return qml.expval(hlcog.NumberOperator(0))

    return circuit


if __name__ == "__main__":
    params, circuit = layer_parameters(6), layered(3)
    cutoff = fock_baseline.smallest_cutoff(
        lambda n: fock_baseline.layered(params, 3, n), circuit(params)
    )
    ours = min(timeit.repeat(lambda: circuit(params), number=1, repeat=20))
    peer = min(timeit.repeat(lambda: fock_baseline.layered(params, 3, cutoff), number=1, repeat=3))
    print(f"hlcog {ours * 1e3:.2f} ms, cutoff {cutoff} {peer * 1e3:.0f} ms: {peer / ours:.0f}x")
