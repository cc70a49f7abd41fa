import sys

import pytest

from blindbeam_client import Client, UnreachableError, local_service


def test_a_local_service_ignores_the_deployments_settings_and_ends_with_the_block(monkeypatch):
    monkeypatch.setenv("BLINDBEAM_API_KEY", "for-another-service")
    with local_service() as url:
        client = Client(url)
        assert client.users() == []
    with client:
        assert not client.alive()


def test_a_service_that_dies_at_the_start_is_quoted(monkeypatch, tmp_path):
    broken = tmp_path / "python"
    broken.write_text("#!/bin/sh\necho no such module >&2\n")
    broken.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(broken))
    with pytest.raises(UnreachableError, match="no such module"), local_service():
        pass
