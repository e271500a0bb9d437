"""The Husimi function, at hbar = 1.

It is the Wigner function, smoothed by that of the vacuum. Losing half of the light does the same
smoothing, and shrinks phase space by √2. So with W the Wigner function after that loss,

    Q(x, p) = W(x/√2, p/√2) / 2.
"""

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
    """Return the unnormalised Husimi function of one mode, with shape (batch, p, x)."""
    state = reduced(state, (mode,), "husimi")
    if mode in state.register.levels and not state.is_pure:
        state = merged(to_density(state))  # Loss would multiply the kets of an ensemble.
    half_loss = Leak(channels.loss(np.full((1, 1, 1), 0.5)), (mode,), (Hidden("husimi"),))
    return 0.5 * phase_space.wigner(half_loss.apply(state), mode, x / 2**0.5, p / 2**0.5)
