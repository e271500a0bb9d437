"""Taylor coefficients of Gaussians: exact photon numbers without more terms.

The Bargmann function of |n> is the n-th normalised Taylor coefficient in y of exp(z y), which is a
Gaussian. Likewise, counting n photons takes that coefficient of the measured variable. Such a y is
a *generating variable*: it is carried through the circuit, never integrated over, and *resolved*
last, by taking

    g[m] = ∂^m exp(c + b·y + y·A·y/2) / √m!    at y = 0,

for a multi-index m. There are three methods, among which this module chooses:

- The multidimensional Hermite recurrence, here, which works through every index below m.
- A sum that stays stable when two variables have high orders (`taylor_sum`).
- A sieve that needs no table, for one coefficient in many variables (`sieve`).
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

# Set by hand, to bound memory: the entries of one Gaussian's table of coefficients, times its
# number of variables. A larger table is refused.
MAX_TABLE = 1 << 24
# Set by hand, to bound time: the same count over all the Gaussians of one read-out.
MAX_WORK = 1 << 33
# Set by hand: the sieve is tried from this many variables on. It trades one method for another.
_MANY_VARIABLES = 8
# Set by hand, likewise: the sieve is tried only above this count, measured as for `MAX_TABLE`.
_LARGE_TABLE = 1 << 17
# Set by hand, to bound time: the sieve's points times its degree. Beyond it a table is needed,
# which usually means a refusal.
_MAX_SIEVED = 1 << 31
# Set by hand: the steps of the recurrence between rescalings. Too many could overflow.
_RESCALE_EVERY = 8
# Set by hand: a sum is accepted outright if the moduli of its terms add up to at most this many
# times its result. A larger value loses digits, and a smaller one runs both methods more often.
_LITTLE_CANCELLATION = 64
# Set by hand: the error allowed to the sum, relative to the total modulus of its terms. If it is
# too large a failed recurrence may be believed, and if too small a good one is passed over.
_SUM_ERROR = 2e-12


@dataclass(frozen=True, slots=True)
class GeneratingVariables:
    """Variables whose coefficient of order `orders` is wanted, or a weighted sum up to it.

    Without weights they stand for a number state. With them they stand for the superposition
    Σ_m weights[m] |m>.
    """

    labels: Labels
    orders: tuple[int, ...]
    weights: Array | None = None  # (batch, *(order + 1))

    def renamed(self, rename: Callable[[Label], Label]) -> "GeneratingVariables":
        """Apply a function to each label."""
        return GeneratingVariables(tuple(map(rename, self.labels)), self.orders, self.weights)

    def conj(self) -> "GeneratingVariables":
        """Conjugate the weights, keeping the labels."""
        weights = None if self.weights is None else xp.conj(self.weights)
        return GeneratingVariables(self.labels, self.orders, weights)

    def on_bra(self) -> "GeneratingVariables":
        """Return the copy that belongs to the bra side of a density matrix."""
        return self.conj().renamed(Bra)


def generating_labels(generating: Sequence[GeneratingVariables]) -> Labels:
    """Return the labels of all these groups of variables, in order."""
    return tuple(label for group in generating for label in group.labels)


def table_size(generating: Sequence[GeneratingVariables]) -> int:
    """Return the number of multi-indices up to the orders of all these variables."""
    return prod(order + 1 for group in generating for order in group.orders)


def require_affordable(orders: Sequence[int], gaussians: int) -> None:
    """Refuse if this many Gaussians' tables of coefficients would exceed the limits."""
    size = prod(order + 1 for order in orders) * len(orders)
    if size > MAX_TABLE or size * gaussians > MAX_WORK:
        raise TermLimitError(
            f"Exact photon numbers up to {tuple(orders)} (kets and bras) need {size:,} Taylor "
            f"coefficients for each of {gaussians:,} Gaussians; the limits are {MAX_TABLE:,} each "
            f"and {MAX_WORK:,} in all. Prepare, count or export fewer photons or modes."
        )


def _suits_sieve(orders: Sequence[int]) -> bool:
    """Whether one coefficient of these orders is better sieved than taken from a table."""
    size = prod(order + 1 for order in orders) * len(orders)
    return len(orders) >= _MANY_VARIABLES and size > _LARGE_TABLE and min(orders) > 0


def require_resolvable(generating: Sequence[GeneratingVariables], gaussians: int) -> None:
    """Refuse early if neither the sieve nor a table could resolve these variables."""
    orders = tuple(order for group in generating for order in group.orders)
    if all(group.weights is None for group in generating) and _suits_sieve(orders):
        points: float = sieve.point_count(orders)
        if gaussians <= 1:
            # The sieve averages over a grid with one axis for each variable. A lone Gaussian may
            # turn out to give a permanent, which needs only half of those axes, and so about the
            # root of the points. `_coefficients_within_limits` checks again when that is known.
            points = points**0.5
        if points * sum(orders) * gaussians <= _MAX_SIEVED:
            return
    require_affordable(orders, gaussians)


class _Layer(NamedTuple):
    """The multi-indices m of one total degree."""

    roots: np.ndarray  # (indices, variables): sqrt(m)
    below: Index  # where m − e_j is in the layer before
    wanted: Index  # the indices that the caller keeps


@lru_cache(maxsize=16)
def _layers(orders: tuple[int, ...], kept: int) -> tuple[list[_Layer], Index]:
    """Sort the multi-indices up to `orders` into layers of equal total degree.

    The caller wants every index of the last `kept` axes, and only the highest of the others. The
    second result is the permutation that takes those entries from layer order to row-major order.
    """
    shape = tuple(order + 1 for order in orders)
    multi_indices = np.indices(shape, dtype=np.int32).reshape(len(shape), -1).T
    degrees = multi_indices.sum(axis=1)
    layer_ends = np.bincount(degrees).cumsum()[:-1]
    flat_by_layer = np.split(np.argsort(degrees, kind="stable"), layer_ends)
    strides = np.array([prod(shape[j + 1 :]) for j in range(len(shape))])
    # In row-major order, the wanted entries are the last ones of the table.
    first_wanted = len(degrees) - prod(shape[len(shape) - kept :])

    position_in_layer = np.empty(len(degrees), np.intp)
    layers = []
    wanted_flat = []
    for flat in flat_by_layer:
        position_in_layer[flat] = np.arange(len(flat))
        m = multi_indices[flat]
        # Where m_j = 0 there is no index below. Any will do, since it is multiplied by √m_j.
        below = np.where(m > 0, position_in_layer[flat[:, None] - strides * (m > 0)], 0)
        wanted = (flat >= first_wanted).nonzero()[0]
        layers.append(_Layer(np.sqrt(m), below, wanted))
        wanted_flat.append(flat[wanted])
    return layers, np.argsort(np.concatenate(wanted_flat))


def coefficients(A: Array, b: Array, c: Array, orders: tuple[int, ...], kept: int) -> Array:
    """Return the normalised Taylor coefficients g[m] = ∂^m exp(c + b·y + y·A·y/2) / √m! at y = 0.

    The shapes are A (..., V, V), b (..., V) and c (...). The last `kept` variables run from 0 to
    their order, flattened into a new last axis; the others are fixed at their order.

    Two variables of high order can defeat either method. The recurrence fails on bright, squeezed,
    mixed states, and the sum fails where its terms alternate, as for a displaced Fock state. The
    sum knows its own error, so the recurrence is used only where it lies within that.
    """
    if not taylor_sum.applies(orders):
        return _by_recurrence(A, b, c, orders, kept)
    summed, term_moduli = taylor_sum.by_sum(A, b, c, orders, kept)
    moduli = xp.absolute(xp.detach(summed))
    can_inspect = not xp.traced(term_moduli)
    if can_inspect and (term_moduli.max(-1) <= _LITTLE_CANCELLATION * moduli.max(-1)).all():
        return summed

    recurred = _by_recurrence(A, b, c, orders, kept)
    agrees = xp.absolute(xp.detach(recurred) - xp.detach(summed)) <= _SUM_ERROR * term_moduli
    sum_cancels = term_moduli > _LITTLE_CANCELLATION * moduli
    # The choice is made with weights of 0 and 1, because compiled code cannot branch on values.
    use_recurrence = (agrees & sum_cancels) * 1.0
    if not xp.traced(use_recurrence) and not use_recurrence.any():
        return summed
    return use_recurrence * recurred + (1 - use_recurrence) * summed


def _by_recurrence(A: Array, b: Array, c: Array, orders: tuple[int, ...], kept: int) -> Array:
    """Compute `coefficients` one total degree at a time, by the Hermite recurrence.

    A step in direction j, from k = m − e_j, is

        √m_j g[m] = b_j g[k] + Σ_i A_ij √k_i g[k − e_i].

    Averaging over the directions, with weights m_j/|m|, is far more stable than any fixed one. In
    the loop, `g` is one layer (..., indices) in units of exp(log_scale). `lowered` holds
    √k_i g[k − e_i] and `raised` the right-hand side, each with a further axis for the direction.
    """
    layers, to_row_major = _layers(orders, kept)
    variable_count = len(orders)
    g: Array = np.ones((*b.shape[:-1], 1), complex)
    lowered: Array = None
    log_scale = c[..., None]
    wanted_by_layer = []
    for degree, layer in enumerate(layers):
        if degree:
            raised = g[..., None] * b[..., None, :]
            if lowered is not None:
                raised = raised + lowered @ A
            raised = raised.reshape(*raised.shape[:-2], -1)
            steps = xp.take(raised, layer.below * variable_count + np.arange(variable_count), -1)
            lowered = xp.take(g, layer.below, -1) * layer.roots
            g = (steps * (layer.roots / degree)).sum(-1)
            if degree % _RESCALE_EVERY == 0:
                scale = xp.maximum(xp.detach(xp.absolute(g)).max(axis=-1), 1.0)[..., None]
                g = g / scale
                lowered = lowered / scale[..., None]
                log_scale = log_scale + xp.log(scale)
        if len(layer.wanted):
            wanted_by_layer.append(xp.take(g, layer.wanted, -1) * taylor_sum.bounded_exp(log_scale))
    return xp.take(xp.concatenate(wanted_by_layer, -1), to_row_major, -1)


def _coefficients_within_limits(
    A: Array, b: Array, c: Array, orders: tuple[int, ...], kept: int
) -> Array:
    """Return `coefficients`, by the sieve where that is cheaper, or refuse if it is too costly."""
    if not kept and _suits_sieve(orders):
        points: float = sieve.point_count(orders)
        if sieve.bipartition(A, b) is not None:
            points = points**0.5
        # Differentiation keeps every intermediate array, so the limit on memory applies to it.
        limit = MAX_TABLE if xp.traced(A, b) else _MAX_SIEVED
        if points * sum(orders) <= limit:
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
    """Take the Taylor coefficients, or their weighted sums, that generating variables stand for.

    Args:
        labels: The V variables of the Gaussians. Any that is not named below is set to zero.
        A, b, c: The Gaussians, with shapes (batch, ..., V, V), (batch, ..., V) and (batch, ...).
        generating: The variables to resolve.
        expanded: Further variables, each with an order up to which all coefficients are wanted.

    Returns:
        Shape (batch, ..., entries), where the last axis runs over the flattened multi-indices of
        the `expanded` variables. It has length 1 if there are none.
    """
    fixed = [group for group in generating if group.weights is None]
    weighted = [group for group in generating if group.weights is not None]
    # The axes of the table, as (label, order). Those that are needed in full come last.
    axes = [axis for group in fixed for axis in zip(group.labels, group.orders, strict=True)]
    fixed_count = len(axes)
    axes += expanded
    axes += [axis for group in weighted for axis in zip(group.labels, group.orders, strict=True)]
    if not axes:
        return xp.exp(c)[..., None]
    positions = np.array([labels.index(label) for label, _ in axes])
    orders = tuple(order for _, order in axes)
    A = xp.take(xp.take(A, positions, -1), positions, -2)
    b = xp.take(b, positions, -1)

    half = len(axes) // 2
    halves_match = fixed_count == len(axes) and orders[:half] == orders[half:]
    if halves_match and type(A) is np.ndarray and not A[..., :half, half:].any():
        # Nothing couples the ket's variables to the bra's, so the coefficient is a product. Apart,
        # the two recurrences are shorter and more stable.
        ket, bra = (
            _coefficients_within_limits(A[..., side, side], b[..., side], 0.5 * c, orders[side], 0)
            for side in (slice(half), slice(half, None))
        )
        return ket * bra

    table = _coefficients_within_limits(A, b, c, orders, len(axes) - fixed_count)
    # Contract the weighted groups one by one, from the axes that vary fastest.
    for group in reversed(weighted):
        size = table_size([group])
        weights: Array = group.weights
        column = weights.reshape(-1, *(1,) * (len(table.shape) - 2), size, 1)
        table = (table.reshape(*table.shape[:-1], -1, size) @ column)[..., 0]
    return table


#: The name by which a state that an earlier release pickled refers to this class.
Held = GeneratingVariables
