"""Where pickles look for `Lindblad`."""

from .evolutions import Lindblad

__all__ = ["Lindblad"]
