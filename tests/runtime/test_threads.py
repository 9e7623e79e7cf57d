"""A solve leaves the process's thread counts as it found them."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvxgraph as cg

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
