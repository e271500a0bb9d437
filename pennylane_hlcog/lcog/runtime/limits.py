"""What a simulation may spend, checked before it is spent."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf

from .errors import TermLimitError

DEFAULT_MAX_TERMS = 1 << 20
FINE_CUT = 1e-12
# Dense products spread their rounding over all levels. A finer cut needs sparse ones, which are
# slower, but leave each amplitude its own digits.
FINEST_DENSE_CUT = 1e-16
MAX_LEVELS = 1 << 16

# Allowances per unit of `max_terms`. At its default they keep a run within about 2 GB and a
# read-out within a few minutes.
_NUMBERS = 16
_STATE_VECTOR = 32
_ROWS = 4
_OVERLAPS = 4096

# A pair of terms with different quadratic parts needs a matrix inverse, not only an exponential.
INVERSE_COST = 32


class Shortfall(TermLimitError):
    """A limit was passed. Whoever knows where completes the message with `Limits.refusal`.

    With no `remedy`, the remedy depends on what in the circuit made so many terms.
    """

    def __init__(self, need: str, remedy: str = "", *, raisable: bool = True) -> None:
        super().__init__(need)
        self.remedy, self.raisable = remedy, raisable
        self.place = 0  # which of several operations that ran as one


@dataclass(frozen=True, slots=True)
class Limits:
    """The user's cap on Gaussians and tolerance for compression, and the allowances that follow."""

    max_terms: int = DEFAULT_MAX_TERMS
    tol: float = 0.0
    form: str = "auto"
    # The fraction of the state that one cut of a Fock-form mode may remove.
    cut: float = FINE_CUT
    # The modes to hold in Fock form from their first gate, whether or not a gate needs it.
    fock_modes: frozenset[Hashable] = frozenset()
    # Lower limits, past which the other form is expected to be faster.
    most_kets: float = inf
    most_amplitudes: float = inf

    @property
    def is_graded(self) -> bool:
        """Whether amplitudes far below the largest must keep their own digits."""
        return self.cut < FINEST_DENSE_CUT

    def allowance(self, per_term: float) -> int:
        """A low cap is a cap on Gaussians alone; a high one raises every allowance."""
        return int(per_term * max(self.max_terms, DEFAULT_MAX_TERMS))

    def _require(self, count: int, per_term: int, what: str, remedy: str = "") -> None:
        if count > (allowed := self.allowance(per_term)):
            raise Shortfall(f"needs {count:,} {what}, and {allowed:,} are allowed", remedy)

    def require_terms(self, count: int, density: bool = False) -> None:
        if count > self.max_terms or count > (self.most_kets**2 / 4 if density else self.most_kets):
            raise Shortfall(f"needs {count} {_terms(density)}")

    def require_table(self, terms: int, groups: int, variables: int, density: bool = False) -> None:
        """Check a table of Gaussians that merging may yet shrink."""
        self._require(terms, _ROWS, _terms(density))
        numbers = (terms + groups * variables) * variables
        self._require(numbers, _NUMBERS, f"numbers for {terms} {_terms(density)}")

    def require_rows(self, rows: int) -> None:
        self._require(rows, _ROWS, "pairs of a qubit basis state and a Gaussian")

    def require_outcomes(self, count: int) -> None:
        self._require(count, _ROWS, "outcomes", "Read fewer bits at once, or sample them.")

    def require_amplitudes(self, rows: int, per_row: int) -> None:
        self.require_rows(rows)
        remedy = "Put fewer qubits in superposition or under noise." if rows <= 2 else ""
        allowed = _STATE_VECTOR if rows <= 2 else _NUMBERS
        self._require(rows * per_row, allowed, "amplitudes", remedy)

    def require_entries(self, count: int, remedy: str = "Use fewer wires in it.") -> None:
        """Check one dense vector or matrix."""
        self._require(count, _STATE_VECTOR, "entries in one array", remedy)

    def require_levels(self, mode: object, levels: int, amplitudes: int) -> None:
        """Check a mode in Fock form, and the state's size with it."""
        if levels > MAX_LEVELS:
            raise Shortfall(
                f"needs {levels:,} Fock levels for {mode}, and {MAX_LEVELS:,} are allowed",
                "Use a smaller amplitude, or work in a frame displaced to the state's centre.",
                raisable=False,
            )
        if amplitudes > (allowed := min(self.allowance(_NUMBERS), self.most_amplitudes)):
            raise Shortfall(
                f"needs {levels:,} Fock levels for {mode}, which makes {amplitudes:,} amplitudes, "
                f"and {allowed:,.0f} are allowed",
                "The levels of all modes in Fock form multiply, and noise multiplies them again. "
                "Entangle fewer modes with it, or use fewer photons.",
            )

    def require_overlaps(self, count: int, terms: int) -> None:
        self._require(count, _OVERLAPS, f"pair overlaps to read {terms} Gaussian kets")

    @contextmanager
    def naming(self, where: object, advice: str = "") -> Iterator[None]:
        try:
            yield
        except Shortfall as shortfall:
            raise self.refusal(where, shortfall, advice) from None

    def refusal(self, where: object, shortfall: Shortfall, advice: str = "") -> TermLimitError:
        """Complete an error with its place, and `advice` about the circuit if it needs any."""
        advice = shortfall.remedy or advice or "Use a state with fewer terms."
        room = " If the machine has room, a larger max_terms raises this limit."
        return TermLimitError(
            f"{where} {shortfall} (max_terms={self.max_terms}, tol={self.tol:g}). {advice}"
            + room * shortfall.raisable
        )


def _terms(density: bool) -> str:
    """`HybridState.num_terms` counts the terms of the density operator, which pair the kets."""
    return "Gaussian terms of the density operator" if density else "Gaussian kets"
