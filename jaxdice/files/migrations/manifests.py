"""Releases up to 0.3.0 kept no manifest. Their summaries tell which files they wrote."""

import contextlib
import tomllib
from pathlib import Path
from typing import Any

_PNG = b"\x89PNG"


def files_of_run(folder: Path, record: dict[str, Any], summary: dict[str, Any]) -> list[str]:
    if "identity" not in record or "overwrites" in record:
        return []
    details = summary.get("details", {})
    kind = summary.get("kind")
    has_chains = "r_hat" in str(summary.get("parameters") or summary.get("table"))
    expected = {
        "posterior.png": kind == "posterior" and _PNG,
        "traces.png": has_chains and _PNG,
        "network.png": "pairs" in details and _PNG,
        "fit.png": "goodness_of_fit" in details and _PNG,
        "error.png": kind == "variance" and _PNG,
        "efficiency.png": kind == "variance" and _PNG,
        "sweep.png": kind == "sweep" and _PNG,
        "pairs.csv": _header(details.get("pairs")),
        "missing_ties.csv": _header(details.get("missing_ties")),
        "table.csv": _header(summary.get("table")),
    }
    names = [
        name
        for name, start in expected.items()
        if start and (folder / name).is_file() and (folder / name).read_bytes().startswith(start)
    ]
    return names + ["config.toml"] * _is_saved_config(folder / "config.toml", record["identity"])


def _header(rows: list[dict] | None) -> bytes | None:
    return ",".join(rows[0]).encode() if rows else None


def _is_saved_config(path: Path, identity: dict[str, Any]) -> bool:
    with contextlib.suppress(OSError, ValueError):
        text = path.read_text()
        settings = tomllib.loads(text) | {"description": "", "max_memory_gb": None}
        has_comments = any(line.startswith("#") for line in text.splitlines())
        return settings == identity.get("config", {}) | {"max_memory_gb": None} and not has_comments
    return False
