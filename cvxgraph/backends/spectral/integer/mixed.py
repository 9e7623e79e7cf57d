"""An instance of which some columns must be integers, and the part that each column plays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.mip.objective_step import ObjectiveStep
from cvxgraph.backends.mip.propagation import Box, Rows, inequalities
from cvxgraph.backends.spectral.model.instance import SpectralInstance


class Derived(NamedTuple):
    """Columns whose best ``values`` are a function of the integer columns of x."""

    columns: Ints
    values: Callable[[Floats], Floats]


@dataclass(frozen=True)
class MixedInstance:
    """``helpers`` are cvxpy's own columns, which no value or constraint of the user's reads."""

    instance: SpectralInstance
    integer: Bools
    helpers: Bools
    derived: tuple[Derived, ...] = ()

    def tightened(self) -> "MixedInstance":
        """Round the integer columns' bounds inward. The budgets may make an upper one finite."""
        polytope = self.instance.rest.polytope
        lower, upper = box = Box(self.lower, self.upper).rounded(self.integer)
        if np.isinf(upper[self.integer]).any():
            budgets = inequalities(polytope.budgets, polytope.limits, polytope.equal)
            implied = Rows(*budgets, self.integer).tightened(box) or box
            upper = np.where(np.isinf(upper), implied.upper, upper)
        if np.array_equal(lower, self.lower) and np.array_equal(upper, self.upper):
            return self
        return replace(self, instance=self.within(lower, upper))

    def within(self, lower: Floats, upper: Floats) -> SpectralInstance:
        rest = self.instance.rest
        box = replace(rest.polytope, lower=lower, upper=upper)
        return replace(self.instance, rest=replace(rest, polytope=box))

    @property
    def lower(self) -> Floats:
        return self.instance.rest.polytope.lower

    @property
    def upper(self) -> Floats:
        return self.instance.rest.polytope.upper

    @cached_property
    def epigraphs(self) -> Bools:
        epigraphs = [q.epigraph for q in self.instance.spectral_terms if q.epigraph is not None]
        return np.isin(np.arange(self.integer.size), epigraphs)

    @cached_property
    def unfixed(self) -> Bools:
        """The integer columns that are not fixed."""
        return self.integer & (self.lower < self.upper)

    @cached_property
    def binary(self) -> Bools:
        return self.integer & (self.lower == 0) & (self.upper == 1)

    @cached_property
    def continuous(self) -> Bools:
        """The columns that an assignment of the integer ones leaves to be optimised."""
        is_open = ~(self.integer | self.epigraphs | self.helpers) & (self.lower < self.upper)
        for columns, _ in self.derived:
            is_open[columns] = False
        return is_open

    @property
    def step(self) -> ObjectiveStep:
        if any(term.coefficient for term in self.instance.spectral_terms):
            return ObjectiveStep()
        return ObjectiveStep.of(self.instance.rest, self.integer, [])
