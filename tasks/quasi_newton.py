"""L-BFGS on many independent problems at once, each with a line search of its own."""

from collections.abc import Callable

import numpy as np

_HISTORY = 24
_PATIENCE = 12
_ENOUGH_DECREASE, _ENOUGH_CURVATURE = 1e-4, 0.9


def minimized(
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    evaluations: int,
    tolerance: float,
) -> np.ndarray:
    """Rows of lower cost. ``function`` gives each row's cost and gradient; NaN counts as too far.

    It ends when no row has gained ``tolerance`` for some time. The line search bisects for the weak
    Wolfe conditions, which also serves costs with kinks (Lewis and Overton, 2013).
    """
    x, rows = start.copy(), len(start)
    with np.errstate(all="ignore"):
        cost, slope = function(x)
        moves, changes = np.zeros((2, rows, _HISTORY, x.shape[1]))
        direction = _direction(slope, moves, changes)
        length, low, high = np.ones(rows), np.zeros(rows), np.full(rows, np.inf)
        best, lowest, record = x.copy(), cost.copy(), [cost.copy()]
        for _ in range(evaluations):
            trial = x + length[:, None] * direction
            new_cost, new_slope = function(trial)
            is_lowest = new_cost < lowest
            best[is_lowest], lowest[is_lowest] = trial[is_lowest], new_cost[is_lowest]
            descent = _dot(slope, direction)
            is_lower = new_cost <= cost + _ENOUGH_DECREASE * length * descent
            is_lower &= np.isfinite(new_slope).all(-1)
            done = is_lower & (_dot(new_slope, direction) >= _ENOUGH_CURVATURE * descent)
            low, high = np.where(is_lower, length, low), np.where(is_lower, high, length)
            length = np.where(
                np.isinf(high), 4 * length, np.where(low > 0, low + high, high / 2) / 2
            )
            if done.any():
                for past, new in ((moves, trial - x), (changes, new_slope - slope)):
                    past[done] = np.concatenate([past[done, 1:], new[done, None]], axis=1)
                x[done], cost[done], slope[done] = trial[done], new_cost[done], new_slope[done]
                direction[done] = _direction(slope[done], moves[done], changes[done])
                length[done], low[done], high[done] = 1, 0, np.inf
            record.append(lowest.copy())
            if len(record) > _PATIENCE and not (record[-1 - _PATIENCE] - lowest > tolerance).any():
                break
    return best


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def _direction(slope: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The two loops of L-BFGS, as two triangular systems. Unused history is zero."""
    products = moves @ changes.swapaxes(1, 2)
    curvatures = products.diagonal(axis1=1, axis2=2)
    upper = np.triu(products, 1) + np.where(curvatures > 0, curvatures, 1)[..., None] * np.eye(
        _HISTORY
    )
    first = np.linalg.solve(upper, moves @ slope[..., None])
    rest = slope[..., None] - changes.swapaxes(1, 2) @ first
    cautious = 0.1 / np.maximum(np.linalg.norm(slope, axis=-1), 0.1)
    latest = curvatures[:, -1] / _dot(changes[:, -1], changes[:, -1])
    rest *= np.where(curvatures[:, -1] > 0, latest, cautious)[:, None, None]
    second = np.linalg.solve(upper.swapaxes(1, 2), curvatures[..., None] * first - changes @ rest)
    return np.nan_to_num(-(rest + moves.swapaxes(1, 2) @ second)[..., 0])
