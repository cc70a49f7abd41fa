"""The page itself, in Chromium."""

import io
import threading
import time

import numpy as np
import pytest

from blindbeam.errors import Unavailable
from blindbeam.station import core
from blindbeam.station import sounding as sounding_module
from blindbeam.store import MAX_USERS
from deploy import processes
from tests.deploy.support import require
from tests.servers import wait_until
from tests.service.api.radio import ok, post_npy, to_npy
from tests.service.api.test_operations import FailingStore
from tests.service.view.scenes import (
    common_share,
    crowd,
    panel,
    place_users,
    run_slots,
    run_until_a_common_block,
    sounding,
    with_dead_antenna,
)

APART = {"ue1": (-40, 20), "ue2": (5, -25), "ue10": (35, 0)}
MARKUP = '<img src=x onerror="window.ran=1"><a href="docs">%{x}</a>'


def test_a_cell_shows_its_users_paths_beams_and_slots_and_follows_them(listen, page):
    http, cell = listen(), panel()
    place_users(http, {}, {"other": (0, 0)}, cell_id="busy")
    ok(http.put("/cells/site", json=cell))
    page.open(http, "/view?cell_id=site").shows("no users yet")
    place_users(http, cell, APART, cell_id="site")
    page.shows("ue10", "#users")
    assert page.users() == ["ue1", "ue2", "ue10"]
    assert "GET /precoder keeps no plan" in page.text("#blocks")

    page.find("[data-user=ue2]").click()
    page.shows("ue2", "#paths")
    (dots,) = page.traces("paths")
    assert [dots["x"][0], dots["y"][0], dots["marker"]["color"][0]] == pytest.approx([300, 5, -25], abs=1)
    assert page.driver.current_url.endswith("?cell_id=site&user_id=ue2")
    ok(post_npy(http, with_dead_antenna(sounding(cell, (300, 5, -25, 1))), user_id="ue2", cell_id="site"))
    page.shows("antenna", "#user-warnings")
    page.shows("1 with warnings")

    answers = run_slots(http, range(10), lambda slot, grant: slot != 3, cell_id="site")
    assert "common stream" in page.shows("Slot 9,", "#beams")
    *lobes, _ = page.traces("beams")
    for lobe in lobes:
        peak = lobe["x0"] + lobe["dx"] * np.argmax(lobe["y"])
        assert peak == pytest.approx(APART[lobe["customdata"][0]["user"]][0], abs=2)
    grants = [[grant for at in answer["allocations"] for grant in at["grants"]] for answer in answers]
    stripes, resent = page.traces("blocks")
    assert [stripe["user"] for stripe in stripes["customdata"]] == [
        g["user_id"] for own in grants for g in own
    ]
    assert len(resent["x"]) == len(grants[3])
    acked_bits = sum(grant["tb_bits"] for slot in range(9) for grant in grants[slot] if slot != 3)
    assert f"{acked_bits / (10 * 0.5e-3) / 1e6:.3g} Mbit/s" in page.text("#tiles")
    assert len(page.traces("trends")) == 4

    page.driver.set_window_size(390, 800)
    try:
        wait_until(lambda: page.run("return document.documentElement.scrollWidth <= innerWidth"))
    finally:
        page.driver.set_window_size(1440, 1000)

    ok(http.post("/slot", json={"cell_id": "site", "slot": 77}))
    page.find("#rb").send_keys("50")
    page.shows("Slot 77, blocks 0 to 50", "#beams")
    http.delete("/cells/site")
    assert "ue1" not in page.shows("There is no cell “site”. Choose another")
    page.find("#cell option[value=busy]").click()
    page.shows("other", "#users")


def test_the_common_stream_has_its_share(listen, page):
    http = listen()
    crowd(http)
    answer, allocation = run_until_a_common_block(http)
    page.open(http).shows(f"Slot {answer['slot']}", "#beams")
    page.find("#rb").send_keys(str(allocation["first_rb"]))
    page.shows(f"{100 * common_share(allocation):.2g}% of the bits", "#beams")
    assert [trace["line"].get("dash") for trace in page.traces("beams")[:-1]].count("dash") == 1


def test_a_dropped_file_is_read_with_the_options_given_and_not_stored(listen, page, tmp_path):
    http, file = listen(), tmp_path / "srs.npy"
    file.write_bytes(to_npy(with_dead_antenna(sounding({}, (300, 20, 0, 1)))))
    page.open(http).shows("Nothing is stored")
    page.find("#file").send_keys(str(file))
    assert "1 path" in page.shows("[48, 32] was read as 48 pilots", "#drop")
    assert "antenna" in page.text("#drop-warnings")
    assert [float(value) for value in page.text("#path-rows").split()] == pytest.approx([300, 20, 0], abs=1)
    assert page.traces("spectrum")[0]["type"] == "heatmap"
    page.find("#drop summary").click()
    page.find("[name=axes]").send_keys("antenna,pilot\t")
    assert "Delay" not in page.shows("The file was not read", "#drop")

    archive = io.BytesIO()
    np.savez(archive, **dict.fromkeys([MARKUP, "b"], np.ones((8, 32), complex)))
    page.run(
        """const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([new Uint8Array(arguments[0])], "two.npz"));
        document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));""",
        list(archive.getvalue()),
    )
    page.shows("<img src=x", "#drop-warnings")
    assert ok(http.get("/users"))["users"] == []


def test_markup_stays_text_on_the_page_and_in_charts(listen, page, monkeypatch):
    http, extract = listen(), sounding_module.extract
    monkeypatch.setattr(
        sounding_module, "extract", lambda *given: extract(*given)._replace(warnings=[MARKUP])
    )
    place_users(http, {}, APART)
    run_slots(http, range(3))
    page.open(http, "/view?cell_id=<i>x</i>").shows("no cell “<i>x</i>”")
    page.open(http).shows(MARKUP, "#user-warnings")
    page.traces("beams")
    page.find("#pause").click()
    # The service lets no such id in, so the charts are handed one directly.
    page.run(
        """const [{ showBeams }, { showBlocks }] = await Promise.all(
          ["beams", "blocks"].map((name) => import(`./view/files/${name}.js`)));
        const [cell, feed] = await Promise.all(
          ["cells/default", "view/plans"].map(async (url) => (await fetch(url)).json()));
        for (const named of [feed.beams, ...feed.plans]) named.users = named.users.map(() => arguments[0]);
        for (const show of [showBeams, showBlocks]) show({ ...feed, cell, paths: new Map() });
        for (const chart of ["beams-chart", "blocks-chart"])
          Plotly.Fx.hover(chart, [{ curveNumber: 0, pointNumber: 0 }]);
        """,
        "<b>%{x}</b>",
    )
    for part in ("#beams-chart .y2tick", "#beams-chart .hovertext", "#blocks-chart .hovertext"):
        wait_until(
            lambda part=part: (
                "<b>%{x}</b>" in page.run(f"return document.querySelector('{part}')?.textContent ?? ''")
            )
        )
    assert page.run("return [window.ran ?? 0, document.querySelectorAll('main img, main a').length]") == [
        0,
        0,
    ]


def test_behind_nginx_and_a_prefix_it_asks_for_the_key_and_shows_nothing_without(listen, page, tmp_path):
    require("nginx")
    http = listen(api_key="s3cret")
    http.headers["Authorization"] = "Bearer s3cret"
    place_users(http, {}, APART, cell_id="site")
    front = processes.nginx(tmp_path, [http.base_url] * 2)
    config = (tmp_path / "nginx.conf").read_text().replace("location / {", "location /lab/ {")
    (tmp_path / "nginx.conf").write_text(config.replace("http://replicas;", "http://replicas/;", 1))
    with front:
        page.open(http, f"{front.wait_for('/lab/readyz').url}/lab/view/").shows("needs its API key")
        page.find("#key").send_keys("wrong\n")
        page.shows("not this service's key")
        assert not any(word in page.driver.page_source for word in ("ue10", "site ("))
        page.find("#key").send_keys("s3cret\n")
        page.shows("ue10", "#users")
        page.traces("paths")
        assert all(url.startswith(f"{front.url}/lab/") and "s3cret" not in url for url, _ in page.requests())
        assert "s3cret" not in page.driver.current_url

        page.run("sessionStorage.setItem(sessionStorage.key(0), 'revoked')")
        page.shows("needs its API key")
        assert "ue10" not in page.driver.page_source
        http.stop()
        page.find("#key").send_keys("s3cret\n")
        page.shows("does not answer")


def test_it_says_what_to_do_while_the_service_starts_or_its_store_or_itself_is_down(
    listen, page, monkeypatch
):
    warm, store = threading.Event(), FailingStore()
    monkeypatch.setattr(core, "warm_up", lambda *_: warm.wait())
    http = listen(store=store, wait=False)
    page.open(http).shows("The service is starting")
    warm.set()
    page.shows("Live", "#status")
    assert page.text("#notice") == ""
    store.error = Unavailable("Redis did not answer within 0.5 s; try again")
    assert "BLINDBEAM_STORE_URL" in page.shows("The store is down")
    store.error = None
    page.shows("Live", "#status")
    http.delete("/cells/default")
    page.shows("There are no cells. Create one with PUT /cells/")
    http.stop()
    assert "blindbeam serve" in page.shows("does not answer")


def test_a_full_cell_is_paged_and_costs_little_and_nothing_when_hidden_or_paused(listen, page):
    http, cell = listen(), panel(columns=2, rows=1, polarizations=1)
    ok(http.put("/cells/default", json=cell))
    samples = np.tile(sounding(cell, (300, 20, 0, 1), pilots=8), (MAX_USERS, 1, 1))
    ok(post_npy(http, samples, "/soundings", user_ids=",".join(map(str, range(MAX_USERS)))))
    page.open(http).shows("1 to 12 of 4,096")
    page.find("#next").click()
    page.shows("13 to 24")
    page.find("#search").send_keys("409")
    page.shows("1 to 10 of 10")
    assert page.users()[:3] == ["409", "1409", "2409"]

    def asked_within(seconds):
        page.run("performance.clearResourceTimings()")
        time.sleep(seconds)
        return page.requests()

    assert 0 < sum(size for _, size in wait_until(lambda: asked_within(1.2))) < 5000
    hide = "Object.defineProperty(document, 'hidden', { value: arguments[0], configurable: true });"
    hide += "document.dispatchEvent(new Event('visibilitychange'))"
    page.run(hide, True)
    wait_until(lambda: not asked_within(1.5), 10)
    page.run(hide, False)
    wait_until(page.requests)
    page.find("#pause").click()
    wait_until(lambda: not asked_within(1.5), 10)
