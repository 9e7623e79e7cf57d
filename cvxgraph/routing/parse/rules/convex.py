"""The rules for weighted sums of the atoms that ``functions`` spells, as costs and as limits."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.terms import Cost, Elementwise, Function, Limit, coupled, scalars
from cvxgraph.backends.terms.sublevel import Sublevel
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.rules.functions import Coupled, spell
from cvxgraph.routing.parse.rules.match import Match


class _Use(NamedTuple):
    """``function(rows)``, summed by ``owner``, plus ``affine``. ``domain`` must be nonnegative."""

    function: Function
    rows: Form
    owner: Ints
    affine: Form | None
    domain: tuple[Form, ...]


def cost(atom: Any, factors: Floats, columns: Columns) -> Match | None:
    if (use := _use(atom, sp.csr_array(factors[None]))) is None:
        return None
    return Match(Cost(columns.affine(use.rows), use.function), domain=use.domain, cost=use.affine)


def interval(form: Form, columns: Columns) -> Match | None:
    """Match one scalar function in each entry, at most a constant: its argument has two ends.

    Each end becomes the tangent there, whose multiplier is then the constraint's own.
    """
    if len(form.parts) != 1 or (found := _uses(form)) is None:
        return None
    (use,), rest = found
    function = use.function
    if not isinstance(function, Elementwise) or not _is_constant(rest):
        return None
    if not np.array_equal(use.owner, np.arange(form.size)):
        return None
    scalar, level = function.scalar, -rest.offset / function.weights
    with np.errstate(all="ignore"):
        ends = scalar.sublevel(np.maximum(level, scalar.least))
    noise = 0.0 if rest.error is None else rest.error / function.weights
    is_empty = level + noise + ROUNDING * np.abs(level) < scalar.least
    rows, origins = [], []
    for sign, end in zip((-1.0, 1.0), np.broadcast_arrays(*ends, level), strict=False):
        is_empty |= sign * end == -math.inf
        held = np.flatnonzero(np.isfinite(end) & (level < math.inf))
        slope = sign * function.weights[held] * scalar(end[held], 1)
        slope = np.where((slope > 1e-100) & (slope < 1e100), slope, 1.0)
        rows.append((use.rows.take(held) + Form({}, -end[held])).times(sign * slope))
        origins.append(held)
    rows.append(Form({}, np.ones(is_empty.sum())))
    origin = np.concatenate([*origins, np.flatnonzero(is_empty)])
    return Match(None, rows=(Form.stack(rows), origin), domain=use.domain)


def limit(form: Form, columns: Columns) -> Match | None:
    if not np.isfinite(form.offset).all() or (found := _uses(form)) is None:
        return None
    uses, rest = found
    bounds, factor = 0.0 - rest.offset, 1.0
    domain = tuple(rows for use in uses for rows in use.domain)
    has_rest = not _is_constant(rest) or any(use.function.needs_amount for use in uses)
    if len(uses) == form.size == 1 and not has_rest:
        use, bounds[0], factor = _separable(uses[0], float(bounds[0]))
        uses = [use]
    rows = [use.rows for use in uses] + [rest + Form({}, bounds)] * has_rest
    owner = uses[0].owner if len(uses) == 1 else np.concatenate([use.owner for use in uses])
    sublevel = Sublevel([use.function for use in uses], owner, bounds)
    term = Limit(columns.affine(Form.stack(rows)), sublevel)
    return Match(term, lambda duals: factor * sublevel.prices(duals), domain=domain)


def _separable(use: _Use, bound: float) -> tuple[_Use, float, float]:
    """Restate ``function <= bound`` as a limit on a plain sum, if it is one in disguise.

    Returns that, its bound, and what its multiplier must be multiplied by.
    """
    f, rows = use.function, use.rows
    if isinstance(f, coupled.LogSumExp):
        rows = rows + Form({}, np.full(f.size, -bound / f.weight))
        new, factor, bound = Elementwise.unweighted(scalars.Exp(), f.size), 1 / f.weight, 1.0
    elif isinstance(f, coupled.GeoMean) and bound < 0:
        rows = rows.times(math.e * f.weight / -bound)
        new, factor, bound = Elementwise(scalars.NegativeLog(), f.shares), 1 / -bound, -1.0
    elif isinstance(f, coupled.PNorm) and (f.p - 1) * bound > 0:
        rows = rows.times(f.weight / abs(bound))
        new = Elementwise.unweighted((scalars.AbsPower if f.p > 1 else scalars.Power)(f.p), f.size)
        factor, bound = abs(f.p / bound), -1.0 if 0 < f.p < 1 else 1.0
    else:
        return use, bound, 1.0
    return use._replace(function=new, rows=rows), bound, factor


def _uses(form: Form) -> tuple[list[_Use], Form] | None:
    """Return the uses of a form's atoms, and all that is affine in it."""
    uses, rest = [], form.without(*(atom for atom, _ in form.atoms()))
    for atom, matrix in form.atoms():
        if (use := _use(atom, matrix)) is None:
            return None
        uses.append(use)
        rest = rest if use.affine is None else rest + use.affine
    return (uses, rest) if uses else None


def _use(atom: Any, matrix: Sparse) -> _Use | None:
    """Read ``matrix @ atom``, in which every factor has the sign that makes it convex."""
    sizes = abs(matrix)
    if not 0 < sizes.data.max(initial=0) < math.inf or (spelling := spell(atom)) is None:
        return None
    if isinstance(spelling, Coupled):
        owners, _ = sizes.nonzero()
        if owners.size > 1:
            return None
        function, rows = spelling.function(float(sizes.sum())), spelling.argument
        domain = _domain(rows, np.broadcast_to(function.domain, rows.size) & _is_single(rows))
        return _Use(function, rows, np.broadcast_to(owners[0], rows.size), None, domain)

    spread = sp.csr_array(sizes if spelling.entry is None else sizes[:, spelling.entry])
    spread.eliminate_zeros()
    used, arguments = spread.indices, spelling.arguments
    if not used.size:
        return None
    weights = spread.data * np.broadcast_to(spelling.weights, spread.shape[1])[used]
    function, rows = spelling.function(weights), Form.stack([f.take(used) for f in arguments])
    owner = np.broadcast_to(0, rows.size)
    if spread.shape[0] > 1:
        owner = np.tile(spread.tocoo().row.astype(np.intp), len(arguments))
    domain = ()
    if function.domain:  # it binds where the atom's factor is zero, too
        is_idle = np.bincount(used, minlength=spread.shape[1]) == 0
        domain = tuple(d for f in arguments for d in _domain(f, is_idle | _is_single(f)))
    affine = None if spelling.affine is None else spelling.affine.mapped(sizes)
    return _Use(function, rows, owner, affine, domain)


def _domain(rows: Form, chosen: Any) -> tuple[Form, ...]:
    return (rows.take(np.flatnonzero(chosen)),) if chosen.any() else ()


def _is_single(rows: Form) -> Any:
    """Mark the rows whose domain is a bound. A term keeps to that of the others itself."""
    return sum((np.diff(m.indptr) for _, m in rows.parts.values()), np.zeros(rows.size)) <= 1


def _is_constant(form: Form) -> bool:
    return not any(matrix.data.any() for _, matrix in form.parts.values())
