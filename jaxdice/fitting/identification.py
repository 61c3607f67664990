"""Whether data can tell a model's coefficients apart, judged from conditional log-odds."""

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.fitting.problem import Problem


def check_identified(problem: Problem) -> list[str]:
    """Raise if terms are collinear. Return a warning for each statistic at its extreme."""
    model = problem.model
    design, names = problem.design(), model.parameter_names()
    if design is None or names is None:
        return []
    rows, outcomes, *_ = design
    gram = rows.T @ rows
    # Terms may be collinear near the data alone, so other networks get a say before a refusal.
    for probe in model.probe_states() if _collinear(gram).any() else []:
        if not _collinear(gram).any():
            break
        more = model.conditional_design(probe)
        gram = gram if more is None else gram + more[0].T @ more[0]
    involved = [shown(name) for name, flag in zip(names, _collinear(gram), strict=True) if flag]
    if len(involved) == 1:
        raise InputError(
            f"The statistic {involved[0]} hardly ever changes, so no data can tell its "
            "coefficient. Remove it; if it is a level of a factor, choose others with levels=."
        )
    if involved:
        raise InputError(
            f"The terms {', '.join(involved)} are collinear: one is a combination of the others, "
            "so no data can tell them apart. Remove one of them."
        )
    after_toggle = rows * np.where(outcomes, -1, 1)[:, None]
    return [
        f"The statistic {shown(name)} is at its {extreme}: no single change to the data would "
        f"{verb} it. Its coefficient may be bounded only by the prior. Remove the term, or choose "
        "an informative prior."
        for name, changes in zip(names, after_toggle.T, strict=True)
        for extreme, verb, beyond in (("minimum", "lower", -changes), ("maximum", "raise", changes))
        if beyond.max() < 1e-9 and (extreme == "minimum" or changes.any())
    ]


def _collinear(gram: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, axes = np.linalg.eigh(gram / np.outer(scale, scale))
    return np.linalg.norm(axes[:, values < 1e-10], axis=1) > 1e-3
