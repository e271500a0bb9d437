"""Turn the envelopes of an evolution into the engine's `Drive`, whose coefficients are polynomials.

The user gives H(t) = Σ_a g_a(t) H_a, and jump operators L(t) = Σ_a g_a(t) L_a, where each envelope
g_a is any complex function. The integrators want the generator as

    G(t) = Σ_k f_k(t) G_k,

with fixed *parts* G_k and real *coefficient functions* f_k that are polynomials in pieces. A term
of H gives the parts H_a and iH_a, with Re g_a and Im g_a. A dissipator is quadratic in its jump
operator, so each pair of terms gives parts with the real and imaginary parts of g_a g_b*.
A term or a pair with no envelope at all is constant, and is no part of the drive.

`CoefficientFunctions.drive` goes through these steps:

1. It finds *edges* that cut time into pieces, in each of which a polynomial fits every f_k to
   rounding. Only the *windows*, the stretches of time that some batch member needs, are fitted.
2. It moves those edges off any trained time (`edges.py`).
3. It evaluates f_k, with derivatives, at the Gauss–Legendre nodes of each piece. The coefficients
   of the polynomial are linear in those values, and so carry the derivatives too.

A derivative can need pieces and parts that the value does not, as when an amplitude is zero. So
trained envelopes are also fitted at perturbed parameters. `envelopes.py` explains that, and the
words *shaped* and *hides*. A "jump" of an envelope is a discontinuity, and not a jump operator.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from pennylane.exceptions import DeviceError

from ..lcog import xp
from ..lcog.evolution.drive import Drive, GeneratorTerm
from ..lcog.evolution.envelope_fit import (
    JUMP_FLOOR,
    NODES,
    SAMPLES,
    EnvelopeFit,
    EnvelopeFitter,
    gauss_nodes,
    is_step,
)
from ..lcog.fock.axes import concrete_value
from ..lcog.gaussian.operators import TermSum
from ..lcog.runtime.limits import Limits, ResourceLimitExceeded
from ..lcog.xp import Array
from . import moving_jumps
from .edges import Cleared, cleared, trained_times, with_margins
from .envelopes import Envelope

# How many batch members are fitted together. Set by hand; it trades memory for time.
_MEMBERS_AT_ONCE = 16
# A batch member that is shorter than its window by this factor gets a window of its own. Set by
# hand: a larger value samples short members more coarsely, and a smaller one costs time.
_WINDOW_RATIO = 64
# If no member has any length, a window has this fraction of its start as its length, and at least
# the second number. Set by hand, to be above rounding and below any feature of an envelope.
_EMPTY_WINDOW_FRACTION = 1e-9
_EMPTY_WINDOW_LENGTH = 1e-30
# The fraction of its length by which a window reaches past a jump on one of its ends. Any would do
# that is far above rounding, and little enough that the envelope is still defined there.
_OVERHANG = 2.0**-12
# The least overhang, in units of the rounding tolerance of that end. Set by hand, likewise.
_LEAST_OVERHANG = 16
# A sliver (see `edges.py`) may be at most this fraction of a step, or the circuit is refused. Set
# by hand. It bounds the error of the derivative by a duration.
_WIDEST_SLIVER = 1e-7
#: The pieces allowed per unit of `max_terms`, past which the circuit is refused. Set by hand. Each
#: piece costs an integrator at least one step.
PIECES_PER_TERM = 1 / 4
# A jump that stays where it is under this second perturbation is fixed. Any value well away from 0
# and 1 would do.
_SECOND_PERTURBATION = 0.7
# That perturbation changes a jump's height too, so the test for a jump is relaxed by this factor.
# Set by hand; nearer to 1, a fixed jump that only just counted would be refused.
_SECOND_STRICTNESS = 0.25
# The fraction of a moving jump's height that counts as variation of its coefficient function. Set
# by hand. It must not be zero, or a part that only the derivative needs would be dropped.
_JUMP_VARIATION = 0.3

Window = tuple[float, float]
#: A multiple of each envelope's `steps`, and whether only the parameters at zero are moved.
Perturbation = tuple[float, bool]


def windows_of(start: np.ndarray, end: np.ndarray) -> list[Window]:
    """Cover the batch members' intervals with windows, none much longer than a member needs.

    A window has a fixed number of samples, so one that is too long could miss a short pulse.
    `start` and `end` have the shape (batch,) or (1,).
    """
    low, high = np.minimum(start, end), np.maximum(start, end)
    # A member of no length still needs a value, for its derivative by the time.
    lengths = (high - low)[high > low]
    if len(lengths):
        shortest = lengths.min()
    else:
        shortest = np.maximum(_EMPTY_WINDOW_FRACTION * np.abs(low), _EMPTY_WINDOW_LENGTH)
    high = np.where(high > low, high, low + shortest)
    windows = []
    while len(low):
        # The longest interval that remains shares a window with all within its own length of it.
        longest = (high - low).argmax()
        length = high[longest] - low[longest]
        is_near = (low >= low[longest] - length) & (high <= high[longest] + length)
        window = float(low[is_near].min()), float(high[is_near].max())
        windows.append(window)
        needs_another = ~is_near | (_WINDOW_RATIO * (high - low) < np.ptp(window))
        low, high = low[needs_another], high[needs_another]
    return windows


class DrivenTerm(NamedTuple):
    """One summand g(t) · operator of H or of a jump operator. Without an envelope, g = 1."""

    slot: int  # 0 in H, and otherwise the number of its jump operator
    operator: TermSum
    envelope: Envelope | None


class _Formula(NamedTuple):
    """One coefficient function: the real or imaginary part of g_a, or of g_a g_b*."""

    a: int
    b: int | None
    is_imaginary: bool


def _has_trained_duration(envelope: Envelope) -> bool:
    """Return whether it is a `piecewise` or a `spline` whose duration is traced."""
    return envelope.function.is_shaped and xp.traced(envelope.leaves[1])


def _knots(envelope: Envelope) -> np.ndarray:
    """Return the edges of the pieces of `piecewise` or `spline`."""
    values, duration = envelope.concrete
    # `spare` counts the values beyond one for each piece: 0 for `piecewise`, and 1 for `spline`.
    piece_count = values.shape[-1] - envelope.function.f.spare
    return np.linspace(0, duration.item(), piece_count + 1)


def _may_be_complex(envelope: Envelope | None, sample: np.ndarray) -> bool:
    """Return whether an envelope needs a part for its imaginary part.

    One sample settles that only for a shaped envelope. A function with branches can return a real
    0 at one time, and be complex at another.
    """
    return envelope is not None and (np.iscomplexobj(sample) or not envelope.function.is_shaped)


def _jumps_at(envelope: Envelope, time: float, tolerance: float) -> bool:
    """Return whether an envelope is discontinuous within `tolerance` of a time."""
    times = time + tolerance * np.array([-3, -1, 1, 3])
    with suppress(Exception):  # It need not be defined outside the evolution.
        values = envelope.unchecked_samples(times, range(envelope.batch), 0)
        return bool(is_step(values, JUMP_FLOOR * envelope.epsilon).any())
    return False


class CoefficientFunctions:
    """The real functions of time f_k that multiply the `parts` G_k of a generator.

    Args:
        owner: The operation's name, for errors.
        terms: The summands of H and of the jump operators. At least one has an envelope.
        start, time: When each batch member starts, and for how long it evolves.
        windows: From `windows_of`.
        is_unitary: Whether it is a Schrödinger equation, whose time may be negative.
        is_linear: Give a jump operator one part for each term, as H has, and not for each pair.
            That describes L(t) itself, and not its dissipator.
    """

    def __init__(
        self,
        owner: str,
        terms: Sequence[DrivenTerm],
        start: Array,
        time: Array,
        windows: Sequence[Window],
        limits: Limits,
        *,
        is_unitary: bool,
        is_linear: bool = False,
    ) -> None:
        self.owner = owner
        self.terms = terms
        self.start = start
        self.limits = limits
        self.envelopes = [term.envelope for term in terms if term.envelope is not None]
        self.batch = max(envelope.batch for envelope in self.envelopes)
        self.is_trained = any(envelope.is_trained for envelope in self.envelopes)
        self.hides = any(envelope.function.hides for envelope in self.envelopes)
        self.has_trained_duration = any(map(_has_trained_duration, self.envelopes))
        self.has_trained_end = xp.traced(start, time)
        # The marks are the starts and ends that training can move across an edge. Each has a
        # rounding tolerance, and counts as either before or after an edge that it lies on.
        self.marks = trained_times(start, time, self.has_trained_duration, is_unitary)
        self.windows = [self._widened_past_jumps(window) for window in windows]
        self.span = min(self.windows)[0], max(high for _, high in self.windows)
        self._formulas = self._needed_formulas(windows[0], is_linear)
        self.parts = [self._part_of(formula) for formula in self._formulas]

    def drive(self) -> tuple[Drive, list[int], np.ndarray, np.ndarray]:
        """Fit the coefficient functions, and drop the parts that have no weight.

        Returns:
            The drive; the slot of each of its parts; the times of all the nodes; and the values
            of the coefficient functions there, of shape (batch, parts, times).
        """
        edges, node_count = self._fitted_pieces()
        moving = [self._moving_edges(term.envelope) for term in self.terms]
        pieces = cleared(edges, self.marks, np.concatenate(moving), np.array(self.windows))
        edges = pieces.edges
        self._require_room(edges, node_count)
        nodes, to_legendre, to_powers = gauss_nodes(node_count)
        half_widths = 0.5 * np.diff(edges)[:, None]
        times = (edges[:-1, None] + half_widths * (1 + nodes)).ravel()

        def interpolated(values: Array) -> Array:
            """Take values (batch, parts, times) to coefficients (batch, parts, pieces, powers)."""
            return values.reshape(*values.shape[:2], -1, node_count) @ to_legendre @ to_powers

        traced_values = self._combined(self._per_term(lambda envelope: envelope.traced(times)))
        coefficients = interpolated(traced_values)
        values = concrete_value(traced_values)
        weights = np.abs(values).max((0, 2))
        # The variation is the direction in which training moves the coefficients. It is not a
        # derivative: the engine rescales it, to find the levels that a derivative will need.
        variation = None
        if self.is_trained or self.hides:
            change = self._change_under_training(times, values)
            if (pieces.sliver >= 0).any():  # Some edge moves with a trained duration.
                impulses, heights = self._impulses(pieces, moving)
                constant_power = np.eye(1, node_count)
                coefficients = coefficients + impulses[..., None] * constant_power
                # The perturbation leaves durations alone, so their effect is stood in for by the
                # pulse itself and by a share of its jumps.
                change = change + values + _JUMP_VARIATION * heights
            variation = interpolated(change)
            weights = weights + np.abs(variation).max((0, 2, 3))

        # What has no weight at the perturbed parameters has no derivative either. A drive needs at
        # least one part.
        used = np.flatnonzero(weights).tolist() or [0]
        edges = with_margins(edges, self.marks)
        drive = Drive(tuple(self.parts), edges, coefficients, self.start, variation)
        slots = [self.terms[self._formulas[k].a].slot for k in used]
        return drive.only(used, tuple(self.parts[k] for k in used)), slots, times, values[:, used]

    # From envelopes to coefficient functions.

    def _needed_formulas(self, window: Window, is_linear: bool) -> list[_Formula]:
        """List the coefficient functions that depend on time, and may be other than zero."""
        terms = self.terms
        # An irrational fraction of the window avoids round times, where singular points tend to be.
        inside = np.array([0.5**0.5 * window[0] + (1 - 0.5**0.5) * window[1]])
        samples = self._per_term(lambda envelope: envelope.samples(inside, [0]))
        pairs: list[tuple[int, int | None]] = [
            (a, None) for a, term in enumerate(terms) if is_linear or term.slot == 0
        ]
        if not is_linear:
            every_pair = product(range(len(terms)), repeat=2)
            pairs += [(a, b) for a, b in every_pair if terms[a].slot == terms[b].slot > 0]
        formulas = []
        for a, b in pairs:
            driven = [k for k in (a, b) if k is not None and terms[k].envelope is not None]
            if not driven:
                continue
            formulas.append(_Formula(a, b, is_imaginary=False))
            # For a = b the product is |g_a|², which is real.
            if a != b and any(_may_be_complex(terms[k].envelope, samples[k]) for k in driven):
                formulas.append(_Formula(a, b, is_imaginary=True))
        return formulas

    def _part_of(self, formula: _Formula) -> GeneratorTerm:
        """Return the part of the generator that a coefficient function multiplies."""
        first = self.terms[formula.a].operator
        second = None if formula.b is None else self.terms[formula.b].operator
        return GeneratorTerm(first.scaled(1j) if formula.is_imaginary else first, second)

    def _per_term(self, evaluate: Callable[[Envelope], Array]) -> list[Array]:
        """Return g_a of each term, of shape (members, times); or ones (1, 1) for a constant."""
        return [
            np.ones((1, 1)) if term.envelope is None else evaluate(term.envelope)
            for term in self.terms
        ]

    def _combined(self, envelope_values: Sequence[Array]) -> Array:
        """Return the f_k, of shape (members, parts, times), from the g_a of `_per_term`."""
        functions = []
        for a, b, is_imaginary in self._formulas:
            value = envelope_values[a]
            if b is not None:
                value = value * xp.conj(envelope_values[b])
            if xp.is_complex(value):
                functions.append(xp.imag(value) if is_imaginary else xp.real(value))
            else:
                functions.append(np.zeros(value.shape) if is_imaginary else value)
        return xp.stack(functions, 1)

    def _samples(
        self, members: Sequence[int], perturbations: Sequence[Perturbation], times: np.ndarray
    ) -> np.ndarray:
        """Return the f_k without derivatives, of shape (perturbations × members × parts, times)."""
        rows = []
        for size, only_zeros in perturbations:
            sample = partial(
                Envelope.samples,
                times=times,
                members=members,
                perturbation=size,
                only_zeros=only_zeros,
            )
            rows.append(self._combined(self._per_term(sample)).reshape(-1, len(times)))
        return np.concatenate(rows)

    def _change_under_training(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return how the `values` (batch, parts, times) of the f_k move when p is perturbed."""
        members = range(self.batch)
        perturbed = self._per_term(lambda envelope: envelope.samples(times, members, 1.0))
        change = self._combined(perturbed) - values
        if self.hides:
            # A hidden number cannot be perturbed, so every part is taken to vary at every time.
            # This addition is at least 1 everywhere.
            change = change + values + 1 + np.abs(values).max(2, keepdims=True)
        return np.asarray(change)

    # Finding the pieces.

    def _widened_past_jumps(self, window: Window) -> Window:
        """Widen a window wherever a trained time on its end counts as beyond a jump there."""
        low, high = window
        times, tolerances, is_after = self.marks

        def overhang(end: float, looks_outwards: np.ndarray) -> float:
            is_on_end = np.abs(times - end) <= tolerances
            tolerance = tolerances[is_on_end].max(initial=0)
            is_needed = is_on_end.any() and looks_outwards[is_on_end].all()
            if is_needed and any(_jumps_at(g, end, tolerance) for g in self.envelopes):
                return max(_OVERHANG * (high - low), _LEAST_OVERHANG * tolerance)
            return 0.0

        return low - overhang(low, ~is_after), high + overhang(high, is_after)

    def _fitted_pieces(self) -> tuple[np.ndarray, int]:
        """Return the edges of the pieces, and how many nodes each piece needs."""
        edges = self._edges_known_beforehand()
        if all(envelope.function.is_shaped for envelope in self.envelopes):
            return edges, self._exact_node_count()
        self._require_room(edges, 1)
        perturbations = [(0.0, False)]
        if self.is_trained:
            perturbations.append((1.0, False))
        if any(envelope.has_trained_zeros for envelope in self.envelopes):
            # The derivative by an amplitude of zero has its kinks where the other numbers put them.
            perturbations.append((1.0, True))
        node_count = NODES if self.hides else 1
        epsilon = max(envelope.epsilon for envelope in self.envelopes)
        for first, (low, high) in product(range(0, self.batch, _MEMBERS_AT_ONCE), self.windows):
            members = range(first, min(first + _MEMBERS_AT_ONCE, self.batch))
            sampler = partial(self._samples, members, perturbations)
            fitter = EnvelopeFitter(sampler, low, high, epsilon)
            fit = fitter.fit(edges[(edges >= low) & (edges <= high)], self.marks.times)
            self._require_fixed_jumps(fitter, fit, members)
            edges = np.union1d(edges, fit.edges)
            node_count = max(node_count, fit.nodes)
        return edges, node_count

    def _edges_known_beforehand(self) -> np.ndarray:
        """Return the ends of the windows and the knots of the shaped envelopes, in order."""
        edges = [_knots(envelope) for envelope in self.envelopes if envelope.function.is_shaped]
        # What an envelope hides may be zero and yet have a derivative, which no fit can see. So
        # there the pieces are made short enough to have as many nodes as a fit has samples.
        inner_count = SAMPLES // NODES if self.hides else 0
        edges += [np.linspace(*window, 2 + inner_count) for window in self.windows]
        return np.unique(np.clip(np.concatenate([self.span, *edges]), *self.span))

    def _exact_node_count(self) -> int:
        """Return 1 + the highest degree of any f_k, when every envelope is shaped."""
        degrees = [
            term.envelope.function.f.nodes - 1 if term.envelope else 0 for term in self.terms
        ]
        return 1 + max(degrees[a] + (0 if b is None else degrees[b]) for a, b, _ in self._formulas)

    def _require_fixed_jumps(
        self, fitter: EnvelopeFitter, fit: EnvelopeFit, members: Sequence[int]
    ) -> None:
        """Refuse a jump that training moves: its derivative is in no sample of the envelope."""
        # A trained number outside p cannot be perturbed, so any jump might move with it.
        closes_over = any(envelope.function.names_trained_number for envelope in self.envelopes)
        if (self.hides or closes_over) and fit.jumps.any():
            raise moving_jumps.refusal(self.owner)

        # A jump is fixed if it is still found at the same time under a second perturbation.
        if self.is_trained and len(fit.places):

            def perturbed_again(times: np.ndarray) -> np.ndarray:
                rows = self._samples(members, [(_SECOND_PERTURBATION, False)], times)
                fitted_copies = fit.jumps.shape[1] // len(rows)
                return np.tile(rows, (fitted_copies, 1))

            still_jumps = fitter.jumps(fit.places, perturbed_again, strictness=_SECOND_STRICTNESS)
            if (fit.jumps & ~still_jumps).any():
                raise moving_jumps.refusal(self.owner)

        # A trained end counts as before a jump that lies on it, and may well move with that jump.
        # So it is left out of this test, in which 0 is the window's start and 1 its end.
        ends = [0] if self.has_trained_end else [0, 1]
        for envelope in self.envelopes:
            if envelope.function.is_shaped or not envelope.is_trained:
                continue
            distinct = members if envelope.batch > 1 else [0]
            if moving_jumps.moves_across_an_end(envelope, distinct, fitter.ends, ends):
                raise moving_jumps.refusal(self.owner)
            if moving_jumps.hides_a_pulse(envelope, distinct, fitter.ends):
                raise moving_jumps.refusal(self.owner)

    def _require_room(self, edges: np.ndarray, node_count: int) -> None:
        """Refuse more pieces than the resource limits allow."""
        piece_count = len(edges) - 1
        remedy = "Give the envelopes fewer steps or knots, or broadcast over fewer values."
        # Each piece has a matrix, of nodes × nodes, that moves it to the evolution's own clock.
        entries_per_piece = node_count * max(self.batch * len(self.parts), node_count)
        self.limits.require_entries(piece_count * entries_per_piece, remedy)
        allowed = self.limits.allowance(PIECES_PER_TERM)
        if piece_count > allowed:
            raise ResourceLimitExceeded(
                f"needs {piece_count:,} pieces for its envelopes, and {allowed:,} are allowed",
                "Give the envelopes fewer steps or knots.",
            )

    # The derivative by the duration of a shaped envelope.

    def _moving_edges(self, envelope: Envelope | None) -> np.ndarray:
        """Return the times of the jumps that a trained duration moves."""
        if envelope is None or not _has_trained_duration(envelope):
            return np.zeros(0)
        knots = _knots(envelope)
        step = knots[1]
        if self.marks.tolerances.max() > _WIDEST_SLIVER * step:
            raise DeviceError(
                f"{self.owner}: a trained duration needs steps that rounding can resolve, received "
                f"steps of {step:.3g} at times up to {np.abs(self.span).max():.3g}. Give the "
                "pulse an evolution of its own."
            )
        # A spline, which has a spare value, jumps only where it ends.
        moving = knots[-1:] if envelope.function.f.spare else knots[1:]
        return np.asarray(moving[(moving > self.span[0]) & (moving < self.span[1])])

    def _impulses(self, pieces: Cleared, moving: Sequence[np.ndarray]) -> tuple[Array, np.ndarray]:
        """Return what the `moving` edges of each term add to the f_k, and the largest jumps there.

        When a duration goes from T₀ to T, an edge at t moves by δ = (T/T₀ − 1) t. That adds
        δ · (value before − value after) to the integral of f_k, which is spread evenly over the
        sliver after the edge. At T = T₀ it is zero, but for its derivative. The shapes are
        (batch, parts, pieces) and (batch, parts, 1).
        """
        is_crossed = pieces.sliver >= 0
        term_of_edge = np.repeat(np.arange(len(moving)), list(map(len, moving)))[is_crossed]
        edge_times = np.concatenate(moving)[is_crossed]
        slivers = pieces.sliver[is_crossed]
        before = self._per_term(partial(Envelope.traced, times=pieces.sides[0][is_crossed]))
        after = self._per_term(partial(Envelope.traced, times=pieces.sides[1][is_crossed]))

        # The envelopes of one jump operator multiply. Where they jump together, they are taken
        # across the edge one at a time.
        jumping = np.unique(term_of_edge).tolist()
        values = [before[k] if k in jumping else after[k] for k in range(len(self.terms))]
        widths = np.diff(pieces.edges)
        largest = np.zeros((1, 1, 1))
        by_edge: Array = 0
        for k in jumping:
            duration = self.terms[k].envelope.leaves[1]
            if xp.derivative_order(duration) > 1:
                raise DeviceError(
                    f"{self.owner}: the duration of an envelope has a first derivative alone, "
                    "where it moves a jump. Keep it constant."
                )
            earlier = self._combined(values)
            values[k] = after[k]
            heights = (earlier - self._combined(values)) * (term_of_edge == k)
            shifts = (duration / concrete_value(duration) - 1) * edge_times
            by_edge = by_edge + heights * (shifts / widths[slivers])
            largest = np.maximum(largest, np.abs(concrete_value(heights)).max(2, keepdims=True))
        batch, parts, _ = by_edge.shape
        by_piece = xp.segment_sum(by_edge.reshape(batch * parts, -1), slivers, len(widths))
        return by_piece.reshape(batch, parts, -1), largest
