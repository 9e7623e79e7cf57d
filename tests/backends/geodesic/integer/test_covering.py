"""The compiled search, on rows of every sign."""

import itertools

import numpy as np
import scipy.sparse as sp

from cvxgraph.backends.geodesic.integer import covering

SIZE = 10
CHOICES = np.array(list(itertools.product([0, 1], repeat=SIZE)))


def test_it_finds_a_solution_exactly_if_there_is_one():
    endings = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        rows = rng.integers(1, 6, (9, SIZE)) * (rng.random((9, SIZE)) < 0.45) * 1.0
        rows[:2] *= rng.choice([-1, 1], (2, SIZE))
        prices, budget = rng.integers(1, 4, SIZE) * 1.0, float(rng.integers(4, 12))
        rows, needs = np.vstack([rows, -prices]), np.r_[rng.integers(-1, 6, 9), -budget]
        matrix = sp.csr_array(rows)
        pool = covering.Table(
            matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
        )
        trail, scratch = covering.Trail.empty(SIZE), covering.Scratch.empty(10, SIZE, rows.size)
        ending, duals = covering.PAUSED, np.zeros(10)
        while ending == covering.PAUSED:
            ending, _ = covering.run(pool, needs - 1e-9, duals, prices, budget, trail, scratch, 1)
        assert (ending == covering.COVERED) == (needs <= CHOICES @ rows.T).all(axis=1).any()
        if ending == covering.COVERED:
            assert (rows @ (trail.state == covering.PICKED) >= needs).all()
        endings.append(ending)
    assert 60 < endings.count(covering.COVERED) < 240
