"""Taking a family's atoms out of a problem, which leaves one that any back end can read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.adapter import internals
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Part


class AtomUse(NamedTuple):
    """An atom with a ``coefficient`` in the objective, or replaced by an ``epigraph`` variable.

    ``weights`` is its argument, with the epigraph variables of inner atoms in place.
    """

    atom: Any
    coefficient: float
    epigraph: cp.Variable | None
    weights: Any = None


@dataclass
class Remainder:
    """The atoms' uses, and the rest as a minimisation. A family adds to it before it is parsed."""

    uses: list[AtomUse]
    objective: Form
    variables: list[cp.Variable]
    constraints: list[Part]
    declared: list[cp.Constraint]
    metric_variables: list[cp.Variable] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        problem: cp.Problem,
        family: Any,
        written: cp.Problem | None = None,
        factors: Callable[[Any], Floats | None] = lambda atom: None,
    ) -> "Remainder":
        """``written`` is the user's problem, if ``problem`` is a rewritten copy.

        If an atom is a sum with positive ``factors``, its epigraph has an entry for each summand.
        """
        sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        with Part(expr := problem.objective.expr).blamed():
            objective = forms.read(expr).times(sign)
            uses = _uses(problem, objective, family, factors)
            epigraphs = {
                id(atom): epigraph if (own := factors(atom)) is None else own @ epigraph
                for atom, _, epigraph, _ in uses
                if epigraph is not None
            }
            if epigraphs:
                kept = {id(use.atom): use.atom for use in uses} | epigraphs
                objective = forms.read(internals.substitute(expr, kept)).times(sign)

        def replaced(item: Any) -> Any:
            return internals.substitute(item, epigraphs) if epigraphs else item

        pairs = enumerate(zip(problem.constraints, (written or problem).constraints, strict=True))
        variables = [*problem.variables(), *(u.epigraph for u in uses if u.epigraph is not None)]
        return cls(
            [use._replace(weights=replaced(use.atom.args[0])) for use in uses],
            objective.without(*(use.atom for use in uses)),
            variables,
            [Part(replaced(item), number, original) for number, (item, original) in pairs],
            [item for variable in variables for item in _declared(variable)],
        )

    @property
    def epigraphs(self) -> list[cp.Variable]:
        return [use.epigraph for use in self.uses if use.epigraph is not None]

    def affine_weights(self, expr: Any) -> tuple[Form, Any]:
        """More weight never hurts, so a new variable can stand below weights that are concave.

        Returns the form, and the expression that it is the form of.
        """
        form = forms.read(expr)
        if not form.atoms() and not set(map(id, self.epigraphs)) & form.parts.keys():
            return form, expr
        variable = cp.Variable(expr.shape, name="weights")
        self.variables.append(variable)
        self.constraints.append(Part(variable <= expr))
        return Form.of_source(variable), variable


def _declared(variable: cp.Variable) -> list[cp.Constraint]:
    """Return what a variable's attributes say, which is in no list of constraints."""
    declared = variable.attributes
    implied: list[cp.Constraint] = []
    implied += [cp.NonNeg(variable)] if declared["nonneg"] or declared["pos"] else []
    implied += [variable <= 0] if declared["nonpos"] or declared["neg"] else []
    implied += [variable >> 0] if declared["PSD"] else []
    implied += [variable << 0] if declared["NSD"] else []
    lower, upper = variable.bounds or (None, None)
    implied += [] if lower is None else [variable >= lower]
    return implied + ([] if upper is None else [variable <= upper])


def _uses(
    problem: cp.Problem, objective: Form, family: Any, factors: Callable[[Any], Floats | None]
) -> list[AtomUse]:
    inner = [arg for atom, _ in objective.atoms() for arg in atom.args]
    nested: dict[int, Any] = {
        id(node): node
        for root in [*inner, *problem.constraints]
        for node in internals.subexpressions(root)
        if isinstance(node, family) and not node.is_constant()
    }
    direct: dict[int, Any] = {id(a): a for a, _ in objective.atoms() if isinstance(a, family)}
    uses = []
    for key, atom in (direct | nested).items():
        cost = 0.0 if key in nested or atom.shape else float(objective.parts[key][1].sum())
        coefficient = -cost if atom.is_atom_concave() else cost
        if 0 < coefficient < np.inf:
            uses.append(AtomUse(atom, coefficient, None))
        else:
            shape = atom.shape if (own := factors(atom)) is None else own.shape
            epigraph = cp.Variable(shape, nonneg=atom.is_nonneg(), name=atom.name())
            uses.append(AtomUse(atom, 0.0, epigraph))
    return uses
