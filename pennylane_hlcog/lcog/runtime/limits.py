"""What a simulation may spend, checked before it is spent."""

from collections.abc import Iterator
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
NUMBERS_PER_TERM = 16
_STATE_VECTOR = 32
_ROWS = 4
_UNDIVIDED = 64  # for a whole batch that cannot run in pieces
_OVERLAPS = 4096

# A pair of terms with different quadratic parts needs a matrix inverse, not only an exponential.
INVERSE_COST = 32


# The numbers in one array that a piece of a batch may have. A gate needs several such arrays.
PIECE = 1 << 22
# Products of an entry of H and an amplitude: seconds for a gate, and a minute for an evolution.
GATE_WORK, EVOLUTION_WORK = 1 << 33, 1 << 36
_SMALLEST_STEP = 4096  # products, which any step costs however small it is


class Shortfall(TermLimitError):
    """A limit was passed. Whoever knows where completes the message with `Limits.refusal`.

    With no `remedy`, the remedy depends on what in the circuit made so many terms.
    """

    def __init__(self, need: str, remedy: str = "", *, raisable: bool = True) -> None:
        super().__init__(need)
        self.remedy, self.raisable = remedy, raisable
        self.place = 0  # which of several operations that ran as one


class Refusal(TermLimitError):
    """A `Shortfall` with its place. `need` says only where it was and what was needed."""

    def __init__(self, message: str, need: str = "") -> None:
        super().__init__(message)
        self.need = need


class Oversize(Exception):
    """Each member of the batch fits, but only `fit` of them at once."""

    def __init__(self, fit: int) -> None:
        self.fit = fit


@dataclass(frozen=True, slots=True)
class Limits:
    """The memory, the work and the error that a run is allowed. Every size is checked here."""

    max_terms: int = DEFAULT_MAX_TERMS
    tol: float = 0.0
    # The fraction of the state that one cut of a mode in Fock form may remove.
    cut: float = FINE_CUT
    # Lower limits, past which the other form is expected to be faster.
    most_kets: float = inf
    most_amplitudes: float = inf
    # How many members of the batch are being run at once, and whether fewer could be.
    members: int = 1
    is_divisible: bool = False
    # Whether the second half of those members are probes, with shaken parameters.
    has_probes: bool = False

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
        if per_term != _OVERLAPS:
            self._require_batch(count, what)

    def _require_batch(self, each: int, what: str) -> None:
        if self.members == 1 or (total := each * self.members) <= PIECE:
            return
        if self.is_divisible:
            raise Oversize(max(PIECE // (2 * each), 1))  # half, so that the state has room to grow
        if total > (allowed := self.allowance(_UNDIVIDED)):
            raise Shortfall(
                f"needs {each:,} {what} for each of {self.members:,} members of the batch, and "
                f"{allowed:,} are allowed in all",
                "A gradient keeps every member at once. Broadcast over fewer values at a time.",
            )

    def require_work(self, steps: float, each: float, allowed: int = EVOLUTION_WORK) -> None:
        """Check a number of sparse products."""
        if not (work := steps * (each + _SMALLEST_STEP)) <= self.allowance(
            allowed / DEFAULT_MAX_TERMS
        ):
            raise Shortfall(
                f"needs {work:.1e} operations, and {allowed:.1e} are allowed",
                "The work is the time, times the range of the energies, times the size of the "
                "state. Evolve for less time, with a smaller state, or in a rotating frame.",
            )

    def require_terms(self, count: int, density: bool = False) -> None:
        if count > self.max_terms or count > (self.most_kets**2 / 4 if density else self.most_kets):
            raise Shortfall(f"needs {count} {_terms(density)}")

    def require_table(self, terms: int, groups: int, variables: int, density: bool = False) -> None:
        """Check a table of Gaussians that merging may yet shrink."""
        self._require(terms, _ROWS, _terms(density))
        numbers = (terms + groups * variables) * variables
        self._require(numbers, NUMBERS_PER_TERM, f"numbers for {terms} {_terms(density)}")

    def require_rows(self, rows: int) -> None:
        self._require(rows, _ROWS, "pairs of a qubit basis state and a Gaussian")

    def require_outcomes(self, count: int) -> None:
        self._require(count, _ROWS, "outcomes", "Read fewer bits at once, or sample them.")

    def require_amplitudes(self, rows: int, per_row: int) -> None:
        self.require_rows(rows)
        remedy = "Put fewer qubits in superposition or under noise." if rows <= 2 else ""
        allowed = _STATE_VECTOR if rows <= 2 else NUMBERS_PER_TERM
        self._require(rows * per_row, allowed, "amplitudes", remedy)

    def require_entries(self, count: int, remedy: str = "Use fewer wires in it.") -> None:
        """Check one dense vector or matrix."""
        self._require(count, _STATE_VECTOR, "entries in one array", remedy)

    def require_levels(self, mode: object, levels: int, amplitudes: int) -> None:
        """Check a mode in Fock form, and the state's size with it."""
        if levels > MAX_LEVELS:
            raise Shortfall(
                f"needs {levels:,} Fock levels for {mode}, and {MAX_LEVELS:,} are allowed",
                "The levels follow the state's width in phase space, so make it less wide.",
                raisable=False,
            )
        if amplitudes > (allowed := min(self.allowance(NUMBERS_PER_TERM), self.most_amplitudes)):
            raise Shortfall(
                f"needs {levels:,} Fock levels for {mode}, which makes {amplitudes:,} amplitudes, "
                f"and {allowed:,.0f} are allowed",
                "The levels of all modes in Fock form multiply, and noise multiplies them again. "
                "Entangle fewer modes with it, or use fewer photons.",
            )
        self._require_batch(amplitudes, "amplitudes")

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
        need, options = f"{where} {shortfall}", f"max_terms={self.max_terms}, tol={self.tol:g}"
        return Refusal(f"{need} ({options}). {advice}" + room * shortfall.raisable, need)


def _terms(density: bool) -> str:
    """`HybridState.num_terms` counts the terms of the density operator, which pair the kets."""
    return "Gaussian terms of the density operator" if density else "Gaussian kets"
