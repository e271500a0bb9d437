"""Two-time correlations and spectra of a given state, from circuits that start with it.

Both rest on the quantum regression theorem. Under a Lindbladian ℒ,

    ⟨A(τ) B(0)⟩ = tr[A exp(ℒτ)(Bρ)].

`correlation` evaluates this by planning and running small circuits, so it has every form and route
that a circuit has. `spectrum` needs the Fourier transform over all τ, which is a linear solve with
iω − ℒ and no evolution at all.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..circuit.plan import Plan
from ..circuit.stages import Stage
from ..evolution.drive import GeneratorTerm
from ..evolution.gaussian.propagator import is_gaussian
from ..evolution.generator import Generator
from ..evolution.semiclassical.classical_motion import movable_modes
from ..evolution.semiclassical.displaced_generator import in_still_frames
from ..evolution.stationary import resolvent
from ..evolution.truncation.active_subspace import ActiveSubspace, find_keys
from ..fock.fock_truncation import FockTruncation
from ..fock.hamiltonians import bands_of
from ..gaussian.operators import TermSum
from ..gaussian.polynomial import Polynomial
from ..gaussian.shifts import shifted
from ..instructions.measurement.apply_jump import ApplyJump, times_operator
from ..instructions.wires import Attach
from ..readout import two_states
from ..readout.rounding import checked_readout
from ..runtime.error_estimates import ErrorEstimates
from ..runtime.error_record import NO_ERROR
from ..runtime.errors import NoSteadyState, PrecisionError, TermLimitError
from ..runtime.indexing import Index
from ..runtime.labels import Hidden, Labels, both_sides, without
from ..state.conversion import in_fock_form
from ..state.density import reduced, to_density
from ..state.frame_changes import unframed
from ..state.merge import merged
from ..state.model import State
from .attempts import Attempts
from .planner import Planner

# How far a state may be from the steady one, which then stands for it. Set by hand. A state that
# is further away is refused.
_STEADY_DISTANCE = 1e-4
# With `tol`, it may be this multiple of `tol` away instead, if that is more. Set by hand.
_STEADY_TOLS = 100
# How long a state must stay still if it cannot be evolved for ever, in lifetimes of the slowest
# jump. Set by hand. A much slower drift would pass for steady.
_MANY_LIFETIMES = 1e6
# The truncation tolerance for the solutions of a spectrum. Set by hand. A larger one loses
# accuracy, and a smaller one time.
_SPECTRUM_TRUNCATION = 1e-10


class EvolvingState(NamedTuple):
    """A state on some wires, and an evolution of it for a batch of times."""

    state: State
    qubits: Labels
    modes: Labels
    evolution: Stage
    batch: int

    def run(
        self, before: Sequence[Stage], read: Callable[[State, ErrorEstimates], Any]
    ) -> list[tuple[Index, Any]]:
        """Prepare the state, apply the stages `before`, evolve it, and warn of any large error.

        Returns:
            For each piece of the batch, its batch members and what `read` makes of their state.
        """
        wires = self.qubits + self.modes
        stages = [Stage("The state", [Attach(self.state, wires)]), *before, self.evolution]
        planner = Planner(
            stages,
            wires,
            self.modes,
            replace(self.state.limits, members=1),
            batch=self.batch,
            prefers_gaussian=True,
            is_divisible=True,
        )

        def job(plan: Plan, estimates: ErrorEstimates) -> list[tuple[Index, Any]]:
            return plan.run(lambda state, _: read(state, estimates))

        pieces, estimates = Attempts(planner, job).best()
        estimates.announce()
        return pieces


def _means(state: State, operators: Sequence[TermSum]) -> np.ndarray:
    """The expectation value of each operator, in a state with no batch."""
    readout = checked_readout(state, operators)
    return np.array([value[0] / readout.norm[0] for value in readout.values], complex)


def correlation(setting: EvolvingState, A: TermSum, B: TermSum) -> np.ndarray:
    """⟨A(τ) B(0)⟩ for each time τ of the setting, of shape (batch,).

    Bρ is not a state, so no circuit can hold it. But it is a sum of three that are. With z running
    over the cube roots of 1, and any scale s,

        Bρ = Σ_z s/(3z) · (1 + zB/s) ρ (1 + zB/s)†.
    """
    # The terms in ρ, ρB† and BρB† cancel in the sum, which loses fewest digits if B/s is about as
    # large as 1 on this state. If B nearly annihilates the state, its weights set the scale.
    weight_of_B = B.rate.item()
    rms_of_B = abs(_means(setting.state, [B.adjoint() @ B])[0]) ** 0.5
    scale = max(2 * (rms_of_B or weight_of_B or 1.0), 1e-3 * weight_of_B)

    def trace_with_A(state: State, estimates: ErrorEstimates) -> np.ndarray:
        # A high moment weighs the levels that were cut, so the read-out may ask for a finer cut.
        readout = checked_readout(state, [A], estimates=estimates)
        return np.asarray(readout.values[0] * np.exp(state.log_scale))

    total = np.zeros(setting.batch, complex)
    for z in np.exp(2j * np.pi * np.arange(3) / 3):
        jump = ApplyJump(TermSum.sum([TermSum.identity(), B.scaled(z / scale)]), Hidden("first"))
        for members, traces in setting.run([Stage("The operator B", [jump])], trace_with_A):
            total[members] += traces * scale / (3 * z)
    return total


def _require_steady(given: State, steady: State, wires: Labels) -> None:
    """Refuse unless ‖ρ − σ‖ / ‖ρ‖ is small in the Hilbert-Schmidt norm, for the steady state σ."""

    def overlap(first: State, second: State) -> Any:
        """tr(ρσ) of the two normalized states."""
        unnormalized = two_states.fidelity(first, second, wires)
        return (unnormalized / checked_readout(first).norm / checked_readout(second).norm)[0]

    given_purity = overlap(given, given)
    cross_term = overlap(given, steady)
    steady_purity = overlap(steady, steady)
    distance = abs((given_purity + steady_purity - 2 * cross_term) / given_purity) ** 0.5
    if not distance <= max(_STEADY_DISTANCE, _STEADY_TOLS * given.limits.tol):
        raise ValueError(
            f"HybridState.spectrum: the state must be steady under H and the jumps, but it is a "
            f"relative distance {distance:.1e} from that. Make it with Lindblad(H, jumps, np.inf)."
        )


def steady_state(
    for_ever: EvolvingState, generator: Generator, lasting: Callable[[float], EvolvingState]
) -> State:
    """The steady state on the generator's wires, which the given state must be close to.

    Args:
        for_ever: The given state, with an evolution for an infinite time.
        generator: The generator of that evolution.
        lasting: Gives the same setting for a finite time.
    """
    wires = generator.wires
    given = reduced(for_ever.state, wires, "spectrum")

    def checked(state: State, estimates: ErrorEstimates) -> State:
        checked_readout(state, estimates=estimates)  # only for the estimates that it adds
        return state

    def evolved(setting: EvolvingState) -> State:
        ((_, state),) = setting.run([], checked)
        state = replace(reduced(state, wires, "spectrum"), error=NO_ERROR)
        _require_steady(given, state, wires)
        return state

    try:
        return evolved(for_ever)
    except NoSteadyState as unsettled:
        # A Gaussian evolution has no limit if any mode turns undamped, but this state may be steady
        # all the same. The two times have no common measure, so nothing periodic passes for steady.
        if not is_gaussian(part for _, part in generator.parts):
            raise
        time = _MANY_LIFETIMES / generator.slowest_damping.item()
        try:
            evolved(lasting(time / np.pi))
            return evolved(lasting(time / np.e))
        except (PrecisionError, TermLimitError):
            raise unsettled from None


def spectrum(
    state: State, modes: Labels, generator: Generator, A: TermSum, omegas: np.ndarray
) -> np.ndarray:
    """The spectrum of A in a steady state, at each frequency. With δA = A − ⟨A⟩, it is

        S(ω) = 2 Re ∫_0^∞ exp(−iωτ) ⟨δA†(τ) δA(0)⟩ dτ = 2 Re tr[δA† (iω − ℒ)⁻¹ (δA ρ)].

    `modes` must include all of the generator's wires that are not qubits.
    """
    fluctuation = TermSum.sum([A, TermSum.identity().scaled(-_means(state, [A])[0])])
    # Under a Gaussian generator a few moments obey closed equations. A may have any degree, so only
    # its other factors are tested, each with a constant in place of its polynomial.
    parts = [part for _, part in generator.parts]
    parts += [GeneratorTerm(TermSum({shape: Polynomial.constant()})) for shape in A.terms]
    if is_gaussian(parts):

        def initial_moments(monomials: list[TermSum]) -> np.ndarray:
            return _means(state, [monomial @ fluctuation for monomial in monomials])

        values = resolvent.by_moments(generator, A.adjoint(), initial_moments, omegas, state.limits)
        if values is not None:
            return 2 * values

    modes = tuple(wire for wire in generator.wires if wire in modes)
    state = merged(to_density(in_fock_form(state, modes)))
    # A mode keeps its displaced frame only if both A and the generator can be shifted into it.
    in_factors = (wire for shape in A.terms for factor in shape.chain for wire in factor.wires)
    state = unframed(state, (*in_factors, *without(modes, movable_modes(generator))))
    if state.frames:
        generator = in_still_frames(generator, state.frames, 1.0).generator
        fluctuation = shifted(fluctuation, state.frames)
    return 2 * _one_sided_spectrum(state, modes, generator, fluctuation, omegas)


def _one_sided_spectrum(
    state: State, modes: Labels, generator: Generator, fluctuation: TermSum, omegas: np.ndarray
) -> np.ndarray:
    """Re tr[δA† (iω − ℒ)⁻¹ (δA ρ)], for a density operator in Fock form."""
    wires = generator.wires
    register = state.register.unpin(both_sides(wires)).summed().ending_with(both_sides(wires))
    labels = [wire if wire in modes else None for wire in wires]
    truncation = FockTruncation(labels, state.limits, _SPECTRUM_TRUNCATION, True)
    sizes = register.sizes(wires)
    rho = register.amplitudes.reshape(prod(sizes), -1)
    # The axes are a batch of one, the ket's wires, and the bra's.
    source = (rho / np.trace(rho)).reshape(1, *sizes * 2)
    ket_axes = range(1, 1 + len(wires))
    with_batch_axis = replace(truncation, labels=[None, *labels])
    source = times_operator(source, ket_axes, with_batch_axis, fluctuation, wires)[0]
    # δA may have added levels on the ket's side, which the bra's must match.
    sizes = source.shape[: len(wires)]
    padding = [(0, wanted - size) for wanted, size in zip(sizes * 2, source.shape, strict=True)]
    source = np.pad(source, padding)

    def trace_weights(space: ActiveSubspace) -> np.ndarray:
        """The weight of each entry of x in tr(δA† x) = Σ conj(δA[j, k]) x[j, k]."""
        values, columns = bands_of(fluctuation, wires, space.truncated_operators.outer).flattened()
        keys = (
            np.arange(space.truncated_operators.count) * space.truncated_operators.count + columns
        ).ravel()
        positions, is_active = find_keys(space.keys, keys)
        weights = np.zeros(space.size, complex)
        np.add.at(weights, positions[is_active], values.ravel()[is_active].conj())
        return weights

    return resolvent.by_entries(generator, source.ravel(), sizes, trace_weights, omegas, truncation)
