"""Polynomials of unread outcomes, as operators on the hidden wires that hold them."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from pennylane.exceptions import DeviceError

from ..lcog import xp
from ..lcog.gaussian.operators import FockProjector, LevelMatrix, TermSum
from ..lcog.gaussian.polynomial import Polynomial
from ..lcog.runtime.labels import Click, Count, Label
from ..ops.outcomes.outcome import require_constant
from ..ops.outcomes.records import Signal
from .observables import basis_projector

_MAX_POWER = 32


def needs_shots(subject: object, reason: str) -> DeviceError:
    return DeviceError(
        f"{subject} is not supported on hlcog.hybrid without shots: {reason}. Give the QNode "
        "shots, as in qml.set_shots(qnode, 1000), or post-select the outcome."
    )


class _Symbol:
    """Stands in for an outcome in a user's function, and refuses all but polynomial arithmetic."""

    def __init__(self, polynomial: Polynomial) -> None:
        self.polynomial = polynomial

    def __add__(self, other: Any) -> "_Symbol":
        return _Symbol(self.polynomial + _polynomial(other))

    def __mul__(self, other: Any) -> "_Symbol":
        return _Symbol(self.polynomial @ _polynomial(other))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "_Symbol":
        return self * -1.0

    def __sub__(self, other: Any) -> "_Symbol":
        return self + -other

    def __rsub__(self, other: Any) -> "_Symbol":
        return -self + other

    def __truediv__(self, other: Any) -> "_Symbol":
        return self * (1 / other)

    def __pow__(self, power: Any) -> Any:
        if power not in range(_MAX_POWER):
            raise TypeError
        return self * self ** (power - 1) if power else 1.0

    def conjugate(self) -> "_Symbol":
        return _Symbol(self.polynomial.adjoint())

    @property
    def real(self) -> "_Symbol":
        return 0.5 * (self + self.conjugate())

    @property
    def imag(self) -> "_Symbol":
        return (-1j * self).real

    def __abs__(self) -> "_Modulus":
        return _Modulus(self * self.conjugate())

    def __bool__(self, *_: object) -> NoReturn:
        raise TypeError

    __eq__ = __ne__ = __bool__


class _Modulus:
    """|m|, of which only the even powers are polynomials."""

    def __init__(self, square: _Symbol) -> None:
        self.square = square

    def __pow__(self, power: Any) -> Any:
        return self.square ** (power / 2)

    __bool__ = __eq__ = __ne__ = _Symbol.__bool__


def _polynomial(value: Any) -> Polynomial:
    if isinstance(value, _Symbol):
        return value.polynomial
    if isinstance(value, int | float | complex | np.generic):
        return Polynomial.constant(np.multiply(value, 1.0))
    if not hasattr(value, "shape") or value.shape:
        raise TypeError
    return Polynomial.constant(xp.adopt(require_constant(value)))


def outcome_operators(signal: Signal) -> np.ndarray | None:
    """The signal as an array of operators; None if it is no polynomial."""
    total: Any = None
    for bits in signal.patterns():
        if (found := polynomials(signal, bits)) is None:
            return None
        if any(
            isinstance(m, Count) and up > 1
            for p in found.flat
            for own in p.terms
            for m, up, _ in own
        ):
            return None
        projector = basis_projector(tuple(bits), bits.values())
        terms = [projector @ _with_counts(polynomial) for polynomial in found.flat]
        total = terms if total is None else list(map(TermSum.sum, zip(total, terms, strict=True)))
        shape = found.shape
    return np.array(total, dtype=object).reshape(shape)


def _with_counts(polynomial: Polynomial) -> TermSum:
    """A mean count is read from a coherence of its evolution's spare wire."""
    if not any(isinstance(mode, Count) for mode in polynomial.modes):
        return _with_clicks(polynomial)
    terms = []
    for monomial, weight in polynomial.terms.items():
        counts = [mode for mode, _, _ in monomial if isinstance(mode, Count)]
        if len({count.key for count in counts}) < len(counts):
            raise needs_shots(
                "A product of the counts of measure_jumps", "only their means are kept"
            )
        factors = []
        for count in counts:
            matrix = np.zeros((1, 1 + count.level, 1 + count.level), complex)
            matrix[0, 0, -1] = matrix[0, -1, 0] = 1
            factors.append(TermSum.factor(LevelMatrix((Count(count.key),), matrix)))
        rest = frozenset(entry for entry in monomial if entry[0] not in counts)
        terms.append(TermSum.product([_with_clicks(Polynomial({rest: weight})), *factors]))
    return TermSum.sum(terms)


def _with_clicks(polynomial: Polynomial) -> TermSum:
    """Where n is 0 or 1, a†a is 1 − |0><0|, and its higher normal-ordered powers vanish."""
    if not any(isinstance(mode, Click) for mode in polynomial.modes):
        return TermSum.polynomial(polynomial)
    terms = []
    for monomial, weight in polynomial.terms.items():
        clicks = {entry for entry in monomial if isinstance(entry[0], Click)}
        if all(up == 1 for _, up, _ in clicks):
            empty = (TermSum.factor(FockProjector((mode,), (0,))) for mode, _, _ in clicks)
            factors = (TermSum.sum([TermSum.identity(), each.scaled(-1.0)]) for each in empty)
            rest = TermSum.polynomial(Polynomial({monomial - clicks: weight}))
            terms.append(TermSum.product([rest, *factors]))
    return TermSum.sum(terms)


def polynomials(signal: Signal, bits: Mapping[Label, int]) -> np.ndarray | None:
    """The signal, for these bits, as an array of polynomials; None if it is no polynomial."""
    wires = signal.wires
    values: dict[Label, Any] = dict(bits)
    values.update({m: _Symbol(Polynomial.ladder(m, 1, 1)) for m in wires.photons})
    values.update({m: _Symbol(Polynomial.quadrature(m, 1.0, 1.0)) for m in wires.positions})
    try:
        return np.vectorize(_polynomial, otypes=[object])(signal.value(values))
    except (TypeError, AttributeError):
        return None
