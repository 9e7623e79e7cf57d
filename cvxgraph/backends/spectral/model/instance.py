"""A spectral instance as plain arrays.

maximise    sum over graphs of coefficient * phi(L(weights(x)))  +  the rest's objective
subject to  sign * x[epigraph] <= phi(L(weights(x))),  and the rest's constraints
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.spectral.model.functions import Objective
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.centred import Masses


class Cells(NamedTuple):
    """Each cell's ``node``, for a graph that comes from a grid.

    If it ``is_halved``, each edge of the grid is two in series, as ``Shorted.halved`` leaves them.
    """

    node: Ints
    has_diagonals: bool = False
    is_halved: bool = False


@dataclass(frozen=True)
class SpectralTerm:
    """A concave function of a graph whose edges, the base's included, weigh ``weights(x)``.

    The problem's objective holds ``coefficient`` times its value. If it is used in any other way,
    column ``epigraph`` of x is its epigraph variable, which must not be better than it.

    With ``masses``, the eigenvalues are those of ``nodes``, and an infinite last mass is a ground.
    The count of spanning trees never has any, since no mass or ground changes it.
    """

    function: Objective
    size: int
    tail: Ints
    head: Ints
    weights: AffineMap
    coefficient: float = 0.0
    epigraph: int | None = None
    cells: Cells | None = None
    masses: Floats | None = None

    @cached_property
    def nodes(self) -> Masses:
        return Masses(self.size, self.masses)

    @cached_property
    def fingerprint(self) -> list[bytes]:
        """It stands for the edges, which may be millions."""
        ends = (np.ascontiguousarray(end).data for end in (self.tail, self.head))
        return [hashlib.sha1(data, usedforsecurity=False).digest() for data in ends]

    @property
    def graph(self) -> tuple[int, Ints, Ints]:
        return self.size, self.tail, self.head

    def weights_at(self, x: Floats) -> Floats:
        return self.weights(x) if self.function.is_signed else np.maximum(self.weights(x), 0)

    def within(self, rest: Instance) -> "SpectralTerm":
        """Return it with a function for nonnegative weights, if the bounds allow no others."""
        if not self.function.is_signed:
            return self
        least, most = self.weights.range(rest.polytope.lower, rest.polytope.implied_upper)
        if (least < 0).any():
            return self
        nodes = self.nodes  # each one gives a Rayleigh quotient, unless it has all the mass
        rates, others = nodes.rates(self.tail, self.head, most), 1 - nodes.shares
        fiedler = (rates[others > 0] / others[others > 0]).min()
        return replace(self, function=self.function.without_negatives(fiedler))

    def required(self, rest: Instance) -> float:
        """Return the least value that the bounds on the epigraph variable allow."""
        if self.epigraph is None:
            return -np.inf
        box = rest.polytope
        if self.function.sign > 0:
            return float(box.lower[self.epigraph])
        return float(-box.upper[self.epigraph])


@dataclass(frozen=True)
class SpectralInstance:
    """``rest`` is the problem without its spectral terms."""

    spectral_terms: list[SpectralTerm]
    rest: Instance

    @property
    def gap_unit(self) -> float | None:
        """A log count of trees has no natural zero, so its gap is measured per tree edge."""
        logs = [term for term in self.spectral_terms if not term.function.degree]
        return sum(term.coefficient * (term.size - 1) for term in logs) or None

    @property
    def is_signed(self) -> bool:
        return any(term.function.is_signed for term in self.spectral_terms)

    @property
    def coefficients(self) -> Floats:
        return np.array([term.coefficient for term in self.spectral_terms])

    @cached_property
    def has_epigraph(self) -> Bools:
        return np.array([term.epigraph is not None for term in self.spectral_terms], bool)

    @property
    def is_plain(self) -> bool:
        """Only the polytope constrains it, so each of its points is feasible."""
        return not self.rest.terms and not self.has_epigraph.any()

    @cached_property
    def feeds(self) -> Bools:
        """The columns on which some weight depends."""
        sums = [q.weights.adjoint(np.ones(q.weights.size), np.abs) for q in self.spectral_terms]
        return np.any(sums, axis=0)

    def layout(self) -> Any:
        """Return what must be equal for one solve's state to suit another."""
        graphs = [
            (type(q.function), vars(q.function), q.size, q.fingerprint) for q in self.spectral_terms
        ]
        masses = [None if q.masses is None else q.masses.tobytes() for q in self.spectral_terms]
        return graphs, masses, self.rest.layout()


def linear_rows(rest: Instance) -> tuple[Sparse, Floats, Bools]:
    """Return the rows, limits and equalities of the budgets, and then of each linear term."""
    parts = [(rest.polytope.budgets, rest.polytope.limits, rest.polytope.equal)]
    parts += [
        (t.rows.sparse, -t.rows.offset, t.equal) for t in rest.terms if isinstance(t, LinearRows)
    ]
    rows, limits, equal = zip(*parts, strict=True)
    return sp.csr_array(sp.vstack(rows)), np.concatenate(limits), np.concatenate(equal)
