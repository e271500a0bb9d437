"""A generator as it looks from frames that stand still, or that move along a path.

Write the state as D(α(t)) φ. Then φ evolves under the same generator with a → a + α, and with

    H → H − i(α̇a† − α̇*a) + Im(α*α̇).

A constant that this leaves in a jump is only a force: D[L + c] = D[L] − i[i(c*L − cL†)/2, ·]. If α
follows the classical path, all the forces cancel. These large terms cancel here, in the
coefficients, and no step of the evolution ever meets them. The multiple of the identity in H, which
is only a phase, is returned apart as the *energy*.

A dissipative term is a *pair* (L, R), which takes ρ to the Hermitian part of LρR† − R†Lρ, so that
(L, L) is D[L]. A constant c in place of R gives nothing, and in place of L it gives the Hamiltonian
i(c*R − cR†)/2.

Along a path, each term's coefficient is a product of powers of α(t) and α*(t). It is evaluated at
Gauss's nodes in each piece of time, and turned back into a polynomial, so that the result is an
ordinary driven generator.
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
from ...gaussian.shifts import Frames, expanded_in_frames, shifted, value_of, without_constant
from ...runtime.error_estimates import EPSILON
from ...runtime.indexing import Index
from ...runtime.labels import Label, Labels
from ...runtime.limits import ResourceLimitExceeded
from ...xp import Array
from ..drive import Drive, GeneratorTerm
from ..envelope_fit import NODES, gauss_nodes
from ..generator import Generator
from .equations_of_motion import Surroundings
from .frame_path import FramePath

# The next two are in units of the rounding of a coefficient function's largest summand. Both are
# set by hand: a larger value loses accuracy, and a smaller one time.
# A Legendre coefficient below this is noise, and is set to zero.
_NOISE = 30.0
# A piece is short enough if its last two Legendre coefficients are below this.
_SMOOTH = 3000.0
# The attempts at that, each with pieces half as long, before a refusal. It is set by hand.
_MOST_HALVINGS = 6


class DisplacedGenerator(NamedTuple):
    """A generator within its frames.

    Attributes:
        generator: What the amplitudes evolve under.
        energy: The multiple of the identity that was taken out of H, as the one coefficient
            function of a drive; None if there was none.
        rounding: An estimate of the error that rounding in the cancelled terms gives the state.
    """

    generator: Generator
    energy: Drive | None
    rounding: float = 0.0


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


def _hermitian_part(operator: TermSum) -> TermSum:
    """Return (O + O†)/2."""
    return TermSum.sum([operator, operator.adjoint()]).scaled(0.5)


def _force(constant: Array, jump: TermSum) -> TermSum:
    """Return i c* L, whose Hermitian part is the Hamiltonian H in D[L + c] = D[L] − i[H, ·]."""
    return jump.scaled(1j * xp.conj(constant))


def _with_a_term(hamiltonian: TermSum) -> TermSum:
    """Return a Hamiltonian, or 0 times the identity if it has no terms."""
    return hamiltonian if hamiltonian.terms else TermSum.identity().scaled(0.0)


def mirrored(monomial: Monomial) -> Monomial:
    """Return the adjoint of a monomial in a† and a, or the conjugate of one in α* and α."""
    return frozenset((mode, down, up) for mode, up, down in monomial)


def displaced_jump_pairs(
    left: TermSum, right: TermSum, modes: Collection[Label]
) -> Iterator[DisplacedJumpPair]:
    """Substitute a → a + α on these modes in a jump's pair, and turn its constants into forces."""
    lefts, rights = expanded_in_frames(left, modes), expanded_in_frames(right, modes)
    for (left_powers, left_term), (right_powers, right_term) in product(
        lefts.items(), rights.items()
    ):
        constant, left_term = without_constant(left_term)
        _, right_term = without_constant(right_term)
        force = None if constant is None else _force(constant, right_term)
        yield DisplacedJumpPair(left_powers, right_powers, left_term, right_term, force)


def displaced_by_constants(generator: Generator, frames: Frames) -> Generator:
    """Return the generator with a → a + α for constant frames, and its jumps' constants as forces.

    The multiple of the identity stays in H. The terms of a drive are only shifted, so a driven jump
    keeps its constant.
    """
    hamiltonian_terms = [shifted(generator.hamiltonian, frames)]
    jumps = []
    for jump in generator.jumps:
        constant, displaced_jump = without_constant(shifted(jump, frames))
        jumps.append(displaced_jump)
        if constant is not None:
            hamiltonian_terms.append(_hermitian_part(_force(constant, displaced_jump)))
    drive = generator.drive
    if drive is not None:
        parts = [
            GeneratorTerm(*(shifted(operator, frames) for operator in part.operators))
            for part in drive.parts
        ]
        drive = replace(drive, parts=tuple(parts))
    hamiltonian = TermSum.sum(hamiltonian_terms)
    return replace(generator, hamiltonian=hamiltonian, jumps=tuple(jumps), drive=drive)


def in_still_frames(generator: Generator, frames: Frames, length: float) -> DisplacedGenerator:
    """Return an undriven generator in constant frames, with its energy for the time `length`."""
    displaced = displaced_by_constants(generator, frames)
    constant, hamiltonian = without_constant(displaced.hamiltonian)
    if constant is None:
        return DisplacedGenerator(displaced, None)
    values = xp.real(xp.rounded(constant) + np.zeros(1, complex)).reshape(-1, 1, 1, 1)
    energy = Drive((), np.array([0, length or 1]), values, np.zeros(1))
    return DisplacedGenerator(replace(displaced, hamiltonian=_with_a_term(hamiltonian)), energy)


class _SampledTerm(NamedTuple):
    """A term of the displaced generator, with its coefficient at the nodes (batch, pieces, nodes).

    `summand_sizes` adds up the sizes of what has cancelled in the coefficient, which set its noise.
    """

    term: GeneratorTerm
    values: Array
    summand_sizes: np.ndarray


class _TermsAlongPath:
    """The terms of a generator in moving frames, sampled at the nodes of the pieces `edges`.

    Attributes:
        constant_hamiltonian: The terms of H that do not depend on time.
        constant_jumps: The jumps that do not.
        varying: All the other terms, each with a real coefficient. The first is the identity in H.
    """

    def __init__(
        self,
        generator: Generator,
        modes: Labels,
        path: FramePath,
        edges: np.ndarray,
        surroundings: Surroundings,
    ) -> None:
        self._piece_starts = edges[None, :-1]
        self._piece_lengths = np.diff(edges)[None]
        self._ones = np.ones((1, len(edges) - 1, NODES))
        self.constant_hamiltonian = TermSum({})
        self.constant_jumps: list[TermSum] = []
        # The varying H is the Hermitian part of Σ values · term. Each term has its values, and the
        # sizes of their summands.
        self._hamiltonian: dict[tuple[Shape, Monomial], tuple[Array, np.ndarray]] = {}
        self._jump_terms: list[_SampledTerm] = []

        parts_of_alpha = self._polynomials(path.drive)
        polynomials = parts_of_alpha[:, : len(modes)] + 1j * parts_of_alpha[:, len(modes) :]
        derivatives = polynomials[..., 1:] * np.arange(1, polynomials.shape[3])
        velocities = _at_nodes(derivatives) / self._piece_lengths[..., None]
        self._alphas = dict(zip(modes, _at_nodes(polynomials).swapaxes(0, 1), strict=True))

        self._add_generator(generator)
        for mode, velocity in zip(modes, velocities.swapaxes(0, 1), strict=True):
            # The frame's own motion: −i(α̇a† − α̇*a) is the Hermitian part of −2iα̇a†.
            self._add(TermSum.polynomial(Polynomial.ladder(mode, 1, 0, -2j)), velocity)
            self._add(TermSum.identity(), (self._alphas[mode].conj() * velocity).imag)
        self._absorb_constant_terms()
        self.varying = self._hermitian_terms(surroundings) + self._jump_terms

    def _polynomials(self, drive: Drive) -> Array:
        """Return a drive's functions on these pieces, in a variable that runs from 0 to 1."""
        piece = drive.piece_at(self._piece_starts + 0.5 * self._piece_lengths)
        return drive.within(piece, self._piece_starts, self._piece_lengths)

    def _add(self, operator: TermSum, values: Array) -> None:
        """Add the Hermitian part of values · operator to the varying H."""
        for shape, polynomial in operator.terms.items():
            for monomial, weight in polynomial.terms.items():
                summand = (weight + np.zeros(1, complex))[:, None, None] * values
                total, sizes = self._hamiltonian.get((shape, monomial), (0, 0))
                sizes = sizes + np.abs(xp.detach(summand))
                self._hamiltonian[shape, monomial] = total + summand, sizes

    def _add_generator(self, generator: Generator) -> None:
        """Substitute a → a + α(t) in each term of the generator."""
        drive = generator.drive
        functions: Array = _at_nodes(self._polynomials(drive)) if drive else None
        for function, (left, right) in generator.parts:
            # Function 0 is the constant 1, and the drive's functions are numbered from 1.
            coefficient = functions[:, function - 1] if function else self._ones
            if right is None:
                self._add_hamiltonian(left.rounded(), coefficient, is_constant=not function)
            else:
                self._add_jump_pair(left.rounded(), right, coefficient, is_constant=not function)

    def _add_hamiltonian(self, hamiltonian: TermSum, coefficient: Array, is_constant: bool) -> None:
        """Add coefficient · H(a + α)."""
        by_powers_of_alpha = expanded_in_frames(hamiltonian, self._alphas)
        if is_constant:
            self.constant_hamiltonian = by_powers_of_alpha.pop(ONE, self.constant_hamiltonian)
        for powers, operator in by_powers_of_alpha.items():
            self._add(operator, coefficient * value_of(powers, self._alphas))

    def _add_jump_pair(
        self, left: TermSum, right: TermSum, coefficient: Array, is_constant: bool
    ) -> None:
        """Add the coefficient times the pair (L(a + α), R(a + α))."""
        for pair in displaced_jump_pairs(left, right, self._alphas):
            left_factor = value_of(pair.left_powers, self._alphas)
            right_factor = value_of(pair.right_powers, self._alphas)
            values = coefficient * (left_factor * np.conj(right_factor) + 0j)
            if pair.force is not None:
                self._add(pair.force, xp.conj(values))
            if not (pair.left.terms and pair.right.terms):
                continue
            if is_constant and not (pair.left_powers or pair.right_powers):
                self.constant_jumps.append(pair.left)
                continue
            # Coefficient functions are real, so a complex weight needs two terms.
            self._add_jump_term(GeneratorTerm(pair.left, pair.right), xp.real(values))
            if pair.left_powers != pair.right_powers:
                turned = GeneratorTerm(pair.left.scaled(1j), pair.right)
                self._add_jump_term(turned, xp.imag(values))

    def _add_jump_term(self, term: GeneratorTerm, values: Array) -> None:
        """Add a dissipative term, in whose real coefficient nothing has cancelled."""
        self._jump_terms.append(_SampledTerm(term, values, np.abs(xp.detach(values))))

    def _absorb_constant_terms(self) -> None:
        """Add each constant term of H to any varying one on its operator, which may cancel it."""
        unmatched = []
        for shape, polynomial in self.constant_hamiltonian.terms.items():
            for monomial, weight in polynomial.terms.items():
                term = TermSum({shape: Polynomial({monomial: weight})})
                if {(shape, monomial), (shape, mirrored(monomial))}.isdisjoint(self._hamiltonian):
                    unmatched.append(term)
                else:
                    self._add(term, self._ones)
        self.constant_hamiltonian = TermSum.sum(unmatched)

    def _subtract_means(self, surroundings: Surroundings) -> dict[Shape, TermSum]:
        """Write each factor S on the surroundings as (S − <S>) + <S>, and return each S − <S>.

        The path has followed the means, so the terms in <S> are added to those that they cancel.
        """
        fluctuations = {Shape(): TermSum.identity()}
        for (shape, monomial), (values, _) in list(self._hamiltonian.items()):
            if shape == Shape():
                continue
            mean = surroundings.mean(shape)
            factor = TermSum({shape: Polynomial.constant()})
            if mean.any():
                factor = TermSum.sum([factor, TermSum.identity().scaled(-mean)])
                self._add(TermSum.polynomial(Polynomial({monomial: mean})), values)
            fluctuations[shape] = factor
        return fluctuations

    def _hermitian_terms(self, surroundings: Surroundings) -> list[_SampledTerm]:
        """Return the varying H as Hermitian terms with real coefficients, the identity first."""
        fluctuations = self._subtract_means(surroundings)

        # c O† has the same Hermitian part as c* O, so a term and its adjoint are merged.
        merged = {(Shape(), ONE): self._hamiltonian.pop((Shape(), ONE))}
        for (shape, monomial), (values, sizes) in self._hamiltonian.items():
            adjoint = shape, mirrored(monomial)
            if adjoint in merged and not (shape.matrices or shape.chain):
                adjoint_values, adjoint_sizes = merged[adjoint]
                merged[adjoint] = adjoint_values + xp.conj(values), adjoint_sizes + sizes
            else:
                merged[shape, monomial] = values, sizes

        # The Hermitian part of c O is Re c times that of O, plus Im c times that of iO.
        terms = []
        for (shape, monomial), (values, sizes) in merged.items():
            operator = TermSum.polynomial(Polynomial({monomial: 1.0})) @ fluctuations[shape]
            in_phase = GeneratorTerm(_hermitian_part(operator))
            terms.append(_SampledTerm(in_phase, xp.real(values), sizes))
            if shape.matrices or shape.chain or monomial != mirrored(monomial):
                in_quadrature = GeneratorTerm(_hermitian_part(operator.scaled(1j)))
                terms.append(_SampledTerm(in_quadrature, xp.imag(values), sizes))
        return terms


def _at_nodes(polynomials: Array) -> Array:
    """Return polynomials (batch, functions, pieces, powers) at Gauss's nodes between 0 and 1."""
    nodes = 0.5 * (1 + gauss_nodes(NODES)[0])
    return polynomials @ nodes ** np.arange(polynomials.shape[3])[:, None]


def in_moving_frames(
    generator: Generator, modes: Labels, path: FramePath, surroundings: Surroundings
) -> DisplacedGenerator:
    """Return a generator in frames that move along a path, as one with a new drive.

    Args:
        generator: On a clock that starts at 0 and runs forwards.
        modes: Those that the path is for.
        path: Its edges must include those of the generator's drive.
        surroundings: The state of the other wires that the path was solved for.
    """
    _, to_legendre, to_powers = gauss_nodes(NODES)
    edges = path.edges
    for _ in range(_MOST_HALVINGS):
        terms = _TermsAlongPath(generator, modes, path, edges, surroundings)
        parts, values, summand_sizes = zip(*terms.varying, strict=True)
        series = xp.stack(values, 1) @ to_legendre  # (batch, parts, pieces, degrees)
        noise = EPSILON * xp.stack(summand_sizes, 1).max((2, 3), keepdims=True)
        if (np.abs(xp.detach(series))[..., -2:] <= _SMOOTH * noise).all():
            break
        edges = np.union1d(edges, 0.5 * (edges[1:] + edges[:-1]))
    else:
        raise ResourceLimitExceeded(
            "finds no smooth frame for its bright light", "Use a smaller amplitude."
        )

    # Part 0 is the energy. What has cancelled is dropped from the others, unless it is traced,
    # since a coefficient that is zero may still have a derivative. Part 1 stays, so that a drive
    # remains.
    kept, power_count = np.arange(len(parts)), NODES
    if not xp.traced(series):
        series = series * (np.abs(series) > _NOISE * noise)
        kept = np.union1d([0, 1], np.flatnonzero(series.any((0, 2, 3))))
        power_count = int(np.flatnonzero(series.any((0, 1, 2))).max(initial=0)) + 1
    start = generator.drive.start if generator.drive else np.zeros(1)
    drive = Drive(parts, edges, series @ to_powers[:, :power_count], start)
    driven = kept[1:].tolist()
    displaced = replace(
        generator,
        hamiltonian=_with_a_term(terms.constant_hamiltonian),
        jumps=tuple(terms.constant_jumps),
        drive=drive.only(driven, tuple(parts[k] for k in driven)),
    )

    # The noise in a coefficient acts on the state for the whole time, at its operators' rate.
    rates = [prod(float(operator.rate.max()) for operator in part.operators) for part in parts[1:]]
    rounding = float((noise[:, 1:, 0, 0] * rates).max()) * edges[-1]
    return DisplacedGenerator(displaced, drive.only([0], ()), rounding)


def _for_members(drive: Drive, member: Index) -> Drive:
    """Return a drive with the coefficients of these batch members."""
    coefficients = drive.coefficients
    return replace(drive, coefficients=xp.take(coefficients, member % coefficients.shape[0], 0))


def _piece_ending_at(drive: Drive, time: Array) -> Index:
    """Return the piece of each time, which on an edge is the earlier one."""
    return drive.piece_at(np.nextafter(xp.detach(time), 0))


def position(path: FramePath, member: Index, time: Array) -> Array:
    """Return α (results, modes) for the member `member[i]` at `time[i]`, which may be traced."""
    drive = _for_members(path.drive, member)
    piece = _piece_ending_at(drive, time)[:, None]
    # On an interval of no length that starts at `time`, the constant coefficient is the value.
    values = drive.within(piece, time[:, None], np.zeros((1, 1)))[:, :, 0, 0]
    mode_count = values.shape[1] // 2
    return values[:, :mode_count] + 1j * values[:, mode_count:]


def integral(energy: Drive, member: Index, time: Array) -> Array:
    """Return ∫ E dt from 0 to `time[i]` for the member `member[i]`, for a drive's function E."""
    drive = _for_members(energy, member)
    powers = np.arange(drive.order)
    widths = np.diff(drive.edges)
    last_piece = _piece_ending_at(drive, time)

    # A drive's variable u runs from −1 to 1 across a piece. So the mean of u^p is 1/(p + 1) for an
    # even p, and 0 for an odd one.
    areas = drive.coefficients[:, 0] @ ((powers % 2 == 0) / (powers + 1)) * widths
    is_complete = np.arange(len(widths)) < last_piece[:, None]

    # The last piece is cut short, and is rewritten in a variable from 0 to 1.
    last_start = drive.edges[last_piece]
    last_length = time - last_start
    last = drive.within(last_piece[:, None], last_start[:, None], last_length[:, None])[:, 0, 0]
    return (areas * is_complete).sum(1) + last @ (1 / (powers + 1)) * last_length
