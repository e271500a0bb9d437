"""Exact merging: Gaussians that coincide become one.

Only constants are compared. Two Gaussians that coincide at one value of a traced parameter still
have different derivatives, and optimisers start at exactly such values.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .. import xp
from ..gaussian.table import Gaussians
from ..runtime.indexing import Index, representatives
from .model import State
from .register import Register

# Differences this small, relative to the largest entry, are the rounding of equal numbers.
_SAME_B = 2e-14
_SAME_A = 4e-15
_SAME_PATH = 1e-13  # for one A that has been reached by different gates
_CANCELS = 1e-3


@lru_cache(maxsize=64)
def _probe(size: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(size).random(size)) / max(size, 1)


def _classes(values: np.ndarray, tolerance: float, kind: Index | None = None) -> Index | None:
    """Number the equal slices along axis 1 of one `kind`, by sorting. None if all differ."""
    vectors = values.swapaxes(0, 1).reshape(values.shape[1], values.size // values.shape[1])
    keys = (vectors @ _probe(vectors.shape[1])).real
    order = keys.argsort() if kind is None else np.lexsort((keys, kind))
    tolerance *= 1 + np.abs(vectors).max(initial=0)
    keys = keys[order]
    close = (np.abs(keys[1:] - keys[:-1]) <= tolerance).nonzero()[0]
    if not len(close):
        return None
    first, second = order[close], order[close + 1]
    same = np.abs(vectors[first] - vectors[second]).max(axis=1, initial=0) <= tolerance
    if kind is not None:
        same &= kind[first] == kind[second]
    if not same.any():
        return None
    fresh = np.ones(len(keys), np.intp)
    fresh[close[same] + 1] = 0
    classes = np.empty_like(fresh)
    classes[order] = fresh.cumsum() - 1
    return classes


def with_shared_quadratics(table: Gaussians, tolerance: float = _SAME_A) -> Gaussians:
    if table.A.shape[1] == 1 or xp.traced(table.A):
        return table
    classes = _classes(table.A, tolerance)
    if classes is None:
        return table
    A = table.A[:, representatives(classes, classes.max() + 1)]
    return replace(table, A=A, group=classes[table.group])


def coinciding(table: Gaussians, tolerance: float = _SAME_B) -> Index | None:
    """Number the Gaussians that are equal up to a factor, or None if all differ."""
    if len(table) == 1 or xp.traced(table.A, table.b):
        return None
    return _classes(table.b, tolerance, table.group if table.A.shape[1] > 1 else None)


def merged(state: State) -> State:
    table = with_shared_quadratics(state.gaussians)
    classes = coinciding(table) if table.variables else 0 * table.group
    if classes is None or len(table) == 1:
        return state if table is state.gaussians else state.with_gaussians(table)
    if state.centres > 0:  # the next fit starts from the order of the kets
        classes = np.unique(classes, return_index=True)[1].argsort().argsort()[classes]
    if table.variables:
        survivors = table.select(representatives(classes, classes.max() + 1))
    else:
        survivors = Gaussians.constant().scaled(xp.largest(xp.real(table.c))[:, None])
    if table.variables and (sizes := xp.value(table.c)) is not None:
        # Give each survivor the size of the largest in its class, so that no factor overflows.
        order = classes.argsort()
        starts = classes[order].searchsorted(np.arange(len(survivors)))
        largest = np.maximum.reduceat(sizes.real[:, order], starts, axis=1)
        survivors = survivors.scaled(largest - xp.detach(survivors.c).real)
    factor = xp.exp(table.c - xp.take(survivors.c, classes, 1))

    register = state.register
    amplitudes = register.amplitudes * xp.take(factor, register.term, 1)[..., None, None]
    register = register.with_amplitudes(amplitudes).with_terms(classes[register.term]).summed()
    before, after = (
        xp.largest(xp.absolute(xp.detach(x))) for x in (amplitudes, register.amplitudes)
    )
    state = state.with_parts(survivors, register)
    left = after / xp.maximum(before, 1e-300)
    if state.density:  # what rounding leaves in one term does not cancel in the next merge
        left = left * ((left < _CANCELS) * state.surviving + (left >= _CANCELS))
    state.surviving = xp.minimum(state.surviving, left)
    return state


def superposed(kets: Sequence[State], weights: Sequence[complex]) -> State:
    """A sum of kets that have come from one state. It keeps the first one's account of errors."""
    first = kets[0].register.including(wire for ket in kets for wire in ket.register.wires)
    parts, count = [], 0
    for ket, weight in zip(kets, weights, strict=True):
        rows = ket.register.like(first)
        parts.append(rows.with_rows(rows.term + count, rows.bits, rows.amplitudes * weight))
        count += len(ket.gaussians)
    table = with_shared_quadratics(Gaussians.joined([ket.gaussians for ket in kets]), _SAME_PATH)
    return merged(kets[0].with_parts(table, Register.stacked(parts)))
