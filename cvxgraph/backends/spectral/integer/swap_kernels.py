"""The gain of every single swap, from the Woodbury identity.

An edge a enters and an edge r leaves, each scaled by the root of its weight. With Z = L^+ and
U = [a r], the new pseudo-inverse is Z - Z U M^-1 U' Z, where M = diag(1, -1) + U' Z U. The count of
spanning trees is multiplied by -det M, which also holds if r is a bridge.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.runtime.jit import lean, subroutine, summing

TREES, RESISTANCE, CONNECTIVITY = range(3)
OPEN, TABU = 1, 2  # the flags of a column's state; only an open one may enter
_CONNECTED = 1e-10  # a swap that keeps less of the trees keeps only rounding errors
_TIE = 1e-11  # relative, of two eigenvalues


class Columns(NamedTuple):
    """Each column's edge a, with ``a' Z a`` and the term's derivative along ``a a'``.

    The last column is empty: swapping with it only adds, or only removes.
    """

    tail: Ints
    head: Ints
    weight: Floats
    cost: Floats
    resistance: Floats
    slope: Floats
    state: Ints


class Leaving(NamedTuple):
    """Columns r in the order of their rising ``loss``, which is the least that each gives up.

    ``room`` is what each linear row has left without r, and r alone breaks ``broken`` rows.
    ``voltages`` hold Z r by nodes. For the resistance, ``vectors`` hold n Z Z r. For the
    connectivity they hold Z V, for orthonormal V with V' Z V = diag(``inverses``), which fall.
    """

    column: Ints
    loss: Floats
    room: Floats
    broken: Ints
    voltages: Floats
    vectors: Floats
    inverses: Floats


class Goal(NamedTuple):
    """A move's merit is ``amount * gain + penalty * min(gain - shortfall, 0)``, less its cost.

    It must exceed ``floor``. A tabu move must also exceed ``record``, and make up the shortfall.
    """

    amount: float
    penalty: float
    shortfall: float
    floor: float
    record: float


@lean
def best_swap(
    kind: int, columns: Columns, leaving: Leaving, rows: tuple[Ints, Ints, Floats], goal: Goal
) -> tuple[int, int, float, int]:
    """Return who leaves and who enters, or -1, the merit, and the count of pairs that were valued.

    For the connectivity the merit is an upper bound, by Rayleigh and Ritz. It is exact if V holds
    the new Fiedler vector.
    """
    amount, penalty, shortfall, best, record = goal
    out, into, count, voltages, vectors = -1, -1, 0, leaving.voltages, leaving.vectors
    for a in range(columns.state.size):
        slope = columns.weight[a] * columns.slope[a]
        most = amount * slope - columns.cost[a]  # by concavity
        if not columns.state[a] & OPEN or most - leaving.loss[0] <= best:
            continue
        u, v, root = columns.tail[a], columns.head[a], math.sqrt(columns.weight[a])
        m_aa = 1 + columns.weight[a] * columns.resistance[a]
        for k in range(leaving.column.size):
            if most - leaving.loss[k] <= best:
                break
            r, count = leaving.column[k], count + 1
            m_rr = columns.weight[r] * columns.resistance[r] - 1
            m_ar = root * (voltages[u, k] - voltages[v, k])
            ratio = m_ar * m_ar - m_aa * m_rr
            if a == r or ratio <= _CONNECTED * m_aa:
                continue
            spent, lost = columns.cost[a] - columns.cost[r], columns.weight[r] * columns.slope[r]
            is_tabu = (columns.state[a] | columns.state[r]) & TABU
            target = spent + (max(best, record) if is_tabu else best)
            needed = max(target / amount, (target + penalty * shortfall) / (amount + penalty))
            needed = max(needed, shortfall) if is_tabu else needed
            pair = u, v, root, columns.tail[r], columns.head[r], math.sqrt(columns.weight[r])
            if kind == CONNECTIVITY:
                low = max((1 + _TIE) / leaving.inverses[0] + needed, 0.0)
                gain = math.inf if _exceeds(low, leaving, pair, m_aa, m_ar, m_rr) else needed
            elif kind == RESISTANCE:
                mixed = root * (vectors[u, k] - vectors[v, k])
                gain = (2 * m_ar * mixed - m_rr * slope - m_aa * lost) / ratio
            else:
                gain = math.log(ratio) if ratio - 1 > needed else needed
            if not (gain > needed and _fits(a, rows, leaving.room[k], leaving.broken[k])):
                continue
            if kind == CONNECTIVITY:
                high = 1 / leaving.inverses[0] + slope - lost
                while high - low > _TIE * high:
                    level = (low + high) / 2
                    is_below = _exceeds(level, leaving, pair, m_aa, m_ar, m_rr)
                    low, high = (level, high) if is_below else (low, level)
                gain = low - 1 / leaving.inverses[0]
            out, into = r, a
            best = amount * gain + penalty * min(gain - shortfall, 0.0) - spent
    return out, into, best, count


@subroutine
def _exceeds(
    level: float,
    leaving: Leaving,
    pair: tuple[int, int, float, int, int, float],
    m_aa: float,
    m_ar: float,
    m_rr: float,
) -> bool:
    """Tell whether I / level - V' Z V is positive definite after the swap, by Sylvester's law.

    Each leading block must be so too, and most swaps fail on one of the first.
    """
    (u, v, root, s, t, other), vectors, negatives = pair, leaving.vectors, 0
    for i in range(leaving.inverses.size):
        scale = level / (1 - level * leaving.inverses[i])
        entering = root * (vectors[u, i] - vectors[v, i])
        left = other * (vectors[s, i] - vectors[t, i])
        m_aa += scale * entering * entering
        m_ar += scale * entering * left
        m_rr += scale * left * left
        negatives += scale < 0
        if negatives + (1 if m_aa * m_rr < m_ar * m_ar else 2 * (m_aa + m_rr > 0)) > 1:
            return False
    return True


@subroutine
def _fits(column: int, rows: tuple[Ints, Ints, Floats], room: Floats, broken: int) -> bool:
    start, row, value = rows
    if column + 1 < start.size:
        for entry in range(start[column], start[column + 1]):
            if value[entry] > room[row[entry]]:
                return False
            broken -= room[row[entry]] < 0
    return broken == 0


@summing
def add_products(tail: Ints, head: Ints, left: Floats, right: Floats, out: Floats) -> None:
    """Add ``a' left right' a`` for each edge a."""
    for edge in range(out.size):
        u, v, total = np.uint64(tail[edge]), np.uint64(head[edge]), 0.0
        for k in range(left.shape[1]):
            total += (left[u, k] - left[v, k]) * (right[u, k] - right[v, k])
        out[edge] += total
