"""A proxy in front of radosgw, which fails as a test tells it."""

import contextlib
import http.client
import http.server
import threading

GATEWAY = "192.0.2.10:7480"
# What it can do with a request
PASS, BUSY, SHORT, CUT, LOSE_REPLY = "pass", "503", "short", "cut", "lose the reply"


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def _serve(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.command, self.path, len(body)))
        fault = self.server.rule(self.command, self.path) or PASS
        self.close_connection = fault in (SHORT, CUT, LOSE_REPLY)
        if fault == BUSY:
            self._reply(503, [], b"<Error><Code>SlowDown</Code></Error>")
        elif fault != CUT:
            del self.headers["Expect"]
            with contextlib.closing(http.client.HTTPConnection(GATEWAY)) as gateway:
                gateway.request(self.command, self.path, body, dict(self.headers))
                reply = gateway.getresponse()
                data = reply.read()
            self.server.received += len(data)
            if fault != LOSE_REPLY:
                self._reply(reply.status, reply.getheaders(), data, fault == SHORT)

    do_GET = do_PUT = do_POST = do_DELETE = _serve

    def _reply(self, status, headers, data, is_short=False):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("content-length", "transfer-encoding", "connection"):
                self.send_header(name, value)
        self.send_header("Content-Length", len(data))
        self.end_headers()
        self.wfile.write(data[: len(data) // 2] if is_short else data)

    def log_message(self, *arguments):
        pass


class Proxy(http.server.ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.received = [], 0
        self.heal()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def heal(self):
        self.rule = lambda method, path: PASS

    def handle_error(self, request, address):
        """Its clients are killed in mid-request."""

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()
