"""The gates that all Gaussian ones are made of, with constant parameters.

They are the rotation R(φ) = exp(iφ a†a), the displacement, the squeezer and the beam splitter. Up
to rotations, each of the last three is exp(i s G) for a real symmetric generator G:

    a + a†,        (a² + a†²)/2,        a†b + ab†.

`spectra` diagonalises G = V Λ Vᵀ once for each size, so a gate is V exp(i s Λ) Vᵀ: phases, and two
products with a real matrix. Where V would cost too much, a sparse Chebyshev series is used.

A parameter has as many axes as the amplitudes, and may vary along the batch and along any axis but
the gate's own. The inner routines take amplitudes with the axes (branch, level, member, column).
A *branch* is a state of a qubit that sets the sign of s, a *member* is one value of the parameters,
and the *columns* are all remaining axes, flattened. Their `size` is the number of levels that the
gate works in. `FockTruncation` enlarges it until the top levels stay empty, and trims the result.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from math import sqrt

import numpy as np

from .. import xp
from ..runtime.limits import Limits
from ..xp import Array
from . import spectra
from .axes import along, concrete_value, resized
from .bands import Bands, ladder_band
from .fock_truncation import TOP_LEVELS, FockTruncation, Kernel, level_weights, next_standard_size
from .propagation import propagator

# Set by hand: the radius |α| in phase space that is allowed for the vacuum's fluctuations, where
# its wavefunction has fallen to exp(−|α|²) ≈ 1e-8. In a gate it only sets the first size tried, so
# being wrong costs time. In `pulses` it also limits the levels of a derivative, hence its accuracy.
VACUUM_RADIUS = 4.3
# Set by hand: from this many phases on, `phases` builds them as products. It affects only speed.
_MANY_PHASES = 512
# Set by hand: the first size tried for a squeezer lets the squeezed vacuum's weights, which fall as
# |τ|ⁿ, fall by this many powers of e. Being wrong costs time.
_SQUEEZED_DECAY = 50
# Set by hand: bounds on 1 − |τ| that keep that size finite. They affect nothing else.
_SMALLEST_GAP = 1e-12
_LARGEST_GAP = 0.999


@lru_cache(maxsize=256)
def _imaginary_count(count: int, ndim: int) -> np.ndarray:
    """Return i·n for n < count, along the first of `ndim` axes."""
    return 1j * np.arange(count).reshape(-1, *(1,) * (ndim - 1))


def phases(angle: np.ndarray, count: int) -> np.ndarray:
    """Return exp(i n angle) for n < count, along the first axis, where `angle` has length 1."""
    i_n = _imaginary_count(count, angle.ndim)
    if count * angle.size < _MANY_PHASES:
        return np.exp(i_n * angle)
    # Products of a coarse and a fine table cost a tenth of as many exponentials.
    step = int(sqrt(count))
    coarse = np.exp(i_n[::step] * angle)
    fine = np.exp(i_n[:step] * angle)
    return (coarse[:, None] * fine).reshape(-1, *angle.shape[1:])[:count]


@lru_cache(maxsize=1024)
def front_axes(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    """Return the order of axes in which to apply a gate whose parameter has this shape.

    The gate's axis is first, then the batch, and then the other axes that the parameter varies
    along. Those that it is constant along come last, which makes NumPy's inner loop long.
    """
    others = sorted((k for k in range(1, len(shape)) if k != axis), key=lambda k: shape[k] == 1)
    return axis, 0, *others


def for_batch(amplitudes: Array, parameter: np.ndarray) -> Array:
    """Broadcast the amplitudes over the batch, if only the parameter has one."""
    if len(parameter) > amplitudes.shape[0]:
        return xp.broadcast(amplitudes, (len(parameter), *amplitudes.shape[1:]))
    return amplitudes


def _times(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply complex columns by real matrices, as one real product."""
    return (matrices @ columns.view(float)).view(complex)


def _in_eigenbasis(
    amplitudes: np.ndarray, vectors: np.ndarray, act: Callable[[np.ndarray], object]
) -> np.ndarray:
    """Return V act(Vᵀ ψ), with one real matrix V for the even levels and one for the odd.

    Args:
        amplitudes: ψ, contiguous, with the axes (branch, level, member, column) and an even number
            of levels. It may have fewer levels than the result.
        vectors: V, with shape (2, size/2, size/2). The result has `size` levels.
        act: Changes an array with the axes (branch, parity, eigenvector, member, column) in place.
    """
    branches, levels, members, columns = amplitudes.shape
    # Viewing each complex number as two real ones lets both products be real.
    by_parity = amplitudes.view(float).reshape(branches, levels // 2, 2, -1).swapaxes(1, 2)
    components = vectors[:, : levels // 2].swapaxes(1, 2) @ by_parity
    act(components.view(complex).reshape(branches, 2, -1, members, columns))
    # Writing through a transposed view interleaves the even and odd levels without a copy.
    result = np.empty((branches, components.shape[2], 2, 2 * members * columns))
    np.matmul(vectors, components, out=result.swapaxes(1, 2))
    return result.view(complex).reshape(branches, -1, members, columns)


def _prefers_series(size: int, amplitudes: np.ndarray, limits: Limits) -> bool:
    """Whether to use the sparse series in place of the eigenvectors V.

    That is so if V costs too much to find, or if tiny amplitudes must keep their own digits
    (`limits.is_graded`): a product with V spreads the rounding of the largest over all levels.
    """
    columns = amplitudes.size // amplitudes.shape[1]
    return limits.is_graded or not spectra.are_worth_finding(size, columns)


def _by_series(
    amplitudes: np.ndarray, strength: np.ndarray, generator: Bands, limits: Limits
) -> np.ndarray:
    """Apply exp(i strength · generator) by sparse products; `strength` is (branches, members)."""
    by_level = resized(amplitudes.swapaxes(0, 1), 0, generator.sizes[0])
    time = -strength[None, ..., None]
    by_level = propagator(
        generator, by_level.reshape(len(by_level), -1), time, by_level.shape, limits
    )
    return np.ascontiguousarray(by_level.swapaxes(0, 1))


def position_kick(
    amplitudes: np.ndarray,
    size: int,
    strength: np.ndarray,
    signs: np.ndarray,
    limits: Limits,
    power: int = 1,
) -> np.ndarray:
    """Apply exp(i sign · strength (a + a†)^power) in `size` levels, for an odd power.

    The amplitudes have the axes (branch, level, member, column). Each branch has its sign, and each
    member its strength.

    a + a† couples even levels only to odd ones. The singular vectors of that block come in pairs,
    one even and one odd, and a + a† takes each to λ times its partner. So on each such pair the
    gate is cos θ + i sign · sin θ · (exchange), with θ = strength λ^power.
    """
    if power == 1 and _prefers_series(size, amplitudes, limits):
        position = ladder_band(size, 1, 0) + ladder_band(size, 0, 1)
        return _by_series(amplitudes, signs[:, None] * strength, position, limits)
    values, vectors = spectra.position(size)
    if power != 1:
        values = values**power
    kick = np.exp(values[:, None, None] * (1j * strength[:, None]))

    def rotate_pairs(components: np.ndarray) -> None:
        exchanged = components[:, ::-1] * (kick.imag * (1j * signs).reshape(-1, 1, 1, 1, 1))
        components *= kick.real
        components += exchanged

    return _in_eigenbasis(amplitudes, vectors, rotate_pairs)


def rotated_kernel(
    gate: Callable[[np.ndarray, int, np.ndarray], np.ndarray],
    strength: np.ndarray,
    angle: np.ndarray,
) -> Kernel:
    """Return the kernel of R(angle) · gate(strength) · R(−angle).

    The parameters have their axes in the order of `front_axes`. `gate(amplitudes, levels, s)` takes
    the axes (branch, level, member, column) and one s for each member; negating s must invert it.
    """

    def kernel(amplitudes: np.ndarray, levels: int, inverse: bool) -> np.ndarray:
        old_levels = len(amplitudes)
        other_axes = amplitudes.shape[1:]
        rotation = phases(angle, max(levels, old_levels))
        # The gate needs an even number of levels.
        rotated_back = np.zeros((old_levels + old_levels % 2, *other_axes), complex)
        np.multiply(amplitudes, rotation[:old_levels].conj(), out=rotated_back[:old_levels])

        # The batch, and the axes after it along which the strength varies, make up the members.
        last_varying = max(k for k, length in enumerate(strength.shape) if length > 1 or k == 1)
        member_shape = (1, *other_axes[:last_varying], *(1,) * (len(other_axes) - last_varying))
        strengths = np.broadcast_to(-strength if inverse else strength, member_shape).ravel()
        by_member = rotated_back.reshape(1, len(rotated_back), len(strengths), -1)
        return gate(by_member, levels, strengths).reshape(-1, *other_axes) * rotation[:levels]

    return kernel


def rotated(amplitudes: Array, axis: int, factor: np.ndarray) -> Array:
    """Multiply level n by factorⁿ, where the factor is a phase, or 0 to project on vacuum."""
    axis_first = np.moveaxis(factor, axis, 0)
    powers = phases(np.angle(axis_first), amplitudes.shape[axis])
    if not axis_first.all():
        powers[1:] *= axis_first != 0
    return amplitudes * np.moveaxis(powers, 0, axis)


def displaced(
    amplitudes: Array, axis: int, r: np.ndarray, angle: np.ndarray, truncation: FockTruncation
) -> Array:
    """Apply D(r exp(i angle)), where the real distance r may be negative.

    It is exp(i r (a + a†)) = D(i r), rotated by angle − π/2.
    """
    front = front_axes(r.shape, axis)
    gate = partial(position_kick, signs=np.ones(1), limits=truncation.limits)
    kernel = rotated_kernel(gate, r.transpose(front), angle.transpose(front) - np.pi / 2)
    levels = levels_after(amplitudes.shape[axis], float(abs(r).max()))
    return truncation.applied(kernel, for_batch(amplitudes, r), front, levels)


def levels_after(levels: int, distance: float) -> float:
    """Return the levels to try for a state in `levels` levels after a displacement by `distance`.

    N levels fill a disc of radius √N in phase space. The three extra ones let the top stay empty.
    """
    return (max(sqrt(levels), VACUUM_RADIUS) + distance) ** 2 + 3


def squeezed(amplitudes: Array, axis: int, tau: np.ndarray, truncation: FockTruncation) -> Array:
    """Apply the squeezer that takes the vacuum to a positive multiple of exp(τ a†²/2)|0>.

    It is exp(i r (a² + a†²)/2) with tanh r = |τ|, rotated by (arg τ − π/2)/2.
    """
    largest_tau = float(abs(tau).max())
    if not largest_tau:
        return amplitudes
    front = front_axes(tau.shape, axis)
    strength = np.arctanh(abs(tau)).transpose(front)
    direction = 0.5 * (np.angle(tau) - np.pi / 2).transpose(front)

    def gate(by_member: np.ndarray, levels: int, r: np.ndarray) -> np.ndarray:
        if _prefers_series(levels, by_member, truncation.limits):
            generator = (ladder_band(levels, 2, 0) + ladder_band(levels, 0, 2)).scaled(0.5)
            return _by_series(by_member, r[None], generator, truncation.limits)
        values, vectors = spectra.pairs(levels)
        kick = np.exp(values[..., None, None] * (1j * r[:, None]))
        return _in_eigenbasis(by_member, vectors, lambda components: components.__imul__(kick))

    kernel = rotated_kernel(gate, strength, direction)
    # Classically, squeezing multiplies the photon number by up to exp(2r) = (1 + |τ|)/(1 − |τ|).
    gap = max(1 - largest_tau, _SMALLEST_GAP)
    levels_for_bulk = amplitudes.shape[axis] * (1 + largest_tau) / gap
    levels_for_tail = _SQUEEZED_DECAY / -np.log1p(-min(gap, _LARGEST_GAP))
    levels = max(levels_for_bulk, levels_for_tail) + 2 * TOP_LEVELS
    return truncation.applied(kernel, for_batch(amplitudes, tau), front, levels)


def _beam_splitter(
    amplitudes: np.ndarray, size: int, theta: np.ndarray, limits: Limits
) -> np.ndarray:
    """Apply exp(iθ(a†b + ab†)) to the first two axes, keeping fewer than `size` photons in all.

    The result has shape (size, size, ...). The gate conserves the total, so it is exact on these.
    """
    other_axes = amplitudes.shape[2:]
    square = np.ascontiguousarray(resized(resized(amplitudes, 0, size), 1, size))
    square = square.reshape(size * size, -1)
    if size > spectra.MOST_SHARED_PHOTONS:
        is_kept = np.add.outer(np.arange(size), np.arange(size)) < size
        square = square * is_kept.reshape(-1, 1)
        hop = ladder_band(size, 1, 0).tensor(ladder_band(size, 0, 1))
        result = propagator(hop + hop.adjoint(), square, -theta, (size * size, *other_axes), limits)
        return result.reshape(size, size, *other_axes)

    values, vectors, gather = spectra.hopping(size)
    components = _times(vectors.swapaxes(1, 2), square[gather])
    # The eigenvalues are integers between −size and size, so their phases come from one table.
    kicks = phases(theta, 2 * size) * np.exp(-1j * size * theta)
    components.reshape(*gather.shape, *other_axes)[...] *= kicks[values + size]
    result = np.zeros(square.shape, complex)
    result[gather] = _times(vectors, components)
    return result.reshape(size, size, *other_axes)


def _weights_by_total(amplitudes: np.ndarray) -> np.ndarray:
    """Return the weight (totals, batch) of each m + n, for the axes (m, n, batch, ...)."""
    first_levels, second_levels, batch = amplitudes.shape[:3]
    # Reading the padded rows back one entry shorter shifts row m by m places. That puts each total
    # photon number in one column.
    padded = np.zeros((first_levels, first_levels + second_levels, batch))
    padded[:, :second_levels] = level_weights(amplitudes, 2)
    sheared = padded.reshape(-1, batch)[:-first_levels].reshape(first_levels, -1, batch)
    return sheared.sum(0)


def beam_splitter(
    amplitudes: Array, axes: tuple[int, int], theta: np.ndarray, truncation: FockTruncation
) -> Array:
    """Apply the beam splitter exp(iθ(a†b + ab†)), for θ that varies along the batch alone."""
    if not theta.any():
        return amplitudes
    amplitudes = for_batch(amplitudes, theta)
    front = (*axes, *(k for k in range(len(amplitudes.shape)) if k not in axes))
    back = tuple(np.argsort(front).tolist())
    before = concrete_value(amplitudes).transpose(front)
    angle = theta.reshape(1, -1, *(1,) * (len(front) - 3))
    first_levels, second_levels = before.shape[:2]
    others = max(truncation.others(amplitudes, axes[0]) // second_levels, 1)

    # Either mode may receive all the photons, so the basis is set by their total.
    total_levels = truncation.kept(_weights_by_total(before), others * second_levels)
    size = next_standard_size(total_levels - 1)
    truncation.require(amplitudes, axes[0], size, size / second_levels)
    after = _beam_splitter(before, size, angle, truncation.limits)
    weights = level_weights(after, 2)
    first_kept = truncation.kept(weights.sum(1), others * size, 0, truncation.noise)
    second_kept = truncation.kept(weights.sum(0), others * size, 0, truncation.noise)
    result = after[:first_kept, :second_kept].transpose(back)
    if type(amplitudes) is np.ndarray:
        return result

    def forward(tangent: np.ndarray) -> np.ndarray:
        square = _beam_splitter(tangent.transpose(front), size, angle, truncation.limits)
        return square[:first_kept, :second_kept].transpose(back)

    def adjoint(cotangent: np.ndarray) -> np.ndarray:
        square = _beam_splitter(cotangent.transpose(front), size, -angle, truncation.limits)
        return resized(resized(square, 0, first_levels), 1, second_levels).transpose(back)

    return xp.linear(amplitudes, result, forward, adjoint)


def diagonal(amplitudes: Array, axis: int, angles: Array) -> Array:
    """Multiply level n by exp(i angles[n]), for angles of shape (batch, levels)."""
    return amplitudes * along(xp.exp(1j * angles), axis, len(amplitudes.shape))
