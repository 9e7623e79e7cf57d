"""Network formation as a game: each offered edge is taken or refused at once."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.rules import Rules
from cvxgraph.domains.checks import positive_number, stray_node
from cvxgraph.domains.graph import GAPS, Graph
from cvxgraph.domains.readers.labels import is_label, shown


class OnlineFormation:
    """Grow a connected graph from edges that are offered one at a time.

    A decision depends on the past only. The game can be pickled at any point, and goes on with
    the same decisions. The pickle opens in every later release.

    Parameters
    ----------
    base : Graph
        Undirected and connected. Its weights are conductances.
    objective : str
        ``"algebraic_connectivity"``, ``"log_spanning_trees"`` or ``"total_effective_resistance"``.
    budget : int, optional
        A hard budget: the most edges that are accepted. It needs a horizon.
    horizon : int, optional
        The number of offers that will be made.
    price : float, optional
        A soft budget: what each accepted edge costs, in the units of the objective.
    policy : str, optional
        With a budget: ``"paced_quantile"`` (the default), ``"quantile"`` (which assumes that offers
        come in random order), ``"paced_threshold"`` or ``"paced_forecast"``. With a rate:
        ``"paced_quantile"``. With a price: ``"exact_gain"`` (the default), ``"fixed_threshold"`` or
        ``"rising_threshold"``.
    eta : float, optional
        How fast a threshold answers to spending: ``eta * theta`` is its rate per edge.
    theta : float or str, optional
        The ceiling of a threshold. With a price, the default is that price. The paced policies
        estimate it, by ``"sample_price"`` (the default) or ``"sample_slope"``.
    rate : float, optional
        The share of the offers to keep, above 0 and at most 1. It needs no horizon. Of the first t
        offers, at most ``ceil(rate * t)`` are accepted, and more than ``rate * t - 3``.

    Raises
    ------
    TypeError
        If ``base`` is not a Graph.
    ValueError
        If it is directed or disconnected, or the budget, price, rate and policy do not go
        together.

    Examples
    --------
    >>> path = Graph([("a", "b"), ("b", "c"), ("c", "d")])
    >>> game = OnlineFormation(path, "log_spanning_trees", price=1.2)
    >>> game.offer("a", "c"), game.offer("a", "d")
    (False, True)
    >>> game.accepted, round(game.value, 4)
    ([('a', 'd')], 1.3863)
    """

    def __init__(
        self,
        base: Graph,
        objective: str,
        *,
        budget: int | None = None,
        horizon: int | None = None,
        price: float | None = None,
        policy: str | None = None,
        eta: float | None = None,
        theta: float | str | None = None,
        rate: float | None = None,
    ) -> None:
        from cvxgraph.backends.online.game import Game  # imports numba

        rules = Rules.checked(objective, budget, horizon, price, policy, eta, theta, rate)
        self._game = Game(_checked_base(base), rules)
        self._base, self._sign = base, rules.function.sign
        self._added: dict[Hashable, int] = {}  # the number of each added node

    def add_node(self, node: Hashable, neighbor: Hashable, weight: float = 1.0) -> None:
        """Add a new node and its first edge. A bad call raises and changes nothing.

        The edge joins the base graph. It is no offer, and costs neither budget nor price.

        Parameters
        ----------
        node : label
            Any hashable label that no node has yet. A whole float stands for its integer.
        neighbor : label of a node
        weight : float
            The edge's conductance, positive and finite.

        Raises
        ------
        ValueError
            If the label is taken or unhashable, the neighbor is unknown, or the weight is bad.

        Examples
        --------
        >>> game = OnlineFormation(Graph([(0, 1)]), "log_spanning_trees", rate=1)
        >>> game.add_node(2, 1)
        >>> game.offer(0, 2), game.graph.edges
        (True, [(0, 1), (2, 1), (0, 2)])
        """
        label, parent = self._new_label(node), self._node("neighbor", neighbor)
        weight, history = positive_number("weight", weight), self._game.history
        try:
            self._added[label] = history.base.num_nodes
            self._game.add_node(parent, weight)
        finally:
            if len(self._added) > len(history.arrivals):
                del self._added[label]

    def offer(self, u: Hashable, v: Hashable, weight: float = 1.0) -> bool:
        """Decide for good whether to add this edge. A bad offer raises and changes nothing.

        Parameters
        ----------
        u, v : labels of two nodes
            A whole float, as ``np.loadtxt`` gives it, stands for its integer.
        weight : float
            The edge's conductance, positive and finite.

        Returns
        -------
        bool
            Whether the edge was accepted.

        Raises
        ------
        ValueError
            If a node is unknown, both are the same, the weight is bad, or the horizon is reached.

        Examples
        --------
        >>> game = OnlineFormation(Graph([(0, 1), (1, 2)]), "log_spanning_trees", price=1)
        >>> game.offer(0, 2, weight=0.1), game.offer(0, 2, weight=3)
        (False, True)
        """
        horizon = self._game.rules.horizon
        if self.num_offers == horizon:
            raise ValueError(f"the game is over: all {horizon} offers of its horizon were made")
        tail, head = self._node("u", u), self._node("v", v)
        if tail == head:
            raise ValueError(f"the offer is a self-loop: u and v are both {shown(u)!r}")
        edge = Edge(tail, head, positive_number("weight", weight))
        self._game.check_weight("weight", edge.weight)
        return self._game.offer(edge)

    @property
    def num_offers(self) -> int:
        """How many offers were decided, which is where a restored game goes on."""
        return len(self._game.history.offers)

    @property
    def accepted(self) -> list[tuple[Hashable, Hashable]]:
        """The accepted pairs, in order."""
        history, added, first = self._game.history, list(self._added), self._base.num_nodes

        def label(node: int) -> Hashable:
            return self._base._place(node) if node < first else added[node - first]

        return [(label(u), label(v)) for u, v, _ in history.offers.select(history.accepted)]

    @property
    def graph(self) -> Graph:
        """The base graph, then the first edge of each added node, then the accepted edges."""
        edges = self._game.history.graph()
        return self._base._with_edges(edges.ends, edges.weights, list(self._added))

    @property
    def value(self) -> float:
        """The objective of ``graph``, without the price. It is computed when asked for."""
        return self._sign * self._game.objective

    @property
    def net_value(self) -> float:
        """``value``, worsened by the price of the accepted edges."""
        return self._sign * self._game.net_objective

    def offline_bound(self) -> float:
        """Return a proven bound on the best ``net_value`` that the offers so far allow.

        It is an upper bound, except for the resistance, where it is a lower one. It is for the
        graph with all nodes added so far.

        Returns
        -------
        float

        Examples
        --------
        >>> game = OnlineFormation(Graph([(0, 1), (1, 2)]), "log_spanning_trees", price=1)
        >>> game.offer(0, 2), game.offer(0, 1)
        (True, False)
        >>> round(game.net_value, 3), round(game.offline_bound(), 2)
        (0.099, 0.19)
        """
        return self._sign * self._game.hindsight()

    def competitive_ratio(self) -> float:
        """Return this run's net gain over the base graph, as a share of ``offline_bound``'s.

        Unless it is negative, the share of the best choice's gain is at least as large.

        Returns
        -------
        float
            At most 1.

        Examples
        --------
        >>> path = Graph([(0, 1), (1, 2)])
        >>> game = OnlineFormation(path, "log_spanning_trees", budget=1, horizon=1)
        >>> game.offer(0, 2), round(game.competitive_ratio(), 3)
        (True, 1.0)
        """
        return self._game.competitive_ratio(self._game.hindsight())

    def __getstate__(self) -> dict[str, Any]:
        from cvxgraph.backends.online import saved

        return vars(self) | {"_game": saved.dump(self._game)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from cvxgraph.backends.online import saved

        base = state["_base"]
        game = saved.load(state["_game"], EdgeList.of(base.num_nodes, base._ends, base.weights))
        vars(self).update(state, _game=game, _added=dict(state.get("_added", ())))

    def __repr__(self) -> str:
        rules, history = self._game.rules, self._game.history
        terms = f"price {rules.price:g}" if rules.budget is None else f"budget {rules.budget}"
        terms = terms if rules.rate is None else f"rate {rules.rate:g}"
        return (
            f"OnlineFormation(<{rules.function.name}, {terms}, {rules.policy}: "
            f"{len(history.accepted)} of {len(history.offers)} offers accepted>)"
        )

    def _node(self, name: str, label: Any) -> int:
        node = self._base._number(label)
        if node is None and is_label(label) and not isinstance(label, bool | np.bool_):
            node = self._added.get(label)
        if node is None:
            raise ValueError(
                f"{name} is {shown(label)!r}, which is not a node of the base graph. "
                "add_node adds a new one"
            )
        return node

    def _new_label(self, node: Any) -> Hashable:
        if not is_label(node) or isinstance(node, bool | np.bool_):
            raise ValueError(f"node is {node!r}, but a label must be hashable, and no NaN or bool")
        label = shown(node) if isinstance(node, np.number | np.str_) else node
        if isinstance(label, float) and label.is_integer():
            label = int(label)
        if label in self._added or self._base._number(label) is not None:
            raise ValueError(f"node is {label!r}, which is a node already. offer adds its edges")
        return label


def _checked_base(base: Any) -> EdgeList:
    if not isinstance(base, Graph):
        raise TypeError(
            f"base must be a cvxgraph Graph, not {type(base).__name__}. "
            "Graph.from_networkx and Graph.from_scipy make one."
        )
    if base.directed:
        raise ValueError("base is directed, but the spectral objectives need an undirected graph")
    if base.num_nodes < 2:
        raise ValueError(f"base needs at least 2 nodes, but it has {base.num_nodes}")
    base._check_conductances("base")
    if (stray := stray_node(base.num_nodes, base._ends[base.weights > 0])) is not None:
        raise ValueError(
            f"base is disconnected: no edges of positive weight lead from {base._place(0)!r} to "
            f"{base._place(stray)!r}. An online game starts from a connected graph."
            + (f" {GAPS}." if base._has_gaps else "")
        )
    return EdgeList.of(base.num_nodes, base._ends, base.weights)
