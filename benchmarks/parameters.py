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


def network(modes, photons=3.0):
    """Equal squeezers, with this many photons in all, before a random interferometer."""
    normal = np.random.default_rng(0).normal(size=(modes, modes, 2)) @ [1, 1j]
    return np.arcsinh((photons / modes) ** 0.5), np.linalg.qr(normal)[0]


def ion_gate(modes, segments):
    """The modes' detunings, their couplings to two ions, and each segment's drive."""
    rng = np.random.default_rng(0)
    couplings, drive = rng.uniform(-1, 1, (2, modes)), rng.uniform(0.02, 0.1, segments) / modes
    return np.linspace(0.1, 0.9, modes), couplings, drive


def ecd_starts(layers, starts):
    """For each layer, a row of starts for: |β|, its angle, and the rotation's axis and angle."""
    return np.random.default_rng(0).uniform([[0], [-3], [-3], [-3]], 3, (layers, 4, starts))


SEGMENT_TIME, BRED = 1.5, {"alpha": 16.6, "r": 1.2, "T": 0.998, "rounds": 4}


def open_system(name, a, adjoint, one, down):
    """H, the jumps, the time and the first coherent amplitude, from any library's operators."""
    n = adjoint(a) @ a
    if name == "cat":
        return 0.05 * (n @ n), [a @ a - 4.0 * one(), 0.02**0.5 * a, 0.1 * n], 3.0, 0.0
    if name == "jaynes_cummings":
        H = down() @ adjoint(a) + adjoint(down()) @ a
        return H, [0.02**0.5 * a, 0.05**0.5 * down()], 20.0, 3.0
    z = one() - 2.0 * (adjoint(down()) @ down())
    return 0.01 * (z @ n) + 12.87j * (adjoint(a) - a), [1.0 * a], 3.0, 0.0
