"""What each measurement needs from the final state, when there are no shots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from pennylane import measurements as stock
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess
from pennylane.wires import Wires

from .. import measurements as own
from ..lcog import xp
from ..lcog.circuit.parameter_maps import Members
from ..lcog.circuit.simulation import Simulation
from ..lcog.circuit.stages import Stage
from ..lcog.gaussian.maps import Displace, PlacedMap
from ..lcog.gaussian.operators import GaussianFactor, TermSum
from ..lcog.merit import figures
from ..lcog.readout import nonlinear_checks, number_basis, phase_space, rounding, two_states
from ..lcog.readout.expectations import Readout
from ..lcog.runtime.error_estimates import ErrorEstimates
from ..lcog.runtime.indexing import Index
from ..lcog.runtime.labels import Count, Labels
from ..lcog.state.conversion import in_photon_numbers
from ..lcog.state.density import reduced
from ..lcog.state.frame_changes import without_dim_frames
from ..lcog.state.merge import merged
from ..lcog.state.model import State
from ..lcog.xp import Array
from ..ops.foreign.hybridlane import NumberBasisMP
from ..ops.outcomes.records import Signal
from ..ops.recording import unlocked, unrecorded
from ..states.hybrid_state import HybridState
from ..translation.observables import is_hermitian, operator_of
from ..translation.symbols import needs_shots, outcome_operators
from ..translation.translator import Translator
from .circuit import Circuit
from .rerun import GaussianRerun


@dataclass(slots=True)
class Reading:
    """The final state, its read-out, and the expectation values that one query asked for."""

    state: State
    readout: Readout
    means: Sequence[Array]
    estimates: ErrorEstimates
    members: Index  # of the batch, which the state holds

    def per_norm(self, values: Array) -> Array:
        return values / self.readout.norm.reshape(-1, *(1,) * (len(values.shape) - 1))

    def probabilities(self, qubits: Labels) -> Array:
        return within_unit_interval(self.per_norm(self.readout.probabilities(qubits)))

    def density_matrix(self, qubits: Labels) -> Array:
        return self.per_norm(self.readout.density_matrix(qubits))


class Query(NamedTuple):
    """What one measurement needs from the final state, and how its result follows.

    `finish` gives an array with a batch axis, or a list with one object per member.
    """

    wires: Labels
    finish: Callable[[Reading], Any]
    operators: Sequence[TermSum] = ()
    open_qubits: Labels = ()


def within_unit_interval(probabilities: Array) -> Array:
    """Remove the rounding that takes a probability out of [0, 1], and keep its derivative."""
    plain = xp.detach(probabilities)
    return probabilities + (xp.minimum(xp.maximum(plain, 0.0), 1.0) - plain)


@singledispatch
def query(mp: MeasurementProcess, circuit: Circuit) -> Query:
    if not isinstance(mp, stock.StateMeasurement):
        raise needs_shots(f"The measurement {mp}", "it is made of samples")
    qubits = circuit.split(circuit.wires)[0]

    def finish(reading: Reading) -> Any:
        states = _qubit_state(reading, qubits, circuit)
        process = mp.process_state if len(states.shape) == 2 else mp.process_density_matrix
        states = xp.broadcast(states, (len(reading.members), *states.shape[1:]))
        members = range(len(reading.members))
        try:
            with unrecorded():
                return [process(xp.export(states[i], None), Wires(qubits)) for i in members]
        except NotImplementedError:
            raise DeviceError(
                f"{type(mp).__name__} is not supported for this circuit on hlcog.hybrid: with "
                "modes or noise the qubits have no state vector. Define its process_density_matrix."
            ) from None

    return Query(circuit.wires, finish)


def qubits_of(mp: MeasurementProcess, circuit: Circuit) -> Labels:
    """The wires of a measurement on qubits alone; all the qubits if it names none."""
    if not mp.wires:
        return circuit.split(circuit.wires)[0]
    if modes := circuit.split(mp.wires.labels)[1]:
        raise DeviceError(
            f"{mp} is not supported on hlcog.hybrid: its wires must be qubits, but {list(modes)} "
            "are modes. For modes, use hlcog.fock_probs, hlcog.wigner, qml.purity or qml.state(). "
            "If qml.metric_tensor or qml.gradients.quantum_fisher asked for it, use the state's "
            "own quantum_fisher."
        )
    circuit.translator.declare(mp, mp.wires.labels, ())
    return tuple(mp.wires.labels)


def mode_of(mp: MeasurementProcess, circuit: Circuit) -> Any:
    circuit.translator.declare(mp, (), mp.wires.labels)
    return mp.wires[0]


@query.register(stock.ExpectationMP)
@query.register(stock.VarianceMP)
def _moments(mp: MeasurementProcess, circuit: Circuit) -> Query:
    variance = isinstance(mp, stock.VarianceMP)
    if mp.obs is None:
        return _outcome_moments(mp, circuit, variance)
    operator = operator_of(mp.obs, circuit.translator)
    hermitian = is_hermitian(mp.obs, circuit.translator)

    def finish(reading: Reading) -> Array:
        means = [xp.real(mean) if hermitian else mean for mean in reading.means]
        if not variance:
            return within_unit_interval(means[0]) if operator.is_projector else means[0]
        spread = means[1] - means[0] * means[0]
        nonlinear_checks.check_variance(means[1], spread, reading.estimates)
        return spread

    return Query(
        mp.wires.labels, finish, [operator, operator @ operator] if variance else [operator]
    )


def _outcome_moments(mp: MeasurementProcess, circuit: Circuit, variance: bool) -> Query:
    if mp.mv is None:
        qubits, values = qubits_of(mp, circuit), np.asarray(mp.eigvals(), float)
    else:
        signal = circuit.translator.signal(mp.mv)
        circuit.settings.limits.require_outcomes(1 << len(signal.wires.qubits))
        if signal.wires.modes:
            return _polynomial_moments(mp, signal, variance)
        if not signal.wires.qubits:
            known = (xp.adopt(signal.value({})) * (not variance))[None]
            return Query((), lambda reading: Members(reading.members)(known))
        qubits, values = signal.wires.qubits, signal.table() * 1.0

    def finish(reading: Reading) -> Array:
        probabilities = reading.probabilities(qubits)
        mean = probabilities @ values
        return probabilities @ np.abs(values) ** 2 - _squared(mean) if variance else mean

    return Query(qubits, finish)


def _squared(x: Array) -> Array:
    return xp.real(x * xp.conj(x))


def _polynomial_moments(mp: MeasurementProcess, signal: Signal, variance: bool) -> Query:
    """An unread outcome is an operator on its hidden wires, and so is a polynomial of it."""
    if any(isinstance(mode, Count) for mode in signal.wires.photons) and (
        variance or outcome_operators(signal) is None
    ):
        raise needs_shots(mp, "only the mean numbers of the clicks of measure_jumps are kept")
    if (found := outcome_operators(signal)) is None:
        raise needs_shots(mp, "it is not a polynomial in the quadratures and photon numbers")
    operators, count = list(found.flat), found.size
    real = all(operator.equals_its_adjoint() for operator in operators)
    squares = [operator.adjoint() @ operator for operator in operators] if variance else []

    def finish(reading: Reading) -> Array:
        means = xp.stack(reading.means, 1)
        result = means[:, :count]
        if variance:
            result = means[:, count:] - _squared(result)
            nonlinear_checks.check_variance(means[:, count:], result, reading.estimates)
        return (xp.real(result) if real or variance else result).reshape(-1, *found.shape)

    return Query(signal.wires.labels, finish, operators + squares)


@query.register
def _probabilities(mp: stock.ProbabilityMP, circuit: Circuit) -> Query:
    if mp.mv is not None:
        return _outcome_probabilities(mp, circuit)
    qubits = qubits_of(mp, circuit)
    turns = [i for gate in mp.diagonalizing_gates() for i in circuit.translator.translate(gate)]
    if not turns:
        return Query(qubits, lambda reading: reading.probabilities(qubits))

    def finish(reading: Reading) -> Array:
        turned = Simulation(Members(reading.members).stages([Stage(mp, turns)])).run(reading.state)
        return replace(reading, state=turned, readout=Readout(turned)).probabilities(qubits)

    return Query(qubits, finish)


def measured_bits(mp: MeasurementProcess, circuit: Circuit) -> tuple[Signal, int]:
    """The number that the bits given to `qml.probs` spell, and how many such numbers there are."""
    values = mp.mv if isinstance(mp.mv, list) else [mp.mv]
    signals = [circuit.translator.signal(value) for value in values]
    circuit.settings.limits.require_outcomes(size := 1 << len(signals))
    not_bits = DeviceError(
        f"{mp} is not supported on hlcog.hybrid: each outcome must be a bit. For photon numbers or "
        "quadratures, use qml.counts or qml.sample with shots, or hlcog.fock_probs."
    )
    if any(signal.function is None and not signal.wires.are_bits for signal in signals):
        raise not_bits
    # A bit that is merely rescaled, such as 2m − 1, keeps the order of the bit.
    functions = [
        signal.function if signal.wires.modes or np.isin(signal.table(), (0, 1)).all() else None
        for signal in signals
    ]

    def number(*outcomes: Any) -> Any:
        bits = [x if f is None else f(x) for f, x in zip(functions, outcomes, strict=True)]
        if not all(np.isin(bit, (0, 1)).all() for bit in bits):
            raise not_bits
        return sum(bit * 2**place for place, bit in enumerate(reversed(bits)))

    return Signal(tuple(r for signal in signals for r in signal.records), number), size


def _outcome_probabilities(mp: MeasurementProcess, circuit: Circuit) -> Query:
    signal, size = measured_bits(mp, circuit)
    if signal.wires.modes:
        raise needs_shots(mp, "it is a test on a quadrature or a photon number")
    qubits, slots = signal.wires.qubits, signal.table().astype(np.intp)
    return Query(qubits, lambda reading: xp.segment_sum(reading.probabilities(qubits), slots, size))


@query.register
def _density_matrix(mp: stock.DensityMatrixMP, circuit: Circuit) -> Query:
    qubits = qubits_of(mp, circuit)
    return Query(qubits, lambda reading: reading.density_matrix(qubits), open_qubits=qubits)


def _entropy(reading: Reading, wires: Labels, circuit: Circuit) -> Array:
    if circuit.split(wires)[1]:
        return figures.entropy(reading.state, wires, reading.estimates)
    values = xp.real(xp.eigh(reading.density_matrix(wires))[0])
    absent = (xp.detach(values) <= 1e-15) * 1.0
    values = values * (1 - absent) + absent
    return (0.0 - values * xp.log(values)).sum(-1)


def _of_entropies(mp: Any, circuit: Circuit, parts: Sequence[tuple[int, Labels]]) -> Query:
    """A sum of entropies with these signs. The last part has all of the wires."""
    unit = own.log_unit(mp._shortname, mp.log_base)

    def finish(reading: Reading) -> Array:
        return sum(sign * _entropy(reading, wires, circuit) for sign, wires in parts) / unit

    opened = tuple(q for _, wires in parts if not circuit.split(wires)[1] for q in wires)
    return Query(parts[-1][1], finish, open_qubits=opened)


@query.register
def _von_neumann_entropy(mp: stock.VnEntropyMP, circuit: Circuit) -> Query:
    return _of_entropies(mp, circuit, [(1, tuple(mp.wires.labels) or qubits_of(mp, circuit))])


@query.register
def _mutual_information(mp: stock.MutualInfoMP, circuit: Circuit) -> Query:
    first, second = (tuple(side.labels) for side in mp.raw_wires)
    return _of_entropies(mp, circuit, [(1, first), (1, second), (-1, first + second)])


@query.register
def _log_negativity(mp: own.LogNegativityMP, circuit: Circuit) -> Query:
    wires, count = tuple(mp.wires.labels), mp.options["count"]

    def finish(reading: Reading) -> Array:
        return (
            figures.log_negativity(reading.state, wires[:count], wires[count:], reading.estimates)
            / mp.options["unit"]
        )

    return Query(wires, finish)


@query.register
def _state(mp: stock.StateMP, circuit: Circuit) -> Query:
    wires = tuple(mp.wires.labels) or circuit.wires

    def finish(reading: Reading) -> Any:
        qubits, modes = circuit.split(wires)
        if not modes:
            return _qubit_state(reading, qubits, circuit)
        state = reduced(reading.state, wires, "records")
        state = replace(
            state, log_scale=-xp.log(reading.readout.norm), error=state.error._replace(estimates=())
        )
        state = state.with_limits(replace(state.limits, members=1))
        results = []
        for i, place in enumerate(reading.members):
            exact = GaussianRerun.of(circuit, wires, place) if state.register.levels else None
            member = without_dim_frames(state.members(np.array([i])))
            results.append(HybridState._of(member, qubits, modes, circuit.settings.hbar, exact))
        return results

    return Query(wires, finish)


@query.register
def _in_number_basis(mp: NumberBasisMP, circuit: Circuit) -> Query:
    wires = tuple(mp.wires.labels) or circuit.wires

    def finish(reading: Reading) -> Array:
        qubits, modes = circuit.split(wires)
        state = reduced(reading.state, wires, "records")
        state = merged(in_photon_numbers(state, modes))
        cutoff = max((state.register.levels[mode] for mode in modes), default=1)
        rows = state.register.with_levels(dict.fromkeys(state.sides(modes), cutoff))
        if mp.is_matrix:
            return reading.per_norm(
                Readout(state.with_register(rows), open_qubits=qubits).density_matrix(wires)
            )
        if not state.is_pure:
            raise DeviceError(
                "hybridlane.state() is not supported for this circuit on hlcog.hybrid: the state "
                "must be pure, but noise or a measurement can mix it. Use its density_matrix."
            )
        factor = xp.exp(state.gaussians.c) / xp.sqrt(reading.readout.norm)[:, None]
        return rows.unpin(qubits).summed().ending_with(wires).amplitudes[:, 0, 0] * factor

    return Query(wires, finish)


def _qubit_state(reading: Reading, qubits: Labels, circuit: Circuit) -> Array:
    """The state vector, or the density matrix if the circuit can leave these qubits mixed."""
    state = reading.state
    if circuit.translator.mixes or set(circuit.wires) - set(qubits):
        return reading.per_norm(Readout(state, open_qubits=qubits).density_matrix(qubits))
    rows = state.register.unpin(qubits).ending_with(qubits)
    factor = xp.exp(state.gaussians.c) / xp.sqrt(reading.readout.norm)[:, None]
    return rows.amplitudes[:, 0, 0] * factor


@query.register
def _purity(mp: stock.PurityMP, circuit: Circuit) -> Query:
    wires = tuple(mp.wires.labels) or circuit.wires

    def finish(reading: Reading) -> Array:
        squared = two_states.purity(reading.state, wires, not circuit.split(wires)[1])
        rounding.check_purity(reading.state, reading.readout, reading.estimates)
        return within_unit_interval(reading.per_norm(reading.per_norm(squared)))

    return Query(wires, finish)


@query.register
def _postselection_probability(mp: own.PostselectionProbabilityMP, circuit: Circuit) -> Query:
    def finish(reading: Reading) -> Array:
        if circuit.postselections is None:
            return 1 + 0 * reading.readout.norm
        probability = xp.exp(xp.log(reading.readout.norm) + reading.state.log_scale)
        return probability if circuit.has_density else within_unit_interval(probability)

    return Query((), finish)


@query.register
def _fock_probabilities(mp: own.FockProbsMP, circuit: Circuit) -> Query:
    shape, wires, cutoff = circuit.fock_shape(mp), mp.wires.labels, mp.options["cutoff"]
    qubits, modes = circuit.split(wires)
    axes = [1 + (qubits + modes).index(wire) for wire in wires]

    def finish(reading: Reading) -> Array:
        def entries(state: State) -> Array:
            return reading.per_norm(number_basis.probabilities(state, qubits, modes, cutoff))

        table = rounding.checked_entries(entries, reading.state, reading.estimates)
        table = table.reshape(-1, *(2,) * len(qubits), *(cutoff,) * len(modes))
        return within_unit_interval(table.transpose((0, *axes)).reshape(-1, *shape))

    return Query(wires, finish)


@unrecorded()
def fidelity_target(mp: own.FidelityMP, circuit: Circuit) -> State:
    limits = circuit.settings.limits
    translator = Translator(circuit.settings.hbar, limits)
    stage = Stage(mp, translator.translate(mp.obs))
    circuit.translator.declare(mp, tuple(translator.qubits), tuple(translator.modes))
    if translator.batch:
        circuit.translator.broadcast("fidelity", translator.batch)
    with unlocked():
        return Simulation([stage]).run(State.vacuum(limits))


@query.register
def _fidelity(mp: own.FidelityMP, circuit: Circuit) -> Query:
    target, wires = fidelity_target(mp, circuit), mp.wires.labels
    norm = Readout(target).norm
    is_pure = figures.is_pure(target, wires)

    def finish(reading: Reading) -> Array:
        wanted, wanted_norm = Members(reading.members)((target, norm))
        if not is_pure:
            return within_unit_interval(
                figures.fidelity(wanted, reading.state, wires, reading.estimates)
            )
        overlap = two_states.fidelity(wanted, reading.state, wires)
        return within_unit_interval(reading.per_norm(overlap) / wanted_norm)

    return Query(wires, finish)


def stabilisers(mp: own.EffectiveSqueezingMP, circuit: Circuit) -> list[TermSum]:
    mode, size = mode_of(mp, circuit), mp.options["amplitude"]
    steps = (
        PlacedMap.of(Displace(np.array([[alpha]])), (mode,)) for alpha in (1j * size, size + 0j)
    )
    return [TermSum.factor(GaussianFactor(step)) for step in steps]


def decibels(means: Sequence[Array], amplitude: float) -> Array:
    """The effective squeezings, along a new last axis, from the stabilisers' means."""
    widths = [-2 * xp.real(xp.log(mean + 0j)) / amplitude**2 for mean in means]
    return xp.stack([-10 / np.log(10) * xp.log(width) for width in widths], len(widths[0].shape))


@query.register
def _effective_squeezing(mp: own.EffectiveSqueezingMP, circuit: Circuit) -> Query:
    def finish(reading: Reading) -> Array:
        bound = rounding.error_estimate(reading.state, reading.readout.norm)
        nonlinear_checks.check_logarithms(reading.means, reading.state, bound, reading.estimates)
        return decibels(reading.means, mp.options["amplitude"])

    return Query(mp.wires.labels, finish, stabilisers(mp, circuit))


@query.register
def _wigner(mp: own.WignerMP, circuit: Circuit) -> Query:
    mode, hbar = mode_of(mp, circuit), circuit.settings.hbar
    x, p = (np.array(mp.options[axis]) / hbar**0.5 for axis in "xp")

    def finish(reading: Reading) -> Array:
        def values(state: State) -> Array:
            return reading.per_norm(phase_space.wigner(state, mode, x, p))

        return rounding.checked_points(values, reading.state, reading.estimates) / hbar

    return Query((mode,), finish)
