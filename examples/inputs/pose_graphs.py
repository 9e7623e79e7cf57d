"""Pose graphs, read from a g2o file or generated, split into odometry and loop closures."""

import warnings
from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
from inputs.text import number, read_text
from scipy.spatial import KDTree

import cvxgraph as cg

_NUMBERS = {"EDGE_SE2": 11, "EDGE_SE3:QUAT": 30, "VERTEX_SE2": 4, "VERTEX_SE3:QUAT": 8}


class PoseGraph(NamedTuple):
    """The graphs number the poses in the order of their ``keys``, which are the file's ids."""

    odometry: cg.Graph
    closures: cg.Graph
    positions: np.ndarray
    keys: list[int]


def read_g2o(path: Path) -> PoseGraph:
    """An edge weighs the precision of its rotation. Other kinds of edge are skipped, and named."""
    ends, weights, places, skipped = [], [], {}, Counter()
    for row, line in enumerate(read_text(path).splitlines(), 1):
        tag, *words = line.partition("#")[0].split() or [""]
        if (tag := tag.upper()) not in _NUMBERS:
            skipped.update([tag] if tag and not tag.startswith(("VERTEX", "FIX", "PARAMS")) else [])
            continue
        try:
            if len(words) != _NUMBERS[tag]:
                raise ValueError(f"{tag} needs {_NUMBERS[tag]} numbers")
            values = np.array([number(word) for word in words])
            if tag.startswith("VERTEX"):
                places[_key(words[0])] = values[1:3]
            else:
                ends.append((_key(words[0]), _key(words[1])))
                weights.append(values[-1] if tag == "EDGE_SE2" else _precision(values[-6:]))
        except ValueError as error:
            raise ValueError(f"{path}, line {row}: {error}") from None
    if not ends:
        raise ValueError(f"{path} has no EDGE_SE2 or EDGE_SE3:QUAT lines")
    if skipped:
        kinds = ", ".join(f"{count} {tag}" for tag, count in skipped.most_common(5))
        warnings.warn(f"{path}: skipped lines of other kinds: {kinds}", stacklevel=2)
    keys = sorted({key for pair in ends for key in pair})
    index = {key: pose for pose, key in enumerate(keys)}
    edges = np.array([(index[u], index[v]) for u, v in ends])
    positions = np.array([places.get(key, (np.nan, np.nan)) for key in keys])
    return _split(edges, np.array(weights), positions, keys)


def _key(word: str) -> int:
    """A key can take all 64 bits, as when it holds a robot's letter, and a float keeps only 53."""
    key = Decimal(word)
    if not key.is_finite() or key != int(key):
        raise ValueError(f"the key {word} is not a whole number")
    if key > 2**53 and key.as_tuple().exponent > 0:
        raise ValueError(f"the key {word} has lost its last digits")
    return int(key)


def _precision(triangle: np.ndarray) -> float:
    """Return one precision for a rotation in space, given its information matrix's triangle."""
    return 1.5 / np.trace(np.linalg.inv(triangle[[[0, 1, 2], [1, 3, 4], [2, 4, 5]],]))


def wander(steps: int) -> PoseGraph:
    """A robot that loops around a hall, and recognises places that it has been near."""
    rng, t = np.random.default_rng(0), np.linspace(0, 14 * np.pi, steps)
    positions = np.column_stack([1.5 * np.sin(t + 0.4 * np.sin(0.3 * t)), np.sin(1.31 * t)])
    pairs = KDTree(positions).query_pairs(70 / steps, output_type="ndarray")
    pairs = np.unique(pairs[pairs[:, 1] - pairs[:, 0] > steps // 50], axis=0)
    edges = np.r_[np.column_stack([np.arange(steps - 1), np.arange(1, steps)]), pairs]
    return _split(edges, rng.uniform(50, 150, len(edges)), positions, list(range(steps)))


def _split(
    edges: np.ndarray, weights: np.ndarray, positions: np.ndarray, keys: list[int]
) -> PoseGraph:
    near = np.abs(edges[:, 0] - edges[:, 1]) <= 1
    graphs = (cg.Graph(edges[k], len(positions), weights=weights[k]) for k in (near, ~near))
    return PoseGraph(*graphs, positions, keys)
