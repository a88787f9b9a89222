"""Run the code blocks of the README and of every page in docs/, or of the pages that are named.

The README runs in the present folder, and its commands make the .venv that the rest then use. Each
other page runs in an empty folder, as it would for a user without a clone. A page's Python blocks
run as one script, after its commands. A TOML or CSV block is written to the file that its first
line names. A picture in docs/figures/PAGE/ must be one that the page writes. With --store it is
replaced by that.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
README, DOCS = Path("README.md"), Path("docs")
DRAWN_BY_THEIR_BLOCKS = ("tutorial", "gallery")
STRICT = "import warnings, jaxlfp; warnings.simplefilter('error', jaxlfp.AccuracyWarning)\n"


def run(command, folder, programs):
    """Run a command with these programs first on the path. A warning of jaxlfp's fails it."""
    path = f"{programs.absolute()}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True)
    if done.returncode or re.search("^warning: (?!Skipped)", done.stderr, re.MULTILINE):
        sys.exit(f"{command[-1]}\n{done.stderr}")


def run_page(page, folder, programs):
    script = ""
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            script += code
        elif language in ("toml", "csv"):
            name = code.partition("\n")[0].removeprefix("# ")
            (folder / name).write_text(code, encoding="utf-8")
        elif language != "sh":
            sys.exit(f"{page} has a block in {language!r}, which cannot be run.")
        elif "pytest" not in code:  # .ci/run calls the test command itself.
            run(["bash", "-ec", code], folder, programs)
    if script:
        run(["python", "-c", STRICT + script], folder, programs)


def check_pictures(page, folder):
    shown = re.findall(rf"\(figures/{page.stem}/(.+?)\)", page.read_text(encoding="utf-8"))
    for name in shown:
        if not (folder / name).is_file():
            sys.exit(f"{page} shows {name}, which its blocks do not write.")
        if "--store" in sys.argv:
            shutil.copy(folder / name, DOCS / "figures" / page.stem / name)


named = [Path(name) for name in sys.argv[1:] if name != "--store"]
pages = named or [README, Path("CONTRIBUTING.md"), *sorted(DOCS.glob("*.md"))]
programs = Path(".venv/bin") if README in pages else Path(sys.executable).parent
for page in pages:
    begin = time.perf_counter()
    with tempfile.TemporaryDirectory() as empty:
        folder = Path() if page == README else Path(empty)
        run_page(page, folder, programs)
        if page.stem in DRAWN_BY_THEIR_BLOCKS:
            check_pictures(page, folder)
    print(f"{page}: {time.perf_counter() - begin:.0f} s", flush=True)
