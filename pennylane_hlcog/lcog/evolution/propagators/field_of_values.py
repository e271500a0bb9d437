"""A rectangle in the complex plane that holds the field of values of a generator.

The field of values of G is the set of all ⟨v|G|v⟩ for unit vectors v. It contains the eigenvalues.
Unlike them, it also limits the error of a polynomial in G when G is not normal, as a Lindbladian is
not. Its extent along the real axis comes from damping, and along the imaginary axis from rotation.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class Rectangle(NamedTuple):
    """The points centre + x + iy with |x| ≤ `half_width` and |y| ≤ `half_height`."""

    centre: complex
    half_width: float
    half_height: float

    @property
    def radius(self) -> float:
        """A bound on the norm of G − centre."""
        return self.half_width + self.half_height


def enclosing_rectangle(matrix: sparse.csr_array) -> Rectangle:
    """Enclose the field of values of G, by Gershgorin's discs of (G + G†)/2 and (G − G†)/2i."""
    diagonal = matrix.diagonal()
    adjoint = matrix.T.conj().tocsr()
    left, right = _gershgorin_interval(matrix + adjoint, diagonal.real)
    bottom, top = _gershgorin_interval(matrix - adjoint, diagonal.imag)
    # The centre of a real matrix must stay a real number, so that its states stay real.
    centre = 0.5 * (left + right) + (0.5j * (bottom + top) if bottom + top else 0)
    return Rectangle(centre, 0.5 * (right - left), 0.5 * (top - bottom))


def _gershgorin_interval(twice_part: sparse.csr_array, centres: np.ndarray) -> tuple[float, float]:
    """Bounds on the eigenvalues of a Hermitian part, from its diagonal and twice its entries."""
    radii = np.maximum(abs(twice_part).sum(1) / 2 - np.abs(centres), 0)
    return float((centres - radii).min()), float((centres + radii).max())
