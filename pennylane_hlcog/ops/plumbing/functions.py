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

# The structure of a p that is a single array.
_ONE_ARRAY = 0


def library_of(x: Any) -> str:
    """The array library that made x: "jax", "torch", or else "numpy"."""
    package = type(x).__module__.partition(".")[0]
    return {"jax": "jax", "jaxlib": "jax", "torch": "torch"}.get(package, "numpy")


def converted(x: Array, library: str) -> Any:
    """A plain array as one of this library's."""
    return x[()] if library == "numpy" else xp.export(np.array(x), library)


def in_double_precision(library: str) -> AbstractContextManager[Any]:
    """A context in which this library computes in double precision, which JAX must be told."""
    if library != "jax":
        return nullcontext()
    jax = import_module("jax")
    home = jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")
    return home.enable_x64(True)


def _eagerly() -> AbstractContextManager[Any]:
    """A context in which JAX evaluates at once.

    Under `jax.jit`, even a function of constants would otherwise look as if it were being traced.
    """
    return sys.modules["jax"].ensure_compile_time_eval() if "jax" in sys.modules else nullcontext()


def _flattened(p: Any) -> tuple[list[Any], Hashable]:
    """The arrays in p, which may nest lists and dictionaries, and the structure that held them.

    The structure is None for no array, `_ONE_ARRAY` for one, and otherwise a pair: a dictionary's
    keys or None for a list, and the structure of each item. A list of plain numbers is one array.
    """
    if isinstance(p, list | tuple) and p and all(isinstance(x, int | float | complex) for x in p):
        return [np.array(p) * 1.0], _ONE_ARRAY
    if p is None:
        return [], None
    if not isinstance(p, list | tuple | dict | SequenceBox):
        return [p], _ONE_ARRAY
    keys = tuple(p) if isinstance(p, dict) else None
    items = [_flattened(item) for item in (p.values() if isinstance(p, dict) else p)]
    leaves = [leaf for item_leaves, _ in items for leaf in item_leaves]
    return leaves, (keys, tuple(structure for _, structure in items))


def _rebuilt(leaves: list[Any], structure: Any) -> Any:
    """The inverse of `_flattened`. It takes the arrays that it uses off the front of `leaves`."""
    if structure is None:
        return None
    if structure == _ONE_ARRAY:
        return leaves.pop(0)
    keys, item_structures = structure
    items = [_rebuilt(leaves, item) for item in item_structures]
    return items if keys is None else dict(zip(keys, items, strict=True))


def _stand_in(x: Any) -> np.ndarray:
    """The numbers of x; or while JAX is compiling and there are none, any of the same shape."""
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
        """Wrap a user's envelope, and take its p apart into arrays.

        f is tried at this `time`, to find which array library it is written in, and whether p has
        a batch axis. p has one if f gives a single number only without p's first axis.
        """
        if isinstance(f, Shaped):
            if isinstance(p, list | tuple | SequenceBox) and len(p):
                p = qml.math.stack(list(p)) if is_traced(*p) else np.array(p)
            f.pieces(p)  # This checks the shape of p.
            return cls(type(f), _ONE_ARRAY, (1, 0), identity=type(f)), [p, f.duration]
        leaves, structure = _flattened(p)
        whole_batch = [_stand_in(leaf) for leaf in leaves]
        first_member = [leaf[0] if leaf.ndim and len(leaf) else leaf for leaf in whole_batch]
        libraries = ["numpy", *(name for name in ("torch", "jax") if name in sys.modules)]
        first_problem = None
        for values in (whole_batch, first_member):
            for library in libraries:
                trial = cls(f, structure, tuple(value.ndim for value in values), library)
                try:
                    result = trial._tried(values, time)
                    shape = xp.adopt(result).shape
                except Exception as error:  # It may be meant for another library.
                    first_problem = first_problem or error
                    continue
                if shape:
                    first_problem = first_problem or ValueError(f"it returned shape {tuple(shape)}")
                    break
                # A function in JAX or torch may accept NumPy's arrays, but returns its own kind.
                library = library_of(result) if library == "numpy" else library
                hides, binding = is_traced(result), Binding(owner, f)
                return cls(f, structure, trial.ranks, library, hides, binding), leaves
        raise ValueError(
            f"{owner}: the envelope {name_of(f)} must return one number for f(p, t), but at "
            f"t = {time:g} and p = {p!r}, {first_problem}. Give `params` one entry for each "
            "envelope."
        ) from first_problem

    def _tried(self, values: Sequence[np.ndarray], time: float) -> Any:
        """f(p, t) for plain numbers, handed over as arrays of its library."""
        with np.errstate(all="ignore"), _eagerly():
            leaves = [converted(value, self.library) for value in values]
            return self(leaves, converted(np.array(time), self.library))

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
        """Whether f closes over a trained scalar.

        One that f only compares with t leaves no trace in its result, but may move a jump.
        """
        return isinstance(self.identity, Binding) and self.identity.snapshot.has_trained_scalar

    @property
    def is_shaped(self) -> bool:
        """Whether it is `piecewise` or `spline`, whose polynomials are known without a fit."""
        return isinstance(self.f, type) and issubclass(self.f, Shaped)

    def __call__(self, leaves: Sequence[Any], t: Any) -> Any:
        if self.is_shaped:
            return self.f(leaves[1])(leaves[0], t)
        return self.f(_rebuilt(list(leaves), self.structure), t)
