"""The Husimi function, at hbar = 1."""

import numpy as np

from ..gaussian import channels
from ..instructions.channels import Leak
from ..readout import phase_space
from ..runtime.labels import Hidden, Label
from ..state.density import reduced, to_density
from ..state.merge import merged
from ..state.model import State
from ..xp import Array


def husimi(state: State, mode: Label, x: np.ndarray, p: np.ndarray) -> Array:
    """It is the Wigner function after half of the light is lost, seen at that scale."""
    state = reduced(state, (mode,), "husimi")
    if mode in state.register.levels and not state.is_pure:
        state = merged(to_density(state))
    half = Leak(channels.loss(np.full((1, 1, 1), 0.5)), (mode,), (Hidden("husimi"),))
    return 0.5 * phase_space.wigner(half.apply(state), mode, x / 2**0.5, p / 2**0.5)
