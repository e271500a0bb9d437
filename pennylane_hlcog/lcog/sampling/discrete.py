"""Draw bits and photon numbers. `member` gives each shot's state within the batch."""

import numpy as np

from ..fock.displaced_basis import reach
from ..gaussian.linalg import exchange
from ..gaussian.maps import GaussianMap
from ..gaussian.operators import TermSum
from ..gaussian.polynomial import Polynomial
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, require_affordable, resolve, table_size
from ..readout.number_basis import in_window
from ..readout.rounding import checked_readout
from ..runtime.errors import TermLimitError
from ..runtime.indexing import Bits, Index, unpack
from ..runtime.labels import Label, Labels, both_sides
from ..state.density import generating_on_both_sides, mode_terms
from ..state.model import State

_TILE = 1 << 18
_MAX_SPREAD = 1 << 22
_ALIASED = 1e-8  # the probability that may fall outside the window of photon numbers


def categorical(weights: np.ndarray, member: Index, rng: np.random.Generator) -> Index:
    """For each shot, a column of its member's row, with probability proportional to its weight."""
    edges = np.maximum(weights, 0).cumsum(axis=1)
    edges = edges / edges[:, -1:] + np.arange(len(edges))[:, None]
    member = member if len(edges) > 1 else 0 * member
    drawn = np.minimum(member + rng.random(len(member)), np.nextafter(member + 1.0, 0))
    return edges.ravel().searchsorted(drawn, "right") - member * weights.shape[1]


def draw_bits(state: State, qubits: Labels, member: Index, rng: np.random.Generator) -> Bits:
    rows = checked_readout(state).populations(qubits)
    rows = rows.with_terms(0 * rows.term).summed()
    drawn = categorical(rows.amplitudes.reshape(len(rows.amplitudes), -1), member, rng)
    row, pattern = np.divmod(drawn, 1 << len(rows.free))
    bits = np.concatenate([rows.bits[row], unpack(pattern, len(rows.free))], axis=1)
    return bits[:, [rows.wires.index(qubit) for qubit in qubits]]


def photon_moments(state: State, mode: Label) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The trace, <n> and <n²> for each member of the batch."""
    number = TermSum.polynomial(Polynomial.ladder(mode, 1, 1))
    readout = checked_readout(state, [number, number @ number])
    mean, square = (value.real / readout.norm for value in readout.values)
    return readout.norm, mean, square


def draw_photons(state: State, mode: Label, member: Index, rng: np.random.Generator) -> Index:
    first, weights = photon_distribution(state, mode)
    return categorical(weights, member, rng) + first[member if len(first) > 1 else 0]


def photon_distribution(
    state: State, mode: Label, aliased: float = _ALIASED
) -> tuple[Index, np.ndarray]:
    """For each member of the batch, a photon number and the probabilities from there up.

    They are the Fourier transform of <exp(iθn)>, so brightness costs little.
    The transform folds everything into one window. That is widened until the first two moments
    show that nothing was outside it.
    """
    if (alpha := state.frames.get(mode)) is not None:
        radius = reach(state.register.levels[mode], _ALIASED)
        first = (np.maximum(np.abs(alpha) - radius, 0) ** 2).astype(np.intp)
        count = int(((np.abs(alpha) + radius) ** 2 - first).max())
        weights = in_window(state, (), mode, first[:, None] + np.arange(count))[:, 0]
        return first, weights / checked_readout(state).norm[:, None]
    if mode in state.register.levels:
        readout = checked_readout(state)
        weights = readout.probabilities((mode,)) / readout.norm[:, None]
        return np.zeros(len(weights), np.intp), weights
    norm, mean, square = (value[:, None] for value in photon_moments(state, mode))
    size = 16 << int(np.log2(1 + np.sqrt(np.abs(square - mean**2).max())))
    while size <= _MAX_SPREAD:
        first = np.maximum(np.floor(mean - size / 2), 0).astype(np.intp)
        folded = np.fft.irfft((_turned(state, mode, size) / norm).conj(), size)
        n = first + np.arange(size)
        weights = np.take_along_axis(folded, n % size, axis=1)
        allowed = aliased - 2 * np.minimum(weights, 0).sum(1) + 1e-14 * square[:, 0] / size**2
        centred = (n - mean) / size
        variance = (square - mean**2)[:, 0] / size**2
        missed = np.abs([(weights * centred).sum(1), (weights * centred**2).sum(1) - variance])
        if (missed <= allowed).all():
            return first[:, 0], weights
        size *= 2
    raise TermLimitError(
        f"Sampling photon numbers needs a distribution within {_MAX_SPREAD:,} neighbouring values, "
        f"but this one, with mean {mean.max():.3g}, is wider. Sample a quadrature instead."
    )


def _turned(state: State, mode: Label, size: int) -> np.ndarray:
    """tr(ρ exp(2πikn/size)) for k from 0 to size/2, with shape (batch, k)."""
    phases = np.exp(2j * np.pi * np.arange(size // 2 + 1) / size)
    generating, batch = generating_on_both_sides(state), state.batch
    total = np.zeros(batch * len(phases), complex)
    for table, weights in mode_terms(state, (mode,)):
        require_affordable(
            [n for group in generating for n in group.orders], len(table) * len(phases)
        )
        each = len(table) * len(table.variables) * int(table_size(generating) ** 0.7 + 1)
        step = max(1, _TILE // each)
        for start in range(0, len(total), step):
            owner, k = np.divmod(np.arange(start, min(start + step, len(total))), len(phases))

            def own(x: np.ndarray, owner: Index = owner) -> np.ndarray:
                return x if x is None or len(x) == 1 else x[owner]

            part = Gaussians(table.variables, own(table.A), table.group, own(table.b), own(table.c))
            trace = GaussianMap(K=phases[k, None, None] * exchange(1), U=np.zeros((1, 0, 2)))
            part = part.mapped(trace, both_sides((mode,)), ())
            groups = [GeneratingVariables(g.labels, g.orders, own(g.weights)) for g in generating]  # type: ignore[arg-type]
            values = resolve(part.variables, part.spread_A, part.b, part.c, groups)
            total[start : start + step] += (values * own(weights)).sum((1, 2))
    return total.reshape(batch, -1)
