"""Fock-basis entries of a noisy mode whose many density terms share a few quadratic parts.

A term of one mode is exp(c + u z + v w + a z²/2 + a′ w²/2 + κ z w). Only κ couples the ket's
variable z to the bra's w, so the term's matrix is

    Σ_j κʲ a†ʲ f hᵀ aʲ / j!,

where f and h are the photon-number amplitudes of each side alone. This is the sum of `taylor_sum`,
which costs cutoff³ for each term. But it is linear in f hᵀ. So the terms that share κ are added
first, at cutoff² each, and the sum over j is taken once. Nothing is truncated.
"""

import numpy as np

from .. import xp
from ..gaussian.table import Gaussians
from ..gaussian.taylor_sum import bounded_exp, series
from ..runtime.labels import Labels
from ..xp import Array

#: Tuned on lossy GKP states, at a cutoff of 140: one sum over j takes as long as this many terms
#: take by themselves. A wrong value costs only time.
TERMS_PER_SUM = 4
#: The numbers in one array of amplitudes, for the terms that are taken at once. Set by hand; a
#: wrong value costs time or memory.
TILE = 1 << 20
# Derived: the sum over j multiplies an entry by at most 2**cutoff, so what has underflowed below
# 1e-308 stays below 1e-308 · 2**800 = 7e-68.
_LARGEST_CUTOFF = 800
# The most by which the magnitudes of the terms may exceed the largest entry, as in `taylor`.
# Set by hand: a larger value costs digits, and a smaller one time.
_LITTLE_CANCELLATION = 64


def summed_entries(
    table: Gaussians, weights: Array, variables: Labels, cutoff: int, is_diagonal: bool
) -> Array | None:
    """Return Σ_k weights[:, k, i] <m|term k|n>, as (batch, i, cutoff²) or just its diagonal.

    `variables` are one mode and its bra copy. The result is None if taking the terms one by one
    would be cheaper, or would lose fewer digits.
    """
    groups = np.unique(table.group)
    if len(table) < TERMS_PER_SUM * len(groups) or cutoff > _LARGEST_CUTOFF:
        return None
    if any(xp.value(array) is None for array in (table.A, table.b, table.c, weights)):
        return None  # While it is being compiled, the cancellation cannot be checked.
    table = table.restricted(variables)
    batch = max(table.b.shape[0], weights.shape[0])
    tile_terms = max(TILE // (batch * weights.shape[2] * cutoff), 1)
    # The same sums are taken over magnitudes, to measure how much cancels.
    entries: Array = 0
    magnitudes: Array = 0
    for group in groups:
        group_terms = np.flatnonzero(table.group == group)
        noiseless: Array = 0
        noiseless_sizes: Array = 0
        for tile in np.split(group_terms, range(tile_terms, len(group_terms), tile_terms)):
            factors = _factors(table.select(tile), xp.take(weights, tile, 1), cutoff)
            sizes = [np.abs(xp.detach(factor)) for factor in factors]
            noiseless = noiseless + _outer_products(*factors, is_diagonal=is_diagonal)
            noiseless_sizes = noiseless_sizes + _outer_products(*sizes, is_diagonal=is_diagonal)
        coupling = table.A[:, group, 0, 1]
        entries = entries + _with_noise(noiseless, coupling)
        magnitudes = magnitudes + _with_noise(noiseless_sizes, np.abs(xp.detach(coupling)))
    largest_entry = xp.largest(np.abs(xp.detach(entries)))
    if not (xp.largest(magnitudes) <= _LITTLE_CANCELLATION * largest_entry).all():
        return None
    return entries.reshape(*entries.shape[:2], -1)


def _factors(table: Gaussians, weights: Array, cutoff: int) -> tuple[Array, Array, Array]:
    """Return the weights (batch, terms, i), and f and h (batch, terms, cutoff).

    f and h are scaled so that they cannot overflow, and their sizes go into the weights.
    """
    quadratics = table.A_per_term
    diagonals = xp.stack([quadratics[..., side, side] for side in (0, 1)], 2)
    mantissas, logs = series(diagonals, table.b, cutoff - 1)
    largest_logs = logs.max(-1)
    sides = mantissas * xp.exp(logs - largest_logs[..., None])
    sizes = bounded_exp(table.c + largest_logs.sum(-1))
    return weights * sizes[..., None], sides[:, :, 0], sides[:, :, 1]


def _outer_products(weights: Array, kets: Array, bras: Array, *, is_diagonal: bool) -> Array:
    """Return S = Σ_k weight_k f_k h_kᵀ, as (batch, i, cutoff, cutoff), or its diagonal."""
    if is_diagonal:
        return xp.transposed(weights) @ (kets * bras)
    return (xp.transposed(weights)[:, :, None] * xp.transposed(kets)[:, None]) @ bras[:, None]


def _with_noise(noiseless: Array, coupling: Array) -> Array:
    """Return Σ_j κʲ a†ʲ S aʲ / j!, by Horner's rule: X ← S + (κ/j) a† X a, for j falling to 1.

    The steps that are still to come raise X by j − 1 levels, so it needs only those below them.
    """
    cutoff, is_diagonal = noiseless.shape[-1], len(noiseless.shape) == 3
    coupling = coupling.reshape(-1, *(1,) * (len(noiseless.shape) - 1))

    def lowest(size: int) -> Array:
        return noiseless[..., :size] if is_diagonal else noiseless[..., :size, :size]

    total = lowest(1)
    for j in range(cutoff - 1, 0, -1):
        photons = np.arange(cutoff - j + 1)
        one_fewer = np.maximum(photons - 1, 0)
        raised = xp.take(total, one_fewer, -1)
        if is_diagonal:
            raised = raised * photons
        else:
            raised = xp.take(raised, one_fewer, -2) * np.sqrt(np.outer(photons, photons))
        total = lowest(len(photons)) + raised * (coupling / j)
    return total
