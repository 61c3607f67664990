"""A posterior in the forms of other libraries, which are imported only when asked for.

The group `posterior` holds plain draws, already corrected for signs and weights, so that a tool
that knows of neither is right. The draws as they were made are in the group `signed_draws`.
"""

import importlib
import json
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.core.text import plain
from jaxdice.draws.corrections import Correction
from jaxdice.draws.draws import Draws
from jaxdice.draws.resample import plain_draws
from jaxdice.draws.scored import ScoredDraws
from jaxdice.draws.trials import ChainTrialDraws, TrialDraws

DRAWS_VERSION = 3
_AXES = ("chain", "draw")


def datasets(names: tuple[str, ...], draws: Draws, trustworthy: bool) -> dict[str, Any]:
    """xarray's datasets, by group."""
    import xarray

    signed = {"theta": ((*_AXES, "parameter"), draws.theta), "sign": (_AXES, draws.sign)}
    if draws.log_weight is not None:
        signed["log_weight"] = (_AXES, draws.log_weight)
    in_trials = isinstance(draws, TrialDraws)
    # The oldest version whose readers get the errors right.
    version = DRAWS_VERSION if isinstance(draws, ScoredDraws) else 2 if in_trials else 1
    stamp = {"format_version": version, "inference_library": "jaxdice"}
    layout: dict[str, Any] = {"names": json.dumps(names), "chains_are_trials": int(in_trials)}
    if isinstance(draws, ChainTrialDraws):
        layout |= {"markov_chains": draws.chains, "scale_se": draws.scale_se}
    groups = {"signed_draws": xarray.Dataset(signed, attrs=stamp | layout)}
    if isinstance(draws, ScoredDraws):
        groups["correction"] = _of_correction(draws.correction, stamp)
    if draws.weights().sum() > 0:
        theta = _for_other_tools(draws)
        variables = {name: (_AXES, theta[..., k]) for k, name in enumerate(_variable_names(names))}
        axes = {axis: np.arange(size) for axis, size in zip(_AXES, theta.shape, strict=False)}
        verdict = {"trustworthy": int(trustworthy)}
        groups["posterior"] = xarray.Dataset(variables, axes, stamp | verdict)
    return groups


def _of_correction(correction: Correction, stamp: dict[str, Any]) -> Any:
    """The stand-in's draws, on the scale that the fit worked in, and the trials."""
    import xarray

    variables = {"edges": (("side", "coordinate"), correction.edges)}
    for axes, arrays in ((_AXES, correction.draws), (("trial",), correction.trials)):
        for name, values in arrays._asdict().items():
            variables[name] = ((*axes, "coordinate")[: values.ndim], values)  # type: ignore[assignment]
    settings = {"is_chain": int(correction.is_chain), "scale_se": correction.scale_se}
    return xarray.Dataset(variables, attrs=stamp | settings)


def as_arviz(groups: dict[str, Any]) -> Any:
    import xarray

    try:
        arviz = importlib.import_module("arviz")
    except ImportError:
        raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def summary_frame(parameters: dict[str, dict[str, float]]) -> Any:
    import pandas

    return pandas.DataFrame.from_dict(parameters, orient="index").rename_axis("parameter")


def _for_other_tools(draws: Draws) -> np.ndarray:
    rng = np.random.default_rng(0)
    if draws.log_weight is None:
        return plain_draws(draws, draws.sign.size, rng).reshape(draws.theta.shape)
    # As many as the effective sample size, so that a tool that counts them is not misled.
    ess = np.min([draws.ess(values) for values in np.moveaxis(draws.theta, -1, 0)])
    quarter = int(np.clip(np.nan_to_num(ess), 100, max(draws.sign.size, 100))) // 4
    return rng.permutation(plain_draws(draws, 4 * quarter, rng)).reshape(4, quarter, -1)


def _variable_names(given: tuple[str, ...]) -> list[str]:
    """NetCDF forbids "/" and a name of only dots, and ArviZ reserves the names of its axes."""
    names: list[str] = []
    for name in given:
        name = plain(name).replace("/", "_")
        while name in (*names, *_AXES) or not name.strip("."):
            name += "_"
        names.append(name)
    return names
