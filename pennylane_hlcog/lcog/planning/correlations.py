"""Two-time correlations and spectra of a given state, from circuits that start with it."""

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

_STEADY = 1e-4  # how far a state may be from the steady one, which then stands for it
# Of the slowest jump: how long a state must stay still, if it cannot be evolved for ever.
_MANY_LIFETIMES = 1e6
_TAIL = 1e-10  # of the solutions of a spectrum


class Setting(NamedTuple):
    state: State
    qubits: Labels
    modes: Labels
    evolution: Stage
    batch: int

    def run(
        self, before: Sequence[Stage], read: Callable[[State, ErrorEstimates], Any]
    ) -> list[tuple[Index, Any]]:
        wires = self.qubits + self.modes
        stages = [Stage("The state", [Attach(self.state, wires)]), *before, self.evolution]
        limits = replace(self.state.limits, members=1)
        planner = Planner(
            stages,
            wires,
            self.modes,
            limits,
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
    readout = checked_readout(state, operators)
    return np.array([value[0] / readout.norm[0] for value in readout.values], complex)


def correlation(setting: Setting, A: TermSum, B: TermSum) -> np.ndarray:
    """Bρ is no state. But it is a sum of three, (1 + zB)ρ(1 + zB)†, for z round a circle."""
    size = 2 * (abs(_means(setting.state, [B.adjoint() @ B])[0]) ** 0.5 or B.rate.item() or 1.0)
    size = max(size, 1e-3 * B.rate.item())

    def read(state: State, estimates: ErrorEstimates) -> np.ndarray:
        # The three have traces near 1, so what was cut counts as it does in any mean.
        own = replace(state, error=state.error.forgetting_removed())
        return np.asarray(
            checked_readout(own, [A], estimates=estimates).values[0] * np.exp(state.log_scale)
        )

    total = np.zeros(setting.batch, complex)
    for turn in np.exp(2j * np.pi * np.arange(3) / 3):
        jump = ApplyJump(TermSum.sum([TermSum.identity(), B.scaled(turn / size)]), Hidden("first"))
        for members, values in setting.run([Stage("The operator B", [jump])], read):
            total[members] += values * size / (3 * turn)
    return total


def _require_steady(given: State, steady: State, wires: Labels) -> None:
    pairs = (given, given), (given, steady), (steady, steady)
    own, shared, other = (
        (two_states.fidelity(a, b, wires) / checked_readout(a).norm / checked_readout(b).norm)[0]
        for a, b in pairs
    )
    if not (distance := abs((own + other - 2 * shared) / own) ** 0.5) <= max(
        _STEADY, 100 * given.limits.tol
    ):
        raise ValueError(
            f"HybridState.spectrum: the state must be steady under H and the jumps, but it is a "
            f"relative distance {distance:.1e} from that. Make it with Lindblad(H, jumps, np.inf)."
        )


def steady_state(
    endless: Setting, generator: Generator, lasting: Callable[[float], Setting]
) -> State:
    """The steady state on the generator's wires, which the given state must be close to.

    `endless` evolves for ever, and `lasting` gives the same for a finite time.
    """
    wires = generator.wires
    given = reduced(endless.state, wires, "spectrum")

    def evolved(setting: Setting) -> State:
        ((_, state),) = setting.run(
            [], lambda state, estimates: (checked_readout(state, estimates=estimates), state)[1]
        )
        state = replace(reduced(state, wires, "spectrum"), error=NO_ERROR)
        _require_steady(given, state, wires)
        return state

    try:
        return evolved(endless)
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
    """For a steady state. `modes` include all of the generator's wires that are not qubits."""
    wires = generator.wires
    change = TermSum.sum([A, TermSum.identity().scaled(-_means(state, [A])[0])])
    parts = [
        *(part for _, part in generator.parts),
        *(GeneratorTerm(TermSum({s: Polynomial.constant()})) for s in A.terms),
    ]
    if is_gaussian(parts):

        def starts(monomials: list[TermSum]) -> np.ndarray:
            return _means(state, [each @ change for each in monomials])

        values = resolvent.by_moments(generator, A.adjoint(), starts, omegas, state.limits)
        if values is not None:
            return 2 * values
    modes = tuple(wire for wire in wires if wire in modes)
    state = merged(to_density(in_fock_form(state, modes)))
    generating = (wire for shape in A.terms for factor in shape.chain for wire in factor.wires)
    state = unframed(state, (*generating, *without(modes, movable_modes(generator))))
    if state.frames:
        generator, change = (
            in_still_frames(generator, state.frames, 1.0).generator,
            shifted(change, state.frames),
        )
    rows = state.register.unpin(both_sides(wires)).summed().ending_with(both_sides(wires))
    labels = [wire if wire in modes else None for wire in wires]
    truncation, sizes = FockTruncation(labels, state.limits, _TAIL, True), rows.sizes(wires)
    rho = rows.amplitudes.reshape(prod(sizes), -1)
    x = (rho / np.trace(rho)).reshape(1, *sizes * 2)
    x = times_operator(
        x, range(1, 1 + len(wires)), replace(truncation, labels=[None, *labels]), change, wires
    )
    sizes = x.shape[1 : 1 + len(wires)]
    x = np.pad(x[0], [(0, size - own) for size, own in zip(sizes * 2, x.shape[1:], strict=True)])

    def reading(space: ActiveSubspace) -> np.ndarray:
        """tr(δA† x) = Σ conj(δA[j, k]) x[j, k]."""
        values, columns = bands_of(change, wires, space.box.outer).flattened()
        keys = (np.arange(space.box.count) * space.box.count + columns).ravel()
        at, is_kept = find_keys(space.keys, keys)
        weights = np.zeros(space.size, complex)
        np.add.at(weights, at[is_kept], values.ravel()[is_kept].conj())
        return weights

    return 2 * resolvent.by_entries(generator, x.ravel(), sizes, reading, omegas, truncation)
