"""A GKP qubit under photon loss, with and without small-big-small error correction."""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_hlcog as hlcog

EPSILON = 0.09  # the square of the envelope's Δ
SMALL, BIG = np.sqrt(np.pi / 8) * np.sinh(EPSILON), np.sqrt(np.pi / 2) * np.cosh(EPSILON)
LOGICAL_Z = np.sqrt(np.pi / 2)  # the displacement along p that reads it


def correct():
    for angle in (0.0, np.pi / 2):
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(SMALL, angle + np.pi / 2, ["q", "m"])
        qml.RX(np.pi / 2, "q")
        hlcog.ConditionalDisplacement(BIG, angle, ["q", "m"])
        qml.RX(-np.pi / 2, "q")
        hlcog.ConditionalDisplacement(SMALL, angle + np.pi / 2, ["q", "m"])
        qml.measure("q", reset=True)


@qml.snapshots
@qml.qnode(qml.device("hlcog.hybrid", tol=1e-6))
def memory(rounds, loss, corrects):
    hlcog.GKPState(0.0, 0.0, EPSILON, wires="m")
    for _ in range(rounds + 1):
        qml.Snapshot("Z", qml.expval(hlcog.Displacement(LOGICAL_Z, np.pi / 2, "m")))
        hlcog.LossChannel(1 - loss, "m")
        if corrects:
            correct()
    return qml.probs("q")


def uncorrected(kept):
    """The closed form: loss shrinks and blurs the characteristic function of the comb."""
    x, k = np.linspace(-25, 25, 5001), np.arange(-8, 9)[:, None] * 2 * np.sqrt(np.pi)
    exponents = ((x * x + k * k) * np.cosh(EPSILON) - 2 * x * k) / np.sinh(EPSILON)
    density = np.exp(-exponents / 2).sum(0) ** 2
    waves = np.cos(np.sqrt(2 * kept)[:, None] * LOGICAL_Z * x)
    return waves @ density / density.sum() * np.exp(-(1 - kept) * LOGICAL_Z**2 / 2)


def main(rounds=120, loss=0.01, figure="gkp_lifetime.png"):
    # Each round also applies a logical Pauli operator, whose sign is known.
    bare, kept = (np.real(memory(rounds, loss, corrects)["Z"]) for corrects in (False, True))
    kept, elapsed = abs(kept), np.arange(rounds + 1)
    expected = uncorrected((1 - loss) ** elapsed)
    lifetime = -1 / np.polyfit(elapsed[rounds // 2 :], np.log(kept[rounds // 2 :]), 1)[0]
    print(
        f"uncorrected <Z> after {rounds} rounds: {bare[-1]:.6f} (closed form: {expected[-1]:.6f})"
    )
    print(f"corrected: {kept[-1]:.6f}, with a lifetime of {lifetime * loss:.1f} photon lifetimes")

    fig, ax = plt.subplots(layout="constrained")
    ax.plot(elapsed * loss, kept, label=f"corrected: lifetime {lifetime * loss:.0f}/κ")
    ax.plot(elapsed * loss, bare, label="uncorrected")
    ax.plot(elapsed[::6] * loss, expected[::6], "k.", label="its closed form")
    ax.set(xlabel="κt", ylabel="|⟨D⟩| of the displacement that is logical Z", ylim=(-0.05, 1))
    ax.set_title(f"GKP qubit with Δ = {EPSILON**0.5:g}, {loss:.0%} loss a round, ideal gates")
    ax.legend()
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return (bare, expected), lifetime


if __name__ == "__main__":
    main()
