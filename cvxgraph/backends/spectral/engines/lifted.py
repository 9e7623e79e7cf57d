"""What the finish needs of a quantity that has been stated as cones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.cones.program import Affine
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Cut


class Lifted(NamedTuple):
    """Two inputs of the cones. ``cut`` takes the ratio of their multipliers.

    There is no ``level`` if the objective earns the utility itself.
    """

    argument: Affine
    level: Affine | None
    cut: Callable[[Floats], Cut]


def add_level(lifting: Lifting, term: SpectralTerm, typical: float) -> Affine:
    """Return the input for a level that the utility, which is about ``typical``, must reach."""
    if term.epigraph is not None:
        return lifting.input(term.function.sign * lifting.x[[term.epigraph]])
    level = lifting.unknown(np.full(1, term.function.elasticity(typical, term.size)))
    lifting.reward(term.coefficient * level)
    return lifting.input(level)
