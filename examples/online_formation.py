"""Compare online network formation with a random choice and with the offline optimum.

The base graph has 15 nodes and 42 edges. The other 63 pairs are offered in random orders.

Usage: python examples/online_formation.py [--orders 30] [--output online_formation.png]
"""

import argparse
import itertools

import matplotlib.pyplot as plt
import numpy as np

import cvxgraph as cg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--orders", type=int, default=30, help="random orders for each setting")
parser.add_argument("--points", type=int, default=7, help="budgets, and rates, to try")
parser.add_argument("--output", default="online_formation.png")
args = parser.parse_args()

rng = np.random.default_rng(0)
pairs = rng.permutation(list(itertools.combinations(range(15), 2)))
base, candidates = cg.Graph(pairs[:42], 15), cg.Graph(pairs[42:], 15)
orders = [rng.permutation(candidates.edges).tolist() for _ in range(args.orders)]
BUDGETS = np.linspace(3, 45, args.points).round().astype(int).tolist()
RATES = np.geomspace(0.02, 2, args.points)  # eta * theta
# Each price is about what an average edge gains halfway through the candidates.
PRICES = {
    "log_spanning_trees": 0.25,
    "algebraic_connectivity": 0.1,
    "total_effective_resistance": 0.4,
}


def play(objective: str, offers: list, **terms: object) -> cg.OnlineFormation:
    game = cg.OnlineFormation(base, objective, horizon=len(offers), **terms)
    for u, v in offers:
        game.offer(u, v)
    return game


def mean_value(objective: str, streams: list, **terms: object) -> float:
    return float(np.mean([play(objective, offers, **terms).value for offers in streams]))


def hard_budget(objective: str, start: float, axes: np.ndarray) -> None:
    table = []
    for budget in BUDGETS:
        relaxed = cg.formation_problem(base, candidates, objective, budget=budget)
        relaxed.solve(method="spectral", tol=1e-4)
        # The published policy needs a theta, and is given one from hindsight.
        theta = 2 * relaxed.solver_stats.extra_stats.budget_price
        table.append(
            [
                relaxed.value,
                mean_value(objective, orders, budget=budget),
                mean_value(objective, orders, budget=budget, policy="paced_threshold", theta=theta),
                # The start of a random order is a random choice.
                mean_value(objective, [order[:budget] for order in orders], budget=budget),
            ]
        )
    offline, *curves = np.transpose(table)
    axes[0].plot(BUDGETS, offline, "k--", label="offline, relaxed")
    for name, means in zip(["paced_quantile", "paced_threshold", "random"], curves, strict=True):
        ratios = (means - start) / (offline - start)
        for ax, curve in zip(axes, [means, ratios, np.abs(offline - means)], strict=True):
            ax.plot(BUDGETS, curve, marker="o", label=name)
        print(f"{objective}, {name}: ratios {ratios.min():.2f} to {ratios.max():.2f}")
    labels = [objective.replace("_", " "), "competitive ratio", "regret"]
    for ax, label in zip(axes, labels, strict=True):
        ax.set(xlabel="hard budget", ylabel=label)


def soft_budget(objective: str, start: float, axes: np.ndarray) -> None:
    for factor, colour in [(0.8, "C3"), (1.2, "C4")]:
        price = factor * PRICES[objective]
        bound = play(objective, orders[0], price=price).offline_bound()  # the same in any order
        for policy, line in [("exact_gain", "-"), ("rising_threshold", ":")]:
            curves = []
            for rate in RATES:
                terms = {"price": price, "policy": policy, "eta": rate / price}
                games = [play(objective, order, **terms) for order in orders[::3]]
                net = np.mean([game.net_value for game in games])
                count = np.mean([len(game.accepted) for game in games])
                curves.append([count, (net - start) / (bound - start), abs(bound - net)])
            for ax, curve in zip(axes, np.transpose(curves), strict=True):
                ax.semilogx(RATES, curve, line, color=colour, label=f"{policy}, price {price:g}")
    for ax, label in zip(axes, ["edges accepted", "competitive ratio", "regret"], strict=True):
        ax.set(xlabel=r"soft budget: $\eta\theta$", ylabel=label)


figure = plt.figure(figsize=(20, 10), layout="constrained")
for objective, panel in zip(PRICES, figure.subfigures(3), strict=True):
    panel.suptitle(objective)
    row = panel.subplots(1, 6)
    start = cg.OnlineFormation(base, objective, price=0).value
    hard_budget(objective, start, row[:3])
    soft_budget(objective, start, row[3:])
    row[0].legend(fontsize="small")
    row[3].legend(fontsize="small")
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
