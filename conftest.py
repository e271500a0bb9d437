import gc
import os
import sys

import numpy as np
import pennylane as qml
import pytest

import pennylane_hlcog as hlcog

os.environ["MPLBACKEND"] = "agg"
# The workers of `pytest -n` inherit these. They fill every core, so more threads only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# These have no examples, and import optional libraries.
collect_ignore_glob = [
    "*/jax_callback.py",
    "*/torch_function.py",
    "*/_numba_*.py",
    "*/_jax.py",
    "*/_torch.py",
]


def pytest_collection_finish():
    # The imported libraries stay to the end, so the garbage collector need not keep visiting them.
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def _state_after(gates):
    return qml.QNode(lambda: (gates(), qml.state())[1], qml.device("hlcog.hybrid"))()


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    doctest_namespace.update(np=np, qml=qml, hlcog=hlcog, run=_state_after, folder=folder)
