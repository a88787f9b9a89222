"""Run every notebook from top to bottom. With --store, keep the outputs in the files."""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
    notebook, begin = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    print(f"{path.name}: {time.perf_counter() - begin:.0f} s", flush=True)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "AccuracyWarning" in output.get("text", ""):
                sys.exit(f"{path.name} warns: {output.text}")
    if "--store" in sys.argv:
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)
