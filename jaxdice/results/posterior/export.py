"""A posterior in the forms of other libraries, which are imported only when asked for.

The group `posterior` holds plain draws, already corrected for signs and weights, so that a tool
that knows of neither is right. The draws as they were made are in the group `signed_draws`.
"""

import importlib
import json
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.results.draws.corrections import Correction
from jaxdice.results.draws.draws import Draws
from jaxdice.results.draws.scored import ScoredDraws
from jaxdice.results.posterior.variables import AXES, Variable, safe_names


def stored_groups(names: tuple[str, ...], draws: Draws) -> dict[str, Any]:
    """xarray's datasets that hold the draws as they were made."""
    import xarray

    signed = {"theta": ((*AXES, "parameter"), draws.theta), "sign": (AXES, draws.sign)}
    if draws.log_weight is not None:
        signed["log_weight"] = (AXES, draws.log_weight)
    layout = {"names": json.dumps(names), **draws.layout()}
    coords = {"parameter": safe_names(names)}
    groups = {"signed_draws": xarray.Dataset(signed, coords, _stamp(draws) | layout)}
    if isinstance(draws, ScoredDraws):
        groups["correction"] = _of_correction(draws.correction, _stamp(draws))
    return groups


def plain_groups(
    draws: Draws,
    rows: np.ndarray,
    variables: dict[str, Variable],
    verdict: dict[str, Any],
    divergent: list[int] | None,
) -> dict[str, Any]:
    """ArviZ's `posterior` and `sample_stats`, of these rows. `divergent` are those of NUTS."""
    import xarray

    theta = draws.flat_theta[rows]
    arrays = {
        name: ((*AXES, *variable.coords), theta[..., variable.columns])
        for name, variable in variables.items()
    }
    axes = {axis: np.arange(size) for axis, size in zip(AXES, rows.shape, strict=True)}
    labels = {axis: x for variable in variables.values() for axis, x in variable.coords.items()}
    statistics = {
        name: (AXES, values) for name, values in _sample_stats(draws, rows, divergent).items()
    }
    return {
        "posterior": xarray.Dataset(arrays, axes | labels, _stamp(draws) | verdict),
        "sample_stats": xarray.Dataset(statistics, axes, _stamp(draws)),
    }


def summary_group(parameters: dict[str, dict[str, float]]) -> dict[str, Any]:
    """The run's own figures, which account for signs and weights."""
    renamed = dict(zip(safe_names(list(parameters)), parameters.values(), strict=True))
    return {"summary": summary_frame(renamed).to_xarray()}


def _sample_stats(
    draws: Draws, rows: np.ndarray, divergent: list[int] | None
) -> dict[str, np.ndarray]:
    """A rate is over the draws as they were made, since the last one that was kept. So is
    `diverging`, or thinning would hide most divergences."""
    statistics = {"source_draw": rows}
    if draws.log_weight is not None:
        statistics["log_weight"] = draws.log_weight.ravel()[rows]
    chains = draws.chain_rows()
    order = np.arange(draws.sign.size) if chains is None else chains.ravel()
    ends = np.argsort(order)[rows.ravel()] + 1
    starts = np.minimum(np.append(0, ends[:-1]), ends - 1)
    ends[-1] = len(order)

    def rate(flags: np.ndarray) -> np.ndarray:
        totals = np.append(0, np.cumsum(flags))
        return ((totals[ends] - totals[starts]) / (ends - starts)).reshape(rows.shape)

    if draws.of_trials is draws:  # or else the signs are not those of the draws
        statistics["negative_rate"] = rate(draws.sign.ravel()[order] < 0)
    if chains is not None:
        theta = draws.flat_theta[order]
        statistics["acceptance_rate"] = rate((theta != np.roll(theta, 1, axis=0)).any(axis=1))
    if divergent is not None:
        statistics["diverging"] = rate(np.isin(order, divergent)) > 0
    return statistics


def _stamp(draws: Draws) -> dict[str, Any]:
    return {"format_version": draws.format_version, "inference_library": "jaxdice"}


def _of_correction(correction: Correction, stamp: dict[str, Any]) -> Any:
    """The surrogate's draws, on the scale that the fit worked in, and the trials."""
    import xarray

    variables = {"edges": (("side", "coordinate"), correction.edges)}
    for axes, arrays in ((AXES, correction.draws), (("trial",), correction.trials)):
        for name, values in arrays._asdict().items():
            variables[name] = ((*axes, "coordinate")[: values.ndim], values)  # type: ignore[assignment]
    settings = {"is_chain": int(correction.is_chain), "scale_se": correction.scale_se}
    return xarray.Dataset(variables, attrs=stamp | settings)


def import_arviz() -> Any:
    try:
        return importlib.import_module("arviz")
    except ImportError:
        raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None


def on_separate_axes(groups: dict[str, Any]) -> dict[str, Any]:
    """The draws as they were made are not in ArviZ's chains, and a choice of those skips them."""
    axes = {axis: f"signed_{axis}" for axis in AXES}
    made = {"signed_draws", "correction"} & set(groups)
    return groups | {name: groups[name].rename(axes) for name in made}


def as_arviz(groups: dict[str, Any]) -> Any:
    import xarray

    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def summary_frame(parameters: dict[str, dict[str, float]]) -> Any:
    import pandas

    return pandas.DataFrame.from_dict(parameters, orient="index").rename_axis("parameter")
