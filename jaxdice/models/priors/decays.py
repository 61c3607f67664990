"""Priors for a model with decays, which must not be negative."""

from typing import Any

import jax
import numpy as np

from jaxdice.core.distributions import Exponential, Normal, Uniform
from jaxdice.core.errors import InputError, shown
from jaxdice.core.labels import Labels, labels_of
from jaxdice.models.priors.named import ByEntry, prior_by_name
from jaxdice.models.priors.prior import Prior


def with_decays(prior: Any, names: Labels, decays: list[int]) -> Any:
    """A prior that speaks only of the coefficients leaves each decay its default."""
    if not decays:
        return prior
    others = tuple(name for place, name in enumerate(names) if place not in decays)
    if not _is_of_coefficients(prior, others):
        return prior
    prior = prior_by_name(prior, others)
    if isinstance(prior, ByEntry):
        parts = iter(prior.parts)
    else:
        spread = jax.tree.map(lambda x: np.broadcast_to(x, len(others)), prior)
        parts = (jax.tree.map(lambda x, k=k: float(x[k]), spread) for k in range(len(others)))
    return ByEntry(tuple(Exponential() if k in decays else next(parts) for k in range(len(names))))


def require_no_negative_decay(
    prior: Prior, thetas: np.ndarray, names: Labels, decays: list[int]
) -> None:
    """At any of these thetas."""
    for place in decays:
        below = np.where(np.arange(len(names)) == place, -1e-3, thetas)
        if np.isfinite(jax.vmap(prior)(below)).any():
            raise InputError(
                f"The prior lets {shown(names[place])} be negative. Give it a prior on positive "
                "values; or give a prior for the coefficients alone, and it keeps Exponential(1)."
            )


def _is_of_coefficients(prior: Any, names: Labels) -> bool:
    if isinstance(prior, Normal | Uniform):
        return max(map(np.size, jax.tree.leaves(prior))) in (1, len(names))
    parts = list(prior.values()) if isinstance(prior, dict) else []
    return set(labels_of(prior) or ()) == set(names) and all(hasattr(x, "log_prob") for x in parts)
