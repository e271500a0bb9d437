"""The generator of an evolution, as sparse operators on any number of levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .. import xp
from ..fock.bands import Bands
from ..fock.hamiltonians import bands_of, photon_shift
from ..gaussian.operators import TermSum
from ..runtime.indexing import Index
from ..runtime.labels import Labels
from ..xp import Array
from .drive import Drive, GeneratorTerm


class OperatorProduct(NamedTuple):
    """On a ket, `left` ψ. On a density operator, the Hermitian part of `left` ρ `right`†."""

    profile: int  # 0 if it is constant, and otherwise which of the drive's, from 1
    left: Bands
    right: Bands | None = None  # the identity, if None


class Watch(NamedTuple):
    """For each wire: how far its centre may drift from its origin, and the levels it may have."""

    drifts: tuple[float, ...]
    roofs: tuple[float, ...]
    likely: tuple[float, ...] = ()  # the levels that it is expected to fill, which only saves time


class Drifted(Exception):
    """By this time, a narrow state was further from its origin than its `Watch` allows."""

    def __init__(self, time: float) -> None:
        self.time = time


@dataclass(frozen=True)
class Generator:
    """`scale` times −iH on a ket, or times the Lindbladian on an operator; plus the drive."""

    hamiltonian: TermSum
    jumps: tuple[TermSum, ...]
    wires: Labels
    density: bool
    drive: Drive | None = None
    scale: Array = 1.0
    watch: Watch | None = None

    @property
    def operators(self) -> tuple[TermSum, ...]:
        return self.hamiltonian, *self.jumps, *(self.drive.operators if self.drive else ())

    @cached_property
    def parts(self) -> list[tuple[int, GeneratorTerm]]:
        """Each with its profile."""
        jumps = [(0, GeneratorTerm(jump, jump)) for jump in self.jumps if jump.weights]
        driven = enumerate(self.drive.parts if self.drive else (), start=1)
        return [(0, GeneratorTerm(self.hamiltonian)), *jumps, *driven]

    def shifts(self, sizes: tuple[int, ...]) -> tuple[int, ...]:
        """For each wire, the most photons that one product can add to so many; 0 for a qubit."""

        def of(part: GeneratorTerm, wire: object, size: int) -> int:
            own = [photon_shift(each, wire, size) for each in part.operators]
            return max(own) if all(len(each.weights) < 2 for each in part.operators) else sum(own)

        pairs = zip(self.wires, sizes, strict=True)
        return tuple(max(of(part, *pair) for _, part in self.parts) for pair in pairs)

    @property
    def arrays(self) -> list[Array]:
        driving = (self.drive.coefficients, self.drive.start) if self.drive else ()
        inner = (xp.rounded(x) for each in self.operators for x in each.arrays)
        return [self.scale, *driving, *inner]

    @property
    def batch(self) -> int:
        return max(x.shape[0] if getattr(x, "shape", ()) else 1 for x in self.arrays)

    @property
    def slowest_damping(self) -> np.ndarray:
        """The smallest of the jumps' rates, for each member; 1 if there is none."""
        rates = (np.where(jump.rate > 0, jump.rate**2, np.inf) for jump in self.jumps)
        rate = reduce(np.minimum, rates, np.full(1, np.inf))
        return np.where(rate < np.inf, rate, 1.0)

    @property
    def spread(self) -> float:
        """The ratio of its largest coefficient to its smallest."""
        powers = [(self.hamiltonian, 1), *((jump, 2) for jump in self.jumps)]
        sizes = [np.ravel(abs(xp.detach(x))) ** k for each, k in powers for x in each.arrays]
        every = np.concatenate(sizes)
        return float(every.max() / every[every > 0].min(initial=np.inf))

    def members(self, index: Index) -> "Generator":
        def taken(x: Array) -> Array:
            return x if getattr(x, "shape", ())[:1] in ((), (1,)) else xp.take(x, index, 0)

        return self.with_arrays(taken)

    def with_arrays(self, change: Callable[[Array], Array]) -> "Generator":
        if drive := self.drive:
            parts = tuple(
                GeneratorTerm(*(x.with_arrays(change) for x in p.operators)) for p in drive.parts
            )
            drive = Drive(parts, drive.edges, change(drive.coefficients), change(drive.start))
        H, *jumps = (each.with_arrays(change) for each in (self.hamiltonian, *self.jumps))
        return replace(self, hamiltonian=H, jumps=tuple(jumps), drive=drive)

    def products(self, sizes: tuple[int, ...]) -> list[OperatorProduct]:
        """The first has the constant H. Entries are exact up to `shifts` levels below the top."""
        drifts = {0: [Bands.diagonal(sizes, np.zeros((1,) * (1 + len(sizes))))]}
        leaps = []
        for profile, part in self.parts:
            left = bands_of(part.left.rounded(), self.wires, sizes)
            if part.right is None:
                drifts.setdefault(profile, []).append(left.scaled(-1j))
                continue
            right = left if part.right is part.left else bands_of(part.right, self.wires, sizes)
            drifts.setdefault(profile, []).append((right.adjoint() @ left).scaled(-0.5))
            leaps.append(OperatorProduct(profile, left.scaled(self.scale), right))
        # The Hermitian part of 2Kρ is Kρ + ρK†.
        factor = self.scale * (1 + self.density)
        whole = [
            OperatorProduct(k, Bands.sum(sizes, own).scaled(factor)) for k, own in drifts.items()
        ]
        return [each for each in whole + leaps if each.left.values]

    def energies(self, sizes: tuple[int, ...]) -> Array | None:
        """The diagonal of the constant H with 32 digits, if it has them. It is never traced."""
        if not any(map(xp.is_extended, self.hamiltonian.weights)):
            return None
        bands = bands_of(self.hamiltonian.with_arrays(xp.untraced), self.wires, sizes)
        diagonal = bands.scaled(xp.extended(xp.detach(self.scale))).values.get((0,) * len(sizes))
        if diagonal is None:
            return None
        return xp.broadcast(diagonal, (diagonal.shape[0], *sizes)).reshape(diagonal.shape[0], -1)
