"""Check the device's options, and turn each into what the rest of the package takes."""

import math
from concurrent.futures import Executor
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
from pennylane.exceptions import WireError
from pennylane.wires import Wires

from ..execution.circuit import Settings
from ..lcog.planning.planner import Options
from ..lcog.runtime.labels import without
from ..lcog.runtime.limits import Limits
from ..ops.base import WiresLike

# Derived: an error is measured through its square, which double precision resolves to about 1e-15.
SMALLEST_TOL = 1e-7


def _refusal(name: str, value: Any, requirement: str, remedy: str) -> ValueError:
    return ValueError(f"hlcog.hybrid: {name} must be {requirement}, received {value!r}. {remedy}")


def _is_number(value: Any) -> bool:
    """Whether it is one finite real number, which a bool is not."""
    value = value[()] if isinstance(value, np.ndarray) else value
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _count(name: str, value: Any, remedy: str) -> int:
    if not (_is_number(value) and value >= 1 and value == int(value)):
        raise _refusal(name, value, "a whole number from 1 up", remedy)
    return int(value)


def settings_from(
    wires: Wires | None, modes: WiresLike, hbar: Any, tol: Any, max_terms: Any, form: Any
) -> Settings:
    """The options that decide a result."""
    if not (_is_number(hbar) and hbar > 0):
        raise _refusal("hbar", hbar, "a positive number", "PennyLane uses 2.")
    if not (_is_number(tol) and (tol == 0 or SMALLEST_TOL <= tol < 1)):
        requirement = f"0, or at least {SMALLEST_TOL:g} and below 1"
        remedy = "Double precision cannot certify a smaller error; tol=0 is exact."
        raise _refusal("tol", tol, requirement, remedy)
    if not isinstance(form, str) or form not in ("auto", "gaussian", "fock"):
        raise _refusal(
            "form", form, '"auto", "gaussian" or "fock"', "Leave it out to let the device choose."
        )
    limits = Limits(_count("max_terms", max_terms, "Leave it out for 2**20."), float(tol))
    declared = () if modes is None else Wires(modes).labels
    labels = None if wires is None else wires.labels
    if labels is not None and (unknown := without(declared, labels)):
        raise WireError(
            f"hlcog.hybrid: modes must be among the wires {list(labels)}, received "
            f"{list(unknown)}. Add them to wires."
        )
    return Settings(labels, declared, float(hbar), limits, Options(form))


def generator_from(seed: Any) -> np.random.Generator:
    """The device's random generator, from any of the seeds that `default.qubit` takes."""
    if isinstance(seed, str) and seed == "global":
        seed = np.random.randint(1 << 31)  # noqa: NPY002
    elif type(seed).__module__.startswith("jax"):
        is_key = "key" in str(seed.dtype)
        seed = np.ravel(import_module("jax.random").key_data(seed) if is_key else seed).tolist()
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        requirement = 'a whole number from 0 up, a generator, None or "global"'
        raise _refusal("seed", seed, requirement, "Pass seed=0 for repeatable shots.") from None


def workers_from(max_workers: Any, executor: Any) -> int | Executor | None:
    """A number of processes, the user's executor, or None to work in this process."""
    if executor is None:
        return None if max_workers is None else _count("max_workers", max_workers, "Or pass None.")
    if max_workers is not None:
        raise _refusal("max_workers", max_workers, "None with an executor", "Size the executor.")
    # A Dask client is no executor itself, but gives one.
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        remedy = "Pass an instance, such as ProcessPoolExecutor() or Dask's client.get_executor()."
        raise _refusal("executor", executor, "a concurrent.futures.Executor", remedy)
    return executor


def progress_from(progress: Any) -> bool | None:
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise _refusal("progress", progress, "True, False or None", "None shows it on long runs.")
    return None if progress is None else bool(progress)
