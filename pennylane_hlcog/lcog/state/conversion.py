"""Which modes go from Gaussian form to Fock form, and two states brought to one form.

A mode can be converted alone only if every Gaussian is a function of its variable times a function
of the others. So the variables are sorted into *groups*, which the quadratic parts A connect, and a
whole group is converted at once. `fock_expansion` does the arithmetic for one group.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import xp
from ..fock.axes import concrete_value
from ..gaussian.taylor import generating_labels
from ..runtime.labels import Bra, Label, Labels, without
from ..runtime.limits import ResourceLimitExceeded
from .density import to_density
from .fock_expansion import UNCOUPLED, guessed_levels, term_moments, with_group_expanded
from .fock_form import with_equal_sides
from .frame_changes import on_levels_of, reframed, unframed
from .merge import merged
from .model import State

# Each free wire is an axis of one array. NumPy allows 64, and the batch, the rows and the like need
# a few. More wires than this are refused.
_MOST_AXES = 58


def in_fock_form(state: State, modes: Iterable[Label], *, whole: bool = False) -> State:
    """Convert these modes, and whatever shares a quadratic part with them.

    With `whole`, all the variables of traced Gaussians count as one group, because an entry of A
    that is zero may have a derivative.
    """
    wanted = state.sides(without(modes, state.register.levels))
    if not wanted:
        return state
    wire_count = len(wanted) + len(state.register.free)
    if wire_count > _MOST_AXES:
        remedy = "The levels of all modes in Fock form multiply. Entangle fewer modes with it."
        raise ResourceLimitExceeded(
            f"needs Fock form for {wire_count} wires at once", remedy, raisable=False
        )

    occupied = {mode for mode in wanted if mode in state.gaussians.variables}
    if occupied:
        groups = [
            group for group in _coupled_groups(state, whole) if not occupied.isdisjoint(group)
        ]
        if any(_is_better_traced_first(state, group) for group in groups):
            return in_fock_form(merged(to_density(state)), wanted, whole=whole)
        for group in groups:
            state = merged(with_group_expanded(state, group))
    # The other modes are in vacuum, which takes one level.
    vacuum_levels = dict.fromkeys(without(wanted, state.register.levels), 1)
    return with_equal_sides(state.with_register(state.register.with_levels(vacuum_levels)))


def in_form_of_partners(state: State, groups: Sequence[Labels]) -> State:
    """Convert modes to Fock form until none of these groups has modes in both forms."""
    while True:
        fock_modes = state.register.levels.keys()
        partners = [mode for group in groups if not fock_modes.isdisjoint(group) for mode in group]
        if not without(partners, fock_modes):
            return state
        state = in_fock_form(state, dict.fromkeys(partners))


def _coupled_groups(state: State, whole: bool) -> list[Labels]:
    """Return the sets of variables that cannot be expanded apart."""
    table = state.gaussians
    is_linked = (np.abs(concrete_value(table.A)) > UNCOUPLED).any(axis=(0, 1))
    if whole and table.traced:
        is_linked[:] = True
    # Generating variables that share an array of weights belong together, as do a mode's two sides.
    tied = [group.labels for group in state.generating if group.weights is not None]
    tied += [(mode, Bra(mode)) for mode in state.modes if Bra(mode) in table.variables]
    for labels in tied:
        positions = table.positions(labels)
        is_linked[positions[:, None], positions] = True
    if is_linked.size <= 1:
        return [table.variables]

    group_count, group_of_variable = connected_components(is_linked, directed=False)
    groups: list[list[Label]] = [[] for _ in range(group_count)]
    for variable, index in zip(table.variables, group_of_variable, strict=True):
        groups[index].append(variable)
    return [tuple(group) for group in groups]


def _is_better_traced_first(state: State, group: Labels) -> bool:
    """Whether to make the density operator before expanding a group that has an environment.

    In a ket, each variable of the environment takes an axis of levels, whereas a density operator
    has a second axis for each mode. A ket also needs the square root of each weight, which has no
    derivative at zero.
    """
    weights = [state.environment[label] for label in group if label in state.environment]
    modes = without(group, (*state.environment, *generating_labels(state.generating)))
    return len(weights) > len(modes) or xp.traced(*weights)


def likely_levels(state: State, mode: Label) -> int:
    """Estimate how many levels a mode in Gaussian form would take."""
    variables = state.gaussians.variables
    if mode not in variables:
        return 1
    table = state.gaussians.restricted(without(variables, generating_labels(state.generating)))
    for label, weight in state.environment.items():
        if weight is not None:
            table = table.rescaled(label, np.sqrt(concrete_value(weight) + 0j))
    photons = term_moments(table)[0]
    guesses = guessed_levels(table, photons, state.generating, state.limits.truncation_tol)
    return guesses[table.variables.index(mode)]


def in_photon_numbers(state: State, modes: Labels) -> State:
    """Put these modes in Fock form with no frames, so that level n means n photons."""
    return unframed(in_fock_form(state, modes, whole=True), modes)


def in_one_form(first: State, second: State, for_overlap: bool = False) -> tuple[State, State]:
    """Give two states the same modes in Fock form, and the same frame and levels for each.

    With `for_overlap`, one state may lose what lies outside the other's levels, since that does not
    change their inner product.
    """
    if not (first.register.levels or second.register.levels):
        return first, second
    # Converting a mode can take others with it, which the other state must then convert too.
    while set(first.fock_modes) != set(second.fock_modes):
        first = in_fock_form(first, second.fock_modes, whole=True)
        second = in_fock_form(second, first.fock_modes, whole=True)

    # The state with fewer levels takes the other's frame.
    for mode in {**first.frames, **second.frames}:
        if first.register.levels[mode] <= second.register.levels[mode]:
            first = _in_frame_of(first, second, mode, for_overlap)
        else:
            second = _in_frame_of(second, first, mode, for_overlap)

    sizes = {
        mode: max(first.register.levels[mode], second.register.levels[mode])
        for mode in first.fock_modes
    }
    return _padded(first, sizes), _padded(second, sizes)


def _in_frame_of(state: State, other: State, mode: Label, for_overlap: bool) -> State:
    """Return `state` with one mode in the frame that it has in `other`."""
    no_frame = np.zeros(1, complex)
    frame = other.frames.get(mode, no_frame)
    if (state.frames.get(mode, no_frame) == frame).all():
        return state
    if for_overlap:
        return on_levels_of(state, mode, frame, np.arange(other.register.levels[mode])[None])
    return reframed(state, {mode: frame})


def _padded(state: State, sizes: dict[Label, int]) -> State:
    """Give these modes so many levels, on each side."""
    levels = {side: size for mode, size in sizes.items() for side in state.sides((mode,))}
    return state.with_register(state.register.with_levels(levels))
