"""Expand one group of a state's Gaussian variables in photon numbers.

No quadratic part couples the group to the other variables. So each Gaussian is a product
f(z) g(z') of a function of the group and one of the others, and

    f(z) = Σ_n f_n zⁿ/√n!,

where the f_n are its Fock amplitudes. They multiply the amplitudes of every row that has this
Gaussian, along new axes of the register, and g stays as the Gaussian. The steps are:

1. Scale each f to unit norm. If a mode is bright, displace it to a *frame*: an origin α, near its
   mean field, from which its photons are counted.
2. Guess the number of levels, and find the f_n. Repeat with more levels until the top ones are
   empty, and then drop the empty ones.
3. Multiply the rows by the f_n.

The group's generating variables get no axis, because their Taylor coefficients are taken here. A
variable of the environment gets one, which is then traced out into the ensemble.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from .. import xp
from ..fock import displaced_basis
from ..fock.axes import along, concrete_value, resized
from ..fock.fock_truncation import FockTruncation, level_weights
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, generating_labels, resolve
from ..gaussian.taylor_sum import series
from ..overlaps.pair_formula import Pairing
from ..runtime.labels import Bra, Labels, ket_side, mode_name, without
from ..runtime.limits import Limits
from ..xp import Array
from .fock_form import truncation_for, with_truncation_error
from .frame_changes import with_frames
from .model import State
from .register import Register

# A smaller entry of A is taken for the rounding of a zero. Set by hand; a larger value loses
# accuracy, and a smaller one converts modes that need not be.
UNCOUPLED = 1e-14
# The terms of a state may cancel, so each is truncated this much more finely than the state. Set by
# hand; a larger value loses accuracy, and a smaller one costs levels.
_SAFETY = 0.01
# The top levels that must be empty. Two are needed, since a squeezed vacuum or a cat leaves every
# other level empty.
_EMPTY_TOP_LEVELS = 2

# The next three are set by hand, and a wrong value costs only time.
# The factor by which too few levels are increased.
_GROWTH_FACTOR = 1.4
# Keeps the guess finite for a state that is squeezed without limit.
_LARGEST_A = 1 - 1e-9
# Keeps the guess an integer. So many levels are refused anyway.
_LARGEST_GUESS = 1e15

# Keeps the logarithm of A = 0 finite. Set by hand, near the smallest float.
_SMALLEST_A = 1e-300


def with_group_expanded(state: State, group: Labels) -> State:
    """Return the state with a group of variables, which nothing couples to others, in Fock form."""
    table = state.gaussians
    rows = state.register
    generating = [variables for variables in state.generating if variables.labels[0] in group]
    new_wires = without(group, generating_labels(generating))
    environment = tuple(label for label in new_wires if label in state.environment)

    factors = _group_factors(state, group, environment)
    modes_alone = factors.restricted(new_wires)
    photons, means, log_norms = term_moments(modes_alone)
    factors = factors.scaled(-log_norms)
    frames = {}
    if photons.max(initial=0) >= displaced_basis.BRIGHT**2:
        centres = _chosen_frames(means, new_wires, state.limits)
        if factors.traced and centres.any():
            centres = _off_centre(centres, new_wires, state.limits)
        # Displacing the environment changes nothing that can be read, so it needs no frame.
        framed_modes = without(ket_side(new_wires), environment)
        frames = {mode: centres[:, new_wires.index(mode)] for mode in framed_modes}
        factors = factors.displaced(-centres[:, None], new_wires)
        modes_alone = factors.restricted(new_wires)
        photons = term_moments(modes_alone)[0]

    # This truncation works on arrays of shape (batch, terms, levels of each new wire...).
    truncation = truncation_for(state)
    tolerance = _SAFETY * truncation.truncation_tol
    truncation = replace(truncation, labels=(None, None, *new_wires), truncation_tol=tolerance)
    sizes = guessed_levels(modes_alone, photons, generating, tolerance)
    amplitudes, norms = _unit_amplitudes(
        factors, generating, new_wires, sizes, truncation, rows.size * rows.ensemble
    )
    register = _with_new_axes(rows, amplitudes, new_wires)
    # That error is for a term of unit norm. The rows' errors add, by the triangle inequality.
    summed_row_norms = np.linalg.norm(concrete_value(rows.amplitudes), axis=(2, 3)).sum(1)
    truncation.error = truncation.error.times(float(np.nanmax(summed_row_norms)))

    others = table.restricted(without(table.variables, group)).scaled(log_norms + np.log(norms))
    converted = replace(
        state,
        gaussians=_without_rounded_squeezing(others),
        register=register.into_ensemble(environment),
        environment={
            label: weight for label, weight in state.environment.items() if label not in environment
        },
        generating=tuple(
            variables for variables in state.generating if variables.labels[0] not in group
        ),
        weighted=True,
    )
    if frames:
        converted = with_frames(converted, frames)
    return with_truncation_error(converted, truncation)


def _group_factors(state: State, group: Labels, environment: Labels) -> Gaussians:
    """Return each Gaussian's factor f on the group. The constant c stays with the other factor."""
    table = state.gaussians
    factors = replace(table.restricted(group), c=np.zeros((1, len(table)), complex))
    for label in environment:
        weight = state.environment[label]
        if weight is not None:
            # A trace with the weight w is the ordinary trace of f(√w z).
            factors = factors.rescaled(label, np.sqrt(weight + 0j))
    return factors


def _with_new_axes(rows: Register, amplitudes: Array, new_wires: Labels) -> Register:
    """Multiply each row by its Gaussian's `amplitudes` (batch, terms, levels...), on new axes."""
    by_row = xp.take(amplitudes, rows.term, 1)
    tensor = rows.tensor()
    # Each factor gets axes of length 1 where the other has its own.
    old_axis_count = len(tensor.shape) - 2
    tensor = tensor.reshape(*tensor.shape, *(1,) * len(new_wires))
    by_row = by_row.reshape(*by_row.shape[:2], *(1,) * old_axis_count, *by_row.shape[2:])
    return rows.with_tensor(tensor * by_row, rows.free + new_wires)


def _without_rounded_squeezing(table: Gaussians) -> Gaussians:
    """Give all the Gaussians one exact A = 0, if their A is empty or is only rounding."""
    if table.variables and (table.traced or not np.abs(table.A).max() <= UNCOUPLED):
        return table
    return replace(table, A=np.zeros((1, 1, *table.A.shape[2:]), complex), group=0 * table.group)


def term_moments(table: Gaussians) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return <a†a>, <a> and the logarithm of the norm, for each Gaussian taken as a state alone.

    The first two have the shape (batch, terms, variables), and the last (batch, terms).
    """
    variables = table.variables
    constant = Gaussians(
        variables,
        concrete_value(table.A),
        table.group,
        concrete_value(table.b),
        concrete_value(table.c),
    )
    if constant.coherent:
        photons = np.abs(constant.b) ** 2
        return photons, constant.b, constant.c.real + 0.5 * photons.sum(-1)

    # <f| exp(s·a†) exp(r·a) |f> is a Gaussian in r and s, whose derivatives at 0 are the moments.
    terms = np.arange(len(table))[:, None]
    pairing = Pairing(constant, constant, dict.fromkeys(variables), variables, variables)
    A, b, c = pairing.halves(terms, terms).expanded()
    r = np.arange(len(variables))
    s = len(variables) + r
    photons = (b[..., r] * b[..., s] + A[..., r, s])[:, :, 0, 0]
    return np.abs(photons), b[..., r][:, :, 0, 0], 0.5 * c[:, :, 0, 0].real


def _chosen_frames(means: np.ndarray, variables: Labels, limits: Limits) -> np.ndarray:
    """Return a frame (batch, variables) for each variable, or 0 where none would help.

    It is the middle of the terms' `means`, if that is bright, and if they are all nearer to it than
    the origin is.
    """
    centres = np.nan_to_num(displaced_basis.bounding_box_centre(means))
    distances = np.abs(centres)
    radii = np.abs(means - centres[:, None]).max(1)
    is_bright = distances.max(0) >= displaced_basis.bright_amplitude(limits)
    centres *= (distances > radii) & is_bright
    # The two sides of a density operator share one frame.
    for k, variable in enumerate(variables):
        if isinstance(variable, Bra) and variable.label in variables:
            centres[:, k] = centres[:, variables.index(variable.label)].conj()
    return np.asarray(centres)


def _off_centre(centres: np.ndarray, variables: Labels, limits: Limits) -> np.ndarray:
    """Move the frames of a gradient's perturbed copies a little way from their centres.

    A state at the very origin of its frame leaves empty the levels that its derivative needs. The
    copies are extra batch members, whose results are thrown away, and which are there to keep such
    levels occupied (see `evolution.derivatives.perturbation`).
    """
    offsets = displaced_basis.off_centre(centres, limits) - centres
    for k, variable in enumerate(variables):
        if isinstance(variable, Bra):
            offsets[:, k] = offsets[:, variables.index(variable.label)].conj()
        if not centres[:, k].any():
            offsets[:, k] = 0
    return np.asarray(centres + offsets)


def guessed_levels(
    table: Gaussians,
    photons: np.ndarray,
    generating: Sequence[GeneratingVariables],
    tolerance: float,
) -> list[int]:
    """Guess how many levels each variable needs, to leave out only `tolerance` of the norm.

    `photons` is <a†a>, from `term_moments`. The formula is a heuristic whose numbers are set by
    hand. A poor guess costs only time, since the top levels are checked afterwards.
    """
    log_range = -np.log(tolerance)
    mean = np.nanmax(photons, axis=(0, 1))
    # For one mode that is squeezed by r, |A| = tanh r.
    row_norms = np.linalg.norm(concrete_value(table.A), axis=-1)
    tanh_r = np.minimum(np.nanmax(row_norms, axis=(0, 1)), _LARGEST_A)
    exp_r = np.sqrt((1 + tanh_r) / (1 - tanh_r))

    # The photons of the generating variables could all be in this mode, and be squeezed there.
    exact_photons = sum(order for group in generating for order in group.orders)
    bulk = (np.sqrt(mean) + exp_r * exact_photons**0.5) ** 2

    # A coherent state's amplitudes fall as exp(−(n − mean)²/(4 mean)) at first, and then more
    # slowly, which the second term allows for.
    coherent_tail = (
        np.sqrt(4 * log_range * mean) * np.sqrt(exp_r)
        + 0.5 * log_range * np.minimum(mean, 1) ** 0.2
    )
    # A squeezed vacuum's amplitudes fall as (tanh r)^(n/2).
    squeezed_tail = 2 * log_range / -np.log(tanh_r + _SMALLEST_A)
    tail = np.maximum(np.where(mean > 0, coherent_tail, 0), squeezed_tail)
    return [int(min(top, _LARGEST_GUESS)) + 1 + _EMPTY_TOP_LEVELS for top in bulk + tail]


def _unit_amplitudes(
    factors: Gaussians,
    generating: Sequence[GeneratingVariables],
    new_wires: Labels,
    sizes: list[int],
    truncation: FockTruncation,
    register_size: int,
) -> tuple[Array, np.ndarray]:
    """Return each term's Fock amplitudes, normalised, in as many levels as they need.

    Args:
        factors: The Gaussians to expand.
        generating: Their generating variables.
        new_wires: Their other variables, each of which gets an axis.
        sizes: The first guess at the levels of each.
        truncation: Decides which levels are empty, and records the norm of those.
        register_size: How many amplitudes the register has so far, for the check of the limits.

    Returns:
        The amplitudes (batch, terms, levels...), and the norms (batch, terms) that they had.
    """
    while True:
        for wire, size in zip(new_wires, sizes, strict=True):
            truncation.limits.require_levels(mode_name(wire), size, prod(sizes) * register_size)
        amplitudes = _taylor_coefficients(factors, generating, new_wires, sizes)
        norms = np.sqrt(level_weights(concrete_value(amplitudes)))
        norms = np.where(norms > 0, norms, 1.0)
        amplitudes = amplitudes / along(norms, 1, len(amplitudes.shape))

        error_before = truncation.error
        kept_sizes = _levels_to_keep(concrete_value(amplitudes).reshape(-1, *sizes), truncation)
        if all(kept_sizes):
            break
        # This attempt is thrown away, and so is the error that it has recorded.
        truncation.error = error_before
        sizes = [
            size if kept else int(_GROWTH_FACTOR * size) + _EMPTY_TOP_LEVELS
            for size, kept in zip(sizes, kept_sizes, strict=True)
        ]

    # A level that is empty may still have a derivative, so traced amplitudes keep them all.
    if not (factors.traced or xp.traced(*(group.weights for group in generating))):
        for axis, kept in enumerate(kept_sizes, start=2):
            amplitudes = resized(amplitudes, axis, kept)
    return amplitudes, norms


def _levels_to_keep(terms: np.ndarray, truncation: FockTruncation) -> list[int]:
    """Return the levels to keep on each axis of `terms` (terms, levels...); 0 if it needs more.

    Every term is judged on its own, whatever its weight in the state.
    """
    kept_sizes = []
    for axis in range(1, terms.ndim):
        weights = level_weights(np.moveaxis(terms, axis, 0))
        entries_per_level = truncation.others(terms, axis)
        kept_sizes.append(truncation.kept(weights, entries_per_level, _EMPTY_TOP_LEVELS))
    return kept_sizes


def _taylor_coefficients(
    factors: Gaussians,
    generating: Sequence[GeneratingVariables],
    new_wires: Labels,
    sizes: list[int],
) -> Array:
    """Return the coefficients f_n of each Gaussian, with shape (batch, terms, *sizes)."""
    if len(factors.variables) == 1:
        mantissas, logs = series(factors.A_per_term[..., 0, 0], factors.b[..., 0], sizes[0] - 1)
        return mantissas * xp.exp(logs + factors.c[..., None])
    top_orders = [(wire, size - 1) for wire, size in zip(new_wires, sizes, strict=True)]
    coefficients = partial(resolve, factors.variables, generating=generating, expanded=top_orders)
    flat = factors.in_tiles(coefficients, generating, prod(sizes))
    return flat.reshape(*flat.shape[:2], *sizes)
