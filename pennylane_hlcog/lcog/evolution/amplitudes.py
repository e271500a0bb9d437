"""Evolve some axes of an array of amplitudes, and tie the result to its derivatives."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .. import xp
from ..fock.axes import known, resized
from ..fock.hamiltonians import bands_of, is_diagonal
from ..fock.sizing import Sizing
from ..gaussian.operators import TermSum
from ..xp import Array
from . import traced
from .backward import Recording
from .generator import Generator
from .history import History, Leg, with_sizes


def evolved(
    x: Array, axes: Sequence[int], sizing: Sizing, generator: Generator, time: Array
) -> Array:
    """`axes` are those of the generator's wires, followed for an operator by their bra copies."""
    order = (0, *axes, *(k for k in range(1, len(x.shape)) if k not in axes))
    sizes, sides = (
        tuple(x.shape[axis] for axis in axes[: len(generator.wires)]),
        1 + generator.density,
    )
    rest = [x.shape[k] for k in order[1 + len(axes) :]]
    columns = x.transpose(order).reshape(x.shape[0], *(prod(sizes),) * sides, -1)
    if not generator.density and is_diagonal(generator.hamiltonian):
        sizing.require(x, axes[0], x.shape[axes[0]])
        y = columns * _phases(generator, sizes, time)
    else:
        own = replace(sizing, labels=[sizing.labels[axis] for axis in axes], lost=0.0)
        y, sizes = _evolved_columns(columns, sizes, own, generator, time)
        sizing.lost += own.lost
    y = y.reshape(-1, *sizes * sides, *rest).transpose(tuple(np.argsort(order).tolist()))
    if xp.traced(time, *generator.arrays):
        return y  # its derivatives may lie in the empty levels, which the probes fill next
    moved = (axis for axis, shift in zip(axes, generator.shifts * sides, strict=True) if shift)
    return sizing.trimmed(y, *moved)


def _phases(generator: Generator, sizes: tuple[int, ...], time: Array) -> Array:
    hamiltonian: TermSum = generator.hamiltonian
    degree = max(polynomial.degree for polynomial in hamiltonian.terms.values())
    exponent = hamiltonian.times(-1j * time, max(sizes) ** (degree / 2))
    (values,) = bands_of(exponent, generator.wires, sizes).values.values()
    factors = xp.exp(xp.rounded_exponent(values))
    return xp.broadcast(factors, (factors.shape[0], *sizes)).reshape(-1, prod(sizes), 1)


def _evolved_columns(
    x: Array, sizes: tuple[int, ...], sizing: Sizing, generator: Generator, time: Array
) -> tuple[Array, tuple[int, ...]]:
    times, members = known(time), max(x.shape[0], generator.batch)
    if (members > 1 and np.ptp(times)) or times.min() < 0:
        # Members with their own generators and their own times all evolve for a unit of time.
        generator, time, times = replace(generator, scale=time), np.ones(1), np.ones(1)
        members = max(members, generator.batch)
    count = max(members, len(times))
    stops, stop = np.unique(np.broadcast_to(times, count), return_inverse=True)
    member = np.arange(count) % members
    history = History(
        generator, np.broadcast_to(known(x), (members, *x.shape[1:])), sizes, stops, sizing
    )
    recording, is_traced = Recording(history), xp.traced(x, time, *generator.arrays)
    pulls_back = is_traced and xp.takes_pull_backs(x, time, *generator.arrays)
    legs = recording.kept(history.legs()) if pulls_back else history.legs()
    parts = [
        _results(history, leg, member, stop) for leg in legs if leg.stops.stop > leg.stops.start
    ]
    final = parts[-1][2]
    if is_traced and not pulls_back:
        return _traced(x, sizes, final, generator, time, sizing), final
    result = np.concatenate([with_sizes(y, own, final) for _, y, own in parts])
    result = result[np.concatenate([which for which, *_ in parts]).argsort()]
    if not is_traced:
        return result, final

    def pull_back(g: np.ndarray) -> list[np.ndarray]:
        by_x, by_time, by_entries = recording.pull_back(np.asarray(g), final, member, stop)
        pairs = ((by_x, x), (by_time, time))
        return [*(d if len(d) == v.shape[0] else d.sum(0)[None] for d, v in pairs), *by_entries]

    return xp.with_pull_back(result, [x, time, *recording.inputs], pull_back), final


def _results(
    history: History, leg: Leg, member: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Which results fall within a leg, their values, and their numbers of levels."""
    which = np.flatnonzero((stop >= leg.stops.start) & (stop < leg.stops.stop))
    states = leg.step.at(history.stops[leg.stops] - leg.start)
    y = states[stop[which] - leg.stops.start, member[which]]
    y = y * history.norms[member[which], None, None]
    return which, history.to_array(leg.space, y), leg.space.sizes


def _traced(
    x: Array,
    old: tuple[int, ...],
    sizes: tuple[int, ...],
    generator: Generator,
    time: Array,
    sizing: Sizing,
) -> Array:
    sides, columns = 1 + generator.density, x.shape[-1]
    x = x.reshape(x.shape[0], *old * sides, columns)
    for axis, size in enumerate(sizes * sides, start=1):
        x = resized(x, axis, size)
    x = x.reshape(x.shape[0], -1, columns)
    return traced.evolved(x, generator.products(sizes), generator.density, time, sizing.limits)
