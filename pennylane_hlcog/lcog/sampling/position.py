"""Draw the quadrature x of one mode, at hbar = 1.

For a sum of Gaussians, the density of x is the real part of a sum of complex Gaussians,

    p(x) = Re Σ_j exp(c_j + b_j x + A_j x²/2),

with one term for each pair of kets. There are two ways to draw from it, and the cheaper is used.

- *Rejection* from the sum of the terms' magnitudes is exact, and cheap for a few shots. But it
  stalls when the terms cancel.
- *Inversion* divides the axis into equal *panels*, interpolates p on each by a Chebyshev series,
  and inverts the integral of that. It costs the same at any cancellation, but must resolve every
  fringe. It needs only values of p, so it also serves a mode in Fock form, and a state whose
  generating variables multiply each Gaussian by a polynomial.

`member` gives each shot's state within the batch, and `norm` is the trace of each such state.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .. import xp
from ..fock.wavefunctions import radius
from ..gaussian.table import Gaussians
from ..overlaps.matrix_elements import Pairs
from ..readout.phase_space import TO_WAVEFUNCTION, X, marginal, to_marginal
from ..readout.rounding import checked_readout
from ..runtime.errors import PrecisionError, TermLimitError
from ..runtime.indexing import Index, distinct, pack, ranges, representatives
from ..runtime.labels import Label
from ..state.density import generating_on_both_sides, mode_terms
from ..state.merge import coinciding_classes
from ..state.model import State
from .discrete import categorical

# Accuracy. These are set by hand: a looser value costs accuracy, and a tighter one costs time.

# A term is dropped if the logarithm of its mass is below this. The whole density has the mass 1.
_NEGLIGIBLE = np.log(1e-15)
# A term, and its spectrum, are taken to end this many standard deviations from their centres.
_TAIL = 8.0
# The points of a panel at which the density is evaluated, in the coordinate from −1 to 1.
_NODES = chebyshev.chebpts1(24)
# The radians of the fastest fringe in one panel, which 24 nodes interpolate to 1e-9.
_PHASE_PER_PANEL = 16.0
# A panel is halved this many times, before a straight line finishes the inversion.
_BISECTIONS = 17

# Derived: the matrix that takes values at the nodes to the Chebyshev series of their integral from
# the panel's lower end.
_TO_INTEGRAL = chebyshev.chebint(
    np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)), lbnd=-1
).T

# A density whose integral is further than this from 1 is refused. Set by hand.
_MOST_MASS_ERROR = 1e-3
# A density that needs more points than this is refused. Set by hand.
_MOST_POINTS = 1 << 24
# About how many numbers are computed at once. Set by hand; it trades memory for time.
_TILE = 1 << 18
# The cumulative distribution is inverted for this many shots at a time. It does not change them.
_SHOTS_AT_ONCE = 1 << 13

# The φ for which x cos φ + p sin φ is x, with the shape (batch, 1, 1).
_ANGLE_OF_X = np.zeros((1, 1, 1))

#: Gives the normalised density (batch, points) at some points.
Density = Callable[[np.ndarray], np.ndarray]


def draw_position(state: State, mode: Label, member: Index, rng: np.random.Generator) -> np.ndarray:
    """Draw x for each shot."""
    alpha = state.frames.get(mode)
    if alpha is not None:
        # A frame D(α) only shifts the distribution.
        within_frame = draw_position(state.forgetting_frames((mode,)), mode, member, rng)
        return np.asarray(within_frame + 2**0.5 * alpha.real[member % len(alpha)])
    norm = checked_readout(state).norm
    if mode in state.register.levels:
        return _from_fock_form(state, mode, norm, member, rng)
    if len(state.gaussians) == 1 and not state.generating:
        normal = next(_density_terms(state, mode, norm))
        member = _broadcast_index(member, len(normal.c))
        return rng.normal(normal.centre[member, 0], normal.width[member, 0])
    return _from_gaussians(state, mode, norm, member, rng)


def _broadcast_index(index: Index, length: int) -> Index:
    """Adapt an index to an axis of this length. A length of 1 stands for equal entries."""
    return index if length > 1 else np.zeros_like(index)


def _exact_density(state: State, mode: Label, norm: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return p(x) for any state, with the axes (batch, points)."""
    return np.asarray(marginal(state, mode, x, _ANGLE_OF_X) / norm[:, None])


def _from_fock_form(
    state: State, mode: Label, norm: np.ndarray, member: Index, rng: np.random.Generator
) -> np.ndarray:
    """Draw x by inversion, for a mode whose levels bound both |x| and |p| by one radius.

    The wave function's wave numbers are then below that radius, and the density's below twice it.
    """
    extent = radius(state.register.levels[mode])
    panel_width = _PHASE_PER_PANEL / (2 * extent)
    panels_each_way = int(extent / panel_width) + 1
    panels = np.arange(-panels_each_way, panels_each_way)
    density = partial(_exact_density, state, mode, norm)
    return _by_inversion(density, panel_width, panels, _broadcast_index(member, len(norm)), rng)


def _from_gaussians(
    state: State, mode: Label, norm: np.ndarray, member: Index, rng: np.random.Generator
) -> np.ndarray:
    """Draw x from a sum of Gaussians, by whichever method evaluates the density less often."""
    terms = _terms(state, mode, norm)
    batch = len(terms.c)
    member = _broadcast_index(member, batch)
    degree = sum(order for group in generating_on_both_sides(state) for order in group.orders)
    panel_width, first_panels, panel_counts = _panels(terms, degree)
    points = int(panel_counts.sum()) * len(_NODES) * batch
    if not state.generating:
        # A shot needs as many proposals, on average, as the total mass of the magnitudes.
        proposals = np.exp(terms.log_mass).sum(1)[member].sum()
        if proposals < points:
            return _by_rejection(terms, member, rng)
    if points > _MOST_POINTS:
        raise TermLimitError(
            f"Sampling a quadrature needs {points:,} points to resolve its distribution, and "
            f"{_MOST_POINTS:,} are allowed. Use smaller amplitudes, or count fewer photons."
        )
    density: Density = terms.density
    if state.generating:
        density = partial(_exact_density, state, mode, norm)
    return _by_inversion(density, panel_width, ranges(first_panels, panel_counts), member, rng)


# The density as a sum of complex Gaussians


class _Terms(NamedTuple):
    """Complex Gaussians exp(c + b x + A x²/2). Each array has the axes (batch, terms)."""

    A: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @property
    def width(self) -> np.ndarray:
        """The standard deviation of each term's magnitude."""
        return (-self.A.real) ** -0.5

    @property
    def centre(self) -> np.ndarray:
        """The peak of each term's magnitude."""
        return -self.b.real / self.A.real

    @property
    def log_mass(self) -> np.ndarray:
        """The logarithm of the integral of each term's magnitude."""
        log_peak = self.c.real + 0.5 * self.b.real * self.centre
        return log_peak + np.log(self.width * (2 * np.pi) ** 0.5)

    def significant(self) -> "_Terms":
        """Keep each batch member's largest terms: as many as any member needs."""
        log_mass = self.log_mass
        count = max(1, (log_mass > _NEGLIGIBLE).sum(1).max())
        kept = np.argpartition(-log_mass, count - 1, axis=1)[:, :count]
        return _Terms(*(np.take_along_axis(array, kept, 1) for array in self))

    def merged(self) -> "_Terms":
        """Add up the terms with equal A and b, of which a lattice has many. The batch must be 1."""
        # `coinciding_classes` compares linear terms, so (A, b) is passed as the b of two variables.
        shapes = np.stack([self.A, self.b], -1)
        one_group = np.zeros(self.c.shape[1], np.intp)
        classes = coinciding_classes(
            Gaussians((0, 1), np.zeros((1, 1, 2, 2)), one_group, shapes, self.c)
        )
        if classes is None:
            return self
        # Each class is summed relative to its largest term, so that no exponential overflows.
        class_count = classes.max() + 1
        largest = np.full(class_count, -np.inf)
        np.maximum.at(largest, classes, self.c[0].real)
        sums = np.zeros(class_count, complex)
        np.add.at(sums, classes, np.exp(self.c[0] - largest[classes]))
        kept = representatives(classes, class_count)
        return _Terms(self.A[:, kept], self.b[:, kept], (largest + np.log(sums + 1e-300))[None])

    def at(self, x: np.ndarray, member: Index) -> tuple[np.ndarray, np.ndarray]:
        """Return the real part of the sum, and the sum of the magnitudes, at each point.

        Each point has its own batch member.
        """
        total = np.empty(len(x))
        envelope = np.empty(len(x))
        step = max(1, _TILE // self.c.shape[1])
        for start in range(0, len(x), step):
            tile = slice(start, start + step)
            A, b, c = self if len(self.c) == 1 else (array[member[tile]] for array in self)
            points = x[tile, None]
            magnitudes = np.exp(c.real + points * (b.real + 0.5 * points * A.real))
            phases = c.imag + points * (b.imag + 0.5 * points * A.imag)
            total[tile] = (magnitudes * np.cos(phases)).sum(1)
            envelope[tile] = magnitudes.sum(1)
        return total, envelope

    def density(self, x: np.ndarray) -> np.ndarray:
        """Return the real part of the sum for every batch member, with the axes (batch, points)."""
        batch = len(self.c)
        total, _ = self.at(np.tile(x, batch), np.arange(batch).repeat(len(x)))
        return total.reshape(batch, -1)


def _terms(state: State, mode: Label, norm: np.ndarray) -> _Terms:
    """Return the normalised density's terms.

    With generating variables they are only the Gaussians that polynomials multiply. Their masses
    then say nothing, so none is dropped.
    """
    in_tiles = _density_terms if state.density or state.generating else _ket_terms
    tiles = in_tiles(state, mode, norm)
    terms = _Terms(*(np.concatenate(arrays, axis=1) for arrays in zip(*tiles, strict=True)))
    if state.generating:
        return terms
    terms = terms.significant()
    return terms.merged() if len(terms.c) == 1 else terms


def _density_terms(state: State, mode: Label, norm: np.ndarray) -> Iterator[_Terms]:
    """Yield a term for each Gaussian of the mode's reduced density operator, a tile at a time."""
    for table, weights in mode_terms(state, (mode,)):
        table = to_marginal(table, mode, _ANGLE_OF_X).restricted((X,))
        c = table.c + np.log(weights[..., 0] / norm[:, None] + 1e-300)
        yield _Terms(*np.broadcast_arrays(table.A_per_term[..., 0, 0], table.b[..., 0], c))


def _ket_terms(state: State, mode: Label, norm: np.ndarray) -> Iterator[_Terms]:
    """Yield a term for each pair of kets that is not negligible, a block of pairs at a time.

    A block is a stack of rectangles, each of some bras i by some kets j. With all the other modes
    traced out, the pair (i, j) is a Gaussian in x with c = p_i·q_j and b = bra_b_i + ket_b_j. Most
    pairs of distant kets are negligible, and are never formed.
    """
    state = state.with_gaussians(state.gaussians.mapped(TO_WAVEFUNCTION, (mode,), (X,)))
    register = state.register
    amplitudes = register.amplitudes.reshape(*register.amplitudes.shape[:2], -1)
    log_sizes = np.log(np.linalg.norm(amplitudes, axis=-1) + 1e-300) - 0.5 * np.log(norm)[:, None]
    # Only rows with the same bits on the pinned qubits interfere.
    _, sector = distinct(pack(register.bits))
    kets = state.kets(sector)
    pairs = Pairs(kets, kets, state.environment, state.limits, kept=(X,))
    # The blocks are limited only by memory, and those below the diagonal are left out.
    for block in pairs.blocks(per_pair=1, per_row=amplitudes.shape[-1], side=1 << 30, upper=True):
        p, q, bra_b, ket_b, A = pairs.pairing.halves(*pairs.terms_of(block))
        # The bra and the ket each have a variable x. Summing over the two sets them equal.
        bra_b = bra_b.sum(-1)
        ket_b = ket_b.sum(-1)
        A = A.sum((-2, -1))[..., None]
        log_masses = _pair_log_masses(
            p, q, bra_b, ket_b, A, log_sizes[:, block.bra], log_sizes[:, block.ket]
        )
        stack, i, j = (log_masses.max(axis=0) > _NEGLIGIBLE).nonzero()
        # Only the real part of the sum counts, so a pair (i, j) stands for (j, i) too.
        multiplicity = np.full(len(i), 2)
        if block.diagonal:
            is_upper = i <= j
            stack, i, j = stack[is_upper], i[is_upper], j[is_upper]
            multiplicity = np.where(i < j, 2, 1)
        if not len(stack):
            continue
        bra = amplitudes[:, block.bra[stack, i]]
        ket = amplitudes[:, block.ket[stack, j]]
        weights = multiplicity * (bra.conj() * ket).sum(-1) / norm[:, None]
        c = (p[:, stack, i] * q[:, stack, j]).sum(-1) + np.log(weights + 1e-300)
        b = bra_b[:, stack, i] + ket_b[:, stack, j]
        yield _Terms(*np.broadcast_arrays(A[:, _broadcast_index(stack, A.shape[1]), 0], b, c))


def _pair_log_masses(
    p: np.ndarray,
    q: np.ndarray,
    bra_b: np.ndarray,
    ket_b: np.ndarray,
    A: np.ndarray,
    bra_log_sizes: np.ndarray,
    ket_log_sizes: np.ndarray,
) -> np.ndarray:
    """Bound the logarithm of each pair's mass from above, with the axes (batch, stack, i, j).

    With the variance v = −1/Re A, the pair's Gaussian has the log mass

        Re(p_i·q_j) + v (Re bra_b_i + Re ket_b_j)²/2 + log(2πv)/2,

    to which the log sizes of the two rows' amplitudes are added. Each summand is something of i
    times something of j, so one real matrix product gives them all.
    """
    variance = -1 / A.real
    of_bra = bra_log_sizes + 0.5 * (variance * bra_b.real**2 + np.log(2 * np.pi * variance))
    of_ket = ket_log_sizes + 0.5 * variance * ket_b.real**2
    one = np.ones((1, 1, 1, 1))
    bra_factors = [p.real, -p.imag, (variance * bra_b.real)[..., None], of_bra[..., None], one]
    ket_factors = [q.real, q.imag, ket_b.real[..., None], one, of_ket[..., None]]
    return xp.concatenate(bra_factors, -1) @ xp.transposed(xp.concatenate(ket_factors, -1))


# Rejection


def _by_rejection(terms: _Terms, member: Index, rng: np.random.Generator) -> np.ndarray:
    """Propose x from the sum of the terms' magnitudes, and accept it with p(x) over that sum."""
    masses = np.exp(terms.log_mass)
    centre = terms.centre
    width = terms.width
    tries = int(np.ceil(masses.sum(1).mean()))
    drawn = np.empty(len(member))
    waiting = np.arange(len(member))
    while len(waiting):
        repeats = min(tries, max(1, _TILE // len(waiting)))
        shot = waiting.repeat(repeats)
        owner = member[shot]
        term = categorical(masses, owner, rng)
        proposals = rng.normal(centre[owner, term], width[owner, term])
        density, envelope = terms.at(proposals, owner)
        accepted = rng.random(len(proposals)) * envelope < density
        done, first_accepted = np.unique(shot[accepted], return_index=True)
        drawn[done] = proposals[accepted][first_accepted]
        waiting = np.setdiff1d(waiting, done, assume_unique=True)
    return drawn


# Inversion


def _panels(terms: _Terms, degree: int) -> tuple[float, Index, Index]:
    """Choose a panel width that resolves every term, and find the panels that some term reaches.

    Panel k covers x from k to k + 1 widths. A polynomial of this `degree` d widens a Gaussian, and
    its spectrum, by √(2d) standard deviations.

    Returns:
        The width; and the first panel and the number of panels of some ranges that do not overlap.
    """
    deviations = _TAIL + (2 * degree) ** 0.5
    centre = terms.centre
    extent = deviations * terms.width
    # A term's phase has the wave number Im(b + Ax), and its magnitude adds a spectrum of its own.
    fringes = np.abs(terms.b.imag + terms.A.imag * centre) + np.abs(terms.A.imag) * extent
    panel_width = _PHASE_PER_PANEL / (fringes + deviations / terms.width).max()
    starts = np.floor((centre - extent).ravel() / panel_width).astype(np.intp)
    order = starts.argsort()
    ends = np.ceil((centre + extent).ravel()[order] / panel_width).astype(np.intp)
    # From left to right, each term's range begins no earlier than all those before it have ended.
    ends = np.maximum.accumulate(ends)
    starts = np.maximum(starts[order], np.append(starts.min(), ends[:-1]))
    return float(panel_width), starts, ends - starts


def _by_inversion(
    density: Density, panel_width: float, panels: Index, member: Index, rng: np.random.Generator
) -> np.ndarray:
    """Draw each shot's panel by its mass, and then invert the integral of the density within it."""
    values = density(((panels[:, None] + 0.5 + 0.5 * _NODES) * panel_width).ravel())
    # The axes are (batch, panels, Chebyshev coefficients).
    integrals = values.reshape(len(values), len(panels), -1) @ _TO_INTEGRAL * (panel_width / 2)
    masses = integrals.sum(-1)  # Every Chebyshev polynomial is 1 at a panel's upper end.
    error = np.abs(masses.sum(1) - 1).max()
    if not error < _MOST_MASS_ERROR:
        raise PrecisionError(
            f"A quadrature's distribution must integrate to 1, but is off by {error:.1e} in double "
            "precision. Count fewer photons, or avoid superposing nearly equal states."
        )
    panel = categorical(masses, member, rng)
    goals = rng.random(len(member)) * masses[member, panel]
    within_panel = np.zeros(len(member))
    for start in range(0, len(member), _SHOTS_AT_ONCE):
        shots = slice(start, start + _SHOTS_AT_ONCE)
        series = integrals[member[shots], panel[shots]].T.copy()
        within_panel[shots] = _crossing(series, goals[shots])
    return np.asarray((panels[panel] + 0.5 + 0.5 * within_panel) * panel_width)


def _crossing(series: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Return the u in [−1, 1] at which each Chebyshev series reaches its goal.

    `series` has the axes (coefficients, shots), and each rises from 0 at u = −1.
    """
    middle = np.zeros(len(goals))  # of the interval that holds the answer
    value_below = np.zeros(len(goals))  # at that interval's lower end
    value_above = series.sum(0)  # at its upper end
    for half_width in 0.5 ** np.arange(1, _BISECTIONS + 1):
        value = chebyshev.chebval(middle, series, tensor=False)
        is_below = value < goals
        value_below = np.where(is_below, value, value_below)
        value_above = np.where(is_below, value_above, value)
        middle += np.where(is_below, half_width, -half_width)
    rise = np.maximum(value_above - value_below, 1e-300)
    along_chord = (2 * (goals - value_below) / rise - 1).clip(-1, 1)
    return middle + half_width * along_chord
