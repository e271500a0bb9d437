"""Our threads and processes leave the user's as they were."""

import gc
import os
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import permutations
from threading import local
from types import SimpleNamespace

import loky
import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, run
from threadpoolctl import ThreadpoolController, threadpool_limits

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.runtime import parallel, pools


def blas_threads():
    return {
        library["num_threads"] for library in ThreadpoolController().select(user_api="blas").info()
    }


@pytest.fixture
def three_blas_threads():
    if not blas_threads():
        pytest.skip("this BLAS has no threads to limit")
    # A thread that holds a limit shuts the others out, so the one that sets this must end.
    with ThreadPoolExecutor(1) as thread:
        limit = thread.submit(threadpool_limits, 3, "blas").result()
    if blas_threads() != {3}:
        pytest.skip("this BLAS is limited thread by thread")
    yield
    with ThreadPoolExecutor(1) as thread:
        thread.submit(limit.restore_original_limits).result()


def interleave(threads, contexts, order):
    """Each thread enters its context at its first turn in `order`, and leaves at its second."""
    entered = {}
    for turn in order:
        if turn in entered:
            threads[turn].submit(entered[turn].close).result()
        else:
            entered[turn] = ExitStack()
            threads[turn].submit(lambda k: entered[k].enter_context(contexts[k]()), turn).result()


ORDERS = sorted(set(permutations([0, 0, 1, 1])))


@pytest.mark.parametrize("order", ORDERS)
def test_overlapping_threads_give_blas_its_threads_back(three_blas_threads, order):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        interleave([first, second], [parallel.single_threaded] * 2, order)
        assert blas_threads() == {3}
        # Both threads are still alive, and neither may keep the user from setting a limit.
        with threadpool_limits(2, "blas"):
            assert blas_threads() == {2}


def test_blas_has_one_thread_inside_and_is_restored_after_an_error(three_blas_threads):
    with pytest.raises(ZeroDivisionError), parallel.single_threaded():
        with parallel.single_threaded():
            assert blas_threads() == {1}
        assert blas_threads() == {1}
        raise ZeroDivisionError
    assert blas_threads() == {3}


def threads_of_first_blas():
    return pools._blas_libraries()[0].lib_controllers[0].get_num_threads()


@pytest.mark.parametrize("order", ORDERS)
def test_a_blas_that_is_limited_thread_by_thread(monkeypatch, order):
    """MKL is such a one, and so is an OpenBLAS that uses OpenMP."""
    settings, counts_inside = local(), []

    def count():
        return getattr(settings, "count", 4)

    @contextmanager
    def limit(limits):
        before, settings.count = count(), limits
        yield
        settings.count = before

    @contextmanager
    def watched():
        with parallel.single_threaded():
            counts_inside.append(count())
            yield

    blas = SimpleNamespace(lib_controllers=[SimpleNamespace(get_num_threads=count)], limit=limit)
    monkeypatch.setattr(pools, "_blas_libraries", lambda: [blas])
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        interleave([first, second], [watched] * 2, order)
        assert [thread.submit(count).result() for thread in (first, second)] == [4, 4]
    assert counts_inside == [1, 1]
    with ThreadPoolExecutor(1) as thread, parallel.using(thread):
        assert list(parallel.on_executor([threads_of_first_blas])) == [1]


def test_max_workers_leaves_the_users_loky_pool_alone():
    users_pool = loky.get_reusable_executor(1)
    try:
        worker = users_pool.submit(os.getpid).result()
        probabilities = run(lambda: qml.probs(0), max_workers=2)
        assert_close(probabilities, np.array([1.0, 0.0]))
        assert users_pool.submit(os.getpid).result() == worker
    finally:
        users_pool.shutdown()


def worker_of(workers):
    return pools.process_pool(workers).submit(os.getpid).result()


def test_our_processes_are_reused_and_replaced_when_killed():
    worker = worker_of(1)
    assert worker_of(1) == worker != os.getpid()
    with pytest.raises(BrokenExecutor):
        pools.process_pool(1).submit(os._exit, 1).result()
    assert worker_of(1) != worker


def test_the_processes_of_a_forgotten_pool_end():
    psutil = pytest.importorskip("psutil")
    worker = worker_of(1)
    for workers in range(2, 2 + pools._POOLS_KEPT):
        pools.process_pool(workers)
    gc.collect()
    for _ in range(200):
        if not psutil.pid_exists(worker):
            break
        time.sleep(0.1)
    assert not psutil.pid_exists(worker)


@contextmanager
def dask_client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with distributed.Client(n_workers=1, processes=False, **options) as client:
        yield client


@pytest.mark.parametrize(
    "opened", [ThreadPoolExecutor, lambda: loky.ProcessPoolExecutor(1), dask_client]
)
def test_trajectories_after_the_executor_has_closed(opened):
    def circuit():
        hlcog.FockState(3, "m")
        return qml.state()

    def click_times(state):
        a, n = hlcog.AnnihilationOp("m"), hlcog.NumberOperator("m")
        return np.array(state.trajectories(None, [0, 50], [n], 4, clicks=[a], seed=0).clicks)

    with opened() as executor:
        state = run(circuit, executor=executor)
    assert click_times(state).shape == (4, 1, 3)
    assert_close(click_times(state), click_times(run(circuit)))
