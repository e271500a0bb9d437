"""A step of dy/dt = G y, as a sum of a few vectors with weights that depend on the time.

The state is therefore known throughout a step, and not only at its end. That serves a series of
output times, the check that the state never reached its truncation boundary, and the integrals of
a gradient.

Throughout this folder a state y has the shape (batch, entries, columns). The entries are those of
a ket or a density operator, and the columns are independent vectors that evolve alike. G is either
one matrix for the whole batch, or has one diagonal block for each batch member. Times are also
measured in *radians*, which means multiplied by a bound on the norm of G.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.indexing import Index

#: The logarithm of how much a step may magnify its rounding: its terms may be e⁵ ≈ 150 times their
#: sum. Set by hand. A larger value gives longer steps and loses digits.
LOG_ROUNDING_GROWTH = 5.0
#: A relative weight below this is rounding. Derived: about the machine epsilon, 2.2e-16.
FINEST_WEIGHT = 2e-16
# After this many lifetimes only rounding is left of a decaying motion. Derived: e⁻³⁵ = 6e-16.
_LIFETIMES = 35.0
# The range of quadrature nodes for a Krylov step. Both are set by hand, and too few nodes would
# cost a gradient its accuracy. The cap is meant for fast motion that has no weight in the step.
_FEWEST_NODES = 10
_MOST_NODES = 1200.0


@dataclass
class PropagatorStep:
    """The solution y(s) = Σ_k weights(s)[k] · basis[k], for s from 0 to `length`.

    Attributes:
        start: y(0), of shape (batch, entries, columns).
        basis: The vectors of the sum, (terms, batch, entries, columns).
        length: The duration of the step.
        weights: A function from times (times,) to weights (times, terms).
        samples: The weights at evenly spaced times, the last of which is the end.
        error: The error of cutting the sum short, relative to the norm of y.
        rounding: The relative rounding error, where it is far more than that of a few products.
        reduced_generator: For a Krylov step, a small matrix whose eigenvalues are the rates that
            the weights can contain. It serves only to count `nodes`.
    """

    start: np.ndarray
    basis: np.ndarray
    length: float
    weights: Callable[[np.ndarray], np.ndarray]
    samples: np.ndarray
    error: float
    rounding: float = 0.0
    reduced_generator: np.ndarray | None = None

    @classmethod
    def still(cls, y: np.ndarray, length: float = 0.0) -> "PropagatorStep":
        """A step in which nothing moves."""
        return cls(y, y[None], length, lambda s: np.ones((len(s), 1)), np.ones((1, 1)), 0.0)

    def _combined(self, weights: np.ndarray, entries: Index | None = None) -> np.ndarray:
        """One state for each row of `weights`, on all its entries or only on some."""
        basis = self.basis if entries is None else self.basis.take(entries, 2)
        return np.reshape(weights @ basis.reshape(len(basis), -1), (-1, *basis.shape[1:]))

    def at(self, times: np.ndarray) -> np.ndarray:
        """The states (times, batch, entries, columns) at these times after the start."""
        states = self._combined(self.weights(times))
        states[times == 0] = self.start
        return states

    def sampled_entries(self, entries: Index) -> np.ndarray:
        """Some entries at the sample times, which are meant to be too close to miss a swing."""
        return self._combined(self.samples, entries)

    @cached_property
    def nodes(self) -> float:
        """About how many Gauss-Legendre nodes an integral over the step needs."""
        if self.reduced_generator is None:
            # A rule with n nodes is exact for a polynomial of 2n terms.
            return 0.5 * len(self.basis)
        # A few Krylov vectors can hold very fast motion, so count its radians instead. The nodes
        # crowd quadratically at the start, so a motion that dies within a fraction f of the step
        # needs only √f times as many as one that lasts.
        exponents = np.linalg.eigvals(self.reduced_generator * self.length)
        fraction_alive = np.minimum(1, _LIFETIMES / (np.abs(exponents.real) + 1e-300))
        radians = float((np.abs(exponents) * fraction_alive**0.5).max())
        return min(_FEWEST_NODES + 0.5 * radians, _MOST_NODES)

    @cached_property
    def end(self) -> np.ndarray:
        """The state at the end of the step."""
        return np.asarray(self._combined(self.samples[-1:])[0])


def sample_times(terms: int) -> np.ndarray:
    """Evenly spaced fractions of a step that end at 1, with one for every four terms of a series.

    A series needs at least three terms for each swing of the state, so its number of terms limits
    how often the state can swing.
    """
    count = terms // 4 + 1
    return np.arange(1, count + 1) / count


def equal_part(time_left: float, longest: float) -> float:
    """The length of the fewest equal steps that fill `time_left`, with none over `longest`."""
    # The slack keeps rounding from adding a step when the ratio is a whole number.
    count = max(np.ceil(time_left / longest - 1e-9), 1)
    return float(time_left / count)
