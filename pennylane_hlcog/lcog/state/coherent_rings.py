"""The paper's rings of coherent states, which turn held variables into more Gaussians.

The n-th Taylor coefficient of f is close to Σ_k f(ρ ωᵏ) (ρ ωᵏ)⁻ⁿ / K over the K-th roots of unity.
The error is that of the orders n + K, n + 2K, ..., which Cauchy's estimate on a larger circle
bounds. A smaller ring needs fewer points, but its terms cancel more.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np
from scipy.special import gammaln, logsumexp

from .. import xp
from ..gaussian.linalg import submatrix
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, generating_labels
from ..overlaps.pair_formula import Pairing
from ..runtime.error_estimates import EPSILON
from ..runtime.errors import PrecisionError
from ..runtime.labels import Hidden, without
from ..xp import Array
from .model import State
from .register import Register

_SCALES = np.geomspace(1e-4, 1e3, 141)


def _orders(generating: Sequence[GeneratingVariables]) -> np.ndarray:
    return np.array([order for group in generating for order in group.orders])


def _ring_weights(group: GeneratingVariables, rings: Sequence[np.ndarray]) -> Array:
    """The weight of each combination of points, with shape (batch, points)."""
    total = np.ones((1,) * (1 + len(rings))) if group.weights is None else group.weights
    for order, ring in zip(group.orders, rings, strict=True):
        n = np.arange(order if group.weights is None else 0, order + 1)[:, None]
        extraction = np.exp(0.5 * gammaln(n + 1) - n * np.log(ring)) / len(ring)
        total = xp.transposed(total.reshape(total.shape[0], len(n), -1)) @ extraction
    return total.reshape(total.shape[0], -1)


def on_rings(state: State, radii: np.ndarray, counts: np.ndarray) -> State:
    """Replace each held variable by a ring with this radius and number of points."""
    table, register, labels = state.gaussians, state.register, generating_labels(state.generating)
    size = prod(counts.tolist())
    state.limits.require_table(len(table) * size, table.A.shape[1], len(table.variables))
    rings = [r * np.exp(2j * np.pi * np.arange(k) / k) for r, k in zip(radii, counts, strict=True)]
    points = np.stack(np.meshgrid(*rings, indexing="ij"), -1).reshape(size, -1)
    weights: Array = np.ones((1, 1))
    for group in state.generating:
        own, rings = rings[: len(group.orders)], rings[len(group.orders) :]
        weights = weights[:, :, None] * _ring_weights(group, own)[:, None]
        weights = weights.reshape(weights.shape[0], -1)

    others = without(table.variables, labels)
    y, z = table.positions(labels), table.positions(others)
    curvature = 0.5 * ((points @ submatrix(table.A, y, y)) * points).sum(-1)
    c = table.c[..., None] + xp.take(table.b, y, -1) @ points.T + xp.take(curvature, table.group, 1)
    pull = xp.take(points @ submatrix(table.A, y, z), table.group, 1)
    b = xp.take(table.b, z, -1)[:, :, None] + pull
    b, c = b.reshape(b.shape[0], len(table) * size, len(z)), c.reshape(c.shape[0], -1)
    gaussians = Gaussians(others, submatrix(table.A, z, z), np.repeat(table.group, size), b, c)
    ring = Register.superposition(weights, state.limits)
    expanded = state.with_parts(gaussians, register.product(ring, size))
    return replace(expanded, generating=(), weighted=True)


def _log_sizes(ket: State, radii: np.ndarray) -> np.ndarray:
    """For each row of radii, a bound on the summed norms of the terms that such rings make."""
    table, labels = ket.gaussians, generating_labels(ket.generating)
    traced = {v: ket.environment.get(v) for v in without(table.variables, labels)}
    each = np.arange(len(table))[:, None]
    squares = Pairing(table, table, traced, labels, labels).gaussians(each, each)
    both = np.tile(radii, 2).T
    spread = 0.5 * ((np.abs(squares.A[0]) @ both) * both).sum(-2)[squares.group]
    norms = 0.5 * (squares.c[0].real[:, None] + np.abs(squares.b[0]) @ both + spread)
    rows = np.linalg.norm(ket.register.amplitudes[0], axis=(1, 2))[:, None]
    total = logsumexp(norms[ket.register.term], axis=0, b=rows)
    for group in ket.generating:
        own, radii = np.split(np.log(radii), [len(group.orders)], axis=1)
        radii = np.exp(radii)
        if group.weights is None:
            n, sizes = np.array(group.orders)[:, None], np.ones(1)
        else:
            n = np.array(group.weights[0].nonzero())
            sizes = np.abs(group.weights[0][tuple(n)])
        total = total + logsumexp(0.5 * gammaln(n + 1).sum(0) - own @ n, axis=1, b=sizes)
    return np.asarray(total)


def expanded(
    state: State, norm: float, accuracy: float, *, to_compress: bool = False
) -> tuple[State, float]:
    """Rings within `accuracy` of a state in Hilbert–Schmidt norm, and the bound that they reach.

    `norm` is the trace of the stored arrays. The rings are the smallest that rounding allows; with
    `to_compress`, that a compression does.
    """
    ket = state.map_arrays(xp.detach)
    ket = ket.vectorised(Hidden) if state.density else ket
    orders = _orders(state.generating)
    radii = _SCALES[:, None] * np.sqrt(np.maximum(orders, 1))
    with np.errstate(all="ignore"):
        log_ratio = _log_sizes(ket, radii) - (1 if state.density else 0.5) * np.log(norm)
        rounding = 8 * EPSILON * np.exp(log_ratio * (1 if state.density else 2))
        usable = (rounding <= accuracy / 2).nonzero()[0]
        if to_compress:
            # Compression works with squared norms, so rounding allows it half as many digits of
            # cancellation between the points of a ring.
            allowed = max(np.nanmin(log_ratio) + 2, np.log(accuracy / EPSILON**0.5) + 1)
            usable = (log_ratio <= allowed).nonzero()[0]
            rounding[:] = 0
        if not len(usable):
            raise PrecisionError(
                f"HybridState.block: accuracy must be at least {2.1 * np.nanmin(rounding):.1e} "
                f"for this state, whose rings cancel, received {accuracy:g}. Ask for less, or use "
                "wigner, to_fock or expval, which are exact."
            )
        ring = usable[0]
        shrink = _SCALES[ring] / _SCALES[ring + 1 :, None]
        for least in range(1, 4096):
            counts = np.maximum(orders + 1, least)
            aliased = np.expm1(-np.log1p(-(shrink**counts)).sum(1))
            miss = np.nanmin(np.exp(log_ratio[ring + 1 :] + np.log(aliased)))
            bound = rounding[ring] + (miss if state.density else miss * (2 + miss))
            if bound <= accuracy:
                break
    return on_rings(state, radii[ring], counts), float(bound)
