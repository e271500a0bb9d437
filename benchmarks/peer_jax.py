"""Fock space in JAX, compiled, with the generator diagonalised once."""

import jax
import jax.numpy as jnp
import numpy as np
from parameters import ecd_starts

jax.config.update("jax_enable_x64", True)


def ecd(cutoff, layers, starts=64):
    values, vectors = np.linalg.eigh(np.diag(np.arange(1, cutoff) ** 0.5, -1))
    force, levels = np.outer([0.5, -0.5], values), np.arange(cutoff)

    def times(ket, matrix):
        return ket.real @ matrix + 1j * (ket.imag @ matrix)

    def layer(ket, row):
        size, angle, axis, theta = row
        off = -1j * jnp.sin(theta / 2) * jnp.exp(1j * axis * np.array([[-1], [1]]))
        frame = jnp.exp(1j * (angle + np.pi / 2) * levels)
        ket = (jnp.cos(theta / 2) * ket + off * ket[::-1]) * frame.conj()
        ket = times(times(ket, vectors) * jnp.exp(-1j * size * force), vectors.T)
        return (ket * frame)[::-1], None

    def fidelity(params):
        ket, _ = jax.lax.scan(layer, jnp.zeros((2, cutoff), complex).at[0, 0].set(1), params)
        return jnp.abs(ket[1, 4]) ** 2

    both = jax.jit(jax.vmap(jax.value_and_grad(fidelity), in_axes=2, out_axes=(0, 2)))
    params = ecd_starts(layers, starts)
    return lambda: np.asarray(both(params)[1])
