"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

UNDECODABLE = "\N{REPLACEMENT CHARACTER}"

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CLEANED = str.maketrans({"\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " "})


def require_file(path: Path) -> None:
    """Raise a one-line error unless `path` is a file."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder, but a file is needed.")
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")


def read_text(path: Path, most_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with plain line ends and spaces.

    Bytes of a legacy code page become `UNDECODABLE`, since the file does not say which page it is.
    """
    require_file(path)
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{path} has {size:,} bytes, and the limit for it is {most_bytes:,}.")
    data = path.read_bytes()
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return text.replace("\r\n", "\n").translate(_CLEANED)


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    if 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) else "utf-8"
