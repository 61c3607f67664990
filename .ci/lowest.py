"""Print each requirement of the package at the lowest version that it declares."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["arviz"] + extras["numpyro"]:
    print(requirement.replace(">=", "==", 1))
