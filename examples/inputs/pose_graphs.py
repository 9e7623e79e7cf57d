"""Pose graphs, read from a g2o file or generated, split into odometry and loop closures."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

import cvxgraph as cg

_NUMBERS = {"EDGE_SE2": 11, "EDGE_SE3:QUAT": 30, "VERTEX_SE2": 4, "VERTEX_SE3:QUAT": 8}


class PoseGraph(NamedTuple):
    odometry: cg.Graph
    closures: cg.Graph
    positions: np.ndarray


def read_text(path: Path) -> str:
    raw = Path(path).read_bytes()
    return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")


def read_g2o(path: Path) -> PoseGraph:
    """An edge weighs the precision of its rotation. Other kinds of line are skipped."""
    ends, weights, places = [], [], {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        tag, *words = line.partition("#")[0].split() or [""]
        if tag not in _NUMBERS:
            continue
        try:
            values = np.array(words, dtype=float).reshape(_NUMBERS[tag])
        except ValueError:
            raise ValueError(
                f"{path}, line {number}: {tag} needs {_NUMBERS[tag]} numbers"
            ) from None
        if tag.startswith("VERTEX"):
            places[int(values[0])] = values[1:3]
            continue
        ends.append(values[:2].astype(int))
        rotation = values[-6:][[[0, 1, 2], [1, 3, 4], [2, 4, 5]],]
        weights.append(values[-1] if tag == "EDGE_SE2" else 1.5 / np.trace(np.linalg.inv(rotation)))
    if not ends:
        raise ValueError(f"{path} has no EDGE_SE2 or EDGE_SE3:QUAT lines")
    poses, edges = np.unique(ends, return_inverse=True)
    positions = np.array([places.get(pose, (np.nan, np.nan)) for pose in poses])
    return _split(edges.reshape(-1, 2), np.array(weights), positions)


def wander(steps: int) -> PoseGraph:
    """A robot that loops around a hall, and recognises places that it has been near."""
    rng, t = np.random.default_rng(0), np.linspace(0, 14 * np.pi, steps)
    positions = np.column_stack([1.5 * np.sin(t + 0.4 * np.sin(0.3 * t)), np.sin(1.31 * t)])
    pairs = KDTree(positions).query_pairs(70 / steps, output_type="ndarray")
    pairs = np.unique(pairs[pairs[:, 1] - pairs[:, 0] > steps // 50], axis=0)
    edges = np.r_[np.column_stack([np.arange(steps - 1), np.arange(1, steps)]), pairs]
    return _split(edges, rng.uniform(50, 150, len(edges)), positions)


def _split(edges: np.ndarray, weights: np.ndarray, positions: np.ndarray) -> PoseGraph:
    near = np.abs(edges[:, 0] - edges[:, 1]) <= 1
    graphs = (cg.Graph(edges[k], len(positions), weights=weights[k]) for k in (near, ~near))
    return PoseGraph(*graphs, positions)
