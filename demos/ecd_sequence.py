"""Optimise qubit rotations and echoed conditional displacements to prepare one photon."""

import autograd
import numpy as np
import pennylane as qml
from scipy.linalg import expm
from scipy.optimize import minimize

import pennylane_hlcog as hlcog

device = qml.device("hlcog.hybrid")


def sequence(params):
    for theta, phi, size, angle in params.reshape(-1, 4):
        qml.Rot(phi, theta, -phi, "q")
        hlcog.EchoedConditionalDisplacement(size, angle, wires=["q", "m"])


@qml.qnode(device)
def fidelity(params):
    sequence(params)
    return hlcog.fidelity(hlcog.FockState(1, wires="m"))


@qml.qnode(device)
def prepared(params):
    sequence(params)
    return qml.state()


def fidelity_in_fock_space(params, cutoff=60):
    a = np.diag(np.sqrt(np.arange(1, cutoff)), 1)
    ket = np.eye(1, 2 * cutoff, dtype=complex).reshape(2, cutoff)
    for theta, phi, size, angle in params.reshape(-1, 4):
        zero, one = qml.Rot.compute_matrix(phi, theta, -phi) @ ket
        alpha = size * np.exp(1j * angle) / 2
        D = expm(alpha * a.T - np.conj(alpha) * a)
        ket = np.array([D.conj().T @ one, D @ zero])
    return np.sum(abs(ket[:, 1]) ** 2)


def main(depth=5, steps=150, figure="ecd_sequence.png"):
    start = np.random.default_rng(0).uniform(0.5, 2, 4 * depth)
    cost = autograd.value_and_grad(lambda params: 1 - fidelity(params))
    best = minimize(cost, start, jac=True, method="BFGS", options={"maxiter": steps}).x

    found, expected = fidelity(best), fidelity_in_fock_space(best)
    print(f"{depth} gates: fidelity to |1> {found:.8f} (Fock space, cutoff 60: {expected:.8f})")
    fig, ax = hlcog.plot.wigner(prepared(best))
    ax.set_title(f"{depth} echoed conditional displacements, fidelity {found:.4f}")
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return found, expected


if __name__ == "__main__":
    main()
