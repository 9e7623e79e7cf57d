"""A spectral design problem, read from cvxpy and restated as the design that a back end takes."""

import cvxpy as cp
import numpy as np

from cvxgraph.atoms.spectral import SpectralAtom
from cvxgraph.backends.spectral.instance import Design, Network
from cvxgraph.domains.checks import first_entry
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.findings import Findings, Use
from cvxgraph.routing.forms import Form
from cvxgraph.routing.model import Model
from cvxgraph.routing.parts import Part
from cvxgraph.routing.ties import PLAIN, Ties


class SpectralModel(Model):
    """``design`` maximises, and relaxes the ``booleans``, which may be declared integer."""

    def __init__(self, problem: cp.Problem) -> None:
        found = Findings.of(problem, SpectralAtom)
        self.uses = uses = found.uses
        self.booleans = [v for v in problem.variables() if is_whole(v)]
        declared = [v for v in self.booleans if v.attributes["boolean"]]
        found.constraints += [Part(end) for v in declared for end in (v >= 0, v <= 1)]
        weights = [_weights(use, found) for use in uses]
        self._check_data(weights)
        super().__init__(found)
        self.weights = [
            _composed(use.atom, self.columns.affine(form))
            for use, form in zip(uses, weights, strict=True)
        ]

        owner = np.full(self.columns.size, PLAIN)
        spans = {id(v): np.r_[self.columns.span(v)] for v in found.stand_ins}
        for number, span in enumerate(spans.values()):
            owner[span] = number
        self.ties = ties = Ties(self.program, owner)
        if self.booleans and np.abs(ties.shift - np.round(ties.shift)).max() > 1e-9:
            self.program.contradiction = "two whole numbers cannot differ by a fraction"
        lower, upper = self._reduce(*ties.bounds(), ties.shift, np.ones(owner.size, dtype=bool))
        links = {key: self.reduction.index(span) for key, span in spans.items()}
        networks = []
        for use, own in zip(uses, self.weights, strict=True):
            edges, own = use.atom.spec, self.reduction.restrict(own)
            graph = edges.graph.num_nodes, edges.tail, edges.head
            link = None if use.stand_in is None else int(links[id(use.stand_in)][0])
            networks.append(Network(use.atom.kind, *graph, own, use.toll, link))
        self.design = Design(networks, self._instance(lower, upper, list(links.values())))

    @property
    def parts(self) -> list[Part]:
        return [Part(use.atom, role="spectral quantity") for use in self.uses] + self.program.parts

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


def _weights(use: Use, found: Findings) -> Form:
    with Part(use.atom).blamed():
        form, expr = found.affine_weights(use.weights)
        if not np.isfinite(form.offset).all():
            entry = first_entry("w", form.offset, ~np.isfinite(form.offset))
            raise ValueError(f"{entry}, but it must be finite")
    found.constraints.append(Part(expr >= 0))
    return form


def _composed(atom: SpectralAtom, w: AffineMap) -> AffineMap:
    edges = atom.spec.weights
    return AffineMap(edges.sparse @ w.sparse, edges(w.offset))
