"""An invented road network, for the graph examples."""

import numpy as np
from scipy.spatial import Delaunay

import cvxgraph as cg


def road_network(junctions: int) -> tuple[cg.Graph, np.ndarray, int, int]:
    """Return a planar graph weighted by length, its nodes' positions, and two far-apart nodes."""
    points = np.random.default_rng(1).random((junctions, 2)) * (1.5, 1)
    triangles = np.sort(Delaunay(points).simplices)
    edges = np.unique(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    short = lengths < 3 * np.median(lengths)
    west, east = (int(np.linalg.norm(points - (x, 0.5), axis=1).argmin()) for x in (0.2, 1.3))
    return cg.Graph(edges[short], junctions, weights=lengths[short]), points, west, east
