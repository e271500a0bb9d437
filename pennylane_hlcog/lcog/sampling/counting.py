"""Count the photons of many modes, one mode at a time, each from a pure state.

Every mode is first given a heterodyne outcome. Forgetting one mode's outcome, and drawing its
count given the earlier counts and the later outcomes, keeps the joint distribution right. For one
Gaussian this is the method of Bulmer et al., Science Advances 8, eabl9236 (2022).
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import gammaln

from ..compression.folding import unweighted
from ..gaussian import sieve
from ..gaussian.taylor_sum import series
from ..readout.rounding import checked_readout
from ..runtime.errors import PrecisionWarning, TermLimitError
from ..runtime.indexing import Index, representatives, unpack
from ..runtime.labels import Click, Label, Labels
from ..runtime.parallel import warn
from ..state.conversion import term_moments
from ..state.model import State
from . import heterodyne
from .discrete import categorical
from .heterodyne import Rows, shifted

_TILE = 1 << 20
_MOST_POINTS = 1 << 27  # for one shot, times the rows
_MOST_WORK = 1 << 33
_BRIGHT, _BRIGHT_CLICKS = 30, 400  # mean photons in a mode, past which one mode at a time is better
_TAIL = 1e-13
_RARE = 0.02  # the fraction of the shots that may be too large to count

Draw = Callable[[Index, np.random.Generator], np.ndarray]


def prepared(state: State, modes: Labels) -> tuple[Rows, Draw] | None:
    """What `counts` needs, or None if conditioning on each count in turn is the better way."""
    table, weights = state.gaussians, [w for w in state.environment.values() if w is not None]
    if (
        len(modes) < (2 if state.generating else 3)
        or state.density
        or state.register.levels
        or table.coherent
        or any(len(x) > 1 for x in (table.A, *weights))
        or any(group.weights is not None for group in state.generating)
    ):
        return None
    plain = unweighted(state)
    table = heterodyne.with_held_last(plain, modes)
    rows = Rows.of(plain, table)
    photons = term_moments(table.restricted(table.variables[: rows.opened]))[0].max((0, 1))
    limits = [_BRIGHT_CLICKS if isinstance(mode, Click) else _BRIGHT for mode in modes]
    if not (photons[: len(modes)] < limits).all() or max(rows.orders, default=0) > _BRIGHT:
        return None
    if heterodyne.is_displaced_number_state(rows):
        return rows, partial(heterodyne.of_number_state, rows)
    try:
        draw = heterodyne.ByRejection(rows, checked_readout(state).norm)
    except np.linalg.LinAlgError:
        return None
    return (rows, draw) if draw.is_affordable else None


def counts(
    state: State, modes: Labels, rows: Rows, draw: Draw, member: Index, rng: np.random.Generator
) -> Iterator[tuple[Index, dict[Label, np.ndarray]]]:
    """Some shots at a time: which, and the counts of the modes and the bits of all qubits."""
    register, lost = state.register, 0
    member = member if len(rows.b) > 1 else 0 * member
    step = max(1, _TILE // (rows.b.shape[1] * (rows.b.shape[2] + rows.amplitudes.shape[2] + 64)))
    for shots in (np.arange(at, min(at + step, len(member))) for at in range(0, len(member), step)):
        own = member[shots]
        w = draw(own, rng)
        # Reading the qubits, and which member of the mixture it is, leaves a pure state.
        chances = np.abs(rows.vectors(w, own)).reshape(len(own), -1) ** 2
        sector, entry = np.divmod(
            categorical(chances, shots - shots[0], rng), rows.amplitudes.shape[2]
        )
        weights = rows.amplitudes[own, :, entry] * (rows.sector == sector[:, None])
        chain = _Chain(rows, own, np.log(weights + 1e-300), w, rng)
        drawn = {
            mode: chain.count(k, isinstance(mode, Click), k == len(modes) - 1)
            for k, mode in enumerate(modes)
        }
        pinned = register.bits[representatives(rows.sector, rows.sector.max() + 1)[sector]]
        bits = np.hstack([pinned, unpack(entry % register.width, len(register.free))])
        drawn.update(zip(register.wires, bits.T.astype(np.int64), strict=True))
        lost += int((~chain.succeeded).sum())
        if lost > max(_RARE * len(member), len(member) > 1):
            raise TermLimitError(
                f"Counting {len(modes)} modes costs the product of (n + 1) over them, and "
                f"{_MOST_POINTS:,} is allowed, but {lost} of {len(member)} shots need more. Use "
                "fewer photons, count fewer modes, or use measure_threshold."
            )
        yield shots[chain.succeeded], {wire: each[chain.succeeded] for wire, each in drawn.items()}
    if lost:
        warn(
            PrecisionWarning(
                f"{lost} of {len(member)} shots had too many photons to count, and are left out. "
                "The rest are exact, but miss that tail of the distribution."
            )
        )


class _Chain:
    """For each shot, its rows around the heterodyne outcomes that remain, and the counts so far."""

    def __init__(
        self, rows: Rows, member: Index, logs: np.ndarray, w: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.A, self.w, self.rng = rows.A, w, rng
        whole = np.pad(w, [(0, 0), (0, len(rows.orders))])
        self.b, self.c = shifted(rows.A, rows.b[member], rows.c[member] + logs, whole)
        self.orders = np.zeros(whole.shape, np.intp)
        self.orders[:, rows.opened :] = rows.orders
        self.succeeded = np.ones(len(w), bool)

    def _move(self, k: int, by: np.ndarray) -> None:
        by = by[:, None]
        self.c = self.c + by * (self.b[..., k] + 0.5 * by * self.A[:, k, k])
        self.b += by[..., None] * self.A[:, k]

    def count(self, k: int, is_click: bool, is_last: bool) -> Index:
        self._move(k, -self.w[:, k])
        ket = self._ket(k)
        n = categorical(np.abs(ket) ** 2, np.arange(len(ket)), self.rng)
        self.orders[:, k] = np.minimum(n, 1) if is_click else n
        if is_click and not is_last and (hit := n > 0).any():
            rest = np.zeros(len(n), complex)
            rest[hit] = _after_first_photon(ket[hit], n[hit], self.rng)
            self._move(k, rest)
        return n

    def _polynomials(self, k: int) -> np.ndarray:
        """What the counts so far multiply mode k's Gaussian by: (shots, rows, powers)."""
        ranking = np.argsort(-self.orders, axis=1, kind="stable")
        ranked = np.take_along_axis(self.orders, ranking, 1)
        ranked = ranked[:, : max(1, int(ranked.any(0).sum()))] * self.succeeded[:, None]
        kinds, kind = np.unique(ranked, axis=0, return_inverse=True)
        points = np.minimum((ranked + 1.0).prod(1), 2 * _MOST_POINTS / self.c.shape[1])
        if (work := points @ ranked.sum(1) * self.c.shape[1]) > _MOST_WORK:
            raise TermLimitError(
                f"Counting photons in these shots needs {work:.1e} operations for one mode, and "
                f"{_MOST_WORK:.1e} are allowed. Use fewer photons or shots, or measure_threshold."
            )
        powers = np.zeros((*self.c.shape, int(kinds.sum(1).max()) + 1), complex)
        for number, row in enumerate(kinds.tolist()):
            shots, orders = (kind.ravel() == number).nonzero()[0], tuple(filter(None, row))
            if not orders or sieve.point_count(orders) * self.c.shape[1] > _MOST_POINTS:
                powers[shots, :, 0] = 1
                self.succeeded[shots] &= not orders
                continue
            at = ranking[shots, : len(orders)]
            A = self.A[:, at[:, :, None], at[:, None]].swapaxes(0, 1)
            b = np.take_along_axis(self.b[shots], at[:, None], 2)
            u = self.A[:, k][:, at].swapaxes(0, 1)
            powers[shots, :, : sum(orders) + 1] = sieve.with_one_more(A, b, u, orders)
        return powers

    def _ket(self, k: int) -> np.ndarray:
        """Mode k's amplitudes (shots, levels), up to a factor."""
        powers, A, b = self._polynomials(k), self.A[:, k, k], self.b[..., k]
        tau = float(np.abs(A).max())
        size = int(powers.shape[-1] + 14 + 2 * np.abs(b).max() ** 2 - 30 / np.log(tau + 1e-9))
        while True:
            mantissas, logs = series(A, b, size - 1)
            logs = logs + self.c[..., None]
            gaussian = mantissas * np.exp(logs - logs.real.max((1, 2), keepdims=True))
            ket, factorials = (
                np.zeros((len(b), size), complex),
                0.5 * gammaln(np.arange(1, size + 1)),
            )
            for j in range(powers.shape[-1]):
                raised = (powers[:, :, j, None] * gaussian[..., : size - j]).sum(1)
                ket[:, j:] += raised * np.exp(factorials[j:] - factorials[: size - j])
            ket /= np.abs(ket).max(1, keepdims=True)
            if not np.abs(ket[:, -3:]).max() ** 2 > _TAIL:
                return ket
            size = int(1.5 * size)


def _after_first_photon(ket: np.ndarray, n: Index, rng: np.random.Generator) -> np.ndarray:
    """A click needs only the first photon in time. The rest of the pulse is given a heterodyne."""
    left = rng.random(len(n)) ** (0.5 / n)  # the amplitude that comes after that photon
    radius, m = np.sqrt(rng.gamma(n)), np.arange(ket.shape[1] - 1)
    logs = m * np.log(left * radius)[:, None] + 0.5 * (np.log(m + 1) - gammaln(m + 1))
    terms = ket[:, 1:] * np.exp(logs - logs.max(1, keepdims=True))
    terms /= np.abs(terms).sum(1, keepdims=True)
    angle, waiting = np.empty(len(n)), np.arange(len(n))
    while len(waiting):
        tried = rng.uniform(0, 2 * np.pi, (len(waiting), 8))
        values = np.polynomial.polynomial.polyval(
            np.exp(1j * tried), terms[waiting].T[..., None], False
        )
        accepted = rng.random(tried.shape) < np.abs(values) ** 2
        angle[waiting] = tried[np.arange(len(waiting)), accepted.argmax(1)]
        waiting = waiting[~accepted.any(1)]
    return left * radius * np.exp(1j * angle)
