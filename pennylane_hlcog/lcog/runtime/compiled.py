"""Numba's kernels, which are loaded only for a program that does enough work to gain by them.

Importing Numba and loading a kernel take longer than a small circuit does. So callers announce
their work, use NumPy meanwhile, and switch once the total would have repaid the loading.
"""

from collections.abc import Callable
from importlib import import_module
from math import inf
from threading import Lock


class Kernel:
    """A compiled function that is loaded late.

    Args:
        module: The module that defines the function, and imports Numba.
        name: The function's name.
        repays_loading: The work, in the caller's own units, past which it is loaded.

    Attributes:
        compiled: The function, or None until then. It stays None if Numba is absent or unusable.
    """

    def __init__(self, module: str, name: str, repays_loading: float) -> None:
        self.compiled: Callable[..., None] | None = None
        self._module = module
        self._name = name
        self._repays_loading = repays_loading
        self._work = 0.0
        self._lock = Lock()

    def expect(self, work: float) -> None:
        """Count some work that is done or is about to be, and load the kernel if it now pays."""
        if self.compiled is not None:
            return
        with self._lock:
            self._work += work
            if self._work > self._repays_loading:
                # The total can never pass the threshold again, so a failed load is not repeated.
                self._work = -inf
                self.compiled = self._load()

    def _load(self) -> Callable[..., None] | None:
        """Import the function, or return None if it cannot be had in compiled form."""
        try:
            function = getattr(import_module(self._module), self._name)
        except Exception:  # Numba may be too old for NumPy, or have nowhere to keep its cache.
            return None
        # When Numba is switched off, its decorator leaves a plain and very slow function.
        return function if hasattr(function, "signatures") else None
