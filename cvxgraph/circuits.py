"""Voltages and currents under known conductances."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.atoms.base import in_domain
from cvxgraph.atoms.resistance import effective_resistance
from cvxgraph.domains.domain import Domain
from cvxgraph.domains.memory import require_memory


@dataclass(frozen=True)
class Circuit:
    """The result of ``circuit``: a unit current from the sources to the targets.

    Attributes
    ----------
    resistance : float
        Infinite if nothing conducts between them. No current flows then.
    voltage : array of the grid's shape, or with one entry per node
        0 at the targets, and ``resistance`` at the sources. NaN where nothing conducts to either.
    current : array
        On a grid, ``current[..., axis]`` flows from each cell to the next along that axis. With
        diagonals there are two more: ``current[i, j, 2]`` flows to the cell ``(i + 1, j + 1)``, and
        ``current[i, j, 3]`` to ``(i + 1, j - 1)``. On a graph there is an entry per edge, positive
        along the edge as written; a base's edges follow.
    """

    resistance: float
    voltage: Floats = field(repr=False)
    current: Floats = field(repr=False)


def circuit(
    domain: Domain,
    weights: Any,
    sources: Any,
    targets: Any,
    *,
    base: Any = None,
    average: str = "conductance",
) -> Circuit:
    """Find the voltages and currents behind an ``effective_resistance``.

    Parameters
    ----------
    domain, sources, targets, base, average
        As in ``effective_resistance``.
    weights : a number, one per cell, edge or group, or a solved expression
        The conductances. In an expression, a solver's noise below zero counts as zero.

    Returns
    -------
    Circuit
        It has ``resistance``, ``voltage`` and ``current``.

    Raises
    ------
    ValueError
        As in ``effective_resistance``, and if ``weights`` is unsolved.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> found = cg.circuit(cg.Graph([("a", "b"), ("b", "c")]), [1, 4], "a", "c")
    >>> found.voltage.round(9), found.current.round(9)
    (array([1.25, 0.25, 0.  ]), array([1., 1.]))
    """
    if (weights.value if isinstance(weights, cp.Expression) else weights) is None:
        raise ValueError(
            "weights has no value. If it comes from a variable, solve the problem first"
        )
    atom: Any = effective_resistance(domain, weights, sources, targets, base=base, average=average)
    require_memory(atom.value_bytes, "This circuit")
    values = atom.args[0].value
    values = values if atom.unused is None else np.where(atom.unused, 0, values)
    if (flat := in_domain(values)) is None:  # as numbers, they get an error that names the entry
        return circuit(domain, values, sources, targets, base=base, average=average)
    return Circuit(*atom.spec.solved(flat))
