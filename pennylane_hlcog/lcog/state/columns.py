"""A state as plain columns of amplitudes on some wires, for what knows nothing of Gaussians."""

from dataclasses import replace

import numpy as np

from ..gaussian.table import Gaussians
from ..runtime.labels import Labels, both_sides, ket_side
from .conversion import in_fock_form
from .density import to_density
from .merge import merged
from .model import State
from .photon_counting import without_spent

_ROUNDING = 1e-15  # an eigenvalue of a density matrix, beside its largest


def with_plain_kets(state: State, modes: Labels) -> State:
    """A mixture of kets with these modes in Fock form, and one Gaussian that is only a factor.

    Its rows are then orthogonal, so its norm is that of its amplitudes. It must be constant.
    """
    state = merged(in_fock_form(state, modes))
    if state.density or len(state.gaussians) > 1:
        state = merged(in_fock_form(state, state.modes))
    if len(state.gaussians) > 1:  # they differ in what the environment has seen
        state = merged(to_density(state))
    if not state.density:
        return state.with_register(state.register.summed())
    state = merged(without_spent(state))
    wires = ket_side(state.register.wires)
    rows = state.register.unpin(both_sides(wires)).summed().ending_with(both_sides(wires))
    size = round(rows.width**0.5)
    matrices = rows.amplitudes.reshape(-1, size, size) * np.exp(state.gaussians.c)[..., None]
    weights, vectors = np.linalg.eigh(matrices)
    kept = (weights > _ROUNDING * weights[:, -1:]).any(0)
    kets = (vectors * np.sqrt(np.maximum(weights, 0))[:, None])[..., kept].swapaxes(1, 2)
    register = rows.with_amplitudes(kets[:, None], wires)
    return replace(
        state, gaussians=Gaussians.constant(), register=register, density=False, generating=()
    )
