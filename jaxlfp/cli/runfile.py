"""Reading a run file, with overrides and with errors that say what to correct."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pydantic

from ..files.text import read_text
from ..support.arguments import brief
from .schema import BUILT_IN, FORMAT_VERSION, Release, RunFile, Wall
from .values import Range, Section, unquoted

_MOST_BYTES, _MOST_KEYS, _MOST_PARTS, _LONGEST_KEY = 1_000_000, 10_000, 16, 200
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"""|\\?\Z)|"(?:\\.|[^"\\\n])*+"?|'
    r"'''.*?(?:'''|\Z)|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)
# The sections whose keys are the user's own names, and so keep their letter case.
_USERS_NAMES = ("parameters", "sweep", "bounds")
# The tables within a section, by the tags that `either` puts into the location of an error.
_INNER_TABLES: dict[str, type[Section]] = {"range::": Range, "release::": Release, "wall::": Wall}
_HINTS = [
    (r"[“”‘’]", "Use plain quotes."),
    (r"=\s*[-+]?[0-9]+,[0-9]", "Write decimals with a point."),
    (r"=.*;", "Separate values with commas, and write decimals with a point."),
    (r"=.*\\", "For a backslash, use 'single quotes'."),
    (r"^[^=\[]*$", "Start a comment or a heading with #."),
    (r"=\s*[-+]?\.[0-9]", "Write a digit before the point."),
    (
        r"=\s*[^\s\"'\[{]*[A-Za-z(*^/]",
        "Put text and formulas in quotes; true and false are lower case.",
    ),
]


def read(path: Path, overrides: Sequence[str] = ()) -> RunFile:
    """Read a run file, and apply overrides of the form `problem.s=0.7`."""
    text = read_text(path, _MOST_BYTES)
    try:
        document = _normalised(_parse(text))
        for override in overrides:
            _override(document, override)
        if unquoted(document.get("format", FORMAT_VERSION)) != FORMAT_VERSION:
            raise ValueError(
                f"format = {brief(document['format'])}, and this jaxlfp reads {FORMAT_VERSION}. "
                "Upgrade jaxlfp."
            )
        return RunFile.model_validate(document)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is what helps.
        first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        raise ValueError(f"{path}: {_explain(first)}") from None
    except RecursionError:
        raise ValueError(f"{path}: Brackets are nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence with the valid name nearest to `name`, or with all of them."""
    by_lower = {option.lower(): option for option in valid}
    near = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {by_lower[near[0]]}?"
    return f"Choose from {', '.join(by_lower.values())}."


def _require_few_keys(text: str) -> None:
    """Refuse too many keys or dotted parts: the TOML parser's time grows as their square."""
    bare = _STRING_OR_COMMENT.sub("_", text)
    tables = re.findall(r"^[ \t]*\[+[^][,\n]*\]+[ \t]*$", bare, re.MULTILINE)
    if (count := bare.count("=") + len(tables)) > _MOST_KEYS:
        raise ValueError(f"It has {count:,} keys, and the limit is {_MOST_KEYS:,}.")
    for key in re.findall(r"[\w. \t-]+", bare):
        if key.count(".") >= _MOST_PARTS:
            raise ValueError(
                f"The key {brief(key.strip())} has {key.count('.') + 1:,} parts, and the limit is "
                f"{_MOST_PARTS}."
            )


def _parse(text: str) -> dict[str, Any]:
    _require_few_keys(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line ([0-9]+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hint = next((f" {hint}" for pattern, hint in _HINTS if re.search(pattern, line[:200])), "")
        raise ValueError(f"{error}, in {brief(line.strip())}.{hint}") from None


def _key(key: str, section: str) -> str:
    """A key in lower case, unless it is a name that the user has given to a parameter."""
    if len(key) > _LONGEST_KEY:
        raise ValueError(
            f"The key {brief(key)} has {len(key):,} characters, and the limit is {_LONGEST_KEY}."
        )
    is_users = section in _USERS_NAMES and key.lower() not in (*BUILT_IN, "poisson")
    return key if is_users else key.lower()


def _normalised(given: Any, section: str = "") -> Any:
    """A value, with the keys of all its tables as `_key` spells them."""
    if isinstance(given, list):
        return [_normalised(item, section) for item in given]
    if not isinstance(given, dict):
        return given
    table = {}
    for spelling, value in given.items():
        if (key := _key(spelling, section)) in table:
            raise ValueError(f"{brief(spelling)} is given twice, in different letter case.")
        table[key] = _normalised(value, key)
    return table


def _override(document: dict[str, Any], override: str) -> None:
    name, equals, text = (part.strip() for part in override.partition("="))
    if not (name and equals):
        raise ValueError(f"--set {brief(override)} needs the form section.key=value.")
    _require_few_keys(name)
    if "{" in text or "\n" in text:  # Any other value holds no key.
        _require_few_keys(text)
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    *sections, last = name.split(".")
    table, section = document, ""
    for part in sections:
        section = _key(part, section)
        table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise ValueError(f"--set {name}: {section} is a value, and has no keys.")
    changed = _normalised({last: value}, section)
    if section == "method" and "name" in changed and table.get("name") != changed["name"]:
        table.clear()  # The file's options were for its own method.
    table.update(changed)


def _explain(error: Any) -> str:
    """One of Pydantic's errors as a sentence about the run file."""
    parts = [str(part) for part in error["loc"]]
    name = ".".join(part for part in parts if part not in (":", "::", *_INNER_TABLES))
    if error["type"] == "missing":
        return f"{name} is missing."
    if error["type"] == "value_error":
        return f"{name}: {error['ctx']['error']}"
    if error["type"] != "extra_forbidden":
        wanted = (
            "a section"
            if error["type"] == "model_type"
            else error["msg"].partition("should be ")[2]
        )
        problem = f"it must be {wanted}" if wanted else error["msg"].lower()
        return f"{name} = {brief(error['input'])}, but {problem}."
    sections = {
        key: kind.model_fields
        for key, field in RunFile.model_fields.items()
        if isinstance(kind := field.annotation, type) and issubclass(kind, Section)
    }
    inner = [kind.model_fields for tag, kind in _INNER_TABLES.items() if tag in parts]
    places = sections | {"problem.initial": Release.model_fields}
    for key, fields in places.items():
        if parts[-1] in fields:
            return f"{name} is in the wrong place. It belongs under [{key}]."
    valid = inner[0] if inner else sections.get(parts[0], RunFile.model_fields)
    return f"{name} is not a known key. {suggest(parts[-1], valid)}"
