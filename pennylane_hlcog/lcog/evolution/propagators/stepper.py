"""Steps under a generator that may depend on time, forwards or backwards.

Within a piece of the profiles the solution has a Taylor series, whose terms follow from one
another. Its length is chosen as in Jorba and Zou, "A software package for the numerical
integration of ODEs by means of high-order Taylor methods".
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, reduce
from operator import add, matmul

import numpy as np
from scipy import sparse

from ...fock.axes import known
from ...fock.propagation import largest_row, repeated
from ...runtime.indexing import Index
from ...runtime.limits import Limits
from ..drive import Drive, substitution
from .constant_generator import ConstantPropagator
from .driven_taylor import DrivenTaylorSeries
from .step import FINEST_WEIGHT, GROWTH, PropagatorStep, sample_times

_MOST_TERMS, _BASIS_NUMBERS = 128, 1 << 23
_LONGEST = 80.0  # radians, by a bound on the generator: no series of so many terms goes further
_TERMS_PER_RADIAN = 3.0
# A piece in which no profile moves has cheaper steps, worth setting up past this many radians.
_LONG_REST = 300.0
_MARGIN = 1e-2  # a series ends at least this far below its allowed error
_SHORT = 0.5  # of the most terms: a series so short that its step could be twice as long
_FRACTIONS = 0.96 ** np.arange(64)


@lru_cache(maxsize=256)
def _powers(count: int) -> np.ndarray:
    return np.power.outer(_FRACTIONS, np.arange(count))


@lru_cache(maxsize=1024)
def _samples(count: int, choice: int) -> np.ndarray:
    return np.power.outer(_FRACTIONS[choice] * sample_times(count // 3), np.arange(count))


def _terms_for(radians: float, error: float) -> int:
    if np.e * radians > _MOST_TERMS:
        return _MOST_TERMS
    count, term = 1, radians
    while term > error and count < _MOST_TERMS:
        count += 1
        term *= radians / count
    return count


class Stepper:
    """For the constant matrix and then each profile's. A backward one takes their adjoints.

    What a series leaves out lies in the fastest levels. It must not be taken for a full rim, which
    counts them with this `weight`.
    """

    def __init__(
        self,
        matrices: list[sparse.csr_array],
        drive: Drive | None,
        error: float,
        duration: float,
        limits: Limits,
        labels: Callable[[], Index] | None = None,
        live: Index | None = None,
        weight: float = 1.0,
    ) -> None:
        self.matrices, self.drive, self.limits, self._labels = matrices, drive, limits, labels
        self.error, self.duration, self.live = error, duration, live
        self.error_rate, self.sign = error / (duration or 1), 1 if live is None else -1
        self._margin = min(_MARGIN, 1 / weight)
        self._rests: dict[int, ConstantPropagator] = {}
        self._radians = _LONGEST / 4  # of the next step's trial
        self._terms = _MOST_TERMS // 6  # that it is likely to need
        self._by_shape: dict[tuple[int, ...], DrivenTaylorSeries] = {}

    def backward(self, live: Index, size: int) -> "Stepper":
        """For some members of the batch, each with `size` entries."""
        matrices = self.matrices
        if matrices[0].shape[0] > size * len(live):
            rows = (size * live[:, None] + np.arange(size)).ravel()
            matrices = [matrix[rows][:, rows] for matrix in matrices]
        adjoints = [matrix.T.conj().tocsr() for matrix in matrices]
        return Stepper(adjoints, self.drive, self.error, self.duration, self.limits, None, live)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(pieces, batch, 1 + profiles, powers), with the constant's profile first."""
        assert self.drive is not None
        own = known(self.drive.coefficients)
        own = own if self.live is None or len(own) == 1 else own[self.live]
        one = np.broadcast_to(np.eye(1, own.shape[3]), (len(own), 1, *own.shape[2:]))
        return np.ascontiguousarray(np.moveaxis(np.concatenate([one, own], 1), 2, 0))

    @cached_property
    def _norms(self) -> np.ndarray:
        return np.array([largest_row(matrix) for matrix in self.matrices])

    @cached_property
    def _pieces(self) -> tuple[list[float], list[int]]:
        """A bound on the generator in each piece, and the powers that matter there."""
        assert self.drive is not None
        sizes = np.abs(self.coefficients).max(1).swapaxes(1, 2) @ self._norms
        matters = sizes > 1e-3 * self.error_rate
        counts = np.where(matters, np.arange(sizes.shape[1]), 0).max(1) + 1
        radians = sizes.sum(1) * np.diff(self.drive.edges)
        stepped = np.where(counts > 1, radians, np.minimum(radians, _LONG_REST)).sum()
        self.limits.require_work(_TERMS_PER_RADIAN * stepped, sum(m.nnz for m in self.matrices))
        return sizes.sum(1).tolist(), counts.tolist()

    def piece(self, now: float) -> int:
        """The one that a step from now lies in."""
        assert self.drive is not None
        edges = self.drive.edges
        found = edges.searchsorted(now, "right" if self.sign > 0 else "left") - 1
        return min(max(int(found), 0), len(edges) - 2)

    def _at_rest(self, piece: int, y: np.ndarray) -> ConstantPropagator:
        if piece not in self._rests:
            matrix = self.matrices[0]
            if self.drive is not None:
                weights = np.broadcast_to(
                    self.coefficients[piece, :, :, 0].T, (len(self._norms), len(y))
                )
                scales = (sparse.diags_array(w.repeat(y.shape[1])) for w in weights)
                matrix = reduce(add, map(matmul, scales, self._for_batch(y))).tocsr()
            own = ConstantPropagator(matrix, self.error, self.error_rate, self.limits, self._labels)
            self._rests = {piece: own}
        return self._rests[piece]

    def _for_batch(self, y: np.ndarray) -> list[sparse.csr_array]:
        if (copies := len(y) * y.shape[1] // self.matrices[0].shape[0]) == 1:
            return self.matrices
        return [repeated(matrix, copies) for matrix in self.matrices]

    def velocity(self, y: np.ndarray, now: float, piece: int | None = None) -> np.ndarray:
        """G y."""
        weights = np.ones((1, 1))
        if self.drive is not None and piece is not None:
            low, high = self.drive.edges[piece : piece + 2]
            own = self.coefficients[piece]
            weights = own @ (2 * (now - low) / (high - low) - 1) ** np.arange(own.shape[2])
        mixed = np.ascontiguousarray(weights.T[:, :, None, None] * y)
        self._series(y).times(mixed, change := np.zeros(y.shape, y.dtype))
        return change

    def _series(self, y: np.ndarray) -> DrivenTaylorSeries:
        if y.shape not in self._by_shape:
            self._by_shape[y.shape] = DrivenTaylorSeries(self._for_batch(y), y)
        return self._by_shape[y.shape]

    def step(self, y: np.ndarray, now: float, left: float, elapsed: float) -> PropagatorStep:
        """One step from y, of at most the time `left`. Nothing has disturbed it for `elapsed`."""
        if self.drive is None:
            return self._at_rest(0, y).step(y, left, elapsed)
        piece = self.piece(now)
        low, high = self.drive.edges[piece : piece + 2].tolist()
        ahead, behind = (high - now, now - low)[:: self.sign]
        left, norm, powers = min(left, ahead), self._pieces[0][piece], self._pieces[1][piece]
        if powers == 1 and norm * (high - low) > _LONG_REST:
            return self._at_rest(piece, y).step(y, left, min(elapsed, behind))
        while True:
            trial = left if norm * left <= 1.2 * self._radians else self._radians / norm
            own = self.coefficients[piece, :, :, :powers] * trial
            if powers > 1:
                half = 0.5 * (high - low)
                own = own @ substitution((now - low) / half - 1, self.sign * trial / half, powers)
                matters = self._norms @ np.abs(own).max(0) > 1e-2 * self.error_rate * trial
                own = own[:, :, : powers - matters[::-1].argmax()]
            step = self._by_taylor(y, own, trial, norm * trial)
            if step is not None:
                return step
            self._radians = norm * trial * _FRACTIONS[-1]

    def _by_taylor(
        self, y: np.ndarray, own: np.ndarray, trial: float, radians: float
    ) -> PropagatorStep | None:
        """`own` has the profiles times the trial length, as polynomials in the fraction of it."""
        powers, scale = own.shape[2], float(np.abs(y).max())
        error = max(self.error_rate * trial, 0 if self.limits.is_graded else 0.1 * FINEST_WEIGHT)
        most = max(min(_MOST_TERMS, _BASIS_NUMBERS // y.size), 24)
        count = min(_terms_for(radians, error) + 2 * powers - 1, most)
        series, choice = self._series(y), 0
        if powers == 1 and count < most and radians <= GROWTH:
            (basis,) = series.terms(y, own, count, count)
        else:
            pulls = self._norms @ np.abs(own).max(0)
            basis, sizes = self._until_negligible(series, y, own, pulls, error, count)
            is_short, count = len(basis) < _SHORT * most, len(basis)
            # What the series leaves out is at most the generator times its last terms.
            defect = np.convolve(sizes, pulls)[count - 1 :]
            table = _powers(count + powers)
            fits = table[:, count:] @ defect <= (count * error * sizes[0]) * _FRACTIONS
            largest = np.exp(GROWTH) if error < 1e-11 else error / FINEST_WEIGHT
            fits &= (table[:, :count] * sizes).max(1) <= largest * sizes[0]
            if not fits[choice := int(fits.argmax())] and scale:
                return None
            if choice or radians >= self._radians:
                bolder = 2.0 if is_short and sizes.max() <= sizes[0] else 1.12
                self._radians = min(bolder * radians * _FRACTIONS[choice], _LONGEST)

        def at(s: np.ndarray) -> np.ndarray:
            return np.vander(s / trial, count, increasing=True)

        return PropagatorStep(
            y, basis, trial * _FRACTIONS[choice], at, _samples(count, choice), error
        )

    def _until_negligible(
        self,
        series: DrivenTaylorSeries,
        y: np.ndarray,
        own: np.ndarray,
        pulls: np.ndarray,
        error: float,
        most: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The terms and their norms. `pulls` bounds the generator's part with each power of time.

        Far fewer than `most` are enough if the fastest levels are nearly empty.
        """
        later, sizes = pulls[::-1].cumsum()[::-1], np.zeros(0)
        # A gradient's integral takes its nodes from the terms, and must resolve the profiles too.
        for basis in series.terms(y, own, max(self._terms, 2 * len(pulls)), most):
            lines = basis[len(sizes) :].view(float).reshape(len(basis) - len(sizes), -1)
            sizes = np.append(sizes, np.sqrt(np.vecdot(lines, lines)))
            left_out = np.convolve(sizes, later)[: len(sizes)]
            needed = 2 + np.flatnonzero(left_out > self._margin * error * sizes[0]).max(initial=0)
            if needed <= len(sizes):
                break
        self._terms = int(needed) + 2
        return basis, sizes
