"""The size of each Gaussian of a state on its own."""

import numpy as np

from .. import xp
from ..gaussian.table import Gaussians
from ..overlaps.pair_formula import Pairing
from ..xp import Array
from .density import partial_trace_of_terms
from .model import State


def log_term_norms(state: State) -> Array:
    """Return the logarithm of each Gaussian's norm, or of a density term's |trace|.

    The result has the shape (batch, terms), and carries no derivative. It takes no account of the
    Taylor coefficients that generating variables stand for.
    """
    table = state.gaussians
    table = Gaussians(
        table.variables, xp.detach(table.A), table.group, xp.detach(table.b), xp.detach(table.c)
    )
    if state.density:
        return xp.real(partial_trace_of_terms(table, dict.fromkeys(state.modes)).c)
    if table.coherent and not state.environment:
        # ‖exp(c + b·z)‖ = exp(Re c + |b|²/2).
        return xp.real(table.c + 0.5 * (xp.conj(table.b) * table.b).sum(-1))
    weights = {label: xp.detach(state.environment.get(label)) for label in table.variables}
    # An overlap is exp(p·q), with p from the bra and q from the ket. Each term meets only itself.
    terms = np.arange(len(table))[:, None]
    halves = Pairing(table, table, weights, (), ()).halves(terms, terms)
    return 0.5 * xp.real((halves.p * halves.q).sum((2, 3)))
