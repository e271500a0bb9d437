"""Draw the bits of some qubits, or the photon number of one mode.

A mode in Fock form has its probabilities at hand. For a sum of Gaussians they come from the
characteristic function χ(θ) = tr(ρ exp(iθn)), which is a Gaussian integral for each term:

    Σ_j P(n + jN) = (1/N) Σ_k χ(2πk/N) exp(−2πikn/N).

So N values of χ give the distribution folded into a window of N photon numbers. The cost follows
the distribution's width, and not its mean.

`member` gives each shot's state within the batch.
"""

import numpy as np

from .. import xp
from ..fock.displaced_basis import tail_radius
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

# About how many numbers are computed at once. Set by hand; it trades memory for time.
_TILE = 1 << 18
# A tile is charged this power of the size of the generating variables' Taylor table. Set by hand;
# it too trades memory for time.
_TABLE_EXPONENT = 0.7
# The first window has this many photon numbers for each unit of 1 + the standard deviation, rounded
# down to a power of 2. Set by hand; a wrong value costs time.
_FIRST_WINDOW = 16
# A distribution that needs a wider window than this is refused. Set by hand.
_WIDEST_WINDOW = 1 << 22
# The probability that may fall outside the window. Set by hand; a larger value costs accuracy.
_ALIASED = 1e-8
# The relative rounding error that is assumed in <n²>. Set by hand. Too small a value widens the
# window of bright light until it is refused.
_MOMENT_ROUNDING = 1e-14


def categorical(weights: np.ndarray, member: Index, rng: np.random.Generator) -> Index:
    """Draw for each shot a column of `weights` (batch, outcomes), from its member's row.

    The rows need not be normalised. A negative weight is rounding, and counts as 0.
    """
    cumulative = np.maximum(weights, 0).cumsum(axis=1)
    # Row m is made to rise from m to m + 1, so that one search of all the rows serves every shot.
    cumulative = cumulative / cumulative[:, -1:] + np.arange(len(cumulative))[:, None]
    if len(cumulative) == 1:
        member = np.zeros_like(member)
    # The sum may round up to m + 1, which belongs to the next row.
    targets = np.minimum(member + rng.random(len(member)), np.nextafter(member + 1.0, 0))
    return cumulative.ravel().searchsorted(targets, "right") - member * weights.shape[1]


def draw_bits(state: State, qubits: Labels, member: Index, rng: np.random.Generator) -> Bits:
    """Draw these qubits together in the computational basis. The axes are (shots, qubits)."""
    populations = checked_readout(state).populations(qubits)
    # Rows that differ only in their Gaussian term are one outcome, so they are added up.
    populations = populations.with_terms(0 * populations.term).summed()
    probabilities = populations.amplitudes.reshape(len(populations.amplitudes), -1)
    # An outcome is a row, which fixes the pinned qubits, and a pattern of the free ones.
    free_count = len(populations.free)
    row, pattern = np.divmod(categorical(probabilities, member, rng), 1 << free_count)
    bits = np.concatenate([populations.bits[row], unpack(pattern, free_count)], axis=1)
    return bits[:, [populations.wires.index(qubit) for qubit in qubits]]


def photon_moments(state: State, mode: Label) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the trace, and the normalised <n> and <n²>, for each batch member."""
    number = TermSum.polynomial(Polynomial.ladder(mode, 1, 1))
    readout = checked_readout(state, [number, number @ number])
    mean, mean_square = (value.real / readout.norm for value in readout.values)
    return readout.norm, mean, mean_square


def draw_photons(state: State, mode: Label, member: Index, rng: np.random.Generator) -> Index:
    """Draw one mode's photon number for each shot."""
    first, probabilities = photon_distribution(state, mode)
    return categorical(probabilities, member, rng) + first[member if len(first) > 1 else 0]


def photon_distribution(
    state: State, mode: Label, aliased: float = _ALIASED
) -> tuple[Index, np.ndarray]:
    """Return a window of one mode's photon numbers that holds all but about `aliased` of them.

    Returns:
        Each batch member's first photon number, and the probabilities (batch, window) from there.
    """
    alpha = state.frames.get(mode)
    if alpha is not None:
        # The state lies within this distance of its frame's origin α, measured in √n.
        radius = tail_radius(state.register.levels[mode], _ALIASED)
        first = (np.maximum(np.abs(alpha) - radius, 0) ** 2).astype(np.intp)
        count = int(((np.abs(alpha) + radius) ** 2 - first).max())
        weights = in_window(state, (), mode, first[:, None] + np.arange(count))[:, 0]
        return first, weights / checked_readout(state).norm[:, None]
    if mode in state.register.levels:
        readout = checked_readout(state)
        probabilities = readout.probabilities((mode,)) / readout.norm[:, None]
        return np.zeros(len(probabilities), np.intp), probabilities
    return _by_fourier_transform(state, mode, aliased)


def _by_fourier_transform(state: State, mode: Label, aliased: float) -> tuple[Index, np.ndarray]:
    """Return `photon_distribution` for a sum of Gaussians, from its characteristic function.

    Probability from outside the window is folded into it, which changes the mean and the variance.
    So the window is doubled until those agree with their exact values.
    """
    norm, mean, mean_square = (value[:, None] for value in photon_moments(state, mode))
    variance = mean_square - mean**2
    size = _FIRST_WINDOW << int(np.log2(1 + np.sqrt(np.abs(variance).max())))
    while size <= _WIDEST_WINDOW:
        folded = np.fft.irfft((_characteristic_function(state, mode, size) / norm).conj(), size)
        first = np.maximum(np.floor(mean - size / 2), 0).astype(np.intp)
        photons = first + np.arange(size)
        probabilities = np.take_along_axis(folded, photons % size, axis=1)
        # In units of the window, a probability p that was folded in moves a moment by about p.
        offsets = (photons - mean) / size
        mean_error = (probabilities * offsets).sum(1)
        variance_error = (probabilities * offsets**2).sum(1) - variance[:, 0] / size**2
        # Negative probabilities show how large the transform's own rounding errors are.
        noise = -2 * np.minimum(probabilities, 0).sum(1)
        allowed = aliased + noise + _MOMENT_ROUNDING * mean_square[:, 0] / size**2
        if (np.abs([mean_error, variance_error]) <= allowed).all():
            return first[:, 0], probabilities
        size *= 2
    raise TermLimitError(
        f"Sampling photon numbers needs a distribution within {_WIDEST_WINDOW:,} neighbouring "
        f"values, but this one, with mean {mean.max():.3g}, is wider. Sample a quadrature instead."
    )


def _characteristic_function(state: State, mode: Label, size: int) -> np.ndarray:
    """Return tr(ρ exp(2πikn/size)) for k from 0 to size/2, with the axes (batch, k)."""
    phases = np.exp(2j * np.pi * np.arange(size // 2 + 1) / size)
    generating = generating_on_both_sides(state)
    orders = [order for group in generating for order in group.orders]
    # Every pair of a batch member and a phase is one member of a larger batch, taken in tiles.
    total = np.zeros(state.batch * len(phases), complex)
    for table, weights in mode_terms(state, (mode,)):
        require_affordable(orders, len(table) * len(phases))
        table_cost = int(table_size(generating) ** _TABLE_EXPONENT + 1)
        tile = max(1, _TILE // (len(table) * len(table.variables) * table_cost))
        for start in range(0, len(total), tile):
            member, k = np.divmod(np.arange(start, min(start + tile, len(total))), len(phases))
            A, b, c = (_of_members(array, member) for array in (table.A, table.b, table.c))
            terms = Gaussians(table.variables, A, table.group, b, c)
            # The trace against exp(iθn) joins the ket's variable to the bra's, with a phase.
            trace = GaussianMap(K=phases[k, None, None] * exchange(1), U=np.zeros((1, 0, 2)))
            traced = terms.mapped(trace, both_sides((mode,)), ())
            groups = [
                GeneratingVariables(group.labels, group.orders, _of_members(group.weights, member))
                for group in generating
            ]
            values = resolve(traced.variables, traced.A_per_term, traced.b, traced.c, groups)
            total[start : start + tile] += (values * _of_members(weights, member)).sum((1, 2))
    return total.reshape(state.batch, -1)


def _of_members(array: xp.Array, member: Index) -> xp.Array:
    """Index an array's batch axis, unless all the members share it or it is None."""
    return array if array is None or len(array) == 1 else array[member]
