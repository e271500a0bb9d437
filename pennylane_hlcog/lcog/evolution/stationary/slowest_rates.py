"""The slowest decay rates of a master equation."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy import sparse

from ...fock.displaced_basis import BRIGHT
from ...runtime import interrupts
from ...runtime.error_estimates import EPSILON, WARN_AT_ONCE
from ...runtime.errors import PrecisionWarning
from ...runtime.limits import Limits, ResourceLimitExceeded
from ...runtime.parallel import warn
from ..gaussian.propagator import is_gaussian
from ..generator import Generator
from ..heisenberg import FAST, mean_rates, with_exact_damping
from ..propagators.rational_krylov import sparse_lu_solver
from ..semiclassical.classical_motion import (
    Wells,
    classical_fixed_points,
    movable_modes,
    written_levels,
)
from ..semiclassical.displaced_generator import in_still_frames
from ..truncation.active_subspace import ActiveSubspace
from ..truncation.truncated_operators import TruncatedOperators
from .attractors import UNHELD_ATTRACTOR, unseen_attractors
from .eigenstates import first_sizes, more_levels
from .eigenvalues import dominant

_DENSE, _MOST_ENTRIES = 200, 100_000
_SPARE = 4  # more eigenvalues than are asked for, since the search is not centred on zero
_AGREEMENT = 1e-10  # between two numbers of levels
_LEAST_GROWTH = 1.05  # of the radius within which eigenvalues are listed; it affects only the time
_TAIL = 1e-5  # in the top levels of the eigenvectors, whose square moves an eigenvalue


def decay_rates(generator: Generator, qubits: int, count: int, limits: Limits) -> np.ndarray:
    """−Re λ of the `count` eigenvalues nearest zero, ascending."""
    if not qubits and is_gaussian(part for _, part in generator.parts):
        return _of_gaussian(generator, count, limits)
    sizes, endless = first_sizes(generator, qubits)
    _require_room(sizes, limits)
    every = np.argwhere(np.ones(sizes, bool))
    wells, may_move = (
        classical_fixed_points(generator, every),
        movable_modes(generator) == generator.wires,
    )
    if may_move and wells.photons.max() >= BRIGHT**2 and wells.only.any():
        frames = dict(zip(generator.wires, wells.only.T, strict=True))
        generator = in_still_frames(generator, frames, 1.0).generator
        wells = classical_fixed_points(generator, every)
    if wells.rings.any() and not _has_room(np.maximum(sizes, wells.levels).tolist(), limits):
        WARN_AT_ONCE.add([UNHELD_ATTRACTOR])
        wells = Wells(wells.points)
    sizes = tuple(np.maximum(np.maximum(sizes, wells.levels), written_levels(generator)).tolist())
    earlier = np.full(count, np.nan)
    while True:
        _require_room(sizes, limits)
        box = TruncatedOperators(generator, sizes)
        states = box.below(sizes)
        space = ActiveSubspace(box, (states[:, None] * box.count + states).ravel())
        rates, weights, floor = _nearest_zero(space, count)
        wanted = more_levels(space, weights, endless, _TAIL)
        agrees = len(rates) == count and np.all(
            np.abs(rates - earlier) <= _AGREEMENT * rates + floor
        )
        if not endless:
            break
        if wanted == sizes and agrees:
            wanted = _with_unseen_wells(space, weights, limits)
            if wanted == sizes:
                break
        if wanted == sizes:
            wanted = tuple(size + (k in endless) * (2 + size // 8) for k, size in enumerate(sizes))
        sizes, earlier = wanted, rates if len(rates) == count else earlier
    if len(rates) < count:
        raise ValueError(
            f"decay_rates: count must be at most the {len(rates)} eigenvalues that there are, "
            f"received {count}."
        )
    conserved = len(np.unique(box.sectors[states]))
    is_finite = not endless and space.has_one_scale(weights)
    if not is_finite and (unresolved := np.count_nonzero(rates < 100 * floor)) > conserved**2:
        warn(
            PrecisionWarning(
                f"decay_rates: {unresolved - 1} of the rates are below "
                f"{100 * floor[unresolved - 1]:.0e}, where rounding cannot resolve them. They may "
                "be zero. Extrapolate from faster ones."
            )
        )
    return np.where(rates < floor, 0.0, rates)


def _has_room(sizes: Sequence[int], limits: Limits) -> bool:
    """Whether these levels fit, with a margin for those on which the rates are checked."""
    return (1.3 * prod(sizes)) ** 2 <= limits.allowance(_MOST_ENTRIES / (1 << 20))


def _with_unseen_wells(
    space: ActiveSubspace, weights: np.ndarray, limits: Limits
) -> tuple[int, ...]:
    """The levels that also hold each well which no eigenvector has seen. It warns if it cannot."""
    sizes, unseen = space.box.sizes, unseen_attractors(space, weights[None])
    wanted = tuple(np.maximum(sizes, unseen.levels).tolist())
    if wanted != sizes and _has_room(wanted, limits):
        return wanted
    if wanted != sizes or not unseen.is_complete:
        WARN_AT_ONCE.add([UNHELD_ATTRACTOR])
    return sizes


def _require_room(sizes: tuple[int, ...], limits: Limits) -> None:
    if prod(sizes) ** 2 > limits.allowance(_MOST_ENTRIES / (1 << 20)):
        remedy = "It may have no steady state, as when gain exceeds loss; or use fewer wires."
        raise ResourceLimitExceeded(f"needs more than {sizes} levels", remedy)


def _nearest_zero(space: ActiveSubspace, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their rates, the size of each entry in their eigenvectors, and the rates' rounding."""
    matrix, shift = space.unpacked_matrix, 0.01 * space.box.generator.slowest_damping.item()
    if space.size <= _DENSE:  # in blocks, so that no laboratory frequency blurs another's rates
        values, vectors = np.zeros(space.size, complex), np.zeros((space.size,) * 2, complex)
        for own in (np.flatnonzero(space.components == k) for k in np.unique(space.components)):
            values[own], vectors[np.ix_(own, own)] = np.linalg.eig(matrix[own][:, own].toarray())
    else:
        solve = sparse_lu_solver(shift * sparse.eye_array(space.size) - matrix)
        basis = dominant(solve, space.size, min(count + _SPARE, space.size), False)[1]
        values, vectors = np.linalg.eig(basis.conj().T @ solve(np.asfortranarray(basis)))
        values, vectors = shift - 1 / values, basis @ vectors
    nearest, doubled = np.abs(values).argsort()[:count], matrix + matrix.conj().T
    plain, vectors = values[nearest], vectors[:, nearest]
    values, sizes = with_exact_damping(plain, vectors, doubled), np.abs(vectors)
    floors = [4 * EPSILON * np.linalg.norm(abs(each) @ sizes, axis=0) for each in (matrix, doubled)]
    order = np.abs(values.real).argsort()
    return (
        np.abs(values.real)[order],
        sizes.max(1),
        np.where(np.abs(values.imag) <= FAST * np.abs(values.real), *floors)[order],
    )


def _of_gaussian(generator: Generator, count: int, limits: Limits) -> np.ndarray:
    """The eigenvalues are the sums of those that move the means."""
    (steps,) = mean_rates(generator)
    if not steps.real.min() > 4 * EPSILON * np.abs(steps.real).max():
        raise ValueError(
            "decay_rates: every mode must be damped, but there is no steady state: the slowest "
            f"amplitude decays at {steps.real.min():.3g}. Add loss, above any gain."
        )
    return np.sort(_sums_nearest_zero(steps, count, limits).real)


def _sums_nearest_zero(steps: np.ndarray, count: int, limits: Limits) -> np.ndarray:
    """The `count` sums Σ n_k steps_k of least modulus, for whole n_k ≥ 0 and positive real parts.

    Frequencies can cancel, so a small sum may pass through large ones. All sums within a radius are
    listed, and the radius grows until there are enough.
    """
    # A stable sort keeps each step beside its conjugate, and leaves the slowest to be added last.
    steps = steps[np.argsort(-np.abs(steps.imag), kind="stable")]
    # The populations of the slowest mode alone give `count` eigenvalues within the larger radius.
    radius, enough = steps.real.min(), 2 * (count - 1) * steps.real.min()
    while len(sums := _sums_within(steps, radius * (1 + _AGREEMENT), limits)) < count:
        # The number of sums grows at most about as this power of the radius.
        growth = np.clip((count / len(sums)) ** (1 / len(steps)), _LEAST_GROWTH, 2)
        radius = min(radius * growth, enough) if radius < enough else radius * growth
    return np.asarray(sums[np.lexsort((sums.real, np.abs(sums)))[:count]])


def _sums_within(steps: np.ndarray, radius: float, limits: Limits) -> np.ndarray:
    """All sums of modulus up to `radius`, built by adding any number of each step in turn.

    A partial sum is dropped once the later steps cannot bring it within the radius. They add at
    least x to its real part for every `slope` · x that they take from its frequency.
    """
    sums = np.zeros(1, complex)
    for k, step in enumerate(steps):
        later = steps[k + 1 :]
        kept, candidates = [], sums
        while len(candidates):
            interrupts.check()
            kept.append(candidates[_may_return(candidates, later, radius)])
            limits.require_entries(4 * sum(map(len, kept)), "Ask for a smaller count.")
            candidates = candidates + step
            candidates = candidates[_may_return(candidates, steps[k:], radius)]
        sums = np.concatenate(kept)
    return sums


def _may_return(sums: np.ndarray, steps: np.ndarray, radius: float) -> np.ndarray:
    """Whether adding any numbers of these steps might leave each sum within the radius."""
    excess = np.maximum(np.abs(sums.imag) - radius, 0)
    if not len(steps):
        return np.asarray(np.abs(sums) <= radius)
    slopes = steps.imag / steps.real
    slope = np.where(sums.imag > 0, max(-slopes.min(), 0), max(slopes.max(), 0))
    room = radius - sums.real
    is_too_short = (excess > 0) & (room < steps.real.min())
    return np.asarray((room >= 0) & (excess <= slope * room) & ~is_too_short)
