"""Arrays that autograd is differentiating."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
from autograd.core import VJPNode, backward_pass
from autograd.extend import defjvp, defvjp, defvjp_argnum, defvjp_argnums, primitive
from autograd.misc import flatten
from autograd.tracer import getval, isbox

from . import _numpy
from ._numpy import Index, Linear

namespace = anp
detach = getval


def adopt(x: Any) -> Any:
    if type(getval(x)) is np.float64:
        return x
    return _adopt(x)


def derivative_order(x: Any) -> int:
    """autograd wraps an array in one box for each derivative that is being taken."""
    return 1 + derivative_order(x._value) if isbox(x) else 0


def slope(x: Any) -> complex:
    """The derivative of a scalar along a generic direction, by a backward pass from it alone."""

    def along(part: Any) -> float:
        gradient = flatten(backward_pass(np.float64(1), part._node))[0]
        return float(_numpy.generic_projection(getval(gradient)))

    return along(anp.real(x)) + 1j * along(anp.imag(x)) if np.iscomplexobj(getval(x)) else along(x)


def export(x: Any) -> Any:
    return x


def recomputed(function: Callable[..., Any], *arrays: Any) -> Any:
    packed = autograd.builtins.tuple(arrays)
    return autograd.checkpoint(lambda inputs: function(*inputs))(packed)


# The primitives below do what autograd's own do, with much less overhead in the backward pass.


@primitive
def _adopt(x: Any) -> np.ndarray:
    # Sheds PennyLane's ndarray subclass, which is slow in every operation that follows.
    return _numpy.adopt(x)


@primitive
def take(x: np.ndarray, index: Index, axis: int) -> np.ndarray:
    return x.take(index, axis)


@primitive
def linear(x: np.ndarray, result: np.ndarray | None, forward: Linear, _: Linear) -> np.ndarray:
    return forward(np.asarray(x, complex)) if result is None else result


segment_sum = primitive(_numpy.segment_sum)
exp_of_many = primitive(_numpy.exp_of_many)
inv = primitive(np.linalg.inv)


@primitive
def _concatenate(axis: int, *arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays, axis)


@primitive
def _vector(*scalars: Any) -> np.ndarray:
    return _numpy.vector(scalars)


def concatenate(arrays: Sequence[Any], axis: int) -> Any:
    return _concatenate(axis, *arrays)


def vector(scalars: Sequence[Any]) -> Any:
    return _vector(*scalars)


def _concatenate_vjp(argnum: int, _: Any, args: Sequence[Any], __: Any) -> Callable[[Any], Any]:
    axis = args[0]
    edges = [0, *accumulate(x.shape[axis] for x in args[1 : argnum + 1])]
    part = (slice(None),) * axis + (slice(edges[-2], edges[-1]),)
    return lambda g: g[part]


defvjp(_adopt, lambda _, __: lambda g: g)
defjvp(_adopt, "same")
defvjp(exp_of_many, lambda result, _: lambda g: g * result)
defvjp(inv, lambda result, _: lambda g: -(result.swapaxes(-1, -2) @ g @ result.swapaxes(-1, -2)))
defjvp(inv, lambda t, result, _: -(result @ t @ result))
defvjp(take, lambda _, x, i, axis: lambda g: segment_sum(g, i, x.shape[axis], axis % x.ndim))
defvjp(segment_sum, lambda _, __, i, ___, axis: lambda g: take(g, i, axis))
defvjp_argnum(_concatenate, _concatenate_vjp)
defvjp_argnum(_vector, lambda argnum, *_: lambda g: g[argnum])
defvjp(linear, lambda _, __, ___, *maps: lambda g: linear(g, None, *_numpy.transposes(*maps)))
defjvp(linear, lambda t, _, __, ___, *maps: linear(t, None, *maps))


def takes_pull_backs(x: Any) -> bool:
    """Whether x is under exactly one derivative, in reverse mode."""
    return isinstance(x._node, VJPNode) and not isbox(x._value)


@primitive
def _given(result: np.ndarray, _: Callable[[np.ndarray], Any], *arrays: Any) -> np.ndarray:
    """`result` itself, as a function of `arrays` whose derivative is the second argument."""
    return result


def with_pull_back(result: np.ndarray, arrays: Sequence[Any], pull_back: Callable[..., Any]) -> Any:
    return _given(result, pull_back, *arrays)


def _given_vjp(argnums: Sequence[int], _: Any, args: Sequence[Any], __: Any) -> Callable[..., Any]:
    def vjp(g: np.ndarray) -> list[np.ndarray]:
        # The arguments of `_given` are the result, the pull-back, and then the arrays.
        parts = args[1](g)
        return [parts[i - 2] if np.iscomplexobj(args[i]) else parts[i - 2].real for i in argnums]

    return vjp


defvjp_argnums(_given, _given_vjp)
