import functools
import hashlib
import http.server
import shutil
import socket
import threading
from pathlib import Path

import pooch
import pytest

from jaxcitcom import datasets
from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import MAX_TEXT_BYTES, read_bytes

CONTENT = b"0.55 1e21\n"


@pytest.fixture
def origin(tmp_path, monkeypatch):
    """The file behind the data set "toy", on a loopback server."""
    entry = {"repository": "owner/repo", "commit": "abc", "path": "visc", "local": "models/visc"}
    entry |= {"sha256": hashlib.sha256(CONTENT).hexdigest(), "authors": "the tests", "licence": "MIT"}
    file = tmp_path / "served/owner/repo/abc/visc"
    file.parent.mkdir(parents=True)
    file.write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(datasets, "_catalogue", lambda: {"toy": entry})
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("JAXCITCOM_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield file
        server.shutdown()


def test_a_file_is_downloaded_once_with_its_credit(origin, capsys):
    assert datasets.fetch("toy").read_bytes() == CONTENT
    assert "the tests; from github.com/owner/repo (MIT)" in capsys.readouterr().err
    origin.unlink()
    assert datasets.fetch("TOY").read_bytes() == CONTENT


def test_a_changed_or_absent_file_is_refused(origin):
    origin.write_bytes(b"other")
    with pytest.raises(InputError, match="wrong checksum"):
        datasets.fetch("toy")
    origin.unlink()
    with pytest.raises(InputError, match="404"):
        datasets.fetch("toy")


def test_offline_says_what_to_do(origin, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(InputError, match=r"no connection.*JAXCITCOM_DATA"):
            datasets.fetch("toy")


def test_a_data_folder_replaces_downloads(origin, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCITCOM_DATA", str(tmp_path))
    with pytest.raises(InputError, match="has no models/visc"):
        datasets.fetch("toy")
    (tmp_path / "models").mkdir()
    (tmp_path / "models/visc.gz").touch()
    assert datasets.fetch("toy") == tmp_path / "models/visc.gz"


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'smean'"):
        datasets.fetch("smaen")


@pytest.mark.parametrize("archived", [False, True])
def test_a_folder_is_downloaded_file_by_file_or_from_its_archive(origin, monkeypatch, capsys, archived):
    entry = datasets._catalogue()["toy"]
    members = dict.fromkeys(["/a", "/b"], entry.pop("sha256"))
    monkeypatch.setattr(datasets, "_members", lambda _: members)
    origin.unlink()
    origin.mkdir()
    for name in "abc":
        (origin / name).write_bytes(CONTENT)
    entry["manifest"] = "toy.txt"
    if archived:
        archive = Path(shutil.make_archive(origin, "gztar", origin.parent, origin.name))
        entry |= {"path": archive.name, "sha256": hashlib.sha256(archive.read_bytes()).hexdigest()}
    folder = datasets.fetch("toy")
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"a": CONTENT, "b": CONTENT}
    assert capsys.readouterr().err.count("the tests; from") == 1


def test_a_folder_that_lacks_a_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCITCOM_DATA", str(tmp_path))
    (tmp_path / "ice/ice6g_c").mkdir(parents=True)
    (tmp_path / "ice/ice6g_c/I6_C.VM5a_1deg.0.5.nc.gz").touch()
    with pytest.raises(InputError, match=r"has no ice/ice6g_c/I6_C.VM5a_1deg.0.nc"):
        datasets.fetch("ice6g-c")


def test_every_local_copy_has_its_origins_checksum(data):
    for name, entry in datasets._catalogue().items():
        # Two slices of ICE-7G, and an excerpt of a table, are enough for the other tests.
        if name != "ice7g-na":
            datasets.fetch(name)
        for member, checksum in datasets._members(entry).items():
            plain, packed = (data / (entry["local"] + member + suffix) for suffix in ("", ".gz"))
            if plain.is_file() or packed.is_file():
                content = plain.read_bytes() if plain.is_file() else read_bytes(packed, MAX_TEXT_BYTES)
                assert hashlib.sha256(content).hexdigest() == checksum, name + member
