"""A spin coupled to many modes: its ground state by a variational algorithm, and its dynamics.

H = Δ X / 2 + Σ ω n + Z Σ g (a + a†). Each layer turns the spin and displaces every mode, one way
for each spin state, so three layers make eight Gaussians however many modes there are. In the
dynamics the spin starts up, and the bath damps its tunnelling.
"""

from functools import reduce

import autograd
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import eigsh, expm_multiply

import pennylane_hlcog as hlcog

SPLITTING, LAYERS = 1.0, 3


def bath(modes, coupling=0.2):
    """An ohmic bath, in equal slices up to ω = 2."""
    frequencies = 2 * (np.arange(modes) + 0.5) / modes
    return frequencies, np.sqrt(coupling * frequencies / modes)


def hamiltonian_for(modes, coupling=0.2):
    terms = [SPLITTING / 2 * qml.X("spin")]
    for mode, (omega, g) in enumerate(zip(*bath(modes, coupling), strict=True)):
        terms += [omega * hlcog.NumberOperator(mode), g * qml.Z("spin") @ hlcog.QuadX(mode)]
    return qml.sum(*terms)


@qml.qnode(qml.device("hlcog.hybrid", tol=1e-3, form="gaussian"))
def tunnelling(modes, coupling, times):
    qml.evolve(hamiltonian_for(modes, coupling), times)
    return qml.expval(qml.Z("spin"))


def ground_state(modes, steps):
    hamiltonian = hamiltonian_for(modes)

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


def in_fock_space(modes, cutoff=20):
    a = sparse.diags(np.sqrt(np.arange(1, cutoff)), 1)

    def on(spin, mode, operator):
        factors = [operator if k == mode else sparse.identity(cutoff) for k in range(modes)]
        return reduce(sparse.kron, [spin, *factors])

    hamiltonian = SPLITTING / 2 * on(np.eye(2)[::-1], None, None)
    for mode, (omega, g) in enumerate(zip(*bath(modes), strict=True)):
        hamiltonian += omega * on(np.eye(2), mode, a.T @ a) + g * on(
            np.diag([1, -1]), mode, a + a.T
        )
    return hamiltonian.tocsr()


def exact_tunnelling(modes, time):
    hamiltonian = in_fock_space(modes)
    ket = expm_multiply(-1j * time * hamiltonian, np.eye(1, hamiltonian.shape[0])[0])
    return np.subtract(*(abs(ket) ** 2).reshape(2, -1).sum(1))


def polaron(modes):
    """The best energy with one displacement per mode, by Silbey and Harris's fixed point."""
    (omega, g), splitting = bath(modes), SPLITTING
    for _ in range(200):
        shifts = g / (omega + splitting)
        splitting = SPLITTING * np.exp(-2 * shifts @ shifts)
    return omega @ shifts**2 - 2 * g @ shifts - splitting / 2


def main(many=20, steps=25, figure="spin_boson.png", most=100, duration=10.0):
    small, large = ground_state(2, steps), ground_state(many, steps)
    exact, simpler = eigsh(in_fock_space(2), 1, which="SA")[0][0], polaron(many)
    print(f"2 modes: energy {small[-1]:.6f} (exact diagonalisation: {exact:.6f})")
    print(f"{many} modes: energy {large[-1]:.6f} (single-polaron upper bound: {simpler:.6f})")

    moved = tunnelling(2, 0.2, 4.0), exact_tunnelling(2, 4.0)
    print(f"2 modes: <Z> at t = 4 is {moved[0]:.4f} (in Fock space: {moved[1]:.4f})")

    fig, (*axes, last) = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    cases = [(2, small, exact, "exact"), (many, large, simpler, "single polaron")]
    for ax, (modes, history, reference, name) in zip(axes, cases, strict=True):
        ax.plot(range(1, len(history) + 1), history, "o-", label="variational")
        ax.axhline(reference, color="black", linestyle="--", label=name)
        ax.set(xlabel="step", ylabel="energy", title=f"{modes} modes")
        ax.legend()
    times = np.linspace(0, duration, 41)
    for coupling in (0.02, 0.08, 0.2):
        last.plot(times, tunnelling(most, coupling, times), label=f"Σ g² = {coupling}")
    last.set(xlabel="time × Δ", ylabel="⟨Z⟩", title=f"{most} modes")
    last.legend()
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return (small[-1], exact), (large[-1], simpler), moved


if __name__ == "__main__":
    main()
