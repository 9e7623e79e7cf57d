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

    ``lost`` is the derivative along ``r r'``. ``room`` is what each linear row has left without r,
    and r alone breaks ``broken`` rows. ``voltages`` hold Z r by nodes. For the resistance,
    ``paired`` holds Y r, for its gradient Y.

    For the connectivity, ``paired`` and ``k_rr`` are ``voltages`` and ``m_rr`` with the matrix
    Z + Z V diag(scales) V' Z in the place of Z.
    """

    column: Ints
    loss: Floats
    lost: Floats
    cost: Floats
    m_rr: Floats
    room: Floats
    broken: Ints
    voltages: Floats
    paired: Floats
    k_rr: Floats


class Ritz(NamedTuple):
    """``images`` hold Z V, for orthonormal V with V' Z V = diag(``inverses``), which fall.

    If every move must reach a level above the connectivity, ``scales`` invert 1 / level - inverses.
    """

    images: Floats
    inverses: Floats
    scales: Floats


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
    kind: int,
    columns: Columns,
    leaving: Leaving,
    ritz: Ritz,
    rows: tuple[Ints, Ints, Floats],
    goal: Goal,
) -> tuple[int, int, float, int]:
    """Return who leaves and who enters, or -1, the merit, and a count of the work.

    For the connectivity the merit is an upper bound, by Rayleigh and Ritz. It is exact if V holds
    the new Fiedler vector.
    """
    amount, penalty, shortfall, best, record = goal
    out, into, count, voltages, paired = -1, -1, 0, leaving.voltages, leaving.paired
    for a in range(columns.state.size):
        slope = columns.weight[a] * columns.slope[a]
        most = amount * slope - columns.cost[a]  # by concavity
        if not columns.state[a] & OPEN or most - leaving.loss[0] <= best:
            continue
        u, v, root = columns.tail[a], columns.head[a], math.sqrt(columns.weight[a])
        m_aa = 1 + columns.weight[a] * columns.resistance[a]
        count += 1
        if not _may_gain(
            kind,
            leaving,
            ritz,
            (u, v, root),
            m_aa,
            slope,
            (best + columns.cost[a]) / amount,
            amount,
        ):
            continue
        for k in range(leaving.column.size):
            if most - leaving.loss[k] <= best:
                break
            r, m_rr, count = leaving.column[k], leaving.m_rr[k], count + 1
            m_ar = root * (voltages[u, k] - voltages[v, k])
            ratio = m_ar * m_ar - m_aa * m_rr
            if a == r or ratio <= _CONNECTED * m_aa:
                continue
            spent, lost = columns.cost[a] - leaving.cost[k], leaving.lost[k]
            is_tabu = (columns.state[a] | columns.state[r]) & TABU
            target = spent + (max(best, record) if is_tabu else best)
            needed = max(target / amount, (target + penalty * shortfall) / (amount + penalty))
            needed = max(needed, shortfall) if is_tabu else needed
            pair = u, v, root, columns.tail[r], columns.head[r], math.sqrt(columns.weight[r])
            if kind == CONNECTIVITY:
                low = max((1 + _TIE) / ritz.inverses[0] + needed, 0.0)
                gain = math.inf if _exceeds(low, ritz, pair, m_aa, m_ar, m_rr) else needed
            elif kind == RESISTANCE:
                mixed = root * (paired[u, k] - paired[v, k])
                gain = (2 * m_ar * mixed - m_rr * slope - m_aa * lost) / ratio
            else:
                gain = math.log(ratio) if ratio - 1 > needed else needed
            if not (gain > needed and _fits(a, rows, leaving.room[k], leaving.broken[k])):
                continue
            if kind == CONNECTIVITY:
                high = 1 / ritz.inverses[0] + slope - lost
                while high - low > _TIE * high:
                    level = (low + high) / 2
                    is_below = _exceeds(level, ritz, pair, m_aa, m_ar, m_rr)
                    low, high = (level, high) if is_below else (low, level)
                gain = low - 1 / ritz.inverses[0]
            out, into = r, a
            best = amount * gain + penalty * min(gain - shortfall, 0.0) - spent
    return out, into, best, count


@subroutine
def _may_gain(
    kind: int,
    leaving: Leaving,
    ritz: Ritz,
    edge: tuple[int, int, float],
    m_aa: float,
    slope: float,
    needed: float,
    amount: float,
) -> bool:
    """Test an edge against all that may leave, in loops without a branch, which vectorise."""
    (u, v, root), voltages, paired = edge, leaving.voltages, leaving.paired
    count, unit = 0, 1 / amount
    if kind == CONNECTIVITY:
        if not ritz.scales.size:
            return True
        for i in range(ritz.scales.size):
            m_aa += ritz.scales[i] * (root * (ritz.images[u, i] - ritz.images[v, i])) ** 2
        for k in range(leaving.k_rr.size * (m_aa < 0)):
            count += (root * (paired[u, k] - paired[v, k])) ** 2 < m_aa * leaving.k_rr[k]
    elif kind == RESISTANCE:
        for k in range(leaving.m_rr.size):
            m_ar, m_rr = root * (voltages[u, k] - voltages[v, k]), leaving.m_rr[k]
            gain = 2 * m_ar * root * (paired[u, k] - paired[v, k]) - m_rr * slope
            ratio = m_ar * m_ar - m_aa * m_rr
            count += gain - m_aa * leaving.lost[k] > ratio * (needed - unit * leaving.cost[k])
    else:
        for k in range(leaving.m_rr.size):
            ratio = (root * (voltages[u, k] - voltages[v, k])) ** 2 - m_aa * leaving.m_rr[k]
            count += ratio - 1 > needed - unit * leaving.cost[k]
    return count > 0


@subroutine
def _exceeds(
    level: float,
    ritz: Ritz,
    pair: tuple[int, int, float, int, int, float],
    m_aa: float,
    m_ar: float,
    m_rr: float,
) -> bool:
    """Tell whether I / level - V' Z V is positive definite after the swap, by Sylvester's law.

    Each leading block must be so too, and most swaps fail on one of the first.
    """
    (u, v, root, s, t, other), vectors, negatives = pair, ritz.images, 0
    for i in range(ritz.inverses.size):
        scale = level / (1 - level * ritz.inverses[i])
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
