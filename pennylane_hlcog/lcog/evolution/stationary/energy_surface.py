"""The lowest eigenvalues of a Hamiltonian's symbol, as functions of the modes' amplitudes.

At a fixed α, the qubits and the other wires with few levels fall into clusters that do not
interact. So the eigenvalues are sums of one from each cluster, and many qubits cost little.
"""

from collections.abc import Mapping
from math import prod

import numpy as np

from ...gaussian.operators import TermSum
from ...runtime.labels import Label, Labels
from ..semiclassical.multistart import Function
from ..semiclassical.phase_space_symbols import MatrixFactor, Ordering, Symbol

#: A cluster with more basis states is bounded by Gershgorin's discs, and not diagonalised. Tuned
#: for speed. The discs are loose, so more wells are held, or warned of, than would have to be.
LARGEST_EXACT_CLUSTER = 12
#: The surfaces that are searched. An upper one matters when its well is narrower than the lowest's.
_MOST_BRANCHES = 4
# This share of the terms' moduli is added to an energy, so that rounding never looks like a well.
_ROUNDING = 1e-14
# The numbers that are evaluated together. It limits the memory, and changes no result.
_NUMBERS_AT_ONCE = 1 << 20


class _Cluster:
    """The factors of a symbol that act on one set of interacting wires."""

    def __init__(
        self, indices: list[int], factors: list[MatrixFactor], levels: Mapping[Label, int]
    ) -> None:
        self.indices = indices
        self.size = prod(levels.values())
        matrices = [factor.matrices(levels) for factor in factors]
        batch = max(map(len, matrices))
        members = [[batched[k % len(batched)] for batched in matrices] for k in range(batch)]
        # These have the shape (batch, factors, basis states).
        self.diagonals = np.array([[matrix.diagonal() for matrix in row] for row in members])
        sums = np.array([[abs(m).sum(0) + abs(m).sum(1) for m in row] for row in members]) / 2
        self.radii = np.maximum(sums - np.abs(self.diagonals), 0)
        self.norms = sums.max((0, 2))
        self.is_exact = self.size <= LARGEST_EXACT_CLUSTER and self.radii.any()
        if self.is_exact:
            self.entries = np.array([[m.toarray().ravel() for m in row] for row in members])

    def eigenvalues(self, weights: np.ndarray, members: np.ndarray, is_upper: bool) -> np.ndarray:
        """Return the lowest eigenvalues (points, branches), for weights (points, factors).

        For a large cluster the first is a lower bound; or with `is_upper`, an upper one.
        """
        if self.is_exact:
            matrices = _combined(weights, self.entries, members).reshape(-1, self.size, self.size)
            return _hermitian_eigenvalues(matrices)[:, :_MOST_BRANCHES]
        values = _combined(weights, self.diagonals, members).real
        if not is_upper:
            values = values - _combined(np.abs(weights), self.radii, members)
        if self.size > _MOST_BRANCHES:
            values = np.partition(values, _MOST_BRANCHES - 1, axis=1)[:, :_MOST_BRANCHES]
        return np.sort(values, axis=1)


def _combined(weights: np.ndarray, arrays: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Sum arrays (batch, factors, entries) with weights (points, factors), for each point."""
    if len(arrays) == 1:
        return np.asarray(weights @ arrays[0])
    return np.asarray(np.einsum("pf,pfe->pe", weights, arrays[members]))


def _hermitian_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Return the Hermitian parts' eigenvalues. One qubit's closed form is ten times as fast."""
    if matrices.shape[1] > 2:
        return np.linalg.eigvalsh(matrices + matrices.conj().swapaxes(1, 2)) / 2
    first, second = matrices[:, 0, 0].real, matrices[:, 1, 1].real
    splitting = np.hypot(first - second, np.abs(matrices[:, 0, 1] + matrices[:, 1, 0].conj()))
    return np.asarray((first + second)[:, None] + splitting[:, None] * [-1, 1]) / 2


def _clusters(factors: list[MatrixFactor], levels: Mapping[Label, int]) -> list[_Cluster]:
    """Group the factors that share wires. The first factor is the identity, and is left out."""
    groups: list[tuple[set[Label], list[int]]] = []
    for index, factor in enumerate(factors[1:], start=1):
        wires, indices = factor.wires, [index]
        for group in [group for group in groups if group[0] & wires]:
            wires, indices = wires | group[0], group[1] + indices
            groups.remove(group)
        groups.append((wires, indices))
    return [
        _Cluster(
            indices,
            [factors[index] for index in indices],
            {wire: size for wire, size in levels.items() if wire in wires},
        )
        for wires, indices in groups
    ]


class EnergySurface:
    """The energies of H with amplitudes on `modes`, and matrices on the other wires' `levels`.

    A case of the search is a member of the batch and a branch: member · branches + branch.
    """

    def __init__(
        self, hamiltonian: TermSum, modes: Labels, levels: Mapping[Label, int], batch: int
    ) -> None:
        self.symbol = Symbol(hamiltonian, modes, batch)
        self.modes = modes
        self.batch = batch
        self.clusters = _clusters(self.symbol.factors, levels)
        self.branches = min(prod(cluster.size for cluster in self.clusters), _MOST_BRANCHES)
        self.norms = np.ones(len(self.symbol.factors))
        for cluster in self.clusters:
            self.norms[cluster.indices] = cluster.norms
        entries = [c.size ** (1 + c.is_exact) * len(c.indices) for c in self.clusters]
        numbers_per_point = max([len(hamiltonian.weights), 1, *entries])
        self._points_at_once = max(_NUMBERS_AT_ONCE // numbers_per_point, 1)

    def function(self, ordering: Ordering) -> Function:
        """Return the energy of each case, in the form that `multistart` searches."""

        def energy(points: np.ndarray, cases: np.ndarray) -> np.ndarray:
            members, branches = np.divmod(cases, self.branches)
            return self.energies(points, members, ordering)[np.arange(len(cases)), branches]

        return energy

    def energies(self, points: np.ndarray, members: np.ndarray, ordering: Ordering) -> np.ndarray:
        """Return the energies (points, branches), ascending; infinite where the terms overflow."""
        alphas = np.ascontiguousarray(points).view(complex)
        step = self._points_at_once
        energies = np.empty((len(points), self.branches))
        for start in range(0, len(points), step):
            part = slice(start, start + step)
            energies[part] = self._energies(alphas[part], members[part], ordering)
        return energies

    def _energies(self, alphas: np.ndarray, members: np.ndarray, ordering: Ordering) -> np.ndarray:
        weights, sizes = self.symbol.coefficients(alphas, members, ordering)
        rounding = _ROUNDING * (self.norms @ sizes)
        has_overflowed = ~np.isfinite(rounding)
        weights[:, has_overflowed], rounding[has_overflowed] = 0, np.inf
        energies = (weights[0].real + rounding)[:, None]
        if ordering is Ordering.ANTINORMAL and self.symbol.largest_angle:
            energies = (
                energies - (self.norms @ self.symbol.rotating_sizes(alphas, members))[:, None]
            )
        for cluster in self.clusters:
            added = cluster.eigenvalues(
                weights[cluster.indices].T, members, ordering is Ordering.NORMAL
            )
            sums = (energies[:, :, None] + added[:, None]).reshape(len(alphas), -1)
            energies = sums if energies.shape[1] == 1 else np.sort(sums)[:, :_MOST_BRANCHES]
        return np.asarray(energies)
