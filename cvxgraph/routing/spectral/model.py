"""A spectral design problem, read from cvxpy and restated as the design that a back end takes."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxgraph.atoms.spectral import SpectralAtom
from cvxgraph.backends.spectral.instance import Design, Quantity
from cvxgraph.domains.checks import first_entry
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.model import Model, aggregated
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Part, Role
from cvxgraph.routing.parse.reader import parse
from cvxgraph.routing.parse.remainder import AtomUse, Remainder
from cvxgraph.routing.presolve import doubletons


class SpectralModel(Model):
    """``design`` maximises, and relaxes the ``booleans``, which may be declared integer."""

    def __init__(self, problem: cp.Problem) -> None:
        remainder = Remainder.of(problem, SpectralAtom)
        self.uses = uses = remainder.uses
        self.booleans = [v for v in problem.variables() if is_whole(v)]
        declared = [v for v in self.booleans if v.attributes["boolean"]]
        remainder.constraints += [Part(end) for v in declared for end in (v >= 0, v <= 1)]
        weights = [_weights(use, remainder) for use in uses]
        self._check_data(weights)
        columns = Columns(remainder.variables)
        parsed = parse(remainder, columns)
        self.weights = [
            _composed(use.atom, columns.affine(form))
            for use, form in zip(uses, weights, strict=True)
        ]

        owner = np.full(columns.size, doubletons.PLAIN)
        spans = {id(v): np.r_[columns.span(v)] for v in remainder.epigraphs}
        for number, span in enumerate(spans.values()):
            owner[span] = number
        start = aggregated(parsed, owner)
        shift = start.record(doubletons).shift
        if self.booleans and np.abs(shift - np.round(shift)).max() > 1e-9:
            reason = "two whole numbers cannot differ by a fraction"
            start = replace(start, problem=replace(start.problem, contradiction=reason))
        super().__init__(columns, start, shift, np.ones(owner.size, bool), list(spans.values()))
        links = {key: self.substitution.index(span) for key, span in spans.items()}
        quantities = []
        for use, own in zip(uses, self.weights, strict=True):
            edges, own = use.atom.spec, self.substitution.restrict(own)
            graph = edges.graph.num_nodes, edges.tail, edges.head
            link = None if use.epigraph is None else int(links[id(use.epigraph)][0])
            quantities.append(Quantity(use.atom.function, *graph, own, use.coefficient, link))
        self.design = Design(quantities, self.rest)

    @property
    def roles(self) -> dict[Part, Role]:
        return {Part(use.atom): Role.SPECTRAL for use in self.uses} | super().roles

    def _check_data(self, weights: list[Form]) -> None:
        """A weight that can only be negative, or that falls as its edge is chosen, is bad data."""
        for use, form in zip(self.uses, weights, strict=True):
            single = [
                matrix
                for variable, matrix in form.parts.values()
                if variable.attributes["boolean"] or variable.is_nonneg()
            ]
            if len(single) == len(form.parts):
                most = form.offset + sum(matrix.maximum(0).sum(axis=1) for matrix in single)
                least = form.offset + sum(matrix.minimum(0).sum(axis=1) for matrix in single)
                if (bad := (most <= 0) & (least < 0)).any():
                    raise ValueError(
                        f"bad data in {Part(use.atom)}: {first_entry('w', least, bad)}, "
                        "but weights must be nonnegative"
                    )


def is_whole(variable: cp.Variable) -> bool:
    """A variable of which only some entries are whole has a list of them here."""
    return variable.attributes["boolean"] is True or variable.attributes["integer"] is True


def _weights(use: AtomUse, remainder: Remainder) -> Form:
    with Part(use.atom).blamed():
        form, expr = remainder.affine_weights(use.weights)
        if not np.isfinite(form.offset).all():
            entry = first_entry("w", form.offset, ~np.isfinite(form.offset))
            raise ValueError(f"{entry}, but it must be finite")
    remainder.constraints.append(Part(expr >= 0))
    return form


def _composed(atom: SpectralAtom, w: AffineMap) -> AffineMap:
    edges = atom.spec.weights
    return AffineMap(edges.sparse @ w.sparse, edges(w.offset))
