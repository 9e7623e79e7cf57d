"""Caps on the weights that change no assignment's value, up to a level.

A route through an arc of length D is at least D long. So ``min(w, D)`` leaves a distance as it is
below D, and keeps it at D or more otherwise. That loses nothing if the distance cannot pass D, or
if no row asks for more.
"""

import math

import numpy as np

from cvxgraph._typing import Bools
from cvxgraph.backends.geodesic.integer.assignments import GeodesicMIP, linear_rows
from cvxgraph.backends.geodesic.integer.level_form import LevelForm
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.mip.propagation import Box
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import Options
from cvxgraph.backends.problem import guess

_MARGIN = 2  # far more than rounding needs
_ENDLESS = 1e100


def of_weights(
    instance: GeodesicInstance, integer: Bools, level: float
) -> list[tuple[float, float]]:
    """Return each block's cap, or infinity, and the largest weight that the box allows it."""
    rows, polytope = linear_rows(instance, integer), instance.polytope
    if (box := rows.tightened(Box(polytope.lower, polytope.upper))) is None:
        return [(math.inf, 0.0)] * len(instance.blocks)
    mip = GeodesicMIP(instance, rows, box, Monitor("", Options()))
    polytope, enough = mip.instance.polytope, np.full(len(instance.blocks), math.inf)
    form = LevelForm.of(mip, guess.design(polytope))
    if form is not None and form.is_exact:
        enough = form.enough(level)
    found = []
    for block, most in zip(instance.blocks, enough, strict=True):
        is_route = block.gauge.is_additive(block.stencil)
        if block.target is None or not (is_route and block.is_swept):
            found.append((math.inf, 0.0))
            continue
        weights = block.weights.range(polytope.lower, polytope.implied_upper)[1].clip(0, _ENDLESS)
        most = min(most, block.sweep(weights).time[block.target])
        cap = _MARGIN * most * max(block.stencil.scale)
        found.append((float(cap), float(weights.max(initial=0.0))))
    return found
