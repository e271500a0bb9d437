"""The paper's hybrid cat (|0>|α> + |1>|−α>)/√2: its qubit blocks, and their decay under loss."""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_hlcog as hlcog


@qml.qnode(qml.device("hlcog.hybrid"))
def lossy_cat(alpha, T):
    qml.Hadamard("q")
    hlcog.ConditionalDisplacement(alpha, 0.0, wires=["q", "m"])
    hlcog.LossChannel(T, wires="m")
    return qml.state()


def main(alpha=2.0, transmissions=(1.0, 0.9, 0.7), figure="hybrid_cat.png"):
    fig = plt.figure(figsize=(5.5 * len(transmissions), 3.6), layout="constrained")
    x, p = np.linspace(-7.5, 7.5, 151), np.linspace(-4, 4, 161)
    found, expected = [], []
    for panel, T in zip(fig.subfigures(1, len(transmissions)), transmissions, strict=True):
        state = lossy_cat(alpha, T)
        # X ⊗ parity is 1 for the pure cat, and sees only the off-diagonal blocks.
        found.append(state.expval(qml.X("q") @ hlcog.Parity("m")))
        expected.append(np.exp(-2 * (1 - T) * alpha**2))
        print(f"T = {T}: coherence {found[-1]:.8f} (closed form: {expected[-1]:.8f})")
        hlcog.plot.blocks(state, x=x, p=p, ax=panel.subplots(2, 2, sharex=True, sharey=True))
        panel.suptitle(f"T = {T}")
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return found, expected


if __name__ == "__main__":
    main()
