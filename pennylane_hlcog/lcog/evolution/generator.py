"""The generator of an evolution, as sparse operators on any number of levels."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import xp
from ..fock.bands import Bands
from ..fock.hamiltonians import bands_of, photon_shift
from ..gaussian.operators import TermSum
from ..runtime.labels import Labels
from ..xp import Array


class Product(NamedTuple):
    """On a ket, `left` ψ. On a density operator, the Hermitian part of `left` ρ `right`†."""

    left: Bands
    right: Bands | None = None  # the identity, if None


@dataclass(frozen=True)
class Generator:
    """`scale` times −iH on a ket, or times the Lindbladian of H and the jumps on an operator."""

    hamiltonian: TermSum
    jumps: tuple[TermSum, ...]
    wires: Labels
    density: bool
    scale: Array = 1.0

    @cached_property
    def shifts(self) -> tuple[int, ...]:
        """For each wire, the most photons that one product can add; 0 for a qubit."""
        operators = (self.hamiltonian, *self.jumps)
        return tuple(max(photon_shift(each, wire) for each in operators) for wire in self.wires)

    @property
    def arrays(self) -> list[Array]:
        return [
            self.scale,
            *(xp.rounded(x) for each in (self.hamiltonian, *self.jumps) for x in each.arrays),
        ]

    @property
    def batch(self) -> int:
        return max(x.shape[0] if getattr(x, "shape", ()) else 1 for x in self.arrays)

    def products(self, sizes: tuple[int, ...]) -> list[Product]:
        """Their entries are exact up to `shifts` levels below the top."""
        jumps = [bands_of(jump, self.wires, sizes) for jump in self.jumps if jump.weights]
        parts = [bands_of(self.hamiltonian.rounded(), self.wires, sizes).scaled(-1j)]
        parts += [(jump.adjoint() @ jump).scaled(-0.5) for jump in jumps]
        parts += [Bands.diagonal(sizes, np.zeros((1, *sizes)))]
        # The Hermitian part of 2Kρ is Kρ + ρK†.
        drift = Bands.sum(sizes, parts).scaled(self.scale * (1 + self.density))
        return [Product(drift), *(Product(jump.scaled(self.scale), jump) for jump in jumps)]
