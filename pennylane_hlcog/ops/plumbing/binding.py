"""A user's function, tied to the values that it read when its operation was made.

An operation runs after the whole circuit has been written, when a loop's variable has moved on.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self
from uuid import uuid4

from ...lcog.runtime.parallel import warn
from .loops import overwritten_variable
from .snapshot import Snapshot


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


class Binding:
    """Two are equal if their code and their values are, so a cache may tell them apart by hash."""

    def __init__(self, owner: str, function: Callable[..., Any]) -> None:
        self.owner, self.function = owner, function
        self.snapshot = snapshot = Snapshot(function)
        unread = b"" if snapshot.is_complete else uuid4().bytes
        self.key = snapshot.digest + snapshot.shared_digest + unread
        self._current = function

    def current(self) -> Callable[..., Any]:
        """The function itself if nothing that it reads has changed, and otherwise its copy."""
        then, now = self.snapshot, Snapshot(self.function)
        if now.shared_digest != then.shared_digest:
            warn(
                UserWarning(
                    f"{self.owner}: a value that {name_of(self.function)} reads through a class or "
                    "a compiled function has changed since the operation was made, and the new "
                    "value may be used. Pass it as an argument, or keep it on an instance."
                )
            )
        self._current = self.function if now.digest == then.digest else then.copy
        return self._current

    def __call__(self, *arguments: Any) -> Any:
        """Call what `current` last returned."""
        return self._current(*arguments)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Binding) and self.key == other.key

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __getstate__(self) -> tuple[str, Callable[..., Any], bytes]:
        return self.owner, self.current(), self.key

    def __setstate__(self, state: tuple[str, Callable[..., Any], bytes]) -> None:
        self.owner, self.function, self.key = state
        self.snapshot, self._current = Snapshot(self.function), self.function


def warn_of_overwritten_variables(bindings: Sequence[Binding]) -> None:
    """For the functions of one operation, which may have lost their values before it was made."""
    functions = [function for binding in bindings for function in binding.snapshot.functions]
    if found := overwritten_variable(functions):
        function, variable = found
        warn(
            UserWarning(
                f"{bindings[0].owner}: the functions {function.__name__} were made in a loop that "
                f"changes `{variable}`, and all of them now see its last value. Give each its own "
                f"value as a default argument, as in `lambda ..., {variable}={variable}: ...`, or "
                "for part of an object, `lambda ..., value=that_part: ...`."
            )
        )
