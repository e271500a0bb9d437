"""Tensors that torch is differentiating, behind a wrapper that mixes with NumPy constants."""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import torch
from torch.autograd.forward_ad import unpack_dual
from torch.utils.checkpoint import checkpoint

from .. import xp
from . import _numpy
from ._numpy import Index, Linear


def _tensor(x: Any) -> torch.Tensor:
    return x.tensor if isinstance(x, Wrapped) else torch.from_numpy(_numpy.adopt(x))


def _promoted(arrays: Sequence[Any]) -> list[torch.Tensor]:
    """The arrays as tensors of one dtype, since torch will not mix real and complex ones."""
    tensors = [_tensor(x) for x in arrays]
    dtype = reduce(torch.promote_types, [x.dtype for x in tensors])
    return [x.to(dtype) for x in tensors]


def _binary(function: Callable[..., torch.Tensor], reflected: bool = False) -> Any:
    def method(self: "Wrapped", other: Any) -> "Wrapped":
        return Wrapped(function(*_promoted((other, self) if reflected else (self, other))))

    return method


class Wrapped:
    """A torch tensor with NumPy's rules for mixing dtypes, and its method names."""

    adapter_name = "_torch"
    __array_ufunc__ = None  # so that `ndarray * Wrapped` comes to __rmul__
    __slots__ = ("tensor",)

    def __init__(self, tensor: torch.Tensor) -> None:
        self.tensor = tensor

    __add__ = __radd__ = _binary(operator.add)
    __mul__ = __rmul__ = _binary(operator.mul)
    __sub__ = _binary(operator.sub)
    __rsub__ = _binary(operator.sub, reflected=True)
    __truediv__ = _binary(operator.truediv)
    __rtruediv__ = _binary(operator.truediv, reflected=True)
    __matmul__ = _binary(operator.matmul)
    __rmatmul__ = _binary(operator.matmul, reflected=True)

    def __neg__(self) -> "Wrapped":
        return Wrapped(-self.tensor)

    def __pow__(self, exponent: float) -> "Wrapped":
        return Wrapped(self.tensor**exponent)

    def __getitem__(self, key: Any) -> "Wrapped":
        return Wrapped(self.tensor[key])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def dtype(self) -> torch.dtype:
        return self.tensor.dtype

    def reshape(self, *shape: Any) -> "Wrapped":
        return Wrapped(self.tensor.reshape(*shape))

    def sum(self, axis: int | tuple[int, ...] | None = None) -> "Wrapped":
        return Wrapped(self.tensor.sum(dim=axis))

    def swapaxes(self, first: int, second: int) -> "Wrapped":
        return Wrapped(self.tensor.transpose(first, second))

    def transpose(self, order: Sequence[int]) -> "Wrapped":
        return Wrapped(self.tensor.permute(*order))


def _lifted(function: Callable[[torch.Tensor], Any]) -> Callable[[Wrapped], Any]:
    """A function of a tensor, as one of a `Wrapped` tensor."""

    def lifted(x: Wrapped) -> Any:
        result = function(x.tensor)
        return tuple(map(Wrapped, result)) if isinstance(result, tuple) else Wrapped(result)

    return lifted


_ELEMENTWISE = ("abs", "conj", "cos", "cosh", "exp", "log", "real", "sin", "sqrt", "tanh")
namespace = SimpleNamespace(
    **{name: _lifted(getattr(torch, name)) for name in _ELEMENTWISE},
    imag=_lifted(lambda x: x.imag if x.is_complex() else 0 * x),
    linalg=SimpleNamespace(
        **{name: _lifted(getattr(torch.linalg, name)) for name in ("inv", "slogdet", "eigh")}
    ),
)


def adopt(x: Any) -> Any:
    """A NumPy array if the tensor carries no derivative, and otherwise a `Wrapped` one."""
    if isinstance(x, Wrapped):
        return x
    if not (x.requires_grad and torch.is_grad_enabled()) and unpack_dual(x).tangent is None:
        with suppress(RuntimeError):  # inside torch.func, it may carry a derivative all the same
            return _numpy.adopt(x.numpy(force=True))
    return Wrapped(x.to("cpu", torch.complex128 if x.is_complex() else torch.float64))


class _Tripwire(torch.autograd.Function):
    """Zero, as a function of x whose derivative calls `refuse`."""

    @staticmethod
    def forward(context: Any, x: torch.Tensor, refuse: Callable[[], NoReturn]) -> torch.Tensor:
        context.refuse = refuse
        return torch.zeros_like(x)

    @staticmethod
    def backward(context: Any, _: torch.Tensor) -> NoReturn:
        raise context.refuse()


def differentiable_once(x: Any, refuse: Callable[[], NoReturn]) -> Any:
    """x again, with a `_Tripwire` added to its gradient, which a second derivative then meets."""
    if isinstance(x, Wrapped):
        return Wrapped(differentiable_once(x.tensor, refuse))
    if not (x.requires_grad and torch.is_grad_enabled()):
        return x
    same = x.clone()
    same.register_hook(lambda g: None if g is None else g + _Tripwire.apply(x, refuse))
    return same


def slope(x: Wrapped) -> complex | None:
    """The derivative of a scalar along a generic direction of all the leaves of its graph."""
    leaves, pending, seen = [], [(x.tensor + 0).grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending += [parent for parent, _ in node.next_functions]

    def along(part: torch.Tensor) -> float:
        gradients = torch.autograd.grad(part, leaves, retain_graph=True, materialize_grads=True)
        # Each leaf's id seeds its part of the direction, which is thus the same in every call.
        pairs = zip(map(detach, gradients), map(id, leaves), strict=True)
        return sum(_numpy.generic_projection(gradient, seed) for gradient, seed in pairs)

    if not leaves:
        return None
    value = x.tensor
    return along(value.real) + 1j * along(value.imag) if value.is_complex() else along(value)


def export(x: Any) -> torch.Tensor:
    return x.tensor.resolve_conj() if isinstance(x, Wrapped) else torch.from_numpy(np.array(x))


def detach(x: Any) -> np.ndarray:
    """The numbers of a tensor. Under `torch.func.vmap` they can be had only for planning."""
    tensor = x.tensor if isinstance(x, Wrapped) else x
    try:
        return tensor.numpy(force=True)
    except RuntimeError:  # inside torch.func, tensors have no storage
        with suppress(RuntimeError):
            return np.reshape(tensor.resolve_conj().tolist(), tensor.shape)
    if not xp.is_only_planning():
        raise ValueError(
            "torch.func.vmap hides the values of the parameters, which this circuit needs on "
            "hlcog.hybrid, as one that returns a state does. Broadcast over them instead."
        )
    shown: list[np.ndarray] = []
    _First.apply(tensor.detach(), shown.append)
    return shown[0]


class _First(torch.autograd.Function):
    """Shows the first member under `torch.func.vmap`, which is enough to plan a run."""

    @staticmethod
    def forward(x: torch.Tensor, show: Callable[[np.ndarray], None]) -> torch.Tensor:
        show(x.numpy(force=True))
        return torch.zeros(())

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def vmap(_: Any, axes: Any, x: torch.Tensor, show: Any) -> tuple[torch.Tensor, None]:
        return _First.apply(x.select(axes[0], 0), show), None


class _Linear(torch.autograd.Function):
    """A linear map in NumPy, with its adjoint as its backward pass.

    It is applied as `apply(x, result, map, adjoint)`. `result` is the map of x if that has been
    computed already, and otherwise None. The backward pass is this function again, with the two
    maps exchanged, so it can be differentiated in turn.
    """

    @staticmethod
    def forward(x: torch.Tensor, result: Any, forward: Linear, _: Linear) -> torch.Tensor:
        return torch.tensor(forward(detach(x) + 0j) if result is None else result)

    @staticmethod
    def setup_context(context: Any, inputs: Any, _: Any) -> None:
        context.maps = inputs[2:]

    @staticmethod
    def backward(context: Any, g: torch.Tensor) -> tuple[Any, ...]:
        return _Linear.apply(g, None, *context.maps[::-1]), None, None, None

    @staticmethod
    def vmap(
        _: Any, axes: Any, x: torch.Tensor, __: Any, *maps: Linear
    ) -> tuple[torch.Tensor, int]:
        return torch.stack([_Linear.apply(member, None, *maps) for member in x.unbind(axes[0])]), 0

    @staticmethod
    def jvp(context: Any, tangent: torch.Tensor, *_: Any) -> torch.Tensor:
        return _Linear.apply(tangent, None, *context.maps)


def linear(x: Wrapped, result: np.ndarray, forward: Linear, adjoint: Linear) -> Wrapped:
    return Wrapped(_Linear.apply(x.tensor, np.ascontiguousarray(result), forward, adjoint))


def recomputed(function: Callable[..., Any], *arrays: Any) -> Wrapped:
    def on_tensors(*tensors: torch.Tensor) -> torch.Tensor:
        return function(*map(Wrapped, tensors)).tensor

    return Wrapped(checkpoint(on_tensors, *map(_tensor, arrays), use_reentrant=False))


def concatenate(arrays: Sequence[Any], axis: int) -> Wrapped:
    return Wrapped(torch.cat(_promoted(arrays), axis))


def vector(scalars: Sequence[Any]) -> Wrapped:
    return Wrapped(torch.stack(_promoted(scalars)))


def take(x: Wrapped, index: Index, axis: int) -> Wrapped:
    axis %= len(x.shape)
    taken = x.tensor.index_select(axis, torch.tensor(index.ravel()))
    return Wrapped(taken.reshape(*x.shape[:axis], *index.shape, *x.shape[axis + 1 :]))


def segment_sum(x: Wrapped, index: Index, count: int, axis: int) -> Wrapped:
    out = torch.zeros((*x.shape[:axis], count, *x.shape[axis + 1 :]), dtype=x.dtype)
    return Wrapped(out.index_add(axis, torch.tensor(index), x.tensor))
