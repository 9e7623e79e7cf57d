"""The instance of a spectral model that has integer variables."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.adapter import internals
from cvxgraph.atoms.inputs.no_data import cleaned_weights
from cvxgraph.backends.spectral.integer.mixed import Derived, MixedInstance
from cvxgraph.routing.spectral.model import SpectralModel


def mixed_instance(model: SpectralModel) -> MixedInstance:
    columns, index, integer = np.arange(model.rest.size), model.substitution.index, model.integer
    arguments, derived = {id(atom): argument for atom, argument in model.arguments}, []
    for use in model.uses:
        # A variable stands below weights that are concave, and is best equal to them.
        spans = map(model.columns.span, use.weights.variables())
        if not use.weights.is_affine() and all(integer[span].all() for span in spans):
            weights = cleaned_weights(use.weights, use.atom.unused, solving=True)
            stand_ins = index(arguments[id(use.atom)].sparse.indices)
            derived.append(Derived(stand_ins, partial(_evaluate, model, weights)))
    helpers = ~np.isin(columns, index(np.arange(integer.size)))
    integer = np.isin(columns, index(np.flatnonzero(integer)))
    return MixedInstance(model.instance, integer, helpers, tuple(derived))


def present_assignments(model: SpectralModel) -> list[Floats]:
    """Return x at the variables' present values, unless an integer one has none."""
    values = model.columns.present_values()
    if np.isnan(values[model.integer]).any():
        return []
    return [np.round(model.rest.polytope.clip(np.nan_to_num(model.substitution.compress(values))))]


def _evaluate(model: SpectralModel, expr: Any, x: Floats) -> Floats:
    values = model.substitution.expand(x)
    constants = {id(v): cp.Constant(model.columns.entries(v, values)) for v in expr.variables()}
    with np.errstate(all="ignore"):
        return np.ravel(internals.substitute(expr, constants).value)
