"""Putting photons into a mode and counting them, by held variables."""

from dataclasses import replace

import numpy as np

from .hermite import Held
from .labels import Bra, Label
from .linalg import exchange
from .maps import GaussianMap
from .state import State

_GENERATING_FUNCTION = GaussianMap(U=np.zeros((1, 2, 0), complex), A=exchange(1)[None])


def count_photons(
    state: State, mode: Label, photons: int, label: Label, *, both: bool = False
) -> State:
    """Apply <n| to a mode, leaving vacuum; with `both`, to each side of a density operator."""
    table, held = state.gaussians, state.held
    sides = [(mode, label), (Bra(mode), Bra(label))] if both and state.density else [(mode, label)]
    for variable, name in sides:
        if photons:
            table = table.including((variable,)).renamed({variable: name})
            held = (*held, Held((name,), (photons,)))
        else:
            table = table.restricted(tuple(v for v in table.variables if v != variable))
    return replace(state, gaussians=table, held=held, weighted=True)


def insert_photons(state: State, mode: Label, photons: int, label: Label) -> State:
    """Put |n> into a mode that has no variable, on the ket side."""
    if not photons:
        return state
    table = state.gaussians.mapped(_GENERATING_FUNCTION, (), (mode, label))
    return replace(state, gaussians=table, held=(*state.held, Held((label,), (photons,))))
