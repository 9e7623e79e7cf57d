"""A design of which some columns must be integers, and the part that each column plays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.mip.boxes import whole_above, whole_below
from cvxgraph.backends.mip.branch_and_bound import floor
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.linalg.vectors import ROUNDING


class Derived(NamedTuple):
    """Columns whose best ``values`` are a function of the integer columns of x."""

    columns: Ints
    values: Callable[[Floats], Floats]


@dataclass(frozen=True)
class MixedDesign:
    """``helpers`` are cvxpy's own columns, which no value or constraint of the user's reads."""

    instance: SpectralInstance
    integer: Bools
    helpers: Bools
    derived: tuple[Derived, ...] = ()

    def tightened(self) -> "MixedDesign":
        """Round the bounds of the integer columns inward."""
        box = self.instance.rest.polytope
        spent = abs(box.budgets) @ np.abs(np.where(np.isfinite(box.lower), box.lower, 0.0))
        loose = replace(box, limits=box.limits + ROUNDING * (np.abs(box.limits) + spent))
        lower = np.where(self.integer, whole_above(box.lower), box.lower)
        upper = np.where(self.integer, whole_below(loose.implied_upper), box.upper)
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
        """The columns that a choice of the integer ones leaves to be optimised."""
        is_open = ~(self.integer | self.epigraphs | self.helpers) & (self.lower < self.upper)
        for columns, _ in self.derived:
            is_open[columns] = False
        return is_open

    def attainable(self, bound: float) -> float:
        """Lower a bound to the next value that there is, if the objective counts integer steps."""
        rest = self.instance.rest
        is_linear = rest.compiled is None and all(term.is_constraint for term in rest.terms)
        if not is_linear or rest.cost is None or not math.isfinite(bound):
            return bound
        if (
            any(q.coefficient for q in self.instance.spectral_terms)
            or rest.cost[~self.integer].any()
        ):
            return bound
        step = float(np.abs(rest.cost[rest.cost != 0]).min())
        if (rest.cost / step % 1).any():
            return bound
        return min(bound, floor(bound, rest.constant, step))
