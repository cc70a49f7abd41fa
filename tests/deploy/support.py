"""What the tests with real servers share."""

import os
import time

import pytest

from deploy.processes import MissingProgram, program


def missing(reason):
    """Skip the test, unless the run has promised that everything is installed."""
    if os.environ.get("BLINDBEAM_REQUIRE_SERVERS") == "1":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require(*names):
    for name in names:
        try:
            program(name)
        except MissingProgram as error:
            reason = str(error)
        else:
            continue
        missing(reason)


def wait_until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
