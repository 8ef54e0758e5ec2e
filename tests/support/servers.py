"""Real WebDAV, S3, HTTP and FTP servers on loopback."""

import http.server
import os
import shutil
import socket
import subprocess
import sys
import threading
import urllib.request
from contextlib import contextmanager, suppress
from importlib.util import find_spec

import pytest
from world import eventually, put

DAV_MODULE = "/usr/lib/nginx/modules/ngx_http_dav_ext_module.so"
PASSWORD = "s3cr3t"

NGINX = """
load_module {module};
daemon off; master_process off; pid nginx.pid; error_log error.log;
events {{}}
http {{
    access_log access.log;
    client_body_temp_path body; proxy_temp_path body; fastcgi_temp_path body;
    uwsgi_temp_path body; scgi_temp_path body;
    server {{
        listen 127.0.0.1:{port};
        root files;
        auth_basic cache; auth_basic_user_file users;
        dav_methods PUT DELETE MKCOL; dav_ext_methods PROPFIND OPTIONS;
        create_full_put_path on; client_max_body_size 0;
    }}
}}
"""


def need_modules(*names):
    if missing := [name for name in names if not find_spec(name)]:
        pytest.skip(f"needs {', '.join(missing)}, which `make .venv/dev` installs")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def _serving(command, port):
    def listens():
        assert process.poll() is None
        with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
            return True
        return False

    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            eventually(listens)
            yield
        finally:
            process.terminate()


@contextmanager
def webdav(home):
    """Its URL, and the environment that it needs."""
    need_modules("obstore")
    nginx = shutil.which("nginx", path=os.environ["PATH"] + ":/usr/sbin")
    if not (nginx and os.path.exists(DAV_MODULE)):
        pytest.skip("needs nginx and libnginx-mod-http-dav-ext")
    config = NGINX.format(module=DAV_MODULE, port=(port := free_port()))
    put(home, {"nginx.conf": config, "users": f"ci:{{PLAIN}}{PASSWORD}\n", "files/.keep": ""})
    with _serving([nginx, "-p", home, "-c", "nginx.conf", "-e", "error.log"], port):
        yield f"http://ci:{PASSWORD}@127.0.0.1:{port}/cache", {}


@contextmanager
def s3(_home):
    need_modules("obstore", "moto", "flask", "flask_cors")
    endpoint = f"http://127.0.0.1:{(port := free_port())}"
    with _serving([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], port):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(urllib.request.Request(f"{endpoint}/bucket", method="PUT")).close()
        keys = {"AWS_ACCESS_KEY_ID": "ci", "AWS_SECRET_ACCESS_KEY": PASSWORD}
        yield "s3://bucket/cache", keys | {"AWS_ENDPOINT_URL": endpoint, "AWS_REGION": "us-east-1"}


@contextmanager
def directory(home):
    yield str(home / "cache"), {}


@contextmanager
def site(files):
    """An HTTP server for distfiles, and the paths that it was asked for.

    A value is bytes, or a function of the handler, or a list of those for successive requests.
    """
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            answer = files.get(self.path)
            answer = answer.pop(0) if isinstance(answer, list) else answer
            if callable(answer):
                answer(self)
            else:
                self.answer(404 if answer is None else 200, answer or b"")

        def answer(self, status, body=b"", **headers):
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()


@contextmanager
def ftp(folder):
    command = [sys.executable, "-m", "pyftpdlib", "-i", "127.0.0.1", "-d", folder]
    with _serving([*command, "-p", str(port := free_port())], port):
        yield f"ftp://127.0.0.1:{port}"
