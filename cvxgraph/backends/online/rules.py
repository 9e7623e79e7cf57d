"""The parameters of a game, checked once for the class and the solve method."""

from dataclasses import dataclass
from typing import Any

from cvxgraph.backends.spectral.model.functions import FUNCTIONS, SpectralFunction
from cvxgraph.domains.checks import positive_number

_OBJECTIVES = tuple(FUNCTIONS)
# The first of each is the default.
HARD_POLICIES = ("quantile", "paced_threshold", "paced_forecast")
SOFT_POLICIES = ("exact_gain", "fixed_threshold", "rising_threshold")
ESTIMATES = ("sample_price", "sample_slope")


@dataclass(frozen=True)
class Rules:
    """A hard budget has a horizon and a price of 0. A soft one has no budget."""

    function: SpectralFunction
    budget: int | None
    horizon: int | None
    price: float
    policy: str
    eta: float | None
    theta: float | str | None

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
    ) -> "Rules":
        if not isinstance(objective, str) or objective not in _OBJECTIVES:
            raise ValueError(f"objective is {objective!r}, but it must be {_one_of(_OBJECTIVES)}")
        if budget is not None and price is not None:
            raise ValueError("give a budget (hard) or a price (soft), not both")
        if budget is None and price is None:
            raise ValueError("give a budget and a horizon (hard), or a price (soft)")
        if budget is not None and horizon is None:
            raise ValueError("a budget needs a horizon: the number of offers to spread it over")
        policy = _policy(policy, is_hard=budget is not None)
        return cls(
            FUNCTIONS[objective],
            None if budget is None else _count("budget", budget),
            None if horizon is None else _count("horizon", horizon),
            0.0 if price is None else positive_number("price", price, allow_zero=True),
            policy,
            _eta(eta, policy),
            _theta(theta, policy),
        )


def _count(name: str, value: Any) -> int:
    if not positive_number(name, value, allow_zero=True).is_integer():
        raise ValueError(f"{name} counts edges, so it must be a whole number, but it is {value}")
    return int(value)


def _policy(policy: Any, *, is_hard: bool) -> str:
    fitting = HARD_POLICIES if is_hard else SOFT_POLICIES
    if policy is None:
        return fitting[0]
    if not isinstance(policy, str) or policy not in fitting:
        terms = "a budget" if is_hard else "a price"
        raise ValueError(f"policy is {policy!r}, but with {terms} it must be {_one_of(fitting)}")
    return policy


def _eta(eta: Any, policy: str) -> float | None:
    if eta is None:
        return None
    if policy in ("quantile", "fixed_threshold"):
        raise ValueError(_unused("eta", policy))
    return positive_number("eta", eta)


def _theta(theta: Any, policy: str) -> float | str | None:
    if theta is None:
        return None
    if policy == "quantile":
        raise ValueError(_unused("theta", policy))
    if isinstance(theta, str) and policy in HARD_POLICIES:
        if theta not in ESTIMATES:
            raise ValueError(f"theta is {theta!r}, but it must be a number, {_one_of(ESTIMATES)}")
        return theta
    return positive_number("theta", theta, allow_zero=True)


def _unused(name: str, policy: str) -> str:
    others = HARD_POLICIES[1:] if policy in HARD_POLICIES else SOFT_POLICIES[::2]
    return f"the policy {policy!r} has no {name}. Leave it out, or use policy={_one_of(others)}"


def _one_of(names: tuple[str, ...]) -> str:
    return f"{', '.join(map(repr, names[:-1]))} or {names[-1]!r}"
