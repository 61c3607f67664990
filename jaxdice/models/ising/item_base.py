"""A base for a network of binary items: each item in turn, by logistic regression on those before.

Fitted to the model's own states it is nearly exact, so its weights need no annealing. Flatter and
more extreme versions are mixed in, for the rare states that decide the posterior's tails.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.logistic import logistic_fit
from jaxdice.core.pytrees import pytree

# Each version's share, and the scale and shift that it gives the log-odds.
_SHARES, _SCALES, _SHIFTS = np.array(
    [(0.84, 1.0, 0.0), (0.1, 0.65, 0.0), (0.03, 0.0, 2.2), (0.03, 0.0, -2.2)], np.float32
).T
_MOST_FITTED = 20_000  # states


@pytree
class ItemBase:
    intercepts: jax.Array
    slopes: jax.Array  # (earlier item, later item)

    @classmethod
    def fitted_to(cls, states: np.ndarray) -> "ItemBase":
        patterns, counts = np.unique(states[-_MOST_FITTED:], axis=0, return_counts=True)
        size = states.shape[1]
        rows = np.column_stack([np.ones(len(patterns)), patterns])
        found = np.zeros((size + 1, size))
        for item in range(size):
            own = (rows[:, : item + 1], patterns[:, item], counts)
            found[: item + 1, item] = logistic_fit(*own, precision=0.5)[0]
        return cls(*jax.device_put((found[0].astype(np.float32), found[1:].astype(np.float32))))

    def sample(self, key: jax.Array) -> jax.Array:
        uniforms = jax.random.uniform(key, (len(self.slopes) + 1,), jnp.float32)
        version = jnp.sum(uniforms[0] > np.cumsum(_SHARES)[:-1])
        noise = jnp.log(uniforms[1:] / (1 - uniforms[1:])) - jnp.asarray(_SHIFTS)[version]
        scale = jnp.asarray(_SCALES)[version]

        def draw(logits: jax.Array, item: tuple) -> tuple[jax.Array, jax.Array]:
            is_on = item[1] < scale * logits[item[0]]
            return logits + is_on * item[2], is_on

        items = (jnp.arange(len(self.slopes)), noise, self.slopes)
        return jax.lax.scan(draw, self.intercepts, items)[1].astype(jnp.int8)

    def log_prob(self, state: jax.Array) -> jax.Array:
        x = state.astype(jnp.float32)
        logits = self.intercepts + x @ self.slopes
        terms = []
        for share, scale, shift in zip(_SHARES, _SCALES, _SHIFTS, strict=True):
            own = scale * logits + shift if scale else jnp.full(x.shape, shift)
            terms.append(np.log(share) + (x * own - jax.nn.softplus(own)).sum())
        return jax.nn.logsumexp(jnp.stack(terms))
