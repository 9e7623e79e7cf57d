"""A problem opened in a fresh process shares no id with what that process makes next."""

import pickle

import cvxpy as cp
import pytest
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import cvxgraph as cg
from cvxgraph.adapter.ids import ReservesIds


@pytest.mark.parametrize("is_recorded", [True, False])
def test_new_variables_do_not_collide_with_unpickled_ones(is_recorded, monkeypatch):
    first, w = ID_COUNTER.count, cp.Variable((1, 4))
    delay = cg.geodesic_distance(cg.Grid((1, 4)), w, (0, 0), (0, 3))
    later = [cp.Variable() for _ in range(30)]
    problem = cp.Problem(cp.Maximize(delay + sum(later)), [w <= 2, *(x <= 1 for x in later)])
    if not is_recorded:
        monkeypatch.delattr(ReservesIds, "__getstate__")
    data = pickle.dumps(problem)

    monkeypatch.setattr(ID_COUNTER, "count", first)
    opened = pickle.loads(data)
    assert cp.Variable().id > max(part.id for part in opened.variables() + opened.constraints)
    assert opened.solve(cp.CLARABEL) == pytest.approx(36)
