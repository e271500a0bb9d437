"""Give this package's classes names of their own in PennyLane's registry of pytrees.

PennyLane registers every subclass of an operator or a measurement under its bare name, and loads a
saved one by that name. A bare name that is already taken must stay with its owner.
"""

from contextlib import suppress
from typing import Any

from pennylane.pytrees import register_pytree
from pennylane.pytrees.pytrees import get_typename_type

_PACKAGE = __name__.partition(".")[0]


def _is_taken(name: str) -> bool:
    """Whether PennyLane's registry already has a class under this bare name."""
    with suppress(ValueError):
        return bool(get_typename_type(f"qp.{name}"))
    return False


class OwnName:
    """A first base class. A bare name that is free is kept too, so that older files still load."""

    def __init_subclass__(cls: Any, **kwargs: Any) -> None:
        name, is_ours = cls.__qualname__, cls.__module__.startswith(f"{_PACKAGE}.")
        if is_ours and _is_taken(name):
            cls.__qualname__ = f"hlcog.{name}"
        super().__init_subclass__(**kwargs)
        cls.__qualname__ = name
        if is_ours:
            with suppress(ValueError):  # JAX has the class already, and says so last.
                register_pytree(cls, cls._flatten, cls._unflatten, namespace="hlcog")
