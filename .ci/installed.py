"""The main job, on an installation with no extras that its user cannot write to."""

import os
import sys
from pathlib import Path

import cvxpy as cp

import cvxgraph as cg

package = Path(cg.__file__).parent
assert package.is_relative_to(sys.prefix) and not os.access(package, os.W_OK)
assert not os.access(Path.home(), os.W_OK)
assert (package / "py.typed").exists()

grid = cg.Grid((40, 40))
w = cp.Variable(grid.shape)
delay = cg.geodesic_distance(grid, w, (20, 5), (20, 35))
problem = cp.Problem(cp.Maximize(delay), [w >= 0.1, w <= 1, cp.mean(w) <= 0.14])
value = problem.solve(method="gdmp_admm")
assert problem.status == cp.OPTIMAL
assert abs(value / problem.solve(solver=cp.CLARABEL) - 1) <= 1e-3

try:
    import cvxgraph.plot  # noqa: F401
except ImportError as error:
    assert "cvxgraph[plot]" in str(error)
else:
    raise AssertionError("matplotlib came without its extra")
print(f"{sys.prefix}: cvxpy {cp.__version__} gives {value:.4f}")
