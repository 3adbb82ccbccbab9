"""The tutorial's API. It has no OAuth code, and believes the headers that the gateway adds."""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Api(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        answer: dict[str, str | None]
        if self.path == "/me":
            # A real site would look at the browser's session cookie here.
            answer = {"id": "alice"}
        else:
            answer = {"path": self.path, "consumer": self.headers["X-Consumer-Key"], "user": self.headers["X-User-Id"]}

        body = f"{json.dumps(answer)}\n".encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Api).serve_forever()
