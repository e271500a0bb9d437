"""The same Gaussian circuit on `default.gaussian` and here: values, gradients and time.

It needs PennyLane 0.45, the last release that has `default.gaussian`.
"""

import timeit

import matplotlib.pyplot as plt
import pennylane as qml
from pennylane import numpy as np

DEVICES = "default.gaussian", "hlcog.hybrid"


def circuit(params):
    for layer, row in enumerate(params):
        for mode, (r, _) in enumerate(row):
            qml.Squeezing(r, 0.3 * mode, wires=mode)
        for mode in range(layer % 2, len(row) - 1, 2):
            qml.Beamsplitter(row[mode, 1], 0.2, wires=[mode, mode + 1])
    return qml.expval(qml.NumberOperator(params.shape[1] // 2))


def timed(function, params):
    return function(params), min(timeit.repeat(lambda: function(params), number=1, repeat=3))


def main(sizes=(2, 4, 8, 16), figure="default_gaussian.png"):
    results, seconds = {name: [] for name in DEVICES}, {name: [] for name in DEVICES}
    for modes in sizes:
        params = np.array(np.random.default_rng(0).uniform(0, [0.3, 1.5], (4, modes, 2)))
        for name in DEVICES:
            node = qml.QNode(circuit, qml.device(name, wires=modes))
            value, once = timed(node, params.numpy())
            gradient, backward = timed(qml.grad(node), params)
            results[name] += [value, *gradient.ravel()]
            seconds[name].append((once, backward))
            print(
                f"{modes:2} modes, {name:16}: <n> {value:.8f} in {once * 1e3:5.1f} ms, "
                f"|gradient| {np.linalg.norm(gradient):.6f} in {backward * 1e3:6.1f} ms"
            )

    fig, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for column, (ax, title) in enumerate(
        zip(axes, ("Time for a value", "Time for a gradient"), strict=True)
    ):
        for name in DEVICES:
            ax.semilogy(sizes, np.array(seconds[name])[:, column], "o-", label=name)
        ax.set(xlabel="modes", ylabel="seconds", title=title)
        ax.legend()
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return results["hlcog.hybrid"], results["default.gaussian"]


if __name__ == "__main__":
    main()
