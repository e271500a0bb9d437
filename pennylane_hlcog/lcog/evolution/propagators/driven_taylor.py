"""The hot loop of a driven evolution: the Taylor terms of y, where y' = Σ_k f_k(s) G_k y.

With f_k(s) = Σ_p c_kp s^p, the terms obey (n + 1) y_(n+1) = Σ_k G_k Σ_p c_kp y_(n−p).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ...fock.propagation import accumulator
from ...runtime.compiled import Kernel

# The compiled loop saves about 3 µs a term, and loading it takes about half a second.
_REPAYS_LOADING = 150_000
# Past this many entries in the matrices, Python's share of a term's time is negligible.
_MOST_COMPILED_ENTRIES = 1 << 17
_FEW_TERMS = 8  # which cost about as much as asking whether there are enough

kernel = Kernel(f"{__package__}._numba_series", "fill_terms", _REPAYS_LOADING)


class DrivenTaylorSeries:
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

    def terms(
        self, y: np.ndarray, profiles: np.ndarray, fewest: int, most: int
    ) -> Iterator[np.ndarray]:
        """The first terms, in ever larger numbers. `profiles` is c, for each member or for all."""
        powers, done, count = profiles.shape[2], 1, min(fewest, most)
        # Zeros stand before the first term, so that every term sees as many earlier ones.
        terms = np.zeros((powers - 1 + most, *y.shape), y.dtype)
        terms[powers - 1] = y
        while True:
            own = terms[done - 1 : powers - 1 + count]
            weights = np.multiply.outer(1 / np.arange(done, count), profiles[..., ::-1], order="C")
            if self._compiles:
                kernel.expect(count - done)
            if self._compiles and kernel.compiled is not None:
                kernel.compiled(own.reshape(len(own), len(y), -1), weights, *self._rows)
            else:
                self._fill(own, weights)
            yield terms[powers - 1 : powers - 1 + count]
            if count == most:
                return
            done, count = count, min(count + max(count // 4, _FEW_TERMS), most)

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
