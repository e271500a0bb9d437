"""Backpropagation for JAX, run by autograd on the host.

The arrays of a sum of Gaussians change shape at every gate, so XLA needs many seconds to compile
even a small circuit, and then runs it no faster. On the host, that is in plain NumPy, merging and
refusals also see real numbers.

With few results, the derivative rule computes the whole Jacobian, by one backward pass for each
result. That Jacobian is again a host function with the same rule, so `jit`, `vmap`, forward mode
and Hessians all work. With more results, and for states, JAX traces the engine itself if it can.
If it cannot, the host provides reverse mode alone.

A "mapped" function here takes arrays with an extra first axis, which `vmap` fills, and returns an
array of shape (that axis, size).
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
from .hosted import HostedTape, has_declared_shapes

# Both are set by hand. Wrong values cost time, and decide whether forward mode is available.
# The most results for which the host computes whole Jacobians.
_MAX_RESULTS = 16
# The most doublings of the terms that JAX is left to trace, since it cannot merge them.
_MOST_TRACED_DOUBLINGS = 10


def _is_tracer(value: Any) -> bool:
    """Whether JAX is differentiating, mapping or compiling a value."""
    return isinstance(value, jax.core.Tracer)


def _on_host(*values: Any, function: Callable[..., Any], size: int) -> np.ndarray:
    """Call a mapped function in double precision, and return its result in JAX's precision."""
    # JAX 0.7 passes Python's numbers on as they are.
    arrays = [np.asarray(value) for value in values]
    arrays = [a.astype(float) if jnp.issubdtype(a.dtype, jnp.floating) else a for a in arrays]
    with np.errstate(all="ignore"):
        return np.asarray(function(*arrays), jnp.result_type(float)).reshape(-1, size)


def _abstract_result(*arrays: Any, size: int, **_: Any) -> Any:
    """Tell JAX the shape and the type of a host call's result."""
    return jax.core.ShapedArray((arrays[0].shape[0], size), jnp.result_type(float))


def _compiled_call(*arrays: Any, **options: Any) -> Any:
    """Make a host call inside `jax.jit`, as a callback from the compiled code."""
    abstract = _abstract_result(*arrays, **options)
    result = jax.ShapeDtypeStruct(abstract.shape, abstract.dtype)
    return jax.pure_callback(partial(_on_host, **options), result, *arrays)


def _vectorised_call(arrays: Sequence[Any], axes: Sequence[int | None], **options: Any) -> Any:
    """Make a host call under `jax.vmap`, by merging the new axis into the arrays' first one."""
    arrays_and_axes = list(zip(arrays, axes, strict=True))
    count = next(array.shape[axis] for array, axis in arrays_and_axes if axis is not None)
    merged = []
    for array, axis in arrays_and_axes:
        if axis is None:
            stacked = jnp.broadcast_to(array, (count, *array.shape))
        else:
            stacked = jnp.moveaxis(array, axis, 0)
        merged.append(stacked.reshape(-1, *stacked.shape[2:]))
    results = _HOST_CALL.bind(*merged, **options)
    return results.reshape(count, -1, options["size"]), 0


# A call of a mapped function. Unlike `jax.pure_callback`, it compiles nothing, and so keeps
# nothing, unless it is inside `jax.jit`.
_HOST_CALL = Primitive("hlcog_call")
_HOST_CALL.def_impl(lambda *arrays, **options: jnp.asarray(_on_host(*arrays, **options)))
_HOST_CALL.def_abstract_eval(_abstract_result)
mlir.register_lowering(_HOST_CALL, mlir.lower_fun(_compiled_call, multiple_results=False))
batching.primitive_batchers[_HOST_CALL] = _vectorised_call


def _call_once(function: Callable[..., Any], size: int, arrays: Sequence[Any]) -> Any:
    """Call a mapped function on arrays that lack the extra axis, and return one vector."""
    if not any(map(_is_tracer, arrays)):
        mapped = [np.asarray(array)[None] for array in arrays]
        return jnp.asarray(_on_host(*mapped, function=function, size=size)[0])
    mapped = [jnp.asarray(array)[None] for array in arrays]
    return _HOST_CALL.bind(*mapped, function=function, size=size)[0]


def _flattened(parts: Iterable[Any]) -> Any:
    """Join arrays that share the mapped axis into one of shape (that axis, size)."""
    return anp.concatenate([anp.reshape(part, (len(part), -1)) for part in parts], 1)


def _value_and_jacobian(
    function: Callable[..., Any], size: int, varied: Sequence[int]
) -> Callable[..., Any]:
    """Return the mapped function that gives a function's value, and then its Jacobian row by row.

    The Jacobian is by the arguments at the indices `varied`.
    """

    def value_and_jacobian(*arrays: Any) -> Any:
        def of_varied(values: Any) -> Any:
            replaced = {index: values[k] for k, index in enumerate(varied)}
            return function(*(replaced.get(index, array) for index, array in enumerate(arrays)))

        point = autograd.builtins.tuple([arrays[index] for index in varied])
        pull_back, value = autograd.make_vjp(of_varied)(point)
        # The entries of the mapped axis are independent, so one pass serves all of them.
        rows = [pull_back(np.tile(unit, (len(value), 1))) for unit in np.eye(size)]
        blocks = [row[k] for row in rows for k in range(len(varied))]
        return _flattened([value, *blocks])

    return value_and_jacobian


def _with_jacobian_rule(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """Turn a mapped autograd function into a JAX function with derivatives of every order."""

    @jax.custom_jvp
    def call(*arrays: Any) -> Any:
        return _call_once(function, size, arrays)

    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        zero = jax.custom_derivatives.SymbolicZero
        varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, zero)]
        direction = jnp.concatenate([jnp.ravel(tangents[i]) for i in varied])
        extended = _value_and_jacobian(function, size, varied)
        vector = _with_jacobian_rule(extended, size * (1 + len(direction)))(*primals)
        # JAX itself takes this product, and so can transpose it for reverse mode.
        return vector[:size], vector[size:].reshape(size, -1) @ direction

    call.defjvp(jvp, symbolic_zeros=True)
    return call


def _with_reverse_rule(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """Turn a mapped autograd function into a JAX function with reverse mode alone.

    A gradient then takes one backward pass, whatever the size.
    """

    @jax.custom_vjp
    def call(*arrays: Any) -> Any:
        return _call_once(function, size, arrays)

    def gradient(cotangent: Any, *arrays: Any) -> Any:
        point = autograd.builtins.tuple(arrays)
        pull_back, _ = autograd.make_vjp(lambda values: function(*values))(point)
        return _flattened(pull_back(cotangent))

    def backward(arrays: Any, cotangent: Any) -> tuple[Any, ...]:
        offsets = [0, *accumulate(array.size for array in arrays)]
        vector = _with_reverse_rule(gradient, offsets[-1])(cotangent, *arrays)
        return tuple(
            vector[start:stop].reshape(array.shape).astype(array.dtype)
            for (start, stop), array in zip(pairwise(offsets), arrays, strict=True)
        )

    call.defvjp(lambda *arrays: (call(*arrays), arrays), backward)
    return lambda *arrays: call(*(jnp.asarray(array, float) for array in arrays))


def _is_driven(op: Any) -> bool:
    """Whether an operator, or any part of it, has an envelope that depends on time."""
    return getattr(op, "is_driven", False) or any(map(_is_driven, parts_of(op)))


def _needs_values(tape: QuantumScript, settings: Settings) -> bool:
    """Whether the engine needs the parameters' values, which only the host sees.

    Fock form and envelopes take their sizes from the values, and deep circuits merge by them.
    """
    if any(map(_is_driven, tape.operations)):
        return True
    if settings.options.form != "auto":
        return settings.options.form == "fock"
    with unrecorded():
        stages = Circuit(representative(tape), settings).stages
    if sum(doublings(fused(stages))) > _MOST_TRACED_DOUBLINGS:
        return True
    return not all(
        instruction.is_gaussian for stage in stages for instruction in stage.instructions
    )


def through_autograd(tape: QuantumScript, run: Run) -> Any | None:
    """Return the tape's results as JAX arrays, or None if JAX should trace the engine instead."""
    if not has_declared_shapes(tape):
        return None
    with np.errstate(all="ignore"), xp.only_planning():
        hosted = HostedTape(tape, run.settings, _is_tracer)
        if not hosted.is_possible:
            return None
        has_many_results = hosted.size > _MAX_RESULTS
        if has_many_results and not _needs_values(hosted.tape, run.settings):
            return None
    with_rule = _with_reverse_rule if has_many_results else _with_jacobian_rule
    function = with_rule(hosted.mapped, hosted.size)
    return hosted.unflattened(function(*hosted.arrays))
