"""Sparse operators on several axes, as a few shifted diagonals."""

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np
from scipy import sparse

from .. import xp
from ..runtime.indexing import Index
from ..runtime.limits import require_operator
from ..xp import Array
from .axes import ladder_weights

Shift = tuple[int, ...]


class Bands:
    """(Mx)[n] = Σ_s values[s][n] · x[n + s], where each value has shape (batch, *sizes).

    An index wraps round, so a qubit's shift of 1 flips it. A mode's values are zero there.
    """

    __slots__ = ("sizes", "values")

    def __init__(self, sizes: tuple[int, ...], values: dict[Shift, Array]) -> None:
        self.sizes, self.values = sizes, values

    @classmethod
    def diagonal(cls, sizes: tuple[int, ...], values: Array) -> "Bands":
        return cls(sizes, {(0,) * len(sizes): values})

    @classmethod
    def sum(cls, sizes: tuple[int, ...], summands: Iterable["Bands"]) -> "Bands":
        values: dict[Shift, Array] = {}
        for summand in summands:
            for shift, band in summand.values.items():
                key = tuple(s % size for s, size in zip(shift, sizes, strict=True))
                values[key] = values[key] + band if key in values else band
        return cls(sizes, values)

    def __add__(self, other: "Bands") -> "Bands":
        return Bands.sum(self.sizes, [self, other])

    def scaled(self, factor: Array) -> "Bands":
        if getattr(factor, "shape", ()):
            factor = factor.reshape(-1, *(1,) * len(self.sizes))
        return Bands(self.sizes, {shift: band * factor for shift, band in self.values.items()})

    def conj(self) -> "Bands":
        return Bands(self.sizes, {shift: xp.conj(band) for shift, band in self.values.items()})

    def _rolled(self, band: Array, shift: Shift) -> Array:
        for axis, (s, size) in enumerate(zip(shift, self.sizes, strict=True), start=1):
            if s % size and band.shape[axis] > 1:
                band = xp.take(band, (np.arange(size) + s) % size, axis)
        return band

    def __matmul__(self, other: "Bands") -> "Bands":
        # A band is broadcast over the wires that it leaves alone, and those cost nothing yet.
        shapes = [band.shape[1:] for band in (*self.values.values(), *other.values.values())]
        require_operator(prod(map(max, zip(*shapes, strict=True))) * len(self.values))
        products = (
            Bands(self.sizes, {tuple(np.add(s, t).tolist()): first * self._rolled(second, s)})
            for s, first in self.values.items()
            for t, second in other.values.items()
        )
        return Bands.sum(self.sizes, products)

    def adjoint(self) -> "Bands":
        mirrored = {}
        for shift, band in self.values.items():
            back = tuple(-s for s in shift)
            mirrored[back] = self._rolled(xp.conj(band), back)
        return Bands.sum(self.sizes, [Bands(self.sizes, mirrored)])

    def placed(self, axes: Sequence[int], sizes: tuple[int, ...]) -> "Bands":
        """The same operator on these of more axes."""
        order, values = sorted(range(len(axes)), key=axes.__getitem__), {}
        for shift, band in self.values.items():
            full, shape = [0] * len(sizes), [1] * len(sizes)
            for axis, s, length in zip(axes, shift, band.shape[1:], strict=True):
                full[axis], shape[axis] = s, length
            values[tuple(full)] = band.transpose((0, *(1 + k for k in order))).reshape(-1, *shape)
        return Bands(sizes, values)

    def tensor(self, other: "Bands") -> "Bands":
        sizes, count = self.sizes + other.sizes, len(self.sizes)
        return self.placed(range(count), sizes) @ other.placed(range(count, len(sizes)), sizes)

    def flattened(self) -> tuple[Array, Index]:
        """The values (batch, bands, entries), and the entry that each multiplies."""
        size, grid = prod(self.sizes), np.indices(self.sizes, sparse=True)
        batch = max((band.shape[0] for band in self.values.values()), default=1)
        require_operator(size * len(self.values), batch)
        values = [xp.broadcast(band, (band.shape[0], *self.sizes)) for band in self.values.values()]
        shifts = np.transpose(list(self.values)).reshape(len(grid), -1, *(1,) * len(grid))
        columns = np.ravel_multi_index(tuple(map(np.add, grid, shifts)), self.sizes, "wrap")
        stacked = xp.stack([band.reshape(-1, size) + 0j for band in values], 1)
        return stacked, np.reshape(columns, (-1, size))


def as_sparse(values: np.ndarray, columns: Index) -> sparse.csr_array:
    """`Bands.flattened` as one matrix, with a diagonal block for each member of the batch."""
    batch, count, size = values.shape
    indices = columns.T + size * np.arange(batch)[:, None, None]
    starts = count * np.arange(batch * size + 1)
    matrix = sparse.csr_array(
        (values.swapaxes(1, 2).flatten(), indices.ravel(), starts), (batch * size,) * 2
    )
    matrix.eliminate_zeros()
    return matrix


def ladder_band(size: int, up: int, down: int) -> Bands:
    """a†^up a^down."""
    inside = np.arange(size) + down - up < size
    return Bands((size,), {((down - up) % size,): (ladder_weights(size, up, down) * inside)[None]})


def matrix_bands(matrix: Array) -> Bands:
    """A dense matrix (batch, 2**qubits, 2**qubits)."""
    size = matrix.shape[-1]
    sizes, rows, values = (2,) * (size.bit_length() - 1), np.arange(size), {}
    flat = matrix.reshape(matrix.shape[0], -1)
    for flips in range(size):
        band = xp.take(flat, rows * size + (rows ^ flips), 1)
        if xp.traced(band) or band.any():
            values[tuple(map(int, np.unravel_index(flips, sizes)))] = band.reshape(-1, *sizes)
    return Bands(sizes, values)


def level_bands(matrix: Array, size: int) -> Bands:
    """A dense matrix (batch, d, d) on the lowest of `size` levels."""
    count, rows, summands = min(matrix.shape[-1], size), np.arange(size), []
    flat = matrix.reshape(matrix.shape[0], -1)
    for shift in range(1 - count, count):
        inside = (rows < count) & (rows + shift >= 0) & (rows + shift < count)
        band = xp.take(flat, (rows * matrix.shape[-1] + rows + shift) * inside, 1) * inside
        if xp.traced(band) or band.any() or not shift:
            summands.append(Bands((size,), {(shift,): band}))
    return Bands.sum((size,), summands)
