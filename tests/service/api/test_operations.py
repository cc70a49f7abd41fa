import re
import threading

import pytest
from prometheus_client.parser import text_string_to_metric_families
from threadpoolctl import threadpool_info

from blindbeam import phy
from blindbeam.errors import Unavailable
from blindbeam.phy.startup import FIRST_JOBS
from blindbeam.station import core
from blindbeam.store import MemoryStore
from tests.servers import wait_until
from tests.service.api.radio import ok, precoder, refusal, sound_users


def scrape(http):
    """{(name, label values...): value}"""
    families = text_string_to_metric_families(http.get("/metrics").text)
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in families
        for sample in family.samples
    }


class FailingStore:
    """A memory store that raises `error`, while there is one."""

    def __init__(self, error=None):
        self.error = error
        self._inner = MemoryStore()

    def __getattr__(self, name):
        if self.error and name != "close":
            raise self.error
        return getattr(self._inner, name)


def test_a_first_start_says_that_it_compiles_and_stays_alive(start_app, monkeypatch, caplog):
    compiled = threading.Event()
    monkeypatch.setattr(core, "is_cached", lambda job: False)
    monkeypatch.setattr(core, "warm_up", lambda *_: compiled.wait())
    monkeypatch.setattr(core, "_PATIENCE_S", 0.01)
    caplog.set_level("INFO", "blindbeam")
    http = start_app(wait=False)
    assert ok(http.get("/healthz"))["status"] == "alive"
    assert ok(http.put("/cells/early", json={}))["created"]
    for path in ("/readyz", "/precoder?rb=0"):
        assert "compiling" in refusal(http.get(path), 503)
    assert "compiling" in caplog.text
    compiled.set()
    wait_until(lambda: http.get("/readyz").status_code == 200)


def test_soundings_and_precoders_do_not_wait_for_the_scheduler(start_app, monkeypatch):
    compiled, warm_up, threads = threading.Event(), core.warm_up, []

    def warm_up_slowly(cores, on_ready):
        warm_up(cores)
        for job in FIRST_JOBS:
            on_ready(job)
        compiled.wait()

    def precode(*arguments, precode=phy.precode, **options):
        threads.append(threading.current_thread().name)
        return precode(*arguments, **options)

    monkeypatch.setattr(core, "warm_up", warm_up_slowly)
    monkeypatch.setattr(core, "_PATIENCE_S", 0.01)
    monkeypatch.setattr(phy, "precode", precode)
    warm_up()
    http = start_app(wait=False)
    wait_until(lambda: http.get("/precoder?rb=0").status_code != 503)
    sound_users(http, 2)
    ok(http.get("/precoder?rb=0"))
    assert threads[0].startswith("blindbeam_")  # It might have had to compile, so it kept off the event loop.
    refusal(http.get("/precoder?rb=0", headers={"Prefer": "wait=0"}), 503)
    refusal(http.post("/slot", json={"slot": 0}), 503)
    refusal(http.get("/readyz"), 503)
    compiled.set()
    wait_until(lambda: http.get("/readyz").is_success)
    ok(http.post("/slot", json={"slot": 0}))


def test_blas_is_held_to_one_thread(http):
    assert {pool["num_threads"] for pool in threadpool_info()} == {1}


def test_a_key_guards_all_but_health_and_docs(start_app):
    http = start_app(api_key="s3cret")
    for path in ("/healthz", "/readyz", "/docs", "/openapi.json", "/docs/assets/swagger-ui.css"):
        assert http.get(path).status_code == 200
    unguarded = {"/healthz", "/readyz", "/view"}
    for path, operations in ok(http.get("/openapi.json"))["paths"].items():
        for method, operation in operations.items():
            response = http.request(method, re.sub("{.*}", "x", path))
            assert (response.status_code == 401) == ("security" in operation) == (path not in unguarded)
    for path in ("cells", "roster", "users", "paths", "plans", "cluster", "sounding"):
        assert refusal(http.request("POST" if path == "sounding" else "GET", f"/view/{path}"), 401)
    for wrong in ("Bearer s3cre", "Bearer s3crets", "Bearer", "Basic s3cret", "s3cret", "Bearer \xe9"):
        response = http.get("/cells", headers={"Authorization": wrong.encode("latin-1")})
        assert "Authorization: Bearer KEY" in refusal(response, 401)
        assert response.headers["WWW-Authenticate"] == "Bearer"
    assert ok(http.get("/cells/default", headers={"Authorization": "bearer s3cret"}))["antennas"] == 32


def test_the_docs_page_needs_nothing_from_outside(http):
    page = http.get("/", follow_redirects=True).text
    assets = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(assets) >= 2
    assert "://" not in page
    assert all(http.get(asset).status_code == 200 for asset in assets)


def test_unknown_routes_methods_and_parameters_are_problems(http):
    assert "/docs" in refusal(http.get("/precode"), 404)
    assert refusal(http.get("/docs/assets/none.js"), 404)
    assert http.head("/healthz").status_code == http.get("/cells/").status_code == 200
    response = http.post("/cells/default")
    assert "takes DELETE, GET, PATCH, PUT" in refusal(response, 405)
    assert response.headers["Allow"] == "DELETE, GET, PATCH, PUT"
    for path in ("/cells", "/cells/default", "/users", "/healthz"):
        assert "unknown parameter 'cell'" in refusal(http.get(path, params={"cell": "a"}), 422)


def test_the_service_starts_without_its_store_and_recovers(start_app):
    store = FailingStore(Unavailable("the store is down"))
    http = start_app(store=store, wait=False)
    response = http.get("/cells/default")
    assert refusal(response, 503) == "the store is down"
    assert response.headers["Retry-After"] == "1"
    assert http.get("/readyz").status_code == 503
    assert http.get("/healthz").status_code == 200
    assert scrape(http)["blindbeam_store_up",] == 0
    store.error = None
    wait_until(lambda: http.get("/cells/default").status_code == 200)


def test_a_restart_keeps_a_changed_default_cell(start_app):
    store = MemoryStore()
    ok(start_app(store=store).put("/cells/default", json={"antennas": 4}))
    assert ok(start_app(store=store).get("/cells/default"))["antennas"] == 4


@pytest.mark.parametrize("path", ["/cells", "/cells/default"])
def test_a_bug_is_logged_and_not_shown(start_app, caplog, path):
    store = FailingStore()
    http = start_app(store=store)
    store.error = KeyError("inner detail")
    assert "inner detail" not in refusal(http.get(path), 500)
    assert "inner detail" in caplog.text


def test_metrics_count_what_happened_under_bounded_labels(http):
    sound_users(http, 3)
    iterations = precoder(http)["iterations"]
    for name in ("secret1", "secret2"):
        http.get(f"/cells/{name}")
        http.request(name.upper(), f"/{name}")
    values = scrape(http)
    assert values["blindbeam_requests_total", "GET", "/precoder", "200"] == 1
    assert values["blindbeam_requests_total", "GET", "/cells/{cell_id}", "404"] == 2
    assert values["blindbeam_requests_total", "other", "other", "404"] == 2
    assert values["blindbeam_stage_seconds_count", "/soundings", "extract"] == 1
    assert values["blindbeam_request_seconds_sum", "/precoder"] > 0
    assert (values["blindbeam_paths_count",], values["blindbeam_paths_sum",]) == (3, 9)
    assert values["blindbeam_iterations_sum", "rsma"] == iterations
    assert values["blindbeam_users",] == values["blindbeam_precoder_users_sum",] == 3
    assert "secret" not in str(values).lower()
