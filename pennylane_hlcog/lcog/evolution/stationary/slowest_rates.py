"""The slowest decay rates of a master equation dρ/dt = Gρ: −Re λ for the eigenvalues nearest zero.

If G is Gaussian and has no qubits, its eigenvalues are −Σ n_k r_k for whole n_k ≥ 0, where the r_k
are the complex rates at which the means ⟨a⟩ and ⟨a†⟩ decay. The smallest sums are listed directly.

Any other G is written as a sparse matrix on some Fock levels, and its eigenvalues nearest zero are
found by shift and invert. Levels are added until

1. the eigenvectors have empty tails;
2. the rates agree with those on fewer levels; and
3. the levels hold every attractor of the classical motion. Switching between two attractors is
   often the slowest process of all, and the tail of one shows nothing of the other.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...fock.displaced_basis import BRIGHT
from ...runtime import interrupts
from ...runtime.error_estimates import EPSILON, WARN_AT_ONCE
from ...runtime.errors import PrecisionWarning
from ...runtime.limits import DEFAULT_MAX_TERMS, Limits, ResourceLimitExceeded
from ...runtime.parallel import warn
from ..gaussian.propagator import is_gaussian
from ..generator import Generator
from ..heisenberg import FAST_RADIANS_PER_LIFETIME, mean_rates, with_exact_damping
from ..propagators.rational_krylov import sparse_lu_solver
from ..semiclassical.classical_attractors import Attractors
from ..semiclassical.classical_motion import classical_fixed_points, matrix_levels, movable_modes
from ..semiclassical.displaced_generator import in_still_frames
from ..truncation.active_subspace import ActiveSubspace
from ..truncation.truncated_operators import TruncatedOperators
from .attractors import UNHELD_ATTRACTOR, unseen_attractors
from .eigenvalues import dominant
from .level_counts import first_sizes, more_levels

# A generator on up to this many entries of ρ is diagonalised whole. Set by hand, for time.
_DENSE = 200
# The entries of ρ that are allowed with the default `max_terms`. Set by hand; more are refused.
_MOST_ENTRIES = 100_000
# The factor on the basis states that leaves room to check the rates on more levels. It is set by
# hand. With less, a result that could have come with a warning may be refused.
_ROOM_TO_CHECK = 1.3
# G is singular, so it is inverted with a shift of this fraction of the weakest jump's rate. It is
# set by hand. A larger one converges more slowly, and orders the eigenvalues less well.
_SHIFT = 0.01
# The search is centred on that shift and not on zero, so it finds this many more eigenvalues than
# are asked for. It is set by hand, and too few could miss one.
_SPARE_EIGENVALUES = 4
# The relative difference within which two rates agree. Set by hand; a larger one loses accuracy.
_AGREEMENT = 1e-10
# The norm that the eigenvectors may have in their top levels. Its square, which is `_AGREEMENT`, is
# what moves an eigenvalue.
_TAIL = 1e-5
# An eigenvalue's rounding, in units of ‖ |G| |v| ‖. It is set by hand, and smaller rates become 0.
_ROUNDING = 4 * EPSILON
# A rate within this factor of its rounding is not resolved. Set by hand, it only decides a warning.
_RESOLVED = 100
# The least growth of the radius within which Gaussian eigenvalues are listed. It is set by hand,
# and affects only the time.
_LEAST_GROWTH = 1.05


class _SlowModes(NamedTuple):
    """The eigenvalues nearest zero of a truncated generator."""

    rates: np.ndarray  # (count,): |Re λ|, ascending
    magnitudes: np.ndarray  # (entries,): the largest modulus of each entry in their eigenvectors
    rounding: np.ndarray  # (count,): an estimate of the rounding error of each rate


def decay_rates(generator: Generator, qubits: int, count: int, limits: Limits) -> np.ndarray:
    """Return −Re λ of the `count` eigenvalues nearest zero, ascending.

    The generator is constant and has one batch member. Its first `qubits` wires are qubits.
    """
    if not qubits and is_gaussian(part for _, part in generator.parts):
        return _gaussian_rates(generator, count, limits)
    sizes, infinite = first_sizes(generator, qubits)
    _require_room(sizes, limits)
    generator, sizes = _about_fixed_points(generator, sizes, limits)
    subspace, slow = _converged(generator, sizes, infinite, count, limits)
    if len(slow.rates) < count:
        raise ValueError(
            f"decay_rates: count must be at most the {len(slow.rates)} eigenvalues that there are, "
            f"received {count}."
        )
    # In a finite system whose coefficients are alike, a rate that rounds to zero is truly zero.
    if infinite or not subspace.has_one_scale(slow.magnitudes):
        _warn_if_unresolved(subspace, slow)
    return np.where(slow.rates < slow.rounding, 0.0, slow.rates)


def _about_fixed_points(
    generator: Generator, sizes: tuple[int, ...], limits: Limits
) -> tuple[Generator, tuple[int, ...]]:
    """Return a generator with the same eigenvalues, and levels that hold its fixed points.

    If there is one bright fixed point, the modes are displaced to it, so that few levels suffice.
    """
    basis_states = np.argwhere(np.ones(sizes, bool))
    fixed_points = classical_fixed_points(generator, basis_states)
    may_displace = movable_modes(generator) == generator.wires
    if may_displace and fixed_points.photons.max() >= BRIGHT**2 and fixed_points.only.any():
        frames = dict(zip(generator.wires, fixed_points.only.T, strict=True))
        generator = in_still_frames(generator, frames, 1.0).generator
        fixed_points = classical_fixed_points(generator, basis_states)

    # A possible limit cycle that is too large to hold is left out, with a warning.
    with_cycles = np.maximum(sizes, fixed_points.levels)
    if fixed_points.cycle_photons.any() and not _has_room(with_cycles.tolist(), limits):
        WARN_AT_ONCE.add([UNHELD_ATTRACTOR])
        fixed_points = Attractors(fixed_points.points)
    levels = np.maximum(np.maximum(sizes, fixed_points.levels), matrix_levels(generator))
    return generator, tuple(levels.tolist())


def _converged(
    generator: Generator, sizes: tuple[int, ...], infinite: list[int], count: int, limits: Limits
) -> tuple[ActiveSubspace, _SlowModes]:
    """Solve on ever more levels of the `infinite` wires, until the module's three tests pass."""
    earlier_rates = np.full(count, np.nan)
    while True:
        _require_room(sizes, limits)
        operators = TruncatedOperators(generator, sizes)
        states = operators.below(sizes)
        # Every entry |ket⟩⟨bra| is held, under the key ket · count + bra.
        subspace = ActiveSubspace(operators, (states[:, None] * operators.count + states).ravel())
        slow = _nearest_zero(subspace, count)
        if not infinite:
            return subspace, slow

        wanted = more_levels(subspace, slow.magnitudes, infinite, _TAIL)
        has_all = len(slow.rates) == count
        agrees = has_all and np.all(
            np.abs(slow.rates - earlier_rates) <= _AGREEMENT * slow.rates + slow.rounding
        )
        if wanted == sizes and agrees:
            wanted = _with_unseen_attractors(subspace, slow.magnitudes, limits)
            if wanted == sizes:
                return subspace, slow
        if wanted == sizes:
            # The tails are empty, and a few more levels are only needed to confirm the rates.
            wanted = tuple(
                size + 2 + size // 8 if place in infinite else size
                for place, size in enumerate(sizes)
            )
        sizes = wanted
        if has_all:
            earlier_rates = slow.rates


def _warn_if_unresolved(subspace: ActiveSubspace, slow: _SlowModes) -> None:
    """Warn if more rates are near zero than conservation laws can explain."""
    operators = subspace.truncated_operators
    # No operator joins two sectors, so each pair of them may have one rate that is exactly zero.
    sector_count = len(np.unique(operators.sectors[operators.below(operators.sizes)]))
    unresolved = np.count_nonzero(slow.rates < _RESOLVED * slow.rounding)
    if unresolved > sector_count**2:
        resolution = _RESOLVED * slow.rounding[unresolved - 1]
        warn(
            PrecisionWarning(
                f"decay_rates: {unresolved - 1} of the rates are below {resolution:.0e}, where "
                "rounding cannot resolve them. They may be zero. Extrapolate from faster ones."
            )
        )


def _has_room(sizes: Sequence[int], limits: Limits) -> bool:
    """Whether these levels fit, with a margin for those on which the rates are checked."""
    entries = (_ROOM_TO_CHECK * prod(sizes)) ** 2
    return entries <= limits.allowance(_MOST_ENTRIES / DEFAULT_MAX_TERMS)


def _require_room(sizes: tuple[int, ...], limits: Limits) -> None:
    """Refuse levels on which ρ has too many entries."""
    if prod(sizes) ** 2 > limits.allowance(_MOST_ENTRIES / DEFAULT_MAX_TERMS):
        remedy = "It may have no steady state, as when gain exceeds loss; or use fewer wires."
        raise ResourceLimitExceeded(f"needs more than {sizes} levels", remedy)


def _with_unseen_attractors(
    subspace: ActiveSubspace, magnitudes: np.ndarray, limits: Limits
) -> tuple[int, ...]:
    """Return levels that also hold each attractor which no eigenvector has seen, or else warn."""
    sizes = subspace.truncated_operators.sizes
    unseen = unseen_attractors(subspace, magnitudes[None])
    wanted = tuple(np.maximum(sizes, unseen.levels).tolist())
    if wanted != sizes and _has_room(wanted, limits):
        return wanted
    if wanted != sizes or not unseen.is_complete:
        WARN_AT_ONCE.add([UNHELD_ATTRACTOR])
    return sizes


def _nearest_zero(subspace: ActiveSubspace, count: int) -> _SlowModes:
    """Find the `count` eigenvalues of least modulus in this subspace, or all if there are fewer."""
    matrix = subspace.unpacked_matrix
    if subspace.size <= _DENSE:
        values, vectors = _all_eigenpairs(subspace)
    else:
        values, vectors = _eigenpairs_by_shift_and_invert(subspace, count)
    nearest = np.abs(values).argsort()[:count]
    vectors = vectors[:, nearest]
    moduli = np.abs(vectors)

    # Where λ is mostly a frequency, its real part is taken from G + G†, in which H has cancelled.
    # It then has the smaller rounding of that matrix.
    dissipative_part = matrix + matrix.conj().T
    values = with_exact_damping(values[nearest], vectors, dissipative_part)
    rounding = np.where(
        np.abs(values.imag) <= FAST_RADIANS_PER_LIFETIME * np.abs(values.real),
        _ROUNDING * np.linalg.norm(abs(matrix) @ moduli, axis=0),
        _ROUNDING * np.linalg.norm(abs(dissipative_part) @ moduli, axis=0),
    )
    rates = np.abs(values.real)
    order = rates.argsort()
    return _SlowModes(rates[order], moduli.max(1), rounding[order])


def _all_eigenpairs(subspace: ActiveSubspace) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues (entries,), and the eigenvectors as columns.

    Each set of coupled entries is diagonalised apart, so that the rounding of one set's laboratory
    frequency does not blur the rates of another.
    """
    values = np.zeros(subspace.size, complex)
    vectors = np.zeros((subspace.size, subspace.size), complex)
    for component in np.unique(subspace.components):
        entries = np.flatnonzero(subspace.components == component)
        block = subspace.unpacked_matrix[entries][:, entries].toarray()
        values[entries], vectors[np.ix_(entries, entries)] = np.linalg.eig(block)
    return values, vectors


def _eigenpairs_by_shift_and_invert(
    subspace: ActiveSubspace, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return some more than `count` eigenpairs near zero, from the largest of (σ − G)⁻¹."""
    shift = _SHIFT * subspace.truncated_operators.generator.slowest_damping.item()
    solve = sparse_lu_solver(shift * sparse.eye_array(subspace.size) - subspace.unpacked_matrix)
    _, basis = dominant(solve, subspace.size, min(count + _SPARE_EIGENVALUES, subspace.size), False)
    # The basis spans an invariant subspace, in which the eigenvalues are 1/(σ − λ).
    inverted, vectors = np.linalg.eig(basis.conj().T @ solve(np.asfortranarray(basis)))
    return shift - 1 / inverted, basis @ vectors


def _gaussian_rates(generator: Generator, count: int, limits: Limits) -> np.ndarray:
    """Return the rates of a Gaussian generator, as sums of those at which its means decay."""
    (steps,) = mean_rates(generator)
    if not steps.real.min() > _ROUNDING * np.abs(steps.real).max():
        raise ValueError(
            "decay_rates: every mode must be damped, but there is no steady state: the slowest "
            f"amplitude decays at {steps.real.min():.3g}. Add loss, above any gain."
        )
    return np.sort(_sums_nearest_zero(steps, count, limits).real)


def _sums_nearest_zero(steps: np.ndarray, count: int, limits: Limits) -> np.ndarray:
    """Return the `count` sums Σ n_k steps_k of least modulus, for whole n_k ≥ 0.

    The steps have positive real parts. Frequencies can cancel, so a small sum may pass through
    large ones. All sums within a radius are listed, and the radius grows until there are enough.
    """
    # A stable sort keeps each step beside its conjugate, and leaves the slowest to be added last.
    steps = steps[np.argsort(-np.abs(steps.imag), kind="stable")]
    radius = steps.real.min()
    # The populations of the slowest mode alone give `count` eigenvalues within this radius.
    sufficient_radius = 2 * (count - 1) * steps.real.min()
    while True:
        sums = _sums_within(steps, radius * (1 + _AGREEMENT), limits)
        if len(sums) >= count:
            return np.asarray(sums[np.lexsort((sums.real, np.abs(sums)))[:count]])
        # The number of sums grows at most about as the radius to the power of the number of steps.
        growth = np.clip((count / len(sums)) ** (1 / len(steps)), _LEAST_GROWTH, 2)
        if radius < sufficient_radius:
            radius = min(radius * growth, sufficient_radius)
        else:
            radius = radius * growth


def _sums_within(steps: np.ndarray, radius: float, limits: Limits) -> np.ndarray:
    """List all sums of modulus up to `radius`, by adding any number of each step in turn.

    A partial sum is dropped once the steps that remain cannot bring it within the radius.
    """
    sums = np.zeros(1, complex)
    for k, step in enumerate(steps):
        later_steps = steps[k + 1 :]
        kept = []
        candidates = sums
        while len(candidates):
            interrupts.check()
            kept.append(candidates[_may_return(candidates, later_steps, radius)])
            limits.require_entries(4 * sum(map(len, kept)), "Ask for a smaller count.")
            candidates = candidates + step
            candidates = candidates[_may_return(candidates, steps[k:], radius)]
        sums = np.concatenate(kept)
    return sums


def _may_return(sums: np.ndarray, steps: np.ndarray, radius: float) -> np.ndarray:
    """Whether adding any numbers of these steps might leave each sum within the radius.

    Every step raises the real part. To cancel a frequency f with steps whose slope Im/Re is at most
    s in that direction raises it by at least f/s, and by at least one whole step.
    """
    if not len(steps):
        return np.asarray(np.abs(sums) <= radius)
    excess_frequency = np.maximum(np.abs(sums.imag) - radius, 0)
    slopes = steps.imag / steps.real
    best_slope = np.where(sums.imag > 0, max(-slopes.min(), 0), max(slopes.max(), 0))
    real_room = radius - sums.real
    has_no_room_for_a_step = (excess_frequency > 0) & (real_room < steps.real.min())
    can_cancel = excess_frequency <= best_slope * real_room
    return np.asarray((real_room >= 0) & can_cancel & ~has_no_room_for_a_step)
