"""The cubic phase gate exp(i strength (a + a†)³), which is a phase on the wavefunction.

At ħ = 1, a + a† = √2 q, so the gate is exp(iγq³) with γ = √8 strength. It kicks the momentum by
3γq². In too few levels a kicked part wraps round into the low ones and leaves the top ones empty,
which the usual check on the top levels would miss. So the levels are chosen beforehand, from where
the state is.

If those levels are few, the gate is applied in the eigenbasis of a + a†. Otherwise the wavefunction
is evaluated on a grid, multiplied by the phase, and projected back on the number states.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..runtime import interrupts
from ..runtime.error_estimates import EPSILON
from ..runtime.limits import GATE_WORK
from ..xp import Array
from . import spectra
from .axes import concrete_value
from .elementary import VACUUM_RADIUS, for_batch, front_axes, position_kick, rotated_kernel
from .fock_truncation import PRODUCT_NOISE, FockTruncation, level_weights
from .wavefunctions import radius

# Set by hand: the levels between rescalings of the Hermite recurrence. Too many could overflow.
_BLOCK = 32
# Set by hand: the points on a quarter of the state's circle at which the kick is evaluated. Too few
# would underestimate the levels, which the check on the top levels may or may not catch.
_EDGE_POINTS = 33
# Set by hand: the share of the truncation tolerance that may lie beyond each end of the grid. It is
# recorded as an error, and a smaller share costs time.
_TAIL_SHARE = 0.2
# Set by hand: the rounding of a wavefunction, in units of ε √levels. With too small a value, noise
# counts as part of the state, which widens the grid and costs time.
_WAVEFUNCTION_ROUNDING = 8


def applied(
    amplitudes: Array, axis: int, strength: np.ndarray, truncation: FockTruncation
) -> Array:
    """Apply the gate. `strength` has as many axes as the amplitudes, and varies only by batch."""
    amplitudes = for_batch(amplitudes, strength)
    front = front_axes(strength.shape, axis)
    largest_strength = float(abs(strength).max())
    strength = strength.transpose(front)

    # The state lies within a circle in phase space, and the gate moves a point α by
    # 12i strength (Re α)². By symmetry, the point that ends furthest out is in the first quadrant.
    state_radius = max(amplitudes.shape[axis] ** 0.5, VACUUM_RADIUS)
    edge = state_radius * np.exp(0.5j * np.pi * np.linspace(0, 1, _EDGE_POINTS))
    levels = float(np.abs(edge + 12j * largest_strength * edge.real**2).max()) ** 2 + 3
    if not spectra.are_worth_finding(int(levels), 1):
        return _on_a_grid(amplitudes, front, strength * 8**0.5, truncation)

    gate = partial(position_kick, signs=np.ones(1), limits=truncation.limits, power=3)
    kernel = rotated_kernel(gate, strength, 0 * strength)
    return truncation.applied(kernel, amplitudes, front, levels, PRODUCT_NOISE)


def _hermite_functions(q: np.ndarray, count: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a few levels n at a time, up to `count`, with their <q|n> of shape (levels, points).

    The recurrence is ψ_(n+1) = √(2/(n + 1)) q ψ_n − √(n/(n + 1)) ψ_(n−1). It runs in units of
    exp(log_scale), because ψ₀ = exp(−q²/2)/π^(1/4) underflows where high levels still have weight.
    """
    previous = 0 * q
    current = 1 + 0 * q
    log_scale = -0.5 * q * q - 0.25 * np.log(np.pi)
    for start in range(0, count, _BLOCK):
        interrupts.check()
        block = np.empty((min(_BLOCK, count - start), len(q)))
        for n, row in enumerate(block, start=start):
            row[:] = current
            following = q * current * (2 / (n + 1)) ** 0.5 - previous * (n / (n + 1)) ** 0.5
            previous, current = current, following
        yield slice(start, start + len(block)), block * np.exp(log_scale)
        scale = np.abs(current) + np.abs(previous)
        previous = previous / scale
        current = current / scale
        log_scale = log_scale + np.log(scale)


def _wavefunction(amplitudes: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return Σ_n <q|n> amplitudes[n], with the points in place of the levels on axis 0."""
    flat = np.ascontiguousarray(amplitudes).reshape(len(amplitudes), -1).view(float)
    values = np.zeros((len(q), flat.shape[1]))
    for levels, block in _hermite_functions(q, len(amplitudes)):
        values += block.T @ flat[levels]
    return values.view(complex).reshape(len(q), *amplitudes.shape[1:])


def _extent(values: np.ndarray, points: np.ndarray, tail: float) -> tuple[float, float]:
    """Return two points beyond each of which no batch member has more than `tail` of its norm.

    `values` has the axes (point, batch, ...). Each end has a margin of two points.
    """
    weights = level_weights(values)
    allowed = tail**2 * weights.sum(0)
    empty_below = int((weights.cumsum(0) <= allowed).all(1).sum())
    empty_above = int((weights[::-1].cumsum(0) <= allowed).all(1).sum())
    low = points[max(min(empty_below, len(points)) - 2, 0)]
    high = points[-max(empty_above - 1, 1)]
    return float(low), float(high)


def _occupied_positions(
    amplitudes: np.ndarray, tail: float, truncation: FockTruncation
) -> list[float]:
    """Return the ends of the range of q that holds the state, but for `tail` on each side."""
    # The levels have no q or p beyond this radius, so a spacing of π/radius resolves the state.
    basis_radius = radius(len(amplitudes))
    points = np.linspace(-basis_radius, basis_radius, int(2 * basis_radius**2 / np.pi) + 2)
    truncation.limits.require_work(len(amplitudes), 4 * len(points), GATE_WORK)
    return sorted(_extent(_wavefunction(amplitudes, points), points, tail))


def _largest_momentum(q: np.ndarray, values: np.ndarray, tail: float) -> float:
    """Return the |p| that bounds a wavefunction on an even grid, but for `tail` on each side."""
    momenta = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(len(q), q[1] - q[0]))
    spectrum = np.fft.fftshift(np.fft.fft(values, axis=0), 0)
    return max(map(abs, _extent(spectrum, momenta, tail)))


def _on_a_grid(
    amplitudes: Array, front: tuple[int, ...], gamma: np.ndarray, truncation: FockTruncation
) -> Array:
    """Apply exp(iγq³) as ψ'_n = ∫ <n|q> exp(iγq³) ψ(q) dq, by the trapezoid rule.

    That rule is exact if the integrand has no frequency above 2π/spacing. Its frequencies are at
    most the momentum of the kicked state plus that of <n|q>.
    """
    before = concrete_value(amplitudes).transpose(front)
    old_radius = radius(len(before))
    rounding = _WAVEFUNCTION_ROUNDING * EPSILON * len(before) ** 0.5
    tail = max(_TAIL_SHARE * truncation.truncation_tol, rounding)
    low, high = _occupied_positions(before, tail, truncation)
    largest_q = max(-low, high)
    largest_gamma = float(abs(gamma).max())
    momentum_bound = old_radius + 3 * largest_gamma * largest_q**2
    # A large phase γq³ is itself known only to its rounding.
    noise = max(tail, 2 * EPSILON * largest_gamma * largest_q**3)

    def kicked(state: np.ndarray, frequency: float, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a grid of spacing below 2π/frequency, and exp(±iγq³) ψ(q) on it."""
        count = int((high - low) * frequency / (2 * np.pi)) + 2
        truncation.limits.require_entries(count * state[0].size, "Use a smaller cubic phase.")
        q = np.linspace(low, high, count)
        q_cubed = (q**3).reshape(-1, *(1,) * (state.ndim - 1))
        return q, _wavefunction(state, q) * np.exp(1j * sign * gamma * q_cubed)

    def kernel(state: np.ndarray, levels: int, inverse: bool) -> np.ndarray:
        frequency = momentum_bound + max(radius(levels), old_radius)
        q, values = kicked(state, frequency, -1 if inverse else 1)
        truncation.limits.require_work(levels, 4 * values.size, GATE_WORK)
        flat = (np.ascontiguousarray(values) * (q[1] - q[0])).reshape(len(q), -1).view(float)
        blocks = [block @ flat for _, block in _hermite_functions(q, max(levels, len(before)))]
        return np.concatenate(blocks).view(complex).reshape(-1, *state.shape[1:])

    # The kick may undo an earlier one, so the momenta afterwards are found and not only bounded.
    largest_p = _largest_momentum(*kicked(before, 2 * momentum_bound, 1), 4 * noise)
    truncation.charge(2 * tail * float(level_weights(before).sum(0).max()) ** 0.5)
    levels = 0.5 * (largest_q**2 + largest_p**2) + 3
    return truncation.applied(kernel, amplitudes, front, levels, noise)
