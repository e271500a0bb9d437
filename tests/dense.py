"""Master equations as dense matrices, beside the same operators for the device."""

from functools import reduce
from itertools import pairwise

import numpy as np
import pennylane as qml
from fock import dag, lowering
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pennylane_hlcog as hlcog

A, C, N = hlcog.AnnihilationOp, hlcog.CreationOp, hlcog.NumberOperator
X, P, DOWN, UP = hlcog.QuadX, hlcog.QuadP, hlcog.QubitLowering, hlcog.QubitRaising


def kerr(mode="m"):
    return C(mode) @ C(mode) @ A(mode) @ A(mode)


class Dense:
    """For the numbers of levels of some wires, in order. Modes count from their `centres`."""

    def __init__(self, centres=None, **levels):
        self.centres = centres or {}
        self.levels, self.size = levels, int(np.prod(list(levels.values())))

    def on(self, wire, matrix):
        return reduce(np.kron, (matrix if w == wire else np.eye(n) for w, n in self.levels.items()))

    def __call__(self, op):
        if isinstance(op, qml.ops.Sum):
            return sum(map(self, op.operands))
        if isinstance(op, qml.ops.Prod):
            return reduce(np.matmul, map(self, op.operands))
        if isinstance(op, qml.ops.SProd):
            return op.scalar * self(op.base)
        if isinstance(op, qml.ops.Adjoint):
            return dag(self(op.base))
        (wire,) = op.wires
        size = self.levels[wire]
        a = np.diag(np.sqrt(np.arange(1.0, size)), 1)
        a = a + self.centres.get(wire, 0) * np.eye(size)
        up = dag(a)
        known = {A: a, C: up, N: up @ a, X: a + up, P: 1j * (up - a), qml.I: np.eye(size)}
        if isinstance(op, hlcog.FockOperator):
            return self.on(wire, np.pad(op.data[0], (0, size - len(op.data[0]))))
        if isinstance(op, hlcog.Displacement):
            alpha, b = op.data[0] * np.exp(1j * op.data[1]), lowering(2 * size + 40).toarray()
            return self.on(wire, expm(alpha * dag(b) - np.conj(alpha) * b)[:size, :size])
        return self.on(wire, known[type(op)] if type(op) in known else op.matrix())

    @property
    def vacuum(self):
        return np.diag(np.eye(self.size)[0]) + 0j

    def liouvillian(self, H, jumps):
        one, jumps = np.eye(self.size), list(map(self, jumps))
        K = (0 if H is None else -1j * self(H)) - sum(dag(L) @ L for L in jumps) / 2
        return np.kron(K, one) + np.kron(one, K.conj()) + sum(np.kron(L, L.conj()) for L in jumps)

    def steady(self, H, jumps):
        trace = np.eye(self.size).ravel()
        bordered = self.liouvillian(H, jumps) + np.outer(self.vacuum.ravel(), trace)
        return np.linalg.solve(bordered, self.vacuum.ravel()).reshape(self.size, -1)

    def evolved(self, rho, H, jumps, params, edges):
        """Through times between which the envelopes are smooth. It gives the state at each."""
        entries, terms = iter(params), []
        for each in (H, *jumps):
            if isinstance(each, qml.pulse.ParametrizedHamiltonian):
                pairs = zip(each.coeffs, each.ops, strict=True)
                own = [(f, next(entries) if callable(f) else None, self(op)) for f, op in pairs]
            else:
                own = [(1.0, None, self(each))]
            terms.append(own)

        def change(t, flat, low, high):
            t, rho = np.clip(t, low + 1e-13, high - 1e-13), flat.reshape(self.size, -1)
            H, *jumps = (
                sum((f(p, t) if callable(f) else f) * op for f, p, op in own) for own in terms
            )
            half = (-1j * H - sum(dag(L) @ L for L in jumps) / 2) @ rho
            half = half + sum(L @ rho @ dag(L) for L in jumps) / 2
            return (half + dag(half)).ravel()

        states = [rho]
        for span in pairwise(edges):
            tight = {"rtol": 1e-12, "atol": 1e-13, "args": span}
            end = solve_ivp(change, span, states[-1].ravel(), "DOP853", **tight).y[:, -1]
            states.append(end.reshape(self.size, -1))
        return states[1:]

    def mean(self, op, rho):
        return np.trace(self(op) @ rho)
