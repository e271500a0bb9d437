"""A result must not change with the unit of time, its batch, a detour or the form.

The circuits are seeded. They have parts that are far apart and very unequal in weight, and some
of their parameters are exactly zero.
"""

import numpy as np
import pennylane as qml
import pytest
from circuits import N, P, X
from helpers import CONTROLLED, GAUSSIAN, NOISE, NON_GAUSSIAN, QUBIT, assert_close, qnode

import pennylane_hlcog as hlcog

A, C = hlcog.AnnihilationOp, hlcog.CreationOp
OPERATIONS = [
    (kind, *details)
    for table in (GAUSSIAN, CONTROLLED, QUBIT, NOISE, NON_GAUSSIAN)
    for kind, details in table.items()
    if details[1] < 2
]
TERMS = [
    lambda: X("a"),
    lambda: qml.Z("q") @ N("a"),
    lambda: N("a") @ N("a"),
    lambda: qml.X("q") @ P("a"),
    lambda: qml.Y("q"),
    lambda: A("a") @ A("a") + C("a") @ C("a"),
]
JUMPS = [lambda: A("a"), lambda: N("a"), lambda: qml.Z("q"), lambda: qml.X("q") + 1j * qml.Y("q")]
SEEDS = range(len(OPERATIONS))


class Drawn:
    """Operation number `seed`, and then an evolution. Call it with a vector like `x`."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.kind, ranges, qubits, modes = OPERATIONS[seed]
        self.wires = ["q"][:qubits] + ["a", "b"][:modes]
        self.start = 10 ** rng.uniform(-7, 0), rng.uniform(0.5, 1 if modes > 1 else 2.5)
        self.terms = [TERMS[k] for k in rng.permutation(len(TERMS))[:2]]
        self.jump = JUMPS[rng.integers(len(JUMPS))] if seed % 2 and modes < 2 else None
        own = [
            0.0 if low < 0 and rng.random() < 0.4 else rng.uniform(low, high)
            for low, high in ranges
        ]
        rates = rng.uniform(0.05, 0.15, 3) * (rng.random(3) < 0.6)
        self.x = np.array([*own, *rates, rng.choice([0.0, 0.7, 1.0])])

    def __call__(self, x, unit=1.0, detour=0.0):
        qml.RY(self.start[0], "q")
        hlcog.ControlledDisplacement(0.0, 0.0, self.start[1], 0.3, ["q", "a"])
        # PennyLane's channels take no batch.
        own = self.x if self.kind in (qml.AmplitudeDamping, qml.DepolarizingChannel) else x
        self.kind(*(own[k] for k in range(len(self.x) - 4)), wires=self.wires)
        if detour:
            hlcog.Displacement(detour, 1.0, "a")
            hlcog.Displacement(-detour, 1.0, "a")
        H = qml.sum(*(qml.s_prod(x[k - 4] / unit, term()) for k, term in enumerate(self.terms)))
        jumps = [qml.s_prod(x[-2] / unit**0.5, self.jump())] if self.jump else []
        hlcog.Lindblad(H, jumps, x[-1] * unit)

    def means(self, x, **how):
        self(x, **how)
        q, a = qml.X("q") + 0.5 * qml.Y("q") + 0.3 * qml.Z("q"), X("a") + 0.7 * P("a")
        return qml.expval(q @ a + q + a + N("a") + P("b") @ a + hlcog.Parity("a"))

    def figures(self, x, **how):
        self(x, **how)
        return (
            qml.var(X("a")),
            qml.purity(["a"]),
            qml.vn_entropy(["a"]),
            hlcog.log_negativity("q", "a"),
            hlcog.fidelity(hlcog.CatState(1.0, 0.0, 0, "a")),
            hlcog.wigner("a", [0.0, 1.0], [0.5]),
            hlcog.fock_probs("a", 3),
        )


def with_gradient(circuit, x, form="auto", **how):
    node = qnode(circuit.means, form=form)
    slopes = qml.grad(lambda x: node(x, **how).sum())(qml.numpy.array(x))
    return node(x, **how), slopes


@pytest.mark.parametrize("seed", SEEDS)
def test_means_and_their_gradients(seed):
    circuit = Drawn(seed)
    x, unit = circuit.x, 10.0 ** (-9, 9, -4)[seed % 3]
    expected = with_gradient(circuit, x)
    assert_close(with_gradient(circuit, x, unit=unit, detour=1.5), expected, 1e-8)
    assert_close(with_gradient(circuit, x, form="fock"), expected, 1e-8)
    other = x + np.append(np.zeros(len(x) - 4), [0.05, 0.05, 0.1, 0.5])
    values, slopes = with_gradient(circuit, np.column_stack([x, other]))
    assert_close((values[0], slopes[:, 0]), expected, 1e-8)

    # Every route could miss the same derivative at zero, but a one-sided difference cannot.
    node, step = qnode(circuit.means), 1e-4 * np.random.default_rng(seed).uniform(0.5, 1, len(x))
    ahead = [node(x + k * step) for k in range(4)]
    assert_close(1e4 * np.dot([-11 / 6, 3, -1.5, 1 / 3], ahead), 1e4 * expected[1] @ step, 1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_figures_of_merit(seed):
    circuit = Drawn(seed)
    x, unit = circuit.x, 10.0 ** (9, -9)[seed % 2]
    expected = qnode(circuit.figures)(x)
    assert_close(qnode(circuit.figures, form="fock")(x, unit=unit, detour=1.5), expected, 1e-7)
    batch = qnode(circuit.figures)(np.column_stack([x, x + np.eye(len(x))[-1]]))
    assert_close([each[0] for each in batch], expected, 1e-7)
