"""Named outcomes, since nothing can be raised from inside `jit`."""

import enum

import jax
import jax.numpy as jnp
import numpy as np


class Status(enum.IntEnum):
    """Why an estimate is NaN, or `OK`."""

    OK = 0
    SKIPPED = 1
    ZERO_WEIGHT = 2
    INFINITE_WEIGHT = 3
    NAN_WEIGHT = 4
    TOO_LONG = 5
    NAN_DENSITY = 6

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The estimate is valid.",
    Status.SKIPPED: "The estimate was not asked for: `where` was false.",
    Status.ZERO_WEIGHT: (
        "A weight was zero, so 1/w is infinite: its whole batch lay outside the model's support. "
        "Use a larger batch, or a base that is more often inside."
    ),
    Status.INFINITE_WEIGHT: (
        "A log-weight was +inf. Check the density for overflow, and that the base covers it."
    ),
    Status.NAN_WEIGHT: "A log-weight was NaN. Check the density and the base at these parameters.",
    Status.TOO_LONG: (
        "A trial needed more than 2**30 weights, or set more records than independent weights can. "
        "Use a stopping law with a lighter tail."
    ),
    Status.NAN_DENSITY: "The prior or the density of the data was NaN or +inf at these parameters.",
}


def weight_status(log_weight: jax.Array) -> jax.Array:
    status = jnp.where(log_weight == -jnp.inf, Status.ZERO_WEIGHT.value, Status.OK.value)
    status = jnp.where(log_weight == jnp.inf, Status.INFINITE_WEIGHT.value, status)
    return jnp.where(jnp.isnan(log_weight), Status.NAN_WEIGHT.value, status).astype(jnp.int32)


def failed_estimates(status_counts: np.ndarray) -> list[str]:
    return [
        f"{status_counts[status]:,} estimates failed. {status.message}"
        for status in Status
        if status > Status.SKIPPED and status_counts[status]
    ]


def count_statuses(statuses: np.ndarray) -> np.ndarray:
    return np.bincount(np.ravel(statuses), minlength=len(Status))
