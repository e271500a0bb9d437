"""The lowest energies of a Hamiltonian, and its ground state.

`QuadraticHamiltonian` solves an H that is quadratic for each bit string of the qubits, in closed
form, from its normal modes.

`LowestEigenstates` solves any other H as a sparse matrix on some Fock levels. It adds levels until
the eigenvectors have empty tails. An empty tail says nothing about a potential well beyond a
barrier, so `energy_wells.py` also searches phase space for the minima of the classical energy. It
gives each well a *ceiling*, its energy in a coherent state, which its lowest level cannot exceed;
and a *floor*, an estimate of the least that this level can be. Compared with the highest energy
that was asked for, a well

- whose ceiling is lower certainly has a wanted state, and is given levels or causes a refusal;
- whose floor alone is lower may have one, and is given levels or causes a warning;
- whose floor is higher is left out.
"""

from math import inf, prod

import numpy as np
from scipy import sparse

from ... import xp
from ...fock.axes import concrete_value
from ...gaussian.linalg import doubled, halved, halvings_for, phi_functions, symplectic_form
from ...gaussian.maps import GaussianMap
from ...gaussian.semigroup import Flow, commutator_matrix, short_flow
from ...runtime.error_estimates import Cause, ErrorEstimate, ErrorEstimates
from ...runtime.indexing import unpack
from ...runtime.labels import Labels
from ...runtime.limits import DEFAULT_MAX_TERMS, Limits, ResourceLimitExceeded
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
from .level_counts import first_sizes, more_levels
from .lowest_eigenpairs import lowest_eigenpairs

# The basis states that are allowed with the default `max_terms`. Set by hand; more are refused.
_MOST_STATES = 1 << 20
#: The levels of one mode, past which its states are taken to spread without end. It is set by hand,
#: and a bounded H that needs more is refused.
MOST_LEVELS = 20_000
#: The basis states that are solved in a moment, and so are spent freely. It is tuned for time.
CHEAP_STATES = 600
#: The basis states that are spent on a well which only might carry a low state. It is tuned for
#: time. Past it, such a well is warned of.
STATES_ON_SUSPICION = 1 << 17
# The probability that a well's lowest state may have above the levels that hold it. It is set by
# hand, and is about the relative error with which two wells are compared.
_WELL_TAIL = 1e-12
# The same for the levels that hold only the bulk of that state. It is set by hand.
_BULK_TAIL = 1e-2
# The occupation from which a well counts as filled. Tuned: a coherent state 1.5 away has it.
_FILLED = 0.1
# A well that lies below the energies by less than this fraction of their scale changes no result.
# It is set by hand, and a smaller one costs levels.
_TIE = 1e-12
#: A gap below this fraction of the energies is lost in rounding, or leaves the state few digits. It
#: is set by hand, and a ground state with a smaller gap is refused.
DEGENERATE = 1e-9
# A quadratic form whose least eigenvalue is below this fraction of its largest is not positive but
# for rounding, and is refused. It is set by hand.
_POSITIVE = 1e-14
# β times the gap. exp(−45) = 3e-20 of the first excited state is left, which is below rounding.
_GAPS_OF_IMAGINARY_TIME = 45.0
# H − E₀ is singular, so it is factorised with a shift of this fraction of the gap. It is set by
# hand, together with the terms of the series that undoes it, which leave an error of (1e-5)³.
_SHIFT_OVER_GAP = 1e-5
_SHIFT_SERIES_TERMS = 3

_WELL_NOT_HELD = (
    "{owner}: H has a well at {photons:.3g} photons that may have a lower state than those found, "
    "and it would take too many levels to hold. To check, write H in a frame that is displaced to "
    "that well."
)


def unbounded(owner: str) -> ValueError:
    """Return the error for an H with no lowest state. `owner` names the call that asked for it."""
    return ValueError(
        f"{owner}: H must be bounded below and hold its states, but it is unbounded, or leaves a "
        "mode free. A negative Kerr term is one cause: write such a mode with FockOperator, on the "
        "levels that it has."
    )


class QuadraticHamiltonian:
    """The normal modes of a Hamiltonian that is quadratic for each bit string of its qubits.

    With ξ = (a, a†), each bit string has H = h₀ + f·ξ + :ξ·Q·ξ:/2. Its frequencies ω_k are the
    positive eigenvalues of ΩQ, for the symplectic form Ω. Completing the square gives the energies
    E₀ + Σ n_k ω_k, with

        E₀ = h₀ − f·Q⁻¹·f/2 + (Σ ω_k − tr W)/2,

    where W is the block of Q between a and a†. The last term is the zero-point energy, less what
    normal ordering has already taken out.

    Raises:
        ValueError: If Q is not positive. `owner` names the call in that message.
    """

    def __init__(self, owner: str, generator: Generator, qubits: Labels) -> None:
        modes = generator.wires[len(qubits) :]
        mode_count = len(modes)
        #: (bit strings, qubits)
        self.bits = unpack(np.arange(1 << len(qubits)), len(qubits))
        blocks = Blocks(False, qubits, modes, self.bits, generator.batch)
        # `Blocks` gives the form of the generator, −iH.
        hessian = 1j * blocks.hessian([GeneratorTerm(generator.hamiltonian)])
        #: (bit strings, batch, 1 + 2 × modes, 1 + 2 × modes), with H = :v·hessian·v:/2, v = (1, ξ).
        self.hessian = hessian.reshape(len(self.bits), generator.batch, *hessian.shape[1:])

        numbers = concrete_value(self.hessian)
        quadratic = numbers[..., 1:, 1:]
        linear = numbers[..., 1:, :1]
        # Exchanging the rows of a and of a† turns the symmetric Q into the Hermitian form ξ†·Q·ξ.
        curvatures = np.linalg.eigvalsh(np.roll(quadratic, mode_count, -2))
        if modes and not (curvatures[..., 0] > _POSITIVE * curvatures[..., -1]).all():
            raise unbounded(owner)

        signed_frequencies = np.linalg.eigvals(symplectic_form(mode_count) @ quadratic)
        #: (bit strings, batch, modes), ascending.
        self.frequencies = np.sort(signed_frequencies.real)[..., mode_count:]
        displacement_term = (linear * np.linalg.solve(quadratic, linear)).sum((-2, -1))
        bare_frequency_sum = np.trace(quadratic[..., :mode_count, mode_count:], 0, -2, -1)
        zero_point_term = self.frequencies.sum(-1) - bare_frequency_sum
        #: E₀, of shape (bit strings, batch).
        self.ground_energies = 0.5 * (numbers[..., 0, 0] - displacement_term + zero_point_term).real

    def energies(self, count: int) -> np.ndarray:
        """Return the lowest energies (batch, count), ascending; fewer if there are no more."""
        by_member = []
        for member in range(self.ground_energies.shape[1]):
            ladders = []
            for pattern in range(len(self.bits)):
                excitations = np.real(smallest_sums(self.frequencies[pattern, member], count))
                ladders.append(self.ground_energies[pattern, member] + excitations)
            by_member.append(np.sort(np.concatenate(ladders))[:count])
        return np.array(by_member)

    def ground_state_map(self, pattern: int) -> GaussianMap:
        """Return a map that takes the vacuum to a multiple of one bit string's ground state.

        It is the creating part of exp(−βH) for a large β. No eigenvector enters, so it can be
        differentiated even where two frequencies are equal.
        """
        beta = _GAPS_OF_IMAGINARY_TIME / self.frequencies[pattern].min(1, initial=np.inf)
        hessian = -self.hessian[pattern] * beta[:, None, None]
        if hessian.shape[-1] == 1:  # There are no modes.
            return GaussianMap(c=np.zeros(1, complex))

        # The exponential is taken by scaling and squaring.
        def squared(*arrays: Array) -> Flow:
            return Flow(*arrays).after(Flow(*arrays))

        halvings = halvings_for(hessian[:, 1:, 1:])
        matrix, trace = commutator_matrix(hessian)
        exponential, _, _ = phi_functions(halved(matrix, halvings))
        flow = short_flow(exponential, halved(trace, halvings))
        action = Flow(*doubled(flow, squared, halvings)).as_map()
        return GaussianMap(A=action.A, b=action.b, c=np.zeros(1, complex))


class LowestEigenstates:
    """The lowest eigenstates of a Hamiltonian in Fock form, on levels that it chooses itself.

    Args:
        owner: The name of the call, for messages.
        generator: Has the Hamiltonian, on the qubits and then the modes.
        qubits: How many of its wires are qubits.
        count: How many states are wanted.
        tail: The norm that the eigenvectors may have in the top levels of any mode.
        limits: The memory that is allowed.

    Attributes:
        energies: (batch, count), ascending.
        vectors: (batch, entries, count).
        scale: (batch,), the norm of |H| |vectors|, in proportion to which the energies are rounded.
        subspace: The basis states that the entries stand for.
        estimates: Has a warning if a well that may carry a wanted state would take too many levels.
    """

    def __init__(
        self, owner: str, generator: Generator, qubits: int, count: int, tail: float, limits: Limits
    ) -> None:
        self.owner = owner
        self.estimates = ErrorEstimates()
        self._most_states = limits.allowance(_MOST_STATES / DEFAULT_MAX_TERMS)
        # `_infinite` has the places of the wires whose levels may grow.
        sizes, self._infinite = first_sizes(generator, qubits)
        sizes = _with_written_levels(generator, sizes, self._infinite)
        self._require_room(sizes)
        # Each search replaces some of the modes by classical amplitudes, and the first all of them.
        # They go so far out that energies overflow, which is harmless.
        with np.errstate(all="ignore"):
            searches = find_wells(generator, sizes, self._infinite)
            if searches:
                sizes = self._with_deepest_wells(searches[0], sizes)

        while True:
            self._require_room(sizes)
            operators = TruncatedOperators(generator, sizes)
            self.subspace = ActiveSubspace(operators, operators.below(sizes))
            self._solve(count)
            if any((wells.is_runaway & self._ceiling_is_below(wells)).any() for wells in searches):
                raise unbounded(owner)
            wanted = self._levels_for_tails(count, tail)
            if wanted == sizes:
                # Only energies that have converged can say which other wells matter.
                self.estimates = ErrorEstimates()
                with np.errstate(all="ignore"):
                    for wells in searches:
                        wanted = self._with_rival_wells(wells, wanted)
            if wanted == sizes:
                return
            sizes = wanted

    def _solve(self, count: int) -> None:
        """Find the lowest eigenpairs of each batch member, in the present subspace."""
        size = self.subspace.size
        # The generator is −iH, with one diagonal block for each member.
        stacked = 1j * self.subspace.unpacked_matrix
        self.matrices = [
            stacked[start : start + size, start : start + size]
            for start in range(0, stacked.shape[0], size)
        ]
        sizes = self.subspace.truncated_operators.sizes
        eigenpairs = [lowest_eigenpairs(matrix, count, sizes) for matrix in self.matrices]
        self.energies = np.array([energies for energies, _ in eigenpairs])
        self.vectors = np.array([vectors for _, vectors in eigenpairs])
        members = zip(self.matrices, np.abs(self.vectors), strict=True)
        self.scale = np.array([np.linalg.norm(abs(matrix) @ moduli) for matrix, moduli in members])

    def _levels_for_tails(self, count: int, tail: float) -> tuple[int, ...]:
        """Return the levels to try next, which are the present ones if every tail is empty."""
        subspace = self.subspace
        if len(self.energies[0]) < count:
            # There are fewer basis states than wanted states, so every infinite mode grows.
            wanted = more_levels(subspace, np.ones(subspace.size), self._infinite, 0)
        else:
            wanted = more_levels(subspace, np.abs(self.vectors).max((0, 2)), self._infinite, tail)
        if max(wanted) > MOST_LEVELS and len(self._infinite) == 1:
            raise unbounded(self.owner)
        return wanted

    def _require_room(self, sizes: tuple[int, ...]) -> None:
        """Refuse levels that make too many basis states."""
        if prod(sizes) > self._most_states:
            raise ResourceLimitExceeded(
                f"needs {sizes} levels", "Use fewer wires, or fewer photons."
            )

    def _fits(self, sizes: tuple[int, ...], states: float = inf) -> bool:
        """Whether these levels are within the limits, and make at most so many basis states."""
        return prod(sizes) <= min(states, self._most_states) and max(sizes) <= MOST_LEVELS

    def _is_cheap(self, sizes: tuple[int, ...]) -> bool:
        """Whether these levels are solved in a moment, as one mode's banded matrix always is."""
        return self._fits(sizes, inf if len(self._infinite) == 1 else CHEAP_STATES)

    def _with_deepest_wells(self, wells: Wells, sizes: tuple[int, ...]) -> tuple[int, ...]:
        """Return the levels to start from, which hold each member's deepest well if that is cheap.

        If that well is out of reach, and lower than any within reach could be, refuse at once.
        """
        centres = np.abs(wells.alphas) ** 2  # (wells, modes), in photons
        is_in_reach = np.array([self._fits(_holding(sizes, wells, centre)) for centre in centres])
        levels = wells.coherent_levels(_WELL_TAIL)
        for deepest in lowest_of_each_case(wells.ceilings, wells.members, 1):
            if is_in_reach[deepest]:
                wanted = _holding(sizes, wells, levels[deepest])
                if self._is_cheap(wanted):
                    sizes = wanted
                continue
            rivals = np.flatnonzero(is_in_reach & (wells.members == wells.members[deepest]))
            if wells.ceilings[deepest] < wells.floors(rivals).min(initial=inf):
                raise self._out_of_reach(wells, deepest)
        return sizes

    def _energy_to_beat(self, members: np.ndarray) -> np.ndarray:
        """Return, for these batch members, the energy below which a state would be a wanted one."""
        highest = self.energies[:, -1] - _TIE * self.scale
        return np.asarray(highest[members % len(highest)])

    def _ceiling_is_below(self, wells: Wells) -> np.ndarray:
        """Whether each well certainly has a state below the highest that was found."""
        return np.asarray(wells.ceilings < self._energy_to_beat(wells.members))

    def _with_rival_wells(self, wells: Wells, sizes: tuple[int, ...]) -> tuple[int, ...]:
        """Return `sizes`, with more levels for the wells that could carry a wanted state."""
        solved_sizes = self.subspace.truncated_operators.sizes
        eigenvectors = self.vectors.reshape(len(self.vectors), *solved_sizes, -1)
        is_filled = wells.occupations(eigenvectors) > _FILLED
        # The tails of the eigenvectors have already measured a well that they fill. The margin of a
        # coherent state is added if it is cheap, since a number state has no tail to measure. With
        # qubits there are several energy surfaces, and this holds only for the lowest, branch 0.
        is_measured = is_filled & (wells.branches == 0)
        margins = wells.coherent_levels(_WELL_TAIL)[is_measured].max(0, initial=0)
        with_margins = _holding(sizes, wells, margins)
        if self._is_cheap(with_margins):
            sizes = with_margins
        if is_measured.all():
            return sizes

        # A rival is a well that is not yet held in full, and whose floor is low enough.
        levels = wells.levels(_WELL_TAIL)
        is_truncated = (levels > np.take(solved_sizes, wells.places)).any(1)
        rivals = np.flatnonzero(~is_measured & is_truncated)
        rivals = rivals[wells.floors(rivals) < self._energy_to_beat(wells.members[rivals])]
        bulk_levels = wells.levels(_BULK_TAIL)
        is_certain = self._ceiling_is_below(wells)
        for rival in rivals[wells.ceilings[rivals].argsort()]:
            wanted = _holding(sizes, wells, levels[rival])
            if is_filled[rival] and not self._is_cheap(wanted):
                # It is on an upper energy surface, above a filled well whose tail is held. It may
                # only be wider than that one.
                wanted = _holding(sizes, wells, bulk_levels[rival])
            if wanted == sizes:
                continue
            if self._fits(wanted, inf if is_certain[rival] else STATES_ON_SUSPICION):
                sizes = wanted
            elif sizes != solved_sizes:
                break  # The wells that are about to be held may lower the energies past this one.
            elif is_certain[rival] and not is_filled[rival]:
                raise self._out_of_reach(wells, rival)
            else:
                facts = {"owner": self.owner, "photons": float(wells.photons[rival])}
                warning = ErrorEstimate(Cause.DISTANT_WELL, 1.0, _WELL_NOT_HELD, facts)
                self.estimates.found = [warning]
        return sizes

    def _out_of_reach(self, wells: Wells, well: int) -> Exception:
        """Return the error for a well that has a wanted state, and cannot be held."""
        if wells.is_runaway[well]:
            return unbounded(self.owner)
        return ResourceLimitExceeded(
            f"needs too many levels to hold a well at {wells.photons[well]:.3g} photons, which has "
            "one of the lowest states",
            "Write H in a frame that is displaced to that well, or use fewer photons.",
            raisable=False,
        )

    def ground_state(self) -> Array:
        """Return the ground state (batch, entries), with its derivatives by any trained weights.

        The eigensolver is not differentiated. Instead, let δH be the traced H less its value, which
        is zero but has derivatives. Rayleigh–Schrödinger perturbation theory is the iteration

            ψ ← ψ₀ − Q (H − E₀)⁻¹ Q (δH − ⟨ψ₀|δH|ψ⟩) ψ,    Q = 1 − |ψ₀⟩⟨ψ₀|,

        and each pass makes one more order of the derivatives right.
        """
        subspace = self.subspace
        # The phase is fixed by making the largest entry positive.
        unperturbed = self.vectors[:, :, 0]
        peak = np.take_along_axis(unperturbed, np.abs(unperturbed).argmax(1)[:, None], 1)
        unperturbed = unperturbed * np.abs(peak) / peak
        orders = xp.orders_wanted(*subspace.truncated_operators.generator.arrays)
        if not orders:
            return unperturbed

        has_gap = self.energies.shape[1] > 1
        gaps = self.energies[:, 1] - self.energies[:, 0] if has_gap else np.ones(1)
        shifts = (self.energies[:, 0] - _SHIFT_OVER_GAP * gaps).repeat(subspace.size)
        solve = sparse_lu_solver(sparse.block_diag(self.matrices) - sparse.diags_array(shifts))

        def excited_part(vector: np.ndarray) -> np.ndarray:
            return np.asarray(vector - unperturbed * np.vecdot(unperturbed, vector)[:, None])

        def response(source: np.ndarray) -> np.ndarray:
            """−Q (H − E₀)⁻¹ Q source, by the series Σ_k σᵏ (H − E₀ + σ)^−(k+1) in the shift σ."""
            total = 0 * source
            term = source
            for _ in range(_SHIFT_SERIES_TERMS):
                term = excited_part(solve(excited_part(term).ravel()).reshape(source.shape))
                total = total + term
                term = term * _SHIFT_OVER_GAP * gaps[:, None]
            return np.asarray(-total)

        state = unperturbed
        for _ in range(orders):
            source = 1j * subspace.change(state)  # δH ψ
            energy_change = (unperturbed.conj() * source).sum(1)[:, None]
            source = source - energy_change * state
            # The response is Hermitian, and so is its own adjoint. Its value here is zero.
            state = unperturbed + xp.linear(source, 0 * unperturbed, response, response)
        return state / xp.sqrt(xp.real(state * xp.conj(state)).sum(1))[:, None]


def _with_written_levels(
    generator: Generator, sizes: tuple[int, ...], infinite: list[int]
) -> tuple[int, ...]:
    """Return `sizes`, with the levels to which other factors carry a matrix or a projector.

    A low state can lie on any one of those levels, where the search for wells would blur it away.
    """
    if not infinite:
        return sizes
    wanted = list(sizes)
    detached = generator.with_arrays(lambda weight: xp.detach(xp.rounded(weight)))
    for _, _, words in product_terms(detached.hamiltonian):
        for place in infinite:
            wanted[place] = max(wanted[place], written_reach(words.get(generator.wires[place], ())))
    return tuple(wanted)


def _holding(sizes: tuple[int, ...], wells: Wells, levels: np.ndarray) -> tuple[int, ...]:
    """Return `sizes`, with at least `levels` (modes,) on the modes that the wells lie in."""
    wanted = list(sizes)
    # A count that has overflowed to NaN becomes one that no limit allows.
    for place, count in zip(wells.places, np.nan_to_num(levels, nan=1e18), strict=True):
        wanted[place] = max(wanted[place], int(count))
    return tuple(wanted)
