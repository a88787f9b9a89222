"""Formulas in plain text, as the docstrings and the tables have them, and honest signatures."""

import inspect
import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

_BEFORE_NAPOLEON = 400
_POWER = re.compile(r"\^\{([^{}]*)\}|\^\(([^()]*)\)")
_VERBATIM = (nodes.literal, nodes.literal_block, nodes.math, nodes.math_block, nodes.raw)
_ONLY_RETURNED = ("Solution", "Fit", "Paths", "Report", "Stepper", "Energies")


def escape(app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """|v| and g* are formulas, and not markup."""
    parts = "\n".join(lines).split("`")
    parts[::2] = [re.sub(r"([|*])", r"\\\1", part) for part in parts[::2]]
    lines[:] = "`".join(parts).split("\n")


def signature(app: Sphinx, kind: str, name: str, thing: Any, *rest: Any) -> tuple[str, None] | None:
    """That of a class's own constructor, and none for a class that users never build."""
    if kind != "class" or issubclass(thing, Warning):
        return None
    if thing.__name__ in _ONLY_RETURNED:
        return "", None
    whole = inspect.signature(thing.__init__)
    own = whole.replace(parameters=list(whole.parameters.values())[1:])
    return stringify_signature(own, show_annotation=False), None


def raise_powers(app: Sphinx, page: nodes.document, name: str) -> None:
    """Set the 2s of ε^{2s} as a superscript."""
    for text in list(page.findall(nodes.Text)):
        if not _POWER.search(text) or _is_verbatim(text):
            continue
        plain, *rest = _POWER.split(text.astext())
        pieces: list[nodes.Node] = [nodes.Text(plain)]
        for braced, bracketed, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
            pieces += [nodes.superscript(text=braced or bracketed), nodes.Text(after)]
        text.parent.replace(text, pieces)


def _is_verbatim(node: nodes.Node | None) -> bool:
    return node is not None and (isinstance(node, _VERBATIM) or _is_verbatim(node.parent))


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", escape, priority=_BEFORE_NAPOLEON)
    app.connect("autodoc-process-signature", signature)
    app.connect("doctree-resolved", raise_powers)
