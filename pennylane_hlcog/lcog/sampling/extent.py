"""Where one mode's state lies, for choosing the ranges of a plot."""

import numpy as np

from .. import xp
from ..gaussian.gates import rotation
from ..gaussian.maps import PlacedMap
from ..instructions.gates.gaussian_gate import GaussianGate
from ..runtime.labels import Label
from ..state.model import State
from .discrete import photon_distribution, photon_moments
from .position import draw_position

_DRAWS = 4000


def span(state: State, mode: Label, phi: float) -> tuple[float, float]:
    """A range of x cos φ + p sin φ, at hbar = 1, with all but about 1e-3 of the probability."""
    turn = GaussianGate(((PlacedMap.of(rotation(np.full((1, 1, 1), -phi)), (mode,)),),))
    with np.errstate(all="ignore"):
        x = draw_position(
            turn.apply(state), mode, np.zeros(_DRAWS, np.intp), np.random.default_rng(0)
        )
    low, high = x.min(), x.max()
    if abs(low + high) < 0.2 * (high - low):
        low, high = -max(-low, high), max(-low, high)
    margin = 0.08 * (high - low)
    return float(low - margin), float(high + margin)


def likely_photons(state: State, mode: Label) -> int:
    """Four standard deviations above the mean photon number."""
    _, mean, square = (value[0] for value in photon_moments(state, mode))
    return int(mean + 4 * abs(square - mean**2) ** 0.5) + 4


def levels_holding(state: State, mode: Label, left_out: float) -> int:
    """The fewest levels of one mode that leave out at most this probability."""
    first, weights = photon_distribution(state.map_arrays(xp.detach), mode, 0.01 * left_out)
    above = weights[0, ::-1].cumsum()[::-1]
    return int(first[0] + (above > left_out).nonzero()[0][-1] + 1)
