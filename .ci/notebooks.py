"""Run every notebook, or those named, from top to bottom. With --store, keep their outputs."""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellTimeoutError

SECONDS_FOR_A_CELL, ATTEMPTS = 240, 3


def executed(path):
    """The notebook with its outputs. At a widget, client and kernel can each wait for the other."""
    for attempt in range(1, ATTEMPTS + 1):
        notebook = nbformat.read(path, as_version=4)
        try:
            return NotebookClient(
                notebook, timeout=SECONDS_FOR_A_CELL, record_timing=False
            ).execute()
        except CellTimeoutError:
            print(f"{path.name}: a cell timed out in attempt {attempt}", flush=True)
    sys.exit(f"{path.name} does not finish.")


def is_progress_bar(output):
    return output.get("name") == "stderr" and output.text.startswith("\r")


named = [Path(name) for name in sys.argv[1:] if name != "--store"]
for path in named or sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
    begin = time.perf_counter()
    notebook = executed(path)
    print(f"{path.name}: {time.perf_counter() - begin:.0f} s", flush=True)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "AccuracyWarning" in output.get("text", ""):
                sys.exit(f"{path.name} warns: {output.text}")
    if "--store" in sys.argv:
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [each for each in cell.outputs if not is_progress_bar(each)]
        nbformat.write(notebook, path)
