"""Search for the attractors of the classical motion: its stable fixed points and its limit cycles.

A steady state lies near them. They say where to put its frame, and how many levels to start with.
That matters most for a *hidden* attractor: one so much brighter than another that the Fock levels
between them are empty, so that a basis which grows with the state would never reach it.

Fixed points come from Newton's method, started from many places (`multistart`). Cycles are looked
for in two ways: as circles on which gain balances loss, and by following the path that spirals out
of an unstable fixed point. This is a search and not a proof, so it can miss an attractor.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from ...runtime import interrupts
from . import multistart
from .equations_of_motion import EquationsOfMotion
from .frame_path import PATH_ERROR

# Every number here is set by hand. A search that is too coarse may miss an attractor, and one that
# is too fine costs time.

#: Attractors whose amplitudes differ by more than this can have empty levels between them. Tuned.
HIDDEN_DISTANCE = 2.0
# The starts for Newton's method that are spread over all radii, for each batch member.
_SPREAD_STARTS = 48
# The search reaches this multiple of the |α| at which the highest powers take over.
_SEARCH_MARGIN = 4
# Whatever the terms, it reaches at least the first of these |α|, and at most the second.
_LEAST_SEARCH_RADIUS = 30.0
_MOST_SEARCH_RADIUS = 1e9
# A mode with less than this amplitude is empty, and is at rest whether or not it is damped.
_EMPTY = 0.1
# A rate below this share of the Jacobian's largest entry may be the error of its finite
# differences.
_JACOBIAN_ERROR = 1e-6
# Two fixed points are one if they are within 1 plus this share of their amplitude.
_SAME_POINT = 1e-3

# Gain is compared with loss on circles: from this |α|, with this ratio of radii, at so many angles.
_SMALLEST_CIRCLE = 1.0
_CIRCLE_RATIO = 1.04
_ANGLES = 11
# An outward flow below this share of the whole flow on its circle is taken for rounding.
_LEAST_OUTWARD_FLOW = 1e-9

# A path out of an unstable point starts this far from it, and has this relative error.
_ESCAPE_OFFSET = 0.5
_ESCAPE_ERROR = 1e-5
# It is followed for so many steps. It is taken to be on a cycle if it has not come to rest, and its
# swing has not shrunk by this factor. Both are tuned for time.
_ESCAPE_STEPS = 600
_SHRINKING = 0.98

# The standard deviations √n of an attractor's photon number to hold from the start. A hidden one
# needs more, since it drains through the truncation boundary unless it has room.
_WIDTHS = 3.0
_HIDDEN_WIDTHS = 8.0
# Further levels, with which a Poisson tail past the hidden widths is below rounding.
_SKEW = 14


class Attractors(NamedTuple):
    """The attractors that a search has found.

    Attributes:
        points: The stable fixed points, with shape (starts, batch, modes), padded with NaN. One
            point may be listed many times.
        rings: For each mode, the most photons on any limit cycle; 0 if there is none.
    """

    points: np.ndarray
    cycle_photons: np.ndarray = np.zeros(1)

    @property
    def only(self) -> np.ndarray:
        """Each member's one fixed point (batch, modes); 0 if it has none, or several far apart."""
        points = self.points
        first_found = np.isfinite(points[..., 0]).argmax(0)
        first = points[first_found, np.arange(points.shape[1])]
        is_elsewhere = np.abs(points - first) > 1 + _SAME_POINT * np.abs(first)
        is_alone = ~is_elsewhere.any((0, 2))
        return np.asarray(np.nan_to_num(first) * is_alone[:, None])

    @property
    def photons(self) -> np.ndarray:
        """The fewest and the most photons at any fixed point, with shape (2, batch, modes)."""
        photons = np.abs(self.points) ** 2
        return np.nan_to_num([np.fmin.reduce(photons), np.fmax.reduce(photons)])

    @property
    def has_hidden_attractor(self) -> np.ndarray:
        """For each mode, whether it has a cycle, or a fixed point far brighter than another."""
        dimmest, brightest = self.photons**0.5
        return np.asarray((brightest > dimmest + HIDDEN_DISTANCE).any(0) | (self.cycle_photons > 0))

    @property
    def levels(self) -> np.ndarray:
        """For each mode, the levels that hold its brightest attractor; 0 if that is dark."""
        photons = np.maximum(self.photons[1].max(0), self.cycle_photons)
        width = photons**0.5
        tail = np.where(self.has_hidden_attractor, _HIDDEN_WIDTHS * width + _SKEW, _WIDTHS * width)
        # The clip keeps the conversion to integers from overflowing.
        return np.asarray(np.where(photons > 1, photons + tail, 0).clip(0, 1e15), int)


def find_attractors(equations: EquationsOfMotion, batch: int) -> Attractors:
    """Return the stable fixed points and the cycles of an undriven motion, for each member."""
    radius = _search_radius(equations)
    starts, members = _newton_starts(equations, batch, radius)
    with np.errstate(all="ignore"):
        points, jacobians, has_arrived = multistart.zeros(equations.real_velocity, starts, members)
    alphas = points.view(complex)
    is_stable, spirals_out = _stability(alphas, jacobians)

    most_starts = np.bincount(members).max()
    stable_points = np.full((most_starts, batch, len(equations.modes)), np.nan + 0j)
    cycle_photons = _photons_on_circles(equations, radius)
    for member in range(batch):
        is_found = has_arrived & (members == member)
        resting = alphas[is_found & is_stable]
        stable_points[: len(resting), member] = resting
        if not len(resting):
            continue  # With no stable point, the levels grow to hold a cycle by themselves.
        foci = alphas[is_found & spirals_out]
        for focus in foci[multistart.first_of_each(np.abs(foci).round().T)]:
            photons = _photons_on_cycle_from(equations, focus, member, resting)
            cycle_photons = np.maximum(cycle_photons, photons)
    return Attractors(stable_points, cycle_photons)


def _search_radius(equations: EquationsOfMotion) -> float:
    """Return the |α| past which the highest powers outweigh the others, so that nothing rests.

    Of two terms in one mode's equation, w' α^(d + g) overtakes w α^d at |α| = |w / w'|^(1/g).
    """
    sizes = np.abs(equations.weights)
    degrees = equations.powers.sum(1)
    in_same_equation = (equations.targets @ equations.targets.T).real
    degree_gaps = (degrees - degrees[:, None]) * in_same_equation
    ratios = sizes[:, :, None] / np.where(sizes > 0, sizes, np.inf)[:, None]
    crossings = ratios ** (1 / np.maximum(degree_gaps, 1)) * (degree_gaps > 0)
    radius = _SEARCH_MARGIN * crossings.max()
    return float(np.clip(radius, _LEAST_SEARCH_RADIUS, _MOST_SEARCH_RADIUS))


def _newton_starts(
    equations: EquationsOfMotion, batch: int, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return real starting points (count, 2 · modes), and the batch member of each.

    They are where the motion is slowest along each of some rays, and points spread over all radii.
    """
    mode_count, members = len(equations.modes), np.arange(batch)
    radii = multistart.ray_radii(radius, radius)
    grid = multistart.ray_directions(mode_count)[:, None] * radii[:, None]
    speeds = []
    for member in range(batch):
        velocities = multistart.around(equations.real_velocity, grid[None], members[[member]])[0]
        speeds.append(np.linalg.norm(velocities, axis=-1))
    member_of_dip, ray, place_on_ray = multistart.dips(np.array(speeds), radii, members)
    spread = multistart.spread_starts(mode_count, _SPREAD_STARTS, radius)
    starts = np.concatenate([grid[ray, place_on_ray], np.tile(spread, (batch, 1))])
    return starts, np.append(member_of_dip, members.repeat(len(spread)))


def _stability(alphas: np.ndarray, jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which fixed points (count, modes) are stable, and which are unstable foci.

    Paths spiral out of a focus: every eigenvalue of its Jacobian that grows also turns.
    """
    scale = np.abs(jacobians).max((1, 2))[:, None]
    # An empty mode is at rest even if nothing damps it. So it is given a little damping, which
    # is more than the error of the differences in the Jacobian.
    is_empty = (np.abs(alphas) < _EMPTY).repeat(2, 1)
    damping = _JACOBIAN_ERROR * (scale + 1e-300) * is_empty
    rates = np.linalg.eigvals(jacobians - damping[..., None] * np.eye(jacobians.shape[-1]))
    is_growing = rates.real > _JACOBIAN_ERROR * scale
    grows_without_turning = (is_growing & (rates.imag == 0)).any(1)
    return rates.real.max(1) < 0, is_growing.any(1) & ~grows_without_turning


def _photons_on_cycle_from(
    equations: EquationsOfMotion, focus: np.ndarray, member: int, resting: np.ndarray
) -> np.ndarray:
    """Return each mode's most photons on the cycle that the path out of a focus ends on.

    They are 0 if the path ends at one of the `resting` points (count, modes), or is closing in.
    """

    def velocity(_: float, point: np.ndarray) -> np.ndarray:
        return np.asarray(equations.real_velocity(point[None], np.array([member]))[0])

    start = (focus + _ESCAPE_OFFSET).view(float)
    solver = DOP853(velocity, 0, start, np.inf, rtol=_ESCAPE_ERROR, atol=PATH_ERROR)
    path: list[np.ndarray] = []
    while solver.status == "running" and len(path) < _ESCAPE_STEPS:
        interrupts.check()
        solver.step()
        path.append(solver.y.view(complex))
        if np.abs(path[-1] - resting).max(1).min() < HIDDEN_DISTANCE:
            return np.zeros(len(focus))

    def swing(points: np.ndarray) -> float:
        """Return how far these points stray from the resting point that they stay nearest to."""
        return float(np.abs(points[:, None] - resting).max((0, 2)).min())

    quarter = 1 + len(path) // 4
    third_quarter = np.array(path[2 * len(path) // 4 :][:quarter])
    last_quarter = np.array(path[3 * len(path) // 4 :][:quarter])
    is_on_cycle = swing(last_quarter) > _SHRINKING * swing(third_quarter)
    return np.asarray(np.abs(last_quarter).max(0) ** 2 * is_on_cycle)


def _photons_on_circles(equations: EquationsOfMotion, radius: float) -> np.ndarray:
    """Return each mode's photons up to which gain wins, beyond a gap in which loss does.

    Each mode is taken round circles with the others empty. Gain wins on a circle if the mean of
    Re(α* dα/dt), which is half the rate of change of the photon number, is positive.
    """
    radii = np.exp(np.arange(np.log(_SMALLEST_CIRCLE), np.log(radius), np.log(_CIRCLE_RATIO)))
    circles = radii[:, None] * np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)
    # The axes are (radius, angle, the mode that is not empty, batch, modes).
    alphas = circles[..., None, None, None] * np.eye(len(equations.modes))[:, None]
    flows = (alphas.conj() * equations.velocity(alphas)).sum(-1)
    gain_wins = flows.real.mean(1) > _LEAST_OUTWARD_FLOW * np.abs(flows).max(1)
    is_beyond_gap = (gain_wins & np.logical_or.accumulate(~gain_wins)).any(-1)
    last_radius = (is_beyond_gap * radii[:, None]).max(0)
    # The cycle lies between that circle and the next.
    return np.asarray(last_radius * radii[1] / radii[0]) ** 2
