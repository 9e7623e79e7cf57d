"""The continuous problem of ``instance``, as stages of the shared loop.

Gradient steps come first, or for a small connectivity problem with linear rows, its own interior
point method. The general one finishes what gradients are slow at. Each offers points and cuts.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.shared import guess
from cvxgraph.backends.shared.loop import Loop, Stage, require_finite
from cvxgraph.backends.shared.outcome import Dual, Outcome
from cvxgraph.backends.spectral import bounds, finish, interior
from cvxgraph.backends.spectral.ascent import Ascent, Trial
from cvxgraph.backends.spectral.circuit_oracle import CircuitOracle
from cvxgraph.backends.spectral.functions import PairResistance
from cvxgraph.backends.spectral.instance import Design, Quantity
from cvxgraph.backends.spectral.oracle import Cut, Oracle, Sample
from cvxgraph.backends.spectral.smoothing import FEWEST
from cvxgraph.linalg.vectors import dot

MAX_ITERS = 20_000
_ROUND = 10  # steps between refits of the metric
_RECENTRE = 5  # steps between moves of a proximal centre
_HEAD_START = 60  # gradient steps before the interior point method takes over


class _WarmState(NamedTuple):
    """The cuts hold for any weights, so they still give a bound once the data have changed."""

    layout: Any
    x: Floats
    sharpness: list[float]
    cuts: list[Cut]
    multipliers: bounds.Multipliers


def _layout(design: Design) -> Any:
    graphs = [
        (q.function.name, q.size, q.tail.tobytes(), q.head.tobytes()) for q in design.quantities
    ]
    return graphs, design.rest.layout()


def oracle_of(quantity: Quantity, floor: Floats | None) -> Oracle:
    if isinstance(quantity.function, PairResistance):
        return CircuitOracle(quantity, floor)
    return Oracle(quantity.function, quantity.size, quantity.tail, quantity.head, floor)


def oracles_of(design: Design) -> list[Oracle]:
    box = design.rest.polytope.lower, design.rest.polytope.upper
    return [oracle_of(q, q.weights.range(*box)[0]) for q in design.quantities]


def solve(
    design: Design,
    oracles: list[Oracle],
    centre: Floats,
    monitor: Monitor,
    previous: Any = None,
    *,
    patience: int | None = None,
) -> Outcome:
    """Every graph must be connected at ``centre``.

    ``previous`` is an earlier outcome's state, or a guess at x with NaN for what is not known.

    ``patience`` is that of the ``Loop``.
    """
    run, start = _Run(design, oracles, centre, monitor, patience), None
    stages: list[Stage] = []
    if isinstance(previous, _WarmState) and previous.layout == _layout(design):
        start = guess.nearest(design.rest.polytope, previous.x)
        for smoothing, sharpness in zip(run.smoothings, previous.sharpness, strict=True):
            smoothing.sharpness = sharpness
        duals = bounds.admitted(design, start, previous.multipliers)
        stages.append(run.judge(start, previous.cuts, duals))
    elif isinstance(previous, np.ndarray) and (known := np.isfinite(previous)).any():
        start = guess.nearest(design.rest.polytope, np.where(known, previous, centre))
        stages.append(run.ascend(start, 1))  # a good guess is its own proof
    if interior.suits(design):
        if oracles[0].pattern.sparse:  # gradient steps are then far cheaper, and often enough
            stages.append(run.ascend(start, _HEAD_START))
        stages.append(run.follow_central_path())
    ascent = run.ascend(start, math.inf)
    stages += run.loop.with_finish(ascent, lambda: finish.cost(design), run.finish())
    outcome = run.loop.run(stages, lambda: run.incumbent.offer(centre.copy(), []))
    return outcome if outcome.point is None else replace(outcome, state=run.state)


class _Run:
    """The stages of a solve. ``state`` is that of the latest check."""

    def __init__(
        self,
        design: Design,
        oracles: list[Oracle],
        centre: Floats,
        monitor: Monitor,
        patience: int | None,
    ) -> None:
        self._design, self._oracles, self._tol = design, oracles, monitor.options.tol
        self._centre = centre
        self.incumbent = bounds.SpectralIncumbent(design, oracles, min(self._tol / 50, 1e-4))
        self._tracker = BoundTracker(self.incumbent, self._tol, design.gap_unit)
        self.loop = Loop(self._tracker, monitor, MAX_ITERS, patience)
        self.smoothings = [oracle.smoothing for oracle in oracles if oracle.smoothing is not None]
        self.state: _WarmState | None = None
        self._is_plain = not design.rest.terms and all(q.link is None for q in design.quantities)

    def judge(self, x: Floats, cuts: list[Cut], duals: bounds.Multipliers) -> Stage:
        """Count an iteration, and prove both bounds."""
        self.loop.count()
        self._certify(x, cuts, duals)
        yield

    def finish(self) -> Stage:
        x = self.incumbent.complete(self._centre.copy(), []).x
        yield from finish.stage(self._design, self.loop, x, self._certify)

    def follow_central_path(self) -> Stage:
        x, (sample,) = self._start(None)
        for point, cut, duals in interior.iterates(self._design, x, sample.value):
            yield from self.judge(guess.nearest(self._design.rest.polytope, point), [cut], duals)

    def ascend(self, start: Floats | None, steps: float) -> Stage:
        design, tracker, is_plain = self._design, self._tracker, self._is_plain
        ascent, blend = Ascent(design, self._oracles, *self._start(start)), bounds.Blend(design)
        blends = is_plain and bool(self.smoothings)
        best, best_value, next_check, step = ascent.here.x, -math.inf, _ROUND, 0
        while (step := step + 1) <= steps:
            ascent.step()
            here, last, is_round = ascent.here, self.loop.count(), step % _ROUND == 0
            if not (is_plain or is_round or last or step == steps):
                continue
            cuts = [sample.cut for sample in here.samples]
            dual = self._offer(here.x, cuts, ascent.multipliers)
            if blends:
                blend.offer(here.x, cuts, dual, tracker)
            estimate = self.incumbent.judge(here.x.copy(), [s.value for s in here.samples]).value
            if estimate > best_value or not is_plain:
                best, best_value = here.x, estimate
            # Proving a lower bound costs a few steps, so wait until it may end the solve.
            may_end = is_plain and tracker.measure(best_value, tracker.upper) <= 0.95 * self._tol
            if last or may_end or step == steps or step >= next_check:
                best_value = self.incumbent.offer(best.copy(), []).value
                self._remember(best, blend.cuts or cuts, ascent.multipliers)
                yield
                next_check = math.ceil((1.2 if self.loop.is_watched or not is_plain else 2) * step)
            sharpened = self._sharpen(ascent.here, dual.bound - estimate, step)
            if is_round or sharpened:
                ascent.refresh(resample=sharpened, update=is_round and not is_plain)

    def _certify(self, x: Floats, cuts: list[Cut], duals: bounds.Multipliers) -> None:
        self._offer(x, cuts, duals)
        self.incumbent.offer(x.copy(), [])
        self._remember(x, cuts, duals)

    def _offer(self, x: Floats, cuts: list[Cut], duals: bounds.Multipliers) -> Dual:
        require_finite(x, duals.prices, duals.links, *duals.terms, *(cut.slope for cut in cuts))
        lagrangian = bounds.lagrangian(self._design, x, cuts, duals)
        if self._tracker.may_be_infeasible and not self._is_plain:
            self._tracker.offer_ray(lagrangian)
        return self._tracker.offer(lagrangian)

    def _remember(self, x: Floats, cuts: list[Cut], duals: bounds.Multipliers) -> None:
        sharpness = [smoothing.sharpness for smoothing in self.smoothings]
        self.state = _WarmState(_layout(self._design), x, sharpness, cuts, duals)

    def _start(self, near: Floats | None) -> tuple[Floats, list[Sample]]:
        design, x, samples = self._design, self._centre.copy(), []
        if near is not None:
            x += (1 - 1e-4) * (near - x)  # stays connected
        for quantity, oracle in zip(design.quantities, self._oracles, strict=True):
            if (sample := oracle.sample(quantity.weights_at(x))) is None:
                raise FloatingPointError(
                    "the weights span too many decades: the graph is connected only in name"
                )
            samples.append(sample)
        return x, samples

    def _sharpen(self, here: Trial, gap: float, step: int) -> bool:
        """Adapt each smoothing to the share of the iterate's gap that is its own error."""
        design, changed = self._design, False
        for quantity, oracle, sample, price in zip(
            design.quantities, self._oracles, here.samples, here.link_duals, strict=True
        ):
            if (smoothing := oracle.smoothing) is None or sample.mixture is None:
                continue
            amount = quantity.coefficient + price
            error = amount * (dot(sample.cut.slope, sample.factor.weights) - sample.value)
            smoothing.accuracy = min(0.03, max(abs(gap) / (amount * sample.value or 1), 1e-7))
            changed |= smoothing.sharpen(error := error / (abs(gap) or 1e-300))
            if not step % _RECENTRE:
                # The power mean is quicker at first, where only the weights are unknown.
                is_early = quantity.size <= FEWEST or design.rest.terms or quantity.link is not None
                may_wait = not is_early and step < 4 * _RECENTRE
                changed |= smoothing.recentre(sample.mixture, sample.value, error, may_wait)
        return changed
