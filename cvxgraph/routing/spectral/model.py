"""A spectral design problem, read from cvxpy and restated as the instance that a back end takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Inequality

from cvxgraph.adapter import internals
from cvxgraph.atoms.base import GraphAtom
from cvxgraph.atoms.inputs.no_data import cleaned_weights
from cvxgraph.atoms.objective import ObjectiveAtom
from cvxgraph.atoms.spectral import Incidence
from cvxgraph.backends.problem.outcome import Dual
from cvxgraph.backends.spectral.bounds.duals import SpectralGains
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.domains.checks import first_entry
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.integers import aligned, integer_columns
from cvxgraph.routing.masks import no_data
from cvxgraph.routing.model import Model, aggregated
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Part, Role
from cvxgraph.routing.parse.reader import parse
from cvxgraph.routing.parse.remainder import AtomUse, Remainder
from cvxgraph.routing.presolve import doubletons, signs
from cvxgraph.routing.spectral.spellings import restated

_HAS_NONE = "spectral needs a spectral quantity of some variable, but the problem has none."
_TAKES = (
    "It takes algebraic_connectivity, log_spanning_trees, mixing_rate, total_effective_resistance "
    "and effective_resistance; the eigenvalue atoms, log_det and tr_inv of L + J, L + cp.diag(x), "
    "a principal submatrix of L, or S @ L @ S; and L >> t * (I - J) or L << t * I. Here L is a "
    "Laplacian, S is constant and diagonal, and J is 11'/n. It also takes nonlinear functions "
    "of degrees, without integers. "
    'Use method="cvxgraph", which picks a method that fits.'
)
_MOST_DUAL_ROWS = 2000  # of a matrix inequality, whose dual is dense


class SpectralModel(Model):
    """``instance`` maximises, and relaxes the columns that must be ``integer``.

    It has a spectral term for each of the ``uses``. The atoms of the ``zeros`` are constant, and
    leave only their domains, and epigraph variables that are declared nonnegative.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.restated = restated(no_data.without_no_data(problem))
        nodes = internals.subexpressions(self.restated.problem)
        is_ours = any(isinstance(node, ObjectiveAtom) for node in nodes)
        of_degrees = not is_ours and not self.restated.refusals and _is_degree_model(problem)
        is_ours |= of_degrees
        remainder = Remainder.of(self.restated.problem, ObjectiveAtom, problem) if is_ours else None
        if remainder is None or not (remainder.uses or of_degrees):
            raise StructureError(" ".join([_HAS_NONE, *self.restated.refusals[:1], _TAKES]))
        if masks := no_data.masks_of(problem):
            remainder.declared = [no_data.cleaned(item, masks) for item in remainder.declared]
        self.zeros = [use for use in remainder.uses if use.atom.vanishes]
        self.uses = uses = [use for use in remainder.uses if not use.atom.vanishes]
        forms = [(use.atom, _weights(use, remainder)) for use in remainder.uses]
        for atom, form in forms:
            _check_data(atom, form)
        columns = Columns(remainder.variables)
        parsed, boolean = parse(remainder, columns), integer_columns(columns, ["boolean"])
        parsed.lower[boolean], parsed.upper[boolean] = 0, 1  # as rows, they take five times as much
        self.arguments = [(atom, columns.affine(form)) for atom, form in forms]
        spectral_terms = [_composed(a.term(), w) for a, w in self.arguments if not a.vanishes]
        self.weights = [term.weights for term in spectral_terms]

        owner = np.full(columns.size, doubletons.PLAIN, np.int32)
        spans = {id(v): np.r_[columns.span(v)] for use in uses if (v := use.epigraph) is not None}
        for number, span in enumerate(spans.values()):
            owner[span] = number
        start = aggregated(parsed, owner, signs)
        del parsed  # its rows of bounds are large, and are in the box by now
        self.integer = integer_columns(columns)
        start, shift = aligned(start, start.record(doubletons).shift, self.integer)
        super().__init__(columns, start, shift, np.ones(owner.size, bool), list(spans.values()))
        epigraphs = {key: self.substitution.index(span) for key, span in spans.items()}
        for index, (use, term) in enumerate(zip(uses, spectral_terms, strict=True)):
            own = self.substitution.restrict(term.weights)
            epigraph = None if use.epigraph is None else int(epigraphs[id(use.epigraph)][0])
            spectral_terms[index] = replace(
                term, weights=own, coefficient=use.coefficient, epigraph=epigraph
            ).within(self.rest)
        self.instance = SpectralInstance(spectral_terms, self.rest)

    @property
    def roles(self) -> dict[Part, Role]:
        return {Part(use.atom): Role.SPECTRAL for use in self.uses + self.zeros} | super().roles

    def with_matrices(self, duals: dict[int, Any], dual: Dual) -> dict[int, Any]:
        """Give each matrix inequality its own dual for that of its rows, or none if too large."""
        cuts = dual.gains.cuts if isinstance(dual.gains, SpectralGains) else []
        by_atom = {id(use.atom): cut for use, cut in zip(self.uses, cuts, strict=False)}
        for key, inequality in self.restated.inequalities.items():
            prices, cut = duals.pop(key), by_atom.get(id(inequality.atom))
            if cut is not None and inequality.pencil.size <= _MOST_DUAL_ROWS:
                duals[key] = inequality.dual(prices, cut)
        return duals


def _is_degree_model(problem: cp.Problem) -> bool:
    """It is continuous, has a nonlinear function of ``degrees``, and no atom of any family."""
    nodes = list(internals.subexpressions(problem))
    if problem.is_mixed_integer() or any(isinstance(node, GraphAtom) for node in nodes):
        return False
    curved = [node for node in nodes if isinstance(node, cp.Expression) and not node.is_affine()]
    outer = [node for node in curved if not isinstance(node, internals.AffAtom)]
    return any(isinstance(n, Incidence) for node in outer for n in internals.subexpressions(node))


def _is_nonnegative(form: Form, constraints: Sequence[Part] = ()) -> bool:
    """Tell whether the variables' attributes make it so, or a constraint such as ``x >= 0``."""
    sides = [part.item.args for part in constraints if isinstance(part.item, Inequality)]
    held = {id(high) for low, high in sides if isinstance(low, cp.Constant) and low.is_nonneg()}
    return bool((form.offset >= 0).all()) and all(
        (_has_no_negatives(variable) or id(variable) in held) and (matrix.data >= 0).all()
        for variable, matrix in form.parts.values()
    )


def _has_no_negatives(variable: cp.Variable) -> bool:
    return variable.attributes["boolean"] is True or bool(variable.is_nonneg())


def _check_data(atom: ObjectiveAtom, form: Form) -> None:
    """A weight that can only be negative, or that falls as its edge is chosen, is bad data."""
    single = [matrix for variable, matrix in form.parts.values() if _has_no_negatives(variable)]
    if len(single) == len(form.parts) and not (atom.function.is_signed or _is_nonnegative(form)):
        most = form.offset + sum(matrix.maximum(0).sum(axis=1) for matrix in single)
        least = form.offset + sum(matrix.minimum(0).sum(axis=1) for matrix in single)
        if (bad := (most <= 0) & (least < 0)).any():
            shape = atom.args[0].shape
            entry = first_entry("w", least.reshape(shape), bad.reshape(shape))
            raise ValueError(f"bad data in {Part(atom)}: {entry}, but weights must be nonnegative")


def _weights(use: AtomUse, remainder: Remainder) -> Form:
    with Part(use.atom).blamed():
        clean = cleaned_weights(use.weights, use.atom.unused, solving=True)
        form, expr = remainder.affine_weights(clean)
        if not np.isfinite(form.offset).all():
            offset = form.offset.reshape(clean.shape)
            entry = first_entry("w", offset, ~np.isfinite(offset))
            raise ValueError(f"{entry}, but it must be finite")
    if not (use.atom.function.is_signed or _is_nonnegative(form, remainder.constraints)):
        remainder.constraints.append(Part(expr >= 0))
    return form if form.offset.any() else replace(form, offset=np.zeros(form.size))  # unwritten


def _composed(term: SpectralTerm, w: AffineMap) -> SpectralTerm:
    """Mostly the first edges simply weigh w, and millions of them can then share its entries."""
    edges, own = term.weights, w.sparse
    offset = edges(w.offset) if w.offset.any() else edges.offset
    if edges.sparse.nnz == w.size and AffineMap.of(edges.sparse[: w.size], w.offset).matrix is None:
        starts = np.pad(own.indptr, (0, edges.size - w.size), "edge")
        matrix = sp.csr_array((own.data, own.indices, starts), (edges.size, own.shape[1]))
    else:
        matrix = edges.sparse @ own
    return replace(term, weights=AffineMap(matrix, offset))
