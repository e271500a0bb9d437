"""Record the results of some hundreds of seeded circuits, or compare them with a record.

It is a check for a change that should alter no result, such as a reorganisation. It cannot say
that a result is right, which is the job of the tests.

    python benchmarks/seeded_results.py record before.npz
    python benchmarks/seeded_results.py compare before.npz [FAMILY ...]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml

import pennylane_hlcog as hlcog

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import RandomCircuit, everything, qnode, run

a, up, n = hlcog.AnnihilationOp, hlcog.CreationOp, hlcog.NumberOperator
x, p = hlcog.QuadX, hlcog.QuadP
QUBITS, MODES = ["q", "r"], ["a", "b"]
# Adding the same numbers in another order changes a result by less than this.
SAME = 1e-11

FAMILIES = {}


def family(seeds):
    """Register a function of a seed and of its random generator, to be run for so many seeds."""

    def register(function):
        FAMILIES[function.__name__] = function, seeds
        return function

    return register


def after(gates, measurements, **options):
    return run(lambda: (gates(), measurements())[1], **options)


def state_after(gates, **options):
    return after(gates, qml.state, **options)


def gradient(circuit, point, **options):
    return qml.jacobian(qnode(circuit, **options))(qml.numpy.array(point))


@family(48)
def gates(seed, _):
    circuit = RandomCircuit(seed, QUBITS, MODES, 2, noisy=seed % 2, non_gaussian=seed % 3 == 2)
    return after(circuit, lambda: everything(QUBITS, MODES))


@family(24)
def compressed(seed, _):
    circuit = RandomCircuit(seed, ["q"], ["a"], 12, noisy=seed % 2)
    state = state_after(circuit, tol=1e-4, form=("gaussian", "auto", "fock")[seed % 3])
    return state.mean(), state.cov(), state.error_bound, state.error_is_proven


@family(24)
def gate_gradients(seed, _):
    method = ("backprop", "adjoint", "parameter-shift", "backprop")[seed % 4]
    is_hard = seed % 4 == 3
    circuit = RandomCircuit(seed, ["q"], MODES, 1, noisy=is_hard, non_gaussian=is_hard)

    def cost(values):
        circuit(values)
        return qml.expval(qml.X("q") @ x("a") + n("b"))

    return gradient(cost, circuit.x, diff_method=method)


@family(24)
def shots(seed, _):
    circuit = RandomCircuit(seed, ["q"], MODES, 1, noisy=seed % 2, non_gaussian=seed % 3 == 2)

    def sampled():
        circuit()
        if seed % 4 == 0:
            hlcog.feedforward(hlcog.measure_homodyne("b"), 0.3, 0.0, wires="a")
        return qml.sample((x, n)[seed // 2 % 2]("a")), qml.sample(qml.Z("q"))

    return run(sampled, shots=30, seed=seed)


@family(18)
def heralded(seed, rng):
    def source():
        if seed % 3 == 0:
            hlcog.FockState(2, "a")
        elif seed % 3 == 1:
            hlcog.CatState(1.2, 0.3, 1, "a")
        else:
            hlcog.GKPState(0.3, 0.1, 0.3, "a")
        hlcog.Squeezing(0.3, rng.uniform(0, 3), "b")
        hlcog.Beamsplitter(0.6, 0.1, MODES)
        hlcog.LossChannel(0.9, "a")
        if seed % 2:
            hlcog.measure_homodyne("b", window=(-0.4, 0.7))
        else:
            hlcog.measure_fock("b", postselect=1)

    state, points = state_after(source).reduced("a"), np.linspace(-2, 2, 3)
    # A mixture of grid states is too large for the figures of merit.
    figures = (state.entropy(), state.quantum_fisher(n("a"))) if seed % 3 < 2 else state.mean()
    return state.wigner("a", points, points), state.marginal("a", points), figures


def pulse(height, t):
    return height * qml.math.exp(-((t - 0.5) ** 2))


def evolution(seed, values, t):
    """One of twelve kinds: Gaussian or not, closed or open, and with each kind of envelope."""
    hlcog.CoherentState(0.8, 0.3, "a")
    qml.RY(0.7, "q")
    H = n("a") * values[0] + qml.Z("q") @ x("a") * values[1]
    if seed % 2:
        H = H + n("a") @ n("a") * 0.2 + qml.X("q") * 0.4
    params = None
    if seed % 3 == 1:
        H, params = H + pulse * p("a"), [values[2]]
    elif seed % 3 == 2:
        H, params = H + hlcog.piecewise(1.3) * p("a"), [values[2] * np.array([1.0, -0.5, 0.3])]
    if seed // 6 % 2:
        hlcog.Lindblad(H, [a("a") * values[3]], t, params)
    else:
        hlcog.Schrodinger(H, t, params)


@family(48)
def evolutions(seed, rng):
    values, t = rng.uniform(0.2, 0.6, 4), (1.0, np.linspace(0, 1.5, 7))[seed // 12 % 2]
    return after(
        lambda: evolution(seed, values, t),
        lambda: [qml.expval(qml.X("q") @ x("a")), qml.var(n("a"))],
        tol=1e-5 * (seed // 24),
    )


@family(24)
def evolution_gradients(seed, rng):
    def cost(values):
        evolution(seed, values, values[4])
        return qml.expval(qml.X("q") @ x("a") + n("a"))

    # The second dozen have their couplings at zero, where a derivative lies in empty levels.
    return gradient(cost, rng.uniform(0.3, 0.7, 5) * ([1, 0, 0, 1, 1] if seed >= 12 else 1))


@family(24)
def bright(seed, rng):
    """Frames: through a gate, an evolution, a drive from the vacuum, and a steady state."""
    alpha, kind = rng.uniform(15, 60), seed % 6

    def cost(values):
        kerr = n("a") @ n("a") * (values[0] / alpha**2) if kind else None
        if kind < 3:
            hlcog.CoherentState(alpha, 0.2, "a")
        if kind == 0:
            hlcog.Kerr(values[0] / alpha**2, "a")
        elif kind == 1:
            hlcog.Schrodinger(kerr + x("a") * values[1], 1.0)
        elif kind == 2:
            hlcog.Lindblad(kerr + 40 * n("a"), [a("a") * values[1]], 0.7)
        elif kind == 3:
            hlcog.Lindblad(kerr + p("a") * (alpha * values[1]), [a("a")], 2.0)
        elif kind == 4:
            hlcog.Lindblad(kerr + pulse * p("a"), [a("a")], 1.0, [alpha * values[1]])
        else:
            hlcog.Lindblad(kerr + p("a") * (alpha * values[1]), [a("a")], np.inf)
        return qml.expval(x("a"))

    values = rng.uniform([0.02, 0.4], [0.08, 0.8])
    return gradient(cost, values) if seed >= 18 else run(cost, values)


@family(6)
def decaying_qubit(seed, rng):
    def cost(values):
        qml.RY(2.0, "q")
        H = qml.Z("q") @ n("a") * values[0] + 8 * p("a")
        hlcog.Lindblad(H, [a("a"), hlcog.QubitLowering("q") * values[1]], 1.5)
        return qml.expval(x("a") @ qml.Z("q"))

    values = rng.uniform(0.1, 0.4, 2)
    return gradient(cost, values) if seed % 3 == 2 else run(cost, values)


@family(30)
def stationary(seed, rng):
    values, kind = rng.uniform(0.2, 0.6, 2), seed % 6

    def hamiltonian(values):
        return n("a") * values[0] + x("a") * values[1] + n("a") @ n("a") * (0.3 * (seed >= 6))

    def settled(values):
        if kind % 2:
            hlcog.GroundState(hamiltonian(values))
        else:
            hlcog.Lindblad(hamiltonian(values), [a("a")], np.inf)
        return qml.expval(n("a"))

    H = hamiltonian(values)
    if kind < 2:
        return run(settled, values), gradient(settled, values)
    if kind == 2:
        return hlcog.energies(H, 3)
    if kind == 3:
        return hlcog.decay_rates(H, [a("a")], 3)
    state = state_after(lambda: hlcog.Lindblad(H, [a("a")], np.inf))
    if kind == 4:
        return state.correlation(H, [a("a")], up("a"), a("a"), np.linspace(0, 2, 5))
    return state.spectrum(H, [a("a")], a("a"), np.linspace(-2, 2, 5))


@family(18)
def single_runs(seed, rng):
    alpha, kind = (1.0, 1.0, 20.0)[seed // 6], seed % 6
    H = n("a") @ n("a") * (0.1 / alpha**2) + qml.X("q") * rng.uniform(0.2, 1)
    loss, decay = 0.5 * a("a"), 0.5 * hlcog.QubitLowering("q")

    def start():
        hlcog.CoherentState(alpha, 0.0, "a")
        qml.X("q")

    if kind == 5:
        counts = lambda: qml.sample(hlcog.measure_jumps(H, [loss, decay], 0.3))  # noqa: E731
        return after(start, counts, shots=8, seed=seed)
    watched = [
        {"clicks": [loss, decay]},
        {"currents": [loss], "clicks": [decay]},
        {"clicks": [decay], "unseen": [loss]},
        {"currents": [loss], "unseen": [decay]},
        {"clicks": [loss], "params": [0.5]},
    ][kind]
    H = H + pulse * p("a") if "params" in watched else H
    times = np.linspace(0, 0.3, 4)
    runs = state_after(start).trajectories(H, times, [x("a")], 4, seed=seed, **watched)
    return runs.expectations


@family(6)
def baths(seed, rng):
    modes = range(20)
    frequencies, couplings = rng.uniform(0.2, 3, 20), rng.uniform(0.01, 0.05, 20)

    def cost(values):
        free = qml.dot(frequencies, [n(k) for k in modes])
        force = qml.dot(couplings, [x(k) for k in modes])
        for k in modes if seed % 2 else ():
            hlcog.CoherentState(0.3, 0.1 * k, k)
        qml.evolve(qml.X("q") * values[0] + free + qml.Z("q") @ force, 1.0)
        return qml.expval(qml.Z("q"))

    values = rng.uniform(0.3, 0.6, 1)
    return gradient(cost, values, tol=1e-3) if seed == 4 else run(cost, values, tol=1e-3)


def flattened(result):
    if isinstance(result, tuple | list):
        return np.concatenate([flattened(part) for part in result])
    return np.asarray(result, complex).ravel()


def outcome(function, seed):
    """The numbers, and then how many warnings came with them; or the name of the refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", hlcog.PrecisionWarning)
        try:
            numbers = flattened(function(seed, np.random.default_rng(seed)))
        except (hlcog.TermLimitError, hlcog.PostselectionError, hlcog.PrecisionError) as refusal:
            return np.array([type(refusal).__name__])
    return np.append(numbers, len(caught))


def difference(new, old):
    """The largest one, which is relative for numbers above 1."""
    if new.shape != old.shape or "U" in (new.dtype.kind, old.dtype.kind):
        return 0.0 if np.array_equal(new, old) else np.inf
    return float((np.abs(new - old) / np.maximum(np.abs(old), 1)).max())


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file")
    parser.add_argument("families", nargs="*", help=f"some of {', '.join(FAMILIES)}")
    options = parser.parse_args()
    record = dict(np.load(options.file)) if options.action == "compare" else {}
    has_changed = False
    for name in options.families or FAMILIES:
        function, seeds = FAMILIES[name]
        results = {f"{name} {seed}": outcome(function, seed) for seed in range(seeds)}
        if options.action == "record":
            record |= results
            refused = sum(result.dtype.kind == "U" for result in results.values())
            print(f"{name}: {seeds} recorded, of which {refused} were refused", flush=True)
            continue
        gaps = [difference(result, record[key]) for key, result in results.items()]
        changed = [seed for seed, gap in enumerate(gaps) if not gap <= SAME]
        has_changed |= bool(changed)
        print(f"{name}: largest difference {max(gaps):.0e}; changed seeds {changed}", flush=True)
    if options.action == "record":
        np.savez(options.file, **record)
    return int(has_changed)


if __name__ == "__main__":
    sys.exit(main())
