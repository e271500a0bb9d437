"""Keep a mixture in Fock form small: as its leading kets, or as a density operator.

An ensemble of r kets on d dimensions, ρ = Σ_e |ψ_e><ψ_e|, takes r·d numbers where ρ takes d². Every
channel multiplies r, but ρ usually has few eigenvalues that matter. So whenever the ensemble has
grown, its kets are mixed into fewer, ψ′ = W ψ, where W has orthonormal rows. That lowers ρ by a
positive operator, whose trace is the weight that is lost, and is added to the error record.

Once r nears d, the state becomes a density operator. If its levels later outgrow its rank, it goes
back to kets. `State.compress_at[1]` remembers the number of kets after the last of these steps, or
for a density operator its dimension.

Here an array of `kets` has axes (batch, ensemble, dimension), `traces` is tr ρ for each batch
member, and `drop` is the share of that trace which may be lost.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from math import prod

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import zherk
from scipy.linalg.lapack import zpstrf

from .. import xp
from ..fock.axes import concrete_value, resized
from ..gaussian.table import Gaussians
from ..runtime.labels import both_sides, ket_side
from ..runtime.parallel import single_threaded
from ..state.density import to_density
from ..state.fock_form import droppable_weight, overlap_factor
from ..state.merge import merged
from ..state.model import State
from ..xp import Array
from .folding import without_environment

# These are set by hand. The loss is measured in any case, so wrong values cost only time or memory.
# The leading kets are looked for again once the ensemble has grown by this factor.
_GROWTH = 1.25
# A density operator counts as small up to this dimension. Past four times this, none is factorised
# back into kets.
_SMALL_DENSITY = 1024
# A small one replaces an ensemble with more kets than this share of the dimension.
_NEARLY_FULL = 0.9
# But it does not replace this many kets or fewer, unless they exceed the dimension.
_FEW_KETS = 16
# A small one also replaces a state with more environment variables than this.
_LONG_ENVIRONMENT = 128
# The smallest share of the weight that a Gram matrix can show, about ten roundings. Set by hand;
# finer losses are found by a slower factorisation.
_GRAM_RESOLUTION = 2e-15
# The share of the allowed loss that is spent on dropping the lightest kets as they are.
_SHARE_FOR_DROPPING = 0.2
# The share that is spent on mixing the others. The two must add up to at most 1.
_SHARE_FOR_MIXING = 0.8


def in_cheaper_mixture(state: State, may_drop: bool) -> State:
    """Return a state with modes in Fock form as fewer kets or a density operator, if that pays.

    Weight is dropped only if `may_drop`. Otherwise the state is unchanged but for its form. A
    density operator stays one if its tiniest entries must keep their digits (`Limits.is_graded`).
    """
    if state.density:
        return _as_kets(state) if may_drop and not state.limits.is_graded else state
    if state.environment and (len(state.gaussians) > 1 or not state.modes):
        state = without_environment(state)
    register = state.register
    if len(state.environment) > _LONG_ENVIRONMENT and register.size <= _SMALL_DENSITY:
        return merged(to_density(state))
    if register.ensemble <= max(1, _GROWTH * state.compress_at[1]):
        return state
    # The mixing W is taken as a constant, which is right for first derivatives alone.
    if may_drop and xp.orders_wanted(register.amplitudes) < 2:
        state = _with_leading_kets(state)

    ket_count = state.register.ensemble
    dimension = register.size
    is_small = dimension <= _SMALL_DENSITY and not state.gaussians.variables
    is_nearly_full = ket_count > max(_NEARLY_FULL * dimension, _FEW_KETS)
    if ket_count > dimension or (is_small and is_nearly_full):
        return replace(merged(to_density(state)), compress_at=(state.compress_at[0], dimension))
    return state


def _as_kets(state: State) -> State:
    """Turn a density operator back into kets, if its levels have outgrown its rank."""
    register = state.register
    last_dimension = state.compress_at[1]  # It is 0 if no choice has been made yet.
    wires = ket_side(register.wires)
    dimension = prod(register.sizes(wires))
    # Kets from a matrix that has been through dense products are noisy at 1e-8, the square root of
    # the rounding. So with tol=0, only a fresh matrix is factorised.
    is_due = dimension > 2 * last_dimension and (state.limits.tol or not last_dimension)
    if state.gaussians.variables or state.traced or not is_due or dimension > 4 * _SMALL_DENSITY:
        return state

    state = merged(state)
    rows = state.register.unpin(both_sides(wires)).summed().ending_with(both_sides(wires))
    scale = np.exp(state.gaussians.c)[..., None]
    matrices = rows.amplitudes.reshape(-1, dimension, dimension) * scale
    traces = np.trace(matrices, 0, 1, 2).real
    kets, _, lost_weight = _cholesky_kets(matrices, droppable_weight(state), traces)
    saves_too_little = last_dimension and kets.shape[1] > 0.5 * dimension
    if saves_too_little or not traces.min() > 0:
        # The next attempt waits until the dimension has doubled.
        return replace(state, compress_at=(state.compress_at[0], dimension))
    return replace(
        state,
        gaussians=Gaussians.constant(),
        register=rows.with_amplitudes(kets[:, None], wires),
        density=False,
        error=state.error.adding(trace_norm=float(lost_weight.max())),
        compress_at=(state.compress_at[0], kets.shape[1]),
    )


def _with_leading_kets(state: State) -> State:
    """Mix the kets of the ensemble, by constant weights, into few that hold enough of the trace."""
    register = state.register
    drop = droppable_weight(state)
    batch, rows, ensemble, width = register.amplitudes.shape
    kets = register.amplitudes.swapaxes(1, 2).reshape(batch, ensemble, -1)
    values = concrete_value(kets)
    weights = np.vecdot(values, values).real
    traces = weights.sum(1) + 1e-300
    if not np.isfinite(traces).all():
        return state

    # Dropping the lightest kets outright is cheap, and makes the factorisation smaller.
    heaviest_first = (weights / traces[:, None]).max(0).argsort()[::-1]
    count = _how_many_needed(weights[:, heaviest_first], _SHARE_FOR_DROPPING * drop * traces)
    lost_weight = weights[:, heaviest_first[count:]].sum(1)
    kets = xp.take(kets, heaviest_first[:count], 1)
    if count > 1:
        # A Cholesky factor needs the whole density matrix, and sums its rounding over the levels.
        dimension = kets.shape[2]
        prefers_eigenvectors = 2 * count < dimension or drop < _GRAM_RESOLUTION * dimension
        mix = _by_eigenvectors if prefers_eigenvectors else _by_cholesky
        kets, lost_in_mixing = mix(kets, _SHARE_FOR_MIXING * drop, traces)
        lost_weight = lost_weight + lost_in_mixing

    amplitudes = kets.reshape(batch, -1, rows, width).swapaxes(1, 2)
    # The weights treated the rows as orthonormal, but their Gaussians may overlap.
    lost_trace = float(lost_weight.max()) * overlap_factor(state) ** 2
    return replace(
        state,
        register=register.with_amplitudes(amplitudes),
        error=state.error.adding(trace_norm=lost_trace),
        compress_at=(state.compress_at[0], amplitudes.shape[2]),
    )


def _how_many_needed(weights: np.ndarray, allowed_loss: np.ndarray) -> int:
    """Count the first weights (batch, kets) to keep, so that no batch member loses too much.

    At least one is kept.
    """
    tail_sums = weights[:, ::-1].cumsum(1)
    is_needed = (tail_sums > allowed_loss[:, None]).any(0)
    return max(int(is_needed.sum()), 1)


def _by_eigenvectors(kets: Array, drop: float, traces: np.ndarray) -> tuple[Array, np.ndarray]:
    """Return the fewest kets, which are the leading eigenvectors of ρ, and the weight lost."""
    values = concrete_value(kets)
    if drop > _GRAM_RESOLUTION:
        mixing = xp.dagger(np.linalg.eigh(values @ xp.dagger(values))[1])[:, ::-1]
    else:
        mixing = xp.dagger(np.linalg.svd(values, full_matrices=False)[0])
    # The weights are measured on the mixed kets, since small eigenvalues have few digits.
    mixed = np.ascontiguousarray(mixing) @ values
    weights = np.vecdot(mixed, mixed).real
    count = _how_many_needed(weights, drop * traces)
    leading = mixing[:, :count] @ kets if xp.traced(kets) else mixed[:, :count]
    return leading, weights[:, count:].sum(1)


def _by_cholesky(kets: Array, drop: float, traces: np.ndarray) -> tuple[Array, np.ndarray]:
    """Return the kets of a Cholesky factor of ρ, and the weight lost.

    They are a few more than the fewest, at a tenth of the cost. The factorisation does not give the
    mixing W, so that is solved for only when a derivative needs it.
    """
    values = concrete_value(kets)
    with single_threaded():  # NumPy's threads and SciPy's would wait for each other.
        matrices = [zherk(1.0, ensemble.T, lower=1) for ensemble in values]
    leading, pivots, lost_weight = _cholesky_kets(matrices, drop, traces)
    if not xp.traced(kets):
        return leading, lost_weight
    count = leading.shape[1]

    @cache
    def mixing(member: int) -> np.ndarray:
        """Solve for one batch member's W, from the pivots' entries, where ψ′ is triangular."""
        positions = pivots[member][:count]
        triangle = leading[member][: len(positions), positions].conj().T
        with single_threaded():
            rows = solve_triangular(triangle, values[member][:, positions].conj().T, lower=True)
        return resized(rows, 0, count)

    def forward(tangents: np.ndarray) -> np.ndarray:
        return np.array([mixing(member) @ tangent for member, tangent in enumerate(tangents)])

    def adjoint(cotangents: np.ndarray) -> np.ndarray:
        pulled_back = np.zeros(values.shape, complex)
        for member in np.flatnonzero(cotangents.any(axis=(1, 2))).tolist():
            pulled_back[member] = mixing(member).conj().T @ cotangents[member]
        return pulled_back

    return xp.linear(kets, leading, forward, adjoint), lost_weight


def _cholesky_kets(
    matrices: Iterable[np.ndarray], drop: float, traces: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Factorise density matrices as ρ ≈ L L† with pivoting, reading their lower triangles alone.

    Returns:
        The leading columns of L as kets, padded with zeros to one count for the whole batch; each
        batch member's pivots; and the weight that each has lost.
    """
    factors = []
    pivots = []
    weights = []
    for matrix, reference_trace in zip(matrices, traces, strict=True):
        trace = matrix.trace().real
        dimension = len(matrix)
        # With every remaining diagonal entry below this, at most half of the allowance is lost.
        # The floor keeps rounding errors from becoming pivots.
        smallest_pivot = max(0.5 * drop / dimension, 1e-16) * reference_trace
        with single_threaded():
            triangle, order_from_one, rank, _ = zpstrf(matrix, tol=smallest_pivot, lower=1)
        factor = np.tril(triangle[:, :rank])[order_from_one.argsort()].T
        # The last entry is the weight that the factorisation itself left out.
        ket_weights = resized(np.vecdot(factor, factor).real, 0, dimension + 1)
        ket_weights[-1] = max(trace - ket_weights.sum(), 0)
        factors.append(factor)
        pivots.append(order_from_one[:rank] - 1)
        weights.append(ket_weights)
    weight_table = np.array(weights)
    largest_rank = max(*map(len, factors), 1)
    count = min(_how_many_needed(weight_table, drop * traces), largest_rank)
    kets = np.array([resized(factor, 0, count) for factor in factors])
    return kets, pivots, weight_table[:, count:].sum(1)
