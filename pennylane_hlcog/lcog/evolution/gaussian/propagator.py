"""An evolution that is Gaussian for each state of the qubits, as one map for each.

Under a drive, each short step is solved by collocation at Gauss's nodes, as in Hairer, Lubich and
Wanner, "Geometric Numerical Integration". The steps' maps are then composed in a tree, so nothing
depends on the brightness or the temperature.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ... import xp
from ...fock.axes import known
from ...gaussian.linalg import doubled, identity, is_long
from ...gaussian.maps import GaussianMap
from ...gaussian.operators import TermSum, Word
from ...gaussian.polynomial import Polynomial
from ...gaussian.semigroup import Flow, exponential_map, motion, rounding, short_flow
from ...runtime.error_estimates import EPSILON, Cause, ErrorEstimates
from ...runtime.errors import NoSteadyState, PrecisionError, no_derivative
from ...runtime.indexing import Bits, Index, ranges
from ...runtime.labels import Hidden, Label, Labels, both_sides
from ...runtime.limits import Limits
from ...runtime.parallel import collecting_warnings
from ...xp import Array
from ..drive import Drive, GeneratorTerm
from ..generator import Generator
from ..heisenberg import mean_rates

# With these nodes, a step of norm 2 leaves less than 1e-13. Iteration k adds a term of size 2ᵏ/k!,
# and the forces take two more.
_NODES, _ITERATIONS = 8, 23
# The first term that is left out is this small in a step of norm 2, and no larger in a shorter one.
_LEFT_OUT = 2.0 ** (_ITERATIONS + 1) / factorial(_ITERATIONS + 1)
# Up to this many iterations take less time than one inverse, as timed on one and two modes.
FEW_ITERATIONS = 14
# After this many lifetimes nothing is left in double precision, even of a bright state.
_DECAYS, _LONGER_TIMES = 50.0, 5
# Light passes down a cascade of equal cavities as a Laguerre polynomial times exp(−t), which delays
# it by two lifetimes in each. Twice that also lets the longer tail fall below exp(−50).
_DECAYS_PER_MODE = 4.0
_FORGOTTEN = 1e-17  # of an initial amplitude: above what those lifetimes leave, and below rounding
_TURNING = 1e-6  # of the fastest rate: an undamped frequency that is surely not rounding
_SHAKE = 1e-3  # of the slowest rate, for a trained weight
_UNRESOLVED = 1e-15  # a damping, beside the largest frequency
_SMALL_SYSTEM = 64  # unknowns, up to which one inverse is cheaper than iterating
# The entries of the matrices at the nodes of the steps that are solved together. It is set by hand
# to keep the work space within tens of megabytes, and changes no result.
COLLOCATED_AT_ONCE = 1 << 16


def is_gaussian(parts: Iterable[GeneratorTerm]) -> bool:
    """Whether H is quadratic and each jump linear, for each bit string, and no qubit flips."""
    return all(
        polynomial.degree <= 3 - len(part.operators)
        and not (shape.chain or shape.matrices)
        and all(letter == "Z" for _, letter in shape.word)
        for part in parts
        for operator in part.operators
        for shape, polynomial in operator.terms.items()
    )


def _right(mode: Label) -> Label:
    """In a polynomial, `Bra` already names the source of a†."""
    return Hidden(("right", mode))


def _from_the_right(polynomial: Polynomial) -> Polynomial:
    """ρ -> ρ P†, as an operator on the bra's variables."""
    return Polynomial(
        {
            frozenset((_right(mode), up, down) for mode, up, down in monomial): xp.conj(weight)
            for monomial, weight in polynomial.terms.items()
        }
    )


class Blocks:
    """The generator in each row of `bits`, which are the ket's and then for an operator the bra's.

    Its arrays have a first axis that runs over the rows, and then over `batch` members.
    """

    def __init__(
        self, density: bool, qubits: Labels, modes: Labels, bits: Bits, batch: int
    ) -> None:
        self.density, self.qubits, self.bits, self.batch = density, qubits, bits, batch
        self.sources = both_sides((*modes, *map(_right, modes * density)))

    def spread(self, value: Array) -> Array:
        if len(self.bits) == 1 or np.size(xp.detach(value)) == 1:
            return value
        return xp.take(value, np.tile(np.arange(self.batch), len(self.bits)), 0)

    def _signs(self, word: Word, side: int) -> Array:
        at = [side * len(self.qubits) + self.qubits.index(qubit) for qubit, _ in word]
        return (1.0 - 2 * (self.bits[:, at].sum(1) % 2)).repeat(self.batch) if at else 1.0

    def _on_side(self, operator: TermSum, side: int) -> Polynomial:
        return Polynomial.sum(
            Polynomial({m: self.spread(w) * self._signs(s.word, side) for m, w in p.terms.items()})
            for s, p in operator.terms.items()
        )

    def _half(self, part: GeneratorTerm, side: int) -> Polynomial:
        left = self._on_side(part.left, side)
        if part.right is None:
            return left.scaled(-1j)
        return (self._on_side(part.right, side).adjoint() @ left).scaled(-0.5)

    def hessian(self, parts: Sequence[GeneratorTerm]) -> Array:
        terms = [self._half(part, 0) for part in parts]
        for part in parts if self.density else ():
            terms.append(_from_the_right(self._half(part, 1)))
            for ket, bra in (part, part[::-1]) if part.right is not None else ():
                leap = self._on_side(ket, 0) @ _from_the_right(self._on_side(bra, 1))  # type: ignore[arg-type]
                terms.append(leap.scaled(0.5))
        hessian = Polynomial.sum([Polynomial.constant(0.0), *terms]).hessian(self.sources)
        return xp.broadcast(hessian, (len(self.bits) * self.batch, *hessian.shape[1:]))

    def split(self, action: GaussianMap) -> list[GaussianMap]:
        size = action.c.shape[0] // len(self.bits)  # type: ignore[union-attr]
        return [action[k * size : (k + 1) * size] for k in range(len(self.bits))]


def constant_maps(
    generator: Generator, qubits: Labels, bits: Bits, time: Array
) -> list[GaussianMap]:
    H, jumps, modes = generator.hamiltonian, generator.jumps, generator.wires[len(qubits) :]
    blocks = Blocks(generator.density, qubits, modes, bits, max(generator.batch, time.shape[0]))
    rate = H.rate + sum(jump.rate**2 for jump in jumps)
    if is_long(rate * xp.detach(time)) or any(map(xp.is_extended, H.weights)):
        H, time, jumps = H.extended(), xp.extended(time), tuple(jump.extended() for jump in jumps)
    hessian = blocks.hessian([GeneratorTerm(H), *(GeneratorTerm(jump, jump) for jump in jumps)])
    return blocks.split(exponential_map(hessian * blocks.spread(time).reshape(-1, 1, 1)))


def settling_time(generator: Generator, qubits: Labels, bits: Bits) -> float:
    """A time after which the map of each block has stopped changing, or has vanished."""
    plain, modes = generator.with_arrays(xp.detach), generator.wires[len(qubits) :]
    lifetimes = _DECAYS + _DECAYS_PER_MODE * max(len(modes) - 1, 0)
    if not qubits:
        values = mean_rates(plain)
        slowest, floor = values.real.min(1), _UNRESOLVED * np.abs(values.real).max(1)
        if (slowest > floor).all():
            return lifetimes / float(slowest.min())
        if (slowest < -floor).any():
            raise NoSteadyState("its gain exceeds its loss")
        is_undamped = np.abs(values.real) <= floor[:, None]
        if (is_undamped & (np.abs(values.imag) > _TURNING * np.abs(values).max())).any():
            raise NoSteadyState("part of it is undamped")
    blocks = Blocks(True, qubits, modes, bits, plain.batch)
    matrix = motion(blocks.hessian([part for _, part in plain.parts]))[0]
    half = matrix.shape[-1] // 2
    inner = np.r_[1:half, half + 1 : 2 * half]
    values = np.linalg.eigvals(matrix[:, inner][:, :, inner])
    rates = np.abs(values.real)
    rates = rates[rates > _UNRESOLVED * np.abs(values).max(1, keepdims=True, initial=0)]
    time = lifetimes / float(min(rates.min(initial=np.inf), plain.slowest_damping.min()))

    def has_settled(own: Generator) -> bool:
        with collecting_warnings():  # about maps that are only being compared
            ends = (np.full(1, factor * time) for factor in (1, 1.618034))
            first, second = (constant_maps(own, qubits, bits, end) for end in ends)
        return all(map(_has_settled, first, second))

    def shaken(x: Array) -> Array:
        return xp.detach(x) + _SHAKE * _DECAYS / time if xp.traced(x) else xp.untraced(x)

    try:
        for _ in range(_LONGER_TIMES):
            if has_settled(generator.with_arrays(xp.untraced)):
                if xp.traced(*generator.arrays) and not has_settled(generator.with_arrays(shaken)):
                    raise no_derivative()
                return time
            time *= 100
    except PrecisionError:
        raise NoSteadyState("its photons grow without end") from None
    raise NoSteadyState("part of it is undamped")


def without_memory(action: GaussianMap, is_endless: np.ndarray) -> GaussianMap:
    """The map after `settling_time`, with nothing left of the light that decays in endless members.

    What that finite time leaves would pass for weak light, on which a click could be conditioned.
    """
    if action.U is None or (transfer := xp.value(action.U)) is None:
        return action
    is_forgotten = (np.abs(transfer) < _FORGOTTEN) & is_endless[:, None, None]
    # Subtracting a constant keeps the derivatives of the entries that are zero only here.
    return replace(action, U=action.U - transfer * is_forgotten)


def _has_settled(first: GaussianMap, second: GaussianMap) -> bool:
    """The block of a coherence vanishes if anything tells its two sides apart."""
    pairs = ((a, b) for a, b in zip(first.parts(), second.parts(), strict=True) if a is not None)
    flat = [(a.reshape(len(a), -1), b.reshape(len(a), -1)) for a, b in pairs]  # type: ignore[union-attr]
    is_still = [np.abs(a - b).max(1) <= 1e-9 * np.maximum(np.abs(a).max(1), 1) for a, b in flat]
    is_gone = (second.c - first.c).real < -_DECAYS  # type: ignore[operator]
    return bool((np.all(is_still, 0) | is_gone).all())


@cache
def _collocation() -> tuple[np.ndarray, np.ndarray]:
    """Nodes between 0 and 1, and the matrix that integrates from 0 to each of them and to 1."""
    nodes = legendre.leggauss(_NODES)[0]
    series = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    integrals = legendre.legval(np.append(nodes, 1), legendre.legint(series, lbnd=-1))
    return 0.5 * (nodes + 1), 0.5 * integrals.T + 0j


def _iterations_for(radians: float) -> int:
    """For steps of up to this norm. The steps between the times of a series are often very short.

    Three are added for the two forces and for a derivative, whose sizes are not in the norm.
    """
    order = 0
    while order < _ITERATIONS and radians ** (order + 1) / factorial(order + 1) > _LEFT_OUT:
        order += 1
    return min(order + 3, _ITERATIONS)


def _collocated(matrices: Array, iterations: int) -> Array:
    """Y(1) for dY/dv = M(v) Y, from M at the nodes."""
    integrals, n = _collocation()[1], matrices.shape[-1]
    if n * _NODES <= _SMALL_SYSTEM and iterations > FEW_ITERATIONS:
        # With the unknowns in this order, no pivot is one of the forces, which may be huge.
        rows = matrices.transpose((0, 2, 3, 1))
        system = (rows[:, :, None] * integrals[:-1, None]).reshape(-1, n * _NODES, n * _NODES)
        at_nodes = xp.inv(identity(n * _NODES) - system) @ identity(n).repeat(_NODES, 0)
        return identity(n) + (rows * integrals[-1]).reshape(-1, n, n * _NODES) @ at_nodes
    flow = identity(n)
    for k in range(iterations):
        weights = integrals[-1:] if k == iterations - 1 else integrals[:-1]
        change = weights @ (matrices @ flow if k else matrices).reshape(-1, _NODES, n * n)
        flow = identity(n) + change.reshape(-1, len(weights), n, n)
    return flow[:, 0]


class _Rotation(NamedTuple):
    """The flow of a ket that nothing squeezes. It cannot overflow, and has no square root."""

    matrix: Array

    def after(self, first: "_Rotation") -> "_Rotation":
        return _Rotation(self.matrix @ first.matrix)

    def as_map(self) -> GaussianMap:
        """Its kets stay coherent states, which are far cheaper to hold."""
        size = self.matrix.shape[-1] // 2
        U = self.matrix[:, :size, :size]
        A = self.matrix[:, :size, size:] @ xp.transposed(U)
        if size == 1:
            return GaussianMap(c=0.5 * A[:, 0, 0])
        return GaussianMap(U=U[:, 1:, 1:], t=U[:, 0, 1:], b=A[:, 0, 1:], c=0.5 * A[:, 0, 0])


class DrivenMaps:
    """For a generator whose clock starts at 0 and runs forwards."""

    def __init__(self, generator: Generator, qubits: Labels, bits: Bits, limits: Limits) -> None:
        assert generator.drive is not None
        self.drive: Drive = generator.drive
        modes, self.limits = generator.wires[len(qubits) :], limits
        self.blocks = blocks = Blocks(generator.density, qubits, modes, bits, generator.batch)
        fixed = [
            GeneratorTerm(part.left.rounded(), part.right) for k, part in generator.parts if not k
        ]
        hessians = xp.stack([blocks.hessian(own) for own in (fixed, *zip(self.drive.parts))], 1)
        self.motions, self.traces = motion(hessians)
        self.size, inner = self.motions.shape[-1], np.abs(known(hessians))[..., 1:, 1:]
        norms = inner.sum(3).max((0, 2), initial=0)
        self.norms = norms[0] + norms[1:] @ self.drive.peaks
        self.squeezes = generator.density or any(
            sum(up - down for _, up, down in monomial) in (2, -2)
            for operator in generator.operators
            for polynomial in operator.terms.values()
            for monomial in polynomial.terms
        )

    def _steps(self, piece: Index, first: Array, length: Array, row: Index, iterations: int) -> Any:
        """For arrays (1 or rows, steps), and the generator's rows that they are for."""
        (nodes, integrals), n = _collocation(), self.size
        drive = self.drive
        own = drive.coefficients
        if own.shape[0] > 1:
            own = xp.take(own, row % self.blocks.batch, 0)
        own = Drive(drive.parts, drive.edges, own, drive.start).within(piece, first, length)
        values = own @ nodes ** np.arange(own.shape[3])[:, None]
        values = xp.concatenate([np.ones((1, 1, 1, 1)), values], 1) * length[:, None, :, None]
        weights = values.reshape(values.shape[0], values.shape[1], -1).swapaxes(1, 2) + 0j
        flat = xp.take(self.motions, row, 0).reshape(len(row), -1, n * n)
        steps_at_once = max(COLLOCATED_AT_ONCE // (len(row) * _NODES * n * n), 1)
        flows = []
        for node in range(0, weights.shape[1], steps_at_once * _NODES):
            at_nodes = weights[:, node : node + steps_at_once * _NODES] @ flat
            solved = _collocated(at_nodes.reshape(-1, _NODES, n, n), iterations)
            flows.append(solved.reshape(len(row), -1, n, n))
        flow = xp.concatenate(flows, 1).reshape(-1, n, n)
        if not self.squeezes:
            return _Rotation(flow)
        traces = (weights @ xp.take(self.traces, row, 0)[..., None]).reshape(-1, _NODES)
        return short_flow(flow, traces @ integrals[-1])

    def _require_room(self, steps: float) -> None:
        """Check the flows of so many steps, in every block and for every member of the generator.

        The members of a series of times share one grid, so it counts once, and not for each.
        """
        entries = len(self.blocks.bits) * steps * self.size**2
        products = entries * _NODES * _ITERATIONS * (self.size + 8)
        # The tree of products holds about four copies, and a gradient keeps every node's too.
        is_traced = xp.traced(self.motions, self.drive.coefficients)
        copies = 4 * (_NODES if is_traced else 1)
        limits = self.limits if self.blocks.batch > 1 else replace(self.limits, members=1)
        limits.require_work(1, products)
        limits.require_entries(
            copies * int(entries), "Drive for fewer cycles, or work in a rotating frame."
        )
        limits.require_work(1, products * self.blocks.batch)

    def _grid(self, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the steps, and how often each is halved, because nothing moves in it."""
        drive, own = self.drive, known(self.drive.coefficients)
        edges = np.union1d(drive.edges, stops)
        piece, widths = drive.piece_at(edges[:-1]), np.diff(edges)
        radians = self.norms[piece] * widths
        moves = np.abs(own[..., 1:]).sum(3).max(0) > 1e-14 * drive.peaks.max(1, keepdims=True)
        rests = ~moves.any(0)[piece] & (own.shape[3] == 1 or not xp.traced(drive.coefficients))
        rests &= radians > 16
        counts = np.where(rests, 1, np.floor(radians / (1 if self.squeezes else 2)) + 1)
        self._require_room(counts.sum())
        counts = counts.astype(np.intp)
        which = np.arange(len(counts)).repeat(counts)
        within = ranges(np.zeros_like(counts), counts)
        halvings = np.where(rests, np.frexp(radians)[1], 0)[which]
        return np.append(edges[which] + within * (widths / counts)[which], edges[-1]), halvings

    def maps(self, time: Array, member: Index, estimates: ErrorEstimates) -> list[GaussianMap]:
        """For each block: one map for each of these members, after its time."""
        offset = xp.take(self.drive.start, member % self.drive.start.shape[0], 0)
        return self.between(offset, time + offset, member, estimates)

    def between(
        self, begin: Array, end: Array, member: Index, estimates: ErrorEstimates
    ) -> list[GaussianMap]:
        """The same from one time to another, for each of these members."""
        drive, count, stops = self.drive, len(self.blocks.bits), np.append(known(begin), known(end))
        (edges, halvings), rows = self._grid(stops), np.arange(self.motions.shape[0])
        first, length = edges[None, :-1], np.diff(edges)[None] * 0.5**halvings
        piece = drive.piece_at(first)
        iterations = _iterations_for(float((self.norms[piece] * length).max()))
        steps = self._steps(piece, first, length, rows, iterations)
        kind, halvings = type(steps), np.tile(halvings, len(rows))
        steps = kind(*doubled(steps, lambda *x: kind(*x).after(kind(*x)), halvings))
        row = (self.blocks.batch * np.arange(count)[:, None] + member).ravel()

        def by_row(x: Array) -> Array:
            return xp.take(x, np.arange(len(row)) % len(member) % x.shape[0], 0)

        low, high = (by_row(known(time)) for time in (begin, end))
        total = _products(steps, len(rows), row, edges.searchsorted(low), edges.searchsorted(high))
        # Steps of no length carry the derivatives by the two ends, one order for each iteration.
        order = xp.orders_wanted(begin, end)
        if xp.traced(end):
            change, piece = by_row(end) - high, drive.piece_at(np.nextafter(high, low))
            total = self._steps(piece[:, None], high[:, None], change[:, None], row, order).after(
                total
            )
        if xp.traced(begin):
            first, piece = by_row(begin)[:, None], drive.piece_at(low)[:, None]
            total = total.after(self._steps(piece, first, low[:, None] - first, row, order))
        action = total.as_map()
        error = EPSILON * float(self.norms @ np.diff(drive.edges))
        if self.blocks.density and action.A is not None:
            error = rounding(error + EPSILON, np.zeros(1), known(action.A))
        estimates.add_rounding(error, Cause.HOT_EVOLUTION)
        return self.blocks.split(action)


def _products(steps: Any, rows: int, row: Index, low: Index, high: Index) -> Any:
    """The product of the steps from `low` up to `high` in each `row`, from those of 1, 2, 4..."""
    kind, one = type(steps), identity(steps[0].shape[-1])[None]
    nothing = Flow(0 * one, 0 * one, one, np.zeros(1, complex)) if kind is Flow else _Rotation(one)

    def taken(flow: Any, index: Index) -> Any:
        return kind(*(xp.take(x, index, 0) for x in flow))

    early = late = None
    length = steps[0].shape[0] // rows
    while True:
        at_start = (low % 2 == 1) & (low < high)
        at_end = (high % 2 == 1) & (low + at_start < high)
        if at_start.any() or at_end.any() or late is None:
            padded = [xp.concatenate(pair, 0) for pair in zip(nothing, steps, strict=True)]
        if at_start.any():
            own = taken(padded, at_start * (row * length + low + 1))
            early = own if early is None else own.after(early)
        if at_end.any() or late is None:
            own = taken(padded, at_end * (row * length + high))
            late = own if late is None else late.after(own)
        low, high = (low + 1) // 2, high // 2
        if not (low < high).any():
            return late if early is None else late.after(early)
        evens = (length * np.arange(rows)[:, None] + 2 * np.arange(length // 2)).ravel()
        steps, length = taken(steps, evens + 1).after(taken(steps, evens)), length // 2
