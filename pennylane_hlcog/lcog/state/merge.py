"""Exact merging: Gaussians that coincide become one.

Two Gaussians exp(c + b·z + z·A·z/2) with equal A and b differ only by a factor. That factor moves
into the amplitudes, and the rows that then have one Gaussian and equal bits are added up. This is
why n controlled displacements along a line leave n + 1 Gaussians, and not 2ⁿ.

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

# Differences this small, relative to 1 + the largest entry, are taken for the rounding of equal
# numbers. All three are set by hand. A larger value merges Gaussians that differ, and so loses
# accuracy; a smaller one misses merges, and costs time.
# For the linear parts b.
_SAME_B = 2e-14
# For the quadratic parts A.
_SAME_A = 4e-15
# For one A that has been reached by different sequences of gates.
_SAME_PATH = 1e-13

# A merge that leaves less than this fraction of the largest amplitude counts as a cancellation.
# Set by hand; it changes when lost digits are warned of or refused, and not the state.
_CANCELS = 1e-3
# Keeps the division by the size of a zero state finite. Set by hand, near the smallest float.
_SMALLEST_SIZE = 1e-300


@lru_cache(maxsize=64)
def _random_direction(size: int) -> np.ndarray:
    """Return a fixed vector of random phases, whose moduli add up to 1."""
    return np.exp(2j * np.pi * np.random.default_rng(size).random(size)) / max(size, 1)


def _equal_classes(values: np.ndarray, tolerance: float, kind: Index | None = None) -> Index | None:
    """Give one number to the equal slices of `values` (batch, slices, ...). None if all differ.

    To avoid comparing all pairs, each slice is projected on a random direction. Equal slices then
    have equal keys, so they are neighbours once sorted, and only neighbours are compared in full.
    Slices of different `kind` (slices,) are never equal.
    """
    count = values.shape[1]
    vectors = values.swapaxes(0, 1).reshape(count, values.size // count)
    keys = (vectors @ _random_direction(vectors.shape[1])).real
    order = keys.argsort() if kind is None else np.lexsort((keys, kind))
    tolerance *= 1 + np.abs(vectors).max(initial=0)
    keys = keys[order]
    # These are the places in the sorted order whose successor has nearly the same key.
    close = (np.abs(keys[1:] - keys[:-1]) <= tolerance).nonzero()[0]
    if not len(close):
        return None

    first, second = order[close], order[close + 1]
    is_equal = np.abs(vectors[first] - vectors[second]).max(axis=1, initial=0) <= tolerance
    if kind is not None:
        is_equal &= kind[first] == kind[second]
    if not is_equal.any():
        return None

    starts_class = np.ones(count, np.intp)
    starts_class[close[is_equal] + 1] = 0
    classes = np.empty_like(starts_class)
    classes[order] = starts_class.cumsum() - 1
    return classes


def with_shared_quadratics(table: Gaussians, tolerance: float = _SAME_A) -> Gaussians:
    """Return the same Gaussians, with each distinct matrix A stored once."""
    if table.A.shape[1] == 1 or xp.traced(table.A):
        return table
    classes = _equal_classes(table.A, tolerance)
    if classes is None:
        return table
    A = table.A[:, representatives(classes, classes.max() + 1)]
    return replace(table, A=A, group=classes[table.group])


def coinciding_classes(table: Gaussians, tolerance: float = _SAME_B) -> Index | None:
    """Give one number to the Gaussians that are equal up to a factor. None if all differ.

    Equal matrices A must already be shared, as `with_shared_quadratics` leaves them.
    """
    if len(table) == 1 or xp.traced(table.A, table.b):
        return None
    return _equal_classes(table.b, tolerance, table.group if table.A.shape[1] > 1 else None)


def _survivors(table: Gaussians, classes: Index) -> Gaussians:
    """Return one Gaussian for each class, as large as its largest, so that no factor overflows."""
    if not table.variables:
        return Gaussians.constant().scaled(xp.largest(xp.real(table.c))[:, None])
    survivors = table.select(representatives(classes, classes.max() + 1))
    c = xp.value(table.c)
    if c is None:
        # There are no values while JAX compiles.
        return survivors
    order = classes.argsort()
    class_starts = classes[order].searchsorted(np.arange(len(survivors)))
    largest = np.maximum.reduceat(c.real[:, order], class_starts, axis=1)
    return survivors.scaled(largest - xp.detach(survivors.c).real)


def merged(state: State) -> State:
    """Return the same state with no two Gaussians that are equal up to a factor."""
    table = with_shared_quadratics(state.gaussians)
    # With no variables, every Gaussian is a number, so all are in one class.
    classes = coinciding_classes(table) if table.variables else 0 * table.group
    if classes is None or len(table) == 1:
        return state if table is state.gaussians else state.with_gaussians(table)
    if state.centres > 0:
        # The next compression starts its fit from the first kets. So the classes are renumbered in
        # the order in which they first appear.
        first_appearance = np.unique(classes, return_index=True)[1]
        classes = first_appearance.argsort().argsort()[classes]

    survivors = _survivors(table, classes)
    factors = xp.exp(table.c - xp.take(survivors.c, classes, 1))
    register = state.register
    amplitudes = register.amplitudes * xp.take(factors, register.term, 1)[..., None, None]
    register = register.with_amplitudes(amplitudes).with_terms(classes[register.term]).summed()
    state = state.with_parts(survivors, register)

    # Rows that nearly cancel when they are added lose digits.
    size_before = xp.largest(xp.absolute(xp.detach(amplitudes)))
    size_after = xp.largest(xp.absolute(xp.detach(register.amplitudes)))
    fraction = size_after / xp.maximum(size_before, _SMALLEST_SIZE)
    if state.density:
        # What rounding leaves in one density term does not cancel in the next merge, so successive
        # cancellations multiply. Masks make the choice, because JAX may be compiling these arrays.
        earlier_loss = (fraction < _CANCELS) * state.surviving + (fraction >= _CANCELS)
        fraction = fraction * earlier_loss
    state.surviving = xp.minimum(state.surviving, fraction)
    return state


def superposed(kets: Sequence[State], weights: Sequence[complex]) -> State:
    """Return Σ_k weights[k] kets[k], for the stored arrays of kets that have come from one state.

    Everything else, such as `log_scale` and the record of errors, is that of the first ket.
    """
    layout = kets[0].register.including(wire for ket in kets for wire in ket.register.wires)
    parts = []
    term_offset = 0
    for ket, weight in zip(kets, weights, strict=True):
        rows = ket.register.like(layout)
        parts.append(rows.with_rows(rows.term + term_offset, rows.bits, rows.amplitudes * weight))
        term_offset += len(ket.gaussians)
    table = with_shared_quadratics(Gaussians.joined([ket.gaussians for ket in kets]), _SAME_PATH)
    return merged(kets[0].with_parts(table, Register.stacked(parts)))
