import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgraph.linalg import forest


@pytest.mark.parametrize("edges", [0, 10, 40, 100])
def test_parts_and_joins_match_scipy(edges):
    tail, head = np.random.default_rng(edges).integers(0, 40, (2, edges))

    def parts(count):
        graph = sp.csr_array((np.ones(count), (tail[:count], head[:count])), shape=(40, 40))
        return connected_components(graph, directed=False)

    count, part, joins = forest.components(40, tail, head)
    assert count == parts(edges)[0] and (part == parts(edges)[1]).all()
    assert (joins == -np.diff([parts(k)[0] for k in range(edges + 1)])).all()
