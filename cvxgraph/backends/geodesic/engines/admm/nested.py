"""Nested iteration: ADMM on a large grid starts from a few steps on ever coarser ones.

What takes ADMM longest is to move the edge of the region that carries flow, by about a cell a
step. A coarse grid finds that edge for a fraction of the work. No bound rests on it.

Source: Brandt, "Multi-level adaptive solutions to boundary-value problems", Math. Comp. 31, 1977.
"""

import numpy as np

from cvxgraph.backends.engines.splitting import Schedule
from cvxgraph.backends.geodesic.engines.admm.reduced import ReducedAdmm
from cvxgraph.backends.geodesic.model.coarse_grid import CoarseGrid
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.monitor import Monitor

_TOL = 1e-3  # a coarse grid gets the steps that this gap usually takes
_SETTLING = 6  # steps, before new penalties pay
_LEAST_WET = 0.1  # of the cells; a flow that keeps to fewer needs the fine grid to be seen


def start(engine: ReducedAdmm, space: WeightSpace, monitor: Monitor) -> int:
    """Move a new engine to a coarser grid's solution, if that helps. Count the grids used."""
    levels, block = [], engine.blocks[0].block
    while not monitor.is_hurried and (grid := CoarseGrid.of(block, space)) is not None:
        if (own := WeightSpace.of(grid.instance)) is None:
            break
        levels.append((grid, own))
        (block,), space = grid.instance.blocks, own
    below: tuple[CoarseGrid, ReducedAdmm] | None = None
    count = len(levels)
    while levels:
        grid, space = levels.pop()
        coarse, is_warm = ReducedAdmm(grid.instance, space, _TOL), below is not None
        if below is not None:
            coarse.start_from_coarse(*below)
        _iterate(coarse, is_warm, monitor)
        if not _is_telling(coarse):
            return 0
        below = grid, coarse
    if below is not None:
        engine.start_from_coarse(*below)
    return count


def _iterate(engine: ReducedAdmm, is_warm: bool, monitor: Monitor) -> None:
    schedule = Schedule(_TOL, engine.REBALANCE_SPACING, warm=is_warm, watched=False)
    for step in range(1, schedule.next_check + 1):
        if monitor.is_hurried:
            return
        engine.step()
        if schedule.next_rebalance <= step < schedule.next_check - _SETTLING:
            schedule.rebalanced(step, engine.rebalance())


def _is_telling(engine: ReducedAdmm) -> bool:
    sizes = engine.blocks[0].sizes
    return bool(np.isfinite(sizes).all() and (sizes > engine.weights).mean() >= _LEAST_WET)
