"""Post-select a quadrature on an interval: a mixture over the nodes of a quadrature rule."""

from dataclasses import dataclass, replace

import numpy as np

from ... import xp
from ...fock.axes import contracted, known
from ...fock.wavefunctions import radius, wavefunctions
from ...gaussian.linalg import gauss_rule, submatrix
from ...gaussian.table import Gaussians
from ...readout.phase_space import TO_WAVEFUNCTION, X, to_marginal
from ...runtime.indexing import unpack
from ...runtime.labels import Hidden, Label, without
from ...runtime.limits import ResourceLimitExceeded
from ...state.density import discard_modes, generating_on_both_sides, mode_terms
from ...state.model import State
from ...state.norms import log_sizes
from ...xp import Array
from ..base import Instruction
from .projections import renormalised

_DIGITS = 34.0  # natural ones: what lies lower is rounding
_MOST_NODES = 1 << 14


def _peaks(state: State, mode: Label, phi: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, width and log height of each term of a quadrature's distribution."""
    tiles = []
    for table, weights in mode_terms(state.map_arrays(known), (mode,)):
        table = to_marginal(table, mode, np.full((1, 1, 1), phi)).restricted((X,))
        A, b = table.spread_A[..., 0, 0].real, table.b[..., 0].real
        height = table.c.real + np.log(np.abs(weights[..., 0]) + 1e-300) - 0.5 * b * b / A
        tiles.append(np.broadcast_arrays(-b / A, (-A) ** -0.5, height))
    centre, width, height = np.concatenate(tiles, -1)
    return centre, width, height


def _is_apart(state: State, mode: Label) -> bool:
    """Whether each density term is one function of this mode, times one of all the others."""
    table, sides = state.gaussians, state.sides((mode,))
    if not state.density or state.generating:
        return False
    if not (others := without(table.variables, sides)):
        return True
    table = table.including(sides)
    return not (
        xp.traced(table.A) or submatrix(table.A, *map(table.positions, (sides, others))).any()
    )


@dataclass(slots=True)
class ProjectWindow(Instruction):
    """Keep the outcomes of x, at hbar = 1, between two edges of shape (batch,). Vacuum is left."""

    mode: Label
    low: Array
    high: Array
    reshapes, numbers = True, ("low", "high")

    @property
    def wires(self) -> tuple[Label]:
        return (self.mode,)

    emptied = wires

    def apply(self, state: State) -> State:
        if (size := state.register.levels.get(self.mode)) is None:
            if _is_apart(state, self.mode):
                return self._term_by_term(state)
            return self._on_gaussians(state, *self._nodes(state, *self._extent(state)))
        half_width = np.full(1, radius(size))
        origin = 2**0.5 * state.frames.get(self.mode, np.zeros(1)).real
        x, weights = self._nodes(state, origin - half_width, origin + half_width, 2 * radius(size))
        x = x - origin[:, None]
        bras, rows = wavefunctions(x, size) * xp.sqrt(weights)[..., None], state.register
        for side in state.sides(self.wires):
            rows = rows.with_tensor(contracted(rows.tensor(), rows.axis(side), bras))
        return discard_modes(state.with_register(rows), self.wires, None)

    def _term_by_term(self, state: State) -> State:
        """Each term is integrated over its own few widths, and stays one term."""
        table = to_marginal(state.gaussians, self.mode, np.zeros((1, 1, 1)))
        own, rest = table.restricted((X,)), table.restricted(without(table.variables, (X,)))
        shape = max(state.batch, self.low.shape[0], self.high.shape[0]), len(table)
        A, b, low, high = (
            xp.broadcast(x, shape).reshape(-1)
            for x in (own.spread_A[..., 0, 0], own.b[..., 0], self.low[:, None], self.high[:, None])
        )
        curvature, slope = known(A), known(b)
        centre, width = -slope.real / curvature.real, (-curvature.real) ** -0.5
        nearest = np.clip(centre, known(low), known(high))
        away, peak = (
            np.abs(nearest - centre) / width,
            nearest * (slope + 0.5 * nearest * curvature).real,
        )
        heights = peak.reshape(shape) + log_sizes(State(rest, state.register))
        matters = ~(heights < heights.max(1, keepdims=True) - 2 * _DIGITS).ravel()
        half_width = width * np.sqrt(away**2 + 2 * _DIGITS)
        fringes = np.abs((slope + curvature * nearest).imag) + np.abs(curvature.imag) * half_width
        frequency = (away + 8) / width + fringes * matters
        x, weights = replace(self, low=low, high=high)._nodes(
            state, centre - half_width, centre + half_width, frequency
        )
        integrals = (xp.exp(x * (b[:, None] + 0.5 * x * A[:, None]) - peak[:, None]) * weights).sum(
            1
        )
        rows, factors = state.register, xp.take(integrals.reshape(shape), state.register.term, 1)
        rows = rows.with_amplitudes(rows.amplitudes * factors[..., None, None])
        return renormalised(
            replace(state.with_parts(rest.scaled(peak.reshape(shape)), rows), weighted=True)
        )

    def _extent(self, state: State) -> tuple[np.ndarray, np.ndarray, float]:
        """Where in the window the state is, and how fast <x|ρ|x> can vary there."""
        extra = (
            2 * sum(n for group in generating_on_both_sides(state) for n in group.orders)
        ) ** 0.5
        centre, width, height = _peaks(state, self.mode, 0.0)
        nearest = np.clip(centre, known(self.low)[:, None], known(self.high)[:, None])
        away = np.abs(nearest - centre) / width
        inside = height - 0.5 * away**2
        matters = inside > inside.max(1, keepdims=True) - _DIGITS - 4 * extra**2
        half_width = width * (np.sqrt(away**2 + 2 * _DIGITS) + extra)
        low = np.where(matters, centre - half_width, np.inf).min(1)
        high = np.where(matters, centre + half_width, -np.inf).max(1)
        steepest = np.where(matters, (away + 8 + extra) / width, 0).max()
        centre, width, _ = _peaks(state, self.mode, np.pi / 2)
        return (
            low,
            high,
            float(max(steepest, np.ptp(centre, axis=1).max() + (15 + 2 * extra) * width.max())),
        )

    def _nodes(
        self, state: State, low: np.ndarray, high: np.ndarray, frequency: float | np.ndarray
    ) -> tuple[Array, Array]:
        def clipped(edge: Array) -> Array:
            nearest = np.clip(known(edge), low, high)
            is_inside = nearest == known(edge)
            return (
                nearest + (edge - known(edge)) * is_inside
                if is_inside.any() and xp.traced(edge)
                else nearest
            )

        start = clipped(self.low)
        length = clipped(self.high) - start
        phase = float((frequency * known(length)).max())
        count = 4 * int((phase / 4 + 3 * phase ** (1 / 3) + 8) / 4 + 1)
        if count > _MOST_NODES:
            raise ResourceLimitExceeded(
                f"needs {count:,} points to resolve its window, and {_MOST_NODES:,} are allowed",
                "Use a narrower window, or sample the outcome with shots.",
                raisable=False,
            )
        nodes, weights = gauss_rule(count)
        return start[:, None] + length[:, None] * nodes, length[:, None] * weights

    def _on_gaussians(self, state: State, x: Array, weights: Array) -> State:
        table, rows, count = state.gaussians, state.register, x.shape[1]
        state.limits.require_table(len(table) * count, 1, len(table.variables), state.density)
        state.limits.require_amplitudes(len(rows) * count, rows.ensemble * rows.width)
        sides = state.sides(self.wires)
        for side in sides:
            table = table.mapped(TO_WAVEFUNCTION, (side,), (side,))
        rest, at = table.restricted(without(table.variables, sides)), table.positions(sides)
        pull = xp.take(table.spread_A, at, -1).sum(-1)
        slope, curvature = xp.take(table.b, at, -1).sum(-1), xp.take(pull, at, -1).sum(-1)
        pull, x = xp.take(pull, table.positions(rest.variables), -1), x[:, :, None]
        b = rest.b[:, None] + x[..., None] * pull[:, None]
        c = rest.c[:, None] + x * (slope[:, None] + 0.5 * x * curvature[:, None])
        c = c + xp.log(weights)[..., None] * (0.5 * len(sides))
        shape = c.shape[0], count * len(rest)
        b = b.reshape(b.shape[0], shape[1], len(rest.variables))
        table = Gaussians(rest.variables, rest.A, np.tile(rest.group, count), b, c.reshape(shape))

        node, row = np.divmod(np.arange(count * len(rows)), len(rows))
        rows = rows.select(row)
        rows = rows.with_terms(node * len(rest) + rows.term)
        if not state.density:  # bits that nothing reads keep the nodes from interfering
            digits = tuple(Hidden((self.mode, k)) for k in range((count - 1).bit_length()))
            rows = rows.with_bits(
                rows.pinned + digits, np.hstack([rows.bits, unpack(node, len(digits))])
            )
        return renormalised(replace(state.with_parts(table, rows), weighted=True))
