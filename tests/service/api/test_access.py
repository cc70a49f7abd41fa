"""Who gets in. The foreign names are only ever header values, on a service in this process."""

import contextlib

import pytest

from blindbeam.errors import Invalid
from blindbeam.settings import Settings
from tests.service.api.radio import ok, refusal, sound_users

FOREIGN = [
    {"Origin": "https://example.org", "Content-Type": "text/plain"},
    {"Origin": "null"},
    {"Origin": "http://localhost:3000"},
    {"Host": "example.org"},
    {"Host": "example.org:8000", "Origin": "http://example.org:8000"},
    {"Host": "localhost.example.org"},
    {"Host": "0.0.0.0:8000"},
    {"Host": "[::1"},
]


def test_without_a_key_a_foreign_page_can_neither_change_nor_read(http):
    sound_users(http, 1)
    for headers in FOREIGN:
        for method, path in ("POST", "/slot"), ("DELETE", "/cells/default"), ("GET", "/users"):
            detail = refusal(http.request(method, path, content='{"slot": 0}', headers=headers), 403)
            assert "BLINDBEAM_API_KEY" in detail
        assert http.get("/readyz", headers=headers).status_code == 200
    assert ok(http.get("/kpm"))["slots"] == 0


def test_the_service_s_own_pages_get_in_under_every_loopback_name(http):
    for host in "localhost", "LOCALHOST:8000", "127.0.0.1:8000", "127.0.1.1", "[::1]:8000":
        ok(http.get("/cells", headers={"Host": host}))
        ok(http.post("/slot", json={"slot": 0}, headers={"Host": host, "Origin": f"http://{host.lower()}"}))


@pytest.mark.parametrize(
    ("settings", "statuses"),
    [
        ({"allow_anonymous": True}, [200, 200, 200]),
        ({"allowed_hosts": "*"}, [200, 200, 200]),
        ({"allowed_hosts": "GNB.example"}, [200, 403, 403]),
        ({"allow_anonymous": True, "allowed_hosts": "gnb.example:8000,localhost"}, [200, 403, 200]),
    ],
)
def test_the_settings_name_the_hosts_but_never_admit_a_foreign_origin(start_app, settings, statuses):
    http, hosts = start_app(**settings), ["gnb.example:8000", "example.org", "localhost"]
    assert [http.get("/cells", headers={"Host": host}).status_code for host in hosts] == statuses
    refusal(http.get("/cells", headers={"Host": hosts[0], "Origin": "https://example.org"}), 403)


def test_with_a_key_any_host_and_origin_will_do(start_app):
    http = start_app(api_key="k3y")
    for headers in FOREIGN:
        refusal(http.get("/cells", headers=headers), 401)
        ok(http.get("/cells", headers=headers | {"Authorization": "Bearer k3y"}))


@pytest.mark.parametrize(
    ("settings", "refused"),
    [
        ({"host": "127.0.0.1"}, False),
        ({"host": "::1"}, False),
        ({"host": "localhost"}, False),
        ({"host": "0.0.0.0"}, True),
        ({"host": "::"}, True),
        ({"host": "gnb.example"}, True),
        ({"host": "0.0.0.0", "allowed_hosts": "gnb.example"}, True),
        ({"host": "0.0.0.0", "api_key": "k3y"}, False),
        ({"host": "0.0.0.0", "allow_anonymous": True}, False),
    ],
)
def test_listening_beyond_loopback_takes_a_key_or_consent(settings, refused):
    from blindbeam.web.access import check_exposure

    with pytest.raises(Invalid, match="beyond loopback") if refused else contextlib.nullcontext():
        check_exposure(Settings(**settings))
