"""`jaxlfp examples` fetches other people's files. Here they come from a server on loopback."""

import functools
import hashlib
import http.server
import threading
from pathlib import Path

import pytest

from jaxlfp.cli import measured
from tests.common import smoke

CONTENTS = b"x,1,2\n0,0.5,0.25\n"
(REAL,) = (source for source in measured.SOURCES if source.path.startswith("made1"))
SOURCE = REAL._replace(sha256=hashlib.sha256(CONTENTS).hexdigest())
WRITTEN = Path("examples/made1/MADE1_pdf_agg10.csv")


@pytest.fixture
def served(tmp_path_factory, monkeypatch):
    """The path of the file on the server, and the list of the requests that it has had."""
    root, requests = tmp_path_factory.mktemp("server"), []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

        def log_error(self, *_):
            pass

    path = root / SOURCE.repository / SOURCE.commit / SOURCE.folder / SOURCE.name
    path.parent.mkdir(parents=True)
    path.write_bytes(CONTENTS)
    handler = functools.partial(Handler, directory=root)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(measured, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(measured, "SOURCES", [SOURCE])
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("JAXLFP_OFFLINE", "0")
        yield path, requests
        server.shutdown()


@smoke
def test_a_file_is_fetched_once_and_a_changed_one_is_kept(command, served):
    assert command("examples")[::2] == command("examples")[::2] == (0, "")
    assert (WRITTEN.read_bytes(), len(served[1])) == (CONTENTS, 1)
    WRITTEN.write_text("mine")
    assert (command("examples")[0], WRITTEN.read_text()) == (3, "mine")
    assert (command("examples", "--overwrite")[0], WRITTEN.read_bytes()) == (0, CONTENTS)


@pytest.mark.parametrize(
    ("fault", "reason", "requests"),
    [
        ("offline", "JAXLFP_OFFLINE is set", 0),
        ("gone", "the download failed", 1),
        ("changed", "does not match its checksum", 1),
    ],
)
def test_without_it_the_other_examples_are_written(
    command, served, monkeypatch, fault, reason, requests
):
    if fault == "offline":
        monkeypatch.setenv("JAXLFP_OFFLINE", "1")
    elif fault == "gone":
        served[0].unlink()
    else:
        served[0].write_text("other")
    code, _, said = command("examples")
    assert (code, WRITTEN.exists(), len(served[1])) == (0, False, requests)
    assert reason in said
    assert SOURCE.url in said
    assert Path("examples/simulated/plume.csv").exists()
    code, _, said = command("fit", "examples/plume.toml")
    assert code == 2
    assert "`jaxlfp examples` fetches it" in said


@pytest.mark.parametrize("name", [SOURCE.path, SOURCE.name])
def test_a_folder_that_holds_it_serves_offline(command, served, monkeypatch, name):
    monkeypatch.setenv("JAXLFP_OFFLINE", "1")
    monkeypatch.setenv("JAXLFP_DATA_DIR", "mirror")
    (copy := Path("mirror", name)).parent.mkdir(parents=True)
    copy.write_text("other")
    assert "JAXLFP_DATA_DIR has a changed copy" in command("examples")[2]
    copy.write_bytes(CONTENTS)
    assert command("examples")[::2] == (0, "")
    assert (WRITTEN.read_bytes(), served[1]) == (CONTENTS, [])
