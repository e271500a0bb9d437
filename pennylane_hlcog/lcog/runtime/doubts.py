"""The names by which a state that an earlier release pickled refers to its error estimates."""

from .error_estimates import Cause
from .error_estimates import ErrorEstimate as Doubt

__all__ = ["Cause", "Doubt"]
