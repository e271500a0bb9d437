"""Threads, the compiled kernel and executors change no result."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pennylane as qml
import pytest
from circuits import N, X, deep, layers, odd_cat
from helpers import assert_close, qnode, run

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog import xp
from pennylane_hlcog.lcog.overlaps import exponential_sum


def test_the_compiled_exponential_is_numpys():
    pytest.importorskip("numba")
    from pennylane_hlcog.lcog.overlaps._numba_exponential import exp_in_place

    rng = np.random.default_rng(0)
    exponents = rng.uniform(-700, 700, 10_001) + 1j * rng.normal(size=10_001) * np.geomspace(
        1e-3, 1e7, 10_001
    )
    values = np.append(exponents, [-800, -1e300, -np.inf, np.nan, 800])
    exp_in_place(values.view(float))
    assert abs(values[:-5] / np.exp(exponents) - 1).max() < 1e-15
    assert (values[-5:-2] == 0).all()
    assert not np.isfinite(values[-2:]).any()


def test_the_exponential_by_tangents_is_numpys():
    rng = np.random.default_rng(0)
    phases = np.append(rng.normal(size=20_000) * 1e4, np.pi / 2 * np.arange(-8, 9))
    exponents = rng.uniform(-700, 700, len(phases)) + 1j * phases
    values = exponents.copy()
    xp.exp_in_place(values)
    assert abs(values / np.exp(exponents) - 1).max() < 1e-15


def many_terms():
    deep(layers(12))
    return qml.expval(qml.Y("q") @ X("m")), qml.var(N("m"))


def test_the_compiled_kernel_gives_numpys_result(monkeypatch):
    pytest.importorskip("numba")
    results = []
    for work in (-np.inf, np.inf):
        monkeypatch.setattr(exponential_sum.exponential, "compiled", None)
        monkeypatch.setattr(exponential_sum.exponential, "_work", work)
        results.append(run(many_terms, form="gaussian"))
        assert (exponential_sum.exponential.compiled is not None) == (work > 0)
    assert_close(*results, 1e-13)


def trajectories():
    hlcog.CatState(1.5, 0.0, 0, wires=0)
    hlcog.Beamsplitter(0.6, 0.0, wires=[0, 1])
    m = hlcog.measure_homodyne(1)
    hlcog.feedforward(m, 0.5, 0.0, wires=0, fn=lambda x: x % 1)
    qml.cond(m > 0, qml.Hadamard)("q")
    qml.measure("q", postselect=0)
    return qml.sample(m), qml.sample(X(0))


def shifted(x):
    hlcog.Squeezing(x[0], 0.0, wires=0)
    hlcog.Displacement(x[1], 0.3, wires=0)
    return qml.expval(N(0))


def everything_that_spreads(**options):
    gradient = qml.grad(qnode(shifted, diff_method="parameter-shift", shots=50, seed=1, **options))
    return (
        *run(trajectories, shots=600, seed=0, **options),
        gradient(qml.numpy.array([0.2, 0.5])),
        run(odd_cat, np.array([0.5, 1.0, 2.0]), shots=40, seed=2, **options),
        *run(many_terms, form="gaussian", **options),
        *run(many_terms, form="fock", shots=[30, 30], seed=3, **options)[1],
    )


@pytest.fixture(scope="module")
def serial():
    return everything_that_spreads()


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args):
        self.submitted += 1
        return super().submit(*args)


def test_each_kind_of_work_reaches_the_executor(serial):
    with Counting(2) as executor:
        for work in (
            lambda: run(many_terms, form="gaussian", executor=executor),
            lambda: run(trajectories, shots=600, executor=executor),
        ):
            executor.submitted = 0
            work()
            assert executor.submitted > 3
        assert_close(everything_that_spreads(executor=executor), serial, 1e-12)


def test_max_workers_and_their_warnings(serial):
    assert_close(everything_that_spreads(max_workers=2), serial, 1e-12)
    tapes = [qml.tape.make_qscript(odd_cat)(alpha) for alpha in (1.0, 1e-6)]
    with pytest.warns(hlcog.PrecisionWarning, match="nearly cancel"):
        qml.execute(tapes, qml.device("hlcog.hybrid", max_workers=2, form="gaussian"))


def test_dask_also_when_a_worker_dies(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "died"

    class DiesOnce:
        """Ends the worker that takes the third task, in the middle of it."""

        def __init__(self, executor):
            self.executor, self.count = executor, 0

        def submit(self, function, *args):
            def dying(*args):
                if not marker.exists():
                    marker.touch()
                    os._exit(1)
                return function(*args)

            self.count += 1
            return self.executor.submit(dying if self.count == 3 else function, *args)

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_close(
            everything_that_spreads(executor=DiesOnce(client.get_executor())), serial, 1e-12
        )
    assert marker.exists()


@pytest.mark.parametrize(
    "options", [{"max_workers": 0}, {"executor": 3}, {"progress": "yes"}, {"seed": -1}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        qml.device("hlcog.hybrid", **options)


def test_warnings_return_from_many_threads():
    tapes = [qml.tape.make_qscript(odd_cat)(1e-6) for _ in range(40)]
    with ThreadPoolExecutor(4) as executor, pytest.warns(hlcog.PrecisionWarning) as caught:
        qml.execute(tapes, qml.device("hlcog.hybrid", executor=executor, form="gaussian"))
    assert len(caught) == len(tapes)


def test_a_run_in_another_thread_leaves_a_recording_alone():
    running, recorded = Event(), Event()

    def waiting(x):
        running.set()
        recorded.wait(20)
        return abs(x)

    def circuit():
        hlcog.feedforward(hlcog.measure_fock(0), 1.0, 0.0, 1, fn=lambda n: waiting(int(n)))
        return qml.sample(X(1))

    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(run, circuit, shots=1)
        assert running.wait(20)
        with qml.queuing.AnnotatedQueue() as queue:
            qml.X(0)
            recorded.set()
            time.sleep(0.2)  # the other run tries to end meanwhile
            qml.Y(0)
        future.result()
    assert queue.queue == [qml.X(0), qml.Y(0)]
    assert not qml.QueuingManager.recording()


def test_a_run_inside_a_recording_adds_nothing_to_it():
    tapes = [qml.tape.QuantumScript([qml.QFT(range(5))], [qml.probs(0)])] * 2
    with ThreadPoolExecutor(2) as executor, qml.queuing.AnnotatedQueue() as queue:
        results = qml.device("hlcog.hybrid", executor=executor).execute(tapes)
    assert not queue.queue
    assert_close(np.array(results), np.full((2, 2), 0.5))


@pytest.mark.parametrize(
    "sabotage", ["os.environ['NUMBA_DISABLE_JIT'] = '1'", "sys.modules['llvmlite'] = None"]
)
def test_an_unusable_numba_is_left_out(sabotage):
    script = (
        f"import os, sys, numpy as np; {sabotage}; "
        "sys.modules['jax'] = sys.modules['matplotlib'] = None; "  # they only slow the start
        f"from {exponential_sum.__name__} import exponential; "
        "exponential.expect(np.inf); print(exponential(np.array([1j * np.pi])).real)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[-1.]\n"
