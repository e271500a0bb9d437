"""The propagator of a Gaussian evolution whose generator depends on time.

The generator is G(t) = G₀ + Σ_k f_k(t) G_k, where each coefficient function f_k is a polynomial in
each of some pieces of time. In a *block*, where the qubits have given bits (see `propagator.py`),
G(t) is quadratic in the Bargmann variables z and their derivatives ∂. So it moves (z, ∂) linearly,

    dY/dt = M(t) Y,    Y(0) = 1,

and the matrix Y determines the Gaussian map. One more variable, which is always 1, makes the forces
part of M. The rows are that variable z₀, the other z, and then their derivatives in the same order,
so Y is n × n with n = 2 (1 + variables). A force enters any product of the M at most twice: once
from z₀, and once into its derivative. The equation is solved in three stages.

1. Time is divided into steps, each within one piece, whose ‖M‖ · length is at most one or two
   *radians*.
2. All steps are solved at once, by collocation at Gauss's nodes, as in Hairer, Lubich and Wanner,
   "Geometric Numerical Integration".
3. The steps are composed in a binary tree, from which any interval between two edges can be read.

No state is involved, so nothing depends on the brightness or the temperature. Damping makes some
entries of Y grow exponentially. So each step is first turned into a `Flow`, the parameters of its
Gaussian map, and those are composed in place of the matrices.
"""

from dataclasses import replace
from functools import cache
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ... import xp
from ...fock.axes import concrete_value
from ...gaussian.linalg import doubled, identity
from ...gaussian.maps import GaussianMap
from ...gaussian.semigroup import Flow, commutator_matrix, short_flow, squaring_error_estimate
from ...runtime.error_estimates import EPSILON, Cause, ErrorEstimates
from ...runtime.indexing import Bits, Index, ranges
from ...runtime.labels import Labels
from ...runtime.limits import Limits
from ...xp import Array
from ..drive import Drive, GeneratorTerm
from ..generator import Generator
from .propagator import Blocks

# The largest ‖M‖ · length of a step. The nodes and iterations below are chosen for it, so a larger
# one loses accuracy.
_STEP_RADIANS = 2
# The same where `short_flow` is used, which takes a square root that must not change branch.
_SQUEEZING_STEP_RADIANS = 1
# With this many nodes, a step of norm 2 errs by less than 1e-13. Fewer lose accuracy.
_NODES = 8
# The most fixed-point iterations. Iteration k adds a term of size 2ᵏ/k!, and the forces take two
# more. Fewer lose accuracy.
_ITERATIONS = 23
# Derived: the first term that is left out in a step of norm 2. Shorter steps leave out no more.
_OMITTED_TERM = 2.0 ** (_ITERATIONS + 1) / factorial(_ITERATIONS + 1)
# Up to this many iterations take less time than one inverse, as timed on one and two modes.
FEW_ITERATIONS = 14
# Up to this many unknowns, one inverse is cheaper than iterating. It changes only the time.
_SMALL_SYSTEM = 64
# The entries of the matrices at the nodes of the steps that are solved together. It is set by hand
# to keep the work space within tens of megabytes, and changes no result.
COLLOCATED_AT_ONCE = 1 << 16
# A coefficient function that varies by less than this fraction of its peak is constant but for
# rounding. It is set by hand; a larger one would ignore a real variation.
_CONSTANT_VARIATION = 1e-14
# A constant stretch of more radians than this is solved by repeated squaring of one short step. It
# is set by hand, and changes only the time.
_LONG_CONSTANT_RADIANS = 16


@cache
def _collocation() -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's nodes v_j between 0 and 1, and their integration matrix S (nodes + 1, nodes).

    Σ_j S_ij p(v_j) is the integral of a polynomial p from 0 to v_i, or in the last row to 1.
    """
    nodes = legendre.leggauss(_NODES)[0]
    values_to_series = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    integrals = legendre.legval(np.append(nodes, 1), legendre.legint(values_to_series, lbnd=-1))
    return 0.5 * (nodes + 1), 0.5 * integrals.T + 0j


def _iterations_for(radians: float) -> int:
    """Return the iterations that steps of up to this norm need.

    The steps between the times of a series are often very short, and need few.
    """
    order = 0
    while order < _ITERATIONS and radians ** (order + 1) / factorial(order + 1) > _OMITTED_TERM:
        order += 1
    # A term can have two factors of a force, and one of a derivative by a trained number. Their
    # sizes are not in the norm, so each takes one more iteration.
    return min(order + 3, _ITERATIONS)


def _collocated(matrices: Array, iterations: int) -> Array:
    """Solve dY/dv = M(v) Y from Y(0) = 1, and return Y(1) of shape (steps, n, n).

    The collocation equations are Y_i = 1 + Σ_j S_ij M_j Y_j, for Y_i = Y(v_i) at the nodes. They
    are solved directly if that is cheaper, and otherwise iterated from Y_i = 1.

    Args:
        matrices: M at the nodes, (steps, nodes, n, n).
        iterations: How many to make. Each is exact to one more order in M.
    """
    _, integrals = _collocation()
    n = matrices.shape[-1]
    unknowns = n * _NODES
    if unknowns <= _SMALL_SYSTEM and iterations > FEW_ITERATIONS:
        # The unknowns are ordered by variable and then by node. In this order no pivot is one of
        # the forces, which may be huge.
        nodes_last = matrices.transpose((0, 2, 3, 1))
        system = (nodes_last[:, :, None] * integrals[:-1, None]).reshape(-1, unknowns, unknowns)
        at_nodes = xp.inv(identity(unknowns) - system) @ identity(n).repeat(_NODES, 0)
        return identity(n) + (nodes_last * integrals[-1]).reshape(-1, n, unknowns) @ at_nodes

    solution = identity(n)
    for iteration in range(iterations):
        # The last iteration integrates to the end of the step, and the others to each node.
        weights = integrals[-1:] if iteration == iterations - 1 else integrals[:-1]
        change = weights @ (matrices @ solution if iteration else matrices).reshape(
            -1, _NODES, n * n
        )
        solution = identity(n) + change.reshape(-1, len(weights), n, n)
    return solution[:, 0]


class _Rotation(NamedTuple):
    """Stands in for a `Flow` when a ket is only rotated and displaced.

    The matrix Y itself is kept, since it cannot overflow, and its map needs no square root.
    """

    matrix: Array  # (steps, n, n)

    def after(self, first: "_Rotation") -> "_Rotation":
        """Compose the two, with `first` acting first."""
        return _Rotation(self.matrix @ first.matrix)

    def as_map(self) -> GaussianMap:
        """Return a map with no quadratic part, so that coherent states stay cheap to hold."""
        size = self.matrix.shape[-1] // 2
        U = self.matrix[:, :size, :size]
        A = self.matrix[:, :size, size:] @ xp.transposed(U)
        # Index 0 is the variable that is always 1. Its rows give the linear and constant parts.
        if size == 1:
            return GaussianMap(c=0.5 * A[:, 0, 0])
        return GaussianMap(U=U[:, 1:, 1:], t=U[:, 0, 1:], b=A[:, 0, 1:], c=0.5 * A[:, 0, 0])


#: A `Flow` or a `_Rotation`: a tuple of arrays that share their first axis, with the methods
#: `after` and `as_map`.
_Propagators = Any


def _has_pair_terms(generator: Generator) -> bool:
    """Whether some term creates or destroys two photons, and so squeezes."""
    for operator in generator.operators:
        for polynomial in operator.terms.values():
            for monomial in polynomial.terms:
                if sum(up - down for _, up, down in monomial) in (2, -2):
                    return True
    return False


class DrivenMaps:
    """The Gaussian maps of a driven generator whose clock starts at 0 and runs forwards.

    A *system* is one block of one batch member of the generator, and so has one equation for Y.
    System k · batch + m is block k of member m.

    Args:
        generator: G(t). Its wires are the `qubits` and then the modes.
        qubits: Its qubits.
        bits: (blocks, bits), the ket's bits and then the bra's in each block.
        limits: The memory and the work that are allowed.
    """

    def __init__(self, generator: Generator, qubits: Labels, bits: Bits, limits: Limits) -> None:
        assert generator.drive is not None
        self.drive: Drive = generator.drive
        self.limits = limits
        modes = generator.wires[len(qubits) :]
        self.blocks = Blocks(generator.density, qubits, modes, bits, generator.batch)

        constant_parts = [
            GeneratorTerm(part.left.rounded(), part.right)
            for function_index, part in generator.parts
            if function_index == 0
        ]
        groups = [constant_parts, *([part] for part in self.drive.parts)]
        hessians = xp.stack([self.blocks.hessian(parts) for parts in groups], 1)
        #: The matrices M_k (systems, 1 + driven parts, n, n), and the traces (systems, 1 + driven
        #: parts) that normal ordering adds to the logarithm of a map's weight.
        self.motions, self.traces = commutator_matrix(hessians)
        self.size = self.motions.shape[-1]

        # The forces are nilpotent and need no shorter step, so they are left out of the norms.
        part_norms = np.abs(concrete_value(hessians))[..., 1:, 1:].sum(3).max((0, 2), initial=0)
        #: (pieces,): a bound on ‖M(t)‖ in each piece of the drive, over all systems.
        self.norms = part_norms[0] + part_norms[1:] @ self.drive.peaks
        #: Whether the steps are `Flow`s, and not `_Rotation`s. They are for any master equation,
        #: since a jump couples the ket's variables to the bra's as two-mode squeezing would.
        self.squeezes = generator.density or _has_pair_terms(generator)

    def maps(self, time: Array, member: Index, estimates: ErrorEstimates) -> list[GaussianMap]:
        """Return the maps of `between`, from the start of the drive for the durations `time`."""
        # The start is zero on this clock, but it may carry a derivative.
        start = xp.take(self.drive.start, member % self.drive.start.shape[0], 0)
        return self.between(start, time + start, member, estimates)

    def between(
        self, begin: Array, end: Array, member: Index, estimates: ErrorEstimates
    ) -> list[GaussianMap]:
        """Return one map for each block, whose batch runs over some intervals of time.

        Args:
            begin: (intervals,) or (1,), where each interval begins.
            end: (intervals,) or (1,), where it ends.
            member: (intervals,), the batch member of the generator that acts in it.
            estimates: Receives an estimate of the rounding error.
        """
        edges, halvings = self._grid(np.append(concrete_value(begin), concrete_value(end)))
        steps = self._steps_on_grid(edges, halvings)

        # One product of steps is wanted for each block and each interval.
        block_starts = self.blocks.batch * np.arange(len(self.blocks.bits))
        system = (block_starts[:, None] + member).ravel()

        def for_each_product(times: Array) -> Array:
            return xp.take(times, np.arange(len(system)) % len(member) % times.shape[0], 0)

        low: np.ndarray = for_each_product(concrete_value(begin))
        high: np.ndarray = for_each_product(concrete_value(end))
        total = _interval_products(
            steps, self.motions.shape[0], system, edges.searchsorted(low), edges.searchsorted(high)
        )

        # The grid is made of plain numbers. So the derivatives by the two ends are carried by extra
        # steps whose length is zero but traced. Each iteration makes one more order right.
        orders = xp.orders_wanted(begin, end)
        if xp.traced(end):
            length = for_each_product(end) - high
            piece = self.drive.piece_at(np.nextafter(high, low))
            last_step = self._steps(piece[:, None], high[:, None], length[:, None], system, orders)
            total = last_step.after(total)
        if xp.traced(begin):
            start = for_each_product(begin)[:, None]
            piece = self.drive.piece_at(low)[:, None]
            total = total.after(self._steps(piece, start, low[:, None] - start, system, orders))

        action = total.as_map()
        estimates.add_rounding(self._rounding_error(action), Cause.HOT_EVOLUTION)
        return self.blocks.split(action)

    def _rounding_error(self, action: GaussianMap) -> float:
        """Estimate it as one rounding for each radian, which a hot final state amplifies."""
        error = EPSILON * float(self.norms @ np.diff(self.drive.edges))
        if self.blocks.density and action.A is not None:
            return squaring_error_estimate(error + EPSILON, np.zeros(1), concrete_value(action.A))
        return error

    def _grid(self, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Divide time into steps that end at each of the `stops` and at each edge of the drive.

        Returns:
            The edges (steps + 1,), and the halvings (steps,). A long stretch in which the generator
            is constant is a single step. It is halved so often, solved, and squared as often.
        """
        drive = self.drive
        coefficients = concrete_value(drive.coefficients)  # (batch, parts, pieces, powers)
        stretch_edges = np.union1d(drive.edges, stops)
        piece = drive.piece_at(stretch_edges[:-1])
        widths = np.diff(stretch_edges)
        radians = self.norms[piece] * widths

        variation = np.abs(coefficients[..., 1:]).sum(3).max(0)  # (parts, pieces)
        varies = variation > _CONSTANT_VARIATION * drive.peaks.max(1, keepdims=True)
        # A trained function may be constant here while its derivative is not.
        may_square = coefficients.shape[3] == 1 or not xp.traced(drive.coefficients)
        is_squared = ~varies.any(0)[piece] & may_square
        is_squared &= radians > _LONG_CONSTANT_RADIANS

        step_radians = _SQUEEZING_STEP_RADIANS if self.squeezes else _STEP_RADIANS
        step_counts = np.where(is_squared, 1, np.floor(radians / step_radians) + 1)
        self._require_room(step_counts.sum())
        step_counts = step_counts.astype(np.intp)

        stretch = np.arange(len(step_counts)).repeat(step_counts)
        place_in_stretch = ranges(np.zeros_like(step_counts), step_counts)
        starts = stretch_edges[stretch] + place_in_stretch * (widths / step_counts)[stretch]
        halvings = np.where(is_squared, np.frexp(radians)[1], 0)[stretch]
        return np.append(starts, stretch_edges[-1]), halvings

    def _require_room(self, steps: float) -> None:
        """Refuse if so many steps, in every system, would take too much memory or work.

        The members of a series of times share one grid, so it counts once, and not for each.
        """
        entries = len(self.blocks.bits) * steps * self.size**2
        # An iteration multiplies by M, and then by the integration matrix of the eight nodes.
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

    def _steps_on_grid(self, edges: np.ndarray, halvings: np.ndarray) -> _Propagators:
        """Solve every step of a `_grid` in every system. The first axis is systems × steps."""
        systems = np.arange(self.motions.shape[0])
        start = edges[None, :-1]
        length = np.diff(edges)[None] * 0.5**halvings
        piece = self.drive.piece_at(start)
        iterations = _iterations_for(float((self.norms[piece] * length).max()))
        steps = self._steps(piece, start, length, systems, iterations)
        kind = type(steps)

        def squared(*arrays: Array) -> _Propagators:
            return kind(*arrays).after(kind(*arrays))

        return kind(*doubled(steps, squared, np.tile(halvings, len(systems))))

    def _steps(
        self, piece: Index, start: Array, length: Array, system: Index, iterations: int
    ) -> _Propagators:
        """Solve some short steps by collocation. The result's first axis is systems × steps.

        Args:
            piece: (1 or systems, steps), the piece of the drive that each step lies in.
            start: The same shape, the time at which it starts.
            length: The same shape, its duration.
            system: (systems,), the systems to solve.
            iterations: As for `_collocated`.
        """
        n = self.size
        weights = self._weights_at_nodes(piece, start, length, system)
        motions = xp.take(self.motions, system, 0).reshape(len(system), -1, n * n)
        steps_at_once = max(COLLOCATED_AT_ONCE // (len(system) * _NODES * n * n), 1)
        nodes_at_once = steps_at_once * _NODES
        chunks = []
        for first_node in range(0, weights.shape[1], nodes_at_once):
            at_nodes = weights[:, first_node : first_node + nodes_at_once] @ motions
            solved = _collocated(at_nodes.reshape(-1, _NODES, n, n), iterations)
            chunks.append(solved.reshape(len(system), -1, n, n))
        solutions = xp.concatenate(chunks, 1).reshape(-1, n, n)
        if not self.squeezes:
            return _Rotation(solutions)
        _, integrals = _collocation()
        traces = (weights @ xp.take(self.traces, system, 0)[..., None]).reshape(-1, _NODES)
        return short_flow(solutions, traces @ integrals[-1])

    def _weights_at_nodes(self, piece: Index, start: Array, length: Array, system: Index) -> Array:
        """Return length · f_k(t) at each node, with f_0 = 1, for the arguments of `_steps`.

        The shape is (1 or systems, steps × nodes, 1 + driven parts).
        """
        nodes, _ = _collocation()
        coefficients = self.drive.coefficients
        if coefficients.shape[0] > 1:
            coefficients = xp.take(coefficients, system % self.blocks.batch, 0)
        drive = Drive(self.drive.parts, self.drive.edges, coefficients, self.drive.start)
        polynomials = drive.within(piece, start, length)  # (1 or systems, parts, steps, powers)
        values = polynomials @ nodes ** np.arange(polynomials.shape[3])[:, None]
        values = xp.concatenate([np.ones((1, 1, 1, 1)), values], 1) * length[:, None, :, None]
        return values.reshape(values.shape[0], values.shape[1], -1).swapaxes(1, 2) + 0j


def _interval_products(
    steps: _Propagators, system_count: int, system: Index, low: Index, high: Index
) -> _Propagators:
    """Return, for each i, the product of the steps low[i] ≤ k < high[i] of the system system[i].

    This is a range query on a segment tree that is built level by level. At each level, an interval
    that starts or ends in the middle of a pair gives up that one segment to a running product.
    Neighbours are then composed in pairs, which halves all the indices.

    Args:
        steps: Those of every system, with a first axis of systems × steps.
        system_count: The number of systems.
        system: (products,).
        low: (products,).
        high: (products,).
    """
    kind = type(steps)
    one = identity(steps[0].shape[-1])[None]
    no_step = Flow(0 * one, 0 * one, one, np.zeros(1, complex)) if kind is Flow else _Rotation(one)

    def taken(arrays: _Propagators, index: Index) -> _Propagators:
        return kind(*(xp.take(array, index, 0) for array in arrays))

    # The running products at the early and at the late end of each interval.
    early = late = None
    segments = steps
    per_system = steps[0].shape[0] // system_count
    while True:
        takes_first = (low % 2 == 1) & (low < high)
        takes_last = (high % 2 == 1) & (low + takes_first < high)
        # The late product is always begun, so that even empty intervals have a result.
        extends_late = takes_last.any() or late is None
        if takes_first.any() or extends_late:
            # Index 0 is the identity, for the intervals that take nothing at this level.
            padded = [xp.concatenate(pair, 0) for pair in zip(no_step, segments, strict=True)]
        if takes_first.any():
            segment = taken(padded, np.where(takes_first, system * per_system + low + 1, 0))
            early = segment if early is None else segment.after(early)
        if extends_late:
            segment = taken(padded, np.where(takes_last, system * per_system + high, 0))
            late = segment if late is None else late.after(segment)

        low = (low + 1) // 2
        high = high // 2
        if not (low < high).any():
            assert late is not None
            return late if early is None else late.after(early)
        system_starts = per_system * np.arange(system_count)[:, None]
        evens = (system_starts + 2 * np.arange(per_system // 2)).ravel()
        segments = taken(segments, evens + 1).after(taken(segments, evens))
        per_system //= 2
