"""A download that breaks off, from a mock of the hub on loopback."""

import hashlib
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.acoustic.neural.parakeet.support import tiny_parakeet
from tests.support import SAMPLE, start
from torchdecode import Recognizer

pytestmark = pytest.mark.slow


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        file = self.server.folder / self.path.rpartition("/")[2]
        body = file.read_bytes() if file.is_file() else b""
        self.send_response(200 if body else 404)
        self.send_header("X-Repo-Commit", "a" * 40)
        self.send_header(*(("ETag", hashlib.sha1(body).hexdigest()) if body else ("X-Error-Code", "EntryNotFound")))
        is_cut = self.server.cuts_short and self.command == "GET" and file.suffix == ".safetensors"
        body = body[:1000] if is_cut else body
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


def test_the_next_run_recovers(tmp_path):
    tiny_parakeet(folder := tmp_path / "model")
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        own = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HUB_CACHE": str(tmp_path / "hub")}
        environment = os.environ | own | {"HF_HUB_OFFLINE": "0", "no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}
        server.folder = folder
        runs = []
        for server.cuts_short in (True, False):
            with start("transcribe", SAMPLE, "--model", "mock/tiny", env=environment) as process:
                runs.append((*process.communicate(timeout=120), process.returncode))
        server.shutdown()
    (_, message, status), (output, _, _) = runs
    assert status == 1 and "mock/tiny: cannot download model.safetensors" in message and "Traceback" not in message
    assert output == f"{SAMPLE.stem} {Recognizer.load(folder).transcribe(SAMPLE)[0].text}\n"
