"""The service for tests: in this process, or as a process of its own on loopback."""

import contextlib
import time

import anyio.from_thread
import httpx

from blindbeam_client.processes import free_port as free_port
from blindbeam_client.processes import memory_mb, service_process

READY_TIMEOUT_S = 600  # a cold kernel cache on a busy machine


def wait_until(condition, timeout_s=30.0):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout_s} s"
        time.sleep(0.005)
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
        content = b"".join([piece async for piece in answer.aiter_raw()])
        return httpx.Response(answer.status_code, headers=answer.headers, content=content)


@contextlib.contextmanager
def serve_in_process(*, store=None, wait=True, **settings):
    """Run a new app on an event loop in another thread, and yield a transport to it."""
    from blindbeam.api import create_app
    from blindbeam.settings import Settings

    app = create_app(Settings(**{"sidecar": False} | settings), store=store)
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

    def __init__(self, *arguments, wait=True, env=None, port=None, **settings):
        self._server = service_process(*arguments, port=port, env=env, settings=settings).start(wait=False)
        self.port, self.url, self.process = self._server.port, self._server.url, self._server.child
        self.wait_for, self.log = self._server.wait_for, self._server.log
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

    def memory_mb(self, kind="VmRSS"):
        return memory_mb(self.process.pid, kind)

    def stop(self):
        """Ask the service to stop, and return its exit code."""
        self._server.stop(timeout_s=40)
        return self.process.returncode

    def close(self):
        self.http.close()
        self._server.close()
