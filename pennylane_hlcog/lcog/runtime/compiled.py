"""Numba's kernels, which are loaded only for a program that does enough work to gain by them."""

from collections.abc import Callable
from importlib import import_module
from math import inf
from threading import Lock


class Kernel:
    """`compiled` is None until the work done or announced passes `repays_loading`.

    It stays None if Numba is absent or unusable, and the caller then uses NumPy.
    """

    def __init__(self, module: str, name: str, repays_loading: float) -> None:
        self.compiled: Callable[..., None] | None = None
        self._module, self._name, self._repays_loading = module, name, repays_loading
        self._work, self._lock = 0.0, Lock()

    def expect(self, work: float) -> None:
        if self.compiled is not None:
            return
        with self._lock:
            self._work += work
            if self._work > self._repays_loading:
                self._work = -inf
                self.compiled = self._load()

    def _load(self) -> Callable[..., None] | None:
        try:
            function = getattr(import_module(self._module), self._name)
        except Exception:  # Numba may be too old for NumPy, or have nowhere to keep its cache.
            return None
        # When Numba is switched off, its decorator leaves a plain and very slow function.
        return function if hasattr(function, "signatures") else None
