"""The folder of one run: who may write in it, and whether it is new, unfinished or finished."""

import contextlib
import importlib.metadata
import itertools
import json
import math
import platform
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax

import jaxdice
from jaxdice.core.errors import StorageError, shown
from jaxdice.core.sharding import on_first_host
from jaxdice.storage.atomic import read_json, storage_errors, write_json

FORMAT_VERSION = 1
RUN_FILE = "run.json"
SUMMARY_FILE = "summary.json"  # written last, so it marks a finished run
CHECKPOINTS = "checkpoints"
RUNS = "runs"
_OUTPUTS = (
    SUMMARY_FILE,
    *("draws.nc", "table.csv", "config.toml", "missing_ties.csv", "pairs.csv", "network.png"),
    *("posterior.png", "traces.png", "fit.png", "sweep.png", "error.png", "efficiency.png"),
)


@contextlib.contextmanager
def claim(
    folder: Path, identity: dict[str, Any], *, overwrite: bool, code: Sequence[dict] = ()
) -> Iterator[bool]:
    """Hold the folder for the run that `identity` and its imported `code` describe. Yields whether
    it is finished."""
    lock = filelock.FileLock(folder / ".lock", timeout=0)

    def enter() -> bytes:
        with storage_errors(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise StorageError(
                    f"Another run is using {folder}. Wait for it, or choose another out=."
                ) from None
            if overwrite:
                clear(folder)
            _register(folder, json.loads(json.dumps(identity)), code)
        return b"finished" * (folder / SUMMARY_FILE).exists()

    try:
        yield bool(on_first_host(enter))
    finally:
        lock.release()


def clear(folder: Path) -> None:
    """Remove what jaxdice wrote, and nothing else."""
    for name in _OUTPUTS:
        (folder / name).unlink(missing_ok=True)
    drop_checkpoints(folder)
    for run in (folder / RUNS).glob(f"*/{RUN_FILE}"):
        clear(run.parent)
        (run.parent / ".lock").unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            run.parent.rmdir()
    (folder / RUN_FILE).unlink(missing_ok=True)


def drop_checkpoints(folder: Path) -> None:
    steps = folder / CHECKPOINTS
    if all(path.name.startswith("step-") for path in steps.glob("*")):
        shutil.rmtree(steps, ignore_errors=True)
    for path in steps.glob("step-*.npz*"):
        path.unlink()


def _register(folder: Path, identity: dict[str, Any], code: Sequence[dict]) -> None:
    choices = "Choose another out=, or pass overwrite=True to discard it."
    if (folder / RUN_FILE).exists():
        stored = read_json(folder / RUN_FILE, FORMAT_VERSION)
        state = "finished" if (folder / SUMMARY_FILE).exists() else "unfinished"
        if changes := _differences(stored.get("identity"), identity, ""):
            raise StorageError(
                f"{folder} holds a run, {state}, and the config or data has changed since: "
                f"{'; '.join(changes[:4])}. {choices}"
            )
        # Releases up to 0.2.0 kept no record of the code.
        if not all(map(_is_same_code, stored.get("code", ()), code)):
            raise StorageError(
                f"{folder} holds a run, {state}, and the code of its imported model has changed "
                f"since: the density, base, kernel, prior or start. {choices}"
            )
        return
    for name in (name for name in (*_OUTPUTS, CHECKPOINTS) if (folder / name).exists()):
        raise StorageError(f"{folder} already holds {name}, which is not from this run. {choices}")
    packages = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")
    }
    record = {
        "format_version": FORMAT_VERSION,
        "identity": identity,
        "code": list(code),
        "versions": {
            "jaxdice": jaxdice.__version__,
            "python": platform.python_version(),
            **packages,
        },
        "backend": jax.default_backend(),
        "devices": jax.device_count(),
    }
    write_json(folder / RUN_FILE, record)


def _is_same_code(old: dict, new: dict) -> bool:
    if old["setting"] == new["setting"] and old["programs"] != new["programs"]:
        return False
    pairs = itertools.zip_longest(old["values"], new["values"], fillvalue=math.nan)
    return all(math.isclose(*pair, rel_tol=1e-3, abs_tol=1e-3) for pair in pairs)


def _differences(old: Any, new: Any, key: str) -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        names = dict.fromkeys([*old, *new])
        return [
            c for n in names for c in _differences(old.get(n), new.get(n), f"{key}.{n}".strip("."))
        ]
    return [] if old == new else [f"{key or 'it'} was {shown(old)} and is now {shown(new)}"]
