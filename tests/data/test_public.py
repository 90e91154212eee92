import gzip
import hashlib
import http.server
import io
import tarfile
import threading
import zipfile
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from adaprox.core.errors import InputError
from adaprox.data import DataConfig, load
from adaprox.data.public import catalogue
from adaprox.data.public.download import RemoteFile, fetch

pytestmark = [pytest.mark.quick, pytest.mark.integration]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("ADAPROX_DATA", raising=False)
    monkeypatch.setenv("ADAPROX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def server(cache, monkeypatch):
    """Answers on the loopback address with its `content`, or with 404 if that is None.

    Its `mishaps` come first: each is a status, and a body whose length is not given.
    """

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if server.mishaps:
                status, content = server.mishaps.pop(0)
                self.send_response(status)
                self.end_headers()
                self.wfile.write(content)
                return
            self.send_response(404 if server.content is None else 200)
            self.send_header("Content-Length", str(len(server.content or b"") + server.withheld))
            self.end_headers()
            self.wfile.write(server.content or b"")

    monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda _: None))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.content, server.withheld = (
            f"http://127.0.0.1:{server.server_port}",
            None,
            0,
        )
        server.mishaps = []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def sha256(content):
    return f"sha256:{hashlib.sha256(content).hexdigest()}"


def tar(members):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return file.getvalue()


def test_a_file_is_downloaded_once(server, cache):
    remote = RemoteFile("set/file", server.url, sha256(b"content"))
    for server.content in (b"content", None):
        assert fetch(remote) == cache / "set/file"
        assert (cache / "set/file").read_bytes() == b"content"


@pytest.mark.parametrize(
    ("content", "withheld", "checksum", "cause"),
    [(None, 0, None, "HTTPError"), (b"bad", 0, sha256(b"good"), "checksum"), (b"go", 2, None, "")],
    ids=["absent", "altered", "cut-off"],
)
def test_a_failed_download_says_where_to_put_the_file(
    server, cache, content, withheld, checksum, cause
):
    server.content, server.withheld = content, withheld
    with pytest.raises(InputError, match=f"{cause}.* at set/file in .*ADAPROX_DATA"):
        fetch(RemoteFile("set/file", server.url, checksum))
    assert not list((cache / "set").iterdir())


def test_a_busy_server_and_a_cut_off_archive_are_tried_again(server, monkeypatch):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("census.tar.gz", tar({"census-income.data": b"rows"}))
    monkeypatch.setattr(catalogue, "CENSUS", replace(catalogue.CENSUS, url=server.url))
    server.content, server.mishaps = packed.getvalue(), [(200, packed.getvalue()[:-9]), (503, b"")]
    with pytest.raises(InputError, match=r"could not unpack .* try again"):
        catalogue.census_file("data")
    assert catalogue.census_file("data").read_bytes() == b"rows"


def test_the_users_own_copy_comes_first_and_is_not_checked(server, write, monkeypatch):
    own = write("packed again", "file")
    monkeypatch.setenv("ADAPROX_DATA", str(own.parent))
    assert fetch(RemoteFile("file", server.url, sha256(b"original"))) == own


def test_digits():
    data = load(DataConfig(name="digits"))
    assert (data.train.features.shape, len(data.test)) == ((1348, 64), 449)
    assert (data.train.features.min(), data.train.features.max()) == (0, 1)


def test_mnist(data_folder):
    data = load(DataConfig(name="mnist"))
    assert (data.train.features.shape, len(data.test)) == ((60_000, 784), 10_000)
    assert (data.train.targets[:3].tolist(), data.test.features.max()) == ([5, 0, 4], 1)


@pytest.mark.slow
def test_reuters(data_folder):
    data = load(DataConfig(name="reuters", topics=4))
    assert data.labels.names == ("earn", "acq", "money-fx", "grain")
    assert (len(data.train), len(data.test)) == (9603, 3299)
    assert data.train.targets.sum(axis=0).tolist() == [2877, 1650, 538, 433]
    assert 395_000 < data.encoder.width < 405_000


def test_census_from_its_published_archive(data_folder, server, monkeypatch):
    with gzip.open(data_folder / "census/census-income.data.gz") as file:
        train, test = b"".join(islice(file, 5000)), b"".join(islice(file, 100))
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        members = {"census-income.data": train, "census-income.test": test}
        archive.writestr("census.tar.gz", tar(members))
    server.content = packed.getvalue()
    monkeypatch.setattr(catalogue, "CENSUS", replace(catalogue.CENSUS, url=server.url))

    data = load(DataConfig(name="census"))
    assert (len(data.train), len(data.test), data.labels.names[1]) == (5000, 100, "50000+.")
    assert 3900 < data.encoder.width < 4100
    assert set(data.train.features.data) == {1}
    assert "sampling_weight" not in data.encoder.table.kinds


@pytest.mark.parametrize(("topics", "names"), [(2, ("ECAT", "GCAT")), (["CCAT", "GCAT"],) * 2])
def test_rcv1(small_rcv1, topics, names):
    data = load(DataConfig(name="rcv1", topics=topics))
    assert (data.labels.names, len(data.train), len(data.test)) == (tuple(names), 6, 2)
    np.testing.assert_array_equal(data.train.targets[:, 1], data.train.features.data > 4)


@pytest.mark.parametrize(("topics", "message"), [(["ECT"], "nearest is 'ECAT'"), (4, "has 3")])
def test_unknown_topics_are_refused(small_rcv1, topics, message):
    with pytest.raises(InputError, match=message):
        load(DataConfig(name="rcv1", topics=topics))
