"""The derivatives of a gate that was applied at its constant value.

U(θ) U(θ₀)† is the identity in value, but not in its derivatives. Its k-th derivative needs only the
first k terms of its exponential series, which are a few ladder operators.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from math import factorial

import numpy as np

from .. import xp
from ..gaussian.linalg import exchange
from ..gaussian.maps import GaussianMap
from ..gaussian.table import Gaussians
from ..xp import Array
from .axes import along, known, ladder, per_member, resized
from .fock_truncation import FockTruncation


def exponential(y: Array, generator: Callable[[Array], Array], order: int) -> Array:
    """exp(G) y, for a G that is zero in value."""
    total = term = y
    for k in range(1, order + 1):
        term = generator(term) if k == 1 else generator(term) / k
        total = total + term
    return total


def displaced(y: Array, axis: int, alpha: Array, signs: Array, truncation: FockTruncation) -> Array:
    """D(α) D(α₀)† = D(α − α₀) exp(−i Im(α α₀*))."""
    order, constant = xp.orders_wanted(alpha), known(alpha)
    change = alpha - constant
    phase = -1j * xp.imag(change * constant.conj())
    if signs is not None:
        change, phase = change * signs, phase * signs**2

    def generator(v: Array) -> Array:
        return change * ladder(v, axis, 1, 0) - xp.conj(change) * ladder(v, axis, 0, 1) + phase * v

    return exponential(resized(y, axis, y.shape[axis] + order), generator, order)


def rotated(y: Array, axis: int, ratio: Array) -> Array:
    return y * xp.exp(xp.log(ratio) * along(np.arange(y.shape[axis]), axis, len(y.shape)))


def quotient(action: GaussianMap, constant: GaussianMap, count: int) -> Gaussians:
    """The kernel of U(θ) U(θ₀)†: a Gaussian in z for the a†, and then y for the a."""
    return kernel_of([constant.adjoint(), action], count)


def kernel_of(actions: Sequence[GaussianMap], count: int) -> Gaussians:
    """The kernel of some maps applied in turn."""
    z, variables = tuple(range(count)), tuple(range(2 * count))
    zeros = np.zeros((1, 1, 2 * count), complex)
    table = Gaussians(
        variables,
        exchange(count)[None, None],
        np.zeros(1, np.intp),
        zeros,
        np.zeros((1, 1), complex),
    )
    for action in actions:
        table = table.mapped(action, z, z)
    return table.restricted(variables)


def varied(y: Array, axes: Sequence[int], kernel: Gaussians, truncation: FockTruncation) -> Array:
    """Apply :exp(Q(a†, a)):, where Q is the change in the kernel's exponent."""
    count, ndim = len(axes), len(y.shape)
    A, b, c = (x[:, 0] - known(x)[:, 0] for x in (kernel.A, kernel.b, kernel.c))
    order = xp.orders_wanted(A, b, c)
    terms: dict[tuple[int, ...], Array] = {(): c} if xp.traced(c) else {}
    if xp.traced(b):
        terms.update({(i,): b[:, i] for i in range(2 * count)})
    if xp.traced(A):
        pairs = combinations_with_replacement(range(2 * count), 2)
        terms.update({(i, j): A[:, i, j] * (1 if i < j else 0.5) for i, j in pairs})

    series, power = dict(terms), terms
    for k in range(2, order + 1):
        power, before = {}, power
        for first, left in before.items():
            for second, right in terms.items():
                key = tuple(sorted(first + second))
                power[key] = power.get(key, 0) + left * right
        for key, weight in power.items():
            series[key] = series.get(key, 0) + weight / factorial(k)

    for axis in axes:
        truncation.require(y, axis, y.shape[axis] + 2 * order)
        y = resized(y, axis, y.shape[axis] + 2 * order)
    total = y
    for key, weight in series.items():
        term = y
        for k, axis in enumerate(axes):
            if k in key or count + k in key:
                term = ladder(term, axis, key.count(k), key.count(count + k))
        total = total + per_member(weight, ndim) * term
    return total
