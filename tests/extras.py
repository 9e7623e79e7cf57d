"""Further constraints and costs, of every kind that gdmp_admm promises to carry.

Each takes the weights and their lower bounds, and returns a cost and a list of constraints.
"""

import cvxpy as cp
import numpy as np

from tests.reference import flat, landscape


def regional(w, base):
    half = w.shape[1] // 2
    return 0, [
        cp.sum(w[:, :half] - base[:, :half]) <= 0.05 * base.sum(),
        cp.sum((w - base)[::2]) <= 0.1 * base.sum(),
    ]


def row_budgets(w, base):
    return 0, [cp.sum(w, axis=1) <= 1.35 * base.sum(axis=1)]


def prices(w, base):
    price = landscape(w.shape, 5, 0.5)
    return 0, [cp.sum(cp.multiply(price, w - base)) <= 0.15 * base.sum()]


def spend_at_least(w, base):
    return 0, [cp.sum(w[0]) >= 1.5 * base[0].sum()]


def fixed_total(w, base):
    return 0, [cp.sum(w[-1]) == 1.2 * base[-1].sum()]


def symmetric(w, base):
    extra = w - base
    return 0, [extra == extra[::-1]]


def protected(w, base):
    return 0, [w[2:4, 3:5] == base[2:4, 3:5]]


def smooth(w, base):
    limit = 0.15 * base.mean()
    return 0, [cp.abs(cp.diff(w - base, axis=axis)) <= limit for axis in (0, 1)]


def tv_ball(w, base):
    return 0, [cp.tv(w - base) <= 0.15 * base.sum()]


def tv_cost(w, base):
    return 0.02 * cp.tv(w - base), []


def l1_roughness(w, base):
    return 0, [cp.norm1(cp.diff(w - base, axis=0)) <= 0.1 * base.sum()]


def l2_ball(w, base):
    return 0, [cp.norm(w - base, "fro") <= 0.3 * np.linalg.norm(base)]


def linf_ball(w, base):
    return 0, [cp.max(cp.abs(w - base)) <= 0.6 * base.mean()]


def quadratic_cost(w, base):
    return 0.05 * cp.sum_squares(w - base) / base.mean(), []


def quadratic_ball(w, base):
    return 0, [cp.sum_squares(w - base) <= 0.1 * (base**2).sum()]


def l1_cost(w, base):
    return 0.05 * cp.norm1(w - 1.1 * base), []


def linear_cost(w, base):
    return 0.04 * cp.sum(w - base), []


def huber_cost(w, base):
    return 0.05 * base.mean() * cp.sum(cp.huber((w - base) / base.mean(), 0.5)), []


def few_designs(w, base):
    basis = np.random.default_rng(3).random((w.size, 4)) ** 4
    theta = cp.Variable(4)
    return 0, [flat(w - base) == base.mean() * basis @ theta]


def exponential(w, base):
    return 0, [cp.sum(cp.exp((w - base) / base.mean())) <= 1.3 * w.size]


def log_reward(w, base):
    return -0.05 * base.mean() * cp.sum(cp.log(w / base)), []


def power_cone(w, base):
    return 0, [cp.pnorm(flat(w - base), 3, approx=False) <= 1.5 * base.mean()]


def spectral_norm(w, base):
    return 0, [cp.sigma_max(w - base) <= 2 * base.mean()]


def explicit_soc(w, base):
    return 0, [cp.SOC(np.full(w.shape[1], 0.8 * base.mean()), w - base, axis=0)]


def largest_few(w, base):
    return 0, [cp.sum_largest(flat(w - base), 5) <= 3 * base.mean()]


def new_variable(w, base):
    cap = cp.Variable(nonneg=True)
    return 0.5 * cap, [w - base <= cap]


ALL = [
    *(regional, row_budgets, prices, spend_at_least, fixed_total, symmetric, protected, smooth),
    *(tv_ball, tv_cost, l1_roughness, l2_ball, linf_ball, quadratic_cost, quadratic_ball, l1_cost),
    *(linear_cost, huber_cost, few_designs, exponential, log_reward, power_cone, spectral_norm),
    *(explicit_soc, largest_few, new_variable),
]


def model(grid, extras, seed=0, scale=1.0):
    """Return a builder for ``Twin``: a rough landscape with a budget, plus these extras."""
    base = scale * landscape(grid.shape, seed, 0.5)
    source, target = (grid.shape[0] // 2, 0), (grid.shape[0] // 3, grid.shape[1] - 1)

    def build(distance):
        w = cp.Variable(grid.shape)
        objective = distance(grid, w, [source], [target])
        constraints = [w >= base, w <= 4 * base, cp.sum(w) <= 1.3 * base.sum()]
        for extra in extras:
            cost, more = extra(w, base)
            objective, constraints = objective - cost, constraints + more
        return cp.Maximize(objective), constraints

    return build
