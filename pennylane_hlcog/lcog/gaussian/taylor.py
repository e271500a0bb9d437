"""Taylor coefficients of Gaussians: exact photon numbers without more terms.

|n> is the n-th normalised Taylor coefficient in y of exp(z y), and counting n photons takes that
coefficient of the measured variable. Such a variable is *held*: never integrated, and resolved
last by the multidimensional Hermite recurrence.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from .. import xp
from ..runtime.errors import TermLimitError
from ..runtime.indexing import Index
from ..runtime.labels import Bra, Label, Labels
from ..xp import Array
from . import sieve, taylor_sum

MAX_TABLE = 1 << 24  # entries of one Gaussian's table of coefficients, times its dimensions
MAX_WORK = 1 << 33  # the same, over all the Gaussians of one read-out
_MANY_VARIABLES, _LARGE_TABLE, _MAX_SIEVED = 8, 1 << 17, 1 << 31
_RESCALE_EVERY = 8
_LITTLE_CANCELLATION = 64
_SUM_ERROR = 2e-12  # of the sum of the magnitudes of its terms


@dataclass(frozen=True, slots=True)
class GeneratingVariables:
    """Variables whose coefficient of order `orders` is wanted, or a weighted sum up to it."""

    labels: Labels
    orders: tuple[int, ...]
    weights: Array | None = None  # (batch, *(order + 1))

    def renamed(self, rename: Callable[[Label], Label]) -> "GeneratingVariables":
        return GeneratingVariables(tuple(map(rename, self.labels)), self.orders, self.weights)

    def conj(self) -> "GeneratingVariables":
        weights = None if self.weights is None else xp.conj(self.weights)
        return GeneratingVariables(self.labels, self.orders, weights)

    def on_bra(self) -> "GeneratingVariables":
        return self.conj().renamed(Bra)


def generating_labels(generating: Sequence[GeneratingVariables]) -> Labels:
    return tuple(label for group in generating for label in group.labels)


def table_size(generating: Sequence[GeneratingVariables]) -> int:
    return prod(order + 1 for group in generating for order in group.orders)


def require_affordable(orders: Sequence[int], gaussians: int) -> None:
    size = prod(order + 1 for order in orders) * len(orders)
    if size > MAX_TABLE or size * gaussians > MAX_WORK:
        raise TermLimitError(
            f"Exact photon numbers up to {tuple(orders)} (kets and bras) need {size:,} Taylor "
            f"coefficients for each of {gaussians:,} Gaussians; the limits are {MAX_TABLE:,} each "
            f"and {MAX_WORK:,} in all. Prepare, count or export fewer photons or modes."
        )


def _suits_sieve(orders: Sequence[int]) -> bool:
    size = prod(order + 1 for order in orders) * len(orders)
    return len(orders) >= _MANY_VARIABLES and size > _LARGE_TABLE and min(orders) > 0


def require_resolvable(generating: Sequence[GeneratingVariables], gaussians: int) -> None:
    """Many variables of fixed order need no table, and may turn out to make a permanent."""
    orders = tuple(n for group in generating for n in group.orders)
    if all(group.weights is None for group in generating) and _suits_sieve(orders):
        points = sieve.point_count(orders)
        if (points if gaussians > 1 else points**0.5) * sum(orders) * gaussians <= _MAX_SIEVED:
            return
    require_affordable(orders, gaussians)


class _Layer(NamedTuple):
    """The multi-indices m of one total degree."""

    roots: np.ndarray  # (indices, variables): sqrt(m)
    below: Index  # where m − e_j is in the layer before
    wanted: Index  # the indices that the caller keeps


@lru_cache(maxsize=16)
def _layers(orders: tuple[int, ...], kept: int) -> tuple[list[_Layer], Index]:
    """The layers of a table whose last `kept` axes are wanted whole, and the others at the top."""
    shape = tuple(order + 1 for order in orders)
    index = np.indices(shape, dtype=np.int32).reshape(len(shape), -1).T
    degree = index.sum(axis=1)
    members = np.split(np.argsort(degree, kind="stable"), np.bincount(degree).cumsum()[:-1])
    position = np.empty(len(degree), np.intp)
    strides = np.array([prod(shape[j + 1 :]) for j in range(len(shape))])
    first_wanted = len(degree) - prod(shape[len(shape) - kept :])
    layers, collected = [], []
    for flat in members:
        position[flat] = np.arange(len(flat))
        m = index[flat]
        below = np.where(m > 0, position[flat[:, None] - strides * (m > 0)], 0)
        wanted = (flat >= first_wanted).nonzero()[0]
        layers.append(_Layer(np.sqrt(m), below, wanted))
        collected.append(flat[wanted])
    return layers, np.argsort(np.concatenate(collected))


def coefficients(A: Array, b: Array, c: Array, orders: tuple[int, ...], kept: int) -> Array:
    """Normalised Taylor coefficients g[m] = ∂^m exp(c + b·y + y·A·y/2) / sqrt(m!) at y = 0.

    The last `kept` variables run from 0 to their order, flattened into a new last axis; the others
    are fixed at their order.

    Two variables of high order can defeat either method. The recurrence fails on bright, squeezed,
    mixed states, and the sum fails where its terms alternate, as for a displaced Fock state. The
    sum knows its own error, so the recurrence is used only where it lies within that.
    """
    if not taylor_sum.applies(orders):
        return _by_recurrence(A, b, c, orders, kept)
    values, sizes = taylor_sum.by_sum(A, b, c, orders, kept)
    results = xp.absolute(xp.detach(values))
    if not xp.traced(sizes) and (sizes.max(-1) <= _LITTLE_CANCELLATION * results.max(-1)).all():
        return values
    others = _by_recurrence(A, b, c, orders, kept)
    agrees = xp.absolute(xp.detach(others) - xp.detach(values)) <= _SUM_ERROR * sizes
    better = (agrees & (sizes > _LITTLE_CANCELLATION * results)) * 1.0
    return (
        values
        if not xp.traced(better) and not better.any()
        else better * others + (1 - better) * values
    )


def _by_recurrence(A: Array, b: Array, c: Array, orders: tuple[int, ...], kept: int) -> Array:
    """Averaging over the direction of each step is far more stable than a fixed direction."""
    layers, arrangement = _layers(orders, kept)
    count = len(orders)
    g: Array = np.ones((*b.shape[:-1], 1), complex)
    lowered: Array = None
    log_scale = c[..., None]
    pieces = []
    for degree, layer in enumerate(layers):
        if degree:
            raised = g[..., None] * b[..., None, :]
            if lowered is not None:
                raised = raised + lowered @ A
            raised = raised.reshape(*raised.shape[:-2], -1)
            steps = xp.take(raised, layer.below * count + np.arange(count), -1)
            lowered = xp.take(g, layer.below, -1) * layer.roots
            g = (steps * (layer.roots / degree)).sum(-1)
            if degree % _RESCALE_EVERY == 0:
                scale = xp.maximum(xp.detach(xp.absolute(g)).max(axis=-1), 1.0)[..., None]
                g, lowered = g / scale, lowered / scale[..., None]
                log_scale = log_scale + xp.log(scale)
        if len(layer.wanted):
            pieces.append(xp.take(g, layer.wanted, -1) * taylor_sum.bounded_exp(log_scale))
    return xp.take(xp.concatenate(pieces, -1), arrangement, -1)


def _checked(A: Array, b: Array, c: Array, orders: tuple[int, ...], kept: int) -> Array:
    """`coefficients`, by the sieve where that is cheaper, or a refusal."""
    if not kept and _suits_sieve(orders):
        points = sieve.point_count(orders) ** (1 if sieve.two_sides(A, b) is None else 0.5)
        if points * sum(orders) <= (MAX_TABLE if xp.traced(A, b) else _MAX_SIEVED):
            return sieve.coefficient(A, b, c, orders)[..., None]
    require_affordable(orders, 1)
    return coefficients(A, b, c, orders, kept)


def resolve(
    labels: Labels,
    A: Array,
    b: Array,
    c: Array,
    generating: Sequence[GeneratingVariables],
    expanded: Sequence[tuple[Label, int]] = (),
) -> Array:
    """Resolve the held variables of Gaussians with batch axis first and variables last.

    The new last axis has the coefficients of the `expanded` variables, each up to its order,
    flattened. Any other variable is set to zero.
    """
    fixed = [group for group in generating if group.weights is None]
    weighted = [group for group in generating if group.weights is not None]
    axes = [pair for g in fixed for pair in zip(g.labels, g.orders, strict=True)]
    top_only = len(axes)
    axes += expanded
    axes += [pair for g in weighted for pair in zip(g.labels, g.orders, strict=True)]
    if not axes:
        return xp.exp(c)[..., None]
    at = np.array([labels.index(label) for label, _ in axes])
    orders = tuple(order for _, order in axes)
    A, b = xp.take(xp.take(A, at, -1), at, -2), xp.take(b, at, -1)
    half = len(axes) // 2
    mirrored = top_only == len(axes) and orders[:half] == orders[half:]
    if mirrored and type(A) is np.ndarray and not A[..., :half, half:].any():
        # Apart, the ket's and the bra's recurrences are shorter and more stable.
        ket, bra = (
            _checked(A[..., side, side], b[..., side], 0.5 * c, orders[side], 0)
            for side in (slice(half), slice(half, None))
        )
        return ket * bra
    table = _checked(A, b, c, orders, len(axes) - top_only)
    for group in reversed(weighted):
        size = table_size([group])
        weights: Array = group.weights
        column = weights.reshape(-1, *(1,) * (len(table.shape) - 2), size, 1)
        table = (table.reshape(*table.shape[:-1], -1, size) @ column)[..., 0]
    return table


#: The name by which a state that an earlier release pickled refers to this class.
Held = GeneratingVariables
