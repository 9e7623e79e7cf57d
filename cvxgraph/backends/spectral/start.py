"""A first point, in the data's own units, at which each graph that can be connected is.

    find x in the polytope  such that  weights(x) > 0 on as many edges as possible

The middle of the box nearly always does. If not, a linear program finds such a point, and the
multipliers of another prove that no weight can cross between the parts that are left.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates.incumbent import assess
from cvxgraph.backends.problem import guess, scaling
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.spectral.model.extremes import Extremes
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm, linear_rows
from cvxgraph.backends.spectral.oracles.oracle import Oracle
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.runtime.highs import linprog

_NOISE = 1e-9  # of a weight's plausible size


def centre(instance: SpectralInstance, oracles: list[Oracle]) -> Floats:
    """Return the middle of the box, brought within the budgets, and kept off the faces."""
    polytope = instance.rest.polytope
    low, high = guess.least(polytope), polytope.implied_upper
    room = np.where(is_open := np.isinf(high), 0.0, (high - low) / 2)
    is_open[[q.epigraph for q in instance.spectral_terms if q.epigraph is not None]] = False
    if (feeds := is_open & instance.feeds).any():
        room[feeds] = _reach(instance, oracles, low + room, feeds)
    if (helpers := is_open & ~feeds).any():
        known = np.where(helpers, 0, low + room)
        for term, oracle in zip(instance.spectral_terms, oracles, strict=True):
            if term.epigraph is not None and (sample := oracle.sample(term.weights_at(known))):
                known[term.epigraph] = term.function.elasticity(sample.value, term.size)
        room[helpers] = scaling.magnitudes(instance.rest, known)[helpers]
    x, inverse_penalty = np.empty(low.size), np.maximum(room, 1e-12 * (room.max() or 1))
    if polytope.limits.size:
        inverse_penalty /= np.maximum(abs(polytope.budgets).sum(axis=0), 1e-12)
    polytope.project(low + room, inverse_penalty, np.zeros(polytope.limits.size), x, 1e-12)
    # Overlapping budgets can press that point onto a face. A shrunken box keeps off all of them.
    if polytope.is_packing and polytope.limits.size:
        spent = polytope.budgets @ room
        x = (x + low + room * min(1.0, *(polytope.room / np.maximum(spent, 1e-300)))) / 2
    return x


def _reach(
    instance: SpectralInstance, oracles: list[Oracle], x: Floats, feeds: Bools
) -> Floats | float:
    """Return how far above x the weights' columns that have no upper bound plausibly lie."""
    rest, needs, like_base, earnings = instance.rest, [], [], []
    for term, oracle in zip(instance.spectral_terms, oracles, strict=True):
        rates, function = abs(term.weights.sparse) @ feeds, term.function
        if not rates.any():
            continue
        if isinstance(function, Extremes):
            # Whatever the largest degree is to be, it is about as large as these.
            wanted = function.centre or np.nan_to_num(term.required(rest), neginf=0.0)
            needs.append(
                abs(wanted) / (term.nodes.rates(term.tail, term.head, rates).max() or rates.max())
            )
            continue
        fixed = np.abs(term.weights_at(x))
        if fixed.any():
            like_base.append(fixed[fixed > 0].mean() / rates[rates > 0].mean())
            rates += fixed / like_base[-1]
        if (sample := oracle.sample(rates)) is None:
            continue
        if (required := term.required(rest)) > function.disconnected:
            needs.append(function.factor_between(sample.value, required, term.size))
        if term.coefficient:
            earned = term.coefficient * function.elasticity(sample.value, term.size)
            earnings.append((earned, function))
    if any(needs):
        return max(needs)
    if not any(t.is_constraint and (abs(t.rows.sparse) @ feeds).any() for t in rest.terms):
        # Balance what the graph earns against the costs, taken as a power of the reach.
        unit = like_base[0] if like_base else 1.0
        base, once, twice = (assess(rest, x + k * unit * feeds, [], 0.0).value for k in range(3))
        for earned, function in earnings if base > once > twice > -math.inf else ():
            if (power := math.log2((base - twice) / (base - once)) - function.degree) > 0.5:
                return unit * (earned * unit**function.degree / (base - once)) ** (1 / power)
        if like_base:
            return unit
    return scaling.magnitudes(rest, np.where(feeds, 0, x))[feeds]


def connecting(
    instance: SpectralInstance, oracles: list[Oracle]
) -> tuple[Floats, list[bool] | None]:
    """Return a start, and which graphs no feasible point connects. None says that is unsettled."""
    instance = _with_forced_columns(instance)
    x, pairs = centre(instance, oracles), list(zip(instance.spectral_terms, oracles, strict=True))
    if not instance.is_signed:
        return _connecting(instance, pairs, x)
    # Signed weights are cut off only by their bounds. ``solve`` finds their domain.
    box = instance.rest.polytope
    if plain := [pair for pair in pairs if not pair[0].function.is_signed]:
        x, of_plain = _connecting(SpectralInstance([q for q, _ in plain], instance.rest), plain, x)
        if of_plain is None:
            return x, None
    cut_off = []
    for term, oracle in pairs:
        if term.function.is_signed:
            most = term.weights.range(box.lower, box.upper)[1]
            cut_off.append(term.function.is_monotone and oracle.pattern.components(most)[0] > 1)
        else:
            cut_off.append((of_plain or []).pop(0))
    return x, cut_off


def _with_forced_columns(instance: SpectralInstance) -> SpectralInstance:
    """Fix the columns of a budget that has no room. A projection would leave its error in them."""
    box = instance.rest.polytope
    if box.blocks is not None or box.room.all():
        return instance
    lower, upper = box.lower.copy(), box.upper.copy()
    for index in np.flatnonzero(box.room == 0):
        where, charges = box.row(index)
        lower[where] = upper[where] = np.where(charges > 0, lower[where], upper[where])
    rest = replace(instance.rest, polytope=replace(box, lower=lower, upper=upper))
    return replace(instance, rest=rest)


def _connecting(
    instance: SpectralInstance, pairs: list[tuple[SpectralTerm, Oracle]], x: Floats
) -> tuple[Floats, list[bool] | None]:
    rest, polytope = instance.rest, instance.rest.polytope
    span = polytope.implied_upper - polytope.lower
    # A projection onto rows of both signs leaves its tolerance behind, which connects nothing.
    sizes = np.abs(x) if polytope.is_packing else np.where(np.isfinite(span), span, np.abs(x))
    if not _has_forcing_row(rest) and all(_between(*p, x, sizes) is None for p in pairs):
        return x, [False] * len(pairs)
    sizes = scaling.magnitudes(rest, sizes)
    wider = x if (found := _widest(instance, sizes)) is None else found
    cut_off = []
    for term, oracle in pairs:
        edges = _between(term, oracle, wider, sizes)
        cut_off.append(edges is not None and _stay_empty(rest, term, edges, sizes))
    for point in (wider, x):
        if any(cut_off) or all(o.pattern.components(q.weights(point))[0] == 1 for q, o in pairs):
            return point, cut_off
    return x, None


def _has_forcing_row(rest: Instance) -> bool:
    """Such a row, like a limit of zero, holds all its columns at their bounds."""
    box = rest.polytope.lower, rest.polytope.upper
    return any((t.rows.range(*box)[0] >= 0).any() for t in rest.terms if isinstance(t, LinearRows))


def _widest(instance: SpectralInstance, sizes: Floats) -> Floats | None:
    """Return a point of the linear constraints that gives weight to every edge that can have it.

    Scaled up by some t >= 1, such a point has weights of at least 1 there: maximise the sum of
    the weights, each capped at 1. It is None if the linear program finds no point.
    """
    polytope, size = instance.rest.polytope, sizes.size
    eye, (rows, limits, equal) = sp.eye_array(size, format="csr"), linear_rows(instance.rest)
    below, above = np.isfinite(polytope.lower), np.isfinite(polytope.upper)
    parts = [(rows, limits), (-rows[equal], -limits[equal])]
    parts += [(eye[above], polytope.upper[above]), (-eye[below], -polytope.lower[below])]
    parts += [(-q.weights.sparse, q.weights.offset) for q in instance.spectral_terms]
    matrix = sp.vstack([sp.hstack([a @ sp.diags_array(sizes), -b[:, None]]) for a, b in parts])
    matrix = sp.diags_array(_inverse_sizes(matrix)) @ matrix
    count = sum(term.tail.size for term in instance.spectral_terms)
    caps = sp.eye_array(matrix.shape[0], count, k=count - matrix.shape[0])
    bounds = [(None, None)] * size + [(1, None)] + [(0, 1)] * count
    cost = np.r_[np.zeros(size + 1), -np.ones(count)]
    found = linprog(cost, sp.hstack([matrix, caps]), np.zeros(matrix.shape[0]), bounds=bounds).x
    return None if found is None else guess.nearest(polytope, sizes * found[:size] / found[size])


def _between(term: SpectralTerm, oracle: Oracle, x: Floats, sizes: Floats) -> Bools | None:
    """Mark the edges between the graph's parts at x. Return None if there is only one."""
    weights, pattern = term.weights, oracle.pattern
    count, part = pattern.components(weights(x) - _NOISE * (abs(weights.sparse) @ sizes))
    return part[pattern.tail] != part[pattern.head] if count > 1 else None


def _stay_empty(rest: Instance, term: SpectralTerm, edges: Bools, sizes: Floats) -> bool:
    """Tell whether weak duality proves that these edges have no weight at any feasible point."""
    polytope, weights = rest.polytope, term.weights
    if not (weights.range(polytope.lower, polytope.implied_upper)[1][edges] > 0).any():
        return True
    matrix, limits, equal = linear_rows(rest)
    shares = edges * _inverse_sizes(weights.sparse @ sp.diags_array(sizes))
    gain, scale = weights.adjoint(shares), _inverse_sizes(matrix @ sp.diags_array(sizes))
    matrix, limits = sp.diags_array(scale) @ matrix @ sp.diags_array(sizes), scale * limits
    box = np.c_[polytope.lower, polytope.upper] / sizes[:, None]
    found = linprog(
        -gain * sizes, matrix[~equal], limits[~equal], matrix[equal], limits[equal], box
    )
    if not found.success:
        return False
    duals = np.empty(limits.size)
    duals[equal], duals[~equal] = -found.eqlin.marginals, np.maximum(-found.ineqlin.marginals, 0)
    # Under limits of zero the bound has no terms, so each reduced cost is judged by its own.
    net = gain * sizes - duals @ matrix
    counts = np.abs(net) > ROUNDING * (np.abs(gain * sizes) + np.abs(duals) @ abs(matrix))
    earned = net[counts] * np.where(net > 0, box[:, 1], box[:, 0])[counts]
    terms = np.r_[earned, duals * limits, shares * weights.offset]
    return bool(terms.sum() <= min(ROUNDING * np.abs(terms).sum(), _NOISE * edges.sum()))


def _inverse_sizes(matrix: sp.sparray) -> Floats:
    sizes = abs(matrix).sum(axis=1)
    return 1 / np.where(sizes > 0, sizes, 1)
