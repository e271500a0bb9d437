"""The result of each kind of measurement, when there are no shots.

`query` dispatches on the class of the measurement. Each case checks the measurement before anything
is simulated, and returns a `Query` (see `queries.py`) whose `finish` makes the result afterwards.

`finish` may get only some members of the batch at a time. `Members(reading.members)` selects those
from anything that was prepared for the whole batch. The state that it reads is not normalised.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
from pennylane import measurements as stock
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess
from pennylane.wires import Wires

from .. import measurements as hybrid
from ..lcog import xp
from ..lcog.circuit.parameter_maps import Members
from ..lcog.circuit.simulation import Simulation
from ..lcog.circuit.stages import Stage
from ..lcog.merit import figures
from ..lcog.readout import nonlinear_checks, number_basis, phase_space, rounding, two_states
from ..lcog.readout.expectations import Readout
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
from .measured import decibels, measured_bits, mode_of, qubits_of, stabilisers
from .queries import Query, Reading, within_unit_interval
from .rerun import GaussianRerun

# An eigenvalue of a density matrix up to this size is rounding, and adds no entropy. Set by hand,
# at a few ε. A larger value loses entropy of about its own size.
_NEGLIGIBLE_EIGENVALUE = 1e-15


@singledispatch
def query(mp: MeasurementProcess, circuit: Circuit) -> Query:
    """Return the query of a measurement.

    This default serves a user's own `StateMeasurement`, which is handed the state of the qubits.
    """
    if not isinstance(mp, stock.StateMeasurement):
        raise needs_shots(f"The measurement {mp}", "it is made of samples")
    qubits, _ = circuit.split(circuit.wires)

    def finish(reading: Reading) -> Any:
        states = _qubit_state(reading, qubits, circuit)
        are_vectors = len(states.shape) == 2
        process = mp.process_state if are_vectors else mp.process_density_matrix
        batch = len(reading.members)
        states = xp.broadcast(states, (batch, *states.shape[1:]))
        try:
            with unrecorded():
                return [process(xp.export(states[i], None), Wires(qubits)) for i in range(batch)]
        except NotImplementedError:
            raise DeviceError(
                f"{type(mp).__name__} is not supported for this circuit on hlcog.hybrid: with "
                "modes or noise the qubits have no state vector. Define its process_density_matrix."
            ) from None

    return Query(circuit.wires, finish)


@query.register(stock.ExpectationMP)
@query.register(stock.VarianceMP)
def _moments(mp: MeasurementProcess, circuit: Circuit) -> Query:
    """Ask for <O>, or for <O²> − <O>². Either is complex unless O is Hermitian."""
    is_variance = isinstance(mp, stock.VarianceMP)
    if mp.obs is None:
        return _outcome_moments(mp, circuit, is_variance)
    operator = operator_of(mp.obs, circuit.translator)
    is_real = is_hermitian(mp.obs, circuit.translator)

    def finish(reading: Reading) -> Array:
        means = [xp.real(mean) if is_real else mean for mean in reading.means]
        if not is_variance:
            return within_unit_interval(means[0]) if operator.is_projector else means[0]
        mean, mean_square = means
        variance = mean_square - mean * mean
        nonlinear_checks.check_variance(mean_square, variance, reading.estimates)
        return variance

    operators = [operator, operator @ operator] if is_variance else [operator]
    return Query(mp.wires.labels, finish, operators)


def _outcome_moments(mp: MeasurementProcess, circuit: Circuit, is_variance: bool) -> Query:
    """Ask for <f> or <|f|²> − |<f>|², for a function f of outcomes or a table of eigenvalues."""
    if mp.mv is None:
        qubits = qubits_of(mp, circuit)
        values = np.asarray(mp.eigvals(), float)
    else:
        signal = circuit.translator.signal(mp.mv)
        circuit.settings.limits.require_outcomes(1 << len(signal.wires.qubits))
        if signal.wires.modes:
            return _polynomial_moments(mp, signal, is_variance)
        if not signal.wires.qubits:
            # Every outcome is post-selected, so the mean is a known value and the variance is 0.
            # Multiplying by False gives that 0 the value's shape and type.
            constant = (xp.adopt(signal.value({})) * (not is_variance))[None]
            return Query((), lambda reading: Members(reading.members)(constant))
        qubits = signal.wires.qubits
        values = signal.table() * 1.0

    def finish(reading: Reading) -> Array:
        probabilities = reading.probabilities(qubits)
        mean = probabilities @ values
        if is_variance:
            return probabilities @ np.abs(values) ** 2 - _squared_modulus(mean)
        return mean

    return Query(qubits, finish)


def _squared_modulus(value: Array) -> Array:
    """Return |z|² in a form that has a derivative at zero."""
    return xp.real(value * xp.conj(value))


def _polynomial_moments(mp: MeasurementProcess, signal: Signal, is_variance: bool) -> Query:
    """Ask for the moments of a polynomial in the outcomes of modes, as in `symbols.py`."""
    has_jump_counts = any(isinstance(mode, Count) for mode in signal.wires.photons)
    entries = None if has_jump_counts and is_variance else outcome_operators(signal)
    if entries is None:
        if has_jump_counts:
            raise needs_shots(mp, "only the mean numbers of the clicks of measure_jumps are kept")
        raise needs_shots(mp, "it is not a polynomial in the quadratures and photon numbers")
    operators = list(entries.flat)
    count = len(operators)
    is_real = all(operator.equals_its_adjoint() for operator in operators)
    squares = [operator.adjoint() @ operator for operator in operators] if is_variance else []

    def finish(reading: Reading) -> Array:
        means = xp.stack(reading.means, 1)
        result = means[:, :count]
        if is_variance:
            result = means[:, count:] - _squared_modulus(result)
            nonlinear_checks.check_variance(means[:, count:], result, reading.estimates)
        return (xp.real(result) if is_real or is_variance else result).reshape(-1, *entries.shape)

    return Query(signal.wires.labels, finish, operators + squares)


@query.register
def _probabilities(mp: stock.ProbabilityMP, circuit: Circuit) -> Query:
    """Ask for the probabilities of qubits, in the eigenbasis of the observable if there is one."""
    if mp.mv is not None:
        return _outcome_probabilities(mp, circuit)
    qubits = qubits_of(mp, circuit)
    rotations = []
    for gate in mp.diagonalizing_gates():
        rotations += circuit.translator.translate(gate)
    if not rotations:
        return Query(qubits, lambda reading: reading.probabilities(qubits))

    def finish(reading: Reading) -> Array:
        # The other measurements share the state, so this one rotates a copy.
        stages = Members(reading.members).stages([Stage(mp, rotations)])
        rotated = Simulation(stages).run(reading.state)
        return replace(reading, state=rotated, readout=Readout(rotated)).probabilities(qubits)

    return Query(qubits, finish)


def _outcome_probabilities(mp: MeasurementProcess, circuit: Circuit) -> Query:
    """Ask for the probabilities of mid-circuit bits, by adding up those of their hidden qubits."""
    signal, size = measured_bits(mp, circuit)
    if signal.wires.modes:
        raise needs_shots(mp, "it is a test on a quadrature or a photon number")
    qubits = signal.wires.qubits
    slots = signal.table().astype(np.intp)  # the entry of the result for each pattern of the qubits
    return Query(qubits, lambda reading: xp.segment_sum(reading.probabilities(qubits), slots, size))


@query.register
def _density_matrix(mp: stock.DensityMatrixMP, circuit: Circuit) -> Query:
    """Ask for the reduced density matrix of some qubits."""
    qubits = qubits_of(mp, circuit)
    return Query(qubits, lambda reading: reading.density_matrix(qubits), open_qubits=qubits)


def _entropy(reading: Reading, wires: Labels, circuit: Circuit) -> Array:
    """Return S = −tr ρ ln ρ of the state on these wires, of shape (batch,)."""
    _, modes = circuit.split(wires)
    if modes:
        return figures.entropy(reading.state, wires, reading.estimates)
    eigenvalues = xp.real(xp.eigh(reading.density_matrix(wires))[0])
    # A negligible eigenvalue is replaced by the constant 1, which adds 0 and has no derivative.
    is_negligible = (xp.detach(eigenvalues) <= _NEGLIGIBLE_EIGENVALUE) * 1.0
    eigenvalues = eigenvalues * (1 - is_negligible) + is_negligible
    # Subtracting from 0.0 gives a pure state the entropy 0.0, and not −0.0.
    return (0.0 - eigenvalues * xp.log(eigenvalues)).sum(-1)


def _sum_of_entropies(mp: Any, circuit: Circuit, parts: Sequence[tuple[int, Labels]]) -> Query:
    """Ask for Σ sign · S(wires) over the parts. The last part has all of the wires."""
    unit = hybrid.log_unit(mp._shortname, mp.log_base)

    def finish(reading: Reading) -> Array:
        return sum(sign * _entropy(reading, wires, circuit) for sign, wires in parts) / unit

    open_qubits: Labels = ()
    for _, wires in parts:
        qubits, modes = circuit.split(wires)
        if not modes:
            open_qubits += qubits
    return Query(parts[-1][1], finish, open_qubits=open_qubits)


@query.register
def _von_neumann_entropy(mp: stock.VnEntropyMP, circuit: Circuit) -> Query:
    """Ask for the entropy of some wires, or of all the qubits if none is named."""
    return _sum_of_entropies(mp, circuit, [(1, tuple(mp.wires.labels) or qubits_of(mp, circuit))])


@query.register
def _mutual_information(mp: stock.MutualInfoMP, circuit: Circuit) -> Query:
    """Ask for S(A) + S(B) − S(AB)."""
    first, second = (tuple(side.labels) for side in mp.raw_wires)
    return _sum_of_entropies(mp, circuit, [(1, first), (1, second), (-1, first + second)])


@query.register
def _log_negativity(mp: hybrid.LogNegativityMP, circuit: Circuit) -> Query:
    """Ask for the logarithmic negativity between the first `count` wires and the others."""
    wires = tuple(mp.wires.labels)
    count = mp.options["count"]

    def finish(reading: Reading) -> Array:
        first, second = wires[:count], wires[count:]
        in_nats = figures.log_negativity(reading.state, first, second, reading.estimates)
        return in_nats / mp.options["unit"]

    return Query(wires, finish)


@query.register
def _state(mp: stock.StateMP, circuit: Circuit) -> Query:
    """Ask for the state: an array for qubits alone, or else a `HybridState` per batch member."""
    wires = tuple(mp.wires.labels) or circuit.wires

    def finish(reading: Reading) -> Any:
        qubits, modes = circuit.split(wires)
        if not modes:
            return _qubit_state(reading, qubits, circuit)
        # The other wires are traced out. "records" only labels the variables that they become.
        state = reduced(reading.state, wires, "records")
        # It is normalised by its scale. The estimates are announced by this run, and not again.
        state = replace(
            state, log_scale=-xp.log(reading.readout.norm), error=state.error._replace(estimates=())
        )
        # Each member becomes a state of its own, whose limits need not allow for the others.
        state = state.with_limits(replace(state.limits, members=1))
        has_fock_form = bool(state.register.levels)
        results = []
        for index, place_in_batch in enumerate(reading.members):
            rerun = GaussianRerun.of(circuit, wires, place_in_batch) if has_fock_form else None
            member = without_dim_frames(state.members(np.array([index])))
            results.append(HybridState._of(member, qubits, modes, circuit.settings.hbar, rerun))
        return results

    return Query(wires, finish)


@query.register
def _in_number_basis(mp: NumberBasisMP, circuit: Circuit) -> Query:
    """Ask for hybridlane's state vector or density matrix, with one cutoff for all the modes."""
    wires = tuple(mp.wires.labels) or circuit.wires

    def finish(reading: Reading) -> Array:
        qubits, modes = circuit.split(wires)
        state = reduced(reading.state, wires, "records")
        state = merged(in_photon_numbers(state, modes))
        cutoff = max((state.register.levels[mode] for mode in modes), default=1)
        rows = state.register.with_levels(dict.fromkeys(state.sides(modes), cutoff))
        if mp.is_matrix:
            readout = Readout(state.with_register(rows), open_qubits=qubits)
            return reading.per_norm(readout.density_matrix(wires))
        if not state.is_pure:
            raise DeviceError(
                "hybridlane.state() is not supported for this circuit on hlcog.hybrid: the state "
                "must be pure, but noise or a measurement can mix it. Use its density_matrix."
            )
        amplitudes = rows.unpin(qubits).summed().ending_with(wires).amplitudes[:, 0, 0]
        return amplitudes * _ket_factor(state, reading)

    return Query(wires, finish)


def _qubit_state(reading: Reading, qubits: Labels, circuit: Circuit) -> Array:
    """Return the state vector, or the density matrix if the circuit can leave these qubits mixed.

    The choice depends on the operations and not on their numbers, so that the shape is fixed.
    """
    state = reading.state
    if circuit.translator.mixes or set(circuit.wires) - set(qubits):
        return reading.per_norm(Readout(state, open_qubits=qubits).density_matrix(qubits))
    # The amplitudes have the axes (batch, rows, ensemble, basis states). A pure state of qubits
    # has one ket in its ensemble, and one row once no qubit is pinned to a definite bit.
    rows = state.register.unpin(qubits).ending_with(qubits)
    return rows.amplitudes[:, 0, 0] * _ket_factor(state, reading)


def _ket_factor(state: State, reading: Reading) -> Array:
    """Return e^c / √norm, of shape (batch, 1), for a ket whose one Gaussian is the constant e^c."""
    return xp.exp(state.gaussians.c) / xp.sqrt(reading.readout.norm)[:, None]


@query.register
def _purity(mp: stock.PurityMP, circuit: Circuit) -> Query:
    """Ask for tr ρ² / (tr ρ)² on some wires."""
    wires = tuple(mp.wires.labels) or circuit.wires

    def finish(reading: Reading) -> Array:
        squared = two_states.purity(reading.state, wires, not circuit.split(wires)[1])
        rounding.check_purity(reading.state, reading.readout, reading.estimates)
        return within_unit_interval(reading.per_norm(reading.per_norm(squared)))

    return Query(wires, finish)


@query.register
def _postselection_probability(mp: hybrid.PostselectionProbabilityMP, circuit: Circuit) -> Query:
    """Ask for the trace of the state, which is a density if a continuous outcome is selected."""

    def finish(reading: Reading) -> Array:
        if circuit.postselections is None:
            return 1 + 0 * reading.readout.norm  # This is exactly 1, with a derivative of zero.
        probability = xp.exp(xp.log(reading.readout.norm) + reading.state.log_scale)
        return probability if circuit.has_density else within_unit_interval(probability)

    return Query((), finish)


@query.register
def _fock_probabilities(mp: hybrid.FockProbsMP, circuit: Circuit) -> Query:
    """Ask for the joint probabilities of bits and photon numbers, with one axis for each wire."""
    shape = circuit.fock_shape(mp)
    wires = mp.wires.labels
    cutoff = mp.options["cutoff"]
    qubits, modes = circuit.split(wires)
    # The engine's table has a batch axis, then the qubits, and then the modes.
    axes = [1 + (qubits + modes).index(wire) for wire in wires]

    def finish(reading: Reading) -> Array:
        def entries(state: State) -> Array:
            return reading.per_norm(number_basis.probabilities(state, qubits, modes, cutoff))

        table = rounding.checked_entries(entries, reading.state, reading.estimates)
        table = table.reshape(-1, *(2,) * len(qubits), *(cutoff,) * len(modes))
        return within_unit_interval(table.transpose((0, *axes)).reshape(-1, *shape))

    return Query(wires, finish)


@unrecorded()
def fidelity_target(mp: hybrid.FidelityMP, circuit: Circuit) -> State:
    """Prepare, from the vacuum, the state that `hlcog.fidelity` compares with."""
    limits = circuit.settings.limits
    translator = Translator(circuit.settings.hbar, limits)
    stage = Stage(mp, translator.translate(mp.obs))
    circuit.translator.declare(mp, tuple(translator.qubits), tuple(translator.modes))
    if translator.batch:
        circuit.translator.broadcast("fidelity", translator.batch)
    with unlocked():
        return Simulation([stage]).run(State.vacuum(limits))


@query.register
def _fidelity(mp: hybrid.FidelityMP, circuit: Circuit) -> Query:
    """Ask for the fidelity with a target σ, which is just tr ρσ if σ is pure."""
    target = fidelity_target(mp, circuit)
    wires = mp.wires.labels
    target_norm = Readout(target).norm
    is_pure = figures.is_pure(target, wires)

    def finish(reading: Reading) -> Array:
        targets, norms = Members(reading.members)((target, target_norm))
        if not is_pure:
            fidelity = figures.fidelity(targets, reading.state, wires, reading.estimates)
            return within_unit_interval(fidelity)
        overlap = two_states.fidelity(targets, reading.state, wires)
        return within_unit_interval(reading.per_norm(overlap) / norms)

    return Query(wires, finish)


@query.register
def _effective_squeezing(mp: hybrid.EffectiveSqueezingMP, circuit: Circuit) -> Query:
    """Ask for the effective squeezing of a grid state, from the means of its two stabilisers."""

    def finish(reading: Reading) -> Array:
        error = rounding.truncation_distance(reading.state, reading.readout.norm)
        nonlinear_checks.check_logarithms(reading.means, reading.state, error, reading.estimates)
        return decibels(reading.means, mp.options["amplitude"])

    return Query(mp.wires.labels, finish, stabilisers(mp, circuit))


@query.register
def _wigner(mp: hybrid.WignerMP, circuit: Circuit) -> Query:
    """Ask for W(x, p) = W₁(x/√ħ, p/√ħ) / ħ, where W₁ is the engine's function, at ħ = 1."""
    mode = mode_of(mp, circuit)
    hbar = circuit.settings.hbar
    x = np.array(mp.options["x"]) / hbar**0.5
    p = np.array(mp.options["p"]) / hbar**0.5

    def finish(reading: Reading) -> Array:
        def values(state: State) -> Array:
            return reading.per_norm(phase_space.wigner(state, mode, x, p))

        return rounding.checked_points(values, reading.state, reading.estimates) / hbar

    return Query((mode,), finish)
