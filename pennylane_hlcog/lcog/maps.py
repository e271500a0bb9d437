"""What the manual's example of a new gate imports."""

from .gaussian.maps import GaussianMap

__all__ = ["GaussianMap"]
