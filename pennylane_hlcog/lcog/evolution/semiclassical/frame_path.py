"""The classical path α(t) of some modes, as polynomials in pieces of time, for a frame to follow.

The path is solved by SciPy's DOP853, whose dense output is a polynomial of degree 7 over each step.
Those polynomials *define* the frame. The generator is rewritten exactly for them, so the path need
not be accurate, but it must be continuous.

Two neighbouring paths are solved with it. They show how the motion deforms a small circle about the
path, and so how a coherent state will be squeezed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from ...runtime import interrupts
from ..drive import Drive
from .equations_of_motion import EquationsOfMotion

# The coefficients of a polynomial, which is one more than the degree of the solver's dense output.
_POWERS = 8
# The Chebyshev points, with both ends, at which a piece is sampled.
_NODES = -np.cos(np.pi * np.arange(_POWERS) / (_POWERS - 1))
#: The error in α that the solver is asked for. It is set by hand, and a poor path costs levels.
PATH_ERROR = 1e-4
# Its relative error. This keeps a piece so short that products of its polynomials are smooth to
# rounding. It is set by hand, and if it is too large the pieces must be halved later.
_RELATIVE_ERROR = 1e-7
# A path ends after this many pieces, and the next starts from the state's true centre. It is set by
# hand, and a wrong value costs time.
_MOST_PIECES = 200
# How far from the path its two neighbours start, along each axis of α. It is set by hand.
_NEIGHBOUR_DISTANCE = 0.1


class FramePath(NamedTuple):
    """The frames of some modes as functions of time, in the form of a drive's coefficients.

    Attributes:
        edges: The times (pieces + 1,) that bound the pieces, from 0.
        coefficients: Shape (batch, 2 · modes, pieces, powers). Axis 1 has every mode's Re α, and
            then every mode's Im α.
        stretches: For each mode, the largest factor by which the motion has stretched a circle.
        squeezes: For each mode, about the largest tanh r of the squeezing of a coherent state.
    """

    edges: np.ndarray
    coefficients: np.ndarray
    stretches: np.ndarray = np.ones(1)
    squeezes: np.ndarray = np.zeros(1)

    @property
    def drive(self) -> Drive:
        """The same polynomials as a drive with no operators, which can evaluate them."""
        return Drive((), self.edges, self.coefficients, np.zeros(1))

    @property
    def peaks(self) -> np.ndarray:
        """The largest |α| at the nodes, with shape (batch, modes)."""
        real, imaginary = np.split(self.coefficients @ _vandermonde().T, 2, 1)
        return np.asarray(np.hypot(real, imaginary).max((2, 3)))


def _vandermonde() -> np.ndarray:
    """Return the matrix from a polynomial's coefficients to its values at the nodes."""
    return np.vander(_NODES, increasing=True)


def still_path(alphas: np.ndarray, edges: np.ndarray) -> FramePath:
    """Return the path that stays at `alphas` (batch, modes), in pieces with these edges."""
    values = np.concatenate([alphas.real, alphas.imag], 1)[..., None, None]
    constant_in_each_piece = np.eye(1, _POWERS).repeat(len(edges) - 1, 0)
    return FramePath(edges, values * constant_in_each_piece)


def solve_path(
    equations: EquationsOfMotion, start: np.ndarray, length: float, may_rest: bool
) -> FramePath:
    """Return the path from `start` (batch, modes) at time 0, for the time `length` or less.

    With a drive, the path runs to the drive's last edge, and has an edge at each of the drive's. It
    ends early if it has many pieces or runs away, or with `may_rest` if it has come to rest.
    """
    offsets = _NEIGHBOUR_DISTANCE * np.array([0, 1, 1j])
    shape = (len(offsets), *start.shape)
    position = (start + offsets[:, None, None]).ravel()
    may_rest = may_rest and equations.drive is None
    drive_edges = [0.0, length] if equations.drive is None else equations.drive.edges
    edges = [0.0]
    samples: list[np.ndarray] = []
    for piece, piece_end in enumerate(drive_edges[1:]):
        solver = DOP853(
            _right_hand_side(equations, piece, shape),
            edges[-1],
            position,
            piece_end,
            rtol=_RELATIVE_ERROR,
            atol=PATH_ERROR,
            first_step=piece_end - edges[-1],
        )
        while solver.status == "running" and len(samples) < _MOST_PIECES:
            interrupts.check()
            solver.step()
            if solver.status == "failed":
                # The amplitude runs away. The evolution's levels will too, and it will say so.
                if samples:
                    return _fitted_path(edges, samples)
                return still_path(start, np.array(drive_edges))
            node_times = edges[-1] + 0.5 * (1 + _NODES) * (solver.t - edges[-1])
            values = solver.dense_output()(node_times)
            # Neighbouring pieces share their end values exactly.
            values[:, 0] = position
            values[:, -1] = solver.y
            position = solver.y
            edges.append(solver.t)
            samples.append(values.reshape(*shape, -1))
            # Stopping pays only while most of the time is still to come.
            may_stop = may_rest and solver.t < 0.5 * length
            if may_stop and equations.is_still(position.reshape(shape)[0], length - solver.t):
                return _fitted_path(edges, samples)
        if len(samples) >= _MOST_PIECES:
            break
    return _fitted_path(edges, samples)


def _right_hand_side(
    equations: EquationsOfMotion, piece: int, shape: tuple[int, ...]
) -> Callable[[float, np.ndarray], np.ndarray]:
    """Return dα/dt in one piece of the drive, as a function of t and of the flattened α."""
    drive = equations.drive
    if drive is None:
        return lambda _, alphas: equations.velocity(alphas.reshape(shape)).ravel()
    low, high = drive.edges[piece : piece + 2]
    driven = drive.coefficients[:, :, piece]
    powers = np.arange(driven.shape[2])
    constant_one = np.broadcast_to(powers == 0, driven[:, :1].shape)
    coefficients = np.concatenate([constant_one, driven], 1)

    def velocity(time: float, alphas: np.ndarray) -> np.ndarray:
        functions = coefficients @ (2 * (time - low) / (high - low) - 1) ** powers
        return equations.velocity(alphas.reshape(shape), functions).ravel()

    return velocity


def _fitted_path(edges: list[float], samples: list[np.ndarray]) -> FramePath:
    """Return the path through the samples (3, batch, modes, nodes) of each piece.

    Their first axis has the path itself, and its neighbours that started at real and at imaginary
    offsets.
    """
    values, *neighbours = np.stack(samples, 3)
    by_real, by_imaginary = (neighbours - values) / _NEIGHBOUR_DISTANCE
    stretches = np.hypot(abs(by_real), abs(by_imaginary)).max((0, 2, 3))
    # A small δ has become uδ + vδ*, and for a unitary motion tanh r = |v/u|. Loss shrinks both, and
    # lets in vacuum that is not squeezed, so |u| counts as at least 1.
    u = abs(by_real - 1j * by_imaginary) / 2
    v = abs(by_real + 1j * by_imaginary) / 2
    squeezes = (v / np.maximum(u, 1)).max((0, 2, 3))

    values = np.concatenate([values.real, values.imag], 1)
    # Solving leaves the pieces continuous to rounding, which a product with the inverse would not.
    coefficients = np.linalg.solve(_vandermonde(), values.reshape(-1, _POWERS).T).T
    return FramePath(np.array(edges), coefficients.reshape(values.shape), stretches, squeezes)
