"""The continuous problem of ``instance``, as stages of the shared loop.

Extreme eigenvalues of small graphs under linear rows have an interior point method of their own,
and those of large graphs with signed weights a low-rank method. Effective resistances have ADMM.
Otherwise gradient steps come first, and the general interior point method finishes what they are
slow at. Each stage offers points and cuts.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.problem.outcome import Dual, Outcome
from cvxgraph.backends.spectral.bounds import bounds, covering, steering
from cvxgraph.backends.spectral.engines import admm, burer_monteiro, conic, sdp
from cvxgraph.backends.spectral.engines.gradient import ProjectedGradient, Trial
from cvxgraph.backends.spectral.model.extremes import Extremes
from cvxgraph.backends.spectral.model.functions import PairResistance, SmoothFunction
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles.circuit_oracle import CircuitOracle
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample
from cvxgraph.backends.spectral.oracles.signed import ExtremesOracle, SignedOracle
from cvxgraph.backends.spectral.oracles.smoothing import FEWEST
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.factor import BREAKDOWNS
from cvxgraph.linalg.vectors import dot

MAX_ITERS = 20_000
_ROUND = 10  # steps between refits of the metric
_RECENTRE = 5  # steps between moves of a proximal centre
_HEAD_START = 60  # gradient steps at most, before the interior point method takes over
_GRADIENT_WORK, _LOW_RANK_WORK = 1.2e8, 4e8  # of its step, for each such step that comes first
_LOW_RANK_TRIAL, _LOW_RANK_STEPS = 30, 500  # before the finish, and after it
_CHEAP_FINISH = 400  # steps
_NEARLY = 5  # times tol: the estimated gap from which every iterate is judged
_JUDGED_EVERY = 8
_CENTRED = 0.2  # the share of the centre in a start for the interior point method


class _WarmState(NamedTuple):
    """The cuts hold for any weights, so they still give a bound once the data have changed."""

    layout: Any
    x: Floats
    sharpness: list[float]
    cuts: list[Cut]
    multipliers: bounds.SpectralDuals


def _layout(instance: SpectralInstance) -> Any:
    graphs = [
        (type(q.function), vars(q.function), q.size, q.tail.tobytes(), q.head.tobytes())
        for q in instance.spectral_terms
    ]
    return graphs, instance.rest.layout()


def oracle_of(term: SpectralTerm, floor: Floats | None) -> Oracle:
    if isinstance(term.function, PairResistance):
        return CircuitOracle(term, floor)
    function, graph = term.function, (term.size, term.tail, term.head)
    if isinstance(function, Extremes):
        return ExtremesOracle(function, *graph)
    if isinstance(function, SmoothFunction) and function.is_signed:
        return SignedOracle(function, *graph)
    return Oracle(function, *graph, floor)


def oracles_of(instance: SpectralInstance) -> list[Oracle]:
    box = instance.rest.polytope.lower, instance.rest.polytope.upper
    return [oracle_of(q, q.weights.range(*box)[0]) for q in instance.spectral_terms]


def solve(
    instance: SpectralInstance,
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
    if (inside := _into_domain(instance, oracles, centre, monitor)) is None:
        return Outcome.infeasible("no weights make the Laplacian positive definite")
    centre = inside
    run, start = _Run(instance, oracles, centre, monitor, patience), None
    stages: list[Stage] = []
    if isinstance(previous, _WarmState) and previous.layout == _layout(instance):
        start = guess.nearest(instance.rest.polytope, previous.x)
        for smoothing, sharpness in zip(run.smoothings, previous.sharpness, strict=True):
            smoothing.sharpness = sharpness
        duals = bounds.admitted(instance, start, previous.multipliers)
        stages.append(run.judge(start, previous.cuts, duals))
    elif isinstance(previous, np.ndarray) and (known := np.isfinite(previous)).any():
        start = guess.nearest(instance.rest.polytope, np.where(known, previous, centre))
        stages.append(run.ascend(start, 1))  # a good guess is its own proof
    stages += _stages(instance, run, start, oracles[0].pattern.sparse > 0)
    outcome = run.loop.run(stages, lambda: run.incumbent.offer(centre.copy(), []))
    return outcome if outcome.point is None else replace(outcome, state=run.state)


def _stages(
    instance: SpectralInstance, run: "_Run", start: Floats | None, is_sparse: bool
) -> Iterator[Stage]:
    """On a large graph, first-order steps are far cheaper than Newton's, and often enough."""
    work = sdp.step_work(instance) if sdp.suits(instance) else None
    if burer_monteiro.suits(instance):
        steps = run.factor_duals(start)
        if work is not None:
            if (count := int(work // _LOW_RANK_WORK)) >= _ROUND:
                yield islice(steps, count)
            yield run.follow_central_path()
        yield islice(steps, _LOW_RANK_TRIAL)
        if conic.cost(instance) < math.inf:
            yield run.finish()
        yield islice(steps, _LOW_RANK_STEPS)
        return
    if work is not None:
        is_large = is_sparse or work > _HEAD_START * _GRADIENT_WORK
        if is_large and not run.is_signed:
            yield run.ascend(start, min(work // _GRADIENT_WORK, _HEAD_START))
        yield run.follow_central_path()
    is_open = np.isinf(instance.rest.polytope.lower[instance.feeds]).any()
    if (
        is_open
        and any(isinstance(q.function, Extremes) for q in instance.spectral_terms)
        and conic.cost(instance) < _CHEAP_FINISH
    ):
        yield run.finish()  # gradient steps seldom prove a bound on free weights
    steps = run.split(start) if admm.suits(instance) else run.ascend(start, math.inf)
    yield from run.loop.with_interior_point(steps, lambda: conic.cost(instance), run.finish())


def _into_domain(
    instance: SpectralInstance, oracles: list[Oracle], x: Floats, monitor: Monitor
) -> Floats | None:
    """Return x, or if its negative weights outweigh the rest, raise the least eigenvalues first.

    None says that no point of the linear rows lifts them above zero.
    """
    pairs = [
        p
        for p in zip(instance.spectral_terms, oracles, strict=True)
        if isinstance(p[1], SignedOracle)
    ]
    if all(oracle.factor(term.weights(x)) is not None for term, oracle in pairs):
        return x
    enough = sum(np.abs(q.weights(x)).sum() / q.size**2 for q, _ in pairs) or 1.0
    lowest = [
        replace(q, function=Extremes(pinned=enough), coefficient=1.0, epigraph=None)
        for q, _ in pairs
    ]
    rows = [rest_term for rest_term in instance.rest.terms if isinstance(rest_term, LinearRows)]
    first = SpectralInstance(lowest, Instance(instance.rest.polytope, terms=[*rows]))
    outcome = solve(first, oracles_of(first), x, monitor.quiet())
    if outcome.upper <= 0:
        return None
    return x if outcome.point is None else outcome.point.x


class _Run:
    """The stages of a solve. ``state`` is that of the latest check."""

    def __init__(
        self,
        instance: SpectralInstance,
        oracles: list[Oracle],
        centre: Floats,
        monitor: Monitor,
        patience: int | None,
    ) -> None:
        self._instance, self._oracles, self._tol = instance, oracles, monitor.options.tol
        self._centre = centre
        self.incumbent = bounds.SpectralIncumbent(instance, oracles, min(self._tol / 50, 1e-4))
        self._tracker = BoundTracker(self.incumbent, self._tol, instance.gap_unit)
        self.loop = Loop(self._tracker, monitor, MAX_ITERS, patience)
        self.smoothings = [oracle.smoothing for oracle in oracles if oracle.smoothing is not None]
        self.state: _WarmState | None = None
        self.is_signed = any(term.function.is_signed for term in instance.spectral_terms)
        self._is_plain = not instance.rest.terms and all(
            q.epigraph is None for q in instance.spectral_terms
        )

    def judge(self, x: Floats, cuts: list[Cut], duals: bounds.SpectralDuals) -> Stage:
        """Count an iteration, and prove both bounds."""
        self.loop.count()
        self._certify(x, cuts, duals)
        yield

    def finish(self) -> Stage:
        x = self.incumbent.complete(self._centre.copy(), []).x
        yield from conic.stage(self._instance, self.loop, x, self._certify)

    def follow_central_path(self) -> Stage:
        """Start near the best point so far, if there is one."""
        best, instance, gap = self.incumbent.best, self._instance, math.inf
        near = None if best is None else best.x + _CENTRED * (self._centre - best.x)
        x, samples = self._start(near)
        self._offer_caps(x, samples)
        pending = None

        def certify(iterate: sdp.Iterate) -> None:
            self._certify(guess.nearest(instance.rest.polytope, iterate.x), *iterate.certificate())

        for pending in sdp.iterates(instance, x, [sample.value for sample in samples]):
            # A proof costs about as much as a step. A gap that grows may mean there is no optimum.
            is_due = pending.gap <= _NEARLY * self._tol * abs(pending.value) or pending.gap > gap
            gap, is_last = pending.gap, self.loop.count()
            if is_due or is_last or self.loop.is_watched or not self.loop.iteration % _JUDGED_EVERY:
                certify(pending)
                pending = None
                yield
        if pending is not None:
            certify(pending)
            yield

    def split(self, start: Floats | None) -> Stage:
        inside = self._centre if any(oracle.may_disconnect for oracle in self._oracles) else None
        with contextlib.suppress(*BREAKDOWNS):
            yield from admm.stage(
                self._instance, self.loop, self._start(start), inside, self._certify
            )
        yield from self.ascend(start, math.inf)  # slower, but each step is tested

    def factor_duals(self, start: Floats | None) -> Stage:
        x, samples = self._start(start, roughly=True)
        self._offer_caps(x, samples)
        self.incumbent.offer(x.copy(), [])
        method = burer_monteiro.BurerMonteiro(
            self._instance, x, [sample.value for sample in samples]
        )

        def must_stop() -> bool:
            return self.loop.monitor.must_stop(self.loop.iteration, MAX_ITERS)

        while True:
            x, cuts, duals = method.step(must_stop)
            require_finite(x, *(cut.slope for cut in cuts))
            dual = bounds.lagrangian(self._instance, x, cuts, duals).estimate()
            terms = covering.covered(self._instance, dual)
            yield from self.judge(x, cuts, duals._replace(prices=dual.prices, terms=terms))
            assert self.incumbent.latest is not None
            method.adapt(self.incumbent.latest, dual.bound)

    def _offer_caps(self, x: Floats, samples: list[Sample]) -> None:
        """A utility that can reach its cap is bounded by that exactly, as by no iterate."""
        cuts, rest = [], self._instance.rest
        for term, sample in zip(self._instance.spectral_terms, samples, strict=True):
            cap = (term.function.inequalities or ([], math.inf))[1]
            cuts.append(Cut(0 * sample.slope, cap) if cap < math.inf else sample.cut)
        if self.is_signed:
            terms = [
                rest_term.nearest_dual(np.zeros(rest_term.rows.size)) for rest_term in rest.terms
            ]
            duals = bounds.SpectralDuals(0 * rest.polytope.limits, terms, np.zeros(len(cuts)))
            self._offer(x, cuts, duals)

    def ascend(self, start: Floats | None, steps: float) -> Stage:
        instance, tracker, is_plain = self._instance, self._tracker, self._is_plain
        ascent, blend = (
            ProjectedGradient(instance, self._oracles, *self._start(start)),
            bounds.Blend(instance),
        )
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

    def _certify(self, x: Floats, cuts: list[Cut], duals: bounds.SpectralDuals) -> None:
        require_finite(x)
        self.incumbent.offer(x.copy(), [])
        self._offer(x, cuts, duals)
        self._remember(x, cuts, duals)

    def _offer(
        self, x: Floats, cuts: list[Cut], duals: bounds.SpectralDuals, *, may_steer: bool = True
    ) -> Dual:
        require_finite(x, duals.prices, duals.epigraphs, *duals.terms, *(cut.slope for cut in cuts))
        lagrangian = bounds.lagrangian(self._instance, x, cuts, duals)
        if self._tracker.may_be_infeasible and not self._is_plain:
            self._tracker.offer_ray(lagrangian)
            if self.is_signed and (ray := steering.ray(self._instance, x, cuts, duals)):
                self._tracker.offer_ray(ray)
        dual, tracker = self._tracker.offer(lagrangian), self._tracker
        if self.is_signed and not dual.proven and may_steer:
            is_near = tracker.measure(tracker.lower, dual.bound) <= self._tol
            if is_near or self.loop.is_watched or self.loop.monitor.stop_reason:
                tracker.prove(regardless=True)
                if tracker.gap > self._tol and (
                    mended := steering.steered(self._instance, cuts, dual)
                ):
                    duals = bounds.SpectralDuals(dual.prices, duals.terms, dual.gains.epigraphs[0])
                    self._offer(x, mended, duals, may_steer=False)
        return dual

    def _remember(self, x: Floats, cuts: list[Cut], duals: bounds.SpectralDuals) -> None:
        sharpness = [smoothing.sharpness for smoothing in self.smoothings]
        self.state = _WarmState(_layout(self._instance), x, sharpness, cuts, duals)

    def _start(self, near: Floats | None, *, roughly: bool = False) -> tuple[Floats, list[Sample]]:
        instance, x, samples = self._instance, self._centre.copy(), []
        if near is not None:
            x += (1 - 1e-4) * (near - x)  # stays connected
        for term, oracle in zip(instance.spectral_terms, self._oracles, strict=True):
            measure = oracle.estimate if roughly else oracle.sample
            if (sample := measure(term.weights_at(x))) is None:
                raise FloatingPointError(
                    "the weights span too many decades: the graph is connected only in name"
                )
            samples.append(sample)
        return x, samples

    def _sharpen(self, here: Trial, gap: float, step: int) -> bool:
        """Adapt each smoothing to the share of the iterate's gap that is its own error."""
        instance, changed = self._instance, False
        for term, oracle, sample, price in zip(
            instance.spectral_terms, self._oracles, here.samples, here.epigraph_duals, strict=True
        ):
            amount = term.coefficient + price
            if isinstance(oracle, ExtremesOracle) and not step % _RECENTRE:
                above = dot(sample.slope, sample.factor.weights) + sample.cut.offset - sample.value
                oracle.recentre(sample, amount * above / (abs(gap) or 1e-300))
                changed = True
            if (smoothing := oracle.smoothing) is None or sample.dual_matrix is None:
                continue
            error = amount * (dot(sample.cut.slope, sample.factor.weights) - sample.value)
            smoothing.accuracy = min(0.03, max(abs(gap) / (amount * sample.value or 1), 1e-7))
            changed |= smoothing.sharpen(error := error / (abs(gap) or 1e-300))
            if not step % _RECENTRE:
                # The power mean is quicker at first, where only the weights are unknown.
                is_early = term.size <= FEWEST or instance.rest.terms or term.epigraph is not None
                may_wait = not is_early and step < 4 * _RECENTRE
                changed |= smoothing.recentre(sample.dual_matrix, sample.value, error, may_wait)
        return changed
