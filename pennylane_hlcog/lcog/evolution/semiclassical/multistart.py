"""Minima and zeros of functions on phase space, from a fixed pattern of rays.

A point is a real vector (Re α₀, Im α₀, Re α₁, ...). Many functions are searched at once: each point
has a `case`, a whole number that says which function it belongs to.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations, product

import numpy as np
from scipy.special import ndtri

from ...runtime import interrupts

#: From points (count, 2 · modes) and their cases (count,), to a value or a vector for each.
Function = Callable[[np.ndarray, np.ndarray], np.ndarray]

# The pattern of rays, down to `_MOST_STARTS`, is tuned on the wells in the tests. A coarser one is
# faster, and may miss a well. These are the rays round a mode that is alone.
_ANGLES_OF_ONE_MODE = 16
# The rays round each of several modes.
_ANGLES_OF_EACH_MODE = 8
# The rays in oblique directions, for each of several modes.
_OBLIQUE_RAYS_PER_MODE = 12
# The first distance from the origin along a ray.
_NEAREST = 0.25
# The ratio of neighbouring distances, near the origin.
_FINE_RATIO = 1.2
# That ratio further out.
_COARSE_RATIO = 3.0
# The fine spacing ends here. No well past this amplitude can be held, so it need only be noticed.
_FURTHEST_FINE = 1e3
# The distances that are added for the ripples of a displacement or a rotation.
_RIPPLE_SAMPLES = 256
# How many of those fall in one period.
_SAMPLES_PER_RIPPLE = 4
# The groups of consecutive rays, each of which keeps one dip within each factor √2 of distance.
# Several modes have the square of this number.
_RAY_GROUPS = 4
# The dips in each case from which a descent starts.
_MOST_STARTS = 32
# The steps of Newton's method. It is set by hand, and with too few a search stops short.
_MOST_STEPS = 60
# The multiples of each of Newton's steps that are tried. They are set by hand, for time.
_STEP_LENGTHS = np.array([1.0, 4.0, 0.3, 0.06, 0.005])
# A well is about one unit wide, so a descent may stop once its step is this short.
_SHORTEST_STEP = 3e-3


@cache
def spread_directions(modes: int, count: int) -> np.ndarray:
    """Unit vectors (count, 2 · modes) that cover the sphere evenly.

    The multiples of the powers of the root of x^(d+1) = x + 1, modulo 1, fill a cube of d
    dimensions evenly. The normal distribution's quantiles map that cube onto all directions.
    """
    dimensions, root = 2 * modes, 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (dimensions + 1))
    multiples = np.arange(1, count + 1)[:, None] * root ** -np.arange(1.0, dimensions + 1)
    vectors = ndtri((0.5 + multiples) % 1)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


@cache
def ray_directions(modes: int) -> np.ndarray:
    """Unit vectors (rays, 2 · modes): round each mode alone, round each pair, and oblique ones."""
    angles = _ANGLES_OF_ONE_MODE if modes == 1 else _ANGLES_OF_EACH_MODE
    axes = np.eye(modes)
    rays = [axis * np.exp(2j * np.pi * k / angles) for axis in axes for k in range(angles)]
    for first, second in combinations(axes, 2):
        phases = product((1, 1j, -1, -1j), repeat=2)
        rays += [(first * one + second * other) / 2**0.5 for one, other in phases]
    oblique = spread_directions(modes, _OBLIQUE_RAYS_PER_MODE * modes * (modes > 1))
    return np.concatenate([np.array(rays).view(float), oblique])


def ray_radii(
    fine: float, furthest: float, shift: float = 0.0, angle: float = 0.0, ratio: float = _FINE_RATIO
) -> np.ndarray:
    """Ascending distances from 0: spaced by `ratio` out to `fine`, and widely out to `furthest`.

    More are added to resolve the ripples of a displacement by `shift` and a rotation by `angle`.
    """
    fine = min(fine, _FURTHEST_FINE)
    close = np.exp(np.arange(np.log(_NEAREST), np.log(fine), np.log(ratio)))
    wide = np.exp(np.arange(np.log(fine), np.log(furthest), np.log(_COARSE_RATIO)))
    periods = np.arange(_RIPPLE_SAMPLES) / _SAMPLES_PER_RIPPLE
    ripples = [np.pi * periods / shift] if shift else []
    ripples += [np.sqrt(2 * np.pi * periods / angle)] if angle else []
    radii = np.unique(np.concatenate([[0.0, furthest], close, wide, *ripples]))
    return radii[radii <= furthest]


def spread_starts(modes: int, count: int, furthest: float) -> np.ndarray:
    """Points (count, 2 · modes) in all directions, at radii from 1 to `furthest`."""
    return spread_directions(modes, count) * np.geomspace(1, max(furthest, 2), count)[:, None]


def first_of_each(keys: np.ndarray) -> np.ndarray:
    """The ascending indices at which each distinct column of `keys` (rows, count) first occurs."""
    order = np.lexsort(keys)
    is_new = np.ones(len(order), bool)
    is_new[1:] = (keys[:, order[1:]] != keys[:, order[:-1]]).any(0)
    return np.sort(order[is_new])


def lowest_of_each_case(values: np.ndarray, cases: np.ndarray, count: int) -> np.ndarray:
    """The indices of the `count` lowest values in each case."""
    order = np.lexsort((values, cases))
    ranks = np.arange(len(order)) - cases[order].searchsorted(cases[order])
    return np.asarray(order[ranks < count])


def dips(values: np.ndarray, radii: np.ndarray, cases: np.ndarray) -> tuple[np.ndarray, ...]:
    """Indices into `values` (origins, rays, radii) of the local minima along the rays.

    An origin is a point from which the rays fan out, and `cases` has one entry for each. The far
    end of a ray counts if the values still fall there, and its near end never does. Of minima that
    lie at about the same distance on neighbouring rays, only the lowest is kept.
    """
    is_dip = np.zeros(values.shape, bool)
    is_dip[..., 1:] = values[..., 1:] < values[..., :-1]
    is_dip[..., :-1] &= values[..., :-1] <= values[..., 1:]
    order = values[is_dip].argsort(kind="stable")
    origin, ray, place = (index[order] for index in is_dip.nonzero())
    groups = _RAY_GROUPS if values.shape[1] <= _ANGLES_OF_ONE_MODE else _RAY_GROUPS**2
    half_octave = np.floor(2 * np.log2(radii[place]))
    kept = first_of_each(np.array([origin, ray * groups // values.shape[1], half_octave]))
    heights = values[origin, ray, place][kept]
    kept = kept[lowest_of_each_case(heights, cases[origin[kept]], _MOST_STARTS)]
    return origin[kept], ray[kept], place[kept]


def around(function: Function, points: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The function at points (count, ..., 2 · modes), for cases (count,)."""
    flat = points.reshape(-1, points.shape[-1])
    values = function(flat, cases.repeat(len(flat) // max(len(cases), 1)))
    return values.reshape(*points.shape[:-1], *values.shape[1:])


@cache
def _stencil(dimensions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The offsets 0, ±eᵢ and ±(eᵢ + eⱼ), and the i and j of those pairs."""
    axes, (rows, columns) = np.eye(dimensions), np.triu_indices(dimensions, 1)
    forwards = np.concatenate([axes, axes[rows] + axes[columns]])
    return np.concatenate([np.zeros((1, dimensions)), forwards, -forwards]), rows, columns


def derivatives(
    function: Function, points: np.ndarray, cases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gradients and Hessians, by central differences."""
    dimensions = points.shape[1]
    offsets, rows, columns = _stencil(dimensions)
    # The step is short beside a well's width, and long beside the rounding of a distant point.
    step = 3e-3 + 1e-5 * np.abs(points).max(1, keepdims=True)
    values = around(function, points[:, None] + step[..., None] * offsets, cases)
    forwards, backwards = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    gradients = (forwards - backwards)[:, :dimensions] / (2 * step)
    second = (forwards + backwards) / step**2
    hessians = second[:, :dimensions, None] * np.eye(dimensions)
    mixed = (second[:, dimensions:] - second[:, rows] - second[:, columns]) / 2
    hessians[:, rows, columns] = hessians[:, columns, rows] = mixed
    return np.nan_to_num(gradients), np.nan_to_num(hessians, posinf=0, neginf=0)


def descend(
    function: Function, starts: np.ndarray, cases: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The local minima below these starts within the box from `low` to `high`, and their values.

    It is Newton's method with the modulus of each curvature, so that it also leaves a saddle.
    """
    points, values = starts.copy(), function(starts, cases)
    low, high = np.broadcast_to(low, starts.shape), np.broadcast_to(high, starts.shape)
    moving = np.arange(len(points))
    for _ in range(_MOST_STEPS):
        if not len(moving):
            break
        interrupts.check()
        here = points[moving]
        gradients, hessians = derivatives(function, here, cases[moving])
        curvatures, axes = np.linalg.eigh(hessians)
        slopes = np.einsum("pi,pij->pj", gradients, axes)
        # Along each principal axis the step is |slope / curvature|, downhill. The floor `least` on
        # the curvature keeps it within `longest`.
        longest = 1 + np.abs(here).max(1, keepdims=True)
        stiffest = np.abs(curvatures).max(1, keepdims=True)
        least = np.abs(slopes) / longest + 1e-10 * stiffest + 1e-300
        lengths = np.abs(slopes) / np.maximum(np.abs(curvatures), least)
        # On a ridge the slope may vanish, so a clearly negative curvature gets a step regardless.
        lengths = np.where(curvatures < -1e-3 * stiffest, np.maximum(lengths, 0.3), lengths)
        steps = np.einsum("pij,pj->pi", axes, -np.copysign(lengths, slopes))
        trials = here[:, None] + _STEP_LENGTHS[:, None] * steps[:, None]
        trials = np.clip(trials, low[moving, None], high[moving, None])
        heights = around(function, trials, cases[moving])
        best = np.arange(len(moving)), heights.argmin(1)
        is_lower = heights[best] < values[moving]
        points[moving[is_lower]] = trials[best][is_lower]
        values[moving[is_lower]] = heights[best][is_lower]
        has_moved = np.abs(trials[best] - here).max(1) > _SHORTEST_STEP
        moving = moving[is_lower & has_moved]
    return points, values


def zeros(
    field: Function, starts: np.ndarray, cases: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method on a vector field: the points, their Jacobians, and whether each arrived."""
    points, dimensions = starts.copy(), starts.shape[1]
    jacobians = np.zeros((len(points), dimensions, dimensions))
    has_arrived = np.zeros(len(points), bool)
    moving = np.arange(len(points))
    offsets = np.eye(1 + dimensions, dimensions, -1)
    for _ in range(_MOST_STEPS):
        if not len(moving):
            break
        interrupts.check()
        here = points[moving]
        size = 1 + np.abs(here).max(1, keepdims=True)
        difference_step = 1e-7 * size[..., None]
        flows = np.nan_to_num(
            around(field, here[:, None] + difference_step * offsets, cases[moving])
        )
        slopes = np.nan_to_num(((flows[:, 1:] - flows[:, :1]) / difference_step).swapaxes(1, 2))
        margin = 1e-12 * np.abs(slopes).max((1, 2), keepdims=True) + 1e-300
        steps = -np.linalg.solve(slopes + margin * np.eye(dimensions), flows[:, 0, :, None])[..., 0]
        points[moving] = _along_circles(here, np.clip(np.nan_to_num(steps), -size, size))
        jacobians[moving] = slopes
        has_arrived[moving] = (np.abs(steps) < 1e-5 * size).all(1)
        moving = moving[~has_arrived[moving]]
    return points, jacobians, has_arrived


def _along_circles(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Take short steps in polar coordinates, since a nonlinear resonance is a narrow circle."""
    alphas, changes = points.view(complex), np.ascontiguousarray(steps).view(complex)
    is_short = np.abs(changes) < 0.5 * np.abs(alphas)
    ratios = np.divide(changes, alphas, out=np.zeros_like(alphas), where=is_short)
    turned = alphas * (1 + ratios.real) * np.exp(1j * ratios.imag)
    return np.asarray(np.where(is_short, turned, alphas + changes).view(float))
