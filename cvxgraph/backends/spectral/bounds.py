"""Both bounds of a spectral design.

Each network's cut turns the problem into one that is linear in its weights, whose dual bound and
feasibility are judged like those of any instance.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import guess, lower
from cvxgraph.backends.geodesic.instance import Dual, Iterate, Point
from cvxgraph.backends.geodesic.terms import Linear
from cvxgraph.backends.geodesic.upper import Duality
from cvxgraph.backends.geodesic.verdict import Verdict
from cvxgraph.backends.spectral.instance import Design, Kind, Network
from cvxgraph.backends.spectral.merit import Merit, Sample
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.polytope import dot


class Multipliers(NamedTuple):
    """Of the budgets, of each term's rows, and of each network's link (0 if it has none)."""

    prices: Floats
    terms: list[Floats]
    links: Floats


def weights_at(network: Network, x: Floats) -> Floats:
    return np.maximum(network.weights(x), 0)


def link_rows(design: Design, slopes: list[Floats], offsets: list[float]) -> AffineMap:
    """Return a row for each network: its link's merit, less ``slope @ weights + offset``."""
    rows, constants = np.zeros((len(slopes), design.rest.size)), np.zeros(len(slopes))
    for index, network in enumerate(design.networks):
        if network.link is not None:
            rows[index] = -network.weights.adjoint(slopes[index])
            rows[index, network.link] += network.kind.sign
            constants[index] = -offsets[index] - dot(slopes[index], network.weights.offset)
    return AffineMap(sp.csr_array(rows), constants)


def upper_bound(
    design: Design, x: Floats, samples: list[Sample], duals: Multipliers
) -> Dual | None:
    """Return the dual, or None if it proves the problem infeasible."""
    rest, polytope = design.rest, design.rest.polytope
    cost, constant = np.zeros(rest.size) if rest.cost is None else rest.cost.copy(), rest.constant
    for network, sample in zip(design.networks, samples, strict=True):
        cost -= network.toll * network.weights.adjoint(sample.cut)
        constant += network.toll * (sample.offset + dot(sample.cut, network.weights.offset))
    terms, term_duals, links = rest.terms, duals.terms, duals.links.copy()

    if any(network.link is not None for network in design.networks):
        gain = -cost
        for term, own in zip(terms, term_duals, strict=True):
            gain -= term.rows.adjoint(own)
        for index, network in enumerate(design.networks):
            if (column := network.link) is not None:  # where it is free, it must gain nothing
                worst = polytope.lower[column] if network.kind.sign > 0 else -polytope.upper[column]
                is_bounded = worst > (0 if network.kind is Kind.CONNECTIVITY else -math.inf)
                links[index] = max(network.kind.sign * gain[column], links[index] * is_bounded)
        rows = link_rows(design, [s.cut for s in samples], [s.offset for s in samples])
        terms, term_duals = [*terms, Linear(rows, np.zeros(links.size, bool))], [*term_duals, links]

    linear = replace(rest, cost=cost, constant=constant, terms=terms)
    duality = Duality(linear, Iterate(x, duals.prices, [], [], [], [], term_duals))
    if terms and duality.proves_infeasible():
        return None
    dual = duality.bound()
    links = dual.term_duals[-1] if len(terms) > len(rest.terms) else links
    amounts = [network.toll + link for network, link in zip(design.networks, links, strict=True)]
    gains = [amount * sample.cut for amount, sample in zip(amounts, samples, strict=True)]
    return replace(dual, weight_gains=gains, link_gains=[links])


class Blend:
    """A running mixture of cuts, which is a cut too. It cancels the zigzag of single ones."""

    def __init__(self, design: Design) -> None:
        self._design, self._bound, self._share = design, math.inf, 0.3
        self._samples: list[Sample] = []

    def offer(self, x: Floats, samples: list[Sample], own: Dual, verdict: Verdict) -> None:
        if own.bound < self._bound:
            self._samples, self._bound = samples, own.bound
            return
        if not self._samples:
            return
        share = self._share
        mixed = [
            replace(
                new,
                cut=old.cut + share * (new.cut - old.cut),
                offset=old.offset + share * (new.offset - old.offset),
            )
            for old, new in zip(self._samples, samples, strict=True)
        ]
        dual = upper_bound(
            self._design, x, mixed, Multipliers(own.prices, [], np.zeros(len(mixed)))
        )
        assert dual is not None
        verdict.offer_dual(dual)
        if dual.bound < self._bound:
            self._samples, self._bound = mixed, dual.bound
        self._share = min(1.5 * share, 0.5) if self._samples is mixed else max(0.7 * share, 0.02)


class Incumbent(lower.Incumbent):
    """A point's ``potentials`` hold each network's merit, as arrays of one number."""

    def __init__(self, design: Design, merits: list[Merit], margin: float) -> None:
        super().__init__(design.rest)
        self._design, self._merits, self._margin = design, merits, margin
        self._has_links = any(network.link is not None for network in design.networks)

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        values, estimates = [], []
        for network, merit in zip(self._design.networks, self._merits, strict=True):
            values.append(merit.exact(merit.factor(weights_at(network, x)), self._margin))
            is_ritz = network.kind is Kind.CONNECTIVITY and values[-1] > 0
            estimates.append(merit.pairs.values[:1] if is_ritz else np.array(values[-1:]))
        return replace(self.judge(x, values), potentials=estimates)

    def judge(self, x: Floats, values: list[float]) -> Point:
        """Return the point of a design whose merits are known. Changes its links."""
        polytope, reward, excess, scale = self._design.rest.polytope, 0.0, [], []
        for network, value in zip(self._design.networks, values, strict=True):
            if network.link is None:
                reward += network.toll * value
                continue
            value = max(value, -1e300)
            x[network.link] = network.kind.sign * value
            ends = polytope.lower[network.link], -polytope.upper[network.link]
            if (least := ends[network.kind.sign < 0]) > -math.inf:
                excess.append(least - value)
                scale.append(network.size - 1 if network.kind is Kind.TREES else abs(least))
        with np.errstate(over="ignore", invalid="ignore"):
            point = lower.assess(self._design.rest, x, [], reward)
        return replace(point, excess=np.r_[point.excess, excess], scale=np.r_[point.scale, scale])

    def _mix(self, point: Point, anchor: Point, share: float) -> Point:
        x = self._design.rest.polytope.clip(point.x + share * (anchor.x - point.x))
        return self.complete(x, [])


def interior(design: Design) -> Floats:
    """Return a point of the polytope that leaves no edge without weight, if it can be helped."""
    polytope = design.rest.polytope
    low, high = guess.least(polytope), polytope.implied_upper
    room = np.where(np.isfinite(high), (high - low) / 2, 1.0)
    x = np.empty(low.size)
    compliance = np.maximum(room, 1e-12 * (room.max() or 1))
    compliance /= (
        np.maximum(abs(polytope.budgets).sum(axis=0), 1e-12) if polytope.limits.size else 1
    )
    polytope.project(low + room, compliance, np.zeros(polytope.limits.size), x, 1e-12)
    # Overlapping budgets can press that point onto a face. A shrunken box keeps off all of them.
    if polytope.is_packing and polytope.limits.size:
        spent = polytope.budgets @ room
        x = (x + low + room * min(1.0, *(polytope.room / np.maximum(spent, 1e-300)))) / 2
    return x
