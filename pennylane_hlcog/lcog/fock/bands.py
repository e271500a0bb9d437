"""Sparse operators on several axes, as a few shifted diagonals.

A product of ladder operators and Paulis moves each index by a fixed amount, so it is one *band*: a
shift, and an array of values. Unlike SciPy's matrices, these values can have a batch axis and be
differentiated. They also keep length 1 along any axis that they do not depend on.
"""

from collections.abc import Iterable, Iterator, Sequence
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
    """The operator (Mx)[n] = Σ_s values[s][n] · x[n + s], on multi-indices n below `sizes`.

    Each value broadcasts to (batch, *sizes). An index wraps round, so a qubit's shift of 1 flips
    it. For a mode, the values are zero wherever the index would wrap.
    """

    __slots__ = ("sizes", "values")

    def __init__(self, sizes: tuple[int, ...], values: dict[Shift, Array]) -> None:
        self.sizes, self.values = sizes, values

    @classmethod
    def diagonal(cls, sizes: tuple[int, ...], values: Array) -> "Bands":
        """Return the operator with this diagonal."""
        return cls(sizes, {(0,) * len(sizes): values})

    @classmethod
    def sum(cls, sizes: tuple[int, ...], summands: Iterable["Bands"]) -> "Bands":
        """Add operators, merging the bands whose shifts are equal modulo the sizes."""
        values: dict[Shift, Array] = {}
        for summand in summands:
            for shift, band in summand.values.items():
                key = tuple(s % size for s, size in zip(shift, sizes, strict=True))
                values[key] = values[key] + band if key in values else band
        return cls(sizes, values)

    def __add__(self, other: "Bands") -> "Bands":
        return Bands.sum(self.sizes, [self, other])

    def scaled(self, factor: Array) -> "Bands":
        """Multiply by a number, or by one for each batch member."""
        if getattr(factor, "shape", ()):
            factor = factor.reshape(-1, *(1,) * len(self.sizes))
        return Bands(self.sizes, {shift: band * factor for shift, band in self.values.items()})

    def conj(self) -> "Bands":
        """Return the complex conjugate, without transposing."""
        return Bands(self.sizes, {shift: xp.conj(band) for shift, band in self.values.items()})

    def _rolled(self, band: Array, shift: Shift) -> Array:
        """Return band[n + shift] for each n."""
        for axis, (offset, size) in enumerate(zip(shift, self.sizes, strict=True), start=1):
            if offset % size and band.shape[axis] > 1:
                band = xp.take(band, (np.arange(size) + offset) % size, axis)
        return band

    def __matmul__(self, other: "Bands") -> "Bands":
        """Return the operator product, in which bands s and t give M_s[n] · N_t[n + s] at s + t."""
        # A band is broadcast over the wires that it leaves alone, and those cost nothing yet.
        shapes = [band.shape[1:] for band in (*self.values.values(), *other.values.values())]
        entries_per_band = prod(map(max, zip(*shapes, strict=True)))
        require_operator(entries_per_band * len(self.values))

        def products() -> Iterator[Bands]:
            for left_shift, left_band in self.values.items():
                for right_shift, right_band in other.values.items():
                    shift = tuple(np.add(left_shift, right_shift).tolist())
                    yield Bands(
                        self.sizes, {shift: left_band * self._rolled(right_band, left_shift)}
                    )

        return Bands.sum(self.sizes, products())

    def adjoint(self) -> "Bands":
        """Return the Hermitian conjugate, whose band −s is M_s[n − s]*."""
        mirrored = {}
        for shift, band in self.values.items():
            opposite = tuple(-offset for offset in shift)
            mirrored[opposite] = self._rolled(xp.conj(band), opposite)
        return Bands.sum(self.sizes, [Bands(self.sizes, mirrored)])

    def placed(self, axes: Sequence[int], sizes: tuple[int, ...]) -> "Bands":
        """Embed the operator in a space of these sizes, in which its own axes are `axes`."""
        order = sorted(range(len(axes)), key=axes.__getitem__)
        values = {}
        for shift, band in self.values.items():
            new_shift = [0] * len(sizes)
            new_shape = [1] * len(sizes)
            for axis, offset, length in zip(axes, shift, band.shape[1:], strict=True):
                new_shift[axis] = offset
                new_shape[axis] = length
            in_order = band.transpose((0, *(1 + k for k in order)))
            values[tuple(new_shift)] = in_order.reshape(-1, *new_shape)
        return Bands(sizes, values)

    def tensor(self, other: "Bands") -> "Bands":
        """Return the tensor product, with this operator's axes first."""
        sizes = self.sizes + other.sizes
        count = len(self.sizes)
        return self.placed(range(count), sizes) @ other.placed(range(count, len(sizes)), sizes)

    def flattened(self) -> tuple[Array, Index]:
        """Return the values (batch, bands, entries) and columns (bands, entries) on a flat index.

        The operator is then (Mx)[n] = Σ_k values[k, n] · x[columns[k, n]].
        """
        size = prod(self.sizes)
        grid = np.indices(self.sizes, sparse=True)
        batch = max((band.shape[0] for band in self.values.values()), default=1)
        require_operator(size * len(self.values), batch)
        values = [xp.broadcast(band, (band.shape[0], *self.sizes)) for band in self.values.values()]
        shifts = np.transpose(list(self.values)).reshape(len(grid), -1, *(1,) * len(grid))
        columns = np.ravel_multi_index(tuple(map(np.add, grid, shifts)), self.sizes, "wrap")
        stacked = xp.stack([band.reshape(-1, size) + 0j for band in values], 1)
        return stacked, np.reshape(columns, (-1, size))


def as_sparse(values: np.ndarray, columns: Index) -> sparse.csr_array:
    """Return `Bands.flattened` as one matrix, with a diagonal block for each batch member."""
    batch, band_count, size = values.shape
    indices = columns.T + size * np.arange(batch)[:, None, None]
    row_starts = band_count * np.arange(batch * size + 1)
    matrix = sparse.csr_array(
        (values.swapaxes(1, 2).flatten(), indices.ravel(), row_starts), (batch * size,) * 2
    )
    matrix.eliminate_zeros()
    return matrix


def ladder_band(size: int, up: int, down: int) -> Bands:
    """Return a†^up a^down on the lowest `size` levels."""
    inside = np.arange(size) + down - up < size
    return Bands((size,), {((down - up) % size,): (ladder_weights(size, up, down) * inside)[None]})


def matrix_bands(matrix: Array) -> Bands:
    """Convert a dense matrix (batch, 2**qubits, 2**qubits), with a band for each set of bit flips.

    A band of zeros is dropped, unless it is being differentiated.
    """
    size = matrix.shape[-1]
    sizes = (2,) * (size.bit_length() - 1)
    rows = np.arange(size)
    values = {}
    flat = matrix.reshape(matrix.shape[0], -1)
    for flips in range(size):
        band = xp.take(flat, rows * size + (rows ^ flips), 1)
        if xp.traced(band) or band.any():
            values[tuple(map(int, np.unravel_index(flips, sizes)))] = band.reshape(-1, *sizes)
    return Bands(sizes, values)


def level_bands(matrix: Array, size: int) -> Bands:
    """Convert a dense matrix (batch, d, d) that acts on the lowest d of `size` levels."""
    count = min(matrix.shape[-1], size)
    rows = np.arange(size)
    summands = []
    flat = matrix.reshape(matrix.shape[0], -1)
    for shift in range(1 - count, count):
        inside = (rows < count) & (rows + shift >= 0) & (rows + shift < count)
        # Rows outside the matrix read entry 0, which the mask then clears.
        band = xp.take(flat, (rows * matrix.shape[-1] + rows + shift) * inside, 1) * inside
        if xp.traced(band) or band.any() or not shift:
            summands.append(Bands((size,), {(shift,): band}))
    return Bands.sum((size,), summands)
