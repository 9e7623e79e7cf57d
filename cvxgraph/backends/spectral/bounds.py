"""Both bounds of a spectral design.

Each network's cut turns the problem into one that is linear in its weights, whose dual bound and
feasibility are judged like those of any instance.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates import duality, repair
from cvxgraph.backends.certificates.incumbent import Incumbent, assess
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.shared.outcome import Dual, Gains, Point
from cvxgraph.backends.spectral.instance import Design
from cvxgraph.backends.spectral.oracle import Cut, Oracle
from cvxgraph.backends.terms import Assessment
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import dot


class Multipliers(NamedTuple):
    """Of the budgets, of each term's rows, and of each network's link (0 if it has none)."""

    prices: Floats
    terms: list[Floats]
    links: Floats


def admitted(design: Design, x: Floats, duals: Multipliers) -> Multipliers:
    """Return multipliers near these that are sure to suit the terms, as a proximal step's do."""
    terms = []
    for term, dual in zip(design.rest.terms, duals.terms, strict=True):
        rows = term.rows(x)
        size = 1e-4 * (np.abs(dual).max(initial=0) or 1e-9) / (np.abs(rows).max(initial=0) or 1)
        shifted, penalty = rows + dual / size, np.full(rows.size, size)
        terms.append(size * (shifted - term.prox(shifted, penalty)))
    return duals._replace(terms=terms)


def link_rows(design: Design, cuts: list[Cut]) -> AffineMap:
    """Return a row for each network: its link's utility, less its cut at its weights."""
    rows, constants = np.zeros((len(cuts), design.rest.size)), np.zeros(len(cuts))
    for index, (network, cut) in enumerate(zip(design.networks, cuts, strict=True)):
        if network.link is not None:
            rows[index] = -network.weights.adjoint(cut.slope)
            rows[index, network.link] += network.kind.sign
            constants[index] = -cut.offset - dot(cut.slope, network.weights.offset)
    return AffineMap(sp.csr_array(rows), constants)


def lagrangian(
    design: Design, x: Floats, cuts: list[Cut], duals: Multipliers
) -> duality.Lagrangian:
    """Return the bounds that a cut of each network gives."""
    own = []
    for network, cut, price in zip(design.networks, cuts, duals.links, strict=True):
        gain = network.weights.adjoint(cut.slope)
        constant = cut.offset + dot(cut.slope, network.weights.offset)
        if (link := network.link) is None:
            own.append(duality.Cut(network.toll * gain, network.toll * constant))
            continue
        gain = gain - network.kind.sign * (np.arange(gain.size) == link)
        is_bounded = network.required(design.rest) > network.kind.disconnected
        own.append(duality.Cut(gain, constant, float(price * is_bounded), link))

    def gains(amounts: list[float]) -> Gains:
        links = np.where([network.link is None for network in design.networks], 0.0, amounts)
        factors = links + [network.toll for network in design.networks]
        return Gains([f * cut.slope for f, cut in zip(factors, cuts, strict=True)], [links])

    multipliers = repair.Multipliers(duals.prices, duals.terms)
    return duality.Lagrangian(design.rest, x, multipliers, own, gains)


class Blend:
    """A running mixture of cuts, which is a cut too. It cancels the zigzag of single ones."""

    def __init__(self, design: Design) -> None:
        self._design, self._bound, self._share = design, math.inf, 0.3
        self.cuts: list[Cut] = []

    def offer(self, x: Floats, cuts: list[Cut], own: Dual, tracker: BoundTracker) -> None:
        """Take cuts with their ``own`` dual, and offer the tracker a mixture that may be better."""
        if own.bound < self._bound or not self.cuts:
            self.cuts, self._bound = cuts, own.bound
            return
        share = self._share
        mixed = [
            Cut(a.slope + share * (b.slope - a.slope), a.offset + share * (b.offset - a.offset))
            for a, b in zip(self.cuts, cuts, strict=True)
        ]
        duals = Multipliers(own.prices, [], np.zeros(len(mixed)))
        dual = tracker.offer(lagrangian(self._design, x, mixed, duals))
        if dual.bound < self._bound:
            self.cuts, self._bound = mixed, dual.bound
        self._share = min(1.5 * share, 0.5) if self.cuts is mixed else max(0.7 * share, 0.02)


class NetworkIncumbent(Incumbent):
    """A point's ``potentials`` hold each network's utility, as arrays of one number."""

    def __init__(self, design: Design, oracles: list[Oracle], margin: float) -> None:
        super().__init__(design.rest, has_links=any(n.link is not None for n in design.networks))
        self._design, self._oracles, self._margin = design, oracles, margin

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        values, estimates = [], []
        for network, oracle in zip(self._design.networks, self._oracles, strict=True):
            values.append(oracle.value(oracle.factor(network.weights_at(x)), self._margin))
            ritz = oracle.smoothing if values[-1] > 0 else None
            estimates.append(ritz.pairs.values[:1] if ritz else np.array(values[-1:]))
        return replace(self.judge(x, values), potentials=estimates)

    def judge(self, x: Floats, values: list[float]) -> Point:
        """Return the point of a design whose utilities are known. Changes its links."""
        reward, excess, scale = 0.0, [], []
        for network, value in zip(self._design.networks, values, strict=True):
            if network.link is None:
                reward += network.toll * value
                continue
            value = max(value, -1e300)
            x[network.link] = network.kind.sign * value
            if (least := network.required(self._design.rest)) > -math.inf:
                excess.append(least - value)
                scale.append(abs(network.kind.elasticity(least, network.size)))
        with np.errstate(over="ignore", invalid="ignore"):
            links = Assessment(0.0, np.array(excess), np.array(scale))
            return assess(self._design.rest, x, [], reward, [links])

    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth | None:
        rate, diverges = 0.0, False
        for network, oracle in zip(self._design.networks, self._oracles, strict=True):
            rates = network.weights.sparse @ direction
            if rates.min(initial=0) < 0:
                return None
            rises = bool(rates[network.tail != network.head].any())
            own, is_rising = network.kind.recession(partial(self._along, oracle, rates), rises)
            rate, diverges = rate + network.toll * own, diverges or bool(network.toll and is_rising)
            if network.link is not None:
                direction[network.link] = own
        return Growth(rate, diverges)

    def _along(self, oracle: Oracle, rates: Floats) -> float:
        is_connected = oracle.pattern.components(rates)[0] == 1
        return oracle.value(oracle.factor(rates) if is_connected else None, self._margin)

    def _mix(self, point: Point, anchor: Point, share: float) -> Point:
        x = self._design.rest.polytope.clip(point.x + share * (anchor.x - point.x))
        return self.complete(x, [])
