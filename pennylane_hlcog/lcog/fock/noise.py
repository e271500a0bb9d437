"""Loss, gain and dephasing on photon-number amplitudes, by their Kraus operators.

The axes are (batch, rows, ensemble, wires...). The state is a sum over its *rows*, which may differ
in the bits of control qubits, and an incoherent mixture of the kets in its *ensemble*. Parameters
have shape (batch, 1 or rows). On a ket, a channel multiplies the ensemble by its number of Kraus
operators. On a density matrix, which has a ket and a bra axis for each mode, it sums over them.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, gammaln, nbdtrc

from .. import xp
from ..gaussian.taylor_sum import scaled_powers
from ..xp import Array
from .axes import along, concrete_value, window
from .fock_truncation import FockTruncation, level_weights

# Set by hand: for gain, the chance of exchange is kept this far below 1, where the negative
# binomial distribution is not defined. A larger gap would underestimate the strongest gains.
_GAP_BELOW_CERTAINTY = 1e-15
# Set by hand: the search for the number of exchanged photons stops here. What lies beyond is still
# reported as dropped.
_MOST_EXCHANGED = 1 << 24
# Set by hand: added to a chance of exchange, to keep its logarithm finite. It cancels from results.
_TINY_LEAK = 1e-30


class Exchange(NamedTuple):
    """Loss or gain, with the Kraus operators factor · sqrt(C(n + k, k)) keptⁿ leakedᵏ.

    Operator k connects the levels n and n + k: loss goes down, and gain goes up. For loss with
    transmission T, kept = √T and leaked = √(1 − T). `leaked` has a last axis for the modes of the
    environment, among which the k photons are shared multinomially.
    """

    kept: Array
    leaked: Array
    factor: Array
    is_gain: bool


def _weight_beyond(k: int, chance: float, weights: np.ndarray, is_gain: bool) -> np.ndarray:
    """Return the weight that exchanges more than k photons, for each batch member.

    From level n, the number lost is binomial, and the number gained is negative binomial. `chance`
    is |leaked|², and `weights` has shape (levels, batch).
    """
    n = np.arange(len(weights))
    beyond = nbdtrc(k, n + 1, 1 - chance) if is_gain else bdtrc(np.minimum(k, n), n, chance)
    return np.asarray(beyond @ weights)


def _most_exchanged(
    weights: np.ndarray, leak: np.ndarray, is_gain: bool, drop: float
) -> tuple[int, float]:
    """Return the most photons worth following, and the weight of what exchanges more.

    That weight is at most the fraction `drop` of each batch member, for the largest `leak`.
    """
    largest_chance = 1 - _GAP_BELOW_CERTAINTY if is_gain else 1.0
    chance = min(float(leak.max()), largest_chance)
    allowed = drop * weights.sum(0)

    def is_enough(k: int) -> bool:
        return not (_weight_beyond(k, chance, weights, is_gain) > allowed).any()

    # Bracket the answer by doubling, and then bisect.
    too_few, enough = -1, 4
    while not is_enough(enough) and enough < _MOST_EXCHANGED:
        too_few = enough
        enough *= 2
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if is_enough(middle):
            enough = middle
        else:
            too_few = middle
    return enough, float(np.nanmax(_weight_beyond(enough, chance, weights, is_gain)))


def _placed(values: Array, axis: int, ndim: int) -> Array:
    """Reshape values (batch, rows, levels) to broadcast along one of `ndim` axes."""
    return values.reshape(*values.shape[:2], *(1,) * (axis - 2), -1, *(1,) * (ndim - axis - 1))


def _log_root_binomial(n: np.ndarray, k: np.ndarray | int) -> np.ndarray:
    """Return log sqrt(C(n + k, k))."""
    return np.asarray(0.5 * (gammaln(n + k + 1) - gammaln(n + 1) - gammaln(k + 1)))


def exchanged_ket(
    amplitudes: Array, axis: int, exchange: Exchange, truncation: FockTruncation, drop: float
) -> tuple[Array, float]:
    """Apply loss or gain to an ensemble, with one new ket for each old one and Kraus operator.

    Operators that together hold at most the fraction `drop` of the weight are left out. The second
    result is the weight that they hold.
    """
    size = amplitudes.shape[axis]
    environment_modes = exchange.leaked.shape[-1]
    leak = (np.abs(concrete_value(exchange.leaked)) ** 2).sum(-1)
    populations = level_weights(np.moveaxis(concrete_value(amplitudes), axis, 0))
    most, dropped = _most_exchanged(populations, leak, exchange.is_gain, drop)
    levels = size + most if exchange.is_gain else size
    truncation.require(
        amplitudes, axis, levels, (most + 1) ** environment_modes / environment_modes
    )
    elements, source = _kraus_elements(exchange, most, size, levels)

    # With the mode last, taking the sources gives the axes (batch, rows, ..., operator, level).
    kets = xp.take(amplitudes.swapaxes(axis, -1), source, -1)
    between = (1,) * (len(amplitudes.shape) - 3)
    kets = kets * elements.reshape(*elements.shape[:2], *between, *elements.shape[2:])
    # Move the operator's axis next to the ensemble's, and merge the two.
    last = len(kets.shape) - 1
    kets = kets.transpose((0, 1, last - 1, *range(2, last - 1), last))
    return kets.reshape(*kets.shape[:2], -1, *kets.shape[4:]).swapaxes(axis, -1), dropped


def _kraus_elements(
    exchange: Exchange, most: int, size: int, levels: int
) -> tuple[Array, np.ndarray]:
    """Return the Kraus operators that exchange up to `most` photons, from `size` to `levels`.

    Each has one element in each row. The results are those elements, (batch, rows, operators,
    levels), and the level that each multiplies, (operators, levels).
    """
    environment_modes = exchange.leaked.shape[-1]
    # An operator is labelled by the photons in each mode of the environment, k in all.
    patterns = product(range(most + 1), repeat=environment_modes)
    photons = np.array([pattern for pattern in patterns if sum(pattern) <= most])
    k = photons.sum(1)[:, None]
    level = np.arange(levels)
    source = level - k if exchange.is_gain else level + k
    has_source = (source >= 0) & (source < size)
    n = np.where(has_source, np.minimum(level, source), 0)

    # The moduli are combined as logarithms, because a binomial can overflow and a power underflow.
    kept_phases, log_kept = scaled_powers(exchange.kept, size)
    leaked_phases, log_leaked = scaled_powers(exchange.leaked, most + 1)
    log_root_multinomial = 0.5 * (gammaln(k[:, 0] + 1) - gammaln(photons + 1).sum(1))
    log_shares = log_root_multinomial + log_leaked @ photons.T
    log_moduli = _log_root_binomial(n, k) + log_kept[..., None, None] * n + log_shares[..., None]
    elements = xp.take(kept_phases, n, -1) * np.exp(np.where(has_source, log_moduli, -np.inf))
    for mode in range(environment_modes):
        elements = elements * xp.take(leaked_phases[:, :, mode], photons[:, mode], -1)[..., None]
    return elements * exchange.factor[..., None, None], source * has_source


def exchanged_density(
    amplitudes: Array,
    axes: tuple[int, int],
    ket: Exchange,
    bra: Exchange,
    weights: Array,
    truncation: FockTruncation,
) -> Array:
    """Return Σ_k K_k ρ L_k†, for the Kraus operators K of `ket` and L of `bra`.

    The two differ where a qubit controls the channel. `axes` are the mode's ket and bra axes, and
    `weights` (batch, 1, environment modes) multiply |leaked|². The sum over the ways to share k
    photons among those modes is the k-th power of Σ weights · ket.leaked · bra.leaked*.
    """
    size = amplitudes.shape[axes[0]]
    ndim = len(amplitudes.shape)
    is_gain = ket.is_gain
    leaks = [_chance_of_exchange(side, weights) for side in (ket, bra)]
    # These bound the trace norm in each level of the ket side; see `FockTruncation.tails`.
    level_norms = np.sqrt(level_weights(np.moveaxis(concrete_value(amplitudes), axes[0], 0)))
    level_norms = level_norms * truncation.others(amplitudes, axes[0]) ** 0.25
    drop = truncation.truncation_tol / size
    most, dropped = _most_exchanged(level_norms, np.maximum(*leaks), is_gain, drop)
    # Even where nothing leaks, the k-th derivative by the leak needs k photons exchanged.
    most = max(most, xp.orders_wanted(weights, ket.leaked))
    levels = size + most if is_gain else size
    truncation.require(amplitudes, axes[0], levels, levels / size)
    truncation.charge(dropped)

    # The moduli of the leaks are divided out here, and put back as logarithms with the binomials.
    overlap = (ket.leaked * xp.conj(bra.leaked) * weights).sum(-1) / np.sqrt(leaks[0] * leaks[1])
    kept_powers = [scaled_powers(kept, size) for kept in (ket.kept, xp.conj(bra.kept))]
    coefficient = (ket.factor * xp.conj(bra.factor))[..., None]
    total: Array = 0
    for k in range(most + 1 if is_gain else min(most + 1, size)):
        # Loss takes the levels from k up and puts them at 0. Gain takes all and puts them at k.
        source_start, target_start = (0, k) if is_gain else (k, 0)
        count = size - source_start
        term = amplitudes
        for axis in axes:
            term = window(term, axis, source_start, count)
        n = np.arange(count)
        log_binomials = _log_root_binomial(n, k)
        for axis, (phases, log_kept), leak in zip(axes, kept_powers, leaks, strict=True):
            log_moduli = log_binomials + log_kept[..., None] * n + 0.5 * k * np.log(leak)[..., None]
            diagonal = phases[..., :count] * np.exp(log_moduli)
            if axis == axes[0]:
                diagonal = diagonal * coefficient
            term = term * _placed(diagonal, axis, ndim)
        for axis in axes:
            term = window(term, axis, -target_start, levels)
        total = total + term
        coefficient = coefficient * overlap[..., None]
    return total


def _chance_of_exchange(exchange: Exchange, weights: Array) -> np.ndarray:
    """Return Σ weights · |leaked|² as a positive constant, with shape (batch, rows)."""
    return (
        np.abs((np.abs(concrete_value(exchange.leaked)) ** 2 * concrete_value(weights)).sum(-1))
        + _TINY_LEAK
    )


def dephased_density(amplitudes: Array, axes: tuple[int, int], gamma: Array) -> Array:
    """Multiply <m|ρ|n> by exp(−γ (m − n)²/2), where `axes` are those of m and n."""
    ndim = len(amplitudes.shape)
    n = np.arange(amplitudes.shape[axes[0]])
    squared_gaps = (along(n, axes[0], ndim) - along(n, axes[1], ndim)) ** 2
    return amplitudes * xp.exp(
        -0.5 * gamma.reshape(*gamma.shape, *(1,) * (ndim - 2)) * squared_gaps
    )


def random_phases(spread: float, drop: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for the mean of exp(ikx) over a standard normal x, for |k| ≤ spread.

    This is the trapezoid rule. Its missing tails fall as exp(−width²/2), and its aliasing as
    exp(−(2π/step − k)²/2). The width and the step put both below `drop`.
    """
    width = (2 * np.log(8 / drop)) ** 0.5
    step = 2 * np.pi / (spread + width)
    nodes_per_side = int(width / step) + 1
    nodes = step * np.arange(-nodes_per_side, nodes_per_side + 1)
    return nodes, step * np.exp(-0.5 * nodes**2) / (2 * np.pi) ** 0.5


def dephased_ket(amplitudes: Array, axis: int, sigma: Array, nodes: Array, weights: Array) -> Array:
    """Dephase an ensemble, as a mixture of rotations by the angles sigma · node.

    The nodes and weights come from `random_phases`. Each old ket gives one new ket for each node.
    """
    angles = sigma[..., None, None] * np.outer(nodes, np.arange(amplitudes.shape[axis]))
    kraus = xp.exp(1j * angles) * np.sqrt(weights)[:, None]
    shape = *kraus.shape[:3], *(1,) * (axis - 2), -1, *(1,) * (len(amplitudes.shape) - axis - 1)
    kets = amplitudes[:, :, None] * kraus.reshape(shape)
    return kets.reshape(*kets.shape[:2], -1, *kets.shape[4:])
