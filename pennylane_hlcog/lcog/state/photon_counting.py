"""Putting photons into a mode and counting them, by held variables."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import gammaln

from .. import xp
from ..gaussian.linalg import exchange, submatrix
from ..gaussian.maps import GaussianMap
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, generating_labels, require_resolvable, resolve
from ..runtime.indexing import Index
from ..runtime.labels import Bra, Label, without
from ..xp import Array
from .model import State

_GENERATING_FUNCTION = GaussianMap(U=np.zeros((1, 2, 0), complex), A=exchange(1)[None])


def count_photons(
    state: State, mode: Label, photons: int | Index, label: Label, *, both: bool = False
) -> State:
    """Apply <n| to a mode, leaving vacuum; with `both`, to each side of a density operator.

    Coherent states need no held variable, and may have one n for each member of the batch.
    """
    sides = [(mode, label), (Bra(mode), Bra(label))] if both and state.density else [(mode, label)]
    for variable, name in sides:
        table = state.gaussians.including((variable,))
        if table.is_coherent_in(variable):
            state = _times_power(state, table, variable, photons)
        elif photons:
            generating = (*state.generating, GeneratingVariables((name,), (int(photons),)))
            state = replace(state, gaussians=table.renamed({variable: name}), generating=generating)
        remaining = without(state.gaussians.variables, (variable,))
        state = state.with_gaussians(state.gaussians.restricted(remaining))
    return replace(state, weighted=True)


def _times_power(state: State, table: Gaussians, variable: Label, photons: int | Index) -> State:
    """Multiply by bⁿ / sqrt(n!): its size goes into c, and what can vanish into the amplitudes."""
    b, n = table.b[..., table.variables.index(variable)], np.reshape(photons, (-1, 1))
    size = xp.maximum(xp.absolute(xp.detach(b)), 1e-3)
    if xp.traced(b):
        # The libraries differ on the derivatives of a power at zero.
        power: Array = np.ones(b.shape)
        for digit in f"{photons:b}":
            power = power * power * (b / size) if digit == "1" else power * power
    else:
        power = (b / size) ** n
    rows = state.register
    amplitudes = rows.amplitudes * xp.take(power, rows.term, 1)[..., None, None]
    table = table.scaled(n * xp.log(size) - 0.5 * gammaln(n + 1))
    return state.with_parts(table, rows.with_amplitudes(amplitudes))


def insert_photons(state: State, mode: Label, photons: int, label: Label) -> State:
    """Put |n> into a mode that has no variable, on the ket side."""
    if not photons:
        return state
    table = state.gaussians.mapped(_GENERATING_FUNCTION, (), (mode, label))
    return replace(
        state,
        gaussians=table,
        generating=(*state.generating, GeneratingVariables((label,), (photons,))),
    )


def without_spent(state: State) -> State:
    """Resolve the held variables that nothing couples to a mode or an environment any more."""
    table, labels = state.gaussians, generating_labels(state.generating)
    rest = without(table.variables, labels)
    coupling = submatrix(table.A, table.positions(labels), table.positions(rest))
    if not labels or (rest and (xp.traced(coupling) or coupling.any())):
        return state
    require_resolvable(state.generating, len(table))
    own = table.restricted(labels) if not rest else replace(table.restricted(labels), c=0 * table.c)
    values = own.in_tiles(partial(resolve, labels, generating=state.generating), state.generating)
    register = state.register
    register = register.with_amplitudes(
        register.amplitudes * xp.take(values, register.term, 1)[..., None]
    )
    if rest:
        return replace(
            state.with_parts(table.restricted(rest), register), generating=(), weighted=True
        )
    register = register.with_terms(0 * register.term).summed()
    return replace(state.with_parts(Gaussians.constant(), register), generating=())
