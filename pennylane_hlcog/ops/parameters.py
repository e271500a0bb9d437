"""What an operator's parameters are, and the checks on what the user passed."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from autograd.tracer import isbox

from ..lcog import xp
from ..lcog.gaussian.linalg import symplectic_form
from ..lcog.xp import Array
from .recording import unlocked

_NOT_A_GATE = (
    "Use a channel for an operation that is not, or scipy.linalg.polar to remove rounding."
)
# How far an array may be from its constraint, such as unitarity. These are set by hand, to accept
# a matrix that was typed with eight digits, and one that was computed in single precision.
_TYPED = 1e-7
_SINGLE = 1e-5
# A matrix with more rows than this is tested for unitarity on a few random columns, at a fraction
# of the cost. It is set by hand, and only changes the time taken.
_LARGEST_FULL_TEST = 64
_TEST_COLUMNS = 4


class Role(Enum):
    """How a parameter enters a gate's action on x and p, which decides its shift rule."""

    AMPLITUDE = auto()  # linearly, in a displacement
    DIRECTION = auto()  # as the angle of the parameter before it
    ANGLE = auto()  # as cos and sin
    SHEAR = auto()  # linearly, in the matrix
    SQUEEZING = auto()  # as cosh and sinh
    ENERGY = auto()  # as the time of a generator that is not quadratic
    NOISE = auto()
    COUNT = auto()  # a whole number, with no derivative
    OTHER = auto()


class Parameter(NamedTuple):
    """The description of one parameter of an operator.

    Attributes:
        name: As the user writes it, and as errors quote it.
        role: What decides its shift rule.
        low, high: The closed range that it must lie in.
        ndim: Its axes, when it is not broadcast.
        is_complex: Whether it may have an imaginary part.
    """

    name: str
    role: Role = Role.OTHER
    low: float = -math.inf
    high: float = math.inf
    ndim: int = 0
    is_complex: bool = False
    # The ends of the range where the operator depends on the parameter by a square root.
    singular: tuple[float, ...] = ()
    # The frequencies of any result as a function of it, where there are only a few.
    frequencies: tuple[float, ...] = ()


AMPLITUDE = Parameter("a", Role.AMPLITUDE), Parameter("phi", Role.DIRECTION)
SQUEEZE = Parameter("r", Role.SQUEEZING), Parameter("phi", Role.DIRECTION)


def suffixed(parameters: tuple[Parameter, ...], *suffixes: str) -> tuple[Parameter, ...]:
    """The parameters once for each suffix, as a gate with one set for each bit has them."""
    return tuple(p._replace(name=p.name + suffix) for suffix in suffixes for p in parameters)


def complex_amplitude_error(owner: str, names: tuple[str, ...], value: Any) -> ValueError:
    """The error for a complex α, where the parameters with these names start with (|α|, φ)."""
    rest = "".join(f"{name}, " for name in names[2:])
    return ValueError(
        f"{owner} takes a complex amplitude as two real numbers ({names[0]}, {names[1]}), "
        f"received {value!r}. Call {owner}(np.abs(z), np.angle(z), {rest}wires=...)."
    )


def is_traced(*values: Any) -> bool:
    """Whether any of a user's values is being differentiated or compiled."""
    return xp.traced(*values) and any(
        isbox(x) or (xp.traced(x) and xp.traced(xp.adopt(x))) for x in values
    )


def is_zero(value: Array) -> bool:
    """Whether a checked value is a constant zero, and so has no derivative either."""
    return not xp.traced(value) and not value.any()


def checked(owner: str, parameter: Parameter, given: Any) -> Array:
    """A user's value in double precision, checked now or, under `jax.jit`, when it is known."""
    # A float within its range is the commonest case, and this runs for every parameter.
    if isinstance(given, float) and parameter.low < given < parameter.high and not parameter.ndim:
        return given if type(given) is np.float64 else np.float64(given)
    try:
        value = xp.adopt(given)
    except TypeError:
        hint = "Pass a number or an array."
        if getattr(given, "name", None) == "MeasurementValue":
            hint = "To act on a measurement outcome, use hlcog.feedforward or qml.cond."
        raise ValueError(
            f"{owner}: {parameter.name} must be numeric, received {given!r}. {hint}"
        ) from None
    if xp.is_complex(value) and not parameter.is_complex:
        numbers = xp.value(value)
        if numbers is None or numbers.imag.any():
            raise ValueError(
                f"{owner}: {parameter.name} must be real, received {numbers}. Give a complex "
                "number as its magnitude and its angle."
            )
        value = xp.real(value)
    constant = xp.detach(value)
    is_scalar = isinstance(constant, np.ndarray | np.float64) and not constant.ndim
    if is_scalar and constant.dtype == float and parameter.low < float(constant) < parameter.high:
        return value
    xp.check(partial(_require_in_range, owner, parameter), constant)
    return value


def _require_in_range(owner: str, parameter: Parameter, value: np.ndarray) -> None:
    name, low, high = parameter.name, parameter.low, parameter.high
    if not np.isfinite(value).all():
        raise ValueError(
            f"{owner}: {name} must be finite, received {value}. Check what computed it; an "
            "optimiser whose step is too large is a common cause."
        )
    if not parameter.is_complex and value.size and not low <= value.min() <= value.max() <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(
            f"{owner}: {name} must be {allowed}, received {value}. To train it, compute it from "
            "an unbounded variable, such as sin(t)**2 or t**2."
        )


def require_smooth(owner: str, parameter: Parameter, value: Array) -> None:
    """Refuse to differentiate a square root at zero."""

    def inspect(value: np.ndarray) -> None:
        if np.isin(value, parameter.singular).any():
            raise ValueError(
                f"{owner}: the derivative by {parameter.name} does not exist at {value}, where the "
                "state depends on its square root. Keep it constant there, or start just inside "
                "the range."
            )

    if xp.differentiated(value):
        xp.check(inspect, value)


def tolerance_for(given: Any) -> float:
    """How far this array may be from a constraint, given the precision that it came in."""
    dtype = str(getattr(given, "dtype", ""))
    return _SINGLE if dtype.endswith(("float32", "complex64")) else _TYPED


def require_shape(owner: str, name: str, value: Array, shape: tuple[int, ...], why: str) -> None:
    """Check the shape of a value, apart from the batch axis that it has first."""
    if tuple(value.shape[1:]) != shape:
        raise ValueError(
            f"{owner}: {name} must have shape {shape} for {why}, received shape "
            f"{tuple(value.shape[1:])}. Match the array to the wires."
        )


def _require_small(
    defect: Callable[..., np.ndarray], tolerance: float, message: str, *arrays: Array
) -> None:
    """Check that `defect(*arrays)` is within the tolerance, or raise `message` with its size."""

    def inspect(*values: np.ndarray) -> None:
        worst = float(np.max(defect(*values)))
        # A gradient widens the type before it gets here, but the digits still tell.
        was_single = all((x.astype(np.complex64) == x).all() for x in values)
        if not worst <= (_SINGLE if was_single else tolerance):
            raise ValueError(message.format(worst))

    with unlocked():
        xp.check(inspect, *arrays)


def require_unitary(owner: str, U: Array, tolerance: float, remedy: str = _NOT_A_GATE) -> None:
    """Check U†U = 1."""

    def defect(U: np.ndarray) -> np.ndarray:
        size = U.shape[-1]
        if size <= _LARGEST_FULL_TEST:
            columns = np.eye(size)
        else:
            columns = np.random.default_rng(0).normal(size=(size, _TEST_COLUMNS))
        return np.abs(xp.dagger(U) @ (U @ columns) - columns)

    message = (
        f"{owner}: the matrix must be unitary, but U†U differs from the identity by {{:.2g}}. "
        + remedy
    )
    _require_small(defect, tolerance, message, U)


def require_symplectic(owner: str, S: Array, tolerance: float) -> None:
    """Check SΩSᵀ = Ω."""
    form = symplectic_form(S.shape[-1] // 2)

    def defect(S: np.ndarray) -> np.ndarray:
        # Strong squeezing makes large entries, whose rounding is allowed for.
        scale = np.maximum(np.abs(S) @ np.abs(form) @ xp.transposed(np.abs(S)), 1)
        return np.abs(S @ form @ xp.transposed(S) - form) / scale

    message = (
        f"{owner}: S must be symplectic, but SΩSᵀ differs from Ω by {{:.2g}}. Check that it is in "
        "xxpp order; for a map that adds noise, use GaussianChannel."
    )
    _require_small(defect, tolerance, message, S)


def _negativity(matrix: np.ndarray) -> np.ndarray:
    """How far below zero a Hermitian matrix's spectrum goes, on the scale of its diagonal."""
    scale = np.sqrt(np.maximum(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)), 1))
    balanced = matrix / scale[..., None] / scale[..., None, :]
    return -np.linalg.eigvalsh((balanced + xp.dagger(balanced)) / 2)


def require_hermitian(owner: str, name: str, matrix: Array, tolerance: float) -> None:
    """Check M = M†, relative to the largest entry."""

    def defect(M: np.ndarray) -> np.ndarray:
        return np.abs(M - xp.dagger(M)) / max(1, np.abs(M).max())

    kind = "Hermitian" if xp.is_complex(matrix) else "symmetric"
    message = (
        f"{owner}: {name} must be {kind}, but differs from its mirror image by {{:.2g}}. Check "
        "its entries."
    )
    _require_small(defect, tolerance, message, matrix)


def require_covariance(owner: str, V: Array, hbar: float, tolerance: float) -> None:
    """Check the uncertainty principle, V + i(hbar/2)Ω ≥ 0."""
    form = symplectic_form(V.shape[-1] // 2)
    message = (
        f"{owner}: V must obey the uncertainty principle V + i(hbar/2)Ω ≥ 0, but has an eigenvalue "
        f"of −{{:.2g}}. Check that it is in xxpp order and in the device's units: with "
        f"hbar={hbar:g} the vacuum has V = {hbar / 2:g}·I."
    )
    _require_small(lambda V: _negativity(V / hbar + 0.5j * form), tolerance, message, V)


def require_completely_positive(
    owner: str, X: Array, Y: Array, hbar: float, tolerance: float
) -> None:
    """Check that V -> XVXᵀ + Y is a channel: Y + i(hbar/2)(Ω − XΩXᵀ) ≥ 0."""
    form = symplectic_form(X.shape[-1] // 2)

    def defect(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return _negativity(Y / hbar + 0.5j * (form - X @ form @ xp.transposed(X)))

    message = (
        f"{owner} must be completely positive, Y + i(hbar/2)(Ω − XΩXᵀ) ≥ 0, but has an eigenvalue "
        f"of −{{:.2g}}. Add noise to Y, and check the xxpp order and hbar={hbar:g}."
    )
    _require_small(defect, tolerance, message, X, Y)


def require_unit_norm(owner: str, ket: Array, tolerance: float) -> None:
    """Check <ψ|ψ> = 1, for each member of the batch."""
    message = (
        f"{owner}: the state must have norm 1, but its squared norm is off by {{:.2g}}. Divide it "
        "by np.linalg.norm(state)."
    )
    flat = ket.reshape(ket.shape[0], -1)
    _require_small(lambda v: np.abs((np.abs(v) ** 2).sum(-1) - 1), tolerance, message, flat)


def require_density_matrix(owner: str, matrix: Array, tolerance: float) -> None:
    """Check that ρ is Hermitian and positive, with unit trace."""
    require_hermitian(owner, "the density matrix", matrix, tolerance)
    message = f"{owner}: the trace must be 1, but is off by {{:.2g}}. Divide the matrix by it."
    _require_small(lambda M: np.abs(np.trace(M, 0, -2, -1) - 1), tolerance, message, matrix)
    message = (
        f"{owner}: the density matrix must be positive, but has an eigenvalue of −{{:.2g}}. Check "
        "its entries and the order of its axes."
    )
    _require_small(_negativity, tolerance, message, matrix)
