"""One envelope at many times, with its derivatives by its parameters."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from math import isqrt
from typing import Any

import autograd
import numpy as np
from autograd.tracer import isbox
from pennylane.exceptions import DeviceError

from ..lcog import xp
from ..lcog.fock.axes import known
from ..lcog.runtime.error_estimates import EPSILON
from ..lcog.xp import Array
from ..ops.parameters import is_traced
from ..ops.plumbing.functions import Function, converted, in_double_precision, library_of

# JAX compiles each operation again for each length, so it sees these alone.
_SHORT, _LONG = 512, 1 << 14
#: A parameter is shaken by this fraction, to see how the envelope depends on it.
SHAKE = 1e-3
_DIFFERENCES = np.array([45, -9, 1]) / 60  # central, of sixth order
_AGREEMENT = 1e-9  # between two finite differences
#: Where autograd can follow an envelope only at single times, finite differences take over past
#: this many. A single time costs some tenths of a millisecond; a wrong choice costs only time.
MOST_SINGLE_TIMES = 4096

Way = Callable[[Sequence[Any], np.ndarray], Array]


class Envelope:
    """`leaves` are the arrays of p, with a batch axis first. `span` is the time that it covers."""

    def __init__(
        self, owner: str, function: Function, leaves: Sequence[Array], span: tuple[float, float]
    ) -> None:
        self.owner, self.function, self.leaves, self.span = owner, function.as_made(), leaves, span
        self.batch = max((x.shape[0] for x in leaves), default=1)
        self.plain, self.epsilon = list(map(known, leaves)), EPSILON
        self._some_times = span[0] + (span[1] - span[0]) * (np.arange(1, 2049) * 0.618033989 % 1)
        self._way = self._chosen_way()
        self.steps = self._steps()
        self.shaken = [x + step for x, step in zip(self.plain, self.steps, strict=True)]

    def _call(self, leaves: Sequence[Any], times: Any) -> Any:
        library = self.function.library
        own = [x if xp.traced(x) else converted(x, library) for x in (*leaves, times)]
        result = self.function(own[:-1], own[-1])
        if not (self.function.hides or xp.traced(*leaves)) and is_traced(result):
            raise DeviceError(
                f"{self.owner}: the envelope {self.function.name} must get its trained numbers "
                "through `params`, but at some times it uses one from outside. Make that part of p."
            )
        return result

    def _noted(self, result: Any) -> Array:
        if any(name in str(getattr(result, "dtype", "")) for name in ("float32", "complex64")):
            self.epsilon = float(np.finfo(np.float32).eps)
        return xp.adopt(result)

    def _at_once(self, leaves: Sequence[Any], times: np.ndarray) -> Array:
        return self._noted(self._call(leaves, times)) + np.zeros(len(times))

    def _one_by_one(self, leaves: Sequence[Any], times: np.ndarray) -> Array:
        values = [self._noted(self._call(leaves, t)) for t in times]
        for value, time in zip(values, times, strict=True):
            if value.shape:
                raise self._error("return one number", f"shape {tuple(value.shape)}", time)
        if not xp.traced(*values):
            return np.array(values)
        # Autograd's time to join arrays grows as the square of their number, so join in two rounds.
        size = isqrt(len(values))
        groups = [xp.stack(values[k : k + size], 0) for k in range(0, len(values), size)]
        return xp.concatenate(groups, 0)

    def _mapped(self, leaves: Sequence[Any], times: np.ndarray) -> Array:
        library = self.function.library
        own = [x if xp.traced(x) else converted(x, library) for x in leaves]
        return self._noted_parts(partial(self.function, own), times)

    def _noted_parts(self, of_time: Callable[[Any], Any], times: np.ndarray) -> Array:
        library, size = self.function.library, _SHORT if len(times) <= 4 * _SHORT else _LONG
        mapped = import_module("jax" if library == "jax" else "torch.func").vmap(of_time)
        padded = np.resize(times, -(-len(times) // size) * size).reshape(-1, size)
        parts = [self._noted(mapped(converted(each, library))) for each in padded]
        return xp.concatenate(parts, 0)[: len(times)]

    def _chosen_way(self) -> Way:
        """A vector of times is used only if that gives what single times and shorter vectors do."""
        times, leaves = (
            np.linspace(*self.span, _LONG + 2)[1:-1],
            [x[0] + (x[0] == 0) for x in self.plain],
        )
        if self.function.is_shaped:
            return self._at_once
        with in_double_precision(self.function.library), np.errstate(all="ignore"):
            with suppress(Exception):
                if (
                    self.function.library != "numpy"
                    and self._mapped(leaves, times[:_SHORT]).ndim == 1
                ):
                    return self._mapped
            with suppress(Exception):
                whole = known(self._at_once(leaves, times))
                parts = [known(self._at_once(leaves, each)) for each in np.array_split(times, 8)]
                singles = known(self._one_by_one(leaves, times[::1999]))
                close = partial(np.allclose, atol=1e3 * self.epsilon * np.nanmax(np.abs(whole)))
                pairs = (whole, np.concatenate(parts)), (whole[::1999], singles)
                if all(
                    a.shape == b.shape and close(a, b, rtol=0, equal_nan=True) for a, b in pairs
                ):
                    return self._at_once
        return self._one_by_one

    def _error(self, requirement: str, received: str, time: float) -> ValueError:
        return ValueError(
            f"{self.owner}: the envelope {self.function.name} must {requirement}, received "
            f"{received} at t = {time:.9g}. Check it there, and its entry of `params`."
        )

    def _member(self, leaves: Sequence[Array], k: int) -> list[Array]:
        return [x[k if x.shape[0] > 1 else 0] for x in leaves]

    def _values(self, leaves: Sequence[Array], times: np.ndarray, members: Sequence[int]) -> Array:
        if self.function.is_shaped:
            p = leaves[0] if self.batch == 1 else xp.take(leaves[0], np.array(members), 0)
            return xp.adopt(self.function([p, leaves[1][0]], times))
        with in_double_precision(self.function.library), np.errstate(all="ignore"):
            own = members if self.batch > 1 else [0]
            return xp.stack([self._way(self._member(leaves, k), times) for k in own], 0)

    @property
    def is_trained(self) -> bool:
        return xp.traced(*self.leaves)

    @property
    def has_trained_zeros(self) -> bool:
        """Whether some of its trained numbers are zero, and some are not."""
        is_zero = [
            x == 0 for x, leaf in zip(self.plain, self.leaves, strict=True) if xp.traced(leaf)
        ]
        is_mixed = any(x.any() for x in is_zero) and not all(x.all() for x in is_zero)
        return is_mixed and not self.function.is_shaped

    def tried(
        self, times: np.ndarray, members: Sequence[int], shake: float, only_zeros: bool = False
    ) -> np.ndarray:
        """Its values (members, times), finite or not, with p moved by `shake` times its steps."""
        pairs = zip(self.plain, self.steps, strict=True)
        moved = [x + shake * step * ((x == 0) | (not only_zeros)) for x, step in pairs]
        return known(self._values(moved, times, members))

    def sampled(
        self, times: np.ndarray, members: Sequence[int], shake: float = 0, only_zeros: bool = False
    ) -> np.ndarray:
        """With no derivatives, of shape (members, times)."""
        if shake:
            values = self.tried(times, members, shake, only_zeros)
            return np.where(np.isfinite(values), values, 0)
        values = known(self._values(self.plain, times, members))
        if len(wrong := np.flatnonzero(~np.isfinite(values).all(0))):
            first = wrong[times[wrong].argmin()]
            raise self._error("be finite", str(values[:, first].sum()), times[first])
        return values

    def _steps(self) -> list[np.ndarray]:
        """How far to shake each trained number. A zero has no scale, so the envelope gives one."""
        rng, trained = np.random.default_rng(0), list(map(xp.traced, self.leaves))
        if self.function.is_shaped:  # its duration is left alone, since that would move its pieces
            return [trained[0] * rng.uniform(0.5, 1, self.plain[0].shape[1:]), np.zeros(1)]
        factors = [
            t * rng.uniform(0.5, 1, x.shape[1:]) for t, x in zip(trained, self.plain, strict=True)
        ]
        at_zero = [f * (x == 0) for f, x in zip(factors, self.plain, strict=True)]
        unit = SHAKE
        for _ in range(4 * any(each.any() for each in at_zero)):
            size, change = self._change([unit * each for each in at_zero])
            if not size > 0 or 0.1 * SHAKE < change / size < 10 * SHAKE:
                break
            unit *= 1e-5 if not change < 0.3 * size else SHAKE * size / max(change, 1e-12 * size)
        pairs = zip(factors, self.plain, strict=True)
        steps = [f * np.where(x == 0, unit, SHAKE * np.abs(x)) for f, x in pairs]
        # The time of a late, short pulse must move by less than its width.
        for _ in range(3 * any(trained)):
            if not 0 < 0.3 * (sizes := self._change(steps))[0] < sizes[1]:
                break
            steps = [step / 30 for step in steps]
        return steps

    def _change(self, steps: Sequence[np.ndarray]) -> tuple[float, float]:
        """Its size at some times, and by how much these steps change it."""
        members = range(min(self.batch, 8))
        moved = [x + step for x, step in zip(self.plain, steps, strict=True)]
        before, after = (
            known(self._values(p, self._some_times, members)) for p in (self.plain, moved)
        )
        return np.abs(before).max(), np.abs(after - before).max()

    def traced(self, times: np.ndarray) -> Array:
        """With its derivatives, of shape (batch, times)."""
        values, members = self.sampled(times, range(self.batch)), range(self.batch)
        trained = [x for x in self.leaves if xp.traced(x)]
        if not trained and not self.function.hides:
            return values
        if self.function.is_shaped:
            return self._values(self.leaves, times, members)
        if self.function.library in ("numpy", *map(library_of, trained)) or self.function.hides:
            try:
                result = self._followed(times)
                scale = 1e3 * self.epsilon * np.abs(values).max()
                if xp.traced(result) and np.allclose(known(result), values, 0, scale):
                    return result
            except Exception:  # It is written for plain arrays.
                if self.function.hides:
                    raise
        return xp.stack([self._expanded(k, times) + values[k] for k in members], 0)

    def _followed(self, times: np.ndarray) -> Array:
        """Its values as the differentiating library follows them; plain ones if it cannot."""
        members = range(self.batch)
        result = self._values(self.leaves, times, members)
        if not isbox(result) or self._way != self._at_once or self._autograd_broadcasts(times):
            return result
        has_alternative = not self.function.hides and xp.derivative_order(result) == 1
        if has_alternative and len(times) > MOST_SINGLE_TIMES:
            return known(result)
        with np.errstate(all="ignore"):
            return xp.stack(
                [self._one_by_one(self._member(self.leaves, k), times) for k in members], 0
            )

    def _autograd_broadcasts(self, times: np.ndarray) -> bool:
        """Whether autograd's derivative at a vector of times is the one that single times give.

        Some of its rules, such as that of `where`, do not sum over a broadcast axis. They fail only
        in the backward pass, so that pass is tried here, on the envelope alone.
        """
        chosen = np.unique(np.linspace(0, len(times) - 1, 5).astype(int))
        weights = 1 + np.arange(len(chosen)) * (0.3 + 0.2j)
        # An amplitude of zero would hide the derivatives by everything else.
        leaves = self._member(self.shaken, 0)

        def slope(values_at: Callable[[Sequence[Any]], Array]) -> np.ndarray:
            def total(p: Sequence[Any]) -> Array:
                return xp.real(((values_at(list(p)) + 0j) * weights).sum())

            if self.function.hides:
                result = total(self._member(self.leaves, 0))
                return np.array([xp.slope(result) if xp.traced(result) else 0])
            pull_back = autograd.make_vjp(total)(tuple(map(np.asarray, leaves)))[0]
            return np.concatenate(list(map(np.ravel, pull_back(1.0))))

        with suppress(Exception), np.errstate(all="ignore"):
            together = slope(lambda p: self._at_once(p, times)[chosen])
            singly = slope(lambda p: self._one_by_one(p, times[chosen]))
            return bool(np.allclose(together, singly, 1e-9, 1e-12 * np.abs(singly).max()))
        return False

    def _expanded(self, member: int, times: np.ndarray) -> Array:
        """The change of f as a Taylor series in that of p, which any library can differentiate."""
        leaves, plain, steps = (
            self._member(p, member) for p in (self.leaves, self.plain, self.shaken)
        )
        trained = [k for k, x in enumerate(leaves) if xp.traced(x)]
        units = [(k, unit) for k in trained for unit in (1, 1j)[: 1 + xp.is_complex(plain[k])]]
        change = xp.concatenate(
            [xp.real((leaves[k] - plain[k]) / u).reshape(-1) for k, u in units], 0
        )
        edges = np.cumsum([0, *(np.size(plain[k]) for k, _ in units)])

        def moved(shift: Any, library: str = "numpy") -> list[Any]:
            own = [converted(np.asarray(x), library) for x in plain]
            for (k, unit), a, b in zip(units, edges, edges[1:], strict=False):
                own[k] = own[k] + unit * shift[a:b].reshape(np.shape(plain[k]))
            return own

        order = xp.derivative_order(change) or 1
        with in_double_precision(self.function.library), np.errstate(all="ignore"):
            slopes = self._by_its_library(moved, int(edges[-1]), times, order)
            if slopes is None:
                sizes = np.concatenate([np.abs(steps[k] - plain[k]).ravel() for k, _ in units])
                slopes = [self._by_differences(moved, sizes, times, order)]
        total: Array = 0
        for k, term in enumerate(slopes, start=1):
            for factor in range(1, k + 1):
                term = (term * change).sum(-1) / factor
            total = total + term
        return total

    def _by_its_library(
        self, moved: Callable[..., Any], count: int, times: np.ndarray, order: int
    ) -> list[np.ndarray] | None:
        """Each derivative up to this order, with axes for the time and then for the shifts."""
        if self._way != self._mapped:
            return None
        library = self.function.library
        home, zero = import_module("jax" if library == "jax" else "torch.func"), np.zeros(count)
        stack = import_module("jax.numpy" if library == "jax" else "torch").stack

        def parts(shift: Any, time: Any) -> Any:
            value = self.function(moved(shift, library), time) + 0j * shift[0]
            return stack([value.real, value.imag])

        slopes, derivative = [], parts
        for _ in range(order):
            derivative = home.jacfwd(derivative)
            both = self._noted_parts(partial(derivative, converted(zero, library)), times)
            slopes.append(both[:, 0] + 1j * both[:, 1] if both[:, 1].any() else both[:, 0])
        return slopes

    def _by_differences(
        self, moved: Callable[..., Any], steps: np.ndarray, times: np.ndarray, order: int
    ) -> np.ndarray:
        """Shorter and shorter ones, until two agree."""

        def difference(shift: np.ndarray) -> np.ndarray:
            pairs = (
                [self._way(moved(sign * k * shift), times) for sign in (1, -1)] for k in (1, 2, 3)
            )
            return _DIFFERENCES @ [plus - minus for plus, minus in pairs] / shift.sum()

        columns = []
        for shift in np.diag(steps) if order == 1 else ():
            slope = difference(shift)
            for _ in range(12):
                earlier, slope = slope, difference(shift := shift / 4)
                noise = (
                    8 * self.epsilon * np.abs(self._way(moved(shift), times)).max() / shift.sum()
                )
                if np.abs(slope - earlier).max() <= _AGREEMENT * np.abs(slope).max() + noise:
                    columns.append(earlier)
                    break
        if len(columns) < len(steps):
            raise DeviceError(
                f"{self.owner}: the envelope {self.function.name} must be differentiable by p, but "
                f"it takes plain arrays alone, and its finite differences do not give a derivative "
                f"of order {order}. Write it with qml.math, or the library that differentiates it."
            )
        return np.transpose(columns)
