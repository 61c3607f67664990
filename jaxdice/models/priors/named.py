"""A prior whose entries are labelled, matched to the parameters by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.distributions import Normal, Uniform, total_log_prob
from jaxdice.core.labels import Labels, in_order, is_pandas, labels_of, matching_order

_WHOSE = "the parameters"


@dataclasses.dataclass(frozen=True)
class ByEntry:
    """A distribution of its own for each entry of a vector."""

    parts: tuple[Any, ...]

    def log_prob(self, value: jax.Array) -> jax.Array:
        value = jnp.asarray(value)
        terms = [
            jnp.vectorize(lambda x, part=part: total_log_prob(part, x))(value[..., entry])
            for entry, part in enumerate(self.parts)
        ]
        return jnp.stack(terms, axis=-1)


def prior_by_name(prior: Any, names: Labels | None, start: Any = None) -> Any:
    """`names` are those of theta's entries, if it has any. `start` is theta as the user gave it."""
    if isinstance(prior, Normal | Uniform):
        return _in_order(prior, names)
    if not isinstance(prior, Mapping) and not is_pandas(prior):
        return prior
    if isinstance(start, Mapping):  # a prior for each of its keys
        matching_order(labels_of(prior) or (), labels_of(start), "the prior", _WHOSE)
        return {key: prior_by_name(prior[key], labels_of(x), x) for key, x in start.items()}
    if names is None:
        return prior
    parts = list(in_order(prior, names, "the prior", _WHOSE))
    return ByEntry(tuple(parts)) if all(hasattr(part, "log_prob") for part in parts) else prior


def _in_order(prior: Normal | Uniform, names: Labels | None) -> Normal | Uniform:
    if prior.labels is None:
        return prior
    order = np.array(matching_order(prior.labels, names, "the prior", _WHOSE))
    ordered = jax.tree.map(lambda x: x[order] if jnp.size(x) == len(order) else x, prior)
    return dataclasses.replace(ordered, labels=None)
