"""The gates that are not Gaussian, on photon-number amplitudes.

Each takes the amplitudes, the axes of its qubits and then of its modes, a `FockTruncation`, and its
parameters. Parameters have a batch axis first, and the first is negated to invert a gate.
"""

from collections.abc import Sequence

import numpy as np

from .. import xp
from ..gaussian.linalg import LONG_PHASE
from ..gaussian.operators import TermSum
from ..gaussian.polynomial import Polynomial
from ..runtime.labels import Label
from ..xp import Array
from . import cubic, elementary, variation
from .axes import along, concrete_value, contracted, ladder, per_member, resized, window
from .fock_truncation import FockTruncation


def kerr(amplitudes: Array, axes: Sequence[int], truncation: FockTruncation, kappa: Array) -> Array:
    """Apply exp(iκn²). Whole turns are removed in extended precision, since n² can be 1e9."""
    axis = axes[0]
    truncation.require(amplitudes, axis, amplitudes.shape[axis])
    n_squared = np.arange(amplitudes.shape[axis]) ** 2
    constant = concrete_value(kappa)[:, None]
    angles = constant * n_squared
    if np.abs(constant).max() * n_squared[-1] > LONG_PHASE:
        angles = xp.rounded_exponent(xp.extended(1j * constant) * n_squared).imag
    if xp.traced(kappa):
        # This term is zero in value, and carries the derivative.
        angles = angles + (kappa[:, None] - constant) * n_squared
    return elementary.diagonal(amplitudes, axis, angles)


def snap(
    amplitudes: Array,
    axes: Sequence[int],
    truncation: FockTruncation,
    phases: Array,
    first: int = 0,
) -> Array:
    """Multiply level first + k by exp(i phases[k]), and leave the other levels alone."""
    (axis,) = axes
    phases = phases.reshape(phases.shape[0], -1) + 0j
    return elementary.diagonal(amplitudes, axis, window(phases, 1, -first, amplitudes.shape[axis]))


def cubic_phase(
    amplitudes: Array, axes: Sequence[int], truncation: FockTruncation, strength: Array
) -> Array:
    """Apply exp(i strength (a + a†)³)."""
    (axis,) = axes
    ndim = len(amplitudes.shape)
    result = cubic.applied(amplitudes, axis, per_member(concrete_value(strength), ndim), truncation)
    order = xp.orders_wanted(strength)
    if not order:
        return result
    change = 1j * per_member(strength - concrete_value(strength), ndim)

    def generator(state: Array) -> Array:
        for _ in range(3):
            state = ladder(state, axis, 1, 0) + ladder(state, axis, 0, 1)
        return change * state

    # Each order of derivative can add three photons.
    padded = resized(result, axis, result.shape[axis] + 3 * order)
    return variation.exponential(padded, generator, order)


def _halves(amplitudes: Array, qubit: int) -> tuple[Array, Array]:
    """Return the parts with the qubit in |0> and in |1>, each keeping that axis."""
    earlier_axes = (slice(None),) * qubit
    return amplitudes[(*earlier_axes, slice(0, 1))], amplitudes[(*earlier_axes, slice(1, 2))]


def jaynes_cummings(
    amplitudes: Array,
    axes: Sequence[int],
    truncation: FockTruncation,
    theta: Array,
    phi: Array,
    anti: bool = False,
) -> Array:
    """Apply exp(−iθ (exp(iφ) |0><1| a† + h.c.)), which rotates |1, n − 1> into |0, n> by θ√n.

    With `anti`, the two states of the qubit change places.
    """
    qubit, axis = axes
    ndim = len(amplitudes.shape)
    size = amplitudes.shape[axis] + 1
    truncation.require(amplitudes, axis, size)
    # Of two coupled states, `more` has the extra photon. Shifting `fewer` up lines the pairs up.
    zero, one = _halves(resized(amplitudes, axis, size), qubit)
    more, fewer = (one, zero) if anti else (zero, one)
    fewer = window(fewer, axis, -1, size)

    angles = along(theta[:, None] * np.sqrt(np.arange(size)), axis, ndim)
    cos = xp.cos(angles)
    minus_i_sin = -1j * xp.sin(angles)
    phase = per_member(xp.exp(1j * phi), ndim)
    more, fewer = (
        cos * more + minus_i_sin * phase * fewer,
        cos * fewer + minus_i_sin * xp.conj(phase) * more,
    )

    fewer = window(fewer, axis, 1, size)
    halves = [fewer, more] if anti else [more, fewer]
    return truncation.trimmed(xp.concatenate(halves, qubit), axis)


def selective_rotation(
    amplitudes: Array,
    axes: Sequence[int],
    truncation: FockTruncation,
    theta: Array,
    phi: Array,
    level: int,
) -> Array:
    """Apply exp(−iθ (X cos φ + Y sin φ)/2) to the qubit where the mode has `level` photons."""
    qubit, axis = axes
    ndim = len(amplitudes.shape)
    is_selected = np.arange(amplitudes.shape[axis]) == level
    angles = along(0.5 * theta[:, None] * is_selected, axis, ndim)
    cos = xp.cos(angles)
    minus_i_sin = -1j * xp.sin(angles)
    phase = per_member(xp.exp(1j * phi), ndim)
    zero, one = _halves(amplitudes, qubit)
    new_zero = cos * zero + minus_i_sin * xp.conj(phase) * one
    new_one = cos * one + minus_i_sin * phase * zero
    return xp.concatenate([new_zero, new_one], qubit)


def on_lowest_levels(
    amplitudes: Array, axes: Sequence[int], truncation: FockTruncation, U: Array
) -> Array:
    """Apply U, of shape (batch, d, d), to the lowest d levels, and leave the others alone."""
    (axis,) = axes
    count = U.shape[-1]
    truncation.require(amplitudes, axis, count)
    result = contracted(resized(amplitudes, axis, count), axis, U)
    if amplitudes.shape[axis] > count:
        result = xp.concatenate(
            [result, window(amplitudes, axis, count, amplitudes.shape[axis] - count)], axis
        )
    return truncation.trimmed(result, axis)


# The same gates as exp(−iH). Each of these gives H, from the gate's wires and its parameters.


def kerr_exponent(mode: Label, kappa: Array) -> TermSum:
    """Return H = −κn² = −κ (a†²a² + a†a)."""
    return TermSum.polynomial(
        Polynomial.ladder(mode, 2, 2, -kappa) + Polynomial.ladder(mode, 1, 1, -kappa)
    )


def cubic_exponent(mode: Label, strength: Array) -> TermSum:
    """Return H = −strength (a + a†)³."""
    position = Polynomial.ladder(mode, 1, 0) + Polynomial.ladder(mode, 0, 1)
    return TermSum.polynomial((position @ position @ position).scaled(-strength))


def jaynes_cummings_exponent(
    qubit: Label, mode: Label, theta: Array, phi: Array, anti: bool = False
) -> TermSum:
    """Return H = θ exp(iφ) |0><1| a† + h.c., or with |1><0| if `anti`."""
    twice_flip = TermSum.sum(
        [TermSum.pauli(qubit, "X"), TermSum.pauli(qubit, "Y").scaled(-1j if anti else 1j)]
    )
    emission = twice_flip @ TermSum.polynomial(
        Polynomial.ladder(mode, 1, 0, 0.5 * theta * xp.exp(1j * phi))
    )
    return TermSum.sum([emission, emission.adjoint()])
