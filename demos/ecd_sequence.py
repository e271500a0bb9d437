"""Design echoed conditional displacements that prepare four photons, from many starts at once."""

import time

import autograd
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from scipy.linalg import expm

import pennylane_hlcog as hlcog

device = qml.device("hlcog.hybrid")


def sequence(params):
    for theta, phi, size, angle in params:
        qml.Rot(phi, theta, -phi, "q")
        hlcog.EchoedConditionalDisplacement(size, angle, wires=["q", "m"])


@qml.qnode(device)
def fidelity(params, photons):
    """A last axis of `params` runs over the starts."""
    sequence(params)
    return qml.expval(hlcog.FockStateProjector([photons], "m"))


@qml.qnode(device)
def prepared(params):
    sequence(params)
    return qml.state()


def fidelity_in_fock_space(params, photons, cutoff=150):
    a = np.diag(np.sqrt(np.arange(1, cutoff)), 1)
    ket = np.eye(1, 2 * cutoff, dtype=complex).reshape(2, cutoff)
    for theta, phi, size, angle in params:
        zero, one = qml.Rot.compute_matrix(phi, theta, -phi) @ ket
        alpha = size * np.exp(1j * angle) / 2
        D = expm(alpha * a.T - np.conj(alpha) * a)
        ket = np.array([D.conj().T @ one, D @ zero])
    return np.sum(abs(ket[:, photons]) ** 2)


def optimise(params, photons, steps, rate=0.05):
    """Adam. The starts are independent, so the gradient of their sum serves them all."""
    mean, square, history = 0, 0, []
    for step in range(1, steps + 1):
        pull_back, values = autograd.make_vjp(fidelity)(params, photons)
        gradient = pull_back(1 / (1.001 - values))  # of −log(1 − fidelity), which stays steep
        mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        size = rate * (1.1 - step / steps) / (1 - 0.9**step)
        params = params + size * mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-9)
        history.append(values)
    return params, np.array(history)


def main(depth=10, steps=400, figure="ecd_sequence.png", photons=4, starts=32):
    began = time.perf_counter()
    start = np.random.default_rng(0).uniform(0, [[3], [6], [1.5], [6]], (depth, 4, starts))
    params, history = optimise(start, photons, steps)
    best = params[..., fidelity(params, photons).argmax()]

    found, expected = fidelity(best, photons), fidelity_in_fock_space(best, photons)
    print(f"{starts} starts of {depth} gates, {steps} steps: {time.perf_counter() - began:.0f} s")
    print(f"fidelity to |{photons}> {found:.8f} (Fock space, cutoff 150: {expected:.8f})")
    fig, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
    left.semilogy(1 - history, linewidth=0.7)
    left.set(xlabel="Adam step", ylabel="1 − fidelity", title=f"{starts} starts of {depth} gates")
    grid = np.linspace(-7, 7, 301)
    hlcog.plot.wigner(prepared(best), x=grid, p=grid, ax=right)
    right.set_title(f"The best: fidelity {found:.4f} to {photons} photons")
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return found, expected


if __name__ == "__main__":
    main()
