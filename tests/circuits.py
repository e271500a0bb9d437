"""Circuits that the tests of several folders use."""

import numpy as np
import pennylane as qml
from helpers import run

import pennylane_hlcog as hlcog

X, P, N, CD = hlcog.QuadX, hlcog.QuadP, hlcog.NumberOperator, hlcog.ConditionalDisplacement


def layers(depth, size=0.3):
    params = np.random.default_rng(depth).uniform(-3, 3, (depth, 3))
    params[:, 1] = size
    return params


def deep(params, between=lambda layer: None):
    for layer in range(len(params)):
        qml.RX(params[layer, 0], "q")
        CD(params[layer, 1], params[layer, 2], wires=["q", "m"])
        between(layer)


def walk(steps, size=0.3):
    for _ in range(steps):
        qml.Hadamard("q")
        CD(size, 0.0, wires=["q", "m"])


def walk_by_counting(steps, size):
    """<n> from the amplitudes on the lattice of coherent states."""
    amplitudes, sites = np.zeros((2, 2 * steps + 1)), size * np.arange(-steps, steps + 1)
    amplitudes[0, steps] = 1
    for _ in range(steps):
        up, down = np.array([[1, 1], [1, -1]]) @ amplitudes / 2**0.5
        amplitudes = np.array([np.roll(up, 1), np.roll(down, -1)])
    elements = np.outer(sites, sites) * np.exp(-((sites[:, None] - sites) ** 2) / 2)
    return np.trace(amplitudes @ elements @ amplitudes.T)


def every(period, gate):
    return lambda layer: gate() if layer % period == period - 1 else None


NOISE = {
    "none": (None, lambda layer: None),
    "squeezed": (lambda: hlcog.Squeezing(0.3, 0.2, "m"), lambda layer: hlcog.Rotation(0.1, "m")),
    "fock": (lambda: hlcog.FockState(2, "m"), lambda layer: None),
    "controlled squeezing": (
        None,
        every(7, lambda: hlcog.ControlledSqueezing(0.1, 0, 0, 0, ["q", "m"])),
    ),
    "qubit noise": (None, lambda layer: qml.DepolarizingChannel(0.02, "q")),
    "reset": (None, every(3, lambda: qml.measure("q", reset=True))),
    "post-selection": (None, every(5, lambda: (qml.H("q"), qml.measure("q", postselect=0)))),
    "loss": (None, every(2, lambda: hlcog.LossChannel(0.97, "m"))),
    "squeezed loss": (
        lambda: hlcog.Squeezing(0.4, 0.2, "m"),
        every(4, lambda: hlcog.LossChannel(0.97, "m")),
    ),
    "cavity": (None, every(6, lambda: hlcog.CavityReflection(20.0, 0.97, ["q", "m"]))),
    "amplifier": (None, every(12, lambda: hlcog.AmplifierChannel(1.01, "m"))),
}


def odd_cat(alpha):
    walk(1, alpha)
    qml.Hadamard("q")
    qml.measure("q", postselect=1)
    return qml.expval(N("m"))


QUBITS, MODES = ["q"], ["a", "b"]


KET = np.array([0.6, 0.48j, 0, -0.64])


MIXED = 0.7 * np.outer(KET, KET.conj()) + np.diag([0, 0.1, 0.2, 0])


PREPARATIONS = {
    "vacuum": lambda: None,
    "cat": lambda: hlcog.CatState(0.8, 0.4, 0.3, wires="a"),
    "fock": lambda: hlcog.FockState(2, wires="a"),
    "vector": lambda: hlcog.FockStateVector(KET, wires="b"),
    "pair": lambda: hlcog.FockStateVector(KET.reshape(2, 2), wires=["b", "a"]),
    "matrix": lambda: hlcog.FockDensityMatrix(MIXED, wires="a"),
}


def entangle(x=(0.9, 0.4, 0.7, 0.15)):
    qml.RY(x[0], "q")
    hlcog.ConditionalDisplacement(x[1], 0.3, wires=["q", "a"])
    hlcog.Beamsplitter(x[2], 0.2, wires=MODES)
    hlcog.Squeezing(x[3], 0.5, wires="a")
    qml.RX(0.8, "q")


def teleport(r, gain=0.5**0.5):
    hlcog.CoherentState(0.8, 0.6, wires="in")
    hlcog.TwoModeSqueezing(r, 0.0, wires=["a", "out"])
    hlcog.Beamsplitter(np.pi / 4, 0.0, wires=["in", "a"])
    hlcog.feedforward(hlcog.measure_homodyne("in"), gain, 0.0, wires="out")
    hlcog.feedforward(hlcog.measure_homodyne("a", np.pi / 2), gain, np.pi / 2, wires="out")


def postselected(x):
    hybrid_cat(x[0])
    qml.RY(x[1], "q")
    qml.measure("q", postselect=1)
    return qml.var(N("m"))


def hybrid_cat(angle=0.9):
    qml.RY(angle, "q")
    CD(0.4, 0.3, wires=["q", "m"])


def between_controlled_gates(x):
    hybrid_cat()
    hlcog.Displacement(x[0], 1.0, wires="m")
    hlcog.Rotation(x[1], wires="m")
    qml.Hadamard("q")
    CD(0.5, 1.2, wires=["q", "m"])
    return qml.expval(qml.X("q") @ X("m"))


def state_after(gates, **options):
    return run(lambda: (gates(), qml.state())[1], **options)
