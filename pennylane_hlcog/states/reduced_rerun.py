"""The Gaussian form of a part of a state, from that of the whole."""

from dataclasses import dataclass
from typing import Any
from uuid import uuid4

from ..lcog.runtime.labels import Labels
from ..lcog.state.density import reduced
from ..lcog.state.merge import merged
from ..lcog.state.model import State


@dataclass(frozen=True)
class ReducedRerun:
    """What `HybridState.reduced` keeps, so that the part has exact blocks if the whole does.

    A pickled state holds one of these, so later releases must keep this module's name and fields.

    Attributes:
        whole: The `HybridState` of all the wires.
        wires: Those that the part keeps.
    """

    whole: Any
    wires: Labels

    def __call__(self) -> State | None:
        """None if the whole state cannot be held in Gaussian form."""
        state = self.whole._gaussian
        return None if state.register.levels else merged(reduced(state, self.wires, uuid4()))
