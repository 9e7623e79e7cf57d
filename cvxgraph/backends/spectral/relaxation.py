"""The continuous problem: choose the steps, sharpen the smoothing, and keep the best bounds."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import guess
from cvxgraph.backends.geodesic.instance import Outcome, Point
from cvxgraph.backends.geodesic.verdict import Verdict
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.spectral import bounds, interior
from cvxgraph.backends.spectral.ascent import Ascent
from cvxgraph.backends.spectral.instance import Design, Kind, Network
from cvxgraph.backends.spectral.merit import Cut, Merit, Sample
from cvxgraph.backends.spectral.smoothing import FEWEST
from cvxgraph.linalg.polytope import dot

MAX_ITERS = 20_000
_ROUND = 10  # steps between refits of the metric
_SHARPEN, _BLUNTEST, _SHARPEST = 3.0, 12, 400
_RECENTRE = 5  # steps between moves of a proximal centre
_HEAD_START = 60  # gradient steps before the interior point method takes over
_FAR = 1e9
_CONTRADICTION = "the constraints contradict each other"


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

    ``patience`` marks the relaxation of a boolean problem. It ends after that many steps, and its
    lower bounds, which do not hold for that problem, stay out of the history.
    """
    warm = previous if previous is not None and previous.layout == _layout(design) else None
    run = _Run(design, merits, monitor, patience)
    if warm is not None:
        x = guess.nearest(design.rest.polytope, warm.x)
        if outcome := run.judge(x, warm.cuts, bounds.admitted(design, x, warm.multipliers)):
            return outcome
    if interior.suits(design):
        # On a sparse graph, gradient steps are far cheaper, and often enough.
        head_start = _HEAD_START if merits[0].pattern.sparse else 0
        if outcome := run.ascend(warm, head_start) or run.follow_central_path():
            return outcome
    outcome = run.ascend(warm, math.inf)
    assert outcome is not None
    return outcome


class _Run:
    """Each method returns the outcome if the solve is over."""

    def __init__(
        self, design: Design, merits: list[Merit], monitor: Monitor, patience: int | None
    ) -> None:
        self._design, self._merits, self._monitor = design, merits, monitor
        self._patience, self._iteration, self._tol = patience, 0, monitor.options.tol
        self._incumbent = bounds.Incumbent(design, merits, min(self._tol / 50, 1e-4))
        self._verdict = Verdict(design.rest, self._tol, self._incumbent, design.gap_unit)
        self._is_plain = not design.rest.terms and all(n.link is None for n in design.networks)
        self._verdict.is_open |= not self._is_plain
        self._first: Point | None = None

    def judge(self, x: Floats, cuts: list[Cut], duals: bounds.Multipliers) -> Outcome | None:
        """Count an iteration, and prove both bounds."""
        self._count()
        if (dual := bounds.upper_bound(self._design, x, cuts, duals)) is None:
            return Outcome.infeasible(_CONTRADICTION)
        self._verdict.offer_dual(dual)
        self._incumbent.offer(x.copy(), [])
        return self._conclude(x, cuts, duals)

    def follow_central_path(self) -> Outcome | None:
        x, (sample,) = self._start(None)
        for point, cut, duals in interior.iterates(self._design, x, sample.value):
            if outcome := self.judge(
                guess.nearest(self._design.rest.polytope, point), [cut], duals
            ):
                return outcome
        return None

    def ascend(self, warm: _WarmState | None, steps: float) -> Outcome | None:
        if not steps:
            return None
        design, verdict, is_plain = self._design, self._verdict, self._is_plain
        ascent, blend = Ascent(design, self._merits, *self._start(warm)), bounds.Blend(design)
        blends = is_plain and any(n.kind is Kind.CONNECTIVITY for n in design.networks)
        best, best_value, next_check, step = ascent.here.x, -math.inf, _ROUND, 0
        while (step := step + 1) <= steps:
            ascent.step()
            here, last, is_round = ascent.here, self._count() is not None, step % _ROUND == 0
            if not (is_plain or is_round or last):
                continue
            cuts = [sample.cut for sample in here.samples]
            if (dual := bounds.upper_bound(design, here.x, cuts, ascent.multipliers)) is None:
                return Outcome.infeasible(_CONTRADICTION)
            verdict.offer_dual(blend.offer(here.x, cuts, dual) if blends else dual)
            estimate = self._incumbent.judge(here.x.copy(), [s.value for s in here.samples]).value
            if estimate > best_value or not is_plain:
                best, best_value = here.x, estimate

            # Proving a lower bound costs a few steps, so wait until it may end the solve.
            may_end = is_plain and verdict.measure(best_value, verdict.upper) <= 0.95 * self._tol
            if last or may_end or step >= next_check:
                best_value = self._incumbent.offer(best.copy(), []).value
                if outcome := self._conclude(best, blend.cuts or cuts, ascent.multipliers):
                    return outcome
                is_watched = self._monitor.options.callback or not is_plain
                next_check = math.ceil((1.2 if is_watched else 2) * step)

            sharpened = _sharpen(design, self._merits, ascent, dual.bound - estimate, step)
            if is_round or sharpened:
                ascent.refresh(resample=sharpened, update=is_round and not is_plain)
        return None

    def _count(self) -> str | None:
        self._iteration += 1
        self._monitor.must_stop(self._iteration, MAX_ITERS)
        return self._stop_reason

    @property
    def _stop_reason(self) -> str | None:
        has_run_out = self._patience is not None and self._iteration >= self._patience
        return self._monitor.stop_reason or ("ran out" if has_run_out else None)

    def _conclude(self, x: Floats, cuts: list[Cut], duals: bounds.Multipliers) -> Outcome | None:
        verdict, lower = self._verdict, -math.inf if self._patience else self._verdict.lower
        self._monitor.record(self._iteration, lower, verdict.upper)
        if outcome := verdict.ending(self._iteration, self._stop_reason):
            sharpness = [merit.sharpness for merit in self._merits]
            state = _WarmState(_layout(self._design), x, sharpness, cuts, duals)
            return replace(outcome, state=state)
        self._first = self._first or self._incumbent.best
        if self._first is not None and _is_unbounded(self._design, verdict, self._first.x):
            return Outcome.unbounded("nothing limits the weights")
        return None

    def _start(self, warm: _WarmState | None) -> tuple[Floats, list[Sample]]:
        design, x, samples = self._design, bounds.interior(self._design), []
        if warm is not None:
            x += (1 - 1e-4) * (guess.nearest(design.rest.polytope, warm.x) - x)  # stays connected
            for merit, sharpness in zip(self._merits, warm.sharpness, strict=True):
                merit.sharpness = sharpness
        for network, merit in zip(design.networks, self._merits, strict=True):
            if (sample := merit.sample(bounds.weights_at(network, x))) is None:
                raise ValueError(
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


def _is_unbounded(design: Design, verdict: Verdict, first: Floats) -> bool:
    """Test whether the objective keeps rising far along the way that the iterates have drifted."""
    polytope, best = design.rest.polytope, verdict.incumbent.best
    if verdict.upper < math.inf or best is None:
        return False
    step = np.where(np.isinf(polytope.implied_upper), np.maximum(best.x - first, 0), 0)
    if not step.any():
        return False
    near, far = (
        verdict.incumbent.complete(best.x + reach * step, []) for reach in (_FAR**0.5, _FAR)
    )
    rises = far.value - near.value >= 0.5 * (near.value - best.value) > 0
    return rises and far.violation <= 1e-7
