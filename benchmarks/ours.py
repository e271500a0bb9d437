"""The workloads as QNodes. Each function returns the call to time."""

from dataclasses import replace

import numpy as np
import parameters
import pennylane as qml
import problems
from parameters import (
    BIG,
    BRED,
    BREEDING,
    CAVITY,
    CAVITY_BLOCKS,
    SEGMENT_TIME,
    SMALL,
    STABILISER,
    ecd_starts,
    ion_gate,
    layer_parameters,
    network,
)

import pennylane_hlcog as hlcog


class IdleDevice(qml.devices.Device):
    """Unlike `null.qubit`, it does not try to decompose the gates."""

    def __init__(self, is_trained=False):
        super().__init__()
        self.is_trained = is_trained

    def supports_derivatives(self, execution_config=None, circuit=None):
        return True

    def setup_execution_config(self, config=None, circuit=None):
        # Otherwise PennyLane prepares the parameter-shift rule on each call, which ours is spared.
        return replace(config, gradient_method="backprop")

    def execute(self, circuits, execution_config=None):
        # Depending on every parameter makes a gradient pay for taking them out of their array.
        return tuple(sum(t.get_parameters()) if self.is_trained else 0.0 for t in circuits)


def layered_qnode(modes, device):
    @qml.qnode(device)
    def circuit(params):
        for layer in range(len(params)):
            rx, ry, size, angle = (params[layer, i] for i in range(4))
            qml.RX(rx, "q")
            qml.RY(ry, "q")
            hlcog.ConditionalDisplacement(size, angle, wires=["q", layer % modes])
            if modes > 1:
                pair = [layer % modes, (layer + 1) % modes]
                hlcog.Beamsplitter(params[layer, 4], params[layer, 5], wires=pair)
        return qml.expval(hlcog.NumberOperator(0))

    return circuit


def layered(modes, layers, size=1.0):
    circuit = layered_qnode(modes, qml.device("hlcog.hybrid"))
    params = layer_parameters(layers, size)
    return lambda: circuit(params)


def layered_idle(modes, layers, size=1.0):
    circuit, params = layered_qnode(modes, IdleDevice()), layer_parameters(layers, size)
    return lambda: circuit(params)


def layered_gradient(modes, layers, size=1.0):
    gradient = qml.grad(layered_qnode(modes, qml.device("hlcog.hybrid")))
    params = qml.numpy.array(layer_parameters(layers, size))
    return lambda: gradient(params)


def scanned(broadcast):
    """100 values of the first displacement, in the one-mode circuit with four layers."""
    params, sizes = layer_parameters(4), np.linspace(0.5, 1.5, 100)

    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit(first):
        for layer, (rx, ry, size, angle, _, _) in enumerate(params):
            qml.RX(rx, "q")
            qml.RY(ry, "q")
            hlcog.ConditionalDisplacement(size if layer else first, angle, wires=["q", 0])
        return qml.expval(hlcog.NumberOperator(0))

    return lambda: circuit(sizes) if broadcast else [circuit(size) for size in sizes]


def cavity_gkp():
    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit():
        hlcog.Squeezing(CAVITY["r"], 0.0, wires="light")
        for alpha, angle in CAVITY_BLOCKS:
            hlcog.Displacement(alpha, 0.0, wires="light")
            qml.RY(angle, "atom")
            hlcog.CavityReflection(CAVITY["C"], CAVITY["eta"], wires=["atom", "light"])
            qml.Hadamard("atom")
            qml.measure("atom", postselect=0)
        return qml.expval(hlcog.Displacement(STABILISER, 0.0, wires="light"))

    return lambda: circuit().real


def gaussian(device, gradient=False, modes=32):
    """Four layers of squeezers and beam splitters. The gradient is of the total photon number."""
    gates = qml if device == "default.gaussian" else hlcog
    total = np.diag([-modes / 2] + [0.25] * 2 * modes)

    @qml.qnode(qml.device(device, wires=modes))
    def circuit(params):
        for layer in range(4):
            for mode in range(modes):
                gates.Squeezing(params[layer, mode, 0], 0.3 * mode, wires=mode)
            for mode in range(layer % 2, modes - 1, 2):
                gates.Beamsplitter(params[layer, mode, 1], 0.2, wires=[mode, mode + 1])
        return qml.expval(gates.PolyXP(total, wires=range(modes)))

    params = np.random.default_rng(0).uniform(0, [0.2, 1.5], (4, modes, 2))
    if gradient:
        return lambda: qml.grad(circuit)(qml.numpy.array(params))
    return lambda: circuit(params)


def breeding(sampled):
    """A GKP state and a cat meet on a beam splitter after loss, and one is measured."""

    @qml.qnode(qml.device("hlcog.hybrid", seed=0), shots=BREEDING["shots"] if sampled else None)
    def circuit():
        hlcog.GKPState(0.0, 0.0, BREEDING["epsilon"], wires=0)
        hlcog.CatState(BREEDING["alpha"], 0.0, 0, wires=1)
        hlcog.LossChannel(BREEDING["T"], wires=0)
        hlcog.Beamsplitter(np.pi / 4, 0.0, wires=[0, 1])
        if sampled:
            return qml.sample(hlcog.measure_homodyne(1))
        hlcog.measure_homodyne(1, postselect=BREEDING["outcome"])
        return qml.expval(hlcog.NumberOperator(0))

    return lambda: np.std(circuit()) if sampled else circuit()


def qubits_alone(device, qubits=14):
    @qml.qnode(qml.device(device))
    def circuit(params):
        for layer in params:
            for qubit, angles in enumerate(layer):
                qml.Rot(*angles, wires=qubit)
            for qubit in range(qubits):
                qml.CNOT([qubit, (qubit + 1) % qubits])
        return qml.expval(qml.Z(0) @ qml.X(qubits - 1))

    params = np.random.default_rng(0).uniform(0, 6, (5, qubits, 3))
    return lambda: circuit(params)


def many_modes(modes=100, pushes=10, size=30.0):
    """Two qubits displace squeezed modes, which a chain of beam splitters then mixes."""

    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit():
        for mode in range(modes):
            hlcog.Squeezing(0.3, 0.1 * mode, wires=mode)
        for k in range(pushes):
            qml.RY(0.3 + k, f"q{k % 2}")
            hlcog.ConditionalDisplacement(size, 0.7 * k, wires=[f"q{k % 2}", k * modes // pushes])
        for mode in range(modes - 1):
            hlcog.Beamsplitter(0.7, 0.2, wires=[mode, mode + 1])
        return qml.expval(qml.sum(*map(hlcog.NumberOperator, range(modes))))

    return circuit


def entangled_qubits(qubits):
    """A GHZ state, each of whose qubits displaces one mode."""

    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit():
        qml.Hadamard(0)
        for qubit in range(qubits):
            if qubit:
                qml.CNOT([qubit - 1, qubit])
            hlcog.ConditionalDisplacement(1 / qubits, 0.3 * qubit, wires=[qubit, "m"])
        return qml.expval(hlcog.NumberOperator("m"))

    return circuit


def quantum_walk(steps=200):
    @qml.qnode(qml.device("hlcog.hybrid", max_terms=2 * (steps + 1)))
    def circuit():
        for _ in range(steps):
            qml.Hadamard("q")
            hlcog.ConditionalDisplacement(0.3, 0.0, wires=["q", "m"])
        return qml.expval(hlcog.NumberOperator("m"))

    return circuit


def small_big_small(T, rounds=20, gradient=False):
    @qml.qnode(qml.device("hlcog.hybrid", tol=1e-6))
    def circuit(params):
        small, big, kept = params
        for _ in range(rounds):
            for angle in (0.0, np.pi / 2):
                qml.Hadamard("q")
                hlcog.ConditionalDisplacement(small, angle + np.pi / 2, wires=["q", "m"])
                qml.RX(np.pi / 2, "q")
                hlcog.ConditionalDisplacement(big, angle, wires=["q", "m"])
                qml.RX(-np.pi / 2, "q")
                hlcog.ConditionalDisplacement(small, angle + np.pi / 2, wires=["q", "m"])
                qml.measure("q", reset=True)
            if T < 1:
                hlcog.LossChannel(kept, wires="m")
        return qml.expval(hlcog.NumberOperator("m"))

    params = np.array([SMALL, BIG, T])
    return (
        (lambda: qml.grad(circuit)(qml.numpy.array(params)))
        if gradient
        else lambda: circuit(params)
    )


def overlaps(terms=4096, compiled=True):
    """The kernel alone, on one core, for a norm."""
    from pennylane_hlcog.lcog.overlaps import exponential_sum

    exponential_sum.exponential.expect(np.inf if compiled else -np.inf)
    b = np.random.default_rng(0).normal(size=(terms, 2)) @ [1, 1j]
    ones, c = np.ones(terms), -0.5 * abs(b) ** 2
    p, q = np.stack([b.conj(), c, ones], 1), np.stack([b, ones, c], 1)
    return lambda: exponential_sum.overlap_sum(
        p, q, ones[:, None] + 0j, half=False, lean=False
    ).real.mean()


def counted(clicks, modes=20, shots=500):
    r, U = network(modes)

    @qml.qnode(qml.device("hlcog.hybrid", seed=0), shots=shots)
    def circuit():
        for mode in range(modes):
            hlcog.Squeezing(r, 0.0, wires=mode)
        hlcog.InterferometerUnitary(U, wires=range(modes))
        if clicks:
            return qml.sample([hlcog.measure_threshold(mode) for mode in range(modes)])
        return qml.sample(wires=range(modes))

    return lambda: circuit().sum(1).mean()


def ions(modes, segments, nbar, gradient=False):
    detunings, couplings, drive = ion_gate(modes, segments)

    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit(drive):
        for mode in range(modes):
            hlcog.ThermalState(nbar, wires=mode)
        for segment in range(segments):
            terms = [d * hlcog.NumberOperator(mode) for mode, d in enumerate(detunings)]
            for (ion, mode), coupling in np.ndenumerate(couplings):
                force = qml.X(f"ion {ion}") @ hlcog.QuadX(mode)
                terms.append(qml.s_prod(drive[segment] * coupling, force))
            qml.evolve(qml.sum(*terms), SEGMENT_TIME)
        return qml.expval(qml.Z("ion 0"))

    return (
        (lambda: qml.grad(circuit)(qml.numpy.array(drive))) if gradient else lambda: circuit(drive)
    )


def parity_tracking(alpha, rounds=50, shots=1000):
    @qml.qnode(qml.device("hlcog.hybrid", seed=0), shots=shots)
    def circuit():
        hlcog.CatState(alpha, 0.0, 0, wires="m")
        record = []
        for _ in range(rounds):
            hlcog.LossChannel(1 - 0.02 / alpha**2, wires="m")
            qml.Hadamard("q")
            hlcog.ControlledRotation(0.0, np.pi, wires=["q", "m"])
            qml.Hadamard("q")
            record.append(qml.measure("q", reset=True))
        return qml.sample(record)

    return lambda: circuit().mean()


def bred():
    def tree(rounds, wire):
        if not rounds:
            hlcog.CatState(BRED["alpha"], 0.0, 0, wires=wire)
            hlcog.Squeezing(BRED["r"], 0.0, wires=wire)
            hlcog.LossChannel(BRED["T"], wires=wire)
            return
        tree(rounds - 1, wire)
        tree(rounds - 1, wire + 1)
        hlcog.Beamsplitter(np.pi / 4, 0.0, wires=[wire, wire + 1])
        hlcog.measure_homodyne(wire + 1, np.pi / 2, postselect=0.0)

    @qml.qnode(qml.device("hlcog.hybrid", hbar=1))
    def circuit():
        tree(BRED["rounds"], 0)
        return qml.var(hlcog.QuadP(0))

    return circuit


def ecd_qnode(device):
    @qml.qnode(device)
    def circuit(params):
        for size, angle, axis, theta in params:
            qml.RZ(-axis, "q")
            qml.RX(theta, "q")
            qml.RZ(axis, "q")
            hlcog.EchoedConditionalDisplacement(size, angle, wires=["q", "m"])
        return qml.expval(qml.Projector([1], "q") @ hlcog.FockStateProjector([4], "m"))

    return circuit


def ecd(layers, library="autograd", starts=64, idle=False):
    """The gradient of every start's fidelity to four photons."""
    circuit = ecd_qnode(IdleDevice(is_trained=True) if idle else qml.device("hlcog.hybrid"))
    params = ecd_starts(layers, starts)
    if library == "autograd":
        gradient = qml.grad(lambda x: qml.math.sum(circuit(x)))
        return lambda: gradient(qml.numpy.array(params))
    if library == "torch":
        import torch

        x = torch.tensor(params, requires_grad=True)
        return lambda: torch.autograd.grad(circuit(x).sum(), x)[0].numpy()
    import jax

    jax.config.update("jax_enable_x64", True)
    both = jax.jit(jax.vmap(jax.value_and_grad(circuit), in_axes=2, out_axes=(0, 2)))
    return lambda: np.asarray(both(params)[1])


def open_system(name):
    """<n>, and for a qubit <X>. It starts in |1> for Jaynes–Cummings, and in |+> for readout."""

    def adjoint(op):
        return hlcog.CreationOp("m") if isinstance(op, hlcog.AnnihilationOp) else qml.adjoint(op)

    @qml.qnode(qml.device("hlcog.hybrid", tol=1e-6))
    def circuit():
        with qml.QueuingManager.stop_recording():
            H, jumps, t, alpha = parameters.open_system(
                name,
                hlcog.AnnihilationOp("m"),
                adjoint,
                lambda: qml.Identity("m"),
                lambda: 0.5 * (qml.X("q") + 1j * qml.Y("q")),
            )
        hlcog.Displacement(alpha, 0.0, wires="m")
        qml.RY({"cat": 0.0, "jaynes_cummings": np.pi, "readout": np.pi / 2}[name], "q")
        hlcog.Lindblad(H, jumps, t)
        return qml.expval(hlcog.NumberOperator("m")), qml.expval(qml.X("q"))

    return circuit


class _Operators:
    def lower(self, wire):
        return hlcog.QubitLowering(wire) if wire == "q" else hlcog.AnnihilationOp(wire)

    def upper(self, wire):
        return self.lower(wire).adjoint()

    def one(self):
        return qml.Identity("m")


def _choose_series_kernel(compiled):
    from pennylane_hlcog.lcog.evolution.propagators.driven_taylor import kernel

    kernel.expect(np.inf if compiled else -np.inf)


def evolution(name, compiled=False):
    _choose_series_kernel(compiled)
    problem = getattr(problems, name)(_Operators())
    H = sum(((lambda _, t, f=f: f(t)) * op for f, op in problem.drives), problem.H)

    @qml.qnode(qml.device("hlcog.hybrid", tol=problems.TIGHTER_TOL.get(name, 1e-4)))
    def circuit():
        for wire, size in problem.start.items():
            if wire == "hot":
                hlcog.ThermalState(size, wire)
            else:
                hlcog.CoherentState(size, 0.0, wire)
        hlcog.Lindblad(H, problem.jumps, problem.time, [None] * len(problem.drives))
        return qml.expval(problem.observable)

    return lambda: np.real(circuit())


def shaped_pulse(gradient, compiled=False):
    _choose_series_kernel(compiled)
    n = hlcog.NumberOperator("m")
    H = problems.CHI * (qml.Projector([1], "q") @ n) + problems.KERR * (n @ n)
    for op in (qml.X("q"), qml.Y("q"), hlcog.QuadX("m"), hlcog.QuadP("m")):
        H = H + hlcog.piecewise(problems.PULSE_TIME) * op

    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit(controls):
        hlcog.Schrodinger(H, problems.PULSE_TIME, controls)
        return qml.expval(hlcog.FockStateProjector([1], "m"))

    if gradient:
        return lambda: qml.grad(circuit)(qml.numpy.array(problems.CONTROLS))
    return lambda: circuit(problems.CONTROLS)


def time_bins(bins=12, shots=100):
    @qml.qnode(qml.device("hlcog.hybrid", seed=0), shots=shots)
    def circuit():
        counts = []
        for k in range(bins):
            hlcog.FockState(1, 0)
            for pair in ((0, 2), (2, 3), (0, 1)):
                hlcog.Beamsplitter(0.7, 0.3 * k, pair)
            counts += [hlcog.measure_fock(0), hlcog.measure_fock(1)]
        return [qml.sample(count) for count in counts]

    return circuit


def bright_kerr(photons):
    problem = problems.bright_kerr(_Operators(), photons)

    @qml.qnode(qml.device("hlcog.hybrid", tol=1e-7))
    def circuit():
        hlcog.Lindblad(problem.H, problem.jumps, problem.time)
        return qml.expval(hlcog.QuadX("m")), qml.var(hlcog.QuadX("m"))

    return circuit


def decaying_readout(photons):
    problem = problems.bright_readout(_Operators(), photons)

    @qml.qnode(qml.device("hlcog.hybrid"))
    def circuit():
        qml.X("q")
        hlcog.Lindblad(problem.H, problem.jumps, problem.time)
        hlcog.measure_homodyne("m", np.pi / 2, window=(-np.inf, 0))
        return hlcog.postselection_probability()

    return circuit


def _state(*gates):
    device = qml.device("hlcog.hybrid", modes=["m"], tol=1e-4)
    return qml.QNode(lambda: ([qml.apply(gate) for gate in gates], qml.state())[1], device)()


def watched(name, detector):
    problem = getattr(problems, name)(_Operators())
    state = _state(hlcog.CoherentState(problem.start.get("m", 0.0), 0.0, "m"))
    times, watching = np.linspace(0, problem.time, problems.READINGS), {detector: problem.jumps}

    def simulate():
        runs = state.trajectories(
            problem.H, times, [problem.observable], problems.RUNS, seed=0, **watching
        )
        return runs.expectations.real.mean()

    return simulate


def watched_readout(photons):
    problem, state = problems.bright_readout(_Operators(), photons, 1e-7), _state(qml.X("q"))
    (a, decay), times = problem.jumps, np.linspace(0, problem.time, problems.READINGS)

    def simulate():
        runs = state.trajectories(
            problem.H, times, [problem.observable], problems.RUNS, [decay], [-1j * a], seed=0
        )
        return runs.expectations[:, 0, -1].real.mean()

    return simulate


def spin_boson(modes, coupling, tol, is_continuous=False, is_recorded=False):
    """The tape is recorded beforehand unless `is_recorded`, since that is PennyLane's own time."""
    w, g = problems.ohmic(modes, coupling)
    step, device = problems.BATH_TIME / problems.BATH_STEPS, qml.device("hlcog.hybrid", tol=tol)

    def circuit():
        if is_continuous:
            free = qml.dot(w, [hlcog.NumberOperator(m) for m in range(modes)])
            force = qml.dot(g / 2, [hlcog.QuadX(m) for m in range(modes)])
            qml.evolve(0.5 * qml.X("q") + free + qml.Z("q") @ force, problems.BATH_TIME)
        for _ in range(0 if is_continuous else problems.BATH_STEPS):
            qml.RX(step, "q")
            for m in range(modes):
                hlcog.ConditionalDisplacement(0.5 * step * g[m], -np.pi / 2, ["q", m])
                hlcog.Rotation(-step * w[m], m)
        return [qml.expval(pauli("q")) for pauli in (qml.X, qml.Y, qml.Z)]

    if is_recorded:
        return qml.QNode(circuit, device)
    tape = qml.tape.make_qscript(circuit)()
    return lambda: device.execute(tape)
