"""Putting photons into a mode and counting them, by means of generating variables.

For a ket f(a†)|0>, the amplitude <n|f> is the coefficient of zⁿ/√n! in f(z). So counting n photons
only renames the mode's variable, and notes that this coefficient is wanted. The variable is then a
*generating variable*: no gate acts on it, and its coefficient is taken at read-out. Likewise |n> is
the coefficient of yⁿ/√n! in exp(z y). Neither adds any terms.
"""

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

# Multiplies a state by exp(z y), in two new variables.
_GENERATING_FUNCTION = GaussianMap(U=np.zeros((1, 2, 0), complex), A=exchange(1)[None])
# The least |b| whose power goes into the exponent c. A smaller b may be zero, which has no
# logarithm. Set by hand; it only moves a factor between c and the amplitudes.
_SMALLEST_FIELD = 1e-3


def count_photons(
    state: State, mode: Label, photons: int | Index, label: Label, *, both: bool = False
) -> State:
    """Apply <n| to a mode, leaving vacuum; with `both`, to each side of a density operator.

    `label` names the generating variable. Coherent states need none, and may have one n for each
    member of the batch.
    """
    sides = [(mode, label)]
    if both and state.density:
        sides.append((Bra(mode), Bra(label)))
    for variable, name in sides:
        table = state.gaussians.including((variable,))
        if table.is_coherent_in(variable):
            state = _times_power(state, table, variable, photons)
        elif photons:
            generating = (*state.generating, GeneratingVariables((name,), (int(photons),)))
            state = replace(state, gaussians=table.renamed({variable: name}), generating=generating)
        # Unless it has been renamed, the variable is set to 0, which is <0|.
        remaining = without(state.gaussians.variables, (variable,))
        state = state.with_gaussians(state.gaussians.restricted(remaining))
    return replace(state, weighted=True)


def _times_power(state: State, table: Gaussians, variable: Label, photons: int | Index) -> State:
    """Multiply each term by bⁿ/√n!, which is <n| on exp(b z).

    Its size goes into c, where it cannot overflow. What can vanish goes into the amplitudes.
    """
    b = table.b[..., table.variables.index(variable)]  # (batch, terms)
    n = np.reshape(photons, (-1, 1))
    size = xp.maximum(xp.absolute(xp.detach(b)), _SMALLEST_FIELD)
    if xp.traced(b):
        # The libraries differ on the derivatives of a power at zero, so it is made of products:
        # by squaring once for each binary digit of n.
        power: Array = np.ones(b.shape)
        for digit in f"{photons:b}":
            power = power * power
            if digit == "1":
                power = power * (b / size)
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


def resolve_uncoupled_generating(state: State) -> State:
    """Take the generating variables' coefficients now, if A couples none of them to the others.

    Each Gaussian is then a function of the generating variables times one of the others. The first
    factor's coefficient is a number, which goes into the amplitudes.
    """
    table = state.gaussians
    labels = generating_labels(state.generating)
    others = without(table.variables, labels)
    coupling = submatrix(table.A, table.positions(labels), table.positions(others))
    if not labels or (others and (xp.traced(coupling) or coupling.any())):
        return state

    require_resolvable(state.generating, len(table))
    generating_part = table.restricted(labels)
    if others:
        # The constant c stays with the other factor.
        generating_part = replace(generating_part, c=0 * table.c)
    take_coefficients = partial(resolve, labels, generating=state.generating)
    coefficients = generating_part.in_tiles(take_coefficients, state.generating)
    register = state.register
    register = register.with_amplitudes(
        register.amplitudes * xp.take(coefficients, register.term, 1)[..., None]
    )
    if others:
        after = state.with_parts(table.restricted(others), register)
        return replace(after, generating=(), weighted=True)
    # No variable is left, so every row has the Gaussian 1.
    register = register.with_terms(0 * register.term).summed()
    return replace(state.with_parts(Gaussians.constant(), register), generating=())
