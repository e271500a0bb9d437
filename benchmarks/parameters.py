"""The numbers that every simulator is given. Each peer's environment imports this."""

import numpy as np

CAVITY = {"r": 1.506, "C": 188.0, "eta": 0.99812}
CAVITY_BLOCKS = [(1.2566, np.pi / 2), (2.5153, 1.094), (5.0194, np.pi / 2)]  # α, atomic angle
STABILISER = (2 * np.pi) ** 0.5

BREEDING = {"epsilon": 0.1, "alpha": 2.0, "T": 0.9, "outcome": 0.3, "shots": 1000}

# Small-big-small: the sizes of the small and the big conditional displacement, for Δ = 0.3.
SMALL, BIG = (np.pi / 8) ** 0.5 * np.sinh(0.09), (np.pi / 2) ** 0.5 * np.cosh(0.09)


def layer_parameters(layers, size=1.0):
    """For each layer: RX, RY, the displacement's size and angle, and the beam splitter's angles."""
    rng = np.random.default_rng(0)
    params = rng.uniform(0, 2 * np.pi, (layers, 6))
    params[:, 2] = size * rng.uniform(0.9, 1.1, layers)
    params[:, 4] = rng.uniform(0.3, 1.2, layers)
    return params
