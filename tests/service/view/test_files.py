"""The page's files, and the ways to find it."""

import re
import subprocess
import sys
import tomllib
from fnmatch import fnmatch
from pathlib import Path

import pytest

from blindbeam.view import page
from tests.servers import wait_until
from tests.service.api.radio import ok, refusal

ROOT = Path(__file__).parents[3]
STATIC = Path(page.__file__).with_name("static")


def test_the_page_and_its_files_need_no_key_and_nothing_from_outside(start_app):
    http = start_app(api_key="s3cret")
    page = http.get("/view", params={"cell_id": "<b>", "utm": "x"})
    assert "default-src 'none'; script-src 'self';" in page.headers["Content-Security-Policy"]
    assert "://" not in page.text
    links = re.findall(r'(?:src|href)="([^"]+)"', page.text)
    assert "view/files/plotly.min.js" in links
    for link in [*links, *(f"view/files/{file.name}" for file in STATIC.iterdir())]:
        assert not link.startswith("/")
        assert http.get(link).status_code == 200


def test_a_file_is_compressed_if_that_is_wanted_and_not_sent_twice(server):
    http = server.http
    url = "/view/files/plotly.min.js"
    packed, plain = http.get(url), http.get(url, headers={"Accept-Encoding": "identity"})
    assert packed.content == plain.content
    assert packed.num_bytes_downloaded < plain.num_bytes_downloaded / 2
    assert plain.headers["Content-Type"].startswith("text/javascript")
    again = http.get(url, headers={"If-None-Match": packed.headers["ETag"]})
    assert (again.status_code, again.content) == (304, b"")
    assert http.get("/view", headers={"If-None-Match": packed.headers["ETag"]}).status_code == 200


@pytest.mark.parametrize("name", ["none.js", "%2e%2e", "..%2ffiles.py", "files.py"])
def test_no_other_file_is_served(http, name):
    assert refusal(http.get(f"/view/files/{name}"), 404)


def test_a_trailing_slash_leads_to_the_page(http):
    assert http.get("/view/?cell_id=a").headers["Location"] == "../view?cell_id=a"


def test_plotly_is_served_without_being_imported():
    script = "import sys, blindbeam.view.page; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert "plotly" not in modules.split()


def test_every_file_goes_into_the_wheel():
    patterns = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]["*"]
    assert all(any(fnmatch(file.name, pattern) for pattern in patterns) for file in STATIC.iterdir())


def test_the_start_up_line_and_the_reference_lead_to_the_page(server):
    wait_until(lambda: f"Live page: {server.url}/view " in server.log())
    assert "[live page](view)" in ok(server.http.get("/openapi.json"))["info"]["description"]
