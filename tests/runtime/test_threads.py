"""A solve leaves the process's thread counts, filters and handlers as it found them."""

import contextlib
import io
import multiprocessing
import random
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvxgraph as cg
from cvxgraph.runtime.silence import ignoring_warnings

PATH = cg.Graph([(i, i + 1) for i in range(9)])


def counts():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


def solve(callback=None):
    chords = cg.Graph([(0, 5), (2, 9), (1, 7)], 10)
    problem = cg.formation_problem(PATH, chords, "log_spanning_trees", budget=1)
    return problem.solve(method="spectral", callback=callback)


def test_only_the_pool_in_numpys_wheel_rests_and_only_during_a_solve():
    solve()
    with threadpool_limits(2):
        before, during = counts(), []
        solve(lambda _: during.append(counts()))
        assert during[0] == {path: 1 if "/numpy" in path else n for path, n in before.items()}
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(solve, [None] * 9))
        with pytest.raises(ZeroDivisionError):
            solve(lambda _: 1 / 0)
        assert counts() == before


@contextlib.contextmanager
def paused_in_a_thread(work):
    """Run ``work(pause)`` up to its first pause, and give the function that lets it finish."""
    has_paused, may_go = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work, lambda *_: has_paused.set() or not may_go.wait(60))
        try:
            assert has_paused.wait(120)
            yield lambda: may_go.set() or future.result()
        finally:
            may_go.set()


def test_solves_that_end_in_the_order_they_began_restore_the_pool():
    with threadpool_limits(2):
        before = counts()
        with paused_in_a_thread(solve) as first, paused_in_a_thread(solve) as second:
            first(), second()
            assert counts() == before


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_process_forked_beside_a_solve_has_its_pool_and_can_solve():
    with threadpool_limits(2):
        before, value = counts(), solve()

        def child():
            assert counts() == before
            assert solve() == pytest.approx(value) and counts() == before

        with paused_in_a_thread(solve):
            process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
            process.start()
            process.join(60)
    assert process.exitcode == 0


def test_warnings_are_ignored_only_in_the_thread_that_asks_and_while_it_does():
    def quietly(pause):
        with ignoring_warnings("slow"):
            pause()
            warnings.warn("slow convergence", stacklevel=1)

    with warnings.catch_warnings(action="error"):
        before = list(warnings.filters)
        with paused_in_a_thread(quietly) as first, paused_in_a_thread(quietly) as second:
            with pytest.raises(UserWarning):
                warnings.warn("slow convergence", stacklevel=1)
            first(), second()
        assert warnings.filters == before


def test_overlapping_solves_change_no_filter_handler_or_random_state():
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        handler, generators = signal.getsignal(signal.SIGINT), (legacy[1].tolist(), legacy[2])
        return list(warnings.filters), np.geterr(), handler, generators, random.getstate()

    def mix(_=None):
        w, ring = cp.Variable(45), cg.Graph([(i, (i + 1) % 45) for i in range(45)])
        cp.Problem(cp.Minimize(cg.mixing_rate(ring, w)), [cp.norm(w) <= 2]).solve(
            method="spectral", max_iters=3
        )

    with warnings.catch_warnings(action="default"):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        mix()  # imports add filters of their own
        before = state()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(mix, range(3)))
        mix()
        assert state() == before


def test_a_failed_print_leaves_ctrl_c_alone_and_a_callbacks_handler_is_kept():
    before, closed = signal.signal(signal.SIGINT, signal.default_int_handler), io.StringIO()
    closed.close()
    problem = cg.formation_problem(PATH, cg.Graph([(0, 5)], 10), "log_spanning_trees", budget=1)
    try:
        with contextlib.redirect_stdout(closed), pytest.raises(ValueError, match="closed"):
            problem.solve(method="spectral", verbose=True)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        solve(lambda _: signal.signal(signal.SIGINT, signal.SIG_IGN) and False)
        assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    finally:
        signal.signal(signal.SIGINT, before)
