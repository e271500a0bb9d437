"""The generator G(t) of an evolution dy/dt = G(t) y, and its matrices on any number of levels.

With the *drift* K = −iH − Σ L†L/2, a ket and a density operator obey

    dψ/dt = Kψ,    dρ/dt = Kρ + ρK† + Σ LρL†.

A `Generator` holds H and the jumps L as sums of terms, with no basis, so that it has no cutoff and
can be rewritten for a displaced frame. Terms that depend on time are in its `Drive`. Each term is
tagged by the index k of its coefficient function f_k(t), where k = 0 stands for the constant 1.

Every weight may have a batch axis, so one generator describes a whole batch of evolutions.
"""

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
from ..runtime.labels import Label, Labels, without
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
    """One term of G on a truncated basis: Aψ, or on an operator the Hermitian part of AρB†.

    Attributes:
        function_index: Its coefficient function: 0 if it is constant, and otherwise which of
            the drive's, counted from 1.
        left: A.
        right: B, or None for the identity.
    """

    function_index: int
    left: Bands
    right: Bands | None = None


class LevelLimits(NamedTuple):
    """What the frames tell the truncation about the levels of each wire.

    Attributes:
        ceilings: The most levels that it may have. Needing more ends in `ResourceLimitExceeded`.
        likely_levels: The levels that it is expected to fill, if known. This only saves time.
    """

    ceilings: tuple[float, ...]
    likely_levels: tuple[float, ...] = ()


@dataclass(frozen=True)
class Generator:
    """The right-hand side of a Schrödinger equation, or of a Lindblad master equation.

    Attributes:
        hamiltonian: The constant part of H.
        jumps: The constant jump operators, each with the square root of its rate in it.
        wires: The qubits and modes that it acts on, in the order of the state's axes.
        density: Whether it acts on density operators, and not on kets.
        drive: The terms that depend on time.
        scale: A factor on all of G, with shape (batch,) if it is an array. It lets members with
            different times all evolve for a unit of time.
        level_limits: Limits on the levels, for an evolution in frames.
    """

    hamiltonian: TermSum
    jumps: tuple[TermSum, ...]
    wires: Labels
    density: bool
    drive: Drive | None = None
    scale: Array = 1.0
    level_limits: LevelLimits | None = None
    #: Usually empty, and a jump that depends on time is then multiplied out into pairs of terms in
    #: the drive. Single runs apply the jump L(t) itself, so they need it as a sum. Then this says,
    #: for each part of the drive, what it is a summand of: 0 for H, and j for `jumps[j − 1]`.
    summand_slots: tuple[int, ...] = ()

    @property
    def operators(self) -> tuple[TermSum, ...]:
        """H, the jumps, and the operators of the drive."""
        return self.hamiltonian, *self.jumps, *(self.drive.operators if self.drive else ())

    @cached_property
    def parts(self) -> list[tuple[int, GeneratorTerm]]:
        """The terms, each after the index of its coefficient function. The constant H is first."""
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
        """Return the most photons by which one term can shift each wire's `sizes` lowest levels.

        It is 0 for a qubit.
        """
        return tuple(
            max(_photon_shift_of(part, wire, size) for _, part in self.parts)
            for wire, size in zip(self.wires, sizes, strict=True)
        )

    @property
    def arrays(self) -> list[Array]:
        """All its numbers, any of which may be traced or have a batch axis."""
        of_drive = (self.drive.coefficients, self.drive.start) if self.drive else ()
        weights = (xp.rounded(array) for operator in self.operators for array in operator.arrays)
        return [self.scale, *of_drive, *weights]

    @property
    def batch(self) -> int:
        """The number of batch members."""
        return max(array.shape[0] if getattr(array, "shape", ()) else 1 for array in self.arrays)

    @property
    def slowest_damping(self) -> np.ndarray:
        """The smallest nonzero rate of a constant jump, for each member; 1 if there is none.

        A jump's rate is taken to be the square of its largest weight.
        """
        rates = (np.where(jump.rate > 0, jump.rate**2, np.inf) for jump in self.jumps)
        slowest = reduce(np.minimum, rates, np.full(1, np.inf))
        return np.where(slowest < np.inf, slowest, 1.0)

    @property
    def spread(self) -> float:
        """The ratio of the largest constant rate to the smallest that is not zero.

        The weights of H are rates, and so are the squares of the weights of the jumps.
        """
        rates = [np.ravel(abs(xp.detach(array))) for array in self.hamiltonian.arrays]
        for jump in self.jumps:
            rates += [np.ravel(abs(xp.detach(array))) ** 2 for array in jump.arrays]
        all_rates = np.concatenate(rates)
        return float(all_rates.max() / all_rates[all_rates > 0].min(initial=np.inf))

    def members(self, index: Index) -> "Generator":
        """Return the generator of these batch members."""

        def taken(array: Array) -> Array:
            is_shared = getattr(array, "shape", ())[:1] in ((), (1,))
            return array if is_shared else xp.take(array, index, 0)

        return self.with_arrays(taken)

    def with_arrays(self, change: Callable[[Array], Array]) -> "Generator":
        """Return it with `change` applied to every array but `scale`.

        The drive loses its `variation`.
        """
        drive = self.drive
        if drive is not None:
            parts = tuple(
                GeneratorTerm(*(operator.with_arrays(change) for operator in part.operators))
                for part in drive.parts
            )
            drive = Drive(parts, drive.edges, change(drive.coefficients), change(drive.start))
        hamiltonian = self.hamiltonian.with_arrays(change)
        jumps = tuple(jump.with_arrays(change) for jump in self.jumps)
        return replace(self, hamiltonian=hamiltonian, jumps=jumps, drive=drive)

    def products(self, sizes: tuple[int, ...]) -> list[OperatorProduct]:
        """Return G as banded matrices, on a basis with these levels for each wire.

        First comes the drift K of each coefficient function, starting with the constant one. Then
        comes the term LρR† of each jump. The product R†L is taken within the truncated basis, so
        the entries are exact only up to `shifts` levels below the top.
        """
        zero = Bands.diagonal(sizes, np.zeros((1,) * (1 + len(sizes))))
        drift_terms = {0: [zero]}  # by coefficient function
        jump_products = []
        for function, part in self.parts:
            left = bands_of(part.left.rounded(), self.wires, sizes)
            if part.right is None:
                drift_terms.setdefault(function, []).append(drift_term(left))
                continue
            right = left if part.right is part.left else bands_of(part.right, self.wires, sizes)
            drift_terms.setdefault(function, []).append(drift_term(left, right))
            jump_products.append(OperatorProduct(function, left.scaled(self.scale), right))
        # The Hermitian part of 2Kρ is Kρ + ρK†.
        factor = self.scale * (2 if self.density else 1)
        drift_products = [
            OperatorProduct(function, Bands.sum(sizes, terms).scaled(factor))
            for function, terms in drift_terms.items()
        ]
        return [product for product in drift_products + jump_products if product.left.values]

    def energies(self, sizes: tuple[int, ...]) -> Array | None:
        """Return the diagonal (batch, basis states) of `scale` times the constant H, to 32 digits.

        Phases at laboratory frequencies need those digits. The result is None if H has only the
        usual 16, or has no diagonal. It is never traced.
        """
        if not any(map(xp.is_extended, self.hamiltonian.weights)):
            return None
        bands = bands_of(self.hamiltonian.with_arrays(xp.untraced), self.wires, sizes)
        scaled = bands.scaled(xp.extended(xp.detach(self.scale)))
        diagonal = scaled.values.get((0,) * len(sizes))
        if diagonal is None:
            return None
        batch = diagonal.shape[0]
        return xp.broadcast(diagonal, (batch, *sizes)).reshape(batch, -1)


def _photon_shift_of(part: GeneratorTerm, wire: Label, size: int) -> int:
    """Return the most photons by which one term can shift the lowest `size` levels of a wire.

    In the R†L of a jump the two shifts may add up, as for L = a + a†. If each operator is a single
    term, as for L = a, only the larger shift is counted: for R = L, R† takes back what L did.
    """
    shifts = [photon_shift(operator, wire, size) for operator in part.operators]
    are_single_terms = all(len(operator.weights) < 2 for operator in part.operators)
    return max(shifts) if are_single_terms else sum(shifts)
