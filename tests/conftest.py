"""The order of the tests, and fixtures that several of their folders use."""

import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.kit import csv_text


def pytest_collection_modifyitems(items):
    """The default drill waits for up to 3 minutes of real time, so it must not be what starts last."""
    items.sort(key=lambda item: item.name != "test_default_drill_passes")


class Prices(BaseHTTPRequestHandler):
    def do_GET(self):
        body = csv_text([0.1, 0.3]).encode()
        self.server.paths.append(self.path)
        self.send_response(503 if self.server.is_down or self.path.startswith("/down") else 200)
        self.send_header("Content-Length", str(len(body) + 9 * self.path.startswith("/cut")))
        self.end_headers()
        for byte in body if self.path.startswith("/slow") else ():
            time.sleep(0.1)
            self.wfile.write(bytes([byte]))
        self.wfile.write(b"<html>Log in</html>".ljust(len(body)) if self.path.startswith("/page") else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def web():
    """A web server with two hours of prices. The path chooses a way to fail."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Prices) as server:
        server.paths, server.is_down, server.handle_error = [], False, lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()
