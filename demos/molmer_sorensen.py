"""A Mølmer–Sørensen gate entangles two ions whatever the temperature of their motion.

In the drive's frame, H = δ n + g (X₁ + X₂)(a + a†). With g = δ/4, the motion closes one loop at
t = 2π/δ and leaves a Bell state.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_hlcog as hlcog


@qml.qnode(qml.device("hlcog.hybrid"))
def populations(t, nbar):
    hlcog.ThermalState(nbar, wires="motion")
    force = 0.25 * (qml.X(0) + qml.X(1)) @ hlcog.QuadX("motion")
    qml.evolve(hlcog.NumberOperator("motion") + force, t)
    return qml.probs([0, 1]), qml.purity([0, 1])


def both_excited(t, nbar):
    """The closed form: a geometric phase, and a displacement that the thermal state blurs."""
    blur = np.exp(-(nbar + 0.5) * np.sin(t / 2) ** 2)
    return (3 - 4 * blur * np.cos((t - np.sin(t)) / 4) + blur**4) / 8


def main(points=401, temperatures=(0.0, 5.0, 200.0), figure="molmer_sorensen.png"):
    # Hot motion blurs the populations within moments of the loop's ends, so crowd the times there.
    t = np.pi * (1 - np.cos(np.linspace(0, np.pi, points)))
    fig, ax = plt.subplots(layout="constrained")
    found, expected = [], []
    for nbar in temperatures:
        probabilities, purity = populations(t, nbar)
        found.append(probabilities[:, 3])
        expected.append(both_excited(t, nbar))
        print(f"nbar = {nbar:g}: P(11) {found[-1][-1]:.8f} (closed form: {expected[-1][-1]:.8f})")
        print(f"  purity {purity[-1]:.8f}; worst error {abs(found[-1] - expected[-1]).max():.0e}")
        ax.plot(t / (2 * np.pi), found[-1], label=f"{nbar:g} phonons")
        ax.plot(t[::10] / (2 * np.pi), expected[-1][::10], "k.", markersize=3)
    ax.set(
        xlabel="time / gate time", ylabel="P(11)", title="Mølmer–Sørensen gate; dots: closed form"
    )
    ax.legend()
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return found, expected


if __name__ == "__main__":
    main()
