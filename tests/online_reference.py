"""The online policies by plain dense linear algebra, with everything recomputed each round."""

import itertools
import math

import networkx as nx
import numpy as np

import cvxgraph as cg

CONNECTIVITY, TREES, RESISTANCE = OBJECTIVES = (
    "algebraic_connectivity",
    "log_spanning_trees",
    "total_effective_resistance",
)


def sign(objective):
    return -1 if objective == RESISTANCE else 1


def vector(n, offer):
    u, v, weight = offer
    a = np.zeros(n)
    a[u], a[v] = math.sqrt(weight), -math.sqrt(weight)
    return a


def laplacian(graph, offers=()):
    L = np.zeros((graph.num_nodes,) * 2)
    own = [(u, v, w) for (u, v), w in zip(graph.edges, graph.weights, strict=True)]
    for u, v, weight in [*own, *offers]:
        L[u, u] += weight
        L[v, v] += weight
        L[u, v] -= weight
        L[v, u] -= weight
    return L


def value(objective, L):
    values, n = np.linalg.eigvalsh(L)[1:], len(L)
    if objective == CONNECTIVITY:
        return values[0]
    return np.log(values).sum() - math.log(n) if objective == TREES else n * (1 / values).sum()


def gradient(objective, L):
    n = len(L)
    if objective == CONNECTIVITY:
        fiedler = np.linalg.eigh(L)[1][:, 1]
        return np.outer(fiedler, fiedler)
    inverse = np.linalg.inv(L + 1 / n)
    return inverse if objective == TREES else n * inverse @ inverse


def gain(objective, L, a):
    return sign(objective) * (value(objective, L + np.outer(a, a)) - value(objective, L))


def merits(objective, L, edges, share_left):
    """The quantile rule's scores of the rows of ``edges``."""
    values, vectors = np.linalg.eigh(L)
    values, overlaps = values[1:], (edges @ vectors[:, 1:]) ** 2
    if objective == TREES:
        return overlaps @ (1 / values)
    if objective == CONNECTIVITY:
        low = values <= values[:8].max() * (1 + 1e-6)
        values, overlaps = values[low] - values[0] * (1 - share_left / 2), overlaps[:, low]
    return (overlaps @ values**-2) / (1 + overlaps @ (1 / values))


def decisions(base, objective, offers, policy, *, budget=None, theta=None, eta=None, kept=None):
    """``theta`` is a number, or a function of the round."""
    start, m = laplacian(base), len(offers)
    added, refused, answers = np.zeros_like(start), [], []
    for t, offer in enumerate(offers, 1):
        a, L, k = vector(len(start), offer), start + added, sum(answers)
        level = theta(t) if callable(theta) else theta
        if policy != "quantile":
            after = a @ gradient(objective, L + np.outer(a, a)) @ a
        if k == budget:
            answer = False
        elif policy == "quantile":
            others = refused[-kept:] if kept else refused
            own, *rest = merits(objective, L, np.array([a, *others]), (budget - k) / budget)
            higher = sum(score > own * (1 + 1e-9) for score in rest)
            answer = (higher + 0.5) / (len(rest) + 1) <= (budget - k) / (m - t + 1)
        elif policy == "fixed_threshold":
            answer = after >= level
        elif budget is None:
            z = level if eta is None else level * (1 - math.exp(-eta * level * (1 + k)))
            answer = (gain(objective, L, a) if policy == "exact_gain" else after) > z
        else:
            rate = 2 * math.sqrt(math.log(2) / m) if eta is None else eta * level
            growth = math.exp(rate * (k - t * budget / m))
            forecast = a @ gradient(objective, start + m / t * added) @ a
            score = forecast if policy == "paced_forecast" else after
            answer = score > level * growth / (1 + growth)
        answers.append(bool(answer))
        if answer:
            added += np.outer(a, a)
        else:
            refused.append(a)
    return answers


def best(base, objective, offers, *, budget=None, price=0.0):
    """The best objective, net of the price, over every subset."""
    sizes = range(len(offers) + 1 if budget is None else budget + 1)
    start, rows = laplacian(base), [vector(base.num_nodes, offer) for offer in offers]
    terms = [np.outer(a, a) for a in rows]
    subsets = itertools.chain.from_iterable(itertools.combinations(terms, k) for k in sizes)
    s = sign(objective)
    return s * max(s * value(objective, sum(x, start)) - price * len(x) for x in subsets)


def weighted_instance(n, m, seed):
    """A random tree with a few more edges, and m random offers, all with random weights."""
    rng = np.random.default_rng(seed)
    edges = [(int(rng.integers(v)), v) for v in range(1, n)]
    edges += [tuple(rng.choice(n, 2, replace=False).tolist()) for _ in range(n // 3)]
    base = cg.Graph(edges, weights=rng.uniform(0.5, 2, len(edges)))
    pairs = [rng.choice(n, 2, replace=False).tolist() for _ in range(m)]
    return base, [(u, v, rng.uniform(0.3, 3)) for u, v in pairs]


def non_edges(G):
    return [(u, v, 1.0) for u, v in nx.non_edges(G)]


def play(game, offers):
    return [game.offer(*offer) for offer in offers]
