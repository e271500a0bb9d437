"""The engine's objects for tests that call it without a QNode, each beside its dense matrix.

The wire "q" is a qubit, and any other is a mode. `levels` gives the number of levels of each wire,
in order, as in {"q": 2, "a": 10}. States have the engine's axes (batch, entries, columns), and a
density matrix is flattened row by row. The dense matrices share no code with the package.
"""

from functools import reduce
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
from fock import dag
from numpy.polynomial.polynomial import polyval
from scipy.integrate import solve_ivp

from pennylane_hlcog.lcog.evolution.drive import Drive, GeneratorTerm
from pennylane_hlcog.lcog.evolution.generator import Generator
from pennylane_hlcog.lcog.evolution.integrate import evolve_columns
from pennylane_hlcog.lcog.evolution.truncation.active_subspace import ActiveSubspace
from pennylane_hlcog.lcog.evolution.truncation.truncated_operators import TruncatedOperators
from pennylane_hlcog.lcog.fock.fock_truncation import FockTruncation
from pennylane_hlcog.lcog.gaussian.operators import TermSum
from pennylane_hlcog.lcog.gaussian.polynomial import Polynomial
from pennylane_hlcog.lcog.monitoring.monitor import Monitor, SeenBy
from pennylane_hlcog.lcog.monitoring.recorded_runs import Start, recorded
from pennylane_hlcog.lcog.runtime.limits import Limits

QUBIT = "q"
DEFAULT_CUT = 1e-12


class Operator:
    """One operator twice: `terms` for the engine, and `matrix(levels)` for the reference.

    A dense product multiplies truncated matrices, so it is exact only in normal order. A weight
    that autograd traces must stand on the right, as in `a * weight`.
    """

    __array_ufunc__ = None  # NumPy then leaves `array * operator` to this class.

    def __init__(self, terms, matrix):
        self.terms, self.matrix = terms, matrix

    def __add__(self, other):
        terms = TermSum.sum([self.terms, other.terms])
        return Operator(terms, lambda levels: self.matrix(levels) + other.matrix(levels))

    def __sub__(self, other):
        return self + other * -1.0

    def __mul__(self, weight):
        return Operator(self.terms.scaled(weight), lambda levels: weight * self.matrix(levels))

    __rmul__ = __mul__

    def __matmul__(self, other):
        terms = self.terms @ other.terms
        return Operator(terms, lambda levels: self.matrix(levels) @ other.matrix(levels))

    @property
    def dag(self):
        return Operator(self.terms.adjoint(), lambda levels: dag(self.matrix(levels)))


def _on_wire(wire, matrix, levels):
    factors = (matrix if label == wire else np.eye(size) for label, size in levels.items())
    return reduce(np.kron, factors).astype(complex)


def _annihilation(mode):
    def matrix(levels):
        return _on_wire(mode, np.diag(np.sqrt(np.arange(1, levels[mode])), 1), levels)

    return Operator(TermSum.polynomial(Polynomial.ladder(mode, 0, 1)), matrix)


def _pauli(letter, matrix):
    return Operator(TermSum.pauli(QUBIT, letter), lambda levels: _on_wire(QUBIT, matrix, levels))


identity = Operator(TermSum.identity(), lambda levels: np.eye(prod(levels.values())) + 0j)
a, b = _annihilation("a"), _annihilation("b")
n = a.dag @ a
kerr = a.dag @ a.dag @ a @ a
X = _pauli("X", np.array([[0, 1], [1, 0]]))
Y = _pauli("Y", np.array([[0, -1j], [1j, 0]]))
Z = _pauli("Z", np.array([[1, 0], [0, -1]]))
sigma_minus = 0.5 * (X + 1j * Y)  # |0><1|


class Functions(NamedTuple):
    """Real functions f_k(t) = Σ_p c_kp u^p, where u runs from −1 to 1 across each piece of time."""

    edges: np.ndarray
    coefficients: np.ndarray  # (batch, functions, pieces, powers)

    def at(self, time, member=0):
        piece = np.searchsorted(self.edges[1:-1], time)
        low, high = self.edges[piece : piece + 2]
        series = self.coefficients[member % len(self.coefficients), :, piece]
        return polyval(2 * (time - low) / (high - low) - 1, series.T)


def random_functions(edges, count, batch=1, powers=4, seed=0):
    """They are of order 1, and jump at every edge."""
    shape = batch, count, len(edges) - 1, powers
    coefficients = np.random.default_rng(seed).normal(size=shape) / np.arange(1, powers + 1)
    return Functions(np.array(edges, float), coefficients)


def drive_of(functions, hamiltonians=(), jumps=(), start=None):
    """Each function multiplies a Hamiltonian, or after those the dissipator D[L] of a jump."""
    parts = [GeneratorTerm(H.terms) for H in hamiltonians] + [
        GeneratorTerm(L.terms, L.terms) for L in jumps
    ]
    start = np.zeros(1) if start is None else start
    return Drive(tuple(parts), functions.edges, functions.coefficients, start)


def generator_of(wires, H, jumps=None, drive=None):
    """−iH on a ket; or with a list of jumps, even an empty one, the Lindbladian."""
    terms = tuple(L.terms for L in jumps or ())
    return Generator(H.terms, terms, tuple(wires), jumps is not None, drive)


def monitor_of(wires, H, clicks=(), currents=(), unseen=(), observables=(), driven=None):
    """`driven` is some functions, and the Hamiltonian that each of them multiplies."""
    drive = drive_of(*driven) if driven else None
    observers = {SeenBy.COUNTER: clicks, SeenBy.HOMODYNE: currents, SeenBy.NOBODY: unseen}
    return Monitor(
        generator=generator_of(wires, H, [*clicks, *currents, *unseen], drive),
        modes=tuple(wire for wire in wires if wire != QUBIT),
        seen_by=tuple(observer for observer, jumps in observers.items() for _ in jumps),
        observables=tuple(observable.terms for observable in observables),
    )


def record_runs(monitor, ket, levels, times, count, seed=0, frames=None):
    """The engine's records of `count` runs from one ket, of shape (entries, 1)."""
    start = Start(ket + 0j, tuple(levels.values()), frames or {})
    return recorded(monitor, start, times, count, np.random.default_rng(seed), limits_of())


def limits_of(cut=DEFAULT_CUT):
    return Limits(truncation_tol=cut)


def sizing_of(generator, cut=DEFAULT_CUT):
    labels = [None if wire == QUBIT else wire for wire in generator.wires]
    return FockTruncation(labels * (1 + generator.density), limits_of(cut), cut, generator.density)


def space_of(generator, levels, duration=0.0, is_held=None):
    """All the entries below `levels`, in the dense order; or those that a mask `is_held` picks."""
    sizes = tuple(levels.values())
    truncated_operators = TruncatedOperators(generator, sizes)
    keys = truncated_operators.keys(np.indices(sizes * (1 + generator.density))).ravel()
    return ActiveSubspace(truncated_operators, keys if is_held is None else keys[is_held], duration)


def evolve(generator, states, levels, times, truncation=None, copies=1):
    """The engine's states after these times, and the levels that they have grown to."""
    truncation = truncation or sizing_of(generator)
    sizes = tuple(levels.values())
    evolved, sizes = evolve_columns(states, sizes, truncation, generator, times, copies)
    return evolved, dict(zip(levels, sizes, strict=True))


def embedding(levels, cutoffs, density=False):
    """Where the entries of an array with `levels` lie in one with the larger `cutoffs`."""
    small, large = (tuple(sizes.values()) * (1 + density) for sizes in (levels, cutoffs))
    return np.ravel_multi_index(np.indices(small), large).ravel()


def padded(states, levels, cutoffs, density=False):
    """The same states on more levels."""
    size = prod(cutoffs.values()) ** (1 + density)
    larger = np.zeros((*states.shape[:-2], size, states.shape[-1]), complex)
    larger[..., embedding(levels, cutoffs, density), :] = states
    return larger


def dissipator(L):
    """D[L]ρ = LρL† − {L†L, ρ}/2 as a matrix. Row by row, AρB flattens to (A ⊗ Bᵀ) ρ."""
    one, rate = np.eye(len(L)), dag(L) @ L
    return np.kron(L, L.conj()) - 0.5 * (np.kron(rate, one) + np.kron(one, rate.T))


def dense_generator(levels, H, jumps=None):
    """The reference for `generator_of`: −iH, or −i[H, ·] + Σ D[L]."""
    drift = -1j * H.matrix(levels)
    if jumps is None:
        return drift
    one = np.eye(len(drift))
    commutator = np.kron(drift, one) + np.kron(one, drift.conj())
    return commutator + sum(dissipator(L.matrix(levels)) for L in jumps)


def integrated(velocity, state, start, end, edges=()):
    """Solve dy/dt = velocity(t, y) from `start` to `end`, where it may jump at the `edges`."""
    inner = [edge for edge in edges if min(start, end) < edge < max(start, end)]
    stops = [start, *sorted(inner, reverse=bool(end < start)), end]
    shape, flat = state.shape, state.ravel() + 0j

    def within_piece(time, y, low, high):
        return velocity(min(max(time, low + 1e-14), high - 1e-14), y.reshape(shape)).ravel()

    for span in pairwise(stops):
        tight = {"rtol": 1e-13, "atol": 1e-15, "args": sorted(span)}
        flat = solve_ivp(within_piece, span, flat, "DOP853", **tight).y[:, -1]
    return flat.reshape(shape)


def random_complex(*shape, seed=0):
    """An array of unit norm."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    values = real + 1j * imaginary
    return values / np.linalg.norm(values)


def random_state(levels, density=False, seed=0):
    """One ket, or one density matrix of full rank, with the axes (1, entries, 1)."""
    size = prod(levels.values())
    kets = random_complex(size, size if density else 1, seed=seed)
    return (kets @ dag(kets) if density else kets).reshape(1, -1, 1)
