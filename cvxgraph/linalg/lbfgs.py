"""Limited-memory BFGS with a preconditioner, which SciPy's does not take."""

from collections import deque
from collections.abc import Callable, Iterator

from cvxgraph._typing import Floats

_MEMORY = 5
_BACKTRACKS = 25


def descend(
    function: Callable[[Floats], tuple[float, Floats]],
    point: Floats,
    precondition: Callable[[Floats], Floats],
) -> Iterator[Floats]:
    """Yield each new point. Ends when no step descends.

    ``function`` gives a value and a gradient, and was last called at the point that is yielded.
    """
    value, gradient = function(point)
    scaled, size = precondition(gradient), 1.0
    pairs: deque[tuple[Floats, Floats, Floats, float]] = deque(maxlen=_MEMORY)
    while True:
        residual, direction, shares = gradient.copy(), scaled.copy(), []
        for step, turn, scaled_turn, curvature in reversed(pairs):
            shares.append(share := step @ residual / curvature)
            residual -= share * turn
            direction -= share * scaled_turn
        direction *= size
        for step, turn, _, curvature in pairs:
            direction += (shares.pop() - turn @ direction / curvature) * step
        promised, length = float(gradient @ direction), 1.0
        for _ in range(_BACKTRACKS if promised > 0 else 0):
            trial = point - length * direction
            lower, slope = function(trial)
            if lower <= value - 1e-4 * length * promised:
                break
            best = length * promised / (2 * (lower - value + length * promised))
            length *= min(best, 0.5) if best > 0.1 else 0.1
        else:
            function(point)
            return
        new = precondition(slope)
        step, turn, scaled_turn = trial - point, slope - gradient, new - scaled
        if (curvature := float(step @ turn)) > 0:
            pairs.append((step, turn, scaled_turn, curvature))
            size = curvature / float(turn @ scaled_turn)
        yield trial
        point, value, gradient, scaled = trial, lower, slope, new
