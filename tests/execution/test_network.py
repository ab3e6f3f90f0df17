"""Servers on loopback that fail for a while, or for good."""

import re
import shutil
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from execution_kit import damage_basket
from execution_services import require, xrootd

import taupovm
from taupovm import Execution, ExecutionError, InputError, TomographyProcessor
from taupovm.inputs import network
from taupovm.inputs.ntuple import write_ntuple
from taupovm.validation import generate

SKIPPING = Execution(skip_bad_files=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    for seed, name in enumerate("ab"):
        sample = generate(2000, seed=seed)
        write_ntuple(folder / f"{name}.root", [sample.columns], sample.metadata)
    return folder


def without_network(folder, step=None):
    """To the last bit, which depends on whether the processor lets small files be joined."""
    return taupovm.unfold([folder / "a.root", folder / "b.root"], bins=2, processor=striking(step)).y


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(network, "_FIRST_PAUSE", 1e-3)


@contextmanager
def serving(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()


class Files(BaseHTTPRequestHandler):
    """Serves ranges of bytes, unless `server.fault()` gives a status, "hang up" or "cut short"."""

    def do_GET(self):
        fault, path = self.server.fault(), self.server.folder / self.path[1:]
        if fault == "hang up":
            return
        if isinstance(fault, int) or not path.exists():
            self.send_error(fault if isinstance(fault, int) else 404)
            return
        content = path.read_bytes()
        if wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            content = content[int(wanted[1]) : int(wanted[2]) + 1]
        self.send_response(206 if wanted else 200)
        if fault == "cut short" and wanted:
            content = content[: len(content) // 2]  # With no length given, only the reader can tell.
        else:
            self.send_header("Content-Length", len(content))
        self.end_headers()
        if self.command == "GET":
            with suppress(OSError):
                self.wfile.write(content)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(folder):
    require(modules=["aiohttp"])
    with serving(ThreadingHTTPServer(("127.0.0.1", 0), Files)) as server:
        server.folder, server.fault = folder, lambda: None
        server.url = f"http://127.0.0.1:{server.server_port}"
        yield server


def unfold(folder, url, **options):
    return taupovm.unfold([folder / "a.root", f"{url}/b.root"], bins=2, execution=SKIPPING, **options)


def striking(step, strike=lambda: None):
    """A processor that calls `strike` before it reads its branches, or before the next pass stamps the files."""

    class Striking(TomographyProcessor):
        def columns(self, events):
            if step == "basket" and "://" in events.metadata["filename"]:
                strike()
            return {}

    class Stamping(TomographyProcessor):
        def evaluate(self, prepared, dataset):
            sums = super().evaluate(prepared, dataset)
            if "cutflow" not in sums:  # Only the first pass counts events.
                strike()
            return sums

    return Stamping() if step == "stamp" else Striking()


@pytest.mark.parametrize("fault", [503, "hang up", "cut short"])
def test_passing_faults_change_nothing(folder, server, fault, caplog):
    random = np.random.default_rng(0)
    server.fault = lambda: fault if random.random() < 0.5 else None
    result = unfold(folder, server.url)
    assert not result.skipped
    np.testing.assert_array_equal(result.y, without_network(folder))
    assert "trying again" in caplog.text


@pytest.mark.parametrize(
    ("step", "fault"), [("opening", "hang up"), ("opening", 403), ("basket", 503), ("stamp", "hang up")]
)
def test_a_lasting_fault_stops_the_run(folder, server, step, fault, tmp_path, monkeypatch):
    def strike():
        server.fault = lambda: fault

    monkeypatch.setenv("TAUPOVM_RETRY_SECONDS", "0.01")
    if step == "opening":
        strike()
    with pytest.raises(ExecutionError, match=r"b\.root.*run again") as stop:
        unfold(folder, server.url, processor=striking(step, strike), out=tmp_path)
    assert not re.search("damaged|vanished", str(stop.value))
    server.fault = lambda: None
    resumed = unfold(folder, server.url, processor=striking(step), out=tmp_path)
    np.testing.assert_array_equal(resumed.y, without_network(folder, step))


def test_what_is_wrong_with_the_file_itself_is_still_named(folder, server, tmp_path, caplog):
    server.folder = tmp_path
    with pytest.raises(InputError, match=r"file not found: http.*b\.root"):
        taupovm.unfold(f"{server.url}/b.root")
    shutil.copy(folder / "b.root", tmp_path)
    damage_basket(tmp_path / "b.root", 0, "pim_py")
    (skipped,) = unfold(folder, server.url).skipped
    assert "damaged" in skipped["reason"]
    assert "trying again" not in caplog.text


class Relay(socketserver.BaseRequestHandler):
    """Passes a connection on to `server.port`, and drops it while `server.outage()` says so."""

    def handle(self):
        with socket.create_connection(("127.0.0.1", self.server.port)) as behind:
            answers = threading.Thread(target=self.forward, args=(behind, self.request), daemon=True)
            answers.start()
            self.forward(self.request, behind)
            answers.join()

    def forward(self, source, sink):
        with suppress(OSError):
            while (data := source.recv(1 << 16)) and not self.server.outage():
                sink.sendall(data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def relayed(folder):
    with (
        xrootd() as (served, url),
        serving(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay)) as relay,
    ):
        shutil.copy(folder / "b.root", served)
        relay.port, relay.outage = int(re.search(r":(\d+)/", url)[1]), lambda: False
        yield relay, url.replace(f":{relay.port}/", f":{relay.server_address[1]}/")


@pytest.mark.parametrize("step", ["opening", "basket", "stamp"])
def test_xrootd_connections_that_drop(folder, relayed, step, monkeypatch, caplog):
    relay, url = relayed

    def until_it_is_noticed():
        relay.outage = lambda: "trying again" not in caplog.text

    def for_good():
        relay.outage = lambda: True

    if step == "opening":
        until_it_is_noticed()
    result = unfold(folder, url, processor=striking(step, until_it_is_noticed))
    assert "trying again" in caplog.text
    np.testing.assert_array_equal(result.y, without_network(folder, step))

    monkeypatch.setenv("TAUPOVM_RETRY_SECONDS", "0")
    if step == "opening":
        for_good()
    with pytest.raises(ExecutionError, match=r"b\.root.*run again"):
        unfold(folder, url, processor=striking(step, for_good))
