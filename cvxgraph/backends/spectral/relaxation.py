"""The continuous problem: ascend, sharpen the smooth minimum, and keep the best bounds."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import guess
from cvxgraph.backends.geodesic.instance import Outcome
from cvxgraph.backends.geodesic.verdict import Verdict
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.spectral import bounds
from cvxgraph.backends.spectral.ascent import Ascent
from cvxgraph.backends.spectral.instance import Design, Kind, Network
from cvxgraph.backends.spectral.merit import Merit, Sample
from cvxgraph.backends.spectral.smoothing import FEWEST
from cvxgraph.linalg.polytope import dot

MAX_ITERS = 20_000
_ROUND = 10  # steps between refits of the metric
_SHARPEN, _BLUNTEST, _SHARPEST = 3.0, 12, 400
_RECENTRE = 5  # steps between moves of a proximal centre
_FAR = 1e9


class _WarmState(NamedTuple):
    x: Floats
    sharpness: list[float]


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
    tol, rest = monitor.options.tol, design.rest
    ascent = _start(design, merits, previous)
    incumbent = bounds.Incumbent(design, merits, min(tol / 50, 1e-4))
    verdict = Verdict(rest, tol, incumbent, design.gap_unit)
    is_plain = not rest.terms and all(network.link is None for network in design.networks)
    verdict.is_open |= not is_plain
    blend = bounds.Blend(design)
    best, best_value, next_check, first = ascent.here.x, -math.inf, _ROUND, None

    for iteration in itertools.count(1):
        ascent.step()
        here, last = ascent.here, monitor.must_stop(iteration, MAX_ITERS) or iteration == patience
        is_round = iteration % _ROUND == 0
        if not (is_plain or is_round or last):
            continue
        dual = bounds.upper_bound(design, here.x, here.samples, ascent.multipliers)
        if dual is None:
            return Outcome.infeasible("the constraints contradict each other")
        if is_plain and any(n.kind is Kind.CONNECTIVITY for n in design.networks):
            blend.offer(here.x, here.samples, dual, verdict)
        verdict.offer_dual(dual)
        estimate = incumbent.judge(here.x.copy(), [sample.value for sample in here.samples]).value
        if estimate > best_value or not is_plain:
            best, best_value = here.x, estimate

        # Proving a lower bound costs a few steps, so wait until it may end the solve.
        if (
            last
            or iteration >= next_check
            or (is_plain and verdict.measure(best_value, verdict.upper) <= 0.95 * tol)
        ):
            best_value = incumbent.offer(best.copy(), []).value
            monitor.record(iteration, -math.inf if patience else verdict.lower, verdict.upper)
            state = _WarmState(here.x, [merit.sharpness for merit in merits])
            if outcome := verdict.ending(
                iteration, monitor.stop_reason or ("ran out" if last else None), state
            ):
                return outcome
            first = first or incumbent.best
            if first is not None and _is_unbounded(design, verdict, first.x):
                return Outcome.unbounded("nothing limits the weights")
            next_check = math.ceil(
                (2 if is_plain and not monitor.options.callback else 1.2) * iteration
            )

        sharpened = _sharpen(design, merits, ascent, dual.bound - estimate, iteration)
        if is_round or sharpened:
            ascent.refresh(resample=sharpened, update=is_round and not is_plain)
    raise AssertionError("unreachable")


def _start(design: Design, merits: list[Merit], previous: Any) -> Ascent:
    x = bounds.interior(design)
    if isinstance(previous, _WarmState) and (previous.x.size, len(previous.sharpness)) == (
        x.size,
        len(merits),
    ):
        x += (1 - 1e-4) * (guess.nearest(design.rest.polytope, previous.x) - x)  # stays connected
        for merit, sharpness in zip(merits, previous.sharpness, strict=True):
            merit.sharpness = sharpness
    samples: list[Sample] = []
    for network, merit in zip(design.networks, merits, strict=True):
        if (sample := merit.sample(bounds.weights_at(network, x))) is None:
            raise ValueError(
                "the weights span too many decades: the graph is connected only in name"
            )
        samples.append(sample)
    return Ascent(design, merits, x, samples)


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
        blur = amount * (dot(sample.cut, sample.factor.weights) - sample.value)
        merit.accuracy = min(0.03, max(abs(gap) / (amount * sample.value or 1), 1e-7))
        if not merit.is_centred and abs(gap) <= 2 * blur:
            merit.sharpness *= _SHARPEN
            sharpened = True
        if iteration % _RECENTRE:
            continue
        if merit.is_centred:
            merit.adapt_penalty(blur / (abs(gap) or 1), sample.value)
        elif merit.sharpness <= _SHARPEST and iteration < _centring_step(design, network, merit):
            continue
        merit.sharpness = min(max(merit.sharpness, _BLUNTEST), _SHARPEST)
        merit.recentre(sample)
        sharpened = True
    return sharpened


def _centring_step(design: Design, network: Network, merit: Merit) -> int:
    """The power mean makes quick progress at first, and on a large graph often does it all."""
    if network.size <= FEWEST or design.rest.terms or network.link is not None:
        return _RECENTRE
    return (20 if merit.pattern.sparse else 3) * _RECENTRE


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
