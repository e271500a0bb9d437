"""Where one mode's state lies, for choosing the ranges of a plot or a number of levels."""

import numpy as np

from .. import xp
from ..gaussian.gates import rotation
from ..gaussian.maps import PlacedMap
from ..instructions.gates.gaussian_gate import GaussianGate
from ..runtime.labels import Label
from ..state.model import State
from .discrete import photon_distribution, photon_moments
from .position import draw_position

# These are set by hand, and change only how a plot looks.

# A quadrature's range is that of this many samples.
_DRAWS = 4000
# The range is made symmetric about 0 if the sum of its ends is below this share of its width.
_NEARLY_SYMMETRIC = 0.2
# The share of its width that is added at each end.
_MARGIN = 0.08
# A plot of photon numbers reaches this many standard deviations above their mean.
_DEVIATIONS = 4
# It has this many more levels, so that a number state is not at its edge.
_SPARE_LEVELS = 4

# The share of the probability that may be left out, which the distribution itself may get wrong.
# Set by hand. A larger value could give too few levels, and a smaller one costs time.
_ALIASED_SHARE = 0.01


def quadrature_range(state: State, mode: Label, phi: float) -> tuple[float, float]:
    """Return a range of x cos φ + p sin φ, at hbar = 1, with all but about 1e-3 of the probability.

    It comes from samples with a fixed seed, so a state always gets the same range.
    """
    turn = PlacedMap.of(rotation(np.full((1, 1, 1), -phi)), (mode,))
    member = np.zeros(_DRAWS, np.intp)
    with np.errstate(all="ignore"):
        turned = GaussianGate(((turn,),)).apply(state)
        samples = draw_position(turned, mode, member, np.random.default_rng(0))
    low = samples.min()
    high = samples.max()
    if abs(low + high) < _NEARLY_SYMMETRIC * (high - low):
        high = max(-low, high)
        low = -high
    margin = _MARGIN * (high - low)
    return float(low - margin), float(high + margin)


def likely_photons(state: State, mode: Label) -> int:
    """Return a photon number some standard deviations above the mean."""
    _, means, mean_squares = photon_moments(state, mode)
    deviation = abs(mean_squares[0] - means[0] ** 2) ** 0.5
    return int(means[0] + _DEVIATIONS * deviation) + _SPARE_LEVELS


def levels_holding(state: State, mode: Label, left_out: float) -> int:
    """Return the fewest levels of one mode that leave out at most this probability."""
    detached = state.map_arrays(xp.detach)
    first, probabilities = photon_distribution(detached, mode, _ALIASED_SHARE * left_out)
    from_here_up = probabilities[0, ::-1].cumsum()[::-1]
    last_needed = (from_here_up > left_out).nonzero()[0][-1]
    return int(first[0] + last_needed + 1)
