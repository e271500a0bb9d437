"""Backpropagation for JAX, run by autograd on the host.

The arrays of a sum of Gaussians change shape at every gate, so XLA needs many seconds to compile
even a small circuit, and then runs it no faster. On the host, merging and refusals also see real
numbers. Each order of derivative is a JAX function with a rule of its own, so `jit`, `vmap`,
forward mode and Hessians all work. Its cost grows with the number of results; past a few, and for
states, JAX traces the engine itself.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import autograd
import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
from pennylane import measurements as stock
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import measurements as own
from ..execution import broadcasting
from ..execution.boundary import Declared
from ..execution.broadcasting import representative
from ..execution.circuit import Circuit, Settings
from ..execution.normalise import normalised
from ..execution.tapes import hiding_derivatives
from ..lcog.circuit.stages import doublings
from ..ops.plumbing.recording import unrecorded
from ..translation.qubit_gates import BUILT_IN

_MAX_RESULTS, _MOST_TRACED_DOUBLINGS = 16, 10
_SHAPED = (
    Declared,
    own.FidelityMP,
    own.ModeMeasurement,
    stock.ExpectationMP,
    stock.MutualInfoMP,
    stock.ProbabilityMP,
    stock.PurityMP,
    stock.VarianceMP,
    stock.VnEntropyMP,
)


def _is_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def _fit_for_autograd(op: Operator) -> Operator:
    """PennyLane makes some matrices from arrays in ways that only JAX can differentiate."""
    from_arrays = any(_is_tracer(x) and x.ndim for x in op.data) and op.has_matrix
    if not from_arrays or type(op) in BUILT_IN or isinstance(op, qml.ops.Exp):
        return op
    return qml.QubitUnitary(op.matrix(), op.wires)


def _lifted(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """An autograd function from real arrays to a vector of this size, as a JAX function."""

    def on_host(*arrays: Any) -> np.ndarray:
        # JAX 0.7 passes Python's numbers on as they are.
        given = map(np.asarray, arrays)
        plain = [x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in given]
        return np.asarray(function(*plain), jnp.result_type(float))

    @jax.custom_jvp
    def call(*arrays: Any) -> Any:
        if not any(map(_is_tracer, arrays)):
            return jnp.asarray(on_host(*arrays))
        shape = jax.ShapeDtypeStruct((size,), jnp.result_type(float))
        return jax.pure_callback(on_host, shape, *arrays, vmap_method="sequential")

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        zero = jax.custom_derivatives.SymbolicZero
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, zero)]

        def with_jacobian(*arrays: Any) -> Any:
            def of_moving(values: Any) -> Any:
                moved = {i: values[k] for k, i in enumerate(moving)}
                return function(*(moved.get(i, x) for i, x in enumerate(arrays)))

            start = autograd.builtins.tuple([arrays[i] for i in moving])
            pull_back, value = autograd.make_vjp(of_moving)(start)
            rows = [pull_back(row) for row in np.eye(size)]
            return anp.concatenate(
                [value, *(anp.ravel(row[k]) for row in rows for k in range(len(moving)))]
            )

        direction = jnp.concatenate([jnp.ravel(tangents[i]) for i in moving])
        both = _lifted(with_jacobian, size * (1 + len(direction)))(*primals)
        return both[:size], both[size:].reshape(size, -1) @ direction

    call.defjvp(rule, symbolic_zeros=True)
    return call


def _pulled_back(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """The same by one backward pass, whatever the size. It has no forward mode."""

    def on_host(*arrays: Any) -> np.ndarray:
        return np.asarray(function(*(np.asarray(x, float) for x in arrays)), jnp.result_type(float))

    @jax.custom_vjp
    def call(*arrays: Any) -> Any:
        shape = jax.ShapeDtypeStruct((size,), jnp.result_type(float))
        return jax.pure_callback(on_host, shape, *arrays, vmap_method="sequential")

    def gradient(cotangent: Any, *arrays: Any) -> Any:
        pull_back, _ = autograd.make_vjp(lambda values: function(*values))(
            autograd.builtins.tuple(arrays)
        )
        return anp.concatenate([anp.ravel(part) for part in pull_back(cotangent)])

    def backward(arrays: Any, cotangent: Any) -> tuple[Any, ...]:
        edges = [0, *accumulate(x.size for x in arrays)]
        flat = _pulled_back(gradient, edges[-1])(cotangent, *arrays)
        return tuple(
            flat[a:b].reshape(x.shape).astype(x.dtype)
            for (a, b), x in zip(pairwise(edges), arrays, strict=True)
        )

    call.defvjp(lambda *arrays: (call(*arrays), arrays), backward)
    return lambda *arrays: call(*(jnp.asarray(x, float) for x in arrays))


def _may_need_fock_form(tape: QuantumScript, settings: Settings) -> bool:
    """Fock form takes its sizes from the values, which only the host sees."""
    if settings.limits.form != "auto":
        return settings.limits.form == "fock"
    with unrecorded():
        stages = Circuit(representative(tape), settings).stages
    return sum(doublings(stages)) > _MOST_TRACED_DOUBLINGS or not all(
        instruction.is_gaussian for stage in stages for instruction in stage.instructions
    )


def through_autograd(
    tape: QuantumScript, settings: Settings, run: Callable[[QuantumScript], Any]
) -> Any | None:
    """The tape's results as JAX arrays; None if JAX should trace the engine instead."""
    if not all(isinstance(mp, _SHAPED) for mp in tape.measurements):
        return None
    (real,), restored = normalised(tape, settings, split=False, decompose=False)
    with unrecorded():
        real = real.copy(operations=list(map(_fit_for_autograd, real.operations)))
    values = real.get_parameters(trainable_only=False)
    indices = [i for i, value in enumerate(values) if _is_tracer(value)]
    with unrecorded():
        batch = broadcasting.size(real)
    shapes = [(*([batch] if batch else ()), *mp.shape(None, 0)) for mp in real.measurements]
    edges = [0, *accumulate(map(prod, shapes))]
    if hiding_derivatives(real) is not None or not indices:
        return None
    if edges[-1] > _MAX_RESULTS and not _may_need_fock_form(real, settings):
        return None
    is_complex = [jnp.iscomplexobj(values[i]) for i in indices]

    def flat_results(*arrays: Any) -> Any:
        data = [x[0] + 1j * x[1] if two else x for x, two in zip(arrays, is_complex, strict=True)]
        with unrecorded():
            bound = real.bind_new_parameters(data, indices)
        results = run(bound)
        return anp.concatenate([anp.ravel(r) for r in (results if shapes[1:] else [results])])

    traced = [values[i] for i in indices]
    arrays = [jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x for x in traced]
    flat = (_lifted if edges[-1] <= _MAX_RESULTS else _pulled_back)(flat_results, edges[-1])(
        *arrays
    )
    parts = [
        flat[a:b].reshape(shape) for (a, b), shape in zip(pairwise(edges), shapes, strict=True)
    ]
    return restored([tuple(parts) if parts[1:] else parts[0]])
