import http.server
import threading
import urllib.parse

import pytest


class Handler(http.server.BaseHTTPRequestHandler):
    """Static files with no listings. The server's attributes say how it treats absent keys and queries."""

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.do_GET(body=False)

    def do_GET(self, body=True):
        server, url = self.server, urllib.parse.urlsplit(self.path)
        path = server.root / urllib.parse.unquote(url.path).lstrip("/")
        status, data, span = 200, b"", self.headers.get("Range")
        if server.query not in (None, urllib.parse.unquote(url.query)) or path.name in server.refused:
            status = 403
        elif not path.is_file():
            status = server.absent
        else:
            data = path.read_bytes()
        if status == 200 and span and server.ranges:
            low, high = map(int, span.removeprefix("bytes=").split("-"))
            status, data = 206, data[low : high + 1]
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        if body:
            self.wfile.write(data)


@pytest.fixture
def web(tmp_path):
    """A web server on loopback for ``tmp_path``, at ``web.url``."""
    pytest.importorskip("aiohttp")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.root, server.url = tmp_path, f"http://127.0.0.1:{server.server_port}"
        server.absent, server.query, server.refused, server.ranges = 404, None, (), True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
