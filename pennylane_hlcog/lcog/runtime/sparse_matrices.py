"""Sparse matrices in which each position is stored at most once.

A product with a vector adds up repeated entries by itself, but code that reads the stored entries
does not. SciPy 1.13.0 keeps the repeats that other releases sum, so a matrix whose entries can
coincide is built here.
"""

import numpy as np
from scipy import sparse


def from_entries(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """M[i, j] = the sum of all `values[k]` with `rows[k] == i` and `columns[k] == j`.

    The three arrays are vectors of one length. The result shares no memory with them, has its
    columns in order within each row, and stores no zeros.
    """
    matrix = sparse.csr_array((values, (rows, columns)), shape)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def canonical(matrix: sparse.sparray | sparse.spmatrix) -> sparse.csr_array:
    """A copy of a matrix in any sparse format, stored as `from_entries` would store it."""
    entries = matrix.tocoo()
    return from_entries(entries.data, entries.row, entries.col, entries.shape)
