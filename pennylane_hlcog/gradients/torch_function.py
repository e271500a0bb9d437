"""Backpropagation for torch, run by autograd, which is faster on arrays this small.

A derivative of a hosted function is another hosted function, so every order works, in either
mode and under `torch.func`.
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
from ..ops.base import ModeOperation
from ..ops.parameters import is_traced
from ..translation.qubit_gates import BUILT_IN
from .hosted import Hosted, has_declared_shapes

# From arrays to a tuple of arrays, all with a first axis for `vmap` to fill.
Mapped = Callable[..., Sequence[Any]]


def _linearised(function: Mapped, arrays: Sequence[Any]) -> tuple[Callable[..., Any], Any]:
    pack = autograd.builtins.tuple
    return autograd.make_vjp(lambda values: pack(function(*values)))(pack(arrays))


def _reverse(function: Mapped, count: int) -> Mapped:
    """From `count` arrays and the cotangents of the results, to the cotangents of the arrays."""

    def cotangents(*arrays: Any) -> Sequence[Any]:
        parts = _linearised(function, arrays[:count])[0](autograd.builtins.tuple(arrays[count:]))
        return [parts[k] for k in range(count)]

    return cotangents


def _forward(function: Mapped, count: int) -> Mapped:
    """From `count` arrays and their tangents to the results' tangents, by transposing twice."""

    def tangents(*arrays: Any) -> Sequence[Any]:
        zeros = [np.zeros(np.shape(y)) for y in function(*map(xp.detach, arrays[:count]))]

        # The arrays are traced twice as well, since a hand-written backward pass has no derivative.
        twice = _reverse(_reverse(function, count), count + len(zeros))
        return twice(*arrays[:count], *zeros, *arrays[count:])[count:]

    return tangents


def _tensors(arrays: Sequence[Any], like: Sequence[torch.Tensor] | None = None) -> tuple[Any, ...]:
    tensors = tuple(torch.tensor(np.real(x)) for x in arrays)
    return tensors if like is None else tuple(map(torch.Tensor.to, tensors, like))


class _Call:
    """A function, and the backward pass of its last call, which saves running it again."""

    def __init__(self, function: Mapped) -> None:
        self.function = function
        self.pull_back: Any = None


class _OnHost(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: torch.Tensor) -> tuple[Any, ...]:
        arrays = [np.array(x.numpy(force=True), float) for x in tensors]
        with np.errstate(all="ignore"):
            if any(x.requires_grad for x in tensors):
                call.pull_back, results = _linearised(call.function, arrays)
            else:
                results = call.function(*arrays)
        return _tensors(results)

    @staticmethod
    def setup_context(context: Any, inputs: Any, _: Any) -> None:
        context.call = inputs[0]
        context.save_for_backward(*inputs[1:])
        context.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[Any, ...]:
        call, tensors = context.call, context.saved_tensors
        if call.pull_back is None or torch.is_grad_enabled() or is_traced(*cotangents):
            reverse = _Call(_reverse(call.function, len(tensors)))
            parts = _OnHost.apply(reverse, *tensors, *cotangents)
            return None, *map(torch.Tensor.to, parts, tensors)
        with np.errstate(all="ignore"):
            return None, *_tensors(call.pull_back(tuple(map(xp.adopt, cotangents))), tensors)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: torch.Tensor) -> Any:
        forward = _Call(_forward(context.call.function, len(tangents)))
        return _OnHost.apply(forward, *context.saved_tensors, *tangents)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], call: _Call, *tensors: torch.Tensor) -> Any:
        count = info.batch_size
        moved = (
            x.expand(count, *x.shape) if axis is None else x.movedim(axis, 0)
            for x, axis in zip(tensors, axes[1:], strict=True)
        )
        results = _OnHost.apply(_Call(call.function), *(x.flatten(0, 1) for x in moved))
        return tuple(y.unflatten(0, (count, -1)) for y in results), (0,) * len(results)


def _is_tensor(x: Any) -> bool:
    return isinstance(x, torch.Tensor) and is_traced(x)


def _mixes_libraries(op: Operator) -> bool:
    if type(op) in BUILT_IN or isinstance(op, ModeOperation):
        return False
    return len({_is_tensor(x) for x in op.data if isinstance(x, torch.Tensor)}) > 1


def through_autograd(tape: QuantumScript, run: Run) -> Any | None:
    """The tape's results as tensors; None if torch should trace the engine instead."""
    if not (has_declared_shapes(tape) and any(map(_is_tensor, tape.get_parameters(False)))):
        return None
    with xp.only_planning():
        hosted = Hosted(tape, run.settings, _is_tensor)
    # PennyLane cannot mix a constant tensor with autograd's arrays in one matrix.
    if not hosted.is_possible or any(map(_mixes_libraries, tape.operations)):
        return None
    call = _Call(lambda *arrays: [hosted.mapped(*arrays)])
    return hosted.delivered(_OnHost.apply(call, *(x[None] for x in hosted.arrays))[0][0])
