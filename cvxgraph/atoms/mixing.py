"""How fast a random walk on a graph mixes, or repeated averaging converges."""

from typing import Any

import cvxpy as cp

from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms.spectral import SpectralAtom, eigenvalue_form, spectral_atom
from cvxgraph.backends.spectral.model.extremes import MIXING_RATE
from cvxgraph.domains.graph import Graph


def mixing_rate(graph: Graph, w: Any, *, base: Graph | None = None) -> cp.Expression:
    """Return the spectral norm of ``I - 11'/n - laplacian(graph, w, base=base)``: convex.

    Each step of ``x <- (I - L) x`` shrinks the distance from the mean by at least this factor. It
    is 1 or more if the graph is not connected. For ``I - L`` to be a Markov chain, add ``w >= 0``
    and ``cp.diag(laplacian(graph, w)) <= 1``.

    The result is a nonnegative scalar. The arguments and the errors are those of ``laplacian``, so
    weights may be negative, as the fastest averaging often needs. A graph of fewer than two nodes
    raises a ``ValueError`` too.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> round(cg.mixing_rate(cg.Graph([(0, 1), (1, 2)]), [0.5, 0.5]).value, 4)
    0.5
    """
    return spectral_atom(MixingRate, graph, w, base)


class MixingRate(SpectralAtom):
    function = MIXING_RATE
    title = "mixing_rate"
    _conic_bytes_per_pair = 1100.0


register_atom(MixingRate, eigenvalue_form, "psd")
