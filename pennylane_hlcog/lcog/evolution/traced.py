"""An evolution in operations that any array library can differentiate, to any order.

It is far slower than the backward pass, which has first derivatives in reverse mode alone.
"""

from collections.abc import Sequence

import numpy as np

from .. import xp
from ..fock.axes import known, per_member
from ..fock.bands import Bands
from ..runtime.limits import Limits
from ..xp import Array
from .generator import Product

# The norm of the generator times one step, and the terms that then leave less than 1e-17.
_STEP, _TERMS = 5.0, 38


def _whole(products: Sequence[Product], density: bool) -> Bands:
    """The generator, on the ket's axes and then the bra's."""
    sizes = products[0].left.sizes
    if not density:
        return Bands.sum(sizes, (product.left for product in products))
    one = Bands.diagonal(sizes, np.ones((1,) * (1 + len(sizes))))
    pairs = [(product.left.scaled(0.5), product.right or one) for product in products]
    halves = (a.tensor(b.conj()) for pair in pairs for a, b in (pair, pair[::-1]))
    return Bands.sum(sizes * 2, halves)


def evolved(
    x: Array, products: Sequence[Product], density: bool, time: Array, limits: Limits
) -> Array:
    """For x of shape (batch, entries, columns), on the levels of the products."""
    values, index = _whole(products, density).flattened()
    values = values * per_member(time, 3)
    count = int(np.abs(known(values)).sum(1).max() / _STEP) + 1
    limits.require_work(count * _TERMS, int(np.prod(values.shape)) * x.shape[2])

    def step(values: Array, term: Array) -> Array:
        total = term
        for order in range(1, _TERMS):
            term = (xp.take(term, index, 1) * values).sum(1) / order
            total = total + term
        return total

    values = values[..., None] / count
    x = xp.broadcast(x, (max(x.shape[0], values.shape[0]), *x.shape[1:]))
    for _ in range(count):
        x = xp.recomputed(step, values, x)
    return x
