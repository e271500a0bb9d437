"""A qubit's quantum jumps, seen in the noisy homodyne record of the cavity that reads it.

The qubit decays and heats unobserved. Each run's <Z> is what its own record implies, and it jumps
with the filtered current. Times are in units of the cavity's lifetime, 1/κ.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from scipy.signal import lfilter

import pennylane_hlcog as hlcog

SHIFT, DRIVE, DECAY, HEATING, MEMORY = 0.5, 0.9, 0.04, 0.02, 2.0


@qml.qnode(qml.device("hlcog.hybrid", modes=["cavity"], tol=1e-5))
def excited():
    qml.X("qubit")
    return qml.state()


def watched(times, count, seed=3):
    a, z = hlcog.AnnihilationOp("cavity"), qml.Z("qubit")
    H = SHIFT * (z @ hlcog.NumberOperator("cavity")) + DRIVE * hlcog.QuadP("cavity")
    flips = [DECAY**0.5 * hlcog.QubitLowering("qubit"), HEATING**0.5 * hlcog.QubitRaising("qubit")]
    return excited().trajectories(H, times, [z], count, currents=[1j * a], unseen=flips, seed=seed)


def main(duration=120.0, count=24, figure="quantum_jumps.png"):
    times = np.linspace(0, duration, int(4 * duration) + 1)
    runs, step, rate = watched(times, count), times[1], DECAY + HEATING
    z, settled = runs.expectations[:, 0], (DECAY - HEATING) / rate
    exact = settled - (1 + settled) * np.exp(-rate * times)
    noise = z.mean(1).std(ddof=1) / count**0.5
    print(
        f"<Z> over time and runs: {z.mean():.3f} +/- {noise:.3f} "
        f"(rate equation: {exact.mean():.3f})"
    )

    current, keep = runs.currents[0, 0] / step, np.exp(-step / MEMORY)
    fig, axes = plt.subplots(3, figsize=(8, 5.5), sharex=True, layout="constrained")
    axes[0].plot(times[1:], current, color="0.8", linewidth=0.6, label="as recorded")
    axes[0].plot(times[1:], lfilter([1 - keep], [1, -keep], current), label="filtered")
    axes[1].plot(times, z[0], color="C3", label="given that record")
    axes[2].plot(times, z.mean(0), color="C3", label=f"mean of {count} runs")
    axes[2].plot(times, exact, "k--", label="rate equation")
    for ax, name in zip(axes, ("homodyne current", "⟨Z⟩", "⟨Z⟩"), strict=True):
        ax.set(ylabel=name)
        ax.legend(loc="lower right")
    axes[2].set(xlabel="time × κ")
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return z.mean(), exact.mean(), noise


if __name__ == "__main__":
    main()
