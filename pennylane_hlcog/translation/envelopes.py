"""Evaluate a user's envelope f(p, t) at many times, with its derivatives by the parameters p.

An envelope multiplies one operator of a time-dependent evolution. It is any Python function that
returns one number for one time, so `Envelope` must find out three things by trying it:

* How to call it at many times: through the `vmap` of JAX or torch, with a vector of times, or with
  one time after another.
* How it depends on p. A *perturbed copy* of p, with each trained number moved a little, shows what
  a derivative will need and the values do not, such as the shape of a pulse of amplitude zero.
* How to differentiate it: in the circuit's own library if that can follow f, and otherwise as in
  `envelope_derivatives.py`.

An array is *traced* if it is being differentiated or compiled. A *shaped* envelope is one of the
package's own, `piecewise` or `spline`, whose p is (values, duration); it needs no trials. An
envelope *hides* a traced number if it reads one from outside p.
"""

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
from ..lcog.fock.axes import concrete_value
from ..lcog.runtime.error_estimates import EPSILON
from ..lcog.xp import Array
from ..ops.parameters import is_traced
from ..ops.plumbing.functions import Function, converted, in_double_precision, library_of
from .envelope_derivatives import finite_differences, taylor_polynomial

# JAX compiles each operation again for each length of array, so it is given times in chunks of
# these two lengths alone. Both are set by hand, and a poor choice costs time.
_SHORT_CHUNK = 512
_LONG_CHUNK = 1 << 14
# A call with a vector of times is compared with calls on this many parts of that vector, and with
# single calls at every so-manyth time. Both are set by hand. Checking less could let through a
# function that mixes the entries of its vector, and checking more costs time.
_TRIAL_PARTS = 8
_TRIAL_STRIDE = 1999
# Two ways of evaluating f agree within this many rounding errors of its largest value. Set by hand:
# too small a value costs time, because a slower way is taken.
_SAME_VALUES = 1e3
#: Where autograd can follow an envelope only at single times, finite differences take over past
#: this many. A single time costs some tenths of a millisecond; a wrong choice costs only time.
MOST_SINGLE_TIMES = 4096

# The constants below size the perturbation, and are all set by hand. One that is too small is lost
# in rounding, and one that is too large shows another pulse than the user's. Either can cost
# accuracy in a gradient, or have it refused.
#: The fraction by which a trained number is perturbed.
PERTURBATION = 1e-3
# The effect of a perturbation is measured at this many times, in this many batch members.
_TEST_TIMES = 2048
_TEST_MEMBERS = 8
# A perturbation that changes f by this fraction of its size is no longer linear.
_NONLINEAR_CHANGE = 0.3
# The step of a zero is adjusted at most this often, and multiplied by this if it is not linear.
_ZERO_STEP_TRIALS = 4
_ZERO_STEP_SHRINKAGE = 1e-5
# All the steps together are divided by this, at most this often, until they are linear.
_STEP_DIVISOR = 30
_STEP_TRIALS = 3

# Derived: (√5 − 1)/2. Its multiples modulo 1 are spread evenly, and fall on no regular grid.
_GOLDEN_FRACTION = 0.618033989

#: Takes the arrays of p for one batch member, and some times, to the values at those times.
Evaluator = Callable[[Sequence[Any], np.ndarray], Array]


def _of_member(leaves: Sequence[Array], member: int) -> list[Array]:
    """Return one batch member's arrays. An array with a batch axis of length 1 serves them all."""
    return [leaf[member if leaf.shape[0] > 1 else 0] for leaf in leaves]


class Envelope:
    """One envelope with its parameters.

    Attributes:
        owner: The operation's name, for errors.
        function: f(p, t).
        leaves: The arrays that p is made of, each with a batch axis first. They may be traced.
        span: A stretch of time in which f is defined, and may be tried.
        concrete: The values of `leaves`, without derivatives.
        epsilon: The relative precision of f. It rises once f has returned single precision.
        steps: The perturbation of each leaf, which is zero if that is not trained.
        perturbed: `concrete` plus `steps`.
    """

    def __init__(
        self, owner: str, function: Function, leaves: Sequence[Array], span: tuple[float, float]
    ) -> None:
        self.owner = owner
        self.function = function.as_made()
        self.leaves = leaves
        self.span = span
        self.batch = max((leaf.shape[0] for leaf in leaves), default=1)
        self.concrete = list(map(concrete_value, leaves))
        self.epsilon = EPSILON
        fractions = np.arange(1, _TEST_TIMES + 1) * _GOLDEN_FRACTION % 1
        self._test_times = span[0] + (span[1] - span[0]) * fractions
        self._evaluate = self._fastest_evaluator()
        self.steps = self._perturbation_steps()
        self.perturbed = self._moved_by(self.steps)

    @property
    def is_trained(self) -> bool:
        """Whether some part of p is traced."""
        return xp.traced(*self.leaves)

    @property
    def has_trained_zeros(self) -> bool:
        """Whether it is a user's function, with some trained numbers at zero and some not."""
        pairs = zip(self.concrete, self.leaves, strict=True)
        zero_masks = [value == 0 for value, leaf in pairs if xp.traced(leaf)]
        has_zero = any(mask.any() for mask in zero_masks)
        has_nonzero = not all(mask.all() for mask in zero_masks)
        return has_zero and has_nonzero and not self.function.is_shaped

    # Calling the function.

    def _call(self, leaves: Sequence[Any], times: Any) -> Any:
        """Call f with arrays of the library that it was written for."""
        library = self.function.library
        arguments = [x if xp.traced(x) else converted(x, library) for x in (*leaves, times)]
        result = self.function(arguments[:-1], arguments[-1])
        if not (self.function.hides or xp.traced(*leaves)) and is_traced(result):
            raise DeviceError(
                f"{self.owner}: the envelope {self.function.name} must get its trained numbers "
                "through `params`, but at some times it uses one from outside. Make that part of p."
            )
        return result

    def _adopt(self, result: Any) -> Array:
        """Return a result of f as the engine's array, and note if it had single precision."""
        if any(name in str(getattr(result, "dtype", "")) for name in ("float32", "complex64")):
            self.epsilon = float(np.finfo(np.float32).eps)
        return xp.adopt(result)

    def _at_once(self, leaves: Sequence[Any], times: np.ndarray) -> Array:
        """Evaluate f with the whole vector of times. The zeros broadcast a constant result."""
        return self._adopt(self._call(leaves, times)) + np.zeros(len(times))

    def _one_by_one(self, leaves: Sequence[Any], times: np.ndarray) -> Array:
        """Evaluate f with one call for each time."""
        values = [self._adopt(self._call(leaves, time)) for time in times]
        for value, time in zip(values, times, strict=True):
            if value.shape:
                raise self._error("return one number", f"shape {tuple(value.shape)}", time)
        if not xp.traced(*values):
            return np.array(values)
        # Autograd's time to join arrays grows as the square of their number, so join in two rounds.
        size = isqrt(len(values))
        groups = [xp.stack(values[k : k + size], 0) for k in range(0, len(values), size)]
        return xp.concatenate(groups, 0)

    def _by_vmap(self, leaves: Sequence[Any], times: np.ndarray) -> Array:
        """Evaluate f through the `vmap` of its own library."""
        library = self.function.library
        arguments = [leaf if xp.traced(leaf) else converted(leaf, library) for leaf in leaves]
        return self._map_in_chunks(partial(self.function, arguments), times)

    def _map_in_chunks(self, of_time: Callable[[Any], Any], times: np.ndarray) -> Array:
        """Map a function over the times, which are repeated to fill chunks of a fixed length."""
        library = self.function.library
        length = _SHORT_CHUNK if len(times) <= 4 * _SHORT_CHUNK else _LONG_CHUNK
        mapped = import_module("jax" if library == "jax" else "torch.func").vmap(of_time)
        chunk_count = (len(times) + length - 1) // length
        chunks = np.resize(times, chunk_count * length).reshape(-1, length)
        values = [self._adopt(mapped(converted(chunk, library))) for chunk in chunks]
        return xp.concatenate(values, 0)[: len(times)]

    def _fastest_evaluator(self) -> Evaluator:
        """Choose the fastest way of calling f that works. A way that raises does not."""
        if self.function.is_shaped:
            return self._at_once
        times = np.linspace(*self.span, _LONG_CHUNK + 2)[1:-1]
        # Zeros are replaced by ones, because all ways agree on a pulse of amplitude zero.
        leaves = [value[0] + (value[0] == 0) for value in self.concrete]
        with in_double_precision(self.function.library), np.errstate(all="ignore"):
            with suppress(Exception):
                has_vmap = self.function.library != "numpy"
                if has_vmap and self._by_vmap(leaves, times[:_SHORT_CHUNK]).ndim == 1:
                    return self._by_vmap
            with suppress(Exception):
                if self._acts_on_each_time(leaves, times):
                    return self._at_once
        return self._one_by_one

    def _acts_on_each_time(self, leaves: Sequence[Any], times: np.ndarray) -> bool:
        """Return whether a vector of times gives what shorter vectors and single times do."""
        together = concrete_value(self._at_once(leaves, times))
        parts = [
            concrete_value(self._at_once(leaves, part))
            for part in np.array_split(times, _TRIAL_PARTS)
        ]
        singly = concrete_value(self._one_by_one(leaves, times[::_TRIAL_STRIDE]))
        tolerance = _SAME_VALUES * self.epsilon * np.nanmax(np.abs(together))

        def agree(first: np.ndarray, second: np.ndarray) -> bool:
            if first.shape != second.shape:
                return False
            return np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True)

        return agree(together, np.concatenate(parts)) and agree(together[::_TRIAL_STRIDE], singly)

    def _error(self, requirement: str, received: str, time: float) -> ValueError:
        """Return the error for a bad value of f at one time."""
        return ValueError(
            f"{self.owner}: the envelope {self.function.name} must {requirement}, received "
            f"{received} at t = {time:.9g}. Check it there, and its entry of `params`."
        )

    def _values(self, leaves: Sequence[Array], times: np.ndarray, members: Sequence[int]) -> Array:
        """Return f(p, t), of shape (members, times); or (1, times) if p is not broadcast."""
        if self.function.is_shaped:
            p = leaves[0] if self.batch == 1 else xp.take(leaves[0], np.array(members), 0)
            duration = leaves[1][0]
            return xp.adopt(self.function([p, duration], times))
        with in_double_precision(self.function.library), np.errstate(all="ignore"):
            distinct = members if self.batch > 1 else [0]
            return xp.stack([self._evaluate(_of_member(leaves, k), times) for k in distinct], 0)

    # Values without derivatives.

    def unchecked_samples(
        self,
        times: np.ndarray,
        members: Sequence[int],
        perturbation: float,
        only_zeros: bool = False,
    ) -> np.ndarray:
        """Return f(p + perturbation · steps, t), finite or not, of shape (members, times).

        With `only_zeros`, the numbers of p that are not zero stay where they are.
        """
        moved = []
        for value, step in zip(self.concrete, self.steps, strict=True):
            may_move = (value == 0) | (not only_zeros)
            moved.append(value + perturbation * step * may_move)
        return concrete_value(self._values(moved, times, members))

    def samples(
        self,
        times: np.ndarray,
        members: Sequence[int],
        perturbation: float = 0,
        only_zeros: bool = False,
    ) -> np.ndarray:
        """Return finite values, for the arguments of `unchecked_samples`.

        A value that is not finite is an error at the user's own p. At a perturbed p it is not the
        user's fault, and counts as zero.
        """
        if perturbation:
            values = self.unchecked_samples(times, members, perturbation, only_zeros)
            return np.where(np.isfinite(values), values, 0)
        values = concrete_value(self._values(self.concrete, times, members))
        not_finite = np.flatnonzero(~np.isfinite(values).all(0))
        if len(not_finite):
            earliest = not_finite[times[not_finite].argmin()]
            raise self._error("be finite", str(values[:, earliest].sum()), times[earliest])
        return values

    # The perturbed copy.

    def _moved_by(self, steps: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the arrays of p + steps."""
        return [value + step for value, step in zip(self.concrete, steps, strict=True)]

    def _perturbation_steps(self) -> list[np.ndarray]:
        """Choose how far to move each trained number: by about `PERTURBATION` of itself.

        Each gets a pseudo-random factor, so that the effects of two numbers do not cancel.
        """
        rng = np.random.default_rng(0)
        is_trained = list(map(xp.traced, self.leaves))

        def random_factors(leaf: int) -> np.ndarray:
            # They are drawn for every leaf, so that they do not depend on which others are trained.
            factors = rng.uniform(0.5, 1, self.concrete[leaf].shape[1:])
            return factors if is_trained[leaf] else np.zeros_like(factors)

        if self.function.is_shaped:
            # It is linear in its values, so any step will do. A step in its duration would move
            # its pieces.
            return [random_factors(0), np.zeros(1)]
        factors = [random_factors(leaf) for leaf in range(len(self.leaves))]
        pairs = list(zip(factors, self.concrete, strict=True))
        zero_step = self._step_for_zeros([factor * (value == 0) for factor, value in pairs])
        steps = [
            factor * np.where(value == 0, zero_step, PERTURBATION * np.abs(value))
            for factor, value in pairs
        ]
        if not any(is_trained):
            return steps
        # The time of a late, short pulse must move by less than its width.
        for _ in range(_STEP_TRIALS):
            size, change = self._size_and_change(steps)
            if not 0 < _NONLINEAR_CHANGE * size < change:
                break
            steps = [step / _STEP_DIVISOR for step in steps]
        return steps

    def _step_for_zeros(self, factors: Sequence[np.ndarray]) -> float:
        """Find a step for the trained zeros, which have no scale of their own.

        The aim is to change f by the fraction `PERTURBATION`, within a factor of ten. `factors`
        multiply the step, and vanish for all other numbers.
        """
        step = PERTURBATION
        if not any(factor.any() for factor in factors):
            return step
        for _ in range(_ZERO_STEP_TRIALS):
            size, change = self._size_and_change([step * factor for factor in factors])
            if not size > 0 or 0.1 * PERTURBATION < change / size < 10 * PERTURBATION:
                break
            if change < _NONLINEAR_CHANGE * size:
                # The change is proportional to the step. The floor avoids a division by zero.
                step *= PERTURBATION * size / max(change, 1e-12 * size)
            else:
                step *= _ZERO_STEP_SHRINKAGE
        return step

    def _size_and_change(self, steps: Sequence[np.ndarray]) -> tuple[float, float]:
        """Return the largest |f(p, t)| and |f(p + steps, t) − f(p, t)| at the test times."""
        members = range(min(self.batch, _TEST_MEMBERS))
        before = concrete_value(self._values(self.concrete, self._test_times, members))
        after = concrete_value(self._values(self._moved_by(steps), self._test_times, members))
        return np.abs(before).max(), np.abs(after - before).max()

    # Values with derivatives.

    def traced(self, times: np.ndarray) -> Array:
        """Return f(p, t) with its derivatives, of shape (batch, times)."""
        members = range(self.batch)
        values = self.samples(times, members)
        trained = [leaf for leaf in self.leaves if xp.traced(leaf)]
        if not trained and not self.function.hides:
            return values
        if self.function.is_shaped:
            return self._values(self.leaves, times, members)
        if self.function.library in ("numpy", *map(library_of, trained)) or self.function.hides:
            try:
                result = self._traced_directly(times)
                tolerance = _SAME_VALUES * self.epsilon * np.abs(values).max()
                if xp.traced(result) and np.allclose(
                    concrete_value(result), values, rtol=0, atol=tolerance
                ):
                    return result
            except Exception:
                # It is written for plain arrays. The expansion below can differentiate that, but
                # only by the numbers in p.
                if self.function.hides:
                    raise
        return xp.stack([self._taylor_change(k, times) + values[k] for k in members], 0)

    def _traced_directly(self, times: np.ndarray) -> Array:
        """Call f with the traced p. The result is not traced if differences would be quicker."""
        members = range(self.batch)
        result = self._values(self.leaves, times, members)
        is_autograd_vector = isbox(result) and self._evaluate == self._at_once
        if not is_autograd_vector or self._autograd_broadcasts(times):
            return result
        can_use_differences = not self.function.hides and xp.derivative_order(result) == 1
        if can_use_differences and len(times) > MOST_SINGLE_TIMES:
            return concrete_value(result)
        with np.errstate(all="ignore"):
            rows = [self._one_by_one(_of_member(self.leaves, k), times) for k in members]
            return xp.stack(rows, 0)

    def _autograd_broadcasts(self, times: np.ndarray) -> bool:
        """Return whether autograd's derivative at a vector of times is that at single times.

        Some of its rules, such as that of `where`, do not sum over a broadcast axis. They fail only
        in the backward pass, so that pass is tried here, on the envelope alone.
        """
        # The test function is Re Σ_j w_j f(p, t_j) at five times, with arbitrary unequal weights.
        chosen = np.unique(np.linspace(0, len(times) - 1, 5).astype(int))
        weights = 1 + np.arange(len(chosen)) * (0.3 + 0.2j)
        # An amplitude of zero would hide the derivatives by everything else.
        leaves = _of_member(self.perturbed, 0)

        def gradient(values_at: Callable[[Sequence[Any]], Array]) -> np.ndarray:
            def weighted_sum(p: Sequence[Any]) -> Array:
                return xp.real(((values_at(list(p)) + 0j) * weights).sum())

            if self.function.hides:
                result = weighted_sum(_of_member(self.leaves, 0))
                return np.array([xp.slope(result) if xp.traced(result) else 0])
            pull_back = autograd.make_vjp(weighted_sum)(tuple(map(np.asarray, leaves)))[0]
            return np.concatenate(list(map(np.ravel, pull_back(1.0))))

        with suppress(Exception), np.errstate(all="ignore"):
            together = gradient(lambda p: self._at_once(p, times)[chosen])
            singly = gradient(lambda p: self._one_by_one(p, times[chosen]))
            return bool(np.allclose(together, singly, rtol=1e-9, atol=1e-12 * np.abs(singly).max()))
        return False

    def _taylor_change(self, member: int, times: np.ndarray) -> Array:
        """Return f(p, t) − f(p₀, t) for one batch member, as a polynomial in the traced p − p₀."""
        leaves = _of_member(self.leaves, member)
        origin = _of_member(self.concrete, member)
        perturbed = _of_member(self.perturbed, member)

        # The real coordinates of p come in blocks: the real part of each trained leaf, and then its
        # imaginary part if it has one. A block is the leaf's index, and the unit 1 or i.
        blocks: list[tuple[int, complex]] = []
        for k, leaf in enumerate(leaves):
            if xp.traced(leaf):
                blocks += [(k, 1), (k, 1j)] if xp.is_complex(origin[k]) else [(k, 1)]
        changes = [xp.real((leaves[k] - origin[k]) / unit).reshape(-1) for k, unit in blocks]
        change = xp.concatenate(changes, 0)
        offsets = np.cumsum([0, *(np.size(origin[k]) for k, _ in blocks)])

        def shifted(shift: Any, library: str = "numpy") -> list[Any]:
            """Return the arrays of p₀ + shift, for a shift in the real coordinates."""
            arrays = [converted(np.asarray(value), library) for value in origin]
            for (k, unit), start, stop in zip(blocks, offsets, offsets[1:], strict=False):
                arrays[k] = arrays[k] + unit * shift[start:stop].reshape(np.shape(origin[k]))
            return arrays

        order = xp.derivative_order(change) or 1
        with in_double_precision(self.function.library), np.errstate(all="ignore"):
            if self._evaluate == self._by_vmap:
                derivatives = self._library_derivatives(shifted, int(offsets[-1]), times, order)
            else:
                steps = [np.abs(perturbed[k] - origin[k]).ravel() for k, _ in blocks]
                derivatives = [self._by_differences(shifted, np.concatenate(steps), times, order)]
        return taylor_polynomial(derivatives, change)

    def _library_derivatives(
        self, shifted: Callable[..., Any], coordinate_count: int, times: np.ndarray, order: int
    ) -> list[np.ndarray]:
        """Differentiate f in its own library, up to this order, for `taylor_polynomial`."""
        library = self.function.library
        jacfwd = import_module("jax" if library == "jax" else "torch.func").jacfwd
        stack = import_module("jax.numpy" if library == "jax" else "torch").stack
        no_shift = np.zeros(coordinate_count)

        def real_and_imaginary(shift: Any, time: Any) -> Any:
            # The added zero makes the value a complex array of that library, whatever f returns.
            value = self.function(shifted(shift, library), time) + 0j * shift[0]
            return stack([value.real, value.imag])

        derivatives = []
        differentiated = real_and_imaginary
        for _ in range(order):
            differentiated = jacfwd(differentiated)
            both = self._map_in_chunks(partial(differentiated, converted(no_shift, library)), times)
            real, imaginary = both[:, 0], both[:, 1]
            derivatives.append(real + 1j * imaginary if imaginary.any() else real)
        return derivatives

    def _by_differences(
        self, shifted: Callable[..., Any], steps: np.ndarray, times: np.ndarray, order: int
    ) -> np.ndarray:
        """Return ∂f/∂p by finite differences, or refuse. They give no higher derivative."""
        derivative = None
        if order == 1:
            derivative = finite_differences(
                lambda shift: self._evaluate(shifted(shift), times), steps, lambda: self.epsilon
            )
        if derivative is None:
            raise DeviceError(
                f"{self.owner}: the envelope {self.function.name} must be differentiable by p, but "
                f"it takes plain arrays alone, and its finite differences do not give a derivative "
                f"of order {order}. Write it with qml.math, or the library that differentiates it."
            )
        return derivative
