"""ADMM's step on the weights. Each spectral term is separable there, so its Hessian is diagonal.

    maximise over the polytope   gradient @ d - d @ (Hessian * d) / 2
    subject to                   each epigraph variable <= its term's tangent at x + d

That is a projection in which the tangents are a few more budgets, whose prices are the multipliers.
Other terms of the epigraph variables, such as the worst of several, take a step of linearised ADMM.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals, epigraph_rows
from cvxgraph.backends.spectral.engines.base import inherited_penalties
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.projections.polytope import Polytope


@dataclass(frozen=True)
class Tuning:
    slope_floor: float = 1e-6  # of the mean slope; less gives idle edges longer, riskier steps
    memory: float = 0.7  # of a multiplier, kept in the next Hessian; more is steadier, but slower
    proximal: float = 0.1  # of its natural penalty, on a column without curvature; more is slower


TUNING = Tuning()


def accepts(instance: SpectralInstance) -> bool:
    """Other terms must avoid the weights' columns, and take their scale from the epigraphs."""
    touched = (instance.feeds[term.rows.sparse.indices].any() for term in instance.rest.terms)
    return not instance.rest.terms or (bool(instance.has_epigraph.any()) and not any(touched))


class Newton:
    def __init__(self, instance: SpectralInstance, oracles: list[Oracle], x: Floats) -> None:
        self._instance, self._oracles, self.x = instance, oracles, x
        spectral_terms, rest = instance.spectral_terms, instance.rest
        self._has_epigraph = np.flatnonzero(instance.has_epigraph)
        self._epigraphs = np.array([spectral_terms[k].epigraph for k in self._has_epigraph], int)
        self._prices = np.zeros(rest.polytope.limits.size + self._has_epigraph.size)
        self._term_duals = [np.zeros(other.rows.size) for other in rest.terms]
        self._amounts = np.array([term.coefficient or 1.0 for term in spectral_terms])
        matrices = [term.weights.sparse for term in spectral_terms]
        self._sizes = [m if m.data.min(initial=0) >= 0 else abs(m) for m in matrices]
        self._rates = [matrix.sum(axis=1) for matrix in self._sizes]
        self._adjoints = [matrix.T for matrix in self._sizes]
        for index, epigraph in zip(self._has_epigraph, self._epigraphs, strict=True):
            x[epigraph] = spectral_terms[index].function.sign * self._sample(int(index)).value
        self.x = rest.polytope.clip(x)

    @property
    def multipliers(self) -> SpectralDuals:
        count, epigraphs = self._instance.rest.polytope.limits.size, np.zeros(len(self._oracles))
        epigraphs[self._has_epigraph] = self._prices[count:]
        return SpectralDuals(self._prices[:count].copy(), list(self._term_duals), epigraphs)

    def step(self) -> bool:
        """Return False, and stay, if no point of the polytope meets the tangents."""
        gain, inverse_penalty, cuts, scales = self._model()
        polytope = self._instance.rest.polytope
        if self._has_epigraph.size:
            polytope = self._with_tangents(polytope, cuts)
            self._step_terms(gain, inverse_penalty, scales[self._has_epigraph])
        x = np.empty(gain.size)
        if not polytope.project(
            self.x + inverse_penalty * gain, inverse_penalty, self._prices, x, ROUNDING
        ):
            return False
        self.x, has_epigraph = x, self._has_epigraph
        prices = self.multipliers.epigraphs[has_epigraph]
        remembered = TUNING.memory * self._amounts[has_epigraph]
        self._amounts[has_epigraph] = np.maximum(prices, remembered)
        return True

    def _sample(self, index: int) -> Sample:
        weights = self._instance.spectral_terms[index].weights_at(self.x)
        sample = self._oracles[index].sample(weights)
        assert sample is not None
        return sample

    def _model(self) -> tuple[Floats, Floats, list[Cut], Floats]:
        """Return the gradient, the inverse Hessian, and each term's tangent and size."""
        rest, cuts, scales = self._instance.rest, [], []
        gain, slopes, curvature = np.zeros((3, self.x.size))
        for index, term in enumerate(self._instance.spectral_terms):
            sample, sizes = self._sample(index), self._sizes[index]
            slope = self._amounts[index] * (sample.slope + TUNING.slope_floor * sample.slope.mean())
            slopes += (own := self._adjoints[index] @ slope)
            bend = self._rates[index] * sample.factor.resistances * slope
            curvature += self._adjoints[index] @ bend
            if term.epigraph is None:
                gain += own if sizes is term.weights.matrix else term.weights.adjoint(slope)
            if self._has_epigraph.size:
                cuts.append(sample.cut)
                scales.append(dot(sample.slope, sample.factor.weights))
        # A weight's slope ends up at its price, so take the mean of the curvatures here and there.
        cost = 0.0 if rest.cost is None else rest.cost
        price = np.abs(rest.polytope.charges(self.multipliers.prices) + cost)
        usual = np.full(gain.size, slopes.sum() / curvature.sum())
        inverse_penalty = np.divide(slopes, curvature, out=usual, where=curvature > 0)
        inverse_penalty /= slopes + price + TUNING.slope_floor * slopes.mean()
        return gain - cost, inverse_penalty, cuts, np.array(scales)

    def _with_tangents(self, polytope: Polytope, cuts: list[Cut]) -> Polytope:
        rows, has_epigraph = epigraph_rows(self._instance, cuts), self._has_epigraph
        return replace(
            polytope,
            budgets=sp.vstack([polytope.budgets, rows.sparse[has_epigraph]], format="csr"),
            limits=np.r_[polytope.limits, -rows.offset[has_epigraph]],
            equal=np.r_[polytope.equal, np.zeros(has_epigraph.size, bool)],
        )

    def _step_terms(self, gain: Floats, inverse_penalty: Floats, scales: Floats) -> None:
        """Move the terms' multipliers. Complete the model, in place, on the weightless columns."""
        others, terms = np.flatnonzero(~self._instance.feeds), self._instance.rest.terms
        natural = np.zeros(gain.size)
        natural[self._epigraphs] = (self._amounts[self._has_epigraph] @ scales) / scales**2
        matrices, blocks = [t.rows.sparse[:, others] for t in terms], [t.blocks for t in terms]
        identity = [sp.eye_array(others.size)]
        of_columns, *penalties = inherited_penalties(identity, natural[others], matrices, blocks)
        curvature = TUNING.proximal * of_columns
        for index, (term, own, block) in enumerate(zip(terms, penalties, matrices, strict=True)):
            before = self._term_duals[index]
            shifted = term.rows(self.x) + before / own
            self._term_duals[index] = dual = own * (shifted - term.prox(shifted, own))
            gain -= term.rows.adjoint(2 * dual - before)
            curvature += abs(block).T @ (own * abs(block).sum(axis=1))
        inverse_penalty[others] = 1 / curvature
