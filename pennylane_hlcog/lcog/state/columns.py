"""A state as plain columns of amplitudes on some wires, for code that knows nothing of Gaussians.

The columns are kets ψ_e with ρ = Σ_e |ψ_e><ψ_e|. A density operator Σ_e p_e |v_e><v_e| is brought
to that form by diagonalising it, with ψ_e = √p_e v_e.
"""

from dataclasses import replace

import numpy as np

from ..gaussian.table import Gaussians
from ..runtime.labels import Labels, both_sides, ket_side
from .conversion import in_fock_form
from .density import to_density
from .merge import merged
from .model import State
from .photon_counting import resolve_uncoupled_generating

# An eigenvalue of a density matrix below this fraction of its largest is dropped as rounding. Set
# by hand; a larger value loses accuracy, and a smaller one keeps useless kets.
_ROUNDING = 1e-15


def as_amplitude_columns(state: State, modes: Labels) -> State:
    """Return a mixture of kets with these modes in Fock form, and one Gaussian as a mere factor.

    Its rows are then orthogonal, so its norm is that of its amplitudes. No array may be traced.
    """
    state = merged(in_fock_form(state, modes))
    if state.density or len(state.gaussians) > 1:
        state = merged(in_fock_form(state, state.modes))
    if len(state.gaussians) > 1:
        # The Gaussians now differ only in their environment, so that must be traced out.
        state = merged(to_density(state))
    if state.density:
        return _as_eigenkets(merged(resolve_uncoupled_generating(state)))
    return state.with_register(state.register.summed())


def _as_eigenkets(state: State) -> State:
    """Diagonalise a density operator whose one Gaussian is the number exp(c)."""
    wires = ket_side(state.register.wires)
    rows = state.register.unpin(both_sides(wires)).summed().ending_with(both_sides(wires))
    dimension = round(rows.width**0.5)
    factor = np.exp(state.gaussians.c)[..., None]
    matrices = rows.amplitudes.reshape(-1, dimension, dimension) * factor

    weights, vectors = np.linalg.eigh(matrices)
    is_kept = (weights > _ROUNDING * weights[:, -1:]).any(0)
    columns = vectors * np.sqrt(np.maximum(weights, 0))[:, None]
    kets = columns[..., is_kept].swapaxes(1, 2)  # (batch, ensemble, dimension)
    register = rows.with_amplitudes(kets[:, None], wires)
    return replace(
        state, gaussians=Gaussians.constant(), register=register, density=False, generating=()
    )
