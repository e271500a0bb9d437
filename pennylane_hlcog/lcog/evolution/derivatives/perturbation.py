"""Plain numbers a little way from some trained ones, which show where a derivative varies.

At zero coupling a state does not depend on when its qubit jumped, but its derivative does.
"""

from dataclasses import replace
from math import prod

import numpy as np

from ... import xp
from ...fock.axes import known
from ...gaussian.operators import TermSum
from ...gaussian.polynomial import Polynomial
from ...gaussian.table import Gaussians
from ..drive import Drive, GeneratorTerm
from ..generator import Generator

#: A probe's parameters move by this many radians, or units of amplitude.
SHAKE = 2e-3


def _nudged(operator: TermSum, size: float, is_hermitian: bool) -> TermSum:
    rng = np.random.default_rng(0)
    push = TermSum(
        {
            shape: Polynomial(
                {
                    m: size * rng.uniform(0.5, 1) * (0.8 + 0.6j)
                    for m in polynomial.terms
                    if xp.traced(polynomial.terms[m])
                }
            )
            for shape, polynomial in operator.terms.items()
            if xp.traced(*polynomial.terms.values())
        }
    )
    return TermSum.sum([operator, push, *[push.adjoint()] * is_hermitian]).with_arrays(xp.untraced)


def profiles_of(drive: Drive) -> np.ndarray:
    """Its coefficients, with each profile moved as its parameters move it, by a fixed area."""
    if drive.variation is None:
        return known(drive.coefficients)
    rates = [prod(float(each.rate.max()) for each in p.operators) for p in drive.parts]
    areas = np.abs(drive.variation).sum(3) @ np.diff(drive.edges) * rates
    scales = SHAKE / np.where(areas > 0, areas, np.inf)
    return np.asarray(known(drive.coefficients) + drive.variation * scales[..., None, None])


def nudged_generator(generator: Generator, time: float) -> Generator:
    """Each trained term moves by what adds up to `SHAKE` in this time."""
    drive = generator.drive
    if drive is not None:
        profiles, parts = profiles_of(drive), []
        areas = (np.abs(profiles).sum(3) @ np.diff(drive.edges)).max(0)
        for part, area in zip(drive.parts, areas, strict=True):
            size = SHAKE / (area or np.inf) ** (1 / len(part.operators))
            parts.append(
                GeneratorTerm(*(_nudged(o, size, part.right is None) for o in part.operators))
            )
        drive = Drive(tuple(parts), drive.edges, profiles, known(drive.start))
    return replace(
        generator,
        hamiltonian=_nudged(generator.hamiltonian, SHAKE / time, True),
        jumps=tuple(_nudged(jump, SHAKE / time**0.5, False) for jump in generator.jumps),
        drive=drive,
    )


def nudged_table(table: Gaussians) -> Gaussians:
    """Its norms are not kept."""
    rng, (A, b, c) = np.random.default_rng(0), map(known, (table.A, table.b, table.c))
    size = len(table.variables)
    if xp.traced(table.A):
        # A mean of two matrices of norms below 1 has such a norm too.
        share, noise = SHAKE / (1 + np.abs(b).max()), rng.uniform(0, 0.25 / size, (size, size))
        A = (1 - share) * A + share * (noise + noise.T)
    b = b + SHAKE * rng.uniform(0.5, 1, size) * xp.traced(table.b)
    return Gaussians(table.variables, A, table.group, b, c)
