"""The configs that ship with the package."""

import tomllib
from pathlib import Path


def bundled_configs() -> dict[str, Path]:
    package = Path(__file__).resolve().parent.parent
    # A wheel holds them inside the package, and a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def description(path: Path) -> str:
    return tomllib.loads(path.read_text(encoding="utf-8")).get("description", "")
