"""Sorting constraints and costs by the fastest form that holds them.

From fastest to most general: bounds, linear rows, norm balls and norm costs, and leftovers,
which cvxpy compiles. Nothing is ever dropped: what is not recognised is a leftover.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.atoms import internals
from cvxgraph.backends import terms
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing import forms, shapes
from cvxgraph.routing.box import Box
from cvxgraph.routing.columns import Columns
from cvxgraph.routing.forms import Form
from cvxgraph.routing.parts import Part
from cvxgraph.routing.spectra import Spectra


@dataclass
class Rows:
    """``affine(x) <= 0``, or ``== 0``. ``origin`` is the entry of the constraint behind each."""

    part: Part
    affine: AffineMap
    origin: Ints
    equal: bool

    def take(self, chosen: Any) -> "Rows":
        if chosen.all():
            return self
        affine = AffineMap(self.affine.sparse[chosen], self.affine.offset[chosen])
        return Rows(self.part, affine, self.origin[chosen], self.equal)


@dataclass
class Penalty:
    """A term for the back end. A ball's dual is ``dual_factor`` times that of its radius."""

    part: Part
    term: terms.Term
    dual_factor: float = 1.0


class Program:
    """A minimisation over the columns, filled one constraint or objective at a time."""

    def __init__(self, columns: Columns, spectra: Spectra | None = None) -> None:
        self.spectra = spectra
        self.columns, self.box = columns, Box(columns.size)
        self.cost, self.constant = sp.csr_array((1, columns.size)), 0.0
        self.rows: list[Rows] = []
        self.penalties: list[Penalty] = []
        self.leftovers: list[Part] = []
        self.parts: list[Part] = []
        self.contradiction: str | None = None

    def add_attributes(self, variable: cp.Variable) -> None:
        """Add what a variable's declaration says, which is in no list of constraints."""
        declared = variable.attributes
        implied = [variable >= 0] * (declared["nonneg"] or declared["pos"])
        implied += [variable <= 0] * (declared["nonpos"] or declared["neg"])
        implied += [variable >> 0] if declared["PSD"] else []
        implied += [variable << 0] if declared["NSD"] else []
        lower, upper = variable.bounds or (None, None)
        implied += [] if lower is None else [variable >= lower]
        implied += [] if upper is None else [variable <= upper]
        for constraint in implied:
            self.add_constraint(Part(constraint))

    def add_constraint(self, part: Part) -> None:
        self.parts.append(part)
        with part.blamed():
            if (difference := internals.as_difference(part.item)) is None:
                return None if self._add_spectral_bound(part) else self._leave(part)
            expr, equal = difference
            form, origin = shapes.unfold_maxima(forms.read(expr))
            if not form.atoms():
                origin = np.arange(form.size) if origin is None else origin
                return self.add_rows(Rows(part, self.columns.affine(form), origin, equal))
            if equal or form.size > 1 or not self._add_ball(part, form):
                return self._leave(part)

    def add_rows(self, rows: Rows) -> None:
        matrix, offset = rows.affine.sparse, rows.affine.offset
        count = np.diff(matrix.indptr)
        settled = (count == 0) | np.isinf(offset)
        if settled.any():
            excess = np.abs(offset[settled]) if rows.equal else offset[settled]
            if (excess > 1e-12 * np.abs(offset[np.isfinite(offset)]).max(initial=0)).any():
                self.contradiction = f"{rows.part} can never hold"
        single = (count == 1) & ~settled
        if self.spectra is not None:  # a bound on one entry of a matrix is no part of the box
            single[single] = ~self.spectra.holds[matrix.indices[matrix.indptr[:-1][single]]]
        if single.any():
            bounds = rows.take(single)
            picked = bounds.affine.sparse
            self.box.add(
                rows.part if rows.part.number is not None else None,
                *(bounds.origin, picked.indices, picked.data, bounds.affine.offset, rows.equal),
            )
        if (several := ~(single | settled)).any():
            rows.part.role = "linear rows"
            self.rows.append(rows.take(several))

    def add_cost(self, form: Form) -> None:
        """Add a scalar form to the objective."""
        for atom, matrix in form.atoms():
            factors = matrix.toarray().ravel()
            self.parts.append(part := Part(atom))
            with part.blamed():
                if not np.isfinite(factors).all():
                    raise ValueError("a coefficient is infinite")
                if (term := self._cost_term(part, factors)) is not None:
                    self.penalties.append(Penalty(part, term))
                else:
                    part.original = atom
                    part.item = cp.sum(cp.multiply(factors.reshape(atom.shape), atom))
                    self._leave(part)
        linear = self.columns.affine(form.without(*(atom for atom, _ in form.atoms())))
        if not np.isfinite(linear.offset[0]):
            raise ValueError("the objective has an infinite constant")
        self.cost, self.constant = self.cost + linear.sparse, self.constant + linear.offset[0]

    def _add_spectral_bound(self, part: Part) -> bool:
        if self.spectra is None or not isinstance(part.item, cp.PSD):
            return False
        form, owner = forms.read(part.item.args[0]), None if part.number is None else part
        return not form.atoms() and self.spectra.add(
            owner, self.columns.affine(form), part.item.args[0].shape
        )

    def _leave(self, part: Part) -> None:
        for node in internals.subexpressions(part.item):
            if not node.args and node.is_constant():
                forms.constant(node)  # raises on NaN
        part.role = "conic rows"
        self.leftovers.append(part)

    def _cost_term(self, part: Part, factors: Floats) -> terms.Term | None:
        atom, sizes = part.item, np.abs(factors)
        if not sizes.any():
            return None  # its domain still binds
        if norms := shapes.weighted(shapes.as_norms(atom), sizes):
            assert norms.block is not None
            part.role = "norm cost"
            return terms.NormCost(self.columns.affine(norms.form), norms.block)
        if squares := shapes.weighted(shapes.as_squares(atom), np.sqrt(sizes)):
            part.role = "quadratic cost"
            return terms.Squares(self.columns.affine(squares.form))
        if atom.size == 1:
            rows, _ = shapes.unfold_maxima(Form.of_source(atom).times(factors))
            if not rows.atoms():
                part.role = "largest of several"
                return terms.Largest(self.columns.affine(rows))
        return None

    def _add_ball(self, part: Part, form: Form) -> bool:
        """Take a sum of norms, or of squares, that is at most a constant."""
        atoms, limit = form.atoms(), -float(form.offset[0])
        if len(atoms) < len(form.parts) or not 0 < limit < np.inf:
            return False
        weights = [(atom, matrix.toarray().ravel()) for atom, matrix in atoms]
        norms = [shapes.weighted(shapes.as_norms(atom), size) for atom, size in weights]
        if all(norms):
            found, radius, dual_factor = [p for p in norms if p], limit, 1.0
            sizes = [0 if p.block is None else p.block.max(initial=-1) + 1 for p in found]
            block = np.concatenate(
                [p.block + first for p, first in zip(found, np.cumsum([0, *sizes]), strict=False)]
            )
        else:
            squares = [shapes.weighted(shapes.as_squares(a), np.abs(s) ** 0.5) for a, s in weights]
            if not all(squares):
                return False
            found, radius, dual_factor = [p for p in squares if p], limit**0.5, 0.5 / limit**0.5
            block = np.zeros(sum(p.form.size for p in found), dtype=int)
        if block.size:
            rows = self.columns.affine(Form.stack([p.form for p in found]))
            self.penalties.append(Penalty(part, terms.NormBall(rows, block, radius), dual_factor))
        part.role = "norm ball"
        return True
