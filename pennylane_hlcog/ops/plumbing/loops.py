"""Notice functions that were made in a loop, and share a variable that the loop overwrote.

In `sum((lambda p, t: k * p) * X(k) for k in range(3))`, every envelope reads k = 2 before any
operation exists. Sharing a variable is no fault in itself, as with a common frequency. So the code
that made the functions is searched for a loop that both makes them and assigns to that variable.
"""

import dis
import gc
import linecache
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType, FunctionType
from typing import NamedTuple
from weakref import WeakKeyDictionary

from .snapshot import Snapshot, usage_of

_SHARED_STORES = ("STORE_DEREF", "STORE_GLOBAL", "STORE_NAME")
_VARIABLE_LOADS = ("LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME")

# The digest of each function's loop variables when it first went into an operation.
_first_values: WeakKeyDictionary[FunctionType, bytes] = WeakKeyDictionary()


class Loop(NamedTuple):
    code: CodeType
    offsets: range  # of its instructions
    variables: tuple[str, ...]  # that it changes, and the function reads
    is_innermost: bool  # whether each function comes from a different pass through it
    reuses: bool  # whether it passes one function round, which was defined outside it


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


@lru_cache(maxsize=16)
def _compiled(source: str, file: str) -> CodeType:
    return compile(source, file, "exec", dont_inherit=True)


def _enclosing_codes(function: FunctionType) -> list[CodeType]:
    """The function's code, the code that defines it, and so on outwards, as far as can be found."""
    code, file = function.__code__, function.__code__.co_filename

    def roots() -> Iterator[CodeType]:
        yield from reversed([f.f_code for f in _frames() if f.f_code.co_filename == file])
        maker = function.__globals__.get(code.co_qualname.partition(".")[0])
        if isinstance(maker, FunctionType) and maker is not function:
            yield maker.__code__
        with suppress(SyntaxError, ValueError):  # A notebook's earlier cell has only its source.
            yield _compiled("".join(linecache.getlines(file)), file)

    for root in roots():
        if len(chain := _chain(root, code)) > 1:
            return chain
    return [code]


def _chain(outer: CodeType, code: CodeType) -> list[CodeType]:
    if outer == code:
        return [outer]
    for inner in outer.co_consts:
        if isinstance(inner, CodeType) and (chain := _chain(inner, code)):
            return [*chain, outer]
    return []


def _changed_variables(body: Sequence[dis.Instruction], attributes: frozenset[str]) -> set[str]:
    """Those that differ between passes through a loop, or whose named parts are assigned to."""
    stored = [step.argval for step in body if step.opname in _SHARED_STORES]
    assigned = set[str]()  # An instruction can store, or load, two local variables at once.
    for step in body:
        if "STORE_" in step.opname:
            assigned.update(step.argval if isinstance(step.argval, tuple) else [step.argval])
    changed, may_vary = set(), False
    for k, step in enumerate(body):
        operands = step.argval if isinstance(step.argval, tuple) else [step.argval]
        if step.opname in _SHARED_STORES and (may_vary or stored.count(step.argval) > 1):
            changed.add(step.argval)
        elif step.opname == "STORE_ATTR" and step.argval in attributes:
            if body[k - 1].opname in _VARIABLE_LOADS:
                changed.add(body[k - 1].argval)
        elif step.opname == "STORE_SUBSCR":
            has_fixed_key = body[k - 1].opname in ("LOAD_CONST", "LOAD_SMALL_INT")
            if has_fixed_key and body[k - 2].opname in _VARIABLE_LOADS:
                changed.add(body[k - 2].argval)
        # A value that is made of constants, and of variables that the loop leaves alone, is fixed.
        if step.opname.startswith(("FOR_ITER", "CALL")):
            may_vary = True
        elif "LOAD_" in step.opname and step.opname != "LOAD_CONST":
            may_vary = may_vary or not assigned.isdisjoint(operands)
        elif step.opname.startswith(("STORE_", "POP_TOP")):
            is_unpacking = k + 1 < len(body) and body[k + 1].opname.startswith(("STORE_", "UNPACK"))
            may_vary = may_vary and is_unpacking
    return changed


def _names(body: Sequence[dis.Instruction], name: str, calls: bool) -> bool:
    """Whether it loads this variable to call it; or without `calls`, for anything else."""
    # Python marks a call by a flag on a global, or by a null beside the function.
    beside = 1 if sys.version_info >= (3, 13) else -1
    for k, step in enumerate(body[:-1]):
        if not (step.opname in _VARIABLE_LOADS or "LOAD_FAST" in step.opname):
            continue
        # From Python 3.13, one instruction can load two variables, and only the last be called.
        loaded = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if name in loaded:
            is_flagged = step.opname == "LOAD_GLOBAL" and bool((step.arg or 0) & 1)
            is_called = is_flagged or body[k + beside].opname == "PUSH_NULL"
            if calls == (is_called and name == loaded[-1]):
                return True
    return False


@lru_cache(maxsize=1024)
def _loops_around(chain: tuple[CodeType, ...]) -> list[Loop]:
    """The loops that make the function with the code `chain[0]` and change what it reads."""
    usage, loops, is_innermost = usage_of(chain[0]), [], True
    free = set(chain[0].co_freevars)
    for inner, outer in pairwise(chain):
        steps = list(dis.get_instructions(outer))
        made_at = next(step.offset for step in steps if step.argval is inner)
        # A loop is the stretch from the target of some backward jumps to the last of them.
        ends = {step.argval: step.offset for step in steps if "BACKWARD" in step.opname}
        spans = [range(first, last + 1) for first, last in ends.items()]
        local = {*outer.co_cellvars, *outer.co_freevars}
        read = ((free & local) | (set(usage.globals) - local)) - usage.outputs
        for span in sorted(spans, key=len):
            body = [step for step in steps if step.offset in span]
            is_made_here, is_function = made_at in span, inner is chain[0]
            # A loop may also name the function itself, or call another that makes it.
            if not is_made_here and not _names(body, inner.co_name, calls=not is_function):
                continue
            if variables := tuple(sorted(_changed_variables(body, usage.attributes) & read)):
                reuses = is_function and not is_made_here
                loops.append(Loop(outer, span, variables, is_innermost and is_made_here, reuses))
            is_innermost = is_innermost and not is_made_here
        free &= set(outer.co_freevars)
    return loops


def _home(function: FunctionType, variable: str) -> object:
    """The cell or the dictionary of globals that holds a variable."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    return cells.get(variable, function.__globals__)


def _value(function: FunctionType, variable: str) -> object:
    home = _home(function, variable)
    with suppress(ValueError):  # The variable has no value yet.
        return home.get(variable) if isinstance(home, dict) else home.cell_contents  # type: ignore[attr-defined]
    return None


def _has_twin(function: FunctionType, variable: str, candidates: Sequence[object]) -> bool:
    """Whether another function from the same line shares the variable with it."""
    return any(
        isinstance(other, FunctionType)
        and other is not function
        and other.__code__ is function.__code__
        and _home(other, variable) is _home(function, variable)
        for other in candidates
    )


def overwritten_variable(functions: Sequence[FunctionType]) -> tuple[FunctionType, str] | None:
    """One of an operation's functions and a variable that it has lost, if there is any."""
    loops_of: dict[CodeType, list[Loop]] = {}
    values, lost = {}, None
    for function in functions:
        if function.__code__ not in loops_of:
            loops_of[function.__code__] = _loops_around(tuple(_enclosing_codes(function)))
        if not (loops := loops_of[function.__code__]) or lost:
            continue
        read = [_value(function, variable) for loop in loops for variable in loop.variables]
        values[function] = Snapshot(read).digest
        for loop in loops:
            variable = loop.variables[0]
            if function in _first_values:
                has_changed = _first_values[function] != values[function]
                is_lost = has_changed and _has_twin(function, variable, list(_first_values))
            elif any(f.f_code == loop.code and f.f_lasti in loop.offsets for f in _frames()):
                is_lost = loop.is_innermost and _has_twin(function, variable, functions)
            elif loop.reuses:
                is_lost = functions.count(function) > 1
            else:
                # The loop is over. Its other functions may be waiting for operations of their own.
                is_lost = _has_twin(function, variable, functions) or _has_twin(
                    function, variable, _unused_functions(function.__code__)
                )
            if is_lost:
                lost = function, variable
    if lost is None:
        for function, digest in values.items():
            _first_values.setdefault(function, digest)
    return lost


def _unused_functions(code: CodeType) -> list[FunctionType]:
    """Those alive with this code that no operation has taken. It looks at every object."""
    alive = (x for x in gc.get_objects() if type(x) is FunctionType and x.__code__ is code)
    return [function for function in alive if function not in _first_values]
