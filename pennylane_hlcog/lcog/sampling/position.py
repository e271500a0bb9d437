"""Draw x, at hbar = 1, from a sum of complex Gaussians.

Rejection from the terms' magnitudes is exact and cheap for a few shots, but stalls when the terms
cancel. Inverting the distribution function, interpolated on panels, costs the same at any
cancellation, but must resolve every fringe. Whichever is cheaper is used.
"""

from collections.abc import Callable, Iterator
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
from ..runtime.indexing import Index, distinct, pack, ranges
from ..runtime.labels import Label
from ..state.density import generating_on_both_sides, mode_terms
from ..state.merge import coinciding
from ..state.model import State
from .discrete import categorical

_NEGLIGIBLE = np.log(1e-15)  # a term of the distribution, which integrates to 1
_TAIL = 8.0  # standard deviations
_NODES = chebyshev.chebpts1(24)
_PHASE_PER_PANEL = 16.0  # what 24 nodes interpolate to 1e-9
_TO_INTEGRAL = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(_NODES, 23)), lbnd=-1).T
_MAX_POINTS = 1 << 24
_TILE = 1 << 18
# The cumulative distribution is inverted for this many shots at a time. It does not change them.
_SHOTS_AT_ONCE = 1 << 13


class _Terms(NamedTuple):
    """Gaussians exp(c + b x + A x²/2), each array with shape (batch, terms)."""

    A: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @property
    def width(self) -> np.ndarray:
        return (-self.A.real) ** -0.5

    @property
    def centre(self) -> np.ndarray:
        return -self.b.real / self.A.real

    @property
    def log_mass(self) -> np.ndarray:
        """The logarithm of the integral of each term's magnitude."""
        return (
            self.c.real + 0.5 * self.b.real * self.centre + np.log(self.width * (2 * np.pi) ** 0.5)
        )

    def significant(self) -> "_Terms":
        """For each member, its largest terms: as many as any member needs."""
        sizes = self.log_mass
        count = max(1, (sizes > _NEGLIGIBLE).sum(1).max())
        kept = np.argpartition(-sizes, count - 1, axis=1)[:, :count]
        return _Terms(*(np.take_along_axis(x, kept, 1) for x in self))

    def merged(self) -> "_Terms":
        """For one state: add up the terms of one shape, of which a lattice has many."""
        shapes = np.stack([self.A, self.b], -1)
        empty, group = np.zeros((1, 1, 2, 2)), np.zeros(self.c.shape[1], np.intp)
        classes = coinciding(Gaussians((0, 1), empty, group, shapes, self.c))
        if classes is None:
            return self
        top = np.full(classes.max() + 1, -np.inf)
        np.maximum.at(top, classes, self.c[0].real)
        sums, kept = np.zeros(len(top), complex), np.empty(len(top), np.intp)
        np.add.at(sums, classes, np.exp(self.c[0] - top[classes]))
        kept[classes] = np.arange(len(classes))
        return _Terms(self.A[:, kept], self.b[:, kept], (top + np.log(sums + 1e-300))[None])

    def at(self, x: np.ndarray, member: Index) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the terms, and of their magnitudes, for one member at each point."""
        total, envelope = np.empty(len(x)), np.empty(len(x))
        step = max(1, _TILE // self.c.shape[1])
        for start in range(0, len(x), step):
            part = slice(start, start + step)
            A, b, c = self if len(self.c) == 1 else (array[member[part]] for array in self)
            points = x[part, None]
            sizes = np.exp(c.real + points * (b.real + 0.5 * points * A.real))
            phases = c.imag + points * (b.imag + 0.5 * points * A.imag)
            total[part], envelope[part] = (sizes * np.cos(phases)).sum(1), sizes.sum(1)
        return total, envelope


def _density_terms(state: State, mode: Label, norm: np.ndarray) -> Iterator[_Terms]:
    for table, weights in mode_terms(state, (mode,)):
        table = to_marginal(table, mode, np.zeros((1, 1, 1))).restricted((X,))
        c = table.c + np.log(weights[..., 0] / norm[:, None] + 1e-300)
        yield _Terms(*np.broadcast_arrays(table.spread_A[..., 0, 0], table.b[..., 0], c))


def _ket_terms(state: State, mode: Label, norm: np.ndarray) -> Iterator[_Terms]:
    """Most pairs of distant kets are negligible, which one real matrix product shows."""
    state = state.with_gaussians(state.gaussians.mapped(TO_WAVEFUNCTION, (mode,), (X,)))
    amplitudes = state.register.amplitudes.reshape(*state.register.amplitudes.shape[:2], -1)
    sizes = np.log(np.linalg.norm(amplitudes, axis=-1) + 1e-300) - 0.5 * np.log(norm)[:, None]
    kets = state.kets(distinct(pack(state.register.bits))[1])
    pairs = Pairs(kets, kets, state.environment, state.limits, kept=(X,))
    for block in pairs.blocks(1, amplitudes.shape[-1], 1 << 30, True):
        p, q, left, right, A = pairs.pairing.halves(*pairs.terms_of(block))
        left, right, A = left.sum(-1), right.sum(-1), A.sum((-2, -1))[..., None]
        variance = -1 / A.real
        u = sizes[:, block.bra] + 0.5 * (variance * left.real**2 + np.log(2 * np.pi * variance))
        v = sizes[:, block.ket] + 0.5 * variance * right.real**2
        rows = [p.real, -p.imag, (variance * left.real)[..., None], u[..., None], np.ones((1,) * 4)]
        columns = [q.real, q.imag, right.real[..., None], np.ones((1,) * 4), v[..., None]]
        masses = xp.concatenate(rows, -1) @ xp.transposed(xp.concatenate(columns, -1))
        stack, i, j = (masses.max(axis=0) > _NEGLIGIBLE).nonzero()
        # Only the real part of the sum counts, so a pair stands for its mirror image too.
        twice = 1 + (i < j) if block.diagonal else np.full(len(i), 2)
        upper = i <= j if block.diagonal else slice(None)
        stack, i, j, twice = stack[upper], i[upper], j[upper], twice[upper]
        if not len(stack):
            continue
        bra, ket = amplitudes[:, block.bra[stack, i]], amplitudes[:, block.ket[stack, j]]
        weights = twice * (bra.conj() * ket).sum(-1) / norm[:, None]
        c = (p[:, stack, i] * q[:, stack, j]).sum(-1) + np.log(weights + 1e-300)
        b = left[:, stack, i] + right[:, stack, j]
        yield _Terms(*np.broadcast_arrays(A[:, stack * (A.shape[1] > 1), 0], b, c))


def _terms(state: State, mode: Label, norm: np.ndarray) -> _Terms:
    """The normalised distribution; with held variables, the Gaussians that polynomials multiply."""
    tiles = (_density_terms if state.density or state.generating else _ket_terms)(state, mode, norm)
    terms = _Terms(*(np.concatenate(arrays, axis=1) for arrays in zip(*tiles, strict=True)))
    if state.generating:
        return terms
    terms = terms.significant()
    return terms.merged() if len(terms.c) == 1 else terms


def draw_position(state: State, mode: Label, member: Index, rng: np.random.Generator) -> np.ndarray:
    if (alpha := state.frames.get(mode)) is not None:
        drawn = draw_position(state.forgetting_frames((mode,)), mode, member, rng)
        return np.asarray(drawn + 2**0.5 * alpha.real[member % len(alpha)])
    norm = checked_readout(state).norm

    def exact_density(x: np.ndarray) -> np.ndarray:
        return np.asarray(marginal(state, mode, x, np.zeros((1, 1, 1))) / norm[:, None])

    if mode in state.register.levels:
        half_width = radius(state.register.levels[mode])
        width = _PHASE_PER_PANEL / (2 * half_width)
        panels = np.arange(-int(half_width / width) - 1, int(half_width / width) + 1)
        return _by_inversion(exact_density, width, panels, member * (len(norm) > 1), rng)
    if len(state.gaussians) == 1 and not state.generating:
        normal = next(_density_terms(state, mode, norm))
        member = member if len(normal.c) > 1 else 0 * member
        return rng.normal(normal.centre[member, 0], normal.width[member, 0])
    terms = _terms(state, mode, norm)
    member = member if len(terms.c) > 1 else 0 * member
    degree = sum(order for group in generating_on_both_sides(state) for order in group.orders)
    width, starts, lengths = _panels(terms, degree)
    points = int(lengths.sum()) * len(_NODES) * len(terms.c)
    if not state.generating and np.exp(terms.log_mass).sum(1)[member].sum() < points:
        return _by_rejection(terms, member, rng)
    if points > _MAX_POINTS:
        raise TermLimitError(
            f"Sampling a quadrature needs {points:,} points to resolve its distribution, and "
            f"{_MAX_POINTS:,} are allowed. Use smaller amplitudes, or count fewer photons."
        )

    def density(x: np.ndarray) -> np.ndarray:
        if state.generating:
            return exact_density(x)
        batch = np.arange(len(terms.c))
        return terms.at(np.tile(x, len(batch)), batch.repeat(len(x)))[0].reshape(len(batch), -1)

    return _by_inversion(density, width, ranges(starts, lengths), member, rng)


def _panels(terms: _Terms, degree: int) -> tuple[float, Index, Index]:
    """A width that resolves every term, and the runs of panels that some term reaches.

    A polynomial of degree d widens a Gaussian, and its spectrum, by sqrt(2d) standard deviations.
    """
    half_width = _TAIL + (2 * degree) ** 0.5
    centre, extent = terms.centre, half_width * terms.width
    fringes = np.abs(terms.b.imag + terms.A.imag * centre) + np.abs(terms.A.imag) * extent
    width = _PHASE_PER_PANEL / (fringes + half_width / terms.width).max()
    low = np.floor((centre - extent).ravel() / width).astype(np.intp)
    order = low.argsort()
    high = np.ceil((centre + extent).ravel()[order] / width).astype(np.intp)
    high = np.maximum.accumulate(high)
    low = np.maximum(low[order], np.append(low.min(), high[:-1]))
    return float(width), low, high - low


def _by_rejection(terms: _Terms, member: Index, rng: np.random.Generator) -> np.ndarray:
    masses, centre, width = np.exp(terms.log_mass), terms.centre, terms.width
    tries = int(np.ceil(masses.sum(1).mean()))
    drawn, waiting = np.empty(len(member)), np.arange(len(member))
    while len(waiting):
        shot = waiting.repeat(min(tries, max(1, _TILE // len(waiting))))
        owner = member[shot]
        term = categorical(masses, owner, rng)
        x = rng.normal(centre[owner, term], width[owner, term])
        total, envelope = terms.at(x, owner)
        accepted = rng.random(len(x)) * envelope < total
        done, first = np.unique(shot[accepted], return_index=True)
        drawn[done] = x[accepted][first]
        waiting = np.setdiff1d(waiting, done, assume_unique=True)
    return drawn


def _crossing(series: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """Where each rising Chebyshev series reaches its goal: by bisection, then along a chord."""
    x, low, high = np.zeros(len(goal)), 0 * goal, series.sum(0)
    for step in 0.5 ** np.arange(1, 18):
        value = chebyshev.chebval(x, series, tensor=False)
        below = value < goal
        low, high = np.where(below, value, low), np.where(below, high, value)
        x += np.where(below, step, -step)
    return x + step * (2 * (goal - low) / np.maximum(high - low, 1e-300) - 1).clip(-1, 1)


def _by_inversion(
    density: Callable[[np.ndarray], np.ndarray],
    width: float,
    panels: Index,
    member: Index,
    rng: np.random.Generator,
) -> np.ndarray:
    values = density(((panels[:, None] + 0.5 + 0.5 * _NODES) * width).ravel())
    integrals = values.reshape(len(values), len(panels), -1) @ _TO_INTEGRAL * (width / 2)
    masses = integrals.sum(-1)
    if not (error := np.abs(masses.sum(1) - 1).max()) < 1e-3:
        raise PrecisionError(
            f"A quadrature's distribution must integrate to 1, but is off by {error:.1e} in double "
            "precision. Count fewer photons, or avoid superposing nearly equal states."
        )
    panel = categorical(masses, member, rng)
    drawn = np.zeros(len(member))
    goal = rng.random(len(member)) * masses[member, panel]
    for start in range(0, len(member), _SHOTS_AT_ONCE):
        part = slice(start, start + _SHOTS_AT_ONCE)
        series = integrals[member[part], panel[part]].T.copy()
        drawn[part] = _crossing(series, goal[part])
    return np.asarray((panels[panel] + 0.5 + 0.5 * drawn) * width)
