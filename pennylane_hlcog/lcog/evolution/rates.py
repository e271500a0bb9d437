"""The slowest decay rates of a master equation."""

from math import prod

import numpy as np
from scipy import sparse

from ..fock.frames import BRIGHT
from ..runtime.doubts import EPSILON
from ..runtime.errors import PrecisionWarning
from ..runtime.limits import Limits, Shortfall
from ..runtime.parallel import warn
from .box import Box
from .classical import movable_modes, wells_of, written_levels
from .eigenvalues import dominant, smallest_sums
from .gaussian import is_gaussian
from .generator import Generator
from .heisenberg import FAST, mean_rates, with_exact_damping
from .levels import first_sizes, more_levels
from .moving import at_rest
from .rational import solver
from .space import Space

_DENSE, _MOST_ENTRIES = 200, 100_000
_SPARE = 4  # more eigenvalues than are asked for, since the search is not centred on zero
_AGREEMENT = 1e-10  # between two numbers of levels
_TAIL = 1e-5  # in the top levels of the eigenvectors, whose square moves an eigenvalue


def decay_rates(generator: Generator, qubits: int, count: int, limits: Limits) -> np.ndarray:
    """−Re λ of the `count` eigenvalues nearest zero, ascending."""
    if not qubits and is_gaussian(part for _, part in generator.parts):
        return _of_gaussian(generator, count)
    sizes, endless = first_sizes(generator, qubits)
    _require_room(sizes, limits)
    every = np.argwhere(np.ones(sizes, bool))
    wells, may_move = wells_of(generator, every), movable_modes(generator) == generator.wires
    if may_move and wells.photons.max() >= BRIGHT**2 and wells.only.any():
        frames = dict(zip(generator.wires, wells.only.T, strict=True))
        generator = at_rest(generator, frames, 1.0).generator
        wells = wells_of(generator, every)
    sizes = tuple(np.maximum(np.maximum(sizes, wells.levels), written_levels(generator)).tolist())
    earlier = np.full(count, np.nan)
    while True:
        _require_room(sizes, limits)
        box = Box(generator, sizes)
        states = box.below(sizes)
        space = Space(box, (states[:, None] * box.count + states).ravel())
        rates, weights, floor = _nearest_zero(space, count)
        wanted = more_levels(space, weights, endless, _TAIL)
        agrees = len(rates) == count and np.all(
            np.abs(rates - earlier) <= _AGREEMENT * rates + floor
        )
        if not endless or (wanted == sizes and agrees):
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


def _require_room(sizes: tuple[int, ...], limits: Limits) -> None:
    if prod(sizes) ** 2 > limits.allowance(_MOST_ENTRIES / (1 << 20)):
        remedy = "It may have no steady state, as when gain exceeds loss; or use fewer wires."
        raise Shortfall(f"needs more than {sizes} levels", remedy)


def _nearest_zero(space: Space, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their rates, the size of each entry in their eigenvectors, and the rates' rounding."""
    matrix, shift = space.unpacked_matrix, 0.01 * space.box.generator.slowest_damping.item()
    if space.size <= _DENSE:  # in blocks, so that no laboratory frequency blurs another's rates
        values, vectors = np.zeros(space.size, complex), np.zeros((space.size,) * 2, complex)
        for own in (np.flatnonzero(space.components == k) for k in np.unique(space.components)):
            values[own], vectors[np.ix_(own, own)] = np.linalg.eig(matrix[own][:, own].toarray())
    else:
        solve = solver(shift * sparse.eye_array(space.size) - matrix)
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


def _of_gaussian(generator: Generator, count: int) -> np.ndarray:
    """The eigenvalues are the sums of those that move the means."""
    (steps,) = mean_rates(generator)
    if not steps.real.min() > 4 * EPSILON * np.abs(steps.real).max():
        raise ValueError(
            "decay_rates: every mode must be damped, but there is no steady state: the slowest "
            f"amplitude decays at {steps.real.min():.3g}. Add loss, above any gain."
        )
    # The populations of the slowest mode alone give `count` eigenvalues within this distance.
    sums = np.array(smallest_sums(steps, count, 2.000001 * (count - 1) * steps.real.min()))
    return np.sort(sums[np.abs(sums).argsort(kind="stable")[:count]].real)
