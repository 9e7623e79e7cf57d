"""Preconditioned conjugate gradients on the Laplacian of a list of edges."""

from typing import NamedTuple, Protocol

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.linalg.vectors import dot
from cvxgraph.runtime import deadline
from cvxgraph.runtime.jit import lean, summing

_FEWEST_STEPS = 6  # however late it is


class Edges(NamedTuple):
    tail: Ints
    head: Ints
    conductance: Floats


class Preconditioner(Protocol):
    def add(self, rhs: Floats, factor: float, x: Floats) -> None:
        """Add ``factor * B @ rhs`` to x, where B is symmetric and near the inverse of L."""


def solve(
    edges: Edges,
    preconditioner: Preconditioner,
    residual: Floats,
    tolerance: float,
    max_steps: int,
    equations: Bools | None = None,
) -> tuple[Floats, float]:
    """Iterate until the 1-norm of ``residual``, which starts as the right-hand side, is within
    ``tolerance``. If ``equations`` is given, the other nodes stay at zero.

    Returns the solution, and the mean factor by which a step shrank the residual: 0 if it
    needed none, and 1 if the preconditioner broke down at once.
    """
    solution, direction, image = (np.zeros(residual.size) for _ in range(3))
    previous, steps = np.inf, 0
    first = error = float(np.abs(residual).sum())
    while error > tolerance and steps < max_steps:
        if steps >= _FEWEST_STEPS and deadline.is_late():
            break
        image.fill(0)
        preconditioner.add(residual, 1.0, image)
        energy = dot(residual, image)
        direction *= energy / previous
        direction += image
        curvature = apply(*edges, direction, image)
        if not (energy > 0 and curvature > 0):  # rounding is all that is left
            break
        if equations is not None:
            image *= equations
        error = _advance(energy / curvature, direction, image, solution, residual)
        previous, steps = energy, steps + 1
    if not steps:
        return solution, float(error > tolerance)
    return solution, (error / first) ** (1 / steps)


@lean
def apply(tail: Ints, head: Ints, conductance: Floats, x: Floats, image: Floats) -> float:
    """Write L @ x to ``image``, and return x @ L @ x."""
    image.fill(0.0)
    energy = 0.0
    for edge in range(tail.size):
        rise = x[head[edge]] - x[tail[edge]]
        current = conductance[edge] * rise
        image[head[edge]] += current
        image[tail[edge]] -= current
        energy += current * rise
    return energy


@summing
def _advance(step: float, direction: Floats, image: Floats, x: Floats, residual: Floats) -> float:
    error = 0.0
    for node in range(x.size):
        x[node] += step * direction[node]
        residual[node] -= step * image[node]
        error += abs(residual[node])
    return error
