"""What the command line does as a process: its streams, its warnings and its exit codes."""

import atexit
import codecs
import gc
import io
import re
import sys
import unicodedata
import warnings
from typing import Any, NoReturn

from ..files import atomic
from .app import app

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory|bad_alloc")
_PLAIN_SYMBOLS = str.maketrans(
    {"×": "x", "±": "+-", "−": "-", "·": "*", "≤": "<=", "ε": "eps", "ξ": "xi", "ρ": "rho"}
)


def main() -> None:
    """Run the command line. Warnings and errors become single lines on standard error."""
    # Importing and tracing make millions of objects that stay. Looking through them for garbage,
    # as they come and again at the exit, would take a fifth of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    codecs.register_error("jaxlfp", _in_plain_letters)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxlfp")
    shown: set[str] = set()

    def show(message: Warning | str, *details: Any, **options: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            app(prog_name="jaxlfp")
        except (FileExistsError, atomic.WriteError) as error:
            _fail(str(error).replace("overwrite=True", "--overwrite"), 3)
        except Exception as error:
            # XLA reports a failed allocation as one of several errors, under several names.
            if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
                _fail('Out of memory. Use a smaller grid, fewer times, or save="density".', 2)
            if isinstance(error, OSError | OverflowError | TypeError | ValueError):
                _fail(str(error), 2)
            raise


def _in_plain_letters(error: UnicodeError) -> tuple[str, int]:
    """What to print for characters that the terminal's encoding lacks."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = error.object[error.start : error.end].translate(_PLAIN_SYMBOLS)
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(letters).encode("ascii", "backslashreplace").decode(), error.end


def _fail(message: str, code: int) -> NoReturn:
    print("error:", *message.split(), file=sys.stderr)
    sys.exit(code)
