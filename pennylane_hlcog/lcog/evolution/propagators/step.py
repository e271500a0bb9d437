"""A step of dy/dt = G y, as a sum of a few vectors with weights that depend on the time.

The state is therefore known throughout a step, and not only at its end. That serves a series of
times, the check that it never filled its rim, and the integrals of a gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.indexing import Index

#: The logarithm of how much a step may magnify its rounding.
GROWTH = 5.0
FINEST_WEIGHT = 2e-16
_LIFETIMES = 35.0  # after which nothing is left
_MOST_NODES = 1200.0  # which no step needs, but for motion that has no weight in it


@dataclass
class PropagatorStep:
    """y(s) = Σ_k weights(s)[k] · basis[k], for s from 0 to `length`."""

    start: np.ndarray  # (batch, entries, columns)
    basis: np.ndarray  # the same, with a first axis for the terms
    length: float
    weights: Callable[[np.ndarray], np.ndarray]  # from times to (times, terms)
    samples: np.ndarray  # the weights at evenly spaced times, the last of which is the end
    error: float  # relative to the norm of y
    rounding: float = 0.0  # where it is far more than that of a few products
    krylov: np.ndarray | None = None  # the generator in the basis, if that is a Krylov space's

    @classmethod
    def still(cls, y: np.ndarray, length: float = 0.0) -> "PropagatorStep":
        """A step in which nothing moves."""
        return cls(y, y[None], length, lambda s: np.ones((len(s), 1)), np.ones((1, 1)), 0.0)

    def _combined(self, weights: np.ndarray, entries: Index | None = None) -> np.ndarray:
        basis = self.basis if entries is None else self.basis.take(entries, 2)
        return np.reshape(weights @ basis.reshape(len(basis), -1), (-1, *basis.shape[1:]))

    def at(self, times: np.ndarray) -> np.ndarray:
        states = self._combined(self.weights(times))
        states[times == 0] = self.start
        return states

    def throughout(self, entries: Index) -> np.ndarray:
        """Some entries, at times so close that nothing can come and go between them."""
        return self._combined(self.samples, entries)

    @cached_property
    def nodes(self) -> float:
        """How many of Gauss's nodes it needs in an integral."""
        if self.krylov is None:
            return 0.5 * len(self.basis)
        # A few vectors can hold very fast motion. The nodes crowd at the start, where that decays.
        radians = np.linalg.eigvals(self.krylov * self.length)
        alive = np.minimum(1, _LIFETIMES / (np.abs(radians.real) + 1e-300))
        return min(10 + 0.5 * float((np.abs(radians) * alive**0.5).max()), _MOST_NODES)

    @cached_property
    def end(self) -> np.ndarray:
        return np.asarray(self._combined(self.samples[-1:])[0])


def sample_times(terms: int) -> np.ndarray:
    """As fractions of a step. A series needs at least three terms for each swing of the state."""
    count = terms // 4 + 1
    return np.arange(1, count + 1) / count


def equal_part(left: float, longest: float) -> float:
    return float(left / max(np.ceil(left / longest - 1e-9), 1))
