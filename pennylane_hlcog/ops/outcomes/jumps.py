"""Count the clicks of some jumps while a system evolves."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ..base import Number
from ..evolutions import Generator, Lindblad
from .detection import ModeMeasure
from .outcome import Outcome


class CountedLindblad(Lindblad):
    """The evolution of `measure_jumps`. The next `JumpCounts` says which of its jumps are seen."""

    short_label = "ℒ●"

    def _from_parts(self, *parts: Any) -> None:
        super()._from_parts(*parts)
        self._name = "measure_jumps"


class JumpCounts(ModeMeasure):
    function, short_label = "measure_jumps", "#"


def listed(jumps: Any) -> list[Any]:
    return list(jumps) if isinstance(jumps, list | tuple) else [jumps]


def measure_jumps(
    H: Generator | None,
    jumps: Generator | Sequence[Generator],
    t: Number,
    unseen: Generator | Sequence[Generator] = (),
    params: Any = None,
    start: Number = 0.0,
    postselect: Any = None,
) -> Outcome:
    """Evolve as `Lindblad(H, jumps + unseen, t)` does, and count the clicks of each of `jumps`.

    A counter of efficiency η sees √η L, and √(1 − η) L is `unseen`. The outcome is a vector. Its
    mean needs no shots. Nor does `postselect` with all zeros, which is exact and differentiable:
    it is the evolution under the non-Hermitian H − (i/2) Σ L†L.

    Args:
        H: A Hermitian operator, `H0 + f * operator + ...` with envelopes f(p, t), or None.
        jumps: The jumps that go to photon counters.
        t: The duration.
        unseen: The jumps that go nowhere.
        params: The p of each envelope: those of H, of `jumps`, and then of `unseen`.
        start: The time at which the envelopes begin to be read.
        postselect: One number of clicks for each of `jumps`.

    Examples:
        An atom that has not been seen to decay is less and less likely to be excited:

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.Hadamard("q")
        ...     hlcog.measure_jumps(None, [hlcog.QubitLowering("q")], np.log(3), postselect=[0])
        ...     return qml.probs("q"), hlcog.postselection_probability()
        >>> probs, chance = circuit()
        >>> print(probs.round(6), f"{chance:.6f}")
        [0.75 0.25] 0.666667
    """
    seen = listed(jumps)
    if not seen:
        raise ValueError(
            "measure_jumps: there must be a jump to count, received none. Use Lindblad."
        )
    if postselect is not None:
        wanted = np.ravel(np.asarray(postselect, object)).tolist()
        if len(wanted) != len(seen) or not all(
            isinstance(n, Integral) and int(n) >= 0 for n in wanted
        ):
            raise ValueError(
                f"measure_jumps: postselect must have a whole number from 0 up for each of the "
                f"{len(seen)} jumps, received {postselect!r}. For none, pass {[0] * len(seen)}."
            )
        postselect = tuple(map(int, wanted))
    evolution = CountedLindblad(H, [*seen, *listed(unseen)], t, params, start)
    return Outcome(
        [JumpCounts(wires=evolution.wires, seen=len(seen), postselect=postselect, reset=False)],
        None,
    )
