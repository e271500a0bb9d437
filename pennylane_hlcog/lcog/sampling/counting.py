"""Count the photons of many modes, one mode at a time, each from a pure state.

Drawing each count from its marginal would need the mixed state that is left when the later modes
are traced out, which costs the square of a ket. Instead:

1. Every mode, the environment's included, is given a heterodyne outcome w (see `heterodyne`).
2. The qubits are read, and so is which ket of a mixture it is. That leaves a pure state.
3. For k = 1, 2, ..., the outcome w_k is forgotten. The count n_k is drawn given the earlier counts
   and the later outcomes.

Which measurement is made on one mode does not change the distribution of the others. So after each
step, the counts so far and the remaining outcomes have their true joint distribution. For one
Gaussian this is the method of Bulmer et al., Science Advances 8, eabl9236 (2022).

The ket is a Bargmann function f(z), a sum of *rows* exp(c + b·z + z·A·z/2). An outcome w_j is the
conjugate of the coherent amplitude that was found, so it sets z_j = w_j. A count n_j takes the
n_j-th Taylor coefficient in z_j. A mode that is labelled `Click` has a threshold detector, of which
only "none" or "some" is read.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import gammaln

from ..compression.folding import with_unweighted_environment
from ..gaussian import sieve
from ..gaussian.taylor_sum import series
from ..readout.rounding import checked_readout
from ..runtime.errors import PrecisionWarning, TermLimitError
from ..runtime.indexing import Index, representatives, unpack
from ..runtime.labels import Click, Label, Labels
from ..runtime.parallel import warn
from ..state.fock_expansion import term_moments
from ..state.model import State
from . import heterodyne
from .discrete import categorical
from .heterodyne import Rows, shifted

# When this method is used. These are set by hand, and a wrong value costs time.

# It needs at least this many modes.
_FEWEST_MODES = 3
# With generating variables, which a mixed state would double, this many are enough.
_FEWEST_MODES_IF_GENERATING = 2
# The mean photon number of a counted mode, past which it is better to condition on each in turn.
_BRIGHT = 30
# The same for a threshold detector, whose click costs only as much as one photon.
_BRIGHT_CLICKS = 400

# About how many numbers the shots that are drawn together hold. Set by hand; it trades memory for
# time.
_TILE = 1 << 20
# For that, each row of a shot is expected to need this many levels of a ket.
_LIKELY_LEVELS = 64

# What is refused. These are set by hand.

# A shot is given up if one Taylor coefficient needs more grid points than this, over all its rows.
_MOST_POINTS = 1 << 27
# The share of the shots that may be given up, with a warning, before the call is refused.
_RARE = 0.02
# The most operations for one mode, over the shots that are drawn together.
_MOST_WORK = 1 << 33

# A mode's ket ends where its last levels are this much less likely than its likeliest. Set by hand;
# a larger value costs accuracy.
_TAIL = 1e-13
# So many levels are tested, because parity can leave every other one empty.
_TAIL_LEVELS = 3
# The first guess of a ket's levels has this many to spare. Set by hand; a wrong value costs time.
_SPARE_LEVELS = 14
# That guess lets a squeezed tail fall by this many factors of e. Derived: about −log(_TAIL).
_TAIL_DECAY = 30
# The factor by which too short a ket grows. Set by hand; a wrong value costs time.
_GROWTH_FACTOR = 1.5
# The phases that one round of rejection proposes for a shot. Set by hand; a wrong value costs time.
_PHASE_PROPOSALS = 8

#: Draws heterodyne outcomes (shots, modes), given each shot's batch member.
DrawOutcomes = Callable[[Index, np.random.Generator], np.ndarray]


def prepared(state: State, modes: Labels) -> tuple[Rows, DrawOutcomes] | None:
    """Return what `counts` needs, or None if it is better to condition on each count in turn."""
    if not _has_suitable_form(state, modes):
        return None
    unweighted_state = with_unweighted_environment(state)
    table = heterodyne.with_generating_last(unweighted_state, modes)
    rows = Rows.of(unweighted_state, table)
    modes_alone = table.restricted(table.variables[: rows.mode_count])
    photons = term_moments(modes_alone)[0].max((0, 1))
    most_photons = [_BRIGHT_CLICKS if isinstance(mode, Click) else _BRIGHT for mode in modes]
    if not (photons[: len(modes)] < most_photons).all() or max(rows.orders, default=0) > _BRIGHT:
        return None
    if heterodyne.is_displaced_number_state(rows):
        return rows, partial(heterodyne.of_number_state, rows)
    try:
        by_rejection = heterodyne.ByRejection(rows, checked_readout(state).norm)
    except np.linalg.LinAlgError:
        return None
    return (rows, by_rejection) if by_rejection.is_affordable else None


def _has_suitable_form(state: State, modes: Labels) -> bool:
    """Return whether the state is Gaussian kets that `Rows` can hold, with enough modes to gain."""
    fewest_modes = _FEWEST_MODES_IF_GENERATING if state.generating else _FEWEST_MODES
    if len(modes) < fewest_modes or state.density or state.register.levels:
        return False
    table = state.gaussians
    if table.coherent:
        return False  # A count leaves coherent states as they are, so conditioning is cheap.
    # All the batch members must share A, into which the environment's weights will be absorbed.
    weights = [weight for weight in state.environment.values() if weight is not None]
    if any(len(array) > 1 for array in (table.A, *weights)):
        return False
    # A generating variable must stand for one Taylor coefficient, and not for a weighted sum.
    return all(group.weights is None for group in state.generating)


def counts(
    state: State,
    modes: Labels,
    rows: Rows,
    draw_outcomes: DrawOutcomes,
    member: Index,
    rng: np.random.Generator,
) -> Iterator[tuple[Index, dict[Label, np.ndarray]]]:
    """Draw the counts of the `modes`, and the bits of all the qubits, for some shots at a time.

    `rows` and `draw_outcomes` come from `prepared`, and `member` is each shot's batch member. A few
    shots with too many photons to count are left out with a warning, and more are refused.

    Yields:
        Some shots, as positions in `member`, and each wire's value in each of them.
    """
    shot_count = len(member)
    if len(rows.b) == 1:
        member = np.zeros_like(member)
    _, row_count, variable_count = rows.b.shape
    per_shot = row_count * (variable_count + rows.amplitudes.shape[2] + _LIKELY_LEVELS)
    tile = max(1, _TILE // per_shot)
    # One shot may always be given up, unless it is the only one.
    most_given_up = max(_RARE * shot_count, 1) if shot_count > 1 else 0
    given_up = 0
    for start in range(0, shot_count, tile):
        shots = np.arange(start, min(start + tile, shot_count))
        w = draw_outcomes(member[shots], rng)
        values, succeeded = _counts_given_outcomes(state, modes, rows, member[shots], w, rng)
        given_up += int((~succeeded).sum())
        if given_up > most_given_up:
            raise TermLimitError(
                f"Counting {len(modes)} modes costs the product of (n + 1) over them, and "
                f"{_MOST_POINTS:,} is allowed, but {given_up} of {shot_count} shots need more. Use "
                "fewer photons, count fewer modes, or use measure_threshold."
            )
        yield shots[succeeded], {wire: drawn[succeeded] for wire, drawn in values.items()}
    if given_up:
        warn(
            PrecisionWarning(
                f"{given_up} of {shot_count} shots had too many photons to count, and are left "
                "out. The rest are exact, but miss that tail of the distribution."
            )
        )


def _counts_given_outcomes(
    state: State, modes: Labels, rows: Rows, member: Index, w: np.ndarray, rng: np.random.Generator
) -> tuple[dict[Label, np.ndarray], np.ndarray]:
    """Do steps 2 and 3 for some shots. Return each wire's values, and which shots succeeded."""
    register = state.register
    probabilities = np.abs(rows.qubit_amplitudes(w, member)).reshape(len(member), -1) ** 2
    outcome = categorical(probabilities, np.arange(len(member)), rng)
    sector, entry = np.divmod(outcome, rows.amplitudes.shape[2])
    row_amplitudes = rows.amplitudes[member, :, entry] * (rows.sector == sector[:, None])
    chain = _Chain(rows, member, np.log(row_amplitudes + 1e-300), w, rng)
    values = {
        mode: chain.count(k, is_click=isinstance(mode, Click), is_last=k == len(modes) - 1)
        for k, mode in enumerate(modes)
    }
    row_of_sector = representatives(rows.sector, rows.sector.max() + 1)
    pinned_bits = register.bits[row_of_sector[sector]]
    free_bits = unpack(entry % register.width, len(register.free))
    bits = np.hstack([pinned_bits, free_bits])
    values.update(zip(register.wires, bits.T.astype(np.int64), strict=True))
    return values, chain.succeeded


class _Chain:
    """Each shot's pure state, as its heterodyne outcomes are replaced by counts one by one.

    Each variable has an origin, about which the rows are expanded, and an order. The amplitude of
    what the shot has shown is the Taylor coefficient of those orders at those origins. A mode that
    still has its outcome has the origin w and the order 0. A counted mode has the origin 0, and its
    count as the order.

    Attributes:
        b: The rows' linear terms about the origins, with the axes (shots, rows, variables).
        c: Their constants, with the axes (shots, rows). They include the rows' amplitudes.
        orders: The axes are (shots, variables).
        succeeded: For each shot, whether all its coefficients so far have been affordable.
    """

    def __init__(
        self,
        rows: Rows,
        member: Index,
        log_amplitudes: np.ndarray,
        w: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.A = rows.A
        self.w = w
        self.rng = rng
        origins = np.pad(w, [(0, 0), (0, len(rows.orders))])
        self.b, self.c = shifted(rows.A, rows.b[member], rows.c[member] + log_amplitudes, origins)
        self.orders = np.zeros(origins.shape, np.intp)
        self.orders[:, rows.mode_count :] = rows.orders
        self.succeeded = np.ones(len(w), bool)

    def count(self, k: int, is_click: bool, is_last: bool) -> Index:
        """Forget the outcome of mode k, and draw and return its photon number in each shot.

        With `is_click` the number may still be above 1, but only whether it is 0 may be used: the
        later modes are conditioned on the click, and not on that number.
        """
        self._move_origin(k, -self.w[:, k])
        ket = self._ket(k)
        photons = categorical(np.abs(ket) ** 2, np.arange(len(ket)), self.rng)
        if not is_click:
            self.orders[:, k] = photons
            return photons
        # A click is recorded as one photon and a heterodyne of the rest, which keeps orders low.
        self.orders[:, k] = np.minimum(photons, 1)
        clicked = photons > 0
        if not is_last and clicked.any():
            origin = np.zeros(len(photons), complex)
            origin[clicked] = _origin_after_click(ket[clicked], photons[clicked], self.rng)
            self._move_origin(k, origin)
        return photons

    def _move_origin(self, k: int, distance: np.ndarray) -> None:
        """Substitute z_k → z_k + distance, which has one entry for each shot."""
        distance = distance[:, None]
        self.c = self.c + distance * (self.b[..., k] + 0.5 * distance * self.A[:, k, k])
        self.b += distance[..., None] * self.A[:, k]

    def _ket(self, k: int) -> np.ndarray:
        """Return mode k's amplitudes (shots, levels) given all else, up to a factor for each shot.

        As a function of z = z_k, each row is a polynomial Σ_j p_j z^j times exp(c + bz + Az²/2). If
        that Gaussian has the Fock amplitudes g_n, the row has Σ_j p_j g_(n−j) √(n!/(n − j)!).
        """
        polynomials = self._polynomials(k)
        A = self.A[:, k, k]
        b = self.b[..., k]
        # A displacement fills about |b|² levels, and squeezing adds a tail that falls as |A|ⁿ.
        squeezed_levels = -_TAIL_DECAY / np.log(float(np.abs(A).max()) + 1e-9)
        size = int(
            polynomials.shape[-1] + _SPARE_LEVELS + 2 * np.abs(b).max() ** 2 + squeezed_levels
        )
        while True:
            mantissas, logs = series(A, b, size - 1)
            logs = logs + self.c[..., None]
            gaussians = mantissas * np.exp(logs - logs.real.max((1, 2), keepdims=True))
            log_root_factorials = 0.5 * gammaln(np.arange(1, size + 1))
            ket = np.zeros((len(b), size), complex)
            for j in range(polynomials.shape[-1]):
                summed_rows = (polynomials[:, :, j, None] * gaussians[..., : size - j]).sum(1)
                raising = np.exp(log_root_factorials[j:] - log_root_factorials[: size - j])
                ket[:, j:] += summed_rows * raising
            ket /= np.abs(ket).max(1, keepdims=True)
            if not np.abs(ket[:, -_TAIL_LEVELS:]).max() ** 2 > _TAIL:
                return ket
            size = int(_GROWTH_FACTOR * size)

    def _polynomials(self, k: int) -> np.ndarray:
        """Return the polynomials in z_k that the other variables' Taylor coefficients leave.

        The axes are (shots, rows, powers). The coefficients come from a sum over a grid of about
        Π (order + 1) points (see `sieve`). A shot whose grid is too large is given up.
        """
        row_count = self.c.shape[1]
        # The grid depends only on the sorted orders, so shots with the same *pattern* share it.
        ranking = np.argsort(-self.orders, axis=1, kind="stable")
        sorted_orders = np.take_along_axis(self.orders, ranking, 1)
        most_nonzero = max(1, int(sorted_orders.any(0).sum()))
        # A shot that was given up is carried along as if it had no photons.
        sorted_orders = sorted_orders[:, :most_nonzero] * self.succeeded[:, None]
        _require_affordable(sorted_orders, row_count)
        patterns, pattern_of_shot = np.unique(sorted_orders, axis=0, return_inverse=True)
        polynomials = np.zeros((*self.c.shape, int(patterns.sum(1).max()) + 1), complex)
        for number, pattern in enumerate(patterns.tolist()):
            shots = np.flatnonzero(pattern_of_shot.ravel() == number)
            orders = tuple(order for order in pattern if order)
            if not orders:
                polynomials[shots, :, 0] = 1
                continue
            if sieve.point_count(orders) * row_count > _MOST_POINTS:
                polynomials[shots, :, 0] = 1
                self.succeeded[shots] = False
                continue
            variables = ranking[shots, : len(orders)]  # (shots, the variables that have an order)
            A = self.A[:, variables[:, :, None], variables[:, None]].swapaxes(0, 1)
            b = np.take_along_axis(self.b[shots], variables[:, None], 2)
            coupling = self.A[:, k][:, variables].swapaxes(0, 1)
            polynomials[shots, :, : sum(orders) + 1] = sieve.coefficient_polynomial(
                A, b, coupling, orders
            )
        return polynomials


def _require_affordable(orders: np.ndarray, row_count: int) -> None:
    """Refuse if the Taylor coefficients of these orders (shots, variables) need too much work."""
    # A shot with far more points than are allowed will be given up, so its charge is capped.
    points = np.minimum((orders + 1.0).prod(1), 2 * _MOST_POINTS / row_count)
    work = points @ orders.sum(1) * row_count
    if work > _MOST_WORK:
        raise TermLimitError(
            f"Counting photons in these shots needs {work:.1e} operations for one mode, and "
            f"{_MOST_WORK:.1e} are allowed. Use fewer photons or shots, or measure_threshold."
        )


def _origin_after_click(ket: np.ndarray, photons: Index, rng: np.random.Generator) -> np.ndarray:
    """Draw the point at which a mode that has clicked keeps its first Taylor coefficient.

    Think of the mode as a pulse that reaches the detector over some time. A click needs only the
    first photon, so the rest of the pulse may be given a heterodyne instead. If the share τ² of the
    pulse comes after that photon, and its outcome is w, the amplitude is the derivative f'(τw).

    Given n photons at uniform times, τ² is the largest of n uniform numbers. The other n − 1
    photons give |w|² a gamma distribution of shape n. The phase of w then has a density
    proportional to |f'(τw)|², and is drawn by rejection.

    Args:
        ket: The mode's amplitudes (shots, levels), whose Bargmann function is f.
        photons: The n ≥ 1 that was drawn from each.
        rng: The source of randomness.

    Returns:
        τw for each shot.
    """
    tau = rng.random(len(photons)) ** (0.5 / photons)
    radius = tau * np.sqrt(rng.gamma(photons))
    # f'(z) = Σ_m ket[m + 1] √((m + 1)/m!) z^m, which at this radius is a polynomial in the phase.
    m = np.arange(ket.shape[1] - 1)
    logs = m * np.log(radius)[:, None] + 0.5 * (np.log(m + 1) - gammaln(m + 1))
    coefficients = ket[:, 1:] * np.exp(logs - logs.max(1, keepdims=True))
    # With this scale its magnitude is at most 1, so its square can be a chance of acceptance.
    coefficients /= np.abs(coefficients).sum(1, keepdims=True)
    angles = np.empty(len(photons))
    waiting = np.arange(len(photons))
    while len(waiting):
        proposals = rng.uniform(0, 2 * np.pi, (len(waiting), _PHASE_PROPOSALS))
        values = polyval(np.exp(1j * proposals), coefficients[waiting].T[..., None], tensor=False)
        accepted = rng.random(proposals.shape) < np.abs(values) ** 2
        # A shot that accepted none gets a value here too, which a later round overwrites.
        angles[waiting] = proposals[np.arange(len(waiting)), accepted.argmax(1)]
        waiting = waiting[~accepted.any(1)]
    return radius * np.exp(1j * angles)
