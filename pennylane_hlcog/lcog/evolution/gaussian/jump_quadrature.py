"""The integral over the times of some jumps, as a sum of Gaussians with a bound on its error.

The parameters of the final Gaussian are smooth in those times, however bright it is, so a few
values give them as polynomials. The Gaussian itself may cross many of its own widths, and needs
many of Gauss's nodes. Their error follows from its size at complex times, by theorem 19.3 of
Trefethen, "Approximation Theory and Approximation Practice".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import comb, prod
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ... import xp
from ...fock.axes import contracted, known
from ...gaussian.linalg import gauss_rule
from ...gaussian.maps import GaussianMap
from ...gaussian.table import Gaussians
from ...runtime import interrupts
from ...runtime.error_estimates import EPSILON, WARN_AT_ONCE
from ...runtime.indexing import Index, counting
from ...runtime.labels import Labels, both_sides
from ...runtime.limits import Limits, ResourceLimitExceeded
from ...xp import Array
from ..derivatives.perturbation import PERTURBATION, perturbed_table
from .driven_propagator import DrivenMaps
from .propagator import constant_maps
from .qubit_flips import REMEDY, JumpSequence, Pattern, QubitFlips

_FEWEST_SAMPLES, _MOST_SAMPLES = 5, 16  # for each time, in each panel
# The samples stop just short of a panel's ends, where an envelope may jump.
_INSIDE = 1 - 1e-9
# In units of the rounding of a Gaussian's exponent: a series has converged, or is only noise.
_CONVERGED, _NOISY = 50.0, 2e4
_MOST_MAPS = 1 << 17
_LOG_RADII = np.geomspace(1e-3, 2.0, 12)  # of the ellipses that are tried
_ANGLES = np.pi * (np.arange(10) + 0.5) / 5
_MOST_NODES = 1 << 14  # in one rule
_TILE = 1 << 18


class Terms(NamedTuple):
    """For each node, one copy of the given terms; and the node's weight (batch, nodes)."""

    table: Gaussians
    weights: Array


def log_trace_norms(A: np.ndarray, b: np.ndarray, c: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Of Gaussian operators with each variable scaled by its radius; exact for thermal states."""
    b = b * radii
    if not A.any():
        return np.asarray(c.real + 0.5 * np.vecdot(b, b).real)
    A = np.nan_to_num(A * np.outer(radii, radii), nan=2, posinf=2, neginf=2)
    square = A @ A.conj()
    values = np.sqrt(np.abs(np.linalg.eigvalsh(square)))
    is_finite = values[..., -1] < 1 - 1e-12
    pull = b[..., None] + A @ b.conj()[..., None]
    mean = np.linalg.solve(np.eye(len(radii)) - square * is_finite[..., None, None], pull)[..., 0]
    logs = (
        c.real
        + 0.5 * np.vecdot(b, mean).real
        - 0.5 * np.log1p(-values * is_finite[..., None]).sum(-1)
    )
    return np.where(is_finite, logs, np.inf)


def log_norms_of(table: Gaussians, radii: np.ndarray) -> np.ndarray:
    return log_trace_norms(known(table.spread_A), known(table.b), known(table.c), radii)


@cache
def _samples(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Places from 0 to 1, and the matrix from values there to Chebyshev's coefficients."""
    nodes = -_INSIDE * np.cos(np.pi * np.arange(count) / (count - 1))
    return 0.5 * (1 + nodes), np.linalg.inv(chebvander(nodes, count - 1))


@dataclass
class JumpQuadrature:
    """For a generator on its own clock, whose `member[i]` runs for `time[i]`."""

    flips: QubitFlips
    qubits: Labels
    time: Array
    member: Index
    limits: Limits
    #: Under a gradient, the same with its trained numbers nudged, which chooses the times.
    probe: "JumpQuadrature | None" = None

    def _edges(self, breaks: np.ndarray) -> Array:
        """(batch, breaks). A member's panels beyond its own end have no width."""
        drive, count = self.flips.gaussian.drive, len(self.member)
        offset = (
            np.zeros(1)
            if drive is None
            else xp.take(drive.start, self.member % drive.start.shape[0], 0)
        )
        is_over = (breaks >= xp.detach(self.time)[:, None]) & (breaks > 0)
        edges = (
            breaks * ~is_over
            + (self.time + offset)[:, None] * is_over
            + offset[:, None] * (breaks == 0)
        )
        return xp.broadcast(edges, (count, len(breaks)))

    def _times(
        self, edges: Array, cells: Index, places: list[np.ndarray]
    ) -> tuple[list[Array], Array]:
        """Each jump's time (batch, cells, places of each jump...), and the volume per unit cube.

        A jump in the same panel as the one before ranges from that one to the panel's end.
        """
        times, volume, shape = list[Array](), np.ones(1), (-1, len(cells), *(1,) * len(places))
        for k, own in enumerate(places):
            low, high = (xp.take(edges, cells[:, k] + side, 1).reshape(shape) for side in (0, 1))
            if k:
                follows = (cells[:, k] == cells[:, k - 1]).reshape(shape[1:])
                low = low * ~follows + times[-1] * follows
            times.append(low + (high - low) * own.reshape(-1, *(1,) * (len(places) - k - 1)))
            volume = volume * (high - low)
        return times, volume

    def _map(self, pattern: Pattern, begins: Array, ends: Array, owner: Index) -> GaussianMap:
        generator, bits, member = (
            self.flips.gaussian,
            np.array([pattern], np.uint8),
            self.member[owner],
        )
        if generator.drive is None:
            (action,) = constant_maps(generator.members(member), self.qubits, bits, ends - begins)
        else:
            maps = DrivenMaps(generator, self.qubits, bits, self.limits)
            (action,) = maps.between(begins, ends, member % generator.batch, WARN_AT_ONCE)
        decay = self.flips.decay(pattern)
        action.c = action.c - xp.take(decay, owner % decay.shape[0], 0) * (ends - begins)
        return action

    def _evolved(
        self,
        table: Gaussians,
        sequence: JumpSequence,
        edges: Array,
        times: list[Array],
        shape: tuple[int, ...],
    ) -> Gaussians:
        """With a batch that runs over `shape`, which is the members and then the nodes."""
        owner = counting(shape[0]).repeat(prod(shape[1:]))
        A, b, c = (
            x if x.shape[0] == 1 else xp.take(x, owner, 0) for x in (table.A, table.b, table.c)
        )
        evolved, sides = (
            Gaussians(table.variables, A, table.group, b, c),
            both_sides(self.flips.gaussian.wires[len(self.qubits) :]),
        )
        first, last = (xp.take(edges[:, k], owner, 0) for k in (0, -1))
        stops = [first, *(xp.broadcast(time, shape).reshape(-1) for time in times), last]
        for k, pattern in enumerate(sequence.patterns):
            interrupts.check()
            span, again = (stops[k], stops[k + 1], owner), None
            if len(times) > 1 and not xp.traced(*span[:2]):  # many nodes share two of their times
                _, once, again = np.unique(np.transpose(span), True, True, axis=0)
                span = span[0][once], span[1][once], owner[once]
            action = self._map(pattern, *span)
            if again is not None:
                action = GaussianMap(*(xp.take(x, again.ravel(), 0) for x in action.parts()))
            evolved = evolved.mapped(action, sides, sides)
        return evolved.restricted(table.variables)

    def _sampled(
        self, table: Gaussians, sequence: JumpSequence, breaks: np.ndarray, cells: Index, count: int
    ) -> Array:
        """A, b and c side by side: (batch, cells, samples of each jump..., terms, numbers)."""
        edges, jumps = self._edges(breaks), cells.shape[1]
        shape = len(self.member), len(cells), *(count,) * jumps
        times = self._times(edges, cells, [_samples(count)[0]] * jumps)[0]
        own = self._evolved(table, sequence, edges, times, shape)
        A = own.spread_A
        parts = [A.reshape(*A.shape[:2], -1), own.b, own.c[..., None]]
        return xp.concatenate(parts, 2).reshape(*shape, len(table), -1)

    def unjumped(self, table: Gaussians, sequence: JumpSequence) -> Terms:
        edges = self._edges(np.array([0, xp.detach(self.time).max() or 1.0]))
        return Terms(self._evolved(table, sequence, edges, [], edges.shape[:1]), np.ones((1, 1)))

    def summed(
        self,
        table: Gaussians,
        sizes: np.ndarray,
        radii: np.ndarray,
        sequence: JumpSequence,
        allowed: float,
    ) -> tuple[list[Terms], float, float]:
        """The terms, a bound on their error in the trace norm, and an estimate of their rounding.

        `sizes` (terms,) bounds what multiplies each of the given terms.
        """
        if self.probe is None:
            fit = _Fit(self, table, sizes, radii, sequence, allowed)
            values = fit.values
        else:
            own = perturbed_table(table)
            before, after = log_norms_of(table, radii), log_norms_of(own, radii)
            own = Gaussians(own.variables, own.A, own.group, own.b, own.c + before - after)
            fit = _Fit(self.probe, own, sizes, radii, sequence, allowed * PERTURBATION)
            values = self._sampled(table, sequence, fit.breaks, fit.cells, fit.count)
        nodes, error = fit.nodes()
        if (count := len(table) * int(nodes.prod(1, float).sum())) > self.limits.max_terms:
            raise ResourceLimitExceeded(
                f"needs {count:,} Gaussian terms for the times of its jumps", REMEDY
            )
        self.limits.require_table(count, count, len(radii), True)
        found = list(self._at_nodes(table, sequence, values, fit, nodes))
        return found, error + fit.error, fit.rounding

    def _at_nodes(
        self, table: Gaussians, sequence: JumpSequence, values: Array, fit: "_Fit", nodes: Index
    ) -> Iterator[Terms]:
        edges, size = self._edges(fit.breaks), len(table.variables)
        amplitude = prod(sequence.amplitudes)[:, None]  # type: ignore[index]
        for counts in np.unique(nodes, axis=0).tolist():
            which = np.flatnonzero((nodes == counts).all(1))
            own, rules = xp.take(values, which, 1), list(map(gauss_rule, counts))
            weights = self._times(edges, fit.cells[which], [places for places, _ in rules])[1]
            for k, (places, shares) in enumerate(rules):
                matrix = chebvander(2 * places - 1, fit.count - 1) @ _samples(fit.count)[1]
                own = contracted(own, 2 + k, matrix[None])
                weights = weights * shares.reshape(-1, *(1,) * (len(counts) - k - 1))
            weights = weights.reshape(weights.shape[0], -1)
            own = own.reshape(own.shape[0], -1, own.shape[-1])
            A = own[..., : size * size].reshape(*own.shape[:2], size, size)
            found = Gaussians(
                table.variables, A, counting(A.shape[1]), own[..., size * size : -1], own[..., -1]
            )
            yield Terms(found, weights * amplitude)


class _Fit:
    """Panels of time in which the Gaussians' parameters are polynomials. Nothing is traced."""

    def __init__(
        self,
        times: JumpQuadrature,
        table: Gaussians,
        sizes: np.ndarray,
        radii: np.ndarray,
        sequence: JumpSequence,
        allowed: float,
    ) -> None:
        longest, drive, jumps = (
            float(times.time.max()),
            times.flips.gaussian.drive,
            len(sequence.patterns) - 1,
        )
        self.radii, self.allowed, self.sizes = (
            radii,
            allowed,
            sizes * sequence.amplitude_bound(longest),
        )
        norms = np.exp(log_norms_of(table, radii)).max(0)
        weight = float(norms @ sizes) * sequence.chance(longest) + 1e-300
        self.count = int(np.clip(7 + np.log10(weight / allowed), _FEWEST_SAMPLES, _MOST_SAMPLES))
        self.breaks = np.array([0, longest or 1.0]) if drive is None else drive.edges
        while True:
            samples = comb(len(self.breaks) - 2 + jumps, jumps) * self.count**jumps
            if samples > _MOST_MAPS or not np.isfinite(weight):
                raise ResourceLimitExceeded(
                    f"needs {samples:,} samples of the times of {jumps} jumps",
                    REMEDY,
                    raisable=False,
                )
            times.limits.require_table(*(samples * len(table),) * 2, len(radii), True)
            self.cells = np.array(
                list(combinations_with_replacement(range(len(self.breaks) - 1), jumps))
            )
            self.values = times._sampled(table, sequence, self.breaks, self.cells, self.count)
            tails, noise = self._tails()
            is_rough = ~(tails <= np.maximum(noise, 0.2 * allowed / weight))
            if not is_rough.any():
                break
            if self.count < _MOST_SAMPLES:  # which gains more digits than more panels would
                self.count = min(self.count + 3, _MOST_SAMPLES)
                continue
            rough = np.unique(self.cells[is_rough])
            middles = 0.5 * (self.breaks[rough] + self.breaks[rough + 1])
            if len(self.breaks) == len(breaks := np.union1d(self.breaks, middles)):
                raise ResourceLimitExceeded(
                    "cannot resolve the times of its jumps", REMEDY, raisable=False
                )
            self.breaks = breaks
        self.error = weight * float((tails * (tails > noise)).max())
        self.rounding = weight * float(np.minimum(tails, noise).max())

    def _parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size = len(self.radii)
        return (
            values[..., : size * size].reshape(*values.shape[:-1], size, size),
            values[..., size * size : -1],
            values[..., -1],
        )

    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell: how much its last coefficients move a term, and how much is rounding."""
        _, b, c = self._parts(self.values)
        distance, size = 1 + float(np.abs(b).max()), len(self.radii)
        effect = np.repeat([distance**2, distance, 1.0], [size * size, size, 1])
        sizes = np.zeros((len(self.cells), self.count))
        for axis in range(2, self.values.ndim - 2):
            series = np.abs(np.moveaxis(self.values, axis, -1) @ _samples(self.count)[1].T)
            own = (effect @ series).swapaxes(0, 1).reshape(len(self.cells), -1, self.count)
            sizes = np.maximum(sizes, own.max(1))
        tails, rounding = sizes[:, -2:].max(1), EPSILON * (distance**2 + float(np.abs(c).max()))
        is_flat = tails > 0.2 * sizes[:, -5:-2].max(1)
        return tails, rounding * np.where(is_flat, _NOISY, _CONVERGED)

    def _log_sizes(self, axis: int) -> np.ndarray:
        """(cells, ellipses): the largest size of the integrand, with one jump at complex times."""
        points = np.cosh(_LOG_RADII[:, None] + 1j * _ANGLES).ravel()
        matrix, values = chebvander(points, self.count - 1) @ _samples(self.count)[1], self.values
        for other in (k for k in range(2, values.ndim - 2) if k != axis):
            values = values.take([0, self.count // 2, -1], other)
        values = np.moveaxis(values, axis, -3).swapaxes(0, 1)
        flat = values.reshape(-1, self.count, values.shape[-2] * values.shape[-1])
        step, found = max(_TILE // (len(points) * flat.shape[2]), 1), []
        for start in range(0, len(flat), step):
            own = (matrix @ flat[start : start + step]).reshape(-1, len(points), *values.shape[-2:])
            logs = log_trace_norms(*self._parts(own), self.radii)
            found.append(np.exp(np.nan_to_num(logs, nan=600).clip(max=600)) @ self.sizes)
        sizes = np.concatenate(found).reshape(len(self.cells), -1, len(_LOG_RADII), len(_ANGLES))
        return np.where(sizes.max((1, 3)) < 1e200, np.log(sizes.max((1, 3)) + 1e-300), np.inf)

    def nodes(self) -> tuple[Index, float]:
        """How many each jump needs in each cell, and the bound that they reach."""
        jumps, widths = self.cells.shape[1], np.diff(self.breaks)[self.cells]
        share, counts, error = 0.8 * self.allowed / self.cells.size, [], 0.0
        for k in range(jumps):
            logs = self._log_sizes(2 + k) + np.log(32 / 15 * widths.prod(1))[:, None]
            logs = logs + (1 + jumps) * _LOG_RADII - np.log(np.expm1(2 * _LOG_RADII))
            needed = np.maximum(((logs - np.log(share)) / (2 * _LOG_RADII)).min(1), 2)
            if not needed.max() <= _MOST_NODES:
                raise ResourceLimitExceeded(
                    f"needs more than {_MOST_NODES:,} times for one jump", REMEDY, raisable=False
                )
            # Cells with equal counts are made together, and the ellipses are only sampled.
            step = 2 ** np.maximum(np.log2(needed).astype(int) - 3, 0)
            counts.append((np.ceil(1.03 * needed / step) * step).astype(np.intp))
            error += float(np.exp((logs - 2 * _LOG_RADII * counts[-1][:, None]).min(1)).sum())
        return np.stack(counts, 1), error
