"""Prepare a GKP state by reflecting light off a cavity, and optimise the protocol by gradient.

This is the example in Tanji, Pio, Kiryu, Andersen and Takeoka, "Efficient Simulation of Hybrid
Continuous- and Discrete-Variable Quantum Circuits via Gaussian Decompositions".
"""

import matplotlib.pyplot as plt
import pennylane as qml
from pennylane import numpy as np
from scipy.optimize import minimize

import pennylane_hlcog as hlcog

SPACING = (2 * np.pi) ** 0.5
device = qml.device("hlcog.hybrid", hbar=1)


def encode(params, internal_cooperativity):
    """Squeeze, then split the state in two with each block. log(1 − η) keeps η below 1."""
    r, log_loss, angle, *displacements = params
    loss = np.exp(log_loss)
    hlcog.Squeezing(r, 0.0, wires="light")
    for block, alpha in enumerate(displacements, start=1):
        hlcog.Displacement(alpha, 0.0, wires="light")
        qml.RY(angle if block == 2 else np.pi / 2, "atom")
        hlcog.CavityReflection(internal_cooperativity * loss, 1 - loss, wires=["atom", "light"])
        qml.Hadamard("atom")
        qml.measure("atom", postselect=0)


@qml.qnode(device)
def squeezing(params, internal_cooperativity):
    encode(params, internal_cooperativity)
    return hlcog.effective_squeezing("light")


@qml.qnode(device)
def outcome(params, internal_cooperativity):
    encode(params, internal_cooperativity)
    return hlcog.postselection_probability(), qml.state()


def nominal(blocks, internal_cooperativity):
    """The ideal displacements, and the η at which both atomic states reflect equally well."""
    loss = 1 / (1 + np.sqrt(1 + 2 * internal_cooperativity))
    displacements = [2.0 ** (n - 2) * SPACING for n in range(1, blocks + 1)]
    return np.array([1.3, np.log(loss), np.pi / 2, *displacements])


def optimise(start, internal_cooperativity, steps):
    """Maximise the worse quadrature: a level that both must reach, with gradients of each."""
    # A displacement is far more sensitive than the rest, so it moves in smaller units.
    units = np.array([0.3, 1.0, 0.3, *[0.02] * (len(start) - 3)], requires_grad=False)

    def margins(y):
        return squeezing(start + units * y[:-1], internal_cooperativity) - y[-1]

    slopes = qml.jacobian(margins)
    result = minimize(
        lambda y: -y[-1],
        [*(0 * start), min(squeezing(start, internal_cooperativity))],
        jac=lambda y: -np.eye(len(y))[-1],
        constraints={"type": "ineq", "fun": margins, "jac": lambda y: slopes(np.array(y))},
        bounds=[(-4, 4)] * len(start) + [(None, None)],
        method="SLSQP",
        options={"maxiter": steps, "ftol": 1e-7},
    )
    return start + units * result.x[:-1]


def sweep(blocks, cooperativities, steps):
    """The best worse quadrature at each cooperativity, each search starting from the one before."""
    params, decibels = nominal(blocks, cooperativities[0]), []
    params[0] = 0.3 + 0.35 * blocks
    for cooperativity in cooperativities:
        params[1] = nominal(blocks, cooperativity)[1]
        params = optimise(params, cooperativity, steps)
        decibels.append(min(squeezing(params, cooperativity)))
    return decibels


def main(most_blocks=4, cooperativities=(1e6, 1e5, 1e4, 1e3), figure="cavity_gkp.png"):
    best = optimise(nominal(3, 1e5), 1e5, steps=100)
    decibels = squeezing(best, 1e5)
    probability, state = outcome(best, 1e5)

    print(f"r = {best[0]:.4f}, 1 - eta = {np.exp(best[1]):.5f}, atomic angle = {best[2]:.4f}")
    print(f"displacements: {best[3:].round(4)}")
    print(f"effective squeezing: x {decibels[0]:.2f} dB, p {decibels[1]:.2f} dB (paper: 11.2 dB)")
    print(f"success probability: {probability:.4f}")
    print(f"Gaussian terms: {state.num_terms} (paper: 64)")

    fig, (left, right) = plt.subplots(1, 2, figsize=(11, 4.3), layout="constrained")
    grid = np.linspace(-4.4, 4.4, 401) * state.hbar**0.5
    hlcog.plot.wigner(state, x=grid, p=grid, ax=left)
    left.collections[0].set_clim(-0.15, 0.15)  # saturate the central peaks, to show the outer ones
    left.collections[0].colorbar.ax.set_title("clipped", size=8)
    left.set_title("Three blocks, internal cooperativity $10^5$")
    print(f"our own result, in dB, at internal cooperativities {cooperativities}:")
    for blocks in range(1, most_blocks + 1):
        curve = sweep(blocks, cooperativities, steps=10)
        print(f"  blocks = {blocks}: {np.round(curve, 2)}")
        right.semilogx(cooperativities, curve, "o-", label=str(blocks))
    right.set(xlabel="internal cooperativity", ylabel="effective squeezing (dB)")
    right.set_title("Each point after ten optimiser steps")
    right.legend(title="blocks")
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return decibels, state


if __name__ == "__main__":
    main()
