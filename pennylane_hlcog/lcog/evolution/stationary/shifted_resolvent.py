"""The mean of an evolution dρ/dt = Gρ over a very long time, from one sparse LU.

For a tiny rate σ, the mean with the weight σ exp(−σt) is

    σ ∫₀^∞ exp(−σt) exp(tG) dt = σ (σ − G)⁻¹.

It keeps a steady state as it is, and multiplies a part that decays at the rate γ by σ/(σ + γ). So
repeating it is inverse iteration towards the null space of G.

A *sector* is a set of basis states that no operator of G joins to any other. The trace within each
sector is conserved, so each has a steady state of its own.
"""

import numpy as np
from scipy import sparse

from ... import xp
from ..propagators.rational_krylov import sparse_lu_solver
from ..truncation.active_subspace import ActiveSubspace

#: σ, as a fraction of the fastest rate. It is set by hand at a few roundings. A larger one would
#: take more slow rates for zero, and a smaller one would be lost when it is added to G.
SHIFT = 1e-15
# The passes of inverse iteration. Each leaves at most a thousandth of whatever counts as decaying
# (γ > 1000 σ), so these leave less than rounding. Fewer would lose accuracy.
_PASSES = 6


class ShiftedResolvent:
    """The factorised σ − G on one subspace. It acts on complex arrays (batch, entries)."""

    def __init__(self, subspace: ActiveSubspace) -> None:
        self.subspace = subspace
        matrix = subspace.unpacked_matrix
        norms = abs(matrix).sum(1).reshape(subspace.batch, -1).max(1)
        #: σ, of shape (batch, 1).
        self.shift = SHIFT * np.where(norms > 0, norms, 1.0)[:, None]
        shifts = sparse.diags_array(self.shift.repeat(subspace.size))
        self._solve = sparse_lu_solver(shifts - matrix)
        ket_sectors = subspace.truncated_operators.sectors[subspace.sides[0]]
        #: (entries,): the sector of each entry's ket, numbered from 0 without gaps.
        self.sector = np.unique(ket_sectors, return_inverse=True)[1]

    def resolvent(self, operator: np.ndarray, transpose: str = "N") -> np.ndarray:
        """Apply (σ − G)⁻¹; or its adjoint, if `transpose` is "H"."""
        return self._solve(np.ravel(operator + 0j), transpose).reshape(operator.shape)

    def _sector_sums(self, entries: np.ndarray) -> np.ndarray:
        """Return, in the place of each entry, the sum over its sector."""
        sums = xp.segment_sum(entries, self.sector, self.sector.max() + 1)
        return np.asarray(sums[:, self.sector])

    def _sector_traces(self, operator: np.ndarray) -> np.ndarray:
        """Return, in the place of each entry, the operator's trace within its sector."""
        return self._sector_sums(operator * self.subspace.is_population)

    def without_trace(self, operator: np.ndarray, steady: np.ndarray) -> np.ndarray:
        """Return P x = x − ρ tr x in each sector, for the steady state ρ: the part that decays."""
        return np.asarray(operator - steady * self._sector_traces(operator))

    def steady_state(self, seed: np.ndarray) -> np.ndarray:
        """Return the Hermitian limit of `seed`, with a unit trace in each sector that it has."""
        state = seed
        for _ in range(_PASSES):
            state = self.resolvent(state)
            traces = self._sector_traces(state)
            state = state / np.where(traces != 0, traces, 1)
        return 0.5 * (state + state[:, self.subspace.mirror].conj())

    def surviving_fraction(self, magnitudes: np.ndarray, steady: np.ndarray) -> float:
        """Return how much of a random traceless operator is left after two long-time means.

        That is about (σ/(σ + γ))², for the slowest rate γ besides the steady state's own zero. So
        its square root estimates σ/γ, and it is of order 1 if the steady state is not unique.

        Args:
            magnitudes: (batch, entries), the size of each entry of the random operator.
            steady: (batch, entries), the steady state.
        """
        operator = magnitudes * np.random.default_rng(0).normal(size=magnitudes.shape)
        initial_norms = np.linalg.norm(operator, axis=1) + 1e-300
        for _ in range(2):
            operator = self.shift * self.resolvent(self.without_trace(operator, steady))
        operator = self.without_trace(operator, steady)
        return float((np.linalg.norm(operator, axis=1) / initial_norms).max())

    def response(self, source: np.ndarray, steady: np.ndarray) -> np.ndarray:
        """Return the traceless z with −G z = P source: how a steady state answers to δG ρ.

        The iteration z ← P (σ − G)⁻¹ P (source + σz) removes the effect of the shift.
        """
        solution = 0 * source
        for _ in range(_PASSES):
            solution = self.without_trace(source + self.shift * solution, steady)
            solution = self.without_trace(self.resolvent(solution), steady)
        return solution

    def adjoint_response(self, cotangent: np.ndarray, steady: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `response`, for derivatives in reverse mode."""

        def adjoint_projection(operator: np.ndarray) -> np.ndarray:
            overlaps = self._sector_sums(operator * steady.conj())
            return np.asarray(operator - self.subspace.is_population * overlaps)

        solution = 0 * cotangent
        for _ in range(_PASSES):
            solution = adjoint_projection(cotangent + self.shift * solution)
            solution = adjoint_projection(self.resolvent(solution, "H"))
        return solution
