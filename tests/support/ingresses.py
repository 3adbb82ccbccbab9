"""nginx, Caddy, Traefik and Envoy, each with its file from deploy/forward-auth/ and only its addresses changed."""

import os
import re
import sys
from pathlib import Path

from support import client
from support.gateway import ROOT
from support.processes import free_port, wait_for
from support.web_servers import Server, nginx_command

SHIPPED = ROOT / "deploy/forward-auth"
FILES = {"nginx": "nginx.conf", "caddy": "Caddyfile", "traefik": "traefik.yaml", "envoy": "envoy.yaml"}
VENV = Path(sys.executable).parent
TRAEFIK = ROOT / "target/conda/bin/traefik"


class Ingress(Server):
    def __init__(self, folder, kind, gateway_port, backend_port):
        self.kind, self.port = kind, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        ports = {"8080": self.port, "9091": gateway_port, "3000": backend_port}
        text = re.sub(r"\b(8080|9091|3000)\b", lambda port: str(ports[port[0]]), (SHIPPED / FILES[kind]).read_text())
        file = folder / f"{self.port}-{FILES[kind]}"
        env = {**os.environ, "HOME": str(folder), "XDG_CONFIG_HOME": str(folder), "XDG_DATA_HOME": str(folder)}

        if kind == "nginx":
            text = text.replace(f"listen {self.port}", f"listen 127.0.0.1:{self.port}")
            command = nginx_command(folder, self.port, f"include {file};")
        elif kind == "caddy":
            text = "{\n\tadmin off\n\tdefault_bind 127.0.0.1\n}\n" + text
            command = ["caddy", "run", "--adapter", "caddyfile", "--config", file]
        elif kind == "traefik":
            quiet = ["--global.checknewversion=false", "--global.sendanonymoususage=false"]
            listen = f"--entrypoints.web.address=127.0.0.1:{self.port}"
            command = [TRAEFIK, *quiet, listen, f"--providers.file.filename={file}"]
        else:
            text = text.replace("0.0.0.0", "127.0.0.1")
            [envoy] = VENV.parent.glob("lib/*/site-packages/envoy/_bin/envoy")
            command = [envoy, "--concurrency", "1", "--disable-hot-restart", "--log-level", "warn", "-c", file]
        file.write_text(text)
        super().__init__(f"{kind}-{self.port}", command, folder, env=env)

    def start(self):
        super().start()
        # Traefik listens before it has read its routes.
        wait_for(lambda: self.send(client.Request("GET", "/health")).status == 200, f"{self.kind} to forward")
        return self

    def sign(self, method="GET", target="/", **options):
        return client.sign(self.url, method, target, **options)

    def send(self, request):
        with client.connect(self.port) as connection:
            connection.sendall(request.encode(f"127.0.0.1:{self.port}"))
            return client.read_reply(connection, request.method)

    def call(self, method="GET", target="/", **options):
        return self.send(self.sign(method, target, **options))
