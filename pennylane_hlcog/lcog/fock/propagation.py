"""exp(−iH) for a sparse Hermitian H, by Chebyshev polynomials of H."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from math import prod

import numpy as np
from scipy.linalg.blas import zaxpy
from scipy.special import jv

from .. import xp
from ..runtime import interrupts
from ..runtime.limits import Shortfall
from ..xp import Array
from .axes import known, resized
from .bands import Bands, as_sparse
from .sizing import PRODUCT_NOISE, Sizing, squares

# The norm of the part of H that moves photons, times one step. The state's tail is wider than
# that many levels, so it cannot meet the top and leave it again unseen.
MOVES_PER_STEP = 30.0
# Products of an entry of H and an amplitude: seconds for a gate, and a minute for an evolution.
_MOST_FOR_A_GATE, _MOST_WORK = 1 << 33, 1 << 36

# From an array and the time that is left: the array after one step, and that step.
Advance = Callable[[Array, float], tuple[Array, float]]


def recurrence(
    times: Callable[[Array], Array], x: Array, weights: np.ndarray, ratio: float
) -> Array:
    """Σ weights[k] F_k x, where F_1 is `times`, F_k+1 = F_1 F_k − ratio F_k−1, and F_0 is 2.

    The first term counts F_0 as 1.
    """
    previous, current = 2 * x, times(x)
    total = weights[0] * x + weights[1] * current
    in_place = type(total) is np.ndarray and weights.ndim == 1
    if in_place:
        previous, total = np.ascontiguousarray(previous), np.ascontiguousarray(total)
    for k, weight in enumerate(weights[2:]):
        if in_place:
            previous, current = (
                current,
                zaxpy(previous.ravel(), times(current).ravel(), a=-ratio).reshape(x.shape),
            )
            zaxpy(current.ravel(), total.reshape(-1), a=weight)
        else:
            previous, current = current, times(current) - ratio * previous
            total = total + weight * current
        if not k % 256:
            interrupts.check()
    return total


def _chebyshev_weights(angle: np.ndarray) -> np.ndarray:
    """exp(−i angle · M), for `recurrence` with 2M and a ratio of 1, and a few more for slopes."""
    largest = float(np.abs(angle).max())
    k = np.arange(int(largest + 11.5 * largest ** (1 / 3) + 8)).reshape(-1, *(1,) * angle.ndim)
    return np.array([1, -1j, -1, 1j])[k % 4] * jv(k, angle)


def propagator(
    generator: Bands, columns: np.ndarray, time: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """For a constant generator with no diagonal. `time` broadcasts against columns of `shape`."""
    values, index = generator.flattened()
    radius = float(np.abs(values).sum(1).max())
    require_work(radius * float(np.abs(time).max()), len(index) * columns.size, _MOST_FOR_A_GATE)
    matrix = as_sparse(values * (2 / radius), index)
    weights = _chebyshev_weights(radius * time)

    def times(v: np.ndarray) -> np.ndarray:
        return np.reshape(matrix @ v.reshape(columns.shape), shape)

    return np.asarray(recurrence(times, columns.reshape(shape), weights, 1.0))


def require_work(steps: float, each: int, allowed: int = _MOST_WORK) -> None:
    # A step costs at least as much as some thousand products, however small it is.
    if not (work := steps * (each + 4096)) <= allowed:
        raise Shortfall(
            f"needs {work:.1e} operations in Fock form, and {allowed:.1e} are allowed",
            "The work is the time, times the range of the energies in the levels used. Evolve for "
            "less time, with fewer photons, or in a rotating frame.",
            raisable=False,
        )


def multiplier(values: Array, index: np.ndarray, x: Array) -> Callable[[Array], Array]:
    """Multiplication by flattened bands, of arrays like `x` (batch, entries, columns)."""
    if xp.traced(values):
        return lambda v: (xp.take(v, index, 1) * values[..., None]).sum(1)
    shape = x.shape
    matrix = as_sparse(np.broadcast_to(values, (shape[0], *values.shape[1:])), index)

    def forward(v: np.ndarray) -> np.ndarray:
        return (matrix @ v.reshape(-1, shape[2])).reshape(shape)

    def adjoint(g: np.ndarray) -> np.ndarray:
        return (matrix.T @ g.conj().reshape(-1, shape[2])).conj().reshape(shape)

    return (
        (lambda v: xp.linear(v, forward(known(v)), forward, adjoint)) if xp.traced(x) else forward
    )


def as_columns(x: Array, axes: Sequence[int], batch: int) -> tuple[Array, Callable[[Array], Array]]:
    """The array as (batch, entries on these axes, everything else), and the way back."""
    order = (0, *axes, *(k for k in range(1, len(x.shape)) if k not in axes))
    moved = xp.broadcast(x, (max(batch, x.shape[0]), *x.shape[1:])).transpose(order)
    shape, back = moved.shape, tuple(np.argsort(order).tolist())
    columns = moved.reshape(shape[0], prod(shape[1 : 1 + len(axes)]), -1)
    return columns, lambda y: y.reshape(shape).transpose(back)


def evolved(
    x: Array,
    axes: Sequence[int],
    reaches: Sequence[int],
    hamiltonian: Callable[[tuple[int, ...]], Bands],
    sizing: Sizing,
) -> Array:
    """exp(−iH) on some axes, each of which H shifts by at most its reach; 0 for a qubit's."""
    moving = [((axis,), reach) for axis, reach in zip(axes, reaches, strict=True) if reach]
    (y,) = grown(x, moving, lambda x: _stepper(x, axes, reaches, hamiltonian, sizing), sizing)
    return y


def grown(
    x: Array,
    moving: Sequence[tuple[tuple[int, ...], int]],
    stepper: Callable[[Array], Advance],
    sizing: Sizing,
    stops: Iterable[float] = (1.0,),
) -> Iterator[Array]:
    """The array at each stop, by steps that are repeated in more levels if they reach the top.

    `moving` has the axes of each mode, with the most photons that one product can add to it.
    """

    def widened(x: Array, axes: tuple[int, ...], size: int) -> Array:
        for axis in axes:
            sizing.require(x, axis, size)
            x = resized(x, axis, size)
        return x

    for axes, reach in moving:
        x = widened(x, axes, max(x.shape[axes[0]] + 4 * reach + 2, 12))
    now, advance = 0.0, None
    for stop in stops:
        while now < stop * (1 - 1e-14):
            advance = advance or stepper(x)
            y, step = advance(x, stop - now)
            full = [(a, r) for a, r in moving if not _top_is_empty(y, a[0], 2 * r, sizing)]
            for axes, reach in full:
                x, advance = widened(x, axes, int(1.3 * x.shape[axes[0]]) + 4 * reach), None
            if not full:
                x, now = y, now + step
        yield sizing.trimmed(x, *(axis for axes, _ in moving for axis in axes))


def _top_is_empty(y: Array, axis: int, top: int, sizing: Sizing) -> bool:
    others = sizing.others(y, axis)
    tails, norm = sizing.tails(squares(np.moveaxis(known(y), axis, 0)), others)
    # Sparse products spread no rounding to the top, so it can be far emptier than a cut.
    if tails[-top] > (0.25 * max(sizing.cut, 1e-12) if sizing.density else 0.05 * sizing.cut):
        return False
    sizing.lost += norm * (2 * float(tails[-top]) + PRODUCT_NOISE)
    return True


def _stepper(
    x: Array,
    axes: Sequence[int],
    reaches: Sequence[int],
    hamiltonian: Callable[[tuple[int, ...]], Bands],
    sizing: Sizing,
) -> Advance:
    """The evolution at the present sizes."""
    sizes = tuple(x.shape[axis] for axis in axes)
    bands = hamiltonian(sizes) + Bands.diagonal(sizes, np.zeros((1, *sizes)))
    sizing.require(x, axes[-1], sizes[-1], max(1, len(bands.values) / 8))
    if len(bands.values) == 1:
        (phases,) = bands.values.values()

        def turned(x: Array, time: float) -> tuple[Array, float]:
            columns, restored = as_columns(x, axes, phases.shape[0])
            factors = xp.exp(-1j * time * phases).reshape(phases.shape[0], -1, 1)
            return restored(columns * factors), time

        return turned
    values, index = bands.flattened()
    plain, is_diagonal = known(values), np.array([not any(shift) for shift in bands.values])
    moves = np.array(
        [any(s and r for s, r in zip(shift, reaches, strict=True)) for shift in bands.values]
    )
    energies, spread = plain[:, is_diagonal].sum(1).real, np.abs(plain[:, ~is_diagonal]).sum(1)
    low, high = (energies - spread).min(1), (energies + spread).max(1)
    centre, radius = 0.5 * (low + high)[:, None, None], max(0.5 * float((high - low).max()), 0.1)
    columns, _ = as_columns(x, axes, len(plain))
    require_work(radius, len(index) * prod(columns.shape[1:]))
    times = multiplier((values - centre * is_diagonal[:, None]) * (2 / radius), index, columns)

    longest = MOVES_PER_STEP / max(float(np.abs(plain[:, moves]).sum(1).max()), 1e-9)

    def advance(x: Array, left: float) -> tuple[Array, float]:
        time = left / max(np.ceil(left / longest - 1e-9), 1)
        columns, restored = as_columns(x, axes, len(plain))
        y = recurrence(times, columns, _chebyshev_weights(np.array(radius * time)), 1.0)
        return restored(y * np.exp(-1j * time * centre)), time

    return advance
