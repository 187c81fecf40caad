"""A real schema registry on loopback: Apicurio's, in memory, from Maven Central.

`python tools/registry.py` runs one until interrupted. It needs Java, and Maven for the download.
"""

import signal
import subprocess
import sys
import tarfile
import tempfile
import threading
from contextlib import closing, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from broker import LIGHT_JVM, free_port, jar_folder
from cluster import eventually

VERSION = "2.3.1.Final"
_ROUTES = "/apis/ccompat/v6"


def fetch_registry():
    folder = jar_folder().with_name(f"apicurio-{VERSION}")
    if not folder.is_dir():
        print(f"fetching Apicurio Registry {VERSION}", file=sys.stderr)
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
            command = ["mvn", "-q", "-B", "dependency:copy", artifact, "-DoutputDirectory=."]
            subprocess.run(command, cwd=scratch, check=True, stdout=sys.stderr)
            with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
                archive.extractall(Path(scratch, "app"), filter="data")
            Path(scratch, "app").rename(folder)
    return next(folder.glob("*-runner.jar"))


class SchemaRegistry:
    """Use it in a `with` statement."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}{_ROUTES}"

    def __enter__(self):
        listen = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={self.port}"]
        command = ["java", *LIGHT_JVM, "-XX:+UseSerialGC", *listen, "-jar", fetch_registry()]
        self.process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
        )
        try:
            eventually(self._answers, "the registry to start", seconds=180, every=0.2)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def call(self, method, route, body=None, headers=None):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, _ROUTES + route, body, headers or {})
            reply = connection.getresponse()
            return reply.status, reply.read()

    def _answers(self):
        if self.process.poll() is not None:
            raise RuntimeError("the registry did not start")
        with suppress(OSError):
            return self.call("GET", "/subjects")[0] == 200


class Gate:
    """A way to a registry that a test can break. Use it in a `with` statement.

    `answer(route, headers)` may give a status and a body in the registry's place; 0 hangs up.
    """

    def __init__(self, registry=None):
        self.answer = lambda route, headers: None
        self.routes = []
        gate = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                gate.routes.append(self.path)
                body = self.rfile.read(int(self.headers["Content-Length"] or 0))
                status, reply = gate.answer(self.path, self.headers) or registry.call(
                    self.command, self.path, body, dict(self.headers)
                )
                if status:
                    with suppress(ConnectionError):
                        self.send_response(status)
                        self.end_headers()
                        self.wfile.write(reply)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def close(self):
        self.answer = lambda route, headers: (0, b"")

    def open(self):
        self.answer = lambda route, headers: None


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), SchemaRegistry() as running:
        print(f"a schema registry is at {running.url}", flush=True)
        running.process.wait()
