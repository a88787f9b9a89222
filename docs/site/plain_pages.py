"""What the site adds to the pages, so that they themselves stay plain Markdown."""

import re
import shutil
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

_LINK = re.compile(r"\]\(([^)#]+)\.(?:md|ipynb)\)")
_GROUP = re.compile(r"^\| \*\*(.+?)\*\* \|.*\n((?:\| \[.*\n)+)", re.MULTILINE)
_RUN_FILE = re.compile(r"^Run file: \[(.+?)\]\((.+?)\)$", re.MULTILINE)
_ENTRY = re.compile(r"^- \[`([\w.]+)`\]\(\S+\)(.*(?:\n  .*)*)$", re.MULTILINE)


def navigation(readme: str, notebooks: list[Path]) -> str:
    """The side bar: each group in the README's table of pages, with the notebooks second."""
    groups = [(title, _LINK.findall(rows)) for title, rows in _GROUP.findall(readme)]
    groups.insert(1, ("Notebooks", [f"notebooks/{path.stem}" for path in notebooks]))
    return "".join(
        "\n```{toctree}\n:hidden:\n" + f":caption: {title}\n\n" + "\n".join(pages) + "\n```\n"
        for title, pages in groups
    )


def with_its_text(link: re.Match[str]) -> str:
    """A link to a run file, as that file itself behind its name."""
    name, path = link.groups()
    return (
        f'<details class="run-file"><summary>Run file: {name}</summary>\n\n'
        f"```{{literalinclude}} {path}\n:language: toml\n```\n\n</details>"
    )


def from_its_docstring(entry: re.Match[str]) -> str:
    """An entry of the reference, and the members that it lists."""
    name, members = entry[1], ", ".join(re.findall(r"`(\w+)`", entry[2]))
    module, _, last = f"jaxlfp.{name}".rpartition(".")
    if last[0].isupper():
        options = f"   :members: {members}\n" if members else ""
        directive = f".. autoclass:: {last}\n{options}"
    else:
        directive = f".. autofunction:: {last}\n"
    return f"```{{eval-rst}}\n.. currentmodule:: {module}\n\n{directive}```\n"


def expand(app: Sphinx, name: str, source: list[str]) -> None:
    """Change a page as it is read."""
    if name == app.config.root_doc:
        notebooks = Path(app.srcdir).glob("notebooks/*.ipynb")
        in_order = sorted(notebooks, key=lambda path: int(path.stem.partition("-")[0]))
        source[0] += navigation(source[0], in_order)
    elif name == "docs/gallery":
        source[0] = _RUN_FILE.sub(with_its_text, source[0])
    elif name == "docs/reference":
        source[0] = _ENTRY.sub(from_its_docstring, source[0])
    elif name.startswith("examples/"):
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def add_index(app: Sphinx, failure: Exception | None) -> None:
    """The README is also the page that a server shows first."""
    if failure is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", expand)
    app.connect("build-finished", add_index)
