"""PUT and PATCH of a cell that has users, on either store."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service.api import town
from tests.service.api.radio import ok, refusal, sound_users

BAND = {"band": "n1", "bandwidth_mhz": 20, "scs_khz": 30}
SITE = BAND | {"pilot_spacing_hz": 120e3, "array": {"columns": 8, "rows": 2, "polarizations": 2}}
FLOWS = {"flows": {"game": {"five_qi": 3}}}
NOTES = {"created": False, "dropped_users": 0}


@pytest.fixture(params=["memory", "redis"])
def replicas(request):
    if request.param == "redis":
        return request.getfixturevalue("on_redis")
    return [request.getfixturevalue("http")] * 2


@pytest.fixture
def site(replicas):
    ok((http := replicas[0]).put("/cells/site", json=SITE))
    sound_users(http, 2, cell_id="site")
    ok(http.put("/users/u0/flows?cell_id=site", json=FLOWS))
    return http


def contents(http):
    users = [user["user_id"] for user in ok(http.get("/users?cell_id=site"))["users"]]
    return users, users and list(ok(http.get("/users/u0/flows?cell_id=site"))["flows"])


def test_a_change_that_would_drop_users_is_refused_until_it_is_meant(site):
    before = ok(site.get("/cells/site"))
    for method, body, named in [
        ("PUT", {"slices": {"guests": {"max": 0.2}}}, ["ul_carrier_hz", "pilot_spacing_hz", "array"]),
        ("PUT", BAND | {"antennas": 32, "nr": {"max_grants": 8}}, ["pilot_spacing_hz", "array"]),
        ("PUT", {"cluster": "town"}, ["array"]),
        ("PATCH", {"max_paths": 4, "memory": 2}, ["max_paths"]),
        ("PATCH", {"array": None}, ["array"]),
    ]:
        detail = refusal(site.request(method, "/cells/site", json=body), 409)
        assert all(name in detail for name in [*named, "drop_users=true"])
        assert not any(name in detail for name in ("slices", "memory", "cluster", "antennas"))
        assert (ok(site.get("/cells/site")), contents(site)) == (before, (["u0", "u1"], ["game"]))

    assert ok(site.patch("/cells/site?drop_users=true", json={"max_paths": 4}))["dropped_users"] == 2
    assert contents(site) == ([], [])
    assert ok(site.put("/cells/site", json={"antennas": 4}))["antennas"] == 4


def test_overheard_users_are_not_dropped_either(replicas):
    http = replicas[0]
    town.add_cell(http, "a")
    ok(http.put("/cells/b", json={"antennas": town.ANTENNAS, "cluster": "town"}))
    ok(town.sound(http, "b", "a0", 0.1, served_by="a"))
    assert "max_paths" in refusal(http.patch("/cells/b", json={"max_paths": 2}), 409)


def test_a_patch_merges_and_null_restores(site):
    before = ok(site.get("/cells/site"))
    patch = {"slices": {"guests": {"max": 0.2}, "factory": {"min": 0.3}}, "nr": {"harq_processes": 8}}
    ok(site.patch("/cells/site", json=patch | {"memory": 4}))
    after = ok(site.patch("/cells/site", json={"slices": {"guests": {"min": 0.1}, "factory": None}}))
    assert after == before | NOTES | {
        "memory": 4,
        "nr": before["nr"] | {"harq_processes": 8},
        "slices": {"guests": {"dedicated": 0, "min": 0.1, "max": 0.2}},
    }
    ok(site.patch("/cells/site", json={"memory": None, "nr": {"harq_processes": None}, "slices": None}))
    for same in {}, BAND, before, {"array": {"rows": 2}}:
        assert ok(site.patch("/cells/site", json=same)) == before | NOTES
    assert contents(site) == (["u0", "u1"], ["game"])


def test_what_follows_from_a_patched_field_follows(replicas):
    http = replicas[0]
    ok(http.put("/cells/c", json=BAND | {"antennas": 16}))
    assert ok(http.patch("/cells/c", json={"array": {"rows": 2}}))["array"]["columns"] == 8
    assert ok(http.patch("/cells/c", json={"array": {"polarizations": 2}}))["antennas"] == 32
    other = {"band": "n3", "bandwidth_mhz": 10, "scs_khz": 15}
    patched = ok(http.patch("/cells/c", json=other))
    assert patched == ok(http.put("/cells/c", json=other | {"array": {"rows": 2, "polarizations": 2}}))


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("/cells/other", {}, 404, "no cell 'other'"),
        ("/cells/default", [1], 422, "must be an object"),
        ("/cells/default", {"nr": {"ports": 4}}, 422, "did you mean 'dmrs_ports'"),
        ("/cells/default", {"band": "n3"}, 422, "go together"),
        ("/cells/default", {"slices": {"a": {"min": 0.6}, "b": {"min": 0.6}}}, 422, "over 1"),
        ("/cells/default", {"cell_id": "other"}, 422, "the URL's is 'default'"),
    ],
)
def test_a_bad_patch_names_its_fault(http, path, body, status, words):
    before = ok(http.get("/cells"))
    assert words in refusal(http.patch(path, json=body), status)
    assert ok(http.get("/cells")) == before


def test_patches_that_come_at_once_all_take_effect(replicas):
    def add(number):
        ok(replicas[number % 2].patch("/cells/default", json={"slices": {f"s{number}": {}}}))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(24)))
    assert len(ok(replicas[0].get("/cells/default"))["slices"]) == 24


def test_by_default_a_cell_has_12_ports_and_the_grants_that_its_pdcch_holds(http):
    def limits(method, body):
        nr = ok(http.request(method, "/cells/c", json=body))["nr"]
        return nr["dmrs_ports"], nr["max_grants"]

    assert limits("PUT", {}) == (12, 8)  # 51 blocks on one symbol are 8 CCEs
    assert limits("PATCH", {"resource_blocks": 106, "nr": {"pdcch_symbols": 2}}) == (12, 34)
    assert limits("PUT", {"resource_blocks": 4, "nr": {"harq_processes": 8}}) == (12, 1)
    assert limits("PUT", {"nr": {"dmrs_ports": 24, "max_grants": None}}) == (24, None)
    assert limits("PATCH", {"nr": {"harq_processes": 8}}) == (24, None)
    assert limits("PATCH", {"nr": {"max_grants": 8}}) == limits("PATCH", {"nr": {"pdcch_symbols": 3}})
    assert limits("PATCH", {"nr": {"max_grants": None}}) == (24, 24)
