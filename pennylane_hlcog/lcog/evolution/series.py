"""The hot loop of a driven evolution: the Taylor terms of y, where y' = Σ_k f_k(s) G_k y.

With f_k(s) = Σ_p c_kp s^p, the terms obey (n + 1) y_(n+1) = Σ_k G_k Σ_p c_kp y_(n−p).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..fock.propagation import accumulator
from ..runtime.compiled import Kernel

# The compiled loop saves about 3 µs a term, and loading it takes about half a second.
_REPAYS_LOADING = 150_000
# Past this many entries in the matrices, Python's share of a term's time is negligible.
_MOST_COMPILED_ENTRIES = 1 << 17

kernel = Kernel(f"{__package__}._numba_series", "fill_terms", _REPAYS_LOADING)


class Series:
    """For states with the shape and type of `like`, which is (batch, entries, columns)."""

    def __init__(self, matrices: list[sparse.csr_array], like: np.ndarray) -> None:
        self._stacked, self._dtype = sparse.hstack(matrices, format="csr"), like.dtype
        #: Adds Σ_k G_k x[k] to its second argument.
        self.times = accumulator(self._stacked, like)
        self._compiles = like.shape[-1] == 1 and self._stacked.nnz <= _MOST_COMPILED_ENTRIES

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        matrix = self._stacked
        starts, columns = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        return starts, columns, matrix.data.astype(self._dtype)

    def terms(self, y: np.ndarray, profiles: np.ndarray, count: int) -> np.ndarray:
        """The first `count` terms. `profiles` is c, for each member of the batch or for all."""
        powers = profiles.shape[2]
        # Zeros stand before the first term, so that every term sees as many earlier ones.
        terms = np.zeros((powers - 1 + count, *y.shape), y.dtype)
        terms[powers - 1] = y
        weights = np.multiply.outer(1 / np.arange(1, count), profiles[:, :, ::-1], order="C")
        if self._compiles:
            kernel.expect(count)
        if self._compiles and kernel.compiled is not None:
            kernel.compiled(terms.reshape(len(terms), len(y), -1), weights, *self._rows)
        else:
            self._fill(terms, weights)
        return terms[powers - 1 :]

    def _fill(self, terms: np.ndarray, weights: np.ndarray) -> None:
        (_, members, profiles, powers), batch, times = weights.shape, terms.shape[1], self.times
        mixed = np.empty((profiles, *terms.shape[1:]), terms.dtype)
        if members == 1:
            flat = terms.view(float).reshape(len(terms), -1)
            out = mixed.view(float).reshape(profiles, -1)
            for n, (row, term) in enumerate(zip(weights[:, 0], terms[powers:], strict=True)):
                row.dot(flat[n : n + powers], out)
                times(mixed, term)
        else:
            by_member = terms.view(float).reshape(len(terms), batch, -1).swapaxes(0, 1)
            outs = mixed.view(float).reshape(profiles, batch, -1).swapaxes(0, 1)
            for n, row in enumerate(weights):
                np.matmul(row, by_member[:, n : n + powers], outs)
                times(mixed, terms[n + powers])
