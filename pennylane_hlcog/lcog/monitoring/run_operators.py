"""An operator as sparse matrices that a group of runs shares, and weights that differ among them.

An expansion A = A_0 + Σ_j w_j A_j (see `monitor`) has fixed operators A_j, and weights w_j that
depend on a run's time and frames. The matrices stand side by side as one, M = [A_0 | A_1 | ...], so
that A x = M (x, w_1 x, w_2 x, ...) is one sparse product for all the runs.

States have the axes (entries, columns, runs), and a matrix acts on the entries. Within a step, each
weight is a polynomial in the fraction s of that step that has passed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import sparse

from ..fock.bands import as_sparse
from ..fock.hamiltonians import bands_of, photon_shift
from ..fock.propagation import largest_row
from ..gaussian.operators import TermSum
from ..gaussian.shifts import value_of
from ..runtime.labels import Label, Labels
from .monitor import Expansion, Weight

# The highest powers of a weight are dropped while they are below this share of its largest
# coefficient. Set by hand, near rounding. Too small costs time, and too large costs accuracy.
_NEGLIGIBLE_POWER = 1e-13


class OperatorMatrices:
    """The matrices A_j of an expansion, on `sizes` levels of the `wires`.

    Attributes:
        weights: The distinct weights. The first is always 1, even if its matrix is zero.
        norms: For each matrix, its largest sum of magnitudes in a row.
        matrix: The matrices side by side, with shape (entries, weights · entries).
    """

    def __init__(self, terms: Expansion, wires: Labels, sizes: tuple[int, ...]) -> None:
        by_weight: dict[Weight, list[TermSum]] = {Weight(): []}
        for weight, operator in terms:
            by_weight.setdefault(weight, []).append(operator)
        self.weights = list(by_weight)
        matrices = [
            _sparse_matrix(TermSum.sum(summands), wires, sizes) for summands in by_weight.values()
        ]
        self.norms = np.array([largest_row(matrix) for matrix in matrices])
        self.matrix = matrices[0] if len(matrices) == 1 else sparse.hstack(matrices, format="csr")

    def for_runs(
        self, alphas: Mapping[Label, np.ndarray], functions: np.ndarray | None
    ) -> "RunOperator":
        """Evaluate the weights for some runs.

        Args:
            alphas: For each mode that has a frame, its α in each of these runs.
            functions: The drive's coefficient functions as polynomials in s, with the axes
                (functions, powers, runs); or None if no weight has one.
        """
        polynomials = []
        for function_numbers, powers in self.weights[1:]:
            polynomial = np.atleast_2d(value_of(powers, alphas)) + 0j
            for number in function_numbers:
                assert functions is not None
                polynomial = _polynomial_product(polynomial, functions[number - 1])
            magnitudes = np.abs(polynomial).max(1)
            significant = np.flatnonzero(magnitudes > _NEGLIGIBLE_POWER * magnitudes.max())
            degree = significant.max(initial=0)
            polynomials.append(polynomial[: degree + 1])
        return RunOperator(self, polynomials)


def _polynomial_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply two polynomials with the axes (powers, runs). Either may have one run for all."""
    run_count = max(first.shape[1], second.shape[1])
    total = np.zeros((len(first) + len(second) - 1, run_count), complex)
    for power, coefficient in enumerate(first):
        total[power : power + len(second)] += coefficient * second
    return total


def _sparse_matrix(operator: TermSum, wires: Labels, sizes: tuple[int, ...]) -> sparse.csr_array:
    """Return the matrix of an operator on `sizes` levels, with every entry exact.

    A normally ordered polynomial is exact on any levels. A chain of factors, such as D(β) a†, can
    pass through higher levels and return, so it is multiplied on more levels and then cut down.
    """
    padded_sizes = sizes
    if any(shape.chain for shape in operator.terms):
        padded_sizes = tuple(
            size + photon_shift(operator, wire, size)
            for wire, size in zip(wires, sizes, strict=True)
        )
    bands = bands_of(operator, wires, padded_sizes)
    if not bands.values:
        return sparse.csr_array((prod(sizes), prod(sizes)), dtype=complex)
    matrix = as_sparse(*bands.flattened())
    if padded_sizes == sizes:
        return matrix
    padded_entries = np.arange(prod(padded_sizes)).reshape(padded_sizes)
    kept = padded_entries[tuple(map(slice, sizes))].ravel()
    return matrix[kept][:, kept]


@dataclass(frozen=True, slots=True)
class RunOperator:
    """An operator A(s) = A_0 + Σ_j w_j(s) A_j for particular runs. Call it to apply it.

    Attributes:
        matrices: The A_j.
        polynomials: For each j from 1, the coefficients of w_j(s), with the axes (powers, runs).
    """

    matrices: OperatorMatrices
    polynomials: list[np.ndarray]

    @property
    def power_count(self) -> int:
        """One more than the degree of A(s). It is 1 if the operator is constant in the step."""
        return max(map(len, self.polynomials), default=1)

    @property
    def norm(self) -> float:
        """A bound on the largest row sum of A(s), for every run and for 0 ≤ s ≤ 1."""
        peaks = [1.0, *(np.abs(polynomial).sum(0).max() for polynomial in self.polynomials)]
        return float(self.matrices.norms @ peaks)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """Return A(0) x, for states x with the axes (entries, columns, runs)."""
        return self.on_series(states[None])

    def on_series(self, terms: np.ndarray) -> np.ndarray:
        """Return the coefficient of sⁿ in A(s) x(s), given the terms x_0, ..., x_n of x(s).

        That is A_0 x_n + Σ_j A_j Σ_p w_jp x_(n−p). `terms` has the axes (n + 1, entries, columns,
        runs), and the result has the last three of those.
        """
        matrix = self.matrices.matrix
        latest = terms[-1]
        stacked = latest
        if self.polynomials:
            stacked = np.empty((1 + len(self.polynomials), *latest.shape), complex)
            stacked[0] = latest
            for block, polynomial in zip(stacked[1:], self.polynomials, strict=True):
                np.multiply(latest, polynomial[0], out=block)
                for power in range(1, min(len(polynomial), len(terms))):
                    block += terms[-1 - power] * polynomial[power]
        return np.asarray(matrix @ stacked.reshape(matrix.shape[1], -1)).reshape(latest.shape)
