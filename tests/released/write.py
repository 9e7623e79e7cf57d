"""Write the fixtures of a release: its pickles, and the shape of its public interface.

Run it with that release on the path, and never again for the same one::

    PYTHONPATH=<a checkout of the release> python tests/released/write.py <its folder's name>

An archive holds pickles, and beside each what that release read from the object and went on to do.
"""

import dataclasses
import inspect
import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np

import cvxgraph as cg
from cvxgraph import plot

OBJECTIVES = ["algebraic_connectivity", "log_spanning_trees", "total_effective_resistance"]
HARD = ["quantile", "paced_threshold", "paced_forecast"]
SOFT = ["exact_gain", "fixed_threshold", "rising_threshold"]
RESULTS = {
    "Grid": "shape scheme spacing mask ndim size",
    "Graph": "edges num_nodes weights directed groups nodes num_edges num_groups",
}


def plain(value):
    """Return what a user can read from a value, in built-in types."""
    if isinstance(value, cg.Grid | cg.Graph):
        return {name: plain(getattr(value, name)) for name in RESULTS[type(value).__name__].split()}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        names += [name for name, _ in inspect.getmembers(type(value), inspect.isdatadescriptor)]
        return {name: plain(getattr(value, name)) for name in names if name[0] != "_"}
    if hasattr(value, "_fields"):
        return {name: plain(getattr(value, name)) for name in value._fields}
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    if hasattr(value, "toarray"):
        return value.toarray().tolist()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, str) else value


def ring(size, **options):
    return cg.Graph([(i, (i + 1) % size) for i in range(size)], **options)


def domains():
    mask = np.arange(12).reshape(3, 4) == 5
    labelled = nx.Graph([("a", "b", {"weight": 2.5}), ("b", ("c", 1), {})])
    labelled.add_node("alone")
    parallel = nx.MultiDiGraph([(0, 1, "road", {"weight": 3}), (0, 1, "rail", {}), (1, 2, 0, {})])
    table = [(7, 3, 2.0), (3, 12, 0.5)]
    cases = {
        "grid": (cg.Grid((3, 4)), (0, 0), (2, 3)),
        "grid_masked": (cg.Grid((3, 4), spacing=0.5, mask=mask), (0, 0), (2, 3)),
        "grid_forward": (cg.Grid((2, 3, 2), scheme="forward"), (0, 0, 0), (0, 2, 0)),
        "graph": (ring(5), 0, 2),
        "graph_directed": (ring(4, weights=[1, 2, 3, 4], directed=True), 1, 0),
        "graph_grouped": (ring(4, num_nodes=5, groups=[0, 0, 1, 1]), 0, 2),
        "graph_labelled": (cg.Graph([("x", "y"), ("y", "z")]), "x", "z"),
        "graph_networkx": (cg.Graph.from_networkx(labelled), "a", ("c", 1)),
        "graph_scipy": (cg.Graph.from_scipy(np.array([[0, 2], [2, 0]])), 0, 1),
        "grid_uneven": (cg.Grid((3, 4), spacing=(0.5, 2)), (0, 0), (2, 3)),
        "graph_table": (cg.Graph.from_edgelist(table, weight=2, nodes=[3, 7, 12, 20]), 7, 12),
        "graph_parallel": (cg.Graph.from_networkx(parallel), 0, 2),
        "graph_with_gaps": (cg.Graph([(1, 2), (2, 4)]), 1, 4),
    }
    for name, (domain, *ends) in cases.items():
        ones = np.ones(domain.shape if isinstance(domain, cg.Grid) else domain.num_groups)
        distance = float(cg.geodesic_distance(domain, ones, *ends).value)
        yield name, domain, {"reads": plain(domain), "route": [ones.tolist(), *ends, distance]}


def results():
    yield "geodesic", cg.geodesic(cg.Grid((3, 3)), np.ones((3, 3)), (0, 0), (2, 2))
    yield "circuit", cg.circuit(cg.Grid((3, 3)), np.ones((3, 3)), (0, 0), (2, 2))
    yield "circuit_graph", cg.circuit(ring(4), [1, 2, 3, 4], 0, 2)
    yield "design", cg.design_consensus(ring(4))
    yield "explanation", cg.explain(cg.formation_problem(ring(4), ring(4), OBJECTIVES[0], budget=1))
    xs = [cp.Variable(2) for _ in range(3)]
    agents = {k: (x, cp.Problem(cp.Minimize(cp.sum_squares(x - k)))) for k, x in enumerate(xs)}
    yield "agents", cg.solve_agents(ring(3), agents)


def game_case(size, objective, cut, total, *, interrupted=False, **terms):
    """Pickle a game after ``cut`` offers, and play on."""
    rng = np.random.default_rng([size, cut, total])
    names = [f"n{k}" for k in range(size)] if size < 20 else list(range(size))
    links = [(names[k], names[k // 2]) for k in range(1, size)]
    base = cg.Graph(links, weights=rng.integers(2, 9, size - 1) / 4)
    pairs = [rng.choice(size, 2, replace=False) for _ in range(total)]
    offers = [(names[u], names[v], int(rng.integers(8, 33)) / 16) for u, v in pairs]
    if terms.get("policy") in SOFT and "price" not in terms:
        terms["price"] = telling_price(base, objective, offers, cut, terms)
    game = cg.OnlineFormation(base, objective, **terms)
    for offer in offers[:cut]:
        game.offer(*offer)
    if interrupted:
        game._game._policy = None  # as Ctrl-C leaves it
    reads = {name: plain(getattr(game, name)) for name in ("num_offers", "value", "net_value")}
    reads |= {"accepted": plain(game.accepted), "graph": plain(game.graph) if size < 20 else None}
    data = pickle.dumps(game)
    answers = [game.offer(*offer) for offer in offers[cut:]]
    return data, {"reads": reads, "offers": offers[cut:], "answers": answers, "value": game.value}


def telling_price(base, objective, offers, cut, terms):
    """Return a price at which offers are both taken and refused, before the cut and after."""

    def variety(price):
        game = cg.OnlineFormation(base, objective, price=price, **terms)
        answers = [game.offer(*offer) for offer in offers]
        return min(part.count(x) for part in (answers[:cut], answers[cut:]) for x in (True, False))

    unit = cg.OnlineFormation(base, objective, price=0).value
    unit = 30.0 if objective == "log_spanning_trees" else unit
    return max((unit * 0.6**k for k in range(2, 16)), key=variety)


def games():
    # The cut follows the last estimate of theta, which is a solve whose digits are not promised.
    for objective in OBJECTIVES:
        for policy in HARD + SOFT:
            terms = {"policy": policy} | ({"budget": 40, "horizon": 120} if policy in HARD else {})
            yield f"{objective}-{policy}", game_case(12, objective, 34, 60, **terms)
            if policy in (HARD[0], SOFT[0]):
                yield f"{objective}-{policy}-large", game_case(1010, objective, 9, 16, **terms)
        hard = {"budget": 8, "horizon": 40}
        yield f"{objective}-new", game_case(12, objective, 0, 40, **hard)
        yield f"{objective}-over", game_case(12, objective, 40, 40, **hard)
        yield f"{objective}-interrupted", game_case(12, objective, 20, 40, interrupted=True, **hard)
    trees, paced = OBJECTIVES[1], {"policy": "paced_threshold", "budget": 45, "horizon": 120}
    yield "sample_slope", game_case(12, trees, 33, 60, theta="sample_slope", **paced)
    yield "given_theta", game_case(12, trees, 10, 60, theta=0.6, eta=0.5, **paced)
    yield "rising_gain", game_case(12, trees, 10, 60, price=0.1, theta=0.6, eta=0.3, horizon=60)
    yield "ring_wrapped", game_case(30, trees, 2500, 2700, budget=400, horizon=4000)


def problem_cases():
    """Yield a name, a problem, and how to solve it. Together they hold every atom."""
    grid, forward, ends = cg.Grid((4, 4)), cg.Grid((3, 3), scheme="forward"), [(0, 0), (2, 2)]

    def design(domain, shape, *ends, **options):
        w = cp.Variable(shape, name="w")
        distance = cg.geodesic_distance(domain, w, *ends, **options)
        return cp.Problem(cp.Maximize(distance), [w >= 1, w <= 3, cp.mean(w) <= 1.5])

    admm = {"method": "gdmp_admm"}
    yield "distance", design(grid, (4, 4), *ends), admm
    yield "distance_by_cvxpy", design(grid, (4, 4), *ends), {"solver": "CLARABEL"}
    yield "distance_stopped", design(grid, (4, 4), *ends), admm | {"max_iters": 1}
    yield "distance_subgradient", design(grid, (4, 4), *ends), {"method": "gdmp_subgradient"}
    yield "distance_power", design(grid, (4, 4), *ends, power=1.5), admm
    yield "distance_flow", design(ring(6), 6, 0, 2), {"method": "gdmp_flow"}
    yield "infeasible", cg.gdmp_problem(grid, *ends, lower=1, upper=3, budget=2), admm
    yield "cone", cg.gdmp_problem(grid, *ends, lower=1, upper=3, budget=20), admm
    yield "cone_graph", cg.gdmp_problem(ring(6), 0, 2, lower=1, upper=3, budget=8), admm

    w = cp.Variable((4, 4), name="w")
    both = sum(cg.geodesic_distance(grid, w, (0, 0), end) for end in [(3, 3), (0, 3)])
    yield "distances", cp.Problem(cp.Maximize(both), [w >= 1, w <= 2, cp.sum(w) <= 20]), admm

    yield from demand_cases(grid)

    for power in (2, 1.7):
        phi, w = cp.Variable((4, 4), name="phi"), cp.Variable((4, 4), name="w")
        gain = phi[2, 2] - phi[0, 0] - cg.gradient_cost(grid, phi, w, power)
        yield f"cost_{power}", cp.Problem(cp.Maximize(gain), [w >= 1, cp.sum(w) <= 20]), admm
    phi = cp.Variable((4, 4), name="phi")
    slopes = [cg.gradient_norm(grid, phi, 1) <= 1]
    yield "norm", cp.Problem(cp.Maximize(phi[2, 2] - phi[0, 0]), slopes), {"method": "cvxgraph"}

    for name in ("metric", "lmi"):
        W, phi = cg.metric_variable(forward, name="W"), cp.Variable((3, 3), name="phi")
        limits = [*cg.metric_bounds(W, 0.5, 2), cp.sum(cg.metric_norm(W)) <= 18]
        gain = cg.geodesic_distance(forward, W, (0, 0), (1, 1))
        if name == "lmi":
            gain = phi[1, 1] - phi[0, 0]
            limits += [cg.anisotropic_lmi(forward, phi, W), cg.metric_norm(W, "fro") <= 2.5]
        yield name, cp.Problem(cp.Maximize(gain), limits), admm

    chords = cg.Graph([(0, 3), (1, 4), (0, 2), (2, 5)])
    for objective in OBJECTIVES:
        for name, method, boolean in [
            ("relaxed", "spectral", False),
            ("whole", "spectral", True),
            ("online", "online_primal_dual", False),
        ]:
            problem = cg.formation_problem(ring(6), chords, objective, budget=2, boolean=boolean)
            yield f"{objective}_{name}", problem, {"method": method}
    x = cp.Variable(4, name="x", nonneg=True)
    spread = cp.lambda_max(cg.laplacian(chords, x, base=ring(6)))
    yield "laplacian", cp.Problem(cp.Minimize(spread), [cp.sum(x) == 1]), {"method": "cvxgraph"}
    yield "design", cg.consensus_design_problem(ring(4), "connectivity"), {"solver": "CLARABEL"}

    x = cp.Variable(6, name="x")
    fastest = cp.Problem(cp.Minimize(cg.mixing_rate(ring(6), x)), [x >= 0, x <= 0.45])
    yield "mixing", fastest, {"method": "spectral"}
    for name, domain, shape, terminals, base in [
        ("grid", grid, (4, 4), ends, 0.1),
        ("graph", chords, 4, [0, 3], ring(6)),
    ]:
        x = cp.Variable(shape, name="x", bounds=[0, 1])
        ohms = cg.effective_resistance(domain, x, *terminals, base=base)
        corridor = cp.Problem(cp.Minimize(ohms), [cp.mean(x) <= 0.3])
        yield f"resistance_{name}", corridor, {"method": "spectral"}

    xs, target = [cp.Variable(2, name=f"x{k}") for k in range(3)], cp.Parameter(value=2.0)
    cost = sum(cp.sum_squares(x - k * target) for k, x in enumerate(xs))
    problem = cp.Problem(cp.Minimize(cost), [cg.consensus(ring(3), xs)])
    yield "consensus", problem, {"method": "consensus_admm", "keep_iterates": True}


def demand_cases(grid):
    """Supplies, trips, masks and whole arcs."""

    def design(shape, cost):
        w = cp.Variable(shape, name="w")
        return cp.Problem(cp.Maximize(cost(w)), [w >= 1, w <= 3, cp.mean(w) <= 1.5])

    admm, roads = {"method": "gdmp_admm"}, ring(6)
    supply, heap = np.array([2.0, 0, -1, 0, -1, 0]), np.diag([1.0, 1, -1, -1])
    asked = cp.Parameter(6, value=supply)
    yield "transport", design(6, lambda w: cg.transport_cost(roads, w, asked)), admm
    yield "transport_grid", design((4, 4), lambda w: cg.transport_cost(grid, w, heap)), admm
    yield "congestion", design(6, lambda w: cg.transport_cost(roads, w, supply, power=1.5)), admm
    trips, walks = {(0, 3): 2.0, (0, 2): 1.0, (4, 1): 0.5}, {((0, 0), (3, 2)): 2.0}
    yield "trips", design(6, lambda w: cg.total_travel_cost(roads, w, trips)), admm
    yield "trips_grid", design((4, 4), lambda w: cg.total_travel_cost(grid, w, walks)), admm
    far = (0, 0), (3, 3)
    land = np.where(np.eye(4, k=2) > 0, np.inf, 1.0)
    yield "barrier", design((4, 4), lambda w: cg.geodesic_distance(grid, land + w, *far)), admm

    x = cp.Variable(6, name="x", boolean=True)
    delay = cg.geodesic_distance(roads, 1 + cp.multiply(np.arange(1, 7), x), 0, 3)
    interdiction = cp.Problem(cp.Maximize(delay), [cp.sum(x) <= 2])
    yield "interdiction", interdiction, {"method": "gdmp_integer", "exact": True}


def compiled_cases():
    """Once cvxpy has compiled a problem, its cache holds the atoms' conic forms too."""
    wanted = "transport", "trips", "mixing", "resistance_grid"
    for name, problem, _ in problem_cases():
        if name in wanted:
            yield f"{name}_by_cvxpy", problem, {"solver": "CLARABEL"}


def problems():
    for name, problem, options in [*problem_cases(), *compiled_cases()]:
        unsolved = pickle.dumps(problem)
        # Copies of cvxpy's objects share their ids, so the one that is solved is the original.
        problem.solve(**options)
        report = problem.solver_stats.extra_stats
        reads = {
            "status": problem.status,
            "value": plain(problem.value),
            "variables": [plain(variable.value) for variable in problem.variables()],
            "duals": [plain(constraint.dual_value) for constraint in problem.constraints],
            "report": plain(report) if dataclasses.is_dataclass(report) else None,
        }
        vars(problem)["_solver_cache"] = {}  # cvxpy cannot pickle a solver that it keeps
        facts = {"options": options, "reads": reads, "cvxpy": cp.__version__}
        yield f"{name}-solved", pickle.dumps(problem), facts
        yield f"{name}-unsolved", unsolved, facts


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in parameters
    ]


def interface():
    """Return the signature of every public callable, and None for any other attribute."""
    found = {name: getattr(cg, name) for name in cg.__all__}
    for name, value in vars(plot).items():
        if inspect.isfunction(value) and value.__module__ == plot.__name__ and name[0] != "_":
            found[f"plot.{name}"] = value
    for owner in (cg.Grid, cg.Graph, cg.OnlineFormation):
        names = [name for name in dir(owner) if name[0] != "_"]
        found |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in names}
    del found["StructureError"]
    return {name: signature(value) if callable(value) else None for name, value in found.items()}


def write(name, entries):
    with zipfile.ZipFile(FOLDER / f"{name}.zip", "w", zipfile.ZIP_LZMA) as archive:
        for case, data, facts in entries:
            archive.writestr(f"{case}.pickle", data)
            archive.writestr(f"{case}.facts", pickle.dumps(facts))  # built-in types only


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER = Path(__file__).parent / sys.argv[1]
    FOLDER.mkdir(exist_ok=True)
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    (FOLDER / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write("domains", ((name, pickle.dumps(each), facts) for name, each, facts in domains()))
    solved = list(problems())
    write("problems", solved)
    opened = [(name, pickle.loads(data)) for name, data, _ in solved if name.endswith("-solved")]
    reports = [(name, problem.solver_stats.extra_stats) for name, problem in opened]
    ours = [(name, each) for name, each in [*results(), *reports] if dataclasses.is_dataclass(each)]
    write("results", ((name, pickle.dumps(each), plain(each)) for name, each in ours))
    write("games", ((name, *case) for name, case in games()))
