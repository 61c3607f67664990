"""How much of Z a model's chains miss, because a few entries at a time have a far phase."""

from collections.abc import Callable

import jax
import numpy as np

from jaxdice.core.pytrees import PyTree, take
from jaxdice.models.model import Model

MOST_TRAPPED = 0.01  # of Z, on average over thetas
TRAPPED = (
    "A degree term gives single nodes a far phase: at some of these parameters a node would have "
    "quite another degree, such as none, which chains do not reach."
)
_MOST_OBSERVATIONS = 8  # which stand for their group


def trapped_share(
    model: Model, state: PyTree, thetas: np.ndarray, unravel: Callable, sweeps: float
) -> float:
    """For chains of this length from this state, on average over the flat thetas."""
    theta = unravel(thetas[0])
    if all(type(group.model).traps is Model.traps for group in model.groups(theta)):
        return 0.0
    kept = np.ones(len(thetas))
    for place, group in enumerate(model.groups(theta, state)):
        rows = np.unique(np.linspace(0, group.size - 1, _MOST_OBSERVATIONS).astype(int))
        for row in rows:
            if (traps := group.model.traps(take(group.states, row))) is None:
                break
            params = thetas
            if group.model is not model:
                params = jax.vmap(lambda x, k=place: model.groups(unravel(x))[k].params)(thetas)
                params = np.asarray(params, float)[:, 0 if group.is_shared else row]
            kept *= (1 - traps(params, sweeps)) ** (group.size / len(rows))
    return float(1 - kept.mean())
