"""An infinite factor in the weights closes its cell or edge, whatever it multiplies.

That is right for ``cost * (1 + x)``. But ``length + delay * x`` means "closed if chosen", which no
conic form expresses, so it is refused.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools
from cvxgraph.adapter import internals
from cvxgraph.atoms.inputs.no_data import cleaned_weights, known
from cvxgraph.domains.checks import warn
from cvxgraph.domains.domain import Domain

_ALWAYS = (
    "To close it for good, add the infinity as a term, as in np.where(closed, np.inf, 0) + w, and "
    "keep the factor finite"
)


def check(domain: Domain, w: Any) -> None:
    """Refuse an infinite factor of what may be 0, unless its cell or edge is closed anyway."""
    if not isinstance(w, cp.Expression) or not any(map(_has_infinite_factor, _products(w))):
        return
    shape, unused = domain._weight_shape, domain._unused
    if w.shape not in ((), shape):
        return  # the atom reports that
    closed, doubtful = (np.broadcast_to(flags, shape) for flags in _closed(w, is_whole=True))
    closed = closed if unused is None else closed | unused
    ignored = closed | doubtful
    rest = [] if ignored.all() else _products(cleaned_weights(w, ignored))
    for product in filter(_has_infinite_factor, rest):
        raise ValueError(
            f"w has an infinite factor or a divisor of 0, in {product.name()[:80]}, and infinity "
            "times 0 has no value. To close an edge or a cell only if it is chosen, use a finite "
            "delay that no route would accept, such as the sum of all the other weights at their "
            f"largest. {_ALWAYS}"
        )
    if (doubtful := doubtful & ~closed).any():
        warn(
            f"w has an infinite factor at entry {np.argwhere(doubtful)[0].tolist()}, which is "
            "therefore impassable, even if what it multiplies turns out to be 0. To close it only "
            f"if chosen, use a finite factor. {_ALWAYS}"
        )


def _products(expr: Any) -> list[Any]:
    """List the products and ratios that hold a variable or a Parameter."""
    kinds = cp.MulExpression | cp.multiply | internals.Divide
    nodes = (node for node in internals.subexpressions(expr) if isinstance(node, kinds))
    return [node for node in nodes if node.variables() or node.parameters()]


def _has_infinite_factor(product: Any) -> bool:
    for position, arg in enumerate(product.args):
        if arg.variables() or arg.parameters():
            continue
        with np.errstate(all="ignore"):
            values = arg.value
        values = sp.coo_array(values).data if sp.issparse(values) else np.asarray(values)
        is_divisor = position == 1 and isinstance(product, internals.Divide)
        if (values == 0 if is_divisor else np.isinf(values)).any():
            return True
    return False


def _closed(expr: Any, *, is_whole: bool) -> tuple[Bools, Bools]:
    """Mark the entries that are infinite for sure, and those that presumably are.

    The latter are whole weights ``cost * x``, whose x only the constraints can keep above 0, and
    products with a Parameter that is not 0 now.
    """
    sure, doubtful = np.zeros((2, *expr.shape), dtype=bool)
    if (values := known(expr, solving=False)) is not None:
        return sure | (values == np.inf), doubtful
    if not isinstance(expr, internals.Add | cp.multiply | internals.Divide):
        return sure, doubtful
    is_sum = isinstance(expr, internals.Add)
    for position, arg in enumerate(
        expr.args[:1] if isinstance(expr, internals.Divide) else expr.args
    ):
        if arg.shape != expr.shape:
            continue
        own, maybe = _closed(arg, is_whole=is_whole and not is_sum)
        if isinstance(expr, cp.multiply) and own.any():
            other = expr.args[1 - position]
            vanishes = own & _may_vanish(other)
            own = own & ~vanishes
            if not (variables := other.variables()):
                maybe = maybe | (vanishes if other.value is None else vanishes & (other.value > 0))
            elif is_whole and not any(map(_is_choice, variables)):
                maybe = maybe | vanishes
        sure, doubtful = sure | own, doubtful | maybe
    return sure, doubtful


def _is_choice(variable: cp.Variable) -> bool:
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])


def _may_vanish(expr: Any) -> Bools:
    """Go by what is declared, and let a leaf range from 0 to 1 on a side without a bound."""
    boxed = {}
    for leaf in [*expr.variables(), *expr.parameters()]:
        low, high = (np.broadcast_to(_dense(end), leaf.shape) for end in leaf.get_bounds())
        low = np.where(np.isfinite(low), low, np.minimum(high, 0))
        if leaf.attributes["pos"]:
            low = np.maximum(low, np.finfo(float).eps)
        high = np.where(np.isfinite(high), high, np.maximum(low, 1))
        boxed[id(leaf)] = cp.Variable(leaf.shape, bounds=[low, high])
    with np.errstate(all="ignore"):
        least = _dense(internals.substitute(expr, boxed).get_bounds()[0])
    return np.isfinite(least) & (least <= 0)  # an infinite bound is one that cvxpy cannot find


def _dense(values: Any) -> Any:
    return values.toarray() if sp.issparse(values) else values
