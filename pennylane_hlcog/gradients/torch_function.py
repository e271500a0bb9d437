"""Backpropagation for torch, run by autograd, which is faster on arrays this small."""

from typing import Any

import autograd
import numpy as np
import torch
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from torch.autograd.forward_ad import unpack_dual

from ..execution.run import Run
from ..ops.base import ModeOperation
from ..translation.qubit_gates import BUILT_IN
from .hosted import Hosted, has_declared_shapes


def _numbers(x: torch.Tensor) -> np.ndarray | None:
    """None under forward mode or `torch.func`, whose tensors carry more than their numbers."""
    try:
        return None if unpack_dual(x).tangent is not None else np.array(x.numpy(force=True), float)
    except RuntimeError:
        return None


class _OnHost(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, hosted: Hosted, run: Run, values: Any, *tensors: Any) -> torch.Tensor:
        context.pull_back, result = autograd.make_vjp(lambda arrays: hosted(*arrays))(values)
        context.hosted, context.run = hosted, run
        context.save_for_backward(*tensors)
        return torch.tensor(result)

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> tuple[Any, ...]:
        tensors, goes_on = context.saved_tensors, torch.is_grad_enabled()
        if not goes_on and (known := _numbers(cotangent)) is not None:
            with np.errstate(all="ignore"):
                parts = [torch.tensor(np.real(part)) for part in context.pull_back(known)]
        else:
            with torch.enable_grad():
                # Copies, since one parameter may have been computed from another.
                own = [x.clone() for x in tensors]
                result = context.hosted.natively(own, context.run) + 0 * sum(x.sum() for x in own)
                parts = list(torch.autograd.grad(result, own, cotangent, create_graph=goes_on))
        return None, None, None, *(part.to(x) for part, x in zip(parts, tensors, strict=True))


def _is_tensor(x: Any) -> bool:
    return isinstance(x, torch.Tensor) and x.requires_grad


def _mixes_libraries(op: Operator) -> bool:
    if type(op) in BUILT_IN or isinstance(op, ModeOperation):
        return False
    return len({x.requires_grad for x in op.data if isinstance(x, torch.Tensor)}) > 1


def through_autograd(tape: QuantumScript, run: Run) -> Any | None:
    """The tape's results as tensors; None if torch should trace the engine instead."""
    if not (torch.is_grad_enabled() and has_declared_shapes(tape)):
        return None
    given = [x for x in tape.get_parameters(trainable_only=False) if isinstance(x, torch.Tensor)]
    if not any(map(_is_tensor, given)) or any(_numbers(x.real) is None for x in given):
        return None
    hosted = Hosted(tape, run.settings, _is_tensor)
    # PennyLane cannot mix a constant tensor with autograd's arrays in one matrix.
    if not hosted.is_possible or any(map(_mixes_libraries, tape.operations)):
        return None
    values = tuple(map(_numbers, hosted.arrays))
    return hosted.delivered(_OnHost.apply(hosted, run, values, *hosted.arrays))
