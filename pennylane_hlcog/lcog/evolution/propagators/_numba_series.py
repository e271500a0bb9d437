"""The recurrence of `series.py` as one loop. Importing this loads Numba."""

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
    """The last three arguments are the matrix in compressed rows."""
    count, members, profiles, powers = weights.shape
    real = terms.view(np.float64)
    batch, size = real.shape[1:]
    mixed = np.empty((profiles, batch, size))
    vector = mixed.reshape(-1).view(terms.dtype)
    for n in range(count):
        for profile in range(profiles):
            for member in range(batch):
                out = mixed[profile, member]
                out[:] = 0
                for power in range(powers):
                    weight = weights[n, min(member, members - 1), profile, power]
                    if weight != 0:
                        earlier = real[n + power, member]
                        for i in range(size):
                            out[i] += weight * earlier[i]
        term = terms[n + powers].reshape(-1)
        for row in range(len(term)):
            total = term[row]
            for j in range(row_starts[row], row_starts[row + 1]):
                total += entries[j] * vector[columns[j]]
            term[row] = total
