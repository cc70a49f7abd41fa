import json
import logging

import pytest

from blindbeam.logs import Formatter


@pytest.mark.parametrize("as_json", [True, False])
def test_secrets_are_struck_from_messages_details_and_tracebacks(as_json):
    error = ValueError('refused pass"word')
    fields = {"msg": "key %s", "args": ("k3y",), "levelname": "ERROR", "exc_info": (ValueError, error, None)}
    record = logging.makeLogRecord(fields | {"cause": "/cells/k3y", "status": 503})
    line = Formatter(as_json=as_json, secrets=["k3y", 'pass"word']).format(record)
    assert line.count("***") == 3
    assert "k3y" not in line
    assert "word" not in line
    if as_json:
        assert json.loads(line).items() >= {"level": "error", "message": "key ***", "status": 503}.items()
