"""A few extreme eigenvalues of a large operator, each as often as it occurs."""

from collections.abc import Callable
from heapq import heappop, heappush

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

from ...runtime import interrupts
from ...runtime.limits import ResourceLimitExceeded
from ...runtime.parallel import single_threaded

_DENSE = 200  # rows


class NotConverged(ResourceLimitExceeded):
    """An iterative search gave up. It is a refusal, unless the caller has another method."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "cannot separate the eigenvalues that it needs from their neighbours",
            "Ask for another count, or eliminate the fastest part of the motion.",
            raisable=False,
        )


def dominant(
    times: Callable[[np.ndarray], np.ndarray],
    size: int,
    count: int,
    is_hermitian: bool,
    products: int = 20_000,
) -> tuple[np.ndarray, np.ndarray]:
    """Those of largest modulus, in order, and an orthonormal basis that holds their vectors.

    A Krylov space sees a repeated eigenvalue once. So the search is made again without what has
    been found, until it adds nothing. Each search may take about so many `products`.
    """
    if size <= max(_DENSE * (1 + 2 * is_hermitian), 3 * count):
        values, vectors = (np.linalg.eigh if is_hermitian else np.linalg.eig)(
            times(np.eye(size) + 0j)
        )
        order = np.abs(values).argsort()[::-1][:count]
        return values[order], np.linalg.qr(vectors[:, order])[0]
    rng, found, basis = np.random.default_rng(0), np.zeros(0), np.zeros((size, 0), complex)

    def outside(x: np.ndarray) -> np.ndarray:
        return np.asarray(x - basis @ (x.conj() @ basis).conj())

    def deflated(x: np.ndarray) -> np.ndarray:
        interrupts.check()
        return outside(times(outside(x)))

    while True:
        operator = LinearOperator((size, size), deflated, dtype=complex)
        wanted, start = 2 if len(found) else count, outside(rng.normal(size=size) + 0j)
        krylov = min(2 * wanted + 30, size - 1)
        restarts = max(products // 30, 1)  # each takes 30 products, and one for each wanted value
        try:
            with single_threaded():  # NumPy's threads and SciPy's would wait for each other
                values, vectors = (eigsh if is_hermitian else eigs)(
                    operator, wanted, v0=start, tol=1e-14, ncv=krylov, maxiter=restarts
                )
        except ArpackError:
            raise NotConverged from None
        if len(found) and np.abs(values).max() <= np.sort(np.abs(found))[-count] * (1 + 1e-12):
            break
        found, basis = np.append(found, values), np.linalg.qr(np.hstack([basis, vectors]))[0]
    order = np.abs(found).argsort()[::-1][:count]
    return found[order], basis[:, order] if is_hermitian else basis


def smallest_sums(steps: np.ndarray, count: int, limit: float = np.inf) -> list[complex]:
    """Sums of any numbers of these steps, in the order of their positive real parts.

    There are `count` of them, and any more whose real part is within `limit`.
    """
    sums: list[complex] = []
    waiting = [(0.0, 0.0, 0)]
    while waiting and (len(sums) < count or waiting[0][0] <= limit < np.inf):
        real, imaginary, first = heappop(waiting)
        sums.append(complex(real, imaginary))
        for k in range(first, len(steps)):
            heappush(waiting, (real + steps[k].real, imaginary + steps[k].imag, k))
    return sums
