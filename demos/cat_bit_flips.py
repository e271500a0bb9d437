"""A cat qubit's bit flips get exponentially rarer with its size, while its phase flips do not."""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_hlcog as hlcog

LOSS, DEPHASING = 1e-2, 1e-2  # in units of the rate of two-photon loss


def jumps(photons):
    a, n = hlcog.AnnihilationOp("m"), hlcog.NumberOperator("m")
    return [a @ a - photons * qml.I("m"), LOSS**0.5 * a, DEPHASING**0.5 * n]


@qml.qnode(qml.device("hlcog.hybrid"))
def position(photons, t):
    hlcog.CoherentState(photons**0.5, 0.0, "m")
    hlcog.Lindblad(None, jumps(photons), t)
    return qml.expval(hlcog.QuadX("m"))


def main(sizes=(1, 2, 3, 4, 5, 6, 7, 8), figure="cat_bit_flips.png"):
    sizes = np.array(sizes, float)
    bit, phase = 1 / np.array([hlcog.decay_rates(None, jumps(n), 3)[1:] for n in sizes]).T
    # The same time, from how far <x> falls in a direct evolution.
    watched = min(len(sizes), 4) - 1
    early, late = position(sizes[watched], bit[watched] * np.array([0.5, 1.5]))
    direct = bit[watched] / np.log(early / late)
    print(
        f"{sizes[watched]:g} photons: bit-flip time {bit[watched]:.6g} (by evolving: {direct:.6g})"
    )

    fig, ax = plt.subplots(figsize=(5.5, 4.2), layout="constrained")
    ax.semilogy(sizes, bit, "o-", label="bit flips")
    ax.semilogy(sizes[watched], direct, "kx", label="by evolving")
    ax.semilogy(sizes, phase, "s-", label="phase flips")
    ax.semilogy(sizes, 1 / (2 * LOSS * sizes), "k:", label="1 / (2κ₁α²)")
    ax.set(xlabel="photons α²", ylabel="lifetime, in units of 1/κ₂")
    ax.legend()
    fig.savefig(figure, dpi=130)
    print(f"saved {figure}")
    return bit[watched], direct


if __name__ == "__main__":
    main()
