"""The lowest energies of a Hamiltonian, and its ground state."""

from math import ceil, inf, prod

import numpy as np
from scipy import sparse

from ... import xp
from ...fock.axes import known
from ...gaussian.linalg import doubled, halved, halvings_for, small_integrals, symplectic_form
from ...gaussian.maps import GaussianMap
from ...gaussian.operators import LevelMatrix
from ...gaussian.semigroup import Flow, motion, short_flow
from ...runtime.error_estimates import Cause, ErrorEstimate, ErrorEstimates
from ...runtime.indexing import unpack
from ...runtime.labels import Labels
from ...runtime.limits import Limits, ResourceLimitExceeded
from ...xp import Array
from ..drive import GeneratorTerm
from ..gaussian.propagator import Blocks
from ..generator import Generator
from ..propagators.rational_krylov import sparse_lu_solver
from ..semiclassical.multistart import lowest_of_each_case
from ..semiclassical.phase_space_symbols import product_terms, written_reach
from ..truncation.active_subspace import ActiveSubspace
from ..truncation.truncated_operators import TruncatedOperators
from .eigenvalues import smallest_sums
from .energy_wells import Wells, find_wells
from .lowest_eigenpairs import lowest_eigenpairs

_FIRST_LEVELS, _MORE_LEVELS = 6, 1.4
_MOST_STATES = 1 << 20
#: The levels of one mode, past which its states are taken to spread without end.
MOST_LEVELS = 20_000
#: The basis states that are solved in a moment, and those that are spent on a well which only might
#: carry a low state. Both are tuned for time. Past the second, such a well is warned of.
CHEAP_STATES, STATES_ON_SUSPICION = 600, 1 << 17
# The probability that a well's lowest state may have above the levels that hold it, and above those
# that hold its bulk. The first is about the relative error with which two wells are compared.
_WELL_TAIL, _BULK_TAIL = 1e-12, 1e-2
# The occupation from which a well counts as filled. Tuned: a coherent state 1.5 away has it.
_FILLED = 0.1
_TIE = 1e-12  # of the energies' scale: a well that is no further below them changes no result
_UNHELD_WELL = (
    "{owner}: H has a well at {photons:.3g} photons that may have a lower state than those found, "
    "and it would take too many levels to hold. To check, write H in a frame that is displaced to "
    "that well."
)
#: A gap below this fraction of the energies is lost in rounding, or leaves the state few digits.
DEGENERATE = 1e-9
_DECAYS = 45.0  # of the first excited state in imaginary time


def unbounded(owner: str) -> ValueError:
    return ValueError(
        f"{owner}: H must be bounded below and hold its states, but it is unbounded, or leaves a "
        "mode free. A negative Kerr term is one cause: write such a mode with FockOperator, on the "
        "levels that it has."
    )


def first_sizes(generator: Generator, qubits: int) -> tuple[tuple[int, ...], list[int]]:
    """The levels to start with, and which wires could use more. An atom has its matrices' own."""
    sizes, endless = [2] * qubits, []
    terms = [term for operator in generator.operators for term in operator.terms.items()]
    for k, mode in enumerate(generator.wires[qubits:], start=qubits):
        factors = [f for shape, _ in terms for f in shape.chain if mode in f.wires]
        own = [f.matrix.shape[-1] for f in factors if isinstance(f, LevelMatrix)]
        if len(own) < len(factors) or any(mode in polynomial.modes for _, polynomial in terms):
            endless.append(k)
            own += [_FIRST_LEVELS if len(generator.wires) - qubits < 4 else 3]
            own += [3 + max(getattr(f, "photons", (0,))) for f in factors]
        sizes.append(max(own))
    return tuple(sizes), endless


def more_levels(
    space: ActiveSubspace, sizes: np.ndarray, endless: list[int], allowed: float
) -> tuple[int, ...]:
    """For each wire whose top levels have entries larger than are allowed."""
    box, levels = space.box, list(space.box.sizes)
    for k in endless:
        is_top = space.digits[k] >= levels[k] - max(min(box.shifts[k], 4), 1)
        if not np.linalg.norm(sizes[is_top]) <= allowed:
            levels[k] = ceil(_MORE_LEVELS * levels[k]) + 1
    return tuple(levels)


class QuadraticHamiltonian:
    """A Hamiltonian that is quadratic for each bit string, with axes (bit strings, batch)."""

    def __init__(self, owner: str, generator: Generator, qubits: Labels) -> None:
        modes, self.bits = (
            generator.wires[len(qubits) :],
            unpack(np.arange(1 << len(qubits)), len(qubits)),
        )
        blocks, m = Blocks(False, qubits, modes, self.bits, generator.batch), len(modes)
        hessian = 1j * blocks.hessian([GeneratorTerm(generator.hamiltonian)])
        self.hessian = hessian.reshape(len(self.bits), generator.batch, *hessian.shape[1:])
        plain = known(self.hessian)
        quadratic, linear = plain[..., 1:, 1:], plain[..., 1:, :1]
        values = np.linalg.eigvalsh(np.roll(quadratic, m, -2))
        if m and not (values[..., 0] > 1e-14 * values[..., -1]).all():
            raise unbounded(owner)
        values = np.linalg.eigvals(symplectic_form(m) @ quadratic)
        self.frequencies = np.sort(values.real)[..., m:]
        shift = (linear * np.linalg.solve(quadratic, linear)).sum((-2, -1))
        ordering = self.frequencies.sum(-1) - np.trace(quadratic[..., :m, m:], 0, -2, -1)
        self.lowest = 0.5 * (plain[..., 0, 0] - shift + ordering).real

    def energies(self, count: int) -> np.ndarray:
        """(batch, count), or fewer if there are no more."""
        pairs = zip(self.lowest.T, self.frequencies.swapaxes(0, 1), strict=True)
        sums = (
            [e + np.real(smallest_sums(w, count)) for e, w in zip(*pair, strict=True)]
            for pair in pairs
        )
        return np.array([np.sort(np.concatenate(each))[:count] for each in sums])

    def ground(self, pattern: int) -> GaussianMap:
        """exp(−βH) for a long β, which takes the vacuum to a multiple of the ground state."""
        time = _DECAYS / self.frequencies[pattern].min(1, initial=np.inf)
        hessian = -self.hessian[pattern] * time[:, None, None]
        if hessian.shape[-1] == 1:
            return GaussianMap(c=np.zeros(1, complex))
        halvings = halvings_for(hessian[:, 1:, 1:])
        matrix, trace = (halved(x, halvings) for x in motion(hessian))
        flow = short_flow(small_integrals(matrix)[0], trace)
        action = Flow(*doubled(flow, lambda *x: Flow(*x).after(Flow(*x)), halvings)).as_map()
        return GaussianMap(A=action.A, b=action.b, c=np.zeros(1, complex))


class LowestEigenstates:
    """The lowest `count` eigenstates in Fock form, with at most `tail` in any top level.

    The levels also hold every well that could carry one of those states. `doubts` says so if such
    a well would take too many.
    """

    def __init__(
        self, owner: str, generator: Generator, qubits: int, count: int, tail: float, limits: Limits
    ) -> None:
        self.owner, self.estimates = owner, ErrorEstimates()
        self._most_states = limits.allowance(_MOST_STATES / (1 << 20))
        sizes, endless = first_sizes(generator, qubits)
        self._endless = endless
        sizes = _with_written_levels(generator, sizes, endless)
        self._require_room(sizes)
        with np.errstate(all="ignore"):
            searches = find_wells(generator, sizes, endless)
            sizes = self._with_deepest_wells(searches[0], sizes) if searches else sizes
        while True:
            self._require_room(sizes)
            box = TruncatedOperators(generator, sizes)
            self.space = ActiveSubspace(box, box.below(sizes))
            self._solve(count)
            if any((wells.is_runaway & self._lies_below(wells)).any() for wells in searches):
                raise unbounded(owner)
            wanted = more_levels(self.space, np.abs(self.vectors).max((0, 2)), endless, tail)
            if len(self.energies[0]) < count:
                wanted = more_levels(self.space, np.ones(self.space.size), endless, 0)
            if max(wanted) > MOST_LEVELS and len(endless) == 1:
                raise unbounded(owner)
            if wanted == sizes:
                self.estimates = ErrorEstimates()
                with np.errstate(all="ignore"):
                    for wells in searches:
                        wanted = self._with_rival_wells(wells, wanted)
            if wanted == sizes:
                return
            sizes = wanted

    def _require_room(self, sizes: tuple[int, ...]) -> None:
        if prod(sizes) > self._most_states:
            raise ResourceLimitExceeded(
                f"needs {sizes} levels", "Use fewer wires, or fewer photons."
            )

    def _fits(self, sizes: tuple[int, ...], states: float = inf) -> bool:
        return prod(sizes) <= min(states, self._most_states) and max(sizes) <= MOST_LEVELS

    def _is_cheap(self, sizes: tuple[int, ...]) -> bool:
        """A single mode has a banded matrix, so that its levels cost little."""
        return self._fits(sizes, inf if len(self._endless) == 1 else CHEAP_STATES)

    def _with_deepest_wells(self, wells: Wells, sizes: tuple[int, ...]) -> tuple[int, ...]:
        """The levels to start from. It refuses at once if the lowest state is out of reach."""
        centres = np.abs(wells.alphas) ** 2
        is_near = np.array([self._fits(_holding(sizes, wells, row)) for row in centres])
        levels = wells.coherent_levels(_WELL_TAIL)
        for deepest in lowest_of_each_case(wells.ceilings, wells.members, 1):
            if is_near[deepest]:
                wanted = _holding(sizes, wells, levels[deepest])
                sizes = wanted if self._is_cheap(wanted) else sizes
                continue
            rivals = np.flatnonzero(is_near & (wells.members == wells.members[deepest]))
            if wells.ceilings[deepest] < wells.floors(rivals).min(initial=inf):
                raise self._out_of_reach(wells, deepest)
        return sizes

    def _lies_below(self, wells: Wells, chosen: np.ndarray | None = None) -> np.ndarray:
        """Whether each ceiling, or the floor of each `chosen` well, is below the last energy."""
        highest = self.energies[:, -1] - _TIE * self.scale
        if chosen is None:
            return np.asarray(wells.ceilings < highest[wells.members % len(highest)])
        return np.asarray(wells.floors(chosen) < highest[wells.members[chosen] % len(highest)])

    def _with_rival_wells(self, wells: Wells, sizes: tuple[int, ...]) -> tuple[int, ...]:
        """More levels, for the wells that could carry a state below those that were found."""
        held = self.space.box.sizes
        eigenvectors = self.vectors.reshape(len(self.vectors), *held, -1)
        is_filled = wells.occupations(eigenvectors) > _FILLED
        # The tails of the eigenvectors have already measured a well that they fill. The margin of a
        # coherent state is added if it is cheap, since a number state has no tail to measure.
        is_measured = is_filled & (wells.branches == 0)
        margins = wells.coherent_levels(_WELL_TAIL)[is_measured].max(0, initial=0)
        if self._is_cheap(wanted := _holding(sizes, wells, margins)):
            sizes = wanted
        if is_measured.all():
            return sizes
        levels, held_levels = wells.levels(_WELL_TAIL), np.take(held, wells.places)
        rivals = np.flatnonzero(~is_measured & (levels > held_levels).any(1))
        rivals = rivals[self._lies_below(wells, rivals)]
        bulk_levels, is_certain = wells.levels(_BULK_TAIL), self._lies_below(wells)
        for rival in rivals[wells.ceilings[rivals].argsort()]:
            wanted = _holding(sizes, wells, levels[rival])
            if is_filled[rival] and not self._is_cheap(wanted):
                # It lies above a filled well, whose tail is held. It may only be wider than that.
                wanted = _holding(sizes, wells, bulk_levels[rival])
            if wanted == sizes:
                continue
            if self._fits(wanted, inf if is_certain[rival] else STATES_ON_SUSPICION):
                sizes = wanted
            elif sizes != held:
                break  # The wells that are about to be held may lower the energies past this one.
            elif is_certain[rival] and not is_filled[rival]:
                raise self._out_of_reach(wells, rival)
            else:
                facts = {"owner": self.owner, "photons": float(wells.photons[rival])}
                self.estimates.found = [ErrorEstimate(Cause.DISTANT_WELL, 1.0, _UNHELD_WELL, facts)]
        return sizes

    def _out_of_reach(self, wells: Wells, well: int) -> Exception:
        if wells.is_runaway[well]:
            return unbounded(self.owner)
        return ResourceLimitExceeded(
            f"needs too many levels to hold a well at {wells.photons[well]:.3g} photons, which has "
            "one of the lowest states",
            "Write H in a frame that is displaced to that well, or use fewer photons.",
            raisable=False,
        )

    def _solve(self, count: int) -> None:
        size, whole = self.space.size, 1j * self.space.unpacked_matrix
        self.matrices = [whole[k : k + size, k : k + size] for k in range(0, whole.shape[0], size)]
        found = [lowest_eigenpairs(matrix, count, self.space.box.sizes) for matrix in self.matrices]
        self.energies, self.vectors = (np.array(each) for each in zip(*found, strict=True))
        pairs = zip(self.matrices, np.abs(self.vectors), strict=True)
        self.scale = np.array([np.linalg.norm(abs(matrix) @ own) for matrix, own in pairs])

    def ground(self) -> Array:
        """(batch, entries). Each pass of perturbation theory adds one order of its derivatives."""
        space, first = self.space, self.vectors[:, :, 0]
        peak = np.take_along_axis(first, np.abs(first).argmax(1)[:, None], 1)
        state = first = first * np.abs(peak) / peak
        if not (orders := xp.orders_wanted(*space.box.generator.arrays)):
            return state
        gaps = (
            self.energies[:, 1] - self.energies[:, 0] if self.energies.shape[1] > 1 else np.ones(1)
        )
        shifts = (self.energies[:, 0] - 1e-5 * gaps).repeat(space.size)
        solve = sparse_lu_solver(sparse.block_diag(self.matrices) - sparse.diags_array(shifts))

        def response(b: np.ndarray) -> np.ndarray:
            total, term = 0 * b, b
            for _ in range(3):  # the series that undoes the small shift
                term = term - first * np.vecdot(first, term)[:, None]
                term = solve(term.ravel()).reshape(b.shape)
                term = term - first * np.vecdot(first, term)[:, None]
                total, term = total + term, term * 1e-5 * gaps[:, None]
            return np.asarray(-total)

        for _ in range(orders):
            pushed = 1j * space.change(state)
            pushed = pushed - (first.conj() * pushed).sum(1)[:, None] * state
            state = first + xp.linear(pushed, 0 * first, response, response)
        return state / xp.sqrt(xp.real(state * xp.conj(state)).sum(1))[:, None]


def _with_written_levels(
    generator: Generator, sizes: tuple[int, ...], endless: list[int]
) -> tuple[int, ...]:
    """These sizes, with the levels to which other factors carry a matrix or a projector.

    A low state can lie on any one of those levels, where the search for wells would blur it away.
    """
    wanted = list(sizes)
    plain = generator.with_arrays(lambda x: xp.detach(xp.rounded(x)))
    for _, _, words in product_terms(plain.hamiltonian) if endless else ():
        for place in endless:
            wanted[place] = max(wanted[place], written_reach(words.get(generator.wires[place], ())))
    return tuple(wanted)


def _holding(sizes: tuple[int, ...], wells: Wells, levels: np.ndarray) -> tuple[int, ...]:
    """These sizes, with at least so many levels on each of the wells' modes."""
    wanted = list(sizes)
    for place, count in zip(wells.places, np.nan_to_num(levels, nan=1e18), strict=True):
        wanted[place] = max(wanted[place], int(count))
    return tuple(wanted)
