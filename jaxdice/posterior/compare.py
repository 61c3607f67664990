"""Bayes factors between fits of the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.posterior.result import Posterior


def compare(fits: Mapping[str, Posterior]) -> list[dict[str, Any]]:
    """One row for each fit, best first. Probabilities assume equal prior odds."""
    if len(fits) < 2:
        raise InputError("A comparison needs at least two different fits.")
    evidence = {}
    for name, fit in fits.items():
        if fit.log_evidence is None:
            raise InputError(
                f"{shown(name)} has no evidence, which only importance sampling gives. Fit it "
                "again with --method importance."
            )
        evidence[name] = fit.log_evidence
    best = max(evidence, key=lambda name: evidence[name]["estimate"])
    for name, fit in fits.items():
        if fit.details.get("data_fingerprint") != fits[best].details.get("data_fingerprint"):
            raise InputError(
                f"{shown(name)} and {shown(best)} were fitted to different data, so they have no "
                "Bayes factor. Fit both to the same nodes and ties, isolates included."
            )
    gaps = {
        name: value["estimate"] - evidence[best]["estimate"] for name, value in evidence.items()
    }
    total = np.exp(list(gaps.values())).sum()
    return [
        {
            "fit": name,
            "log_evidence": evidence[name]["estimate"],
            "log_bayes_factor": gaps[name],
            "se": float(np.hypot(evidence[name]["se"], evidence[best]["se"])) * (name != best),
            "probability": float(np.exp(gaps[name]) / total),
            "trustworthy": fits[name].trustworthy,
        }
        for name in sorted(gaps, key=lambda name: -gaps[name])
    ]
