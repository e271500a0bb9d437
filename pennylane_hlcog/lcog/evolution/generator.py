"""The generator of an evolution, as sparse operators on any number of levels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from .. import xp
from ..fock.bands import Bands
from ..fock.hamiltonians import bands_of, photon_shift, wires_of
from ..gaussian.operators import TermSum
from ..runtime.indexing import Index
from ..runtime.labels import Labels, without
from ..xp import Array
from .drive import Drive, GeneratorTerm

#: An operator Σ f_k(t) A_k, as pairs (k, A_k). The f_k are the coefficient functions of a drive,
#: counted from 1, and f_0 = 1.
TimedOperator = tuple[tuple[int, TermSum], ...]

_AnyOperator = TypeVar("_AnyOperator", TermSum, Bands)


def drift_term(left: _AnyOperator, right: _AnyOperator | None = None) -> _AnyOperator:
    """Return what one term of a generator adds to the drift K = −iH − Σ L†L/2.

    That is −iH for a Hamiltonian H = `left`, and −R†L/2 for a jump's pair L = `left`, R = `right`.
    """
    if right is None:
        return left.scaled(-1j)
    return (right.adjoint() @ left).scaled(-0.5)


def polynomial_modes(operators: Sequence[TermSum], wires: Labels) -> Labels:
    """Return the modes among `wires` that these operators act on, and only as polynomials.

    Only such a mode can follow a moving frame, since a → a + α then gives finitely many terms.
    """
    modes = {mode for operator in operators for mode in wires_of(operator)[1]}
    chains = (shape.chain for operator in operators for shape in operator.terms)
    not_polynomial = (wire for chain in chains for factor in chain for wire in factor.wires)
    return without((wire for wire in wires if wire in modes), not_polynomial)


class OperatorProduct(NamedTuple):
    """On a ket, `left` ψ. On a density operator, the Hermitian part of `left` ρ `right`†."""

    profile: int  # 0 if it is constant, and otherwise which of the drive's, from 1
    left: Bands
    right: Bands | None = None  # the identity, if None


class Watch(NamedTuple):
    """For each wire, the levels that it may have."""

    roofs: tuple[float, ...]
    likely: tuple[float, ...] = ()  # the levels that it is expected to fill, which only saves time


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
    #: Usually empty, and a jump that depends on time is then multiplied out into pairs of terms in
    #: the drive. Single runs apply the jump L(t) itself, so they need it as a sum. Then this says,
    #: for each part of the drive, what it is a summand of: 0 for H, and j for `jumps[j − 1]`.
    summand_slots: tuple[int, ...] = ()

    @property
    def operators(self) -> tuple[TermSum, ...]:
        return self.hamiltonian, *self.jumps, *(self.drive.operators if self.drive else ())

    @cached_property
    def parts(self) -> list[tuple[int, GeneratorTerm]]:
        """Each with its profile."""
        assert not any(self.summand_slots), "its driven jumps have not been multiplied out"
        jumps = [(0, GeneratorTerm(jump, jump)) for jump in self.jumps if jump.weights]
        driven = enumerate(self.drive.parts if self.drive else (), start=1)
        return [(0, GeneratorTerm(self.hamiltonian)), *jumps, *driven]

    @cached_property
    def timed_operators(self) -> tuple[TimedOperator, ...]:
        """H(t), and then each jump L(t). The first summand of each is its constant part."""
        driven = self.drive.parts if self.drive else ()
        slots = self.summand_slots
        if not slots:
            assert all(part.right is None for part in driven), "a jump has been multiplied out"
            slots = (0,) * len(driven)
        summands = [[(0, constant)] for constant in (self.hamiltonian, *self.jumps)]
        for function, (slot, part) in enumerate(zip(slots, driven, strict=True), start=1):
            summands[slot].append((function, part.left))
        return tuple(map(tuple, summands))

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
                drifts.setdefault(profile, []).append(drift_term(left))
                continue
            right = left if part.right is part.left else bands_of(part.right, self.wires, sizes)
            drifts.setdefault(profile, []).append(drift_term(left, right))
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
