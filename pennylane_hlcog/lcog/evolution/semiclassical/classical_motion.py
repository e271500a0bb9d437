"""What the classical motion of a generator's modes says about an evolution, before it is run.

`ClassicalMotion` has the equations for dα/dt (`equations_of_motion`). It gives the path that a
frame follows (`frame_path`), and the attractors near which a steady state lies
(`classical_attractors`). The functions here say which modes have such a motion, and make quicker
estimates from single terms.

A generator is rewritten exactly for any frame, so a poor path costs levels, and nothing else.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import prod

import numpy as np

from ... import xp
from ...gaussian.operators import LevelMatrix, Shape, TermSum
from ...gaussian.polynomial import Monomial
from ...runtime.labels import Label, Labels, without
from ..drive import Drive
from ..generator import Generator, polynomial_modes
from .classical_attractors import Attractors, find_attractors
from .equations_of_motion import EquationsOfMotion, Surroundings
from .frame_path import FramePath, solve_path

# The basis states of the other wires that each get a search for attractors. It is set by hand: more
# costs time, and with fewer an attractor may be missed.
_MOST_BASIS_STATES = 16


class ClassicalMotion(EquationsOfMotion):
    """The classical equations of some modes, with the two ways in which they are solved."""

    def path(self, start: np.ndarray, length: float, may_rest: bool) -> FramePath:
        """Return the path from `start` (batch, modes), which may end early: see `solve_path`."""
        return solve_path(self, start, length, may_rest)

    def wells(self, batch: int) -> Attractors:
        """Return the stable fixed points, and the photons on the limit cycles."""
        return find_attractors(self, batch)


def movable_modes(generator: Generator) -> Labels:
    """Return the modes that can have a frame: those on which the generator is a polynomial."""
    return polynomial_modes(generator.operators, generator.wires)


def moved_modes(generator: Generator) -> set[Label]:
    """Return the modes whose photon number some ladder operator changes.

    A mode with a matrix on its levels does not count if all that those operators do is let it
    decay.
    """
    movable = movable_modes(generator)
    moved = set()
    for operator in generator.operators:
        is_simple_jump = operator is not generator.hamiltonian and len(operator.weights) == 1
        for monomial in _monomials(operator):
            for mode, up, down in monomial:
                only_decays = is_simple_jump and up < down
                if up != down and (mode in movable or not only_decays):
                    moved.add(mode)
    return moved


def matrix_levels(generator: Generator) -> list[int]:
    """Return, for each wire, the levels of the largest explicit matrix on it; 0 if it has none.

    Such a matrix has no classical motion, so an attractor may lie anywhere within its levels.
    """
    levels = dict.fromkeys(generator.wires, 0)
    for shape in _shapes(generator):
        for factor in shape.chain:
            if isinstance(factor, LevelMatrix):
                wire = factor.wires[0]
                levels[wire] = max(levels.get(wire, 0), factor.matrix.shape[-1])
    return [levels[wire] for wire in generator.wires]


def _shapes(generator: Generator) -> list[Shape]:
    """Return the shape of every term: its factors other than the polynomial in a† and a."""
    return [shape for operator in generator.operators for shape in operator.terms]


def _monomials(operator: TermSum) -> list[Monomial]:
    """Return the product of ladder operators in every term."""
    return [monomial for polynomial in operator.terms.values() for monomial in polynomial.terms]


def classical_fixed_points(generator: Generator, states: np.ndarray) -> Attractors:
    """Return the attractors of a generator's polynomial terms, with a column for each of its wires.

    A qubit has no classical motion, nor has a mode that no ladder operator moves. Those wires are
    frozen in each of the basis `states` (count, wires) that the evolution can reach. Then only
    attractors that hide each other count, since a lone one may be an artefact of the freezing.
    """
    wires, moved = generator.wires, moved_modes(generator)
    classical = _classical_part(generator, moved)
    is_moved = [wire in moved for wire in wires]
    if all(is_moved):
        return ClassicalMotion(classical, wires, Surroundings({})).wells(generator.batch)

    points: list[np.ndarray] = [np.full((1, generator.batch, len(wires)), np.nan + 0j)]
    cycle_photons = np.zeros(len(wires))
    # A linear motion has only one attractor.
    if _is_nonlinear(classical, moved):
        frozen = without(wires, moved)
        modes = without(wires, frozen)
        for surroundings in _basis_states(frozen, states[:, np.logical_not(is_moved)]):
            attractors = ClassicalMotion(classical, modes, surroundings).wells(generator.batch)
            if attractors.has_hidden_attractor.any():
                on_all_wires = np.zeros((*attractors.points.shape[:2], len(wires)), complex)
                on_all_wires[..., is_moved] = attractors.points
                points.append(on_all_wires)
                cycle_photons[is_moved] = np.maximum(
                    cycle_photons[is_moved], attractors.cycle_photons
                )
    return Attractors(np.concatenate(points), cycle_photons)


def _classical_part(generator: Generator, moved: set[Label]) -> Generator:
    """Return the generator with only the terms that are polynomials on the `moved` modes.

    A qubit that only ever appears with one Pauli matrix can be frozen along that axis, so that
    matrix is renamed Z.
    """
    shapes = _shapes(generator)
    letters = {qubit_and_letter for shape in shapes for qubit_and_letter in shape.word}
    for shape in shapes:
        for factor in shape.matrices:
            letters.update((qubit, "Z") for qubit in factor.wires)
    axis_count = Counter(qubit for qubit, _ in letters)

    def classical(operator: TermSum) -> TermSum:
        terms = {}
        for shape, polynomial in operator.terms.items():
            if all(moved.isdisjoint(factor.wires) for factor in shape.chain):
                word = frozenset(
                    (qubit, "Z" if axis_count[qubit] == 1 else letter)
                    for qubit, letter in shape.word
                )
                terms[shape._replace(word=word)] = polynomial
        return TermSum(terms)

    jumps = tuple(map(classical, generator.jumps))
    return replace(generator, hamiltonian=classical(generator.hamiltonian), jumps=jumps)


def _is_nonlinear(generator: Generator, modes: set[Label]) -> bool:
    """Return whether H is more than quadratic in these modes, or a jump more than linear."""

    def exceeds(operator: TermSum, degree: int) -> bool:
        return any(
            sum(up + down for mode, up, down in monomial if mode in modes) > degree
            for monomial in _monomials(operator)
        )

    return exceeds(generator.hamiltonian, 2) or any(exceeds(jump, 1) for jump in generator.jumps)


def _basis_states(wires: Labels, states: np.ndarray) -> Iterator[Surroundings]:
    """Yield each distinct row of `states`, or if there are many, some that are evenly spread."""
    states = np.unique(states, axis=0)
    count = min(len(states), _MOST_BASIS_STATES)
    chosen = np.linspace(0, len(states) - 1, count).round().astype(int)
    for levels in states[chosen].tolist():
        populations = [np.eye(1, max(level + 1, 2), level) for level in levels]
        yield Surroundings(dict(zip(wires, populations, strict=True)))


def driven_distance(generator: Generator, mode: Label, time: float, radius: float) -> float:
    """Estimate how far its forces could take a mode from the vacuum; 0 if not as far as `radius`.

    Under dα/dt = F − λα, the distance is at most both ∫|F| dt and |F / λ|. Here λ stands for all
    the detuning and damping at |α| = `radius`. Only the terms with no other mode in them are read,
    so this takes no time to speak of.
    """
    force = 0.0  # the largest |F|
    impulse = 0.0  # ∫|F| dt
    exchange = 0.0  # the coupling to qubits that absorb and emit photons
    restoring = np.zeros(1, complex)  # λ · radius, for each batch member
    for function, (operator, right) in generator.parts:
        is_jump = right is not None
        peak, area = _peak_and_area(generator.drive, function, time)
        for shape, up, down, weight in _terms_on_one_mode(operator, mode):
            if not is_jump and (up, down) == (1, 0):
                size = np.abs(weight).max()
                if shape.matrices or any(letter != "Z" for _, letter in shape.word):
                    exchange += peak * size
                else:
                    force += peak * size
                    # The area may be infinite, and a weight of zero must not make it NaN.
                    impulse += area * size if np.any(weight) else 0
            elif function or shape != Shape():
                continue  # Only the constant terms on the mode alone can be relied on to restore.
            elif is_jump:
                rate = 0.5 * abs(weight) ** 2 * (down - up)
                restoring = restoring + rate * radius ** (2 * (up + down) - 1)
            elif up == down:
                restoring = restoring + 1j * weight * up * radius ** (2 * up - 1)
    weakest_restoring = np.abs(restoring).min()
    # A qubit that exchanges photons can cancel a drive, as in a blockade.
    if impulse < radius or force < max(weakest_restoring, 2 * exchange):
        return 0.0
    return float(min(impulse, force * radius / (weakest_restoring + 1e-300)))


def _peak_and_area(drive: Drive | None, function: int, time: float) -> tuple[float, float]:
    """Return bounds on |f| and on ∫|f| dt, within `time` of the start. Function 0 is f = 1."""
    if not function or drive is None:
        return 1.0, time
    time_in_piece = np.diff(np.clip(drive.edges - xp.detach(drive.start).min(), -time, time))
    peaks = drive.peaks[function - 1]
    return peaks.max(), peaks @ time_in_piece


def _terms_on_one_mode(
    operator: TermSum, mode: Label
) -> Iterator[tuple[Shape, int, int, np.ndarray]]:
    """Yield the shape, p, q and w of each term w a†^p a^q that acts on no other mode."""
    for shape, polynomial in operator.terms.items():
        if shape.chain:
            continue
        for monomial, weight in polynomial.terms.items():
            if len(monomial) == 1:
                ((wire, up, down),) = monomial
                if wire == mode:
                    yield shape, up, down, xp.detach(xp.rounded(weight))


def largest_push(monomial: Monomial, sizes: Mapping[Label, float]) -> float:
    """Estimate the largest push that a term of unit weight gives any of its modes, at these |α|.

    The push on a mode is the term's derivative by that mode's α*, so it is about the term's size
    over that |α|. Each |α| counts as at least 1.
    """
    amplitudes = [max(sizes.get(mode, 1.0), 1.0) for mode, _, _ in monomial]
    degrees = [up + down for _, up, down in monomial]
    term_size = prod(size**degree for size, degree in zip(amplitudes, degrees, strict=True))
    return term_size / min(amplitudes, default=1.0)
