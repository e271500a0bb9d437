"""The size of each Gaussian of a state on its own."""

import numpy as np

from .. import xp
from ..gaussian.table import Gaussians
from ..overlaps.pair_formula import Pairing
from ..xp import Array
from .density import traced_table
from .model import State


def log_sizes(state: State) -> Array:
    """The logarithm of each Gaussian's norm, or trace, with no derivative and nothing held."""
    table = state.gaussians
    table = Gaussians(
        table.variables, xp.detach(table.A), table.group, xp.detach(table.b), xp.detach(table.c)
    )
    if state.density:
        return xp.real(traced_table(table, dict.fromkeys(state.modes)).c)
    if table.coherent and not state.environment:
        return xp.real(table.c + 0.5 * (xp.conj(table.b) * table.b).sum(-1))
    weights = {v: xp.detach(state.environment.get(v)) for v in table.variables}
    each = np.arange(len(table))[:, None]
    halves = Pairing(table, table, weights, (), ()).halves(each, each)
    return 0.5 * xp.real((halves.p * halves.q).sum((2, 3)))
