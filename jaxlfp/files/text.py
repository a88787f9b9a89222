"""Text files as editors and spreadsheets save them."""

from pathlib import Path

import charset_normalizer

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_CLEANED = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " "}


def require_file(path: Path) -> None:
    """Raise a one-line error unless `path` is a file."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder, but a file is needed.")
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")


def read_text(path: Path, most_bytes: int) -> str:
    """The text of a file, with plain line ends and spaces."""
    require_file(path)
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{path} has {size:,} bytes, and the limit for it is {most_bytes:,}.")
    readings = charset_normalizer.from_path(path, threshold=1.0, cp_isolation=_ENCODINGS)
    # Their own order counts a lone Greek letter against UTF-8.
    text = str(min(readings, key=lambda each: each.encoding != "utf_8", default="\0"))
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    for old, new in _CLEANED.items():
        text = text.replace(old, new) if old[0] in text else text
    return text
