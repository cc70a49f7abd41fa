"""The live page as someone in front of it sees and uses it."""

from selenium.webdriver.common.by import By

from tests.servers import wait_until

_PATIENCE_S = 60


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

    def users(self):
        return self.run("return [...document.querySelectorAll('#user-rows button')].map((b) => b.innerText)")

    def requests(self):
        """The URLs that the page has asked for, with the sizes of their answers."""
        return self.run(
            "return performance.getEntriesByType('resource').map((r) => [r.name, r.decodedBodySize])"
        )
