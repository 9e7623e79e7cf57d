"""ADMM for spectral terms that are all effective resistances. By Dirichlet's principle,

    -R(c)  =  min over potentials of  sum of c * s^2 - 2 * voltage,   with s = the edges' rises.

Split s from the potential, as Benamou and Carlier (J. Optim. Theory Appl. 167, 2015) do for
transport. Minimising over s leaves a sum over the edges that is smooth even where c is zero, and
the weights take a step on that. The potential then takes one multigrid cycle, where a true gradient
would take a whole solve.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.loop import Loop, Stage
from cvxgraph.backends.engines.splitting import RELAXATION, Schedule
from cvxgraph.backends.network import flows
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals
from cvxgraph.backends.spectral.engines import newton
from cvxgraph.backends.spectral.engines.base import Start
from cvxgraph.backends.spectral.engines.gradient import ProjectedGradient
from cvxgraph.backends.spectral.model.functions import PairResistance
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles import pricing
from cvxgraph.backends.spectral.oracles.circuit import Currents, squares
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample
from cvxgraph.linalg.vectors import dot


@dataclass(frozen=True)
class Tuning:
    penalty_ratio: float = 8.0  # over an edge's conductance; more favours the primal residual
    penalty_floor: float = 0.1  # of the mean conductance; more eases multigrid, slows weak edges
    refit_spacing: float = 2.0  # less keeps the penalties fresh, but rebuilds multigrid more often
    update_every: int = 3  # steps between moves of the other terms' multipliers; fewer oscillate
    inward: float = 0.05  # of tol: the centre's share in a point, which connects it but costs value


TUNING = Tuning()


def accepts(instance: SpectralInstance) -> bool:
    return all(isinstance(term.function, PairResistance) for term in instance.spectral_terms)


def stage(instance: SpectralInstance, loop: Loop, start: Start) -> Stage:
    tol, spectral_terms = loop.monitor.options.tol, instance.spectral_terms
    may_disconnect = any(oracle.may_disconnect for oracle in start.oracles)
    x, samples = start.sampled()
    potentials = [_Potential(sample.factor) for sample in samples]
    del samples
    kind = newton.Newton if newton.accepts(instance) else _GradientStep
    local = kind(instance, [*potentials], x)
    schedule, step = Schedule(tol, TUNING.refit_spacing, warm=False, watched=loop.is_watched), 0
    schedule.accelerate()
    while step := step + 1:
        while not local.step():  # growing multipliers may prove that no point is feasible
            local = _GradientStep(instance, [*potentials], local.x)
        x, is_due = local.x, step >= schedule.next_rebalance
        for term, potential in zip(spectral_terms, potentials, strict=True):
            potential.advance(term.weights_at(x), refit=is_due)
        if is_due:
            schedule.rebalanced(step, 1.0)
        if loop.count() or step >= schedule.next_check:
            pairs = list(zip(spectral_terms, potentials, strict=True))
            if may_disconnect and not all(s.can_measure(q.weights_at(x)) for q, s in pairs):
                x = x + min(TUNING.inward * tol, 1e-3) * (start.centre - x)
            cuts = [potential.cut(q.weights_at(x)) for q, potential in pairs]
            start.certifier.certify(x, cuts, local.multipliers)
            yield
            schedule.checked(step, min(loop.tracker.gap, 10 * loop.tracker.estimated_gap))


class _GradientStep:
    """The step on the weights where Newton's does not apply: two projected gradient steps."""

    def __init__(self, instance: SpectralInstance, oracles: list[Oracle], x: Floats) -> None:
        pairs = zip(instance.spectral_terms, oracles, strict=True)
        samples: list[Any] = [oracle.sample(term.weights_at(x)) for term, oracle in pairs]
        self._method, self._steps = ProjectedGradient(instance, oracles, x.copy(), samples), 0

    @property
    def x(self) -> Floats:
        return self._method.here.x

    @property
    def multipliers(self) -> SpectralDuals:
        return self._method.multipliers

    def step(self) -> bool:
        if self._steps:
            self._method.refresh(resample=True, update=not self._steps % TUNING.update_every)
        self._steps += 1
        self._method.step()
        self._method.step()
        return True


class _Local(NamedTuple):
    """What ``ProjectedGradient`` reads of a factor."""

    weights: Floats
    resistances: Floats


class _Potential(Oracle):
    """One term's iterate. As an oracle, it is the augmented Lagrangian minimised over s."""

    pattern: Any

    def __init__(self, currents: Any) -> None:
        assert isinstance(currents, Currents)
        self.pattern, self.smoothing = currents.pattern, None
        self._poisson = self.pattern.poisson()
        self._potential, self._rises = currents.potential.copy(), currents.rises
        self._z = self._rises * self._fit(currents.weights)
        self._summarise()

    def sample(self, weights: Floats) -> Sample:
        resistances = 1 / (self._penalty + weights)
        slope = self._z_squares * (shrinkage := self._penalty * resistances)
        value = dot(weights, slope) + self._constant
        slope *= shrinkage
        local: Any = _Local(weights, resistances)
        return Sample(local, value, value, slope, Cut(slope, value - dot(slope, weights)))

    def advance(self, weights: Floats, *, refit: bool) -> None:
        stencil, shrinkage = self.pattern.stencil, self._penalty / (self._penalty + weights)
        stretch = self._fit(weights) if refit else None
        rows = np.atleast_2d(self.pattern.supply, self._potential, self._rises, self._z)
        for supply, potential, own, z in zip(*rows, strict=True):
            rises = z * shrinkage
            if stretch is not None:
                np.multiply(rises, stretch, out=z)
            current = self._penalty * (2 * rises - z - own)
            self._poisson.improve(supply + flows.inflow(stencil, current), potential)
            own[:] = stencil.slopes(potential)
            z += RELAXATION * (own - rises)
        self._summarise()

    def can_measure(self, weights: Floats) -> bool:
        """The terminals must be joined, and multigrid is slow unless every edge conducts."""
        network = self.pattern
        return bool(network.components(weights)[0] == 1 if network.is_direct else weights.all())

    def cut(self, weights: Floats) -> Cut:
        """Return the cut of the potential, at the scale that suits these weights best."""
        slope, voltage = squares(self._rises), self.pattern.voltage(self._potential)
        scale = voltage / (dot(weights, slope) or voltage or 1.0)
        slope *= scale**2
        at_pairs = pricing.of_potentials(scale, self._potential.copy())
        return Cut(slope, -2 * scale * voltage, at_pairs=at_pairs)

    def _fit(self, weights: Floats) -> Floats:
        """Change the penalties. Return the z for unit rises, at which the currents stay."""
        self._penalty = TUNING.penalty_ratio * (weights + TUNING.penalty_floor * weights.mean())
        self.pattern.conduct(self._poisson, self._penalty)
        return 1 + weights / self._penalty

    def _summarise(self) -> None:
        """Keep all that a sample needs, so that it costs the same for any number of terminals."""
        self._z_squares, voltage = squares(self._z), self.pattern.voltage(self._potential)
        self._constant = -dot(self._penalty, squares(self._z - self._rises)) - 2 * voltage
