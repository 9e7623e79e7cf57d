"""The parameters of a game, checked once for the class and the solve method."""

import math
from dataclasses import dataclass
from typing import Any

from cvxgraph.backends.spectral.model.functions import FUNCTIONS, SpectralFunction
from cvxgraph.domains.checks import positive_number

_OBJECTIVES = tuple(FUNCTIONS)
# The first of each is the default.
HARD_POLICIES = ("paced_quantile", "quantile", "paced_threshold", "paced_forecast")
SOFT_POLICIES = ("exact_gain", "fixed_threshold", "rising_threshold")
RATE_POLICIES = ("paced_quantile",)
_QUANTILE_POLICIES = ("paced_quantile", "quantile")
ESTIMATES = ("sample_price", "sample_slope")


@dataclass(frozen=True)
class Rules:
    """A hard budget has a horizon and a price of 0. A price or a rate comes with no budget."""

    function: SpectralFunction
    budget: int | None
    horizon: int | None
    price: float
    policy: str
    eta: float | None
    theta: float | str | None
    rate: float | None

    @classmethod
    def checked(
        cls,
        objective: Any,
        budget: Any,
        horizon: Any,
        price: Any,
        policy: Any,
        eta: Any,
        theta: Any,
        rate: Any = None,
    ) -> "Rules":
        if not isinstance(objective, str) or objective not in _OBJECTIVES:
            raise ValueError(f"objective is {objective!r}, but it must be {_one_of(_OBJECTIVES)}")
        if budget is not None and price is not None:
            raise ValueError("give a budget (hard) or a price (soft), not both")
        if rate is not None and (budget is not None or price is not None):
            raise ValueError(
                f"give a rate or a {'price' if budget is None else 'budget'}, not both"
            )
        if budget is None and price is None and rate is None:
            raise ValueError("give a budget and a horizon (hard), a rate, or a price (soft)")
        if budget is not None and horizon is None:
            raise ValueError(
                "a budget needs a horizon: the number of offers to spread it over. If that is "
                "unknown, give a rate: the share of the offers to keep"
            )
        kind = "budget" if budget is not None else "price" if rate is None else "rate"
        policy = _policy(policy, kind)
        return cls(
            FUNCTIONS[objective],
            None if budget is None else _count("budget", budget),
            None if horizon is None else _count("horizon", horizon),
            0.0 if price is None else positive_number("price", price, allow_zero=True),
            policy,
            _eta(eta, policy),
            _theta(theta, policy),
            None if rate is None else _rate(rate),
        )

    def limit(self, num_offers: int) -> int | None:
        """Return the most edges that may be accepted of so many offers. A price sets no limit."""
        if self.rate is None:
            return self.budget
        return math.ceil(self.rate * num_offers * (1 - 1e-12))  # 0.07 * 100 is just over 7


def _rate(rate: Any) -> float:
    if (share := positive_number("rate", rate)) > 1:
        raise ValueError(f"rate is the share of the offers to keep, at most 1, but it is {share:g}")
    return share


def _count(name: str, value: Any) -> int:
    if not positive_number(name, value, allow_zero=True).is_integer():
        raise ValueError(f"{name} counts edges, so it must be a whole number, but it is {value}")
    return int(value)


def _policy(policy: Any, kind: str) -> str:
    fitting = {"budget": HARD_POLICIES, "price": SOFT_POLICIES, "rate": RATE_POLICIES}[kind]
    if policy is None:
        return fitting[0]
    if not isinstance(policy, str) or policy not in fitting:
        raise ValueError(f"policy is {policy!r}, but with a {kind} it must be {_one_of(fitting)}")
    return policy


def _eta(eta: Any, policy: str) -> float | None:
    if eta is None:
        return None
    if policy in (*_QUANTILE_POLICIES, "fixed_threshold"):
        raise ValueError(_unused("eta", policy))
    return positive_number("eta", eta)


def _theta(theta: Any, policy: str) -> float | str | None:
    if theta is None:
        return None
    if policy in _QUANTILE_POLICIES:
        raise ValueError(_unused("theta", policy))
    if isinstance(theta, str) and policy in HARD_POLICIES:
        if theta not in ESTIMATES:
            raise ValueError(f"theta is {theta!r}, but it must be a number, {_one_of(ESTIMATES)}")
        return theta
    return positive_number("theta", theta, allow_zero=True)


def _unused(name: str, policy: str) -> str:
    others = HARD_POLICIES[2:] if policy in HARD_POLICIES else SOFT_POLICIES[::2]
    cure = f"use {'a budget with ' * (policy in HARD_POLICIES)}policy={_one_of(others)}"
    return f"the policy {policy!r} has no {name}. Leave it out, or {cure}"


def _one_of(names: tuple[str, ...]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} or {last}" if others else last
