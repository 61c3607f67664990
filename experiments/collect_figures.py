"""Copy the figures of finished runs into docs/images, and print the numbers that go with them.

for name in figure1 figure2 figure3 estimators samplers; do jaxdice run $name; done
python -m experiments.collect_figures results
"""

import shutil
import sys
from pathlib import Path

from jaxdice.app.configs.report import describe

FIGURES = {
    "figure1": "error.png",
    "figure2": "traces.png",
    "figure3": "traces.png",
    "estimators": "efficiency.png",
    "methods": "sweep.png",
    "samplers": "sweep.png",
}

for name, figure in FIGURES.items():
    folder = Path(sys.argv[1], name)
    if (folder / "summary.json").exists():
        shutil.copy(folder / figure, Path("docs/images", f"{name}.png"))
        print(f"{name}\n{describe(folder)}\n")
    else:
        print(f"{name} has not been run\n")
