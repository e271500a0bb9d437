"""Take modes from Gaussian form to Fock form, by expanding each Gaussian in photon numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import xp
from ..fock import displaced_basis
from ..fock.axes import along, known, resized
from ..fock.fock_truncation import FockTruncation, squares
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, generating_labels, resolve
from ..gaussian.taylor_sum import series
from ..overlaps.pair_formula import Pairing
from ..runtime.labels import Bra, Label, Labels, ket_side, mode_name, without
from ..runtime.limits import Limits, ResourceLimitExceeded
from ..xp import Array
from .density import to_density
from .fock_form import truncation_for, with_equal_sides, with_truncation_error
from .frame_changes import on_levels_of, reframed, unframed, with_frames
from .merge import merged
from .model import State

_UNCOUPLED = 1e-14
# Against a state whose terms cancel, each term's own tail must be smaller than the cut.
_SAFETY = 0.01
_MOST_AXES = 58  # with a few more for the batch and the rows, all that NumPy allows


def in_fock_form(state: State, modes: Iterable[Label], *, whole: bool = False) -> State:
    """Convert these modes, and whatever shares a quadratic part with them.

    With `whole`, every mode of a traced state is taken to: a zero may have a derivative.
    """
    wanted = state.sides(without(modes, state.register.levels))
    if not wanted:
        return state
    if (count := len(wanted) + len(state.register.free)) > _MOST_AXES:
        remedy = "The levels of all modes in Fock form multiply. Entangle fewer modes with it."
        raise ResourceLimitExceeded(
            f"needs Fock form for {count} wires at once", remedy, raisable=False
        )
    variables = state.gaussians.variables
    occupied = [v for v in wanted if v in variables]
    if occupied:
        groups = [g for g in _coupled(state, whole) if not set(g).isdisjoint(occupied)]
        if any(_is_better_traced_first(state, group) for group in groups):
            return in_fock_form(merged(to_density(state)), wanted, whole=whole)
        for group in groups:
            state = merged(_expanded(state, group))
    fresh = dict.fromkeys(without(wanted, state.register.levels), 1)
    return with_equal_sides(state.with_register(state.register.with_levels(fresh)))


def in_form_of_partners(state: State, groups: Sequence[Labels]) -> State:
    """Convert until no group has modes in both forms."""
    while True:
        levels = state.register.levels
        linked = [m for modes in groups if not levels.keys().isdisjoint(modes) for m in modes]
        if not without(linked, levels):
            return state
        state = in_fock_form(state, dict.fromkeys(linked))


def _coupled(state: State, whole: bool) -> list[Labels]:
    """The sets of variables that cannot be expanded apart."""
    table = state.gaussians
    links = (np.abs(known(table.A)) > _UNCOUPLED).any(axis=(0, 1)) | (whole and table.traced)
    tied = [group.labels for group in state.generating if group.weights is not None]
    tied += [(v, Bra(v)) for v in state.modes if Bra(v) in table.variables]
    for labels in tied:
        at = table.positions(labels)
        links[at[:, None], at] = True
    count, component = connected_components(links, directed=False) if links.size > 1 else (1, [0])
    return [
        tuple(v for v, own in zip(table.variables, component, strict=True) if own == k)
        for k in range(count)
    ]


def _is_better_traced_first(state: State, group: Labels) -> bool:
    """Each variable of the environment would be one more axis, and the root of a traced weight."""
    outer = [state.environment[v] for v in group if v in state.environment]
    return len(outer) > len(
        without(group, (*state.environment, *generating_labels(state.generating)))
    ) or (xp.traced(*outer))


def term_moments(table: Gaussians) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each Gaussian alone: <a†a> and <a> of each variable, and the log of its norm."""
    plain = Gaussians(table.variables, known(table.A), table.group, known(table.b), known(table.c))
    if plain.coherent:
        photons = np.abs(plain.b) ** 2
        return photons, plain.b, plain.c.real + 0.5 * photons.sum(-1)
    variables, each = table.variables, np.arange(len(table))[:, None]
    square = Pairing(plain, plain, dict.fromkeys(variables), variables, variables)
    A, b, c = square.halves(each, each).expanded()
    kets, bras = np.arange(len(variables)), len(variables) + np.arange(len(variables))
    photons = (b[..., kets] * b[..., bras] + A[..., kets, bras])[:, :, 0, 0]
    return np.abs(photons), b[..., kets][:, :, 0, 0], 0.5 * c[:, :, 0, 0].real


def _chosen_frames(means: np.ndarray, variables: Labels, limits: Limits) -> np.ndarray:
    """(batch, variables): the middle of the terms' means, if they are bright and near it."""
    centres = np.nan_to_num(displaced_basis.middle(means))
    distances, radii = np.abs(centres), np.abs(means - centres[:, None]).max(1)
    centres *= (distances > radii) & (distances.max(0) >= displaced_basis.brightness(limits))
    for k, variable in enumerate(variables):
        if isinstance(variable, Bra) and variable.label in variables:
            centres[:, k] = centres[:, variables.index(variable.label)].conj()
    return np.asarray(centres)


def likely_levels(state: State, mode: Label) -> int:
    """About how many levels a mode in Gaussian form would take."""
    if mode not in state.gaussians.variables:
        return 1
    table = state.gaussians.restricted(
        without(state.gaussians.variables, generating_labels(state.generating))
    )
    for label, weight in state.environment.items():
        table = table if weight is None else table.rescaled(label, np.sqrt(known(weight) + 0j))
    guesses = _first_guess(
        table, term_moments(table)[0], state.generating, state.limits.truncation_tol
    )
    return guesses[table.variables.index(mode)]


def _first_guess(
    table: Gaussians, photons: np.ndarray, generating: Sequence[GeneratingVariables], cut: float
) -> list[int]:
    digits, exact = -np.log(cut), sum(n for group in generating for n in group.orders)
    mean = np.nanmax(photons, axis=(0, 1))
    tau = np.minimum(np.nanmax(np.linalg.norm(known(table.A), axis=-1), axis=(0, 1)), 1 - 1e-9)
    stretch = np.sqrt((1 + tau) / (1 - tau))
    shifted = np.sqrt(mean) + stretch * exact**0.5
    tail = np.maximum(
        np.where(
            mean > 0,
            np.sqrt(4 * digits * mean) * np.sqrt(stretch)
            + 0.5 * digits * np.minimum(mean, 1) ** 0.2,
            0,
        ),
        2 * digits / -np.log(tau + 1e-300),
    )
    return [int(min(n, 1e15)) + 3 for n in shifted**2 + tail]


def _expanded(state: State, group: Labels) -> State:
    table, rows = state.gaussians, state.register
    generating = [g for g in state.generating if g.labels[0] in group]
    opened = without(group, generating_labels(generating))
    outer = {v: state.environment[v] for v in opened if v in state.environment}
    part = table.restricted(group)
    part = replace(part, c=np.zeros((1, len(table)), complex))
    for label, weight in outer.items():
        if weight is not None:
            part = part.rescaled(label, np.sqrt(weight + 0j))
    visible = part.restricted(opened)
    photons, means, log_norms = term_moments(visible)
    part, origins = part.scaled(-log_norms), {}
    if photons.max(initial=0) >= displaced_basis.BRIGHT**2:
        centres = _chosen_frames(means, opened, state.limits)
        if part.traced and centres.any():
            offsets = displaced_basis.off_centre(centres, state.limits) - centres
            for k, v in enumerate(opened):
                own = (
                    offsets[:, opened.index(v.label)].conj()
                    if isinstance(v, Bra)
                    else offsets[:, k]
                )
                offsets[:, k] = own * centres[:, k].any()
            centres = centres + offsets
        # Displacing the environment changes nothing that can be read.
        origins = {v: centres[:, opened.index(v)] for v in without(ket_side(opened), outer)}
        part = part.displaced(-centres[:, None], opened)
        photons = term_moments(visible := part.restricted(opened))[0]

    truncation = truncation_for(state)
    truncation = replace(
        truncation, labels=(None, None, *opened), truncation_tol=_SAFETY * truncation.truncation_tol
    )
    sizes = _first_guess(visible, photons, generating, truncation.truncation_tol)
    amplitudes, norms = _amplitudes(
        part, generating, opened, sizes, truncation, rows.size * rows.ensemble
    )

    spread = xp.take(amplitudes, rows.term, 1)
    x = rows.tensor()
    x = x.reshape(*x.shape, *(1,) * len(opened)) * spread.reshape(
        *spread.shape[:2], *(1,) * (len(x.shape) - 2), *spread.shape[2:]
    )
    truncation.error = truncation.error.times(
        float(np.nanmax(np.linalg.norm(known(rows.amplitudes), axis=(2, 3)).sum(1)))
    )
    rest = table.restricted(without(table.variables, group)).scaled(log_norms + np.log(norms))
    if not rest.variables or (not rest.traced and np.abs(rest.A).max() <= _UNCOUPLED):
        rest = replace(rest, A=np.zeros((1, 1, *rest.A.shape[2:]), complex), group=0 * rest.group)
    converted = replace(
        state,
        gaussians=rest,
        register=rows.with_tensor(x, rows.free + opened).into_ensemble(tuple(outer)),
        environment={v: w for v, w in state.environment.items() if v not in outer},
        generating=tuple(g for g in state.generating if g.labels[0] not in group),
        weighted=True,
    )
    return with_truncation_error(
        with_frames(converted, origins) if origins else converted, truncation
    )


def _amplitudes(
    part: Gaussians,
    generating: Sequence[GeneratingVariables],
    opened: Labels,
    sizes: list[int],
    truncation: FockTruncation,
    others: int,
) -> tuple[Array, np.ndarray]:
    """Each term's amplitudes (batch, terms, levels...) with unit norm, and their norm before."""
    traced = part.traced or xp.traced(*(group.weights for group in generating))
    while True:
        for label, size in zip(opened, sizes, strict=True):
            truncation.limits.require_levels(mode_name(label), size, prod(sizes) * others)
        x = _coefficients(part, generating, opened, sizes)
        norms = np.sqrt(squares(known(x)))
        norms = np.where(norms > 0, norms, 1.0)
        x = x / along(norms, 1, len(x.shape))
        # Every term is judged on its own, whatever its weight in the state.
        terms, error_before = known(x).reshape(-1, *sizes), truncation.error
        weights = (squares(np.moveaxis(terms, 1 + k, 0)) for k in range(len(sizes)))
        kept = [
            truncation.kept(each, truncation.others(terms, 1 + k), 2)
            for k, each in enumerate(weights)
        ]
        if all(kept):
            break
        truncation.error = error_before
        sizes = [
            size if keep else int(1.4 * size) + 2 for size, keep in zip(sizes, kept, strict=True)
        ]
    for k, keep in enumerate(() if traced else kept):
        x = resized(x, 2 + k, keep)
    return x, norms


def _coefficients(
    part: Gaussians, generating: Sequence[GeneratingVariables], opened: Labels, sizes: list[int]
) -> Array:
    if len(part.variables) == 1:
        mantissas, logs = series(part.spread_A[..., 0, 0], part.b[..., 0], sizes[0] - 1)
        return mantissas * xp.exp(logs + part.c[..., None])
    expanded = [(label, size - 1) for label, size in zip(opened, sizes, strict=True)]
    entries = partial(resolve, part.variables, generating=generating, expanded=expanded)
    values = part.in_tiles(entries, generating, prod(sizes))
    return values.reshape(*values.shape[:2], *sizes)


def in_photon_numbers(state: State, modes: Labels) -> State:
    """These modes in Fock form, counted from the vacuum."""
    return unframed(in_fock_form(state, modes, whole=True), modes)


def in_one_form(first: State, second: State, for_overlap: bool = False) -> tuple[State, State]:
    """Two states with the same modes in Fock form, and the same frame and levels for each.

    `for_overlap` lets one lose what the other's levels do not hold.
    """
    if not (first.register.levels or second.register.levels):
        return first, second
    while set(first.fock_modes) != set(second.fock_modes):
        first = in_fock_form(first, second.fock_modes, whole=True)
        second = in_fock_form(second, first.fock_modes, whole=True)
    for mode in {**first.frames, **second.frames}:
        pair = sorted([first, second], key=lambda state: state.register.levels[mode])
        origins = [state.frames.get(mode, np.zeros(1, complex)) for state in pair]
        if (origins[0] == origins[1]).all():
            continue
        if for_overlap:
            photons = np.arange(pair[1].register.levels[mode])[None]
            narrow = on_levels_of(pair[0], mode, origins[1], photons)
        else:
            narrow = reframed(pair[0], {mode: origins[1]})
        first, second = (narrow, second) if pair[0] is first else (first, narrow)
    sizes = {m: max(s.register.levels[m] for s in (first, second)) for m in first.fock_modes}
    one, other = (
        state.with_register(
            state.register.with_levels({v: n for m, n in sizes.items() for v in state.sides((m,))})
        )
        for state in (first, second)
    )
    return one, other
