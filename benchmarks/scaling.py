"""Plot time and memory against modes, layers, qubits and amplitude: python benchmarks/scaling.py"""

import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import ours
import peer_fock
from threadpoolctl import threadpool_limits
from timing import in_process, smallest_cutoff

# For each axis: the workload, our sizes, those that the Fock baseline can run, and its arguments.
SWEEPS = {
    "modes": ("layered", (1, 2, 3, 4, 5, 6), 4, lambda n: {"modes": n, "layers": 6}),
    "layers": ("layered", (4, 8, 16, 32, 64), 64, lambda n: {"modes": 1, "layers": n, "size": 0.5}),
    "qubits": ("entangled_qubits", (2, 4, 8, 12, 16, 40, 140), 16, lambda n: {"qubits": n}),
    "amplitude": (
        "layered",
        (0.5, 1, 2, 4, 10, 100),
        10,
        lambda a: {"modes": 1, "layers": 6, "size": a},
    ),
    "squeezed modes": ("many_modes", (10, 30, 100, 300), 0, lambda n: {"modes": n, "pushes": 6}),
}


def main(figure="scaling.png"):
    ours.overlaps(8)  # load the compiled kernel now, so that its memory is not counted
    fig, axes = plt.subplots(2, len(SWEEPS), figsize=(15, 5.5), layout="constrained", sharey="row")
    for column, (axis, (name, sizes, largest, arguments)) in zip(
        axes.T, SWEEPS.items(), strict=True
    ):
        curves = {"hlcog.hybrid": [], "Fock baseline": []}
        for size in sizes:
            seconds, megabytes, value = in_process(getattr(ours, name)(**arguments(size)))
            curves["hlcog.hybrid"].append((size, seconds, megabytes))
            if size <= largest:
                make = partial(getattr(peer_fock, name), **arguments(size))
                with threadpool_limits(1):
                    call = make(smallest_cutoff(make, value))
                    seconds, megabytes, _ = in_process(call, peer_fock.forget)
                seconds = min(seconds, in_process(call)[0])
                curves["Fock baseline"].append((size, seconds, megabytes))
        for label, curve in curves.items():
            print(f"{axis}, {label}:", *(f"{n}: {t * 1e3:.3g} ms {m:.2g} MB;" for n, t, m in curve))
            for ax, y in zip(column, np.reshape(curve, (-1, 3)).T[1:], strict=True):
                ax.loglog([point[0] for point in curve], y, "o-", label=label)
        for ax in column:
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter("{x:g}" if sizes[-1] < 10 else "")
        column[1].set_xlabel(axis)
    axes[0, 0].set_ylabel("seconds")
    axes[1, 0].set_ylabel("peak MB allocated")
    axes[0, 0].legend(loc="lower right")
    fig.savefig(figure, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
