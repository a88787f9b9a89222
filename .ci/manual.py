"""Run the code blocks of the README and the docs, page by page, in the present folder.

The README comes first, and its commands make the .venv that the rest use. A page's Python blocks
run as one script. A TOML or CSV block is written to the file that its first line names.
"""

import os
import re
import subprocess
from pathlib import Path

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
environment = os.environ | {
    "PATH": f"{Path('.venv/bin').absolute()}{os.pathsep}{os.environ['PATH']}",
    "MPLBACKEND": "agg",
}

for page in [Path("README.md"), *sorted(Path("docs").glob("*.md"))]:
    print(page, flush=True)
    script = ""
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            script += code
        elif language in ("toml", "csv"):
            Path(code.partition("\n")[0].removeprefix("# ")).write_text(code, encoding="utf-8")
        elif language != "sh":
            raise SystemExit(f"{page} has a block in {language!r}, which cannot be run.")
        elif "pytest" not in code:  # .ci/run calls the test command itself.
            subprocess.run(["bash", "-ec", code], env=environment, check=True)
    if script:
        strict = "import warnings, jaxlfp; warnings.simplefilter('error', jaxlfp.AccuracyWarning)\n"
        subprocess.run([".venv/bin/python", "-c", strict + script], env=environment, check=True)
