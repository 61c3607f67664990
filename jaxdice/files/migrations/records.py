"""What the run.json and the summary of a run mean, if 0.5.0 or earlier began it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxdice.core.errors import shown

Record = dict[str, Any]
EARLIER_PRIOR = "earlier_prior"  # marks the record of a later run that keeps it


def began_before_0_6(record: Record | None) -> bool:
    """Going on with a run does not change that."""
    if record is None:
        return False
    major, minor = record["versions"]["jaxdice"].split(".")[:2]
    return (int(major), int(minor)) < (0, 6)


def keeps_earlier_prior(record: Record | None) -> bool:
    """As every member does of a sweep that began before 0.6.0, whenever it starts."""
    return began_before_0_6(record) or bool(record and record.get(EARLIER_PRIOR))


def goes_on_with(
    prior: Record, record: Record | None, *, is_finished: bool, overwrite: bool
) -> bool:
    """Up to 0.5.0, a command wrote its default prior into the config. Is this such a run, which the
    same command should take up?"""
    if record is None or not began_before_0_6(record) or record.get("is_open"):
        return False
    is_replaced = overwrite and (is_finished or not record.get("overwrites"))
    return not is_replaced and record["identity"]["config"].get("prior") == prior


def names_in(summary: Record) -> list[str]:
    """Up to 0.3.0, only the summary kept the labels of a result."""
    return list(
        summary.get("parameters") or dict.fromkeys(x["estimator"] for x in summary["table"])
    )


def doubt_of_term(
    term: str, table: Any, stored_bases: Iterable[np.ndarray], *, has_code: bool
) -> str | None:
    """In words, if the attribute of a term that was not hashed has changed, or may have."""
    if tables := [x for x in stored_bases if x.ndim and x.shape == np.shape(table)]:
        is_same = any(np.allclose(x, table, 1e-5, 0) for x in tables)
        return None if is_same else "the data or the model has changed since"
    if has_code:  # whose record holds the density of the data, and so their statistics
        return None
    return (
        f"the release that made it kept no record of the attribute in {shown(term)}, which may "
        "have changed since"
    )
