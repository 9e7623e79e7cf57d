"""Graphs for the benchmarks, and the unit in which we compare times with MAC's."""

import json
from pathlib import Path

import harness
import networkx as nx
import numpy as np
import scipy.sparse as sp
from inputs.text import read_text
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

import cvxgraph as cg


def read_gml(path: Path) -> cg.Graph:
    try:
        G = nx.parse_gml(read_text(path).splitlines(), label="id")
    except nx.NetworkXError as error:
        raise ValueError(f"{path} is not a GML graph: {error}") from None
    return cg.Graph.from_networkx(nx.convert_node_labels_to_integers(G))


def read_laplacianopt(path: Path) -> tuple[cg.Graph, cg.Graph]:
    """Return the existing edges and the candidates. The file counts nodes from 1."""
    try:
        data = json.loads(read_text(path))
        size = data["num_nodes"]
        return _listed(data["edges_existing"], size), _listed(data["edges_to_augment"], size)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a LaplacianOpt instance: {error}") from None


def _listed(edges: list, size: int) -> cg.Graph:
    numbers = np.array([*(end for (u, v), _ in edges for end in (u, v)), size], dtype=float)
    if not (np.isfinite(numbers) & (numbers == numbers.round())).all():
        raise ValueError("num_nodes and the ends of each edge must be whole numbers")
    ends = numbers[:-1].astype(int).reshape(-1, 2) - 1
    return cg.Graph(ends, int(numbers[-1]), weights=[weight for _, weight in edges])


def random_candidates(graph: cg.Graph, count: int, seed: int = 0) -> cg.Graph:
    rng, n = np.random.default_rng(seed), graph.num_nodes
    tails = rng.integers(0, n, count)
    return cg.Graph(np.column_stack([tails, (tails + rng.integers(1, n, count)) % n]), n)


def lattice(side: int) -> cg.Graph:
    node = np.arange(side * side).reshape(side, side)
    tails, heads = np.r_[node[:-1].flat, node[:, :-1].flat], np.r_[node[1:].flat, node[:, 1:].flat]
    return cg.Graph(np.column_stack([tails, heads]))


def eigsh_unit(*graphs: cg.Graph) -> float:
    """Return the time of SciPy's search for the two lowest eigenvalues of the graphs' union."""
    ends, n = np.concatenate([graph.edges for graph in graphs]).T, graphs[0].num_nodes
    half = sp.csc_array((np.concatenate([graph.weights for graph in graphs]), ends), shape=(n, n))
    matrix = sp.csc_array(laplacian(half + half.T))
    times = [harness.timed(lambda: eigsh(matrix, k=2, sigma=-1e-6)) for _ in range(5)]
    return float(np.median(times))
