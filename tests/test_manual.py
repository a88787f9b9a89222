"""The pages that list things list all of them. `.ci/run` runs their code and checks their links."""

import inspect
import operator
import re

import jaxlfp as lfp
from tests.common import ROOT


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_reference_has_every_public_name_with_its_file():
    entries = dict(re.findall(r"^- \[`([\w.]+)`\]\(\.\./(\S+)\)", text("docs/reference.md"), re.M))
    modules = {"diagnostics", "plot"}
    inner = {f"{module}.{name}" for module in modules for name in getattr(lfp, module).__all__}
    assert entries.keys() == set(lfp.__all__) - modules | inner
    for name, path in entries.items():
        thing = operator.attrgetter(name)(lfp)
        assert inspect.getdoc(thing)
        assert thing.__module__ == path.removesuffix(".py").replace("/", ".")


def test_the_gallery_has_each_example_with_its_file_command_and_picture():
    command = r"```sh\njaxlfp \w+ examples/\1\.toml\n(?:.+\n)?```"
    pattern = rf"\(\.\./examples/(\w+)\.toml\)\s+{command}\s+!.*/\1\b"
    shown = re.findall(pattern, text("docs/gallery.md"))
    # A page runs without a network, so it only names an example whose data are fetched.
    named = re.findall(r"`jaxlfp fit examples/(\w+)\.toml`", text("docs/gallery.md"))
    assert sorted(shown + named) == sorted(path.stem for path in (ROOT / "examples").glob("*.toml"))


def test_the_citation_is_of_this_version():
    assert f"\nversion: {lfp.__version__}\n" in text("CITATION.cff")


def test_the_tests_that_the_validation_names_exist():
    named = re.findall(r"`(tests/[\w/]+\.py)::(\w+)`", text("docs/validation.md"))
    assert len(named) == len(re.findall(r"^\| \d+ \|", text("docs/validation.md"), re.M)) > 0
    for path, name in named:
        assert f"\ndef {name}(" in text(path)
