"""Dispersive readout with a million photons: the cavity learns a qubit's state, and dephases it."""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_hlcog as hlcog

device = qml.device("hlcog.hybrid")
DRIVE, CHI = 500.0, 4e-4  # in units of the cavity's decay rate κ


def readout(t):
    qml.Hadamard("q")
    H = CHI * (qml.Z("q") @ hlcog.NumberOperator("m")) + DRIVE * hlcog.QuadP("m")
    hlcog.Lindblad(H, [hlcog.AnnihilationOp("m")], t)


@qml.qnode(device)
def coherence_and_photons(t):
    readout(t)
    return qml.expval(qml.X("q") + 1j * qml.Y("q")), qml.expval(hlcog.NumberOperator("m"))


@qml.qnode(device)
def state(t):
    readout(t)
    return qml.state()


def closed_form(t):
    """|coherence| = exp(2χ Im ∫ α² dt), for the field α = (ε/z)(1 − exp(−zt))."""
    z = 0.5 + 1j * CHI
    integral = (DRIVE / z) ** 2 * (t + 2 * np.expm1(-z * t) / z - np.expm1(-2 * z * t) / (2 * z))
    return np.exp(2 * CHI * integral.imag)


def main(points=81, duration=8.0, figure="bright_readout.png"):
    t = np.linspace(0, duration, points)
    coherence, photons = coherence_and_photons(t)
    found, expected = abs(coherence), closed_form(t)
    print(
        f"{photons[-1]:,.0f} photons: coherence {found[-1]:.8f} (closed form: {expected[-1]:.8f})"
    )

    fig, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
    left.plot(t, found, label="qubit's coherence")
    left.plot(t[::4], expected[::4], "k.", label="its closed form")
    left.plot(t, photons / 1e6, label="photons, in millions")
    left.set(xlabel="κt", title=f"χ = {CHI:g} κ")
    left.legend()
    final = state(duration)
    x, p = final.mean("m")[0] + np.linspace(-5, 5, 161), np.linspace(-6, 6, 193)
    hlcog.plot.wigner(final, x=x, p=p, ax=right)
    right.set_title(f"The cavity at κt = {duration:g}: one lobe for each qubit state")
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return found, expected


if __name__ == "__main__":
    main()
