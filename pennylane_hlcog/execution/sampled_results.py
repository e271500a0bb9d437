"""What each kind of measurement needs from the shots, and how its result follows from them.

`statistic` dispatches on the class of the measurement, and returns a `Statistic`. That lists some
*pieces*, each a function of one shot in certain bases (see `bases.py`). `sampled.py` draws the
shots, evaluates the pieces, and gives their values to the statistic's `finish`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import singledispatch
from math import prod
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane import measurements as stock
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess

from .. import measurements as hybrid
from ..lcog.readout.nonlinear_checks import require_logarithms
from ..lcog.runtime.errors import PostselectionError
from ..lcog.runtime.indexing import pack, unpack
from ..lcog.runtime.labels import Labels
from ..lcog.runtime.parallel import warn
from ..ops.foreign.hybridlane import SchemaSampleMP
from ..ops.outcomes.outcome import combined
from ..ops.outcomes.records import Signal
from ..translation.observables import is_hermitian, operator_of
from . import bases
from .bases import BIT, PHOTONS, NotDiagonal, Quadrature, Samples, ShotFunction
from .circuit import Circuit
from .measured import decibels, measured_bits, qubits_of, stabilisers

_INVALID = np.iinfo(np.int32).min  # PennyLane's mark for a lost shot, where shapes are fixed


class Tally(NamedTuple):
    """The shots of one entry of a shot vector."""

    values: Sequence[np.ndarray]  # one array per piece, for the shots that passed
    passed: float  # the fraction that passed the post-selections, times any density
    padded_to: int = 0  # the length that samples must have, if their shape is fixed


@dataclass(slots=True)
class Statistic:
    """The pieces that one measurement needs, and the function that makes its result from them."""

    pieces: Sequence[ShotFunction]
    finish: Callable[[Tally], Any]


def _count(values: np.ndarray) -> int:
    """Return the number of shots to average over, which must not be zero."""
    if not len(values):
        raise PostselectionError(
            "An average needs at least one shot, but none passed the post-selections. Take more "
            'shots, or pass postselect_mode="fill-shots" to the QNode.'
        )
    return len(values)


def _mean(values: np.ndarray) -> Any:
    """Return the mean over the shots, which are on the first axis."""
    return values.sum(axis=0) / _count(values)


@singledispatch
def statistic(mp: MeasurementProcess, circuit: Circuit) -> Statistic:
    """Return the statistic of a measurement.

    This default serves a user's own `SampleMeasurement`, which is handed the bits of its qubits.
    """
    if not isinstance(mp, stock.SampleMeasurement):
        raise DeviceError(
            f"The measurement {mp} is not accepted with finite shots on hlcog.hybrid: it needs "
            "the whole state, and is not supported by sampling. Run it with shots=None."
        )
    qubits = qubits_of(mp, circuit)
    order = qml.wires.Wires(qubits)
    piece = _diagonalised_bits(mp, circuit)
    return Statistic([piece], lambda tally: mp.process_samples(tally.values[0], order))


def _wire_piece(wires: Labels, circuit: Circuit) -> ShotFunction:
    """Return the piece (shots, wires) of a bit for each qubit and a photon number for each mode."""
    qubits, modes = circuit.split(wires)
    if not wires:
        return ShotFunction({}, lambda _: np.zeros(0, int))
    setting: bases.Setting = {**dict.fromkeys(qubits, BIT), **dict.fromkeys(modes, PHOTONS)}
    return ShotFunction(
        setting, lambda samples: np.stack([samples[wire] for wire in wires], axis=1)
    )


def _diagonalised_bits(mp: MeasurementProcess, circuit: Circuit) -> ShotFunction:
    """Return the piece of the bits of a measurement's qubits, after its diagonalising gates."""
    piece = _wire_piece(qubits_of(mp, circuit), circuit)
    gates = mp.diagonalizing_gates()
    # Gates on single qubits give each its own basis, which other measurements can then share.
    clusters = [gate.wires.labels for gate in gates]
    if any(len(wires) > 1 for wires in clusters):
        clusters = [mp.wires.labels]
    for wires in dict.fromkeys(clusters):
        tape = qml.tape.QuantumScript([gate for gate in gates if gate.wires[0] in wires])
        piece.bases.update(bases.in_basis(wires, qml.matrix(tape, wire_order=wires)))
    return piece


def _signal_piece(signal: Signal) -> ShotFunction:
    """Return the piece of a function of mid-circuit outcomes, read from their hidden wires."""
    wires = signal.wires
    setting: bases.Setting = dict.fromkeys(wires.qubits, BIT)
    setting.update(dict.fromkeys(wires.photons, PHOTONS))
    setting.update(dict.fromkeys(wires.positions, Quadrature(0.0)))
    return ShotFunction(setting, signal.on_samples)


def _shot_values(mp: MeasurementProcess, circuit: Circuit) -> ShotFunction:
    """Return the piece of the value that each shot gives a measurement, or raise `NotDiagonal`."""
    if isinstance(mp.mv, list):
        return _signal_piece(circuit.translator.signal(combined(lambda *values: values, *mp.mv)))
    if mp.mv is not None:
        return _signal_piece(circuit.translator.signal(mp.mv))
    if mp.obs is None and mp.eigvals() is None:
        return _wire_piece(tuple(mp.wires.labels) or circuit.wires, circuit)
    if mp.obs is None:
        return bases.matrix_piece(qubits_of(mp, circuit), np.diag(mp.eigvals()))
    try:
        piece = bases.eigenvalues(operator_of(mp.obs, circuit.translator))
    except NotDiagonal:
        if circuit.split(mp.wires.labels)[1]:
            raise
        # On qubits alone, terms that do not commute can be diagonalised as one matrix.
        circuit.settings.limits.require_entries(4 ** len(mp.wires))
        piece = bases.matrix_piece(mp.wires.labels, qml.matrix(mp.obs, mp.wires))
    return _real(piece) if is_hermitian(mp.obs, circuit.translator) else piece


def _real(piece: ShotFunction) -> ShotFunction:
    """Return the real part of a piece."""
    return ShotFunction(piece.bases, lambda samples: np.real(piece.value(samples)))


def _not_measurable(mp: MeasurementProcess) -> DeviceError:
    """Return the error for an observable that no choice of bases can measure."""
    return DeviceError(
        f"{mp} is not supported on hlcog.hybrid with shots: each shot must read one quadrature or "
        "the photon number of each mode. Apply gates that bring the observable to that form, take "
        "qml.expval if it is a polynomial, or run it with shots=None."
    )


def _raw(mp: MeasurementProcess, circuit: Circuit) -> ShotFunction:
    """Return the piece of a measurement whose single shots the user sees."""
    try:
        return replace(_shot_values(mp, circuit), is_raw=True)
    except NotDiagonal:
        raise _not_measurable(mp) from None


@statistic.register
def _samples(mp: stock.SampleMP, circuit: Circuit) -> Statistic:
    """Ask for the value of each shot, padded for the lost shots if the shape is fixed."""

    def finish(tally: Tally) -> np.ndarray:
        (values,) = tally.values
        if mp.numeric_type not in (int, float):
            values = values.astype(mp.numeric_type)
        if len(values) >= tally.padded_to:
            return values
        warn(
            UserWarning(
                f"Shapes are fixed under JAX, so {mp} is padded with {_INVALID} for the shots that "
                'failed a post-selection. Pass postselect_mode="fill-shots" to the QNode.'
            )
        )
        padding = np.full((tally.padded_to - len(values), *values.shape[1:]), _INVALID)
        return np.concatenate([values, padding])

    return Statistic([_raw(mp, circuit)], finish)


@statistic.register
def _counts(mp: stock.CountsMP, circuit: Circuit) -> Statistic:
    """Ask how often each value occurs. Bits are joined as "01", and other numbers as "0,12"."""
    piece = _raw(mp, circuit)
    all_bits = all(isinstance(basis, bases.Eigenbasis) for basis in piece.bases.values())
    if mp.all_outcomes and not all_bits:
        raise DeviceError(
            f"{mp} is not supported on hlcog.hybrid: all_outcomes needs finitely many outcomes, "
            "and a mode has infinitely many. Leave it False, or use hlcog.fock_probs."
        )
    separator = "" if all_bits else ","

    def counted(values: np.ndarray) -> dict[Any, np.int64]:
        distinct, counts = np.unique(values, axis=0, return_counts=True)
        keys = distinct.tolist()
        if values.ndim > 1:
            keys = [separator.join(map(str, key)) for key in keys]
        return dict(zip(keys, counts, strict=True))

    def finish(tally: Tally) -> dict[Any, np.int64]:
        if not mp.all_outcomes:
            return counted(tally.values[0])
        # The possible values are found from one made-up shot for each pattern of the bits.
        pattern_count = 1 << len(piece.bases)
        circuit.settings.limits.require_outcomes(pattern_count)
        bits = unpack(np.arange(pattern_count), len(piece.bases)).T.astype(int)
        patterns = dict(zip(piece.bases, bits, strict=True))
        possible = counted(evaluated(piece, patterns, pattern_count))
        return {**dict.fromkeys(possible, np.int64(0)), **counted(tally.values[0])}

    return Statistic([piece], finish)


def evaluated(piece: ShotFunction, samples: Samples, count: int) -> np.ndarray:
    """Return a piece's value in each of `count` shots, also when it is a constant."""
    if not piece.bases:
        return np.repeat(np.asarray(piece.value({}))[None], count, axis=0)
    # With no shots, one made-up shot gives the shape and the type.
    samples = samples if count else {wire: np.zeros(1, int) for wire in samples}
    return np.asarray(piece.value(samples))[:count]


@statistic.register(stock.ExpectationMP)
@statistic.register(stock.VarianceMP)
def _moments(mp: MeasurementProcess, circuit: Circuit) -> Statistic:
    """Ask for a mean or a variance.

    A variance is taken of the shots' own values where they have them, so that it is not negative.
    """
    is_variance = isinstance(mp, stock.VarianceMP)
    if mp.obs is None or is_variance:
        with suppress(NotDiagonal):
            return _moments_of_values(mp, _shot_values(mp, circuit), is_variance)
    return _moments_by_terms(mp, circuit, is_variance)


def _moments_of_values(mp: MeasurementProcess, piece: ShotFunction, is_variance: bool) -> Statistic:
    """Ask for the mean or the variance of one piece.

    As without shots, a complex outcome m has the variance <|m − <m>|²>, and an observable O has
    <(O − <O>)²>.
    """

    def finish(tally: Tally) -> Any:
        values = tally.values[0]
        mean = _mean(values)
        if not is_variance:
            return mean
        deviations = np.abs(values - mean) if mp.obs is None else values - mean
        return _mean(deviations**2)

    return Statistic([piece], finish)


def _moments_by_terms(mp: MeasurementProcess, circuit: Circuit, is_variance: bool) -> Statistic:
    """Ask for <O>, or for <O²> − <O>², with each term estimated in bases of its own."""
    operator = operator_of(mp.obs, circuit.translator)
    is_real = is_hermitian(mp.obs, circuit.translator)
    try:
        mean_pieces = bases.estimators(operator)
        square_pieces = bases.estimators(operator @ operator) if is_variance else []
    except NotDiagonal:
        raise _not_measurable(mp) from None

    def finish(tally: Tally) -> Any:
        means = [_mean(values) for values in tally.values]
        mean = sum(means[: len(mean_pieces)], np.float64(0))
        result = sum(means[len(mean_pieces) :]) - mean**2 if is_variance else mean
        return np.real(result) if is_real else result + 0j

    return Statistic(mean_pieces + square_pieces, finish)


def _histogram(slots: np.ndarray, size: int) -> np.ndarray:
    """Return the fraction of all the shots that fell in each slot below `size`."""
    return np.bincount(slots, minlength=size)[:size] / _count(slots)


@statistic.register
def _probabilities(mp: stock.ProbabilityMP, circuit: Circuit) -> Statistic:
    """Ask for the frequency of each pattern of some qubits, or of some mid-circuit bits."""
    if mp.mv is not None:
        signal, size = measured_bits(mp, circuit)
        piece = _signal_piece(signal)
        return Statistic([piece], lambda tally: _histogram(tally.values[0].astype(int), size))
    piece = _diagonalised_bits(mp, circuit)
    size = 1 << len(piece.bases)
    circuit.settings.limits.require_entries(size)
    return Statistic([piece], lambda tally: _histogram(pack(tally.values[0]), size))


@statistic.register
def _fock_probabilities(mp: hybrid.FockProbsMP, circuit: Circuit) -> Statistic:
    """Ask for the frequencies of bits and photon numbers, with one axis for each wire."""
    shape = circuit.fock_shape(mp)
    size = prod(shape)
    circuit.settings.limits.require_entries(size, "Use a smaller cutoff, or fewer wires.")

    def finish(tally: Tally) -> np.ndarray:
        (values,) = tally.values
        slots = np.ravel_multi_index(values.T, shape, mode="clip")
        # A shot beyond the cutoff goes to a spare slot, and so counts only towards the total.
        is_within_cutoff = (values < shape).all(axis=1)
        return _histogram(np.where(is_within_cutoff, slots, size), size).reshape(shape)

    return Statistic([_wire_piece(mp.wires.labels, circuit)], finish)


@statistic.register
def _postselection_probability(
    mp: hybrid.PostselectionProbabilityMP, circuit: Circuit
) -> Statistic:
    """Ask for the fraction of the shots that passed the post-selections."""
    return Statistic([], lambda tally: np.float64(tally.passed))


@statistic.register
def _effective_squeezing(mp: hybrid.EffectiveSqueezingMP, circuit: Circuit) -> Statistic:
    """Ask for the effective squeezing of a grid state, from the means of its two stabilisers."""

    def finish(tally: Tally) -> np.ndarray:
        means = [_mean(values) for values in tally.values]
        require_logarithms(*means)
        return np.asarray(decibels(means, mp.options["amplitude"]))

    return Statistic(list(map(bases.eigenvalues, stabilisers(mp, circuit))), finish)


@statistic.register
def _schema_samples(mp: SchemaSampleMP, circuit: Circuit) -> Statistic:
    """Ask for hybridlane's samples, for which a schema names the basis of each wire."""
    kinds = {wire: mp.basis_of(wire) for wire in mp.wires}
    modes = tuple(wire for wire, kind in kinds.items() if kind != "Discrete")
    circuit.translator.declare(mp, (), modes)
    unit = circuit.settings.hbar**0.5

    def piece(wire: Any, kind: str) -> ShotFunction:
        def position(samples: Samples) -> np.ndarray:
            return np.asarray(unit * samples[wire])

        def amplitude(samples: Samples) -> np.ndarray:
            return samples[bases.partner(wire)] + 1j * samples[wire]

        if kind == "Position":
            return ShotFunction({wire: Quadrature(0.0)}, position, is_raw=True)
        if kind == "Coherent":
            return ShotFunction({wire: bases.HETERODYNE}, amplitude, is_raw=True)
        return ShotFunction(_wire_piece((wire,), circuit).bases, itemgetter(wire), is_raw=True)

    pieces = [piece(wire, kind) for wire, kind in kinds.items()]
    return Statistic(pieces, lambda tally: mp.result(dict(zip(kinds, tally.values, strict=True))))
