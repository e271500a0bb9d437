"""Run each workload here and on its peers, check that they agree, and print time and memory.

python benchmarks/run.py [names...] [--rounds N] [--strawberry-fields PY] [--bosonic-qiskit PY]
"""

import argparse
import sys
from contextlib import redirect_stdout
from functools import partial

import numpy as np
import peer_fock
from timing import smallest_cutoff, timed

disagreements = []


def shown(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def row(label, timing, ratio=""):
    memory = f"{timing.peak_megabytes:.0f} MB"
    print(
        f"| {label} | {shown(timing.warm)} | {shown(timing.first)} | {memory} | {ratio} |",
        flush=True,
    )


def workload(title, name, **arguments):
    ours = timed(f"ours.{name}", **arguments)
    row(f"**{title}**", ours)
    return ours


def against(ours, label, peer, accuracy=2e-6):
    """`accuracy` is None when the two compute different things."""
    if peer is None:
        print(f"| {label} | not installed | | | |")
        return
    if accuracy and not (gap := np.max(abs(np.subtract(ours.value, peer.value)))) <= accuracy:
        disagreements.append(f"{label} differs by {gap:.1e}")
    ratio = peer.warm / ours.warm
    row(label, peer, f"{ratio:.0f}×" if ratio >= 100 else f"{ratio:.3g}×")


def against_fock(ours, name, accuracy=1e-6, **arguments):
    make = partial(getattr(peer_fock, name), **arguments)
    cutoff = smallest_cutoff(make, ours.value, accuracy)
    peer = timed(f"peer_fock.{name}", cutoff=cutoff, **arguments)
    against(ours, f"Fock baseline, cutoff {cutoff}", peer, accuracy)
    return cutoff


def layered(options, modes, layers):
    shape = {"modes": modes, "layers": layers}
    ours = workload(f"{modes} mode{'s' * (modes > 1)}, {layers} layers", "layered", **shape)
    cutoff = against_fock(ours, "layered", **shape)
    if modes != 2:
        against(ours, "its gradient", timed("ours.layered_gradient", **shape), None)
        against(
            ours, "hybridlane, jitted", timed("peer_hybridlane.layered", cutoff=cutoff, **shape)
        )
    if modes == 3:
        peer = timed("peer_bosonic_qiskit.layered", options.bosonic_qiskit, cutoff=cutoff, **shape)
        against(ours, "bosonic-qiskit", peer)


def cavity(_):
    ours = workload("The paper's three-block GKP circuit", "cavity_gkp")
    against(ours, "Kraus operators, cutoff 230", timed("peer_fock.cavity_gkp", cutoff=230))


def gaussian(_):
    for gradient, title in ((False, "Gaussian, 32 modes, 4 layers"), (True, "Its gradient")):
        ours = workload(title, "gaussian", device="hlcog.hybrid", gradient=gradient)
        peer = timed("ours.gaussian", device="default.gaussian", gradient=gradient)
        against(ours, "`default.gaussian`", peer)


def breeding(options):
    # Strawberry Fields stands in finite squeezing for a homodyne, and shots are noisy.
    for sampled, title, accuracy in ((False, "post-selected", 1e-5), (True, "1000 shots", 0.4)):
        ours = workload(f"GKP and cat, {title}", "breeding", sampled=sampled)
        peer = timed("peer_strawberry_fields.breeding", options.strawberry_fields, sampled=sampled)
        against(ours, "Strawberry Fields", peer, accuracy)


def broadcast(_):
    ours = workload("100 broadcast values, 4 layers", "scanned", broadcast=True)
    against(ours, "our own loop", timed("ours.scanned", broadcast=False))


def qubits(_):
    ours = workload("14 qubits, no modes", "qubits_alone", device="hlcog.hybrid")
    against(ours, "`default.qubit`", timed("ours.qubits_alone", device="default.qubit"))


def hundred_modes(_):
    ours = workload("2 qubits, 100 modes, 10 displacements of 30", "many_modes")
    if not np.allclose(ours.value, 100 * np.sinh(0.3) ** 2 + 10 * 30**2, rtol=1e-9):
        disagreements.append("100 modes differ from the closed form")


def kernel(_):
    ours = workload("16.8 million pair overlaps, one core, Numba", "overlaps", compiled=True)
    against(ours, "NumPy", timed("ours.overlaps", compiled=False), 1e-9)


def walk(_):
    against_fock(workload("Quantum walk, 200 steps", "quantum_walk"), "quantum_walk")


def depth_30(_):
    shape = {"modes": 1, "layers": 30, "size": 0.5}
    ours = workload("1 mode, 30 layers, `tol=1e-6`", "layered", tol=1e-6, **shape)
    error = abs(peer_fock.layered(200, **shape)() - ours.value[0])
    if error > 1e-5:
        disagreements.append(f"30 layers differ by {error:.1e}")
    exact = ours._replace(value=[peer_fock.layered(200, **shape)()])
    against_fock(exact, "layered", max(error, 1e-12), **shape)
    against(ours, "its gradient", timed("ours.layered_gradient", tol=1e-6, **shape), None)


def stabilisation(_):
    for T, title in ((1, "Small-big-small, 20 rounds"), (0.99, "The same with 1% loss a round")):
        against_fock(workload(title, "small_big_small", T=T), "small_big_small", 1e-4, T=T)


WORKLOADS = {
    "1-mode": partial(layered, modes=1, layers=8),
    "2-modes": partial(layered, modes=2, layers=6),
    "3-modes": partial(layered, modes=3, layers=6),
    **{
        each.__name__: each
        for each in (cavity, gaussian, breeding, broadcast, qubits, hundred_modes, kernel)
    },
    **{each.__name__: each for each in (walk, depth_30, stabilisation)},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(WORKLOADS)}; all by default")
    for peer in ("strawberry-fields", "bosonic-qiskit"):
        parser.add_argument(f"--{peer}", default=sys.executable, help="a Python that has it")
    parser.add_argument("--rounds", type=int, default=1, help="repeat, and keep each entry's best")
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {list(WORKLOADS)}")
    chosen = [WORKLOADS[name] for name in options.names or WORKLOADS]
    with redirect_stdout(sys.stderr):
        for each in chosen * (options.rounds - 1):
            each(options)
    print("| Workload and peers | Warm | First call | Peak memory | Its time / ours |")
    print("|---|---|---|---|---|")
    for each in chosen:
        each(options)
    sys.exit("\n".join(disagreements) or None)
