"""A spectral design problem, read from cvxpy and restated as the design that a back end takes."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgraph.atoms import internals
from cvxgraph.atoms.spectral import SpectralAtom
from cvxgraph.backends.spectral.instance import Design, Kind, Network
from cvxgraph.domains.checks import first_entry
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing import forms
from cvxgraph.routing.forms import Form
from cvxgraph.routing.geodesic.find import Findings, affine_weights
from cvxgraph.routing.geodesic.model import Model
from cvxgraph.routing.program import Part


class Use(NamedTuple):
    """One atom. It earns ``toll`` in the objective, or ``stand_in`` takes its place everywhere."""

    atom: SpectralAtom
    toll: float
    stand_in: cp.Variable | None


class SpectralModel:
    """``rest`` holds all but the atoms. A boolean variable is relaxed to [0, 1] in ``design``."""

    def __init__(self, problem: cp.Problem) -> None:
        sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        with Part(problem.objective.expr).blamed():
            self.uses = uses = _uses(problem, forms.read(problem.objective.expr).times(sign))
            stand_ins = {id(use.atom): use.stand_in for use in uses if use.stand_in is not None}
            kept = {id(use.atom): use.atom for use in uses} | stand_ins
            objective = forms.read(internals.substitute(problem.objective.expr, kept)).times(sign)
        self.booleans = [v for v in problem.variables() if v.attributes["boolean"]]

        found = Findings(
            objective.without(*(use.atom for use in uses)),
            [*problem.variables(), *stand_ins.values()],
        )
        found.links = list(stand_ins.values())
        for number, item in enumerate(problem.constraints):
            found.constraints.append(Part(internals.substitute(item, stand_ins), number, item))
        found.constraints += [Part(end) for v in self.booleans for end in (v >= 0, v <= 1)]
        weights = [self._weights(use.atom, found, stand_ins) for use in uses]
        self.rest = rest = Model(found)
        self.weights = [
            _composed(use.atom, rest.columns.affine(form))
            for use, form in zip(uses, weights, strict=True)
        ]

        networks = []
        for use, own in zip(uses, self.weights, strict=True):
            edges, link = use.atom.spec, None
            if use.stand_in is not None:
                link = int(
                    rest.reduction.index(np.array([rest.columns.span(use.stand_in).start]))[0]
                )
            size, own = edges.graph.num_nodes, rest.reduction.restrict(own)
            networks.append(
                Network(use.atom.kind, size, edges.tail, edges.head, own, use.toll, link)
            )
        self.design = Design(networks, rest.instance)
        self._check_data(weights)

    @property
    def parts(self) -> list[Part]:
        return [Part(use.atom, role="spectral quantity") for use in self.uses] + self.rest.parts

    def _weights(self, atom: SpectralAtom, found: Findings, stand_ins: dict[int, Any]) -> Form:
        expr = internals.substitute(atom.args[0], stand_ins)
        with Part(atom).blamed():
            count = len(found.variables)
            form = affine_weights(expr, found)
            if not np.isfinite(form.offset).all():
                entry = first_entry("w", form.offset, ~np.isfinite(form.offset))
                raise ValueError(f"{entry}, but it must be finite")
        found.constraints.append(
            Part((found.variables[-1] if len(found.variables) > count else expr) >= 0)
        )
        return form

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


def _uses(problem: cp.Problem, objective: Form) -> list[Use]:
    inner = [arg for atom, _ in objective.atoms() for arg in atom.args]
    nested = {
        id(node): node
        for root in [*inner, *problem.constraints]
        for node in internals.subexpressions(root)
        if isinstance(node, SpectralAtom) and not node.is_constant()
    }
    direct = {
        id(a): (a, -a.kind.sign * float(m.sum()))
        for a, m in objective.atoms()
        if isinstance(a, SpectralAtom)
    }
    uses = [
        Use(atom, toll, None)
        for key, (atom, toll) in direct.items()
        if key not in nested and toll > 0
    ]
    nested |= {key: atom for key, (atom, toll) in direct.items() if not toll > 0}
    stand_ins = [
        cp.Variable(nonneg=atom.kind is not Kind.TREES, name=atom.name())
        for atom in nested.values()
    ]
    return uses + [
        Use(atom, 0.0, variable) for atom, variable in zip(nested.values(), stand_ins, strict=True)
    ]


def _composed(atom: SpectralAtom, w: AffineMap) -> AffineMap:
    edges = atom.spec.weights
    return AffineMap(edges.sparse @ w.sparse, edges(w.offset))
