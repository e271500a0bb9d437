"""The attractors of a master equation that a solution on some levels has not seen.

An empty tail does not show that nothing lies beyond it: across a valley, an infinite time can fill
an attractor that is fed at any rate. `classical_motion.py` finds the fixed points of the polynomial
terms before anything is solved. This search comes after, and covers the attractors that the other
wires, or a matrix or a displacement, help to make. It follows the flow of `mean_field.py`, and
looks only where the solution has no weight and where the photons need not fall, which for most
problems is nowhere.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ... import xp
from ...runtime.error_estimates import Cause, ErrorEstimate
from ...runtime.labels import Labels, without
from ..generator import Generator
from ..semiclassical import multistart
from ..semiclassical.classical_attractors import HIDDEN_DISTANCE, Attractors
from ..semiclassical.classical_motion import matrix_levels, moved_modes
from ..semiclassical.mean_field import MeanField
from ..semiclassical.phase_space_symbols import is_monomial, product_terms, written_size
from ..truncation.active_subspace import ActiveSubspace

#: With more basis states of the other wires, the search is not made and nothing is excluded.
MOST_STATES = 128
# A mode with fewer photons than this is also tried as a matrix, since no coherent state stands for
# one trapped photon. It is set by hand, and a smaller one may miss an attractor.
_DIM_PHOTONS = 2.0
# The levels of that matrix. It is set by hand, and more cost time.
_DIM_LEVELS = 3
# The share of a solution that shows it has seen an attractor. Tuned: one that is only partly held
# drains through the truncation boundary, and keeps a far smaller share.
_SEEN_SHARE = 0.01
# The grid is tuned on the attractors in the tests. A coarser one is faster, and may miss one.
# It has at least this many points on a circle.
_ANGLES = 24
# The most points on a circle, however many harmonics a displacement makes.
_MOST_ANGLES = 256
# The ratio of the radii of two neighbouring circles.
_RADIUS_RATIO = 1.08
# How far out the search goes, in balance radii. Derived: it is twice Fujiwara's bound.
_BALANCE_RADII = 4.0
# The factor by which a region may reach further than its points on the grid. It is set by hand, and
# a smaller one may miss an attractor.
_BETWEEN_RAYS = 1.3

UNHELD_ATTRACTOR = ErrorEstimate(
    Cause.DISTANT_WELL,
    1.0,
    "The master equation may have several steady states: a second well cannot be excluded, and "
    "would take too many levels to hold. The result is that of the nearer well. To check, evolve "
    "for a finite t from a bright state.",
    {},
)


class Unseen(NamedTuple):
    """The outcome of a search for attractors."""

    levels: np.ndarray  # for each wire, those that would hold what was found; 0 if nothing was
    is_complete: bool  # False if some of phase space could be neither excluded nor searched


class _Solution:
    """The photon numbers of each wire, from the sizes (batch, entries) of a density operator."""

    def __init__(self, subspace: ActiveSubspace, sizes: np.ndarray, faint: float) -> None:
        populations = sizes[:, subspace.is_population]
        populations = populations / (populations.sum(1, keepdims=True) + 1e-300)
        self.faint, self.cumulative, means = faint, [], []
        for digits, count in zip(subspace.digits, subspace.levels, strict=False):
            marginal = xp.segment_sum(populations, digits[subspace.is_population], count)
            self.cumulative.append(np.pad(marginal.cumsum(1), ((0, 0), (1, 0))))
            means.append(marginal @ np.arange(count))
        self.photons = np.array(means)  # (wires, batch)

    def hides(self, places: list[int], radii: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Whether the solution is far from each |α| (points, modes), and has no weight there."""
        is_hidden, members = np.zeros(len(radii), bool), members % self.photons.shape[1]
        for place, radius in zip(places, radii.T, strict=True):
            cumulative = self.cumulative[place]
            edges = (np.round(radius**2 + side * radius + 0.5 * side + 0.5) for side in (-1, 1))
            low, high = (np.clip(edge, 0, cumulative.shape[1] - 1).astype(int) for edge in edges)
            is_empty = cumulative[members, high] - cumulative[members, low] < self.faint
            distance = np.abs(radius - self.photons[place, members] ** 0.5)
            is_hidden |= is_empty & (distance > HIDDEN_DISTANCE)
        return is_hidden


def unseen_attractors(
    subspace: ActiveSubspace, sizes: np.ndarray, is_leaky: bool = False
) -> Unseen:
    """Find the attractors that a solution has not seen, and the levels that would hold them.

    The solution has entries of these `sizes` (batch, entries) in the subspace. It has seen an
    attractor if a fair share of it lies at that one's photon numbers, because its levels have then
    grown to hold the remainder. If it `is_leaky`, the flow out of its subspace competes with its
    slowest rate. The shares are then unreliable, and every distant attractor counts as unseen.
    """
    operators = subspace.truncated_operators
    generator = operators.generator.with_arrays(lambda weight: xp.detach(xp.rounded(weight)))
    wires = generator.wires
    solution = _Solution(subspace, sizes, np.inf if is_leaky else _SEEN_SHARE)
    reached = np.transpose(np.unravel_index(operators.reach(subspace.sides[0]), operators.outer))
    # Past its matrices, a mode that no ladder operator moves is at rest, but it never gets there.
    is_moved = [wire in moved_modes(generator) for wire in wires]
    ceilings = np.where(is_moved, np.inf, _RADIUS_RATIO**2 * np.array(matrix_levels(generator)))
    needed = np.zeros(len(wires), int)
    is_complete = True
    for modes, caps in dict(_divisions(generator, subspace, reached, solution)).items():
        places = [wires.index(mode) for mode in modes]
        others = [k for k in range(len(wires)) if k not in places]
        states = np.unique(reached[(reached < caps).all(1)][:, others], axis=0)
        if not len(states):
            continue
        if len(states) > MOST_STATES:
            is_complete &= _is_linear(generator, modes)
            continue
        field = MeanField(generator, modes, {wires[k]: operators.outer[k] for k in others}, states)
        with np.errstate(all="ignore"):
            radii = _hidden_attractors(field, solution, places)
        radii = radii[(radii**2 < ceilings[places]).all(1)]
        if len(radii):
            # The solution's own centre is listed too, to say along which modes the others hide.
            centres = np.vstack([radii, solution.photons[places].T ** 0.5])
            needed[places] = np.maximum(needed[places], Attractors(centres[:, None]).levels)
            needed[others] = np.maximum(needed[others], states.max(0) + 1)
    return Unseen(needed, is_complete)


def _is_linear(generator: Generator, modes: Labels) -> bool:
    """Whether these modes move linearly, to one fixed point, in each basis state of the others."""
    for operator in generator.operators:
        for _, on_qubits, words in product_terms(operator):
            if not any(mode in words for mode in modes):
                continue
            if on_qubits.matrices or any(letter != "Z" for _, letter in on_qubits.word):
                return False
            if not all(map(is_monomial, words.values())):
                return False
            degree = sum(sum(word[0]) for mode, word in words.items() if mode in modes)
            moves_others = any(w[0].up != w[0].down for m, w in words.items() if m not in modes)
            highest_degree = 2 if operator is generator.hamiltonian else 1
            if moves_others or degree > highest_degree:
                return False
    return True


def _divisions(
    generator: Generator, subspace: ActiveSubspace, reached: np.ndarray, solution: _Solution
) -> Iterator[tuple[Labels, np.ndarray]]:
    """Sets of modes to replace by amplitudes, each with a cap on the levels of every wire."""
    wires = generator.wires
    operators = subspace.truncated_operators
    moved = moved_modes(generator)
    highest = dict(zip(wires, reached.max(0), strict=True))
    # A matrix that leads past the levels that are held is searched through its symbol.
    for wire, written, held in zip(wires, matrix_levels(generator), subspace.levels, strict=True):
        if min(written, highest[wire] + 1) > held > _DIM_LEVELS:
            moved.add(wire)
    is_trapped = (reached.max(0) < np.minimum(operators.sizes, _DIM_LEVELS + 1)).tolist()
    modes = tuple(
        w for w, trapped in zip(wires, is_trapped, strict=True) if w in moved and not trapped
    )
    terms = [words for part in generator.operators for _, _, words in product_terms(part)]
    is_polynomial = all(is_monomial(word) for words in terms for word in words.values())
    if modes and not (modes == wires and is_polynomial):
        yield modes, np.array(operators.outer)

    bright = {w for w, n in zip(wires, solution.photons.max(1), strict=True) if n > _DIM_PHOTONS}
    for mode in modes:
        group = _joined_to({mode} | (bright & set(modes)), modes, terms)
        dim = without(modes, group)
        if dim:
            caps = np.where([wire in dim for wire in wires], _DIM_LEVELS, operators.outer)
            yield without(modes, dim), caps


def _joined_to(group: set, modes: Labels, terms: list[dict]) -> set:
    """The group, and every mode whose photon number changes in a term that acts on the group."""
    while True:
        joined = {
            mode
            for words in terms
            if not group.isdisjoint(words)
            for mode, word in words.items()
            if mode in modes and not written_size(word)
            if not is_monomial(word) or word[0].up != word[0].down
        }
        if joined <= group:
            return group
        group = group | joined


def _hidden_attractors(field: MeanField, solution: _Solution, places: list[int]) -> np.ndarray:
    """|α| (attractors, modes) of the fixed points and cycles where the solution has no weight."""
    modes, batch = len(places), field.generator.batch
    furthest = _BALANCE_RADII * field.balance_radius
    rays, radii = multistart.ray_directions(modes), multistart.ray_radii(furthest, furthest)
    grid = (rays[:, None] * radii[:, None]).reshape(-1, 2 * modes)
    points, members = np.tile(grid, (batch, 1)), np.arange(batch).repeat(len(grid))
    may_rest = field.may_rest(points, members).reshape(batch, len(rays), len(radii))
    # The region can end anywhere before the next point of each ray.
    may_rest[..., 1:] |= may_rest[..., :-1].copy()
    is_hidden = solution.hides(places, np.abs(points.view(complex)), members)
    hidden = [np.zeros((0, modes))]
    for member in np.flatnonzero((may_rest & is_hidden.reshape(may_rest.shape)).any((1, 2))):
        outermost = _BETWEEN_RAYS * radii[may_rest[member].any(0)].max()
        attractors = _attractors_within(field, int(member), outermost)
        hidden.append(
            attractors[solution.hides(places, attractors, np.full(len(attractors), member))]
        )
    return np.concatenate(hidden)


def _attractors_within(field: MeanField, member: int, outermost: float) -> np.ndarray:
    """Return |α| (attractors, modes) of one batch member's fixed points and limit cycles."""
    modes = len(field.modes)
    shift = max(symbol.largest_shift for symbol in field.velocities)
    angle = max(symbol.largest_angle for symbol in field.velocities)
    radii = multistart.ray_radii(outermost, outermost, shift, angle, _RADIUS_RATIO)
    # On a circle, a displacement has harmonics up to about 2|β||α|, which must not alias.
    angles = min(_ANGLES + 4 * int(0.75 * shift * outermost), _MOST_ANGLES)
    circle = np.exp(2j * np.pi * np.arange(angles) / angles)
    rays = (np.eye(modes)[:, None] * circle[:, None]).reshape(-1, modes).view(float)
    rays = np.concatenate([rays, multistart.ray_directions(modes)]) if modes > 1 else rays
    grid = rays[:, None] * radii[:, None]
    flat = grid.reshape(-1, 2 * modes)
    flows = field.flows(flat, np.full(len(flat), member)).reshape(*grid.shape[:2], -1, modes)
    # Dressed states that relax have the same flow, and one of them stands for all.
    scale = np.abs(flows).max((0, 2, 3), keepdims=True) + 1e-300
    dressed = _distinct_flows(flows / scale)
    flows, cases = np.moveaxis(flows[:, :, dressed], 2, 0), member * field.count + dressed

    which, ray, place = multistart.dips(np.linalg.norm(flows, axis=-1), radii, cases)
    spread = multistart.spread_starts(modes, 8 * modes, outermost)
    starts = np.concatenate([grid[ray, place], np.tile(spread, (len(cases), 1))])
    start_cases = np.append(cases[which], cases.repeat(len(spread)))
    points, jacobians, has_arrived = multistart.zeros(field.flow, starts, start_cases)
    # A fixed point that spirals outwards counts too. The others' delay can make it stable, and if
    # not, there may be a cycle round it. Only a saddle is left out.
    rates = np.linalg.eigvals(jacobians)
    growing = np.count_nonzero(rates.real > 1e-6 * np.abs(rates).max(1, keepdims=True), axis=1)
    is_attractor = has_arrived & (growing % 2 == 0) & jacobians.any((1, 2))
    attractors = [np.abs(points.view(complex))[is_attractor]]

    # A limit cycle lies where the mean radial flow of a mode turns from outward to inward.
    for k in range(modes):
        radial = flows[:, k * angles : (k + 1) * angles, :, k] * circle.conj()[:, None]
        is_outward = radial.real.mean(1) > 1e-6 * np.abs(radial).max(1)
        is_outward[:, 0] = False
        ends = (is_outward & ~np.roll(is_outward, -1, axis=1)).any(0)
        attractors.append(_RADIUS_RATIO * radii[ends, None] * np.eye(modes)[k])
    return np.concatenate(attractors)


def _distinct_flows(flows: np.ndarray) -> np.ndarray:
    """The dressed states whose flows (rays, radii, states, modes) differ from all earlier ones."""
    kept = [0]
    for state in range(1, flows.shape[2]):
        if np.abs(flows[:, :, kept] - flows[:, :, [state]]).max((0, 1, 3)).min() > 1e-3:
            kept.append(state)
    return np.array(kept)
