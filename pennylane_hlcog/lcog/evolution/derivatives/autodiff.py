"""An evolution in operations that any array library can differentiate, to any order.

It is far slower than the backward pass, which has first derivatives in reverse mode alone.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ... import xp
from ...fock.axes import known, per_member
from ...fock.bands import Bands
from ...runtime.limits import Limits
from ...xp import Array
from ..drive import Drive
from ..generator import Generator, OperatorProduct

# The norm of the generator times one step, and the terms that then leave less than 1e-17.
_STEP, _TERMS = 5.0, 38
# The same under a drive. A step is then also at most half of a piece.
_DRIVEN_STEP, _DRIVEN_TERMS = 2.0, 32


def whole(products: Sequence[OperatorProduct], density: bool) -> Bands:
    """The generator, on the ket's axes and then the bra's."""
    sizes = products[0].left.sizes
    if not density:
        return Bands.sum(sizes, (product.left for product in products))
    one = Bands.diagonal(sizes, np.ones((1,) * (1 + len(sizes))))
    pairs = [(product.left.scaled(0.5), product.right or one) for product in products]
    halves = (a.tensor(b.conj()) for pair in pairs for a, b in (pair, pair[::-1]))
    return Bands.sum(sizes * 2, halves)


def evolved(
    x: Array, generator: Generator, sizes: tuple[int, ...], time: Array, limits: Limits
) -> Array:
    """For x of shape (batch, entries, columns), on these levels."""
    products = generator.products(sizes)
    profiles = sorted({product.profile for product in products})
    flat = [
        whole([each for each in products if each.profile == k], generator.density).flattened()
        for k in profiles
    ]
    x = xp.broadcast(x, (max(x.shape[0], generator.batch, time.shape[0]), *x.shape[1:]))
    if generator.drive is not None:
        return _driven(x, dict(zip(profiles, flat, strict=True)), generator.drive, time, limits)
    ((values, index),) = flat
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
    for _ in range(count):
        x = xp.recomputed(step, values, x)
    return x


def _driven(
    x: Array, flat: dict[int, tuple[Array, np.ndarray]], drive: Drive, time: Array, limits: Limits
) -> Array:
    values = xp.concatenate([each for each, _ in flat.values()], 1)[..., None]
    index = np.concatenate([each for _, each in flat.values()])
    profile = np.concatenate([np.full(len(each), k) for k, (_, each) in flat.items()])
    peaks = np.vstack([np.ones(len(drive.edges) - 1), drive.peaks])
    norms = sum(np.abs(known(v)).sum(1).max() * peaks[k] for k, (v, _) in flat.items())
    powers = drive.coefficients.shape[3]
    counts = (norms * np.diff(drive.edges) / _DRIVEN_STEP).astype(int) + 1 + (powers > 1)
    limits.require_work(
        counts.sum() * _DRIVEN_TERMS * 30, x.shape[0] * index.size * x.shape[2] // 8
    )

    def step(values: Array, own: Array, first: Array) -> Array:
        terms = [first]
        for order in range(1, _DRIVEN_TERMS):
            earlier = xp.stack(terms[: -powers - 1 : -1], 1)
            count = earlier.shape[1]
            mixed = own[..., :count] @ earlier.reshape(x.shape[0], count, -1)
            mixed = mixed.reshape(x.shape[0], -1, x.shape[2])
            taken = xp.take(mixed, profile[:, None] * x.shape[1] + index, 1)
            terms.append((taken * values).sum(1) / order)
        return sum(terms[1:], first)

    ends, offset = known(time), drive.start
    for piece, ((low, high), count) in enumerate(zip(pairwise(drive.edges), counts, strict=True)):
        for a, b in pairwise(np.linspace(low, high, count + 1)):
            # Only the first step and each member's last one have ends that are being traced.
            begins = offset if not a else np.full(1, a)
            is_last = ((ends > a) | (not a)) & (ends <= b)
            length = is_last * (time + offset - begins) + (ends > b) * (b - begins)
            own = drive.within(np.full((1, 1), piece), begins[:, None], length[:, None])[:, :, 0]
            own = xp.concatenate([np.eye(1, powers)[None], own], 1) * per_member(length, 3)
            x = xp.recomputed(step, values, own + 0j, x)
    return x
