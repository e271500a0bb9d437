"""Time one call in a process of its own, so that the first call and the memory are its alone."""

import importlib
import json
import os
import subprocess
import sys
import time
import timeit
import tracemalloc
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

_WARM_SECONDS = 0.7
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "MKL", "OMP")}
_best = {}


class Timing(NamedTuple):
    first: float
    warm: float
    peak_megabytes: float
    value: list


def timed(name, /, python=sys.executable, one_thread=False, patience=240, **arguments):
    """Run `module.function(**arguments)()`, and give its best figures so far.

    None if the module's library is not installed.
    """
    command = [python, str(Path(__file__)), name, json.dumps(arguments)]
    environment = os.environ | (_ONE_THREAD if one_thread else {})
    try:
        output = subprocess.check_output(command, text=True, env=environment, timeout=patience)
    except subprocess.TimeoutExpired:
        return Timing(patience, np.inf, np.nan, [])
    fields = json.loads(output.splitlines()[-1])
    if not fields:
        return None
    timing, key = Timing(*fields), tuple(command)
    earlier = _best.get(key, timing)
    _best[key] = Timing(*map(min, timing[:3], earlier[:3]), timing.value)
    return _best[key]


def timed_either_way(name, **arguments):
    """The better of one BLAS thread and the default, as threads slow small products down."""
    single = timed(name, one_thread=True, **arguments)
    return timed(name, **arguments) if single and single.value else single


def in_process(call, forget=lambda: None):
    """The best time of a few calls, the peak megabytes that one allocates, and its value.

    `forget` empties any caches, so that their memory is counted.
    """
    call()
    forget()
    tracemalloc.start()
    value = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    while len(times) < 3 or sum(times) < 0.3:
        times.append(timeit.timeit(call, number=1))
    return min(times), peak / 2**20, value


def smallest_cutoff(make, exact, accuracy=1e-6, largest=4096):
    """The smallest cutoff at which `make(cutoff)()` is within `accuracy`, by bisection."""

    def enough(cutoff):
        return np.max(abs(make(cutoff)() - np.array(exact))) <= accuracy

    low, high = 2, 6
    while not enough(high):
        if high > largest:
            raise RuntimeError(f"The Fock baseline does not converge to {exact}.")
        low, high = high, high + max(4, high // 3)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, it does not inherit the parent's peak
        return int(status.read_text(encoding="utf-8").partition("VmHWM:")[2].split()[0]) / 1024
    if sys.platform == "win32":  # which has no `resource` module
        return np.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _measure(name, arguments):
    module, function = name.split(".")
    try:
        call = getattr(importlib.import_module(module), function)(**arguments)
    except ModuleNotFoundError:
        return None
    times = []
    while len(times) < 2 or sum(times[1:]) < _WARM_SECONDS:
        start = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - start)
    return times[0], min(times[1:]), _peak_megabytes(), np.ravel(value).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(_measure(sys.argv[1], json.loads(sys.argv[2]))))
