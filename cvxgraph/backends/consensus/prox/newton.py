"""The prox at v of a composite problem, by Newton's method on an augmented Lagrangian.

    minimise  z'Pz / 2 + c'z + |Ez - v|_S^2 / 2 + sum_j w_j h_j(a_j'z + b_j)

A smooth h enters as it is. A kink or a constraint is replaced by its Moreau envelope, whose slope
``clip(y + sigma v, low, high)`` becomes the next multiplier y. sigma is so large that two or three
such updates reach rounding. Private entries get a slight proximal term, which moves with them.
Below a cutoff, an h with a domain is extended as a parabola. The cutoff falls until v is above it.
From one round to the next few rows change their piece, so the Cholesky factor is mostly kept.
It is Rockafellar's proximal method of multipliers, with semismooth Newton steps.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.consensus.prox.composite import Functions
from cvxgraph.backends.terms import curves
from cvxgraph.runtime.jit import inline, kernel, lean

ACCURACY = 1e-12
GAIN = 1e5  # a row's sigma over the curvature along that row
_LARGEST_GAIN = 1e10  # where rows are nearly dependent
_ROUNDING = 1e-14
_UPDATES, _LINE_STEPS, _LINE_SLACK = 40, 80, 1e-3

# Only ``proxes`` is called from Python. Saying so speeds the compiler.
_inner = functools.partial(kernel, _nrt=False, no_cpython_wrapper=True)


class Rows(NamedTuple):
    """All agents' rows in CSR form. Those of agent i run from ``first[i]`` to ``first[i + 1]``."""

    first: Ints
    starts: Ints
    columns: Ints
    entries: Floats
    offset: Floats


class Subproblems(NamedTuple):
    """``hessians`` holds P plus the diagonal ``proximal``, and ``scales`` each entry's curvature.

    ``sigma`` is 0 for a row that is smooth or has no entries.
    """

    costs: Floats
    hessians: Floats
    proximal: Floats
    scales: Floats
    sigma: Floats


class Iterate(NamedTuple):
    """``factors`` belong to the rows' ``curvatures``, where ``is_factored``.

    A row with a domain keeps its cutoff among the ``duals``.
    """

    points: Floats
    duals: Floats
    curvatures: Floats
    factors: Floats
    is_factored: Bools
    is_solved: Bools


class _Agent(NamedTuple):
    """One agent's rows and its slices of the rest. ``target`` is v, then the private entries."""

    first: int
    last: int
    z: Floats
    target: Floats
    cost: Floats
    hessian: Floats
    proximal: Floats
    scales: Floats


class Work(NamedTuple):
    """``values`` and ``moves`` are the rows at z, and their change along ``step``."""

    gradient: Floats
    sizes: Floats
    step: Floats
    values: Floats
    moves: Floats
    sigma: Floats

    @classmethod
    def of(cls, size: int, rows: int) -> "Work":
        return cls(*np.zeros((3, size)), *np.zeros((3, rows)))


@_inner
def _smooth(code: int, p: float, weight: float, cutoff: float, v: float) -> tuple[float, float]:
    inside = max(v, cutoff) if code >= curves.POWER else v
    _, slope, curvature = curves.jet(code, p, inside)
    return weight * (slope + curvature * (v - inside)), weight * curvature


@inline
def _derivatives(h: Functions, j: int, dual: float, sigma: float, v: float) -> tuple[float, float]:
    """Return the first and the second derivative of row j's term."""
    if h.code[j] > curves.POS:
        return _smooth(h.code[j], h.p[j], h.weight[j], dual, v)
    wanted = dual + sigma * v
    slope = min(max(wanted, h.low[j]), h.high[j])
    return slope, sigma * (slope == wanted)


@_inner
def _linearise(
    agent: _Agent, rows: Rows, h: Functions, duals: Floats, curvatures: Floats, work: Work
) -> tuple[float, bool]:
    """Write the gradient and the curvatures. Return a tolerance, and whether one has changed.

    The tolerance allows for rounding, which the sizes of the gradient's terms give.
    """
    z, gradient, sizes = agent.z, work.gradient, work.sizes
    norm, noise, has_changed = 0.0, 0.0, False
    for r in range(z.size):
        total = agent.cost[r] - agent.proximal[r] * agent.target[r]
        terms = abs(agent.cost[r]) + agent.proximal[r] * abs(agent.target[r])
        for c in range(z.size):
            total += agent.hessian[r, c] * z[c]
            terms += abs(agent.hessian[r, c] * z[c])
        gradient[r], sizes[r] = total, terms
    for j in range(agent.first, agent.last):
        v, terms = rows.offset[j], abs(rows.offset[j])
        for k in range(rows.starts[j], rows.starts[j + 1]):
            term = rows.entries[k] * z[rows.columns[k]]
            v, terms = v + term, terms + abs(term)
        slope, curvature = _derivatives(h, j, duals[j], work.sigma[j - agent.first], v)
        for k in range(rows.starts[j], rows.starts[j + 1]):
            gradient[rows.columns[k]] += slope * rows.entries[k]
            sizes[rows.columns[k]] += abs(slope * rows.entries[k])
        is_lost = h.code[j] >= curves.POWER and duals[j] < 10 * ACCURACY * terms
        noise += math.inf if is_lost else curvature * terms * terms
        has_changed |= curvature != curvatures[j]
        work.values[j - agent.first], curvatures[j] = v, curvature
    for r in range(z.size):
        norm += agent.scales[r] * z[r] * z[r]
        noise += sizes[r] * sizes[r] / agent.scales[r]
    return ACCURACY * math.sqrt(norm) + _ROUNDING * math.sqrt(noise), has_changed


@_inner
def _factor(agent: _Agent, rows: Rows, curvatures: Floats, L: Floats) -> None:
    """Write the Cholesky factor of ``hessian + A' diag(curvatures) A``."""
    size = len(L)
    for r in range(size):
        for c in range(r + 1):
            L[r, c] = agent.hessian[r, c]
    for j in range(agent.first, agent.last):
        if curvatures[j]:
            for k in range(rows.starts[j], rows.starts[j + 1]):
                r, scaled = rows.columns[k], curvatures[j] * rows.entries[k]
                for other in range(rows.starts[j], k + 1):
                    L[r, rows.columns[other]] += scaled * rows.entries[other]
    for r in range(size):
        for c in range(r + 1):
            rest = L[r, c]
            for k in range(c):
                rest -= L[r, k] * L[c, k]
            L[r, c] = rest / L[c, c] if c < r else math.sqrt(max(rest, 1e-15 * L[r, r]))


@_inner
def _descent(L: Floats, gradient: Floats, step: Floats) -> float:
    """Write Newton's step, and return its decrement."""
    square = 0.0
    for r in range(len(L)):
        rest = -gradient[r]
        for k in range(r):
            rest -= L[r, k] * step[k]
        step[r] = rest / L[r, r]
        square += step[r] * step[r]
    for r in range(len(L) - 1, -1, -1):
        step[r] /= L[r, r]
        for k in range(r):
            step[k] -= L[r, k] * step[r]
    return math.sqrt(square)


@_inner
def _line_search(agent: _Agent, h: Functions, duals: Floats, work: Work, decrement: float) -> float:
    """Return the step length at which the slope vanishes, by Newton's method in a bracket."""
    step, linear, quadratic = work.step, 0.0, 0.0
    for r in range(step.size):
        linear += step[r] * (agent.cost[r] - agent.proximal[r] * agent.target[r])
        for c in range(step.size):
            linear += step[r] * agent.hessian[r, c] * agent.z[c]
            quadratic += step[r] * agent.hessian[r, c] * step[c]
    length, low, high = 1.0, 0.0, 1.0
    for _ in range(_LINE_STEPS):
        total, second = linear + length * quadratic, quadratic
        for j in range(agent.first, agent.last):
            k = j - agent.first
            move = work.moves[k]
            slope, curvature = _derivatives(
                h, j, duals[j], work.sigma[k], work.values[k] + length * move
            )
            total, second = total + slope * move, second + curvature * move * move
        if total < 0:
            low = length
        else:
            high = length
        if abs(total) <= _LINE_SLACK * decrement * decrement or high - low <= _ROUNDING * high:
            break
        length -= total / second
        if not low < length < high:
            length = (low + high) / 2
    return length


@_inner
def _update(
    agent: _Agent, width: int, h: Functions, duals: Floats, work: Work, gain: float
) -> float:
    """Move the multipliers and the private target on. Return how far, which is the residual."""
    residual = 0.0
    for j in range(agent.first, agent.last):
        k = j - agent.first
        if work.sigma[k]:
            wanted = duals[j] + work.sigma[k] * (work.values[k] + work.moves[k])
            slope = min(max(wanted, h.low[j]), h.high[j])
            residual = max(residual, abs(slope - duals[j]) / math.sqrt(work.sigma[k] * gain))
            duals[j] = slope
        elif h.code[j] >= curves.POWER:
            v = work.values[k] + work.moves[k]
            residual = math.inf if v < duals[j] else residual
            duals[j] = max(v / 10, duals[j] / 100)
    for r in range(width, agent.z.size):
        residual = max(residual, abs(agent.z[r] - agent.target[r]) * math.sqrt(agent.scales[r]))
        agent.target[r] = agent.z[r]
    return residual


@_inner
def _prox(
    i: int, agent: _Agent, width: int, rows: Rows, h: Functions, iterate: Iterate, work: Work
) -> bool:
    duals, L = iterate.duals, iterate.factors[i]
    gain, updates, before = GAIN, 0, math.inf
    for _ in range(200 + 20 * agent.z.size):
        tolerance, has_changed = _linearise(agent, rows, h, duals, iterate.curvatures, work)
        if has_changed or not iterate.is_factored[i]:
            _factor(agent, rows, iterate.curvatures, L)
            iterate.is_factored[i] = True
        decrement = _descent(L, work.gradient, work.step)
        if not decrement + tolerance < math.inf:
            return False
        for j in range(agent.first, agent.last):
            move = 0.0
            for k in range(rows.starts[j], rows.starts[j + 1]):
                move += rows.entries[k] * work.step[rows.columns[k]]
            work.moves[j - agent.first] = move
        length = _line_search(agent, h, duals, work, decrement) if decrement > tolerance else 1.0
        for r in range(agent.z.size):
            agent.z[r] += length * work.step[r]
        if decrement > tolerance:
            continue

        residual = _update(agent, width, h, duals, work, gain)
        updates += 1
        if residual <= tolerance or updates == _UPDATES:
            return residual <= tolerance
        if residual > before / 100 and gain < _LARGEST_GAIN:
            gain *= 10
            for k in range(agent.last - agent.first):
                work.sigma[k] *= 10
        before = residual
    return False


@lean
def proxes(
    start: int,
    stop: int,
    targets: Floats,
    width: int,
    rows: Rows,
    h: Functions,
    subproblems: Subproblems,
    iterate: Iterate,
    work: Work,
) -> None:
    """Solve for a range of agents. An entry at a bound or a kink is put exactly on it."""
    for i in range(start, stop):
        first, last, z = rows.first[i], rows.first[i + 1], iterate.points[i]
        own = (
            subproblems.costs[i],
            subproblems.hessians[i],
            subproblems.proximal[i],
            subproblems.scales[i],
        )
        agent = _Agent(first, last, z, targets[i], own[0], own[1], own[2], own[3])
        for j in range(first, last):
            work.sigma[j - first] = subproblems.sigma[j]
        iterate.is_solved[i] = _prox(i, agent, width, rows, h, iterate, work)
        for j in range(first, last):
            k = rows.starts[j]
            if rows.starts[j + 1] - k == 1 and subproblems.sigma[j] and iterate.curvatures[j]:
                z[rows.columns[k]] = 0.0 - rows.offset[j] / rows.entries[k]
