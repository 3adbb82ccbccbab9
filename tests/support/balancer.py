"""A load balancer that hands each new connection to the next of some ports."""

import contextlib
import itertools
import socket
import socketserver
import threading

from support.processes import free_port


def _copy(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(65_536):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with socket.create_connection(("127.0.0.1", next(self.server.ports))) as replica:
            upload = threading.Thread(target=_copy, args=(self.request, replica), daemon=True)
            upload.start()
            _copy(replica, self.request)
            upload.join()


class Balancer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, ports):
        super().__init__(("127.0.0.1", free_port()), _Relay)
        self.ports = itertools.cycle(ports)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()
