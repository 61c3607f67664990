"""Run the notebooks in docs/tutorials, and store their output in them.

python -m experiments.run_tutorials [NAME ...]
"""

import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

NOTEBOOKS = sorted((Path(__file__).parent.parent / "docs" / "tutorials").glob("*.ipynb"))


def executed(path):
    """In an empty folder. Progress bars and libraries' warnings are left out."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        options = {"record_timing": False, "coalesce_streams": True, "timeout": 900}
        nbclient.execute(notebook, cwd=folder, **options)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [own for own in cell.outputs if own.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if path.stem in (sys.argv[1:] or [path.stem]):
            nbformat.write(executed(path), path)
