"""exp(i strength (a + a†)³), which is a phase on the wavefunction.

Its kick grows as x². In too few levels a kicked part wraps round into the low ones and leaves the
top ones empty, so the levels are chosen beforehand, from where the state is.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..runtime import interrupts
from ..runtime.error_estimates import EPSILON
from ..runtime.limits import GATE_WORK
from ..xp import Array
from . import spectra
from .axes import known
from .elementary import VACUUM_RADIUS, for_batch, front_axes, pushed, turned_kernel
from .fock_truncation import PRODUCT_NOISE, FockTruncation, squares
from .wavefunctions import radius

_BLOCK = 32  # levels, over which the recurrence cannot overflow


def applied(x: Array, axis: int, strength: np.ndarray, truncation: FockTruncation) -> Array:
    """`strength` has as many axes as the amplitudes, and varies along the batch alone."""
    x, front = for_batch(x, strength), front_axes(strength.shape, axis)
    leading, largest = strength.transpose(front), float(abs(strength).max())
    # A point at Re α = r moves by 12 r² strength. These points bound the state's circle.
    edge = max(x.shape[axis] ** 0.5, VACUUM_RADIUS) * np.exp(0.5j * np.pi * np.linspace(0, 1, 33))
    levels = float(np.abs(edge + 12j * largest * edge.real**2).max()) ** 2 + 3
    if not spectra.are_worth_finding(int(levels), 1):
        return _on_a_grid(x, front, leading * 8**0.5, truncation)

    gate = partial(pushed, signs=np.ones(1), limits=truncation.limits, power=3)
    kernel = turned_kernel(gate, leading, 0 * leading)
    return truncation.applied(kernel, x, front, levels, PRODUCT_NOISE)


def _hermite_functions(q: np.ndarray, count: int) -> Iterator[tuple[slice, np.ndarray]]:
    """<q|n> at hbar = 1, for a few n at a time."""
    previous, current, logs = 0 * q, 1 + 0 * q, -0.5 * q * q - 0.25 * np.log(np.pi)
    for start in range(0, count, _BLOCK):
        interrupts.check()
        block = np.empty((min(_BLOCK, count - start), len(q)))
        for n, row in enumerate(block, start=start):
            row[:] = current
            previous, current = (
                current,
                q * current * (2 / (n + 1)) ** 0.5 - previous * (n / (n + 1)) ** 0.5,
            )
        yield slice(start, start + len(block)), block * np.exp(logs)
        scale = np.abs(current) + np.abs(previous)
        previous, current, logs = previous / scale, current / scale, logs + np.log(scale)


def _wavefunction(y: np.ndarray, q: np.ndarray) -> np.ndarray:
    flat = np.ascontiguousarray(y).reshape(len(y), -1).view(float)
    values = np.zeros((len(q), flat.shape[1]))
    for levels, block in _hermite_functions(q, len(y)):
        values += block.T @ flat[levels]
    return values.view(complex).reshape(len(q), *y.shape[1:])


def _extent(values: np.ndarray, points: np.ndarray, tail: float) -> tuple[float, float]:
    """The range outside which no member of the batch has more than `tail` of its norm."""
    weights = squares(values)
    allowed = tail**2 * weights.sum(0)
    first, last = (
        int((each.cumsum(0) <= allowed).all(1).sum()) for each in (weights, weights[::-1])
    )
    return float(points[max(min(first, len(points)) - 2, 0)]), float(points[-max(last - 1, 1)])


def _on_a_grid(
    x: Array, front: tuple[int, ...], cube: np.ndarray, truncation: FockTruncation
) -> Array:
    """exp(i cube · q³) by the trapezoid rule, which is exact on a grid that resolves every wave."""
    plain = known(x).transpose(front)
    given, tail = (
        radius(len(plain)),
        max(0.2 * truncation.truncation_tol, 8 * EPSILON * len(plain) ** 0.5),
    )
    points = np.linspace(-given, given, int(2 * given**2 / np.pi) + 2)
    truncation.limits.require_work(len(plain), 4 * len(points), GATE_WORK)
    low, high = sorted(_extent(_wavefunction(plain, points), points, tail))
    outermost, largest = max(-low, high), float(abs(cube).max())
    fastest = given + 3 * largest * outermost**2
    noise = max(tail, 2 * EPSILON * largest * outermost**3)

    def kicked(y: np.ndarray, frequency: float, sign: int) -> tuple[np.ndarray, np.ndarray]:
        count = int((high - low) * frequency / (2 * np.pi)) + 2
        truncation.limits.require_entries(count * y[0].size, "Use a smaller cubic phase.")
        q = np.linspace(low, high, count)
        return q, _wavefunction(y, q) * np.exp(
            1j * sign * cube * (q**3).reshape(-1, *(1,) * (y.ndim - 1))
        )

    def kernel(y: np.ndarray, levels: int, inverse: bool) -> np.ndarray:
        q, values = kicked(y, fastest + max(radius(levels), given), -1 if inverse else 1)
        truncation.limits.require_work(levels, 4 * values.size, GATE_WORK)
        flat = (np.ascontiguousarray(values) * (q[1] - q[0])).reshape(len(q), -1).view(float)
        blocks = [block @ flat for _, block in _hermite_functions(q, max(levels, len(plain)))]
        return np.concatenate(blocks).view(complex).reshape(-1, *y.shape[1:])

    # The kick may undo an earlier one, so the momenta afterwards are found and not only bounded.
    q, values = kicked(plain, 2 * fastest, 1)
    momenta = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(len(q), q[1] - q[0]))
    spectrum = np.fft.fftshift(np.fft.fft(values, axis=0), 0)
    quickest = max(map(abs, _extent(spectrum, momenta, 4 * noise)))
    truncation.charge(2 * tail * float(squares(plain).sum(0).max()) ** 0.5)
    return truncation.applied(kernel, x, front, 0.5 * (outermost**2 + quickest**2) + 3, noise)
