"""BFGS from many starts in step, so that one compiled call serves them all.

Optax's and SciPy's line searches follow one start, and stop at a value that is not finite.
"""

from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # values, and their gradients
_LEVEL = 1e-3  # a rise that is not worth a step


def maximise_all(
    objective: Objective, starts: np.ndarray, scales: np.ndarray, iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """The last points and their values. A first step is about as long as `scales`."""
    points = starts
    size = starts.shape[1]
    values, gradients = _finite(objective, points)
    inverse = np.broadcast_to(scales**2, points.shape)[..., None] * np.eye(size)
    reach = np.ones(len(points))
    for _ in range(iterations):
        steps = np.einsum("kij,kj->ki", inverse, gradients)
        lengths = np.linalg.norm(steps / scales, axis=1)
        steps *= np.minimum(1, reach / np.maximum(lengths, 1e-300))[:, None]
        if np.all((steps * gradients).sum(axis=1) < _LEVEL):
            break
        new_values, new_gradients = _finite(objective, points + steps)
        is_higher = new_values > values
        change = gradients - new_gradients
        curvature = (steps * change).sum(axis=1)
        is_curved = is_higher & (curvature > 1e-10)
        inverse[is_curved] = _updated(inverse[is_curved], steps[is_curved], change[is_curved])
        inverse[is_higher & ~is_curved] *= 4
        reach = np.where(
            is_higher, 2 * np.minimum(reach, 2 * lengths), np.minimum(reach, lengths) / 4
        )
        points = np.where(is_higher[:, None], points + steps, points)
        gradients = np.where(is_higher[:, None], new_gradients, gradients)
        values = np.maximum(values, new_values)
    return points, values


def _finite(objective: Objective, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, gradients = (np.asarray(x, float) for x in objective(points))
    is_sound = np.isfinite(values) & np.all(np.abs(gradients) < 1e30, axis=1)
    return np.where(is_sound, values, -np.inf), np.where(is_sound[:, None], gradients, 0)


def _updated(inverse: np.ndarray, steps: np.ndarray, change: np.ndarray) -> np.ndarray:
    ratio = steps / (steps * change).sum(axis=1, keepdims=True)
    moved = np.einsum("kij,kj->ki", inverse, change)
    across = ratio[:, :, None] * moved[:, None, :]
    along = steps + ratio * (change * moved).sum(axis=1, keepdims=True)
    return inverse - across - across.swapaxes(1, 2) + ratio[:, :, None] * along[:, None, :]
