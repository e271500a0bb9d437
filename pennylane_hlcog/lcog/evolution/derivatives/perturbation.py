"""Perturbed copies: how far trained numbers are moved, to show where a derivative lives.

The engine adapts to the state: it drops empty Fock levels, and places quadrature nodes where the
integrand varies. A derivative can live where the state does not. In cos θ |0⟩ + sin θ |36⟩ at θ = 0
the level 36 is empty, yet the whole derivative lies there. Likewise, at zero coupling a state does
not depend on when its qubit jumped, but its derivative does.

So under a gradient those choices are also made for a *perturbed copy*, in which each trained
parameter θ is moved by a small δ along a generic direction. Its state is

    ψ(θ + δ) = ψ(θ) + δ ∂ψ/∂θ + O(δ²),

so whatever resolves the copy to well below δ resolves the derivative too. This is a heuristic, not
a proof. A copy holds untraced numbers, and its own results are thrown away.

Copies come in two kinds:

- In Fock form the batch is doubled, and the batch members of its second half are the copies. See
  `perturbed_limits`, `perturbed_array` and `Perturber`, which `planning/passes/perturbed_copies.py`
  applies to a circuit. `rescaled_generator` makes these perturbations weaker for bright states.
- The quadrature over a qubit's jump times keeps a separate copy. See `perturbed_generator` and
  `perturbed_table`.

A *push* is the operator that is added to a Hamiltonian or a jump operator to perturb it. The
`rate` of an operator is the modulus of its largest weight. The *area* of a coefficient function f
is the bound on ∫ |f| dt that comes from adding the moduli of its polynomials' coefficients. Every
random draw has a fixed seed, so that results repeat.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ... import xp
from ...fock.axes import concrete_value
from ...fock.hamiltonians import is_diagonal
from ...gaussian.maps import Displace, PlacedMap
from ...gaussian.operators import GaussianFactor, LevelMatrix, QubitMatrix, Shape, TermSum
from ...gaussian.polynomial import Polynomial
from ...gaussian.table import Gaussians
from ...runtime.labels import Label
from ...runtime.limits import FINEST_DENSE_TRUNCATION_TOL, Limits
from ...xp import Array
from ..drive import Drive, GeneratorTerm
from ..generator import Generator
from ..semiclassical.classical_motion import largest_push

#: δ, in radians or units of amplitude. Set by hand. A smaller one needs finer tolerances, which
#: costs time. With a larger one the copy fills levels that no derivative needs.
PERTURBATION = 2e-3
# Each piece of a damped evolution is shorter than the last by about this factor. Set by hand. A
# smaller one costs more pieces; with a larger one, damping may erase the last piece's push.
_MEMORY_RATIO = 100.0
# A unit number that is neither real nor imaginary, so that a term which it multiplies does not
# cancel against its adjoint. Any such number would do.
_GENERIC_PHASE = 0.8 + 0.6j
# How far a trained displacement inside a push is moved. Set by hand. It need not be small, since
# the whole push is.
_DISPLACEMENT_SHIFT = 0.1

#: Trained weights, each with its change along one generic direction of the parameters.
WeightChanges = Sequence[tuple[Array, complex]]


def perturbed_limits(limits: Limits, order: int) -> Limits:
    """The limits for a doubled batch, fine enough for derivatives of this order.

    Each order shows in a copy at a size δ times that of the one before, so tolerances shrink too.
    """
    refinement = PERTURBATION ** max(order - 1, 0)
    finest_truncation = min(limits.truncation_tol, FINEST_DENSE_TRUNCATION_TOL)
    return replace(
        limits,
        truncation_tol=max(limits.truncation_tol * refinement, finest_truncation),
        tol=min(limits.tol / 8, 0.01 * PERTURBATION) * refinement,
        members=2 * limits.members,
        has_perturbed_copies=True,
    )


def perturbed_array(parameter: Array, rng: np.random.Generator) -> Array:
    """Move each entry of a trained array by δ/2 to δ, and leave any other array as it is."""
    if not xp.traced(parameter):
        return parameter
    noise = rng.uniform(0.5 * PERTURBATION, PERTURBATION, parameter.shape)
    is_batch_of_matrices = len(parameter.shape) > 2 and parameter.shape[-1] == parameter.shape[-2]
    if is_batch_of_matrices:
        # A symmetric matrix must stay symmetric.
        noise = 0.5 * (noise + xp.transposed(noise))
    if xp.is_complex(parameter):
        noise = noise * (0.6 + 0.8j)
    return concrete_value(parameter) + noise


def perturbed_coefficients(drive: Drive) -> np.ndarray:
    """The drive's coefficients, (batch, parts, pieces, powers), moved as its parameters move them.

    `drive.variation` gives the direction Δf in which each coefficient function moves. It is scaled
    so that its area, times the rates of the operators that it multiplies, is δ.
    """
    if drive.variation is None:
        return concrete_value(drive.coefficients)
    rates = [
        prod(float(operator.rate.max()) for operator in part.operators) for part in drive.parts
    ]
    areas = np.abs(drive.variation).sum(3) @ np.diff(drive.edges) * rates
    scales = PERTURBATION / np.where(areas > 0, areas, np.inf)
    return np.asarray(
        concrete_value(drive.coefficients) + drive.variation * scales[..., None, None]
    )


def _push_sizes(drive: Drive, coefficients: np.ndarray, size: Array) -> list[Array]:
    """The weight of a push on each part of a drive that adds up to `size` over the pulse.

    A dissipator is a product of two operators, so each is divided by the root of the pulse's area.
    """
    areas = (np.abs(coefficients).sum(3) @ np.diff(drive.edges)).max(0)
    return [
        size / (area or np.inf) ** (1 / len(part.operators))
        for part, area in zip(drive.parts, areas, strict=True)
    ]


class Pushes(NamedTuple):
    """The directions in which an evolution is perturbed, with weights near 1."""

    hamiltonian: TermSum
    jumps: list[TermSum]
    drive: list[list[TermSum]]  # for each operator of each part
    # The jump operators of the sudden push at the end. Each is a jump's push plus all the terms of
    # that jump, with weights near 1 too. It is empty for a jump that has no push.
    sudden_jumps: list[TermSum]

    @property
    def has_constant_terms(self) -> bool:
        """Whether anything outside the drive is perturbed."""
        return any(push.terms for push in (self.hamiltonian, *self.jumps))


class Piece(NamedTuple):
    """One of the evolutions that, run in turn, replace a perturbed one.

    It is unrelated to the pieces of a drive, within which the coefficients are polynomials.
    """

    hamiltonian: TermSum
    jumps: list[TermSum]
    time: Array
    is_sudden: bool = False  # if so it has no drive, and acts on the copies alone


class Perturber:
    """Perturbs operators in the second half of a doubled batch, and leaves the first half exact.

    Args:
        batch: The size of each half.
        doubled: Repeats the batch of an operator, or of one of its factors, without perturbing it.
    """

    def __init__(self, batch: int, doubled: Callable[[Any], Any]) -> None:
        self.batch = batch
        self.doubled = doubled
        self.rng = np.random.default_rng(0)
        self._change_by_id: dict[int, complex] = {}

    def pushes(self, generator: Generator, time: Array, changes: WeightChanges) -> Pushes:
        """Draw the directions in which to perturb an evolution whose batch is not yet doubled."""
        self._change_by_id = {id(weight): change for weight, change in changes}
        drive = generator.drive
        # The derivative with respect to a time is the whole generator, so every term is pushed.
        is_time_trained = xp.traced(time, drive.start) if drive else xp.traced(time)
        hamiltonian = self._push(generator.hamiltonian, is_time_trained)
        jumps = [self._push(jump, is_time_trained) for jump in generator.jumps]
        drive_pushes = []
        if drive is not None:
            for part in drive.parts:
                drive_pushes.append([self._push(operator, False) for operator in part.operators])
            driven = drive.operators if is_time_trained else ()
            hamiltonian = TermSum.sum([hamiltonian, *(self._push(term, True) for term in driven)])
        sudden_jumps = []
        for jump, push in zip(generator.jumps, jumps, strict=True):
            if push.terms:
                push = TermSum.sum([push, self._push(jump.with_arrays(xp.detach), True)])
            sudden_jumps.append(push)
        return Pushes(hamiltonian, jumps, drive_pushes, sudden_jumps)

    def drive_parts(
        self, doubled: Drive, coefficients: np.ndarray, pushes: Pushes
    ) -> tuple[GeneratorTerm, ...]:
        """The parts of a doubled drive, perturbed to suit the copies' `coefficients`."""
        sizes = _push_sizes(doubled, coefficients, np.repeat([0.0, PERTURBATION], self.batch))
        parts = []
        for part, part_pushes, size in zip(doubled.parts, pushes.drive, sizes, strict=True):
            pairs = zip(part.operators, part_pushes, strict=True)
            operators = [TermSum.sum([operator, push.scaled(size)]) for operator, push in pairs]
            parts.append(GeneratorTerm(*operators))
        return tuple(parts)

    def pieces(self, doubled: Generator, time: Array, copies: int, pushes: Pushes) -> list[Piece]:
        """Perturb a doubled evolution by an amount that no choice of units changes.

        Over a time t, H gains δ/t times its push and each jump operator δ/√t times its own. A
        steady push builds up only on resonance, and only for as long as the state remembers it. So
        the evolution is cut into pieces that get shorter down to the damping time, and a sudden
        push follows them. That is a unit of time under δ times the push of H and √δ times each of
        the `sudden_jumps`, without the generator itself.

        Args:
            doubled: The generator of the doubled batch, whose constant terms are not yet perturbed.
            time: The duration of the evolution, for the doubled batch.
            copies: How many consecutive batch members differ only in their times. This is not the
                number of perturbed copies.
            pushes: The directions in which to perturb it.
        """
        is_copy = np.repeat([0.0, 1.0], self.batch)
        duration = np.abs(concrete_value(time))
        # Members that differ only in their times must be perturbed alike. Under a drive, every
        # member runs for as long as the longest, so a push that suits a very short one would carry
        # it far away.
        shares_clock = copies > 1 or doubled.drive is not None
        if shares_clock:
            duration = duration.max(keepdims=True)
        rotated = pushes.hamiltonian.scaled(_GENERIC_PHASE)
        hermitian_push = TermSum.sum([rotated, rotated.adjoint()]).scaled(0.5)

        is_infinite = np.isinf(duration).any()
        if is_infinite:
            duration = np.where(np.isinf(duration), 1 / doubled.slowest_damping.min(), duration)
        lifetimes = float(np.max(sum(jump.rate**2 for jump in doubled.jumps) * duration))
        if shares_clock or is_infinite:  # these cannot be cut in pieces
            lifetimes = 0.0
        count = int(np.log(max(lifetimes, 1)) / np.log(_MEMORY_RATIO)) + 1

        pieces = []
        for k in range(count):
            fraction_left = _MEMORY_RATIO**-k
            rate = is_copy / np.where(duration > 0, duration * fraction_left, np.inf)
            H = TermSum.sum([doubled.hamiltonian, hermitian_push.scaled(PERTURBATION * rate)])
            jumps = [
                TermSum.sum([jump, push.scaled(PERTURBATION * rate**0.5)])
                for jump, push in zip(doubled.jumps, pushes.jumps, strict=True)
            ]
            fraction_after = 0.0 if k == count - 1 else fraction_left / _MEMORY_RATIO
            pieces.append(Piece(H, jumps, time * (fraction_left - fraction_after)))
        # A diagonal Hamiltonian alone would fill no new level.
        if any(push.terms for push in pushes.sudden_jumps) or not is_diagonal(hermitian_push):
            jumps = [push.scaled((PERTURBATION * is_copy) ** 0.5) for push in pushes.sudden_jumps]
            H = hermitian_push.scaled(PERTURBATION * is_copy)
            pieces.append(Piece(H, jumps, np.ones(1), is_sudden=True))
        return pieces

    def ground_state_hamiltonian(self, hamiltonian: TermSum, changes: WeightChanges) -> TermSum:
        """Double a Hamiltonian, and move its trained terms by δ times its smallest weight."""
        push = self._push(hamiltonian, False)
        change_by_id = {id(weight): change for weight, change in changes}
        if change_by_id:
            # Random weights would make x⁴ unbounded below, so these keep their true ratios.
            largest = max(map(abs, change_by_id.values())) or 1.0
            for shape, polynomial in hamiltonian.terms.items():
                if not (shape.chain or shape.matrices):
                    weights = {
                        monomial: change_by_id.get(id(weight), 0.0) / largest
                        for monomial, weight in polynomial.terms.items()
                    }
                    push.terms[shape] = Polynomial(weights)
        sizes = (size for weight in hamiltonian.weights for size in np.abs(xp.detach(weight)).flat)
        smallest = min((size for size in sizes if size), default=1.0)
        strength = np.repeat([0, PERTURBATION * smallest], self.batch)
        push = TermSum.sum([push, push.adjoint()]).scaled(strength)
        return TermSum.sum([self.doubled(hamiltonian), push])

    def _push(self, operator: TermSum, every_term: bool) -> TermSum:
        """The trained terms, or every term, with weights near 1 whatever the unit of time."""
        terms = []
        for shape, polynomial in operator.terms.items():
            # A trained number inside a factor moves every monomial that the factor multiplies.
            moves_all = every_term or xp.traced(*TermSum({shape: Polynomial({})}).arrays)
            weights = {
                monomial: self._unit_weight(weight)
                for monomial, weight in polynomial.terms.items()
                if moves_all or xp.traced(weight)
            }
            if weights:
                factors = [tuple(map(self._unit_factor, group)) for group in shape[1:]]
                terms.append((Shape(shape.word, *factors), Polynomial(weights)))
        return TermSum.collect(terms)

    def _random(self, *shape: int) -> Any:
        """Numbers of modulus 0.5 to 1, whose real and imaginary parts are both well above zero."""
        return self.rng.uniform(0.5, 1, shape) * np.exp(1j * self.rng.uniform(0.4, 1.2, shape))

    def _unit_weight(self, weight: Array) -> Any:
        """The phase of a trained weight's change, or of a fixed weight itself; else at random."""
        if xp.traced(weight):
            change = self._change_by_id.get(id(weight))
        else:
            change = np.sum(xp.detach(weight))
        return change / abs(change) if change else self._random()

    def _unit_factor(self, factor: Any) -> Any:
        """An untraced factor of size near 1, which connects the levels that this one may."""
        if isinstance(factor, GaussianFactor):
            action = factor.step.action()
            if isinstance(action, Displace) and xp.traced(action.alpha):
                action = Displace(
                    concrete_value(action.alpha) + _DISPLACEMENT_SHIFT * self._random()
                )
                factor = GaussianFactor(PlacedMap.of(action, factor.wires))
        if not isinstance(factor, QubitMatrix | LevelMatrix):
            return self.doubled(factor)
        if getattr(factor, "sparse", False):
            return replace(factor, matrix=factor.matrix / abs(factor.matrix).max())
        # Any entry of a trained matrix may move, even one that is now zero.
        pattern = xp.traced(factor.matrix) | concrete_value(factor.matrix).any(0)
        return replace(factor, matrix=self._random(1, *pattern.shape) * pattern)


def rescaled_generator(generator: Generator, amplitudes: Mapping[Label, float]) -> Generator:
    """Weaken the perturbations in a doubled batch, for modes that reach these |α|.

    A copy adds a small weight to each trained term. On a million photons, the same weight of n²
    would smear the state round its whole circle. So each perturbation is divided by the force that
    its term has at that amplitude, and a bright state is perturbed no harder than a dim one.
    """

    def rescaled_operator(operator: TermSum) -> TermSum:
        terms = {}
        for shape, polynomial in operator.terms.items():
            weights = {
                monomial: _rescaled_array(weight, largest_push(monomial, amplitudes))
                for monomial, weight in polynomial.terms.items()
            }
            terms[shape] = Polynomial(weights)
        return TermSum(terms)

    def strongest_force(operator: TermSum) -> float:
        monomials = (m for polynomial in operator.terms.values() for m in polynomial.terms)
        return max((largest_push(monomial, amplitudes) for monomial in monomials), default=1)

    drive = generator.drive
    if drive:
        forces = [np.prod(list(map(strongest_force, part.operators))) for part in drive.parts]
        parts = [GeneratorTerm(*map(rescaled_operator, part.operators)) for part in drive.parts]
        coefficients = _rescaled_array(drive.coefficients, np.array(forces)[:, None, None])
        drive = replace(drive, parts=tuple(parts), coefficients=coefficients)
    hamiltonian = rescaled_operator(generator.hamiltonian)
    jumps = tuple(map(rescaled_operator, generator.jumps))
    return replace(generator, hamiltonian=hamiltonian, jumps=jumps, drive=drive)


def _rescaled_array(values: Array, divisor: float | np.ndarray) -> Array:
    """Divide by `divisor` the distance of the second half of a batch from the first."""
    if getattr(values, "shape", ())[:1] in ((), (1,)):
        return values
    exact, perturbed = np.split(xp.detach(xp.rounded(values)), 2)
    # The mask keeps the first half traced.
    is_exact = np.repeat([1.0, 0.0], len(exact)).reshape(-1, *(1,) * (exact.ndim - 1))
    return values * is_exact + np.concatenate([0 * exact, exact + (perturbed - exact) / divisor])


def perturbed_generator(generator: Generator, time: float) -> Generator:
    """A separate copy, in which each trained term moves by what adds up to δ in this time."""
    drive = generator.drive
    if drive is not None:
        coefficients = perturbed_coefficients(drive)
        sizes = _push_sizes(drive, coefficients, PERTURBATION)
        parts = []
        for part, size in zip(drive.parts, sizes, strict=True):
            is_hamiltonian = part.right is None
            operators = [_perturbed_operator(term, size, is_hamiltonian) for term in part.operators]
            parts.append(GeneratorTerm(*operators))
        drive = Drive(tuple(parts), drive.edges, coefficients, concrete_value(drive.start))
    hamiltonian = _perturbed_operator(generator.hamiltonian, PERTURBATION / time, True)
    jumps = [_perturbed_operator(jump, PERTURBATION / time**0.5, False) for jump in generator.jumps]
    return replace(generator, hamiltonian=hamiltonian, jumps=tuple(jumps), drive=drive)


def _perturbed_operator(operator: TermSum, size: float, is_hermitian: bool) -> TermSum:
    """An untraced copy, with each trained weight moved by about `size`."""
    rng = np.random.default_rng(0)
    terms = {}
    for shape, polynomial in operator.terms.items():
        weights = {
            monomial: size * rng.uniform(0.5, 1) * _GENERIC_PHASE
            for monomial, weight in polynomial.terms.items()
            if xp.traced(weight)
        }
        if weights:
            terms[shape] = Polynomial(weights)
    push = TermSum(terms)
    summands = [operator, push, push.adjoint()] if is_hermitian else [operator, push]
    return TermSum.sum(summands).with_arrays(xp.untraced)


def perturbed_table(table: Gaussians) -> Gaussians:
    """A separate copy of some Gaussians, with a trained A or b moved. Their norms are not kept."""
    rng = np.random.default_rng(0)
    A, b, c = map(concrete_value, (table.A, table.b, table.c))
    size = len(table.variables)
    if xp.traced(table.A):
        # A mean of two matrices of norms below 1 has such a norm too, so it stays normalizable.
        share = PERTURBATION / (1 + np.abs(b).max())
        noise = rng.uniform(0, 0.25 / size, (size, size))
        A = (1 - share) * A + share * (noise + noise.T)
    if xp.traced(table.b):
        b = b + PERTURBATION * rng.uniform(0.5, 1, size)
    return Gaussians(table.variables, A, table.group, b, c)
