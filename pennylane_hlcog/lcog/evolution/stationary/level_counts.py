"""The numbers of Fock levels on which an eigenvalue problem is first solved, and how they grow.

A wire is *infinite* if its operators can lead to ever higher levels, as a† does. A qubit is not,
and nor is a mode on which only matrices act, such as an atom written with `FockOperator`.
"""

from math import ceil

import numpy as np

from ...gaussian.operators import LevelMatrix
from ..generator import Generator
from ..truncation.active_subspace import ActiveSubspace

# The first four are set by hand, and change only the time, since levels are added until the top
# ones are empty. An infinite mode starts with this many levels.
_FIRST_LEVELS = 6
# From this many modes on, the product of their levels is large, and they start with fewer.
_MANY_MODES = 4
# Those fewer levels. A projector also gets this many, counted from its own photon number.
_FEWEST_LEVELS = 3
# The factor by which the levels of a mode grow.
_GROWTH_FACTOR = 1.4
# A term that adds several photons may leave the very last level empty, so as many top levels are
# checked as it can add, up to this number. It is set by hand, and too few could miss a tail.
_MOST_TOP_LEVELS = 4


def first_sizes(generator: Generator, qubits: int) -> tuple[tuple[int, ...], list[int]]:
    """Return the levels of each wire to start with, and the places of the infinite wires.

    The first `qubits` wires of the generator are qubits.
    """
    modes = generator.wires[qubits:]
    terms = [term for operator in generator.operators for term in operator.terms.items()]
    sizes = [2] * qubits
    infinite = []
    for place, mode in enumerate(modes, start=qubits):
        factors = [factor for shape, _ in terms for factor in shape.chain if mode in factor.wires]
        needed = [factor.matrix.shape[-1] for factor in factors if isinstance(factor, LevelMatrix)]
        has_only_matrices = len(needed) == len(factors)
        if not has_only_matrices or any(mode in polynomial.modes for _, polynomial in terms):
            infinite.append(place)
            needed.append(_FIRST_LEVELS if len(modes) < _MANY_MODES else _FEWEST_LEVELS)
            needed += [_FEWEST_LEVELS + max(getattr(factor, "photons", (0,))) for factor in factors]
        sizes.append(max(needed))
    return tuple(sizes), infinite


def more_levels(
    subspace: ActiveSubspace, magnitudes: np.ndarray, infinite: list[int], allowed: float
) -> tuple[int, ...]:
    """Return the levels of each wire, with more for each infinite one whose top is not empty.

    Args:
        subspace: The entries on which the problem was solved.
        magnitudes: (entries,), the largest modulus of each entry in any eigenvector.
        infinite: The places of the infinite wires.
        allowed: The norm that the entries in a wire's top levels may have.
    """
    operators = subspace.truncated_operators
    levels = list(operators.sizes)
    for place in infinite:
        top_levels = max(min(operators.shifts[place], _MOST_TOP_LEVELS), 1)
        is_top = subspace.digits[place] >= levels[place] - top_levels
        # The test is written so that NaN also asks for more levels.
        if not np.linalg.norm(magnitudes[is_top]) <= allowed:
            levels[place] = ceil(_GROWTH_FACTOR * levels[place]) + 1
    return tuple(levels)
