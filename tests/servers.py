"""The service for tests: in this process, or as a process of its own on loopback."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anyio.from_thread
import httpx

READY_TIMEOUT_S = 600  # a cold kernel cache on a busy machine


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, timeout_s=30.0):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout_s} s"
        time.sleep(0.02)
    return result


class AppTransport(httpx.BaseTransport):
    """Lets a blocking httpx client, or `blindbeam_client.Client`, call an ASGI app."""

    def __init__(self, app, portal):
        self._inner = httpx.ASGITransport(app)
        self._portal = portal

    def handle_request(self, request):
        request.read()
        return self._portal.call(self._exchange, request)

    async def _exchange(self, request):
        answer = await self._inner.handle_async_request(request)
        return httpx.Response(answer.status_code, headers=answer.headers, content=await answer.aread())


@contextlib.contextmanager
def serve_in_process(*, store=None, wait=True, **settings):
    """Run a new app on an event loop in another thread, and yield a transport to it."""
    from blindbeam.api import create_app
    from blindbeam.settings import Settings

    app = create_app(Settings(**settings), store=store)
    with (
        anyio.from_thread.start_blocking_portal() as portal,
        portal.wrap_async_context_manager(app.app.router.lifespan_context(app.app)),
    ):
        transport = AppTransport(app, portal)
        probe = httpx.Request("GET", "http://localhost/readyz")
        if wait:
            wait_until(lambda: transport.handle_request(probe).status_code == 200, READY_TIMEOUT_S)
        yield transport


class Server:
    """`blindbeam serve` on a free port. Keyword arguments are settings, passed as variables."""

    def __init__(self, *arguments, wait=True, env=None, **settings):
        self.port = settings.pop("port", None) or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "log")
        variables = {name: text for name, text in os.environ.items() if not name.startswith("BLINDBEAM_")}
        variables |= {f"BLINDBEAM_{name.upper()}": str(value) for name, value in settings.items()}
        command = [sys.executable, "-m", "blindbeam", "serve", "--port", str(self.port), *arguments]
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(command, env=variables | (env or {}), stdout=log, stderr=log)
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False)
        if wait:
            try:
                self.wait_for("/readyz")
            except BaseException:
                self.close()
                raise

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        self.close()

    def wait_for(self, path):
        """Wait until a route answers 200."""

        def answers():
            assert self.process.poll() is None, f"the service ended:\n{self.log()}"
            with contextlib.suppress(httpx.TransportError):
                return self.http.get(path).status_code == 200

        wait_until(answers, READY_TIMEOUT_S)

    def log(self):
        return self._log.read_text()

    def memory_mb(self, kind="VmRSS"):
        """Resident memory on Linux; `VmHWM` is its peak."""
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(kind)) / 1024

    def stop(self):
        """Ask the service to stop, and return its exit code."""
        self.process.terminate()
        try:
            return self.process.wait(40)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()

    def close(self):
        self.http.close()
        self.stop()
        self._folder.cleanup()
