"""Every atom, constraint and attribute that cvxpy lists is solved right, or passed on."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints.constraint import Constraint
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxgraph as cg
from cvxgraph.adapter import internals

pytestmark = pytest.mark.filterwarnings("ignore")
SQUARE = cg.Graph([(0, 1), (1, 3), (0, 2), (2, 3)])
MIDDLE, MIX = np.array([1.2, 1.9, 1.5, 1.3]), np.array([[2.0, 0.5], [0.5, 1.0]])


def matrix(w):
    return cp.symmetric_wrap(cp.bmat([[w[0] + 1, w[2] / 2], [w[2] / 2, w[1] + w[3]]]))


def table(w):
    return cp.reshape(w, (2, 2), order="C")


def hinge(w):
    y = cp.Variable(4)
    return partial_optimize(cp.Problem(cp.Minimize(cp.sum(y)), [y >= w - 1.4, y >= 0]), [y])


def support(w):
    y = cp.Variable(4)
    return cp.suppfunc(y, [y >= 0, y <= 1])(w)


OF_A_VECTOR = """abs conj cummax cumsum deep_flatten diag diff entr exp geo_mean harmonic_mean huber
inv_pos inv_prod log log1p log_normcdf log_sum_exp loggamma logistic max mean min neg norm
norm1 norm2 norm_inf pos ptp sqrt square squeeze std sum sum_squares tv var"""
OF_A_MATRIX = """hermitian_wrap lambda_max lambda_min log_det mixed_norm normNuc psd_wrap sigma_max
symmetric_wrap tr_inv trace transpose upper_tri von_neumann_entr"""
OF_TWO_VECTORS = """dotsort kl_div matmul maximum minimum multiply outer rel_entr scalar_product
vdot"""
ATOMS = {
    **{name: getattr(cp, name) for name in OF_A_VECTOR.split()},
    **{name: lambda w, n=name: getattr(cp, n)(matrix(w)) for name in OF_A_MATRIX.split()},
    **{name: lambda w, n=name: getattr(cp, n)(w, MIDDLE[::-1]) for name in OF_TWO_VECTORS.split()},
    **{
        name: lambda w, n=name: getattr(cp, n)([w, 2 * w[::-1]])
        for name in ("concatenate", "hstack", "stack", "vstack")
    },
    "bmat": matrix,
    "conv": lambda w: cp.conv(MIDDLE, w),
    "convolve": lambda w: cp.convolve(MIDDLE, w),
    "xexp": lambda w: cp.xexp(cp.pos(w)),
    "broadcast_to": lambda w: cp.broadcast_to(w, (2, 4)),
    "cvar": lambda w: cp.cvar(w, 0.5),
    "einsum": lambda w: cp.einsum("ij,jk->ik", table(w), MIX),
    "kron": lambda w: cp.kron(MIX, table(w)),
    "lambda_sum_largest": lambda w: cp.lambda_sum_largest(matrix(w), 1),
    "lambda_sum_smallest": lambda w: cp.lambda_sum_smallest(matrix(w), 1),
    "matrix_frac": lambda w: cp.matrix_frac(w[:2], matrix(w)),
    "moveaxis": lambda w: cp.moveaxis(table(w), [0], [1]),
    "partial_trace": lambda w: cp.partial_trace(cp.diag(w), (2, 2)),
    "partial_transpose": lambda w: cp.partial_transpose(cp.diag(w), (2, 2)),
    "permute_dims": lambda w: cp.permute_dims(table(w), (1, 0)),
    "pnorm": lambda w: cp.pnorm(w, 3) + cp.pnorm(w, 1.5, approx=False),
    "power": lambda w: cp.power(w, 3) + cp.power(w, 1.5, approx=False),
    "promote": lambda w: cp.promote(w[0], (3,)),
    "quad_form": lambda w: cp.quad_form(w[:2], MIX),
    "quad_over_lin": lambda w: cp.quad_over_lin(w[:3], w[3]),
    "quantum_rel_entr": lambda w: cp.quantum_rel_entr(matrix(w), MIX, (1, 1)),
    "quantum_cond_entr": lambda w: cp.quantum_cond_entr(matrix(w), (2, 1), 0, (1, 1)),
    "reshape": table,
    "scalene": lambda w: cp.scalene(w - 1.4, 2, 3),
    "skew_symmetric_wrap": lambda w: cp.skew_symmetric_wrap(table(w) - table(w).T),
    "sum_largest": lambda w: cp.sum_largest(w, 2),
    "sum_smallest": lambda w: cp.sum_smallest(w, 2),
    "swapaxes": lambda w: cp.swapaxes(table(w), 0, 1),
    "vec": lambda w: cp.vec(table(w), order="F"),
    "vec_to_upper_tri": lambda w: cp.vec_to_upper_tri(w[:3]),
    "exact geo_mean": lambda w: cp.geo_mean(w, approx=False),
    "a list of entries": lambda w: w[[0, 2]],
}
MADE_BY_COMPILING = {"SvecPSD", "OpRelEntrConeQuad"}  # a plain solve takes neither
NOT_DCP = """ceil condition_number cumprod diff_pos dist_ratio eye_minus_inv floor gen_lambda_max
gmatmul length one_minus_pos pf_eigenvalue prod resolvent sign"""


def declared(**attribute):
    def limits(w):
        v = cp.Variable((2, 2), **attribute)
        real = cp.imag(v) if v.is_imag() else cp.real(v) if v.is_complex() else v
        return [cp.abs(real - table(w) + MIX) <= 0.7]

    return limits


def bounded(atom):
    """A limit that binds near the middle of the box."""

    def limits(w):
        expr = atom(w)
        total = cp.sum(cp.multiply(1 + np.arange(expr.size).reshape(expr.shape), expr))
        w.value = MIDDLE
        level, w.value = float(total.value), None
        return [total <= level] if total.is_convex() else [total >= level]

    return limits


def logic(atom):
    def limits(w):
        y, z = cp.Variable(4, boolean=True), cp.Variable(4, boolean=True)
        return [w <= 1 + atom(y, z), cp.sum(y + z) == 1]

    return limits


def with_perspective(w):
    s = cp.Variable(nonneg=True)
    return [cp.perspective(cp.sum_squares(w), s) <= 8, s <= 1]


READ = {
    **{name: bounded(atom) for name, atom in ATOMS.items()},
    "Equality": lambda w: [w[0] + 2 * w[1] == 4],
    "Zero": lambda w: [cp.Zero(w[0] + 2 * w[1] - 4)],
    "NonNeg": lambda w: [cp.NonNeg(4 - w[0] - 2 * w[1])],
    "NonPos": lambda w: [cp.constraints.NonPos(w[0] + 2 * w[1] - 4)],
    "SOC": lambda w: [cp.SOC(w[0], w[1:3])],
    "a matrix inequality": lambda w: [matrix(w) << 3 * np.eye(2)],
    "ExpCone": lambda w: [cp.ExpCone(w[0], w[1], w[2] + 1.5)],
    "PowCone3D": lambda w: [cp.PowCone3D(w[0], w[1], w[2] + 0.5, 0.3)],
    "PowCone3DApprox": lambda w: [cp.constraints.PowCone3DApprox(w[0], w[1], w[2] + 0.5, 0.25)],
    "PowConeND": lambda w: [cp.PowConeND(w[:3], w[3] + 0.5, np.array([0.2, 0.3, 0.5]))],
    "RelEntrConeQuad": lambda w: [cp.RelEntrConeQuad(w[:1], w[1:2], w[2:3] - 2, 2, 2)],
    "a set of one": lambda w: [cp.FiniteSet(w[0], [1.25])],
    **{name: declared(**{name: True}) for name in ["nonneg", "nonpos", "pos", "neg", "symmetric"]},
    **{name: declared(**{name: True}) for name in ("PSD", "NSD")},
    "bounds": declared(bounds=[-0.2, 0.1]),
    "NumPy's flags": declared(nonpos=np.True_, pos=np.False_, boolean=np.False_),
}
REFUSED = {
    "perspective": with_perspective,
    "suppfunc": lambda w: [support(w) <= 5],
    "indicator": lambda w: [cp.transforms.indicator([cp.sum(w) <= 5]) <= 0],
    "partial_optimize": lambda w: [hinge(w) <= 0.1],
    "complex data": lambda w: [cp.abs(np.array([1, 1j, -1, 2j]) @ w) <= 3.5],
    "real": lambda w: [cp.real((1 + 1j) * w) <= 1.5],
    "imag": lambda w: [cp.imag((1 + 1j) * w) <= 1.5],
    **{name: declared(**{name: True}) for name in ("complex", "imag", "hermitian", "diag")},
    "sparsity": declared(sparsity=([0, 0, 1], [0, 1, 0])),
}
INTEGER = {
    "FiniteSet": lambda w: [cp.FiniteSet(w, [1, 1.7])],
    "Not": logic(lambda y, z: ~y),
    "And": logic(lambda y, z: y & z),
    "Or": logic(lambda y, z: y | z),
    "Xor": logic(lambda y, z: y ^ z),
    **{name: declared(**{name: True}) for name in ("boolean", "integer")},
    "partly boolean": declared(boolean=([0, 1], [0, 1])),
}


def model(limits, *, stock=False):
    w = cp.Variable(4)
    distance = cp.minimum(w[0] + w[1], w[2] + w[3])
    distance = distance if stock else cg.geodesic_distance(SQUARE, w, 0, 3)
    objective = cp.Maximize(distance - np.array([0.1, 0.2, 0.3, 0.4]) @ w)
    return cp.Problem(objective, [w >= 1, w <= 2, cp.sum(w) <= 6.5, *limits(w)])


def test_nothing_that_cvxpy_lists_is_left_out():
    cases = READ | REFUSED | INTEGER
    nodes = [n for limits in cases.values() for n in internals.subexpressions(model(limits))]
    met = {kind for node in nodes for kind in type(node).__mro__}
    listed = [
        *CANON_METHODS,
        *(kind for kind in vars(cp.constraints).values() if inspect.isclass(kind)),
    ]
    stock = {kind for kind in listed if kind.__module__.startswith("cvxpy")}
    assert Constraint in stock
    assert {kind.__name__ for kind in stock - met} <= MADE_BY_COMPILING
    names = {n for n, f in vars(cp.atoms).items() if callable(f) and f not in met | {cp.Prod}}
    assert names - cases.keys() - set(NOT_DCP.split()) == set()
    assert cp.Variable().attributes.keys() <= cases.keys()


@pytest.mark.parametrize("name", READ)
def test_what_is_read_is_read_right(name):
    problem, optimum = model(READ[name]), model(READ[name], stock=True).solve(cp.CLARABEL)
    if name.startswith("quantum") and np.isinf(optimum):
        pytest.skip("in this cvxpy, the atom's value and its conic form disagree")
    value = problem.solve(method="gdmp_admm", max_iters=150)  # the bounds hold wherever it stops
    report = problem.solver_stats.extra_stats
    assert report.lower_bound - 1e-6 <= optimum <= report.upper_bound + 1e-6
    assert problem.status == cp.USER_LIMIT or value == pytest.approx(optimum, rel=3e-3)


@pytest.mark.parametrize("name", REFUSED | INTEGER)
def test_the_rest_is_refused_and_passed_on(name):
    limits, solver = (INTEGER[name], cp.HIGHS) if name in INTEGER else (REFUSED[name], cp.CLARABEL)
    problem, optimum = model(limits), model(limits, stock=True).solve(solver)
    assert np.isfinite(optimum)
    for method in ("gdmp_admm", "gdmp_flow", "spectral", "online_primal_dual", "consensus_admm"):
        with pytest.raises(cg.StructureError):
            problem.solve(method=method)
    is_linear = name in ("Not", "boolean", "integer", "partly boolean")
    assert cg.explain(problem).method == ("gdmp_integer" if is_linear else None)
    assert problem.solve(method="cvxgraph") == pytest.approx(optimum, rel=1e-3)


def agents(local, cost=cp.sum_squares):
    xs = [cp.Variable(4), cp.Variable(4)]
    costs = cost(xs[0] - 2) + 0.5 * cost(xs[1] - 1.2)
    return cp.Problem(cp.Minimize(costs), [cg.consensus(cg.Graph([(0, 1)]), xs), *local(xs[0])])


@pytest.mark.parametrize("name", ["perspective", "suppfunc", "indicator", "complex data"])
def test_an_agent_may_use_what_only_cvxpy_reads(name):
    optimum = agents(REFUSED[name]).solve(cp.CLARABEL)
    assert agents(REFUSED[name]).solve(method="consensus_admm") == pytest.approx(optimum, rel=1e-4)


def test_a_finite_set_is_never_relaxed():
    problem = agents(INTEGER["FiniteSet"], cp.norm1)
    for options in ({"method": "consensus_admm"}, {"method": "cvxgraph", "solver": cp.CLARABEL}):
        with pytest.raises(cp.SolverError):
            problem.solve(**options)
    assert problem.solve(method="cvxgraph") == pytest.approx(4 * (0.3 + 0.25))
    hidden = agents(lambda w: [cp.transforms.indicator([cp.FiniteSet(w, [1, 1.7])]) <= 0], cp.norm1)
    for method in ("consensus_admm", "cvxgraph"):
        with pytest.raises(cp.SolverError, match="FiniteSet"):
            hidden.solve(method=method)


@pytest.mark.parametrize("holder", ["indicator", "partial_optimize", "perspective"])
def test_our_atom_inside_a_transform_is_not_misread(holder):
    w, y, s = cp.Variable(4), cp.Variable(4), cp.Variable(nonneg=True)
    distance = cg.geodesic_distance(SQUARE, w, 0, 3)
    inner = cp.Problem(cp.Maximize(cg.geodesic_distance(SQUARE, y, 0, 3)), [y <= w])
    limit = {
        "indicator": lambda: cp.transforms.indicator([distance >= 3]) <= 0,
        "partial_optimize": lambda: partial_optimize(inner, [y]) >= 3,
        "perspective": lambda: cp.perspective(distance, s) >= 3,
    }[holder]()
    problem = cp.Problem(cp.Minimize(cp.sum(w)), [w >= 1, s == 1, limit])
    with pytest.raises(cg.StructureError, match="constraint 2"):
        problem.solve(method="gdmp_admm")
    assert problem.solve(method="cvxgraph") == pytest.approx(6, rel=1e-5)


@pytest.mark.parametrize("flag", [True, np.True_])
def test_a_negated_boolean_is_linear(flag):
    z, graph = cp.Variable(4, boolean=flag), SQUARE
    trees = cg.log_spanning_trees(graph, cp.multiply([1, 2, 3, 4], ~z))
    problem = cp.Problem(cp.Maximize(trees), [cp.sum(~z) <= 3])
    assert problem.solve(method="spectral") == pytest.approx(np.log(24))
    assert z.value.tolist() == [1, 0, 0, 0]
    curved = cp.Problem(cp.Maximize(trees), [cp.exp(cp.sum(~z)) <= 30])
    assert curved.solve(method="spectral", exact=True) == pytest.approx(np.log(24))
    with pytest.raises(cg.StructureError):
        cp.Problem(cp.Maximize(trees), [cp.sum(z & ~z) <= 1]).solve(method="spectral")


def test_a_problem_without_variables():
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(SQUARE, MIDDLE, 0, 3)))
    with pytest.raises(cg.StructureError, match="needs a variable"):
        problem.solve(method="gdmp_admm")
    assert problem.solve(method="cvxgraph", time_limit=1) == pytest.approx(2.8)
