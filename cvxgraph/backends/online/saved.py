"""A game in progress as plain data, which names no class of this package.

Format 3 is a dict of the terms, the offers, the positions of those accepted, the added nodes, the
state of the paced quantile rule, and a checkpoint that only saves work. Format 2 had no rate, added
nodes or such state. Format 1, of release 0.1, was the game's objects themselves. To change what is
saved, raise ``FORMAT`` and add a step from the format before.
"""

from typing import Any

import numpy as np

from cvxgraph.backends.online.edges import EdgeList
from cvxgraph.backends.online.game import Game
from cvxgraph.backends.online.history import Checkpoint, History
from cvxgraph.backends.online.pacing import Pacing
from cvxgraph.backends.online.rules import Rules

FORMAT = 3
_TERMS = ("budget", "horizon", "price", "policy", "eta", "theta")
_CHECKPOINT = ("updates", "theta", "measures", "leaves")


def dump(game: Game) -> dict[str, Any]:
    """The first base graph is left to the caller, who has it with its labels."""
    terms = {name: getattr(game.rules, name) for name in (*_TERMS, "rate")}
    arrivals = list(game.history.arrivals)
    leaves = game.history.leaves(0, len(arrivals))
    return {
        "format": FORMAT,
        "terms": terms | {"objective": game.rules.function.name, "policy": str(game.rules.policy)},
        "ends": game.history.offers.ends,
        "weights": game.history.offers.weights,
        "accepted": list(game.history.accepted),
        "added": {"ends": leaves.ends, "weights": leaves.weights, "arrivals": arrivals},
        "pacing": game.history.pacing._asdict(),
        "memo": dict(zip(_CHECKPOINT, game.checkpoint(), strict=True)),
    }


def load(data: Any, base: EdgeList) -> Game:
    if not isinstance(data, dict):
        data = _from_format_1(vars(data))
    if data["format"] > FORMAT:
        raise ValueError(
            f"this game was saved in format {data['format']}, but this release of cvxgraph reads "
            f"formats up to {FORMAT}. Upgrade cvxgraph."
        )
    if data["format"] == 2:
        data = _from_format_2(data)
    terms, added = data["terms"], data["added"]
    if terms["budget"] is not None or terms["rate"] is not None:
        terms = terms | {"price": None}
    base.add_leaves(EdgeList.of(base.num_nodes, added["ends"], added["weights"]))
    offers = EdgeList.of(base.num_nodes, data["ends"], data["weights"])
    pacing = Pacing(**data["pacing"])
    history = History(base, offers, list(data["accepted"]), list(added["arrivals"]), pacing)
    checkpoint = Checkpoint(*map(data["memo"].get, _CHECKPOINT, Checkpoint()))
    return Game.resumed(Rules.checked(**terms), history, checkpoint)


def _from_format_2(data: dict[str, Any]) -> dict[str, Any]:
    added: dict[str, Any] = {"ends": [], "weights": [], "arrivals": []}
    return data | {"terms": data["terms"] | {"rate": None}, "added": added, "pacing": {}}


def _from_format_1(game: dict[str, Any]) -> dict[str, Any]:
    """Read only the raw attributes: each class may since have changed, or be a mere stand-in."""
    rules, past = vars(game["rules"]), vars(game["past"])
    offers = vars(past["offers"])
    return {
        "format": 2,
        "terms": {"objective": str(rules["kind"])} | {name: rules[name] for name in _TERMS},
        "ends": np.array(offers["_ends"]).reshape(-1, 2),
        "weights": np.array(offers["_weights"]),
        "accepted": past["accepted"],
        "memo": {} if game["_policy"] is None else _memo_of_format_1(vars(game["_policy"])),
    }


def _memo_of_format_1(policy: dict[str, Any]) -> dict[str, Any]:
    memo, marginal = {}, vars(policy["_gauge"])
    if "inverse" in marginal:
        memo["updates"] = vars(marginal["inverse"])["_steps"]
    if "inverse" in marginal and "_ranking" in policy:
        ring = vars(policy["_ranking"])
        slots = np.arange(max(ring["_refused"] - ring["_slots"] + 1, 0), ring["_refused"])
        memo["measures"] = np.r_[ring["_measures"], ring["_wear"]][:, slots % ring["_slots"]]
    if hasattr(policy.get("_theta"), "__dict__"):  # under a price it is a number
        theta = vars(policy["_theta"])
        memo["theta"] = theta["_sampled"], theta["_estimate"]
    return memo
