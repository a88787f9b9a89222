"""Text files as editors and spreadsheets save them."""

from pathlib import Path

import charset_normalizer

UNDECODABLE = "\N{REPLACEMENT CHARACTER}"

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_CLEANED = str.maketrans({"\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " "})


def require_file(path: Path) -> None:
    """Raise a one-line error unless `path` is a file."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder, but a file is needed.")
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")


def read_text(path: Path, most_bytes: int) -> str:
    """The text of a file in Unicode or in Windows-1252, with plain line ends and spaces.

    If it is in neither, each byte that is not UTF-8 becomes `UNDECODABLE`.
    """
    require_file(path)
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{path} has {size:,} bytes, and the limit for it is {most_bytes:,}.")
    data = path.read_bytes()
    found = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS).best()
    text = data.decode(errors="replace") if found is None else str(found)
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return text.replace("\r\n", "\n").translate(_CLEANED)
