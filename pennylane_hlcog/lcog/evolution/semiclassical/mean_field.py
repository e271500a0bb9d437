"""The motion of some modes' amplitudes, while the other wires follow them quantum mechanically.

At a fixed α, the symbols H(α) and L(α) make a master equation ℒ_α for the other wires. These start
in a dressed state |j⟩, an eigenstate of H(α), and relax for a time 1/σ that is long beside the
modes' lifetime. The amplitudes then move at

    dα/dt = tr[V(α) σ(σ − ℒ_α)⁻¹ |j⟩⟨j|],   where V is the symbol of ℒ†(a).

If the other wires relax fast, its zeros are the fixed points of the Maxwell–Bloch equations, for
every j. If a dressed state lasts, they are those of the neoclassical motion within that state.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ...gaussian.operators import TermSum
from ...gaussian.polynomial import Polynomial
from ...runtime.labels import Label, Labels
from ..generator import Generator
from ..heisenberg import heisenberg_derivative
from .phase_space_symbols import MatrixFactor, Ordering, Symbol

#: Up to so many basis states the relaxation is solved exactly, at the cost of their sixth power.
#: With more, it is a rate equation between the dressed states. Tuned for time.
MOST_EXACT_STATES = 16
# σ over the modes' damping. Tuned: a state that decays faster is taken to relax, and one that
# decays more slowly to last.
_RELAXATION = 0.03
# The numbers that are evaluated together. It limits the memory, and changes no result.
_NUMBERS_AT_ONCE = 1 << 20


def _dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


class MeanField:
    """The flow dα/dt of some `modes`, under a constant generator whose weights are not traced.

    The other wires have `levels`, of which they reach the basis `states` (count, other wires). A
    case of the search is a member of the batch and a dressed state: member · count + j.
    """

    def __init__(
        self,
        generator: Generator,
        modes: Labels,
        levels: Mapping[Label, int],
        states: np.ndarray,
    ) -> None:
        self.generator = generator
        self.modes = modes
        self.count = len(states)
        self._levels = levels
        self._excitations = states.sum(1)
        self._kept = (
            np.ravel_multi_index(tuple(states.T), tuple(levels.values())) if levels else [0]
        )
        self._matrices: dict[MatrixFactor, np.ndarray] = {}
        lowerings = (TermSum.polynomial(Polynomial.ladder(mode, 0, 1)) for mode in modes)
        self.velocities = [
            self._symbol(heisenberg_derivative(generator, lowering)) for lowering in lowerings
        ]

    def _symbol(self, operator: TermSum) -> Symbol:
        return Symbol(operator, self.modes, self.generator.batch, hides_edges=True)

    @cached_property
    def _hamiltonian(self) -> Symbol:
        return self._symbol(self.generator.hamiltonian)

    @cached_property
    def _jumps(self) -> list[Symbol]:
        """The symbols of the jumps that act on the other wires."""
        symbols = map(self._symbol, self.generator.jumps)
        return [symbol for symbol in symbols if len(symbol.factors) > 1]

    @cached_property
    def _sigmas(self) -> np.ndarray:
        """σ for each batch member, from the slowest of the jumps that act on the modes."""
        rates = np.full(self.generator.batch, np.inf)
        for jump in self.generator.jumps:
            if any(mode in self.modes for term in jump.terms.values() for mode in term.modes):
                rates = np.minimum(rates, np.where(jump.rate > 0, jump.rate**2, np.inf))
        return _RELAXATION * np.where(rates < np.inf, rates, self.generator.slowest_damping)

    def _matrix(self, factor: MatrixFactor) -> np.ndarray:
        """Return a factor's matrices (batch, count, count) on the basis states that are reached."""
        if factor not in self._matrices:
            on_all_levels = factor.matrices(self._levels)
            kept = [matrix[self._kept][:, self._kept].toarray() for matrix in on_all_levels]
            self._matrices[factor] = np.array(kept)
        return self._matrices[factor]

    def _at(self, symbol: Symbol, alphas: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Evaluate a symbol at each α, as matrices (points, count, count) on the other wires."""
        weights = np.nan_to_num(symbol.coefficients(alphas, members, Ordering.NORMAL)[0])
        total = weights[0, :, None, None] * np.eye(self.count)
        for row, factor in zip(weights[1:], symbol.factors[1:], strict=True):
            matrices = self._matrix(factor)
            total += row[:, None, None] * (matrices[members] if len(matrices) > 1 else matrices)
        return np.asarray(total)

    @property
    def balance_radius(self) -> float:
        """The largest `Symbol.balance_radius` of the velocities."""

        def norms(symbol: Symbol) -> np.ndarray:
            sums = (np.abs(self._matrix(factor)).sum(1).max() for factor in symbol.factors[1:])
            return np.array([1.0, *sums])

        return max(symbol.balance_radius(norms(symbol)) for symbol in self.velocities)

    def _parts(self, points: int, numbers_per_point: int) -> list[slice]:
        step = max(_NUMBERS_AT_ONCE // numbers_per_point, 1)
        return [slice(start, start + step) for start in range(0, points, step)]

    def may_rest(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """False where every state of the other wires loses photons, or loses excitations in all.

        Neither number changes at a fixed point, or on average over a cycle. So every attractor
        meets the region where this is true, whatever the other wires do there.
        """
        alphas, result = points.view(complex), np.zeros(len(points), bool)
        for part in self._parts(len(points), 8 * self.count**2):
            here = alphas[part]
            members_here = members[part]
            # The photon number changes at twice the Hermitian part of Σ α* dα/dt.
            gain_by_mode = [
                conjugate[:, None, None] * self._at(velocity, here, members_here)
                for conjugate, velocity in zip(here.T.conj(), self.velocities, strict=True)
            ]
            gain = np.sum(gain_by_mode, 0)
            result[part] = _may_be_positive(gain)
            if self.count > 1:
                excited = np.diag(self._excitations)
                exchange = 1j * self._without_trace(here, members_here) @ excited
                for jump in (self._at(symbol, here, members_here) for symbol in self._jumps):
                    exchange += 0.5 * _dagger(jump) @ (excited @ jump - jump @ excited)
                result[part] &= _may_be_positive(gain + exchange)
        return result

    def _without_trace(self, alphas: np.ndarray, members: np.ndarray) -> np.ndarray:
        """H(α), less the modes' own energy, which would only add rounding."""
        hamiltonian = self._at(self._hamiltonian, alphas, members)
        return np.asarray(hamiltonian - hamiltonian[:, :1, :1].real * np.eye(self.count))

    def flow(self, points: np.ndarray, cases: np.ndarray) -> np.ndarray:
        """Return dα/dt for each point's own case, as real vectors (points, 2 × modes)."""
        members, dressed = np.divmod(cases, self.count)
        return np.asarray(self.flows(points, members)[np.arange(len(cases)), dressed].view(float))

    def flows(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """dα/dt from each dressed state, with shape (points, count, modes)."""
        alphas = np.ascontiguousarray(points).view(complex)
        result = np.zeros((len(points), self.count, len(self.modes)), complex)
        is_exact = self.count <= MOST_EXACT_STATES
        for part in self._parts(len(points), self.count ** (4 if is_exact else 2)):
            result[part] = self._flows(alphas[part], members[part], is_exact)
        return result

    def _flows(self, alphas: np.ndarray, members: np.ndarray, is_exact: bool) -> np.ndarray:
        velocities = np.stack([self._at(symbol, alphas, members) for symbol in self.velocities], 1)
        if self.count == 1:
            return velocities[:, None, :, 0, 0]
        hamiltonian = self._without_trace(alphas, members)
        jumps = [self._at(symbol, alphas, members) for symbol in self._jumps]
        # Where H is degenerate, the states that last are those which the jumps pick out.
        pointer = sum(1e-6 * _dagger(jump) @ (jump + 0.7 * np.eye(self.count)) for jump in jumps)
        splitting = np.nan_to_num(hamiltonian + pointer)
        dressed = np.linalg.eigh(0.5 * splitting + 0.5 * _dagger(splitting))[1]
        sigmas = self._sigmas[members, None, None]
        if jumps and is_exact:
            velocities = _relaxed(velocities, hamiltonian, jumps, sigmas)
        means = (dressed.conj()[:, None] * (velocities @ dressed[:, None])).sum(2).swapaxes(1, 2)
        if not jumps or is_exact:
            return np.asarray(means)
        rates = sum(np.abs(_dagger(dressed) @ jump @ dressed) ** 2 for jump in jumps)
        backwards = rates.swapaxes(1, 2) - rates.sum(1)[..., None] * np.eye(self.count)  # type: ignore[union-attr]
        return _resolvent(backwards, means, sigmas)


def _may_be_positive(matrices: np.ndarray) -> np.ndarray:
    """Whether the Hermitian part has an eigenvalue that is not negative beyond rounding."""
    matrices = np.nan_to_num(matrices)
    highest = np.linalg.eigvalsh(0.5 * matrices + 0.5 * _dagger(matrices))[:, -1]
    return np.asarray(highest >= -1e-14 * np.abs(matrices).max((1, 2)))


def _relaxed(
    observables: np.ndarray, hamiltonian: np.ndarray, jumps: list[np.ndarray], sigmas: np.ndarray
) -> np.ndarray:
    """σ(σ − ℒ†)⁻¹ of observables (points, modes, count, count).

    ℒ†(O) = K†O + OK + Σ L†OL, with K = −iH − Σ L†L/2.
    """
    points, modes, count, _ = observables.shape

    def sandwich(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """O → left† O right, as a matrix on the entries of O."""
        entries = _dagger(left)[:, :, None, :, None] * right.swapaxes(1, 2)[:, None, :, None, :]
        return np.asarray(entries.reshape(points, count**2, count**2))

    identity = np.eye(count)[None]
    drift = -1j * hamiltonian - 0.5 * sum(_dagger(jump) @ jump for jump in jumps)
    adjoint = sandwich(drift, identity) + sandwich(identity, drift)
    for jump in jumps:
        adjoint += sandwich(jump, jump)
    columns = observables.reshape(points, modes, -1).swapaxes(1, 2)
    return _resolvent(adjoint, columns, sigmas).swapaxes(1, 2).reshape(observables.shape)


def _resolvent(generators: np.ndarray, columns: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """σ(σ − G)⁻¹ of the columns. σ is kept above the rounding of G, so that nothing is singular."""
    sigmas = np.maximum(sigmas, 1e-12 * np.abs(generators).max((1, 2), keepdims=True))
    shifted = np.nan_to_num(np.eye(generators.shape[1]) - generators / sigmas)
    return np.linalg.solve(shifted, columns)
