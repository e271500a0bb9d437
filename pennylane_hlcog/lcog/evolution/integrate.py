"""Evolve some axes of an array of amplitudes, and tie the result to its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .. import xp
from ..fock.axes import known, with_levels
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
    x: Array,
    axes: Sequence[int],
    truncation: FockTruncation,
    generator: Generator,
    time: Array,
    copies: int = 1,
    drift_test: DriftTest | None = None,
) -> Array | Drifted:
    """`axes` are those of the generator's wires, followed for an operator by their bra copies.

    The batch comes in runs of `copies` members that differ only in their times.
    """
    columns, sizes, restored = as_columns(x, axes, len(generator.wires))
    if not (generator.density or generator.drive) and is_diagonal(generator.hamiltonian):
        truncation.require(x, axes[0], x.shape[axes[0]])
        y = columns * _phases(generator, sizes, time)
    else:
        own = replace(truncation, labels=[truncation.labels[axis] for axis in axes])
        if np.isinf(known(time)).any():
            y, sizes = _with_endless_times(columns, sizes, own, generator, time)
        else:
            outcome = _evolve_until_drift(columns, sizes, own, generator, time, copies, drift_test)
            if isinstance(outcome, Drifted):
                return outcome
            y, sizes = outcome
        truncation.error = own.error
    return restored(y, sizes)


def as_columns(
    x: Array, axes: Sequence[int], wires: int
) -> tuple[Array, tuple[int, ...], Callable[[Array, tuple[int, ...]], Array]]:
    """(batch, entries of the axes, columns), the levels of the first `wires`, and the way back."""
    order = (0, *axes, *(k for k in range(1, len(x.shape)) if k not in axes))
    rest = [x.shape[k] for k in order[1 + len(axes) :]]

    def restored(y: Array, sizes: tuple[int, ...]) -> Array:
        y = y.reshape(-1, *sizes * (len(axes) // max(wires, 1)), *rest)
        return y.transpose(tuple(np.argsort(order).tolist()))

    columns = x.transpose(order).reshape(x.shape[0], -1, prod(rest))
    return columns, tuple(x.shape[axis] for axis in axes[:wires]), restored


def _phases(generator: Generator, sizes: tuple[int, ...], time: Array) -> Array:
    hamiltonian = generator.hamiltonian
    degree = max(polynomial.degree for polynomial in hamiltonian.terms.values())
    exponent = hamiltonian.times(-1j * time, max(sizes) ** (degree / 2))
    (values,) = bands_of(exponent, generator.wires, sizes).values.values()
    factors = xp.exp(xp.rounded_exponent(values))
    return xp.broadcast(factors, (factors.shape[0], *sizes)).reshape(-1, prod(sizes), 1)


def with_finite_times(time: Array, instead: np.ndarray) -> Array:
    """With one finite time for each that is endless."""
    index = np.where(np.isinf(known(time)), 0, 1 + np.arange(time.shape[0]))
    return xp.take(xp.concatenate([instead, time], 0), index, 0)


def on_forward_clock(
    generator: Generator, time: Array, copies: int
) -> tuple[Generator, Array, int]:
    """The same on a clock that starts at 0 and runs forwards, and without copies of its members."""
    sign = time_direction(known(time))
    if copies > 1 and len(sign) == 1:
        generator = generator.members(np.arange(0, time.shape[0], copies))
    H = generator.hamiltonian.scaled(sign) if sign.min() < 0 else generator.hamiltonian
    drive = generator.drive and generator.drive.on_own_clock(known(time))
    return (
        replace(generator, hamiltonian=H, drive=drive),
        time * sign,
        copies if len(sign) == 1 else 1,
    )


def _with_endless_times(
    x: Array, sizes: tuple[int, ...], truncation: FockTruncation, generator: Generator, time: Array
) -> tuple[Array, tuple[int, ...]]:
    is_endless = np.isinf(known(time))
    limit, final = solve_steady_state(x, sizes, truncation, generator, evolve_columns)
    if is_endless.all():
        return limit, final
    y, levels = evolve_columns(
        x, sizes, truncation, generator, with_finite_times(time, np.zeros(1))
    )
    both = tuple(map(max, final, levels))
    limit, y = with_levels(limit, final * 2, both * 2), with_levels(y, levels * 2, both * 2)
    return limit * is_endless[:, None, None] + y * ~is_endless[:, None, None], both


def evolve_columns(
    x: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    time: Array,
    copies: int = 1,
) -> tuple[Array, tuple[int, ...]]:
    """For x of shape (batch, entries, columns): the same afterwards, and its numbers of levels."""
    outcome = _evolve_until_drift(x, sizes, truncation, generator, time, copies, None)
    assert isinstance(outcome, Evolved)
    return outcome


def _evolve_until_drift(
    x: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    time: Array,
    copies: int,
    drift_test: DriftTest | None,
) -> Evolved | Drifted:
    generator, duration, copies = on_forward_clock(generator, time, copies)
    if copies > 1 and x.shape[0] > 1:
        x = xp.take(x, np.arange(0, x.shape[0], copies), 0)
    times, members = known(duration), max(x.shape[0], generator.batch)
    if members > 1 and copies == 1 and np.ptp(times) and not generator.drive:
        # Members with their own generators and their own times all evolve for a unit of time.
        generator, duration, times = replace(generator, scale=duration), np.ones(1), np.ones(1)
    member = np.arange(max(members, len(times))) // copies % members
    return evolve_to_times(x, sizes, truncation, generator, duration, member, drift_test)


def evolve_to_times(
    x: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    duration: Array,
    member: Index,
    drift_test: DriftTest | None = None,
) -> Evolved | Drifted:
    """Result i is `member[i]` after its duration, for a generator on its own clock."""
    members = max(x.shape[0], generator.batch)
    stops, stop = np.unique(np.broadcast_to(known(duration), member.shape), return_inverse=True)
    arrays = x, duration, *generator.arrays
    is_traced = xp.traced(*arrays)
    pulls_back = is_traced and xp.takes_pull_backs(*arrays)
    first = np.broadcast_to(known(x), (members, *x.shape[1:]))
    integrator = Integrator(
        generator, first, sizes, stops, truncation, not (pulls_back and generator.drive), drift_test
    )
    recording, results = AdjointRecord(integrator), SampledStates(integrator, member, stop)
    for leg in (
        recording.kept(integrator.accepted_steps()) if pulls_back else integrator.accepted_steps()
    ):
        results.add(leg)
    if integrator.drifted is not None:
        return integrator.drifted
    if is_traced and not pulls_back:
        final = tuple(map(max, results.levels, sizes))
        sides, own = 1 + generator.density, generator.members(member)
        x = with_levels(xp.take(x, member % x.shape[0], 0), sizes * sides, final * sides)
        return Evolved(autodiff.evolved(x, own, final, duration, truncation.limits), final)
    # A derivative may lie in the levels that are empty, which the probes fill next.
    result, final = results.joined(trims=not xp.traced(*arrays[1:]))
    if not is_traced:
        return Evolved(result, final)
    start = generator.drive.start if generator.drive else np.zeros(1)

    def pull_back(g: np.ndarray) -> list[np.ndarray]:
        *own, inputs = recording.pull_back(np.asarray(g), final, member, stop)
        pairs = zip(own, (x, duration, start), strict=True)
        return [*(d if len(d) == v.shape[0] else d.sum(0)[None] for d, v in pairs), *inputs]

    return Evolved(
        xp.with_pull_back(result, [x, duration, start, *recording.inputs], pull_back), final
    )
