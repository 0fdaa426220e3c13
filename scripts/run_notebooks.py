"""Run the notebooks (or those named). With --write, store their outputs."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
os.environ.pop("MPLBACKEND", None)  # Any other backend would leave the figures out.

for path in [Path(name) for name in sys.argv[1:] if name != "--write"] or sorted(FOLDER.glob("*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
    for cell in notebook.cells:
        if "outputs" in cell:  # Logs and warnings would store the paths of whoever ran the notebook.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if "--write" in sys.argv:
        nbformat.write(notebook, path)
