"""The recurrence of `driven_taylor.py` as one compiled loop. Importing this loads Numba."""

import numba
import numpy as np

_SIGNATURES = [
    f"void({kind}[:, :, ::1], float64[:, :, :, ::1], uint32[::1], uint32[::1], {kind}[::1])"
    for kind in ("float64", "complex128")
]


@numba.njit(_SIGNATURES, cache=True, nogil=True, fastmath={"contract", "reassoc"})
def fill_terms(
    terms: np.ndarray,
    weights: np.ndarray,
    row_starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Add Σ_k G_k Σ_p weights[n, :, k, p] · terms[n + p] to terms[n + powers], for each n in turn.

    Args:
        terms: (powers + count, batch, entries). The first `powers` are known, and the rest zero.
        weights: (count, batch or 1, matrices, powers).
        row_starts, columns, entries: The matrices G_k side by side, in compressed rows.
    """
    count, members, matrices, powers = weights.shape
    # The weights are real, so complex numbers are mixed as pairs of real ones.
    real_terms = terms.view(np.float64)
    batch, size = real_terms.shape[1:]
    mixed = np.empty((matrices, batch, size))
    mixed_vector = mixed.reshape(-1).view(terms.dtype)
    for n in range(count):
        for k in range(matrices):
            for member in range(batch):
                out = mixed[k, member]
                out[:] = 0
                for power in range(powers):
                    weight = weights[n, min(member, members - 1), k, power]
                    if weight != 0:
                        earlier = real_terms[n + power, member]
                        for i in range(size):
                            out[i] += weight * earlier[i]
        term = terms[n + powers].reshape(-1)
        for row in range(len(term)):
            total = term[row]
            for j in range(row_starts[row], row_starts[row + 1]):
                total += entries[j] * mixed_vector[columns[j]]
            term[row] = total
