"""The solve of a problem that is made of scenarios, on one rank or on several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines.loop import Loop, Stage, WarmStart
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.engines.scenarios.admm import ScenarioAdmm
from cvxgraph.backends.geodesic.engines.scenarios.batch import arrival_times
from cvxgraph.backends.geodesic.engines.scenarios.bounds import HeldGains, SweptIncumbent
from cvxgraph.backends.geodesic.engines.scenarios.lanes import is_plain
from cvxgraph.backends.geodesic.engines.scenarios.share import Share
from cvxgraph.backends.geodesic.engines.scenarios.team import Team
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Gains, Outcome, Point
from cvxgraph.runtime.ranks import Communicator

NAME = "scenario ADMM"
ONLY_DISTANCES = "every graph atom must be a geodesic_distance that a sweep gives"
_SPEEDUP = 2.5  # of a step in lanes; more delays the interior point method
_FEWEST, _FEWEST_CELLS = 6, 400  # below either, the graph form ADMM is about as quick


def obstacle(instance: GeodesicInstance) -> str | None:
    """Say what keeps the instance from being divided into scenarios, if anything does."""
    blocks, polytope = instance.blocks, instance.polytope
    if not blocks or not all(
        b.target is not None and b.gauge.is_norm and b.is_swept for b in blocks
    ):
        return ONLY_DISTANCES
    if any(np.diff(block.weights.sparse.indptr).max() > 1 for block in blocks):
        return "each weight must depend on one entry of the variables at most"
    epigraphs = np.concatenate([block.epigraph_columns for block in blocks])
    is_weight = instance.columns_of_blocks()
    is_weight[epigraphs] = False
    is_bounded = np.isfinite(polytope.lower) & np.isfinite(polytope.implied_upper)
    if polytope.blocks is not None or not is_bounded[is_weight].all():
        return "bounds or a budget must limit every weight"
    is_shared = np.unique(epigraphs).size < epigraphs.size or any(
        np.isin(block.weights.sparse.indices, epigraphs).any() for block in blocks
    )
    if is_shared or np.isfinite(polytope.upper[epigraphs]).any():
        return "no distance may enter the weights of another"
    return None


def is_quicker(instance: GeodesicInstance) -> bool:
    """On graphs, cutting planes do better."""
    stencils = [block.stencil for block in instance.blocks]
    are_grids = all(s.lattice is not None and s.num_groups >= _FEWEST_CELLS for s in stencils)
    return len(stencils) >= _FEWEST and are_grids and obstacle(instance) is None


def cost(instance: GeodesicInstance) -> float:
    """Forecast its work in steps of the graph form ADMM."""
    return TUNING.usual_steps / (_SPEEDUP if is_plain(instance.blocks[0]) else 1)


def solve(
    instance: GeodesicInstance,
    monitor: Monitor,
    start: WarmStart,
    ranks: Communicator,
    stages: Callable[[Loop, Stage], list[Stage]],
) -> Outcome:
    """``stages`` says what runs around ADMM's stage.

    On several ranks, potentials are swept on demand, and each rank has the gains of its own flows.
    """
    tol = monitor.options.tol
    layout = (
        ScenarioAdmm,
        Share.has_lanes(tol),
        instance.columns_of_blocks().tobytes(),
        *instance.layout(),
    )
    earlier = start.resumed(layout) if ranks.size == 1 else None
    share = earlier[1] if earlier else Share(instance, tol, ranks.rank, ranks.size)
    team = Team(share, monitor, ranks)
    points = SweptIncumbent(instance, team)
    loop = Loop(BoundTracker(points, tol), monitor, 50_000)

    def steps() -> Stage:
        monitor.note_engine(NAME)
        if earlier:
            (admm := earlier[0]).resume(instance, team, tol)
        elif start.given is None:
            admm = ScenarioAdmm.nested(team, monitor)
        else:
            admm = ScenarioAdmm(team, tol, start.given)
        if start.given is not None:
            points.consider(start.given, [])
        for _ in admm.stage(points, loop):
            start.state = (layout, (admm, share)) if ranks.size == 1 else None
            yield
            start.state = None  # an engine that breaks down is no place to start from

    outcome = team.run(lambda: loop.run(stages(loop, steps()), points.offer_guess))
    share.release()
    if (dual := outcome.dual) is not None and isinstance(dual.gains, HeldGains):
        outcome = replace(outcome, dual=replace(dual, gains=_gains(share, instance, dual.gains)))
    share.kept = {}
    if (point := outcome.point) is not None:
        outcome = replace(outcome, point=_swept(share, point, ranks))
    return outcome


@dataclass(frozen=True, kw_only=True)
class SweptPoint(Point):
    """Each block's distance at x is exact, and its potential is the arrival time."""

    distances: Floats


def _swept(share: Share, point: Point, ranks: Communicator) -> SweptPoint:
    blocks = share.instance.blocks
    with ranks.together():
        own = share.measure(point.x, np.ones(len(blocks), bool))
    times: Any = _OnDemand(
        lambda k: arrival_times(blocks[k], blocks[k].weights_at(point.x)), len(blocks)
    )
    if ranks.size == 1:
        times = [share.times[k] for k in range(len(blocks))]
    given = {each.name: getattr(point, each.name) for each in fields(Point)}
    return SweptPoint(**given | {"potentials": times}, distances=ranks.total(own))


class _OnDemand(Sequence[Floats]):
    """An array for each block, made when it is read, so that only one at a time takes room."""

    def __init__(self, make: Callable[[int], Floats], count: int) -> None:
        self._make, self._range = make, range(count)

    def __len__(self) -> int:
        return len(self._range)

    def __getitem__(self, index: Any) -> Any:
        return self._make(self._range[index])


def _gains(share: Share, instance: GeodesicInstance, held: HeldGains) -> Gains:
    blocks, kept = instance.blocks, share.kept[held.cut.number]

    def flow(k: int) -> Floats:
        if k not in kept:
            return np.zeros(blocks[k].stencil.num_arcs)
        return kept[k].unpacked(held.multiple if blocks[k].has_epigraph else 1)

    def slope(k: int) -> Floats:
        if k not in kept:
            return np.zeros(blocks[k].weights.size)
        return blocks[k].gauge.flow_norms(blocks[k].stencil, flow(k))

    epigraphs = [
        np.full(block.epigraph_nodes.size, -held.multiple * held.cut.amounts[k] * (k in kept))
        for k, block in enumerate(blocks)
    ]
    weights, flows = (_OnDemand(make, len(blocks)) for make in (slope, flow))
    return Gains(weights, epigraphs, flows, [None] * len(blocks))  # type: ignore[arg-type]
