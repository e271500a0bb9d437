"""Call a user's f(p, t), whichever array library it is written in."""

import sys
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np
import pennylane as qml
from autograd.builtins import SequenceBox

from ...lcog import xp
from ...lcog.xp import Array
from ..envelopes import Shaped
from ..parameters import is_traced
from .binding import Binding, name_of


def library_of(x: Any) -> str:
    package = type(x).__module__.partition(".")[0]
    return {"jax": "jax", "jaxlib": "jax", "torch": "torch"}.get(package, "numpy")


def converted(x: Array, library: str) -> Any:
    """A plain array as one of this library's."""
    return x[()] if library == "numpy" else xp.export(np.array(x), library)


def in_double_precision(library: str) -> AbstractContextManager[Any]:
    if library != "jax":
        return nullcontext()
    jax = import_module("jax")
    home = jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")
    return home.enable_x64(True)


def _eagerly() -> AbstractContextManager[Any]:
    """Under `jax.jit`, even a function of constants would look as if it were being traced."""
    return sys.modules["jax"].ensure_compile_time_eval() if "jax" in sys.modules else nullcontext()


def _flattened(p: Any) -> tuple[list[Any], Hashable]:
    """The arrays in some lists and dictionaries. A list of plain numbers is one array."""
    if isinstance(p, list | tuple) and p and all(isinstance(x, int | float | complex) for x in p):
        return [np.array(p) * 1.0], 0
    if p is None:
        return [], None
    if not isinstance(p, list | tuple | dict | SequenceBox):
        return [p], 0
    parts = [_flattened(x) for x in (p.values() if isinstance(p, dict) else p)]
    keys = tuple(p) if isinstance(p, dict) else None
    return [x for leaves, _ in parts for x in leaves], (keys, tuple(shape for _, shape in parts))


def _rebuilt(leaves: list[Any], structure: Any) -> Any:
    if not structure:
        return None if structure is None else leaves.pop(0)
    keys, parts = structure[0], [_rebuilt(leaves, part) for part in structure[1]]
    return parts if keys is None else dict(zip(keys, parts, strict=True))


def _stand_in(x: Any) -> np.ndarray:
    """Its numbers, or any of its shape while JAX is compiling."""
    value = xp.value(xp.adopt(x))
    return np.full(np.shape(x), 0.5) if value is None else value


@dataclass(frozen=True)
class Function:
    """An f(p, t) whose p has been taken apart into arrays with these `ranks`.

    A `Shaped` envelope is kept as its class, and its duration is one more array.
    """

    f: Any = field(compare=False)
    structure: Hashable
    ranks: tuple[int, ...]
    library: str = "numpy"
    hides: bool = False  # whether it depends on something traced that is not in p
    #: What tells two of them apart: the binding of a user's function, or the class of a `Shaped`.
    identity: Any = None

    @classmethod
    def of(
        cls, owner: str, f: Callable[..., Any], p: Any, time: float
    ) -> tuple["Function", list[Any]]:
        if isinstance(f, Shaped):
            is_list = isinstance(p, list | tuple | SequenceBox) and len(p)
            p = (qml.math.stack(list(p)) if is_traced(*p) else np.array(p)) if is_list else p
            f.pieces(p)
            return cls(type(f), 0, (1, 0), identity=type(f)), [p, f.duration]
        leaves, structure = _flattened(p)
        plain, problem = list(map(_stand_in, leaves)), None
        # It is broadcast over the first axis of p if it gives one number only without that axis.
        for values in (plain, [x[0] if x.ndim and len(x) else x for x in plain]):
            for library in ("numpy", *(name for name in ("torch", "jax") if name in sys.modules)):
                trial = cls(f, structure, tuple(x.ndim for x in values), library)
                try:
                    with np.errstate(all="ignore"), _eagerly():
                        own = [converted(x, library) for x in (*values, np.array(time))]
                        result = trial(own[:-1], own[-1])
                    shape = xp.adopt(result).shape
                except Exception as error:  # It may be meant for another library
                    problem = problem or error
                    continue
                if not shape:
                    library = library_of(result) if library == "numpy" else library
                    hides, binding = is_traced(result), Binding(owner, f)
                    return cls(f, structure, trial.ranks, library, hides, binding), leaves
                problem = problem or ValueError(f"it returned shape {tuple(shape)}")
                break
        raise ValueError(
            f"{owner}: the envelope {trial.name} must return one number for f(p, t), but at "
            f"t = {time:g} and p = {p!r}, {problem}. Give `params` one entry for each envelope."
        ) from problem

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.as_made())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"identity": state["f"], **state})  # An old pickle has no identity.

    def as_made(self) -> "Function":
        """With an f that reads the values that it did when its operation was made."""
        is_bound = isinstance(self.identity, Binding)
        return replace(self, f=self.identity.current()) if is_bound else self

    @property
    def name(self) -> str:
        return name_of(self.f)

    @property
    def names_trained_number(self) -> bool:
        """One that f only compares with t leaves no trace in its result, but may move a jump."""
        return isinstance(self.identity, Binding) and self.identity.snapshot.has_trained_scalar

    @property
    def is_shaped(self) -> bool:
        return isinstance(self.f, type) and issubclass(self.f, Shaped)

    def __call__(self, leaves: Sequence[Any], t: Any) -> Any:
        if self.is_shaped:
            return self.f(leaves[1])(leaves[0], t)
        return self.f(_rebuilt(list(leaves), self.structure), t)
