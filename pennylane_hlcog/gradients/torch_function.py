"""Backpropagation for torch, run by autograd, which is faster on arrays this small.

The tensors are handed to a "hosted" function, which runs in NumPy under autograd. A derivative of
a hosted function is another hosted function, so every order works, in either mode and under
`torch.func`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import autograd
import numpy as np
import torch
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..execution.run import Run
from ..lcog import xp
from ..ops.parameters import is_traced
from .hosted import HostedTape, has_declared_shapes, is_native

# From arrays to a tuple of arrays, all with a first axis for `vmap` to fill.
Mapped = Callable[..., Sequence[Any]]


def _pull_back_and_results(
    function: Mapped, arrays: Sequence[Any]
) -> tuple[Callable[..., Any], Any]:
    """Run a function under autograd, and return its backward pass and its results."""
    as_tuple = autograd.builtins.tuple
    return autograd.make_vjp(lambda values: as_tuple(function(*values)))(as_tuple(arrays))


def _reverse_derivative(function: Mapped, count: int) -> Mapped:
    """Return the map from `count` arguments and the results' cotangents c to Jᵀ c."""

    def cotangents(*arrays: Any) -> Sequence[Any]:
        pull_back, _ = _pull_back_and_results(function, arrays[:count])
        pulled_back = pull_back(autograd.builtins.tuple(arrays[count:]))
        return [pulled_back[k] for k in range(count)]

    return cotangents


def _forward_derivative(function: Mapped, count: int) -> Mapped:
    """Return the map from `count` arguments and their tangents t to J t.

    The reverse derivative Jᵀ c is linear in c, so its own reverse derivative by c gives J t.
    """

    def tangents(*arrays: Any) -> Sequence[Any]:
        arguments = arrays[:count]
        results = function(*map(xp.detach, arguments))
        zero_cotangents = [np.zeros(np.shape(result)) for result in results]
        # The arguments are traced twice as well, since a hand-written backward pass has no
        # derivative. Their own part of the result is dropped.
        once = _reverse_derivative(function, count)
        twice = _reverse_derivative(once, count + len(zero_cotangents))
        return twice(*arguments, *zero_cotangents, *arrays[count:])[count:]

    return tangents


def _tensors(arrays: Sequence[Any], like: Sequence[torch.Tensor] | None = None) -> tuple[Any, ...]:
    """Turn arrays into real tensors, with the types and devices of `like` if it is given."""
    tensors = tuple(torch.tensor(np.real(array)) for array in arrays)
    return tensors if like is None else tuple(map(torch.Tensor.to, tensors, like))


class _Call:
    """A function, and the backward pass of its last call, which saves running it again."""

    def __init__(self, function: Mapped) -> None:
        self.function = function
        self.pull_back: Any = None


class _OnHost(torch.autograd.Function):
    """A call of a hosted function, as `_OnHost.apply(call, *tensors)`.

    Each rule has one extra argument or result, for `call`, which has no derivative.
    """

    @staticmethod
    def forward(call: _Call, *tensors: torch.Tensor) -> tuple[Any, ...]:
        """Run the function, and keep its backward pass if a gradient may be asked for."""
        arrays = [np.array(tensor.numpy(force=True), float) for tensor in tensors]
        with np.errstate(all="ignore"):
            if any(tensor.requires_grad for tensor in tensors):
                call.pull_back, results = _pull_back_and_results(call.function, arrays)
            else:
                results = call.function(*arrays)
        return _tensors(results)

    @staticmethod
    def setup_context(context: Any, inputs: Any, _: Any) -> None:
        """Save the call and its arguments for the derivative rules."""
        context.call = inputs[0]
        context.save_for_backward(*inputs[1:])
        context.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[Any, ...]:
        """Return Jᵀ c, from the kept backward pass unless torch must follow this step as well."""
        call = context.call
        tensors = context.saved_tensors
        if call.pull_back is None or torch.is_grad_enabled() or is_traced(*cotangents):
            reverse = _Call(_reverse_derivative(call.function, len(tensors)))
            gradients = _OnHost.apply(reverse, *tensors, *cotangents)
            return None, *map(torch.Tensor.to, gradients, tensors)
        with np.errstate(all="ignore"):
            gradients = call.pull_back(tuple(map(xp.adopt, cotangents)))
            return None, *_tensors(gradients, like=tensors)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: torch.Tensor) -> Any:
        """Return J t, for forward mode."""
        forward = _Call(_forward_derivative(context.call.function, len(tangents)))
        return _OnHost.apply(forward, *context.saved_tensors, *tangents)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], call: _Call, *tensors: torch.Tensor) -> Any:
        """Map the call over a new axis, by merging that into the tensors' first one."""
        count = info.batch_size
        merged = []
        for tensor, axis in zip(tensors, axes[1:], strict=True):
            stacked = (
                tensor.expand(count, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
            )
            merged.append(stacked.flatten(0, 1))
        results = _OnHost.apply(_Call(call.function), *merged)
        return tuple(result.unflatten(0, (count, -1)) for result in results), (0,) * len(results)


def _is_traced_tensor(value: Any) -> bool:
    """Whether torch is differentiating or mapping a value."""
    return isinstance(value, torch.Tensor) and is_traced(value)


def _mixes_libraries(op: Operator) -> bool:
    """Whether PennyLane would make one matrix from a constant tensor and autograd's arrays."""
    if is_native(op):
        return False
    are_traced = [_is_traced_tensor(value) for value in op.data if isinstance(value, torch.Tensor)]
    return any(are_traced) and not all(are_traced)


def through_autograd(tape: QuantumScript, run: Run) -> Any | None:
    """Return the tape's results as tensors, or None if torch should trace the engine instead."""
    if not has_declared_shapes(tape):
        return None
    if not any(map(_is_traced_tensor, tape.get_parameters(trainable_only=False))):
        return None
    with xp.only_planning():
        hosted = HostedTape(tape, run.settings, _is_traced_tensor)
    if not hosted.is_possible or any(map(_mixes_libraries, tape.operations)):
        return None
    call = _Call(lambda *arrays: [hosted.mapped(*arrays)])
    (vectors,) = _OnHost.apply(call, *(array[None] for array in hosted.arrays))
    return hosted.unflattened(vectors[0])
