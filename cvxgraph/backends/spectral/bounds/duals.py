"""The upper bound of a spectral problem.

A cut of each spectral term turns the problem into one that is linear in the weights, whose dual
bound is that of any instance.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates import duality, repair
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Dual, Gains
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING, dot


class SpectralDuals(NamedTuple):
    """The multipliers of the budgets, the other terms' rows, and each epigraph (0 if none)."""

    prices: Floats
    terms: list[Floats]
    epigraphs: Floats


@dataclass(frozen=True)
class SpectralGains(Gains):
    """With the cut of each spectral term, before its multiplier."""

    cuts: list[Cut] = field(default_factory=list)


def admitted(instance: SpectralInstance, x: Floats, duals: SpectralDuals) -> SpectralDuals:
    """Return nearby multipliers that are dual feasible, as those of a proximal step are."""
    return duals._replace(terms=guess.term_duals(instance.rest, x, duals.terms))


def epigraph_rows(instance: SpectralInstance, cuts: list[Cut]) -> AffineMap:
    """Return a row for each spectral term: its signed epigraph variable, less its cut."""
    rows, constants = np.zeros((len(cuts), instance.rest.size)), np.zeros(len(cuts))
    for index, (term, cut) in enumerate(zip(instance.spectral_terms, cuts, strict=True)):
        if term.epigraph is not None:
            rows[index] = -term.weights.adjoint(cut.slope)
            rows[index, term.epigraph] += term.function.sign
            constants[index] = -cut.offset - dot(cut.slope, term.weights.offset)
    return AffineMap(sp.csr_array(rows), constants)


def lagrangian(
    instance: SpectralInstance, x: Floats, cuts: list[Cut], duals: SpectralDuals
) -> duality.Lagrangian:
    """Return the bounds that a cut of each spectral term gives."""
    own, unpaid = [], 0.0 if instance.rest.cost is None else instance.rest.cost
    for term, cut, price in zip(instance.spectral_terms, cuts, duals.epigraphs, strict=True):
        gain = term.weights.adjoint(cut.slope)
        if term.function.is_signed:  # the edges of one column may cancel
            sizes = abs(term.weights.sparse).T @ np.abs(cut.slope)
            gain = np.where(np.abs(gain) > ROUNDING * sizes, gain, 0.0)
        constant = cut.offset + dot(cut.slope, term.weights.offset)
        error = partial(_error, term, cut)
        if (epigraph := term.epigraph) is None:
            amount, gain = term.coefficient, term.coefficient * gain
            if term.function.is_signed:  # so may a free column's gain and its cost
                gain = np.where(np.abs(gain - unpaid) > ROUNDING * amount * sizes, gain, unpaid)
            unpaid = unpaid - gain
            own.append(duality.Majorant(gain, amount * constant, error=error))
            continue
        gain = gain - term.function.sign * (np.arange(gain.size) == epigraph)
        is_bounded = term.required(instance.rest) > term.function.disconnected
        own.append(duality.Majorant(gain, constant, float(price * is_bounded), epigraph, error))

    def gains(amounts: list[float]) -> Gains:
        epigraphs = np.where(instance.has_epigraph, amounts, 0.0)
        factors = epigraphs + instance.coefficients
        slopes = [
            cut.slope if f == 1 else f * cut.slope for f, cut in zip(factors, cuts, strict=True)
        ]
        return SpectralGains(slopes, [epigraphs], cuts=cuts)

    multipliers = repair.Multipliers(duals.prices, duals.terms)
    return duality.Lagrangian(instance.rest, x, multipliers, own, gains)


def _error(term: SpectralTerm, cut: Cut, x: Floats) -> float:
    """Return the rounding of a cut near x, in the objective or in its epigraph's row."""
    weights = term.weights.magnitude(x) + np.abs(term.weights.offset)
    size = abs(cut.offset) + dot(np.abs(cut.slope), weights)
    return ROUNDING * size * (term.coefficient if term.epigraph is None else 1.0)


def reduced_costs(instance: SpectralInstance, dual: Dual) -> Floats:
    """Return what each column gains by rising, under a dual's cuts and multipliers."""
    rest = instance.rest
    net = repair.ReducedCosts.before_prices(rest, dual.term_duals[: len(rest.terms)])
    for term, gain in zip(instance.spectral_terms, dual.gains.weights, strict=True):
        net += term.weights.adjoint(gain)
    return net - rest.polytope.charges(dual.prices)
