"""Saved results: summary.json, and draws.nc for ArviZ.

The `posterior` group holds plain draws, already corrected for signs and weights, so that a tool
that knows of neither is right. The draws as they were made are in the group `signed_draws`.
"""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError, StorageError
from jaxdice.core.text import plain
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.resample import plain_draws
from jaxdice.posterior.result import FORMAT_VERSION, Posterior
from jaxdice.readers.decoding import PathLike
from jaxdice.storage.atomic import check_version, read_json, write_bytes, write_json
from jaxdice.storage.workspace import SUMMARY_FILE

DRAWS_FILE = "draws.nc"
_AXES = ("chain", "draw")


def save_posterior(posterior: Posterior, folder: PathLike, *, overwrite: bool = False) -> None:
    """Write draws.nc and summary.json, which `jaxdice report` and `jaxdice compare` read."""
    folder = Path(folder)
    if not overwrite and any((folder / name).exists() for name in (SUMMARY_FILE, DRAWS_FILE)):
        raise StorageError(
            f"{folder} already holds results. Choose another, or set overwrite=True."
        )
    write_draws(posterior, folder)
    write_json(folder / SUMMARY_FILE, posterior.summary())


def load_results(folder: PathLike) -> dict[str, Any]:
    """The summary of any finished run. That of a sweep or a variance study has a `table`."""
    return read_json(_as_folder(folder) / SUMMARY_FILE, FORMAT_VERSION)


def load_posterior(folder: PathLike) -> Posterior:
    import xarray

    summary, path = load_results(folder), _as_folder(folder) / DRAWS_FILE
    if summary.get("kind") != "posterior":
        raise InputError(f"{folder} holds no single posterior. Those of a sweep are under runs/.")
    try:
        with xarray.open_dataset(path, group="signed_draws", engine="h5netcdf") as stored:
            check_version(path, stored.attrs["format_version"], FORMAT_VERSION)
            log_weight = stored["log_weight"].values if "log_weight" in stored else None
            draws = Draws(stored["theta"].values, stored["sign"].values, log_weight)
            names = tuple(json.loads(stored.attrs["names"]))
        verdict = (summary["trustworthy"], tuple(summary["warnings"]), summary["details"])
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise StorageError(
            f"{path} is missing or damaged ({error}). Restore it, or run again."
        ) from None
    return Posterior(names, draws, *verdict)


def write_draws(posterior: Posterior, folder: Path) -> None:
    import xarray

    draws = posterior.draws
    signed = {"theta": ((*_AXES, "parameter"), draws.theta), "sign": (_AXES, draws.sign)}
    if draws.log_weight is not None:
        signed["log_weight"] = (_AXES, draws.log_weight)
    stamp = {"format_version": FORMAT_VERSION, "inference_library": "jaxdice"}
    attributes = stamp | {"names": json.dumps(posterior.names)}
    groups = {"signed_draws": xarray.Dataset(signed, attrs=attributes)}
    if draws.weights().sum() > 0:
        theta = _for_other_tools(posterior)
        variables = {
            name: (_AXES, theta[..., k]) for k, name in enumerate(_variable_names(posterior))
        }
        coordinates = {
            axis: np.arange(size) for axis, size in zip(_AXES, theta.shape, strict=False)
        }
        verdict = {"trustworthy": int(posterior.trustworthy)}
        groups["posterior"] = xarray.Dataset(variables, coordinates, stamp | verdict)
    buffer = io.BytesIO()
    xarray.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    write_bytes(folder / DRAWS_FILE, buffer.getvalue())


def _for_other_tools(posterior: Posterior) -> np.ndarray:
    draws = posterior.draws
    if draws.log_weight is None:
        return plain_draws(draws, draws.sign.size, np.random.default_rng(0)).reshape(
            draws.theta.shape
        )
    # As many as the effective sample size, so that a tool that counts them is not misled.
    quarter = int(np.clip(np.nan_to_num(posterior.ess.min()), 100, max(draws.sign.size, 100))) // 4
    return posterior.sample(4 * quarter).reshape(4, quarter, -1)


def _variable_names(posterior: Posterior) -> list[str]:
    """NetCDF forbids "/", and ArviZ reserves the names of its axes."""
    names: list[str] = []
    for name in posterior.names:
        name = plain(name).replace("/", "_")
        while name in (*names, *_AXES):
            name += "_"
        names.append(name)
    return names


def _as_folder(path: PathLike) -> Path:
    return Path(path).parent if Path(path).name == SUMMARY_FILE else Path(path)
