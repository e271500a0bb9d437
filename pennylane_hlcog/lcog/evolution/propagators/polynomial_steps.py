"""Choose among the steps that are polynomials in a constant G: Taylor's, Faber's and Arnoldi's.

All three need only products of G with a vector, so their work grows in proportion to the time.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...runtime.parallel import single_threaded
from .arnoldi import arnoldi_step
from .faber import Ellipse, enclosing_ellipse, faber_step
from .field_of_values import enclosing_rectangle
from .step import PropagatorStep
from .taylor import taylor_step

#: A problem is stiff once half the spread of its damping rates, times the time, passes this.
#: Arnoldi's method then pays. Set by hand, and affects only time.
STIFF_DAMPING = 40.0
# That is so only if the spread of frequencies is less than this many times that of the damping
# rates, since no Krylov space can pass over lasting rotation. Set by hand, and affects only time.
_MOST_ROTATION_PER_DAMPING = 3


class PolynomialPropagator:
    """Takes polynomial steps under one matrix.

    Args:
        matrix: G.
        error_rate: The relative error allowed in each unit of time.
        is_graded: Whether entries far below the largest must keep their own digits.
    """

    def __init__(self, matrix: sparse.csr_array, error_rate: float, is_graded: bool) -> None:
        self.matrix = matrix
        self.error_rate = error_rate
        self.is_graded = is_graded
        self.bounds = enclosing_rectangle(matrix)

    def step(self, y: np.ndarray, time_left: float) -> PropagatorStep:
        """One step from y, no longer than `time_left`."""
        # A multiple of the identity has no ellipse around it.
        if self.is_graded or not self.bounds.radius:
            return taylor_step(self.matrix, self.bounds, y, time_left, self.error_rate)
        if self.is_stiff(time_left):
            with single_threaded():  # NumPy's threads and SciPy's would wait for each other
                return arnoldi_step(self.matrix, self.bounds, y, time_left, self.error_rate)
        return faber_step(self._ellipse, y, time_left, self.error_rate)

    def is_stiff(self, time: float) -> bool:
        """Whether damping is strong enough over this time for Arnoldi's method to pay."""
        _, damping, rotation = self.bounds
        return damping * time > STIFF_DAMPING and _MOST_ROTATION_PER_DAMPING * damping > rotation

    @cached_property
    def _ellipse(self) -> Ellipse:
        return enclosing_ellipse(self.matrix, self.bounds)
