"""What each measurement needs from the shots, and how its result follows from them."""

from collections.abc import Callable, Sequence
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

from .. import measurements as own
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
from .exact_results import decibels, measured_bits, qubits_of, stabilisers

_INVALID = np.iinfo(np.int32).min  # PennyLane's mark for a lost shot, where shapes are fixed


class Tally(NamedTuple):
    """The shots of one entry of a shot vector."""

    values: Sequence[np.ndarray]  # one array per piece, for the shots that passed
    passed: float  # the fraction that passed the post-selections, times any density
    padded_to: int = 0


@dataclass(slots=True)
class Statistic:
    pieces: Sequence[ShotFunction]
    finish: Callable[[Tally], Any]


def _count(values: np.ndarray) -> int:
    if not len(values):
        raise PostselectionError(
            "An average needs at least one shot, but none passed the post-selections. Take more "
            'shots, or pass postselect_mode="fill-shots" to the QNode.'
        )
    return len(values)


def _mean(values: np.ndarray) -> Any:
    return values.sum(axis=0) / _count(values)


@singledispatch
def statistic(mp: MeasurementProcess, circuit: Circuit) -> Statistic:
    if not isinstance(mp, stock.SampleMeasurement):
        raise DeviceError(
            f"The measurement {mp} is not accepted with finite shots on hlcog.hybrid: it needs "
            "the whole state, and is not supported by sampling. Run it with shots=None."
        )
    qubits = qubits_of(mp, circuit)
    order = qml.wires.Wires(qubits)
    return Statistic([_turned_bits(mp, circuit)], lambda t: mp.process_samples(t.values[0], order))


def _wire_piece(wires: Labels, circuit: Circuit) -> ShotFunction:
    """A bit for each qubit and a photon number for each mode."""
    qubits, modes = circuit.split(wires)
    if not wires:
        return ShotFunction({}, lambda _: np.zeros(0, int))
    setting: bases.Setting = {**dict.fromkeys(qubits, BIT), **dict.fromkeys(modes, PHOTONS)}
    return ShotFunction(
        setting, lambda samples: np.stack([samples[wire] for wire in wires], axis=1)
    )


def _turned_bits(mp: MeasurementProcess, circuit: Circuit) -> ShotFunction:
    """The bits of a measurement's qubits, after its diagonalising gates."""
    piece = _wire_piece(qubits_of(mp, circuit), circuit)
    gates = mp.diagonalizing_gates()
    clusters = [gate.wires.labels for gate in gates]
    if any(len(wires) > 1 for wires in clusters):
        clusters = [mp.wires.labels]
    for wires in dict.fromkeys(clusters):
        tape = qml.tape.QuantumScript([gate for gate in gates if gate.wires[0] in wires])
        piece.bases.update(bases.in_basis(wires, qml.matrix(tape, wire_order=wires)))
    return piece


def _signal_piece(signal: Signal) -> ShotFunction:
    wires = signal.wires
    setting: bases.Setting = dict.fromkeys(wires.qubits, BIT)
    setting.update(dict.fromkeys(wires.photons, PHOTONS))
    setting.update(dict.fromkeys(wires.positions, Quadrature(0.0)))
    return ShotFunction(setting, signal.on_samples)


def _shot_values(mp: MeasurementProcess, circuit: Circuit) -> ShotFunction:
    """The value that one shot gives to a measurement, or `NotDiagonal`."""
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
        circuit.settings.limits.require_entries(4 ** len(mp.wires))
        piece = bases.matrix_piece(mp.wires.labels, qml.matrix(mp.obs, mp.wires))
    return _real(piece) if is_hermitian(mp.obs, circuit.translator) else piece


def _real(piece: ShotFunction) -> ShotFunction:
    return ShotFunction(piece.bases, lambda samples: np.real(piece.value(samples)))


def _not_measurable(mp: MeasurementProcess) -> DeviceError:
    return DeviceError(
        f"{mp} is not supported on hlcog.hybrid with shots: each shot must read one quadrature or "
        "the photon number of each mode. Apply gates that bring the observable to that form, take "
        "qml.expval if it is a polynomial, or run it with shots=None."
    )


def _raw(mp: MeasurementProcess, circuit: Circuit) -> ShotFunction:
    try:
        return replace(_shot_values(mp, circuit), is_raw=True)
    except NotDiagonal:
        raise _not_measurable(mp) from None


@statistic.register
def _samples(mp: stock.SampleMP, circuit: Circuit) -> Statistic:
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
    piece = _raw(mp, circuit)
    all_bits = all(isinstance(basis, bases.Eigenbasis) for basis in piece.bases.values())
    if mp.all_outcomes and not all_bits:
        raise DeviceError(
            f"{mp} is not supported on hlcog.hybrid: all_outcomes needs finitely many outcomes, "
            "and a mode has endless ones. Leave it False, or use hlcog.fock_probs."
        )

    def tallied(values: np.ndarray) -> dict[Any, np.int64]:
        found, counts = np.unique(values, axis=0, return_counts=True)
        keys = found.tolist()
        if values.ndim > 1:
            keys = [("" if all_bits else ",").join(map(str, key)) for key in keys]
        return dict(zip(keys, counts, strict=True))

    def finish(tally: Tally) -> dict[Any, np.int64]:
        if not mp.all_outcomes:
            return tallied(tally.values[0])
        circuit.settings.limits.require_outcomes(ways := 1 << len(piece.bases))
        bits = unpack(np.arange(ways), len(piece.bases)).T.astype(int)
        possible = tallied(evaluated(piece, dict(zip(piece.bases, bits, strict=True)), ways))
        return {**dict.fromkeys(possible, np.int64(0)), **tallied(tally.values[0])}

    return Statistic([piece], finish)


def evaluated(piece: ShotFunction, samples: Samples, count: int) -> np.ndarray:
    """A piece's value in each of `count` shots, also when it is a constant."""
    if not piece.bases:
        return np.repeat(np.asarray(piece.value({}))[None], count, axis=0)
    # With no shots, one made-up shot gives the shape and the type.
    samples = samples if count else {wire: np.zeros(1, int) for wire in samples}
    return np.asarray(piece.value(samples))[:count]


@statistic.register(stock.ExpectationMP)
@statistic.register(stock.VarianceMP)
def _moments(mp: MeasurementProcess, circuit: Circuit) -> Statistic:
    variance = isinstance(mp, stock.VarianceMP)
    if mp.obs is None or variance:
        try:
            piece = _shot_values(mp, circuit)
        except NotDiagonal:
            pass
        else:

            def from_values(tally: Tally) -> Any:
                mean = _mean(values := tally.values[0])
                deviations = np.abs(values - mean) if mp.obs is None else values - mean
                return _mean(deviations**2) if variance else mean

            return Statistic([piece], from_values)

    operator = operator_of(mp.obs, circuit.translator)
    hermitian = is_hermitian(mp.obs, circuit.translator)
    try:
        first = bases.estimators(operator)
        second = bases.estimators(operator @ operator) if variance else []
    except NotDiagonal:
        raise _not_measurable(mp) from None

    def from_terms(tally: Tally) -> Any:
        means = [_mean(values) for values in tally.values]
        mean = sum(means[: len(first)], np.float64(0))
        result = sum(means[len(first) :]) - mean**2 if variance else mean
        return np.real(result) if hermitian else result + 0j

    return Statistic(first + second, from_terms)


def _histogram(slots: np.ndarray, size: int) -> np.ndarray:
    """The frequency of each slot below `size`."""
    return np.bincount(slots, minlength=size)[:size] / _count(slots)


@statistic.register
def _probabilities(mp: stock.ProbabilityMP, circuit: Circuit) -> Statistic:
    if mp.mv is not None:
        signal, size = measured_bits(mp, circuit)
        piece = _signal_piece(signal)
        return Statistic([piece], lambda tally: _histogram(tally.values[0].astype(int), size))
    piece = _turned_bits(mp, circuit)
    circuit.settings.limits.require_entries(size := 1 << len(piece.bases))
    return Statistic([piece], lambda tally: _histogram(pack(tally.values[0]), size))


@statistic.register
def _fock_probabilities(mp: own.FockProbsMP, circuit: Circuit) -> Statistic:
    shape = circuit.fock_shape(mp)
    circuit.settings.limits.require_entries(
        size := prod(shape), "Use a smaller cutoff, or fewer wires."
    )

    def finish(tally: Tally) -> np.ndarray:
        (values,) = tally.values
        slots = np.ravel_multi_index(values.T, shape, mode="clip")
        return _histogram(np.where((values < shape).all(axis=1), slots, size), size).reshape(shape)

    return Statistic([_wire_piece(mp.wires.labels, circuit)], finish)


@statistic.register
def _postselection_probability(mp: own.PostselectionProbabilityMP, circuit: Circuit) -> Statistic:
    return Statistic([], lambda tally: np.float64(tally.passed))


@statistic.register
def _effective_squeezing(mp: own.EffectiveSqueezingMP, circuit: Circuit) -> Statistic:
    def finish(tally: Tally) -> np.ndarray:
        means = [_mean(values) for values in tally.values]
        require_logarithms(*means)
        return np.asarray(decibels(means, mp.options["amplitude"]))

    return Statistic([bases.eigenvalues(each) for each in stabilisers(mp, circuit)], finish)


@statistic.register
def _schema_samples(mp: SchemaSampleMP, circuit: Circuit) -> Statistic:
    kinds = {wire: mp.basis_of(wire) for wire in mp.wires}
    circuit.translator.declare(mp, (), tuple(w for w, kind in kinds.items() if kind != "Discrete"))
    unit = circuit.settings.hbar**0.5

    def piece(wire: Any, kind: str) -> ShotFunction:
        if kind == "Position":
            return ShotFunction({wire: Quadrature(0.0)}, lambda samples: unit * samples[wire], True)
        if kind == "Coherent":
            return ShotFunction(
                {wire: bases.HETERODYNE}, lambda s: s[bases.partner(wire)] + 1j * s[wire], True
            )
        return ShotFunction(_wire_piece((wire,), circuit).bases, itemgetter(wire), True)

    pieces = [piece(*entry) for entry in kinds.items()]
    return Statistic(pieces, lambda tally: mp.result(dict(zip(kinds, tally.values, strict=True))))
