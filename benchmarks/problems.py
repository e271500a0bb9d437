"""Driven and damped evolutions, each written once for any library's operators.

`ops` gives the lowering operator of a wire, its adjoint, and the identity. A wire with two levels
whose name starts with q is a qubit. The peers' cutoffs are about the smallest that agree to 1e-4.
"""

from typing import NamedTuple

import numpy as np

TAU = 2 * np.pi


class Problem(NamedTuple):
    H: object
    jumps: list
    time: float
    observable: object
    start: dict  # a coherent amplitude for some wires, or for "hot" its thermal photons
    drives: tuple = ()  # pairs of f(t) and an operator


def drag(ops):
    a, up = ops.lower("m"), ops.upper("m")
    width, anharmonicity = 0.004, -TAU * 250

    def bell(t):
        return (np.pi / 8) ** 0.5 / width * np.exp(-0.5 * (t / width - 2.5) ** 2)

    def correction(t):
        return bell(t) * (t / width - 2.5) / (2 * width * anharmonicity)

    drives = (bell, a + up), (correction, 1j * (up - a))
    return Problem(anharmonicity / 2 * (up @ up @ a @ a), [0.15 * a], 5 * width, up @ a, {}, drives)


def cat_ramp(ops):
    a, up = ops.lower("m"), ops.upper("m")
    drives = ((lambda t: 110 * np.sin(np.pi * t / 0.6) ** 2, a @ a + up @ up),)
    return Problem(-42 * (up @ up @ a @ a), [0.25 * a], 0.3, up @ a, {}, drives)


def buffer_cat(ops):
    a, up, b, b_up = ops.lower("m"), ops.upper("m"), ops.lower("b"), ops.upper("b")
    H = 2.2 * (a @ a @ b_up + up @ up @ b - 4.0 * (b + b_up))
    return Problem(H, [9.0 * b, 0.55 * a], 2.0, up @ a, {"m": 2.0})


def two_cat_gate(ops):
    a, up, b, b_up = ops.lower("m"), ops.upper("m"), ops.lower("b"), ops.upper("b")
    H = np.pi / 6 * ((a + up - 3.0 * ops.one()) @ (b_up @ b - 2.25 * ops.one()))
    jumps = [a @ a - 2.25 * ops.one(), 0.03 * a, 0.03 * b]
    return Problem(H, jumps, 1.0, b + b_up, {"m": -1.5, "b": 1.5})


def sideband_cooling(ops):
    a, up, down = ops.lower("hot"), ops.upper("hot"), ops.lower("q")
    H = 0.03 * (down @ up + ops.upper("q") @ a)
    return Problem(H, [0.55 * down, 0.01 * a, 0.01 * up], 200.0, up @ a, {"hot": 5.0})


def lifetime(ops):
    a, up = ops.lower("m"), ops.upper("m")
    H = TAU * 6.7 * (2.6 * (a @ a + up @ up) - up @ up @ a @ a)
    return Problem(H, [0.26 * a, 0.05 * up], 100.0, a + up, {"m": 2.6**0.5})


def driven_atom(ops):
    a, up, down = ops.lower("m"), ops.upper("m"), ops.lower("q")
    H = 2.0 * (down @ up + ops.upper("q") @ a) + 1.5 * (a + up)
    return Problem(H, [1.0 * a, 0.3 * down], np.inf, up @ a, {})


def cooled_mirror(ops):
    a, up, b, b_up = ops.lower("m"), ops.upper("m"), ops.lower("b"), ops.upper("b")
    H = 0.9 * (up @ a) + b_up @ b + 0.3 * (up @ a @ (b + b_up)) + 0.1 * (a + up)
    return Problem(H, [0.55 * a, 0.026 * b, 0.018 * b_up], np.inf, b_up @ b, {})


def fluorescence(ops):
    down, up = ops.lower("q"), ops.upper("q")
    return Problem(1.5 * (down + up), [down], 10.0, up @ down, {})


def watched_atom(ops):
    down, up, a, a_up = ops.lower("q"), ops.upper("q"), ops.lower("m"), ops.upper("m")
    return Problem(1.5 * (down @ a_up + up @ a) + 0.6 * (a + a_up), [a], 10.0, a_up @ a, {"m": 1.0})


def watched_kerr(ops):
    a, up = ops.lower("m"), ops.upper("m")
    return Problem(0.2 * (up @ up @ a @ a) - up @ a + 1.5 * (a + up), [a], 10.0, up @ a, {})


def bright_kerr(ops, photons):
    a, up = ops.lower("m"), ops.upper("m")
    H = 0.1 / photons * (up @ a @ up @ a) + 0.5j * photons**0.5 * (up - a)
    return Problem(H, [a], BRIGHT_TIME, a + up, {})


def bright_readout(ops, photons, kerr=0.0):
    down, up, a, a_up = ops.lower("q"), ops.upper("q"), ops.lower("m"), ops.upper("m")
    p, n = 1j * (a_up - a), a_up @ a
    H = 0.5 * ((down @ up - up @ down) @ n) + (photons / 2) ** 0.5 * p
    return Problem(H + kerr * (n @ n) if kerr else H, [a, DECAY**0.5 * down], BRIGHT_TIME, p, {})


def ohmic(modes, coupling):
    """ω and g of H = X/2 + Σ ω n + Z Σ g (a + a†)/2, with a cutoff at ω = 5."""
    frequencies = 20 * (np.arange(modes) + 0.5) / modes
    return frequencies, np.sqrt(40 * coupling * frequencies * np.exp(-frequencies / 5) / modes)


BRIGHT_TIME, DECAY = 5.0, 0.01
BATH_TIME, BATH_STEPS = 5.0, 50
RUNS, READINGS = 500, 21

LEVELS = {
    "fluorescence": {"q": 2},
    "watched_atom": {"q": 2, "m": 8},
    "watched_kerr": {"m": 16},
    "drag": {"m": 5},
    "cat_ramp": {"m": 15},
    "buffer_cat": {"m": 18, "b": 4},
    "two_cat_gate": {"m": 14, "b": 14},
    "sideband_cooling": {"q": 2, "hot": 73},
    "lifetime": {"m": 17},
    "driven_atom": {"q": 2, "m": 25},
    "cooled_mirror": {"m": 4, "b": 18},
}

# The loosest power of ten that gives the result to 1e-4, where that is not 1e-4 itself.
TIGHTER_TOL = {"buffer_cat": 1e-5, "sideband_cooling": 1e-6, "driven_atom": 1e-5}

# A cavity and a qubit under four controls, each constant in 250 steps.
CHI, KERR, PULSE_TIME = -TAU * 2.2, -TAU * 2e-3, 0.5
_PHASES = np.outer([3.0, 4.3, 2.1, 5.2], np.linspace(0, TAU, 250)) + np.arange(4)[:, None]
CONTROLS = np.array([[9.0], [9.0], [5.0], [5.0]]) * np.sin(_PHASES)
PULSE_LEVELS = 16
