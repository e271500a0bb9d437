"""Evolve some axes of an array of amplitudes, and tie the result to its derivatives.

This is the entry point for evolutions in Fock form. Its three levels each call the next:

- `evolve_axes` takes a tensor. It gathers the evolved axes into one axis of *entries*, and all the
  others into one of *columns*, which evolve independently. A diagonal H needs only phases, and an
  infinite time is a steady state.
- `evolve_columns` takes an array (batch, entries, columns), and any finite times. It puts the batch
  members on one clock that starts at 0 and runs forwards.
- `evolve_to_times` runs the integrator once, and reads each result from it at its own time.

The numbers of levels change as the state does, so they are returned with it. A series of times
comes as a batch, in runs of `copies` consecutive members that differ only in their times. One
trajectory serves each such run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .. import xp
from ..fock.axes import concrete_value, with_levels
from ..fock.fock_truncation import FockTruncation
from ..fock.hamiltonians import bands_of, is_diagonal
from ..runtime.indexing import Index
from ..xp import Array
from .derivatives import autodiff
from .derivatives.adjoint_pass import AdjointRecord
from .drive import time_direction
from .generator import Generator
from .integrator import Integrator
from .outcomes import Drifted, DriftTest, Evolved
from .sampled_states import SampledStates
from .stationary.steady_state import solve_steady_state


def evolve_axes(
    tensor: Array,
    axes: Sequence[int],
    truncation: FockTruncation,
    generator: Generator,
    time: Array,
    copies: int = 1,
    drift_test: DriftTest | None = None,
) -> Array | Drifted:
    """Return a tensor after an evolution of some of its axes, whose sizes may change.

    Args:
        tensor: The amplitudes, with the batch on axis 0.
        axes: Those of the generator's wires, followed for an operator by those of their bra sides.
        truncation: Has a label for each axis of the tensor, and collects the errors.
        generator: What to evolve under.
        time: Shape (batch,). It may be negative for a ket, and infinite for an operator.
        copies: How many consecutive batch members differ only in their times.
        drift_test: Only with one can the outcome be `Drifted`. Infinite times ignore it.
    """
    columns, sizes, to_tensor = as_columns(tensor, axes, len(generator.wires))
    if not (generator.density or generator.drive) and is_diagonal(generator.hamiltonian):
        # No level is added, so this only refuses an array that is past the limits already.
        truncation.require(tensor, axes[0], tensor.shape[axes[0]])
        return to_tensor(columns * _diagonal_phases(generator, sizes, time), sizes)

    on_wires = replace(truncation, labels=[truncation.labels[axis] for axis in axes])
    outcome: Evolved | Drifted
    if np.isinf(concrete_value(time)).any():
        outcome = _evolve_with_infinite_times(columns, sizes, on_wires, generator, time)
    else:
        outcome = _evolve_until_drift(columns, sizes, on_wires, generator, time, copies, drift_test)
    if isinstance(outcome, Drifted):
        return outcome
    truncation.error = on_wires.error
    return to_tensor(outcome.amplitudes, outcome.sizes)


def as_columns(
    tensor: Array, axes: Sequence[int], wire_count: int
) -> tuple[Array, tuple[int, ...], Callable[[Array, tuple[int, ...]], Array]]:
    """Reshape a tensor to (batch, entries, columns), where the entries run over `axes`.

    Returns:
        That array; the levels of the first `wire_count` of the axes; and the function that reverses
        the reshaping, given such an array and its new levels.
    """
    other_axes = [axis for axis in range(1, len(tensor.shape)) if axis not in axes]
    other_sizes = [tensor.shape[axis] for axis in other_axes]
    order = (0, *axes, *other_axes)
    sides = len(axes) // max(wire_count, 1)

    def to_tensor(evolved: Array, sizes: tuple[int, ...]) -> Array:
        evolved = evolved.reshape(-1, *sizes * sides, *other_sizes)
        return evolved.transpose(tuple(np.argsort(order).tolist()))

    columns = tensor.transpose(order).reshape(tensor.shape[0], -1, prod(other_sizes))
    return columns, tuple(tensor.shape[axis] for axis in axes[:wire_count]), to_tensor


def _diagonal_phases(generator: Generator, sizes: tuple[int, ...], time: Array) -> Array:
    """Return the diagonal of exp(−iHt) for a diagonal H, with shape (batch, entries, 1)."""
    hamiltonian = generator.hamiltonian
    degree = max(polynomial.degree for polynomial in hamiltonian.terms.values())
    # The largest matrix element tells `times` whether the phases need more than 16 digits.
    largest_element = max(sizes) ** (degree / 2)
    exponent = hamiltonian.times(-1j * time, largest_element)
    (diagonal,) = bands_of(exponent, generator.wires, sizes).values.values()
    phases = xp.exp(xp.rounded_exponent(diagonal))
    return xp.broadcast(phases, (phases.shape[0], *sizes)).reshape(-1, prod(sizes), 1)


def with_finite_times(time: Array, instead: np.ndarray) -> Array:
    """Return `time` (batch,) with the one value in `instead` wherever it is infinite."""
    # Indexing keeps the derivatives of the finite times, where a product with 0 would give NaN.
    index = np.where(np.isinf(concrete_value(time)), 0, 1 + np.arange(time.shape[0]))
    return xp.take(xp.concatenate([instead, time], 0), index, 0)


def on_forward_clock(
    generator: Generator, time: Array, copies: int
) -> tuple[Generator, Array, int]:
    """Return an equal evolution on a clock that starts at 0 and runs forwards.

    A negative time becomes a positive one under −H. If all the times have one sign, the generator
    keeps one member for each run of `copies`. Otherwise the copies no longer share a generator.

    Returns:
        The generator, the durations |t|, and how many of those share each of its members.
    """
    sign = time_direction(concrete_value(time))
    has_one_direction = len(sign) == 1
    if copies > 1 and has_one_direction:
        generator = generator.members(np.arange(0, time.shape[0], copies))
    hamiltonian = generator.hamiltonian
    if sign.min() < 0:
        hamiltonian = hamiltonian.scaled(sign)
    drive = generator.drive and generator.drive.on_own_clock(concrete_value(time))
    forward = replace(generator, hamiltonian=hamiltonian, drive=drive)
    return forward, time * sign, copies if has_one_direction else 1


def _evolve_with_infinite_times(
    columns: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    time: Array,
) -> Evolved:
    """Give the members with an infinite time their steady state, and evolve the others."""
    is_infinite = np.isinf(concrete_value(time))
    steady, steady_sizes = solve_steady_state(columns, sizes, truncation, generator, evolve_columns)
    if is_infinite.all():
        return Evolved(steady, steady_sizes)
    finite_time = with_finite_times(time, np.zeros(1))
    evolved, evolved_sizes = evolve_columns(columns, sizes, truncation, generator, finite_time)
    # These are operators, so the levels are repeated for the bra side.
    common_sizes = tuple(map(max, steady_sizes, evolved_sizes))
    steady = with_levels(steady, steady_sizes * 2, common_sizes * 2)
    evolved = with_levels(evolved, evolved_sizes * 2, common_sizes * 2)
    is_steady = is_infinite[:, None, None]
    return Evolved(steady * is_steady + evolved * ~is_steady, common_sizes)


def evolve_columns(
    columns: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    time: Array,
    copies: int = 1,
) -> Evolved:
    """Return an array (batch, entries, columns) after finite times (batch,), and its new levels.

    `sizes` has the present levels of each wire, and `truncation` a label for each.
    """
    outcome = _evolve_until_drift(columns, sizes, truncation, generator, time, copies, None)
    assert isinstance(outcome, Evolved)
    return outcome


def _evolve_until_drift(
    columns: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    time: Array,
    copies: int,
    drift_test: DriftTest | None,
) -> Evolved | Drifted:
    """Do the work of `evolve_columns`, unless the state fails a drift test."""
    generator, duration, copies = on_forward_clock(generator, time, copies)
    if copies > 1 and columns.shape[0] > 1:
        columns = xp.take(columns, np.arange(0, columns.shape[0], copies), 0)
    trajectory_count = max(columns.shape[0], generator.batch)
    if (
        trajectory_count > 1
        and copies == 1
        and np.ptp(concrete_value(duration))
        and not generator.drive
    ):
        # On one clock, every member would be run to the longest time. So each one's generator is
        # multiplied by its own time, and they all evolve for a unit of time.
        generator = replace(generator, scale=duration)
        duration = np.ones(1)
    result_count = max(trajectory_count, duration.shape[0])
    member = np.arange(result_count) // copies % trajectory_count
    return evolve_to_times(columns, sizes, truncation, generator, duration, member, drift_test)


def evolve_to_times(
    columns: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    duration: Array,
    member: Index,
    drift_test: DriftTest | None = None,
) -> Evolved | Drifted:
    """Evolve so that result i is the batch member `member[i]` after the time `duration[i]`.

    The generator must be on a clock that starts at 0 and runs forwards. The integrator always works
    on plain numbers. If an input is traced, the derivatives come from a backward pass over its
    steps where the array library accepts one. Otherwise the evolution is repeated with traced
    arrays, on the levels that the integrator has found.
    """
    trajectory_count = max(columns.shape[0], generator.batch)
    result_times = np.broadcast_to(concrete_value(duration), member.shape)
    stops, stop_of_result = np.unique(result_times, return_inverse=True)
    parameters = (duration, *generator.arrays)
    is_traced = xp.traced(columns, *parameters)
    has_backward_pass = is_traced and xp.takes_pull_backs(columns, *parameters)

    initial = np.broadcast_to(concrete_value(columns), (trajectory_count, *columns.shape[1:]))
    # Across a dense step the backward pass has only ∫ y λ† dt, for the costate λ. A drive's
    # coefficients need that integral weighted by powers of time.
    allows_dense_steps = not (has_backward_pass and generator.drive)
    integrator = Integrator(
        generator, initial, sizes, stops, truncation, allows_dense_steps, drift_test
    )
    record = AdjointRecord(integrator)
    samples = SampledStates(integrator, member, stop_of_result)
    steps = integrator.accepted_steps()
    for accepted in record.kept(steps) if has_backward_pass else steps:
        samples.add(accepted)
    if integrator.drifted is not None:
        return integrator.drifted

    if is_traced and not has_backward_pass:
        final_sizes = tuple(map(max, samples.levels, sizes))
        sides = 2 if generator.density else 1
        by_result = generator.members(member)
        columns = xp.take(columns, member % columns.shape[0], 0)
        columns = with_levels(columns, sizes * sides, final_sizes * sides)
        traced = autodiff.evolved(columns, by_result, final_sizes, duration, truncation.limits)
        return Evolved(traced, final_sizes)

    # A derivative by a parameter may lie in levels that the state leaves empty, so those are kept.
    evolved = samples.joined(trims=not xp.traced(*parameters))
    if not is_traced:
        return evolved
    drive_start = generator.drive.start if generator.drive else np.zeros(1)
    inputs = [columns, duration, drive_start]
    return _with_backward_pass(evolved, inputs, record, member, stop_of_result)


def _with_backward_pass(
    evolved: Evolved, inputs: list[Array], record: AdjointRecord, member: Index, stop: Index
) -> Evolved:
    """Tie a result to the initial states, the durations, the drive's start and the generator.

    `inputs` has the first three of those, and `record` the traced parts of the generator.
    """
    sizes = evolved.sizes

    def pull_back(cotangent: np.ndarray) -> list[np.ndarray]:
        *by_inputs, by_generator = record.pull_back(np.asarray(cotangent), sizes, member, stop)
        # An input that the whole batch shares gets the sum over the members.
        summed = [
            gradient if len(gradient) == array.shape[0] else gradient.sum(0)[None]
            for gradient, array in zip(by_inputs, inputs, strict=True)
        ]
        return [*summed, *by_generator]

    traced = xp.with_pull_back(evolved.amplitudes, [*inputs, *record.inputs], pull_back)
    return Evolved(traced, sizes)
