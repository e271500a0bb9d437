"""Write a user's function of unread outcomes as an operator on the hidden wires that hold them.

Without shots, a mid-circuit outcome stays in the state: a bit as a hidden qubit, a photon number as
n = a†a of a hidden mode, and a quadrature as x of one. These all commute, so the mean of a function
f of the outcomes is the expectation value of

    Σ_bits |bits><bits| ⊗ f(bits, n, x).

The engine can take that if f is a polynomial in n and x. To find the polynomial, f is called with
`_Symbol`s in place of numbers. Anything but polynomial arithmetic then raises a `TypeError`.

A monomial is a set of entries (mode, raises, lowers), each standing for a†^raises a^lowers.
"""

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

# An outcome may be raised to any whole power below this. Set by hand; a higher one needs shots.
_MAX_POWER = 32


def needs_shots(subject: object, reason: str) -> DeviceError:
    """Return the error for something that can only be sampled."""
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

    # By default these compare identities, and `m == 1` would silently be False.
    __eq__ = __ne__ = __bool__


class _Modulus:
    """Stands in for |m|, of which only the even powers are polynomials."""

    def __init__(self, square: _Symbol) -> None:
        self.square = square

    def __pow__(self, power: Any) -> Any:
        return self.square ** (power / 2)

    __bool__ = __eq__ = __ne__ = _Symbol.__bool__


def _polynomial(value: Any) -> Polynomial:
    """Return a symbol or a constant scalar as a polynomial. Anything else is a `TypeError`."""
    if isinstance(value, _Symbol):
        return value.polynomial
    if isinstance(value, int | float | complex | np.generic):
        return Polynomial.constant(np.multiply(value, 1.0))
    if not hasattr(value, "shape") or value.shape:
        raise TypeError
    return Polynomial.constant(xp.adopt(require_constant(value)))


def outcome_operators(signal: Signal) -> np.ndarray | None:
    """Return a signal as an array of operators, of its own shape; None if it is no polynomial."""
    totals: Any = None
    for bits in signal.patterns():
        entries = polynomials(signal, bits)
        if entries is None or any(map(_has_power_of_count, entries.flat)):
            return None
        projector = basis_projector(tuple(bits), bits.values())
        terms = [projector @ _with_counts(polynomial) for polynomial in entries.flat]
        if totals is None:
            totals = terms
        else:
            totals = [TermSum.sum(pair) for pair in zip(totals, terms, strict=True)]
        shape = entries.shape
    return np.array(totals, dtype=object).reshape(shape)


def _has_power_of_count(polynomial: Polynomial) -> bool:
    """Return whether it is nonlinear in a count of `measure_jumps`, whose mean alone is kept."""
    for monomial in polynomial.terms:
        if any(isinstance(mode, Count) and raises > 1 for mode, raises, _ in monomial):
            return True
    return False


def _with_counts(polynomial: Polynomial) -> TermSum:
    """Return a polynomial as an operator, with each count of `measure_jumps` replaced by its mean.

    The evolution has put that mean in a coherence of its spare wire, between the levels 0 and
    k = `Count.level`. It is read as |0><k| + |k><0|.
    """
    if not any(isinstance(mode, Count) for mode in polynomial.modes):
        return _with_clicks(polynomial)
    terms = []
    for monomial, weight in polynomial.terms.items():
        counts = [mode for mode, _, _ in monomial if isinstance(mode, Count)]
        if len({count.key for count in counts}) < len(counts):
            raise needs_shots(
                "A product of the counts of measure_jumps", "only their means are kept"
            )
        coherences = []
        for count in counts:
            matrix = np.zeros((1, 1 + count.level, 1 + count.level), complex)
            matrix[0, 0, -1] = matrix[0, -1, 0] = 1
            coherences.append(TermSum.factor(LevelMatrix((Count(count.key),), matrix)))
        cofactor = frozenset(entry for entry in monomial if entry[0] not in counts)
        terms.append(TermSum.product([_with_clicks(Polynomial({cofactor: weight})), *coherences]))
    return TermSum.sum(terms)


def _with_clicks(polynomial: Polynomial) -> TermSum:
    """Return a polynomial as an operator, with the n of each threshold detector cut down to a bit.

    Where n is 0 or 1, a†a is 1 − |0><0|, and its higher normal-ordered powers vanish.
    """
    if not any(isinstance(mode, Click) for mode in polynomial.modes):
        return TermSum.polynomial(polynomial)
    terms = []
    for monomial, weight in polynomial.terms.items():
        clicks = {entry for entry in monomial if isinstance(entry[0], Click)}
        if all(raises == 1 for _, raises, _ in clicks):
            cofactor = TermSum.polynomial(Polynomial({monomial - clicks: weight}))
            projectors = [_any_photon(mode) for mode, _, _ in clicks]
            terms.append(TermSum.product([cofactor, *projectors]))
    return TermSum.sum(terms)


def _any_photon(mode: Label) -> TermSum:
    """Return 1 − |0><0|."""
    vacuum = TermSum.factor(FockProjector((mode,), (0,)))
    return TermSum.sum([TermSum.identity(), vacuum.scaled(-1.0)])


def polynomials(signal: Signal, bits: Mapping[Label, int]) -> np.ndarray | None:
    """Return a signal, for these bits, as an array of polynomials; None if it is no polynomial."""
    wires = signal.wires
    values: dict[Label, Any] = dict(bits)
    for mode in wires.photons:
        values[mode] = _Symbol(Polynomial.ladder(mode, 1, 1))
    for mode in wires.positions:
        values[mode] = _Symbol(Polynomial.quadrature(mode, 1.0, 1.0))
    try:
        return np.vectorize(_polynomial, otypes=[object])(signal.value(values))
    except (TypeError, AttributeError):  # NumPy's functions look for a method, such as `sin`.
        return None
