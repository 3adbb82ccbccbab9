"""nginx, Apache and Python's wsgiref, each on a free port."""

import json
import os
import shutil
import socket
import tempfile
import threading
from pathlib import Path
from wsgiref.simple_server import WSGIRequestHandler, make_server

from support.processes import Process, free_port, wait_for


def system_command(name):
    return shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))


def nginx_command(folder, port, http):
    """Runs one process in the foreground, with `http` inside its http block."""
    temp_paths = " ".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (config := folder / f"nginx-{port}.conf").write_text(f"""
        daemon off; master_process off; pid nginx-{port}.pid; events {{}}
        http {{ access_log off; {temp_paths} {http} }}""")
    return [system_command("nginx"), "-e", "stderr", "-p", folder, "-c", config]


class Server(Process):
    def start(self):
        def is_up():
            assert self.running, self.stderr
            socket.create_connection(("127.0.0.1", self.port)).close()
            return True

        super().start()
        wait_for(is_up, f"{self.name} to start")
        return self


class Nginx(Server):
    """A reverse proxy, set up as one would be to pass everything on."""

    def __init__(self, folder, upstream):
        self.port = free_port()
        server = f"""
            server {{
                listen 127.0.0.1:{self.port};
                underscores_in_headers on;
                location / {{
                    proxy_pass {upstream};
                    proxy_http_version 1.1;
                    proxy_set_header Host $http_host;
                    proxy_buffer_size 32k; proxy_buffers 8 32k;
                    proxy_pass_header Server; proxy_pass_header Date;
                }}
            }}"""
        super().__init__("nginx", nginx_command(folder, self.port, server), folder)


class LoggingNginx(Server):
    """A backend that answers every request at once, and writes a line for each."""

    def __init__(self, folder):
        self.port = free_port()
        self.url, self.log = f"http://127.0.0.1:{self.port}", folder / f"arrivals-{self.port}.log"
        server = f"""
            log_format arrival '$uri $http_x_consumer_key $http_x_user_id $http_x_sent';
            keepalive_requests 100000000;
            server {{ listen 127.0.0.1:{self.port}; access_log {self.log} arrival buffer=256k; return 204; }}"""
        super().__init__("nginx", nginx_command(folder, self.port, server), folder)

    def arrivals(self):
        """Stops it, and yields each request's path, consumer, user and `X-Sent`."""
        self.terminate()
        with self.log.open() as lines:
            yield from map(str.split, lines)


PHP_SCRIPT = """<?php
$asked = '/^(HTTP_|CONTENT_|REQUEST_METHOD|REQUEST_URI|QUERY_STRING)/';
$server = array_filter($_SERVER, fn ($name) => preg_match($asked, $name), ARRAY_FILTER_USE_KEY);
$bytes = fn ($values) => array_map('rawurlencode', $values);
setcookie('a', '1');
setcookie('b', '2');
header('X-API-Version: 2');
echo json_encode($bytes($server + ['get' => serialize($_GET), 'post' => serialize($_POST),
    'cookie' => serialize($_COOKIE), 'body' => file_get_contents('php://input')]));
"""


class ApachePhp(Server):
    """PHP as a CGI program. Every path is answered with what PHP made of the request, as JSON."""

    def __init__(self, folder):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        # Apache does not run as root, so the script must be where any user can read it.
        self.root = Path(tempfile.mkdtemp())
        self.root.chmod(0o755)
        (script := self.root / "index.php").write_text(PHP_SCRIPT)
        script.chmod(0o644)
        modules = ("mpm_prefork", "authz_core", "alias", "actions", "cgi")
        loads = "\n".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in modules)
        (config := folder / "apache.conf").write_text(f"""{loads}
            ServerName localhost
            Listen 127.0.0.1:{self.port}
            User nobody
            Group nogroup
            PidFile {folder}/apache.pid
            ErrorLog {folder}/apache.log
            DocumentRoot {self.root}
            KeepAlive Off
            AllowEncodedSlashes NoDecode
            ScriptAlias /cgi-bin/ /usr/bin/
            AliasMatch ^/(?!cgi-bin/) {script}
            Action php /cgi-bin/php-cgi
            <Files index.php>
                SetHandler php
            </Files>
            """)
        super().__init__("apache", [system_command("apache2"), "-X", "-d", folder, "-f", config], folder)

    def kill(self):
        super().kill()
        shutil.rmtree(self.root, ignore_errors=True)


class _QuietHandler(WSGIRequestHandler):
    def log_message(self, *_):
        pass


class Wsgiref:
    """It speaks HTTP/1.0, and reads a body only by its Content-Length."""

    def __init__(self):
        self.server = make_server("127.0.0.1", free_port(), self._application, handler_class=_QuietHandler)
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()

    @staticmethod
    def _application(environ, start_response):
        asked = ("HTTP_", "CONTENT_", "REQUEST_METHOD", "PATH_INFO", "QUERY_STRING")
        seen = {name: value for name, value in environ.items() if name.startswith(asked)}
        seen["body"] = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0)).decode("latin-1")
        start_response("200 OK", [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2"), ("X-API-Version", "2")])
        return iter([json.dumps(seen).encode()])

    def stop(self):
        self.server.shutdown()
        self.server.server_close()
