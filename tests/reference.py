"""The geodesic models in stock cvxpy, sharing no code with the package."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxgraph as cg

DUAL = {1: np.inf, 2: 2, np.inf: 1}


def difference(grid, axis, step):
    """Row k is (phi[neighbour of k] - phi[k]) / spacing, or empty at a border or a mask."""
    matrix = sp.lil_array((grid.size, grid.size))
    mask = np.zeros(grid.shape, bool) if grid.mask is None else grid.mask
    for row, cell in enumerate(itertools.product(*map(range, grid.shape))):
        other = tuple(i + step * (a == axis) for a, i in enumerate(cell))
        if 0 <= other[axis] < grid.shape[axis] and not (mask[cell] or mask[other]):
            matrix[row, np.ravel_multi_index(other, grid.shape)] = 1 / grid.spacing[axis]
            matrix[row, row] = -1 / grid.spacing[axis]
    return matrix.tocsr()


def flat(expr):
    return cp.reshape(expr, (-1,), order="C")


def edge_ends(graph):
    number = {label: i for i, label in enumerate(graph.nodes)}
    return np.array([(number[u], number[v]) for u, v in graph.edges]).T


def slope_norms(domain, phi, p=2):
    """Return the norm of the gradient in each cell or group, as a vector."""
    phi = flat(phi)
    if isinstance(domain, cg.Graph):
        tail, head = edge_ends(domain)
        rise = cp.pos(phi[head] - phi[tail]) if domain.directed else cp.abs(phi[head] - phi[tail])
        if domain.groups is None:
            return rise
        return cp.hstack([cp.norm(rise[domain.groups == g], p) for g in range(domain.num_groups)])
    axes = range(domain.ndim)
    if domain.scheme == "forward":
        rows = [difference(domain, axis, 1) @ phi for axis in axes]
    else:
        rows = [cp.maximum(*(-difference(domain, a, s) @ phi for s in (-1, 1)), 0) for a in axes]
    return cp.norm(cp.vstack(rows), p, axis=0)


def numbers(domain, places):
    if isinstance(domain, cg.Graph):
        return [domain.nodes.index(place) for place in places]
    return [np.ravel_multi_index(place, domain.shape) for place in places]


def distance(domain, w, sources, targets, flow_norm=2, power=1):
    """Return an expression, and constraints under which its maximum is the distance."""
    phi = cp.Variable(domain.num_nodes if isinstance(domain, cg.Graph) else domain.size)
    rise = cp.Variable()
    ends = [phi[numbers(domain, sources)] == 0, phi[numbers(domain, targets)] >= rise]
    norms = slope_norms(domain, phi, DUAL[flow_norm])
    if power == 1:
        return rise, [*ends, norms <= flat(w)]
    p = power / (power - 1)
    size, ratio = cp.Variable(norms.size), cp.Variable(norms.size)
    cone = cp.PowCone3D(ratio, flat(w), size, np.full(norms.size, 1 / p))
    return rise - (power - 1) / power**p * cp.sum(ratio), [*ends, norms <= size, cone]


class Twin:
    """One model, written by ``build(dist)``, with our atom and with the stock form."""

    def __init__(self, build):
        extra = []

        def stock(*args, **kwargs):
            value, constraints = distance(*args, **kwargs)
            extra.extend(constraints)
            return value

        self.problem = cp.Problem(*build(cg.geodesic_distance))
        objective, constraints = build(stock)
        self.stock = cp.Problem(objective, constraints + extra)
        self.stock.solve(solver=cp.CLARABEL)
        self.optimum = self.stock.value

    def check(self, method="gdmp_admm", tol=1e-3, **options):
        self.problem.solve(method=method, tol=tol, **options)
        assert_solved(self.problem, self.optimum, tol)
        return self.problem.solver_stats.extra_stats


def assert_encloses(report, optimum, slack=2e-6):
    """``slack`` is for the error of the reference itself."""
    margin = slack * abs(optimum)
    for entry in [report, *report.history]:
        assert entry.lower_bound <= optimum + margin
        assert entry.upper_bound >= optimum - margin


def assert_solved(problem, optimum, tol=1e-3):
    report = problem.solver_stats.extra_stats
    assert problem.status == cp.OPTIMAL
    assert abs(problem.value - optimum) <= (1.01 * tol + 2e-6) * abs(optimum)
    assert_encloses(report, optimum)
    if report.certified:
        assert report.gap <= tol
    for constraint in problem.constraints:
        size = max(np.abs(arg.value).max() for arg in constraint.args)
        size = max(size, *(np.abs(v.value).max() for v in constraint.variables()))
        assert np.max(constraint.violation()) <= tol * size


def landscape(shape, seed, roughness=1.0):
    """Return lognormal weights."""
    return np.exp(roughness * np.random.default_rng(seed).standard_normal(shape))


def lens(n, scheme="forward"):
    """The dissertation's lens, with the end points that reproduce its Table 2.1."""
    upper = np.full((n, n), 0.1)
    upper[:, n // 4 - 1 : n - n // 4 + 1] = 1
    source, target = (n // 2 - 1, -(-n // 8) - 1), (n // 2 - 1, -(-7 * n // 8) - 1)
    w = cp.Variable((n, n), name="w")
    delay = cg.geodesic_distance(cg.Grid((n, n), scheme=scheme), w, source, target)
    return cp.Problem(cp.Maximize(delay), [w >= 0.1, w <= upper, cp.sum(w) <= 0.14 * n * n])
