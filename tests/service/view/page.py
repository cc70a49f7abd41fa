"""The live page as someone in front of it sees and uses it."""

import contextlib

from selenium.webdriver.common.by import By

from tests.servers import wait_until

NONE = "\N{EN DASH}"

_PATIENCE_S = 60
_HOLD_A_REQUEST = """const [held] = arguments, plain = fetch;
    window.fetch = (url) => new Promise((resolve) => {
      window.release = () => resolve((window.fetch = plain)(url));
      held();
    });"""


class Page:
    def __init__(self, driver):
        self.driver = driver
        self.run = driver.execute_script

    def open(self, http, path="/view"):
        self.driver.get(str(http.base_url.join(path)))
        return self

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def text(self, selector="body"):
        """What is visible of it."""
        script = "const found = document.querySelector(arguments[0]);"
        return self.run(script + "return found?.checkVisibility() ? found.innerText : ''", selector)

    def shows(self, words, selector="body"):
        """Wait for these words, and return all that is with them."""
        try:
            return wait_until(lambda: words in (text := self.text(selector)) and text, _PATIENCE_S)
        except AssertionError:
            raise AssertionError(f"{selector} lacks {words!r}. The page says:\n{self.text()}") from None

    def traces(self, chart):
        """Wait for a chart, and return what it has drawn."""
        script = f"return JSON.parse(JSON.stringify(document.getElementById('{chart}-chart').data ?? null))"
        return wait_until(lambda: self.run(script), _PATIENCE_S)

    def curves(self, chart):
        """The points of each curve that a chart has now."""
        return [[y for y in trace["y"] if y is not None] for trace in self.traces(chart)]

    def rows(self, selector):
        """The cells of a table's rows, by the first."""
        rows = (line.split("\t") for line in self.text(selector).splitlines())
        return {first: rest for first, *rest in rows}

    def has_seen(self, slots):
        """Wait until it has read the counters of so many slots."""
        self.shows(f"Slots planned\n{slots:,}\n", "#tiles")

    @contextlib.contextmanager
    def paused(self):
        """The page makes one request at a time. Its next is held back, so it reads nothing meanwhile."""
        self.driver.execute_async_script(_HOLD_A_REQUEST)
        self.find("#pause").click()
        yield
        self.find("#pause").click()
        self.run("release()")

    def users(self):
        return self.run("return [...document.querySelectorAll('#user-rows button')].map((b) => b.innerText)")

    def requests(self):
        """The URLs that the page has asked for, with the sizes of their answers."""
        return self.run(
            "return performance.getEntriesByType('resource').map((r) => [r.name, r.decodedBodySize])"
        )
