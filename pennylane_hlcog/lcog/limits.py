"""What a simulation may spend, checked before it is spent."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from .errors import TermLimitError

DEFAULT_MAX_TERMS = 1 << 20

# Allowances per unit of `max_terms`. At its default they keep a run within about 2 GB and a
# read-out within a few minutes.
_NUMBERS = 16
_STATE_VECTOR = 32
_ROWS = 4
_OVERLAPS = 4096

# A pair of terms with different quadratic parts needs a matrix inverse, not only an exponential.
INVERSE_COST = 32


class Shortfall(TermLimitError):
    """A limit was passed. Whoever knows where completes the message with `Limits.refusal`."""


@dataclass(frozen=True, slots=True)
class Limits:
    """The user's cap on Gaussians and tolerance for compression, and the allowances that follow."""

    max_terms: int = DEFAULT_MAX_TERMS
    tol: float = 0.0

    def _require(self, count: int, per_term: int, what: str) -> None:
        # A low cap is a cap on Gaussians alone; a high one raises every allowance.
        allowed = per_term * max(self.max_terms, DEFAULT_MAX_TERMS)
        if count > allowed:
            raise Shortfall(f"needs {count:,} {what}, and {allowed:,} are allowed")

    def require_terms(self, count: int) -> None:
        if count > self.max_terms:
            raise Shortfall(f"needs {count} Gaussians")

    def require_table(self, terms: int, groups: int, variables: int) -> None:
        """Check a table of Gaussians that merging may yet shrink."""
        self._require(terms, _ROWS, "Gaussians")
        numbers = (terms + groups * variables) * variables
        self._require(numbers, _NUMBERS, f"numbers for {terms} Gaussians")

    def require_rows(self, rows: int) -> None:
        self._require(rows, _ROWS, "qubit basis states with Gaussians of their own")

    def require_amplitudes(self, rows: int, per_row: int) -> None:
        self.require_rows(rows)
        self._require(rows * per_row, _STATE_VECTOR if rows <= 2 else _NUMBERS, "qubit amplitudes")

    def require_overlaps(self, count: int, terms: int) -> None:
        self._require(count, _OVERLAPS, f"pair overlaps to read {terms} Gaussians")

    @contextmanager
    def naming(self, where: object) -> Iterator[None]:
        try:
            yield
        except Shortfall as shortfall:
            raise self.refusal(where, shortfall) from None

    def refusal(self, where: object, shortfall: Shortfall) -> TermLimitError:
        """Complete an error with its place in the circuit and the remedies."""
        compress = "raise tol" if self.tol else "allow compression with tol > 0, such as 1e-6"
        return TermLimitError(
            f"{where} {shortfall} (max_terms={self.max_terms}, tol={self.tol:g}). Each controlled "
            f"gate can double the Gaussians: use fewer, {compress}, or raise max_terms, which "
            "raises every allowance with it. Backpropagation can neither merge nor compress; "
            'diff_method="adjoint" and "parameter-shift" do both.'
        )
