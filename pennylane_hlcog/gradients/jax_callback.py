"""Backpropagation for JAX, run by autograd on the host.

The arrays of a sum of Gaussians change shape at every gate, so XLA needs many seconds to compile
even a small circuit, and then runs it no faster. On the host, merging and refusals also see real
numbers. Each order of derivative is a JAX function with a rule of its own, so `jit`, `vmap`,
forward mode and Hessians all work. Its cost grows with the number of results; past a few, and for
states, JAX traces the engine itself.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import autograd
import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from pennylane.tape import QuantumScript

from ..execution.broadcasting import representative
from ..execution.circuit import Circuit, Settings
from ..execution.run import Run
from ..lcog import xp
from ..lcog.circuit.stages import doublings
from ..lcog.planning.passes.fusion import fused
from ..ops.plumbing.composite import parts_of
from ..ops.recording import unrecorded
from .hosted import Hosted, has_declared_shapes

_MAX_RESULTS, _MOST_TRACED_DOUBLINGS = 16, 10


def _is_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def _on_host(*given: Any, function: Callable[..., Any], size: int) -> np.ndarray:
    # JAX 0.7 passes Python's numbers on as they are.
    plain = [np.asarray(x) for x in given]
    plain = [x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in plain]
    with np.errstate(all="ignore"):
        return np.asarray(function(*plain), jnp.result_type(float)).reshape(-1, size)


def _result_like(*arrays: Any, size: int, **_: Any) -> Any:
    return jax.core.ShapedArray((arrays[0].shape[0], size), jnp.result_type(float))


def _compiled(*arrays: Any, **options: Any) -> Any:
    like = _result_like(*arrays, **options)
    result = jax.ShapeDtypeStruct(like.shape, like.dtype)
    return jax.pure_callback(partial(_on_host, **options), result, *arrays)


def _vectorised(arrays: Sequence[Any], axes: Sequence[int | None], **options: Any) -> Any:
    pairs = list(zip(arrays, axes, strict=True))
    count = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = (
        jnp.broadcast_to(x, (count, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    )
    flat = _CALL.bind(*(x.reshape(-1, *x.shape[2:]) for x in moved), **options)
    return flat.reshape(count, -1, options["size"]), 0


# A call of a function whose arrays and result have a first axis for `vmap` to fill. Unlike
# `jax.pure_callback`, it compiles nothing, and so keeps nothing, unless it is inside `jax.jit`.
_CALL = Primitive("hlcog_call")
_CALL.def_impl(lambda *arrays, **options: jnp.asarray(_on_host(*arrays, **options)))
_CALL.def_abstract_eval(_result_like)
mlir.register_lowering(_CALL, mlir.lower_fun(_compiled, multiple_results=False))
batching.primitive_batchers[_CALL] = _vectorised


def _called(function: Callable[..., Any], size: int, arrays: Sequence[Any]) -> Any:
    if not any(map(_is_tracer, arrays)):
        members = (np.asarray(x)[None] for x in arrays)
        return jnp.asarray(_on_host(*members, function=function, size=size)[0])
    return _CALL.bind(*(jnp.asarray(x)[None] for x in arrays), function=function, size=size)[0]


def _rows(parts: Iterable[Any]) -> Any:
    return anp.concatenate([anp.reshape(part, (len(part), -1)) for part in parts], 1)


def _lifted(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """A mapped autograd function from real arrays to a vector of this size, as a JAX function."""

    @jax.custom_jvp
    def call(*arrays: Any) -> Any:
        return _called(function, size, arrays)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        zero = jax.custom_derivatives.SymbolicZero
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, zero)]

        def with_jacobian(*arrays: Any) -> Any:
            def of_moving(values: Any) -> Any:
                moved = {i: values[k] for k, i in enumerate(moving)}
                return function(*(moved.get(i, x) for i, x in enumerate(arrays)))

            start = autograd.builtins.tuple([arrays[i] for i in moving])
            pull_back, value = autograd.make_vjp(of_moving)(start)
            rows = [pull_back(np.tile(row, (len(value), 1))) for row in np.eye(size)]
            return _rows([value, *(row[k] for row in rows for k in range(len(moving)))])

        direction = jnp.concatenate([jnp.ravel(tangents[i]) for i in moving])
        both = _lifted(with_jacobian, size * (1 + len(direction)))(*primals)
        return both[:size], both[size:].reshape(size, -1) @ direction

    call.defjvp(rule, symbolic_zeros=True)
    return call


def _pulled_back(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """The same by one backward pass, whatever the size. It has no forward mode."""

    @jax.custom_vjp
    def call(*arrays: Any) -> Any:
        return _called(function, size, arrays)

    def gradient(cotangent: Any, *arrays: Any) -> Any:
        start = autograd.builtins.tuple(arrays)
        return _rows(autograd.make_vjp(lambda values: function(*values))(start)[0](cotangent))

    def backward(arrays: Any, cotangent: Any) -> tuple[Any, ...]:
        edges = [0, *accumulate(x.size for x in arrays)]
        flat = _pulled_back(gradient, edges[-1])(cotangent, *arrays)
        pairs = zip(pairwise(edges), arrays, strict=True)
        return tuple(flat[a:b].reshape(x.shape).astype(x.dtype) for (a, b), x in pairs)

    call.defvjp(lambda *arrays: (call(*arrays), arrays), backward)
    return lambda *arrays: call(*(jnp.asarray(x, float) for x in arrays))


def _is_driven(op: Any) -> bool:
    return getattr(op, "is_driven", False) or any(map(_is_driven, parts_of(op)))


def _needs_values(tape: QuantumScript, settings: Settings) -> bool:
    """Fock form and envelopes take their sizes from the values, which only the host sees."""
    if any(map(_is_driven, tape.operations)):
        return True
    if settings.options.form != "auto":
        return settings.options.form == "fock"
    with unrecorded():
        stages = Circuit(representative(tape), settings).stages
    return sum(doublings(fused(stages))) > _MOST_TRACED_DOUBLINGS or not all(
        instruction.is_gaussian for stage in stages for instruction in stage.instructions
    )


def through_autograd(tape: QuantumScript, run: Run) -> Any | None:
    """The tape's results as JAX arrays; None if JAX should trace the engine instead."""
    if not has_declared_shapes(tape):
        return None
    with np.errstate(all="ignore"), xp.only_planning():
        hosted = Hosted(tape, run.settings, _is_tracer)
        is_large = hosted.size > _MAX_RESULTS
        if not hosted.is_possible or (is_large and not _needs_values(hosted.tape, run.settings)):
            return None
    function = (_pulled_back if is_large else _lifted)(hosted.mapped, hosted.size)
    return hosted.delivered(function(*hosted.arrays))
