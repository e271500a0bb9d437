"""Map form="auto" against the two forced forms: python benchmarks/forms.py [figure]"""

import multiprocessing
import sys
import timeit
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from ours import layered_qnode
from parameters import layer_parameters

import pennylane_hlcog as hlcog

MODES, LAYERS, SIZES = (1, 2, 3, 4), (4, 8, 10, 12, 14, 20, 40), (0.1, 0.3, 1, 3, 10)
PATIENCE = 3.0  # seconds
FORMS = ("gaussian", "fock", "auto")


def _measure(form, modes, layers, size, pipe):
    circuit = layered_qnode(modes, qml.device("hlcog.hybrid", form=form))
    params, times = layer_parameters(layers, size), []
    try:
        while len(times) < 2 or sum(times[1:]) < 0.1:
            times.append(timeit.timeit(lambda: circuit(params), number=1))
            pipe.send(times[-1])
    except hlcog.TermLimitError:
        pass
    pipe.send(None)


def seconds(*case, patience=PATIENCE):
    """The best time, in a process that is stopped if it takes too long. inf if it is refused."""
    (mine, its), times = multiprocessing.Pipe(), [np.inf]
    child = multiprocessing.get_context("fork").Process(target=_measure, args=(*case, its))
    child.start()
    while mine.poll(patience) and (time := mine.recv()) is not None:
        times.append(time)
    child.kill()
    return min(times)


def measured():
    """Axes: modes, sizes, layers, forms."""
    table = np.full((len(MODES), len(SIZES), len(LAYERS), len(FORMS)), np.inf)
    layered_qnode(1, qml.device("hlcog.hybrid", form="gaussian"))(layer_parameters(14))
    for m, s, k in product(*map(range, table.shape[:3])):
        case, cell = (MODES[m], LAYERS[k], SIZES[s]), table[m, s, k]
        for f in (0, 1):
            # What is too slow with fewer modes, layers or photons is not tried again.
            easier = table[: m + 1, : s + 1, : k + 1, f].ravel()[:-1]
            if np.isfinite(easier).all():
                cell[f] = seconds(FORMS[f], *case)
        if np.isfinite(cell).any():
            cell[2] = seconds("auto", *case, patience=3 * PATIENCE)
            print(case, *(f"{1e3 * t:.1f}" for t in cell), f"{cell[2] / cell[:2].min():.2f}")
    return table


def main(figure="forms.png"):
    table = measured()
    fig, axes = plt.subplots(1, len(MODES), figsize=(13, 3.3), layout="constrained", sharey=True)
    for ax, modes, times in zip(axes, MODES, table, strict=True):
        best = times[..., :2].min(-1)
        winner = np.where(np.isfinite(best), times[..., :2].argmin(-1), 2)
        colours = np.array([(0.62, 0.79, 0.93), (0.99, 0.78, 0.55), (0.92, 0.92, 0.92)])
        ax.imshow(colours[winner], origin="lower", aspect="auto")
        for s, k in zip(*np.isfinite(best).nonzero(), strict=True):
            ax.text(k, s, f"{times[s, k, 2] / best[s, k]:.1f}", ha="center", va="center")
        ax.set(title=f"{modes} mode{'s' * (modes > 1)}", xlabel="layers")
        ax.set_xticks(range(len(LAYERS)), LAYERS)
        ax.set_yticks(range(len(SIZES)), SIZES)
    axes[0].set_ylabel("|α| of each displacement")
    fig.suptitle(
        'Time of form="auto" over that of the faster forced form: Gaussian (blue) or Fock '
        f"(orange). Grey: both take over {PATIENCE:g} s."
    )
    fig.savefig(figure, dpi=110)
    ratios = table[..., 2][ran := np.isfinite(table[..., :2]).any(-1)] / table[ran, :2].min(-1)
    print(f"median {np.median(ratios):.2f}, worst {ratios.max():.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
