"""Charge electric vehicles overnight, under the limit of the feeder that they share.

Each vehicle knows only its own needs, and exchanges hourly prices with four neighbours. Left to the
tariff, all would charge in the cheapest hours. The limit's price moves just enough of that load.

Usage: python examples/charging.py [--vehicles 60] [--output charging.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgraph as cg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--vehicles", type=int, default=60, help="their number, 8 or more")
parser.add_argument("--output", default="charging.png")
args = parser.parse_args()
if (n := args.vehicles) < 8:
    parser.error("--vehicles must be 8 or more")

rng = np.random.default_rng(0)
hours = np.arange(14)  # from 18:00
tariff = 0.22 + 0.1 * np.cos(2 * np.pi * (hours + 3) / 22)  # per kWh
households = n * (1.0 + 1.4 * np.exp(-((hours - 1) ** 2) / 8))  # kW
capacity = 3.5 * n
street = cg.Graph([(i, (i + step) % n) for i in range(n) for step in (1, round(n**0.5))])

rates, costs, own = [cp.Variable(hours.size) for _ in range(n)], [], []
for rate in rates:
    is_home = (hours >= rng.integers(0, 5)) & (hours < rng.integers(11, 15))
    own += [rate >= 0, rate <= 7.0 * is_home, cp.sum(rate) == rng.uniform(8, 30)]
    costs.append(tariff @ rate + 0.002 * cp.sum_squares(rate))  # energy, and wear on the battery
objective = cp.Minimize(cp.sum(cp.hstack(costs)))

load = households + cg.network_sum(street, rates)
feeder = load <= capacity
free = cp.Problem(objective, own)
free.solve(solver=cp.CLARABEL)
uncoordinated = load.value
prob = cp.Problem(objective, [feeder, *own])
prob.solve(method="consensus_admm")
stats = prob.solver_stats
print(f"Without the limit: cost {free.value:.2f}, peak load {uncoordinated.max():.1f} kW")
print(f"With the limit:    cost {prob.value:.2f}, peak load {load.value.max():.1f} kW")
print(f"After {stats.num_iters} rounds, {stats.extra_stats.message}")

figure, (power, price) = plt.subplots(2, figsize=(9, 7), sharex=True, layout="constrained")
edges = np.arange(hours.size + 1)
power.stairs(load.value, edges, fill=True, color="tab:blue", label="vehicles, under the limit")
power.stairs(households, edges, fill=True, color="lightgrey", label="households")
power.stairs(uncoordinated, edges, baseline=None, color="tab:red", label="without the limit")
power.axhline(capacity, color="black", linestyle="--", label="the feeder's limit")
power.set(title=f"{n} vehicles on one feeder", ylabel="load, kW")
price.stairs(tariff + feeder.dual_value, edges, fill=True, label="the limit's price, on top")
price.stairs(tariff, edges, fill=True, color="lightgrey", label="tariff")
price.set_xticks(edges[::2], [f"{(18 + hour) % 24:02}:00" for hour in edges[::2]])
price.set(ylabel="price per kWh", xlim=(0, hours.size))
power.legend(loc="upper left")
price.legend(loc="upper right")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")
