"""Arrays that JAX is differentiating, compiling or vectorising."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from . import _numpy
from ._numpy import Index, Linear

namespace = jnp
concatenate = jnp.concatenate
export = jnp.asarray


def in_single_precision() -> bool:
    return not jax.config.jax_enable_x64


def adopt(x: Any) -> Any:
    if not isinstance(x, jax.core.Tracer):
        return _numpy.adopt(x)
    return x.astype(complex if jnp.iscomplexobj(x) else float)


def differentiated(x: Any) -> bool:
    # Only the tracers of grad and jvp carry the value that they differentiate.
    return hasattr(x, "primal")


def derivative_order(x: Any) -> int:
    if not isinstance(x, jax.core.Tracer):
        return 0
    # The tracers of vmap keep theirs in `val`.
    return differentiated(x) + derivative_order(getattr(x, "primal", getattr(x, "val", None)))


def differentiable_once(x: Any, refuse: Callable[[], NoReturn]) -> Any:
    """x again, with the derivative 1, where the derivative of that 1 calls `refuse`."""
    one = jax.custom_jvp(lambda x: jnp.ones_like(x))
    same = jax.custom_jvp(lambda x: x)
    one.defjvp(lambda *_: refuse())
    same.defjvp(lambda primals, tangents: (primals[0], one(primals[0]) * tangents[0]))
    return same(x) if isinstance(x, jax.core.Tracer) else x


def detach(x: Any) -> Any:
    x = jax.lax.stop_gradient(x)
    return x if isinstance(x, jax.core.Tracer) else np.asarray(x)


def check(inspect: Callable[..., None], *arrays: Any) -> None:
    jax.debug.callback(lambda *values: inspect(*map(np.asarray, values)), *arrays)


def linear(x: Any, result: Any, forward: Linear, adjoint: Linear) -> Any:
    return _on_host(x, result.shape, forward, adjoint)


def _on_host(x: Any, shape: tuple[int, ...], forward: Linear, adjoint: Linear) -> Any:
    """Apply a NumPy map by a callback. Its backward pass is its transpose, applied likewise."""
    kind, given = x.dtype, x.shape

    @jax.custom_vjp
    def mapped(v: Any) -> Any:
        def call(v: Any) -> np.ndarray:
            return np.asarray(forward(np.asarray(v, complex)), kind)

        like = jax.ShapeDtypeStruct(shape, kind)
        return jax.pure_callback(call, like, v, vmap_method="sequential")

    def backward(_: None, g: Any) -> tuple[Any]:
        return (_on_host(g, given, *_numpy.transposes(forward, adjoint)),)

    mapped.defvjp(lambda v: (mapped(v), None), backward)
    return mapped(x)


def recomputed(function: Callable[..., Any], *arrays: Any) -> Any:
    return jax.checkpoint(function)(*arrays)


def vector(scalars: Sequence[Any]) -> Any:
    return jnp.array(scalars, dtype=float)


def take(x: Any, index: Index, axis: int) -> Any:
    return jnp.take(x, index, axis, mode="clip")


def segment_sum(x: Any, index: Index, count: int, axis: int) -> Any:
    out = jnp.zeros((*x.shape[:axis], count, *x.shape[axis + 1 :]), dtype=x.dtype)
    return out.at[(slice(None),) * axis + (index,)].add(x)
