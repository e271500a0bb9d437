"""The lowest eigenpairs of a sparse Hermitian matrix, by the first method that converges.

Lanczos's method needs about √(range / gap) products. When the energies span many more decades than
their gaps, as for qubits with very unequal fields, it is given up for a method that does not.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from math import prod

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...runtime import interrupts
from ...runtime.error_estimates import EPSILON
from ...runtime.limits import ResourceLimitExceeded
from ..propagators.rational_krylov import sparse_lu_solver, sparse_lu_work
from .eigenvalues import NotConverged, dominant

#: The rows of a matrix that may be diagonalised whole, which then takes some tens of seconds.
LARGEST_DENSE = 4096
#: The products in one sparse LU, of which some tens are needed to place the shift. Tuned for time.
MOST_LU_WORK = 1e9
#: The products that a Krylov search may take before the other methods are tried. Tuned for time:
#: the ordinary problems in the tests take a few hundred.
FIRST_PRODUCTS = 1500
#: The products in the last resort. It is tuned for time, and a problem that needs more is refused.
MOST_PRODUCTS = 20_000
# The solves that shift and invert may take from a distant shift. It is set by hand, for time.
_FIRST_SOLVES = 200
# A banded matrix with more rows than this is inverted first. A wrong value costs only time.
_FEW_ROWS = 600
# The vectors beyond the wanted ones that a search carries along. It is set by hand, for time.
_SPARE_VECTORS = 4
# The steps after which Davidson's method gives way to the next. It is set by hand, for time.
_DAVIDSON_STEPS = 100
# The blocks of vectors at which its basis is restarted. It is set by hand, for time.
_DAVIDSON_BLOCKS = 6
# The residual that it accepts, over the range of the energies: about what a dense solver leaves. A
# larger one loses accuracy.
_RESIDUAL = 50 * EPSILON


def lowest_eigenpairs(
    matrix: sparse.csr_array, count: int, sizes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues, and eigenvectors (rows, count), on wires with these levels."""
    basis = _Search(matrix, min(count, prod(sizes)), sizes).basis()
    values, rotation = np.linalg.eigh(basis.conj().T @ (matrix @ basis))
    return values, basis @ rotation


class _Search:
    """Each method returns an orthonormal basis of the lowest states, or raises `NotConverged`."""

    def __init__(self, matrix: sparse.csr_array, count: int, sizes: tuple[int, ...]) -> None:
        self.matrix = matrix
        self.count = count
        self.sizes = sizes
        self.rows = prod(sizes)
        self.identity = sparse.eye_array(self.rows)
        self.diagonal = matrix.diagonal().real
        radii = abs(matrix).sum(1) - np.abs(self.diagonal)
        # Gershgorin's discs bound the spectrum.
        self.low = float((self.diagonal - radii).min())
        self.high = float((self.diagonal + radii).max())
        self.range = (self.high - self.low) or 1.0

    def basis(self) -> np.ndarray:
        """Try each method in turn, and refuse if none converges."""
        # One long axis has a huge range of energies, but a cheap LU.
        is_banded = _FEW_ROWS < self.rows < 50 * max(self.sizes)
        methods: list[Callable[[], np.ndarray]] = [
            self.by_distant_shift if is_banded else lambda: self.by_lanczos(FIRST_PRODUCTS),
            self.by_close_shift,
            self.by_davidson,
            self.by_dense_solver,
            lambda: self.by_lanczos(MOST_PRODUCTS),
        ]
        for method in methods:
            with suppress(NotConverged):
                return method()
        raise ResourceLimitExceeded(
            f"cannot separate the lowest of {self.rows:,} energies, which span {self.range:.1e}",
            "Their gaps are too small a part of that range. Eliminate the wires with the largest "
            "energies, or use fewer wires.",
            raisable=False,
        )

    def by_lanczos(self, products: int) -> np.ndarray:
        """Search c − H, for a c above the spectrum, so that the lowest energies dominate."""
        flipped = (self.high + self.range) * self.identity - self.matrix
        return dominant(flipped.dot, self.rows, self.count, True, products)[1]

    def by_distant_shift(self) -> np.ndarray:
        """Invert H − σ for a σ just below Gershgorin's lower bound."""
        solve = sparse_lu_solver(self.matrix - (self.low - 1e-9 * self.range) * self.identity)
        return dominant(solve, self.rows, self.count, True, _FIRST_SOLVES + 4 * self.count)[1]

    def by_close_shift(self) -> np.ndarray:
        """Invert H − σ for a σ just below the lowest eigenvalue, which is found by bisection.

        By Sylvester's law of inertia, a symmetric elimination of H − σ has as many negative pivots
        as H has eigenvalues below σ.
        """
        if sparse_lu_work(self.matrix)[0] > MOST_LU_WORK:
            raise NotConverged
        below, above = self.low - 1e-9 * self.range, self.diagonal.min() + 1e-9 * self.range
        close_shifts = 0
        # After two shifts with few eigenvalues under them, the bracket is about as wide as the
        # spread of those few.
        while close_shifts < 2 and above - below > 1e3 * EPSILON * self.range:
            interrupts.check()
            shift = 0.5 * (below + above)
            count_below = self._eigenvalues_below(shift)
            if count_below:
                above = shift
                if count_below <= self.count + _SPARE_VECTORS:
                    close_shifts += 1
            else:
                below = shift
        solve = sparse_lu_solver(self.matrix - (below - (above - below)) * self.identity)
        return dominant(solve, self.rows, self.count, True, FIRST_PRODUCTS)[1]

    def _eigenvalues_below(self, shift: float) -> int:
        """Count the eigenvalues below the shift, from the signs of the pivots."""
        shifted = (self.matrix - shift * self.identity).tocsc()
        options = {"SymmetricMode": True}
        try:
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        except RuntimeError:  # The shift is an eigenvalue.
            return 1
        # SuperLU leaves the diagonal only at a zero pivot, which no positive matrix has.
        has_pivoted = (factors.perm_r != factors.perm_c).any()
        return max(int(np.count_nonzero(factors.U.diagonal().real <= 0)), int(has_pivoted))

    def by_dense_solver(self) -> np.ndarray:
        """Diagonalise the matrix as a dense one, if it is small enough."""
        if self.rows > LARGEST_DENSE:
            raise NotConverged
        matrix = self.matrix if self.matrix.data.imag.any() else self.matrix.real
        _, vectors = linalg.eigh(matrix.toarray(), subset_by_index=(0, self.count - 1))
        return np.asarray(vectors, complex)

    def by_davidson(self) -> np.ndarray:
        """Davidson's method, in which H without the wires' interactions is the preconditioner.

        It converges in a few steps when the large energies belong to single wires.
        """
        if max(self.sizes) > LARGEST_DENSE // 8:
            raise NotConverged
        energies, bases = zip(*map(np.linalg.eigh, self._one_wire_parts()), strict=True)
        excitations = reduce(np.add.outer, [levels - levels[0] for levels in energies]).ravel()
        inverses = [basis.conj().T for basis in bases]
        block = min(self.count + _SPARE_VECTORS, self.rows)
        lowest = excitations.argsort()[: block + 1]
        denominators = excitations + excitations[lowest[-1]] + _RESIDUAL * self.range
        preconditioner = 1 / denominators[:, None]
        # The noise gives every conserved sector a part in the start.
        noise = np.random.default_rng(0).normal(size=(self.rows, block))
        corrections = noise * preconditioner / preconditioner.max()
        corrections[lowest[:block], np.arange(block)] += 10
        corrections = self._on_each_wire(bases, corrections)
        basis = images = np.zeros((self.rows, 0), complex)
        for _ in range(_DAVIDSON_STEPS):
            interrupts.check()
            for _ in range(2):  # Once is not enough for a vector that is nearly in the basis.
                corrections = np.linalg.qr(corrections - basis @ (basis.conj().T @ corrections))[0]
            basis = np.hstack([basis, corrections])
            images = np.hstack([images, self.matrix @ corrections])
            values, rotation = np.linalg.eigh(basis.conj().T @ images)
            vectors = basis @ rotation[:, :block]
            residuals = images @ rotation[:, :block] - vectors * values[:block]
            if np.linalg.norm(residuals[:, : self.count], axis=0).max() <= _RESIDUAL * self.range:
                return np.asarray(vectors[:, : self.count])
            if basis.shape[1] + block > min(_DAVIDSON_BLOCKS * block, self.rows):
                basis = np.linalg.qr(vectors)[0]
                images = self.matrix @ basis
            in_eigenbases = self._on_each_wire(inverses, residuals)
            corrections = self._on_each_wire(bases, preconditioner * in_eigenbases)
        raise NotConverged

    def _one_wire_parts(self) -> list[np.ndarray]:
        """For each wire, H with all the others traced out in their maximally mixed state."""
        entries = self.matrix.tocoo()
        parts = []
        for wire, size in enumerate(self.sizes):
            stride = prod(self.sizes[wire + 1 :])
            row, column = entries.row // stride % size, entries.col // stride % size
            is_local = entries.row - entries.col == (row - column) * stride
            local = entries.data[is_local], (row[is_local], column[is_local])
            parts.append(sparse.coo_array(local, (size, size)).toarray() * size / self.rows)
        return parts

    def _on_each_wire(self, matrices: Sequence[np.ndarray], vectors: np.ndarray) -> np.ndarray:
        """Apply the tensor product of one matrix for each wire to vectors (rows, count)."""
        for wire, matrix in enumerate(matrices):
            vectors = matrix @ vectors.reshape(prod(self.sizes[:wire]), len(matrix), -1)
        return vectors.reshape(self.rows, -1)
