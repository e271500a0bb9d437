"""Shake a bright state's probes no harder than a dim one's.

A probe adds a small weight to each trained term. On a million photons, the same weight of n² would
smear the state round its whole circle, so each is divided by the force that its term then has.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ... import xp
from ...gaussian.operators import TermSum
from ...gaussian.polynomial import Polynomial
from ...runtime.labels import Label
from ...xp import Array
from ..drive import GeneratorTerm
from ..generator import Generator
from ..semiclassical.classical_motion import force_of


def _gentler(x: Array, factor: float | np.ndarray) -> Array:
    """The second half of the batch moves towards the first."""
    if getattr(x, "shape", ())[:1] in ((), (1,)):
        return x
    main, probe = np.split(xp.detach(xp.rounded(x)), 2)
    is_main = np.repeat([1.0, 0.0], len(main)).reshape(-1, *(1,) * (main.ndim - 1))
    return x * is_main + np.concatenate([0 * main, main + (probe - main) / factor])


def tamed(generator: Generator, sizes: Mapping[Label, float]) -> Generator:
    """For modes that reach these |α|."""

    def gentler(operator: TermSum) -> TermSum:
        return TermSum(
            {
                shape: Polynomial({m: _gentler(w, force_of(m, sizes)) for m, w in p.terms.items()})
                for shape, p in operator.terms.items()
            }
        )

    def strongest(operator: TermSum) -> float:
        return max(
            (force_of(m, sizes) for p in operator.terms.values() for m in p.terms), default=1
        )

    if drive := generator.drive:
        forces = np.array([np.prod(list(map(strongest, part.operators))) for part in drive.parts])
        parts = tuple(GeneratorTerm(*map(gentler, part.operators)) for part in drive.parts)
        coefficients = _gentler(drive.coefficients, forces[:, None, None])
        drive = replace(drive, parts=parts, coefficients=coefficients)
    H, *jumps = map(gentler, (generator.hamiltonian, *generator.jumps))
    return replace(generator, hamiltonian=H, jumps=tuple(jumps), drive=drive)
