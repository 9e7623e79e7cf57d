"""Every call that a release accepted still means the same. Additions need defaults."""

import inspect
import json
from functools import reduce
from pathlib import Path

import cvxpy as cp
import pytest

import cvxgraph as cg
import cvxgraph.plot

PINNED = [
    pytest.param(name, parameters, id=f"{path.parent.name}-{name}")
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
    for name, parameters in json.loads(path.read_text()).items()
]


def breaks(released, function):
    """Yield each way in which a call of the released signature could fail or change."""
    now = inspect.signature(function).parameters
    for position, (name, kind, *default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in [p.kind.name for p in now.values()]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif now[name].kind.name not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is passed in another way"
        elif kind != "KEYWORD_ONLY" and list(now).index(name) != position:
            yield f"{name} has moved"
        elif default and default != [repr(now[name].default)]:
            yield f"{name} has another default"
    for name in now.keys() - {name for name, *_ in released}:
        if now[name].default is now[name].empty and not now[name].kind.name.startswith("VAR_"):
            yield f"{name} is new, and required"


@pytest.mark.parametrize(("name", "released"), PINNED)
def test_a_released_name_keeps_its_signature(name, released):
    found = reduce(getattr, name.split("."), cg)
    assert name.partition(".")[0] in [*cg.__all__, "plot"]
    if released is None:
        assert not callable(found)
    else:
        assert not list(breaks(released, found))


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a, b=1, *, c=2: 0, None),
        (lambda a=0, b=1, d=3, c=2, *, e=4, **more: 0, None),
        (lambda a, d=3, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b is passed in another way"),
        (lambda a, b=1, *, c=3: 0, "c has another default"),
        (lambda a, b, *, c=2: 0, "b has another default"),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, b=1, *, c=2, d: 0, "d is new, and required"),
    ],
)
def test_the_pin_allows_additions_and_nothing_else(function, fault):
    either = "POSITIONAL_OR_KEYWORD"
    released = [["a", either], ["b", either, "1"], ["c", "KEYWORD_ONLY", "2"]]
    assert list(breaks(released, function)) == ([fault] if fault else [])


RING = cg.Graph([(0, 1), (1, 2), (2, 3), (3, 0)])
COMMON = {"tol": 1e-3, "max_iters": 2000, "time_limit": 600, "verbose": False, "warm_start": False}
COMMON |= {"callback": lambda progress: False}
REPORT = """lower_bound upper_bound gap certified primal_residual dual_residual message history
potential flow budget_price competitive_ratio"""


def geodesic():
    problem = cg.gdmp_problem(RING, 0, 2, lower=1, upper=3, budget=6)
    assert set(problem.var_dict) == {"weights", "potential"}
    return problem


def interdiction():
    x = cp.Variable(4, boolean=True)
    return cp.Problem(cp.Maximize(cg.geodesic_distance(RING, 1 + x, 0, 2)), [cp.sum(x) <= 2])


def formation():
    problem = cg.formation_problem(RING, cg.Graph([(0, 2), (1, 3)]), "log_spanning_trees", budget=1)
    assert set(problem.var_dict) == {"edges"}
    return problem


def agreement():
    xs = [cp.Variable() for _ in range(4)]
    cost = sum(cp.square(x - k) for k, x in enumerate(xs))
    return cp.Problem(cp.Minimize(cost), [cg.consensus(RING, xs)])


def lacking(value, names):
    return [name for name in names.split() if not hasattr(value, name)]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("method", "build", "options"),
    [
        ("cvxgraph", geodesic, {"seed": 1, "exact": False, "threads": 1}),
        ("gdmp_admm", geodesic, {"threads": 1}),
        ("gdmp_integer", interdiction, {"seed": 1, "exact": True, "threads": 1}),
        ("gdmp_flow", geodesic, {}),
        ("gdmp_subgradient", geodesic, {}),
        ("spectral", formation, {"seed": 1, "exact": False, "threads": 1}),
        (
            "online_primal_dual",
            formation,
            {"order": [1, 0], "policy": "paced_threshold", "eta": 1.0, "theta": 0.5},
        ),
        (
            "consensus_admm",
            agreement,
            {"design": "tight", "rho": 1.0, "comm": None, "rounds": None, "keep_iterates": True},
        ),
    ],
)
def test_a_released_method_keeps_its_options_and_its_report(method, build, options):
    problem = build()
    problem.solve(method=method, **COMMON, **options)
    report = problem.solver_stats.extra_stats
    assert not lacking(report, REPORT + " rho design agent iterates" * (build is agreement))
    assert report.history[-1]._fields[:5] == (
        "iteration",
        "lower_bound",
        "upper_bound",
        "gap",
        "time",
    )


def test_results_keep_their_attributes():
    x, pair = cp.Variable(), cg.Graph([(0, 1)])
    agents = {
        k: (x, cp.Problem(cp.Minimize(cp.square(x)))) for k, x in enumerate([x, cp.Variable()])
    }
    assert not lacking(cg.solve_agents(pair, agents), "status value x report")
    assert not lacking(cg.geodesic(RING, [1] * 4, 0, 2), "distance arrival_time path")
    assert not lacking(cg.circuit(RING, [1] * 4, 0, 2), "resistance voltage current")
    assert not lacking(cg.design_consensus(RING), "name weights proximal connectivity condition")
    assert not lacking(cg.explain(geodesic()), "method reason parts")
    assert set(cg.consensus_design_problem(RING, "joint").var_dict) >= {"weights", "proximal"}
    assert issubclass(cg.StructureError, cp.SolverError)
