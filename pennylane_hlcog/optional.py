"""Libraries that only some features need."""

from importlib import import_module
from types import ModuleType


def optional(module: str, user: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{user} needs {module.partition('.')[0]}, which is not installed. Run: pip install "
            f'"pennylane-hlcog[{extra}]"'
        ) from error
