"""What a simulation may spend, checked before it is spent.

The user sets one number, `max_terms`. Every other *allowance*, of memory or of work, is a multiple
of it, or of its default if that is larger. A batch whose members each fit, but not all together,
raises `BatchTooLarge`, and is then run in *pieces*.

A size is checked by the code that makes the array, so that no route can forget to. That code raises
a `ResourceLimitExceeded`, which says only what was needed. The nearest caller that knows which
operation was running turns it into the user's message, with `Limits.naming` or `Limits.refusal`.
Those also catch a `MemoryError`, for a machine with less memory than the limits assume.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import ceil, inf, log2

from .errors import TermLimitError

# Every constant here is set by hand. Unless its comment says otherwise, too low a value refuses a
# circuit that could have run, and too high a one lets it exhaust the memory or run for hours.

DEFAULT_MAX_TERMS = 1 << 20
# The default truncation tolerance. A larger value loses accuracy, or makes the circuit run again
# with a finer one; a smaller value costs levels.
DEFAULT_TRUNCATION_TOL = 1e-12
# Dense products spread their rounding over all levels. A truncation tolerance below this value,
# which is near the machine epsilon, needs sparse ones. They are slower, but leave each amplitude
# its own digits.
FINEST_DENSE_TRUNCATION_TOL = 1e-16
# The most levels of one mode in Fock form, whatever `max_terms` is.
MAX_LEVELS = 1 << 16

# Allowances per unit of `max_terms`. At its default they keep a run within about 2 GB and a
# read-out within a few minutes.
# The numbers in a table of Gaussians, or the amplitudes of a state.
NUMBERS_PER_TERM = 16
# The entries of one dense array, such as the state vector of qubits alone.
_STATE_VECTOR = 32
# The rows of a state, the Gaussians before merging, or the outcomes of a measurement.
_ROWS = 4
# The numbers of a whole batch that cannot run in pieces.
_UNDIVIDED = 64
# The overlaps of pairs of Gaussians in a read-out.
_OVERLAPS = 4096
# An element of a sparse operator takes 50 to 200 bytes with its indices and temporary copies.
_OPERATOR_ELEMENTS = 64
# A larger max_terms is not suggested for a need that is this many times the limit: that would
# take about a hundred gigabytes, or hours.
_HOPELESS_EXCESS = 32

# A pair of terms with different quadratic parts needs a matrix inverse, not only an exponential.
# That is counted as this many overlaps.
INVERSE_COST = 32

# The numbers in one array that a piece of a batch may have. A gate needs several such arrays. A
# wrong value costs time or memory, and changes no result.
PIECE = 1 << 22

# Work in Fock form is counted in products of an entry of H and an amplitude.
# What a gate may take at the default `max_terms`, which is some seconds.
GATE_WORK = 1 << 33
# What an evolution may take, which is about a minute.
EVOLUTION_WORK = 1 << 36
# What any step is taken to cost, however small it is.
_SMALLEST_STEP = 4096
_LESS_GATE_WORK = (
    "In Fock form, a gate's work is its strength, times the photons, times the size of the state. "
    "Use fewer photons, or a weaker gate."
)
_LESS_EVOLUTION_WORK = (
    "The work is the time, times the range of the energies, times the size of the state. Evolve "
    "for less time, with a smaller state, or in a rotating frame."
)


class ResourceLimitExceeded(TermLimitError):
    """A limit was passed. Whoever knows where completes the message with `Limits.refusal`.

    Args:
        need: What was needed and what is allowed, as the rest of a sentence about the operation.
        remedy: What the user can do. If it is empty, the remedy depends on what in the circuit
            made so many terms.
        raisable: Whether a larger `max_terms` raises this limit.
        max_terms: The value that would be enough for this step, if that is known.
    """

    def __init__(
        self, need: str, remedy: str = "", *, raisable: bool = True, max_terms: float | None = None
    ) -> None:
        super().__init__(need)
        self.remedy = remedy
        self.raisable = raisable
        self.max_terms = max_terms
        # If several operations ran as one stage, this is the index of the one that failed.
        self.place = 0


class Refusal(TermLimitError):
    """The finished message of a `ResourceLimitExceeded`.

    `need` is its first part alone: which operation it was, and what that needed.
    """

    def __init__(self, message: str, need: str = "") -> None:
        super().__init__(message)
        self.need = need


class BatchTooLarge(Exception):
    """Each member of the batch fits, but only `fit` of them at once."""

    def __init__(self, fit: int) -> None:
        self.fit = fit


@dataclass(frozen=True, slots=True)
class Limits:
    """The memory, the work and the error that a run is allowed. Every size is checked here."""

    # The device's options of these names. Pickles hold the fields by position, so keep the order.
    max_terms: int = DEFAULT_MAX_TERMS
    tol: float = 0.0
    # The relative norm (not its square) that one truncation of a mode in Fock form may remove.
    truncation_tol: float = DEFAULT_TRUNCATION_TOL
    # Tighter ceilings, for a run that only tries one form: on the kets in Gaussian form, and on the
    # amplitudes in Fock form. Past them the planner abandons the trial, and takes another route.
    most_kets: float = inf
    most_amplitudes: float = inf
    # How many members of the batch are being run at once, and whether fewer could be.
    members: int = 1
    is_divisible: bool = False
    # Whether the second half of those members are copies with perturbed parameters.
    has_perturbed_copies: bool = False

    @property
    def is_graded(self) -> bool:
        """Whether amplitudes far below the largest must keep their own digits."""
        return self.truncation_tol < FINEST_DENSE_TRUNCATION_TOL

    def allowance(self, per_term: float) -> int:
        """Return `per_term` times `max_terms`, or times its default if that is more.

        So a low `max_terms` limits the Gaussians alone, and a high one raises every allowance.
        """
        return int(per_term * max(self.max_terms, DEFAULT_MAX_TERMS))

    def _require(self, count: int, per_term: int, what: str, remedy: str = "") -> None:
        """Check that one batch member may have `count` of `what`, and that the batch fits too."""
        allowed = self.allowance(per_term)
        if count > allowed:
            raise ResourceLimitExceeded(
                describe_need(count, what, allowed), remedy, max_terms=count / per_term
            )
        # Overlaps cost time and not memory, so smaller pieces would not help.
        if per_term != _OVERLAPS:
            self._require_batch(count, what)

    def _require_batch(self, per_member: int, what: str) -> None:
        """Check an array with so many numbers for each batch member, and perhaps ask for pieces."""
        total = per_member * self.members
        if self.members == 1 or total <= PIECE:
            return
        if self.is_divisible:
            # Only half of a piece is filled, so that the state has room to grow.
            raise BatchTooLarge(max(PIECE // (2 * per_member), 1))
        allowed = self.allowance(_UNDIVIDED)
        if total > allowed:
            raise ResourceLimitExceeded(
                f"needs {per_member:,} {what} for each of {self.members:,} members of the batch, "
                f"and {allowed:,} are allowed in all",
                "A gradient keeps every member at once. Broadcast over fewer values at a time.",
            )

    def require_work(self, steps: float, each: float, allowed: int = EVOLUTION_WORK) -> None:
        """Check the work of `steps` sparse products, of `each` multiplications apiece."""
        work = steps * (each + _SMALLEST_STEP)
        per_term = allowed / DEFAULT_MAX_TERMS
        # The test is negated so that an estimate of NaN is refused too.
        if not work <= self.allowance(per_term):
            raise ResourceLimitExceeded(
                describe_need(work, "operations", self.allowance(per_term)),
                _LESS_GATE_WORK if allowed == GATE_WORK else _LESS_EVOLUTION_WORK,
                max_terms=work / per_term,
            )

    def require_operator(self, elements: int, batch: int = 1) -> None:
        """Check a sparse operator in Fock form, with so many elements for each of a `batch`."""
        allowed = self.allowance(_OPERATOR_ELEMENTS)
        if elements * batch <= allowed:
            return
        if elements <= allowed and self.is_divisible and self.members > 1:
            raise BatchTooLarge(max(min(allowed // elements, self.members) // 2, 1))
        raise ResourceLimitExceeded(
            describe_need(elements * batch, "matrix elements in Fock form", allowed),
            "The levels of all the wires that an operator joins multiply. Join fewer wires"
            + (", or broadcast over fewer values at a time." if batch > 1 else "."),
            max_terms=elements * batch / _OPERATOR_ELEMENTS,
        )

    def require_terms(self, count: int, density: bool = False) -> None:
        """Check the number of Gaussians that are left after merging and compression."""
        # The density operator of k kets has k² terms. The factor 1/4 affects only the route.
        faster_in_fock_form = self.most_kets**2 / 4 if density else self.most_kets
        if count > self.max_terms or count > faster_in_fock_form:
            raise ResourceLimitExceeded(f"needs {count:,} {_terms(density)}", max_terms=count)

    def require_table(self, terms: int, groups: int, variables: int, density: bool = False) -> None:
        """Check a table of Gaussians that merging may yet shrink. It has `groups` matrices A."""
        self._require(terms, _ROWS, _terms(density))
        numbers = (terms + groups * variables) * variables
        self._require(numbers, NUMBERS_PER_TERM, f"numbers for {terms:,} {_terms(density)}")

    def require_rows(self, rows: int) -> None:
        """Check the number of rows in a register."""
        self._require(rows, _ROWS, "pairs of a qubit basis state and a Gaussian")

    def require_outcomes(self, count: int) -> None:
        """Check the length of a list of a measurement's outcomes."""
        self._require(count, _ROWS, "outcomes", "Read fewer bits at once, or sample them.")

    def require_amplitudes(self, rows: int, per_row: int) -> None:
        """Check a register with so many rows, and so many amplitudes in each."""
        self.require_rows(rows)
        if rows <= 2:
            # This is little more than a state vector, so the qubits are to blame.
            remedy = "Put fewer qubits in superposition or under noise."
            self._require(rows * per_row, _STATE_VECTOR, "amplitudes", remedy)
        else:
            self._require(rows * per_row, NUMBERS_PER_TERM, "amplitudes")

    def require_entries(self, count: int, remedy: str = "Use fewer wires in it.") -> None:
        """Check one dense vector or matrix."""
        self._require(count, _STATE_VECTOR, "entries in one array", remedy)

    def require_levels(self, mode: object, levels: int, amplitudes: int) -> None:
        """Check a mode in Fock form, and the state's size with it."""
        if levels > MAX_LEVELS:
            raise ResourceLimitExceeded(
                f"needs {levels:,} Fock levels for {mode}, and {MAX_LEVELS:,} are allowed",
                "The levels follow the state's width in phase space, so make it less wide.",
                raisable=False,
            )
        allowed = min(self.allowance(NUMBERS_PER_TERM), self.most_amplitudes)
        if amplitudes > allowed:
            raise ResourceLimitExceeded(
                f"needs {levels:,} Fock levels for {mode}, which makes {amplitudes:,} amplitudes, "
                f"and {allowed:,.0f} are allowed",
                "The levels of all modes in Fock form multiply, and noise multiplies them again. "
                "Entangle fewer modes with it, or use fewer photons.",
                max_terms=amplitudes / NUMBERS_PER_TERM,
            )
        self._require_batch(amplitudes, "amplitudes")

    def require_overlaps(self, count: int, terms: int) -> None:
        """Check the work of a read-out, as a `count` of overlaps. `terms` is for the message."""
        self._require(count, _OVERLAPS, f"pair overlaps to read {terms:,} Gaussian kets")

    @contextmanager
    def naming(self, where: object, advice: str = "") -> Iterator[None]:
        """Put these limits in force, and refuse in the name of `where` whatever passes them."""
        token = IN_FORCE.set(self)
        try:
            yield
        except (ResourceLimitExceeded, MemoryError) as exceeded:
            raise self.refusal(where, exceeded, advice) from None
        finally:
            IN_FORCE.reset(token)

    def refusal(
        self, where: object, exceeded: ResourceLimitExceeded | MemoryError, advice: str = ""
    ) -> TermLimitError:
        """Complete an error with its place, and `advice` about the circuit if it needs any."""
        if isinstance(exceeded, MemoryError):
            exceeded = _out_of_memory(exceeded)
        advice = exceeded.remedy or advice or "Use a state with fewer terms."
        need = f"{where} {exceeded}"
        options = f"max_terms={self.max_terms}, tol={self.tol:g}"
        return Refusal(f"{need} ({options}). {advice}{self._how_to_raise(exceeded)}", need)

    def _how_to_raise(self, exceeded: ResourceLimitExceeded) -> str:
        """Return a sentence on `max_terms`, if a value that a machine could afford would help."""
        if not exceeded.raisable:
            return ""
        if exceeded.max_terms is None:
            return " If the machine has room, a larger max_terms raises this limit."
        present = max(self.max_terms, DEFAULT_MAX_TERMS)
        if not self.max_terms < exceeded.max_terms <= _HOPELESS_EXCESS * present:
            return ""
        exponent = ceil(log2(exceeded.max_terms))
        return f" If the machine has room, try max_terms=2**{exponent} or more."


#: The limits of the operation that is running, for code that makes arrays but holds no state.
#: There are none during a backward pass, whose arrays are no larger than those of the forward one.
IN_FORCE: ContextVar[Limits | None] = ContextVar("limits_in_force", default=None)


def require_operator(elements: int, batch: int = 1) -> None:
    """Call `Limits.require_operator` on the limits that are in force, if there are any."""
    limits = IN_FORCE.get()
    if limits is not None:
        limits.require_operator(elements, batch)


def describe_need(count: float, what: str, allowed: float) -> str:
    """Word the `need` of a `ResourceLimitExceeded`, without writing one rounded number twice."""
    needed, limit = _readable(count), _readable(allowed)
    if needed == limit:
        return f"needs more than the {limit} {what} that are allowed"
    return f"needs {needed} {what}, and {limit} are allowed"


def _readable(count: float) -> str:
    """Write all the digits of a number up to a billion, and two of a larger one."""
    if count < 1e9:
        return f"{round(count):,}"
    return f"{min(count, 1e300):.1e}"


def _out_of_memory(error: MemoryError) -> ResourceLimitExceeded:
    """Word a failed allocation as a limit that has been passed."""
    # NumPy's message begins with the size, and goes on to a shape that can be very long.
    size = str(error).partition(" for an array")[0].removeprefix("Unable to allocate ")
    need = "needs more memory than the machine can give"
    if size:
        need += f", for an array of {size}"
    return ResourceLimitExceeded(
        need,
        "Use fewer wires, photons, shots, points or broadcast values at a time.",
        raisable=False,
    )


def _terms(density: bool) -> str:
    """Name the Gaussians in a message.

    The two kinds are told apart because `HybridState.num_terms` always counts the terms of the
    density operator, which pair the kets.
    """
    return "Gaussian terms of the density operator" if density else "Gaussian kets"
