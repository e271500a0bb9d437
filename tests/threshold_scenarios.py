"""Small problems that, between them, cross every size threshold once it has been shrunk.

A scenario is a function of no arguments that returns its numbers and the error that each is
allowed. Its `reference` gives the same numbers exactly: with no shots, and with `tol=0`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pennylane as qml
from circuits import CD, KET, N, P, X, deep, layers
from helpers import RandomCircuit, everything, qnode, run

import pennylane_hlcog as hlcog

A = hlcog.AnnihilationOp
QUBITS, MODES = ["q", "r"], ["a", "b"]
GRID = np.linspace(-3, 3.5, 7)
ROUNDING = 1e-9  # the accuracy that the manual promises
STANDARD_ERRORS = 4.5


@dataclass(frozen=True)
class Scenario:
    run: Callable[[], tuple[np.ndarray, np.ndarray | float]]
    reference: Callable[[], np.ndarray]


SCENARIOS: dict[str, Scenario] = {}


def flat(results):
    if isinstance(results, tuple | list):
        return np.concatenate([flat(result) for result in results])
    return np.ravel(np.asarray(results, complex))


def exact(compute):
    """Add a scenario whose numbers may differ only by rounding."""

    def with_error():
        values = flat(compute())
        return values, ROUNDING * (1 + np.abs(values))

    SCENARIOS[compute.__name__] = Scenario(with_error, lambda: flat(compute()))


def bounded(tol, modes=("m",), **options):
    """Add a scenario for some gates, whose state must be within its `error_bound`.

    It is read through operators of norm 1, whose means move by at most twice the trace distance.
    """

    def add(gates):
        def read(**options):
            state = run(lambda: (gates(), qml.state())[1], **options)
            observables = [qml.X("q"), qml.Y("q"), qml.Z("q")]
            for mode in modes:
                observables.append(qml.X("q") @ hlcog.Parity(mode))
                observables.append(hlcog.Displacement(0.4, 1.0, mode))
            values = flat([state.expval(observable) for observable in observables])
            return values, 2 * state.error_bound + ROUNDING

        with_tol = partial(read, tol=tol, **options)
        SCENARIOS[gates.__name__] = Scenario(with_tol, lambda: read()[0])

    return add


def sampled(shots, **options):
    """Add a scenario for gates that return observables, whose sampled means must be likely."""

    def add(gates):
        def read(measure, **options):
            return flat(run(lambda: [measure(observable) for observable in gates()], **options))

        variances = []

        def with_shots():
            variances[:] = variances or [read(qml.var).real]
            means = read(qml.expval, shots=shots, seed=1, **options)
            return means, STANDARD_ERRORS * np.sqrt(variances[0] / shots)

        SCENARIOS[gates.__name__] = Scenario(with_shots, partial(read, qml.expval))

    return add


def gradient(circuit, x, **options):
    """The derivatives of the sum of the results, with a different weight on each."""
    node = qnode(circuit, **options)

    def weighted(x):
        results = qml.numpy.ravel(node(x))
        return qml.numpy.sum(results * np.cos(np.arange(len(results))))

    return qml.grad(weighted)(qml.numpy.array(x))


def pictures(mode):
    return [hlcog.wigner(mode, GRID, GRID[:5]), hlcog.fock_probs(mode, 5)]


def moments(mode):
    observables = [qml.Z("q"), qml.X("q") @ X(mode), N(mode), qml.Y("q") @ P(mode) @ P(mode)]
    return [qml.expval(observable) for observable in observables]


def bump(p, t):
    return p[0] * qml.math.exp(-((t - p[1]) ** 2))


# Gaussian form


def random_results(random, **options):
    def circuit():
        random()
        return [*everything(QUBITS, MODES), *pictures("a")]

    return run(circuit, **options)


@exact
def gaussian_kets():
    return random_results(RandomCircuit(3, QUBITS, MODES, 2), form="gaussian")


@exact
def gaussian_mixture():
    return random_results(RandomCircuit(1, QUBITS, MODES, 2, noisy=True), form="gaussian")


@exact
def coherent_kets():
    def circuit():
        deep(layers(4))
        return [*moments("m"), *pictures("m")]

    return run(circuit, form="gaussian")


@exact
def small_cat():
    return run(lambda: (hlcog.CatState(1.2, 0.3, 0.4, "m"), pictures("m"))[1])


def after_thermal_loss(prepare):
    def circuit():
        prepare("m")
        hlcog.ThermalLossChannel(0.8, 0.1, "m")
        return qml.state(), hlcog.fock_probs("m", 5)

    state, probabilities = run(circuit, form="gaussian")
    return state.to_fock(12), probabilities


@exact
def thermal_light():
    return after_thermal_loss(partial(hlcog.CoherentState, 0.6, 0.3))


@exact
def thermal_cat():
    return after_thermal_loss(partial(hlcog.CatState, 0.6, 0.3, 0.4))


@exact
def broadcast_kets():
    def circuit():
        deep(layers(2))
        hlcog.Squeezing(np.linspace(0, 0.4, 5), 0.3, "m")
        hlcog.LossChannel(np.linspace(1, 0.6, 5), "m")
        deep(layers(1))
        qml.measure("q", postselect=1)
        qml.RX(np.linspace(1, 2, 5), "q")
        return [*moments("m"), *pictures("m"), hlcog.postselection_probability()]

    return run(circuit, form="gaussian")


@exact
def lossy_walk():
    def circuit():
        for _ in range(4):
            qml.Hadamard("q")
            CD(0.3, 0.0, ["q", "m"])
            hlcog.LossChannel(0.9, "m")
            qml.DepolarizingChannel(0.1, "q")
        return [*moments("m"), *pictures("m")]

    return run(circuit, form="gaussian")


@exact
def repeated_resets():
    def circuit():
        for round_ in range(4):
            qml.RY(1.0 + round_, "q")
            qml.DepolarizingChannel(0.1, "q")
            CD(0.3, round_, ["q", "m"])
            hlcog.LossChannel(0.8, "m")
            hlcog.CoherentState(0.2, 0.0, "m")
        return moments("m")

    return run(circuit, form="gaussian")


@exact
def exact_photons():
    def circuit():
        hlcog.FockStateVector(KET, "m")
        hlcog.Squeezing(0.2, 0.4, "m")
        deep(layers(2))
        hlcog.LossChannel(0.8, "m")
        return [*moments("m"), *pictures("m")]

    return run(circuit, form="gaussian")


@exact
def photons_in_an_interferometer():
    def circuit():
        hlcog.FockState(1, "a")
        hlcog.FockState(2, "b")
        hlcog.Beamsplitter(0.7, 0.2, MODES)
        hlcog.Squeezing(np.array([0.0, 0.2, 0.3]), 0.4, "a")
        hlcog.Displacement(0.3, 0.5, "b")
        return qml.expval(hlcog.FockStateProjector([2, 1], MODES)), qml.expval(N("a"))

    return run(circuit, form="gaussian")


@exact
def gaussian_gradient():
    random = RandomCircuit(4, QUBITS, MODES, 2, noisy=True)

    def circuit(x):
        random(x)
        return qml.expval(qml.X("q") @ X("a") + N("b"))

    return gradient(circuit, random.x, form="gaussian", diff_method="backprop")


def steered(x):
    deep(x)
    return qml.expval(qml.X("q") @ X("m") + N("m"))


@exact
def adjoint_gradient():
    return gradient(steered, layers(4), form="gaussian", diff_method="adjoint")


@exact
def walk_gradient():
    def circuit(x):
        hlcog.Squeezing(x[0, 1], 0.2, "m")
        return steered(x)

    return gradient(circuit, layers(3), form="gaussian", diff_method="backprop")


@exact
def chosen_gradient():
    return gradient(steered, layers(8))


@exact
def gradient_of_probabilities():
    def circuit(x):
        deep(x)
        qml.CNOT(QUBITS)
        return qml.probs(QUBITS)

    return gradient(circuit, layers(7), form="gaussian")


@exact
def near_twins():
    def circuit():
        qml.Hadamard("q")
        CD(1.0, 0.0, ["q", "m"])
        qml.RX(0.7, "q")
        CD(1e-4, 0.5, ["q", "m"])
        return qml.vn_entropy("m")

    return run(circuit, form="gaussian")


def wigner_negativity():
    """That of one photon, which the manual gives to 1e-5."""
    state = run(lambda: (hlcog.FockState(1, "m"), qml.state())[1], form="gaussian")
    return flat(state.wigner_negativity("m")), 1e-5


SCENARIOS["wigner_negativity"] = Scenario(wigner_negativity, lambda: flat(4 * np.exp(-0.5) - 2))


@exact
def figures_of_merit():
    def circuit():
        hlcog.CatState(1.2, 0.3, 0.0, "m")
        deep(layers(1))
        hlcog.LossChannel(0.9, "m")
        return qml.state()

    state = run(circuit, form="gaussian")
    return [
        state.entropy("m"),
        state.log_negativity("q", "m"),
        state.to_fock(16),
        state.marginal("m", GRID, 0.3),
        state.husimi("m", GRID, GRID),
    ]


@exact
def long_phase():
    def circuit():
        hlcog.CoherentState(0.7, 0.2, "a")
        qml.evolve(1e5 * (N("a") + N("b")) + 0.3 * X("a") @ X("b"), 1.0)
        return qml.expval(X("a")), qml.expval(P("b"))

    return run(circuit)


@exact
def outcomes_without_shots():
    def circuit():
        for mode in MODES:
            qml.RY(0.9, "q")
            CD(0.6, 0.3, ["q", mode])
        clicks = [hlcog.measure_threshold(mode) for mode in MODES]
        return qml.probs(op=clicks), qml.expval(clicks[0] * clicks[1]), qml.expval(qml.X("q"))

    return run(circuit, form="gaussian")


@exact
def qubit_operators():
    def circuit():
        deep(layers(2))
        qml.CNOT(["q", "r"])
        qml.evolve(qml.X("q") @ qml.Y("r") + 0.4 * qml.Z("q"), 0.7)
        qml.evolve(qml.Hadamard("q") @ X("m") + 0.2 * N("m"), 0.4)
        qml.evolve(qml.X("r") @ hlcog.Parity("m") + 0.2 * X("m"), 0.3)
        qml.DoubleExcitation(0.8, ["q", "r", "s", "t"])
        qml.evolve(qml.Z("q") @ X("m") + qml.Z("r") @ N("m"), 0.3)
        return [*moments("m"), qml.purity(QUBITS)]

    return run(circuit)


# Fock form


@exact
def fock_kets():
    return random_results(RandomCircuit(2, QUBITS, MODES, 1, non_gaussian=True), form="fock")


@exact
def fock_gates():
    def circuit():
        hlcog.CatState(0.5, 0.2, 0.3, "m")
        hlcog.Kerr(np.array([0.3, 0.5, 0.9]), "m")
        hlcog.Squeezing(0.15, 0.3, "m")
        hlcog.CubicPhase(0.02, "m")
        deep(layers(3))
        hlcog.Beamsplitter(0.4, 0.3, ["m", "b"])
        return [*moments("m"), *pictures("m"), qml.expval(X("b"))]

    return run(circuit, form="fock")


@exact
def fock_mixture():
    def circuit():
        hlcog.CoherentState(0.8, 0.2, "m")
        for _ in range(2):
            hlcog.Kerr(0.4, "m")
            hlcog.LossChannel(0.9, "m")
            deep(layers(1))
            hlcog.DephasingChannel(0.05, "m")
        return [*moments("m"), *pictures("m")]

    return run(circuit, form="fock")


@exact
def both_forms():
    def circuit():
        hlcog.CoherentState(0.5, 0.2, "m")
        hlcog.Kerr(0.4, "m")
        deep(layers(1))
        hlcog.Squeezing(0.3, 0.0, "b")
        for _ in range(3):
            CD(0.4, 0.0, ["q", "b"])
            hlcog.LossChannel(0.9, "b")
        hlcog.CoherentState(0.6, 0.0, "c")
        hlcog.CrossKerr(0.3, ["m", "c"])
        return [*moments("m"), *moments("c"), qml.expval(X("b"))]

    return run(circuit)


@exact
def fock_gradient():
    def circuit(x):
        deep(x, lambda layer: layer == 2 and hlcog.Kerr(x[0, 0], "m"))
        hlcog.LossChannel(1 - x[0, 1], "m")
        return steered(x[:2])

    return gradient(circuit, layers(6), form="fock")


def weak_kerr(amplitude):
    hlcog.CoherentState(amplitude, 0.2, "m")
    hlcog.Kerr(0.002, "m")
    hlcog.Displacement(0.5, 1.0, "m")
    qml.evolve(1e-3 * N("m") @ N("m") + 0.3 * X("m"), 0.5)
    return qml.expval(X("m")), qml.expval(N("m"))


@exact
def dim_kerr():
    return run(weak_kerr, 4.0)


@exact
def bright_kerr():
    return run(weak_kerr, 6.5)


# Evolutions


def jaynes_cummings():
    exchange = hlcog.QubitRaising("q") @ A("m")
    return 0.6 * (exchange + qml.adjoint(exchange)) + 0.3 * N("m") + 0.2 * qml.X("q")


def kerr_cavity():
    return 0.3 * N("m") @ N("m") + 0.4 * X("m"), [0.9 * A("m")]


@exact
def master_equation():
    def circuit():
        qml.RY(2.0, "q")
        hlcog.Lindblad(jaynes_cummings(), [0.7 * A("m")], np.array([0.4, 1.5, 0.9]))
        return moments("m")

    return run(circuit)


@exact
def broadcast_master_equation():
    def circuit():
        hlcog.CoherentState(np.array([0.2, 0.9, 0.5]), 0.3, "m")
        hlcog.Lindblad(*kerr_cavity(), 0.7)
        return qml.expval(X("m")), qml.expval(N("m"))

    return run(circuit)


@exact
def stiff_master_equation():
    def circuit():
        hlcog.FockState(1, "m")
        hlcog.Lindblad(0.1 * X("m"), [3.0 * A("m") @ A("m"), 0.5 * A("m")], 8.0)
        return qml.expval(P("m")), qml.expval(N("m"))

    return run(circuit)


@exact
def closed_master_equation():
    def circuit():
        hlcog.FockStateVector(KET, "m")
        recoil = hlcog.QubitLowering("q")
        hlcog.Lindblad(0.3 * N("m") @ N("m") + 0.5 * qml.X("q") @ N("m"), [A("m"), recoil], 0.8)
        return moments("m")

    return run(circuit)


@exact
def long_decay():
    def circuit():
        hlcog.FockStateVector(KET, "m")
        hlcog.Lindblad(3.0 * N("m") @ N("m"), [0.1 * A("m")], 100.0)
        return qml.expval(X("m")), qml.expval(N("m"))

    return run(circuit)


def pulsed(p, jumps=()):
    H = jaynes_cummings() + bump * X("m")
    if jumps:
        hlcog.Lindblad(H, jumps, 1.0, [p])
    else:
        hlcog.Schrodinger(H, 1.0, [p])
    return qml.expval(qml.Z("q") + X("m"))


@exact
def pulse():
    def circuit(p):
        hlcog.Schrodinger(jaynes_cummings() + bump * X("m"), 1.0, [p])
        hlcog.Displacement(0.3, 0.4, "m")
        return moments("m")

    return run(circuit, np.array([[0.5, 0.3], [0.2, 0.9], [-0.4, 0.5]]))


@exact
def steps():
    def circuit():
        H = jaynes_cummings() + hlcog.piecewise(1.0) * X("m")
        hlcog.Schrodinger(H, np.array([0.3, 1.2]), [np.array([0.4, -0.3])])
        return moments("m")

    return run(circuit)


@exact
def rotating_cavity():
    def circuit():
        hlcog.CoherentState(6.5, 0.3, "m")
        hlcog.Lindblad(3 * N("m") + 1e-3 * N("m") @ N("m"), [0.2 * A("m")], 0.3)
        return qml.expval(X("m")), qml.expval(N("m"))

    return run(circuit)


@exact
def pulse_gradient():
    return gradient(pulsed, [0.5, 0.3])


@exact
def damped_pulse_gradient():
    return gradient(partial(pulsed, jumps=[0.6 * A("m")]), [0.2, 0.3])


@exact
def switched_gradient():
    def switched(p, t):
        return qml.math.where(t < 0.4, p[0], p[1])

    def circuit(p):
        hlcog.Schrodinger(switched * qml.X("q") + 0.3 * qml.Z("q"), 1.0, [p])
        return qml.expval(qml.Z("q"))

    return gradient(circuit, [0.5, 0.3])


@exact
def gaussian_pulse():
    def circuit():
        qml.Hadamard("q")
        H = qml.Z("q") @ N("m") + bump * (X("m") @ X("m")) + 0.3 * X("m")
        hlcog.Lindblad(H, [0.5 * A("m")], 1.0, [np.array([0.2, 0.5])])
        return moments("m")

    return run(circuit)


def ions(count, jumps):
    qubits = ["q", *range(1, count)]
    for qubit in qubits:
        qml.RY(0.8, qubit)
    forces = [0.1 * (k + 1) * qml.X(qubit) @ X("m") for k, qubit in enumerate(qubits)]
    H = qml.sum(0.7 * N("m"), *forces)
    if jumps:
        hlcog.Lindblad(H, jumps, 1.3)
    else:
        qml.evolve(H, 1.3)
    return [*moments("m"), qml.expval(qml.Y("q") @ qml.Z(1))]


@exact
def pushed_ions():
    return run(partial(ions, 4, []), form="gaussian")


@exact
def damped_ions():
    return run(partial(ions, 3, [0.5 * A("m")]), form="gaussian")


@exact
def bright_decay():
    def circuit():
        qml.RY(2.0, "q")
        H = 0.5 * qml.Z("q") @ N("m") + 3.0 * P("m")
        hlcog.Lindblad(H, [A("m"), 0.3 * hlcog.QubitLowering("q")], 3.0)
        return moments("m")

    return run(circuit, form="gaussian")


@exact
def steady_state():
    state = run(lambda: (hlcog.Lindblad(*kerr_cavity(), np.inf), qml.state())[1])
    spectrum = state.spectrum(*kerr_cavity(), A("m"), np.linspace(-3, 3, 9))
    return state.to_fock(16), spectrum


@exact
def lowest_energies():
    H = N("m") + 0.3 * qml.Z("q") + 0.4 * qml.X("q") @ X("m")
    return hlcog.energies(H, 3), run(lambda: (hlcog.GroundState(H), moments("m"))[1])


@exact
def two_mode_energies():
    H = N("a") + 0.3 * N("a") @ N("a") + 1.3 * N("b") + 0.1 * X("a") @ X("b") + 0.5 * X("b")
    return hlcog.energies(H, 2)


@exact
def slowest_rates():
    return hlcog.decay_rates(*kerr_cavity(), 3)


# Compression and cuts


@bounded(1e-4, form="gaussian")
def compressed_kets():
    deep(layers(8, 0.2))


@bounded(1e-4, form="gaussian")
def compressed_mixture():
    def noise(layer):
        hlcog.LossChannel(0.95, "m")
        qml.DepolarizingChannel(0.05, "q")

    deep(layers(5, 0.2), noise)


@bounded(1e-3, modes=range(4), form="gaussian")
def moved_kets():
    for _ in range(7):
        qml.RX(0.4, "q")
        for mode in range(4):
            CD(0.05, 0.0, ["q", mode])
            hlcog.Rotation(0.3 * mode, mode)


@bounded(1e-6, modes=range(3), form="gaussian")
def bath():
    for _ in range(3):
        qml.RX(0.5, "q")
        for mode in range(3):
            CD(0.1 + 0.05 * mode, 0.3, ["q", mode])
            hlcog.Rotation(0.4 * mode, mode)


def spin_boson(x):
    H = qml.sum(*(0.3 * (k + 1) * N(k) + 0.05 * qml.Z("q") @ X(k) for k in range(4)))
    qml.evolve(H + qml.X("q") * x[0], 1.0)
    return qml.expval(qml.Z("q"))


def split_gradient(tol=1e-4):
    """The manual gives 100 `tol` as the accuracy of a gradient."""
    return flat(gradient(spin_boson, [0.5], tol=tol, form="gaussian")), 100 * tol


SCENARIOS["split_gradient"] = Scenario(split_gradient, lambda: flat(gradient(spin_boson, [0.5])))


@bounded(1e-4, form="fock")
def cut_levels():
    deep(layers(5), lambda layer: hlcog.Kerr(0.2, "m"))


# Shots


def lopsided_cat():
    deep(layers(2, 0.6))
    hlcog.Squeezing(0.2, 0.5, "m")
    hlcog.Beamsplitter(0.6, 0.3, ["m", "b"])


@sampled(600, form="gaussian")
def sampled_quadratures():
    lopsided_cat()
    return [X("m"), P("b"), X("m") @ P("b") @ qml.Z("q"), X("m") @ X("m")]


@sampled(600, form="gaussian")
def sampled_photons():
    lopsided_cat()
    return [N("m"), N("b"), N("m") @ N("b") @ qml.Z("q"), hlcog.Parity("m")]


@sampled(400, form="gaussian")
def sampled_interferometer():
    hlcog.FockState(1, "b")
    deep(layers(1, 0.6))
    hlcog.Squeezing(0.2, 0.5, "m")
    hlcog.Beamsplitter(0.7, 0.1, ["m", "b"])
    return [N("m"), N("b"), N("m") @ N("b") @ qml.Z("q")]


@sampled(300, form="gaussian")
def sampled_feedback():
    lopsided_cat()
    hlcog.feedforward(hlcog.measure_homodyne("b"), 0.5, 0.0, wires="m")
    CD(0.4, 0.3, ["q", "b"])
    qml.cond(qml.measure("q"), hlcog.Displacement)(0.5, 0.0, "m")
    hlcog.feedforward(hlcog.measure_homodyne("b"), 0.3, 0.0, wires="m")
    return [X("m"), qml.Z("q"), X("m") @ qml.Z("q")]


@sampled(30)
def few_shots():
    hlcog.CoherentState(2.0, 0.0, "m")
    hlcog.Lindblad(*kerr_cavity(), 0.5)
    return [X("m"), N("m")]


@sampled(300)
def sampled_master_equation():
    qml.RY(2.0, "q")
    hlcog.Lindblad(jaynes_cummings(), [0.7 * A("m")], 1.0)
    return [qml.Z("q"), N("m")]


def single_runs(count, **watched):
    """The mean of single runs, which the master equation gives. Photon numbers are 0, 1 or 2."""
    H, times = 0.3 * N("m") @ N("m"), np.array([0.0, 0.3, 0.8])

    def with_runs():
        start = run(lambda: (hlcog.FockState(2, "m"), qml.state())[1])
        runs = start.trajectories(H, times, [N("m")], count, seed=1, **watched)
        return flat(runs.expectations.mean(0)), STANDARD_ERRORS / count**0.5

    return Scenario(with_runs, lambda: flat(2 * np.exp(-times)))


SCENARIOS["counted_runs"] = single_runs(400, clicks=[A("m")])
SCENARIOS["homodyne_runs"] = single_runs(100, currents=[A("m")])
