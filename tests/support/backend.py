"""A backend that keeps every request exactly as it arrived."""

import contextlib
import socket
import threading
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from support.processes import free_port


@dataclass
class Received:
    method: str
    target: str
    headers: Message
    body: bytes
    trailers: list[str]
    # The gateway's end of the connection, which tells connections apart.
    peer_port: int


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def __getattr__(self, name):
        if name.startswith("do_"):
            return self._handle
        raise AttributeError(name)

    def setup(self):
        super().setup()
        self.server.connections.append(self.connection)

    def _read_body(self):
        if "Transfer-Encoding" not in self.headers:
            return self.rfile.read(int(self.headers.get("Content-Length", 0))), []
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size)
            self.rfile.readline()
        return body, list(iter(lambda: self.rfile.readline().decode("latin-1").strip(), ""))

    def _handle(self):
        # `self.path` has its leading slashes merged.
        target = self.requestline.split(" ")[1]
        request = Received(self.command, target, self.headers, *self._read_body(), self.client_address[1])
        self.server.requests.append(request)
        self.server.respond(self, request)

    def reply(self, status=200, body=b"ok", headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


class Backend(ThreadingHTTPServer):
    """Answers 200 "ok", unless `respond(handler, request)` is given or set to do otherwise."""

    request_queue_size = 1024

    def __init__(self, respond=None, port=None, tls=None):
        super().__init__(("127.0.0.1", port or free_port()), Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.port = self.server_address[1]
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.requests, self.connections = [], []
        self.respond = respond or (lambda handler, _: handler.reply())
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def last(self):
        return self.requests[-1]

    def handle_error(self, request, client_address):
        """Tests cut connections on purpose."""

    def close_connections(self):
        while self.connections:
            with contextlib.suppress(OSError):
                self.connections.pop().shutdown(socket.SHUT_RDWR)

    def stop(self):
        self.shutdown()
        self.socket.close()
        self.close_connections()
