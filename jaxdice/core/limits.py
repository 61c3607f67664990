"""Sizes past which jaxdice refuses, before it allocates anything."""

from jaxdice.core.errors import InputError

NODES = 2_000
SITES = 4_000_000
FILE_BYTES = 200_000_000
CONFIG_BYTES = 1_000_000
FORMULA_CHARACTERS = 5_000
COEFFICIENTS = 200
DYAD_COVARIATE_VALUES = 200_000_000
SWEEP_RUNS = 10_000


def check_limit(what: str, size: int, limit: int, fix: str) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,} is past the limit of {limit:,}. {fix}")
