"""The hot loop of a driven evolution: the Taylor terms of y, where dy/ds = Σ_k f_k(s) G_k y.

With real coefficient functions f_k(s) = Σ_p c_kp s^p and y(s) = Σ_n y_n s^n, the terms obey

    (n + 1) y_(n+1) = Σ_k G_k Σ_p c_kp y_(n−p).

Each term therefore takes two products. A small dense one mixes the earlier terms into one vector
for each k. A sparse one applies all the G_k, which are stored side by side as one matrix.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ...fock.propagation import accumulator
from ...runtime.compiled import Kernel

# The terms after which the compiled loop is loaded. Derived: it saves about 3 µs a term, and
# loading it takes about half a second. Like the next two, it affects only time.
_REPAYS_LOADING = 150_000
# Past this many entries in the matrices, Python's share of a term's time is negligible, and the
# compiled loop is not used. Set by hand.
_MOST_COMPILED_ENTRIES = 1 << 17
# The fewest terms to add at once, which cost about as much as asking whether there are enough.
# Set by hand.
_FEW_TERMS = 8

kernel = Kernel(f"{__package__}._numba_series", "fill_terms", _REPAYS_LOADING)


class DrivenTaylorSeries:
    """Makes the terms for states of one shape and type.

    Args:
        matrices: The G_k, each with one diagonal block for each batch member.
        like: A state, (batch, entries, columns).
    """

    def __init__(self, matrices: list[sparse.csr_array], like: np.ndarray) -> None:
        self._side_by_side = sparse.hstack(matrices, format="csr")
        self._dtype = like.dtype
        #: A function of (x, out) that adds Σ_k G_k x[k] to `out`.
        self.add_products = accumulator(self._side_by_side, like)
        is_small = self._side_by_side.nnz <= _MOST_COMPILED_ENTRIES
        self._suits_kernel = like.shape[-1] == 1 and is_small

    @cached_property
    def _compressed_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row starts, columns and entries of the matrices, in the types of the kernel."""
        matrix = self._side_by_side
        row_starts = matrix.indptr.astype(np.uint32)
        columns = matrix.indices.astype(np.uint32)
        return row_starts, columns, matrix.data.astype(self._dtype)

    def terms(
        self, y: np.ndarray, coefficients: np.ndarray, fewest: int, most: int
    ) -> Iterator[np.ndarray]:
        """Yield the first terms in ever larger numbers, so that the caller can stop early.

        Args:
            y: The first term, y_0.
            coefficients: c, of shape (batch or 1, matrices, powers).
            fewest: The number of terms to yield first.
            most: The number of terms to yield last.

        Yields:
            All the terms so far, (terms, batch, entries, columns), as views of one array.
        """
        powers = coefficients.shape[2]
        # Zeros stand before the first term, so that every term sees as many earlier ones.
        padding = powers - 1
        terms = np.zeros((padding + most, *y.shape), y.dtype)
        terms[padding] = y
        done = 1
        count = min(fewest, most)
        while True:
            window = terms[done - 1 : padding + count]
            # The powers are reversed because the highest one multiplies the earliest term.
            inverse_orders = 1 / np.arange(done, count)
            weights = np.multiply.outer(inverse_orders, coefficients[..., ::-1], order="C")
            if self._suits_kernel:
                kernel.expect(count - done)
            if self._suits_kernel and kernel.compiled is not None:
                flat_window = window.reshape(len(window), len(y), -1)
                kernel.compiled(flat_window, weights, *self._compressed_rows)
            else:
                self._fill_terms(window, weights)
            yield terms[padding : padding + count]
            if count == most:
                return
            done = count
            count = min(count + max(count // 4, _FEW_TERMS), most)

    def _fill_terms(self, terms: np.ndarray, weights: np.ndarray) -> None:
        """Do in NumPy what `_numba_series.fill_terms` does, for any number of columns."""
        _, members, matrices, powers = weights.shape
        batch = terms.shape[1]
        add_products = self.add_products
        mixed = np.empty((matrices, *terms.shape[1:]), terms.dtype)
        # The weights are real, so complex numbers are mixed as pairs of real ones, through views.
        if members == 1:
            real_terms = terms.view(float).reshape(len(terms), -1)
            real_mixed = mixed.view(float).reshape(matrices, -1)
            for n, (mixing, term) in enumerate(zip(weights[:, 0], terms[powers:], strict=True)):
                mixing.dot(real_terms[n : n + powers], real_mixed)
                add_products(mixed, term)
        else:
            terms_by_member = terms.view(float).reshape(len(terms), batch, -1).swapaxes(0, 1)
            mixed_by_member = mixed.view(float).reshape(matrices, batch, -1).swapaxes(0, 1)
            for n, mixing in enumerate(weights):
                np.matmul(mixing, terms_by_member[:, n : n + powers], mixed_by_member)
                add_products(mixed, terms[n + powers])
