"""Running circuits on the device and on the reference, and making random ones."""

from functools import partial

import fock
import numpy as np
import pennylane as qml

import pennylane_hlcog as hlcog


def qnode(circuit, *, shots=None, diff_method="best", **options):
    device = qml.device("hlcog.hybrid", **options)
    return qml.QNode(circuit, device, shots=shots, diff_method=diff_method)


def run(circuit, *args, **options):
    return qnode(circuit, **options)(*args)


def assert_close(actual, expected, tolerance=1e-10):
    if isinstance(actual, tuple | list):
        assert len(actual) == len(expected)
        for one, other in zip(actual, expected, strict=True):
            assert_close(one, other, tolerance)
        return
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def assert_matches_fock(circuit, qubits, modes, cutoff, tolerance=1e-8, hbar=2.0, **options):
    actual = run(circuit, hbar=hbar, modes=modes, **options)
    actual = actual if isinstance(actual, tuple | list) else (actual,)
    assert_close(actual, fock.results(circuit, qubits, modes, cutoff, hbar), tolerance)


_references = {}


def shared(key, compute):
    """A reference value, computed once for the cases of a test that differ only on our side."""
    if key not in _references:
        _references[key] = compute()
    return _references[key]


def differences(function, x, step=1e-3):
    """The Jacobian by a sixth-order central difference, with the parameters on the last axis."""
    weights = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
    columns = [
        sum(
            w * (np.asarray(function(x + k * step * e)) - np.asarray(function(x - k * step * e)))
            for k, w in weights.items()
        )
        / step
        for e in np.eye(len(x))
    ]
    return np.stack(columns, axis=-1)


# For each operation: the ranges of its parameters, and its numbers of qubits and modes.
TURN, SHIFT, SQUEEZE, SHEAR = (-4, 4), (-0.5, 0.5), (-0.12, 0.12), (-0.2, 0.2)
GAUSSIAN = {
    hlcog.Displacement: ([SHIFT, TURN], 0, 1),
    hlcog.Rotation: ([TURN], 0, 1),
    hlcog.Squeezing: ([SQUEEZE, TURN], 0, 1),
    hlcog.QuadraticPhase: ([SHEAR], 0, 1),
    hlcog.Beamsplitter: ([TURN, TURN], 0, 2),
    hlcog.TwoModeSqueezing: ([SQUEEZE, TURN], 0, 2),
    hlcog.ControlledAddition: ([SHEAR], 0, 2),
    hlcog.ControlledPhase: ([SHEAR], 0, 2),
}
CONTROLLED = {
    hlcog.ControlledDisplacement: ([SHIFT, TURN] * 2, 1, 1),
    hlcog.ControlledRotation: ([TURN] * 2, 1, 1),
    hlcog.ControlledSqueezing: ([SQUEEZE, TURN] * 2, 1, 1),
    hlcog.ControlledBeamsplitter: ([TURN] * 4, 1, 2),
    hlcog.ConditionalDisplacement: ([SHIFT, TURN], 1, 1),
    hlcog.EchoedConditionalDisplacement: ([SHIFT, TURN], 1, 1),
}
QUBIT = {
    qml.Rot: ([TURN] * 3, 1, 0),
    qml.RY: ([TURN], 1, 0),
    qml.RZ: ([TURN], 1, 0),
    qml.Hadamard: ([], 1, 0),
    qml.CNOT: ([], 2, 0),
    qml.CRX: ([TURN], 2, 0),
    qml.IsingXY: ([TURN], 2, 0),
}
NOISE = {
    hlcog.LossChannel: ([(0.4, 0.95)], 0, 1),
    hlcog.ControlledLossChannel: ([(0.4, 0.95)] * 2, 1, 1),
    hlcog.CavityReflection: ([(0.5, 5), (0.6, 0.95)], 1, 1),
    hlcog.AmplifierChannel: ([(1.01, 1.05)], 0, 1),
    hlcog.Discard: ([], 0, 1),
    hlcog.CoherentState: ([SHIFT, TURN], 0, 1),
    hlcog.ThermalState: ([(0.02, 0.1)], 0, 1),
    qml.AmplitudeDamping: ([(0.1, 0.5)], 1, 0),
    qml.DepolarizingChannel: ([(0.05, 0.3)], 1, 0),
}
NON_GAUSSIAN = {
    hlcog.Kerr: ([TURN], 0, 1),
    hlcog.CrossKerr: ([TURN], 0, 2),
    hlcog.CubicPhase: ([(-0.02, 0.02)], 0, 1),
    hlcog.JaynesCummings: ([TURN, TURN], 1, 1),
    hlcog.AntiJaynesCummings: ([TURN, TURN], 1, 1),
    partial(hlcog.SelectiveRotation, n=1): ([TURN, TURN], 1, 1),
}


class RandomCircuit:
    """A seeded circuit whose parameters can be replaced: call it with a vector like `x`."""

    def __init__(self, seed, qubits, modes, layers, noisy=False, non_gaussian=False):
        self.qubits, self.modes, self.plan, self.x = qubits, modes, [], []
        self.rng = rng = np.random.default_rng(seed)
        for _ in range(layers):
            for qubit in qubits:
                self._add({qml.Rot: QUBIT[qml.Rot]}, [qubit])
            self._add(QUBIT)
            self._add(GAUSSIAN)
            self._add(CONTROLLED)
            if rng.random() < 0.5:
                controls = list(rng.permutation(qubits)[: rng.integers(1, 3)])
                self._add(GAUSSIAN, controls=controls, inverted=rng.random() < 0.5)
            if non_gaussian:
                self._add(NON_GAUSSIAN, inverted=rng.random() < 0.3)
            if noisy:
                self._add(NOISE)
        self.x = np.array(self.x)

    def _add(self, table, wires=None, controls=(), inverted=False):
        rng, qubits, modes = self.rng, self.qubits, self.modes
        kinds = [k for k, (_, q, m) in table.items() if q <= len(qubits) and m <= len(modes)]
        kind = kinds[rng.integers(len(kinds))]
        ranges, q, m = table[kind]
        wires = wires or [
            *map(str, rng.permutation(qubits)[:q]),
            *map(str, rng.permutation(modes)[:m]),
        ]
        slots = range(len(self.x), len(self.x) + len(ranges))
        self.x += [rng.uniform(*limits) for limits in ranges]
        values = rng.integers(2, size=len(controls)).tolist()
        self.plan.append((kind, slots, wires, list(map(str, controls)), values, inverted))

    def __call__(self, x=None, part=slice(None)):
        x = self.x if x is None else x
        for kind, slots, wires, controls, values, inverted in self.plan[part]:
            op = kind(*(x[i] for i in slots), wires=wires)
            op = qml.adjoint(op) if inverted else op
            if controls:
                qml.ctrl(op, controls, values)


def everything(qubits, modes):
    """Measurements that between them depend on every block of the state."""
    q, r, a, b = qubits[0], qubits[-1], modes[0], modes[-1]
    x, p, n, D = hlcog.QuadX, hlcog.QuadP, hlcog.NumberOperator, hlcog.Displacement
    return [
        qml.expval(qml.Y(q) @ hlcog.QuadOperator(0.7, wires=a)),
        qml.expval(x(a) @ p(b)),
        qml.var(n(b)),
        qml.var(qml.X(r) @ p(a) + 0.5 * qml.Z(q)),
        qml.expval(qml.X(q) @ hlcog.Parity(b)),
        qml.expval(qml.Hadamard(r) @ D(0.4, -1.1, wires=a)),
        qml.expval(x(a) @ hlcog.Squeezing(0.1, 0.5, wires=a) @ n(a)),
        qml.probs(qubits[::-1]),
        qml.density_matrix(qubits),
        qml.purity([q, a]),
        hlcog.postselection_probability(),
    ]
