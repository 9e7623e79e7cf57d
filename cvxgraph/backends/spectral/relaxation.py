"""The continuous problem: choose the steps, sharpen the smoothing, and keep the best bounds."""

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
from cvxgraph.backends.spectral.ascent import Ascent
from cvxgraph.backends.spectral.instance import Design, Kind, Network
from cvxgraph.backends.spectral.merit import Cut, Merit, Sample
from cvxgraph.backends.spectral.smoothing import FEWEST
from cvxgraph.linalg.vectors import dot

MAX_ITERS = 20_000
_ROUND = 10  # steps between refits of the metric
_SHARPEN, _BLUNTEST, _SHARPEST = 3.0, 12, 400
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
    graphs = [(n.kind, n.size, n.tail.tobytes(), n.head.tobytes()) for n in design.networks]
    return graphs, design.rest.layout()


def merits_of(design: Design) -> list[Merit]:
    polytope = design.rest.polytope
    return [
        Merit(n.kind, n.size, n.tail, n.head, n.weights.range(polytope.lower, polytope.upper)[0])
        for n in design.networks
    ]


def solve(
    design: Design,
    merits: list[Merit],
    monitor: Monitor,
    previous: Any = None,
    *,
    patience: int | None = None,
) -> Outcome:
    """Every network must be connected at ``bounds.interior``.

    ``previous`` is an earlier outcome's state, or a guess at x with NaN for what is not known.

    ``patience`` is that of the ``Loop``.
    """
    run, start = _Run(design, merits, monitor, patience), None
    stages: list[Stage] = []
    if isinstance(previous, _WarmState) and previous.layout == _layout(design):
        start = guess.nearest(design.rest.polytope, previous.x)
        for merit, sharpness in zip(merits, previous.sharpness, strict=True):
            merit.sharpness = sharpness
        duals = bounds.admitted(design, start, previous.multipliers)
        stages.append(run.judge(start, previous.cuts, duals))
    elif isinstance(previous, np.ndarray) and (known := np.isfinite(previous)).any():
        start = guess.nearest(
            design.rest.polytope, np.where(known, previous, bounds.interior(design))
        )
    if interior.suits(design):
        if merits[0].pattern.sparse:  # gradient steps are then far cheaper, and often enough
            stages.append(run.ascend(start, _HEAD_START))
        stages.append(run.follow_central_path())
    ascent = run.ascend(start, math.inf)
    stages += run.loop.with_finish(ascent, lambda: finish.cost(design), run.finish())
    outcome = run.loop.run(stages, lambda: run.incumbent.offer(bounds.interior(design), []))
    return outcome if outcome.point is None else replace(outcome, state=run.state)


class _Run:
    """The stages of a solve. ``state`` is that of the latest check."""

    def __init__(
        self, design: Design, merits: list[Merit], monitor: Monitor, patience: int | None
    ) -> None:
        self._design, self._merits, self._tol = design, merits, monitor.options.tol
        self.incumbent = bounds.NetworkIncumbent(design, merits, min(self._tol / 50, 1e-4))
        self._tracker = BoundTracker(self.incumbent, self._tol, design.gap_unit)
        self.loop = Loop(self._tracker, monitor, MAX_ITERS, patience)
        self.state: _WarmState | None = None
        self._is_plain = not design.rest.terms and all(n.link is None for n in design.networks)

    def judge(self, x: Floats, cuts: list[Cut], duals: bounds.Multipliers) -> Stage:
        """Count an iteration, and prove both bounds."""
        self.loop.count()
        self._certify(x, cuts, duals)
        yield

    def finish(self) -> Stage:
        x = self.incumbent.complete(bounds.interior(self._design), []).x
        yield from finish.stage(self._design, self.loop, x, self._certify)

    def follow_central_path(self) -> Stage:
        x, (sample,) = self._start(None)
        for point, cut, duals in interior.iterates(self._design, x, sample.value):
            yield from self.judge(guess.nearest(self._design.rest.polytope, point), [cut], duals)

    def ascend(self, start: Floats | None, steps: float) -> Stage:
        design, tracker, is_plain = self._design, self._tracker, self._is_plain
        ascent, blend = Ascent(design, self._merits, *self._start(start)), bounds.Blend(design)
        blends = is_plain and any(n.kind is Kind.CONNECTIVITY for n in design.networks)
        best, best_value, next_check, step = ascent.here.x, -math.inf, _ROUND, 0
        while (step := step + 1) <= steps:
            ascent.step()
            here, last, is_round = ascent.here, self.loop.count(), step % _ROUND == 0
            if not (is_plain or is_round or last):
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
            if last or may_end or step >= next_check:
                best_value = self.incumbent.offer(best.copy(), []).value
                self._remember(best, blend.cuts or cuts, ascent.multipliers)
                yield
                next_check = math.ceil((1.2 if self.loop.is_watched or not is_plain else 2) * step)
            sharpened = _sharpen(design, self._merits, ascent, dual.bound - estimate, step)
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
        sharpness = [merit.sharpness for merit in self._merits]
        self.state = _WarmState(_layout(self._design), x, sharpness, cuts, duals)

    def _start(self, near: Floats | None) -> tuple[Floats, list[Sample]]:
        design, x, samples = self._design, bounds.interior(self._design), []
        if near is not None:
            x += (1 - 1e-4) * (near - x)  # stays connected
        for network, merit in zip(design.networks, self._merits, strict=True):
            if (sample := merit.sample(bounds.weights_at(network, x))) is None:
                raise FloatingPointError(
                    "the weights span too many decades: the graph is connected only in name"
                )
            samples.append(sample)
        return x, samples


def _sharpen(
    design: Design,
    merits: list[Merit],
    ascent: Ascent,
    gap: float,
    iteration: int,
) -> bool:
    """Sharpen a smooth minimum once its own error is most of what the iterate's gap has left."""
    here, sharpened = ascent.here, False
    for index, (network, merit, sample) in enumerate(
        zip(design.networks, merits, here.samples, strict=True)
    ):
        if network.kind is not Kind.CONNECTIVITY:
            continue
        amount = network.toll + here.link_duals[index]
        blur = amount * (dot(sample.cut.slope, sample.factor.weights) - sample.value)
        merit.accuracy = min(0.03, max(abs(gap) / (amount * sample.value or 1), 1e-7))
        if not merit.is_centred and abs(gap) <= 2 * blur:
            merit.sharpness *= _SHARPEN
            sharpened = True
        if iteration % _RECENTRE:
            continue
        if merit.is_centred:
            merit.adapt_penalty(blur / (abs(gap) or 1), sample.value)
        elif merit.sharpness <= _SHARPEST and iteration < _centring_step(design, network):
            continue
        merit.sharpness = min(max(merit.sharpness, _BLUNTEST), _SHARPEST)
        merit.recentre(sample)
        sharpened = True
    return sharpened


def _centring_step(design: Design, network: Network) -> int:
    """The power mean makes quicker progress at first, where only the weights are unknown."""
    is_early = network.size <= FEWEST or design.rest.terms or network.link is not None
    return _RECENTRE if is_early else 4 * _RECENTRE
