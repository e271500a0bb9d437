"""The Walrus's samplers for Gaussian boson sampling."""

import numpy as np
from parameters import network
from thewalrus import samples, symplectic


def counted(clicks, modes=20, shots=500):
    r, U = network(modes)
    S = symplectic.interferometer(U) @ symplectic.squeezing(np.full(modes, r), np.zeros(modes))
    np.random.seed(0)  # noqa: NPY002
    draw = samples.torontonian_sample_state if clicks else samples.hafnian_sample_state
    return lambda: draw(S @ S.T, shots).sum(1).mean()
