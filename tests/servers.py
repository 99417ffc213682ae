"""Storage as it really is: slow, and failing now and then. The servers are on loopback."""

import builtins
import contextlib
import functools
import http.server
import io
import logging
import os
import re
import socket
import threading
from unittest import mock

_OS_CALLS = ("stat", "lstat", "listdir", "scandir", "open", "mkdir", "replace", "link", "unlink")
_CALLS = [(builtins, "open"), (io, "open"), *((os, name) for name in _OS_CALLS)]

MISHAPS = {
    "drop": "no answer",
    "cut": "half of the bytes that it announces",
    "short": "half of a range, as if that were all",
    "loop": "a redirection to the same address",
    "babble": "the request itself, which is no answer of HTTP",
}


@contextlib.contextmanager
def before_file_calls(folder, hook):
    """Call `hook(name of the call, path)` before each file call below a folder, on any thread."""

    def hooked(name, call):
        @functools.wraps(call)
        def wrapper(path=".", *arguments, **options):
            if isinstance(path, str | os.PathLike) and str(path).startswith(str(folder)):
                hook(name, str(path))
            return call(path, *arguments, **options)

        return wrapper

    with contextlib.ExitStack() as stack:
        for module, name in _CALLS:
            stack.enter_context(
                mock.patch.object(module, name, hooked(name, getattr(module, name)))
            )
        yield


def steady(method, path):
    """No trouble. Others return a status to answer with, or one of `MISHAPS`."""


@contextlib.contextmanager
def _serving(server):
    server.trouble = steady
    server.url = f"http://127.0.0.1:{server.server_port}"
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
        thread.join()


class _WebServer(http.server.ThreadingHTTPServer):
    request_queue_size = 128
    has_ranges = has_listings = True

    def handle_error(self, request, address):
        """Clients hang up, and some are killed."""


class _Files(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def translate_path(self, path):
        """`?id=a` chooses the folder a."""
        return super().translate_path(re.sub(r"(.*)\?id=(\w+)$", r"/\2\1", path))

    def list_directory(self, path):
        return super().list_directory(path) if self.server.has_listings else self.send_error(404)

    def send_head(self):
        self.trouble = self.server.trouble(self.command, self.path)
        if self.trouble == "drop":
            return None
        if isinstance(self.trouble, int):
            return self.send_error(self.trouble, f"Not for {self.path}")
        if self.trouble == "babble":
            return self.wfile.write(f"{self.path}\r\n\r\n".encode()) and None
        if self.trouble == "loop":
            self.send_response(302)
            self.send_header("Location", self.path)
            return self.end_headers()
        path = self.translate_path(self.path)
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if not (wanted and self.server.has_ranges and os.path.isfile(path)):
            return super().send_head()
        with open(path, "rb") as file:
            data = file.read()
        start = int(wanted[1]) if wanted[1] else max(len(data) - int(wanted[2]), 0)
        part = data[start : int(wanted[2]) + 1 if wanted[1] and wanted[2] else None]
        part = part[: len(part) // 2] if self.trouble == "short" else part
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{len(data)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return io.BytesIO(part)

    def copyfile(self, source, target):
        data = source.read()
        target.write(data[: len(data) // 2] if self.trouble == "cut" else data)


def web_server(folder):
    """Serves a folder at `.url`. Set `.trouble`, `.has_ranges` and `.has_listings`."""
    return _serving(_WebServer(("127.0.0.1", 0), functools.partial(_Files, directory=str(folder))))


@contextlib.contextmanager
def s3_server():
    """moto, with `.trouble`, the bucket "lab", a client `.files`, and `.environment` for others."""
    import s3fs
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto = DomainDispatcherApplication(create_backend_app)

    def application(request, start_response):
        path = f"{request['PATH_INFO']}?{request['QUERY_STRING']}"
        if (trouble := server.trouble(request["REQUEST_METHOD"], path)) is None:
            return moto(request, start_response)
        if not isinstance(trouble, int):
            request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        start_response(f"{trouble if isinstance(trouble, int) else 500} Trouble", [])
        return [b""]

    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    with _serving(make_server("127.0.0.1", 0, application, threaded=True)) as server:
        server.environment = {
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": server.url,
            "AWS_MAX_ATTEMPTS": "1",  # so that the retries are tiledmpg's
            "FSSPEC_S3_ENDPOINT_URL": server.url,
        }
        s3fs.S3FileSystem.clear_instance_cache()  # a client of an earlier server has its port
        with mock.patch.dict(os.environ, server.environment):
            server.files = s3fs.S3FileSystem(
                endpoint_url=server.url, use_listings_cache=False, skip_instance_cache=True
            )
            if not server.files.exists("lab"):  # moto keeps buckets for as long as the process
                server.files.mkdir("lab")
            yield server
