"""The wells of a Hamiltonian in phase space, and the Fock levels that would hold each.

An eigenvector with an empty tail says nothing about a well that lies beyond a barrier. So the
energy surfaces are searched for their minima, and each minimum is given

* a ceiling, its energy in a coherent state, which its lowest level cannot lie above; and
* a floor, an estimate of the least energy that a state in it can have, however it is squeezed.
  The mean of a polynomial H is that of its antinormal symbol over the Husimi function, so it lies
  above that symbol's global minimum. The floor is only the local minimum that one descent reaches
  within `_FLOOR_RANGE` of the well, and so it is not a bound.

A well whose floor is above the energies that were asked for is left out.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from ... import xp
from ...runtime.labels import Label, Labels, without
from ..generator import Generator
from ..semiclassical import multistart
from ..semiclassical.phase_space_symbols import (
    Ordering,
    Word,
    coherent_amplitudes,
    is_monomial,
    product_terms,
    written_size,
)
from .energy_surface import EnergySurface

# The rays end this many balance radii out. Fujiwara's bound needs 2, and the rest allows for
# leading terms that cancel to a millionth of their size.
_BALANCE_RADII = 2e6
# These three are tuned on the wells in the tests. Smaller values are faster, and may miss a well.
# The starting points that are spread over phase space, for each mode.
_SPREAD_STARTS_PER_MODE = 8
# The rounds of descents, each from rays out of the minima that the last round found.
_MOST_ROUNDS = 5
# The new minima in each case from which such rays are sent.
_ORIGINS_PER_ROUND = 4
# How far from a well its floor is sought: four widths of a coherent state. It is set by hand, and a
# smaller one may put a floor too high, and so leave out a well.
_FLOOR_RANGE = 2.0
# The iterations for a well's self-consistent widths. Set by hand; fewer give rougher level counts.
_WIDTH_ITERATIONS = 12
# A descent that ends past this many balance radii is taken to have run away. It can stall short of
# the rays' end, so this is their geometric middle. A true well so far out has over 2e6 photons, and
# could not be held either, so the choice only decides which refusal is given.
_RUNAWAY_RADII = _BALANCE_RADII**0.5


def find_wells(generator: Generator, sizes: tuple[int, ...], infinite: list[int]) -> list["Wells"]:
    """Search for wells once for each choice of modes, among the wires at the places `infinite`.

    Those wires may have more levels than `sizes`. The first search has amplitudes on all of them.
    """
    if not infinite:
        return []
    detached = generator.with_arrays(lambda weight: xp.detach(xp.rounded(weight)))
    levels = dict(zip(generator.wires, sizes, strict=True))
    choices = _choices_of_modes(detached, tuple(generator.wires[k] for k in infinite))
    return [Wells(detached, modes, levels) for modes in dict.fromkeys(choices) if modes]


def _choices_of_modes(generator: Generator, modes: Labels) -> Iterator[Labels]:
    """The sets of modes to replace by amplitudes.

    A mode can control another as a qubit does, through its photon number or a matrix. No coherent
    state stands for a single photon, so such a mode is also tried as a matrix on its first levels.

    So is any mode with a matrix or a projector on it. A coherent state blurs those: it sees at most
    0.175 of |5⟩⟨5|, which would put the floors of the other modes' wells too high.
    """
    controls, written = set(), set()
    for _, _, words in product_terms(generator.hamiltonian):
        written |= {mode for mode, word in words.items() if written_size(word)}
        if sum(mode in words for mode in modes) > 1:
            controls |= {mode for mode, word in words.items() if _can_control(word)}
    controls |= written
    yield modes
    yield without(modes, written)
    yield without(modes, controls)
    yield from (without(modes, (mode,)) for mode in modes if mode in controls)


def _can_control(word: Word) -> bool:
    """Whether it is anything but a plain power of a or of a†: it has a†a in it, or a matrix."""
    return not is_monomial(word) or (word[0].up > 0 and word[0].down > 0)


def gaussian_levels(centres: np.ndarray, covariances: np.ndarray, tail: float) -> np.ndarray:
    """The levels above which a Gaussian state of one mode has less than the probability `tail`.

    `centres` (..., 2) and `covariances` (..., 2, 2) are those of (Re α, Im α) in its Wigner
    function. By Chernoff's bound P(n ≥ N) ≤ ⟨tⁿ⟩ / t^N for any t > 1. With u = t − 1, and along
    each principal axis the centre m and v = 2 (variance − 1/4),

        ⟨tⁿ⟩ = Π exp(u m² / (1 − uv)) / √(1 − uv).
    """
    variances, axes = np.linalg.eigh(covariances)
    squares = np.einsum("...i,...ij->...j", centres, axes)[..., None] ** 2
    excess = 2 * (variances[..., None] - 0.25)
    largest = np.minimum(0.98 / np.maximum(excess.max(-2, keepdims=True), 1e-300), 1e4)
    u = largest * np.geomspace(1e-8, 1, 80)
    logarithms = (u * squares / (1 - u * excess) - 0.5 * np.log1p(-u * excess)).sum(-2)
    return np.asarray(np.ceil(((logarithms - np.log(tail)) / np.log1p(u[..., 0, :])).min(-1)))


class Wells:
    """The minima of the energy surfaces, with amplitudes on `modes`. Arrays have one row a well."""

    def __init__(self, generator: Generator, modes: Labels, levels: Mapping[Label, int]) -> None:
        self.places = [generator.wires.index(mode) for mode in modes]
        self.surface = surface = EnergySurface(
            generator.hamiltonian, modes, levels, generator.batch
        )
        self._balance = surface.symbol.balance_radius(surface.norms)
        self._edge = np.array(_BALANCE_RADII * self._balance)
        self.points, self.cases = self._search()
        self.members, self.branches = np.divmod(self.cases, surface.branches)
        self.alphas = self.points.view(complex)
        self.photons = (self.points**2).sum(1)
        self.ceilings = surface.function(Ordering.NORMAL)(self.points, self.cases)
        #: Whether the descent ended so far out that the energy is taken to fall without end.
        self.is_runaway = np.abs(self.points).max(1) > _RUNAWAY_RADII * self._balance

    def _search(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the minima (wells, 2 × modes), and the case of the surface that each is on."""
        surface = self.surface
        modes = len(self.places)
        cases = np.arange(surface.batch * surface.branches)
        spread = multistart.spread_starts(modes, _SPREAD_STARTS_PER_MODE * modes, 4 * self._balance)
        starts = np.concatenate([np.zeros((1, 2 * modes)), spread])
        points, cases = np.tile(starts, (len(cases), 1)), cases.repeat(len(starts))
        if not (surface.symbol.largest_shift or surface.symbol.largest_angle):
            return self._minima(Ordering.SEARCHING, points, cases)
        smooth, smooth_cases = self._minima(Ordering.SMOOTH, points, cases)
        points, cases = np.concatenate([points, smooth]), np.append(cases, smooth_cases)
        return self._minima(Ordering.SEARCHING, points, cases)

    def _minima(
        self, ordering: Ordering, starts: np.ndarray, start_cases: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Descend from the starts, and from the dips along rays out of the origin.

        A narrow valley can pass between those rays. So more are sent out of each new minimum, along
        its principal axes and along the quadratures, until they lead to nothing new.
        """
        surface, energy = self.surface, self.surface.function(ordering)
        symbol, dimensions = surface.symbol, starts.shape[1]
        radii = multistart.ray_radii(
            4 * self._balance, float(self._edge), symbol.largest_shift, symbol.largest_angle
        )
        dips, dip_cases = self._dips_from_origin(ordering, radii)
        starts, start_cases = np.concatenate([starts, dips]), np.append(start_cases, dip_cases)
        points, cases, values = starts[:0], start_cases[:0], np.zeros(0)
        for _ in range(_MOST_ROUNDS):
            ends, heights = multistart.descend(energy, starts, start_cases, -self._edge, self._edge)
            old_count = len(points)
            order = heights.argsort(kind="stable")
            points = np.concatenate([points, ends[order]])
            cases, values = np.append(cases, start_cases[order]), np.append(values, heights[order])
            kept = _distinct(points, cases, values - energy(np.zeros_like(points), cases))
            points, cases, values = points[kept], cases[kept], values[kept]
            new = old_count + multistart.lowest_of_each_case(
                values[old_count:], cases[old_count:], _ORIGINS_PER_ROUND
            )
            if not len(new):
                break
            axes = np.linalg.eigh(multistart.derivatives(energy, points[new], cases[new])[1])[1]
            quadratures = np.broadcast_to(np.eye(dimensions), axes.shape)
            lines = np.concatenate([axes.swapaxes(1, 2), quadratures], 1)
            directions = np.concatenate([lines, -lines], 1)
            grid = points[new, None, None] + directions[:, :, None] * radii[:, None]
            chosen = multistart.dips(multistart.around(energy, grid, cases[new]), radii, cases[new])
            starts, start_cases = grid[chosen], cases[new][chosen[0]]
            if not len(starts):
                break
        return points, cases

    def _dips_from_origin(
        self, ordering: Ordering, radii: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the local minima along the rays out of the origin, and their cases."""
        surface = self.surface
        grid = multistart.ray_directions(len(self.places))[:, None] * radii[:, None]
        flat = grid.reshape(-1, grid.shape[2])
        values = [
            surface.energies(flat, np.full(len(flat), member), ordering).T
            for member in range(surface.batch)
        ]
        by_case = np.reshape(values, (-1, *grid.shape[:2]))
        cases, rays, places = multistart.dips(by_case, radii, np.arange(len(by_case)))
        return grid[rays, places], cases

    def floors(self, chosen: np.ndarray) -> np.ndarray:
        """Return the floors of the wells with these indices, as the module defines them."""
        points, antinormal = self.points[chosen], self.surface.function(Ordering.ANTINORMAL)
        low, high = points - _FLOOR_RANGE, points + _FLOOR_RANGE
        lowest = multistart.descend(antinormal, points, self.cases[chosen], low, high)[1]
        return np.asarray(np.minimum(lowest, self.ceilings[chosen]))

    def coherent_levels(self, tail: float) -> np.ndarray:
        """Return the levels (wells, modes) that would hold a coherent state in each well."""
        centres = self.points.reshape(len(self.points), -1, 2)
        return gaussian_levels(centres, np.eye(2) / 4, tail)

    def levels(self, tail: float) -> np.ndarray:
        """Estimate the levels (wells, modes) that would hold the lowest state of each well."""
        centres = self.points.reshape(len(self.points), -1, 2)
        squeezed = gaussian_levels(centres, self._covariances, tail)
        return np.asarray(np.maximum(squeezed, self.coherent_levels(tail)))

    @cached_property
    def _covariances(self) -> np.ndarray:
        """Each mode's covariance (wells, modes, 2, 2), in the self-consistent harmonic method.

        The curvature along each principal axis is taken over the state's own width, so a ring or a
        quartic well, which is flat at its bottom, still has a finite one. For H = r·K·r/2, the
        ground state has the covariance K^(−1/2) |K^(1/2) iΩ K^(1/2)| K^(−1/2) / 4.
        """
        energy, points = self.surface.function(Ordering.CURVATURE), self.points
        modes, bottoms = len(self.places), energy(points, self.cases)[:, None]
        axes = np.linalg.eigh(multistart.derivatives(energy, points, self.cases)[1])[1]
        lines = axes.swapaxes(1, 2)
        symplectic = lines @ np.kron(np.eye(modes), [[0, 1j], [-1j, 0]]) @ axes
        widths = np.full(points.shape, 0.5)
        for _ in range(_WIDTH_ITERATIONS):
            # For x⁴, the second difference over √3 widths σ is 6σ², half the mean curvature 12σ².
            # So a quartic well comes out a little too wide. Only the curvatures' ratios are used.
            offsets = 3**0.5 * widths[..., None] * lines
            sides = multistart.around(
                energy, points[:, None, None] + np.stack([offsets, -offsets], 2), self.cases
            )
            curvatures = np.nan_to_num(np.abs(sides.sum(2) - 2 * bottoms), posinf=0) / widths**2
            roots = np.sqrt(curvatures / (curvatures.max(1, keepdims=True) + 1e-300) + 1e-12)
            scales = roots[:, :, None] * roots[:, None]
            frequencies, vectors = np.linalg.eigh(scales * symplectic)
            modulus = (vectors * np.abs(frequencies)[:, None]) @ vectors.conj().swapaxes(1, 2)
            covariances = modulus.real / (4 * scales)
            wanted = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
            if np.allclose(wanted, widths, rtol=0.1):
                break
            widths = np.sqrt(widths * np.clip(wanted, widths / 9, 9 * widths))
        joint = (axes @ covariances @ lines).reshape(-1, modes, 2, modes, 2)
        return np.asarray(np.einsum("wkikj->wkij", joint))

    def occupations(self, eigenvectors: np.ndarray) -> np.ndarray:
        """How far eigenvectors (batch, *levels, count) fill each well.

        It is the Husimi function of the mode for which that is least, over its value for a number
        state on the same circle, 1/√(1 + 2π|α|²). So a filled ring gives about 1, a coherent state
        in the well gives √(1 + 2π|α|²), and an empty well gives nearly 0.
        """
        occupations = np.full(len(self.points), np.inf)
        for member in range(self.surface.batch):
            is_member = self.members == member
            for place, alphas in zip(self.places, self.alphas[is_member].T, strict=True):
                vectors = np.moveaxis(eigenvectors[member % len(eigenvectors)], place, 0)
                bras = coherent_amplitudes(alphas, len(vectors)).conj()
                husimi = np.linalg.norm(bras @ vectors.reshape(len(vectors), -1), axis=1) ** 2
                filled = husimi * np.sqrt(1 + 2 * np.pi * np.abs(alphas) ** 2)
                occupations[is_member] = np.minimum(occupations[is_member], filled)
        return occupations


def _distinct(points: np.ndarray, cases: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The index of the lowest in each set of like minima, in the order that the sets first occur.

    Minima are alike if their moduli |α| agree to 1/4, and their `depths` to three digits. So are
    any that a symmetry relates, such as the points of a ring. The depths are measured from the
    energy at the origin, so that a constant in H changes nothing.
    """
    moduli = np.round(4 * np.abs(points.view(complex)))
    mantissas, exponents = np.frexp(np.where(moduli.any(1), depths, 0))
    keys = np.column_stack([cases, exponents, np.round(1e3 * mantissas), moduli])
    _, firsts, sets = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    return np.asarray(multistart.lowest_of_each_case(depths, sets.ravel(), 1)[firsts.argsort()])
