"""Post-select the quadrature x of a mode on an interval, its *window*.

The mode is measured and left in vacuum. The other wires are left in the mixture

    ∫ dx <x|ρ|x>  ≈  Σ_j w_j <x_j|ρ|x_j>,

where x_j and w_j are the nodes and weights of a Gauss–Legendre rule. The window, which may be
infinite, is first narrowed to where the state is above rounding. The number of nodes then follows
from an estimate of the integrand's highest frequency. There are three cases:

- In Fock form, the mode's axis of levels becomes an axis of nodes, which is traced out.
- In Gaussian form, each node makes a copy of every Gaussian.
- If no density term correlates the mode with another, each term is only multiplied by an integral.

A term's distribution is exp(c + b x + A x²/2). Its modulus is a Gaussian with the centre
−Re b / Re A and the width (−Re A)^(−1/2), and the imaginary parts make fringes.
"""

from dataclasses import dataclass, replace

import numpy as np

from ... import xp
from ...fock.axes import concrete_value, contracted
from ...fock.wavefunctions import radius, wavefunctions
from ...gaussian.linalg import gauss_rule, submatrix
from ...gaussian.table import Gaussians
from ...readout.phase_space import TO_WAVEFUNCTION, X, to_marginal
from ...runtime.indexing import unpack
from ...runtime.labels import Hidden, Label, Labels, without
from ...runtime.limits import ResourceLimitExceeded
from ...state.density import discard_modes, generating_on_both_sides, mode_terms
from ...state.model import State
from ...state.norms import log_term_norms
from ...xp import Array
from ..base import Instruction
from .projections import renormalised

# A weight below exp(−34) = 2e-15 of the largest is taken to be rounding. Set by hand; a smaller
# value loses accuracy, and a larger one costs nodes.
_LOG_RANGE = 34.0
# A window that needs more nodes is refused. Set by hand.
_MOST_NODES = 1 << 14
# A Gaussian of width σ is taken to have no frequency above this number over σ, where its Fourier
# transform is exp(−32). Set by hand; too small a value loses accuracy, and a large one costs nodes.
_BANDWIDTH = 8
# How many widths are added to the range of the terms' mean momenta, for the tails on both sides.
# Set by hand, with the same effects.
_MOMENTUM_WIDTHS = 15
# Keeps the logarithm of a zero weight finite. Set by hand, near the smallest float.
_SMALLEST_WEIGHT = 1e-300


def _peaks(state: State, mode: Label, phi: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the centre, width and log height of each term of a quadrature's distribution.

    The quadrature is x cos φ + p sin φ, and each array has the shape (batch, density terms).
    """
    tiles = []
    for table, weights in mode_terms(state.map_arrays(concrete_value), (mode,)):
        table = to_marginal(table, mode, np.full((1, 1, 1), phi)).restricted((X,))
        A = table.A_per_term[..., 0, 0].real
        b = table.b[..., 0].real
        log_weight = np.log(np.abs(weights[..., 0]) + _SMALLEST_WEIGHT)
        log_height = table.c.real + log_weight - 0.5 * b * b / A
        tiles.append(np.broadcast_arrays(-b / A, (-A) ** -0.5, log_height))
    centre, width, log_height = np.concatenate(tiles, -1)
    return centre, width, log_height


def _terms_factorise(state: State, mode: Label) -> bool:
    """Whether each density term is one function of this mode, times one of all the others."""
    if not state.density or state.generating:
        return False
    sides = state.sides((mode,))
    others = without(state.gaussians.variables, sides)
    if not others:
        return True
    table = state.gaussians.including(sides)
    if xp.traced(table.A):
        # A coupling that is zero may have a derivative.
        return False
    return not submatrix(table.A, table.positions(sides), table.positions(others)).any()


def _clipped(edge: Array, low: np.ndarray, high: np.ndarray) -> Array:
    """Clip a window's edge to [low, high]. It keeps its derivative only where it was inside."""
    nearest = np.clip(concrete_value(edge), low, high)
    is_inside = nearest == concrete_value(edge)
    if is_inside.any() and xp.traced(edge):
        # The difference is zero, but has the edge's derivative.
        return nearest + (edge - concrete_value(edge)) * is_inside
    return nearest


def _node_count(phase: float) -> int:
    """Return how many nodes integrate a wave that turns by `phase` radians across the interval.

    Gauss's rule starts to converge at phase/4 nodes. The margin beyond that is set by hand: less
    would lose accuracy, and more would cost terms. The count is rounded up to a multiple of 4.
    """
    needed = phase / 4 + 3 * phase ** (1 / 3) + 8
    return 4 * int(needed / 4 + 1)


def _at_nodes(table: Gaussians, sides: Labels, x: Array, weights: Array) -> Gaussians:
    """Return √w_j <x_j| on each of these sides of every Gaussian, for nodes (batch, nodes).

    The Gaussians of the result are ordered by node, and then as they were.
    """
    for side in sides:
        table = table.mapped(TO_WAVEFUNCTION, (side,), (side,))
    others = table.restricted(without(table.variables, sides))

    # With every side's variable set to x, the exponent is that of `others`, plus
    # x (slope + coupling·z) + curvature x²/2, where z are the other variables.
    positions = table.positions(sides)
    summed_columns = xp.take(table.A_per_term, positions, -1).sum(-1)
    slope = xp.take(table.b, positions, -1).sum(-1)
    curvature = xp.take(summed_columns, positions, -1).sum(-1)
    coupling = xp.take(summed_columns, table.positions(others.variables), -1)

    node_count = x.shape[1]
    x = x[:, :, None]  # (batch, nodes, terms)
    b = others.b[:, None] + x[..., None] * coupling[:, None]
    c = others.c[:, None] + x * (slope[:, None] + 0.5 * x * curvature[:, None])
    c = c + xp.log(weights)[..., None] * (0.5 * len(sides))

    term_count = node_count * len(others)
    b = b.reshape(b.shape[0], term_count, len(others.variables))
    c = c.reshape((c.shape[0], term_count))
    return Gaussians(others.variables, others.A, np.tile(others.group, node_count), b, c)


@dataclass(slots=True)
class ProjectWindow(Instruction):
    """Keep the outcomes of x, at hbar = 1, between two edges of shape (batch,). Vacuum is left."""

    mode: Label
    low: Array
    high: Array

    reshapes = True
    numbers = ("low", "high")

    @property
    def wires(self) -> tuple[Label]:
        return (self.mode,)

    emptied = wires

    def apply(self, state: State) -> State:
        if self.mode in state.register.levels:
            return self._on_amplitudes(state)
        if _terms_factorise(state, self.mode):
            return self._term_by_term(state)
        low, high, frequency = self._extent(state)
        x, weights = self._nodes(low, high, frequency)
        return self._on_gaussians(state, x, weights)

    def _nodes(
        self, low: np.ndarray, high: np.ndarray, frequency: float | np.ndarray
    ) -> tuple[Array, Array]:
        """Return nodes and weights (batch, nodes) for the part of the window in [low, high].

        `frequency` is the integrand's highest, in radians for each unit of x.
        """
        start = _clipped(self.low, low, high)
        length = _clipped(self.high, low, high) - start
        count = _node_count(float((frequency * concrete_value(length)).max()))
        if count > _MOST_NODES:
            raise ResourceLimitExceeded(
                f"needs {count:,} points to resolve its window, and {_MOST_NODES:,} are allowed",
                "Use a narrower window, or sample the outcome with shots.",
                raisable=False,
            )
        nodes, weights = gauss_rule(count)
        return start[:, None] + length[:, None] * nodes, length[:, None] * weights

    def _on_amplitudes(self, state: State) -> State:
        """Turn the levels of a mode in Fock form into nodes, and trace those out."""
        register = state.register
        level_count = register.levels[self.mode]
        # The levels fill a disc of phase space round the frame. Its radius limits x, and also p,
        # which is the frequency of a wavefunction. A product of two has twice that frequency.
        disc_radius = radius(level_count)
        half_width = np.full(1, disc_radius)
        origin = 2**0.5 * state.frames.get(self.mode, np.zeros(1)).real
        x, weights = self._nodes(origin - half_width, origin + half_width, 2 * disc_radius)

        bras = wavefunctions(x - origin[:, None], level_count) * xp.sqrt(weights)[..., None]
        for side in state.sides(self.wires):
            tensor = contracted(register.tensor(), register.axis(side), bras)
            register = register.with_tensor(tensor)
        return discard_modes(state.with_register(register), self.wires, None)

    def _term_by_term(self, state: State) -> State:
        """Integrate each density term over its own few widths, so that it stays one term."""
        table = to_marginal(state.gaussians, self.mode, np.zeros((1, 1, 1)))
        marginal = table.restricted((X,))
        others = table.restricted(without(table.variables, (X,)))

        # Every pair of a batch member and a term gets a rule of its own, along one flat axis.
        batch = max(state.batch, self.low.shape[0], self.high.shape[0])
        shape = batch, len(table)
        A = xp.broadcast(marginal.A_per_term[..., 0, 0], shape).reshape(-1)
        b = xp.broadcast(marginal.b[..., 0], shape).reshape(-1)
        low = xp.broadcast(self.low[:, None], shape).reshape(-1)
        high = xp.broadcast(self.high[:, None], shape).reshape(-1)

        # Within the window, a term is largest at the point that is nearest to its centre.
        curvature = concrete_value(A)
        slope = concrete_value(b)
        centre = -slope.real / curvature.real
        width = (-curvature.real) ** -0.5
        nearest = np.clip(centre, concrete_value(low), concrete_value(high))
        widths_away = np.abs(nearest - centre) / width
        log_peak = nearest * (slope + 0.5 * nearest * curvature).real
        half_width = width * np.sqrt(widths_away**2 + 2 * _LOG_RANGE)

        # The fringes of a term that is far below rounding need not be resolved.
        log_heights = log_peak.reshape(shape) + log_term_norms(State(others, state.register))
        is_negligible = log_heights < log_heights.max(1, keepdims=True) - 2 * _LOG_RANGE
        fringes = np.abs((slope + curvature * nearest).imag) + np.abs(curvature.imag) * half_width
        frequency = (widths_away + _BANDWIDTH) / width + fringes * ~is_negligible.ravel()
        windows = replace(self, low=low, high=high)
        x, weights = windows._nodes(centre - half_width, centre + half_width, frequency)

        # The peak is taken out of the integral and put into c, so that neither can overflow.
        integrand = xp.exp(x * (b[:, None] + 0.5 * x * A[:, None]) - log_peak[:, None])
        integrals = (integrand * weights).sum(1).reshape(shape)
        register = state.register
        row_factors = xp.take(integrals, register.term, 1)
        register = register.with_amplitudes(register.amplitudes * row_factors[..., None, None])
        after = state.with_parts(others.scaled(log_peak.reshape(shape)), register)
        return renormalised(replace(after, weighted=True))

    def _extent(self, state: State) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the range of x (batch,) that matters, and the highest frequency of <x|ρ|x>."""
        # Generating variables of total order n multiply each Gaussian by a polynomial. Like a
        # Hermite polynomial, it is taken to reach √(2n) widths further, in both x and p.
        total_order = sum(n for group in generating_on_both_sides(state) for n in group.orders)
        extra_widths = (2 * total_order) ** 0.5

        centre, width, log_height = _peaks(state, self.mode, 0.0)
        nearest = np.clip(
            centre, concrete_value(self.low)[:, None], concrete_value(self.high)[:, None]
        )
        widths_away = np.abs(nearest - centre) / width
        log_inside = log_height - 0.5 * widths_away**2
        # The polynomial can also lift a low Gaussian, for which the last term is a hand-set margin.
        log_floor = log_inside.max(1, keepdims=True) - _LOG_RANGE - 4 * extra_widths**2
        matters = log_inside > log_floor

        # At this distance from its centre, a term is `_LOG_RANGE` below its peak in the window.
        half_width = width * (np.sqrt(widths_away**2 + 2 * _LOG_RANGE) + extra_widths)
        low = np.where(matters, centre - half_width, np.inf).min(1)
        high = np.where(matters, centre + half_width, -np.inf).max(1)
        steepest = np.where(matters, (widths_away + _BANDWIDTH + extra_widths) / width, 0).max()

        # Fringes in x have the frequency of a difference between two momenta.
        momentum, momentum_width, _ = _peaks(state, self.mode, np.pi / 2)
        tails = (_MOMENTUM_WIDTHS + 2 * extra_widths) * momentum_width.max()
        fastest_fringe = np.ptp(momentum, axis=1).max() + tails
        return low, high, float(max(steepest, fastest_fringe))

    def _on_gaussians(self, state: State, x: Array, weights: Array) -> State:
        """Copy every Gaussian and every row for each of the nodes `x` (batch, nodes)."""
        table = state.gaussians
        register = state.register
        node_count = x.shape[1]
        state.limits.require_table(len(table) * node_count, 1, len(table.variables), state.density)
        state.limits.require_amplitudes(
            len(register) * node_count, register.ensemble * register.width
        )
        copies = _at_nodes(table, state.sides(self.wires), x, weights)

        node, row = np.divmod(np.arange(node_count * len(register)), len(register))
        register = register.select(row)
        register = register.with_terms(node * len(table) + register.term)
        if not state.density:
            # The nodes must not interfere, so each writes its number on qubits that nothing reads.
            # Every measurement has moved its mode to a fresh label, so these names are new.
            digits = tuple(Hidden((self.mode, k)) for k in range((node_count - 1).bit_length()))
            bits = np.hstack([register.bits, unpack(node, len(digits))])
            register = register.with_bits(register.pinned + digits, bits)
        return renormalised(replace(state.with_parts(copies, register), weighted=True))
