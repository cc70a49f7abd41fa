import pickle

import httpx
import pytest

import blindbeam_client as bb


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr("blindbeam_client.transport.time.sleep", taken.append)
    return taken


def scripted(*steps, **options):
    """A client whose requests meet these responses and exceptions in turn, and the requests it sent."""
    sent = []

    def handle(request):
        sent.append(request)
        step = steps[min(len(sent), len(steps)) - 1]
        if isinstance(step, Exception):
            raise step
        return step

    return bb.Client(transport=httpx.MockTransport(handle), **options), sent


def users():
    return httpx.Response(200, json={"users": []})


@pytest.mark.parametrize(
    ("status", "error"),
    [
        (401, bb.UnauthorizedError),
        (404, bb.NotFoundError),
        (409, bb.ConflictError),
        (413, bb.InvalidError),
        (422, bb.InvalidError),
        (504, bb.UnavailableError),
        (500, bb.ResponseError),
    ],
)
def test_a_refusal_has_its_own_exception_and_is_not_repeated(status, error):
    client, sent = scripted(httpx.Response(status, json={"detail": "the cause"}))
    with pytest.raises(bb.ClientError, match="the cause") as caught:
        client.users()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.status, copy.detail, len(sent)) == (error, status, "the cause", 1)


@pytest.mark.parametrize(
    "fault", [httpx.ConnectError("refused"), httpx.ReadError("reset"), httpx.Response(502, text="<html>")]
)
def test_a_passing_fault_is_ridden_out_with_growing_pauses(fault, pauses):
    client, sent = scripted(fault, fault, users())
    assert client.users() == []
    assert len(sent) == 3
    assert 0 < pauses[0] < pauses[1]


def test_retry_after_is_honoured_up_to_a_limit_and_retries_end(pauses):
    busy = (httpx.Response(503, headers={"Retry-After": wait}) for wait in ("2", "3600", "1"))
    client, sent = scripted(*busy, retries=2)
    with pytest.raises(bb.UnavailableError):
        client.users()
    assert len(sent) == 3
    assert 2 <= pauses[0] < pauses[1] < 10


def test_a_deletion_is_repeated_only_if_it_never_left(pauses):
    client, sent = scripted(httpx.ConnectError("refused"), httpx.ReadError("reset"), httpx.Response(204))
    with pytest.raises(bb.UnreachableError, match="reset"):
        client.delete_user("ue1")
    assert len(sent) == 2


def test_a_timeout_is_not_repeated():
    client, sent = scripted(httpx.ReadTimeout("slow"), users(), timeout_s=1.5)
    with pytest.raises(bb.UnreachableError, match=r"in 1\.5 s"):
        client.users()
    assert [request.extensions["timeout"]["read"] for request in sent] == [1.5]


def test_a_page_that_is_not_the_service_is_named():
    client, _ = scripted(httpx.Response(200, text="<html>"))
    with pytest.raises(bb.ResponseError, match="is it a blindbeam service"):
        client.users()


def test_an_address_may_lack_its_scheme_or_have_a_prefix():
    client, sent = scripted(users(), url="localhost:9000/beam/")
    client.users()
    assert sent[0].url == "http://localhost:9000/beam/users?cell_id=default"
    with pytest.raises(ValueError, match="not an HTTP address"):
        bb.Client("redis://localhost")
