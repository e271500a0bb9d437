"""How an integration ends, and the test by which it may end early.

A state that is narrow in phase space but moves away from the origin of its Fock basis needs ever
more levels, although a basis displaced to its centre would hold it in a few. The integrator knows
nothing of such bases. Its caller may hand it a `DriftTest`, and gets back `Drifted` in place of
`Evolved` if the state fails that test. `frames.policy` chooses the numbers in the test.
"""

from typing import NamedTuple

from ..xp import Array


class DriftTest(NamedTuple):
    """A wire has drifted if |<a>| exceeds its radius and |<a>|² > coherent_share · <a†a>.

    Attributes:
        radii: The largest allowed |<a>| for each wire of the generator; inf for one not tested.
        coherent_share: The share of the photons that must belong to the mean. A state with less
            is wide, and displacing its basis would save few levels.
    """

    radii: tuple[float, ...]
    coherent_share: float


class Evolved(NamedTuple):
    """The outcome of an integration that reached all the requested times.

    Attributes:
        amplitudes: Shape (results, entries, columns).
        sizes: The number of levels of each wire, whose product basis the entries run over.
    """

    amplitudes: Array
    sizes: tuple[int, ...]


class Drifted(NamedTuple):
    """The outcome of an integration that stopped, at about `time`, on failing its `DriftTest`."""

    time: float
