"""Pulse sequences: gates on one qubit, between displacements of one mode that the qubit controls.

They are most of what runs in Fock form, so a whole sequence is one operation, on amplitudes with
the axes (qubit, level, batch, column). The columns are all other wires, flattened.

With R(φ) = exp(iφ a†a), a displacement is D(α) = R(φ) exp(i|α|(a + a†)) R(−φ) for φ = arg α − π/2.
The rotation that ends one pulse is merged with the one that begins the next.

The derivative is one backward pass of the adjoint method. The *costate* <χ| is the derivative of
the final scalar by the state. It is carried back through the inverse gates, in as many levels as it
needs itself, and the derivative by a gate U is Re <χ| dU U† |ψ>, with both taken just after that
gate. The *cotangent* g of an array z is defined by d(scalar) = Re Σ g dz, with no conjugate.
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
from .axes import concrete_value, resized
from .elementary import VACUUM_RADIUS, levels_after, phases, position_kick
from .fock_truncation import (
    PRODUCT_NOISE,
    TOP_LEVELS,
    FockTruncation,
    larger_size,
    next_standard_size,
)

# Set by hand: the memory for the states that the backward pass needs. Those that do not fit are
# made again by running the gates backwards, which costs time.
_STORED_BYTES = 1 << 28


class Pulse(NamedTuple):
    """A matrix (batch, 2, 2) on the qubit, if any, and then D(sign · α) for each of its states."""

    matrix: Array | None
    alpha: Array  # (batch, 1)
    signs: tuple[float, ...]  # each 1 or −1


@dataclass(slots=True)
class _Ket:
    """A state R(angle)|amplitudes>, whose last rotation has not been carried out.

    The methods replace `amplitudes` and never overwrite it, so earlier arrays can be stored.
    """

    amplitudes: np.ndarray  # (qubit, level, batch, column), with an even number of levels
    angle: np.ndarray  # (batch,)
    truncation: FockTruncation

    def apply_to_qubit(self, matrix: np.ndarray) -> None:
        """Apply a matrix of shape (batch, 2, 2) to the qubit."""
        before = self.amplitudes
        if len(matrix) == 1:
            self.amplitudes = (matrix[0] @ before.reshape(2, -1)).reshape(before.shape)
        else:
            columns = matrix.T[:, :, None, :, None]
            self.amplitudes = columns[0] * before[0]
            self.amplitudes += columns[1] * before[1]

    def rotate_basis(self, angle: np.ndarray) -> None:
        """Write the same state with another `angle`."""
        factors = phases((self.angle - angle)[None, :, None], self.amplitudes.shape[1])
        self.amplitudes = np.multiply(self.amplitudes, factors, order="C")
        self.angle = angle

    def kick(self, strength: np.ndarray, signs: np.ndarray, largest_strength: float) -> None:
        """Apply exp(i sign · strength (a + a†)), in more levels until the top ones stay empty."""
        before = self.amplitudes
        truncation = self.truncation
        size = next_standard_size(levels_after(before.shape[1], largest_strength))
        entries_per_level = len(before) * before.shape[3]
        # A density operator has its bra's levels among the columns. Dividing them out leaves about
        # the entries of each |m><n|, which `kept` needs to turn a loss into a trace norm.
        others = max(entries_per_level // before.shape[1], 1) if truncation.density else 1
        while True:
            truncation.require_levels(1, size, size * entries_per_level)
            after = position_kick(before, size, strength, signs, truncation.limits)
            real_view = after.view(float)
            weights = np.einsum("qnbc,qnbc->nb", real_view, real_view)
            keep = truncation.kept(weights, others, TOP_LEVELS, PRODUCT_NOISE)
            if keep:
                break
            size = larger_size(size)
        self.amplitudes = after[:, : keep + keep % 2]


class _PulseValues:
    """The parameters of a sequence as NumPy constants, each indexed first by the pulse.

    `alphas`, `strengths` = |α| and `angles` = arg α − π/2 have shape (pulses, batch).
    """

    def __init__(self, pulses: Sequence[Pulse]) -> None:
        self.matrices = [
            None if pulse.matrix is None else concrete_value(pulse.matrix) for pulse in pulses
        ]
        self.signs = [np.array(pulse.signs) for pulse in pulses]
        self.alphas = xp.concatenate([concrete_value(pulse.alpha) for pulse in pulses], 1).T
        self.strengths = np.abs(self.alphas)
        self.angles = np.angle(self.alphas) - np.pi / 2
        self.largest_strengths: list[float] = self.strengths.max(1).tolist()

    def keep_members(self, members: np.ndarray) -> None:
        """Drop all batch members but these."""
        self.matrices = [
            matrix if matrix is None or len(matrix) == 1 else matrix[members]
            for matrix in self.matrices
        ]
        if self.alphas.shape[1] > 1:
            self.alphas = self.alphas[:, members]
            self.strengths = self.strengths[:, members]
            self.angles = self.angles[:, members]


def _levels_within(radius: float) -> int:
    """Return an even number of levels that holds any state within this radius in phase space."""
    return 2 * int(0.5 * (radius + VACUUM_RADIUS) ** 2 + 1)


def applied(
    amplitudes: Array,
    pulses: Sequence[Pulse],
    truncation: FockTruncation,
    keeps_derivative_levels: bool,
) -> Array:
    """Apply a sequence of pulses to amplitudes with the axes (qubit, level, batch, column).

    With `keeps_derivative_levels`, a result that is being differentiated is padded to every level
    that its derivative could reach, since a derivative may lie in levels that the state itself
    leaves empty. The `place` of a `ResourceLimitExceeded` is the pulse that raised it.
    """
    values = _PulseValues(pulses)
    initial = concrete_value(amplitudes)
    parameters = [pulse.alpha for pulse in pulses]
    parameters += [pulse.matrix for pulse in pulses if pulse.matrix is not None]
    inputs = [amplitudes, *parameters]
    is_traced = xp.traced(*inputs)

    qubit_states, levels, batch, columns = initial.shape
    batch = max(batch, *(parameter.shape[0] for parameter in parameters))
    start = resized(initial, 1, levels + levels % 2)
    start = np.ascontiguousarray(xp.broadcast(start, (*start.shape[:2], batch, columns)))
    ket = _Ket(start, np.zeros(1), truncation)
    stored = _forward(ket, values, _STORED_BYTES if is_traced else 0)
    last_ket = replace(ket)
    ket.rotate_basis(np.zeros(1))
    if not is_traced:
        return ket.amplitudes

    # Before pulse k, the state and its derivatives lie within radii[k] of the origin.
    radii = sqrt(levels) + np.append(0, values.strengths.cumsum(0).max(1))
    size = ket.amplitudes.shape[1]
    if keeps_derivative_levels:
        size = max(size, _levels_within(radii[-1]))
    truncation.require_levels(1, size, size * qubit_states * columns)

    def pull_back(cotangent: np.ndarray) -> list[np.ndarray]:
        # This may be called many times, so it works on fresh copies of what `_backward` changes.
        cotangents = _backward(cotangent, _PulseValues(pulses), stored, replace(last_ket), radii)
        cotangents[0] = resized(cotangents[0], 1, levels)
        return [
            _summed_to(part, array.shape) for part, array in zip(cotangents, inputs, strict=True)
        ]

    return xp.with_pull_back(resized(ket.amplitudes, 1, size), inputs, pull_back)


def _forward(ket: _Ket, values: _PulseValues, spare_bytes: int) -> list[np.ndarray]:
    """Advance the ket through all pulses, and return its amplitudes before the first few.

    Entry k is the state before pulse k, in the rotated basis of the pulse before it. As many are
    stored as fit in `spare_bytes`, and always the first.
    """
    stored = [ket.amplitudes]
    for k, matrix in enumerate(values.matrices):
        interrupts.check()
        if matrix is not None:
            ket.apply_to_qubit(matrix)
        ket.rotate_basis(values.angles[k])
        try:
            ket.kick(values.strengths[k], values.signs[k], values.largest_strengths[k])
        except ResourceLimitExceeded as exceeded:
            exceeded.place = k
            raise
        spare_bytes -= ket.amplitudes.nbytes
        if spare_bytes > 0:
            stored.append(ket.amplitudes)
    return stored


def _summed_to(cotangent: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sum a cotangent over the axes along which an input of this shape was broadcast."""
    return cotangent.sum(
        tuple(k for k, length in enumerate(shape) if length < cotangent.shape[k]), keepdims=True
    )


def _backward(
    cotangent: np.ndarray,
    values: _PulseValues,
    stored: list[np.ndarray],
    ket: _Ket,
    radii: np.ndarray,
) -> list[np.ndarray]:
    """Return the cotangents of the initial amplitudes, then of each α, and then of each matrix.

    `cotangent` is that of the final amplitudes, `ket` the final state, and `stored` what `_forward`
    returned. Batch members whose cotangent is zero are skipped, as in one row of a Jacobian.
    """
    batch = cotangent.shape[2]
    is_active = np.asarray(cotangent.any(axis=(0, 1, 3)))
    members = is_active.nonzero()[0] if is_active.any() and not is_active.all() else slice(None)
    if isinstance(members, np.ndarray):
        values.keep_members(members)
    # This is a copy, so what the backward pass truncates is not charged to the state.
    truncation = replace(ket.truncation, density=False)
    ket = _Ket(ket.amplitudes[:, :, members], values.angles[-1], truncation)
    costate = _final_costate(cotangent[:, :, members], values.angles[-1], truncation)

    by_alpha = []
    by_matrix = []
    for k in reversed(range(len(values.signs))):
        interrupts.check()
        matrix = values.matrices[k]
        by_alpha.append(_by_alpha(costate, ket.amplitudes, values.alphas[k], values.signs[k]))
        _undo_displacement(costate, values, k, radii[k])
        if k < len(stored):
            ket.amplitudes = stored[k][:, :, members]
        else:
            _undo_displacement(ket, values, k, radii[k])
            if matrix is not None:
                ket.apply_to_qubit(xp.dagger(matrix))
        if matrix is not None:
            # The ket is now before the matrix, and the costate still after it.
            by_matrix.append(_by_matrix(costate.amplitudes, ket.amplitudes))
            costate.apply_to_qubit(xp.dagger(matrix))

    # With the batch axis first, the skipped members can be put back as zeros in the same way.
    parts = [np.moveaxis(costate.amplitudes.conj(), 2, 0), *by_alpha[::-1], *by_matrix[::-1]]
    if isinstance(members, np.ndarray):
        parts = [xp.segment_sum(part[None], members, batch)[0] for part in parts]
    return [np.moveaxis(parts[0], 0, 2), *parts[1:]]


def _final_costate(cotangent: np.ndarray, angle: np.ndarray, truncation: FockTruncation) -> _Ket:
    """Return |χ>, the conjugate of the cotangent, truncated and in the last pulse's basis."""
    costate = _Ket(np.ascontiguousarray(cotangent, complex).conj(), np.zeros(1), truncation)
    keep = truncation.kept((np.abs(costate.amplitudes) ** 2).sum((0, 3)), 1)
    costate.amplitudes = resized(costate.amplitudes, 1, keep + keep % 2)
    costate.rotate_basis(angle)
    return costate


def _undo_displacement(state: _Ket, values: _PulseValues, k: int, radius: float) -> None:
    """Take a state back through the displacement of pulse k, into the basis of the pulse before."""
    state.kick(-values.strengths[k], values.signs[k], values.largest_strengths[k])
    # No derivative of the state lies further out than all the earlier displacements reach, so the
    # levels beyond cannot contribute.
    state.amplitudes = state.amplitudes[:, : _levels_within(radius)]
    state.rotate_basis(values.angles[k - 1] if k else np.zeros(1))


def _by_matrix(costate: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """Return the cotangent <χ|i><j|ψ> of a matrix on the qubit, with shape (batch, 2, 2)."""
    levels = min(costate.shape[1], ket.shape[1])
    return np.einsum("inbc,jnbc->bij", costate[:, :levels].conj(), ket[:, :levels])


def _by_alpha(costate: _Ket, ket: np.ndarray, alpha: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Return the cotangent of α, with shape (batch, 1), from two states in the same basis.

    For the sign s of each state of the qubit, dD(sα) D(sα)† = s (dα a† − dα* a) − i Im(α* dα).
    The real part of that between <χ| and |ψ> is Re(cotangent · dα), where

        cotangent = <s a†> − <s a>* − i α* Im<χ|ψ>.

    In the rotated basis, a† gains the phase exp(−i angle).
    """
    size = min(costate.amplitudes.shape[1], ket.shape[1]) + 1
    bra = resized(costate.amplitudes, 1, size).conj()
    ket = resized(ket, 1, size)
    roots = np.sqrt(np.arange(1, size))

    def summed(products: np.ndarray, by_qubit: np.ndarray, by_level: np.ndarray) -> np.ndarray:
        """Sum over all axes but the batch, with real weights, as one real matrix product."""
        flat = np.ascontiguousarray(products).reshape(-1, products[0, 0].size).view(float)
        total = np.outer(by_qubit, by_level).ravel() @ flat
        return total.view(complex).reshape(products.shape[2:]).sum(-1)

    raised = summed(bra[:, 1:] * ket[:, :-1], signs, roots)
    lowered = summed(bra[:, :-1] * ket[:, 1:], signs, roots)
    overlap = summed(bra * ket, np.abs(signs), np.ones(size))
    from_ladders = np.exp(-1j * costate.angle) * (raised - lowered.conj())
    return (from_ladders - 1j * alpha.conj() * overlap.imag)[:, None]
