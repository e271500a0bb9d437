"""The one record of what a calculation has cost in accuracy, and of whether that is proven.

Every step that approximates adds to an `ErrorRecord`: a cut in Fock form, a compression, a step of
an integrator. A state carries one, and so does the `FockTruncation` that works on its amplitudes.

The arrays of a state are not normalised, so the record holds absolute norms. If a vector of norm δ
is removed from a ket of norm ‖ψ‖, the normalised states differ by at most δ/‖ψ‖ in trace distance.
If an operator of trace norm δ is removed from ρ, they differ by at most δ/tr ρ. Gates and channels
never increase either norm, so by the triangle inequality the errors of all steps add up.
"""

from collections.abc import Iterable
from math import inf, sqrt
from typing import NamedTuple

from .error_estimates import ErrorEstimate


class ErrorRecord(NamedTuple):
    """An immutable account of errors. A pickled state holds one, so add fields only at the end.

    Attributes:
        ket_norm: The norm of all that has been removed from the stored ket.
        trace_norm: The trace norm of all that has been removed from the stored density operator.
        is_proven: False once any part of those two is an estimate rather than a measured norm.
        is_bounded: False once an unbounded operator has acted on an error that could lie anywhere,
            as an ideal homodyne does after a compression. Only the trivial bound of 1 is then left.
        rounding: The estimated relative rounding of long evolutions, which no finer cut lessens.
            It becomes one of the `estimates` when the operation that made it ends.
        estimates: Errors that are large enough to warn of, unless another run removes them.
    """

    ket_norm: float = 0.0
    trace_norm: float = 0.0
    is_proven: bool = True
    is_bounded: bool = True
    rounding: float = 0.0
    estimates: tuple[ErrorEstimate, ...] = ()

    @property
    def has_removed(self) -> bool:
        """Whether anything has been removed from the state."""
        return bool(self.ket_norm or self.trace_norm)

    def trace_distance(self, trace: float) -> float:
        """How far the normalised state may be from the exact one, given the arrays' own trace."""
        if not self.has_removed:
            return 0.0
        return self.ket_norm / sqrt(trace) + self.trace_norm / trace if trace > 0 else inf

    def adding(
        self, ket_norm: float = 0.0, trace_norm: float = 0.0, is_proven: bool = True
    ) -> "ErrorRecord":
        """After one more step, which removed these norms or is estimated to have."""
        return ErrorRecord(
            self.ket_norm + ket_norm,
            self.trace_norm + trace_norm,
            self.is_proven and (is_proven or not (ket_norm or trace_norm)),
            *self[3:],
        )

    def with_rounding(self, rounding: float) -> "ErrorRecord":
        """After a step with this relative rounding."""
        return self._replace(rounding=self.rounding + rounding) if rounding else self

    def with_estimates(self, estimates: Iterable[ErrorEstimate]) -> "ErrorRecord":
        """With more errors to warn of."""
        estimates = tuple(estimates)
        return self._replace(estimates=self.estimates + estimates) if estimates else self

    def plus(self, other: "ErrorRecord") -> "ErrorRecord":
        """The errors of two parts of one calculation together."""
        return ErrorRecord(
            self.ket_norm + other.ket_norm,
            self.trace_norm + other.trace_norm,
            self.is_proven and other.is_proven,
            self.is_bounded and other.is_bounded,
            self.rounding + other.rounding,
            self.estimates + other.estimates,
        )

    def times(self, factor: float) -> "ErrorRecord":
        """With both norms multiplied by one factor."""
        return ErrorRecord(self.ket_norm * factor, self.trace_norm * factor, *self[2:])

    def amplified(self, gain: float, is_proven: bool = True) -> "ErrorRecord":
        """After ψ -> Aψ, or ρ -> AρA†, for an operator whose norm is at most `gain`.

        Args:
            gain: A bound on ‖A‖, or else an estimate of it.
            is_proven: False if `gain` is only an estimate.
        """
        if not self.has_removed:
            return self
        ket_norm, trace_norm = self.ket_norm * gain, self.trace_norm * gain * gain
        return ErrorRecord(ket_norm, trace_norm, self.is_proven and is_proven, *self[3:])

    def forgetting_removed(self) -> "ErrorRecord":
        """For a state whose error has been reported already, and that now counts as exact."""
        return self._replace(ket_norm=0.0, trace_norm=0.0)


NO_ERROR = ErrorRecord()
