"""The classical motion of the modes' amplitudes, which a frame follows.

Everything that is not such a mode is frozen at its mean. No result depends on how good that is,
since the generator is exact in any frame: a poor path costs levels, and nothing else.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from ... import xp
from ...fock.hamiltonians import bands_of, wires_of
from ...gaussian.operators import LevelMatrix, Shape, TermSum
from ...gaussian.polynomial import Monomial, Polynomial, degree_of
from ...runtime import interrupts
from ...runtime.labels import Label, Labels, without
from ..drive import Drive, GeneratorTerm
from ..generator import Generator, polynomial_modes
from . import multistart

_SPREAD_STARTS, _ANGLES = 48, 11
_RING_RATIO = 1.04  # between the circles on which gain is compared with loss
#: Wells whose amplitudes differ by more than this can have an empty valley between them. Tuned.
HIDDEN_DISTANCE = 2.0
# A path out of an unstable point is followed for so many steps. It is taken to be on a cycle if it
# has not come to rest, and its swing has not shrunk by this factor. Both are tuned for time.
_ESCAPE_STEPS, _SHRINKING = 600, 0.98
_FAINTEST, _BRIGHTEST, _UNTHINKABLE = 1.0, 30.0, 1e9  # amplitudes that bound the search
_WIDTHS, _HIDDEN_WIDTHS = 3.0, 8.0  # of a well's photon numbers, to hold from the start
_SKEW = 14  # further levels, with which a Poisson tail past the hidden widths is below rounding
# The solver's polynomials have this many coefficients. They are asked for this error in α, and for
# this relative one, which keeps a piece so short that its products are smooth to rounding.
_POWERS, _PATH_ERROR, _RELATIVE_ERROR = 8, 1e-4, 1e-7
_NODES = -np.cos(np.pi * np.arange(_POWERS) / (_POWERS - 1))
_MOST_HELD = 16  # basis states of the other wires, each of which takes a search for wells
_EMPTY = 0.1  # the amplitude of a mode that is at rest whether or not it is damped
_MOST_PIECES = 200  # of one stretch
_NUDGE = 0.1  # of two neighbouring paths, which show how the state will widen
_STILL = 0.3  # a mode that will move less than this needs no moving frame


def movable_modes(generator: Generator) -> Labels:
    """The modes on which it is a polynomial."""
    return polynomial_modes(generator.operators, generator.wires)


def _by_raising(operator: TermSum, mode: Label) -> TermSum:
    """[a, O], which is the derivative by a†."""

    def lowered(polynomial: Polynomial) -> Polynomial:
        terms = {}
        for monomial, weight in polynomial.terms.items():
            for entry in (e for e in monomial if e[0] == mode and e[1]):
                left = [(mode, entry[1] - 1, entry[2])] * (entry[1] + entry[2] > 1)
                terms[(monomial - {entry}).union(left)] = weight * entry[1]
        return Polynomial(terms)

    found = ((shape, lowered(polynomial)) for shape, polynomial in operator.terms.items())
    return TermSum({shape: polynomial for shape, polynomial in found if polynomial.terms})


def _velocity(part: GeneratorTerm, mode: Label) -> TermSum:
    """What one part of a generator adds to da/dt."""
    left, right = part
    if right is None:
        return _by_raising(left, mode).scaled(-1j)
    gain, loss = (
        left.adjoint() @ _by_raising(right, mode),
        _by_raising(right.adjoint(), mode) @ left,
    )
    return TermSum.sum([gain.scaled(0.5), loss.scaled(-0.5)])


class Surroundings:
    """The means of diagonal operators, from the populations (batch, levels) of each wire alone."""

    def __init__(self, populations: Mapping[Label, np.ndarray]) -> None:
        self.populations = populations

    def mean(self, shape: Shape, monomial: Monomial = frozenset()) -> np.ndarray:
        operator = TermSum({shape: Polynomial({monomial: 1.0})})
        if not (wires := sum(wires_of(operator), ())):
            return np.ones(1)
        sizes = tuple(self.populations[wire].shape[1] for wire in wires)
        values = bands_of(operator, wires, sizes).values.get((0,) * len(wires))
        if values is None:
            return np.zeros(1)
        values = xp.detach(values)
        for wire in reversed(wires):
            own = self.populations[wire]
            values = (values * own.reshape(len(own), *(1,) * (values.ndim - 2), -1)).sum(-1)
        return np.asarray(values)


class FramePath(NamedTuple):
    """The real parts of some modes' α and then the imaginary ones, as the profiles of a drive."""

    edges: np.ndarray
    coefficients: np.ndarray  # (batch, 2 · modes, pieces, powers)
    #: For each mode, the largest factor by which the motion has stretched a small circle.
    stretches: np.ndarray = np.ones(1)
    #: For each mode, about the largest tanh r of the squeezing that this gives a coherent state.
    squeezes: np.ndarray = np.zeros(1)

    @property
    def drive(self) -> Drive:
        return Drive((), self.edges, self.coefficients, np.zeros(1))

    @property
    def peaks(self) -> np.ndarray:
        """About the largest |α| of each member and mode."""
        return np.asarray(
            np.hypot(*np.split(self.coefficients @ _vandermonde().T, 2, 1)).max((2, 3))
        )


def _vandermonde() -> np.ndarray:
    return np.vander(_NODES, increasing=True)


class ClassicalMotion:
    """For amplitudes (..., batch, modes). `spreads` has each mode's photons about its centre."""

    def __init__(
        self,
        generator: Generator,
        modes: Labels,
        surroundings: Surroundings,
        spreads: np.ndarray | None = None,
    ) -> None:
        plain = generator.with_arrays(lambda x: xp.detach(xp.rounded(x)))
        self.drive, self.modes, count = plain.drive, modes, len(modes)
        terms: dict[tuple[int, int, tuple[int, ...]], np.ndarray] = {}

        def add(profile: int, target: int, powers: list[int], weight: np.ndarray) -> None:
            key = profile, target, tuple(powers)
            terms[key] = terms.get(key, 0) + weight

        for target, mode in enumerate(modes):
            add(0, target, [0] * 2 * count, np.zeros(1))
            for profile, part in plain.parts:
                for shape, polynomial in _velocity(part, mode).terms.items():
                    for monomial, weight in polynomial.terms.items():
                        own = {m: (up, down) for m, up, down in monomial if m in modes}
                        rest = frozenset(entry for entry in monomial if entry[0] not in modes)
                        weight = weight * surroundings.mean(shape, rest)
                        powers = [own.get(m, (0, 0))[side] for side in (0, 1) for m in modes]
                        add(profile, target, powers, weight)
                        # A mode with photons but no amplitude still shifts the others' frequencies.
                        for k in range(count * (spreads is not None)):
                            if ways := powers[k] * powers[count + k]:
                                fewer = [n - (j % count == k) for j, n in enumerate(powers)]
                                add(profile, target, fewer, ways * weight * spreads[:, k])  # type: ignore[index]
        self._profile, targets, self._powers = map(np.array, zip(*terms, strict=True))
        self._weights = np.stack(np.broadcast_arrays(*terms.values()), -1) + 0j
        self._targets = np.eye(count, dtype=complex)[targets]

    def velocity(self, alphas: np.ndarray, profiles: np.ndarray | None = None) -> np.ndarray:
        """`profiles` (batch, 1 + the drive's) begins with 1."""
        both = np.concatenate([alphas.conj(), alphas], -1)
        terms = (both[..., None, :] ** self._powers).prod(-1) * self._weights
        return np.asarray(
            (terms if profiles is None else terms * profiles[:, self._profile]) @ self._targets
        )

    def is_still(self, alphas: np.ndarray, time: float) -> bool:
        """Whether a constant motion stays near these for so long, by its speed and curvature."""
        velocity = self.velocity(alphas)
        speed, nudge = np.abs(velocity), 0.1 / (np.abs(velocity).max(-1, keepdims=True) + 1e-300)
        turning = np.abs(self.velocity(alphas + nudge * velocity) - velocity) / nudge
        return bool(((speed * time < _STILL) | (speed**2 < _STILL * turning)).all())

    def path(self, start: np.ndarray, length: float, may_rest: bool) -> FramePath:
        """From time 0. It may end early: when it has come to rest, or has many pieces."""
        edges, samples, nudges = [0.0], list[np.ndarray](), _NUDGE * np.array([0, 1, 1j])
        shape, now = (3, *start.shape), (start + nudges[:, None, None]).ravel()
        breaks = [0.0, length] if self.drive is None else self.drive.edges
        for piece, high in enumerate(breaks[1:]):
            low = edges[-1]
            solver = DOP853(
                self._on_piece(piece, shape),
                low,
                now,
                high,
                rtol=_RELATIVE_ERROR,
                atol=_PATH_ERROR,
                first_step=high - low,
            )
            while solver.status == "running" and len(samples) < _MOST_PIECES:
                interrupts.check()
                solver.step()
                if solver.status == "failed":  # the amplitude runs away, and the levels will say so
                    return (
                        still_path(start, np.array(breaks))
                        if not samples
                        else _path(edges, samples)
                    )
                times = edges[-1] + 0.5 * (1 + _NODES) * (solver.t - edges[-1])
                values = solver.dense_output()(times)
                values[:, 0], values[:, -1], now = now, solver.y, solver.y
                edges, samples = [*edges, solver.t], [*samples, values.reshape(*shape, -1)]
                is_due = may_rest and self.drive is None and solver.t < 0.5 * length
                if is_due and self.is_still(now.reshape(shape)[0], length - solver.t):
                    return _path(edges, samples)
            if len(samples) >= _MOST_PIECES:
                break
        return _path(edges, samples)

    def _on_piece(self, piece: int, shape: tuple[int, ...]) -> object:
        if self.drive is None:
            return lambda _, y: self.velocity(y.reshape(shape)).ravel()
        own, (low, high) = self.drive.coefficients[:, :, piece], self.drive.edges[piece : piece + 2]
        powers = np.arange(own.shape[2])
        own = np.concatenate([np.broadcast_to(powers == 0, own[:, :1].shape), own], 1)

        def change(time: float, y: np.ndarray) -> np.ndarray:
            profiles = own @ (2 * (time - low) / (high - low) - 1) ** powers
            return self.velocity(y.reshape(shape), profiles).ravel()

        return change

    def _furthest(self) -> float:
        """The |α| past which the highest powers outweigh the others, so that nothing rests."""
        sizes, degrees = np.abs(self._weights), self._powers.sum(1)
        gaps = (degrees - degrees[:, None]) * (self._targets @ self._targets.T).real
        ratios = sizes[:, :, None] / np.where(sizes > 0, sizes, np.inf)[:, None]
        radii = ratios ** (1 / np.maximum(gaps, 1)) * (gaps > 0)
        return float(np.clip(4 * radii.max(), _BRIGHTEST, _UNTHINKABLE))

    def _flow(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """`velocity` for real points (count, 2 · modes), each of which belongs to one member."""
        alphas = np.ascontiguousarray(points).view(complex)
        terms = self._weights[members % len(self._weights)]
        for amplitudes, powers in zip(
            np.hstack([alphas.conj(), alphas]).T, self._powers.T, strict=True
        ):
            terms *= np.vander(amplitudes, powers.max() + 1, increasing=True)[:, powers]
        return np.asarray((terms @ self._targets).view(float))

    def _starts(self, batch: int) -> tuple[np.ndarray, np.ndarray]:
        """Where the motion is slowest along each ray, and points that are spread over all radii."""
        modes, furthest, members = len(self.modes), self._furthest(), np.arange(batch)
        radii = multistart.ray_radii(furthest, furthest)
        grid = multistart.ray_directions(modes)[:, None] * radii[:, None]
        flows = (multistart.around(self._flow, grid[None], members[[k]])[0] for k in range(batch))
        speeds = np.array([np.linalg.norm(each, axis=-1) for each in flows])
        member, ray, place = multistart.dips(speeds, radii, members)
        spread = multistart.spread_starts(modes, _SPREAD_STARTS, furthest)
        starts = np.concatenate([grid[ray, place], np.tile(spread, (batch, 1))])
        return starts, np.append(member, members.repeat(len(spread)))

    def wells(self, batch: int) -> "Wells":
        """Its stable fixed points, and the photons of its cycles."""
        count, (starts, members) = len(self.modes), self._starts(batch)
        with np.errstate(all="ignore"):
            points, jacobians, has_arrived = multistart.zeros(self._flow, starts, members)
        alphas, scale = points.view(complex), np.abs(jacobians).max((1, 2))[:, None]
        # An empty mode is at rest even if nothing damps it. So it is given a little damping, which
        # is more than the error of the differences in the Jacobian.
        damping = 1e-6 * (scale + 1e-300) * (np.abs(alphas) < _EMPTY).repeat(2, 1)
        rates = np.linalg.eigvals(jacobians - damping[..., None] * np.eye(2 * count))
        is_stable = has_arrived & (rates.real.max(1) < 0)
        is_growing = rates.real > 1e-6 * scale
        spirals_out = has_arrived & is_growing.any(1) & ~(is_growing & (rates.imag == 0)).any(1)
        stable = np.full((np.bincount(members).max(), batch, count), np.nan + 0j)
        rings = self._rings()
        for member in range(batch):
            resting = alphas[is_stable & (members == member)]
            stable[: len(resting), member] = resting
            # With no stable point, the levels grow to hold a cycle by themselves.
            foci = alphas[spirals_out & (members == member) & bool(len(resting))]
            for focus in foci[multistart.first_of_each(np.abs(foci).round().T)]:
                rings = np.maximum(rings, self._cycle_from(focus, member, resting))
        return Wells(stable, rings)

    def _cycle_from(self, focus: np.ndarray, member: int, resting: np.ndarray) -> np.ndarray:
        """For each mode, the most photons on the cycle that the path out of a focus ends on.

        They are 0 if it ends at one of the `resting` points (count, modes), or stays near them.
        """

        def change(_: float, point: np.ndarray) -> np.ndarray:
            return np.asarray(self._flow(point[None], np.array([member]))[0])

        start = (focus + 0.5).view(float)
        solver = DOP853(change, 0, start, np.inf, rtol=1e-5, atol=_PATH_ERROR)
        path: list[np.ndarray] = []
        while solver.status == "running" and len(path) < _ESCAPE_STEPS:
            interrupts.check()
            solver.step()
            path.append(solver.y.view(complex))
            if np.abs(path[-1] - resting).max(1).min() < HIDDEN_DISTANCE:
                return np.zeros(len(focus))
        earlier, later = (
            np.array(path[k * len(path) // 4 :][: 1 + len(path) // 4]) for k in (2, 3)
        )
        swings = [np.abs(each[:, None] - resting).max((0, 2)).min() for each in (earlier, later)]
        return np.asarray(np.abs(later).max(0) ** 2 * (swings[1] > _SHRINKING * swings[0]))

    def _rings(self) -> np.ndarray:
        """For each mode, the photons up to which gain wins, beyond a gap where loss does."""
        radii = np.exp(np.arange(np.log(_FAINTEST), np.log(self._furthest()), np.log(_RING_RATIO)))
        count = len(self.modes)
        circles = radii[:, None] * np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)
        alphas = circles[..., None, None, None] * np.eye(count)[:, None]
        flows = (alphas.conj() * self.velocity(alphas)).sum(-1)
        outwards = flows.real.mean(1) > 1e-9 * np.abs(flows).max(1)
        is_beyond = (outwards & np.logical_or.accumulate(~outwards)).any(-1)
        return np.asarray((is_beyond * radii[:, None]).max(0) * radii[1] / radii[0]) ** 2


class Wells(NamedTuple):
    """(starts, batch, modes): the stable points that Newton's method finds, and then NaN."""

    points: np.ndarray
    rings: np.ndarray = np.zeros(1)

    @property
    def only(self) -> np.ndarray:
        """(batch, modes). It is 0 for a member that has none, or several that are far apart."""
        points = self.points
        first = points[np.isfinite(points[..., 0]).argmax(0), np.arange(points.shape[1])]
        is_alone = ~(np.abs(points - first) > 1 + 1e-3 * np.abs(first)).any((0, 2))
        return np.asarray(np.nan_to_num(first) * is_alone[:, None])

    @property
    def photons(self) -> np.ndarray:
        """(2, batch, modes): the fewest and the most in any of them."""
        photons = np.abs(self.points) ** 2
        return np.nan_to_num([np.fmin.reduce(photons), np.fmax.reduce(photons)])

    @property
    def has_hidden(self) -> np.ndarray:
        """For each mode, whether one well is so much brighter that nothing in another shows it."""
        least, most = self.photons**0.5
        return np.asarray((most > least + HIDDEN_DISTANCE).any(0) | (self.rings > 0))

    @property
    def levels(self) -> np.ndarray:
        """For each mode, those that hold the brightest. A hidden one drains unless it has room."""
        most = np.maximum(self.photons[1].max(0), self.rings)
        tail = np.where(self.has_hidden, _HIDDEN_WIDTHS * most**0.5 + _SKEW, _WIDTHS * most**0.5)
        return np.asarray(np.where(most > 1, most + tail, 0).clip(0, 1e15), int)


def _path(edges: list[float], samples: list[np.ndarray]) -> FramePath:
    values, *nudged = np.stack(samples, 3)
    along, across = (nudged - values) / _NUDGE
    stretches = np.hypot(abs(along), abs(across)).max((0, 2, 3))
    # A small δ has become uδ + vδ*. Loss shrinks both, and lets in vacuum that is not squeezed.
    u, v = abs(along - 1j * across) / 2, abs(along + 1j * across) / 2
    squeezes = (v / np.maximum(u, 1)).max((0, 2, 3))
    values = np.concatenate([values.real, values.imag], 1)
    # Solving leaves the pieces continuous to rounding, which a product with the inverse would not.
    coefficients = np.linalg.solve(_vandermonde(), values.reshape(-1, _POWERS).T).T
    return FramePath(np.array(edges), coefficients.reshape(values.shape), stretches, squeezes)


def still_path(alphas: np.ndarray, edges: np.ndarray) -> FramePath:
    values = np.concatenate([alphas.real, alphas.imag], 1)[..., None, None]
    return FramePath(edges, values * np.eye(1, _POWERS).repeat(len(edges) - 1, 0))


def classical_fixed_points(generator: Generator, states: np.ndarray) -> Wells:
    """Those of its polynomial terms, if it can reach these basis states (count, wires).

    A qubit has no classical motion, nor has a mode that no ladder operator moves. These are held in
    each basis state, and only wells that hide each other count: a lone one may be an artefact.
    """
    wires, moved = generator.wires, moved_modes(generator)
    shapes = [shape for each in generator.operators for shape in each.terms]
    letters = {pair for shape in shapes for pair in shape.word}
    letters |= {(q, "Z") for shape in shapes for factor in shape.matrices for q in factor.wires}
    axes = Counter(qubit for qubit, _ in letters)

    def polynomial(operator: TermSum) -> TermSum:
        """A qubit that only ever appears with one Pauli matrix is held along that axis."""
        terms = {}
        for shape, own in operator.terms.items():
            if all(moved.isdisjoint(factor.wires) for factor in shape.chain):
                word = frozenset((q, "Z" if axes[q] == 1 else letter) for q, letter in shape.word)
                terms[shape._replace(word=word)] = own
        return TermSum(terms)

    def degree(operator: TermSum) -> int:
        monomials = (m for p in operator.terms.values() for m in p.terms)
        return max((sum(u + d for w, u, d in m if w in moved) for m in monomials), default=0)

    H, *jumps = map(polynomial, (generator.hamiltonian, *generator.jumps))
    own = replace(generator, hamiltonian=H, jumps=tuple(jumps))
    is_moved = [wire in moved for wire in wires]
    if all(is_moved):
        return ClassicalMotion(own, wires, Surroundings({})).wells(generator.batch)
    points, rings = [np.full((1, generator.batch, len(wires)), np.nan + 0j)], np.zeros(len(wires))
    if degree(H) > 2 or any(degree(jump) > 1 for jump in jumps):  # linear motion has one well
        held = without(wires, moved)
        modes = without(wires, held)
        for surroundings in _basis_states(held, states[:, np.logical_not(is_moved)]):
            found = ClassicalMotion(own, modes, surroundings).wells(generator.batch)
            if found.has_hidden.any():
                points.append(np.zeros((*found.points.shape[:2], len(wires)), complex))
                points[-1][..., is_moved] = found.points
                rings[is_moved] = np.maximum(rings[is_moved], found.rings)
    return Wells(np.concatenate(points), rings)


def _basis_states(wires: Labels, states: np.ndarray) -> Iterator[Surroundings]:
    """All of them, or if there are many, some that are evenly spread from the first to the last."""
    states = np.unique(states, axis=0)
    chosen = np.linspace(0, len(states) - 1, min(len(states), _MOST_HELD)).round().astype(int)
    for digits in states[chosen].tolist():
        pairs = zip(wires, digits, strict=True)
        yield Surroundings({wire: np.eye(1, max(k + 1, 2), k) for wire, k in pairs})


def moved_modes(generator: Generator) -> set[Label]:
    """Those with a ladder operator, unless it only lets a mode with a matrix on it decay."""

    def ladders(operator: TermSum) -> list[tuple[Label, bool]]:
        monomials = (m for polynomial in operator.terms.values() for m in polynomial.terms)
        is_alone = operator is not generator.hamiltonian and len(operator.weights) == 1
        return [(w, is_alone and up < down) for m in monomials for w, up, down in m if up != down]

    movable, found = movable_modes(generator), map(ladders, generator.operators)
    return {mode for own in found for mode, decays in own if mode in movable or not decays}


def written_levels(generator: Generator) -> list[int]:
    """For each wire, those of the largest matrix on it, anywhere in which a well may lie."""
    factors = [f for each in generator.operators for s in each.terms for f in s.chain]
    sizes = [(f.wires[0], f.matrix.shape[-1]) for f in factors if isinstance(f, LevelMatrix)]
    return [max((n for w, n in sizes if w == wire), default=0) for wire in generator.wires]


def driven_distance(generator: Generator, mode: Label, time: float, radius: float) -> float:
    """About how far its forces could take a mode from the vacuum; 0 if not as far as `radius`.

    It reads only the terms on that mode alone, and so takes no time to speak of.
    """
    force = area = contested = 0.0
    restoring, drive = np.zeros(1, complex), generator.drive
    for profile, (left, right) in generator.parts:
        peak, span = 1.0, time
        if profile and drive is not None:
            inside = np.diff(np.clip(drive.edges - xp.detach(drive.start).min(), -time, time))
            peak, span = drive.peaks[profile - 1].max(), drive.peaks[profile - 1] @ inside
        for shape, polynomial in left.terms.items():
            for monomial, weight in polynomial.terms.items():
                if len(monomial) != 1 or shape.chain or next(iter(monomial))[0] != mode:
                    continue
                ((_, up, down),), size = monomial, xp.detach(xp.rounded(weight))
                if right is None and (up, down) == (1, 0):
                    if shape.matrices or any(letter != "Z" for _, letter in shape.word):
                        contested += peak * np.abs(size).max()
                    else:
                        force += peak * np.abs(size).max()
                        area += span * np.abs(size).max() if np.any(size) else 0
                elif profile or shape != Shape():
                    continue
                elif right is None and up == down:
                    restoring = restoring + 1j * size * up * radius ** (2 * up - 1)
                elif right is not None:
                    power = degree_of(monomial)
                    restoring = restoring + 0.5 * abs(size) ** 2 * (down - up) * radius ** (
                        2 * power - 1
                    )
    # A qubit that exchanges photons can cancel a drive, as in a blockade.
    if area < radius or force < max(np.abs(restoring).min(), 2 * contested):
        return 0.0
    return float(min(area, force * radius / (np.abs(restoring).min() + 1e-300)))


def force_of(monomial: Monomial, sizes: Mapping[Label, float]) -> float:
    """About the largest push that a term of unit weight gives any of its modes, at these |α|."""
    own = [(max(sizes.get(mode, 1.0), 1.0), up + down) for mode, up, down in monomial]
    return prod(size**power for size, power in own) / min((size for size, _ in own), default=1.0)
