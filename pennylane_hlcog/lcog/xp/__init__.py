"""The few array functions that the engine needs, for NumPy, autograd, JAX and torch alike.

An array stays a plain NumPy array until it meets one that is being differentiated or compiled: a
*traced* array. Constant parts of a circuit therefore run at NumPy's speed, and the engine can
tell which values it may inspect. Operators, indexing, `reshape`, `sum`, `swapaxes` and
`transpose` work on every kind; the rest is here. It imports nothing else of the package.

Each function finds the *adapter* for its arguments, which is the module beside this one for their
library, and calls that module's function of the same name. An adapter may leave out a function
that makes no sense for it, and a default is then used. `_extended` is one more adapter, for numbers
with 32 digits. A user's array is first *adopted*, which brings it to double precision.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from . import _numpy
from ._numpy import Index, Linear

Array = Any

_ADAPTER_OF_PACKAGE = {
    "autograd": "_autograd",
    "jax": "_jax",
    "jaxlib": "_jax",
    "torch": "_torch",
}
# The commonest types that need no adapter. They are tested first, since this is on every hot path.
_PLAIN = {np.ndarray, np.float64, float, type(None)}
# The derivatives that must be right where a library does not show how many will be taken. It is set
# by hand. A derivative of higher order than this may be wrong, and each order costs time.
_ORDERS_IF_UNKNOWN = 3
_only_planning = ContextVar("only planning", default=False)
_adapters: dict[type, ModuleType] = {np.ndarray: _numpy}


def _adapter(x: Array) -> ModuleType:
    """The module for this kind of array. A library is imported only when its array turns up."""
    kind = type(x)
    adapter = _adapters.get(kind)
    if adapter is None:
        packages = [base.__module__.partition(".")[0] for base in kind.__mro__]
        names = [_ADAPTER_OF_PACKAGE[name] for name in packages if name in _ADAPTER_OF_PACKAGE]
        # Our own wrappers name their adapter themselves.
        name = getattr(kind, "adapter_name", names[0] if names else None)
        adapter = import_module(f"{__name__}.{name}") if name else _numpy
        _adapters[kind] = adapter
    return adapter


def _common_adapter(arrays: Sequence[Array]) -> ModuleType:
    """That of the first array that is not NumPy's. All the others can be mixed with it."""
    for x in arrays:
        if type(x) not in _PLAIN:
            adapter = _adapter(x)
            if adapter is not _numpy:
                return adapter
    return _numpy


def traced(*arrays: Array) -> bool:
    """Whether any of these adopted arrays is being differentiated or compiled.

    It looks only at their types. So before `adopt`, a constant array of JAX or torch counts too.
    """
    if (adapter := _common_adapter(arrays)) is _numpy:
        return False
    # An array with 32 digits is traced only if it carries a traced one.
    return not hasattr(adapter, "Extended") or traced(*map(rounded, arrays))


def differentiated(x: Array) -> bool:
    """Whether a derivative is being taken through `x`, rather than only compilation or a map."""
    return traced(x) and bool(getattr(_adapter(x), "differentiated", traced)(x))


def derivative_order(x: Any) -> int:
    """How many derivatives are evidently being taken. torch and `jax.jit` decide that later."""
    return int(getattr(_adapter(x), "derivative_order", lambda _: 0)(x))


def differentiable_once(x: Any, refuse: Callable[[], NoReturn]) -> Any:
    """A user's array, made to call `refuse` if a second derivative is taken through it.

    That catches the derivatives that `derivative_order` cannot see beforehand.
    """
    return getattr(_adapter(x), "differentiable_once", lambda x, _: x)(x, refuse)


def slope(x: Array) -> complex | None:
    """A traced scalar's derivative along one fixed, generic direction; None where JAX hides it."""
    return getattr(_adapter(x), "slope", lambda _: None)(x)


def adopt(x: Any) -> Array:
    """Take in a user's number or array, in double precision, as NumPy unless it is traced."""
    return _adapter(x).adopt(x)


def export(x: Array, interface: str | None) -> Any:
    """Hand a result back as an array of the caller's library."""
    adapter = _adapter(x)
    if adapter is _numpy and interface in ("jax", "torch"):
        adapter = import_module(f"{__name__}._{interface}")
    return adapter.export(x)


def jax_is_in_single_precision() -> bool:
    return bool(import_module(f"{__name__}._jax").in_single_precision())


def detach(x: Array) -> Array:
    """The same numbers with no derivative: a NumPy array unless JAX is compiling."""
    return x if type(x) in _PLAIN else _adapter(x).detach(x)


def value(x: Array) -> np.ndarray | None:
    """The numbers in `x`, or None while JAX is compiling."""
    if type(x) is np.ndarray:
        return x
    x = detach(x)
    return None if traced(x) else np.asarray(x)


def check(inspect: Callable[..., None], *arrays: Array) -> None:
    """Call `inspect` on the NumPy values: now, or when the compiled function runs."""
    values = [detach(x) for x in arrays]
    if (adapter := _common_adapter(values)) is _numpy or not _only_planning.get():
        adapter.check(inspect, *values)


@contextmanager
def only_planning() -> Iterator[None]:
    """Compile no checks: what is made here is looked at, and never run."""
    token = _only_planning.set(True)
    try:
        yield
    finally:
        _only_planning.reset(token)


def is_only_planning() -> bool:
    return _only_planning.get()


def extended(x: Array) -> Array:
    """The same numbers with room for 32 digits. Every traced array that meets them needs it too."""
    return import_module(f"{__name__}._extended").Extended.of(x)


def is_extended(x: Array) -> bool:
    return getattr(x, "adapter_name", None) == "_extended"


def rounded(x: Array) -> Array:
    """Back to double precision."""
    return x.rounded() if is_extended(x) else x


def rounded_exponent(x: Array) -> Array:
    """Round a complex exponent to double precision, so that exp(x) keeps its phase.

    Multiples of 2πi are taken off first, while all 32 digits are still there.
    """
    return x.without_turns().rounded() if is_extended(x) else x


def is_complex(x: Array) -> bool:
    return "complex" in str(x.dtype) if type(x) is not np.ndarray else x.dtype.kind == "c"


def _elementwise(name: str) -> Callable[[Array], Array]:
    """The function of this name in whichever library its argument is from."""
    in_numpy = getattr(np, name)

    def function(x: Array) -> Array:
        return in_numpy(x) if type(x) is np.ndarray else getattr(_adapter(x).namespace, name)(x)

    return function


absolute = _elementwise("abs")
conj = _elementwise("conj")
cos = _elementwise("cos")
cosh = _elementwise("cosh")
exp = _elementwise("exp")
imag = _elementwise("imag")
log = _elementwise("log")
real = _elementwise("real")
sin = _elementwise("sin")
sqrt = _elementwise("sqrt")
tanh = _elementwise("tanh")
exp_in_place = _numpy.exp_in_place


def exp_of_many(x: Array) -> Array:
    """`exp` for a large complex array."""
    return getattr(_adapter(x), "exp_of_many", exp)(x)


def transposed(x: Array) -> Array:
    """The transpose of each matrix in the last two axes."""
    return x.swapaxes(-1, -2)


def dagger(x: Array) -> Array:
    """The adjoint of each matrix in the last two axes."""
    return conj(x).swapaxes(-1, -2)


def inv(x: Array) -> Array:
    adapter = _adapter(x)
    return (getattr(adapter, "inv", None) or adapter.namespace.linalg.inv)(x)


def log_abs_det(x: Array) -> Array:
    return _adapter(x).namespace.linalg.slogdet(x)[1]


def eigh(x: Array) -> tuple[Array, Array]:
    values, vectors = _adapter(x).namespace.linalg.eigh(x)
    return values, vectors


def largest(x: Array) -> Array:
    """The maximum over all but the batch axis, with no derivative."""
    x = detach(x)
    return x.reshape(x.shape[0], -1).max(axis=1)


def maximum(x: Array, y: Array) -> Array:
    """The larger of two arrays that carry no derivative."""
    return _common_adapter((x, y)).namespace.maximum(x, y)


def minimum(x: Array, y: Array) -> Array:
    """The smaller of two arrays that carry no derivative."""
    return _common_adapter((x, y)).namespace.minimum(x, y)


def take(x: Array, index: Index, axis: int) -> Array:
    """`np.take`, for a constant index."""
    return x.take(index, axis) if type(x) is np.ndarray else _adapter(x).take(x, index, axis)


def segment_sum(x: Array, index: Index, count: int) -> Array:
    """Add the slices of axis 1 into `count` slots: `out[:, index[i]] += x[:, i]`."""
    return _adapter(x).segment_sum(x, index, count, 1)


def recomputed(function: Callable[..., Array], *arrays: Array) -> Array:
    """Call `function`, and call it again in the backward pass instead of keeping its insides."""
    return _common_adapter(arrays).recomputed(function, *arrays)


def linear(x: Array, result: np.ndarray, forward: Linear, adjoint: Linear) -> Array:
    """Tie `result`, which is `forward(x)` and has been computed already, to the derivatives of x.

    `forward` and its `adjoint` are linear maps in plain NumPy, so the library records one operation
    however many steps they take.
    """
    return result if type(x) is np.ndarray else _adapter(x).linear(x, result, forward, adjoint)


def takes_pull_backs(*arrays: Array) -> bool:
    """Whether all that is asked of these arrays is one derivative, in reverse mode."""
    for x in arrays:
        if type(x) in _PLAIN or not traced(x):
            continue
        if not getattr(_adapter(x), "takes_pull_backs", lambda _: False)(x):
            return False
    # Two of autograd's traces mean that one derivative is being taken inside another.
    traces = {x._trace for x in arrays if hasattr(x, "_trace")}
    return len(traces) < 2


def with_pull_back(
    result: np.ndarray, arrays: Sequence[Array], pull_back: Callable[[np.ndarray], Sequence[Array]]
) -> Array:
    """Tie a function's `result` to its arguments, by a derivative that is written by hand.

    For a cotangent g of the result, `pull_back(g)` gives one for each of the `arrays`, such that Re
    Σ g · d(result) = Re Σ pull_back(g)[i] · d(arrays[i]). It needs `takes_pull_backs`.
    """
    return _common_adapter(arrays).with_pull_back(result, arrays, pull_back)


def orders_wanted(*arrays: Array) -> int:
    """How many derivatives by these arrays must be right: three, where that is decided later."""
    return max((derivative_order(x) or _ORDERS_IF_UNKNOWN for x in arrays if traced(x)), default=0)


def broadcast(x: Array, shape: tuple[int, ...]) -> Array:
    if x.shape == shape:
        return x
    # autograd cannot differentiate broadcast_to in general.
    return x + np.zeros(shape) if _adapter(x) is not _numpy else np.broadcast_to(x, shape)


def concatenate(arrays: Sequence[Array], axis: int) -> Array:
    """Join arrays along one axis, broadcasting the others."""
    if len(arrays) == 1:
        return arrays[0]
    if _common_adapter(arrays) is _numpy:
        with suppress(ValueError):  # Most arrays need no broadcasting.
            return np.concatenate(arrays, axis)
    axis %= len(arrays[0].shape)
    others = {x.shape[:axis] + x.shape[axis + 1 :] for x in arrays}
    if len(others) > 1:
        common = np.broadcast_shapes(*others)
        arrays = [broadcast(x, (*common[:axis], x.shape[axis], *common[axis:])) for x in arrays]
    adapter = _common_adapter(arrays)
    if adapter is not _numpy and any(map(is_complex, arrays)):
        # autograd silently loses derivatives when it joins real and complex arrays.
        arrays = [x if is_complex(x) else x + 0j for x in arrays]
    return adapter.concatenate(arrays, axis)


def stack(arrays: Sequence[Array], axis: int) -> Array:
    """Join arrays along a new non-negative axis, broadcasting the others."""
    return concatenate([x.reshape(*x.shape[:axis], 1, *x.shape[axis:]) for x in arrays], axis)


def vector(scalars: Sequence[Array]) -> Array:
    """Join real scalars into a vector."""
    return _common_adapter(scalars).vector(scalars)


def block(rows: Sequence[Sequence[Array]]) -> Array:
    """Assemble matrices from blocks."""
    return concatenate([concatenate(row, -1) for row in rows], -2)


def untraced(x: Array) -> Array:
    """`detach`, but an extended array keeps its digits."""
    return type(x)(x.high, x.low) if is_extended(x) else detach(x)
