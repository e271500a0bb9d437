"""Recover the circuit inside a `HybridState` that an earlier release pickled.

A state in Fock form keeps its circuit, from which `block` gets exact Gaussians. The release that
wrote files of version 3 pickled that circuit whole: the user's tape, but also the engine's
translation of it, in classes that have since moved or changed. Only the tape and the device's
options are needed. So the engine's classes are read as inert stand-ins, and the tape is
translated again.
"""

import io
import pickle
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from ..lcog.state.model import State
from .reduced_rerun import ReducedRerun

_PACKAGE = "pennylane_hlcog"
# The modules of the classes that a tape or a state can hold. Every later release must keep them.
_STABLE_MODULES = (
    "execution.tapes",
    "lcog.gaussian.table",
    "lcog.gaussian.taylor",
    "lcog.runtime.doubts",
    "lcog.runtime.labels",
    "lcog.runtime.limits",
    "lcog.state.model",
    "lcog.state.register",
    "measurements",
    "ops",
    "states",
)


class _AnyAttribute(type):
    def __getattr__(cls, name: str) -> Any:
        """A pickle names a method as an attribute of its class."""
        if name.startswith("__"):
            raise AttributeError(name)
        return cls


class _StandIn(metaclass=_AnyAttribute):
    """Any class, function or module of the old engine. It only keeps the fields that it is sent."""

    def __new__(cls, *_args: Any, **_kwargs: Any) -> "_StandIn":
        return super().__new__(cls)

    def __setstate__(self, fields: Any) -> None:
        self.pickled_fields = fields


def _is_of_the_engine(module: str) -> bool:
    package, _, inner = module.partition(".")
    is_stable = any(f"{inner}.".startswith(f"{stable}.") for stable in _STABLE_MODULES)
    return package == _PACKAGE and bool(inner) and not is_stable


def _module_or_stand_in(name: str) -> Any:
    return _StandIn if _is_of_the_engine(name) else import_module(name)


class _Version3Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (f"{_PACKAGE}.execution.exact_results", "_in_gaussian_form"):
            return super().find_class(f"{_PACKAGE}.execution.rerun", "from_version_3")
        if module.startswith("cloudpickle") and name == "subimport":
            # This is how cloudpickle restores a module that a pickled function refers to.
            return _module_or_stand_in
        return _StandIn if _is_of_the_engine(module) else super().find_class(module, name)


def rerun_of_version_3(payload: bytes) -> Callable[[], State | None] | None:
    """What makes the state again in Gaussian form; None if the state had no need of that."""
    old_rerun = _Version3Unpickler(io.BytesIO(payload)).load()
    if old_rerun is None:
        return None
    if isinstance(old_rerun, partial):
        # Its function has been replaced by `from_version_3`, which returns today's rerun.
        return old_rerun()
    # `HybridState.reduced` kept a closure over the whole state and the wires of the part.
    cells = zip(old_rerun.__code__.co_freevars, old_rerun.__closure__, strict=True)
    captured = {name: cell.cell_contents for name, cell in cells}
    return ReducedRerun(captured["self"], captured["wires"].labels)
