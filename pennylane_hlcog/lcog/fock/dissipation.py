"""Integrate a master equation on a density operator in Fock form.

A Faber series has a proven error, and constant coefficients that derivatives can pass through. When
damping dominates, Arnoldi's method takes far longer steps.
"""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from scipy.linalg import expm

from .. import xp
from ..gaussian.operators import Operator
from ..runtime import interrupts
from ..runtime.labels import Labels
from ..runtime.parallel import single_threaded
from ..xp import Array
from .axes import known, resized
from .bands import Bands, as_sparse
from .hamiltonians import bands_of, reach
from .propagation import (
    MOVES_PER_STEP,
    Advance,
    as_columns,
    grown,
    multiplier,
    recurrence,
    require_work,
)
from .sizing import Sizing

_GROWTH = 5.0  # the logarithm of how much a step may magnify its rounding
_KRYLOV, _KRYLOV_NUMBERS = 30, 1 << 25
_STIFF = 40.0  # the damping of the fastest level, times the time


def _liouvillian(
    H: Operator, jumps: Sequence[Operator], wires: Labels, sizes: tuple[int, ...]
) -> Bands:
    """On the ket's axes and then the bra's. Products are cut like the jumps, to keep the trace."""
    both, count = sizes * 2, len(sizes)
    energy, leaps = bands_of(H, wires, sizes), [bands_of(jump, wires, sizes) for jump in jumps]
    parts = [(energy + energy.adjoint()).scaled(-0.5j)]
    drift = Bands.sum(sizes, parts + [(leap.adjoint() @ leap).scaled(-0.5) for leap in leaps])
    parts = [drift.placed(range(count), both), drift.conj().placed(range(count, 2 * count), both)]
    parts += [Bands.diagonal(both, np.zeros((1, *both)))]
    return Bands.sum(both, parts + [leap.tensor(leap.conj()) for leap in leaps])


def evolved(
    x: Array,
    axes: Sequence[int],
    sizing: Sizing,
    H: Operator,
    jumps: Sequence[Operator],
    wires: Labels,
    time: Array,
) -> Array:
    """`axes` are those of the wires on the ket's side, and then on the bra's."""
    reaches = [max(reach(H, w), *(reach(jump, w) for jump in jumps)) for w in wires]
    moving = [((axes[k], axes[len(wires) + k]), r) for k, r in enumerate(reaches) if r]
    kept: dict[tuple[int, ...], Bands] = {}

    def bands_for(x: Array) -> Bands:
        sizes = tuple(x.shape[axis] for axis in axes[: len(wires)])
        if sizes not in kept:
            sizing.require(x, axes[-1], sizes[-1])
            kept.clear()
            kept[sizes] = _liouvillian(H, jumps, wires, sizes)
        return kept[sizes]

    def stepper(scale: Array) -> Callable[[Array], Advance]:
        return lambda x: _stepper(x, axes, reaches * 2, bands_for(x).scaled(scale), sizing)

    weights = [w for each in (H, *jumps) for p in each.terms.values() for w in p.terms.values()]
    alone = x.shape[0] == 1 and all(np.size(xp.detach(weight)) == 1 for weight in weights)
    if time.shape[0] == 1 or not alone or xp.traced(time):
        (x,) = grown(x, moving, stepper(time), sizing)
        return x
    # One pass through the times in order serves them all.
    states = list(grown(x, moving, stepper(1.0), sizing, np.sort(time)))
    sizes = np.max([state.shape for state in states], 0)
    for axis in range(1, len(sizes)):
        states = [resized(state, axis, sizes[axis]) for state in states]
    return xp.take(xp.concatenate(states, 0), time.argsort().argsort(), 0)


def _stepper(
    x: Array, axes: Sequence[int], reaches: Sequence[int], bands: Bands, sizing: Sizing
) -> Advance:
    sizing.require(x, axes[-1], bands.sizes[-1], max(1, len(bands.values) / 8))
    values, index = bands.flattened()
    plain, columns = known(values), as_columns(x, axes, values.shape[0])[0]
    raises = [
        any(r and 2 * s > size for s, r, size in zip(shift, reaches, bands.sizes, strict=True))
        for shift in bands.values
    ]
    longest = 2 * MOVES_PER_STEP / max(float(np.abs(plain[:, raises]).sum(1).max()), 1e-9)
    # A rectangle that holds the field of values, by Gershgorin's discs of both Hermitian parts.
    matrix = as_sparse(plain, index)
    diagonal, mirror = matrix.diagonal(), matrix.T.conj().tocsr()
    real, imaginary = (abs(matrix + sign * mirror).sum(1) / 2 for sign in (1, -1))
    real, imaginary = real - np.abs(diagonal.real), imaginary - np.abs(diagonal.imag)
    low, high = (diagonal.real - real).min(), (diagonal.real + real).max()
    height = float((np.abs(diagonal.imag) + imaginary).max()) + 1e-3
    width = max(0.5 * float(high - low), 1e-3 * height)
    work = len(index) * prod(columns.shape[1:])
    is_plain = not xp.traced(values, x) and prod(columns.shape) * _KRYLOV <= _KRYLOV_NUMBERS
    times = multiplier(values, index, columns) if is_plain else None
    series = _Faber(0.5 * float(high + low), width, height)
    error = max(0.01 * sizing.cut, 2e-16)

    def advance(x: Array, left: float) -> tuple[Array, float]:
        columns, restored = as_columns(x, axes, len(plain))
        if times is not None and width * min(left, longest) > _STIFF and 3 * width > height:
            require_work((width + height) * left / 4, work)
            with single_threaded():  # NumPy's threads and SciPy's would wait for each other
                y, step = _by_arnoldi(times, columns, min(left, longest), error)
        else:
            require_work(series.cost * left, work)
            step = left / max(np.ceil(left / min(longest, series.longest) - 1e-9), 1)
            y = series.applied(values, index, columns, step, error)
        sizing.lost += error
        return restored(y), step

    return advance


class _Faber:
    """For the ellipse centre + γw + δ/w, |w| = 1, around a rectangle of these half sides."""

    def __init__(self, centre: float, width: float, height: float) -> None:
        stretch = (1 + (height / width) ** (2 / 3)) ** 0.5
        across, up = width * stretch, height * stretch / (stretch**2 - 1) ** 0.5
        self.centre, self.gamma, self.delta = centre, 0.5 * (across + up), 0.5 * (across - up)
        self.longest = _GROWTH / max(centre + across, 1e-9)
        self.cost = across + up + 20 / self.longest

    def applied(
        self, values: Array, index: np.ndarray, x: Array, step: float, error: float
    ) -> Array:
        # The weights fall away after at most 2γ·step, and only half of a transform is theirs.
        count = 1 << int(6 * self.gamma * step + 128).bit_length()
        w = np.exp(2j * np.pi * np.arange(count) / count)
        samples = np.exp(step * (self.centre + self.gamma * w + self.delta / w))
        weights = np.fft.fft(samples).real[: count // 2] / count
        noise = 4e-16 * np.abs(samples).max()
        last = np.flatnonzero(np.abs(weights) > max(0.1 * error, noise)).max(initial=0)
        weights, ratio = weights[: last + 6], self.delta / self.gamma
        is_diagonal = (index == np.arange(index.shape[1])).all(1)[:, None]

        def total(values: Array, x: Array) -> Array:
            times = multiplier((values - self.centre * is_diagonal) / self.gamma, index, x)
            return recurrence(times, x, weights, ratio)

        return xp.recomputed(total, values, x) if xp.traced(values) else total(values, x)


def _by_arnoldi(
    times: Callable[[Array], Array], x: np.ndarray, longest: float, error: float
) -> tuple[np.ndarray, float]:
    """The longest step that one Krylov space allows, and its length."""
    basis, small = np.empty((_KRYLOV + 1, x.size), complex), np.zeros((_KRYLOV + 1,) * 2, complex)
    norm = np.linalg.norm(x)
    basis[0] = x.ravel() / norm
    for k in range(_KRYLOV):
        v = times(basis[k].reshape(x.shape)).ravel()
        small[: k + 1, k] = (basis[: k + 1] @ v.conj()).conj()
        v -= small[: k + 1, k] @ basis[: k + 1]
        small[k + 1, k] = length = np.vdot(v, v).real ** 0.5
        np.multiply(v, 1 / length if length > 1e-100 else 0, out=basis[k + 1])
    interrupts.check()
    # Its last entry estimates the error. Powers of a short step try many lengths at once.
    parts = 8 * max(1, int(longest * np.abs(small).sum(0).max() / 100))
    while True:
        one, weights, taken = expm(small * (longest / parts)), np.eye(_KRYLOV + 1)[0], 0
        while taken < parts and abs((further := one @ weights)[-1]) <= error:
            weights, taken = further, taken + 1
        if taken:
            return (norm * weights @ basis).reshape(x.shape), longest * taken / parts
        parts *= 4
