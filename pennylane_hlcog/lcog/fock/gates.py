"""The gates that are not Gaussian. Each takes the axes of its qubits and then of its modes.

Parameters have a batch axis first, and the first is negated to invert a gate.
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
from .axes import along, contracted, known, ladder, per_member, resized, window
from .fock_truncation import FockTruncation


def kerr(x: Array, axes: Sequence[int], truncation: FockTruncation, kappa: Array) -> Array:
    """exp(iκn²). Whole turns are removed in extended precision, since n² can be 1e9."""
    truncation.require(x, axes[0], x.shape[axes[0]])
    squares, constant = np.arange(x.shape[axes[0]]) ** 2, known(kappa)[:, None]
    angles = constant * squares
    if np.abs(constant).max() * squares[-1] > LONG_PHASE:
        angles = xp.rounded_exponent(xp.extended(1j * constant) * squares).imag
    if xp.traced(kappa):
        angles = angles + (kappa[:, None] - constant) * squares
    return elementary.diagonal(x, axes[0], angles)


def snap(
    x: Array, axes: Sequence[int], truncation: FockTruncation, phases: Array, first: int = 0
) -> Array:
    """exp(i phases[k]) on level first + k."""
    (axis,) = axes
    phases = phases.reshape(phases.shape[0], -1) + 0j
    return elementary.diagonal(x, axis, window(phases, 1, -first, x.shape[axis]))


def cubic_phase(
    x: Array, axes: Sequence[int], truncation: FockTruncation, strength: Array
) -> Array:
    """exp(i strength (a + a†)³)."""
    (axis,), ndim = axes, len(x.shape)
    y = cubic.applied(x, axis, per_member(known(strength), ndim), truncation)
    if not (order := xp.orders_wanted(strength)):
        return y
    change = 1j * per_member(strength - known(strength), ndim)

    def generator(v: Array) -> Array:
        for _ in range(3):
            v = ladder(v, axis, 1, 0) + ladder(v, axis, 0, 1)
        return change * v

    return variation.exponential(resized(y, axis, y.shape[axis] + 3 * order), generator, order)


def _halves(x: Array, qubit: int) -> tuple[Array, Array]:
    lead = (slice(None),) * qubit
    return x[(*lead, slice(0, 1))], x[(*lead, slice(1, 2))]


def jaynes_cummings(
    x: Array,
    axes: Sequence[int],
    truncation: FockTruncation,
    theta: Array,
    phi: Array,
    anti: bool = False,
) -> Array:
    """Turns |1, n − 1> into |0, n> by θ√n; with `anti`, |0, n − 1> into |1, n>."""
    (qubit, axis), ndim = axes, len(x.shape)
    size = x.shape[axis] + 1
    truncation.require(x, axis, size)
    more, fewer = _halves(resized(x, axis, size), qubit)[:: -1 if anti else 1]
    fewer = window(fewer, axis, -1, size)
    angles = along(theta[:, None] * np.sqrt(np.arange(size)), axis, ndim)
    cos, sin, turn = xp.cos(angles), -1j * xp.sin(angles), per_member(xp.exp(1j * phi), ndim)
    more, fewer = cos * more + sin * turn * fewer, cos * fewer + sin * xp.conj(turn) * more
    halves = [more, window(fewer, axis, 1, size)]
    return truncation.trimmed(xp.concatenate(halves[:: -1 if anti else 1], qubit), axis)


def selective_rotation(
    x: Array, axes: Sequence[int], truncation: FockTruncation, theta: Array, phi: Array, level: int
) -> Array:
    (qubit, axis), ndim = axes, len(x.shape)
    angles = along(0.5 * theta[:, None] * (np.arange(x.shape[axis]) == level), axis, ndim)
    cos, sin, turn = xp.cos(angles), -1j * xp.sin(angles), per_member(xp.exp(1j * phi), ndim)
    zero, one = _halves(x, qubit)
    return xp.concatenate(
        [cos * zero + sin * xp.conj(turn) * one, cos * one + sin * turn * zero], qubit
    )


def on_lowest_levels(x: Array, axes: Sequence[int], truncation: FockTruncation, U: Array) -> Array:
    (axis,), count = axes, U.shape[-1]
    truncation.require(x, axis, count)
    y = contracted(resized(x, axis, count), axis, U)
    if x.shape[axis] > count:
        y = xp.concatenate([y, window(x, axis, count, x.shape[axis] - count)], axis)
    return truncation.trimmed(y, axis)


# The same gates as exp(−iH). Each of these gives H, from the gate's wires and its parameters.


def kerr_exponent(mode: Label, kappa: Array) -> TermSum:
    return TermSum.polynomial(
        Polynomial.ladder(mode, 2, 2, -kappa) + Polynomial.ladder(mode, 1, 1, -kappa)
    )


def cubic_exponent(mode: Label, strength: Array) -> TermSum:
    position = Polynomial.ladder(mode, 1, 0) + Polynomial.ladder(mode, 0, 1)
    return TermSum.polynomial((position @ position @ position).scaled(-strength))


def jaynes_cummings_exponent(
    qubit: Label, mode: Label, theta: Array, phi: Array, anti: bool = False
) -> TermSum:
    flip = TermSum.sum(
        [TermSum.pauli(qubit, "X"), TermSum.pauli(qubit, "Y").scaled(-1j if anti else 1j)]
    )
    half = flip @ TermSum.polynomial(Polynomial.ladder(mode, 1, 0, 0.5 * theta * xp.exp(1j * phi)))
    return TermSum.sum([half, half.adjoint()])
