"""Estimates of how many levels a state will need about the classical path of its centre.

Two things widen it: the motion squeezes it, and a qubit whose two states push a mode differently
splits it in two. The estimates let an evolution start with enough levels, or give up at once where
the levels would grow for minutes and then fail. They are never used as bounds on an error.
"""

from dataclasses import replace

import numpy as np

from ... import xp
from ...gaussian.operators import Shape, TermSum
from ...runtime.indexing import counting
from ...runtime.labels import Label, Labels
from ..generator import Generator
from ..heisenberg import heisenberg_derivative
from ..semiclassical import displaced_generator
from ..semiclassical.classical_motion import ClassicalMotion
from ..semiclassical.equations_of_motion import Surroundings
from ..semiclassical.frame_path import FramePath

# These are all set by hand. If an estimate is too low it costs time. If one of the least levels is
# too high, frames are given up, or the run refused, where they would have served.

# The least levels of squeezed light, for each unit of −ln(tolerance) and of (stretch² − 1).
_SQUEEZED_LEVELS = 0.9
# The levels to start with for each pair of photons. It is more than 2, since too few cost a new
# active subspace, and too many cost little.
_LEVELS_PER_PAIR = 3.5
# The largest tanh r that is believed, which keeps the number of pairs finite.
_MOST_SQUEEZING = 0.99
# The width in √n that is added for each half of a state that a qubit has split.
_HALF_WIDTH = 3
# With more flips than this, a qubit's two pulls on a mode average out.
_FEW_FLIPS = 5.0
# A qubit's rarer state counts if its probability is this many truncation tolerances.
_NOTICEABLE = 1000


def likely_squeezed_levels(path: FramePath, tolerance: float) -> np.ndarray:
    """Return the levels (modes,) that a coherent state is likely to fill along a path.

    The amplitudes of a squeezed vacuum fall by tanh r with each pair of photons, so they reach the
    tolerance after ln(tolerance) / ln(tanh r) pairs.
    """
    pairs = np.log(tolerance) / np.log(path.squeezes.clip(1e-300, _MOST_SQUEEZING))
    return np.asarray(_LEVELS_PER_PAIR * pairs)


def least_squeezed_levels(path: FramePath, tolerance: float) -> np.ndarray:
    """Return a low estimate of the levels (modes,) that the stretching along a path will need."""
    return np.asarray(_SQUEEZED_LEVELS * -np.log(tolerance) * (path.stretches**2 - 1))


def least_split_levels(
    generator: Generator,
    modes: Labels,
    surroundings: Surroundings,
    qubits: Labels,
    centres: np.ndarray,
    length: float,
) -> np.ndarray:
    """Return a low estimate of the levels (modes,) for light that these qubits pull two ways.

    The classical paths from `centres` (batch, modes) are followed for the time `length`, with the
    qubits all in |0> and all in |1>. A frame midway between their ends must reach both.
    """
    paths = []
    for populations in np.eye(2)[:, None]:
        definite = Surroundings({**surroundings.populations, **dict.fromkeys(qubits, populations)})
        paths.append(ClassicalMotion(generator, modes, definite).path(centres, length, False))
    members = counting(len(centres))
    common_end = np.full(len(centres), min(path.edges[-1] for path in paths))
    end_for_0, end_for_1 = (
        displaced_generator.position(path, members, common_end) for path in paths
    )
    return np.asarray((0.5 * np.abs(end_for_0 - end_for_1).max(0) + _HALF_WIDTH) ** 2)


def qubit_relaxation(generator: Generator, qubit: Label) -> tuple[np.ndarray, np.ndarray]:
    """Return z∞ and Γ, each (batch,), where a qubit's jumps alone give d<Z>/dt = −Γ (<Z> − z∞)."""
    pauli_z = TermSum.pauli(qubit, "Z")
    (z_shape,) = pauli_z.terms
    jumps_only = replace(generator.with_arrays(xp.detach), hamiltonian=TermSum({}))
    derivative = heisenberg_derivative(jumps_only, pauli_z).terms

    def coefficient(shape: Shape) -> np.ndarray:
        weight = derivative[shape].terms.get(frozenset(), 0) if shape in derivative else 0
        return np.asarray(np.real(weight) + np.zeros(1))

    rate = -coefficient(z_shape)
    return coefficient(Shape()) / np.maximum(rate, 1e-300), rate


def splits_the_light(
    generator: Generator, qubit: Label, populations: np.ndarray, time: float, tolerance: float
) -> bool:
    """Return whether a qubit is likely to spend a good part of the time in each of its two states.

    `populations` has the shape (batch, 2). A qubit that the Hamiltonian may turn does not count.
    """
    turning_letters = {(qubit, "X"), (qubit, "Y")}
    hamiltonians = [part.left for _, part in generator.parts if part.right is None]
    for hamiltonian in hamiltonians:
        for shape in hamiltonian.terms:
            if shape.matrices or not shape.word.isdisjoint(turning_letters):
                return False
    final_z, rate = qubit_relaxation(generator, qubit)
    present_z = populations @ [1, -1]
    chance_of_rarer = populations.min(1) + np.abs(final_z - present_z) * rate * time
    return bool(chance_of_rarer.max() > _NOTICEABLE * tolerance and rate.max() * time < _FEW_FLIPS)
