"""The gates that all others are made of, with constant parameters.

Each is phases and two products with a real matrix of eigenvectors. A parameter has as many axes as
the amplitudes, and may vary along the batch and along any axis but the gate's own.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from math import sqrt

import numpy as np

from .. import xp
from ..runtime.limits import Limits
from ..xp import Array
from . import spectra
from .axes import along, known, resized
from .bands import Bands, ladder_band
from .fock_truncation import FockTruncation, Kernel, next_standard_size, squares
from .propagation import propagator

# The vacuum's amplitude is below 1e-12 from this distance in phase space.
VACUUM_RADIUS = 4.3
_MANY_PHASES = 512


@lru_cache(maxsize=256)
def _imaginary_count(count: int, ndim: int) -> np.ndarray:
    return 1j * np.arange(count).reshape(-1, *(1,) * (ndim - 1))


def phases(angle: np.ndarray, count: int) -> np.ndarray:
    """exp(i n angle) along a new first axis, which replaces one of length 1."""
    n = _imaginary_count(count, angle.ndim)
    if count * angle.size < _MANY_PHASES:
        return np.exp(n * angle)
    # Products of a coarse and a fine table cost a tenth of as many exponentials.
    step = int(sqrt(count))
    coarse, fine = np.exp(n[::step] * angle), np.exp(n[:step] * angle)
    return (coarse[:, None] * fine).reshape(-1, *angle.shape[1:])[:count]


@lru_cache(maxsize=1024)
def front_axes(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    """The gate's axis, then those that its parameter varies along: NumPy's inner loop is long."""
    others = sorted((k for k in range(1, len(shape)) if k != axis), key=lambda k: shape[k] == 1)
    return axis, 0, *others


def for_batch(x: Array, parameter: np.ndarray) -> Array:
    return xp.broadcast(x, (len(parameter), *x.shape[1:])) if len(parameter) > x.shape[0] else x


def _times(matrices: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Real matrices times complex columns, as one real product."""
    return (matrices @ z.view(float)).view(complex)


def _by_parity(
    x: np.ndarray, vectors: np.ndarray, act: Callable[[np.ndarray], object]
) -> np.ndarray:
    """V act(Vᵀ x), with one V for the even levels and one for the odd.

    x is contiguous, with the axes (way, level, member, column) and an even number of levels. `act`
    works in place on the axes (way, parity, eigenvector, member, column).
    """
    ways, levels, members, columns = x.shape
    by_parity = x.view(float).reshape(ways, levels // 2, 2, -1).swapaxes(1, 2)
    flat = vectors[:, : levels // 2].swapaxes(1, 2) @ by_parity
    act(flat.view(complex).reshape(ways, 2, -1, members, columns))
    out = np.empty((ways, flat.shape[2], 2, 2 * members * columns))
    np.matmul(vectors, flat, out=out.swapaxes(1, 2))
    return out.view(complex).reshape(ways, -1, members, columns)


def _is_by_steps(size: int, x: np.ndarray, limits: Limits) -> bool:
    return limits.is_graded or not spectra.are_worth_finding(size, x.size // x.shape[1])


def _by_steps(x: np.ndarray, strength: np.ndarray, generator: Bands, limits: Limits) -> np.ndarray:
    """exp(i strength · generator) by sparse products, for a strength of shape (ways, members)."""
    y = resized(x.swapaxes(0, 1), 0, generator.sizes[0])
    y = propagator(generator, y.reshape(len(y), -1), -strength[None, ..., None], y.shape, limits)
    return np.ascontiguousarray(y.swapaxes(0, 1))


def pushed(
    x: np.ndarray,
    size: int,
    strength: np.ndarray,
    signs: np.ndarray,
    limits: Limits,
    power: int = 1,
) -> np.ndarray:
    """exp(i sign · strength (a + a†)^power) in `size` levels, for an odd power.

    Each way has its sign, and each member its strength. The cosine of that operator keeps the
    parity of the photon number, and the sine flips it.
    """
    if power == 1 and _is_by_steps(size, x, limits):
        position = ladder_band(size, 1, 0) + ladder_band(size, 0, 1)
        return _by_steps(x, signs[:, None] * strength, position, limits)
    values, vectors = spectra.position(size)
    kick = np.exp(
        (values if power == 1 else values**power)[:, None, None] * (1j * strength[:, None])
    )

    def act(z: np.ndarray) -> None:
        flipped = z[:, ::-1] * (kick.imag * (1j * signs).reshape(-1, 1, 1, 1, 1))
        z *= kick.real
        z += flipped

    return _by_parity(x, vectors, act)


def turned_kernel(
    gate: Callable[[np.ndarray, int, np.ndarray], np.ndarray],
    strength: np.ndarray,
    angle: np.ndarray,
) -> Kernel:
    """R(angle) · gate(strength) · R(−angle). Each value of the parameters makes one member."""

    def kernel(y: np.ndarray, levels: int, inverse: bool) -> np.ndarray:
        varying = max(k for k, n in enumerate(strength.shape) if n > 1 or k == 1)
        shape, count = (1, *y.shape[1 : varying + 1], *(1,) * (y.ndim - varying - 1)), len(y)
        turn, x = (
            phases(angle, max(levels, count)),
            np.zeros((count + count % 2, *y.shape[1:]), complex),
        )
        np.multiply(y, turn[:count].conj(), out=x[:count])
        each = np.broadcast_to(-strength if inverse else strength, shape).ravel()
        return (
            gate(x.reshape(1, len(x), len(each), -1), levels, each).reshape(-1, *y.shape[1:])
            * turn[:levels]
        )

    return kernel


def rotated(x: Array, axis: int, factor: np.ndarray) -> Array:
    """Multiply n photons by factorⁿ, where the factor is a phase, or 0 to project on vacuum."""
    leading = np.moveaxis(factor, axis, 0)
    powers = phases(np.angle(leading), x.shape[axis])
    if not leading.all():
        powers[1:] *= leading != 0
    return x * np.moveaxis(powers, 0, axis)


def displaced(
    x: Array, axis: int, size: np.ndarray, angle: np.ndarray, truncation: FockTruncation
) -> Array:
    """D(size · exp(i angle)). The size may be negative."""
    front = front_axes(size.shape, axis)
    gate = partial(pushed, signs=np.ones(1), limits=truncation.limits)
    kernel = turned_kernel(gate, size.transpose(front), angle.transpose(front) - np.pi / 2)
    levels = levels_after(x.shape[axis], float(abs(size).max()))
    return truncation.applied(kernel, for_batch(x, size), front, levels)


def levels_after(levels: int, distance: float) -> float:
    """The levels that hold a state after a displacement."""
    return (max(sqrt(levels), VACUUM_RADIUS) + distance) ** 2 + 3


def squeezed(x: Array, axis: int, tau: np.ndarray, truncation: FockTruncation) -> Array:
    """The squeezer that makes exp(τ a†²/2)|0> of the vacuum, with a positive amplitude."""
    largest = float(abs(tau).max())
    if not largest:
        return x
    front = front_axes(tau.shape, axis)
    strength = np.arctanh(abs(tau)).transpose(front)
    direction = 0.5 * (np.angle(tau) - np.pi / 2).transpose(front)

    def gate(y: np.ndarray, levels: int, r: np.ndarray) -> np.ndarray:
        if _is_by_steps(levels, y, truncation.limits):
            generator = (ladder_band(levels, 2, 0) + ladder_band(levels, 0, 2)).scaled(0.5)
            return _by_steps(y, r[None], generator, truncation.limits)
        values, vectors = spectra.pairs(levels)
        kick = np.exp(values[..., None, None] * (1j * r[:, None]))
        return _by_parity(y, vectors, lambda z: z.__imul__(kick))

    kernel = turned_kernel(gate, strength, direction)
    gap = max(1 - largest, 1e-12)
    levels = max(x.shape[axis] * (1 + largest) / gap, 50 / -np.log1p(-min(gap, 0.999)))
    return truncation.applied(kernel, for_batch(x, tau), front, levels + 4)


def _exchanged(y: np.ndarray, size: int, theta: np.ndarray, limits: Limits) -> np.ndarray:
    """exp(iθ(a†b + ab†)) on the first two axes, keeping fewer than `size` photons in all."""
    rest = y.shape[2:]
    square = np.ascontiguousarray(resized(resized(y, 0, size), 1, size)).reshape(size * size, -1)
    if size > spectra.MOST_SHARED_PHOTONS:
        square = square * (np.add.outer(np.arange(size), np.arange(size)) < size).reshape(-1, 1)
        hop = ladder_band(size, 1, 0).tensor(ladder_band(size, 0, 1))
        shape = size * size, *rest
        return propagator(hop + hop.adjoint(), square, -theta, shape, limits).reshape(
            size, size, *rest
        )
    values, vectors, gather = spectra.hopping(size)
    z = _times(vectors.swapaxes(1, 2), square[gather])
    kicks = phases(theta, 2 * size) * np.exp(-1j * size * theta)
    z.reshape(*gather.shape, *rest)[...] *= kicks[values + size]
    out = np.zeros(square.shape, complex)
    out[gather] = _times(vectors, z)
    return out.reshape(size, size, *rest)


def mixed(x: Array, axes: tuple[int, int], theta: np.ndarray, truncation: FockTruncation) -> Array:
    """exp(iθ(a†b + ab†)), for θ that varies along the batch alone."""
    if not theta.any():
        return x
    x = for_batch(x, theta)
    front = (*axes, *(k for k in range(len(x.shape)) if k not in axes))
    back = tuple(np.argsort(front).tolist())
    plain, angle = known(x).transpose(front), theta.reshape(1, -1, *(1,) * (len(front) - 3))
    first, second = plain.shape[:2]
    others = max(truncation.others(x, axes[0]) // second, 1)

    # Shearing the table of weights puts each total photon number in one column.
    sheared = np.zeros((first, first + second, plain.shape[2]))
    sheared[:, :second] = squares(plain, 2)
    totals = sheared.reshape(-1, plain.shape[2])[:-first].reshape(first, -1, plain.shape[2]).sum(0)
    photons = truncation.kept(totals, others * second)
    size = next_standard_size(photons - 1)
    truncation.require(x, axes[0], size, size / second)
    y = _exchanged(plain, size, angle, truncation.limits)
    weights = squares(y, 2)
    rows, columns = (
        truncation.kept(weights.sum(k), others * size, 0, truncation.noise) for k in (1, 0)
    )
    result = y[:rows, :columns].transpose(back)
    if type(x) is np.ndarray:
        return result

    def forward(v: np.ndarray) -> np.ndarray:
        return _exchanged(v.transpose(front), size, angle, truncation.limits)[
            :rows, :columns
        ].transpose(back)

    def adjoint(g: np.ndarray) -> np.ndarray:
        whole = _exchanged(g.transpose(front), size, -angle, truncation.limits)
        return resized(resized(whole, 0, first), 1, second).transpose(back)

    return xp.linear(x, result, forward, adjoint)


def diagonal(x: Array, axis: int, angles: Array) -> Array:
    """exp(i angles[n]), for angles of shape (batch, levels)."""
    return x * along(xp.exp(1j * angles), axis, len(x.shape))
