"""Copy a user's function together with all that it reads, and take a digest of that.

An operation runs only after the whole circuit has been written, when a variable that its function
reads may have changed. The copy keeps the values that the function was made with. The digest shows
whether they have changed, and lets equal functions share a cached result; see `binding.py`.

A function reads its closure, its defaults and the globals that its code names, and through those
more functions, containers, arrays and objects. Libraries are taken to be constant.
"""

import dis
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from functools import cache, lru_cache, partial
from hashlib import blake2b
from itertools import pairwise
from pathlib import PurePath
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ...lcog import xp
from ..envelopes import Shaped
from ..parameters import is_traced

#: Past this many objects, the rest are left unread. It is set by hand, to bound the time taken.
MOST_OBJECTS = 20_000

_IMMUTABLE = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
_PLAIN_NUMBERS = {int, float, complex, np.float64, np.complex128}
# A function that names one of these can reach attributes that its code does not name.
_REFLECTION = {"getattr", "vars", "__dict__", "asdict", "astuple"}
_LOGGING_METHODS = {"append", "extend", "add"}

# Many operations may read one large array, and then share one copy of it.
_array_copies: WeakValueDictionary[bytes, np.ndarray] = WeakValueDictionary()


def _nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_codes(constant)


class Usage(NamedTuple):
    """What some code does with names, with that of the functions defined within it."""

    text: str  # equal for code that does the same
    globals: tuple[str, ...]
    attributes: frozenset[str]  # any name or string that might be that of an attribute
    outputs: frozenset[str]  # variables that it writes to, such as a counter or a log


@lru_cache(maxsize=1024)
def usage_of(code: CodeType) -> Usage:
    texts, global_names, attributes, outputs = [], set[str](), set[str](), set[str]()
    for part in _nested_codes(code):
        constants = [x for x in part.co_consts if not isinstance(x, CodeType)]
        texts.append((part.co_code, constants, part.co_names, part.co_freevars))
        attributes.update(part.co_names, (x for x in constants if isinstance(x, str)))
        for step, following in pairwise(dis.get_instructions(part)):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                global_names.add(step.argval)
            is_method = following.opname in ("LOAD_METHOD", "LOAD_ATTR")
            is_logged_to = is_method and following.argval in _LOGGING_METHODS
            if is_logged_to or step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                outputs.add(step.argval)
    return Usage(
        repr(texts), tuple(sorted(global_names)), frozenset(attributes), frozenset(outputs)
    )


@cache
def is_library(module_name: str | None) -> bool:
    package = (module_name or "__main__").partition(".")[0]
    if package in sys.stdlib_module_names or package == __name__.partition(".")[0]:
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    is_installed = file and not {"site-packages", "dist-packages"}.isdisjoint(PurePath(file).parts)
    return bool(is_installed) and package != "__main__"


def _is_named_in_library(thing: Any) -> bool:
    """Whether a library exports it under its own name, as it does `np.sin` or `jnp.where`."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__name__", None)
    if isinstance(thing, np.ufunc):
        return "(vectorized)" not in thing.__name__
    if not (isinstance(module, str) and isinstance(name, str) and is_library(module)):
        return False
    return isinstance(thing, type) or vars(sys.modules.get(module, sys)).get(name) is thing


class Snapshot:
    """One pass over everything that a function can read.

    Attributes:
        copy: The function, reading copies of those values.
        digest: Equal for functions with equal code that read equal values.
        shared_digest: The same for what is read but cannot be copied: the attributes of a class,
            and the function inside a compiled one.
        is_complete: Whether the digests cover everything. Otherwise no result may be cached.
        functions: The user's own functions that were met.
        has_trained_scalar: Whether a number that is being trained is a global or a closure
            variable of a function that was met, or is the duration of a `piecewise` or `spline`.
    """

    def __init__(self, function: Any) -> None:
        # Of a user's object, only the attributes that some code names are read. That code may be
        # found only after the object, so the pass is repeated until no name is new.
        self._names = {"__call__"}
        while True:
            known_names, self._has_skipped = len(self._names), False
            self._hash, self._shared_hash = blake2b(), blake2b()
            # For each object's id: its place in the order of meeting, its copy, and the object
            # itself, which is kept alive so that its id is not used again.
            self._seen: dict[int, tuple[int, Any, Any]] = {}
            self.is_complete, self.has_trained_scalar = True, False
            self.functions: list[FunctionType] = []
            self.copy = self._copied(function)
            if not self._has_skipped or len(self._names) == known_names:
                break
        self.digest, self.shared_digest = self._hash.digest(), self._shared_hash.digest()

    def _note(self, *facts: Any) -> None:
        self._hash.update(repr(facts).encode())

    def _begin(self, original: Any, duplicate: Any) -> Any:
        """Record a copy before it is filled, since it may contain itself."""
        self._seen[id(original)] = len(self._seen), duplicate, original
        return duplicate

    def _unread(self, thing: Any) -> Any:
        self._note("unread", id(thing))
        self.is_complete = False
        return self._begin(thing, thing)

    def _watch(self, thing: Any) -> None:
        """Read what cannot be replaced by a copy, so that a change in it is at least noticed."""
        outer, self._hash = self._hash, self._shared_hash
        try:
            self._copied(thing)
        finally:
            self._hash = outer

    def _copied(self, thing: Any) -> Any:
        if isinstance(thing, _IMMUTABLE):
            self._note(thing)
            return thing
        if id(thing) in self._seen:
            position, duplicate, _ = self._seen[id(thing)]
            self._note("seen", position)
            return duplicate
        if len(self._seen) < MOST_OBJECTS:
            # An object can refuse to be inspected in any way that it likes.
            with suppress(Exception):
                self._note(type(thing).__module__, type(thing).__qualname__)
                return self._copier_of(thing)(thing)
        return self._unread(thing)

    def _copier_of(self, thing: Any) -> Callable[[Any], Any]:
        if isinstance(thing, np.ndarray) or xp.traced(thing):
            return self._array
        if isinstance(thing, ModuleType):
            return self._module
        if isinstance(thing, list | tuple | set | frozenset | deque | dict):
            return self._container
        if isinstance(thing, MethodType | BuiltinFunctionType):
            return self._method
        if _is_named_in_library(thing):
            return self._constant
        if isinstance(thing, FunctionType):
            return self._function
        if isinstance(thing, type):
            return self._class
        return self._partial if type(thing) is partial else self._object

    def _constant(self, thing: Any) -> Any:
        self._note(getattr(thing, "__module__", None), thing.__name__)
        return thing

    def _array(self, array: Any) -> Any:
        if is_traced(array) or array.dtype == object:
            return self._unread(array)
        numbers = np.asarray(xp.detach(array), order="C")
        key = blake2b(repr((type(array), numbers.shape, numbers.dtype)).encode())
        key.update(numbers.reshape(-1).view(np.uint8).data)
        self._note(key.digest())
        if type(array) is not np.ndarray:
            return self._begin(array, array.clone() if hasattr(array, "clone") else array.copy())
        if (duplicate := _array_copies.get(key.digest())) is None:
            duplicate = _array_copies[key.digest()] = array.copy()
        return self._begin(array, duplicate)

    def _container(self, container: Any) -> Any:
        self._note(len(container))
        if isinstance(container, dict):
            duplicate = self._begin(container, copy(container))
            for key, value in list(container.items()):
                self._copied(key)
                duplicate[key] = self._copied(value)
            return duplicate
        if _PLAIN_NUMBERS.issuperset(map(type, container)):
            self._note(*container)
            return self._begin(container, copy(container))
        self._begin(container, container)
        items = [self._copied(item) for item in container]
        return self._begin(container, getattr(container, "_make", type(container))(items))

    def _method(self, method: Any) -> Any:
        owner = method.__self__
        if isinstance(method, MethodType):
            return MethodType(self._copied(method.__func__), self._copied(owner))
        self._constant(method)
        if owner is None or isinstance(owner, ModuleType | type):
            return method
        return getattr(self._copied(owner), method.__name__)

    def _partial(self, function: partial[Any]) -> Any:
        inner, arguments, keywords = map(
            self._copied, (function.func, function.args, function.keywords)
        )
        return self._begin(function, partial(inner, *arguments, **keywords))

    def _variable(self, value: Any) -> Any:
        """Copy the value of a variable, and note if it is a scalar that is being trained."""
        duplicate = self._copied(value)
        if duplicate is value and xp.traced(value) and is_traced(value) and not value.shape:
            self.has_trained_scalar = True
        return duplicate

    def _function(self, function: FunctionType) -> FunctionType:
        code, scope = function.__code__, function.__globals__
        usage, is_users = usage_of(code), not is_library(scope.get("__name__"))
        self._note(usage.text)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        # A variable that the function writes to, such as a log of calls, is not copied, so that
        # the writes still reach it. Nor is it in the digest, which is then incomplete.
        fresh = {name: CellType() for name in cells if name not in usage.outputs}
        if is_users:
            self.functions.append(function)
            self._names |= usage.attributes
            named = (*usage.globals, "__builtins__", "__name__", "__package__")
            scope = {name: scope[name] for name in named if name in scope}
        closure = tuple(fresh.get(name, cell) for name, cell in cells.items())
        duplicate = FunctionType(code, scope, function.__name__, None, closure)
        self._begin(function, duplicate)
        for name, cell in fresh.items():
            with suppress(ValueError):  # The variable has no value yet.
                cell.cell_contents = self._variable(cells[name].cell_contents)
        for name in usage.globals if is_users else ():
            if name in scope and name not in usage.outputs:
                scope[name] = self._variable(scope[name])
        if not usage.outputs.isdisjoint((*cells, *usage.globals)):
            self.is_complete = False
        duplicate.__defaults__ = self._copied(function.__defaults__)
        duplicate.__kwdefaults__ = self._copied(function.__kwdefaults__)
        duplicate.__dict__.update(self._attributes(vars(function), is_users))
        return duplicate

    def _attributes(self, values: dict[str, Any], named_only: bool) -> dict[str, Any]:
        """Copy some attributes. With `named_only`, those that no code names are left shared."""
        result = dict(values)
        for name, value in values.items():
            if named_only and name not in self._names and self._names.isdisjoint(_REFLECTION):
                self._has_skipped = True
            elif name == "__call__" or not name.startswith("__"):
                self._note(name)
                result[name] = self._copied(value)
        return result

    def _module(self, module: ModuleType) -> Any:
        self._note(module.__name__)
        if is_library(module.__name__):
            return module
        duplicate = self._begin(module, SimpleNamespace())
        vars(duplicate).update(self._attributes(vars(module), named_only=True))
        return duplicate

    def _class(self, kind: type) -> type:
        self._note(kind.__module__, kind.__qualname__)
        self._begin(kind, kind)
        for base in kind.__mro__:
            for name, value in () if is_library(base.__module__) else vars(base).items():
                # A base class from a library may call any method, as torch's calls `forward`.
                if name not in self._names and name != "forward":
                    self._has_skipped = True
                elif not isinstance(value, MemberDescriptorType):
                    inner = getattr(value, "fget", None) or getattr(value, "__func__", value)
                    self._watch(inner)
        return kind

    def _object(self, instance: Any) -> Any:
        kind: Any = type(instance)
        if callable(instance) and hasattr(instance, "__wrapped__"):  # compiled, or memoised
            self._begin(instance, instance)
            self._watch(instance.__wrapped__)
            return instance
        package = kind.__module__.partition(".")[0]
        is_system = package in sys.stdlib_module_names and kind is not SimpleNamespace
        if is_system or hasattr(kind, "__del__"):  # It may stand for a file, a lock or the like.
            return self._unread(instance)
        # This fails for a class written in C, whose contents cannot be seen.
        duplicate = SimpleNamespace() if kind is SimpleNamespace else object.__new__(kind)
        self._begin(instance, duplicate)
        self._copied(kind)
        if isinstance(instance, Shaped):
            self._variable(instance.duration)
        named_only = not any(is_library(base.__module__) for base in kind.__mro__[:-1])
        for base in kind.__mro__:
            for name, slot in vars(base).items():
                is_slot = isinstance(slot, MemberDescriptorType) and not name.startswith("__")
                if is_slot and hasattr(instance, name):
                    slot.__set__(duplicate, self._copied(slot.__get__(instance)))
        if hasattr(instance, "__dict__"):
            vars(duplicate).update(self._attributes(vars(instance), named_only))
        return duplicate
