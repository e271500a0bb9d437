"""Rings of coherent states, which turn generating variables into more Gaussians.

This is how Tanji et al. (see docs/theory.md) write Fock states. A generating variable y stands for
√n! times the n-th Taylor coefficient f_n of the state f(y). Take a *ring* of K > n points
y_k = ρ exp(2πik/K). At each of them f(y_k) is a plain sum of Gaussians, and

    (1/K) Σ_k f(y_k) y_k⁻ⁿ = f_n + ρ^K f_(n+K) + ρ^2K f_(n+2K) + ...

The later terms are the *aliasing* error. Cauchy's estimate on a larger circle R bounds them: if
‖f‖ ≤ M there, they add up to at most M R⁻ⁿ q/(1 − q), with q = (ρ/R)^K. A smaller ring needs fewer
points, but its terms cancel more. So the radius is the smallest that rounding allows, and K is the
smallest that then meets the accuracy.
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
from ..runtime.labels import Hidden, Labels, without
from ..xp import Array
from .model import State
from .register import Register

# The radii that are tried, in units of √n: twenty to a decade. Set by hand; a coarser grid costs
# points, and a narrower one may refuse an accuracy that could be met.
_SCALES = np.geomspace(1e-4, 1e3, 141)
# The relative rounding that is assumed in each term. Set by hand; too small a value would claim
# an accuracy that is not there, and a larger one refuses sooner.
_TERM_ROUNDING = 8 * EPSILON
# The search for the number of points stops below this. Set by hand; the bound that has been reached
# is returned even if it is not enough.
_MOST_POINTS = 4096


def _ring_weights(group: GeneratingVariables, rings: Sequence[np.ndarray]) -> Array:
    """Return the weight of each combination of a group's points, with shape (batch, points).

    For one variable of order n it is √n! y_k⁻ⁿ / K. A group that has weights on all orders up to n
    gets the weighted sum of those.
    """
    weights = np.ones((1,) * (1 + len(rings))) if group.weights is None else group.weights
    for order, ring in zip(group.orders, rings, strict=True):
        lowest_order = order if group.weights is None else 0
        n = np.arange(lowest_order, order + 1)[:, None]
        extraction = np.exp(0.5 * gammaln(n + 1) - n * np.log(ring)) / len(ring)
        # This sums over the first remaining axis of orders, and appends an axis of points.
        weights = xp.transposed(weights.reshape(weights.shape[0], len(n), -1)) @ extraction
    return weights.reshape(weights.shape[0], -1)


def _at_points(table: Gaussians, labels: Labels, points: np.ndarray) -> Gaussians:
    """Set the variables y in `labels` to each row of `points`, in every Gaussian.

    With z the other variables, c gains b_y·y + y·A_yy·y/2, and b_z gains y·A_yz. The result is
    ordered by Gaussian, and then by point.
    """
    others = without(table.variables, labels)
    y, z = table.positions(labels), table.positions(others)
    quadratic = 0.5 * ((points @ submatrix(table.A, y, y)) * points).sum(-1)
    c = table.c[..., None] + xp.take(table.b, y, -1) @ points.T + xp.take(quadratic, table.group, 1)
    cross_term = xp.take(points @ submatrix(table.A, y, z), table.group, 1)
    b = xp.take(table.b, z, -1)[:, :, None] + cross_term
    b = b.reshape(b.shape[0], len(table) * len(points), len(z))
    c = c.reshape(c.shape[0], -1)
    return Gaussians(others, submatrix(table.A, z, z), np.repeat(table.group, len(points)), b, c)


def on_rings(state: State, radii: np.ndarray, counts: np.ndarray) -> State:
    """Replace each generating variable by a ring with this radius and number of points."""
    table = state.gaussians
    point_count = prod(counts.tolist())
    state.limits.require_table(len(table) * point_count, table.A.shape[1], len(table.variables))
    rings = [
        radius * np.exp(2j * np.pi * np.arange(count) / count)
        for radius, count in zip(radii, counts, strict=True)
    ]
    # Every combination of one point from each ring, with shape (points, variables).
    points = np.stack(np.meshgrid(*rings, indexing="ij"), -1).reshape(point_count, -1)

    weights: Array = np.ones((1, 1))
    start = 0
    for group in state.generating:
        stop = start + len(group.orders)
        weights = weights[:, :, None] * _ring_weights(group, rings[start:stop])[:, None]
        weights = weights.reshape(weights.shape[0], -1)
        start = stop

    gaussians = _at_points(table, generating_labels(state.generating), points)
    register = state.register.product(Register.superposition(weights, state.limits), point_count)
    return replace(state.with_parts(gaussians, register), generating=(), weighted=True)


def _log_sizes(ket: State, radii: np.ndarray) -> np.ndarray:
    """Bound the summed norms of the terms that rings would make, and return the logarithms.

    `radii` has the shape (candidates, variables), and the result (candidates,). The bound is
    M √n! ρ⁻ⁿ, where M bounds the ket's norm on the rings.
    """
    table = ket.gaussians
    labels = generating_labels(ket.generating)
    integrated = {label: ket.environment.get(label) for label in without(table.variables, labels)}
    # Each term's squared norm is a Gaussian in y and y*, which the moduli of its A and b bound.
    terms = np.arange(len(table))[:, None]
    squares = Pairing(table, table, integrated, labels, labels).gaussians(terms, terms)
    moduli = np.tile(radii, 2).T  # (y and y*, candidates)
    quadratic = 0.5 * ((np.abs(squares.A[0]) @ moduli) * moduli).sum(-2)[squares.group]
    log_norms = 0.5 * (squares.c[0].real[:, None] + np.abs(squares.b[0]) @ moduli + quadratic)
    row_norms = np.linalg.norm(ket.register.amplitudes[0], axis=(1, 2))[:, None]
    log_total = logsumexp(log_norms[ket.register.term], axis=0, b=row_norms)

    # Each group multiplies that by Σ_n |weight_n| √n! ρ⁻ⁿ.
    for group in ket.generating:
        log_radii, later_log_radii = np.split(np.log(radii), [len(group.orders)], axis=1)
        radii = np.exp(later_log_radii)
        if group.weights is None:
            n = np.array(group.orders)[:, None]
            weights = np.ones(1)
        else:
            n = np.array(group.weights[0].nonzero())  # (variables, non-zero weights)
            weights = np.abs(group.weights[0][tuple(n)])
        log_factors = 0.5 * gammaln(n + 1).sum(0) - log_radii @ n
        log_total = log_total + logsumexp(log_factors, axis=1, b=weights)
    return np.asarray(log_total)


def _smallest_ring(
    log_cancellation: np.ndarray, accuracy: float, density: bool, to_compress: bool
) -> tuple[int, float]:
    """Return the first index in `_SCALES` whose terms do not cancel too much, and its rounding.

    `log_cancellation` has, for each scale, the summed norms of the terms over the state's norm.
    """
    # A density operator is quadratic in a ket, so the ket's cancellation counts twice.
    rounding = _TERM_ROUNDING * np.exp(log_cancellation * (1 if density else 2))
    if to_compress:
        # Compression works with squared norms, so rounding allows it half as many digits of
        # cancellation between the points of a ring. A ring within e² of the least cancellation is
        # always allowed. That margin, and the factor e, are set by hand.
        allowed = max(np.nanmin(log_cancellation) + 2, np.log(accuracy / EPSILON**0.5) + 1)
        usable = (log_cancellation <= allowed).nonzero()[0]
        rounding[:] = 0
    else:
        # Rounding may take half of the allowed error, and aliasing has the remainder.
        usable = (rounding <= accuracy / 2).nonzero()[0]
    if not len(usable):
        # The advice is a little over twice the least rounding, so that it suffices as printed.
        raise PrecisionError(
            f"HybridState.block: accuracy must be at least {2.1 * np.nanmin(rounding):.1e} "
            f"for this state, whose rings cancel, received {accuracy:g}. Ask for less, or use "
            "wigner, to_fock or expval, which are exact."
        )
    return usable[0], rounding[usable[0]]


def expanded(
    state: State, norm: float, accuracy: float, *, to_compress: bool = False
) -> tuple[State, float]:
    """Return the state on rings, and a bound on its error in Hilbert–Schmidt norm.

    Args:
        state: A state with generating variables, and one batch member.
        norm: The trace of its stored arrays.
        accuracy: The bound that is wanted.
        to_compress: Whether the result will be compressed. The rings are then the smallest that a
            compression can work with, and the bound leaves out rounding.
    """
    ket = state.map_arrays(xp.detach)
    if state.density:
        ket = ket.vectorised(Hidden)
    orders = np.array([order for group in state.generating for order in group.orders])
    radii = _SCALES[:, None] * np.sqrt(np.maximum(orders, 1))

    # The extreme radii overflow, and are then never chosen.
    with np.errstate(all="ignore"):
        log_cancellation = _log_sizes(ket, radii) - (1 if state.density else 0.5) * np.log(norm)
        ring, rounding = _smallest_ring(log_cancellation, accuracy, state.density, to_compress)
        # Any larger radius R serves for Cauchy's estimate, so the best of them is taken.
        radius_ratios = _SCALES[ring] / _SCALES[ring + 1 :, None]
        for least_count in range(1, _MOST_POINTS):
            counts = np.maximum(orders + 1, least_count)
            # This is Π 1/(1 − q) − 1 over the variables, with q = (ρ/R)^K.
            series = np.expm1(-np.log1p(-(radius_ratios**counts)).sum(1))
            aliasing = np.nanmin(np.exp(log_cancellation[ring + 1 :] + np.log(series)))
            # An error δ in a ket is at most δ(2 + δ) in its density operator.
            bound = rounding + (aliasing if state.density else aliasing * (2 + aliasing))
            if bound <= accuracy:
                break
    return on_rings(state, radii[ring], counts), float(bound)
