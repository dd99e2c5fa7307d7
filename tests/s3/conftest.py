"""S3 on this machine: moto, behind a relay that records requests and can spoil them."""

import os
import re
import subprocess
import sys
import threading
import time
import uuid
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import fsspec
import pytest

MOTO = Path(sys.prefix, "moto", "bin", "moto_server")
STATUSES = {
    "AccessDenied": 403,
    "ConditionalRequestConflict": 409,
    "InternalError": 500,
    "NotImplemented": 501,
    "SlowDown": 503,
}


class Request(NamedTuple):
    method: str
    path: str
    headers: dict

    def is_(self, method, pattern):
        return self.method == method and bool(re.search(pattern, self.path))


class Relay(BaseHTTPRequestHandler):
    """Asks the server's `before` and `after` about each request. Either may name an S3 error."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        server = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        headers.pop("expect", None)
        request = Request(self.command, unquote(self.path), headers)
        server.requests.append(request)
        if code := server.before(request):
            return self.refuse(code)
        with server.in_turn:  # S3 checks a condition and writes in one step, and moto in two.
            moto = HTTPConnection("127.0.0.1", server.moto_port)
            moto.request(self.command, self.path, body, headers)
            answer = moto.getresponse()
            content = answer.read()
            moto.close()
            server.sent += len(content)
        if code := server.after(request):
            return self.refuse(code)
        self.answer(answer.status, dict(answer.getheaders()), content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def refuse(self, code):
        content = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
        self.answer(STATUSES[code], {}, b"" if self.command == "HEAD" else content)

    def answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in ({"Content-Length": len(content)} | headers).items():
            if name.lower() not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)


class Server(ThreadingHTTPServer):
    request_queue_size = 64

    def mend(self):
        self.before = self.after = lambda request: None
        self.requests, self.sent = [], 0

    def handle_error(self, *_):
        """A client that was killed does not take its answer."""


@pytest.fixture(scope="session")
def relay(tmp_path_factory):
    if not MOTO.exists():
        pytest.skip("`make test-slow` installs the S3 server")
    log = tmp_path_factory.mktemp("moto") / "log"
    with open(log, "w") as file:
        moto = subprocess.Popen([MOTO, "-H", "127.0.0.1", "-p", "0"], stdout=file, stderr=file)
    try:
        while not (port := re.search(r"127\.0\.0\.1:(\d+)\s", log.read_text())):
            assert moto.poll() is None, log.read_text()
            time.sleep(0.1)
        with Server(("127.0.0.1", 0), Relay) as server:
            server.moto_port, server.in_turn = int(port[1]), threading.Lock()
            server.url = f"http://127.0.0.1:{server.server_port}"
            threading.Thread(target=server.serve_forever, daemon=True).start()
            yield server
            server.shutdown()
    finally:
        moto.kill()
        moto.wait()


@pytest.fixture(autouse=True)
def s3(relay, monkeypatch, tmp_path):
    """The relay, to which this process and those it starts send every S3 request."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_")):
            monkeypatch.delenv(name)
    settings = {
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "2",
        "AWS_ENDPOINT_URL": relay.url,
        "FSSPEC_S3_ENDPOINT_URL": relay.url,
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": relay.url})
    monkeypatch.chdir(tmp_path)
    relay.mend()
    return relay


@pytest.fixture
def fs(s3):
    """Another program's view of S3."""
    return fsspec.filesystem("s3", skip_instance_cache=True, use_listings_cache=False)


@pytest.fixture
def bucket(fs):
    fs.mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}"
