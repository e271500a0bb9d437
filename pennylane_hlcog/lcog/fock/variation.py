"""The derivatives of a gate that was applied at its constant value.

Let θ be a parameter that is being differentiated, and θ₀ its value as a constant. Then
U(θ) = [U(θ) U(θ₀)†] U(θ₀). The caller has applied U(θ₀), by any method, and the functions here
apply the bracket. It is the identity in value, but not in its derivatives. Its exponent is zero in
value, so its k-th derivative needs only the first k terms of the exponential series, which are a
few ladder operators. `xp.orders_wanted` says how high k can be.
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
from .axes import along, concrete_value, ladder, per_member, resized
from .fock_truncation import FockTruncation

# A polynomial in a kernel's variables. A key lists the indices of a monomial's variables in order,
# with repeats, and its value is a weight of shape (batch,).
_Monomials = dict[tuple[int, ...], Array]


def exponential(amplitudes: Array, generator: Callable[[Array], Array], order: int) -> Array:
    """Apply exp(G), right up to derivatives of this order, for a G that is zero in value."""
    total = term = amplitudes
    for k in range(1, order + 1):
        term = generator(term) if k == 1 else generator(term) / k
        total = total + term
    return total


def displaced(
    amplitudes: Array, axis: int, alpha: Array, signs: Array, truncation: FockTruncation
) -> Array:
    """Apply D(α) D(α₀)† = D(α − α₀) exp(−i Im(α α₀*)), with α times `signs` unless that is None."""
    order = xp.orders_wanted(alpha)
    constant = concrete_value(alpha)
    change = alpha - constant
    phase = -1j * xp.imag(change * constant.conj())
    if signs is not None:
        change = change * signs
        phase = phase * signs**2

    def generator(state: Array) -> Array:
        return (
            change * ladder(state, axis, 1, 0)
            - xp.conj(change) * ladder(state, axis, 0, 1)
            + phase * state
        )

    # Each order of derivative can add one photon.
    return exponential(resized(amplitudes, axis, amplitudes.shape[axis] + order), generator, order)


def rotated(amplitudes: Array, axis: int, ratio: Array) -> Array:
    """Multiply level n by ratioⁿ, where the ratio of a phase to its constant value is 1."""
    n = along(np.arange(amplitudes.shape[axis]), axis, len(amplitudes.shape))
    return amplitudes * xp.exp(xp.log(ratio) * n)


def quotient(action: GaussianMap, constant: GaussianMap, count: int) -> Gaussians:
    """Return the kernel of U(θ) U(θ₀)† on `count` modes, as `kernel_of` defines it."""
    return kernel_of([constant.adjoint(), action], count)


def kernel_of(actions: Sequence[GaussianMap], count: int) -> Gaussians:
    """Return the Bargmann kernel of some maps, applied in turn to `count` modes.

    The kernel of an operator is what it makes of exp(z·y). Its variables are all z and then all y.
    If it is exp(z·y + Q(z, y)), the operator is the normal-ordered :exp(Q(a†, a)):.
    """
    z = tuple(range(count))
    variables = tuple(range(2 * count))
    table = Gaussians(
        variables,
        A=exchange(count)[None, None],
        group=np.zeros(1, np.intp),
        b=np.zeros((1, 1, 2 * count), complex),
        c=np.zeros((1, 1), complex),
    )
    for action in actions:
        table = table.mapped(action, z, z)
    return table.restricted(variables)


def varied(
    amplitudes: Array, axes: Sequence[int], kernel: Gaussians, truncation: FockTruncation
) -> Array:
    """Apply :exp(Q(a†, a)):, where Q is the kernel's exponent minus its constant value."""
    modes = len(axes)
    ndim = len(amplitudes.shape)
    A, b, c = (part[:, 0] - concrete_value(part)[:, 0] for part in (kernel.A, kernel.b, kernel.c))
    order = xp.orders_wanted(A, b, c)
    series = _exponential_minus_one(_traced_monomials(A, b, c, 2 * modes), order)

    # Each order of derivative can add two photons.
    for axis in axes:
        size = amplitudes.shape[axis] + 2 * order
        truncation.require(amplitudes, axis, size)
        amplitudes = resized(amplitudes, axis, size)
    total = amplitudes
    for monomial, weight in series.items():
        term = amplitudes
        for k, axis in enumerate(axes):
            up = monomial.count(k)
            down = monomial.count(modes + k)
            if up or down:
                term = ladder(term, axis, up, down)
        total = total + per_member(weight, ndim) * term
    return total


def _traced_monomials(A: Array, b: Array, c: Array, variable_count: int) -> _Monomials:
    """Return c + b·v + v·A·v/2, leaving out the constant parts, which are exactly zero."""
    terms: _Monomials = {(): c} if xp.traced(c) else {}
    if xp.traced(b):
        terms.update({(i,): b[:, i] for i in range(variable_count)})
    if xp.traced(A):
        pairs = combinations_with_replacement(range(variable_count), 2)
        terms.update({(i, j): A[:, i, j] * (1 if i < j else 0.5) for i, j in pairs})
    return terms


def _exponential_minus_one(exponent: _Monomials, order: int) -> _Monomials:
    """Return Σ Qᵏ/k! from k = 1 to `order`. Under normal ordering, the variables commute."""
    series = dict(exponent)
    power = exponent
    for k in range(2, order + 1):
        lower_power = power
        power = {}
        for left_monomial, left_weight in lower_power.items():
            for right_monomial, right_weight in exponent.items():
                monomial = tuple(sorted(left_monomial + right_monomial))
                power[monomial] = power.get(monomial, 0) + left_weight * right_weight
        for monomial, weight in power.items():
            series[monomial] = series.get(monomial, 0) + weight / factorial(k)
    return series
