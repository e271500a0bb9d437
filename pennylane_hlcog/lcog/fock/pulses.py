"""Pulse sequences: gates on one qubit, between displacements of one mode that it controls.

They are most of what runs in Fock form, so a whole sequence is one operation, on amplitudes with
the axes (qubit, level, batch, column). Its derivative is one backward pass, in which the costate
has a size of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from .. import xp
from ..runtime import interrupts
from ..runtime.limits import ResourceLimitExceeded
from ..xp import Array
from .axes import known, resized
from .elementary import VACUUM_RADIUS, levels_after, phases, pushed
from .fock_truncation import PRODUCT_NOISE, FockTruncation, next_standard_size

_STORED_BYTES = 1 << 28  # past this, the backward pass makes the states again


class Pulse(NamedTuple):
    """A matrix (batch, 2, 2) on the qubit, if any, and then D(sign · α) for each of its states."""

    matrix: Array | None
    alpha: Array  # (batch, 1)
    signs: tuple[float, ...]  # each 1 or −1


@dataclass(slots=True)
class _Ket:
    """The amplitudes are x · exp(i n frame), so that one turn leads from a gate to the next."""

    x: np.ndarray  # with an even number of levels
    frame: np.ndarray  # (batch,)
    truncation: FockTruncation

    def mix(self, matrix: np.ndarray) -> None:
        x = self.x
        if len(matrix) == 1:
            self.x = (matrix[0] @ x.reshape(2, -1)).reshape(x.shape)
        else:
            columns = matrix.T[:, :, None, :, None]
            self.x = columns[0] * x[0]
            self.x += columns[1] * x[1]

    def turn(self, frame: np.ndarray) -> None:
        factors = phases((self.frame - frame)[None, :, None], self.x.shape[1])
        self.x, self.frame = np.multiply(self.x, factors, order="C"), frame

    def push(self, strength: np.ndarray, signs: np.ndarray, largest: float) -> None:
        """exp(i sign · strength (a + a†)), in more levels until the top ones stay empty."""
        x, truncation = self.x, self.truncation
        size, each = next_standard_size(levels_after(x.shape[1], largest)), len(x) * x.shape[3]
        others = max(each // x.shape[1], 1) if truncation.density else 1
        while True:
            truncation.require_levels(1, size, size * each)
            y = pushed(x, size, strength, signs, truncation.limits)
            parts = y.view(float)
            if keep := truncation.kept(
                np.einsum("qnbc,qnbc->nb", parts, parts), others, 2, PRODUCT_NOISE
            ):
                break
            size = next_standard_size(1.25 * size + 4)
        self.x = y[:, : keep + keep % 2]


class _Plain:
    """The numbers of a sequence, with a row for each pulse."""

    def __init__(self, pulses: Sequence[Pulse]) -> None:
        self.matrices = [None if p.matrix is None else known(p.matrix) for p in pulses]
        self.signs = [np.array(pulse.signs) for pulse in pulses]
        self.alphas = xp.concatenate([known(pulse.alpha) for pulse in pulses], 1).T
        self.strengths, self.frames = np.abs(self.alphas), np.angle(self.alphas) - np.pi / 2
        self.largest: list[float] = self.strengths.max(1).tolist()

    def keep(self, members: np.ndarray) -> None:
        self.matrices = [m if m is None or len(m) == 1 else m[members] for m in self.matrices]
        if self.alphas.shape[1] > 1:
            rows = self.alphas, self.strengths, self.frames
            self.alphas, self.strengths, self.frames = (x[:, members] for x in rows)


def _levels_within(radius: float) -> int:
    return 2 * int(0.5 * (radius + VACUUM_RADIUS) ** 2 + 1)


def applied(x: Array, pulses: Sequence[Pulse], truncation: FockTruncation, roomy: bool) -> Array:
    """With `roomy`, the result has every level that its derivative could reach.

    A refusal says which pulse it came from.
    """
    plain, given = _Plain(pulses), known(x)
    inputs = [x, *(p.alpha for p in pulses), *(p.matrix for p in pulses if p.matrix is not None)]
    batch = max(given.shape[2], *(part.shape[0] for part in inputs[1:]))
    start = resized(given, 1, given.shape[1] + given.shape[1] % 2)
    start = np.ascontiguousarray(xp.broadcast(start, (*start.shape[:2], batch, start.shape[3])))
    ket, stored, room = (
        _Ket(start, np.zeros(1), truncation),
        [start],
        _STORED_BYTES * xp.traced(*inputs),
    )
    for k, matrix in enumerate(plain.matrices):
        interrupts.check()
        if matrix is not None:
            ket.mix(matrix)
        ket.turn(plain.frames[k])
        try:
            ket.push(plain.strengths[k], plain.signs[k], plain.largest[k])
        except ResourceLimitExceeded as exceeded:
            exceeded.place = k
            raise
        if (room := room - ket.x.nbytes) > 0:
            stored.append(ket.x)
    last = replace(ket)
    ket.turn(np.zeros(1))
    if not xp.traced(*inputs):
        return ket.x
    radii = sqrt(given.shape[1]) + np.append(0, plain.strengths.cumsum(0).max(1))
    size = max(ket.x.shape[1], _levels_within(radii[-1]) * roomy)
    truncation.require_levels(1, size, size * len(given) * given.shape[3])

    def pull_back(g: np.ndarray) -> list[np.ndarray]:
        parts = _backward(g, _Plain(pulses), stored, replace(last), radii)
        parts[0] = resized(parts[0], 1, given.shape[1])
        return [_summed_to(part, x.shape) for part, x in zip(parts, inputs, strict=True)]

    return xp.with_pull_back(resized(ket.x, 1, size), inputs, pull_back)


def _summed_to(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return x.sum(tuple(k for k, n in enumerate(shape) if n < x.shape[k]), keepdims=True)


def _backward(
    g: np.ndarray, plain: _Plain, stored: list[np.ndarray], ket: _Ket, radii: np.ndarray
) -> list[np.ndarray]:
    """The cotangents of the amplitudes, then of each α, and then of each matrix."""
    batch, live = g.shape[2], np.asarray(g.any(axis=(0, 1, 3)))
    members = live.nonzero()[0] if live.any() and not live.all() else slice(None)
    if isinstance(members, np.ndarray):
        plain.keep(members)
    truncation = replace(ket.truncation, density=False)
    ket = _Ket(ket.x[:, :, members], plain.frames[-1], truncation)
    bra = _Ket(np.ascontiguousarray(g[:, :, members], complex).conj(), np.zeros(1), truncation)
    keep = truncation.kept((np.abs(bra.x) ** 2).sum((0, 3)), 1)
    bra.x = resized(bra.x, 1, keep + keep % 2)
    bra.turn(plain.frames[-1])
    alphas, matrices = [], []
    for k in reversed(range(len(plain.signs))):
        interrupts.check()
        signs, matrix = plain.signs[k], plain.matrices[k]
        alphas.append(_by_alpha(bra, ket.x, plain.alphas[k], signs))
        for each in (bra,) if k < len(stored) else (bra, ket):
            each.push(-plain.strengths[k], signs, plain.largest[k])
            # No derivative of the state lies further out than all the displacements reach.
            each.x = each.x[:, : _levels_within(radii[k])]
            each.turn(plain.frames[k - 1] if k else np.zeros(1))
        if k < len(stored):
            ket.x = stored[k][:, :, members]
        elif matrix is not None:
            ket.mix(xp.dagger(matrix))
        if matrix is not None:
            common = min(bra.x.shape[1], ket.x.shape[1])
            matrices.append(
                np.einsum("inbc,jnbc->bij", bra.x[:, :common].conj(), ket.x[:, :common])
            )
            bra.mix(xp.dagger(matrix))
    parts = [np.moveaxis(bra.x.conj(), 2, 0), *alphas[::-1], *matrices[::-1]]
    if isinstance(members, np.ndarray):
        parts = [xp.segment_sum(part[None], members, batch)[0] for part in parts]
    return [np.moveaxis(parts[0], 0, 2), *parts[1:]]


def _by_alpha(bra: _Ket, ket: np.ndarray, alpha: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """dD(sα) D(sα)† = s (dα a† − dα* a) − i Im(α* dα), between two states in one frame."""
    size = min(bra.x.shape[1], ket.shape[1]) + 1
    left, right = resized(bra.x, 1, size).conj(), resized(ket, 1, size)
    roots = np.sqrt(np.arange(1, size))

    def summed(products: np.ndarray, by_qubit: np.ndarray, by_level: np.ndarray) -> np.ndarray:
        flat = np.ascontiguousarray(products).reshape(-1, products[0, 0].size).view(float)
        total = np.outer(by_qubit, by_level).ravel() @ flat
        return total.view(complex).reshape(products.shape[2:]).sum(-1)

    raised = summed(left[:, 1:] * right[:, :-1], signs, roots)
    lowered = summed(left[:, :-1] * right[:, 1:], signs, roots)
    overlap = summed(left * right, np.abs(signs), np.ones(size))
    slope = np.exp(-1j * bra.frame) * (raised - lowered.conj()) - 1j * alpha.conj() * overlap.imag
    return slope[:, None]
