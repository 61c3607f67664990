"""Exact log Z and exact samples of a narrow lattice, by transfer matrix, in float64.

Sites enter one at a time. The message holds the total weight of the past for each configuration of
the frontier, whose oldest spin is its highest bit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdice.core.limits import check_limit

MAX_WIDTH = 20  # a row has 2**width states
_SPIN = np.array([-1.0, 1.0])


class Strip(NamedTuple):
    """Per cell of a (length, width) lattice, with a last axis of parameter values."""

    field: np.ndarray
    to_previous: np.ndarray  # coupling to the cell before it in its row
    to_above: np.ndarray
    transposed: bool


def as_strip(
    shape: tuple[int, ...], bonds: np.ndarray, fields: np.ndarray, couplings: np.ndarray
) -> Strip:
    """From fields (sites, values) and couplings (bonds, values)."""
    check_limit(
        "The lattice's shorter side", min(shape), MAX_WIDTH, "Estimate Z with reciprocal_z instead."
    )
    is_vertical = bonds[:, 1] - bonds[:, 0] == shape[1]
    to_left, to_above = np.zeros((2, *fields.shape))
    to_left[bonds[~is_vertical, 1]] = couplings[~is_vertical]
    to_above[bonds[is_vertical, 1]] = couplings[is_vertical]
    field, to_left, to_above = (a.reshape(*shape, -1) for a in (fields, to_left, to_above))
    if shape[1] <= shape[0]:
        return Strip(field, to_left, to_above, False)
    return Strip(field.swapaxes(0, 1), to_above.swapaxes(0, 1), to_left.swapaxes(0, 1), True)


def log_z(strip: Strip) -> np.ndarray:
    """Every cell counts as a free spin, masked ones included."""
    return sum((log_scale for _, log_scale in _messages(strip)), np.zeros(strip.field.shape[-1]))


def sample(strip: Strip, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw the last frontier, then each spin that left it, going backwards."""
    length, width, _ = strip.field.shape
    check_limit(
        "Numbers held for exact samples",
        length * width * 2**width,
        2**28,
        "Use the model's exact_samples, which couples from the past.",
    )
    messages = [message[:, 0] for message, _ in _messages(strip)]
    frontier = rng.choice(2**width, count, p=messages[-1] / messages[-1].sum())
    spins = np.empty((count, length * width), np.int8)
    for site in reversed(range(length * width)):
        spins[:, site] = _SPIN[frontier & 1]
        if site:
            candidates = (frontier >> 1)[:, None] + [0, 2 ** (width - 1)]
            pull = strip.to_above.ravel()[site] * spins[:, site, None] * _SPIN
            weights = messages[site - 1][candidates] * np.exp(pull)
            frontier = candidates[np.arange(count), 1 * _is_second(weights, rng)]
    lattices = spins.reshape(count, length, width)
    return lattices.swapaxes(1, 2) if strip.transposed else lattices


def _is_second(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.random(len(weights)) * weights.sum(axis=1) < weights[:, 1]


def _messages(strip: Strip) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """After each site: the message, summing to one, and the logarithm of what was divided out."""
    _, width, values = strip.field.shape
    message = np.zeros((2**width, values))
    message[0] = 1
    previous = _SPIN[np.arange(2 ** (width - 1)) & 1, None]
    for field, beside, above in zip(*(a.reshape(-1, values) for a in strip[:3]), strict=True):
        down, up = message.reshape(2, -1, values)
        peak = np.abs(field) + np.abs(beside)
        agree = np.exp(above - np.abs(above))
        differ = np.exp(-above - np.abs(above))
        pull = field + beside * previous[:2]
        extended = np.stack([down * agree + up * differ, down * differ + up * agree], axis=1)
        factors = np.exp(pull[:, None] * _SPIN[:, None] - peak)
        message = (extended.reshape(-1, *factors.shape) * factors).reshape(-1, values)
        total = message.sum(axis=0)
        message /= total
        yield message, np.log(total) + peak + np.abs(above)
