"""The ground state of a spin coupled to many modes, by a hybrid variational algorithm.

H = Δ X / 2 + Σ ω n + Z Σ g (a + a†). Each layer turns the spin and displaces every mode, one way
for each spin state, so three layers make eight Gaussians however many modes there are.
"""

from functools import reduce

import autograd
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import eigsh

import pennylane_hlcog as hlcog

SPLITTING, LAYERS = 1.0, 3


def bath(modes):
    """An ohmic bath, in equal slices up to ω = 2."""
    frequencies = 2 * (np.arange(modes) + 0.5) / modes
    return frequencies, np.sqrt(0.2 * frequencies / modes)


def ground_state(modes, steps):
    terms = [SPLITTING / 2 * qml.X("spin")]
    for mode, (omega, g) in enumerate(zip(*bath(modes), strict=True)):
        terms += [omega * hlcog.NumberOperator(mode), g * qml.Z("spin") @ hlcog.QuadX(mode)]
    hamiltonian = qml.sum(*terms)

    @qml.qnode(qml.device("hlcog.hybrid"))
    def energy(params):
        qml.RY(-np.pi / 2, "spin")
        for layer, row in enumerate(params.reshape(LAYERS, modes)):
            # Odd layers push in p, conditioned on Y instead of Z.
            qml.RX(np.pi / 2 * (layer % 2), "spin")
            for mode in range(modes):
                hlcog.ConditionalDisplacement(row[mode], np.pi / 2 * (layer % 2), ["spin", mode])
            qml.RX(-np.pi / 2 * (layer % 2), "spin")
        return qml.expval(hamiltonian)

    history = []
    minimize(
        autograd.value_and_grad(energy),
        np.zeros(LAYERS * modes),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": steps},
        callback=lambda intermediate_result: history.append(intermediate_result.fun),
    )
    return history


def diagonalised(modes, cutoff=20):
    a = sparse.diags(np.sqrt(np.arange(1, cutoff)), 1)

    def on(spin, mode, operator):
        factors = [operator if k == mode else sparse.identity(cutoff) for k in range(modes)]
        return reduce(sparse.kron, [spin, *factors])

    hamiltonian = SPLITTING / 2 * on(np.eye(2)[::-1], None, None)
    for mode, (omega, g) in enumerate(zip(*bath(modes), strict=True)):
        hamiltonian += omega * on(np.eye(2), mode, a.T @ a) + g * on(
            np.diag([1, -1]), mode, a + a.T
        )
    return eigsh(hamiltonian, 1, which="SA")[0][0]


def polaron(modes):
    """The best energy with one displacement per mode, by Silbey and Harris's fixed point."""
    (omega, g), splitting = bath(modes), SPLITTING
    for _ in range(200):
        shifts = g / (omega + splitting)
        splitting = SPLITTING * np.exp(-2 * shifts @ shifts)
    return omega @ shifts**2 - 2 * g @ shifts - splitting / 2


def main(many=20, steps=25, figure="spin_boson.png"):
    small, large = ground_state(2, steps), ground_state(many, steps)
    exact, simpler = diagonalised(2), polaron(many)
    print(f"2 modes: energy {small[-1]:.6f} (exact diagonalisation: {exact:.6f})")
    print(f"{many} modes: energy {large[-1]:.6f} (single-polaron upper bound: {simpler:.6f})")

    fig, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    cases = [(2, small, exact, "exact"), (many, large, simpler, "single polaron")]
    for ax, (modes, history, reference, name) in zip(axes, cases, strict=True):
        ax.plot(range(1, len(history) + 1), history, "o-", label="variational")
        ax.axhline(reference, color="black", linestyle="--", label=name)
        ax.set(xlabel="step", ylabel="energy", title=f"{modes} modes")
        ax.legend()
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return (small[-1], exact), (large[-1], simpler)


if __name__ == "__main__":
    main()
