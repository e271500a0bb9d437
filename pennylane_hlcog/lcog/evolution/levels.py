"""The lowest energies of a Hamiltonian, and its ground state."""

from math import ceil, prod

import numpy as np
from scipy import sparse

from .. import xp
from ..fock.axes import known
from ..gaussian.linalg import doubled, halved, halvings_for, small_integrals, symplectic_form
from ..gaussian.maps import GaussianMap
from ..gaussian.operators import LevelMatrix, QubitMatrix
from ..gaussian.polynomial import Polynomial
from ..gaussian.semigroup import Flow, motion, short_flow
from ..runtime.indexing import unpack
from ..runtime.labels import Labels
from ..runtime.limits import Limits, Shortfall
from ..xp import Array
from .box import Box
from .drive import Part
from .eigenvalues import dominant, smallest_sums
from .gaussian import Blocks
from .generator import Generator
from .heisenberg import at_amplitudes
from .rational import solver
from .space import Space

_FIRST_LEVELS, _MORE_LEVELS = 6, 1.4
_MOST_STATES = 1 << 20
_TRIALS, _FURTHEST = 8192, 1e9  # product states, and the largest amplitude among them
#: A gap below this fraction of the energies is lost in rounding, or leaves the state few digits.
DEGENERATE = 1e-9
_DECAYS = 45.0  # of the first excited state in imaginary time


def unbounded(owner: str) -> ValueError:
    return ValueError(
        f"{owner}: H must be bounded below and hold its states, but it is unbounded, or leaves a "
        "mode free. A negative Kerr term is one cause: write such a mode with FockOperator, on the "
        "levels that it has."
    )


def first_sizes(generator: Generator, qubits: int) -> tuple[tuple[int, ...], list[int]]:
    """The levels to start with, and which wires could use more. An atom has its matrices' own."""
    sizes, endless = [2] * qubits, []
    terms = [term for operator in generator.operators for term in operator.terms.items()]
    for k, mode in enumerate(generator.wires[qubits:], start=qubits):
        factors = [f for shape, _ in terms for f in shape.chain if mode in f.wires]
        own = [f.matrix.shape[-1] for f in factors if isinstance(f, LevelMatrix)]
        if len(own) < len(factors) or any(mode in polynomial.modes for _, polynomial in terms):
            endless.append(k)
            own += [_FIRST_LEVELS if len(generator.wires) - qubits < 4 else 3]
            own += [3 + max(getattr(f, "photons", (0,))) for f in factors]
        sizes.append(max(own))
    return tuple(sizes), endless


def more_levels(
    space: Space, sizes: np.ndarray, endless: list[int], allowed: float
) -> tuple[int, ...]:
    """For each wire whose top levels have entries larger than are allowed."""
    box, levels = space.box, list(space.box.sizes)
    for k in endless:
        is_top = space.digits[k] >= levels[k] - max(min(box.shifts[k], 4), 1)
        if not np.linalg.norm(sizes[is_top]) <= allowed:
            levels[k] = ceil(_MORE_LEVELS * levels[k]) + 1
    return tuple(levels)


class Quadratic:
    """A Hamiltonian that is quadratic for each bit string, with axes (bit strings, batch)."""

    def __init__(self, owner: str, generator: Generator, qubits: Labels) -> None:
        modes, self.bits = (
            generator.wires[len(qubits) :],
            unpack(np.arange(1 << len(qubits)), len(qubits)),
        )
        blocks, m = Blocks(False, qubits, modes, self.bits, generator.batch), len(modes)
        hessian = 1j * blocks.hessian([Part(generator.hamiltonian)])
        self.hessian = hessian.reshape(len(self.bits), generator.batch, *hessian.shape[1:])
        plain = known(self.hessian)
        quadratic, linear = plain[..., 1:, 1:], plain[..., 1:, :1]
        values = np.linalg.eigvalsh(np.roll(quadratic, m, -2))
        if m and not (values[..., 0] > 1e-14 * values[..., -1]).all():
            raise unbounded(owner)
        values = np.linalg.eigvals(symplectic_form(m) @ quadratic)
        self.frequencies = np.sort(values.real)[..., m:]
        shift = (linear * np.linalg.solve(quadratic, linear)).sum((-2, -1))
        ordering = self.frequencies.sum(-1) - np.trace(quadratic[..., :m, m:], 0, -2, -1)
        self.lowest = 0.5 * (plain[..., 0, 0] - shift + ordering).real

    def energies(self, count: int) -> np.ndarray:
        """(batch, count), or fewer if there are no more."""
        pairs = zip(self.lowest.T, self.frequencies.swapaxes(0, 1), strict=True)
        sums = (
            [e + np.real(smallest_sums(w, count)) for e, w in zip(*pair, strict=True)]
            for pair in pairs
        )
        return np.array([np.sort(np.concatenate(each))[:count] for each in sums])

    def ground(self, pattern: int) -> GaussianMap:
        """exp(−βH) for a long β, which takes the vacuum to a multiple of the ground state."""
        time = _DECAYS / self.frequencies[pattern].min(1, initial=np.inf)
        hessian = -self.hessian[pattern] * time[:, None, None]
        if hessian.shape[-1] == 1:
            return GaussianMap(c=np.zeros(1, complex))
        halvings = halvings_for(hessian[:, 1:, 1:])
        matrix, trace = (halved(x, halvings) for x in motion(hessian))
        flow = short_flow(small_integrals(matrix)[0], trace)
        action = Flow(*doubled(flow, lambda *x: Flow(*x).after(Flow(*x)), halvings)).as_map()
        return GaussianMap(A=action.A, b=action.b, c=np.zeros(1, complex))


def _trial_states(generator: Generator, qubits: int) -> tuple[np.ndarray, np.ndarray]:
    """The photons in many product states, and an upper bound on the energy of each."""
    rng, wires = np.random.default_rng(0), generator.wires
    modes = wires[qubits:]
    alphas = rng.normal(size=(_TRIALS, 1, 2 * len(modes))).view(complex)
    alphas *= np.geomspace(0.5, _FURTHEST, _TRIALS)[:, None, None] * (
        rng.random(alphas.shape) < 0.7
    )
    spins = rng.normal(size=(3, qubits, _TRIALS, 1)) ** 5  # most lie near an axis
    along = dict(zip("XYZ", spins / np.linalg.norm(spins, axis=0), strict=True))
    total, size = np.zeros((_TRIALS, generator.batch)), 0.0
    for shape, polynomial in generator.hamiltonian.terms.items():
        value = at_amplitudes(polynomial, modes, alphas)
        if not (shape.chain or shape.matrices):
            signs = prod(along[letter][wires.index(qubit)] for qubit, letter in shape.word)
            total, size = total + (value * signs).real, size + np.abs(value)
            continue
        for factor in (*shape.matrices, *shape.chain):
            if isinstance(factor, QubitMatrix | LevelMatrix):
                value = value * abs(xp.detach(factor.matrix)).sum()
            elif hasattr(factor, "polynomial"):
                own = Polynomial({m: abs(xp.detach(w)) for m, w in factor.polynomial.terms.items()})
                value = value * at_amplitudes(own, modes, 2 + np.abs(alphas))
        total = total + np.abs(value)
    return np.abs(alphas[:, 0]) ** 2, total + 1e-12 * size


class Lowest:
    """The lowest `count` eigenstates in Fock form, with at most `tail` in any top level."""

    def __init__(
        self, owner: str, generator: Generator, qubits: int, count: int, tail: float, limits: Limits
    ) -> None:
        sizes, endless = first_sizes(generator, qubits)
        photons, bounds = _trial_states(generator, qubits)
        photons *= np.isin(np.arange(qubits, len(sizes)), endless)
        while True:
            if prod(sizes) > limits.allowance(_MOST_STATES / (1 << 20)):
                raise Shortfall(f"needs {sizes} levels", "Use fewer wires, or fewer photons.")
            box = Box(generator, sizes)
            self.space = Space(box, box.below(sizes))
            self._solve(count)
            # A well far away shows in no state near the origin, but in a trial state within it.
            far = photons[(bounds < self.energies[:, -1] - 1e-9 * self.scale).any(1)].max(
                0, initial=0
            )
            if far.max(initial=0) > _FURTHEST:
                raise unbounded(owner)
            wanted = more_levels(self.space, np.abs(self.vectors).max((0, 2)), endless, tail)
            wanted = (*wanted[:qubits], *np.maximum(wanted[qubits:], far.astype(int)).tolist())
            if len(self.energies[0]) < count:
                wanted = more_levels(self.space, np.ones(self.space.size), endless, 0)
            if wanted == sizes:
                return
            if max(wanted) > 20_000 and len(endless) == 1:
                raise unbounded(owner)
            sizes = wanted

    def _solve(self, count: int) -> None:
        size, whole = self.space.size, 1j * self.space.unpacked_matrix
        self.matrices = [whole[k : k + size, k : k + size] for k in range(0, whole.shape[0], size)]
        found = []
        for matrix in self.matrices:
            diagonal = matrix.diagonal().real
            radii = abs(matrix).sum(1) - np.abs(diagonal)
            low, high = float((diagonal - radii).min()), float((diagonal + radii).max())
            width, eye = (high - low) or 1.0, sparse.eye_array(size)
            # One long axis has a huge range of energies, but a cheap LU.
            if size > 600 and size < 50 * max(self.space.box.sizes):
                times = solver(matrix - (low - 1e-9 * width) * eye)
            else:
                times = ((high + width) * eye - matrix).dot
            basis = dominant(times, size, min(count, size), True)[1]
            values, turn = np.linalg.eigh(basis.conj().T @ (matrix @ basis))
            found.append((values, basis @ turn))
        self.energies, self.vectors = (np.array(each) for each in zip(*found, strict=True))
        pairs = zip(self.matrices, np.abs(self.vectors), strict=True)
        self.scale = np.array([np.linalg.norm(abs(matrix) @ own) for matrix, own in pairs])

    def ground(self) -> Array:
        """(batch, entries). Each pass of perturbation theory adds one order of its derivatives."""
        space, first = self.space, self.vectors[:, :, 0]
        peak = np.take_along_axis(first, np.abs(first).argmax(1)[:, None], 1)
        state = first = first * np.abs(peak) / peak
        if not (orders := xp.orders_wanted(*space.box.generator.arrays)):
            return state
        gaps = (
            self.energies[:, 1] - self.energies[:, 0] if self.energies.shape[1] > 1 else np.ones(1)
        )
        shifts = (self.energies[:, 0] - 1e-5 * gaps).repeat(space.size)
        solve = solver(sparse.block_diag(self.matrices) - sparse.diags_array(shifts))

        def response(b: np.ndarray) -> np.ndarray:
            total, term = 0 * b, b
            for _ in range(3):  # the series that undoes the small shift
                term = term - first * np.vecdot(first, term)[:, None]
                term = solve(term.ravel()).reshape(b.shape)
                term = term - first * np.vecdot(first, term)[:, None]
                total, term = total + term, term * 1e-5 * gaps[:, None]
            return np.asarray(-total)

        for _ in range(orders):
            pushed = 1j * space.change(state)
            pushed = pushed - (first.conj() * pushed).sum(1)[:, None] * state
            state = first + xp.linear(pushed, 0 * first, response, response)
        return state / xp.sqrt(xp.real(state * xp.conj(state)).sum(1))[:, None]
