import contextlib
import threading

import httpx
import pytest
import uvicorn

from blindbeam.api import create_app
from blindbeam.settings import Settings
from tests.deploy.support import require
from tests.servers import READY_TIMEOUT_S, free_port, wait_until
from tests.service.view.browser import chromium
from tests.service.view.page import Page


@pytest.fixture(scope="module")
def browser():
    require("chromium", "chromedriver")
    with chromium() as driver:
        yield driver


@pytest.fixture
def page(browser):
    """The browser's tab. Whatever a test does, no script may fail, and the page must keep to its policy."""
    yield Page(browser)
    browser.get("about:blank")
    assert [line for line in browser.get_log("browser") if line["source"] != "network"] == []


@pytest.fixture
def listen():
    """Starts services in this process, on ports: `listen(store=None, wait=True, **settings)` is a client.

    The client's `stop()` ends its service early.
    """

    def start(*, store=None, wait=True, **settings):
        app, port = create_app(Settings(**settings), store=store), free_port()
        server = uvicorn.Server(uvicorn.Config(app, port=port, ws="none", loop="asyncio", log_config=None))
        thread = threading.Thread(target=server.run)
        thread.start()

        def stop():
            server.should_exit = True
            thread.join()

        stack.callback(stop)
        http = stack.enter_context(
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False)
        )
        http.stop = stop
        wait_until(lambda: server.started)
        wait_until(lambda: not wait or http.get("/readyz").is_success, READY_TIMEOUT_S)
        return http

    with contextlib.ExitStack() as stack:
        yield start
