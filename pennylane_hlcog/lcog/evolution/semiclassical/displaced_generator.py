"""A generator as it looks from frames that stand still, or that move along a path.

In a frame D(α(t)), a becomes a + α, and H gains −i(α̇a† − α̇*a) + Im(α*α̇). The large terms then
cancel here, in the coefficients, and no step of the evolution ever meets them.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from ... import xp
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import ONE, Monomial, Polynomial
from ...gaussian.shifts import Frames, expanded, shifted, value_of, without_constant
from ...runtime.error_estimates import EPSILON
from ...runtime.indexing import Index
from ...runtime.labels import Label, Labels
from ...runtime.limits import ResourceLimitExceeded
from ...xp import Array
from ..drive import Drive, GeneratorTerm
from ..envelope_fit import NODES, gauss_nodes
from ..generator import Generator
from .classical_motion import FramePath, Surroundings

# In units of the rounding of a profile's largest summand: what is noise, and what is left out.
_NOISE, _SMOOTH = 30.0, 3000.0
_MOST_HALVINGS = 6


class DisplacedGenerator(NamedTuple):
    """A generator within its frames."""

    generator: Generator
    energy: Drive | None  # the multiple of the identity that was taken out of H, as one profile
    rounding: float = 0.0


def _hermitian_part(operator: TermSum) -> TermSum:
    return TermSum.sum([operator, operator.adjoint()]).scaled(0.5)


def _force(constant: Array, jump: TermSum) -> TermSum:
    """Return i c* L, whose Hermitian part is the Hamiltonian H in D[L + c] = D[L] − i[H, ·]."""
    return jump.scaled(1j * xp.conj(constant))


class DisplacedJumpPair(NamedTuple):
    """One term of a jump's pair (L, R), expanded in the α of some frames.

    Its weight is w = p(α) q(α)*, for the monomials p = `left_powers` and q = `right_powers`. It
    adds w times the pair (`left`, `right`) to the generator, and the Hermitian part of
    w* · `force` to H. Neither operator of the pair holds a multiple of the identity, and either
    may be empty.
    """

    left_powers: Monomial
    right_powers: Monomial
    left: TermSum
    right: TermSum
    force: TermSum | None


def displaced_jump_pairs(
    left: TermSum, right: TermSum, modes: Collection[Label]
) -> Iterator[DisplacedJumpPair]:
    """Substitute a → a + α on these modes in a jump's pair, and turn its constants into forces."""
    lefts, rights = expanded(left, modes), expanded(right, modes)
    for (left_powers, left_term), (right_powers, right_term) in product(
        lefts.items(), rights.items()
    ):
        constant, left_term = without_constant(left_term)
        _, right_term = without_constant(right_term)
        force = None if constant is None else _force(constant, right_term)
        yield DisplacedJumpPair(left_powers, right_powers, left_term, right_term, force)


def standing(generator: Generator, frames: Frames) -> Generator:
    """A constant in a jump is only a force: D[L + c] = D[L] − i[i(c*L − cL†)/2, ·]."""
    terms, jumps = [shifted(generator.hamiltonian, frames)], []
    for jump in generator.jumps:
        constant, rest = without_constant(shifted(jump, frames))
        jumps.append(rest)
        if constant is not None:
            terms.append(_hermitian_part(_force(constant, rest)))
    if drive := generator.drive:
        parts = (
            GeneratorTerm(*(shifted(each, frames) for each in part.operators))
            for part in drive.parts
        )
        drive = replace(drive, parts=tuple(parts))
    return replace(generator, hamiltonian=TermSum.sum(terms), jumps=tuple(jumps), drive=drive)


def in_still_frames(generator: Generator, frames: Frames, length: float) -> DisplacedGenerator:
    """For a constant generator."""
    local = standing(generator, frames)
    constant, rest = without_constant(local.hamiltonian)
    if constant is None:
        return DisplacedGenerator(local, None)
    values = xp.real(xp.rounded(constant) + np.zeros(1, complex)).reshape(-1, 1, 1, 1)
    energy = Drive((), np.array([0, length or 1]), values, np.zeros(1))
    return DisplacedGenerator(
        replace(local, hamiltonian=rest if rest.terms else TermSum.identity().scaled(0.0)), energy
    )


class _Profiles:
    """The terms of a generator along a path, at the nodes (batch, pieces, nodes) of some pieces."""

    def __init__(
        self, generator: Generator, modes: Labels, path: FramePath, edges: np.ndarray
    ) -> None:
        first, length = edges[None, :-1], np.diff(edges)[None]
        places = 0.5 * (1 + gauss_nodes(NODES)[0])

        def series(drive: Drive) -> Array:
            return drive.within(drive.piece_at(first + 0.5 * length), first, length)

        def at_nodes(own: Array) -> Array:
            return own @ places ** np.arange(own.shape[3])[:, None]

        own = series(path.drive)
        own = own[:, : len(modes)] + 1j * own[:, len(modes) :]
        speeds = at_nodes(own[..., 1:] * np.arange(1, own.shape[3])) / length[..., None]
        self.alphas = dict(zip(modes, at_nodes(own).swapaxes(0, 1), strict=True))
        self.one = np.ones((1, len(edges) - 1, NODES))
        #: H is the Hermitian part of Σ value · term. Each value has the size of its summands.
        self.terms: dict[tuple[Shape, Monomial], tuple[Array, np.ndarray]] = {}
        self.leaps: list[tuple[GeneratorTerm, Array]] = []
        self.fixed, self.jumps = TermSum({}), list[TermSum]()
        driving = at_nodes(series(generator.drive)) if generator.drive else None
        for k, part in generator.parts:
            self._add_part(part, driving[:, k - 1] if k else None)  # type: ignore[index]
        for (mode, alpha), speed in zip(self.alphas.items(), speeds.swapaxes(0, 1), strict=True):
            self.add(TermSum.polynomial(Polynomial.ladder(mode, 1, 0, -2j)), speed)
            self.add(TermSum.identity(), (alpha.conj() * speed).imag)

    def add(self, operator: TermSum, values: Array) -> None:
        for shape, polynomial in operator.terms.items():
            for monomial, weight in polynomial.terms.items():
                term = (weight + np.zeros(1, complex))[:, None, None] * values
                total, size = self.terms.get((shape, monomial), (0, 0))
                self.terms[shape, monomial] = total + term, size + np.abs(xp.detach(term))

    def _add_part(self, part: GeneratorTerm, profile: Array | None) -> None:
        scale = self.one if profile is None else profile
        if part.right is None:
            lefts = expanded(part.left.rounded(), self.alphas)
            if profile is None:
                self.fixed = lefts.pop(ONE, self.fixed)
            for powers, operator in lefts.items():
                self.add(operator, scale * value_of(powers, self.alphas))
            return
        pairs = displaced_jump_pairs(part.left.rounded(), part.right, self.alphas)
        for p, q, left, right, force in pairs:
            values = scale * (value_of(p, self.alphas) * np.conj(value_of(q, self.alphas)) + 0j)
            if force is not None:
                self.add(force, xp.conj(values))
            if not (left.terms and right.terms):
                continue
            if profile is None and not (p or q):
                self.jumps.append(left)
                continue
            self.leaps.append((GeneratorTerm(left, right), xp.real(values)))
            self.leaps += [(GeneratorTerm(left.scaled(1j), right), xp.imag(values))] * (p != q)

    def take_in_fixed_terms(self) -> None:
        """A constant term must be in the same profile as those that cancel it."""
        kept = []
        for shape, polynomial in self.fixed.terms.items():
            for monomial, weight in polynomial.terms.items():
                term = TermSum({shape: Polynomial({monomial: weight})})
                if {(shape, monomial), (shape, mirrored(monomial))}.isdisjoint(self.terms):
                    kept.append(term)
                else:
                    self.add(term, self.one)
        self.fixed = TermSum.sum(kept)

    def hermitian_parts(
        self, surroundings: Surroundings
    ) -> list[tuple[GeneratorTerm, Array, np.ndarray]]:
        """Each with its real profile, and that of its summands' sizes. The identity comes first.

        An operator on the surroundings loses its mean, which the path has followed.
        """
        factors = {Shape(): TermSum.identity()}
        for (shape, monomial), (values, _) in list(self.terms.items()):
            if shape != Shape():
                mean, own = surroundings.mean(shape), TermSum({shape: Polynomial.constant()})
                factors[shape] = (
                    TermSum.sum([own, TermSum.identity().scaled(-mean)]) if mean.any() else own
                )
                if mean.any():
                    self.add(TermSum.polynomial(Polynomial({monomial: mean})), values)
        joined = {(Shape(), ONE): self.terms.pop((Shape(), ONE))}
        for (shape, monomial), (values, size) in self.terms.items():
            mirror = shape, mirrored(monomial)
            if mirror in joined and not (shape.matrices or shape.chain):
                joined[mirror] = joined[mirror][0] + xp.conj(values), joined[mirror][1] + size
            else:
                joined[shape, monomial] = values, size
        parts = []
        for (shape, monomial), (values, size) in joined.items():
            term = TermSum.polynomial(Polynomial({monomial: 1.0})) @ factors[shape]
            parts.append((GeneratorTerm(_hermitian_part(term)), xp.real(values), size))
            if shape.matrices or shape.chain or monomial != mirrored(monomial):
                parts.append(
                    (GeneratorTerm(_hermitian_part(term.scaled(1j))), xp.imag(values), size)
                )
        return parts


def mirrored(monomial: Monomial) -> Monomial:
    """Return the adjoint of a monomial in a† and a, or the conjugate of one in α* and α."""
    return frozenset((mode, down, up) for mode, up, down in monomial)


def in_moving_frames(
    generator: Generator, modes: Labels, path: FramePath, surroundings: Surroundings
) -> DisplacedGenerator:
    """For a generator on its own clock. The path's edges must include those of the drive."""
    edges, (_, to_series, to_powers) = path.edges, gauss_nodes(NODES)
    for _ in range(_MOST_HALVINGS):
        profiles = _Profiles(generator, modes, path, edges)
        profiles.take_in_fixed_terms()
        found = profiles.hermitian_parts(surroundings)
        found += [(part, values, np.abs(xp.detach(values))) for part, values in profiles.leaps]
        parts, values, sizes = zip(*found, strict=True)
        series = xp.stack(values, 1) @ to_series
        noise = EPSILON * xp.stack(sizes, 1).max((2, 3), keepdims=True)
        if (np.abs(xp.detach(series))[..., -2:] <= _SMOOTH * noise).all():
            break
        edges = np.union1d(edges, 0.5 * (edges[1:] + edges[:-1]))
    else:
        raise ResourceLimitExceeded(
            "finds no smooth frame for its bright light", "Use a smaller amplitude."
        )
    used, count = np.arange(len(parts)), NODES
    if not xp.traced(series):  # a coefficient that is zero may still have a derivative
        series = series * (np.abs(series) > _NOISE * noise)
        used = np.union1d([0, 1], np.flatnonzero(series.any((0, 2, 3))))
        count = int(np.flatnonzero(series.any((0, 1, 2))).max(initial=0)) + 1
    coefficients = series @ to_powers[:, :count]
    start = generator.drive.start if generator.drive else np.zeros(1)
    drive = Drive(parts, edges, coefficients, start)
    own = used[1:].tolist()
    local = replace(
        generator,
        hamiltonian=profiles.fixed if profiles.fixed.terms else TermSum.identity().scaled(0.0),
        jumps=tuple(profiles.jumps),
        drive=drive.only(own, tuple(parts[k] for k in own)),
    )
    rates = [prod(float(each.rate.max()) for each in part.operators) for part in parts[1:]]
    return DisplacedGenerator(
        local, drive.only([0], ()), float((noise[:, 1:, 0, 0] * rates).max()) * edges[-1]
    )


def _for_each(drive: Drive, member: Index) -> Drive:
    own = drive.coefficients
    return replace(drive, coefficients=xp.take(own, member % own.shape[0], 0))


def position(path: FramePath, member: Index, time: Array) -> Array:
    """α with axes (these members, modes), each at its own time, which may be traced."""
    drive = _for_each(path.drive, member)
    piece = drive.piece_at(np.nextafter(xp.detach(time), 0))[:, None]
    values = drive.within(piece, time[:, None], np.zeros((1, 1)))[:, :, 0, 0]
    count = values.shape[1] // 2
    return values[:, :count] + 1j * values[:, count:]


def integral(energy: Drive, member: Index, time: Array) -> Array:
    """Of one profile, from 0 to each member's own time."""
    drive, powers = _for_each(energy, member), np.arange(energy.coefficients.shape[3])
    piece, widths = drive.piece_at(np.nextafter(xp.detach(time), 0)), np.diff(drive.edges)
    areas = drive.coefficients[:, 0] @ ((powers % 2 == 0) / (powers + 1)) * widths
    low = drive.edges[piece]
    last = drive.within(piece[:, None], low[:, None], (time - low)[:, None])[:, 0, 0]
    return (areas * (np.arange(len(widths)) < piece[:, None])).sum(1) + last @ (
        1 / (powers + 1)
    ) * (time - low)
