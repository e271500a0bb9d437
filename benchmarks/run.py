"""Run each workload here and on its peers, check that they agree, and print time and memory.

python benchmarks/run.py [names...] [--rounds N] [--strawberry-fields PY] [--bosonic-qiskit PY]
"""

import argparse
import importlib
import sys
from contextlib import redirect_stdout
from functools import partial
from itertools import product

import numpy as np
import peer_fock
import peer_frame
import peer_mps
from problems import LEVELS
from threadpoolctl import threadpool_limits
from timing import smallest_cutoff, timed, timed_either_way

disagreements = []


def shown(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def row(label, timing, ratio=""):
    memory = f"{timing.peak_megabytes:.0f} MB"
    print(
        f"| {label} | {shown(timing.warm)} | {shown(timing.first)} | {memory} | {ratio} |",
        flush=True,
    )


def workload(title, name, /, **arguments):
    ours = timed(f"ours.{name}", **arguments)
    row(f"**{title}**", ours)
    return ours


def against(ours, label, peer, accuracy=2e-6):
    """`accuracy` is None when the two compute different things."""
    if peer is None:
        print(f"| {label} | not installed | | | |")
        return
    if not peer.value:
        print(f"| {label} | | stopped after {peer.first} s | | |")
        return
    if accuracy and not (gap := np.max(abs(np.subtract(ours.value, peer.value)))) <= accuracy:
        disagreements.append(f"{label} differs by {gap:.1e}")
    ratio = peer.warm / ours.warm
    row(label, peer, f"{ratio:.0f}×" if ratio >= 100 else f"{ratio:.3g}×")


def against_fock(ours, name, accuracy=1e-6, qutip=False, **arguments):
    make = partial(getattr(peer_fock, name), **arguments)
    cutoff = smallest_cutoff(make, ours.value, accuracy)
    peer = timed_either_way(f"peer_fock.{name}", cutoff=cutoff, **arguments)
    against(ours, f"Fock baseline, cutoff {cutoff}", peer, accuracy)
    if qutip:
        peer = timed_either_way(f"peer_qutip.{name}", cutoff=cutoff, **arguments)
        against(ours, "QuTiP", peer, accuracy + 1e-6)  # its solver adds an error of its own
    return cutoff


def layered(options, modes, layers, size=1.0, accuracy=1e-6, also=("qutip",)):
    """`also` names further rows. The peers need only reach `accuracy`."""
    shape = {"modes": modes, "layers": layers, "size": size}
    title = f"{modes} mode{'s' * (modes > 1)}, {layers} layers"
    if size != 1:
        title += f" of size {size:g}"
    ours = workload(title, "layered", **shape)
    against(ours, "PennyLane alone", timed("ours.layered_idle", **shape), None)
    if "gradient" in also:
        against(ours, "our gradient", timed("ours.layered_gradient", **shape), None)
    shape["cutoff"] = against_fock(ours, "layered", accuracy, "qutip" in also, **shape)
    if "hybridlane" in also:
        peer = timed_either_way("peer_hybridlane.layered", **shape)
        against(ours, "hybridlane, jitted", peer, accuracy + 1e-6)
    if "bosonic-qiskit" in also:
        peer = timed("peer_bosonic_qiskit.layered", options.bosonic_qiskit, **shape)
        against(ours, "bosonic-qiskit", peer, accuracy + 1e-6)


def cavity(_):
    against_fock(workload("The paper's three-block GKP circuit", "cavity_gkp"), "cavity_gkp")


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
    ours = workload("16.8 million pair overlaps, one core, Numba", "overlaps", one_thread=True)
    against(ours, "NumPy", timed("ours.overlaps", one_thread=True, compiled=False), 1e-9)


def walk(_):
    against_fock(workload("Quantum walk, 200 steps", "quantum_walk"), "quantum_walk")


def stabilisation(_):
    for T, title in ((1, "Small-big-small, 20 rounds"), (0.99, "The same with 1% loss a round")):
        ours = workload(title, "small_big_small", T=T)
        exact = peer_fock.small_big_small(220, T)()
        if not (error := abs(ours.value[0] - exact)) < 1e-3:
            disagreements.append(f"{title} differs by {error:.1e}")
        against_fock(ours._replace(value=[exact]), "small_big_small", error, qutip=True, T=T)


def lossy_gradient(_):
    ours = workload("Ten lossy rounds", "small_big_small", T=0.99, rounds=10)
    against(
        ours, "our gradient", timed("ours.small_big_small", T=0.99, rounds=10, gradient=True), None
    )


def counting(_):
    for clicks, title in ((False, "Photon counts"), (True, "Clicks")):
        ours = workload(f"{title} on 20 modes, 500 shots", "counted", clicks=clicks)
        against(ours, "The Walrus", timed("peer_walrus.counted", clicks=clicks), 0.5)


def ion_gate(_):
    few = {"modes": 2, "segments": 9, "nbar": 1.0}
    ours = workload("Ion gate, 9 segments, 2 modes with 1 phonon", "ions", **few)
    against(ours, "QuTiP, cutoff 22", timed_either_way("peer_qutip.ions", cutoff=22, **few))
    many = {"modes": 10, "segments": 21, "nbar": 20.0}
    ours = workload("Ion gate, 21 segments, 10 modes with 20 phonons", "ions", **many)
    against(ours, "our gradient", timed("ours.ions", gradient=True, **many), None)


def parity(_):
    ours = workload("50 parity checks on a cat of α = 20, 1000 shots", "parity_tracking", alpha=20)
    peer = timed("peer_fock.parity_tracking", cutoff=520, alpha=20)
    against(ours, "Fock baseline, cutoff 520", peer, 0.05)


def breeding_tree(_):
    ours = workload("Four rounds of lossy breeding, α = 16.6", "bred")
    against(ours, "Closed form, on a grid of p", timed("peer_fock.bred"))


def pulse_design(_):
    for layers in (10, 20):
        ours = workload(f"Gradient of 64 starts, {layers} ECD layers", "ecd", layers=layers)
        against(ours, "PennyLane alone", timed("ours.ecd", layers=layers, idle=True), None)
        for library, label in (("jax", "ours under JAX"), ("torch", "ours under torch")):
            against(ours, label, timed("ours.ecd", layers=layers, library=library))
        cutoff = against_fock(ours, "ecd", 1e-9, layers=layers)
        against(ours, "Jitted JAX", timed("peer_jax.ecd", cutoff=cutoff, layers=layers))


def open_systems(_):
    for name, title in (("cat", "Dissipative cat"), ("jaynes_cummings", "Damped Jaynes–Cummings")):
        ours = workload(f"{title}, `tol=1e-6`", "open_system", name=name)
        exact = timed("peer_qutip.open_system", cutoff=40, name=name, rtol=1e-10)
        if not (error := np.max(abs(np.subtract(ours.value, exact.value)))) < 1e-4:
            disagreements.append(f"{title} differs by {error:.1e}")
        make = partial(importlib.import_module("peer_qutip").open_system, name=name, rtol=1e-6)
        shape = {"cutoff": smallest_cutoff(make, exact.value, error), "name": name, "rtol": 1e-6}
        solvers = (
            timed("peer_qutip.open_system", one_thread=True, method=m, **shape)
            for m in ("adams", "vern7")
        )
        best = min(solvers, key=lambda timing: timing.warm)
        against(ours, f"QuTiP, cutoff {shape['cutoff']}", best, 3 * error)
        against(ours, "dynamiqs", timed("peer_dynamiqs.open_system", **shape), 1e-4)
    ours = workload("Dispersive readout, 400 photons", "open_system", name="readout")
    for peer, label in (("qutip", "QuTiP, cutoff 500"), ("dynamiqs", "dynamiqs")):
        against(
            ours,
            label,
            timed(f"peer_{peer}.open_system", patience=20, cutoff=500, name="readout"),
            1e-3,
        )


EVOLUTIONS = {
    "drag": "DRAG pulse on a lossy transmon",
    "cat_ramp": "Ramping up a Kerr cat",
    "buffer_cat": "Cat with a buffer mode",
    "two_cat_gate": "Gate between two cats",
    "sideband_cooling": "Sideband cooling from 5 phonons",
    "lifetime": "Kerr cat at t = 100",
    "driven_atom": "Steady state of a driven atom in a cavity",
    "cooled_mirror": "Steady state of a cooled mirror",
}


def evolutions(_):
    for name, title in EVOLUTIONS.items():
        ours, methods = workload(title, "evolution", name=name), ("adams", "vern7")
        if name in ("drag", "cat_ramp"):
            against(ours, "ours with Numba", timed("ours.evolution", name=name, compiled=True))
        if name in ("lifetime", "driven_atom", "cooled_mirror"):
            methods = ("exponential" if name == "lifetime" else "steady",)
        runs = (
            timed("peer_qutip.evolution", one_thread=True, name=name, method=m) for m in methods
        )
        cutoffs = " × ".join(map(str, LEVELS[name].values()))
        against(ours, f"QuTiP, {cutoffs} levels", min(runs, key=lambda run: run.warm), 1e-4)
        if name in ("buffer_cat", "two_cat_gate", "sideband_cooling"):
            against(ours, "dynamiqs", timed("peer_dynamiqs.evolution", name=name), 1e-4)


def shaped_pulse(_):
    ours = workload("Gradient of a pulse of 250 steps, `tol=0`", "shaped_pulse", gradient=True)
    against(ours, "ours with Numba", timed("ours.shaped_pulse", gradient=True, compiled=True), 1e-9)
    against(ours, "our forward run", timed("ours.shaped_pulse", gradient=False), None)
    runs = (timed("peer_dynamiqs.shaped_pulse", steps=way) for way in ("adaptive", "exponential"))
    against(ours, "dynamiqs, compiled", min(runs, key=lambda run: run.warm), 1e-6)


def time_bins(_):
    workload("12 time bins with a photon each, 4 modes, 100 shots", "time_bins")


def bright_light(_):
    for photons in (100, 10_000, 1_000_000):
        ours = workload(f"Driven Kerr cavity, {photons:,} photons", "bright_kerr", photons=photons)
        cutoff = smallest_cutoff(partial(peer_frame.bright_kerr, photons=photons), ours.value, 1e-6)
        peer = timed("peer_frame.bright_kerr", one_thread=True, cutoff=cutoff, photons=photons)
        against(ours, f"Displaced-frame script, cutoff {cutoff}", peer)
        if photons == 100:  # its density matrix for the next would take gigabytes
            against(ours, "QuTiP", timed("peer_qutip.bright_kerr", photons=photons), 1e-4)
    ours = workload("Readout with T1, 1000 photons", "decaying_readout", photons=1000)
    against(ours, "Closed form", timed("peer_frame.decaying_readout", photons=1000), 1e-9)
    against(ours, "QuTiP", timed("peer_qutip.decaying_readout", patience=20, photons=1000), None)


WATCHED = {
    "fluorescence": "a driven qubit",
    "watched_atom": "an atom in a cavity",
    "watched_kerr": "a Kerr cavity",
}
# For QuTiP's Platen scheme and dynamiqs' Rouchon scheme, the longest steps with no visible bias.
STEPS = {
    "fluorescence": (0.025, 0.02),
    "watched_atom": (0.025, 0.01),
    "watched_kerr": (0.005, 0.005),
}


def monitoring(_):
    for name, detector in product(WATCHED, ("clicks", "currents")):
        ours = timed("ours.watched", one_thread=True, name=name, detector=detector)
        row(f"**500 runs of {WATCHED[name]}, {detector}**", ours)
        noise, (platen, rouchon) = 0.04 * max(ours.value[0], 1), STEPS[name]
        for solver in ("mcsolve",) if detector == "clicks" else ("ssesolve", "smesolve"):
            peer = timed(
                "peer_qutip.watched", one_thread=True, name=name, solver=solver, step=platen
            )
            against(ours, f"QuTiP's `{solver}`", peer, noise)
        step = 0.05 if detector == "clicks" else rouchon
        peer = timed("peer_dynamiqs.watched", name=name, detector=detector, step=step)
        against(ours, "dynamiqs", peer, noise)
    ours = timed("ours.watched_readout", one_thread=True, photons=1000)
    row("**500 homodyne runs of a readout with Kerr and T1, 1000 photons**", ours)
    against(
        ours,
        "QuTiP's `smesolve`",
        timed("peer_qutip.watched_readout", photons=1000),
        None,
    )


def bath(modes, coupling, tol=1e-3, is_continuous=False):
    """The peer takes the loosest cut, and in continuous time the fewest steps, for our error."""
    shape = {"modes": modes, "coupling": coupling, "is_continuous": is_continuous}
    kind = "`qml.evolve`" if is_continuous else "50 steps"
    title = f"Bath of {modes} modes, coupling {coupling}, {kind}, `tol={tol:g}`"
    ours, solve = (
        workload(title, "spin_boson", tol=tol, **shape),
        partial(peer_mps.spin_boson, **shape),
    )
    if not is_continuous and modes >= 100:
        with_recording = timed("ours.spin_boson", tol=tol, is_recorded=True, **shape)
        against(ours, "ours with PennyLane's recording", with_recording)
    with threadpool_limits(1):
        exact = solve(cut=tol / 300, steps=400 if is_continuous else 50)()
        if not (error := np.abs(ours.value - exact).max()) < 3 * tol:
            disagreements.append(f"{title} differs by {error:.1e}")
        choices = product(
            tol * np.array([1, 0.3, 0.1, 0.03, 0.01]), (100, 200) if is_continuous else (50,)
        )
        cut, steps = next(
            c for c in choices if np.abs(solve(cut=c[0], steps=c[1])() - exact).max() <= error
        )
    peer = timed("peer_mps.spin_boson", one_thread=True, cut=cut, steps=steps, **shape)
    against(ours, f"Matrix-product state, error {error:.0e}", peer, 2 * error)


def baths(_):
    for modes, coupling in ((20, 0.1), (20, 0.4), (100, 0.2), (1000, 0.2)):
        bath(modes, coupling)
    bath(100, 0.2, tol=1e-4)
    bath(100, 0.2, is_continuous=True)


PEERS = ("qutip", "hybridlane")
deep = partial(layered, size=0.5, accuracy=1e-9)
WORKLOADS = {
    "1-mode": partial(layered, modes=1, layers=8, also=("gradient", "qutip", "hybridlane")),
    "2-modes": partial(layered, modes=2, layers=6),
    "3-modes": partial(
        layered, modes=3, layers=6, also=("gradient", "qutip", "hybridlane", "bosonic-qiskit")
    ),
    "4-modes": partial(layered, modes=4, layers=6, also=()),
    **{
        f"depth_{layers}": partial(deep, modes=1, layers=layers, also=also)
        for layers, also in ((12, PEERS), (30, ("gradient", *PEERS)), (100, ("qutip",)))
    },
    "2-modes-deep": partial(deep, modes=2, layers=20),
    **{each.__name__: each for each in (walk, stabilisation, cavity, gaussian, breeding)},
    **{each.__name__: each for each in (lossy_gradient, pulse_design, ion_gate, parity)},
    **{each.__name__: each for each in (breeding_tree, counting, time_bins, open_systems)},
    **{each.__name__: each for each in (evolutions, shaped_pulse, bright_light, monitoring, baths)},
    **{each.__name__: each for each in (broadcast, qubits, hundred_modes, kernel)},
}

if __name__ == "__main__":
    # The table has Greek letters, which the default encoding of a file or a pipe may lack.
    sys.stdout.reconfigure(encoding="utf-8")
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
